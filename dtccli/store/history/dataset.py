"""This module saves a series into a Hive dataset: symbol=S/date=D/part-0.parquet, or year=Y.

Parts appear oldest first, each by a rename, so whatever stops a run leaves a start that
`--update` can carry on from. A backfill adds rows before the stored ones. Its parts appear newest
first, once all have come, so they too never leave a gap.

An empty `_SUCCESS` file marks a symbol whose download finished.
"""

import contextlib
import glob
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from dtccli import clock
from dtccli.errors import FileError, InvalidInput
from dtccli.files import (
    cannot_write,
    emptied,
    keep_access,
    make_folder,
    rename,
    sync_folder,
    work_folder,
    writing,
)
from dtccli.model.series import Series
from dtccli.model.storedgaps import touching
from dtccli.model.times import DAY
from dtccli.store.history.metadata import Label
from dtccli.store.history.parts import Part
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.refetching import Refetch, nothing_to_refetch
from dtccli.store.history.schemas import Chronology, schema_for
from dtccli.store.history.sources import Notify, TableSource
from dtccli.store.history.updating import (
    Extension,
    Saved,
    UpdatePlan,
    already_there,
    continuation,
    partial_of,
)
from dtccli.store.tables import Table, TableFile, partition_of, split_by_period, times_of

PART = "part-0.parquet"
FINISHED = "_SUCCESS"
_PARTS = "*=*/part-0*.parquet"


def save_dataset(
    source: TableSource, series: Series, root: Path, notify: Notify, *, force: bool, update: bool
) -> Saved:
    """Save the series in its symbol's folder. `force` replaces it, and `update` extends it."""
    folder = root / partition_of(series.symbol)
    with _changing(folder) as work:
        _check_neighbours(root, folder, series)
        parts = parts_of(folder)
        if parts and not (force or update):
            raise already_there(folder)
        if parts and force:
            rows = _replace(source, series, folder, work)
        else:
            rows = _add(source, series, folder, work, parts, notify)
    return Saved(series.symbol, str(folder), rows)


def refetch_dataset(source: TableSource, asked: Series, root: Path, notify: Notify) -> Saved:
    """Replace the asked range of a symbol's rows. Its parts change only once all have come."""
    folder = root / partition_of(asked.symbol)
    with _changing(folder) as work:
        parts = list(_filled(parts_of(folder)))
        if not parts or not (folder / FINISHED).exists():
            raise nothing_to_refetch(folder)
        refetch = _plan_refetch(asked, parts)
        touched = _parts_touched(parts, refetch)
        staging = work / "refetched"
        with contextlib.closing(_PartWriter(staging, lambda: refetch.series, work)) as writer:
            refetch.run(source, list(map(HistoryFile, touched)), writer.write, notify)
            if writer.rows:
                writer.finish(complete=True)
        names = [part.relative_to(staging) for part in writer.published]
        _move_in(names, staging, folder, parts[0].path)
        for emptied_part in set(touched) - {folder / name for name in names}:
            emptied_part.unlink()  # its rows, which were out of order, are in a neighbour now
        if refetch.filled:  # this is last, so that a kill leaves no hole unmarked
            for part in parts_of(folder):
                _unmark_filled_gaps(HistoryFile(part), refetch, work)
    return Saved(asked.symbol, str(folder), refetch.rows_added)


@contextlib.contextmanager
def _changing(folder: Path) -> Iterator[Path]:
    """Lock a symbol's folder against other writers, and yield an empty work folder."""
    try:
        with writing(folder):
            work = work_folder(folder.parent, folder.name)
            if (work / "old").is_dir() and not folder.exists():
                (work / "old").rename(folder)  # a replacement was killed halfway
            with emptied(work):
                yield work
    except OSError as error:
        raise cannot_write(folder, error) from None


