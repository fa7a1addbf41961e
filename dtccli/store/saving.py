"""What saving to a file and to a dataset have in common."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

import msgspec

from dtccli.errors import DtcError, InvalidInput
from dtccli.model.series import Series
from dtccli.model.times import format_micros
from dtccli.store.schemas import Table
from dtccli.store.stored import StoredFile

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


def continuation(stored: StoredFile, asked: Series, notify: Notify) -> Series:
    """The series that `stored` becomes when it is brought up to date. This scans the file."""
    stored.require_same(asked)
    stored.scan(asked)
    before = stored.label.series if stored.label else asked.changed(start=None)
    unfinished = stored.label is not None and not stored.label.complete
    end = before.end if asked.end is None and unfinished else asked.end
    if end is not None and stored.tally.last is not None and end <= stored.tally.last:
        raise InvalidInput(f"{stored.path} already reaches past {format_micros(end)}")
    if not stored.tail:
        ranged = before if asked.start is None else asked
        return asked.changed(start=ranged.start, days=ranged.days, end=end)
    first = before.start if before.start is not None else stored.tally.first
    if asked.start is not None and first is not None and asked.start < first:
        notify(
            f"--update only adds newer rows; --force downloads from {format_micros(asked.start)}"
        )
    return asked.changed(start=before.start, days=before.days, end=end)


def all_but_last(stored: StoredFile, series: Series) -> Iterator[Table]:
    left = stored.tally.rows - 1
    for table in stored.tables(series):
        yield table.slice(0, max(left, 0))
        left -= table.num_rows


def pour(tables: Iterable[Table], write: Callable[[Table], None]) -> BaseException | None:
    """Write every table. What stops the source is returned, so that its rows can be kept first."""
    source = iter(tables)
    try:
        while True:
            try:
                table = next(source, None)
            except DtcError as error:
                return error
            if table is None:
                return None
            write(table)
    except KeyboardInterrupt as interrupt:
        return interrupt
