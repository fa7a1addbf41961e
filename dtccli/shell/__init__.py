"""`dtc shell`: many commands over one connection, typed at a prompt or read from a script."""
