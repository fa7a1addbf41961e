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
    def __init__(self) -> None:
        self.time: int | None = None
        """The latest time seen."""
        self.held: Table | None = None
        self.missed = False
        """Whether the last request lacked rows that we have at `time`."""
        self.hole: StoredGap | None = None
        """From there to the request's next row, if it had one."""
        self.revised: tuple[float | None, float | None] | None = None
        """The held row's first price and the new one, if it came again with another."""
        self.earliest = 0
        """Where a new request must start. Before `time`, if rows came out of order after it."""
        self._count = 0
        self._to_skip: int | None = None
        self._reached = False

    @property
    def is_open(self) -> bool:
        """Whether the new request has yet to get past what we hold."""
        return self._to_skip is not None

    def reopen(self) -> None:
        """The next rows come from a request that starts at or before `earliest`."""
        self._to_skip = None if self.time is None else self._count - 1
        self._reached, self.missed, self.revised, self.hole = False, False, None, None

    def admit(self, table: Table) -> list[Table]:
        """The rows that are now settled."""
        if self.is_open:
            table = self._skip_overlap(table)
        if not table.num_rows:
            return []
        self._advance(times_of(table))
        settled = [self.held, table.slice(0, table.num_rows - 1)]
        self.held = table.slice(table.num_rows - 1)
        return [part for part in settled if part is not None and part.num_rows]

    def _skip_overlap(self, table: Table) -> Table:
        assert self._to_skip is not None and self.time is not None and self.held is not None
        times = times_of(table)
        start = 0 if self._reached else _first(times >= self.time)
        self._reached |= start < len(times)
        again = start + self._to_skip
        later = start + _first(times[start:] > self.time)
        if later < len(times) and later <= again:
            self.missed, self._to_skip = True, None
            self.hole = StoredGap(self.time, int(times[later]))
            return table.slice(later)
        if again >= len(times):
            self._to_skip -= len(times) - start
            return table.slice(0, 0)
        before, now = self.held.column(1)[0].as_py(), table.column(1)[again].as_py()
        self.revised = None if before == now else (before, now)
        self.held, self._to_skip = None, None
        self._count -= 1
        return table.slice(again)

    def _advance(self, times: Column) -> None:
        latest = int(times.max())
        if self.time is None or latest > self.time:
            self.time, self.earliest, self._count = latest, latest, 0
            times = times[times.argmax() :]
        self._count += len(times)
        self.earliest = min(self.earliest, int(times.min()))


def _first(found: Column) -> int:
    return int(np.argmax(found)) if found.any() else len(found)
