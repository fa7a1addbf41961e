"""Relay mode, in which a server pushes the market data that it tracks and takes no requests."""

RELAY_FLAG = 0x2
"""In the logon's Integer_1."""
UNSOLICITED = (0, 110_000_000)
"""The RequestIDs of definitions that a server sends unasked in any mode. They are no SymbolIDs."""
