"""Saving a series into a Hive-partitioned dataset: symbol=S/date=D/part-0.parquet, or year=Y.

Parts appear oldest first, each by a rename, so whatever stops a run leaves a start that
`--update` can carry on from. An empty `_SUCCESS` file marks a symbol whose download finished.
Those of a backfill appear newest first, once all have come, so they too never leave a gap.
"""

import contextlib
import glob
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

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
from dtccli.model.times import DAY, now_micros
from dtccli.store.history.metadata import Label
from dtccli.store.history.parts import Part
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import Chronology, schema_for
from dtccli.store.history.sources import Notify, Source
from dtccli.store.history.updating import (
    Extension,
    Plan,
    Saved,
    already_there,
    continuation,
    partial_of,
)
from dtccli.store.tables import Table, TableFile, partition_of, split_by_period, times_of

PART, FINISHED = "part-0.parquet", "_SUCCESS"
_PARTS = "*=*/part-0*.parquet"


def save_dataset(
    source: Source, series: Series, root: Path, notify: Notify, *, force: bool, update: bool
) -> Saved:
    folder = root / partition_of(series.symbol)
    try:
        with writing(folder):
            work = work_folder(root, folder.name)
            if (work / "old").is_dir() and not folder.exists():
                (work / "old").rename(folder)  # a replacement was killed halfway
            with emptied(work):
                _check_neighbours(root, folder, series)
                parts = parts_of(folder)
                if parts and not (force or update):
                    raise already_there(folder)
                if parts and force:
                    rows = _replace(source, series, folder, work)
                else:
                    rows = _add(source, series, folder, work, parts, notify)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return Saved(series.symbol, str(folder), rows)


def symbol_folders(root: Path) -> list[tuple[str, Path]]:
    """By name. One that a killed --force had moved aside is found where it waits."""
    whole = root.resolve()
    found = {
        work.name.removeprefix(f".{whole.name}.").removesuffix(".tmp"): work / "old"
        for place in (whole.parent, whole)
        for work in place.glob(f".{glob.escape(whole.name)}.symbol=*.tmp")
    }
    return sorted((found | {each.name: each for each in root.glob("symbol=*")}).items())


def parts_of(folder: Path) -> list[Path]:
    return sorted(folder.glob(_PARTS))


def _check_neighbours(root: Path, folder: Path, series: Series) -> None:
    """A dataset is read as one table, so all its symbols must be of one kind."""
    others = (each for each in root.glob("symbol=*") if each.name != folder.name)
    for part in (part for other in others for part in other.glob(_PARTS)):
        try:
            label = HistoryFile(part).label
        except FileError:
            continue  # its own writer may be replacing it
        for name in ("interval", "session", "layout") if label else ():
            held, asked = getattr(label and label.series, name), getattr(series, name)
            if held != asked:
                raise InvalidInput(f"{root} holds {name} {held or 'none'}, not {asked or 'none'}")
        return


def _replace(source: Source, series: Series, folder: Path, work: Path) -> int:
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
    source: Source, series: Series, folder: Path, work: Path, parts: list[Path], notify: Notify
) -> int:
    if not parts:
        return _append(source, Plan(series), folder, work, None, notify)
    stored, front = _last_part(folder), _first_part(parts, series)
    plan, rows = continuation(stored, series, notify, front), 0
    if plan.earlier:
        rows = _prepend(source, plan.series, folder, work, front, notify)
        if front.path == stored.path:
            (stored := _last_part(folder)).scan(series)
            holes = touching(
                stored.label.series.holes if stored.label else (), None, stored.tally.last
            )
            plan = plan._replace(series=plan.series.changed(holes=holes))
    if plan.later:
        rows += _append(source, plan._replace(earlier=False), folder, work, stored, notify)
    return rows


def _last_part(folder: Path) -> HistoryFile:
    part = HistoryFile(parts_of(folder)[-1])
    part.label = part.label and part.label._replace(complete=(folder / FINISHED).exists())
    return part


def _first_part(parts: list[Path], asked: Series) -> HistoryFile:
    """It says where the data starts. With a start asked for, it is scanned for its first rows."""
    filled = list(islice((part for part in map(Part, parts) if part.groups), 2))
    front = HistoryFile(filled[0].path if filled else parts[0])
    if asked.start is not None:
        front.require_same(asked)
        front.scan(asked)
        # A tick out of order stays with its neighbours, which may be those of the next day.
        for second in filled[1:]:
            if min(group.earliest for group in second.groups) < (front.earliest or 0):
                (other := HistoryFile(second.path)).scan(asked)
                front.earliest, front.head = other.earliest, other.head
    return front


