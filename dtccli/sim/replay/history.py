"""The history that a replay serves: what is stored, as far as its clock has come."""

from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from dtccli.model.bars import build_bars
from dtccli.model.book import ASK, BID
from dtccli.model.records import Records
from dtccli.model.sessions import Grid
from dtccli.model.times import Interval
from dtccli.sim.replay import columns
from dtccli.sim.replay.columns import Columns
from dtccli.sim.replay.stored import EVER, ReplayData


def records(
    stored: ReplayData, tick: Decimal, interval: Interval, start: int, end: int, now: int
) -> Iterator[Records]:
    runs: Iterator[Records] = (
        run.between(start, end) for run in _known(stored, tick, start, end, now)
    )
    has_interest = stored.interval.is_daily
    if interval != stored.interval:
        runs = build_bars(_never_going_back(runs), Grid(interval), open_interest=has_interest)
    for run in runs:
        # In daily bars the count's field is the open interest, which finer data does not have.
        yield run._replace(trades=run.trades * (has_interest or not interval.is_daily))


def _never_going_back(runs: Iterator[Records]) -> Iterator[Records]:
    """A row that is out of order joins the bar that was forming when it was played."""
    latest = -EVER
    for run in (each for each in runs if each.rows):
        times = np.maximum.accumulate(np.maximum(run.time, latest))
        latest = int(times[-1])
        yield run._replace(time=times)


def _known(stored: ReplayData, tick: Decimal, start: int, end: int, now: int) -> Iterator[Records]:
    is_ticks = stored.interval.is_tick
    runs = (
        columns.trades(stored, tick, start)
        if is_ticks
        else columns.read(stored, "trades", tick, start)
    )
    for rows in runs:
        times = rows["time"]
        known = columns.take(rows, slice(columns.count_before(times, now + 1)))
        yield _ticks(known) if is_ticks else _bars(known, now, daily=stored.interval.is_daily)
        if times[-1] >= end or len(known["time"]) < len(times):
            return


def _ticks(rows: Columns) -> Records:
    price, size, side = rows["price"], rows["size"], rows["side"]
    count = np.maximum(rows.get("trades", np.ones(len(price), np.int64)), 1)
    # A row that stands for several trades goes as the flat bar that it is.
    open, high, low = (
        np.where(count > 1, price, single)
        for single in (0.0, np.nan_to_num(rows["ask"]), np.nan_to_num(rows["bid"]))
    )
    sold, bought = size * (side == BID), size * (side == ASK)
    return Records(rows["time"], open, high, low, price, size, count, sold, bought)


def _bars(rows: Columns, now: int, *, daily: bool) -> Records:
    """The bar that is forming shows its open alone, as the feed has."""
    rows = columns.take(
        rows, ~np.isnan(rows["close"] + np.where(rows["closes"] > now, rows["open"], 0))
    )
    done, open = rows["closes"] <= now, np.nan_to_num(rows["open"])
    prices = (np.where(done, np.nan_to_num(rows[name]), open) for name in ("high", "low", "close"))
    volume, sold, bought = (
        np.nan_to_num(rows[name]) for name in ("volume", "bid_volume", "ask_volume")
    )
    volume = np.where(done, volume, columns.opening_size(volume))
    count = np.where(done, rows["open_interest" if daily else "trades"], int(not daily))
    return Records(*(rows["time"], open, *prices, volume, count, sold * done, bought * done))
