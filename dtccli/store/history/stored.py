"""This module opens a file, a dataset or a recording, and reads its rows in time order."""

import re
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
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
from dtccli.store.compaction import MARKER
from dtccli.store.history.columnnames import NO_OPTIONS, ReadOptions
from dtccli.store.history.dataset import FINISHED
from dtccli.store.history.doubts import Doubt
from dtccli.store.history.metadata import REPLAY_KEY, Label
from dtccli.store.history.parts import GroupReader, Part, Rows, join_rows
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import BARS, records_of, schema_for, values_of
from dtccli.store.history.sources import Notify
from dtccli.store.recording import RECORDING_VERSION, SCHEMAS
from dtccli.store.tables import VERSION_KEY, Table, is_parquet

_PARTS = "*=*/part-*.parquet"
_SAME_IN_ALL_PARTS = (
    "symbol",
    "interval",
    "session",
    "layout",
    "adjusted",
    "price_multiplier",
    "tick_size",
    "replayed",
)
_MINUTE_BARS = Interval(60)
_RUNS_AHEAD = 4  # with only one, each thread often waits for the other
_REUSED_BYTES = 16 * 2**20  # glibc takes no notice of a block above 32 MB


class StoredSeries:
    """This reads one symbol's stored rows. `series` is what they say of themselves."""

    def __init__(
        self,
        path: Path,
        label: Label,
        parts: list[Part],
        recorded: Mapping[str, list[Path]] | None = None,
    ) -> None:
        """Take a recording's trades as `parts`, and the files of all its tables as `recorded`."""
        self.path = path
        self.series = label.series
        self.is_complete = label.complete
        self.is_recording = recorded is not None
        self.has_label = True
        """False if `series` was worked out from the rows."""
        self.doubt: Doubt | None = None
        """Set if the rows are too few to prove the interval that was worked out."""
        self.lacks_session = False
        """Whether its bars are off the UTC grid, and nothing says where they count from."""
        self._parts = parts
        self._recorded = recorded or {}
        self._groups = [group for part in parts for group in part.groups]
        self.first = min((group.earliest for group in self._groups), default=None)
        self.last = max((group.latest for group in self._groups), default=None)

    def parts_of(self, table: str) -> list[Part]:
        """Return the parts of one table. History has only `trades`, which may be bars."""
        if table == "trades":
            return self._parts
        return _recorded_parts(self._recorded.get(table, []), table)

    def rows(
        self, start: int | None, end: int | None, columns: Sequence[str], *, coded: bool = False
    ) -> Generator[Rows, None, None]:
        """Yield these columns of the rows from `start` up to `end`, in time order."""
        with closing(GroupReader(columns, coded=coded)) as reader:
            blocks = [
                Block(group.earliest, place, partial(reader.read, group))
                for place, group in enumerate(self._groups)
                if (start is None or group.latest >= start)
                and (end is None or group.earliest < end)
            ]
            for run in in_time_order(blocks, join_rows):
                rows = run.between(start, end)
                if len(rows.time):
                    yield rows

    def tables(self, start: int | None, end: int | None) -> Iterator[Table]:
        """Yield the rows with all the columns of history, of which a recording has only some."""
        schema = schema_for(self.series.interval)
        for table, _ in self.rows(start, end, schema.names):
            for field in (each for each in schema if each.name not in table.column_names):
                value = pa.scalar(1 if field.name == "trades" else None, field.type)
                table = table.append_column(field, pa.repeat(value, table.num_rows))
            yield table

    def records(self, start: int | None, end: int | None) -> Iterator[Records]:
        """Yield the rows as records from which bars can be built."""
        columns = BARS.names
        open_interest = self.has_open_interest
        if self.series.interval.is_tick:
            columns = ["time", "price", "size", "side"]
            if not all(part.counts_are_one for part in self._parts):
                columns.append("trades")
        unknown = self._unknown_volumes()
        _keep_freed_memory()
        for rows in _read_ahead(self.rows(start, end, columns, coded=True)):
            records = records_of(rows.table, open_interest=open_interest)
            if unknown:
                records = records._replace(**dict.fromkeys(unknown, np.full(records.rows, np.nan)))
            yield records

    def _unknown_volumes(self) -> list[str]:
        """Name the volumes that ticks with no sizes, or no sides, cannot give. They are not 0."""
        if all(part.lacks_sizes for part in self._parts):
            return ["volume", "bid_volume", "ask_volume"]
        if all(part.lacks_sides for part in self._parts):
            return ["bid_volume", "ask_volume"]
        return []

    @property
    def has_open_interest(self) -> bool:
        """Say whether the bars have open interest in place of a count of trades.

        A server's daily bars do. Those built from ticks do not.
        """
        if not self.series.interval.is_daily:
            return False
        runs = self.rows(None, None, ["time", "open_interest"])
        return any(rows.table["open_interest"].null_count < len(rows.time) for rows in runs)

    def lies_on(self, grid: Grid) -> bool:
        """Say whether each row has the time of a bar of this grid."""
        for rows in self.rows(None, None, ["time"]):
            # In a stretch of bars one after another, the first and the last speak for all.
            breaks = np.diff(rows.time) != grid.interval.micros
            ends = rows.time[np.append(True, breaks) | np.append(breaks, True)]
            if any(grid.stamp(time) != time for time in ends.tolist()):
                return False
        return True

    def require_known_length(self, *, unless_merged_to: Interval | None = None) -> None:
        """Raise InvalidInput if the length of the bars is in doubt.

        `unless_merged_to` is an interval that the caller will merge them to. The doubt does no
        harm if both of the possible lengths give the same bars of that interval.
        """
        if self.doubt is None:
            return
        if unless_merged_to and self.series.grid.makes(unless_merged_to):
            is_off_grid = self.series.interval.is_daily and not self.lies_on(self.series.grid)
            if not (is_off_grid or self.lacks_session):
                return
        raise InvalidInput(
            f"{self.path} has too few rows to show their length: {self.doubt}. Say which with "
            f"--source-interval {self.doubt.longer} or {self.doubt.shorter}."
        )

    def warn_of_gaps(self, start: int | None, end: int | None, notify: Notify) -> None:
        if not self.is_complete:
            notify(f"warning: {self.path} is unfinished or was altered; see `history --update`")
        if gaps := touching(self.gaps, start, end):
            which = "a gap" if len(gaps) == 1 else f"{len(gaps):,} gaps, the first"
            what = f"the recording of {self.series.symbol}" if self.is_recording else self.path
            notify(
                f"warning: {what} has {which} from {show_micros(gaps[0].start)} "
                f"to {show_micros(gaps[0].end)}, so trades may be missing"
            )

    @property
    def gaps_to_pass_on(self) -> tuple[StoredGap, ...]:
        """Return the gaps for anything built from these rows.

        An unfinished end counts as one, so that the result cannot pass for whole.
        """
        if self.is_complete or self.last is None:
            return self.gaps
        end = max(self.series.end or 0, self.last + 1)
        return (*self.gaps, StoredGap(self.last, end, "its source was not complete"))

    @cached_property
    def gaps(self) -> tuple[StoredGap, ...]:
        """Return the gaps that the label lists, and those in a recording's `gaps` table."""
        found = list(self.series.gaps)
        with closing(GroupReader(["time", "until", "reason"], coded=False)) as reader:
            for group in (group for part in self.parts_of("gaps") for group in part.groups):
                table, times = reader.read(group)
                ends = values_of(table, "until", 0).tolist()
                reasons = table["reason"].to_pylist()
                for start, end, reason in zip(times.tolist(), ends, reasons, strict=True):
                    found.append(StoredGap(start, end, reason or ""))
        return tuple(sorted(found))


