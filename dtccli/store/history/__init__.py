"""History on disk: its tables, one file, a dataset, and .scid."""
