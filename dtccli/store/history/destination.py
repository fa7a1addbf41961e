"""Saving a series wherever `--out` points."""

import os
from pathlib import Path
from urllib.parse import unquote

from dtccli.errors import FileError, InvalidInput
from dtccli.files import is_stream, user_path
from dtccli.model.series import Series
from dtccli.store.history.dataset import parts_of, save_dataset, symbol_folders
from dtccli.store.history.onefile import save_file
from dtccli.store.history.reading import HistoryFile, require_downloadable
from dtccli.store.history.sources import Notify, Source
from dtccli.store.history.updating import Saved, partial_of
from dtccli.store.partitions import warn_of_numeric_symbols


def save(
    source: Source,
    series: Series,
    out: str | os.PathLike[str],
    notify: Notify,
    *,
    force: bool = False,
    update: bool = False,
    one_of_many: bool = False,
) -> Saved:
    """With `one_of_many`, what concerns the dataset as a whole is left for the caller to say."""
    if force and update:
        raise InvalidInput("choose --force, which replaces, or --update, which extends")
    series = in_stored_session(series, out) if update else series
    saver = save_dataset if is_dataset(out) else save_file
    saved = saver(source, series, user_path(out), notify, force=force, update=update)
    if is_dataset(out) and not one_of_many:
        warn_of_numeric_symbols(user_path(out), notify)
    return saved


def is_dataset(out: str | os.PathLike[str]) -> bool:
    return user_path(out).is_dir() or os.fspath(out).endswith(("/", os.sep))


def stored_series(out: str | os.PathLike[str]) -> Series | None:
    """What is there already, where it says. In a dataset, one symbol stands for all."""
    if is_stream(path := user_path(out)):
        return None
    parts = path.glob("symbol=*/*=*/*.parquet") if is_dataset(out) else (path, partial_of(path))
    for part in filter(Path.exists, parts):
        if label := HistoryFile(part).label:
            require_downloadable(label.series, path)
        return label.series if label else None
    return None


def stored_symbols(out: str | os.PathLike[str]) -> dict[str, Series | None]:
    """Each symbol that is there, with its series unless that cannot be read."""
    if not is_dataset(out):
        return {series.symbol: series} if (series := stored_series(out)) else {}
    root = user_path(out)
    if root.name.startswith("symbol=") and parts_of(root):
        symbol = unquote(root.name.removeprefix("symbol="))
        raise InvalidInput(f"{root} is part of a dataset. Name {symbol}, with --out {root.parent}/")
    found: dict[str, Series | None] = {}
    for name, folder in symbol_folders(root):
        try:
            labels = (HistoryFile(part).label for part in parts_of(folder)[-1:])
            found |= {label.series.symbol: label.series for label in labels if label}
        except FileError:
            found[unquote(name.removeprefix("symbol="))] = None  # saving it says why
    return found


def in_stored_session(series: Series, out: str | os.PathLike[str]) -> Series:
    """An update that names no session carries on with the one that `out` has."""
    try:
        stored = None if series.session else stored_series(out)
    except FileError:
        return series  # where that is the file to update, saving says so
    same = stored and stored.interval == series.interval
    return series.changed(session=stored.session) if stored and same else series
