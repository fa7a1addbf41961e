"""Building bars, or volume at each price, from runs of records in time order.

A cutter says where the bars of a run start, a reducer makes their rows, and the last bar of each
run is carried into the next.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dtccli.model.records import Column, Records, join
from dtccli.model.sessions import Grid, TradingHours, Window

_DECIMALS = 9
Reducer = Callable[[Records, Column], tuple[Records, Column]]
"""From records and the first of each bar, to rows and the first of each bar."""


class _Cut(NamedTuple):
    records: Records
    starts: Column
    stamps: Column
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
) -> Iterator[Records]:
    """The bars stamped in the range. `runs` must cover the grid's `reach` of it.

    Open interest is carried, not summed. `by_price` gives each bar a row for each of its closes.
    """
    pieces = _pieces((run.as_bars(daily=open_interest) for run in runs), grid.session)
    cuts = _by_quota(pieces, grid) if grid.interval.quota else _by_time(pieces, grid)
    reduce = _levels if by_price else _bars_with_open_interest if open_interest else _bars
    for bars in _finished(cuts, reduce):
        yield _without_noise(bars.between(start, end))
        if end is not None and bars.rows and bars.time[-1] >= end:
            return


def in_session(times: Column, session: TradingHours) -> Column:
    """Which of these times, in any order, lie in the session."""
    order, inside = np.argsort(times, kind="stable"), np.zeros(len(times), bool)
    for _, rows in _windows(times[order], session):
        inside[order[rows]] = True
    return inside


def _windows(times: Column, session: TradingHours) -> Iterator[tuple[Window, slice]]:
    at = 0
    while at < len(times):
        window = session.around(int(times[at]))
        first, last = times.searchsorted([window.opens, window.closes]).tolist()
        if first < last:
            yield window, slice(first, last)
        at = max(last, at + 1)


_Pieces = Iterator[tuple[Window | None, Records]]


def _pieces(runs: Iterable[Records], session: TradingHours | None) -> _Pieces:
    for run in runs:
        if session:
            yield from ((window, run.take(rows)) for window, rows in _windows(run.time, session))
        elif run.rows:
            yield None, run


def _by_time(pieces: _Pieces, grid: Grid) -> Iterator[_Cut]:
    interval, latest = grid.interval, None
    for window, run in pieces:
        if window and interval.is_daily:
            starts, stamps = np.array([0]), np.array([interval.floor(window.date)])
        else:
            origin = window.opens if window else interval.origin
            starts = _starts(run.time, origin, interval.micros)
            stamps = run.time[starts] - (run.time[starts] - origin) % interval.micros
        yield _Cut(run, starts, stamps, stamps[0] == latest)
        latest = stamps[-1]


def _starts(times: Column, origin: int, length: int) -> Column:
    first, last = ((int(time) - origin) // length for time in times[[0, -1]])
    if last - first < len(times) // 16:  # few bars of many rows: look for their edges
        starts = times.searchsorted(origin + np.arange(first, last + 1) * length)
        return starts[_changes(starts)]
    return _changes((times - origin) // length)


def _changes(*keys: Column) -> Column:
    """The first place of each run of equal keys."""
    differs = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.concatenate([[0], np.flatnonzero(differs) + 1])


def _by_quota(pieces: _Pieces, grid: Grid) -> Iterator[_Cut]:
    """The trade that fills a bar ends it, unsplit. Each session counts afresh."""
    quota, filled, current = grid.interval.quota, 0.0, None
    for window, run in pieces:
        continues = window == current and filled > 0
        amounts = run.trades if grid.interval.unit == "t" else np.nan_to_num(run.volume)
        # Whole numbers add up exactly, so where a bar ends does not depend on where a run does.
        scale = 1 if (amounts == np.rint(amounts)).all() and filled % 1 == 0 else 10**_DECIMALS
        totals = np.cumsum(np.rint(np.maximum(amounts, 0) * float(scale)))
        starts, at, base = [], 0, -np.rint(filled * scale) if continues else 0.0
        while at < run.rows:
            starts.append(at)
            at = max(int(totals.searchsorted(base + quota * scale)), at) + 1
            base = totals[at - 1] if at <= run.rows else base
        # A bar that holds only trades of size 0 is still open.
        filled = max(float(totals[-1] - base) / scale, 1e-12) if at > run.rows else 0.0
        current = window
        yield _Cut(run, np.array(starts), run.time[starts], continues)


def _finished(cuts: Iterable[_Cut], reduce: Reducer) -> Iterator[Records]:
    forming: Records | None = None
    for cut in cuts:
        rows, starts = reduce(cut.records, cut.starts)
        rows = rows._replace(time=np.repeat(cut.stamps, np.diff(starts, append=rows.rows)))
        if forming is not None:
            later = starts[int(cut.continues) :] + forming.rows
            rows, starts = reduce(join([forming, rows]), np.concatenate([[0], later]))
        forming = rows.take(slice(starts[-1], None))
        yield rows.take(slice(starts[-1]))
    if forming is not None:
        yield forming


def _bars(records: Records, starts: Column) -> tuple[Records, Column]:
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
    return np.append(starts[1:] - 1, records.rows - 1)


def _levels(records: Records, starts: Column) -> tuple[Records, Column]:
    bar = np.repeat(np.arange(len(starts)), np.diff(starts, append=records.rows))
    by_price = records.take(np.lexsort((records.close, bar)))
    firsts = _changes(bar, by_price.close)
    levels, _ = _bars(by_price, firsts)
    return levels._replace(time=records.time[starts][bar[firsts]]), _changes(bar[firsts])


def _without_noise(bars: Records) -> Records:
    """Sums of fractional sizes differ in their last bits with the order of adding."""
    volume, sold, bought = (
        np.where(each == np.rint(each), each, each.round(_DECIMALS))
        for each in (bars.volume, bars.bid_volume, bars.ask_volume)
    )
    return bars._replace(volume=volume, bid_volume=sold, ask_volume=bought)
