"""What saving to a file and to a dataset have in common."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Protocol

import msgspec

from dtccli.errors import DtcError, FileError, InvalidInput
from dtccli.model.series import Series
from dtccli.model.times import show_micros
from dtccli.store.history.reading import HistoryFile
from dtccli.store.tables import Table

Notify = Callable[[str], None]


class Source(Protocol):
    """Gives a series' tables. After a stored `tail`, they begin with its last row over again."""

    def __call__(
        self, series: Series, tail: Sequence[Table] = (), *, strict: bool = False
    ) -> Iterable[Table]: ...


class Saved(msgspec.Struct, frozen=True):
    symbol: str
    path: str
    rows: int
    """How many were added."""


def partial_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}.partial{path.suffix}")


def whole_of(path: Path) -> Path:
    return path.with_name(path.stem.removesuffix(".partial") + path.suffix)


def continuation(stored: HistoryFile, asked: Series, notify: Notify) -> Series:
    """The series that `stored` becomes when it is brought up to date. This scans the file."""
    stored.require_same(asked)
    stored.scan(asked)
    before = stored.label.series if stored.label else asked.changed(start=None)
    unfinished = stored.label is not None and not stored.label.complete
    end = before.end if asked.end is None and unfinished else asked.end
    if end is not None and stored.tally.last is not None and end <= stored.tally.last:
        raise InvalidInput(f"{stored.path} already reaches past {show_micros(end)}")
    if before.server != asked.server:
        notify(
            f"warning: {stored.path} came from {before.server}, and {asked.server} now adds to it"
        )
    if stored.is_cut and stored.tally.first is not None:
        notify(f"{stored.path} does not end as it was written, so all its rows are fetched again")
        stored.tail = []
        return asked.changed(
            start=min(before.start or stored.tally.first, stored.tally.first), days=None, end=end
        )
    if not stored.tail:
        ranged = before if asked.start is None else asked
        return asked.changed(start=ranged.start, days=ranged.days, end=end)
    first = before.start if before.start is not None else stored.tally.first
    if asked.start is not None and first is not None and asked.start < first:
        notify(f"--update only adds newer rows; --force downloads from {show_micros(asked.start)}")
    return asked.changed(start=before.start, days=before.days, end=end)


def already_there(path: Path) -> FileError:
    return FileError(f"{path} exists. --force replaces it; for a download, --update extends it.")


def extend(
    source: Source, series: Series, stored: HistoryFile | None, write: Callable[[Table], None]
) -> BaseException | None:
    """Write the stored rows and then the new ones.

    What stops the source is returned and not raised, so that its rows can be kept first.
    """
    if stored and stored.tail:
        left = stored.tally.rows - 1
        for table in stored.tables(series):
            write(table.slice(0, max(left, 0)))
            left -= table.num_rows
        tables = iter(source(series, stored.tail, strict=stored.label is None or series.adjusted))
    else:
        tables = iter(source(series))
    try:
        while True:
            try:
                fresh = next(tables, None)
            except DtcError as error:
                return error
            if stored:
                stored.require_same_source(series.server)
            if fresh is None:
                return None
            write(fresh)
    except KeyboardInterrupt as interrupt:
        return interrupt
