"""Every source of history is read into one shape: runs of records, as numpy columns."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from dtccli.model.prices import UNSET_ABOVE

Column = NDArray[Any]
# Sierra Chart marks the parts of an unbundled trade with an open between these two.
_SUB_TRADE_MIN = -1e38
_SUB_TRADE_MAX = -1e37


class Records(NamedTuple):
    """Records are bars or single trades, with a column for each field.

    A single trade follows Sierra Chart's convention: its open is 0, its high is the ask and its low
    is the bid.
    """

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
        """Return the rows that a slice, a mask or an array of row numbers selects."""
        return Records(*(column[which] for column in self))

    def between(self, start: int | None, end: int | None) -> "Records":
        """Return the rows from `start` up to, but not including, `end`. None is no limit."""
        inside = np.ones(self.rows, bool)
        if start is not None:
            inside &= self.time >= start
        if end is not None:
            inside &= self.time < end
        return self if inside.all() else self.take(inside)

    def single_trades(self, *, ticks: bool = False, daily: bool = False) -> Column:
        """Return a mask of the rows that are single trades and not bars.

        A row with an open of 0 and no count may also be the bar of a spread that opened at 0, or a
        day with no open. `ticks` and `daily` say what was asked for, which helps to tell.
        """
        unopened = self.open == 0
        if not unopened.any():
            return cast(Column, unopened)
        unquoted = (self.high == 0) & (self.low == 0)
        clear_of_zero = (self.low > 0) | (self.high < 0)
        looks_single = ticks | unquoted | (clear_of_zero & (not daily))
        single: Column = unopened & ((self.trades == 1) | ((self.trades == 0) & looks_single))
        return single

    def as_bars(self, *, daily: bool = False) -> "Records":
        """Return the records with each single trade turned into a bar at its price."""
        single = self.single_trades(daily=daily)
        if not single.any():
            return self
        return self._replace(
            open=np.where(single, self.close, self.open),
            high=np.where(single, self.close, self.high),
            low=np.where(single, self.close, self.low),
        )


def from_fields(time: Column, *fields: Column) -> Records:
    """Make records from Sierra Chart's fields, in the order of `Records`. Unset becomes NaN."""
    raw = Records(time, *fields)
    opens = raw.open.astype(np.float64)
    trades = raw.trades.astype(np.int64)
    if raw.rows and not opens.min() > _SUB_TRADE_MAX:  # written so that a NaN also leads here
        is_sub_trade = (opens > _SUB_TRADE_MIN) & (opens < _SUB_TRADE_MAX)
        opens[is_sub_trade] = 0
        trades[is_sub_trade] = 1
    return Records(
        time=time,
        open=without_unset(opens),
        high=without_unset(raw.high),
        low=without_unset(raw.low),
        close=without_unset(raw.close),
        volume=without_unset(raw.volume),
        trades=trades,
        bid_volume=without_unset(raw.bid_volume),
        ask_volume=without_unset(raw.ask_volume),
    )


def without_unset(column: Column) -> Column:
    """Return the column as float64, with NaN wherever the value is unset."""
    values = np.ascontiguousarray(column, np.float64)
    if len(values) and not (values.min() > -UNSET_ABOVE and values.max() < UNSET_ABOVE):
        return np.where(np.abs(values) < UNSET_ABOVE, values, np.nan)
    return values


def join(runs: list[Records]) -> Records:
    """Put runs end to end."""
    if len(runs) == 1:
        return runs[0]
    return Records(*(np.concatenate(columns) for columns in zip(*runs, strict=True)))


def from_trades(time: Column, price: Column, size: Column, bought: Column, sold: Column) -> Records:
    """Make records of single trades with no bid or ask. `bought` and `sold` are masks."""
    unknown = np.full(len(time), np.nan)
    return Records(
        time=time,
        open=np.zeros(len(time)),
        high=unknown,
        low=unknown,
        close=price,
        volume=size,
        trades=np.ones(len(time), np.int64),
        bid_volume=size * sold,
        ask_volume=size * bought,
    )
