"""Turns one symbol's stored data into a stream of events, from any moment on.

The events' fields are named after the columns that they are read from.
"""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dtccli.model.times import DAY
from dtccli.sim.replay import columns
from dtccli.sim.replay.columns import CLEAR, TRADES_PER_BAR, Columns, count_before, take
from dtccli.sim.replay.stored import ReplayData

_ROWS_AT_ONCE = 1024
_ROWS_AFTER_A_SKIP = 8


class ReplayTrade(NamedTuple):
    time: int
    sequence: int
    price: float
    size: float
    side: int
    bid: float
    ask: float
    swept: bool
    """Within a bar: the price is taken to have passed every tick since the trade before."""
    volume: float
    """What orders may share: its size, or its whole bar's. Infinite if the data has no volume."""


class ReplayQuote(NamedTuple):
    time: int
    sequence: int
    bid: float
    bid_size: float
    ask: float
    ask_size: float


class ReplayLevel(NamedTuple):
    time: int
    sequence: int
    action: int
    side: int
    price: float
    size: float
    orders: int
    ends_batch: bool


class ReplayBatch(NamedTuple):
    """A batch holds changes to the book that take effect together."""

    time: int
    sequence: int
    levels: list[ReplayLevel]


class ReplayGap(NamedTuple):
    time: int
    sequence: int
    until: int


ReplayEvent = ReplayTrade | ReplayQuote | ReplayBatch | ReplayGap


def _tuples(runs: Iterable[Columns], names: tuple[str, ...]) -> Iterator[tuple[object, ...]]:
    """Yield the named columns row by row. Converting many rows at once keeps this fast."""
    for rows in runs:
        rows = {"sequence": rows["time"], **rows}  # history has one table, so nothing to merge
        for at in range(0, len(rows["time"]), _ROWS_AT_ONCE):
            lists = (rows[name][at : at + _ROWS_AT_ONCE].tolist() for name in names)
            yield from zip(*lists, strict=True)


class Trades:
    """This yields trades one by one, and can skip many at once between two of them."""

    def __init__(self, runs: Iterable[Columns]) -> None:
        self._runs = runs
        self._rows: Columns = {}
        self._latest_times = np.empty(0, np.int64)
        """For each row, the latest time so far. A row that is out of order waits its turn."""
        self._converted = 0
        """How many of the rows have been made into trades, or skipped."""
        self._ready: deque[ReplayTrade] = deque()
        self._rows_at_once = _ROWS_AT_ONCE

    def __iter__(self) -> Iterator[ReplayTrade]:
        for rows in self._runs:
            self._rows = rows
            self._latest_times = np.maximum.accumulate(rows["time"])
            self._converted = 0
            while self._converted < len(self._latest_times):
                self._convert_more()
                while self._ready:
                    yield self._ready.popleft()

    def _convert_more(self) -> None:
        some = take(self._rows, slice(self._converted, self._converted + self._rows_at_once))
        self._ready.extend(map(ReplayTrade._make, _tuples([some], ReplayTrade._fields)))
        self._converted += len(some["time"])
        self._rows_at_once = min(2 * self._rows_at_once, _ROWS_AT_ONCE)

    def skip(self, until: int) -> Columns | None:
        """Leave out trades up to a time, and return their rows. None if there are only a few.

        The last bar's worth is not skipped, since playing it sets the quote and the volume.
        """
        first = self._converted - len(self._ready)
        last = int(self._latest_times.searchsorted(until, "right")) - TRADES_PER_BAR
        if last - first < _ROWS_AFTER_A_SKIP:
            return None
        self._ready.clear()
        self._converted = last
        self._rows_at_once = _ROWS_AFTER_A_SKIP
        return take(self._rows, slice(first, last))


def _batches(runs: Iterable[Columns]) -> Iterator[ReplayBatch]:
    """Group depth rows into batches. A batch that the recording ends within is left out."""
    levels: list[ReplayLevel] = []
    for level in map(ReplayLevel._make, _tuples(runs, ReplayLevel._fields)):
        levels.append(level)
        if level.ends_batch:
            yield ReplayBatch(level.time, level.sequence, levels)
            levels = []


