"""What a file, a dataset or a recording holds, from its metadata where that says."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from dtccli.errors import DtcError
from dtccli.model.series import Series
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.sources import Notify
from dtccli.store.history.stored import find_symbols, open_stored
from dtccli.store.history.updating import partial_of


class Holding(NamedTuple):
    """One symbol. A recording's `rows` are its trades, and only it has `quotes` and `depth`."""

    series: Series
    complete: bool
    rows: int
    first: int | None
    last: int | None
    quotes: int | None = None
    depth: int | None = None


def holdings(
    path: Path, notify: Notify, on_failure: Callable[[DtcError], None]
) -> Iterator[Holding]:
    """A symbol that cannot be read is reported, and the others go on."""
    if path.name and not path.exists() and partial_of(path).exists():
        notify(f"there is no {path}, only the unfinished {partial_of(path)}")
        path = partial_of(path)
    for each in find_symbols(path, everything=True):
        try:
            yield _from_sidecar(each) or _opened(each, notify)
        except DtcError as error:
            on_failure(error)


def _from_sidecar(path: Path) -> Holding | None:
    if not path.is_file() or path.suffix.lower() == ".scid":
        return None
    file = HistoryFile(path)
    if not (file.label and (extent := file.extent())):
        return None
    return Holding(file.label.series, file.label.complete, *extent)


def _opened(path: Path, notify: Notify) -> Holding:
    with ExitStack() as cleanup:
        stored = open_stored(path, cleanup, notify, profiles=True)
    tables = [
        [group for part in stored.parts_of(name) for group in part.groups]
        for name in ("trades", "quotes", "depth")
    ]
    rows, *others = (sum(group.rows for group in groups) for groups in tables)
    # Quotes and depth open with a snapshot that may be much older, so trades come first.
    timed = next(filter(None, tables), [])
    return Holding(
        stored.series.changed(holes=stored.holes),
        stored.is_complete,
        rows,
        min((group.earliest for group in timed), default=None),
        max((group.latest for group in timed), default=None),
        *(others if stored.is_recording else ()),
    )
