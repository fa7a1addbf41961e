"""The market's side of the ladder. It may have no quotes, or no depth.

Prices here are whole numbers of ticks, so that each is one rung of the ladder.
"""

import threading
from contextlib import ExitStack
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import Self

from dtccli.client.market.ticker import MarketEvent, Ticker
from dtccli.client.market.watch import Watch
from dtccli.client.services import Services
from dtccli.client.session.waiting import SLICE
from dtccli.errors import DtcError, LinkError
from dtccli.model.instrument import Instrument
from dtccli.model.market import Depth, Level, Trade
from dtccli.model.prices import decimal_of, plain
from dtccli.model.updates import Updates
from dtccli.ui.ladder.volume import SessionVolume, merged_trades
from dtccli.ui.messages import notify
from dtccli.ui.screens.marketview import MarketView

NO_QUOTES = "NO QUOTES"
_FINEST_TICK = Decimal("1e-12")
_PRICES_KEPT = 8192
_RETRY_SECONDS = 5.0
_FULL_BATCH = 100
_BATCH_PAUSE = 0.01
"""After a smaller batch of trades, so that counting them leaves time for the keys."""


class TickScale:
    """Turns prices into whole numbers of ticks, and back. With no tick size it rounds nothing."""

    def __init__(self, tick_size: Decimal | None) -> None:
        self._tick_size = tick_size or _FINEST_TICK
        self.tick_of = lru_cache(_PRICES_KEPT)(self._tick_of)

    def _tick_of(self, price: float | Decimal) -> int:
        exact = price if isinstance(price, Decimal) else decimal_of(price)
        return round(exact / self._tick_size)

    def price_at(self, tick: int) -> Decimal:
        return plain(tick * self._tick_size)


@dataclass
class BookSnapshot:
    """The book and the latest trades at one moment."""

    bids: dict[int, Level] = field(default_factory=dict)
    asks: dict[int, Level] = field(default_factory=dict)
    last: int | None = None
    trades: list[Trade] = field(default_factory=list)
    """The latest first."""
    depth: Depth | None = None
    """The book as the server gives it. It is None where the quote stands in for it."""

    @property
    def bid(self) -> int | None:
        return max(self.bids, default=None)

    @property
    def ask(self) -> int | None:
        return min(self.asks, default=None)

    @property
    def centre(self) -> int | None:
        if self.bid is not None and self.ask is not None:
            return (self.bid + self.ask) // 2
        for price in (self.last, self.bid, self.ask):
            if price is not None:
                return price
        return None


class LadderMarket:
    """Follows one symbol on a thread of its own, so that a feed that is down holds up no order.

    For a ladder that trades, give the `tick_size`. It then gives its own warnings about the data,
    which for a ladder that only shows come from its page.
    """

    def __init__(
        self,
        services: Services,
        symbol: str,
        levels: int,
        tick_size: Decimal | None,
        *,
        reconnect: bool,
    ) -> None:
        self.symbol = symbol
        self.scale = TickScale(tick_size)
        self.volume = SessionVolume(services, symbol, self.scale.tick_of)
        self.refusal = ""
        """Why the server gives no quotes, if it has said."""
        self._services = services
        self._levels = levels
        self._is_for_trading = tick_size is not None
        self._reconnect = reconnect
        self._views: list[MarketView] = []
        """That of the quotes, and that of the book if the server has one."""
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="dtc-ladder", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self.volume.is_closed = True
        self._thread.join(2 * SLICE)

    def condition(self) -> str:
        """Say why the data is not live, or nothing. Only data that has been shown can go stale."""
        for view in self._views:
            if view.watch.has_data(self.symbol):
                return view.condition()
        return NO_QUOTES if self.refusal else "WAITING"

    @property
    def instrument(self) -> Instrument:
        """The definition that the data's server has given so far."""
        ticker = self._ticker()
        return ticker.instrument if ticker else Instrument(self.symbol)

    def remarks(self) -> list[str]:
        remarks = self._views[0].remarks() if self._views else []
        ticker = self._ticker()
        if ticker and ticker.depth_error and ticker.has_quote:
            remarks.append("NO DEPTH")
        return remarks

    def snapshot(self, trades: int = 0) -> BookSnapshot:
        """Copy the book and this many trades. Without depth, the quote stands in for the book."""
        ticker = self._ticker()
        if ticker is None:
            return BookSnapshot()
        # The feed waits for this lock, so the copies are converted only after it is let go.
        with self._views[0].watch.feed.lock:
            quote = ticker.quote
            last = quote.last
            has_depth = ticker.has_book and not ticker.depth_error
            depth = ticker.depth(self._levels or None) if has_depth else None
            if depth and (depth.bids or depth.asks):
                bids = depth.bids
                asks = depth.asks
            else:
                bids = _as_levels(quote.bid, quote.bid_size)
                asks = _as_levels(quote.ask, quote.ask_size)
            tape = list(islice(reversed(ticker.tape), trades))
        tick_of = self.scale.tick_of
        return BookSnapshot(
            bids={tick_of(level.price): level for level in bids},
            asks={tick_of(level.price): level for level in asks},
            last=None if last is None else tick_of(last),
            trades=tape,
            depth=depth,
        )

    def _ticker(self) -> Ticker | None:
        return self._views[0].watch.tickers.get(self.symbol) if self._views else None

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                with ExitStack() as subscriptions:
                    self._follow(self._subscribe(subscriptions))
            except DtcError as error:
                self._report_refusal(error)
                if not isinstance(error, LinkError):
                    return
            self._closed.wait(_RETRY_SECONDS)

    def _subscribe(self, subscriptions: ExitStack) -> Watch:
        """Ask for the quotes and the book, if the server has them. Return the first watch."""
        services = self._services
        names = [self.symbol]
        reconnect = self._reconnect
        quotes = services.watch(names, [Trade], reconnect=reconnect, quiet=not self._is_for_trading)
        capabilities = quotes.feed.connection.logon.capabilities
        watches = []
        if capabilities["market_data"] or not capabilities["market_depth"]:
            watches.append(quotes)
        if capabilities["market_depth"] or quotes.feed.is_relay:
            book = services.watch(names, levels=self._levels, reconnect=reconnect, quiet=True)
            watches.append(book)
        self._views = [MarketView(subscriptions.enter_context(each)) for each in watches]
        if not self._is_for_trading:  # a burst is faster, but would make a key wait for all of it
            watches[0].allow_columns()
        return watches[0]

    def _follow(self, watch: Watch) -> None:
        while not self._closed.is_set():
            try:
                events = watch.poll_columns(SLICE)
            except DtcError as error:  # quotes may yet come, as after a reconnect
                self._report_refusal(error)
                self._closed.wait(SLICE)
                continue
            self._count(events)
            if len(events) < _FULL_BATCH:
                self._closed.wait(_BATCH_PAUSE)

    def _count(self, events: list[MarketEvent | Updates]) -> None:
        volume = self.volume
        ticker = self._ticker()
        if not volume.has_started and ticker and ticker.has_quote:
            volume.start(ticker)
        trades = []
        for event in events:
            if type(event) is Trade:
                trades.append(event)
            elif type(event) is Updates:
                trades += merged_trades(event.trades, self.symbol)
            else:  # the only other kind is a gap
                volume.has_gaps = True
        volume.add(trades)
        volume.join_history()

    def _report_refusal(self, error: DtcError) -> None:
        if self._is_for_trading and str(error) != self.refusal:
            notify(f"no quotes: {error}")
        self.refusal = str(error)


def _as_levels(price: float | None, size: float | None) -> tuple[Level, ...]:
    return () if price is None else (Level(price, size or 0, None),)
