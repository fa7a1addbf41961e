"""Asking whether a server is well."""
