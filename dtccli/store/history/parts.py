"""This module opens a Parquet file as groups of rows that can be read in any order."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.errors import FileError
from dtccli.model.records import Column
from dtccli.store.tables import TIME, Table, footer_metadata, open_parquet, times_of


class Rows(NamedTuple):
    """Rows are a table together with its times in microseconds."""

    table: Table
    time: Column

    def take(self, which: slice | Column) -> "Rows":
        if isinstance(which, slice):
            return Rows(self.table[which], self.time[which])
        return Rows(self.table.take(which), self.time[which])

    def between(self, start: int | None, end: int | None) -> "Rows":
        """Return the rows from `start` up to `end`. They must be in time order."""
        first = None if start is None else int(self.time.searchsorted(start))
        last = None if end is None else int(self.time.searchsorted(end))
        return self.take(slice(first, last))


def join_rows(runs: list[Rows]) -> Rows:
    table = pa.concat_tables([run.table for run in runs], promote_options="default")
    return Rows(table, times_of(table))


class RowGroup(NamedTuple):
    """A row group is the piece of a Parquet file that is read at once."""

    part: "Part"
    number: int
    earliest: int
    latest: int
    rows: int


class Part:
    """A part holds what the footer of a Parquet file says. The file is not kept open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.naming_errors(), path.open("rb") as opened:
            self.identity = _identity(opened.fileno())
            file = pq.ParquetFile(opened, page_checksum_verification=True)
            self.schema = file.schema_arrow
            self.metadata = footer_metadata(file)
            self.has_times = self.schema.names[:1] == ["time"] and self.schema.field(0).type == TIME
            self.groups = list(self._groups(file)) if self.has_times else []
            self.counts_are_one = _is_always_one(file, "trades")
            self.lacks_sizes = _is_always_null(file, "size")
            self.lacks_sides = _is_always_null(file, "side")
            self.last_sequence = _highest(file, "sequence")

    def _groups(self, file: pq.ParquetFile) -> Iterator[RowGroup]:
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            if not group.num_rows:
                continue
            known = group.column(0).statistics
            if known and known.min_raw and known.max_raw:
                yield RowGroup(self, number, known.min_raw, known.max_raw, group.num_rows)
            else:
                times = times_of(file.read_row_group(number, ["time"]))
                yield RowGroup(self, number, int(times.min()), int(times.max()), len(times))

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, pa.ArrowException) as error:
            cause = getattr(error, "strerror", None) or error
            raise FileError(f"cannot read {self.path}: {cause}") from None


def _identity(descriptor: int) -> tuple[int, int]:
    """Return the size and the time of an open file, which show whether it was replaced."""
    status = os.fstat(descriptor)
    return status.st_size, status.st_mtime_ns


def _highest(file: pq.ParquetFile, name: str) -> int | None:
    """Return the highest value of a column that only rises, if the footer has it."""
    if name not in file.schema.names or not file.metadata.num_rows:
        return None
    group = file.metadata.row_group(file.num_row_groups - 1)
    known = group.column(file.schema.names.index(name)).statistics
    return int(known.max_raw) if known and known.max_raw else None


def _is_always_one(file: pq.ParquetFile, name: str) -> bool:
    if name not in file.schema.names:
        return True
    place = file.schema.names.index(name)
    groups = range(file.num_row_groups)
    columns = (file.metadata.row_group(number).column(place).statistics for number in groups)
    return all(each and each.has_min_max and each.min == each.max == 1 for each in columns)


def _is_always_null(file: pq.ParquetFile, name: str) -> bool:
    if name not in file.schema.names:
        return False
    place = file.schema.names.index(name)
    groups = (file.metadata.row_group(number) for number in range(file.num_row_groups))
    columns = (group.column(place).statistics for group in groups if group.num_rows)
    return all(each and each.null_count and not each.num_values for each in columns)


class GroupReader:
    """This reads some columns of row groups. With `coded`, the side comes as a dictionary.

    It keeps the latest file open, since a big one's footer takes as long to read as a group.
    """

    def __init__(self, columns: Sequence[str], *, coded: bool) -> None:
        self._columns = columns
        self._coded = coded
        self._open_part: Part | None = None
        self._open_file: pq.ParquetFile | None = None

    def read(self, group: RowGroup) -> Rows:
        part = group.part
        columns = [name for name in self._columns if name in part.schema.names]
        with part.naming_errors():
            table = self._file(part).read_row_group(group.number, columns, use_threads=False)
        return Rows(table.replace_schema_metadata(None), times_of(table))

    def _file(self, part: Part) -> pq.ParquetFile:
        if self._open_file is None or self._open_part is not part:
            self.close()
            opened = pa.OSFile(str(part.path), "r")
            coded = ["side"] if self._coded and "side" in part.schema.names else []
            if _identity(opened.fileno()) != part.identity:
                opened.close()
                raise FileError(f"{part.path} changed while it was being read. Run this again.")
            self._open_file = pq.ParquetFile(
                opened, read_dictionary=coded, pre_buffer=False, page_checksum_verification=True
            )
            self._open_part = part
        return self._open_file

    def close(self) -> None:
        if self._open_file is not None:
            self._open_file.close(force=True)
        self._open_file = None


def as_stored(parts: Sequence[Part], columns: Sequence[str], start: int) -> Iterator[Table]:
    """Yield all rows from `start` on in their stored order, after an earlier one if any.

    This is for a reader that takes hours. No file stays open, and one may be updated meanwhile.
    """
    groups = [group for part in parts for group in part.groups]
    reaching_start = [place for place, group in enumerate(groups) if group.latest >= start]
    reached = min(reaching_start, default=len(groups))
    for group in groups[max(reached - 1, 0) :]:
        part = group.part
        with part.naming_errors(), open_parquet(part.path) as file:
            numbers = [group.number] if group.number < file.num_row_groups else []
            # Rows that an update has added are done without.
            table = file.read_row_groups(numbers, list(columns), use_threads=False)[: group.rows]
        if table.num_rows < group.rows or times_of(table).min() != group.earliest:
            raise FileError(f"{part.path} was changed during the replay")
        yield table
