"""Finding what a path holds, and reading any stretch of it a piece at a time."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.config.settings import DEMO
from dtccli.errors import FileError, InvalidInput
from dtccli.model.series import Series
from dtccli.model.times import Interval
from dtccli.store.history.dataset import FINISHED
from dtccli.store.history.metadata import Label, sidecar_of
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import schema_for
from dtccli.store.recording import RECORDING_VERSION, SCHEMAS
from dtccli.store.tables import VERSION_KEY, Table, format_of

EVER = 2**62
_PARTS = "*=*/part-*.parquet"


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with path.open("rb") as file:
            yield pq.ParquetFile(file, pre_buffer=False)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise FileError(f"cannot read {path}: {error}") from None


class _Piece(NamedTuple):
    """A row group."""

    path: Path
    number: int
    rows: int
    first: int
    last: int


class Rows(ABC):
    """One table of one symbol, in the order in which it was stored."""

    @abstractmethod
    def read(self, start: int = -EVER) -> Iterator[Table]:
        """All rows from `start` on, after at least one earlier row if there is any."""


class _TextRows(Rows):
    def __init__(self, path: Path, series: Series) -> None:
        self._file, self._series = HistoryFile(path), series
        self._file.scan(series)

    def read(self, start: int = -EVER) -> Iterator[Table]:
        return filter(len, self._file.tables(self._series))


class _ParquetRows(Rows):
    """No file stays open, so a replay of many symbols needs no more handles than one."""

    def __init__(self, paths: Sequence[Path], schema: pa.Schema) -> None:
        self._schema = schema
        self._pieces = [piece for path in paths for piece in self._index(path)]

    def _index(self, path: Path) -> Iterator[_Piece]:
        with _opened(path) as file:
            if not set(self._schema) <= set(file.schema_arrow):
                raise FileError(f"{path} does not have the columns that dtc writes")
            metadata, column = file.metadata, file.schema_arrow.names.index("time")
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            known, span = group.column(column).statistics, (-EVER, EVER)
            if known and known.has_min_max:
                span = cast(tuple[int, int], (known.min_raw, known.max_raw))
            if group.num_rows:
                yield _Piece(path, number, group.num_rows, *span)

    def read(self, start: int = -EVER) -> Iterator[Table]:
        pieces = self._pieces
        reached = next((at for at, each in enumerate(pieces) if each.last >= start), len(pieces))
        seen: dict[Path, int] = {}
        for piece in pieces[max(reached - 1, 0) :]:
            table = self._load(piece)
            if "sequence" in self._schema.names:
                # While parts are being merged, a row can be in two of them.
                numbers, folder = table["sequence"].to_numpy(), piece.path.parent
                table = table.slice(int(np.searchsorted(numbers, seen.get(folder, -1), "right")))
                seen[folder] = max(seen.get(folder, -1), int(numbers[-1]))
            if table.num_rows:
                yield table

    def _load(self, piece: _Piece) -> Table:
        with _opened(piece.path) as file:
            if piece.number < file.num_row_groups:
                table = file.read_row_group(piece.number, self._schema.names, use_threads=False)
                # An update only adds rows, which this replay does without.
                table = table.slice(0, piece.rows)
                first = int(table["time"].cast(pa.int64()).to_numpy().min())
                if table.num_rows == piece.rows and piece.first in (first, -EVER):
                    return table
        raise FileError(f"{piece.path} was changed during the replay")


@dataclass
class Stored:
    """One symbol's data. History has only `trades`, which holds bars unless `interval` is ticks."""

    symbol: str
    tables: dict[str, Rows]
    interval: Interval
    tick_size: Decimal | None = None
    is_demo: bool = False
    is_complete: bool = True


def find_stored(path: Path) -> list[Stored]:
    if not path.exists():
        raise FileError(f"cannot read {path}: there is no such file or folder")
    if not path.is_dir():
        return [_history_file(path)]
    names = {each.name for table in SCHEMAS for each in (path / table).glob("symbol=*")}
    if path.parent.name in SCHEMAS or path.name in SCHEMAS:
        root = path.parent if path.name in SCHEMAS else path.parent.parent
        if (root / "gaps").is_dir() and not names:
            raise InvalidInput(f"{path} is part of a recording. Replay the whole: {root}")
    folders = [path] if path.name.startswith("symbol=") else sorted(path.glob("symbol=*"))
    found = [*(_recorded(path, name) for name in sorted(names)), *map(_dataset, folders)]
    if not any(found):
        raise InvalidInput(f"{path} holds no dataset or recording of dtc's")
    return [each for each in found if each]


def _label_of(path: Path) -> Label:
    if (label := HistoryFile(path).label) is None:
        raise FileError(
            f"{path} has no {sidecar_of(path).name} beside it, so its symbol and interval "
            "are unknown"
        )
    return label


def _history(label: Label, rows: Rows, *, complete: bool) -> Stored:
    series = label.series
    facts = {"is_demo": series.server == DEMO, "is_complete": complete}
    return Stored(series.symbol, {"trades": rows}, series.interval, series.tick_size, **facts)


def _history_file(path: Path) -> Stored:
    if path.suffix.lower() == ".scid":
        raise InvalidInput(f"convert it first: `dtc convert {path} --out {path.stem}.parquet`")
    if (form := format_of(path)) == "json":
        raise InvalidInput(f"{path} is a JSON array. Replay .parquet, .csv or .jsonl.")
    label = _label_of(path)
    rows = (
        _ParquetRows([path], schema_for(label.series.interval))
        if form == "parquet"
        else _TextRows(path, label.series)
    )
    return _history(label, rows, complete=label.complete)


def _dataset(folder: Path) -> Stored | None:
    if not (parts := sorted(folder.glob(_PARTS))):
        return None
    label = _label_of(parts[-1])
    rows = _ParquetRows(parts, schema_for(label.series.interval))
    return _history(label, rows, complete=(folder / FINISHED).exists())


def _recorded(root: Path, name: str) -> Stored | None:
    parts = {table: sorted((root / table / name).glob(_PARTS), key=_place) for table in SCHEMAS}
    if (sample := next((each[0] for each in parts.values() if each), None)) is None:
        return None
    with _opened(sample) as file:
        pairs = (file.metadata.metadata or {}).items()
    label = {key.decode("latin-1"): text.decode(errors="replace") for key, text in pairs}
    if label.get(VERSION_KEY) != str(RECORDING_VERSION) or not label.get("dtc.symbol"):
        raise FileError(f"{sample} was not written by dtc, or needs a newer one")
    tables: dict[str, Rows] = {
        table: _ParquetRows(paths, SCHEMAS[table]) for table, paths in parts.items() if paths
    }
    is_demo = label.get("dtc.demo") == "true"
    return Stored(label["dtc.symbol"], tables, Interval(0), is_demo=is_demo)


def _place(part: Path) -> tuple[str, int]:
    """A part is named after its first sequence number."""
    number = part.name.split(".")[0].split("-")[1]
    return part.parent.name, int(number) if number.isdecimal() else 0