def symbol_folders(root: Path) -> list[tuple[str, Path]]:
    """Return the name and the path of each symbol's folder, sorted by name.

    A folder that a killed --force had moved aside is found where it waits.
    """
    whole = root.resolve()
    found = {}
    # A work folder is beside the dataset where possible, and otherwise inside it.
    for place in (whole.parent, whole):
        for work in place.glob(f".{glob.escape(whole.name)}.symbol=*.tmp"):
            name = work.name.removeprefix(f".{whole.name}.").removesuffix(".tmp")
            found[name] = work / "old"
    for folder in root.glob("symbol=*"):
        found[folder.name] = folder
    return sorted(found.items())


def parts_of(folder: Path) -> list[Path]:
    return sorted(folder.glob(_PARTS))


def _check_neighbours(root: Path, folder: Path, series: Series) -> None:
    """Refuse a series of another kind than the other symbols, as all are read as one table."""
    neighbour = _label_of_a_neighbour(root, folder)
    if neighbour is None:
        return
    for name in ("interval", "session", "layout"):
        held = getattr(neighbour.series, name)
        asked = getattr(series, name)
        if held != asked:
            raise InvalidInput(f"{root} holds {name} {held or 'none'}, not {asked or 'none'}")


def _label_of_a_neighbour(root: Path, folder: Path) -> Label | None:
    for other in root.glob("symbol=*"):
        if other.name == folder.name:
            continue
        for part in other.glob(_PARTS):
            try:
                return HistoryFile(part).label
            except FileError:
                continue  # its own writer may be replacing it
    return None


def _replace(source: TableSource, series: Series, folder: Path, work: Path) -> int:
    """Save the series anew in the work folder, and then put it in the place of the old one."""
    rows = _add(source, series, work / "new", work, [], lambda _: None)
    for new in (work / "new", *(work / "new").rglob("*")):
        keep_access(folder / new.relative_to(work / "new"), new)
    folder.rename(work / "old")
    try:
        (work / "new").rename(folder)
    except BaseException:
        (work / "old").rename(folder)
        raise
    sync_folder(folder.parent)
    return rows


def _add(
    source: TableSource, series: Series, folder: Path, work: Path, parts: list[Path], notify: Notify
) -> int:
    """Add the rows that belong before and after the stored parts, and return their number."""
    if not parts:
        return _append(source, UpdatePlan(series), folder, work, None, notify)
    stored = _last_part(folder)
    front = _first_part(parts, series)
    plan = continuation(stored, series, notify, front)
    rows = 0
    if plan.earlier:
        rows = _prepend(source, plan.series, folder, work, front, notify)
        if front.path == stored.path:  # the last part has just been rewritten
            stored = _last_part(folder)
            stored.scan(series)
            # Drop the gaps after the last stored row, since the later download meets them again.
            known_gaps = stored.label.series.gaps if stored.label else ()
            gaps = touching(known_gaps, None, stored.tally.last)
            plan = plan._replace(series=plan.series.changed(gaps=gaps))
    if plan.later:
        rows += _append(source, plan._replace(earlier=False), folder, work, stored, notify)
    return rows


def _last_part(folder: Path) -> HistoryFile:
    """Return the last part, labelled as complete only if the whole download is."""
    part = HistoryFile(parts_of(folder)[-1])
    if part.label:
        part.label = part.label._replace(complete=(folder / FINISHED).exists())
    return part


def _filled(paths: list[Path]) -> Iterator[Part]:
    """Yield the parts that have rows. One whose times cannot be found must not pass for empty."""
    for part in map(Part, paths):
        if not part.has_times:
            raise FileError(
                f"cannot update {part.path}: its first column is no longer dtc's time in UTC "
                "microseconds. It is untouched; --force downloads the symbol anew."
            )
        if part.groups:
            yield part


def _label_of(part: HistoryFile) -> Label:
    if part.label is None:
        raise FileError(
            f"no part beside {part.path} has dtc's metadata. Give --update the symbol and "
            "--interval, with no range, and then run this again."
        )
    return part.label


