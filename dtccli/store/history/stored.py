"""Opening what dtc has stored, a file, a dataset or a recording, to read it in time order."""

import re
import tempfile
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from dtccli.errors import FileError, InvalidInput
from dtccli.model.ordering import Block, in_time_order
from dtccli.model.records import Records
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.model.storedgaps import StoredGap, touching
from dtccli.model.times import Interval, show_micros
from dtccli.store.history.dataset import FINISHED
from dtccli.store.history.metadata import REPLAY_KEY, Label
from dtccli.store.history.parts import GroupReader, Part, Rows, join_rows
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import BARS, bar_length, records_of, schema_for, values_of
from dtccli.store.history.sources import Notify
from dtccli.store.recording import RECORDING_VERSION, SCHEMAS
from dtccli.store.swapping import MARKER
from dtccli.store.tables import VERSION_KEY, Table, TableFile, format_of

_PARTS = "*=*/part-*.parquet"
_SCALE = (
    *("symbol", "interval", "session", "layout"),
    *("adjusted", "price_multiplier", "tick_size", "replayed"),
)


class Stored:
    """One symbol's rows. `series` is what they say of themselves."""

    def __init__(
        self,
        path: Path,
        label: Label,
        parts: list[Part],
        recorded: Mapping[str, list[Path]] | None = None,
    ) -> None:
        """A recording's `parts` are its trades. `recorded` has the files of all its tables."""
        self.path = path
        self.series, self.is_complete = label
        self.is_recording = recorded is not None
        self.lacks_session = False
        """Whether its bars are off the UTC grid, and nothing says where they count from."""
        self._parts = parts
        self._recorded = recorded or {}
        self._groups = [group for part in parts for group in part.groups]
        self.first = min((group.earliest for group in self._groups), default=None)
        self.last = max((group.latest for group in self._groups), default=None)

    def parts_of(self, table: str) -> list[Part]:
        """History has only `trades`, which may be bars."""
        if table == "trades":
            return self._parts
        return _recorded_parts(self._recorded.get(table, []), table)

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

    def lies_on(self, grid: Grid) -> bool:
        """Whether each row has the time of a bar of this grid."""
        for rows in self.rows(None, None, ["time"]):
            # In a stretch of bars one after another, the first and the last speak for all.
            breaks = np.diff(rows.time) != grid.interval.micros
            ends = rows.time[np.append(True, breaks) | np.append(breaks, True)]
            if any(grid.stamp(time) != time for time in ends.tolist()):
                return False
        return True

    def warn_of_holes(self, start: int | None, end: int | None, notify: Notify) -> None:
        if not self.is_complete:
            notify(f"warning: {self.path} is unfinished or was altered; see `history --update`")
        if holes := touching(self.holes, start, end):
            which = "a gap" if len(holes) == 1 else f"{len(holes):,} gaps, the first"
            what = f"the recording of {self.series.symbol}" if self.is_recording else self.path
            notify(
                f"warning: {what} has {which} from {show_micros(holes[0].start)} "
                f"to {show_micros(holes[0].end)}, so trades may be missing"
            )

    @property
    def holes_to_pass_on(self) -> tuple[StoredGap, ...]:
        """What is built from an incomplete source must not pass for whole."""
        if self.is_complete or self.last is None:
            return self.holes
        end = max(self.series.end or 0, self.last + 1)
        return (*self.holes, StoredGap(self.last, end, "its source was not complete"))

    @cached_property
    def holes(self) -> tuple[StoredGap, ...]:
        found = list(self.series.holes)
        with closing(GroupReader(["time", "until", "reason"], coded=False)) as reader:
            for group in (group for part in self.parts_of("gaps") for group in part.groups):
                table, times = reader.read(group)
                ends, reasons = values_of(table, "until", 0), table["reason"].to_pylist()
                found += map(
                    StoredGap, times.tolist(), ends.tolist(), (each or "" for each in reasons)
                )
        return tuple(sorted(found))


