"""The market's side of the trading ladder. It may have no quotes, or no depth.

Prices here are whole numbers of ticks, so that each is one rung of the ladder.
"""

import threading
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from typing import Self

from dtccli.client.market.ticker import Ticker
from dtccli.client.market.watch import Watch
from dtccli.client.services import Services
from dtccli.client.session.waiting import SLICE
from dtccli.errors import DtcError, LinkError
from dtccli.model.book import ASK, BID
from dtccli.model.market import Gap, Trade
from dtccli.ui.messages import notify
from dtccli.ui.screens.marketview import MarketView

NO_QUOTES = "NO QUOTES"
_RETRY_SECONDS = 5.0
_FULL_BATCH = 100
_BATCH_PAUSE = 0.01
"""After a smaller batch of trades, so that counting them leaves time for the keys."""


@dataclass
class BookSnapshot:
    """The book and the latest trades at one moment."""

    bids: dict[int, float] = field(default_factory=dict)
    asks: dict[int, float] = field(default_factory=dict)
    bid: int | None = None
    ask: int | None = None
    last: int | None = None
    trades: list[Trade] = field(default_factory=list)
    """The latest first."""

    @property
    def centre(self) -> int | None:
        if self.bid is not None and self.ask is not None:
            return (self.bid + self.ask) // 2
        for price in (self.last, self.bid, self.ask):
            if price is not None:
                return price
        return None


def latest_trades(ticker: Ticker, count: int) -> list[Trade]:
    """Return up to `count` trades, the latest first. The caller holds the feed's lock."""
    return list(islice(reversed(ticker.tape), count))


class LadderMarket:
    """Follows one symbol on a thread of its own, so that a feed that is down holds up no order."""

    def __init__(self, services: Services, symbol: str, tick_size: float, levels: int) -> None:
        self.volumes: dict[int, float] = defaultdict(float)
        """What has traded at each price since the ladder opened."""
        self.has_gaps = False
        self._services = services
        self._symbol = symbol
        self._tick_size = tick_size
        self._levels = levels
        self._view: MarketView | None = None
        self._refusal = ""
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="dtc-ladder", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._thread.join(2 * SLICE)

    def condition(self) -> str:
        """Say why the data is not live, or nothing. Only data that has been shown can go stale."""
        view = self._view
        if view and view.watch.has_data(self._symbol):
            return view.condition()
        return NO_QUOTES if self._refusal else "WAITING"

    @property
    def is_delayed(self) -> bool:
        ticker = self._ticker()
        return bool(ticker and ticker.instrument.delayed)

    def remarks(self) -> list[str]:
        remarks = self._view.remarks() if self._view else []
        ticker = self._ticker()
        if ticker and ticker.depth_error and ticker.has_quote:
            remarks.append("NO DEPTH")
        return remarks

    def snapshot(self, trades: int = 0) -> BookSnapshot:
        """Copy the book and this many trades. Without depth, the quote stands in for the book."""
        ticker = self._ticker()
        if self._view is None or ticker is None:
            return BookSnapshot()
        # The feed waits for this lock, so the copies are converted only after it is let go.
        with self._view.watch.feed.lock:
            quote = ticker.quote
            prices = (quote.bid, quote.ask, quote.last)
            bid_size = quote.bid_size
            ask_size = quote.ask_size
            has_depth = ticker.has_book and not ticker.depth_error
            bid_levels = dict(ticker.book.sides[BID]) if has_depth else {}
            ask_levels = dict(ticker.book.sides[ASK]) if has_depth else {}
            tape = latest_trades(ticker, trades)
        bid, ask, last = (None if price is None else self._tick_of(price) for price in prices)
        bids = {self._tick_of(price): size for price, (size, _) in bid_levels.items()}
        asks = {self._tick_of(price): size for price, (size, _) in ask_levels.items()}
        if not (bids or asks):
            if bid is not None:
                bids[bid] = bid_size or 0
            if ask is not None:
                asks[ask] = ask_size or 0
        return BookSnapshot(bids, asks, max(bids, default=bid), min(asks, default=ask), last, tape)

    def _ticker(self) -> Ticker | None:
        return self._view.watch.tickers.get(self._symbol) if self._view else None

    def _tick_of(self, price: float) -> int:
        return round(price / self._tick_size)

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                with ExitStack() as subscriptions:
                    self._follow(subscriptions)
            except DtcError as error:
                self._report_refusal(error)
                if not isinstance(error, LinkError):
                    return
            self._closed.wait(_RETRY_SECONDS)

    def _follow(self, subscriptions: ExitStack) -> None:
        names = [self._symbol]
        watch = subscriptions.enter_context(self._services.watch(names, [Trade]))
        if watch.feed.connection.logon.capabilities["market_depth"]:
            depth = self._services.watch(names, levels=self._levels, quiet=True)
            subscriptions.enter_context(depth)
        self._view = MarketView(watch)
        while not self._closed.is_set():
            try:
                self._count_volume(watch)
            except DtcError as error:  # quotes may yet come, as after a reconnect
                self._report_refusal(error)
                self._closed.wait(SLICE)

    def _count_volume(self, watch: Watch) -> None:
        events = watch.poll(SLICE)
        for event in events:
            if isinstance(event, Trade):
                self.volumes[self._tick_of(event.price)] += event.size or 0
            elif isinstance(event, Gap):
                self.has_gaps = True
        if len(events) < _FULL_BATCH:
            self._closed.wait(_BATCH_PAUSE)

    def _report_refusal(self, error: DtcError) -> None:
        if str(error) != self._refusal:
            notify(f"no quotes: {error}")
        self._refusal = str(error)
