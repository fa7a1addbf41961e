"""This module says what a source of rows to save looks like, and how it reports a gap."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from dtccli.model.series import Series
from dtccli.model.storedgaps import StoredGap
from dtccli.store.tables import Table

Notify = Callable[[str], None]
_GAP_KEY = b"dtc.gap"


class TableSource(Protocol):
    """A source gives a series' tables. After a stored `tail`, they repeat its last row first."""

    def __call__(
        self, series: Series, tail: Sequence[Table] = (), *, strict: bool = False
    ) -> Iterable[Table]: ...


def gap_marker(gap: StoredGap, like: Table) -> Table:
    """Return an empty table that stands for a gap.

    A source yields it before the rows after the gap, so that none of them is saved without it.
    """
    return like.slice(0, 0).replace_schema_metadata({_GAP_KEY: f"{gap.start} {gap.end}"})


def gap_marked_by(table: Table) -> StoredGap | None:
    """Return the gap that the table stands for, or None if it is an ordinary table."""
    marker = (table.schema.metadata or {}).get(_GAP_KEY)
    if not marker:
        return None
    start, end = marker.split()
    return StoredGap(int(start), int(end))
