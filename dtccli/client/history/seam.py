"""Joining a new request to rows already held, with no gap and no duplicate.

Equal ticks are real, so the join goes by position: find the last timestamp held, then skip as
many rows as we have from there. The very last row is held back and fetched again, since a bar
may still have been forming.
"""

import numpy as np

from dtccli.model.records import Column
from dtccli.model.storedgaps import StoredGap
from dtccli.store.tables import Table, times_of


class Seam:
    """Passes rows on, and remembers enough of their end to join another request to them."""

    def __init__(self) -> None:
        self.time: int | None = None
        """The latest time seen."""
        self.held: Table | None = None
        """The very last row, which has not been passed on."""
        self.missed = False
        """Whether the last request lacked rows that we have at `time`."""
        self.gap: StoredGap | None = None
        """After such a miss, the gap from `time` to the request's next row, if it had one."""
        self.revised: tuple[float | None, float | None] | None = None
        """The held row's first price and the new one, if it came again with another."""
        self.earliest = 0
        """Where a new request must start. Before `time`, if rows came out of order after it."""
        self._count = 0
        """How many rows we have from the first one at `time` on, the held row included."""
        self._to_skip: int | None = None
        """How many of those the new request has yet to repeat, before the held row."""
        self._reached = False
        """Whether the new request has come as far as `time`."""

    @property
    def is_open(self) -> bool:
        """Whether the new request has yet to get past what we hold."""
        return self._to_skip is not None

    def reopen(self) -> None:
        """Expect the rows of a new request, which starts at or before `earliest`."""
        self._to_skip = None if self.time is None else self._count - 1
        self._reached = False
        self.missed = False
        self.revised = None
        self.gap = None

    def admit(self, table: Table) -> list[Table]:
        """Take the next rows, and return those that are now settled."""
        if self.is_open:
            table = self._skip_overlap(table)
        if not table.num_rows:
            return []
        self._advance(times_of(table))
        settled = [self.held, table.slice(0, table.num_rows - 1)]
        self.held = table.slice(table.num_rows - 1)
        return [part for part in settled if part is not None and part.num_rows]

    def _skip_overlap(self, table: Table) -> Table:
        """Return the table without the rows that we have passed on already."""
        assert self._to_skip is not None and self.time is not None and self.held is not None
        times = times_of(table)
        start = 0 if self._reached else _first_true(times >= self.time)
        if start < len(times):
            self._reached = True
        held_index = start + self._to_skip
        later_index = start + _first_true(times[start:] > self.time)
        if later_index < len(times) and later_index <= held_index:
            # A later time came before the held row did, so the server has lost rows.
            self.missed = True
            self.gap = StoredGap(self.time, int(times[later_index]))
            self._to_skip = None
            return table.slice(later_index)
        if held_index >= len(times):  # the overlap goes on in the next table
            self._to_skip -= len(times) - start
            return table.slice(0, 0)
        # The held row has come again, and the new copy takes its place.
        old_price = _first_price(self.held, 0)
        new_price = _first_price(table, held_index)
        self.revised = None if old_price == new_price else (old_price, new_price)
        self.held = None
        self._to_skip = None
        self._count -= 1
        return table.slice(held_index)

    def _advance(self, times: Column) -> None:
        latest = int(times.max())
        if self.time is None or latest > self.time:
            self.time = latest
            self.earliest = latest
            self._count = 0
            times = times[times.argmax() :]
        self._count += len(times)
        self.earliest = min(self.earliest, int(times.min()))


def _first_price(table: Table, row: int) -> float | None:
    """Return a bar's open or a tick's price. Either is the column after the time."""
    price: float | None = table.column(1)[row].as_py()
    return price


def _first_true(found: Column) -> int:
    """Return the index of the first true value, or the length if there is none."""
    return int(np.argmax(found)) if found.any() else len(found)
