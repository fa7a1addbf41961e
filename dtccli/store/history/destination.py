"""Saving a series wherever `--out` points."""

import os
from pathlib import Path

from dtccli.errors import InvalidInput
from dtccli.model.series import Series
from dtccli.store.history.dataset import save_dataset
from dtccli.store.history.onefile import save_file
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.updating import Notify, Saved, Source, partial_of


def save(
    source: Source,
    series: Series,
    out: str | os.PathLike[str],
    notify: Notify,
    *,
    force: bool = False,
    update: bool = False,
) -> Saved:
    if force and update:
        raise InvalidInput("choose --force, which replaces, or --update, which extends")
    saver = save_dataset if is_dataset(out) else save_file
    return saver(source, series, Path(out).expanduser(), notify, force=force, update=update)


def is_dataset(out: str | os.PathLike[str]) -> bool:
    return os.fspath(out).endswith(("/", os.sep)) or Path(out).expanduser().is_dir()


def stored_interval(out: str) -> str | None:
    """The interval of what is there already, where it says."""
    path = Path(out).expanduser()
    parts = path.glob("symbol=*/*=*/*.parquet") if is_dataset(out) else (path, partial_of(path))
    for part in filter(Path.exists, parts):
        label = HistoryFile(part).label
        return str(label.series.interval) if label else None
    return None