def _read_ahead(runs: Generator[Rows, None, None]) -> Iterator[Rows]:
    """Decodes the next run on a second thread, while the caller works on this one."""
    with closing(runs), ThreadPoolExecutor(1, "dtc-read") as thread:
        coming = thread.submit(next, runs, None)
        while (run := coming.result()) is not None:
            coming = thread.submit(next, runs, None)
            yield run


def find_symbols(path: Path, *, everything: bool = False) -> list[Path]:
    """The file itself, or the folder of each symbol in a dataset or a recording.

    With `everything`, also recorded symbols that have no trades, and both kinds in one folder.
    """
    if not path.exists():
        raise FileError(f"cannot read {path}: there is no such file or folder")
    if not path.is_dir() or path.name.startswith("symbol="):
        return [path]
    history = _symbols_in(path)
    tables = SCHEMAS if everything else ["trades"]
    names = {each.name for table in tables for each in _symbols_in(path / table)}
    recorded = [path / "trades" / name for name in sorted(names)]
    if history and recorded and not everything:
        raise InvalidInput(
            f"{path} holds both a dataset and a recording: name {history[0]} or {path / 'trades'}"
        )
    if not (folders := history + recorded):
        raise FileError(f"{path} holds no dataset of dtc's, and no recorded trades")
    return folders


def _symbols_in(root: Path) -> list[Path]:
    return sorted(each for each in root.glob("symbol=*") if any(each.glob(_PARTS)))


def open_stored(
    path: Path, cleanup: ExitStack, notify: Notify, *, profiles: bool = False
) -> Stored:
    """`path` is one that `find_symbols` gave. `cleanup` removes the copy that text needs.

    Volume by price is neither ticks nor bars, so it is refused without `profiles`.
    """
    if path.is_dir() or not path.exists():
        stored = _open_folder(path)
    elif path.suffix.lower() == ".scid":
        raise InvalidInput(f"{path} is Sierra Chart's own file, which `dtc convert` reads")
    elif format_of(path) != "parquet":
        stored = _open_text(path, cleanup, notify)
    else:
        stored = Stored(path, _label_of(part := Part(path)), [part])
    if stored.series.layout == "profile" and not profiles:
        raise InvalidInput(f"{path} holds volume by price. Give the ticks that it was made from.")
    return stored


def _open_folder(folder: Path) -> Stored:
    paths = _parts_in(folder)
    if paths and "sequence" not in Part(paths[0]).schema.names:
        parts = list(map(Part, paths))
        label = _common_label(parts)._replace(complete=(folder / FINISHED).exists())
        return Stored(folder, label, parts)
    whole = folder.resolve()
    recorded = {table: _parts_in(whole.parent.parent / table / whole.name) for table in SCHEMAS}
    trades = _recorded_parts(paths, "trades")
    samples = trades or [Part(each[0]) for each in recorded.values() if each]
    if not samples:
        raise FileError(f"{folder} holds no data")
    return Stored(folder, _common_label(samples, _recorded_label), trades, recorded)


def _parts_in(folder: Path) -> list[Path]:
    """A recording's parts are numbered in the order in which their rows came."""

    def order(part: Path) -> tuple[int, Path]:
        return int(re.sub(r"\D.*", "", part.name.removeprefix("part-")) or 0), part

    found = list(folder.glob("*=*/*.parquet"))
    for marker in (each for each in found if each.name == MARKER):
        raise FileError(
            f"the parts in {marker.parent} are being merged. Try again, "
            "or if that was interrupted, finish it with `dtc data compact`."
        )
    return sorted((each for each in found if each.name.startswith("part-")), key=order)