def _read_ahead(runs: Generator[Rows, None, None]) -> Iterator[Rows]:
    """Decode the next few runs on a second thread, while the caller works on this one."""
    with closing(runs), ThreadPoolExecutor(1, "dtc-read") as thread:
        coming = deque(thread.submit(next, runs, None) for _ in range(_RUNS_AHEAD))
        while (run := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, runs, None))
            yield run


def _keep_freed_memory() -> None:
    """Make the allocator reuse one run's memory for the next, which is faster than new pages.

    glibc keeps up to twice the largest block that was freed, so this allocates one and drops it.
    """
    np.empty(_REUSED_BYTES, np.uint8)


def find_symbols(path: Path, *, everything: bool = False) -> list[Path]:
    """Return the file itself, or the folder of each symbol in a dataset or a recording.

    `everything` adds recorded symbols that have no trades, and allows both kinds in one folder.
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
    folders = history + recorded
    if not folders:
        raise FileError(f"{path} holds no dataset of dtc's, and no recorded trades")
    return folders


def _symbols_in(root: Path) -> list[Path]:
    return sorted(each for each in root.glob("symbol=*") if any(each.glob(_PARTS)))


def open_stored(
    path: Path,
    cleanup: ExitStack,
    notify: Notify,
    options: ReadOptions = NO_OPTIONS,
    *,
    profiles: bool = False,
) -> StoredSeries:
    """Open a path that `find_symbols` gave. `cleanup` removes the copy that a file may need.

    Volume by price is neither ticks nor bars, so it is refused without `profiles`.
    """
    if path.is_dir() or not path.exists():
        stored = _open_folder(path, cleanup, notify, options)
    elif path.suffix.lower() == ".scid":
        raise InvalidInput(f"{path} is Sierra Chart's own file, which `dtc convert` reads")
    else:
        stored = _open_file(path, cleanup, notify, options)
    if stored.series.layout == "profile" and not profiles:
        raise InvalidInput(f"{path} holds volume by price. Give the ticks that it was made from.")
    held = stored.series.interval
    if options.interval not in (None, held):
        kind = "ticks" if held.is_tick else f"{held} bars"
        notify(f"warning: --source-interval is not used for {path}, which holds {kind}")
    return stored


def open_alike(
    paths: Sequence[Path], cleanup: ExitStack, notify: Notify, options: ReadOptions
) -> list[StoredSeries]:
    """Open sources that must share one interval. A source in doubt gets that of the others."""
    opened: dict[Path, StoredSeries] = {}
    for path in paths:
        with suppress(FileError):  # if the length was not the cause, it is raised again below
            opened[path] = open_stored(path, cleanup, notify, options)
    sure = {path: each for path, each in opened.items() if not each.doubt}
    lengths = {each.series.interval for each in sure.values()} - {Interval(0)}
    if len(lengths) == 1 and options.interval is None:
        options = options._replace(interval=lengths.pop())
        for path in sorted(opened.keys() - sure.keys()):
            notify(f"{path} is read as {options.interval} bars, like the other contracts")
        opened = sure
    return [opened.get(path) or open_stored(path, cleanup, notify, options) for path in paths]


def _open_folder(
    folder: Path, cleanup: ExitStack, notify: Notify, options: ReadOptions
) -> StoredSeries:
    """Open a symbol's folder. Only the parts of a recording have a `sequence` column."""
    paths = _parts_in(folder)
    if paths and "sequence" not in Part(paths[0]).schema.names:
        return _open_dataset(folder, list(map(Part, paths)), cleanup, notify, options)
    _warn_of_unused_columns(folder, options, notify)
    whole = folder.resolve()
    recorded = {table: _parts_in(whole.parent.parent / table / whole.name) for table in SCHEMAS}
    trades = _recorded_parts(paths, "trades")
    samples = trades or [Part(each[0]) for each in recorded.values() if each]
    if not samples:
        raise FileError(f"{folder} holds no data")
    return StoredSeries(folder, _common_label(samples, _recorded_label), trades, recorded)


