"""Sending orders. docs/architecture.md follows one through these modules."""
