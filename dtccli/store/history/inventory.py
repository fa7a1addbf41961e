"""This module says what a file, a dataset or a recording holds, from metadata where it can."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtccli.errors import DtcError
from dtccli.model.records import Column
from dtccli.model.series import Series
from dtccli.model.times import DAY
from dtccli.store.history.columnnames import NO_OPTIONS, ReadOptions
from dtccli.store.history.parts import GroupReader, RowGroup
from dtccli.store.history.periods import days_in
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
    missing: list[date] | None = None
    """The weekdays from the first row to the last that have none, if they were asked for."""
    is_length_known: bool = True
    """False if the rows are too few to prove the interval of `series`."""


def take_inventory(
    path: Path,
    notify: Notify,
    on_failure: Callable[[DtcError], None],
    options: ReadOptions = NO_OPTIONS,
    *,
    missing: bool = False,
) -> Iterator[InventoryItem]:
    """Yield an item for each symbol. One that cannot be read is reported, and the others go on."""
    if path.name and not path.exists() and partial_of(path).exists():
        notify(f"there is no {path}, only the unfinished {partial_of(path)}")
        path = partial_of(path)
    for each in find_symbols(path, everything=True):
        try:
            known = None if missing else _from_sidecar(each)
            yield known or _opened(each, notify, options, missing)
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


def _opened(path: Path, notify: Notify, options: ReadOptions, missing: bool) -> InventoryItem:
    with ExitStack() as cleanup:
        stored = open_stored(path, cleanup, notify, options, profiles=True)
        doubt = stored.doubt
        if doubt and doubt.shorter.is_daily:
            if missing:
                stored.require_known_length()
            # Weeks and months are dated by their starts, so read the dates again as written.
            stored = open_stored(path, cleanup, notify, options._replace(interval=doubt.shorter))
        if doubt:
            notify(f"to say which, give --source-interval {doubt.longer} or {doubt.shorter}")
        return _summed_up(stored, missing)._replace(is_length_known=doubt is None)


def _summed_up(stored: StoredSeries, missing: bool) -> InventoryItem:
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
        missing=_missing_days(timed, stored.series) if missing else None,
    )


def _missing_days(groups: list[RowGroup], series: Series) -> list[date]:
    held: set[int] = set()
    with closing(GroupReader(["time"], coded=False)) as reader:
        for group in groups:
            held.update(_days_of(np.sort(reader.read(group).time), series))
    if not held:
        return []
    empty = np.setdiff1d(np.arange(min(held), max(held)), list(held)).astype("datetime64[D]")
    days: list[date] = empty[np.is_busday(empty)].tolist()
    return days


def _days_of(times: Column, series: Series) -> Iterator[int]:
    """Yield the days since 1970 that these sorted rows belong to.

    A session's rows belong to the day on which it ends, and a longer bar to each of its days.
    """
    session = None if series.interval.is_daily else series.session
    at = 0
    while at < len(times):
        time = int(times[at])
        if session:
            window = session.around(time)
            day = window.date // DAY
            day_ends = window.closes
        else:
            day = time // DAY
            day_ends = (day + 1) * DAY
        yield from range(day, day + days_in(series.interval, time))
        at = max(int(times.searchsorted(day_ends)), at + 1)


def _groups_of(stored: StoredSeries, table: str) -> list[RowGroup]:
    return [group for part in stored.parts_of(table) for group in part.groups]


def _count_rows(groups: list[RowGroup]) -> int:
    return sum(group.rows for group in groups)
