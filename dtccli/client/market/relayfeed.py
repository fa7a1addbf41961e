"""The feed of a relay connection, where the server chooses the symbols and their ids."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from dtccli.client.market.feed import DROPPED, Feed
from dtccli.client.market.ticker import Ticker
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import now
from dtccli.client.symbols.replies import Definition, instrument_of
from dtccli.errors import LinkError, Rejected
from dtccli.model.instrument import Instrument
from dtccli.protocol import messages as m
from dtccli.protocol.enums import FeedStatus
from dtccli.protocol.fields import Message
from dtccli.protocol.relay import UNSOLICITED


class RelayFeed(Feed):
    """A symbol keeps its ticker for good. An id leads to it only while a definition says so."""

    is_relay = True

    def __init__(self, connection: Connection, wanted: Sequence[str]) -> None:
        """With no symbols `wanted`, all are."""
        super().__init__(connection)
        self.tickers: dict[str, Ticker] = {}
        self.relayed: dict[str, str] = {}
        """The exchange of each symbol announced so far, wanted or not."""
        self.grew_at = self.renewed_at = now()
        """When a symbol was last added, and when ids were last voided."""
        self.on_new_ticker: list[Callable[[Ticker], None]] = []
        self.keeps_scales = False
        """Whether to leave a symbol out, rather than mix scaled and unscaled prices."""
        self._wanted = frozenset(wanted)
        self._depth_watchers = 0
        settings = connection.settings
        self._ours = {settings.spelling(name): name for name in (*settings.spellings, *wanted)}

    def acquire(self, instrument: Instrument, levels: int | None, exchange: str = "") -> Ticker:
        self._depth_watchers += levels is not None
        return self.tickers[instrument.symbol]

    def release(self, ticker: Ticker, levels: int | None) -> None:
        self._depth_watchers -= levels is not None

    def has_id(self, ticker: Ticker) -> bool:
        return self._by_id.get(ticker.symbol_id) is ticker

    def _on_other(self, message: Message, now: float) -> None:
        if not isinstance(message, Definition):
            super()._on_other(message, now)
        elif message.RequestID not in UNSOLICITED:
            # A RequestID is signed, and a SymbolID is not.
            self._on_definition(message.RequestID % 2**32, instrument_of(message))

    def _on_definition(self, symbol_id: int, instrument: Instrument) -> None:
        name = instrument.symbol and self._name_of(instrument)
        if (holder := self._by_id.get(symbol_id)) and holder.symbol != name:
            self._void(holder, "the server gave its id to another symbol")
        if name and name not in self.relayed:
            self.relayed[name], self.grew_at = instrument.exchange or "", now()
        if name and (name in self._wanted or not self._wanted):
            self._bind(symbol_id, replace(instrument, symbol=name))

    def _name_of(self, instrument: Instrument) -> str:
        """With its exchange, if the bare name means one on another, or `data_symbols` has it."""
        settings, theirs = self.connection.settings, instrument.symbol
        name, exchange = self._ours.get(theirs, theirs), instrument.exchange
        meant = self.relayed.get(name) or settings.exchange
        is_elsewhere = exchange and meant and exchange.casefold() != meant.casefold()
        if is_elsewhere or settings.spelling(name) != theirs:
            name = f"{theirs}{self.connection.delimiter or '-'}{exchange or 'relayed'}"
            return self._ours.get(name, name)
        return name

    def _bind(self, symbol_id: int, instrument: Instrument) -> None:
        if (ticker := self.tickers.get(instrument.symbol)) is None:
            from_book = self.connection.logon.capabilities["depth_updates_best_bid_and_ask"]
            ticker = Ticker(instrument, symbol_id, quote_from_book=from_book)
            self.tickers[ticker.symbol] = ticker
            for callback in self.on_new_ticker:
                callback(ticker)
        elif self.has_id(ticker) and _scale(ticker.instrument) == _scale(instrument):
            del self._by_id[ticker.symbol_id]
        elif not self._start_over(ticker, instrument):
            return
        ticker.symbol_id, self._by_id[symbol_id] = symbol_id, ticker

    def _start_over(self, ticker: Ticker, instrument: Instrument) -> bool:
        """False if the symbol must stay out under this definition."""
        if self.has_id(ticker):
            self._void(ticker, "the server defined it anew")
        change = instrument.is_stub != ticker.instrument.is_stub
        if change and self.keeps_scales and ticker.heard_at:
            ticker.quote_error = Rejected(
                f"{ticker.symbol} is no longer recorded: its definition "
                f"{'lost its' if instrument.is_stub else 'gained a'} tick size, and scaled and "
                "unscaled prices are never mixed"
            )
            return False
        ticker.start_over(instrument)
        ticker.available = self.available
        return True

    def _void(self, ticker: Ticker, reason: str) -> None:
        ticker.settle()
        ticker.open_gap(reason, self._last_heard)
        del self._by_id[ticker.symbol_id]
        self.renewed_at = now()

    def _void_all(self, reason: str) -> None:
        for ticker in list(self._by_id.values()):
            self._void(ticker, reason)

    def _on_feed_status(self, status: m.MarketDataFeedStatus) -> None:
        super()._on_feed_status(status)
        if status.Status == FeedStatus.AVAILABLE:
            self._void_all("the server's feed started again")
            self.renewed_at = now()

    def on_link_up(self) -> None:
        with self.lock:
            self._void_all("the link was replaced")
            self.available, self.renewed_at = True, now()

    def _after_drop(self) -> None:
        """A book may be wrong now, and only a new logon brings a snapshot."""
        has_books = any(ticker.has_book for ticker in self._by_id.values())
        if has_books and self._depth_watchers:
            raise LinkError(f"{DROPPED}, so the book may be wrong")


def _scale(instrument: Instrument) -> tuple[object, ...]:
    return instrument.price_multiplier, instrument.tick_size
