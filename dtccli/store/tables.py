"""Arrow tables to files: Parquet, CSV, JSON lines or a JSON array."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import pyarrow as pa

from dtccli.errors import InvalidInput
from dtccli.files import NewFile, is_stream, safe_name
from dtccli.model.records import Column
from dtccli.store.csvtext import csv_lines

ROW_GROUP_ROWS = 131_072
_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".json": "json"}
_FORMATS |= {".jsonl": "jsonl", ".ndjson": "jsonl"}


VERSION_KEY = "dtc.format_version"


# The ignores in this file are where pyarrow's stubs are narrower than pyarrow.
Table: TypeAlias = pa.Table
Texts: TypeAlias = "pa.ChunkedArray[pa.StringScalar]"


TIME = pa.timestamp("us", "UTC")


def times_of(table: Table) -> Column:
    """The time column in microseconds. Reading its buffers spares loading pandas, if installed."""
    chunks = [
        np.frombuffer(chunk.buffers()[1], np.int64, len(chunk), chunk.offset * 8)  # type: ignore[call-overload]
        for chunk in table["time"].chunks
        if len(chunk)
    ]
    return chunks[0] if len(chunks) == 1 else np.concatenate([np.empty(0, np.int64), *chunks])


def partition_of(symbol: str) -> str:
    return f"symbol={safe_name(symbol)}"


def split_by_period(table: Table, unit: str) -> Iterator[tuple[str, Table]]:
    """Runs of rows by UTC day (`D`) or year (`Y`). A row out of order stays with its neighbours."""
    if table.num_rows:
        periods = np.maximum.accumulate(times_of(table)).view("M8[us]")
        first, last = periods[[0, -1]].astype(f"M8[{unit}]")
        periods = periods[:1] if first == last else periods
        names, starts = np.unique(periods.astype(f"M8[{unit}]"), return_index=True)
        for name, start, end in zip(names, starts, [*starts[1:], table.num_rows], strict=True):
            yield str(name), table.slice(start, end - start)


def format_of(path: Path) -> str:
    try:
        return _FORMATS[path.suffix.lower()]
    except KeyError:
        if is_stream(path):
            return "csv"
        raise InvalidInput(
            f"cannot tell the format of {path}: end its name in .parquet, .csv, .jsonl or .json"
        ) from None


class Writer:
    def write(self, table: Table) -> None:
        raise NotImplementedError

    def finish(self, metadata: dict[str, str]) -> None:
        """Write whatever makes the output whole."""

    def abandon(self) -> None:
        """Stop using the output, which will be thrown away."""


class _GroupWriter(Writer):
    """Writes each group of rows on a second thread, while the caller gathers the next."""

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
        elif len(self._gathered) > 256:
            self._gathered = [pa.concat_tables(self._gathered).combine_chunks()]

    def _prepared(self, group: Table) -> Callable[[], None]:
        """What is left for the second thread to do."""
        raise NotImplementedError

    def _flush(self) -> None:
        if self._rows:
            group, self._gathered, self._rows = pa.concat_tables(self._gathered), [], 0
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
        self._writer = pq.ParquetWriter(
            output,
            schema,
            compression="zstd",
            use_dictionary=[name for name in schema.names if name != "time"],  # type: ignore[arg-type]
            column_encoding={"time": "DELTA_BINARY_PACKED"} if "time" in schema.names else None,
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
    """For tables whose text needs no quoting. Rows go out as they come, as a pipe needs."""

    def __init__(self, output: IO[bytes], schema: pa.Schema) -> None:
        self._output = output
        output.write(",".join(schema.names).encode() + b"\n")

    def write(self, table: Table) -> None:
        if table.num_rows:
            self.prepared(table)()

    def prepared(self, table: Table) -> Callable[[], None]:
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
        if text := _json_objects(table, before=",\n", after=""):
            self._output.write(text if self._started else b"[" + text[1:])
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
    return pc.binary_replace_slice(pc.binary_replace_slice(text, 10, 11, "T"), 26, 26, "Z")


def _json_objects(table: Table, *, before: str, after: str) -> bytes:
    import pyarrow.compute as pc

    if not table.num_rows:
        return b""
    pieces: list[object] = []
    for name in table.column_names:
        column = _iso_times(table) if name == "time" else table[name]
        if column.type == pa.string():
            column = pc.binary_join_element_wise('"', column, '"', "")  # type: ignore[call-overload]
        opening = "," if pieces else before + "{"
        pieces += [f'{opening}"{name}":', column.cast(pa.string()).fill_null(pa.scalar("null"))]
    lines = pc.binary_join_element_wise(*pieces, "}" + after, "").combine_chunks()  # type: ignore[call-overload]
    _, offsets, text = lines.buffers()
    ends = np.frombuffer(offsets, np.int32)[[lines.offset, lines.offset + len(lines)]]
    return bytes(text[ends[0] : ends[1]])


class TableFile(NewFile):
    """Tables streamed to a new file, in the format of its extension."""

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
        """Where the rows are until they are published."""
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
