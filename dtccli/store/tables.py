"""This module writes Arrow tables as Parquet, CSV or JSON, and opens Parquet files to read."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np
import pyarrow as pa

from dtccli.errors import InvalidInput
from dtccli.files import NewFile, is_stream, safe_name
from dtccli.model.records import Column
from dtccli.store.csvtext import csv_lines

if TYPE_CHECKING:
    import pyarrow.parquet as pq

ROW_GROUP_ROWS = 131_072
VERSION_KEY = "dtc.format_version"
_MOST_GATHERED = 256  # small tables, beyond which they are copied into one
_FORMATS = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".csv": "csv",
    ".json": "json",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
}

# The ignores in this file are where pyarrow's stubs are narrower than pyarrow.
Table: TypeAlias = pa.Table
Texts: TypeAlias = "pa.ChunkedArray[pa.StringScalar]"


TIME = pa.timestamp("us", "UTC")


def times_of(table: Table) -> Column:
    """Return the time column in microseconds.

    Reading its buffers spares loading pandas, if that is installed.
    """
    chunks = [
        np.frombuffer(chunk.buffers()[1], np.int64, len(chunk), chunk.offset * 8)  # type: ignore[call-overload]
        for chunk in table["time"].chunks
        if len(chunk)
    ]
    return chunks[0] if len(chunks) == 1 else np.concatenate([np.empty(0, np.int64), *chunks])


@contextmanager
def open_parquet(path: Path) -> Iterator["pq.ParquetFile"]:
    """Open a Parquet file and read its footer. The caller words any error.

    Each page that has a checksum is verified as it is read.
    """
    import pyarrow.parquet as pq

    with path.open("rb") as opened:
        yield pq.ParquetFile(opened, pre_buffer=False, page_checksum_verification=True)


def footer_metadata(file: "pq.ParquetFile") -> dict[str, str]:
    """Return the keys and values of a footer as text, whichever program wrote them."""
    pairs = (file.metadata.metadata or {}).items()
    return {key.decode("latin-1"): value.decode(errors="replace") for key, value in pairs}


def partition_of(symbol: str) -> str:
    """Return the name of a symbol's folder."""
    return f"symbol={safe_name(symbol)}"


def split_by_period(table: Table, unit: str) -> Iterator[tuple[str, Table]]:
    """Yield the name and the rows of each UTC day (`D`) or year (`Y`).

    A row that is out of order stays with its neighbours.
    """
    if not table.num_rows:
        return
    period_type = f"datetime64[{unit}]"
    times = np.maximum.accumulate(times_of(table)).view("datetime64[us]")
    first, last = times[[0, -1]].astype(period_type)
    if first == last:  # the usual case, which spares converting every time
        yield str(first), table
        return
    names, starts = np.unique(times.astype(period_type), return_index=True)
    ends = [*starts[1:], table.num_rows]
    for name, start, end in zip(names, starts, ends, strict=True):
        yield str(name), table.slice(start, end - start)


def format_of(path: Path) -> str:
    """Return the format that a file's extension names. A pipe or device with none gets CSV."""
    try:
        return _FORMATS[path.suffix.lower()]
    except KeyError:
        if is_stream(path):
            return "csv"
        raise InvalidInput(
            f"cannot tell the format of {path}: end its name in .parquet, .csv, .jsonl or .json"
        ) from None


def is_parquet(path: Path) -> bool:
    return _FORMATS.get(path.suffix.lower()) == "parquet"


class Writer:
    """A writer puts tables into an output, in one format."""

    def write(self, table: Table) -> None:
        raise NotImplementedError

    def finish(self, metadata: dict[str, str]) -> None:
        """Write whatever makes the output whole."""

    def abandon(self) -> None:
        """Stop using the output, which will be thrown away."""


