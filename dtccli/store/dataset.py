"""Saving a series into a Hive-partitioned dataset: symbol=S/date=D/part-0.parquet, or year=Y.

Parts appear oldest first, each by a rename, so whatever stops a run leaves a start that
`--update` can carry on from. An empty `_SUCCESS` file marks a symbol whose download finished.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dtccli.config.files import cannot_write
from dtccli.config.paths import safe_name
from dtccli.errors import FileError, InvalidInput
from dtccli.model.series import Series
from dtccli.model.times import DAY, now_micros
from dtccli.store.chronology import Chronology
from dtccli.store.draft import Draft
from dtccli.store.label import Label
from dtccli.store.locks import writing
from dtccli.store.saving import (
    Notify,
    Saved,
    Source,
    already_there,
    continuation,
    extend,
    partial_of,
)
from dtccli.store.schemas import Table, schema_for, times_of
from dtccli.store.staging import emptied, staging_path
from dtccli.store.stored import StoredFile

PART, FINISHED = "part-0.parquet", "_SUCCESS"
_PARTS = "*=*/part-0*.parquet"


def partition_of(symbol: str) -> str:
    return f"symbol={safe_name(symbol)}"


def save_dataset(
    source: Source, series: Series, root: Path, notify: Notify, *, force: bool, update: bool
) -> Saved:
    folder = root / partition_of(series.symbol)
    try:
        with writing(folder):
            staging = staging_path(root, folder.name)
            if (staging / "old").is_dir() and not folder.exists():
                (staging / "old").rename(folder)  # a replacement was killed halfway
            with emptied(staging):
                _check_neighbours(root, folder, series)
                parts = sorted(folder.glob(_PARTS))
                if parts and not (force or update):
                    raise already_there(folder)
                if parts and force:
                    rows = _replace(source, series, folder, staging)
                else:
                    rows = _add(source, series, folder, staging, parts, notify)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return Saved(series.symbol, str(folder), rows)


def _check_neighbours(root: Path, folder: Path, series: Series) -> None:
    """A dataset is read as one table, so all its symbols must share an interval."""
    others = (each for each in root.glob("symbol=*") if each.name != folder.name)
    for part in (part for other in others for part in other.glob(_PARTS)):
        try:
            label = StoredFile(part).label
        except FileError:
            continue  # its own writer may be replacing it
        if label and label.series.interval != series.interval:
            raise InvalidInput(
                f"{root} holds interval {label.series.interval}, not {series.interval}"
            )
        return


def _replace(source: Source, series: Series, folder: Path, staging: Path) -> int:
    rows = _add(source, series, staging / "new", staging, [], lambda _: None)
    folder.rename(staging / "old")
    try:
        (staging / "new").rename(folder)
    except BaseException:
        (staging / "old").rename(folder)
        raise
    return rows


def _add(
    source: Source, series: Series, folder: Path, staging: Path, parts: list[Path], notify: Notify
) -> int:
    stored = StoredFile(parts[-1]) if parts else None
    if stored and stored.label:
        stored.label = stored.label._replace(complete=(folder / FINISHED).exists())
        if len(parts) > 1 and stored.label.series.start is None:
            series = series.changed(start=None)  # the last part cannot say where the data begins
        series = continuation(stored, series, notify)
    had = stored.tally.rows if stored else 0
    with contextlib.closing(_Parts(folder, series, staging)) as writer:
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


def split_by_period(table: Table, unit: str) -> Iterator[tuple[str, Table]]:
    """Runs of rows by UTC day (`D`) or year (`Y`). A row out of order stays with its neighbours."""
    if table.num_rows:
        periods = np.maximum.accumulate(times_of(table)).view("M8[us]")
        first, last = periods[[0, -1]].astype(f"M8[{unit}]")
        periods = periods[:1] if first == last else periods
        names, starts = np.unique(periods.astype(f"M8[{unit}]"), return_index=True)
        for name, start, end in zip(names, starts, [*starts[1:], table.num_rows], strict=True):
            yield str(name), table.slice(start, end - start)


class _Parts:
    def __init__(self, folder: Path, series: Series, staging: Path) -> None:
        self.rows = 0
        self.published: list[Path] = []
        self._folder = folder
        self._series = series
        self._temporary = staging / "part.tmp"
        self._key, self._unit = ("date", "D") if series.interval.is_tick else ("year", "Y")
        self._period = ""
        self._chronology = Chronology(series.title, DAY)
        self._draft: Draft | None = None

    def write(self, table: Table) -> None:
        self._chronology.check(times_of(table))
        for period, rows in split_by_period(table, self._unit):
            if self._draft is None or period > self._period:
                self._publish(complete=True)
                self._draft = self._begin(period)
            self._draft.write(rows)
            self.rows += rows.num_rows

    def finish(self, *, complete: bool) -> None:
        if not self.rows:
            # An empty part keeps the schema and the label, for readers and for --update.
            existing = [part.parent.name.partition("=")[2] for part in self._folder.glob(_PARTS)]
            moment = np.int64(self._series.start or now_micros()).view("M8[us]")
            self._draft = self._begin(
                min(existing, default=str(moment.astype(f"M8[{self._unit}]")))
            )
        self._publish(complete=complete)

    def close(self) -> None:
        if self._draft:
            self._draft.discard()

    def _begin(self, period: str) -> Draft:
        self._period = period
        path = self._folder / f"{self._key}={period}" / PART
        return Draft(path, schema_for(self._series.interval), self._temporary)

    def _publish(self, *, complete: bool) -> None:
        draft, self._draft = self._draft, None
        if draft is None:
            return
        with draft:
            draft.finish(Label(self._series, complete).as_metadata())
            (self._folder / FINISHED).unlink(missing_ok=True)
            target, other = (draft.path, partial_of(draft.path))[:: 1 if complete else -1]
            # Replace, then rename, so that no reader ever meets both names.
            draft.publish(other if other.exists() else target)
            if other.exists():
                os.replace(other, target)
        self.published.append(target)
