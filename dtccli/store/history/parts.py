"""One file of a source, as blocks of rows that can be read in any order."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.errors import FileError
from dtccli.model.records import Column
from dtccli.store.tables import TIME, Table, times_of


class Rows(NamedTuple):
    table: Table
    time: Column

    def take(self, which: slice | Column) -> "Rows":
        if isinstance(which, slice):
            return Rows(self.table[which], self.time[which])
        return Rows(self.table.take(which), self.time[which])

    def between(self, start: int | None, end: int | None) -> "Rows":
        """For rows in time order."""
        first, last = (
            None if at is None else int(self.time.searchsorted(at)) for at in (start, end)
        )
        return self.take(slice(first, last))


def join_rows(runs: list[Rows]) -> Rows:
    table = pa.concat_tables([run.table for run in runs], promote_options="default")
    return Rows(table, times_of(table))


class Group(NamedTuple):
    """A Parquet row group."""

    part: "Part"
    number: int
    earliest: int
    latest: int
    rows: int


class Part:
    """What the footer of a Parquet file says. The file is not kept open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.naming_errors(), path.open("rb") as opened:
            self.identity = _identity(opened.fileno())
            file = pq.ParquetFile(opened)
            self.schema = file.schema_arrow
            pairs = (file.metadata.metadata or {}).items()
            self.metadata = {k.decode("latin-1"): v.decode(errors="replace") for k, v in pairs}
            timed = self.schema.names[:1] == ["time"] and self.schema.field(0).type == TIME
            self.groups = list(self._groups(file)) if timed else []
            self.counts_are_one = _is_always_one(file, "trades")
            self.last_sequence = _highest(file, "sequence")

    def _groups(self, file: pq.ParquetFile) -> Iterator[Group]:
        for number in range(file.num_row_groups):
            if not (group := file.metadata.row_group(number)).num_rows:
                continue
            if (known := group.column(0).statistics) and known.min_raw and known.max_raw:
                yield Group(self, number, known.min_raw, known.max_raw, group.num_rows)
            else:
                times = times_of(file.read_row_group(number, ["time"]))
                yield Group(self, number, int(times.min()), int(times.max()), len(times))

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, pa.ArrowException) as error:
            cause = getattr(error, "strerror", None) or error
            raise FileError(f"cannot read {self.path}: {cause}") from None


def _identity(descriptor: int) -> tuple[int, int]:
    found = os.fstat(descriptor)
    return found.st_size, found.st_mtime_ns


def _highest(file: pq.ParquetFile, name: str) -> int | None:
    """Of a column that only rises."""
    if name not in file.schema.names or not file.metadata.num_rows:
        return None
    group = file.metadata.row_group(file.num_row_groups - 1)
    known = group.column(file.schema.names.index(name)).statistics
    return int(known.max_raw) if known and known.max_raw else None


def _is_always_one(file: pq.ParquetFile, name: str) -> bool:
    if name not in file.schema.names:
        return True
    place, groups = file.schema.names.index(name), range(file.num_row_groups)
    columns = (file.metadata.row_group(number).column(place).statistics for number in groups)
    return all(each and each.has_min_max and each.min == each.max == 1 for each in columns)


class GroupReader:
    """Keeps the latest file open, since a big one's footer takes as long to read as a group."""

    def __init__(self, columns: Sequence[str], *, coded: bool) -> None:
        """With `coded`, the side comes as a dictionary."""
        self._columns = columns
        self._coded = coded
        self._open: tuple[Part, pq.ParquetFile] | None = None

    def read(self, group: Group) -> Rows:
        part = group.part
        columns = [name for name in self._columns if name in part.schema.names]
        with part.naming_errors():
            table = self._file(part).read_row_group(group.number, columns, use_threads=False)
        return Rows(table.replace_schema_metadata(None), times_of(table))

    def _file(self, part: Part) -> pq.ParquetFile:
        if self._open is None or self._open[0] is not part:
            self.close()
            opened = pa.OSFile(str(part.path), "r")
            coded = ["side"] * (self._coded and "side" in part.schema.names)
            if _identity(opened.fileno()) != part.identity:
                opened.close()
                raise FileError(f"{part.path} changed while it was being read. Run this again.")
            self._open = part, pq.ParquetFile(opened, read_dictionary=coded, pre_buffer=False)
        return self._open[1]

    def close(self) -> None:
        if self._open:
            self._open[1].close(force=True)
        self._open = None


def as_stored(parts: Sequence[Part], columns: Sequence[str], start: int) -> Iterator[Table]:
    """All rows from `start` on in their stored order, after an earlier one if there is any.

    This is for a reader that takes hours. No file stays open, and one may be updated meanwhile.
    """
    groups = [group for part in parts for group in part.groups]
    reached = next((at for at, each in enumerate(groups) if each.latest >= start), len(groups))
    for group in groups[max(reached - 1, 0) :]:
        part = group.part
        with part.naming_errors(), part.path.open("rb") as opened:
            file = pq.ParquetFile(opened, pre_buffer=False)
            numbers = [group.number] * (group.number < file.num_row_groups)
            # Rows that an update has added are done without.
            table = file.read_row_groups(numbers, list(columns), use_threads=False)[: group.rows]
        if table.num_rows < group.rows or times_of(table).min() != group.earliest:
            raise FileError(f"{part.path} was changed during the replay")
        yield table
