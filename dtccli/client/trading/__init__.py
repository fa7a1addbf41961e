"""Orders, positions, fills and accounts."""
