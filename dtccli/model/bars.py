"""This module builds bars, or volume at each price, from runs of records in time order.

It works in three steps. A cutter finds where the bars of a run start, a reducer makes their rows,
and the last bar of each run is carried into the next, since it may not be finished.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dtccli.model.records import Column, Records, join
from dtccli.model.sessions import Grid, TradingHours, Window

_DECIMALS = 9
_MANY_ROWS_A_BAR = 16
_PRICE_SAMPLE = 1000  # rows, from which the size of a tick is guessed
_MOST_SLOTS_A_ROW = 4  # beyond this, sorting the keys is faster than a slot for each
_NEARLY_NOTHING = 1e-12
Reducer = Callable[[Records, Column], tuple[Records, Column]]
"""It takes records and the index of each bar's first, and returns rows and the same for those."""
Watcher = Callable[[Column, Column, Column], None]
"""It takes the times of some bars, of their first rows, and of their last rows."""


class _Cut(NamedTuple):
    """A cut is a run of records, divided into bars."""

    records: Records
    starts: Column
    """The index of each bar's first record."""
    stamps: Column
    """The time of each bar."""
    continues: bool
    """Whether its first bar is the last of the cut before."""


def build_bars(
    runs: Iterable[Records],
    grid: Grid,
    start: int | None = None,
    end: int | None = None,
    *,
    open_interest: bool = False,
    by_price: bool = False,
    watch: Watcher | None = None,
) -> Iterator[Records]:
    """Yield the bars that are stamped in the range. `runs` must cover the grid's `reach` of it.

    Open interest is carried, not summed. `by_price` gives each bar a row for each of its closes.
    """
    pieces = _pieces((run.as_bars(daily=open_interest) for run in runs), grid.session)
    cuts = _by_quota(pieces, grid) if grid.interval.quota else _by_time(pieces, grid)
    if watch:
        cuts = _watched(cuts, watch)
    reduce: Reducer
    if by_price:
        reduce = _levels
    elif open_interest:
        reduce = _bars_with_open_interest
    else:
        reduce = _bars
    for bars in _finished(cuts, reduce):
        yield _without_noise(bars.between(start, end))
        if end is not None and bars.rows and bars.time[-1] >= end:
            return


def _watched(cuts: Iterable[_Cut], watch: Watcher) -> Iterator[_Cut]:
    for cut in cuts:
        times = cut.records.time
        watch(cut.stamps, times[cut.starts], times[_lasts(cut.records, cut.starts)])
        yield cut


def in_session(times: Column, session: TradingHours) -> Column:
    """Return a mask of the times that lie in the session. They may come in any order."""
    order = np.argsort(times, kind="stable")
    inside = np.zeros(len(times), bool)
    for _, rows in _windows(times[order], session):
        inside[order[rows]] = True
    return inside


def _windows(times: Column, session: TradingHours) -> Iterator[tuple[Window, slice]]:
    """Yield each day's session that has any of these sorted times, with the slice that it has."""
    at = 0
    while at < len(times):
        window = session.around(int(times[at]))
        first, last = times.searchsorted([window.opens, window.closes]).tolist()
        if first < last:
            yield window, slice(first, last)
        at = max(last, at + 1)


_Pieces = Iterator[tuple[Window | None, Records]]


def _pieces(runs: Iterable[Records], session: TradingHours | None) -> _Pieces:
    """Split the runs so that each piece lies in one day's session, and drop the rows outside."""
    for run in runs:
        if session:
            yield from ((window, run.take(rows)) for window, rows in _windows(run.time, session))
        elif run.rows:
            yield None, run


def _by_time(pieces: _Pieces, grid: Grid) -> Iterator[_Cut]:
    """Cut the pieces into bars of one length of time."""
    interval = grid.interval
    latest_stamp = None
    for window, run in pieces:
        if window and interval.is_daily:
            starts = np.array([0])
            stamps = np.array([interval.floor(window.date)])
        else:
            origin = window.opens if window else interval.origin
            starts = _starts(run.time, origin, interval.micros)
            stamps = run.time[starts] - (run.time[starts] - origin) % interval.micros
        yield _Cut(run, starts, stamps, continues=stamps[0] == latest_stamp)
        latest_stamp = stamps[-1]


