"""Security definitions, symbol discovery, and the server's spelling of a symbol."""

import contextlib
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple, TypeGuard

import msgspec

from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.everytype import COMMON_TYPES, of_every_type
from dtccli.client.session.requests import Inbox, listing
from dtccli.client.session.waiting import Deadline
from dtccli.client.session.wirevalues import is_set, name_of, recent_time
from dtccli.errors import DtcError, Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.prices import (
    as_float32,
    decimal_of,
    format_number,
    parse_positive,
    without_float32_noise,
)
from dtccli.model.safety import refuse
from dtccli.model.ticket import PriceOptions
from dtccli.protocol import messages as m
from dtccli.protocol.enums import SearchType, SecurityType
from dtccli.protocol.fields import Message

_Definition = m.SecurityDefinitionResponse | m.SecurityDefinitionResponseV2
_Reply = _Definition | m.SecurityDefinitionReject
_ListRequest = (
    m.SecurityDefinitionForSymbolRequest
    | m.SymbolSearchRequest
    | m.SymbolsForExchangeRequest
    | m.SymbolsForUnderlyingRequest
    | m.UnderlyingSymbolsForExchangeRequest
)
_REPLIES = (
    m.SecurityDefinitionResponse,
    m.SecurityDefinitionResponseV2,
    m.SecurityDefinitionReject,
)
_IN_FLIGHT = 8
_BURST_PAUSE, _BURST_RETRIES = 0.2, 3
_SUGGESTION_WAIT = 2.0
_SILENCE = "the server did not answer the request for it"
_STUB_LIFE = 5.0  # long enough that one command waits only once for a silent server
_CONTRACT = re.compile(r"(?:F\.US\.)?([A-Z0-9]{1,6}?)([FGHJKMNQUVXZ])(\d{1,4})(?![A-Z0-9])")


class Exchange(msgspec.Struct, frozen=True):
    exchange: str
    description: str | None


class Name(NamedTuple):
    """An instrument as one message or one user spells it."""

    symbol: str
    exchange: str = ""

    def __str__(self) -> str:
        return self.symbol + f" on {self.exchange}" * bool(self.exchange)

    def split(self, delimiter: str) -> "Name":
        """ESU6-CME as ESU6 on CME. A spread's second leg or a share class is no exchange."""
        symbol, _, suffix = self.symbol.rpartition(delimiter) if delimiter else ("", "", "")
        is_exchange = suffix == self.exchange or (suffix.isalpha() and len(suffix) > 1)
        return Name(symbol, suffix) if symbol and is_exchange else self

    def is_same(self, other: "Name", delimiter: str) -> bool:
        """Either may leave the exchange out."""
        if delimiter and (
            delimiter.join(self) == other.symbol or delimiter.join(other) == self.symbol
        ):
            return True
        one, two = self.split(delimiter), other.split(delimiter)
        exchanges = {one.exchange.casefold(), two.exchange.casefold()} - {""}
        return one.symbol == two.symbol and len(exchanges) < 2

    def resembles(self, other: "Name") -> bool:
        """Whether someone who typed one may have meant the other. Two expiries do not."""
        ours, theirs = self.symbol.upper().strip(), other.symbol.upper()
        one, two = _CONTRACT.search(ours), _CONTRACT.search(theirs)
        if one and two:
            return _same_contract(one, two[0])
        stems = [
            {re.sub(r"[\W_]", "", name), re.split(r"[\W_]", name)[0], found[1] if found else name}
            for name, found in ((ours, one), (theirs, two))
        ]
        return re.sub(r"[\W_]", "", ours) in stems[1] or re.sub(r"[\W_]", "", theirs) in stems[0]


class _Missing(NamedTuple):
    stub: Instrument
    why: str
    expiry: Deadline