def _recorded_parts(paths: list[Path], table: str) -> list[Part]:
    """Without one whose rows are all in the part before it, as a copy's are."""
    parts: list[Part] = []
    for part in map(Part, paths):
        if VERSION_KEY in part.metadata:
            _recorded_label(part)  # a later version is refused as that
        _require_table(part, table)
        before = parts[-1].last_sequence if parts else None
        if not (before and part.last_sequence and part.last_sequence <= before):
            parts.append(part)
    return parts


def _require_table(part: Part, table: str) -> None:
    if (part.schema.names, part.schema.types) != (SCHEMAS[table].names, SCHEMAS[table].types):
        raise InvalidInput(f"{part.path} holds no {table}. Name the recording's own folder.")


def _recorded_label(part: Part) -> Label:
    metadata = part.metadata
    if metadata.get(VERSION_KEY, "") not in map(str, range(1, RECORDING_VERSION + 1)):
        raise FileError(f"{part.path} was not written by dtc, or needs a newer dtc")
    symbol, server = metadata.get("dtc.symbol", ""), metadata.get("dtc.server", "")
    series = Series(symbol, Interval(0), server=server, replayed=REPLAY_KEY in metadata)
    return Label(series, complete=True)


def _label_of(part: Part) -> Label:
    if VERSION_KEY in part.metadata and "sequence" in part.schema.names:
        label = _recorded_label(part)
        _require_table(part, "trades")
        return label
    if VERSION_KEY in part.metadata and "dtc.interval" not in part.metadata:
        raise FileError(f"{part.path} does not hold bars or ticks as `dtc history` writes them")
    label = Label.from_metadata(part.metadata, part.path)
    if not part.schema.equals(schema_for(label.series.interval, label.series.layout)):
        raise FileError(f"{part.path} does not have the columns that dtc writes")
    return label


def _common_label(parts: list[Part], label_of: Callable[[Part], Label] = _label_of) -> Label:
    """The first part says where the data starts, and the last where it ends."""
    labels = list(map(label_of, parts))
    first, last = labels[0].series, labels[-1].series
    for part, other in zip(parts, labels, strict=True):
        for name in _SCALE:
            if getattr(other.series, name) != getattr(last, name):
                differs = "replay label" if name == "replayed" else name.replace("_", " ")
                raise FileError(f"{part.path} and {parts[-1].path} differ in their {differs}")
    holes = tuple(sorted({hole for label in labels for hole in label.series.holes}))
    return labels[-1]._replace(series=last.changed(start=first.start, days=first.days, holes=holes))


def _open_text(path: Path, cleanup: ExitStack, notify: Notify) -> Stored:
    """Text cannot be read from the middle, so it is copied to Parquet first."""
    from dtccli.store.history.textreading import first_line, read_tables

    file, header = HistoryFile(path), first_line(path)
    guessed = Series(
        path.stem,
        Interval(0 if "price" in header else 60),
        server=f"file {path.name}",
        replayed=False,
    )
    guessed = guessed.changed(layout="stitched" if "contract" in header else "plain")
    label = file.label or Label(guessed, complete=True)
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
    is_whole = label.complete and not (file.is_cut or file.has_lost_rows)
    stored = Stored(path, label._replace(complete=is_whole), [Part(copy)])
    if file.label is None and not label.series.interval.is_tick:
        stored.series = label.series.changed(interval=_guess_interval(stored))
        notify(f"{path} has no .meta.json; by their spacing its bars are {stored.series.interval}")
        stored.lacks_session = _lacks_session(stored)
    return stored


def _lacks_session(stored: Stored) -> bool:
    """Bars that are stamped with their first trades are off the grid too, but by odd seconds."""
    grid = stored.series.grid
    if grid.interval.is_daily or not stored.lies_on(Grid(Interval(60))):
        return False
    return not stored.lies_on(grid)


def _guess_interval(stored: Stored) -> Interval:
    for rows in stored.rows(None, None, ["time"]):
        if length := bar_length(rows.time):
            return length
    raise FileError(f"{stored.path} has no .meta.json, and too few bars to tell their length")
