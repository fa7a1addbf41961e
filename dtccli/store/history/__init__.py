"""This package saves and reads history: as one file, as a dataset, or from a .scid file."""