class Symbols(Listener):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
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
            if isinstance(reply, _REPLIES) and (key := self._overdue.pop(reply.RequestID, None)):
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
            with Inbox(self._connection, _is_reply) as inbox:
                yield from self._request_all(inbox, waiting, exchange)

    def _request_all(
        self, inbox: Inbox[_Reply], waiting: deque[str], exchange: str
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

    def _learn(self, symbol: str, exchange: str, reply: _Reply) -> Instrument:
        if isinstance(reply, m.SecurityDefinitionReject):
            return self._stub(symbol, f"the server says: {reply.RejectText}")
        instrument = msgspec.structs.replace(_instrument(reply), symbol=symbol)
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

    def require_definitions(self) -> None:
        self._connection.logon.require("security_definitions")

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

    def exchange_hint(self, exchange: str = "") -> str:
        """A sentence for a symbol that got nothing, unless its exchange was named."""
        named = exchange or self._connection.settings.exchange
        return "" if named else " Some servers need its --exchange."

    def suggestion(self, symbol: str) -> str:
        """A sentence naming the server's spellings of a symbol, or nothing."""
        typed = _CONTRACT.match(symbol.upper())
        root = typed[1] if typed else symbol.upper()
        request = m.SymbolsForUnderlyingRequest(
            0, root, self._connection.settings.exchange, SecurityType.FUTURES
        )
        try:
            listed = [found.symbol for found in self._list(request, _SUGGESTION_WAIT)]
        except Rejected:
            listed = []
        except DtcError:
            return ""
        if not listed and symbol != symbol.upper():
            return self._in_capitals(symbol)
        same = [name for name in listed if typed and _same_contract(typed, name)]
        if symbol in listed or not listed:
            return ""
        if same:
            return f" This server spells it {' or '.join(same[:3])}."
        return f" For {root}, this server lists {', '.join(listed[:5])}."

    def _in_capitals(self, symbol: str) -> str:
        exchange = self._connection.settings.exchange
        request = m.SecurityDefinitionForSymbolRequest(0, symbol.upper(), exchange)
        try:
            defined = [each for each in self._list(request, _SUGGESTION_WAIT) if not each.is_stub]
        except DtcError:
            return ""
        return f" This server spells it {symbol.upper()}." if defined else ""

    def search(self, text: str, kind: SecurityType = SecurityType.UNSET) -> list[Instrument]:
        """Symbols whose name or description holds the text."""
        exchange = self._connection.settings.exchange
        requests = [
            m.SymbolSearchRequest(0, text, exchange, kind, way)
            for way in (SearchType.BY_SYMBOL, SearchType.BY_DESCRIPTION)
        ]
        return self._merged(requests)

    def of_exchange(
        self, exchange: str, kind: SecurityType = SecurityType.UNSET
    ) -> list[Instrument]:
        def ask(name: str) -> list[Instrument]:
            return self._by_type(lambda each: m.SymbolsForExchangeRequest(0, name, each), kind)

        return self._or_spelling(ask, exchange)

    def of_underlying(self, name: str, kind: SecurityType = SecurityType.UNSET) -> list[Instrument]:
        def ask(name: str) -> list[Instrument]:
            # Sierra Chart needs a type here, so try the common ones in turn.
            for each in [kind] if kind else COMMON_TYPES:
                exchange = self._connection.settings.exchange
                if found := self._list(m.SymbolsForUnderlyingRequest(0, name, exchange, each)):
                    return found
            return []

        return self._or_spelling(ask, name)

    def underlyings(self, kind: SecurityType = SecurityType.UNSET) -> list[Instrument]:
        exchange = self._connection.settings.exchange
        return self._by_type(
            lambda each: m.UnderlyingSymbolsForExchangeRequest(0, exchange, each), kind
        )

    def _or_spelling(self, ask: Callable[[str], list[Instrument]], name: str) -> list[Instrument]:
        """The listing. If it is empty or refused, the user is told whether capitals would do."""
        try:
            found = ask(name)
        except Rejected:
            self._try_capitals(ask, name)
            raise
        if not found:
            self._try_capitals(ask, name)
        return found

    def _try_capitals(self, ask: Callable[[str], list[Instrument]], name: str) -> None:
        with contextlib.suppress(DtcError):
            if name != name.upper() and ask(name.upper()):
                self._connection.notify(f"this server spells {name} as {name.upper()}")

    def _by_type(
        self, request: Callable[[SecurityType], _ListRequest], kind: SecurityType
    ) -> list[Instrument]:
        if kind:
            return self._list(request(kind))
        self.require_definitions()
        return of_every_type(
            lambda each, at_most: self._list(request(each), at_most), self._connection.notify
        )

    def exchanges(self) -> list[Exchange]:
        self.require_definitions()
        replies = (m.ExchangeListResponse, m.SecurityDefinitionReject)
        rows = listing(self._connection, m.ExchangeListRequest(), replies, "the exchange list")
        return [Exchange(row.Exchange, row.Description or None) for row in rows if row.Exchange]

    def _merged(self, requests: list[m.SymbolSearchRequest]) -> list[Instrument]:
        found: dict[tuple[str, str | None], Instrument] = {}
        refusals = []
        for request in requests:
            try:
                found |= {(each.symbol, each.exchange): each for each in self._list(request)}
            except Rejected as refusal:
                refusals.append(refusal)
        if len(refusals) == len(requests):
            raise refusals[0]
        for refusal_of_one in refusals:
            self._connection.notify(str(refusal_of_one))
        return list(found.values())

    def _list(self, request: _ListRequest, at_most: float | None = None) -> list[Instrument]:
        self.require_definitions()
        rows = listing(
            self._connection,
            request,
            _REPLIES,
            "the symbol list",
            without_id=(m.SecurityDefinitionReject,),
            at_most=at_most,
        )
        return [_instrument(row) for row in rows if row.Symbol or row.UnderlyingSymbol]


def _is_reply(message: Message) -> TypeGuard[_Reply]:
    return isinstance(message, _REPLIES)


def _same_contract(typed: re.Match[str], name: str) -> bool:
    other = _CONTRACT.match(name.upper())
    if other is None or other.groups()[:2] != typed.groups()[:2]:
        return False
    return other[3].endswith(typed[3]) or typed[3].endswith(other[3])


def _instrument(reply: _Definition) -> Instrument:
    def intended(value: float) -> Decimal | None:
        if not is_set(value) or value <= 0:
            return None
        # JSON may print a float32 field to any number of digits.
        narrow = as_float32(value) if isinstance(reply, m.SecurityDefinitionResponse) else value
        return decimal_of(without_float32_noise(narrow)) or None

    expiry = recent_time(reply.SecurityExpirationDate)
    return Instrument(
        symbol=reply.Symbol,
        exchange=reply.Exchange or None,
        description=reply.Description or None,
        type=name_of(SecurityType, reply.SecurityType),
        underlying=reply.UnderlyingSymbol or None,
        tick_size=intended(reply.MinPriceIncrement),
        tick_value=intended(reply.CurrencyValuePerIncrement),
        price_multiplier=intended(reply.DisplayPriceMultiplier) or Decimal(1),
        display_format=reply.PriceDisplayFormat,
        currency=reply.Currency or None,
        expiry=expiry.date() if expiry else None,
        delayed=bool(reply.IsDelayed),
    )
