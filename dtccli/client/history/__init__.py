"""Downloading history: bytes to columns, one request, and a whole series."""
