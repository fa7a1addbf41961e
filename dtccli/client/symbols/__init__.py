"""Security definitions, symbol discovery, and the server's spelling of a symbol."""

from dtccli.client.symbols.definitions import Symbols
from dtccli.client.symbols.discovery import Exchange
from dtccli.client.symbols.names import Name

__all__ = ["Exchange", "Name", "Symbols"]