def _prepend(
    source: Source, series: Series, folder: Path, work: Path, front: HistoryFile, notify: Notify
) -> int:
    """Stages the earlier parts and a longer `front`, and then moves them in."""
    assert front.label
    own, staging = front.label.series, work / "earlier"
    series = series.changed(end=own.end, holes=own.holes)
    extension = Extension(source, Plan(series, earlier=True, later=False), notify)
    with contextlib.closing(_Parts(staging, lambda: extension.series, work, staged=True)) as writer:
        extension.run(front, writer.write)
        writer.finish(complete=front.label.complete)
    for staged in reversed(writer.published):
        target = folder / staged.relative_to(staging)
        target = front.path if target.parent == front.path.parent else target
        keep_access(front.path, staged)
        make_folder(target.parent)
        rename(staged, target)
        sync_folder(target.parent)
        sync_folder(folder)
    if front.path.parent.name != writer.published[-1].parent.name:
        front.path.unlink()  # its only bar, made whole, begins in the year before
    return writer.rows - front.tally.rows


def _append(
    source: Source, plan: Plan, folder: Path, work: Path, stored: HistoryFile | None, notify: Notify
) -> int:
    had, extension = stored.tally.rows if stored else 0, Extension(source, plan, notify)
    with contextlib.closing(_Parts(folder, lambda: extension.series, work)) as writer:
        failure = extension.run(stored, writer.write)
        if failure and writer.rows <= had:
            raise failure
        writer.finish(complete=failure is None)
    if stored and not had and writer.rows and stored.path not in writer.published:
        stored.path.unlink(missing_ok=True)  # it only stood for an empty result
    if failure:
        notify(f"kept {writer.rows - had:,} rows in {folder}; --update finishes the download")
        raise failure
    (folder / FINISHED).touch()
    return writer.rows - had


class _Parts:
    """`described` gives the series, whose holes are known only as the rows come."""

    def __init__(
        self, folder: Path, described: Callable[[], Series], work: Path, *, staged: bool = False
    ) -> None:
        self.rows = 0
        self.published: list[Path] = []
        self._folder = folder
        self._described, self._staged = described, staged
        self._series = series = described()
        self._temporary = work / "part.tmp"
        self._key, self._unit = ("date", "D") if series.interval.is_tick else ("year", "Y")
        self._period = ""
        self._chronology = Chronology(series.title, DAY)
        self._file: TableFile | None = None

    def write(self, table: Table) -> None:
        self._chronology.check(times_of(table))
        for period, rows in split_by_period(table, self._unit):
            if self._file is None or period > self._period:
                self._publish(complete=True)
                self._file = self._begin(period)
            self._file.write(rows)
            self.rows += rows.num_rows

    def finish(self, *, complete: bool) -> None:
        if not self.rows:
            # An empty part keeps the schema and the label, for readers and for --update.
            existing = [part.parent.name.partition("=")[2] for part in self._folder.glob(_PARTS)]
            moment = np.int64(self._series.start or now_micros()).view("M8[us]")
            self._file = self._begin(min(existing, default=str(moment.astype(f"M8[{self._unit}]"))))
        self._publish(complete=complete)

    def close(self) -> None:
        if self._file:
            self._file.discard()

    def _begin(self, period: str) -> TableFile:
        self._period = period
        path = self._folder / f"{self._key}={period}" / PART
        schema = schema_for(self._series.interval, self._series.layout)
        return TableFile(path, schema, self._temporary)

    def _label_series(self) -> Series:
        """A staged part is the dataset's first for a moment, and must claim no earlier start."""
        if not (self._staged and self.published):
            return self._described()
        return self._described().changed(start=int(np.datetime64(self._period, "us").astype(int)))

    def _publish(self, *, complete: bool) -> None:
        file, self._file = self._file, None
        if file is None:
            return
        with file:
            file.finish(Label(self._label_series(), complete).as_metadata())
            (self._folder / FINISHED).unlink(missing_ok=True)
            target, other = (file.path, partial_of(file.path))[:: 1 if complete else -1]
            # Replace, then rename, so that no reader ever meets both names.
            file.publish(other if other.exists() else target)
            if other.exists():
                rename(other, target)
        self.published.append(target)