def _first_part(parts: list[Path], asked: Series) -> HistoryFile:
    """Return the part that says where the data starts. It is scanned if a start is asked for."""
    filled = list(islice(_filled(parts), 2))
    front = HistoryFile(filled[0].path if filled else parts[0])
    if asked.start is not None:
        front.require_same(asked)
        front.scan(asked)
        # A tick out of order is stored where it came, so the earliest may be in the second part.
        for second in filled[1:]:
            if min(group.earliest for group in second.groups) < (front.earliest or 0):
                other = HistoryFile(second.path)
                other.scan(asked)
                front.earliest = other.earliest
                front.head = other.head
    return front


def _prepend(
    source: TableSource,
    series: Series,
    folder: Path,
    work: Path,
    front: HistoryFile,
    notify: Notify,
) -> int:
    """Add the rows that come before `front`, the first stored part, and return their number.

    The earlier parts and a longer copy of `front` are staged, and then moved in, newest first.
    """
    label = _label_of(front)
    own = label.series
    staging = work / "earlier"
    series = series.changed(end=own.end, gaps=own.gaps)
    extension = Extension(source, UpdatePlan(series, earlier=True, later=False), notify)
    with contextlib.closing(
        _PartWriter(staging, lambda: extension.series, work, staged=True)
    ) as writer:
        extension.run(front, writer.write)
        writer.finish(complete=label.complete)
    for staged in reversed(writer.published):
        target = folder / staged.relative_to(staging)
        if target.parent == front.path.parent:
            target = front.path
        _put_in_place(staged, target, like=front.path)
    if front.path.parent.name != writer.published[-1].parent.name:
        front.path.unlink()  # its only bar, made whole, begins in the year before
    return writer.rows - front.tally.rows


def _append(
    source: TableSource,
    plan: UpdatePlan,
    folder: Path,
    work: Path,
    stored: HistoryFile | None,
    notify: Notify,
) -> int:
    """Add the later rows and count them. If the source fails, the rows so far are kept."""
    # The last stored part is written again, so the writer counts its rows too.
    old_rows = stored.tally.rows if stored else 0
    extension = Extension(source, plan, notify)
    with contextlib.closing(_PartWriter(folder, lambda: extension.series, work)) as writer:
        failure = extension.run(stored, writer.write)
        if failure and writer.rows <= old_rows:
            raise failure
        writer.finish(complete=failure is None)
    if stored and not old_rows and writer.rows and stored.path not in writer.published:
        stored.path.unlink(missing_ok=True)  # it only stood for an empty result
    if failure:
        notify(f"kept {writer.rows - old_rows:,} rows in {folder}; --update finishes the download")
        raise failure
    (folder / FINISHED).touch()
    return writer.rows - old_rows


def _plan_refetch(asked: Series, parts: list[Part]) -> Refetch:
    labelled = [_label_of(HistoryFile(part.path)).series for part in parts]
    gaps = tuple(sorted({gap for series in labelled for gap in series.gaps}))
    held = labelled[-1].changed(start=labelled[0].start, days=labelled[0].days, gaps=gaps)
    groups = [group for part in parts for group in part.groups]
    extent = min(group.earliest for group in groups), max(group.latest for group in groups)
    return Refetch(asked, held, extent, HistoryFile(parts[-1].path))


def _parts_touched(parts: list[Part], refetch: Refetch) -> list[Path]:
    """Return the parts from the first to the last that has rows of the range's days or years."""
    unit = "datetime64[D]" if refetch.series.interval.is_tick else "datetime64[Y]"
    first, last = np.array([refetch.start, refetch.end - 1], "datetime64[us]").astype(unit)
    start, end = np.array([first, last + 1]).astype("datetime64[us]").astype(np.int64).tolist()
    places = [
        place
        for place, part in enumerate(parts)
        if any(group.latest >= start and group.earliest < end for group in part.groups)
    ]
    return [part.path for part in parts[places[0] : places[-1] + 1]] if places else []


