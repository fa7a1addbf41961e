"""One symbol's stored data as a stream of events, from any moment on."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dtccli.model.times import DAY
from dtccli.sim.replay import columns
from dtccli.sim.replay.columns import CLEAR, Columns, count_before, take
from dtccli.sim.replay.stored import ReplayData

_ROWS_AT_ONCE = 1024


class ReplayTrade(NamedTuple):
    time: int
    sequence: int
    price: float
    size: float
    side: int
    bid: float
    ask: float
    swept: bool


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
    time: int
    sequence: int
    levels: list[ReplayLevel]


class ReplayGap(NamedTuple):
    time: int
    sequence: int
    until: int


Event = ReplayTrade | ReplayQuote | ReplayBatch | ReplayGap


def _tuples(runs: Iterable[Columns], names: tuple[str, ...]) -> Iterator[tuple[object, ...]]:
    for rows in runs:
        rows = {"sequence": rows["time"], **rows}  # history has one table, so nothing to merge
        for at in range(0, len(rows["time"]), _ROWS_AT_ONCE):
            lists = (rows[name][at : at + _ROWS_AT_ONCE].tolist() for name in names)
            yield from zip(*lists, strict=True)


def _batches(runs: Iterable[Columns]) -> Iterator[ReplayBatch]:
    """One that the recording ends within is left out."""
    levels: list[ReplayLevel] = []
    for level in map(ReplayLevel._make, _tuples(runs, ReplayLevel._fields)):
        levels.append(level)
        if level.ends_batch:
            yield ReplayBatch(level.time, level.sequence, levels)
            levels = []


def _from(
    runs: Iterator[Columns], start: int, skipped: Callable[[Columns], None]
) -> Iterator[Columns]:
    """The rows from `start` on. `skipped` has had the earlier ones by the time this returns."""
    for rows in runs:
        if count := count_before(rows["time"], start):
            skipped(take(rows, slice(count)))
        if count < len(rows["time"]):
            return itertools.chain([take(rows, slice(count, None))], runs)
    return iter(())


def _net_levels(rows: Columns) -> Columns:
    """The last clearing, and since then the last change to each level."""
    cleared = np.flatnonzero(rows["action"] == CLEAR)
    rows = take(rows, slice(cleared[-1] if len(cleared) else 0, None))
    order = np.lexsort((rows["price"], rows["side"]))
    price, side = rows["price"][order], rows["side"][order]
    is_last = np.append((price[1:] != price[:-1]) | (side[1:] != side[:-1]), True)
    return take(rows, np.sort(order[is_last]))


def events_from(
    stored: ReplayData,
    tick: Decimal,
    start: int,
    on_earlier_trades: Callable[[Columns], None],
    on_earlier_event: Callable[[Event], None],
) -> Iterator[Event]:
    """In the order in which they came. What came before is handed over first, in short."""

    def last_quote(rows: Columns) -> None:
        for row in _tuples([take(rows, slice(-1, None))], ReplayQuote._fields):
            on_earlier_event(ReplayQuote._make(row))

    def net_batch(rows: Columns) -> None:
        levels = list(map(ReplayLevel._make, _tuples([_net_levels(rows)], ReplayLevel._fields)))
        on_earlier_event(ReplayBatch(levels[-1].time, 0, levels))

    def last_trade(rows: Columns) -> None:
        on_earlier_trades(take(rows, slice(-1)))
        for row in _tuples([take(rows, slice(-1, None))], ReplayTrade._fields):
            on_earlier_event(ReplayTrade._make(row))

    trades = _from(columns.trades(stored, tick, start - start % DAY), start, last_trade)
    quotes = _from(columns.read(stored, "quotes", tick, start), start, last_quote)
    depth = _from(columns.read(stored, "depth", tick), start, net_batch)
    gaps = map(ReplayGap._make, _tuples(columns.read(stored, "gaps", None), ReplayGap._fields))
    streams: list[Iterable[Event]] = [
        map(ReplayTrade._make, _tuples(trades, ReplayTrade._fields)),
        map(ReplayQuote._make, _tuples(quotes, ReplayQuote._fields)),
        _batches(depth),
        (gap for gap in gaps if gap.until >= start),
    ]
    return heapq.merge(*streams, key=attrgetter("sequence"))


def first_time(stored: ReplayData) -> int | None:
    """A recording opens with snapshots, which may be stamped long before it began."""
    times, snapshots = list[int](), list[int]()
    for name in ("trades", "quotes", "depth"):
        for rows in itertools.islice(columns.read(stored, name, None), 1):
            first = int(rows["time"][0])
            snapshots.append(first)
            times += (
                [first] if name == "trades" else rows["time"][rows["time"] > first][:1].tolist()
            )
    return min(times or snapshots, default=None)
