"""Stored tables as numpy columns, and the trades that stand for a bar."""

from collections.abc import Iterable, Iterator
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtccli.model.book import ASK, BID
from dtccli.model.records import Column
from dtccli.model.sessions import Grid
from dtccli.sim.replay.stored import EVER, ReplayData
from dtccli.store.tables import TIME, Table

Columns = dict[str, Column]
"""A missing number is NaN, a side is BID, ASK or 0, and an action is one of these."""
SET, DELETE, CLEAR = 1, 2, 3
PRICES = ("price", "bid", "ask", "open", "high", "low", "close")
FLOAT32_ERROR = 1.2e-7
_WORDS = {
    "side": {"sell": BID, "bid": BID, "buy": ASK, "ask": ASK},
    "action": {"set": SET, "delete": DELETE, "clear": CLEAR},
}
_LAST_INSTANT = 1000


def take(rows: Columns, which: slice | Column) -> Columns:
    return {name: column[which] for name, column in rows.items()}


def count_before(times: Column, moment: int) -> int:
    """A row that is out of order stays with its neighbours."""
    return int(np.searchsorted(np.maximum.accumulate(times), moment))


def on_tick(prices: Column, tick: Decimal) -> Column:
    """The nearest tick where float32 error is all that is between them, and otherwise NaN."""
    numerator, denominator = map(float, tick.as_integer_ratio())
    nearest = np.rint(prices / float(tick)) * numerator / denominator + 0.0
    return np.where(np.abs(nearest - prices) <= np.abs(prices) * FLOAT32_ERROR, nearest, np.nan)


def read(stored: ReplayData, name: str, tick: Decimal | None, start: int = -EVER) -> Iterator[Columns]:
    """Bars come with `closes`, the time at which their high, low and close become known."""
    runs = (_columns(table, tick) for table in stored.read(name, start))
    return runs if stored.interval.is_tick else _with_closes(runs, stored.grid)


def _columns(table: Table, tick: Decimal | None) -> Columns:
    rows: Columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in _WORDS:
            rows[name] = np.zeros(len(column), np.int64)
            for word, code in _WORDS[name].items():
                rows[name][pc.is_in(column, pa.array([word])).to_numpy()] = code
        elif column.type in (TIME, pa.int64()):
            rows[name] = np.nan_to_num(column.cast(pa.int64()).to_numpy()).astype(np.int64)
        else:
            rows[name] = column.to_numpy()
        if tick and name in PRICES:
            tidy = on_tick(rows[name], tick)
            rows[name] = np.where(np.isnan(tidy), rows[name], tidy)
    return rows


def _with_closes(runs: Iterable[Columns], grid: Grid) -> Iterator[Columns]:
    """A bar that a session's end cut short closes with it, or else before the next opens."""
    runs = iter(runs)
    bars = next(runs, None)
    while bars is not None:
        times, following = bars["time"], next(runs, None)
        later = np.append(times[1:], following["time"][0] if following else EVER)
        whole = times + grid.interval.micros
        for at in np.flatnonzero(later != whole) if grid.session else ():
            whole[at] = grid.ends(int(times[at]))
        ends = np.where(later > times, np.minimum(later, whole), whole)
        yield bars | {"closes": np.maximum(ends - _LAST_INSTANT, times)}
        bars = following


def trades(stored: ReplayData, tick: Decimal | None, start: int = -EVER) -> Iterator[Columns]:
    for rows in read(stored, "trades", tick, start):
        rows = rows if stored.interval.is_tick else _trades_of_bars(rows)
        unknown = np.full(len(rows["time"]), np.nan)
        rows = {"bid": unknown, "ask": unknown, "swept": np.zeros(len(unknown), bool), **rows}
        rows["size"] = np.nan_to_num(rows["size"])
        if (priced := ~np.isnan(rows["price"])).any():
            yield rows if priced.all() else take(rows, priced)


def opening_size(volume: Column) -> Column:
    """One unit, which says nothing of the volume to come."""
    return (volume >= 1).astype(np.float64)


def _trades_of_bars(bars: Columns) -> Columns:
    """The open at the start. All else waits for the end, since the path between is not known."""
    open, high, low, closes = (bars[name] for name in ("open", "high", "low", "closes"))
    high_first = high - open < open - low
    nearer, farther = np.where(high_first, high, low), np.where(high_first, low, high)
    volume, opened = np.nan_to_num(bars["volume"]), ~np.isnan(open)
    first, unit = opening_size(volume) * opened, (volume >= 4).astype(np.float64)
    always = np.ones(len(open), bool)
    quarters = {
        "time": (bars["time"], closes, closes, closes),
        "price": (open, nearer, farther, bars["close"]),
        "size": (first, unit, unit, (volume - first - 2 * unit).round(9)),
        "swept": (~always, opened, always, always),
    }
    rows = {name: np.stack(four, 1).ravel() for name, four in quarters.items()}
    return rows | {"side": np.zeros(4 * len(open), np.int64)}