def _move_in(names: list[Path], staging: Path, folder: Path, front: Path) -> None:
    """Move staged parts in. Those before `front` go newest first, so that a kill leaves no hole."""
    earlier = [name for name in names if folder / name < front]
    for name in [*names[len(earlier) :], *reversed(earlier)]:
        _put_in_place(staging / name, folder / name, like=front)


def _put_in_place(staged: Path, target: Path, *, like: Path) -> None:
    keep_access(like, staged)
    make_folder(target.parent)
    rename(staged, target)
    sync_folder(target.parent)
    sync_folder(target.parent.parent)


def _unmark_filled_gaps(part: HistoryFile, refetch: Refetch, work: Path) -> None:
    """Write a part again if its label lists a gap that has now been filled."""
    if not (part.label and refetch.filled.intersection(part.label.series.gaps)):
        return
    series = refetch.without_filled_gaps(part.label.series)
    with TableFile(part.path, schema_for(series.interval), work / "part.tmp") as file:
        for table in part.tables(series):
            file.write(table)
        file.finish(part.label._replace(series=series).as_metadata())
        file.publish()


class _PartWriter:
    """This writes rows into one part for each day of ticks, or for each year of bars.

    `described` gives the series as it stands now, since its gaps are known only as the rows come.
    """

    def __init__(
        self, folder: Path, described: Callable[[], Series], work: Path, *, staged: bool = False
    ) -> None:
        self.rows = 0
        self.published: list[Path] = []
        self._folder = folder
        self._described = described
        self._staged = staged
        self._series = described()
        self._temporary = work / "part.tmp"
        is_tick = self._series.interval.is_tick
        self._key = "date" if is_tick else "year"
        self._unit = "D" if is_tick else "Y"
        self._period = ""
        self._chronology = Chronology(self._series.title, DAY)
        self._file: TableFile | None = None

    def write(self, table: Table) -> None:
        self._chronology.check(times_of(table))
        for period, rows in split_by_period(table, self._unit):
            # A tick of an earlier period that comes out of order stays in the current part.
            if self._file is None or period > self._period:
                self._publish(complete=True)
                self._file = self._begin(period)
            self._file.write(rows)
            self.rows += rows.num_rows

    def finish(self, *, complete: bool) -> None:
        if not self.rows:
            # An empty part keeps the schema and the label, for readers and for --update.
            self._file = self._begin(self._period_for_no_rows())
        self._publish(complete=complete)

    def _period_for_no_rows(self) -> str:
        """Return the first period that has a part, or else that of the series' start."""
        existing = [part.parent.name.partition("=")[2] for part in self._folder.glob(_PARTS)]
        moment = np.int64(self._series.start or clock.micros()).view("datetime64[us]")
        return min(existing, default=str(moment.astype(f"datetime64[{self._unit}]")))

    def close(self) -> None:
        if self._file:
            self._file.discard()

    def _begin(self, period: str) -> TableFile:
        self._period = period
        path = self._folder / f"{self._key}={period}" / PART
        schema = schema_for(self._series.interval, self._series.layout)
        return TableFile(path, schema, self._temporary)

    def _label_series(self) -> Series:
        """Return the series for this part's label.

        A staged part is the dataset's first for a moment, so it must claim no earlier start.
        """
        if not (self._staged and self.published):
            return self._described()
        return self._described().changed(start=int(np.datetime64(self._period, "us").astype(int)))

    def _publish(self, *, complete: bool) -> None:
        """Put the open part in place, under its partial name unless it is complete."""
        file = self._file
        self._file = None
        if file is None:
            return
        with file:
            file.finish(Label(self._label_series(), complete).as_metadata())
            (self._folder / FINISHED).unlink(missing_ok=True)
            if complete:
                target = file.path
                former_name = partial_of(file.path)
            else:
                target = partial_of(file.path)
                former_name = file.path
            # Replace, then rename, so that no reader ever meets both names.
            file.publish(former_name if former_name.exists() else target)
            if former_name.exists():
                rename(former_name, target)
        self.published.append(target)
