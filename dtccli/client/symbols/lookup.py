"""Asks a server about its symbols: their definitions, its listings, and how it spells a name."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from dtccli import clock
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.everytype import COMMON_TYPES, of_every_type
from dtccli.client.session.requests import listing
from dtccli.client.session.waiting import Deadline
from dtccli.client.symbols.months import Choice, choose, relative_name
from dtccli.client.symbols.names import CONTRACT, Name, same_contract
from dtccli.client.symbols.pacing import DefinitionRequests
from dtccli.client.symbols.replies import REPLIES, Definition, Reply, instrument_of
from dtccli.errors import DtcError, NoAnswer, Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.prices import format_number, parse_positive
from dtccli.protocol import messages as m
from dtccli.protocol.enums import SearchType, SecurityType
from dtccli.protocol.fields import Message

if TYPE_CHECKING:
    from dtccli.model.ticket import PriceOptions

_SILENCE = "the server did not answer the request for it"
_STUB_LIFE = 5.0  # long enough that one command waits only once for a silent server
_MAX_SPELLINGS_SHOWN = 3
_MAX_CONTRACTS_SHOWN = 5

_ListRequest = (
    m.SecurityDefinitionForSymbolRequest
    | m.SymbolSearchRequest
    | m.SymbolsForExchangeRequest
    | m.SymbolsForUnderlyingRequest
    | m.UnderlyingSymbolsForExchangeRequest
)
_SUGGESTION_WAIT = 2.0


class Exchange(msgspec.Struct, frozen=True):
    """Names one exchange in the server's list."""

    exchange: str
    description: str | None


class _Missing(NamedTuple):
    """Records why a symbol has no definition. It is not asked about again until `expiry`."""

    stub: Instrument
    why: str
    expiry: Deadline


