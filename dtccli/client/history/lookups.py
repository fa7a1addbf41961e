"""Asks the server's main port for a downloaded symbol's definition or spelling.

A download can do without both, so a server that fails or takes over a second is not asked again.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from dtccli.client.session.waiting import Background
from dtccli.client.symbols import Symbols
from dtccli.errors import Rejected
from dtccli.model.instrument import Instrument
from dtccli.store.tables import Table

WAIT = 1.0
Answer = TypeVar("Answer")


class Lookups:
    """Looks symbols up, and gives an empty answer rather than fail or keep the user waiting."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._gave_up = False

    def definition(self, symbol: str) -> Instrument:
        return self._ask(lambda: self._symbols.define(symbol)) or Instrument(symbol)

    def spelling(self, symbol: str) -> str:
        """Return a sentence that names the server's spelling, or an empty string."""
        return self._ask(lambda: self._symbols.suggestion(symbol)) or ""

    def explaining(self, symbol: str, tables: Iterable[Table]) -> Iterator[Table]:
        """Yield the tables. If the server rejects the symbol, add its spelling to the error."""
        try:
            yield from tables
        except Rejected as error:
            if type(error) is Rejected:  # its subclasses have causes other than the symbol
                error.args = (error.args[0] + self.spelling(symbol),)
            raise

    def _ask(self, question: Callable[[], Answer]) -> Answer | None:
        if self._gave_up:
            return None

        def ask() -> Answer:
            self._symbols.require_definitions()
            return question()

        # One failure is enough: repeating a refused logon for each symbol could lock the account.
        asking = Background(ask)
        self._gave_up = not asking.wait(WAIT) or asking.error is not None
        return None if self._gave_up else asking.result()