def _starts(times: Column, origin: int, length: int) -> Column:
    """Return the index of the first row of each bar."""
    first_bar = (int(times[0]) - origin) // length
    last_bar = (int(times[-1]) - origin) // length
    if last_bar - first_bar < len(times) // _MANY_ROWS_A_BAR:
        # With few bars, searching for their edges is faster than dividing every time.
        starts = times.searchsorted(origin + np.arange(first_bar, last_bar + 1) * length)
        return starts[_changes(starts)]
    return _changes((times - origin) // length)


def _changes(*keys: Column) -> Column:
    """Return the first index of each stretch of equal keys."""
    differs = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.concatenate([[0], np.flatnonzero(differs) + 1])


def _by_quota(pieces: _Pieces, grid: Grid) -> Iterator[_Cut]:
    """Cut the pieces into bars of so many trades, or so much volume.

    The trade that fills a bar ends it, and is not split. Each session counts afresh.
    """
    filled = 0.0  # how much the unfinished bar holds
    previous_window = None
    for window, run in pieces:
        continues = window == previous_window and filled > 0
        amounts = run.trades if grid.interval.unit == "t" else np.nan_to_num(run.volume)
        # Whole numbers add up exactly, so where a bar ends does not depend on where a run does.
        are_whole = (amounts == np.rint(amounts)).all() and filled % 1 == 0
        scale = 1 if are_whole else 10**_DECIMALS
        totals = np.cumsum(np.rint(np.maximum(amounts, 0) * float(scale)))
        carried = np.rint(filled * scale) if continues else 0.0
        starts, left_over = _quota_starts(totals, grid.interval.quota * scale, carried)
        # A bar that holds only trades of size 0 is still open.
        filled = 0.0 if left_over is None else max(left_over / scale, _NEARLY_NOTHING)
        previous_window = window
        yield _Cut(run, np.array(starts), run.time[starts], continues)


def _quota_starts(totals: Column, quota: int, carried: float) -> tuple[list[int], float | None]:
    """Return the index at which each bar starts, and what the last holds if it is unfinished.

    `totals` are running totals, and `carried` is what the first bar holds already.
    """
    starts = []
    start = 0
    total_before = -carried
    while start < len(totals):
        starts.append(start)
        last = max(int(totals.searchsorted(total_before + quota)), start)
        if last == len(totals):
            return starts, float(totals[-1] - total_before)
        total_before = totals[last]
        start = last + 1
    return starts, None


def _finished(cuts: Iterable[_Cut], reduce: Reducer) -> Iterator[Records]:
    """Yield the rows of each cut's bars, holding the last bar back until the next cut is seen."""
    forming: Records | None = None
    for cut in cuts:
        rows, starts = reduce(cut.records, cut.starts)
        rows = rows._replace(time=np.repeat(cut.stamps, np.diff(starts, append=rows.rows)))
        if forming is not None:
            new_starts = starts[1:] if cut.continues else starts
            later = new_starts + forming.rows
            rows, starts = reduce(join([forming, rows]), np.concatenate([[0], later]))
        forming = rows.take(slice(starts[-1], None))
        yield rows.take(slice(starts[-1]))
    if forming is not None:
        yield forming


def _bars(records: Records, starts: Column) -> tuple[Records, Column]:
    """Reduce the records to one row for each bar."""
    bars = Records(
        time=records.time[starts],
        open=records.open[starts],
        high=np.fmax.reduceat(records.high, starts),
        low=np.fmin.reduceat(records.low, starts),
        close=records.close[_lasts(records, starts)],
        volume=np.add.reduceat(records.volume, starts),
        trades=np.add.reduceat(records.trades, starts),
        bid_volume=np.add.reduceat(records.bid_volume, starts),
        ask_volume=np.add.reduceat(records.ask_volume, starts),
    )
    return bars, np.arange(len(starts))


def _bars_with_open_interest(records: Records, starts: Column) -> tuple[Records, Column]:
    bars, firsts = _bars(records, starts)
    return bars._replace(trades=records.trades[_lasts(records, starts)]), firsts


def _lasts(records: Records, starts: Column) -> Column:
    """Return the index of each bar's last record."""
    return np.append(starts[1:] - 1, records.rows - 1)


def _levels(records: Records, starts: Column) -> tuple[Records, Column]:
    """Reduce the records to one row for each price of each bar."""
    prices, key = _distinct(records.close)
    if len(starts) > 1:
        # One number stands for a bar and a price, and rises with both.
        key += np.repeat(np.arange(len(starts)) * len(prices), np.diff(starts, append=records.rows))
    keys, slot = _slots(key, len(starts) * len(prices))
    used = np.zeros(len(keys), bool)
    used[slot] = True
    bar, price_place = np.divmod(keys[used], len(prices))
    price = prices[price_place]

    def summed(column: Column) -> Column:
        sums = np.zeros(len(keys), column.dtype)
        np.add.at(sums, slot, column)
        return sums[used]

    levels = Records(
        time=records.time[starts][bar],
        open=price,
        high=price,
        low=price,
        close=price,
        volume=summed(records.volume),
        trades=summed(records.trades),
        bid_volume=summed(records.bid_volume),
        ask_volume=summed(records.ask_volume),
    )
    return levels, _changes(bar)


def _distinct(prices: Column) -> tuple[Column, Column]:
    """Return a rising column that has every one of the prices, and each row's place in it.

    Prices lie on a grid of ticks, so counting the ticks usually spares sorting the rows.
    """
    steps = np.diff(np.sort(prices[:_PRICE_SAMPLE]))
    # With two slots to a tick, neighbouring prices stay apart however they are rounded.
    slots_a_point = 2 / steps[steps > 0].min(initial=np.inf)
    span = (prices.max() - prices.min()) * slots_a_point
    if span <= len(prices):  # NaN fails this too
        slot = np.empty(len(prices), np.intp)
        np.multiply(prices, slots_a_point, out=slot, casting="unsafe")  # drops the fractions
        slot -= slot.min()
        grid = np.full(slot.max() + 1, np.nan)
        grid[slot] = prices
        if (grid[slot] == prices).all():  # no two prices have shared a slot
            return grid, slot
    return np.unique(prices, return_inverse=True)


def _slots(keys: Column, limit: int) -> tuple[Column, Column]:
    """Do for keys, which are whole numbers below `limit`, what `_distinct` does for prices."""
    if limit > _MOST_SLOTS_A_ROW * len(keys):
        return np.unique(keys, return_inverse=True)
    return np.arange(limit), keys


def _without_noise(bars: Records) -> Records:
    """Round the volumes, since sums of fractions differ in their last bits with their order."""
    volume, sold, bought = (
        np.where(each == np.rint(each), each, each.round(_DECIMALS))
        for each in (bars.volume, bars.bid_volume, bars.ask_volume)
    )
    return bars._replace(volume=volume, bid_volume=sold, ask_volume=bought)