def _open_dataset(
    folder: Path, parts: list[Part], cleanup: ExitStack, notify: Notify, options: ReadOptions
) -> StoredSeries:
    """Open the parts where they lie, and those that another program saved again through a copy."""
    is_finished = (folder / FINISHED).exists()
    own = list(filter(_is_as_written, parts))
    if own == parts:
        _warn_of_unused_columns(folder, options, notify)
        return StoredSeries(folder, _common_label(parts)._replace(complete=is_finished), parts)
    from dtccli.store.history.importing import import_parts

    labelled = [part for part in parts if VERSION_KEY in part.metadata]
    known = _common_label(labelled, _stated_label) if labelled else None
    if known and VERSION_KEY not in parts[-1].metadata:
        # An earlier part has the end of the download that wrote it, which updates have passed.
        known = known._replace(series=known.series.changed(end=None))
    if known is None:
        paths = [part.path for part in parts]
        label, copy, doubt = import_parts(paths, None, _temporary_folder(cleanup), options, notify)
        stored = StoredSeries(folder, label._replace(complete=is_finished), [copy])
        return _unlabelled(stored, doubt)
    for place, part in enumerate(parts):
        if part not in own:
            imported = import_parts([part.path], known, _temporary_folder(cleanup), options, notify)
            parts[place] = imported.copy
    return StoredSeries(folder, known._replace(complete=is_finished), parts)


def _is_as_written(part: Part) -> bool:
    return VERSION_KEY in part.metadata and _has_columns_of(_stated_label(part), part)


def _parts_in(folder: Path) -> list[Path]:
    """Return the parts by their numbers, which in a recording is the order of their rows."""

    def order(part: Path) -> tuple[int, Path]:
        return int(re.sub(r"\D.*", "", part.name.removeprefix("part-")) or 0), part

    found = list(folder.glob("*=*/*.parquet"))
    markers = [each for each in found if each.name == MARKER]
    if markers:
        raise FileError(
            f"the parts in {markers[0].parent} are being merged. Try again, "
            "or if that was interrupted, finish it with `dtc data compact`."
        )
    return sorted((each for each in found if each.name.startswith("part-")), key=order)


