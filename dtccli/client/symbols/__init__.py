"""Security definitions, symbol discovery, and the server's spelling of a symbol."""

from dtccli.client.symbols.lookup import Exchange, Symbols
from dtccli.client.symbols.names import Name

__all__ = ["Exchange", "Name", "Symbols"]
