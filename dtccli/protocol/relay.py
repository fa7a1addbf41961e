"""Holds the constants of relay mode, in which a server pushes its data and takes no requests."""

RELAY_FLAG = 0x2
"""This bit of the logon's Integer_1 asks for relay mode."""
UNSOLICITED = (0, 110_000_000)
"""The RequestIDs of definitions that a server sends unasked in any mode. They are no SymbolIDs."""
