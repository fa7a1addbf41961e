"""What gives the rows that are saved, and how it tells of a hole among them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from dtccli.model.series import Series
from dtccli.model.storedgaps import StoredGap
from dtccli.store.tables import Table

Notify = Callable[[str], None]
_HOLE = b"dtc.hole"


class Source(Protocol):
    """Gives a series' tables. After a stored `tail`, they begin with its last row over again."""

    def __call__(
        self, series: Series, tail: Sequence[Table] = (), *, strict: bool = False
    ) -> Iterable[Table]: ...


def telling_of(hole: StoredGap, like: Table) -> Table:
    """An empty table. It comes before the rows after the hole, so none is saved without it."""
    return like.slice(0, 0).replace_schema_metadata({_HOLE: f"{hole.start} {hole.end}"})


def hole_told_by(table: Table) -> StoredGap | None:
    times = (table.schema.metadata or {}).get(_HOLE, b"").split()
    return StoredGap(int(times[0]), int(times[1])) if times else None
