"""This module says what a file, a dataset or a recording holds, from metadata where it can."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from dtccli.errors import DtcError
from dtccli.model.series import Series
from dtccli.store.history.columnnames import NO_OPTIONS, ReadOptions
from dtccli.store.history.parts import RowGroup
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.sources import Notify
from dtccli.store.history.stored import StoredSeries, find_symbols, open_stored
from dtccli.store.history.updating import partial_of


class InventoryItem(NamedTuple):
    """This sums up one stored symbol.

    A recording's `rows` are its trades, and only a recording has `quotes` and `depth`.
    """

    series: Series
    complete: bool
    rows: int
    first: int | None
    last: int | None
    quotes: int | None = None
    depth: int | None = None


def take_inventory(
    path: Path,
    notify: Notify,
    on_failure: Callable[[DtcError], None],
    options: ReadOptions = NO_OPTIONS,
) -> Iterator[InventoryItem]:
    """Yield an item for each symbol. One that cannot be read is reported, and the others go on."""
    if path.name and not path.exists() and partial_of(path).exists():
        notify(f"there is no {path}, only the unfinished {partial_of(path)}")
        path = partial_of(path)
    for each in find_symbols(path, everything=True):
        try:
            yield _from_sidecar(each) or _opened(each, notify, options)
        except DtcError as error:
            on_failure(error)


def _from_sidecar(path: Path) -> InventoryItem | None:
    if not path.is_file() or path.suffix.lower() == ".scid":
        return None
    file = HistoryFile(path)
    extent = file.extent()
    if not (file.label and extent):
        return None
    rows, first, last = extent
    return InventoryItem(file.label.series, file.label.complete, rows, first, last)


def _opened(path: Path, notify: Notify, options: ReadOptions) -> InventoryItem:
    with ExitStack() as cleanup:
        stored = open_stored(path, cleanup, notify, options, profiles=True)
    trades = _groups_of(stored, "trades")
    quotes = _groups_of(stored, "quotes")
    depth = _groups_of(stored, "depth")
    # Quotes and depth open with a snapshot that may be much older, so trades come first.
    timed = trades or quotes or depth
    return InventoryItem(
        series=stored.series.changed(gaps=stored.gaps),
        complete=stored.is_complete,
        rows=_count_rows(trades),
        first=min((group.earliest for group in timed), default=None),
        last=max((group.latest for group in timed), default=None),
        quotes=_count_rows(quotes) if stored.is_recording else None,
        depth=_count_rows(depth) if stored.is_recording else None,
    )


def _groups_of(stored: StoredSeries, table: str) -> list[RowGroup]:
    return [group for part in stored.parts_of(table) for group in part.groups]


def _count_rows(groups: list[RowGroup]) -> int:
    return sum(group.rows for group in groups)
