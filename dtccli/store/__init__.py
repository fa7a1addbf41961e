"""This package holds the Arrow schemas, and everything that dtc keeps on disk."""