def _skip_to(
    runs: Iterator[Columns], start: int, on_skipped: Callable[[Columns], None]
) -> Iterator[Columns]:
    """Return the rows from `start` on. `on_skipped` has had the earlier ones by then."""
    for rows in runs:
        count = count_before(rows["time"], start)
        if count:
            on_skipped(take(rows, slice(count)))
        if count < len(rows["time"]):
            return itertools.chain([take(rows, slice(count, None))], runs)
    return iter(())


def _last_row(rows: Columns, names: tuple[str, ...]) -> list[object]:
    [row] = _tuples([take(rows, slice(-1, None))], names)
    return list(row)


def _net_levels(rows: Columns) -> Columns:
    """Keep only the last clearing of the book, and since then the last change to each level."""
    cleared = np.flatnonzero(rows["action"] == CLEAR)
    rows = take(rows, slice(cleared[-1] if len(cleared) else 0, None))
    order = np.lexsort((rows["price"], rows["side"]))
    price = rows["price"][order]
    side = rows["side"][order]
    # The sort is stable, so the last row of each level is its latest.
    is_last = np.append((price[1:] != price[:-1]) | (side[1:] != side[:-1]), True)
    return take(rows, np.sort(order[is_last]))


def events_from(
    stored: ReplayData,
    tick: Decimal,
    start: int,
    on_earlier_trades: Callable[[Columns], None],
    on_earlier_event: Callable[[ReplayEvent], None],
) -> Iterable[ReplayEvent]:
    """Return the events from `start` on, in the order in which they came.

    What came before is first summed up for the two callbacks, so that the market can start with its
    day's totals, its last trade, its quote and its book.
    """

    def last_quote(rows: Columns) -> None:
        on_earlier_event(ReplayQuote._make(_last_row(rows, ReplayQuote._fields)))

    def net_batch(rows: Columns) -> None:
        levels = list(map(ReplayLevel._make, _tuples([_net_levels(rows)], ReplayLevel._fields)))
        on_earlier_event(ReplayBatch(levels[-1].time, 0, levels))

    def last_trade(rows: Columns) -> None:
        on_earlier_trades(take(rows, slice(-1)))
        on_earlier_event(ReplayTrade._make(_last_row(rows, ReplayTrade._fields)))

    midnight = start - start % DAY
    trades = _skip_to(columns.trades(stored, tick, midnight), start, last_trade)
    if stored.tables.keys() == {"trades"}:
        return Trades(trades)
    quotes = _skip_to(columns.read(stored, "quotes", tick, start), start, last_quote)
    depth = _skip_to(columns.read(stored, "depth", tick), start, net_batch)
    gaps = map(ReplayGap._make, _tuples(columns.read(stored, "gaps", None), ReplayGap._fields))
    streams: list[Iterable[ReplayEvent]] = [
        Trades(trades),
        map(ReplayQuote._make, _tuples(quotes, ReplayQuote._fields)),
        _batches(depth),
        (gap for gap in gaps if gap.until >= start),
    ]
    return heapq.merge(*streams, key=attrgetter("sequence"))


def first_time(stored: ReplayData) -> int | None:
    """Return the time at which the data begins, or None if it has no rows.

    A recording's quotes and depth open with snapshots, which may be stamped long before it began.
    Those count only if there is nothing else.
    """
    live_times: list[int] = []
    snapshot_times: list[int] = []
    for table in ("trades", "quotes", "depth"):
        rows = next(columns.read(stored, table, None), None)
        if rows is None:
            continue
        times = rows["time"]
        first = int(times[0])
        if table == "trades":
            live_times.append(first)
            continue
        snapshot_times.append(first)
        later = times[times > first]
        if len(later):
            live_times.append(int(later[0]))
    return min(live_times or snapshot_times, default=None)
