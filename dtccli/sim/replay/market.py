"""Keeps the prices of one replayed symbol, and says at what prices and sizes an order can fill.

Each trade or quote that is played becomes a `Print`, which the simulator's broker matches orders
against. A bar is played as four trades: its open, its two extremes and its close. Those after the
open are "swept", which means that the price is taken to have passed every tick on the way.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from dtccli.model.book import ASK, BID, Book
from dtccli.model.prices import decimal_of
from dtccli.model.records import Records
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY, MINUTE, Interval
from dtccli.sim.catalog import SimContract
from dtccli.sim.replay import history
from dtccli.sim.replay.columns import CLEAR, SET, Columns
from dtccli.sim.replay.events import (
    ReplayBatch,
    ReplayEvent,
    ReplayQuote,
    ReplayTrade,
    Trades,
    events_from,
)
from dtccli.sim.replay.shown import TakenSizes
from dtccli.sim.replay.stored import EVER, ReplayData
from dtccli.sim.source import BaseMarket, Print, Supply, Wake

_ANY_SIZE = Decimal("Infinity")
_LONGEST_LULL = 5 * MINUTE
"""The market counts as closed during any longer pause in its data."""


class Touch(NamedTuple):
    """The touch is the best bid and ask. A size of 0 is not known."""

    bid: float | None = None
    bid_size: float = 0.0
    ask: float | None = None
    ask_size: float = 0.0


@dataclass
class Totals:
    """These are the totals of one UTC day's trades."""

    day: int
    open: float
    high: float
    low: float
    volume: float = 0.0
    trades: int = 0


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _size_or_zero(size: float) -> float:
    return _known(size) or 0.0


