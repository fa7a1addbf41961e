"""This module saves a series wherever `--out` points: in one file, or in a dataset."""

import os
from pathlib import Path
from urllib.parse import unquote

from dtccli.config.commandline import shell_word
from dtccli.errors import FileError, InvalidInput
from dtccli.files import is_stream, user_path
from dtccli.model.series import Series
from dtccli.store.history.dataset import parts_of, refetch_dataset, save_dataset, symbol_folders
from dtccli.store.history.doubts import proven_length
from dtccli.store.history.onefile import refetch_file, save_file
from dtccli.store.history.reading import HistoryFile, require_downloadable
from dtccli.store.history.sources import Notify, TableSource
from dtccli.store.history.updating import Saved, partial_of, whole_of
from dtccli.store.partitions import warn_of_numeric_symbols
from dtccli.store.tables import partition_of, times_of


def save(
    source: TableSource,
    series: Series,
    out: str | os.PathLike[str],
    notify: Notify,
    *,
    force: bool = False,
    update: bool = False,
    refetch: bool = False,
    one_of_many: bool = False,
) -> Saved:
    """Save the series from the source to `out`.

    For an update, give the series with only the range that the user asked for, and no default.
    With `one_of_many`, warnings about the dataset as a whole are left for the caller to give.
    """
    if force and update:
        raise InvalidInput("choose --force, which replaces, or --update, which extends")
    if refetch:
        check_refetch(series, update=update)
        series = in_stored_session(series, out).counted_back(lambda: None)
        refetcher = refetch_dataset if is_dataset(out) else refetch_file
        return refetcher(source, series, user_path(out), notify)
    if update:
        series = in_stored_session(series, out)
        if _has_symbol(out, series.symbol):
            series = series.counted_back(lambda: _newest_time(source, series))
        series = series.with_default_range()
    saver = save_dataset if is_dataset(out) else save_file
    saved = saver(source, series, user_path(out), notify, force=force, update=update)
    if is_dataset(out) and not one_of_many:
        warn_of_numeric_symbols(user_path(out), notify)
    return saved


def check_refetch(series: Series, *, update: bool) -> None:
    if not update:
        raise InvalidInput("--refetch replaces a range of what is stored, so it needs --update")
    if series.end is None or (series.start is None and not series.days):
        raise InvalidInput("--refetch needs the range to replace: give --start and --end")


def _has_symbol(out: str | os.PathLike[str], symbol: str) -> bool:
    """Say whether there is an earlier download for an update to carry on from."""
    path = user_path(out)
    if is_dataset(out):
        return bool(parts_of(path / partition_of(symbol)))
    return not is_stream(path) and any(map(Path.exists, (path, partial_of(path), whole_of(path))))


def _newest_time(source: TableSource, series: Series) -> int | None:
    """Ask the source for the time of its newest row, from which --days counts back."""
    tables = source(series.changed(days=1))
    return max((int(times_of(table).max()) for table in tables if table.num_rows), default=None)


def is_dataset(out: str | os.PathLike[str]) -> bool:
    return user_path(out).is_dir() or os.fspath(out).endswith(("/", os.sep))


def stored_series(out: str | os.PathLike[str]) -> Series | None:
    """Return the series that `out` holds, if it says. In a dataset, one symbol stands for all."""
    path = user_path(out)
    if is_stream(path):
        return None
    files = path.glob("symbol=*/*=*/*.parquet") if is_dataset(out) else (path, partial_of(path))
    first = next((file for file in files if file.exists()), None)
    label = HistoryFile(first).label if first else None
    if label is None:
        return None
    require_downloadable(label.series, path)
    return label.series


def require_known_interval(out: str | os.PathLike[str], assumed: Series) -> None:
    """Refuse to update a file if neither its metadata nor its rows give its interval."""
    path = user_path(out)
    if is_stream(path) or not path.is_file():
        return
    file = HistoryFile(path)
    rows = None if file.label else next(filter(len, file.tables(assumed)), None)
    if rows and proven_length(times_of(rows)) is None:
        raise InvalidInput(
            f"{path} has too few rows to show the length of its bars. Give its --interval."
        )


def stored_symbols(out: str | os.PathLike[str]) -> dict[str, Series | None]:
    """Return each symbol that `out` holds, with its series, or None if that is unreadable."""
    if not is_dataset(out):
        series = stored_series(out)
        return {series.symbol: series} if series else {}
    root = user_path(out)
    if root.name.startswith("symbol=") and parts_of(root):
        symbol = unquote(root.name.removeprefix("symbol="))
        advice = f"Name {shell_word(symbol)}, with --out {shell_word(f'{root.parent}/')}"
        raise InvalidInput(f"{root} is part of a dataset. {advice}")
    found: dict[str, Series | None] = {}
    for name, folder in symbol_folders(root):
        try:
            parts = parts_of(folder)
            label = HistoryFile(parts[-1]).label if parts else None
            if label:
                found[label.series.symbol] = label.series
        except FileError:
            found[unquote(name.removeprefix("symbol="))] = None  # saving it says why
    return found


def in_stored_session(series: Series, out: str | os.PathLike[str]) -> Series:
    """Give an update that names no session the session that `out` has."""
    if series.session:
        return series
    try:
        stored = stored_series(out)
    except FileError:
        return series  # where that is the file to update, saving says so
    if stored and stored.interval == series.interval:
        return series.changed(session=stored.session)
    return series
