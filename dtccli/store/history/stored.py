"""Opening what dtc has stored, a file, a dataset or a recording, to read it in time order."""

import re
import tempfile
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import pyarrow as pa

from dtccli.errors import FileError, InvalidInput
from dtccli.model.ordering import Block, in_time_order
from dtccli.model.records import Records
from dtccli.model.series import Series
from dtccli.model.times import Interval, show_micros
from dtccli.store.history.dataset import FINISHED
from dtccli.store.history.metadata import Label
from dtccli.store.history.parts import GroupReader, Part, Rows, join_rows
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import BARS, bar_length, records_of, schema_for, values_of
from dtccli.store.history.updating import Notify
from dtccli.store.recording import RECORDING_VERSION, SCHEMAS
from dtccli.store.tables import VERSION_KEY, Table, TableFile, format_of

_PARTS = "*=*/part-*.parquet"
_SCALE = ("symbol", "interval", "session", "layout", "adjusted", "price_multiplier", "tick_size")


class Stored:
    """One symbol's rows. `series` is what they say of themselves."""

    def __init__(
        self, path: Path, label: Label, parts: list[Part], gaps: Sequence[Path] = ()
    ) -> None:
        self.path = path
        self.series, self._is_complete = label
        self._parts = parts
        self._gaps = gaps
        self._groups = [group for part in parts for group in part.groups]
        self.first = min((group.earliest for group in self._groups), default=None)
        self.last = max((group.latest for group in self._groups), default=None)

    def rows(
        self, start: int | None, end: int | None, columns: Sequence[str], *, coded: bool = False
    ) -> Generator[Rows, None, None]:
        with closing(GroupReader(columns, coded=coded)) as reader:
            blocks = [
                Block(group.earliest, place, partial(reader.read, group))
                for place, group in enumerate(self._groups)
                if (start is None or group.latest >= start)
                and (end is None or group.earliest < end)
            ]
            for rows in in_time_order(blocks, join_rows):
                if len((rows := rows.between(start, end)).time):
                    yield rows

    def tables(self, start: int | None, end: int | None) -> Iterator[Table]:
        """With the columns of history, which a recording has only some of."""
        schema = schema_for(self.series.interval)
        for table, _ in self.rows(start, end, schema.names):
            for field in (each for each in schema if each.name not in table.column_names):
                value = pa.scalar(1 if field.name == "trades" else None, field.type)
                table = table.append_column(field, pa.repeat(value, table.num_rows))
            yield table

    def records(self, start: int | None, end: int | None) -> Iterator[Records]:
        columns, open_interest = BARS.names, self.has_open_interest
        if self.series.interval.is_tick:
            counted = not all(part.counts_are_one for part in self._parts)
            columns = ["time", "price", "size", "side", *["trades"] * counted]
        for rows in _read_ahead(self.rows(start, end, columns, coded=True)):
            yield records_of(rows.table, open_interest=open_interest)

    @property
    def has_open_interest(self) -> bool:
        """A server's daily bars have it in place of a count. Those built from ticks do not."""
        if not self.series.interval.is_daily:
            return False
        runs = self.rows(None, None, ["time", "open_interest"])
        return any(rows.table["open_interest"].null_count < len(rows.time) for rows in runs)

    def warn_of_holes(self, start: int | None, end: int | None, notify: Notify) -> None:
        if not self._is_complete:
            notify(
                f"warning: {self.path} is an unfinished download; `history --update` finishes it"
            )
        gaps = [
            (began, ended)
            for began, ended in self._gap_times()
            if (start is None or ended >= start) and (end is None or began < end)
        ]
        if gaps:
            which = "a gap" if len(gaps) == 1 else f"{len(gaps):,} gaps, the first"
            began, ended = map(show_micros, min(gaps))
            notify(
                f"warning: the recording of {self.series.symbol} has {which} from {began} "
                f"to {ended}, so trades may be missing"
            )

    def _gap_times(self) -> Iterator[tuple[int, int]]:
        with closing(GroupReader(["time", "until"], coded=False)) as reader:
            for group in (group for path in self._gaps for group in Part(path).groups):
                table, times = reader.read(group)
                yield from zip(times.tolist(), values_of(table, "until", 0).tolist(), strict=True)


def _read_ahead(runs: Generator[Rows, None, None]) -> Iterator[Rows]:
    """Decodes the next run on a second thread, while the caller works on this one."""
    with closing(runs), ThreadPoolExecutor(1, "dtc-read") as thread:
        coming = thread.submit(next, runs, None)
        while (run := coming.result()) is not None:
            coming = thread.submit(next, runs, None)
            yield run


