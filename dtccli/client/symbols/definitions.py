"""Fetching security definitions, and keeping them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import msgspec

from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.requests import Inbox
from dtccli.client.session.waiting import Deadline
from dtccli.client.symbols.discovery import Discovery
from dtccli.client.symbols.names import Name
from dtccli.client.symbols.replies import REPLIES, Reply, instrument_of, is_reply
from dtccli.errors import Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.prices import (
    format_number,
    parse_positive,
)
from dtccli.model.safety import refuse
from dtccli.model.ticket import PriceOptions
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

_IN_FLIGHT = 8
_BURST_PAUSE, _BURST_RETRIES = 0.2, 3
_SILENCE = "the server did not answer the request for it"
_STUB_LIFE = 5.0  # long enough that one command waits only once for a silent server


class _Missing(NamedTuple):
    stub: Instrument
    why: str
    expiry: Deadline


class Symbols(Discovery, Listener):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._known: dict[tuple[str, str], Instrument] = {}
        self._missing: dict[str, _Missing] = {}
        self._asked: set[Name] = set()
        self._warned: set[str] = set()
        self._overdue: dict[int, tuple[str, str]] = {}
        self.on_late_definition: Callable[[Instrument], None] = lambda instrument: None
        connection.listen(self)

    def on_messages(self, messages: list[Message]) -> None:
        """An answer that comes after its deadline is still the truth about the scale."""
        for reply in messages if self._overdue else ():
            if isinstance(reply, REPLIES) and (key := self._overdue.pop(reply.RequestID, None)):
                instrument = self._learn(*key, reply)
                if not instrument.is_stub:
                    self.on_late_definition(instrument)

    def on_link_up(self) -> None:
        """A silence may have been the old link's."""
        self._missing = {k: each._replace(expiry=Deadline(0)) for k, each in self._missing.items()}
        self._asked = set()

    def define(self, symbol: str, exchange: str = "") -> Instrument:
        """The symbol's definition, or a stub if the server has none to give."""
        return next(self.define_all([symbol], exchange))

    def known(self, symbol: str, exchange: str = "") -> Instrument:
        """The definition if it has been fetched, or else a stub. It never asks the server."""
        if exact := self._known.get((symbol, exchange or self._connection.settings.exchange)):
            return exact
        name, delimiter = Name(symbol, exchange), self._connection.delimiter
        fetched = list(self._known.items())
        same = (each for key, each in fetched if name.is_same(Name(*key), delimiter))
        return next(same, None) or Instrument(symbol)

    def scale_of(self, name: Name) -> Instrument | None:
        """What to read its prices with, or None if their scale is unknown. It never asks."""
        if not (found := self.known(*name)).is_stub:
            return found
        # The answer that did not come may well have had a multiplier.
        missing = self._missing.get(name.symbol)
        return None if missing is None or missing.why == _SILENCE else missing.stub

    def define_for_prices(self, names: Iterable[Name]) -> None:
        """Fetch what `scale_of` needs. A symbol that has no definition is asked about once."""
        wanted = [name for name in dict.fromkeys(names) if name.symbol and name not in self._asked]
        for exchange in {name.exchange for name in wanted}:
            symbols = [name.symbol for name in wanted if name.exchange == exchange]
            for _ in self.define_all(
                (each for each in symbols if self.known(each, exchange).is_stub), exchange
            ):
                pass
        self._asked.update(wanted)

    def price_warnings(self, names: Iterable[Name]) -> list[str]:
        """A sentence for each of them whose prices are in doubt, the first time only."""
        warnings = []
        for name in names:
            if name.symbol and name.symbol not in self._warned and self.known(*name).is_stub:
                self._warned.add(name.symbol)
                fate = "as sent, and may be unscaled" if self.scale_of(name) else "left out"
                warnings.append(f"{self.no_definition(name.symbol)} Its prices are {fate}.")
        return warnings

    def define_all(self, symbols: Iterable[str], exchange: str = "") -> Iterator[Instrument]:
        """Definitions in the order that they come, so that a silent symbol holds up no other."""
        exchange = exchange or self._connection.settings.exchange
        waiting: deque[str] = deque()
        for symbol in dict.fromkeys(symbols):
            if known := self._known.get((symbol, exchange)):
                yield known
            elif (missing := self._missing.get(symbol)) and not missing.expiry.passed:
                yield missing.stub
            elif self._connection.logon.capabilities["security_definitions"]:
                waiting.append(symbol)
            else:
                yield self._stub(symbol, "the server has no security definitions")
        if waiting:
            with Inbox(self._connection, is_reply) as inbox:
                yield from self._request_all(inbox, waiting, exchange)

    def _request_all(
        self, inbox: Inbox[Reply], waiting: deque[str], exchange: str
    ) -> Iterator[Instrument]:
        connection, window, refusals = self._connection, _IN_FLIGHT, 0
        asked: dict[int, str] = {}
        due: dict[str, Deadline] = {}
        while waiting or due:
            while waiting and len(due) < window:
                symbol, number = waiting.popleft(), connection.next_id()
                asked[number], due[symbol] = symbol, Deadline(connection.settings.timeout)
                spelt = connection.settings.spelling(symbol)
                connection.send(m.SecurityDefinitionForSymbolRequest(number, spelt, exchange))
            oldest = next(iter(due))
            reply = inbox.get(due[oldest])
            if reply is None:
                del due[oldest]
                self._overdue |= {
                    number: (name, exchange) for number, name in asked.items() if name == oldest
                }
                yield self._stub(oldest, _SILENCE)
            elif isinstance(reply, m.SecurityDefinitionReject) and reply.RequestID == 0:
                # Sierra Chart turns down a burst without saying which request: go one at a time.
                refusals += len(due) == 1
                if refusals > _BURST_RETRIES:
                    del due[oldest]
                    yield self._stub(oldest, f"the server says: {reply.RejectText}")
                    continue
                while inbox_reply := inbox.get(Deadline(_BURST_PAUSE)):
                    if due.pop(asked.get(inbox_reply.RequestID, ""), None):
                        yield self._learn(asked[inbox_reply.RequestID], exchange, inbox_reply)
                waiting.extendleft(reversed(due))
                window, due = 1, {}
            elif due.pop(asked.get(reply.RequestID, ""), None):
                refusals = 0
                yield self._learn(asked[reply.RequestID], exchange, reply)

    def _learn(self, symbol: str, exchange: str, reply: Reply) -> Instrument:
        if isinstance(reply, m.SecurityDefinitionReject):
            return self._stub(symbol, f"the server says: {reply.RejectText}")
        instrument = msgspec.structs.replace(instrument_of(reply), symbol=symbol)
        if instrument.is_stub:
            return self._stub(symbol, "the server gave a stub, with no tick size", instrument)
        self._known[symbol, exchange] = instrument
        return instrument

    def _stub(self, symbol: str, why: str, given: Instrument | None = None) -> Instrument:
        self._missing[symbol] = _Missing(given or Instrument(symbol), why, Deadline(_STUB_LIFE))
        return self._missing[symbol].stub

    def no_definition(self, symbol: str) -> str:
        """Why the symbol came back as a stub, as a sentence."""
        why = self._missing[symbol].why if symbol in self._missing else _SILENCE
        return f"no definition for {symbol}: {why.rstrip('.')}."

    def met_silence(self, symbol: str) -> bool:
        """Whether a stub stands for no answer, as opposed to an answer of no."""
        return self._missing[symbol].why == _SILENCE

    def info(self, symbol: str) -> Instrument:
        self.require_definitions()
        instrument = self.define(symbol)
        if instrument.is_stub:
            hint = self.suggestion(symbol) or self.exchange_hint()
            raise Rejected(self.no_definition(symbol) + hint)
        return instrument

    def for_orders(self, name: Name, options: PriceOptions) -> Instrument:
        """The definition that an order is priced by, or what the user gives in its place."""
        typed = {key: options.get(key) for key in ("tick_size", "price_multiplier")}
        given = {
            k: parse_positive(v, k.replace("_", " ")) for k, v in typed.items() if v is not None
        }
        found = self.define(*name)
        if found.is_stub and len(given) == len(typed):
            return msgspec.structs.replace(found, **given)
        if found.is_stub:
            hint = self.suggestion(name.symbol) or (
                self.exchange_hint(name.exchange)
                + " For a server without definitions, give --tick-size with --price-multiplier."
            )
            raise refuse(self.no_definition(name.symbol) + hint)
        for key, value in given.items():
            if value != getattr(found, key):
                defined = f"{key.replace('_', ' ')} {format_number(getattr(found, key))}"
                raise refuse(f"the server defines {name.symbol} with {defined}, not {value}")
        return found
