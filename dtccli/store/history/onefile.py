"""Saving a series as one file. Its name only ever holds a whole download."""

from itertools import count
from pathlib import Path

from dtccli.errors import FileError, InvalidInput
from dtccli.files import FileHeld, check_replaceable, is_stream, publish, writing
from dtccli.model.series import Series
from dtccli.store.history.metadata import Label, Tally, coming_sidecar_of, sidecar_of, sidecar_text
from dtccli.store.history.reading import HistoryFile, own_sidecar
from dtccli.store.history.schemas import schema_for
from dtccli.store.history.sources import Notify, Source
from dtccli.store.history.updating import (
    Extension,
    Plan,
    Saved,
    already_there,
    continuation,
    partial_of,
    whole_of,
)
from dtccli.store.tables import Table, TableFile, format_of, times_of


def save_file(
    source: Source, series: Series, path: Path, notify: Notify, *, force: bool, update: bool
) -> Saved:
    format_of(path)
    if is_stream(path):
        if update:
            raise InvalidInput(f"{path} is a device or a pipe, so there is nothing to --update")
        return _pour(source, series, path)
    named, path = path, whole_of(path) if update else path
    names_partial = named != path
    path = path.resolve() if path.is_symlink() else path
    with writing(path):
        stored, plan = (
            _starting_point(path, series, notify, names_partial) if update else (None, Plan(series))
        )
        if path.exists() and not (force or update):
            raise already_there(path)
        check_replaceable(path)
        with TableFile(path, schema_for(series.interval, series.layout)) as file:
            return _download(source, plan, file, stored, notify)


def _pour(source: Source, series: Series, path: Path) -> Saved:
    """As to stdout: only the exit code tells whether all of it came."""
    with TableFile(path, schema_for(series.interval, series.layout)) as file:
        for table in source(series):
            file.write(table)
        file.finish(Label(series, complete=True).as_metadata())
        file.publish()
    return Saved(series.symbol, str(path), file.rows)


def _download(
    source: Source, plan: Plan, file: TableFile, stored: HistoryFile | None, notify: Notify
) -> Saved:
    path, tally = file.path, Tally(file.path)
    had = stored.tally.rows if stored else 0
    cut_at = stored.tally.last if stored and stored.is_cut else None
    fetched_again = 0

    def write(table: Table) -> None:
        nonlocal fetched_again
        file.write(table)
        tally.add(table)
        if cut_at is not None:
            fetched_again += int((times_of(table) <= cut_at).sum())

    extension = Extension(source, plan, notify)
    failure, series = extension.run(stored, write), extension.series
    if failure is None:
        poorer = stored and (fetched_again < had or not tally.reaches_back_to(stored.tally))
        if stored and cut_at is not None and poorer:
            raise FileError(
                f"{stored.path} has lost its last rows, and the server no longer has the others"
            )
        _publish(file, path, Label(series, complete=True), tally)
        if (stored and stored.path != path) or _partial_rows(path, series) is not None:
            _remove(partial_of(path))
        return Saved(series.symbol, str(path), file.rows - had)
    if file.rows > max(had, _partial_rows(path, series) or 0):
        _publish(file, partial_of(path), Label(series, complete=False), tally)
        notify(f"kept {file.rows:,} rows in {partial_of(path)}; --update finishes the download")
    raise failure


def _publish(file: TableFile, path: Path, label: Label, tally: Tally) -> None:
    file.finish(label.as_metadata())
    try:
        _name(file, path, label, tally)
    except FileHeld as error:
        names = (path.with_stem(f"{path.stem}.new{n or ''}") for n in count())
        spare = next(name for name in names if not name.exists())
        _name(file, spare, label, tally)
        raise FileError(f"{error} The {file.rows:,} rows are kept in {spare}.") from None


def _name(file: TableFile, path: Path, label: Label, tally: Tally) -> None:
    if format_of(path) == "parquet":
        file.publish(path)
        return
    coming, sidecar = coming_sidecar_of(path), sidecar_of(path)
    with file.naming_errors():
        if own_sidecar(path) == coming:
            publish(sidecar, coming.read_bytes(), like=path)
        text = sidecar_text(label, tally, file.written)
        publish(coming, text, like=path)
        try:
            file.publish(path)
        except FileError:
            if file.written.exists():
                coming.unlink()
            raise
        publish(sidecar, text, like=path)
        coming.unlink()


def _remove(path: Path) -> None:
    path.unlink(missing_ok=True)
    sidecar_of(path).unlink(missing_ok=True)
    coming_sidecar_of(path).unlink(missing_ok=True)


def _partial_rows(path: Path, series: Series) -> int | None:
    """The size of an earlier attempt at this very download, if there is one."""
    if not partial_of(path).exists():
        return None
    try:
        earlier = HistoryFile(partial_of(path))
        if not (earlier.label and earlier.holds(series)):
            return None
        if (earlier.label.series.start, earlier.label.series.days) != (series.start, series.days):
            return None
        earlier.scan(series)
    except FileError:
        return None
    return earlier.tally.rows


def _starting_point(
    path: Path, asked: Series, notify: Notify, names_partial: bool
) -> tuple[HistoryFile | None, Plan]:
    """The file to carry on from: the partial one, if finishing it loses nothing of the whole."""
    partial = HistoryFile(partial_of(path)) if partial_of(path).exists() else None
    if partial and (names_partial or not path.exists()):
        return partial, continuation(partial, asked, notify)
    if not path.exists():
        return None, Plan(asked)
    whole = HistoryFile(path)
    plan = continuation(whole, asked, notify)
    if partial and partial.holds(asked):
        resumed, ours, theirs = (
            continuation(partial, asked, lambda _: None),
            partial.tally,
            whole.tally,
        )
        covers = ours.reaches_back_to(theirs) and (
            resumed.series.end is None or resumed.series.end > (theirs.last or 0)
        )
        if covers and (ours.first != theirs.first or ours.rows > theirs.rows):
            return partial, resumed
        if not covers:
            notify(f"{partial.path} has a narrower range and is left alone; name it to finish it")
    return whole, plan
