"""The synthetic market: a pure function of seed and time, in whole ticks and lots.

Each minute's bar is computed directly, and its trades are then made to fit it. So years of bars
cost little, and bars, ticks and quotes always agree.
"""

import itertools
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import lru_cache
from typing import TypeVar

import numpy as np

from dtccli.model.bars import build_bars
from dtccli.model.records import Column, Records, from_trades, join
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY, MINUTE, SECOND, Interval
from dtccli.sim.catalog import Contract
from dtccli.sim.source import BaseMarket, Print, Wake

_Bits = TypeVar("_Bits", int, Column)
FIRST_MINUTE = 1_577_836_800 // 60  # 2020-01-01
_SWING = 0.015  # of the slowest wave; each faster one has half, so the price stays within 3%
_WAVE_MINUTES = tuple(2 * 4**step for step in range(7, -1, -1))
_FEWEST_TRADES, _MOST_TRADES = 90, 240
_FLOW_OFFSETS = 4096
_LEVEL_LIFE = 3 * SECOND
_MASK = 2**64 - 1
_TRADES_A_STEP, _MINUTES_A_STEP, _MINUTES_A_SCAN = 20_000, 20_000, 10_000


def open_interest(day: _Bits) -> _Bits:
    contracts: _Bits = 2_000_000 + day % 97 * 1000
    return contracts


def _scramble(value: _Bits) -> _Bits:
    """The SplitMix64 finaliser, for an int or a uint64 array."""
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    value = (value ^ value >> 27) * 0x94D049BB133111EB & _MASK
    mixed: _Bits = value ^ value >> 31
    return mixed


