"""Runs of history records as numpy columns: the one shape that every source is read into."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from dtccli.model.prices import UNSET_ABOVE

Column = NDArray[Any]
_SUB_TRADE_OPEN = (-1e38, -1e37)


class Records(NamedTuple):
    """Bars, or single trades in Sierra Chart's convention: open 0, high the ask, low the bid."""

    time: Column
    """Microseconds since the Unix epoch."""
    open: Column
    high: Column
    low: Column
    close: Column
    volume: Column
    trades: Column
    """In daily and longer bars from a server, the open interest."""
    bid_volume: Column
    ask_volume: Column

    @property
    def rows(self) -> int:
        return len(self.time)

    def take(self, which: slice | Column) -> "Records":
        return Records(*(column[which] for column in self))

    def between(self, start: int | None, end: int | None) -> "Records":
        inside = np.ones(self.rows, bool)
        if start is not None:
            inside &= self.time >= start
        if end is not None:
            inside &= self.time < end
        return self if inside.all() else self.take(inside)

    def single_trades(self, *, ticks: bool = False, daily: bool = False) -> Column:
        """With no count, it may also be a spread that opened at 0, or a day with no open."""
        if not (unopened := self.open == 0).any():
            return cast(Column, unopened)
        unquoted, clear_of_zero = (
            (self.high == 0) & (self.low == 0),
            (self.low > 0) | (self.high < 0),
        )
        uncounted = (self.trades == 0) & (ticks | unquoted | (clear_of_zero & (not daily)))
        marked: Column = unopened & ((self.trades == 1) | uncounted)
        return marked

    def as_bars(self, *, daily: bool = False) -> "Records":
        """With each single trade turned into a bar at its price."""
        single = self.single_trades(daily=daily)
        if not single.any():
            return self
        open, high, low = (
            np.where(single, self.close, c) for c in (self.open, self.high, self.low)
        )
        return self._replace(open=open, high=high, low=low)


def from_fields(time: Column, *fields: Column) -> Records:
    """Records from Sierra Chart's fields, in the order of `Records`. Unset becomes NaN."""
    raw = Records(time, *fields)
    open, trades = raw.open.astype(np.float64), raw.trades.astype(np.int64)
    if raw.rows and not open.min() > _SUB_TRADE_OPEN[1]:
        sub_trade = (open > _SUB_TRADE_OPEN[0]) & (open < _SUB_TRADE_OPEN[1])
        open[sub_trade], trades[sub_trade] = 0, 1
    prices = (without_unset(column) for column in (open, raw.high, raw.low, raw.close, raw.volume))
    volumes = (without_unset(column) for column in (raw.bid_volume, raw.ask_volume))
    return Records(*(time, *prices, trades, *volumes))


def without_unset(column: Column) -> Column:
    values = np.ascontiguousarray(column, np.float64)
    if len(values) and not (values.min() > -UNSET_ABOVE and values.max() < UNSET_ABOVE):
        return np.where(np.abs(values) < UNSET_ABOVE, values, np.nan)
    return values


def join(runs: list[Records]) -> Records:
    if len(runs) == 1:
        return runs[0]
    return Records(*(np.concatenate(columns) for columns in zip(*runs, strict=True)))


def from_trades(time: Column, price: Column, size: Column, bought: Column, sold: Column) -> Records:
    unknown = np.full(len(time), np.nan)
    zeros, ones = np.zeros(len(time)), np.ones(len(time), np.int64)
    return Records(time, zeros, unknown, unknown, price, size, ones, size * sold, size * bought)
