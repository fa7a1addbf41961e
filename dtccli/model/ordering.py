"""Putting blocks of rows in time order while holding only a few of them."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from dtccli.model.records import Column

_MOST_HELD, _MOST_READS = 4, 4


class Timed(Protocol):
    @property
    def time(self) -> Column: ...

    def take(self, which: slice | Column) -> Self: ...


Run = TypeVar("Run", bound=Timed)


@dataclass(order=True)
class Block(Generic[Run]):
    earliest: int
    """No row that is still to be given is earlier."""
    place: int
    """Rows of one time keep the order of their places."""
    read: Callable[[], Run] = field(compare=False)
    given: int = field(default=0, compare=False)
    reads: int = field(default=0, compare=False)


def in_time_order(blocks: Iterable[Block[Run]], join: Callable[[list[Run]], Run]) -> Iterator[Run]:
    """A block that was read early for one stray row is let go, and read again in its turn.

    Only rows shuffled through many blocks make memory grow, since re-reading has a limit.
    """
    waiting = sorted(blocks)
    held: dict[int, tuple[Block[Run], Run]] = {}
    while waiting:
        block = heapq.heappop(waiting)
        held[block.place] = block, _sorted(block.read())
        block.reads += 1
        due = [_give(*held[place], waiting[0] if waiting else None) for place in sorted(held)]
        yield from _merged([run for run in due if len(run.time)], join)
        held = {place: pair for place, pair in held.items() if pair[0].given < len(pair[1].time)}
        spare = [each for each, _ in held.values() if each.reads < _MOST_READS]
        if len(held) > _MOST_HELD and spare:
            heapq.heappush(waiting, held.pop(max(spare).place)[0])


def _give(block: Block[Run], run: Run, following: Block[Run] | None) -> Run:
    """Its rows that come before all those of the blocks still waiting."""
    first, times = block.given, run.time
    if following is None:
        block.given = len(times)
    else:
        before = following.earliest + (block.place < following.place)
        block.given = max(first, int(times.searchsorted(before)))
    if block.given < len(times):
        block.earliest = int(times[block.given])
    return run.take(slice(first, block.given))


def _merged(runs: list[Run], join: Callable[[list[Run]], Run]) -> list[Run]:
    in_order = all(runs[at - 1].time[-1] <= runs[at].time[0] for at in range(1, len(runs)))
    return runs if in_order else [_sorted(join(runs))]


def _sorted(run: Run) -> Run:
    times = run.time
    return run.take(np.argsort(times, kind="stable")) if (times[1:] < times[:-1]).any() else run
