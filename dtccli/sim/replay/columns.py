"""Reads stored tables as numpy columns, and makes up the trades that stand for a bar."""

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
SET = 1
DELETE = 2
CLEAR = 3
PRICES = ("price", "bid", "ask", "open", "high", "low", "close")
FLOAT32_ERROR = 1.2e-7
_CODES_OF_WORDS = {
    "side": {"sell": BID, "bid": BID, "buy": ASK, "ask": ASK},
    "action": {"set": SET, "delete": DELETE, "clear": CLEAR},
}
_LAST_INSTANT = 1000
"""A bar closes this many microseconds before its end, so that its close falls within it."""
TRADES_PER_BAR = 4


def take(rows: Columns, which: slice | Column) -> Columns:
    return {name: column[which] for name, column in rows.items()}


def count_before(times: Column, moment: int) -> int:
    """Count the rows before a moment. A row that is out of order stays with its neighbours."""
    return int(np.searchsorted(np.maximum.accumulate(times), moment))


def on_tick(prices: Column, tick: Decimal) -> Column:
    """Snap each price to its tick. One that is off by more than float32 error becomes NaN."""
    numerator, denominator = map(float, tick.as_integer_ratio())
    # Adding 0.0 turns a negative zero into a plain one.
    nearest = np.rint(prices / float(tick)) * numerator / denominator + 0.0
    return np.where(np.abs(nearest - prices) <= np.abs(prices) * FLOAT32_ERROR, nearest, np.nan)


def read(
    stored: ReplayData, name: str, tick: Decimal | None, start: int = -EVER
) -> Iterator[Columns]:
    """Yield a table in runs of rows, with prices snapped to `tick` if that is given.

    Bars get a column `closes`: the time at which their high, low and close become known.
    """
    runs = (_columns(table, tick) for table in stored.read(name, start))
    return runs if stored.interval.is_tick else _with_closes(runs, stored.grid)


def _columns(table: Table, tick: Decimal | None) -> Columns:
    rows: Columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in _CODES_OF_WORDS:
            rows[name] = np.zeros(len(column), np.int64)
            for word, code in _CODES_OF_WORDS[name].items():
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
    """Add the column `closes`. It reads one run ahead, to see when the next bar opens."""
    runs = iter(runs)
    bars = next(runs, None)
    while bars is not None:
        following = next(runs, None)
        next_open = following["time"][0] if following else EVER
        yield bars | {"closes": _closing_times(bars["time"], next_open, grid)}
        bars = following


def _closing_times(opens: Column, next_open: int, grid: Grid) -> Column:
    """Close each bar at its full length, its session's end or the next open, whichever is first."""
    next_opens = np.append(opens[1:], next_open)
    ends = opens + grid.interval.micros
    if grid.session:
        # Only a bar that the next does not follow directly can be the last of its session.
        for row in np.flatnonzero(next_opens != ends):
            ends[row] = grid.ends(int(opens[row]))
    ends = np.where(next_opens > opens, np.minimum(next_opens, ends), ends)
    closes: Column = np.maximum(ends - _LAST_INSTANT, opens)
    return closes


def trades(stored: ReplayData, tick: Decimal | None, start: int = -EVER) -> Iterator[Columns]:
    """Yield the trades that have a price, with the same columns for ticks as for bars."""
    has_volume = False
    for rows in read(stored, "trades", tick, start):
        if not stored.interval.is_tick:
            rows = _trades_of_bars(rows)
        unknown = np.full(len(rows["time"]), np.nan)
        rows = {"bid": unknown, "ask": unknown, "swept": np.zeros(len(unknown), bool), **rows}
        rows["size"] = np.nan_to_num(rows["size"])
        volume = rows.get("volume", rows["size"])
        has_volume = has_volume or bool((volume > 0).any())
        rows["volume"] = volume if has_volume else np.full(len(volume), np.inf)
        priced = ~np.isnan(rows["price"])
        if priced.any():
            yield rows if priced.all() else take(rows, priced)


def opening_size(volume: Column) -> Column:
    """Return the size of each bar's first trade: one unit, which tells nothing of what follows."""
    return (volume >= 1).astype(np.float64)


def _trades_of_bars(bars: Columns) -> Columns:
    """Turn each bar into four trades: its open, the nearer extreme, the farther one, its close.

    Only the open comes at the start. The rest wait for the end, since the path is not known.
    """
    open = bars["open"]
    high = bars["high"]
    low = bars["low"]
    closes = bars["closes"]
    is_high_nearer = high - open < open - low
    nearer = np.where(is_high_nearer, high, low)
    farther = np.where(is_high_nearer, low, high)

    volume = np.nan_to_num(bars["volume"])
    has_open = ~np.isnan(open)
    open_size = np.where(has_open, opening_size(volume), 0.0)
    extreme_size = np.where(volume >= TRADES_PER_BAR, 1.0, 0.0)
    close_size = (volume - open_size - 2 * extreme_size).round(9)

    never = np.zeros(len(open), bool)
    # A move is swept only from an earlier price of the same bar.
    follows_nearer = has_open | ~np.isnan(nearer)
    follows_farther = follows_nearer | ~np.isnan(farther)
    return {
        "time": _interleave(bars["time"], closes, closes, closes),
        "price": _interleave(open, nearer, farther, bars["close"]),
        "size": _interleave(open_size, extreme_size, extreme_size, close_size),
        "swept": _interleave(never, has_open, follows_nearer, follows_farther),
        "volume": np.repeat(volume, TRADES_PER_BAR),
        "side": np.zeros(TRADES_PER_BAR * len(open), np.int64),
    }


def _interleave(*columns: Column) -> Column:
    return np.stack(columns, axis=1).ravel()