class Market(BaseMarket):
    book_levels, earliest = 40, FIRST_MINUTE * MINUTE

    def __init__(self, contract: Contract, seed: int, pace: int = 1) -> None:
        self.contract = contract
        product = contract.product
        # A micro future follows its big sibling, and all months of one product move together.
        self._key = _scramble(
            seed << 32 & _MASK | zlib.crc32(product.root.removeprefix("M").encode())
        )
        self._pace = pace
        self.busiest_minute = _MOST_TRADES * pace
        self._typical = product.typical_price / float(product.tick)
        self._carry = (contract.month + 12 * contract.year_digit - 60) // 6 if contract.month else 0
        self._jitter = max(self._typical * _SWING / 2 ** len(_WAVE_MINUTES), 1.0)
        # Minutes take their sizes and sides from one long list, so running totals give volumes.
        places = np.arange(_FLOW_OFFSETS + self.busiest_minute)
        self._lots = (1 / (self._uniform(1, places) + 0.02) ** 0.9).astype(np.int64) + 1
        self._bought = self._uniform(2, places // 3) + self._uniform(3, places) > 1
        self._total = np.concatenate([[0], np.cumsum(self._lots)])
        self._total_bought = np.concatenate([[0], np.cumsum(self._lots * self._bought)])
        self._minute_prints = lru_cache(4)(self._prints_of_minute)

    def _uniform(self, stream: int, index: Column) -> Column:
        mixed = _scramble(index.astype(np.uint64) + np.uint64(_scramble(self._key ^ stream)))
        uniform: Column = (mixed >> 11) / 2.0**53
        return uniform

    def _wave(self, stream: int, position: Column) -> Column:
        """Random heights at whole positions, joined by straight lines."""
        knots = np.arange(int(position.min()), int(position.max()) + 2)
        heights: Column = np.interp(position, knots, self._uniform(stream, knots) * 2 - 1)
        return heights

    def _shape(self, first: int, end: int) -> tuple[Column, ...]:
        minutes = np.arange(first, end + 1)
        swing = sum(
            self._wave(10 + step, minutes / length) * _SWING / 2**step
            for step, length in enumerate(_WAVE_MINUTES)
        )
        price = np.rint(self._typical * (1 + swing)).astype(np.int64) + self._carry
        minutes, open, close = minutes[:-1], price[:-1], price[1:]
        above, below = (self._uniform(stream, minutes) * self._jitter * 2 for stream in (4, 5))
        busy = self._uniform(6, minutes) * (_MOST_TRADES - _FEWEST_TRADES) + _FEWEST_TRADES
        return (
            minutes,
            open,
            np.maximum(open, close) + np.rint(above).astype(np.int64),
            np.minimum(open, close) - np.rint(below).astype(np.int64),
            close,
            busy.astype(np.int64) * self._pace,
            (self._uniform(7, minutes) * _FLOW_OFFSETS).astype(np.int64),
        )

    def minutes(self, first: int, end: int) -> Records:
        """The whole bars of the minutes from `first` to before `end`."""
        minutes, open, high, low, close, count, offset = self._shape(first, end)
        volume = self._total[offset + count] - self._total[offset]
        bought = self._total_bought[offset + count] - self._total_bought[offset]
        return Records(
            minutes * MINUTE, open, high, low, close, volume, count, volume - bought, bought
        )

    def trades(self, first: int, end: int) -> Records:
        """Every trade of those minutes, each with its bid and ask."""
        minutes, open, high, low, close, count, offset = self._shape(first, end)
        starts = np.cumsum(count) - count
        row = np.repeat(np.arange(len(minutes)), count)
        index = np.arange(len(row))
        nth = index - starts[row]
        flow = offset[row] + nth
        # Some trades print in the same millisecond as the one before, as a sweep does.
        slot = nth - ((nth % 2 == 1) & (self._lots[flow] % 3 == 0))
        within = (slot + self._uniform(8, offset[row] + slot)) / count[row]
        time = minutes[row] * MINUTE + (within * 60_000).astype(np.int64) * 1000
        # The path runs from the open through both extremes to the close.
        rising = close >= open
        turns = (count * (0.1 + 0.3 * self._uniform(9, minutes))).astype(np.int64)
        knots = np.stack(
            [starts, starts + turns, starts + count - 1 - turns, starts + count - 1], 1
        )
        through = np.stack(
            [open, np.where(rising, low, high), np.where(rising, high, low), close], 1
        )
        path = np.interp(index, knots.ravel(), through.ravel()).round(6)
        path += self._wave(30, time / (2 * SECOND)) * self._jitter * 0.7
        bought = self._bought[flow]
        price = np.clip(np.floor(path).astype(np.int64) + bought, low[row], high[row])
        price[knots.ravel()] = through.ravel()
        trades = from_trades(time, price, self._lots[flow], bought, ~bought)
        return trades._replace(high=price - bought + 1, low=price - bought)

    def bars(self, start: int, end: int) -> Records:
        """Minute bars from the minute `start` is in, the last cut at the microsecond `end`."""
        first, last = start // MINUTE, end // MINUTE
        forming = self.trades(last, last + 1).between(None, end).as_bars()
        return join([self.minutes(first, last), forming]) if first < last else forming

    def _prints_of_minute(self, minute: int) -> list[Print]:
        trades = self.trades(minute, minute + 1)
        columns = (trades.time, trades.close, trades.volume, trades.low, trades.high)
        return [Print(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def prints(self, after: int, until: int) -> Iterator[Print]:
        """The trades later than `after`, up to and including `until`."""
        for minute in range(after // MINUTE, until // MINUTE + 1):
            prints = self._minute_prints(minute)
            first, end = (bisect_left(prints, (time + 1,)) for time in (after, until))
            yield from prints[first:end]

    def last_print(self, time: int) -> Print:
        prints = self._minute_prints(time // MINUTE)
        count = bisect_right(prints, time, key=lambda each: each.time)
        return prints[count - 1] if count else self._minute_prints(time // MINUTE - 1)[-1]

    def resting(self, price: int, time: int) -> tuple[int, int]:
        """The lots and the order count at a price. Each level changes every few seconds."""
        level = _scramble(self._key ^ price)
        era = (time + level % _LEVEL_LIFE) // _LEVEL_LIFE
        lots = 10 + level % 90 + _scramble(level ^ era) % 40
        return lots, 1 + lots // 4

    def offers(
        self, trade: Print, direction: int, time: int, *, resting: bool
    ) -> Iterator[tuple[int, Decimal]]:
        for price in itertools.count(trade.ask if direction > 0 else trade.bid, direction):
            yield price, self.resting(price, time)[0] * self.contract.product.lot

    def stretch(self, after: int, now: int, wakes: list[Wake]) -> tuple[Iterable[Print], int]:
        first, current = (after + 1) // MINUTE, now // MINUTE
        if first < current - 1:
            first = self._first_waking_minute(wakes, first, min(first + _MINUTES_A_SCAN, current))
        until = min((first + 1) * MINUTE - 1, now)
        return self.prints(max(after, first * MINUTE - 1), until), until

    def _first_waking_minute(self, wakes: list[Wake], first: int, end: int) -> int:
        bars = self.minutes(first, end)
        for price, side in wakes:
            reached = bars.high >= price if side > 0 else bars.low <= price
            if reached.any():
                end = min(end, first + int(reached.argmax()))
        return end

    def history(self, interval: Interval, start: int, end: int, now: int) -> Iterator[Records]:
        contract, runs = self.contract, self._fine_runs(interval, start, end)
        for run in runs if interval.is_tick else build_bars(runs, Grid(interval)):
            if interval.is_daily:
                run = run._replace(trades=open_interest(run.time // DAY) * bool(contract.month))
            prices = map(contract.displayed, (run.open, run.high, run.low, run.close))
            volume, sold, bought = map(contract.size, (run.volume, run.bid_volume, run.ask_volume))
            yield Records(*(run.time, *prices, volume, run.trades, sold, bought))

    def _fine_runs(self, interval: Interval, start: int, end: int) -> Iterator[Records]:
        """Minute bars where the interval is made of them, and trades where it is not."""
        whole_minutes = not interval.is_tick and interval.micros % MINUTE == 0
        step = _MINUTES_A_STEP if whole_minutes else max(_TRADES_A_STEP // self.busiest_minute, 1)
        last = (end - 1) // MINUTE + 1
        for first in range(max(start // MINUTE, FIRST_MINUTE), last, step):
            if whole_minutes:
                yield self.bars(first * MINUTE, min((first + step) * MINUTE, end))
            else:
                yield self.trades(first, min(first + step, last)).between(start, end)
