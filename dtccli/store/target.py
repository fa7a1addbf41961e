"""Saving a series wherever `--out` points."""

import os
from pathlib import Path

from dtccli.errors import InvalidInput
from dtccli.model.series import Series
from dtccli.store.historyfile import save_file
from dtccli.store.saving import Notify, Saved, Source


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
    return save_file(source, series, Path(out).expanduser(), notify, force=force, update=update)
