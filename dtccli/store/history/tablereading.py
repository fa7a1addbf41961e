"""This module reads any ordinary table of bars or ticks, as the tables that dtc itself writes.

`textreading` splits text into cells, `columnnames` finds the columns, and `cells` and `timecells`
read what is in them.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa

from dtccli.errors import FileError
from dtccli.model.times import Interval
from dtccli.store.history.cells import (
    BadCell,
    Cells,
    NumberReader,
    Values,
    as_counts,
    pc,
    plain_values,
    read_sides,
)
from dtccli.store.history.columnnames import (
    NO_OPTIONS,
    ReadOptions,
    Unreadable,
    describe_header,
    find_columns,
    holds_ticks,
    plain_name,
)
from dtccli.store.history.doubts import Doubt
from dtccli.store.history.periods import Edge
from dtccli.store.history.textreading import Batch, JsonText, counted_from, is_gzipped, open_text
from dtccli.store.history.timecells import (
    TimeReader,
    is_time_of_day,
    join_date_and_time,
    read_exact_times,
)
from dtccli.store.tables import ROW_GROUP_ROWS, Table, footer_metadata, is_parquet, open_parquet

_INDEX_TITLES = ("", "index", "indexlevel0", "unnamed0")
# pandas saves a column under two headings, such as a price and a ticker, as ('Close', 'SPY').
_TWO_LEVELS = re.compile(r"^\('([^']*)', '[^']*'\)$")
_EDGES: dict[str, Edge] = {"period_start": "start", "period_end": "end"}
_KEYS_OF_WRITERS = ("dtc.", "pandas", "ARROW:schema")


class _ParquetTable:
    """This gives a Parquet file's cells as `textreading` gives those of text."""

    delimiter = ""

    def __init__(self, path: Path) -> None:
        self._path = path
        with open_parquet(path) as file:
            self.header = [_TWO_LEVELS.sub(r"\1", name) for name in file.schema_arrow.names]
            keys = footer_metadata(file)
        self.additions = [
            f"the metadata {key!r}" for key in keys if not key.startswith(_KEYS_OF_WRITERS)
        ]

    def batches(self) -> Iterator[Batch]:
        first = 1
        with open_parquet(self._path) as file:
            for batch in file.iter_batches(ROW_GROUP_ROWS, use_threads=False):
                if batch.num_rows:
                    cells = pa.Table.from_batches([batch]).rename_columns(self.header)
                    yield Batch(cells, partial(counted_from, first))
                first += batch.num_rows