class _GroupWriter(Writer):
    """This writes each group of rows on a second thread, while the caller gathers the next."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "dtc-write")
        self._writing: Future[None] | None = None
        self._gathered: list[Table] = []
        self._rows = 0

    def write(self, table: Table) -> None:
        self._gathered.append(table)
        self._rows += table.num_rows
        if self._rows >= ROW_GROUP_ROWS:
            self._flush()
        elif len(self._gathered) > _MOST_GATHERED:
            self._gathered = [pa.concat_tables(self._gathered).combine_chunks()]

    def _prepared(self, group: Table) -> Callable[[], None]:
        """Do the caller's share of writing a group, and return the second thread's share."""
        raise NotImplementedError

    def _flush(self) -> None:
        if self._rows:
            group = pa.concat_tables(self._gathered)
            self._gathered = []
            self._rows = 0
            job = self._prepared(group)
            self._wait()
            self._writing = self._thread.submit(job)

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()

    def finish(self, metadata: dict[str, str]) -> None:
        self._flush()
        self._wait()
        self._thread.shutdown()

    def abandon(self) -> None:
        self._thread.shutdown()


class ParquetWriter(_GroupWriter):
    def __init__(self, output: IO[bytes], schema: pa.Schema) -> None:
        import pyarrow.parquet as pq

        super().__init__()
        rising = [name for name in ("time", "sequence") if name in schema.names]
        self._writer = pq.ParquetWriter(
            output,
            schema,
            compression="zstd",
            use_dictionary=[name for name in schema.names if name not in rising],  # type: ignore[arg-type]
            column_encoding=dict.fromkeys(rising, "DELTA_BINARY_PACKED") or None,
            write_page_checksum=True,
            # Readers then take the metadata from the footer, which is written last.
            store_schema=False,
        )

    def _prepared(self, group: Table) -> Callable[[], None]:
        return partial(self._writer.write_table, group)

    def finish(self, metadata: dict[str, str]) -> None:
        super().finish(metadata)
        self._writer.add_key_value_metadata(metadata)
        self._writer.close()

    def abandon(self) -> None:
        super().abandon()
        try:
            self._writer.close()
        except (OSError, ValueError):
            self._writer.is_open = False  # or it tries again when collected


class CsvWriter(Writer):
    """This writes tables as CSV. Rows go out at once, as a pipe needs."""

    def __init__(self, output: IO[bytes], schema: pa.Schema) -> None:
        self._output = output
        output.write(",".join(schema.names).encode() + b"\n")

    def write(self, table: Table) -> None:
        if table.num_rows:
            write_lines = self.prepared(table)
            write_lines()

    def prepared(self, table: Table) -> Callable[[], None]:
        """Do the first half of the work, and return a function that writes the lines."""
        others = [column.combine_chunks() for column in table.columns[1:]]
        return partial(self._output.writelines, csv_lines(times_of(table), others))


class _CsvFileWriter(_GroupWriter):
    def __init__(self, output: IO[bytes], schema: pa.Schema) -> None:
        super().__init__()
        self._lines = CsvWriter(output, schema)

    def _prepared(self, group: Table) -> Callable[[], None]:
        return self._lines.prepared(group)


class JsonLinesWriter(Writer):
    def __init__(self, output: IO[bytes], schema: pa.Schema) -> None:
        self._output = output

    def write(self, table: Table) -> None:
        self._output.write(_json_objects(table, before="", after="\n"))


class JsonArrayWriter(JsonLinesWriter):
    _started = False

    def write(self, table: Table) -> None:
        text = _json_objects(table, before=",\n", after="")
        if not text:
            return
        if not self._started:
            text = b"[" + text.removeprefix(b",")
        self._output.write(text)
        self._started = True

    def finish(self, metadata: dict[str, str]) -> None:
        self._output.write(b"\n]\n" if self._started else b"[]\n")


WRITERS = {
    "parquet": ParquetWriter,
    "csv": CsvWriter,
    "jsonl": JsonLinesWriter,
    "json": JsonArrayWriter,
}


def _iso_times(table: Table) -> Texts:
    import pyarrow.compute as pc

    # Dropping the zone first needs no time zone database, which Arrow lacks on Windows.
    text: Texts = table["time"].cast(pa.timestamp("us")).cast(pa.string())  # type: ignore[assignment]
    date_end = len("2024-11-01")
    time_end = len("2024-11-01 09:30:00.000000")
    with_t = pc.binary_replace_slice(text, date_end, date_end + 1, "T")
    return pc.binary_replace_slice(with_t, time_end, time_end, "Z")


def _json_strings(texts: Texts) -> Texts:
    """Quote and escape each text, in ASCII only. Each distinct one is done once."""
    coded = texts.combine_chunks().dictionary_encode()
    quoted = pa.array(map(json.dumps, coded.dictionary.to_pylist()), pa.string())
    return pa.chunked_array([quoted.take(coded.indices)])


def _json_objects(table: Table, *, before: str, after: str) -> bytes:
    """Return a JSON object for each row, each between `before` and `after`."""
    import pyarrow.compute as pc

    if not table.num_rows:
        return b""
    pieces: list[object] = []
    for name in table.column_names:
        column = table[name]
        if name == "time":
            column = pc.binary_join_element_wise('"', _iso_times(table), '"', "")  # type: ignore[call-overload]
        elif column.type == pa.string():
            column = _json_strings(column)
        opening = "," if pieces else before + "{"
        pieces += [f'{opening}"{name}":', column.cast(pa.string()).fill_null(pa.scalar("null"))]
    lines = pc.binary_join_element_wise(*pieces, "}" + after, "").combine_chunks()  # type: ignore[call-overload]
    # Arrow keeps the strings end to end in one buffer, which is just the text that is wanted.
    _, offsets, text = lines.buffers()
    edges = np.frombuffer(offsets, np.int32)
    return bytes(text[edges[lines.offset] : edges[lines.offset + len(lines)]])


class TableFile(NewFile):
    """A table file streams tables to a new file, in the format of its extension."""

    def __init__(self, path: Path, schema: pa.Schema, temporary: Path | None = None) -> None:
        make_writer = WRITERS[format_of(path)]
        if make_writer is CsvWriter and not is_stream(path):
            make_writer = _CsvFileWriter
        super().__init__(path, temporary)
        self.rows = 0
        self._finished = False
        with self.naming_errors():
            self._writer = make_writer(self.output, schema)

    @property
    def written(self) -> Path:
        """Return where the rows are until they are published."""
        return self._temporary or self.path

    def discard(self) -> None:
        if not self._finished:
            if is_stream(self.path):
                super().discard()  # first, or a footer would make the short file look whole
            self._writer.abandon()
        super().discard()

    def write(self, table: Table) -> None:
        with self.naming_errors():
            self._writer.write(table)
        self.rows += table.num_rows

    def finish(self, metadata: dict[str, str]) -> None:
        with self.naming_errors():
            self._writer.finish(metadata)
            self._finished = True
            self.output.flush()
