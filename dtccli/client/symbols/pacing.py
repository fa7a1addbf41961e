"""Requests many definitions at a pace that the server accepts."""

from collections import deque
from collections.abc import Iterable, Iterator

from dtccli.client.session.connection import Connection
from dtccli.client.session.requests import Inbox
from dtccli.client.session.waiting import Deadline
from dtccli.client.symbols.replies import Reply, is_reply
from dtccli.protocol import messages as m

_IN_FLIGHT = 8
_BURST_PAUSE = 0.2
_BURST_RETRIES = 3


class DefinitionRequests:
    """Asks for the definitions of some symbols, several at a time.

    Sierra Chart may turn down a burst without saying which request it means. The rest are then
    asked for one at a time.
    """

    def __init__(self, connection: Connection, symbols: Iterable[str], exchange: str) -> None:
        self._connection = connection
        self._exchange = exchange
        self._inbox = Inbox(connection, is_reply)
        self._unsent = deque(symbols)
        self._due: dict[str, Deadline] = {}
        """The symbols that await an answer, oldest first."""
        self._symbol_by_id: dict[int, str] = {}
        self._most_in_flight = _IN_FLIGHT
        self._lone_refusals = 0
        """How often in a row a request was turned down as a burst though it went alone."""

    def answers(self) -> Iterator[tuple[str, Reply | None]]:
        """Yield each symbol with its reply as that comes, or with None once its time is up."""
        with self._inbox:
            while self._unsent or self._due:
                self._send_more()
                oldest, *_ = self._due
                reply = self._inbox.get(self._due[oldest])
                if reply is None:
                    del self._due[oldest]
                    yield oldest, None
                elif isinstance(reply, m.SecurityDefinitionReject) and reply.RequestID == 0:
                    yield from self._after_burst_refusal(oldest, reply)
                else:
                    symbol = self._take_answered(reply)
                    if symbol is not None:
                        self._lone_refusals = 0
                        yield symbol, reply

    def request_ids(self, symbol: str) -> list[int]:
        """Return the RequestID of each time that the symbol was asked for."""
        return [number for number, asked in self._symbol_by_id.items() if asked == symbol]

    def _send_more(self) -> None:
        settings = self._connection.settings
        while self._unsent and len(self._due) < self._most_in_flight:
            symbol = self._unsent.popleft()
            request_id = self._connection.next_id()
            self._symbol_by_id[request_id] = symbol
            self._due[symbol] = Deadline(settings.timeout)
            spelling = settings.spelling(symbol)
            self._connection.send(
                m.SecurityDefinitionForSymbolRequest(request_id, spelling, self._exchange)
            )

    def _take_answered(self, reply: Reply) -> str | None:
        """Stop waiting for the symbol that the reply answers, and return it, if there is one."""
        symbol = self._symbol_by_id.get(reply.RequestID)
        if symbol is None or symbol not in self._due:
            return None
        del self._due[symbol]
        return symbol

    def _after_burst_refusal(self, oldest: str, refusal: Reply) -> Iterator[tuple[str, Reply]]:
        """Yield the answers that still come, and queue the other symbols to go one at a time."""
        if len(self._due) == 1:
            self._lone_refusals += 1
        if self._lone_refusals > _BURST_RETRIES:
            del self._due[oldest]
            yield oldest, refusal
            return
        while reply := self._inbox.get(Deadline(_BURST_PAUSE)):
            symbol = self._take_answered(reply)
            if symbol is not None:
                yield symbol, reply
        self._unsent.extendleft(reversed(self._due))
        self._due = {}
        self._most_in_flight = 1
