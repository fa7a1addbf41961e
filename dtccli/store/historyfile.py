"""Saving a series as one file. Its name only ever holds a whole download."""

from pathlib import Path

from dtccli.errors import FileError
from dtccli.model.series import Series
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
    whole_of,
)
from dtccli.store.schemas import Table, schema_for, times_of
from dtccli.store.sidecar import Tally, sidecar_of, write_sidecar
from dtccli.store.stored import StoredFile
from dtccli.store.writers import format_of


def save_file(
    source: Source, series: Series, path: Path, notify: Notify, *, force: bool, update: bool
) -> Saved:
    format_of(path)
    named, path = path, whole_of(path) if update else path
    names_partial = named != path
    path = path.resolve() if path.is_symlink() else path
    with writing(path):
        stored, series = (
            _starting_point(path, series, notify, names_partial) if update else (None, series)
        )
        if path.exists() and not (force or update):
            raise already_there(path)
        with Draft(path, schema_for(series.interval)) as draft:
            return _download(source, series, draft, stored, notify)


def _download(
    source: Source, series: Series, draft: Draft, stored: StoredFile | None, notify: Notify
) -> Saved:
    path, tally = draft.path, Tally(draft.path)
    had = stored.tally.rows if stored else 0
    cut_at = stored.tally.last if stored and stored.is_cut else None
    fetched_again = 0

    def write(table: Table) -> None:
        nonlocal fetched_again
        draft.write(table)
        tally.add(table)
        if cut_at is not None:
            fetched_again += int((times_of(table) <= cut_at).sum())

    failure = extend(source, series, stored, write)
    if failure is None:
        poorer = stored and (fetched_again < had or not tally.reaches_back_to(stored.tally))
        if stored and cut_at is not None and poorer:
            raise FileError(
                f"{stored.path} has lost its last rows, and the server no longer has the others"
            )
        _publish(draft, path, Label(series, complete=True), tally)
        if (stored and stored.path != path) or _partial_rows(path, series) is not None:
            _remove(partial_of(path))
        return Saved(series.symbol, str(path), draft.rows - had)
    if draft.rows > max(had, _partial_rows(path, series) or 0):
        _publish(draft, partial_of(path), Label(series, complete=False), tally)
        notify(f"kept {draft.rows:,} rows in {partial_of(path)}; --update finishes the download")
    raise failure


def _publish(draft: Draft, path: Path, label: Label, tally: Tally) -> None:
    draft.finish(label.as_metadata())
    if format_of(path) == "parquet":
        draft.publish(path)
        return
    # A crash in between then leaves no sidecar, rather than that of the file replaced.
    outdated = sidecar_of(path).read_bytes() if sidecar_of(path).exists() else None
    sidecar_of(path).unlink(missing_ok=True)
    try:
        draft.publish(path)
    except FileError:
        if outdated:
            sidecar_of(path).write_bytes(outdated)
        raise
    write_sidecar(path, label, tally)


def _remove(path: Path) -> None:
    path.unlink(missing_ok=True)
    sidecar_of(path).unlink(missing_ok=True)


def _partial_rows(path: Path, series: Series) -> int | None:
    """The size of an earlier attempt at this very download, if there is one."""
    if not partial_of(path).exists():
        return None
    try:
        earlier = StoredFile(partial_of(path))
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
) -> tuple[StoredFile | None, Series]:
    """The file to carry on from: the partial one, if finishing it loses nothing of the whole."""
    partial = StoredFile(partial_of(path)) if partial_of(path).exists() else None
    if partial and (names_partial or not path.exists()):
        return partial, continuation(partial, asked, notify)
    if not path.exists():
        return None, asked
    whole = StoredFile(path)
    series = continuation(whole, asked, notify)
    if partial and partial.holds(asked):
        resumed, ours, theirs = (
            continuation(partial, asked, lambda _: None),
            partial.tally,
            whole.tally,
        )
        covers = ours.reaches_back_to(theirs) and (
            resumed.end is None or resumed.end > (theirs.last or 0)
        )
        if covers and (ours.first != theirs.first or ours.rows > theirs.rows):
            return partial, resumed
        if not covers:
            notify(f"{partial.path} has a narrower range and is left alone; name it to finish it")
    return whole, series
