"""This module puts blocks of rows in time order, while holding only a few of them in memory."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from dtccli.model.records import Column

_MOST_HELD = 4
_MOST_READS = 4


class TimedRows(Protocol):
    """These are any rows that have a column of times and can be sliced."""

    @property
    def time(self) -> Column: ...

    def take(self, which: slice | Column) -> Self: ...


Run = TypeVar("Run", bound=TimedRows)


@dataclass(order=True)
class Block(Generic[Run]):
    """A block is a run of rows that can be read when needed. Blocks sort by their next row."""

    earliest: int
    """No row that is still to be given is earlier."""
    place: int
    """Rows of one time keep the order of their places."""
    read: Callable[[], Run] = field(compare=False)
    given: int = field(default=0, compare=False)
    """How many of its rows, in time order, have been yielded."""
    reads: int = field(default=0, compare=False)


def in_time_order(blocks: Iterable[Block[Run]], join: Callable[[list[Run]], Run]) -> Iterator[Run]:
    """Yield the rows of all the blocks in time order.

    A block that was read early for one stray row is let go, and read again in its turn. Only rows
    shuffled through many blocks make memory grow, since reading again has a limit.
    """
    waiting = sorted(blocks)  # a sorted list is a heap
    held: dict[int, _Held[Run]] = {}  # by place
    while waiting:
        block = heapq.heappop(waiting)
        held[block.place] = _Held(block, _sorted(block.read()))
        block.reads += 1
        following = waiting[0] if waiting else None
        due = [held[place].take_due(following) for place in sorted(held)]
        yield from _merged([run for run in due if len(run.time)], join)
        held = {place: each for place, each in held.items() if each.has_rows_left}
        spare = [each.block for each in held.values() if each.block.reads < _MOST_READS]
        if len(held) > _MOST_HELD and spare:
            needed_last = max(spare)
            del held[needed_last.place]
            heapq.heappush(waiting, needed_last)


@dataclass
class _Held(Generic[Run]):
    """This is a block that has been read, with its rows in time order."""

    block: Block[Run]
    run: Run

    @property
    def has_rows_left(self) -> bool:
        return self.block.given < len(self.run.time)

    def take_due(self, following: Block[Run] | None) -> Run:
        """Return the rows not yet given that come before those of the next block to be read."""
        block = self.block
        times = self.run.time
        first = block.given
        if following is None:
            block.given = len(times)
        else:
            limit = following.earliest
            if block.place < following.place:
                limit += 1  # at an equal time, this block's rows go first
            block.given = max(first, int(times.searchsorted(limit)))
        if self.has_rows_left:
            block.earliest = int(times[block.given])
        return self.run.take(slice(first, block.given))


def _merged(runs: list[Run], join: Callable[[list[Run]], Run]) -> list[Run]:
    """Return the runs as they are if they follow one another, and otherwise merged into one."""
    in_order = all(earlier.time[-1] <= later.time[0] for earlier, later in pairwise(runs))
    return runs if in_order else [_sorted(join(runs))]


def _sorted(run: Run) -> Run:
    times = run.time
    goes_back = (times[1:] < times[:-1]).any()
    return run.take(np.argsort(times, kind="stable")) if goes_back else run