def find_symbols(path: Path) -> list[Path]:
    """The file itself, or the folder of each symbol in a dataset or a recording."""
    if not path.exists():
        raise FileError(f"cannot read {path}: there is no such file or folder")
    if not path.is_dir() or path.name.startswith("symbol="):
        return [path]
    history, recorded = (
        sorted(each for each in root.glob("symbol=*") if any(each.glob(_PARTS)))
        for root in (path, path / "trades")
    )
    if history and recorded:
        raise InvalidInput(
            f"{path} holds both a dataset and a recording: name {history[0]} or {path / 'trades'}"
        )
    if not (folders := history or recorded):
        raise FileError(f"{path} holds no dataset of dtc's, and no recorded trades")
    return folders


def open_stored(path: Path, cleanup: ExitStack, notify: Notify) -> Stored:
    """`path` is one that `find_symbols` gave. `cleanup` removes the copy that text needs."""
    if path.suffix.lower() == ".scid" and not path.is_dir():
        raise InvalidInput(f"{path} is Sierra Chart's own file, which `dtc convert` reads")
    if not path.is_dir() and format_of(path) != "parquet":
        return _open_text(path, cleanup, notify)
    parts = [Part(each) for each in (_parts_in(path) if path.is_dir() else [path])]
    if not parts:
        raise FileError(f"{path} holds no data")
    label = _common_label(parts)
    if not path.is_dir():
        return Stored(path, label, parts)
    if "sequence" in parts[0].schema.names:
        return Stored(
            path, label, parts, _parts_in(path.resolve().parent.parent / "gaps" / path.name)
        )
    return Stored(path, label._replace(complete=(path / FINISHED).exists()), parts)


def _parts_in(folder: Path) -> list[Path]:
    """A recording's parts are numbered in the order in which their rows came."""

    def order(part: Path) -> tuple[int, Path]:
        return int(re.sub(r"\D.*", "", part.name.removeprefix("part-")) or 0), part

    return sorted(folder.glob(_PARTS), key=order)


def _common_label(parts: list[Part]) -> Label:
    *earlier, label = map(_label_of, parts)
    for part, other in zip(parts, earlier, strict=False):
        for name in _SCALE:
            if getattr(other.series, name) != getattr(label.series, name):
                differs = name.replace("_", " ")
                raise FileError(f"{part.path} and {parts[-1].path} differ in their {differs}")
    return label


def _label_of(part: Part) -> Label:
    metadata = part.metadata
    if VERSION_KEY in metadata and "sequence" in part.schema.names:
        if metadata[VERSION_KEY] not in map(str, range(1, RECORDING_VERSION + 1)):
            raise FileError(f"{part.path} is of a format version that needs a newer dtc")
        if not part.schema.equals(SCHEMAS["trades"]):
            raise InvalidInput(f"{part.path} holds no trades. Name the recording's own folder.")
        symbol, server = metadata.get("dtc.symbol", ""), metadata.get("dtc.server", "")
        return Label(Series(symbol, Interval(0), server=server), complete=True)
    label = _usable(Label.from_metadata(metadata, part.path), part.path)
    if not part.schema.equals(schema_for(label.series.interval, label.series.layout)):
        raise FileError(f"{part.path} does not have the columns that dtc writes")
    return label


def _usable(label: Label, path: Path) -> Label:
    if label.series.layout == "profile":
        raise InvalidInput(f"{path} holds volume by price. Give the ticks that it was made from.")
    return label


def _open_text(path: Path, cleanup: ExitStack, notify: Notify) -> Stored:
    """Text cannot be read from the middle, so it is copied to Parquet first."""
    from dtccli.store.history.textreading import first_line, read_tables

    file, header = HistoryFile(path), first_line(path)
    guessed = Series(
        path.stem, Interval(0 if "price" in header else 60), server=f"file {path.name}"
    )
    guessed = guessed.changed(layout="stitched" if "contract" in header else "plain")
    label = _usable(file.label or Label(guessed, complete=True), path)
    schema = schema_for(label.series.interval, label.series.layout)
    copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dtc-"))) / "copy.parquet"
    with TableFile(copy, schema) as written:
        for table in read_tables(path, schema, to_update=False):
            file.tally.add(table)
            written.write(table)
        written.finish({})
        written.publish()
    if cause := "does not end as it was written" if file.is_cut else file.alteration:
        notify(f"warning: {path} {cause}, as can happen when a spreadsheet saves it")
    stored = Stored(path, label, [Part(copy)])
    if file.label is None and not label.series.interval.is_tick:
        stored.series = label.series.changed(interval=_guess_interval(stored))
        notify(f"{path} has no .meta.json; by their spacing its bars are {stored.series.interval}")
    return stored


def _guess_interval(stored: Stored) -> Interval:
    for rows in stored.rows(None, None, ["time"]):
        if length := bar_length(rows.time):
            return length
    raise FileError(f"{stored.path} has no .meta.json, and too few bars to tell their length")