def _recorded_parts(paths: list[Path], table: str) -> list[Part]:
    """Open the parts, and skip one whose rows are all in an earlier part of its day."""
    parts: list[Part] = []
    reached: dict[Path, int | None] = {}  # by day, since a late row goes to an earlier day's folder
    for part in map(Part, paths):
        if VERSION_KEY in part.metadata:
            _recorded_label(part)  # a later version is refused as that
        _require_table(part, table)
        before = reached.get(part.path.parent)
        is_copy = before and part.last_sequence and part.last_sequence <= before
        if not is_copy:
            parts.append(part)
            reached[part.path.parent] = part.last_sequence
    return parts


def _require_table(part: Part, table: str) -> None:
    if (part.schema.names, part.schema.types) != (SCHEMAS[table].names, SCHEMAS[table].types):
        raise InvalidInput(f"{part.path} holds no {table}. Name the recording's own folder.")


def _recorded_label(part: Part) -> Label:
    metadata = part.metadata
    if metadata.get(VERSION_KEY, "") not in map(str, range(1, RECORDING_VERSION + 1)):
        raise FileError(f"{part.path} was not written by dtc, or needs a newer dtc")
    symbol = metadata.get("dtc.symbol", "")
    server = metadata.get("dtc.server", "")
    series = Series(symbol, Interval(0), server=server, replayed=REPLAY_KEY in metadata)
    return Label(series.changed(demo=metadata.get("dtc.demo") == "true"), complete=True)


def _stated_label(part: Part) -> Label:
    if VERSION_KEY in part.metadata and "sequence" in part.schema.names:
        label = _recorded_label(part)
        _require_table(part, "trades")
        return label
    if VERSION_KEY in part.metadata and "dtc.interval" not in part.metadata:
        raise FileError(f"{part.path} does not hold bars or ticks as `dtc history` writes them")
    return Label.from_metadata(part.metadata, part.path)


def _has_columns_of(label: Label, part: Part) -> bool:
    return part.schema.equals(schema_for(label.series.interval, label.series.layout))


def _label_of(part: Part) -> Label:
    label = _stated_label(part)
    if "sequence" not in part.schema.names and not _has_columns_of(label, part):
        raise FileError(f"{part.path} does not have the columns that dtc writes")
    return label


def _common_label(parts: list[Part], label_of: Callable[[Part], Label] = _label_of) -> Label:
    """Return one label for all the parts: the first has the start, and the last the end."""
    labels = list(map(label_of, parts))
    first = labels[0].series
    last = labels[-1].series
    for part, other in zip(parts, labels, strict=True):
        for name in _SAME_IN_ALL_PARTS:
            if getattr(other.series, name) != getattr(last, name):
                differs = "replay label" if name == "replayed" else name.replace("_", " ")
                raise FileError(f"{part.path} and {parts[-1].path} differ in their {differs}")
    gaps = tuple(sorted({gap for label in labels for gap in label.series.gaps}))
    return labels[-1]._replace(series=last.changed(start=first.start, days=first.days, gaps=gaps))


def _open_file(
    path: Path, cleanup: ExitStack, notify: Notify, options: ReadOptions
) -> StoredSeries:
    """Open dtc's own Parquet where it lies, and any other file through a copy."""
    if is_parquet(path):
        part = Part(path)
        if VERSION_KEY in part.metadata:
            label = _stated_label(part)
            if "sequence" in part.schema.names or _has_columns_of(label, part):
                _warn_of_unused_columns(path, options, notify)
                return StoredSeries(path, label, [part])
    from dtccli.store.history.importing import import_file

    file = HistoryFile(path)
    label, copy, doubt = import_file(file, _temporary_folder(cleanup), options, notify)
    stored = StoredSeries(path, label, [copy])
    return stored if file.label else _unlabelled(stored, doubt)


def _temporary_folder(cleanup: ExitStack) -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dtc-")))


def _unlabelled(stored: StoredSeries, doubt: Doubt | None) -> StoredSeries:
    """Mark rows whose series was worked out from themselves."""
    stored.has_label = False
    stored.doubt = doubt
    stored.lacks_session = bool(stored.series.interval.seconds) and _lacks_session(stored)
    return stored


def _warn_of_unused_columns(path: Path, options: ReadOptions, notify: Notify) -> None:
    if options.columns:
        notify(f"warning: --columns is not used for {path}, which is as dtc wrote it")


def _lacks_session(stored: StoredSeries) -> bool:
    """Say whether the bars seem to count from the open of a session that is not named.

    Bars that are stamped with their first trades are off the grid too, but by odd seconds.
    """
    grid = stored.series.grid
    if grid.interval.is_daily or not stored.lies_on(Grid(_MINUTE_BARS)):
        return False
    return not stored.lies_on(grid)
