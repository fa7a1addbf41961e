"""The market's side of the ladder, by tick. It may have no quotes, or no depth."""

import threading
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from typing import Self

from dtccli.client.market.watch import Watch
from dtccli.client.services import Services
from dtccli.client.session.waiting import SLICE
from dtccli.errors import DtcError, LinkError
from dtccli.model.book import ASK, BID
from dtccli.model.market import Gap, Trade
from dtccli.ui.messages import notify
from dtccli.ui.screens.marketview import MarketView

NO_QUOTES = "NO QUOTES"
_RETRY, _BATCH_PAUSE = 5.0, 0.01


@dataclass
class Picture:
    """Prices are whole numbers of ticks."""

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
        return next((each for each in (self.last, self.bid, self.ask) if each is not None), None)


class Market:
    """Subscribes on a thread of its own, so that a feed that is down holds up no order."""

    def __init__(self, services: Services, symbol: str, tick: float, levels: int) -> None:
        self.volumes: dict[int, float] = defaultdict(float)
        self.has_gaps = False
        self._services, self._symbol, self._tick, self._levels = services, symbol, tick, levels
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
        """Nothing if live. Only data that has been shown can go stale."""
        view = self._view
        if view and view.watch.has_data(self._symbol):
            return view.condition()
        return NO_QUOTES if self._refusal else "WAITING"

    @property
    def is_delayed(self) -> bool:
        ticker = self._view.watch.tickers.get(self._symbol) if self._view else None
        return bool(ticker and ticker.instrument.delayed)

    def remarks(self) -> list[str]:
        view = self._view
        ticker = view.watch.tickers.get(self._symbol) if view else None
        has_no_depth = bool(ticker and ticker.depth_error and ticker.has_quote)
        return (view.remarks() if view else []) + ["NO DEPTH"] * has_no_depth

    def picture(self, trades: int = 0) -> Picture:
        watch = self._view.watch if self._view else None
        if not (watch and (ticker := watch.tickers.get(self._symbol))):
            return Picture()
        with watch.feed.lock:
            quote = ticker.quote
            prices, sizes = (quote.bid, quote.ask, quote.last), (quote.bid_size, quote.ask_size)
            is_dead = ticker.depth_error or not ticker.has_book
            sides = [{} if is_dead else dict(ticker.book.sides[side]) for side in (BID, ASK)]
            tape = list(islice(reversed(ticker.tape), trades))
        bid, ask, last = (None if each is None else self._row(each) for each in prices)
        bids, asks = ({self._row(at): size for at, (size, _) in s.items()} for s in sides)
        if not (bids or asks):
            bids, asks = (
                {} if row is None else {row: size or 0}
                for row, size in zip((bid, ask), sizes, strict=True)
            )
        return Picture(bids, asks, max(bids, default=bid), min(asks, default=ask), last, tape)

    def _row(self, price: float) -> int:
        return round(price / self._tick)

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                with ExitStack() as held:
                    self._follow(held)
            except DtcError as error:
                self._refuse(error)
                if not isinstance(error, LinkError):
                    return
            self._closed.wait(_RETRY)

    def _follow(self, held: ExitStack) -> None:
        names = [self._symbol]
        watch = held.enter_context(self._services.watch(names, [Trade]))
        if watch.feed.connection.logon.capabilities["market_depth"]:
            held.enter_context(self._services.watch(names, levels=self._levels, quiet=True))
        self._view = MarketView(watch)
        while not self._closed.is_set():
            try:
                self._count(watch)
            except DtcError as error:  # quotes may yet come, as after a reconnect
                self._refuse(error)
                self._closed.wait(SLICE)

    def _count(self, watch: Watch) -> None:
        events = watch.poll(SLICE)
        for event in events:
            if isinstance(event, Trade):
                self.volumes[self._row(event.price)] += event.size or 0
            self.has_gaps |= isinstance(event, Gap)
        if len(events) < 100:
            self._closed.wait(_BATCH_PAUSE)

    def _refuse(self, error: DtcError) -> None:
        if str(error) != self._refusal:
            notify(f"no quotes: {error}")
        self._refusal = str(error)
