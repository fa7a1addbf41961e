"""Arrow schemas, and everything that dtc keeps on disk."""