class Symbols(Listener):
    """Fetches and keeps the definitions of one server's symbols, and lists its symbols.

    Where the server gives no definition, a stub stands in: an `Instrument` with no tick size.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._known: dict[tuple[str, str], Instrument] = {}
        self._missing: dict[str, _Missing] = {}
        self._asked: set[Name] = set()
        self._warned: set[str] = set()
        self._choices: dict[str, Choice] = {}
        """The contracts that a name such as ES.front has stood for, by their symbols."""
        self._overdue: dict[int, Name] = {}
        """The requests whose time ran out, by RequestID."""
        self.on_late_definition: Callable[[Instrument], None] = lambda instrument: None
        connection.listen(self)

    def on_messages(self, messages: list[Message]) -> None:
        """Keep an answer that comes after its deadline, since it still gives the true scale."""
        if not self._overdue:
            return
        for reply in messages:
            if not isinstance(reply, REPLIES):
                continue
            name = self._overdue.pop(reply.RequestID, None)
            if name is None:
                continue
            instrument = self._learn(name.symbol, name.exchange, reply)
            if not instrument.is_stub:
                self.on_late_definition(instrument)

    def on_link_up(self) -> None:
        """Let missing symbols be asked for again, since a silence may have been the old link's."""
        self._missing = {
            symbol: missing._replace(expiry=Deadline(0))
            for symbol, missing in self._missing.items()
        }
        self._asked = set()

    # Names such as ES.front

    def contract(self, symbol: str) -> str:
        """Return the contract that ES.front or ES.next is now. Any other symbol is returned as is.

        Each call asks the server, so a command calls this once and goes on with the result.
        """
        name = relative_name(symbol)
        if name is None:
            return symbol
        self._connection.ensure()
        exchange = self._connection.settings.exchange
        request = m.SymbolsForUnderlyingRequest(0, name.root, exchange, SecurityType.FUTURES)
        try:
            rows = self._rows(request)
        except (Rejected, NoAnswer) as error:
            raise type(error)(name.unknown(str(error))) from None
        choice = choose(name, rows, clock.now())
        self._choices[choice.symbol] = choice
        return choice.symbol

    def in_other_months(self, symbol: str, held: Iterable[Name]) -> str:
        """Return words such as `ESH5 (ES.front), but there is in ESZ4`, or else nothing.

        They are only for a symbol that `contract` has chosen, where `held` has another month.
        """
        others = ", ".join(self.other_months(symbol, held))
        if not others:
            return ""
        return f"{symbol} ({self._choices[symbol].name}), but there is in {others}"

    def other_months(self, symbol: str, held: Iterable[Name]) -> list[str]:
        """Return the other months among `held`, for a symbol that `contract` has chosen."""
        choice = self._choices.get(symbol)
        if choice is None:
            return []
        delimiter = self._connection.delimiter
        return [
            str(name)
            for name in dict.fromkeys(held)
            if choice.is_of_same_future(name) and not name.is_same(Name(symbol), delimiter)
        ]

    # Definitions

    def define(self, symbol: str, exchange: str = "") -> Instrument:
        """Return the symbol's definition, or a stub if the server has none to give."""
        return next(self.define_all([symbol], exchange))

    def known(self, symbol: str, exchange: str = "") -> Instrument:
        """Return the definition if it has been fetched, or else a stub. This never asks."""
        exact = self._known.get((symbol, exchange or self._connection.settings.exchange))
        if exact:
            return exact
        name = Name(symbol, exchange)
        delimiter = self._connection.delimiter
        fetched = list(self._known.items())  # a copy, since another thread may add to it
        for key, instrument in fetched:
            if name.is_same(Name(*key), delimiter):
                return instrument
        return Instrument(symbol)

    def scale_of(self, name: Name) -> Instrument | None:
        """Return what to read the symbol's prices with, or None if unknown. This never asks."""
        found = self.known(*name)
        if not found.is_stub:
            return found
        missing = self._missing.get(name.symbol)
        if missing is None or missing.why == _SILENCE:
            return None  # the answer that did not come may well have had a multiplier
        return missing.stub

    def define_for_prices(self, names: Iterable[Name]) -> None:
        """Fetch what `scale_of` needs. A symbol that has no definition is asked about once."""
        wanted = [name for name in dict.fromkeys(names) if name.symbol and name not in self._asked]
        for exchange in {name.exchange for name in wanted}:
            symbols = [name.symbol for name in wanted if name.exchange == exchange]
            undefined = [symbol for symbol in symbols if self.known(symbol, exchange).is_stub]
            list(self.define_all(undefined, exchange))  # it fetches only as it is read
        self._asked.update(wanted)

    def price_warnings(self, names: Iterable[Name]) -> list[str]:
        """Return a warning for each symbol whose prices are in doubt, the first time only."""
        warnings = []
        for name in names:
            if name.symbol and name.symbol not in self._warned and self.known(*name).is_stub:
                self._warned.add(name.symbol)
                fate = "as sent, and may be unscaled" if self.scale_of(name) else "left out"
                warnings.append(f"{self.no_definition(name.symbol)} Its prices are {fate}.")
        return warnings

    def define_all(self, symbols: Iterable[str], exchange: str = "") -> Iterator[Instrument]:
        """Yield the definitions as they come, so that a silent symbol holds up no other."""
        exchange = exchange or self._connection.settings.exchange
        to_request = []
        for symbol in dict.fromkeys(symbols):
            known = self._known.get((symbol, exchange))
            missing = self._missing.get(symbol)
            if known:
                yield known
            elif missing and not missing.expiry.passed:
                yield missing.stub
            elif self._connection.logon.capabilities["security_definitions"]:
                to_request.append(symbol)
            else:
                yield self._stub(symbol, "the server has no security definitions")
        if to_request:
            yield from self._request_all(to_request, exchange)

    def _request_all(self, symbols: list[str], exchange: str) -> Iterator[Instrument]:
        requests = DefinitionRequests(self._connection, symbols, exchange)
        for symbol, reply in requests.answers():
            if reply is None:
                self._overdue |= dict.fromkeys(requests.request_ids(symbol), Name(symbol, exchange))
                yield self._stub(symbol, _SILENCE)
            else:
                yield self._learn(symbol, exchange, reply)

    def _learn(self, symbol: str, exchange: str, reply: Reply) -> Instrument:
        """Keep what the reply says of the symbol, and return its definition or its stub."""
        if isinstance(reply, m.SecurityDefinitionReject):
            return self._stub(symbol, f"the server says: {reply.RejectText}")
        instrument = msgspec.structs.replace(instrument_of(reply), symbol=symbol)
        if instrument.is_stub:
            return self._stub(symbol, "the server gave a stub, with no tick size", instrument)
        self._known[symbol, exchange] = instrument
        return instrument

    def _stub(self, symbol: str, why: str, given: Instrument | None = None) -> Instrument:
        """Note why the symbol has no definition, and return a stub for it."""
        self._missing[symbol] = _Missing(given or Instrument(symbol), why, Deadline(_STUB_LIFE))
        return self._missing[symbol].stub

    def no_definition(self, symbol: str) -> str:
        """Return a sentence that says why the symbol came back as a stub."""
        why = self._missing[symbol].why if symbol in self._missing else _SILENCE
        return f"no definition for {symbol}: {why.rstrip('.')}."

    def met_silence(self, symbol: str) -> bool:
        """Say whether the symbol's stub stands for no answer, as opposed to an answer of no."""
        return self._missing[symbol].why == _SILENCE

    def info(self, symbol: str) -> Instrument:
        """Return the symbol's definition, or raise `Rejected` with a hint if it has none."""
        self.require_definitions()
        instrument = self.define(symbol)
        if instrument.is_stub:
            hint = self.suggestion(symbol) or self.exchange_hint()
            raise Rejected(self.no_definition(symbol) + hint)
        return instrument

    def for_orders(self, name: Name, options: "PriceOptions") -> Instrument:
        """Return the definition that prices an order, or what the user gives in its place."""
        from dtccli.model.safety import refuse  # what sends no order starts faster without it

        given = _given_scale(options)
        found = self.define(*name)
        if found.is_stub:
            if "tick_size" in given and "price_multiplier" in given:
                return msgspec.structs.replace(found, **given)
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

    def require_definitions(self) -> None:
        self._connection.logon.require("security_definitions")

    # Hints, each a sentence to append to an error, or an empty string

    def exchange_hint(self, exchange: str = "") -> str:
        """Suggest --exchange for a symbol that got nothing, unless its exchange was named."""
        named = exchange or self._connection.settings.exchange
        return "" if named else " Some servers need its --exchange."

    def suggestion(self, symbol: str) -> str:
        """Name the server's spellings of a symbol that it does not know as typed."""
        typed = CONTRACT.match(symbol.upper())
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
            return self._suggest_capitals(symbol)
        if symbol in listed or not listed:
            return ""
        same = [name for name in listed if typed and same_contract(typed, name)]
        if same:
            return f" This server spells it {' or '.join(same[:_MAX_SPELLINGS_SHOWN])}."
        return f" For {root}, this server lists {', '.join(listed[:_MAX_CONTRACTS_SHOWN])}."

    def _suggest_capitals(self, symbol: str) -> str:
        exchange = self._connection.settings.exchange
        request = m.SecurityDefinitionForSymbolRequest(0, symbol.upper(), exchange)
        try:
            defined = [each for each in self._list(request, _SUGGESTION_WAIT) if not each.is_stub]
        except DtcError:
            return ""
        return f" This server spells it {symbol.upper()}." if defined else ""

    # Listings

    def search(self, text: str, kind: SecurityType = SecurityType.UNSET) -> list[Instrument]:
        """List the symbols whose name or description holds the text."""
        exchange = self._connection.settings.exchange
        requests = [
            m.SymbolSearchRequest(0, text, exchange, kind, way)
            for way in (SearchType.BY_SYMBOL, SearchType.BY_DESCRIPTION)
        ]
        return self._merge_searches(requests)

    def of_exchange(
        self, exchange: str, kind: SecurityType = SecurityType.UNSET
    ) -> list[Instrument]:
        """List the symbols of an exchange."""

        def ask(name: str) -> list[Instrument]:
            return self._by_type(lambda each: m.SymbolsForExchangeRequest(0, name, each), kind)

        return self._list_or_suggest(ask, exchange)

    def of_underlying(self, name: str, kind: SecurityType = SecurityType.UNSET) -> list[Instrument]:
        """List the symbols of an underlying, such as the contracts of ES."""
        exchange = self._connection.settings.exchange
        # Sierra Chart needs a type here, so try the common ones in turn.
        kinds = [kind] if kind else COMMON_TYPES

        def ask(underlying: str) -> list[Instrument]:
            for each in kinds:
                found = self._list(m.SymbolsForUnderlyingRequest(0, underlying, exchange, each))
                if found:
                    return found
            return []

        return self._list_or_suggest(ask, name)

    def underlyings(self, kind: SecurityType = SecurityType.UNSET) -> list[Instrument]:
        exchange = self._connection.settings.exchange
        return self._by_type(
            lambda each: m.UnderlyingSymbolsForExchangeRequest(0, exchange, each), kind
        )

    def _list_or_suggest(
        self, ask: Callable[[str], list[Instrument]], name: str
    ) -> list[Instrument]:
        """Return the listing. If it is empty or refused, tell the user if capitals would do."""
        try:
            found = ask(name)
        except Rejected:
            self._notify_if_capitals_work(ask, name)
            raise
        if not found:
            self._notify_if_capitals_work(ask, name)
        return found

    def _notify_if_capitals_work(self, ask: Callable[[str], list[Instrument]], name: str) -> None:
        with contextlib.suppress(DtcError):
            if name != name.upper() and ask(name.upper()):
                self._connection.notify(f"this server spells {name} as {name.upper()}")

    def _by_type(
        self, request: Callable[[SecurityType], _ListRequest], kind: SecurityType
    ) -> list[Instrument]:
        """List one type, or every type if `kind` is unset."""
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

    def _merge_searches(self, requests: list[m.SymbolSearchRequest]) -> list[Instrument]:
        """Return what any search finds. This raises only if the server refuses them all."""
        found: dict[tuple[str, str | None], Instrument] = {}
        refusals = []
        for request in requests:
            try:
                found |= {(each.symbol, each.exchange): each for each in self._list(request)}
            except Rejected as refusal:
                refusals.append(refusal)
        if len(refusals) == len(requests):
            raise refusals[0]
        for partial_refusal in refusals:
            self._connection.notify(str(partial_refusal))
        return list(found.values())

    def _list(self, request: _ListRequest, at_most: float | None = None) -> list[Instrument]:
        return [instrument_of(row) for row in self._rows(request, at_most)]

    def _rows(self, request: _ListRequest, at_most: float | None = None) -> list[Definition]:
        self.require_definitions()
        rows = listing(
            self._connection,
            request,
            REPLIES,
            "the symbol list",
            without_id=(m.SecurityDefinitionReject,),
            at_most=at_most,
        )
        return [row for row in rows if row.Symbol or row.UnderlyingSymbol]


def _given_scale(options: "PriceOptions") -> dict[str, Decimal]:
    """Return the tick size and price multiplier, as far as the user has given them."""
    typed = {
        "tick_size": options.get("tick_size"),
        "price_multiplier": options.get("price_multiplier"),
    }
    given = {}
    for key, value in typed.items():
        if value is not None:
            given[key] = parse_positive(value, key.replace("_", " "))
    return given
