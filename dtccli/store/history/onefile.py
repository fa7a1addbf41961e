"""This module saves a series as one file, whose name only ever holds a whole download.

The rows of an unfinished download are kept in a `.partial` file beside it.
"""

from pathlib import Path

from dtccli.errors import FileError, InvalidInput
from dtccli.files import FileHeld, check_replaceable, is_stream, publish, writing
from dtccli.model.series import Series
from dtccli.store.history.metadata import Label, Tally, coming_sidecar_of, sidecar_of, sidecar_text
from dtccli.store.history.reading import HistoryFile, own_sidecar
from dtccli.store.history.refetching import Refetch, nothing_to_refetch
from dtccli.store.history.schemas import schema_for
from dtccli.store.history.sources import Notify, TableSource
from dtccli.store.history.updating import (
    Extension,
    Saved,
    UpdatePlan,
    already_there,
    continuation,
    partial_of,
    whole_of,
)
from dtccli.store.tables import Table, TableFile, format_of, times_of


def save_file(
    source: TableSource, series: Series, path: Path, notify: Notify, *, force: bool, update: bool
) -> Saved:
    """Save the series at the path. `force` replaces a file there, and `update` extends it."""
    format_of(path)  # refuses an unknown extension before anything is fetched
    if is_stream(path):
        if update:
            raise InvalidInput(f"{path} is a device or a pipe, so there is nothing to --update")
        return _write_to_stream(source, series, path)
    user_named_partial = update and whole_of(path) != path
    if user_named_partial:
        path = whole_of(path)
    if path.is_symlink():
        path = path.resolve()
    with writing(path):
        stored = None
        plan = UpdatePlan(series)
        if update:
            stored, plan = _starting_point(path, series, notify, user_named_partial)
        if path.exists() and not (force or update):
            raise already_there(path)
        check_replaceable(path)
        with TableFile(path, schema_for(series.interval, series.layout)) as file:
            return _download(source, plan, file, stored, notify)


def refetch_file(source: TableSource, asked: Series, path: Path, notify: Notify) -> Saved:
    """Replace the asked range of the file's rows. The file changes only once all have come."""
    if is_stream(path) or not path.exists():
        raise nothing_to_refetch(path)
    if path.is_symlink():
        path = path.resolve()
    with writing(path):
        stored = HistoryFile(path)
        stored.require_same(asked)
        stored.scan(asked)
        if stored.is_unfinished or stored.is_cut or stored.earliest is None:
            raise nothing_to_refetch(path)
        held = stored.label.series if stored.label else asked.changed(start=None, end=None)
        latest = int(times_of(stored.tail[0])[0])
        refetch = Refetch(asked, held, (stored.earliest, latest), stored)
        check_replaceable(path)
        tally = Tally(path)
        with TableFile(path, schema_for(asked.interval)) as file:

            def write(table: Table) -> None:
                file.write(table)
                tally.add(table)

            refetch.run(source, [stored], write, notify)
            label = Label(refetch.without_filled_gaps(refetch.series), complete=True)
            _publish(file, path, label, tally)
    return Saved(asked.symbol, str(path), refetch.rows_added)


def _write_to_stream(source: TableSource, series: Series, path: Path) -> Saved:
    """Write to a pipe or a device, where only the exit code tells whether all of it came."""
    with TableFile(path, schema_for(series.interval, series.layout)) as file:
        for table in source(series):
            file.write(table)
        file.finish(Label(series, complete=True).as_metadata())
        file.publish()
    return Saved(series.symbol, str(path), file.rows)


def _download(
    source: TableSource,
    plan: UpdatePlan,
    file: TableFile,
    stored: HistoryFile | None,
    notify: Notify,
) -> Saved:
    """Write the stored rows and the new ones, and publish them as whole or as partial."""
    path = file.path
    tally = Tally(path)
    stored_rows = stored.tally.rows if stored else 0
    # A text file that has lost its end is fetched again, and must get back all the rows it had.
    cut_at = stored.tally.last if stored and stored.is_cut else None
    fetched_again = 0

    def write(table: Table) -> None:
        nonlocal fetched_again
        file.write(table)
        tally.add(table)
        if cut_at is not None:
            fetched_again += int((times_of(table) <= cut_at).sum())

    extension = Extension(source, plan, notify)
    failure = extension.run(stored, write)
    series = extension.series
    if failure is None:
        lacks_rows = stored and (
            fetched_again < stored_rows or not tally.reaches_back_to(stored.tally)
        )
        if stored and cut_at is not None and lacks_rows:
            raise FileError(
                f"{stored.path} has lost its last rows, and the server no longer has the others"
            )
        _publish(file, path, Label(series, complete=True), tally)
        if (stored and stored.path != path) or _partial_rows(path, series) is not None:
            _remove(partial_of(path))
        return Saved(series.symbol, str(path), file.rows - stored_rows)
    if file.rows > max(stored_rows, _partial_rows(path, series) or 0):
        _publish(file, partial_of(path), Label(series, complete=False), tally)
        notify(f"kept {file.rows:,} rows in {partial_of(path)}; --update finishes the download")
    raise failure


def _publish(file: TableFile, path: Path, label: Label, tally: Tally) -> None:
    """Give the file its name, or a spare name if another program holds that one open."""
    file.finish(label.as_metadata())
    try:
        _move_into_place(file, path, label, tally)
    except FileHeld as error:
        spare = _spare_name(path)
        _move_into_place(file, spare, label, tally)
        raise FileError(f"{error} The {file.rows:,} rows are kept in {spare}.") from None


def _spare_name(path: Path) -> Path:
    spare = path.with_stem(f"{path.stem}.new")
    number = 0
    while spare.exists():
        number += 1
        spare = path.with_stem(f"{path.stem}.new{number}")
    return spare


def _move_into_place(file: TableFile, path: Path, label: Label, tally: Tally) -> None:
    """Move the file to the path.

    A text file keeps its label in a second file, the sidecar, and the two cannot be replaced at
    once. So the new sidecar is first saved under a spare name, where a reader finds it if dtc
    crashes between the two moves.
    """
    if format_of(path) == "parquet":
        file.publish(path)
        return
    coming = coming_sidecar_of(path)
    sidecar = sidecar_of(path)
    with file.naming_errors():
        if own_sidecar(path) == coming:  # left by a crash, and about to be overwritten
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
    """Return how many rows an earlier attempt at this very download kept, if there is one."""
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
    path: Path, asked: Series, notify: Notify, user_named_partial: bool
) -> tuple[HistoryFile | None, UpdatePlan]:
    """Choose the file to carry on from, and return it with the plan for doing so.

    If both a whole file and a partial one exist, the partial one is chosen when the user named it,
    or when it has more rows and its range covers the whole file's.
    """
    partial = HistoryFile(partial_of(path)) if partial_of(path).exists() else None
    if partial and (user_named_partial or not path.exists()):
        return partial, continuation(partial, asked, notify)
    if not path.exists():
        return None, UpdatePlan(asked)
    whole = HistoryFile(path)
    plan = continuation(whole, asked, notify)
    if partial and partial.holds(asked):
        resumed = continuation(partial, asked, lambda _: None)
        ends_later = resumed.series.end is None or resumed.series.end > (whole.tally.last or 0)
        covers = ends_later and partial.tally.reaches_back_to(whole.tally)
        has_more = partial.tally.first != whole.tally.first or partial.tally.rows > whole.tally.rows
        if covers and has_more:
            return partial, resumed
        if not covers:
            notify(f"{partial.path} has a narrower range and is left alone; name it to finish it")
    return whole, plan