class ReplayedMarket(BaseMarket):
    """Holds only the latest prices, so each print must be matched before the next event plays."""

    book_levels = 65_535
    earliest = -EVER

    def __init__(self, stored: ReplayData, contract: SimContract, start: int) -> None:
        self.contract = contract
        self.touch = Touch()
        self.book = Book()
        self.quote_time = 0
        self.book_time = 0
        self.last_trade: ReplayTrade | None = None
        self.totals: Totals | None = None
        self.latest_event: ReplayEvent | None = None
        self.unmatched: Print | None = None
        """The print of the latest event, until the broker has taken it."""
        self.is_over = False
        self.takes_late_orders = False
        """Whether every order is accepted once the data is over. Even so, only a close fills."""
        self.has_depth = "depth" in stored.tables
        self._stored = stored
        self._has_quotes = "quotes" in stored.tables
        self._tick = float(contract.product.tick)
        self._print: Print | None = None
        self._volume_from: ReplayTrade | None = None
        """The trade whose volume limits how much orders can fill. In a bar, its first trade."""
        self._volume_number = 0
        """Rises whenever `_volume_from` changes, to tell two equal trades apart."""
        self._taken = TakenSizes()
        self._next_time = start
        events = events_from(stored, contract.product.tick, start, self._count_earlier, self.play)
        self._only_trades = events if isinstance(events, Trades) else None
        self.events = self._noting_times(events)
        # What came before the start has just been played, but no order may meet it.
        self.unmatched = None

    def close(self) -> None:
        """Stop reading, and delete any copy that was made of the data."""
        self.events = iter(())
        self._stored.close()

    def _noting_times(self, events: Iterable[ReplayEvent]) -> Iterator[ReplayEvent]:
        """Pass the events on, and note the time of each.

        The player fetches an event before it is due, so `next_open` can see a pause coming.
        """
        for event in events:
            self._next_time = event.time
            yield event

    def open_with(self, first: ReplayEvent) -> None:
        """Show the very first quote, or the one that the first trade met, to start with prices."""
        if self._print is not None:
            return
        if isinstance(first, ReplayQuote):
            self._play_quote(first)
        elif isinstance(first, ReplayTrade):
            self.touch = self._touch_at(first)
            self.quote_time = first.time
            self._share_volume_of(first)
            self._requote(first.time)
        self.unmatched = None

    def play(self, event: ReplayEvent) -> None:
        self.latest_event = event
        if isinstance(event, ReplayTrade):
            self._play_trade(event)
        elif isinstance(event, ReplayQuote):
            self._play_quote(event)
        elif isinstance(event, ReplayBatch):
            self._change_book(event)

    def skip(self, first: ReplayEvent, until: int) -> ReplayEvent | None:
        """Play from `first` up to `until` without matching, and return the next event.

        This is the fast way, for when there is no working order.
        """
        event: ReplayEvent | None = first
        while event and event.time <= until:
            self.play(event)
            if self._only_trades and (skipped := self._only_trades.skip(until)):
                self._count_earlier(skipped)
            event = next(self.events, None)
        self.unmatched = None
        return event

    def _play_quote(self, quote: ReplayQuote) -> None:
        self.touch = Touch(
            _known(quote.bid),
            _size_or_zero(quote.bid_size),
            _known(quote.ask),
            _size_or_zero(quote.ask_size),
        )
        self.quote_time = quote.time
        self._requote(quote.time)

    def _count_earlier(self, trades: Columns) -> None:
        """Add skipped trades to the day's totals. Only those of their last UTC day count."""
        days = trades["time"] // DAY
        if len(days) == 0:
            return
        is_last_day = days == days[-1]
        prices = trades["price"][is_last_day]
        totals = Totals(
            day=int(days[-1]),
            open=float(prices[0]),
            high=float(prices.max()),
            low=float(prices.min()),
            volume=float(trades["size"][is_last_day].sum()),
            trades=len(prices),
        )
        self._count(totals)

    def _count(self, more: Totals) -> None:
        totals = self.totals
        if totals is None or more.day > totals.day:
            self.totals = more
            return
        totals.high = max(totals.high, more.high)
        totals.low = min(totals.low, more.low)
        totals.volume += more.volume
        totals.trades += more.trades

    def _play_trade(self, trade: ReplayTrade) -> None:
        previous = self.last_trade
        self.last_trade = trade
        if not trade.swept or self._volume_from is None:
            self._share_volume_of(trade)
        self._count(Totals(trade.time // DAY, trade.price, trade.price, trade.price, trade.size, 1))
        if not self._has_quotes:
            self.touch = self._touch_at(trade)
            self.quote_time = trade.time
        price = self.ticks(trade.price)
        bid, ask = self._touch_in_ticks(price)
        # A trade outside the quote shows that the quote has gone.
        bid = min(bid, math.floor(price))
        ask = max(ask, math.ceil(price))
        swept_from = self.ticks(previous.price) if trade.swept and previous else None
        self._print = Print(trade.time, price, trade.volume, bid, ask, swept_from=swept_from)
        self.unmatched = self._print

    def _share_volume_of(self, trade: ReplayTrade) -> None:
        if trade is not self._volume_from:
            self._volume_from = trade
            self._volume_number += 1
            self._taken.clear()

    def _touch_at(self, trade: ReplayTrade) -> Touch:
        """Return a trade's quote. If none is stored, the aggressor crossed a spread of one tick."""
        bid = _known(trade.bid)
        ask = _known(trade.ask)
        if bid is None:
            bid = self._beside(trade.price, -1) if trade.side == ASK else trade.price
        if ask is None:
            ask = self._beside(trade.price, 1) if trade.side == BID else trade.price
        return Touch(bid, 0.0, ask, 0.0)

    def _beside(self, price: float, ticks: int) -> float:
        return self.contract.displayed(float(round(self.ticks(price)) + ticks))

    def _requote(self, time: int) -> None:
        """Make a print of a new quote.

        Its price, which triggers stops, is the last trade's. If nothing has traded, as in most
        currency feeds, it is the middle of the bid and the ask.
        """
        sides = [self.ticks(each) for each in (self.touch.bid, self.touch.ask) if each is not None]
        if not sides:
            return
        price = self.ticks(self.last_trade.price) if self.last_trade else sum(sides) / len(sides)
        bid, ask = self._touch_in_ticks(price)
        self._taken.forget_inside(bid, ask)
        self._print = Print(time, price, 0, bid, ask, traded=False)
        self.unmatched = self._print

    def _touch_in_ticks(self, price: float) -> tuple[int, int]:
        """Return the bid and the ask in whole ticks. Between two ticks, an order gets the worse.

        `price` stands in for a side that is not quoted, but never crosses the other side.
        """
        touch = self.touch
        bid = price if touch.bid is None else self.ticks(touch.bid)
        ask = price if touch.ask is None else self.ticks(touch.ask)
        if touch.bid is None:
            bid = min(bid, ask)
        if touch.ask is None:
            ask = max(bid, ask)
        return math.floor(bid), math.ceil(ask)

    def ticks(self, price: float) -> float:
        return round(price / self._tick, 4)

    def _change_book(self, batch: ReplayBatch) -> None:
        for level in batch.levels:
            if level.action == CLEAR:
                self.book.begin_snapshot()
            elif level.side and not math.isnan(level.price):
                resting = (_size_or_zero(level.size), level.orders) if level.action == SET else None
                self.book.stage(level.side, level.price, resting)
        self.book.commit()
        self.book_time = batch.time

    def last_print(self, time: int) -> Print:
        assert self._print, "no order is taken before the first price"
        return self._print._replace(traded=False, swept_from=None)

    def stretch(self, after: int, now: int, wakes: list[Wake]) -> tuple[Iterable[Print], int]:
        prints = [self.unmatched] if self.unmatched else []
        self.unmatched = None
        return prints, now

    def next_open(self, time: int) -> int | None:
        """Return when trading goes on, or None if the market is open.

        It counts as closed between two bars, and during a long pause in the data.
        """
        if self.is_over or self._print is None:
            return None
        if self.last_trade and self.last_trade.swept:
            return max(self._next_time, time)
        pause = self._next_time - self._print.time
        is_long = pause > max(_LONGEST_LULL, self._stored.interval.micros)
        # A recording's first quote may be stamped long before it began, and still stand.
        is_resuming = self._has_quotes and self._next_time <= time + 1
        if is_long and time > self._print.time and not is_resuming:
            return self._next_time
        return None

    def offers(
        self, trade: Print, direction: int, time: int, *, resting: bool
    ) -> Iterator[tuple[int, Decimal]]:
        best = trade.ask if direction > 0 else trade.bid
        quoted = self.touch.ask if direction > 0 else self.touch.bid
        if shown := self._shown(trade, direction, resting):
            yield from self._taken.left_of(shown, direction)
        elif trade.traded or not resting or quoted is not None:
            yield best, self._latest_volume

    @property
    def _latest_volume(self) -> Decimal:
        if self._volume_from:
            return decimal_of(self._volume_from.volume)
        has_trades_to_come = "trades" in self._stored.tables
        return Decimal(0) if has_trades_to_come else _ANY_SIZE

    def supply(self, trade: Print, direction: int, *, resting: bool) -> Supply | None:
        """Name the latest trade or bar, whose volume orders share unless sizes were recorded."""
        return None if self._shown(trade, direction, resting) else Supply(0, self._volume_number)

    def use_up(self, trade: Print, direction: int, quantity: Decimal, *, resting: bool) -> None:
        self._taken.take(self._shown(trade, direction, resting), direction, quantity)

    def _shown(self, trade: Print, direction: int, resting: bool) -> list[tuple[int, Decimal]]:
        """Return the recorded sizes that an order can take: the book's, or else the quote's."""
        if resting and trade.traded:
            return []
        best = trade.ask if direction > 0 else trade.bid
        if not resting and (levels := list(self._walk_book(best, direction))):
            return levels
        quoted = self.touch.ask if direction > 0 else self.touch.bid
        size = self.touch.ask_size if direction > 0 else self.touch.bid_size
        return [(best, decimal_of(size))] if quoted is not None and size else []

    def _walk_book(self, best: int, direction: int) -> Iterator[tuple[int, Decimal]]:
        """Yield the book's levels from the best price on."""
        side = self.book.sides[ASK if direction > 0 else BID]
        round_to_worse = math.ceil if direction > 0 else math.floor
        for price in sorted(side, reverse=direction < 0):
            ticks = round_to_worse(self.ticks(price))
            size, _ = side[price]
            if (ticks - best) * direction >= 0 and size > 0:
                yield ticks, decimal_of(size)

    def history(self, interval: Interval, start: int, end: int, now: int) -> Iterator[Records]:
        return history.records(self._stored, self.contract.product.tick, interval, start, end, now)

    def why_no_history(self, interval: Interval) -> str:
        held = self._stored.interval
        if held.is_tick or interval == held:
            return ""
        if not (interval.seconds and Grid(held).makes(interval)):
            return f"The replay holds {held} bars, so it serves only those and their multiples"
        if not self._stored.is_on_utc_grid:
            return f"The replay's {held} bars start at a session's open, and make no others"
        return ""

    def why_no_order(self, *, closing: bool) -> str:
        if self._print is None:
            return "The replay has not reached this symbol's first price"
        if self.is_over and not (closing or self.takes_late_orders):
            return "The replay has ended: only a market order that closes a position is taken"
        return ""
