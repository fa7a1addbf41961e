"""A place for a dataset's unfinished files."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path


def staging_path(root: Path, name: str) -> Path:
    """Beside the dataset where a rename can reach, since Polars refuses one with stray files."""
    root = root.resolve()
    beside = root.parent / f".{root.name}.{name}.tmp"
    with contextlib.suppress(OSError):  # only trying tells whether Windows allows it
        if root.parent.stat().st_dev == root.stat().st_dev:
            beside.mkdir(exist_ok=True)
            return beside
    return root / beside.name


@contextlib.contextmanager
def emptied(folder: Path) -> Iterator[Path]:
    """An empty folder, cleared of what a killed run left, and removed afterwards."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
