"""Saving a series into a Hive-partitioned dataset: symbol=S/date=D/part-0.parquet, or year=Y.

Parts appear oldest first, each by a rename, so whatever stops a run leaves a start that
`--update` can carry on from. An empty `_SUCCESS` file marks a symbol whose download finished.
"""

import contextlib
from pathlib import Path

import numpy as np

from dtccli.errors import FileError, InvalidInput
from dtccli.files import (
    cannot_write,
    emptied,
    keep_access,
    rename,
    sync_folder,
    work_folder,
    writing,
)
from dtccli.model.series import Series
from dtccli.model.times import DAY, now_micros
from dtccli.store.history.metadata import Label
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import Chronology, schema_for
from dtccli.store.history.updating import (
    Notify,
    Saved,
    Source,
    already_there,
    continuation,
    extend,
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
                parts = sorted(folder.glob(_PARTS))
                if parts and not (force or update):
                    raise already_there(folder)
                if parts and force:
                    rows = _replace(source, series, folder, work)
                else:
                    rows = _add(source, series, folder, work, parts, notify)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return Saved(series.symbol, str(folder), rows)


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
    stored = HistoryFile(parts[-1]) if parts else None
    if stored and stored.label:
        stored.label = stored.label._replace(complete=(folder / FINISHED).exists())
        if len(parts) > 1 and stored.label.series.start is None:
            series = series.changed(start=None)  # the last part cannot say where the data begins
        series = continuation(stored, series, notify)
    had = stored.tally.rows if stored else 0
    with contextlib.closing(_Parts(folder, series, work)) as writer:
        failure = extend(source, series, stored, writer.write)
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
    def __init__(self, folder: Path, series: Series, work: Path) -> None:
        self.rows = 0
        self.published: list[Path] = []
        self._folder = folder
        self._series = series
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

    def _publish(self, *, complete: bool) -> None:
        file, self._file = self._file, None
        if file is None:
            return
        with file:
            file.finish(Label(self._series, complete).as_metadata())
            (self._folder / FINISHED).unlink(missing_ok=True)
            target, other = (file.path, partial_of(file.path))[:: 1 if complete else -1]
            # Replace, then rename, so that no reader ever meets both names.
            file.publish(other if other.exists() else target)
            if other.exists():
                rename(other, target)
        self.published.append(target)
