"""Listing a server's symbols, and finding its spelling of one."""

import contextlib
from collections.abc import Callable

import msgspec

from dtccli.client.session.connection import Connection
from dtccli.client.session.everytype import COMMON_TYPES, of_every_type
from dtccli.client.session.requests import listing
from dtccli.client.symbols.names import CONTRACT, same_contract
from dtccli.client.symbols.replies import REPLIES, instrument_of
from dtccli.errors import DtcError, Rejected
from dtccli.model.instrument import Instrument
from dtccli.protocol import messages as m
from dtccli.protocol.enums import SearchType, SecurityType

_ListRequest = (
    m.SecurityDefinitionForSymbolRequest
    | m.SymbolSearchRequest
    | m.SymbolsForExchangeRequest
    | m.SymbolsForUnderlyingRequest
    | m.UnderlyingSymbolsForExchangeRequest
)
_SUGGESTION_WAIT = 2.0


class Exchange(msgspec.Struct, frozen=True):
    exchange: str
    description: str | None


class Discovery:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def require_definitions(self) -> None:
        self._connection.logon.require("security_definitions")

    def exchange_hint(self, exchange: str = "") -> str:
        """A sentence for a symbol that got nothing, unless its exchange was named."""
        named = exchange or self._connection.settings.exchange
        return "" if named else " Some servers need its --exchange."

    def suggestion(self, symbol: str) -> str:
        """A sentence naming the server's spellings of a symbol, or nothing."""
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
            return self._in_capitals(symbol)
        same = [name for name in listed if typed and same_contract(typed, name)]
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
            REPLIES,
            "the symbol list",
            without_id=(m.SecurityDefinitionReject,),
            at_most=at_most,
        )
        return [instrument_of(row) for row in rows if row.Symbol or row.UnderlyingSymbol]
