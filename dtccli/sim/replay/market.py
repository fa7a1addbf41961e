"""One replayed symbol: where its market stands, and what an order can have there."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from dtccli.model.book import ASK, BID, Book
from dtccli.model.prices import decimal_of
from dtccli.model.records import Records
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY, Interval
from dtccli.sim.catalog import SimContract
from dtccli.sim.replay import history
from dtccli.sim.replay.columns import CLEAR, SET, Columns
from dtccli.sim.replay.events import ReplayBatch, Event, ReplayQuote, ReplayTrade, events_from
from dtccli.sim.replay.stored import EVER, ReplayData
from dtccli.sim.source import BaseMarket, Print, Wake

_ANY_SIZE = Decimal("Infinity")


class Touch(NamedTuple):
    """A size of 0 is not known."""

    bid: float | None = None
    bid_size: float = 0.0
    ask: float | None = None
    ask_size: float = 0.0


@dataclass
class Totals:
    """Of one UTC day."""

    day: int
    open: float
    high: float
    low: float
    volume: float = 0.0
    trades: int = 0


def _off_grid(stored: ReplayData) -> str:
    return f"The replay's {stored.interval} bars start at a session's open, and make no others"


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


class ReplayedMarket(BaseMarket):
    """It has no past but its history: each print is matched before the next event is played."""

    book_levels, earliest = 65_535, -EVER

    def __init__(self, stored: ReplayData, contract: SimContract, start: int) -> None:
        self.contract = contract
        self.touch, self.book = Touch(), Book()
        self.quote_time = self.book_time = 0
        self.last: ReplayTrade | None = None
        self.totals: Totals | None = None
        self.latest: Event | None = None
        self.unmatched: Print | None = None
        self.is_over = False
        self.has_depth = "depth" in stored.tables
        self._stored, self._has_quotes = stored, "quotes" in stored.tables
        self._tick = float(contract.product.tick)
        self._now: Print | None = None
        self.events = events_from(
            stored, contract.product.tick, start, self._count_earlier, self.play
        )
        self.unmatched = None

    def open_with(self, first: Event) -> None:
        """The quote that the very first trade met, so that the first snapshot has prices."""
        if self._now is None and isinstance(first, ReplayTrade):
            self.touch, self.quote_time = self._touch_at(first), first.time
            self._requote(first.time)
            self.unmatched = None

    def play(self, event: Event) -> None:
        self.latest = event
        if isinstance(event, ReplayTrade):
            self._trade(event)
        elif isinstance(event, ReplayQuote):
            sizes = _known(event.bid_size) or 0.0, _known(event.ask_size) or 0.0
            self.touch = Touch(_known(event.bid), sizes[0], _known(event.ask), sizes[1])
            self.quote_time = event.time
            self._requote(event.time)
        elif isinstance(event, ReplayBatch):
            self._change_book(event)

    def _count_earlier(self, rows: Columns) -> None:
        if len(days := rows["time"] // DAY):
            today = days == days[-1]
            prices = rows["price"][today]
            first, high, low = float(prices[0]), float(prices.max()), float(prices.min())
            size = float(rows["size"][today].sum())
            self._count(Totals(int(days[-1]), first, high, low, size, len(prices)))

    def _count(self, more: Totals) -> None:
        if (totals := self.totals) is None or more.day > totals.day:
            self.totals = more
        else:
            totals.high, totals.low = max(totals.high, more.high), min(totals.low, more.low)
            totals.volume, totals.trades = totals.volume + more.volume, totals.trades + more.trades

    def _trade(self, trade: ReplayTrade) -> None:
        before, self.last = self.last, trade
        self._count(Totals(trade.time // DAY, trade.price, trade.price, trade.price, trade.size, 1))
        if not self._has_quotes:
            self.touch, self.quote_time = self._touch_at(trade), trade.time
        price = self.ticks(trade.price)
        bid, ask = self._touch_in_ticks(price)
        # A trade outside the quote shows that the quote has gone.
        bid, ask = min(bid, math.floor(price)), max(ask, math.ceil(price))
        swept_from = self.ticks(before.price) if trade.swept and before else None
        self._now = self.unmatched = Print(
            trade.time, price, trade.size, bid, ask, True, swept_from
        )

    def _touch_at(self, trade: ReplayTrade) -> Touch:
        """With no stored quote, an aggressor crossed a spread of one tick."""
        bid, ask = _known(trade.bid), _known(trade.ask)
        if bid is None:
            bid = self._beside(trade.price, -(trade.side == ASK))
        if ask is None:
            ask = self._beside(trade.price, trade.side == BID)
        return Touch(bid, 0.0, ask, 0.0)

    def _beside(self, price: float, ticks: int) -> float:
        return self.contract.displayed(float(round(self.ticks(price)) + ticks)) if ticks else price

    def _requote(self, time: int) -> None:
        """Where nothing has traded, as in most currency feeds, stops go by the middle."""
        sides = [self.ticks(each) for each in (self.touch.bid, self.touch.ask) if each is not None]
        if sides:
            price = self.ticks(self.last.price) if self.last else sum(sides) / len(sides)
            self._now = self.unmatched = Print(time, price, 0, *self._touch_in_ticks(price), False)

    def _touch_in_ticks(self, price: float) -> tuple[int, int]:
        """Between two ticks, an order gets the worse."""
        bid, _, ask, _ = self.touch
        low, high = (price if each is None else self.ticks(each) for each in (bid, ask))
        return (
            math.floor(min(low, high) if bid is None else low),
            math.ceil(max(low, high) if ask is None else high),
        )

    def ticks(self, price: float) -> float:
        return round(price / self._tick, 4)

    def _change_book(self, batch: ReplayBatch) -> None:
        for level in batch.levels:
            if level.action == CLEAR:
                self.book.begin_snapshot()
            elif level.side and not math.isnan(level.price):
                entry = (_known(level.size) or 0.0, level.orders) if level.action == SET else None
                self.book.stage(level.side, level.price, entry)
        self.book.commit()
        self.book_time = batch.time

    def last_print(self, time: int) -> Print:
        assert self._now, "no order is taken before the first price"
        return self._now._replace(traded=False, swept_from=None)

    def stretch(self, after: int, now: int, wakes: list[Wake]) -> tuple[Iterable[Print], int]:
        trade, self.unmatched = self.unmatched, None
        return [trade] if trade else [], now

    def offers(
        self, trade: Print, direction: int, time: int, *, resting: bool
    ) -> Iterator[tuple[int, Decimal]]:
        best, worse = (trade.ask, math.ceil) if direction > 0 else (trade.bid, math.floor)
        if not resting:
            side = self.book.sides[ASK if direction > 0 else BID]
            for price in sorted(side, reverse=direction < 0):
                ticks = worse(self.ticks(price))
                if (ticks - best) * direction >= 0 and side[price][0] > 0:
                    yield (best := ticks), decimal_of(side[price][0])
            yield best, _ANY_SIZE  # the data says no more
        elif trade.traded:
            # A trade through a resting order's price would have taken all of that order first.
            yield direction * (math.floor(direction * trade.price) + 1), _ANY_SIZE
        else:
            quoted, size = self.touch[2:] if direction > 0 else self.touch[:2]
            if quoted is not None:
                yield best, decimal_of(size) if size else _ANY_SIZE

    def history(self, interval: Interval, start: int, end: int, now: int) -> Iterator[Records]:
        return history.records(self._stored, self.contract.product.tick, interval, start, end, now)

    def why_no_history(self, interval: Interval) -> str:
        held = self._stored.interval
        if held.is_tick or interval == held:
            return ""
        if interval.seconds and Grid(held).makes(interval):
            return "" if self._stored.is_on_utc_grid else _off_grid(self._stored)
        return f"The replay holds {held} bars, so it serves only those and their multiples"

    def why_no_order(self, *, closing: bool) -> str:
        if self._now is None:
            return "The replay has not reached this symbol's first price"
        if self.is_over and not closing:
            return "The replay has ended: only a market order that closes a position is taken"
        return ""
