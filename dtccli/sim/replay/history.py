"""Serves a replay's history: what is stored, as far as the replay's clock has come."""

from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from dtccli.model.bars import build_bars
from dtccli.model.book import ASK, BID
from dtccli.model.records import Column, Records
from dtccli.model.sessions import Grid
from dtccli.model.times import Interval
from dtccli.sim.replay import columns
from dtccli.sim.replay.columns import Columns
from dtccli.sim.replay.stored import EVER, ReplayData


def records(
    stored: ReplayData, tick: Decimal, interval: Interval, start: int, end: int, now: int
) -> Iterator[Records]:
    """Yield the records from `start` to before `end`, as they are known at `now`."""
    runs: Iterator[Records] = (
        run.between(start, end) for run in _known(stored, tick, start, end, now)
    )
    has_interest = stored.interval.is_daily
    if interval != stored.interval:
        runs = build_bars(_never_going_back(runs), Grid(interval), open_interest=has_interest)
    for run in runs:
        if interval.is_daily and not has_interest:
            # In daily bars the count's field is the open interest, which finer data does not have.
            run = run._replace(trades=np.zeros_like(run.trades))
        yield run


def _never_going_back(runs: Iterator[Records]) -> Iterator[Records]:
    """Make each row that is out of order join the bar that was forming when it was played."""
    latest = -EVER
    for run in runs:
        if not run.rows:
            continue
        times = np.maximum.accumulate(np.maximum(run.time, latest))
        latest = int(times[-1])
        yield run._replace(time=times)


def _known(stored: ReplayData, tick: Decimal, start: int, end: int, now: int) -> Iterator[Records]:
    """Yield the stored rows that the replay has played by `now`."""
    is_ticks = stored.interval.is_tick
    if is_ticks:
        runs = columns.trades(stored, tick, start)
    else:
        runs = columns.read(stored, "trades", tick, start)
    for rows in runs:
        times = rows["time"]
        known = columns.take(rows, slice(columns.count_before(times, now + 1)))
        yield _ticks(known) if is_ticks else _bars(known, now, daily=stored.interval.is_daily)
        if times[-1] >= end or len(known["time"]) < len(times):
            return


def _ticks(rows: Columns) -> Records:
    price = rows["price"]
    size = rows["size"]
    count = np.maximum(rows.get("trades", np.ones(len(price), np.int64)), 1)
    # A row that stands for several trades goes as the flat bar that it is.
    is_bar = count > 1
    return Records(
        time=rows["time"],
        open=np.where(is_bar, price, 0.0),
        high=np.where(is_bar, price, np.nan_to_num(rows["ask"])),
        low=np.where(is_bar, price, np.nan_to_num(rows["bid"])),
        close=price,
        volume=size,
        trades=count,
        bid_volume=np.where(rows["side"] == BID, size, 0.0),
        ask_volume=np.where(rows["side"] == ASK, size, 0.0),
    )


def _bars(rows: Columns, now: int, *, daily: bool) -> Records:
    """Convert stored bars. The bar that is forming shows only its open, as the live feed has."""
    lacks_price = np.isnan(rows["close"]) | ((rows["closes"] > now) & np.isnan(rows["open"]))
    rows = columns.take(rows, ~lacks_price)
    has_closed = rows["closes"] <= now
    open = np.nan_to_num(rows["open"])

    def once_closed(name: str, until_then: Column | float) -> Column:
        return np.where(has_closed, np.nan_to_num(rows[name]), until_then)

    return Records(
        time=rows["time"],
        open=open,
        high=once_closed("high", open),
        low=once_closed("low", open),
        close=once_closed("close", open),
        volume=once_closed("volume", columns.opening_size(np.nan_to_num(rows["volume"]))),
        trades=once_closed("open_interest", 0) if daily else once_closed("trades", 1),
        bid_volume=once_closed("bid_volume", 0.0),
        ask_volume=once_closed("ask_volume", 0.0),
    )