class TableReader:
    """This reads one file of bars or ticks: Parquet, delimited text or JSON."""

    def __init__(self, path: Path, options: ReadOptions = NO_OPTIONS) -> None:
        self._path = path
        self._options = options
        with self._naming_errors():
            self._file = (
                _ParquetTable(path) if is_parquet(path) else open_text(path, options.columns)
            )
        self._numbers = NumberReader(self._file.delimiter)
        self._symbols: set[str] = set()
        self._times: TimeReader | None = None

    @property
    def holds_ticks(self) -> bool:
        return holds_ticks(self._file.header, self._options.columns)

    @property
    def is_stitched(self) -> bool:
        return self._file.header[-1:] == ["contract"] or bool(self._options.columns.get("contract"))

    @property
    def is_profile(self) -> bool:
        return self._file.header[:5] == ["time", "price", "volume", "bid_volume", "ask_volume"]

    def tables(
        self, schema: pa.Schema, *, is_described: bool, among: Sequence["TableReader"] = ()
    ) -> Iterator[Table]:
        """Yield the rows in the file's order. Added columns are passed over, and missing ones null.

        `is_described` says that dtc wrote the rows, and that their label is known. `among` are
        the readers of all the parts of a series, since one part may be too short to show its kind.
        """
        with self._naming_errors():
            header = self._file.header
            if not header:
                if is_described:  # JSON with no rows has no header either
                    return
                raise Unreadable("it is empty")
            places = self._find_columns(header, schema)
            self._times = TimeReader(
                self._options,
                lambda: (cells for each in among or [self] for cells in each._time_column(schema)),
                may_be_daily="close" in schema.names and not is_described,
                edge=_edge_of_dates(places),
            )
            for batch in self._file.batches():
                if batch.cells.column_names != header:  # JSON may bring new keys in any row
                    header = batch.cells.column_names
                    places = self._find_columns(header, schema)
                with _naming_cell(batch, places):
                    cells = _cells_of(batch, places)
                    table = self._table(self._times.read(_time_cells(cells)), cells, schema)
                    if not is_described:
                        self._require_one_market(cells, table)
                yield table

    def doubt_about(self, length: Interval) -> Doubt | None:
        """Return, after `tables`, the doubt that the dates leave about bars of a day or longer."""
        return self._times.doubt_about(length) if self._times else None

    def _time_column(self, schema: pa.Schema) -> Iterator[Cells]:
        places = self._find_columns(self._file.header, schema)
        for batch in self._file.batches():
            yield _time_cells(_cells_of(batch, places))

    def tables_to_rewrite(self, schema: pa.Schema) -> Iterator[Table]:
        """Yield the rows of a file that is about to be replaced, if it holds nothing else."""
        if isinstance(self._file, JsonText) and self._file.is_array:
            raise FileError(
                f"{self._path} is a JSON array, which cannot be updated. Use .jsonl or .parquet."
            )
        if is_gzipped(self._path):
            raise FileError(f"{self._path} is compressed, and cannot be updated. Unpack it first.")
        if not self._file.header:
            return
        with self._naming_errors(" It is untouched; --force downloads it anew."):
            places = self._own_columns(schema)
            for batch in self._file.batches():
                self._refuse_additions(_added_columns(batch.cells, places))
                with _naming_cell(batch, places):
                    cells = _cells_of(batch, places)
                    yield self._table(_unchanged_times(cells["time"]), cells, schema)
            self._refuse_additions([])

    def _find_columns(self, header: list[str], schema: pa.Schema) -> dict[str, int]:
        if "price" in schema.names and "size" not in schema.names:  # volume by price
            return self._own_columns(schema)
        price = "price" if "price" in schema.names else "close"
        places = find_columns(header, self._options.columns, ticks=price == "price")
        for name in _EDGES:
            if name in places and (name in self._options.columns or "time" not in places):
                places.setdefault("date", places[name])
        if not {"time", "date"} & set(places):
            places |= self._times_in_index()
        missing = [] if {"time", "date"} & set(places) else ["time"]
        if price not in places:
            missing.append(price)
        if missing:
            example = ",".join(f"{name}=NAME" for name in missing)
            for_ticks = " (for ticks, price=NAME)" if "close" in missing else ""
            raise Unreadable(
                f"found no column for {' or '.join(missing)}. {describe_header(header)}. "
                f"Say which with --columns {example}{for_ticks}"
            )
        return places

    def _times_in_index(self) -> dict[str, int]:
        """Find the times in an index that has no name. An index that counts rows has none."""
        header = self._file.header
        for place in (0, len(header) - 1):  # where pandas puts it in text, and in Parquet
            if plain_name(header[place]) in _INDEX_TITLES:
                batch = next(self._file.batches(), None)
                index = _cells_of(batch, {"time": place})["time"] if batch else None
                if index and _has_dates(index):
                    return {"time": place}
        return {}

    def _own_columns(self, schema: pa.Schema) -> dict[str, int]:
        """Return the places of dtc's columns, which must all be there under dtc's names."""
        header = self._file.header
        titles = list(map(plain_name, header))
        if missing := [name for name in schema.names if plain_name(name) not in titles]:
            raise Unreadable(f"its header lacks {', '.join(missing)}. {describe_header(header)}")
        return {name: titles.index(plain_name(name)) for name in schema.names}

    def _refuse_additions(self, columns: list[str]) -> None:
        if additions := [*self._file.additions, *columns]:
            raise FileError(
                f"cannot update {self._path}: it has {' and '.join(additions)}, which dtc does not "
                "write and would lose. It is untouched. Keep your additions in a copy, and take "
                "them out of this file."
            )

    def _table(self, times: Values, cells: dict[str, Cells], schema: pa.Schema) -> Table:
        fields = [field for field in schema if field.name in cells and field.name != "time"]
        numeric = {field.name: cells[field.name] for field in fields if field.type != pa.string()}
        columns = {"time": times, **self._numbers.read(numeric)}
        for field in fields:
            if field.type == pa.int64():
                columns[field.name] = as_counts(Cells(field.name, columns[field.name]))
            elif field.name == "side":
                columns["side"] = read_sides(cells["side"])
            elif field.type == pa.string():
                columns[field.name] = cells[field.name].as_text().values
        filled = [columns.get(field.name, pa.nulls(len(times), field.type)) for field in schema]
        return pa.Table.from_arrays(filled, schema=schema)

    def _require_one_market(self, cells: dict[str, Cells], table: Table) -> None:
        """Refuse what would pass for one market's prices, and is not."""
        for field in table.schema:
            if field.type == pa.float64() and field.name in cells:
                cells[field.name].refuse(pc.is_inf(table[field.name]), "is not a number")
        if "symbol" in cells and "contract" not in table.column_names:
            symbols = cells["symbol"].as_text()
            for symbol in pc.unique(symbols.values).drop_null().to_pylist():
                self._symbols.add(symbol)
                if len(self._symbols) > 1:
                    symbols.refuse(
                        pc.equal(symbols.values, symbol),
                        "is a second symbol. Save each in a file of its own, "
                        "or if they are one series, give --columns symbol=",
                    )

    @contextmanager
    def _naming_errors(self, advice: str = "") -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
            cause = str(getattr(error, "strerror", None) or error).rstrip(".")
            if advice:
                cause += f".{advice}"
            raise FileError(f"cannot read {self._path}: {cause}") from None


