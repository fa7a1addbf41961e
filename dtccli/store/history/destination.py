"""This module saves a series wherever `--out` points: in one file, or in a dataset."""

import os
from urllib.parse import unquote

from dtccli.errors import FileError, InvalidInput
from dtccli.files import is_stream, user_path
from dtccli.model.series import Series
from dtccli.store.history.dataset import parts_of, save_dataset, symbol_folders
from dtccli.store.history.onefile import save_file
from dtccli.store.history.reading import HistoryFile, require_downloadable
from dtccli.store.history.sources import Notify, TableSource
from dtccli.store.history.updating import Saved, partial_of
from dtccli.store.partitions import warn_of_numeric_symbols


def save(
    source: TableSource,
    series: Series,
    out: str | os.PathLike[str],
    notify: Notify,
    *,
    force: bool = False,
    update: bool = False,
    one_of_many: bool = False,
) -> Saved:
    """Save the series from the source to `out`.

    With `one_of_many`, warnings about the dataset as a whole are left for the caller to give.
    """
    if force and update:
        raise InvalidInput("choose --force, which replaces, or --update, which extends")
    if update:
        series = in_stored_session(series, out)
    saver = save_dataset if is_dataset(out) else save_file
    saved = saver(source, series, user_path(out), notify, force=force, update=update)
    if is_dataset(out) and not one_of_many:
        warn_of_numeric_symbols(user_path(out), notify)
    return saved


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


def stored_symbols(out: str | os.PathLike[str]) -> dict[str, Series | None]:
    """Return each symbol that `out` holds, with its series, or None if that is unreadable."""
    if not is_dataset(out):
        series = stored_series(out)
        return {series.symbol: series} if series else {}
    root = user_path(out)
    if root.name.startswith("symbol=") and parts_of(root):
        symbol = unquote(root.name.removeprefix("symbol="))
        raise InvalidInput(f"{root} is part of a dataset. Name {symbol}, with --out {root.parent}/")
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