def _has_dates(cells: Cells) -> bool:
    if pa.types.is_timestamp(cells.values.type):
        return True
    return cells.as_text().has(r"\d") and not is_time_of_day(cells)


def _cells_of(batch: Batch, places: dict[str, int]) -> dict[str, Cells]:
    width = batch.cells.num_columns
    found = {name: batch.cells.column(at) for name, at in places.items() if at < width}
    return {name: Cells(name, plain_values(column)) for name, column in found.items()}


def _edge_of_dates(places: dict[str, int]) -> Edge | None:
    """Return the end of its period that each date marks, if the name of their column says so."""
    for name, edge in _EDGES.items():
        if name in places and places[name] == places.get("date"):
            return edge
    return None


def _time_cells(cells: dict[str, Cells]) -> Cells:
    """Return the moments, which may be in one column or in a date's and a time's."""
    if "time" not in cells:
        return cells["date"]
    if "date" in cells and is_time_of_day(cells["time"]):
        return join_date_and_time(cells["date"], cells["time"])
    return cells["time"]


def _unchanged_times(cells: Cells) -> Values:
    """Read times that are as dtc wrote them. In any other form, they may have lost digits."""
    trimmed = cells.as_text() if cells.are_text else cells
    times = read_exact_times(trimmed)
    if times is None:
        rows = (Cells(cells.name, trimmed.values[at : at + 1]) for at in range(len(cells.values)))
        changed = next(at for at, row in enumerate(rows) if read_exact_times(row) is None)
        cells.refuse_at(changed, "is not ISO 8601 with a zone; another program may have changed it")
    return times


def _added_columns(cells: Table, places: dict[str, int]) -> list[str]:
    """Describe the columns that are not dtc's. One with no title and no cells is nothing."""
    added = [at for at in range(cells.num_columns) if at not in places.values()]
    titles = [repr(cells.column_names[at]) for at in added if cells.column_names[at]]
    described = []
    if titles:
        noun = "columns" if len(titles) > 1 else "column"
        described.append(f"the {noun} {', '.join(titles)}")
    for at in added:
        if not cells.column_names[at] and Cells("", cells.column(at)).as_text().has("."):
            described.append(f"a column with no name (number {at + 1})")
    return described


@contextmanager
def _naming_cell(batch: Batch, places: dict[str, int]) -> Iterator[None]:
    """Add its row and its column, as the file has them, to the complaint about a cell."""
    try:
        yield
    except BadCell as error:
        place = places[error.column]
        title = batch.cells.column_names[place] or place + 1
        raise Unreadable(f"row {batch.row_number(error.index)}, column {title}: {error}") from None
