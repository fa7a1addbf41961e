"""A chart of stored data."""

from collections.abc import Iterable
from pathlib import Path

from rich.text import Text

from dtccli.errors import InvalidInput
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.model.times import Interval
from dtccli.store.history.scid import ScidFile
from dtccli.store.history.stored import StoredSeries
from dtccli.store.tables import Table
from dtccli.ui.messages import notify
from dtccli.ui.overview import Overview

Size = tuple[int, int]


def draw_stored(stored: StoredSeries, wanted: Series, is_fixed: bool, size: Size) -> list[Text]:
    """`wanted` gives the range, and with `is_fixed` the interval."""
    series, (start, end) = stored.series, (wanted.start, wanted.end)
    own, fixed = series.interval, wanted.interval if is_fixed else None
    if fixed:
        if not series.grid.makes(fixed):
            raise InvalidInput(f"{stored.path} holds {own} bars, which cannot make {fixed} ones")
        start, end = Grid(fixed, None if own.is_daily else series.session).reach(start, end)
    if stored.lacks_session:
        notify("warning: these bars seem to be a session's, and are drawn on the UTC grid")
    stored.warn_of_gaps(start, end, notify)
    return _draw(stored.path, stored.tables(start, end), Overview(series, fixed), wanted, size)


def draw_scid(path: Path, wanted: Series, is_fixed: bool, size: Size) -> list[Text]:
    series = Series(path.stem, Interval(1), *wanted.grid.reach(wanted.start, wanted.end))
    overview = Overview(series, wanted.interval if is_fixed else None)
    return _draw(path, ScidFile(path, notify).tables(series), overview, wanted, size)


def _draw(
    path: Path, tables: Iterable[Table], overview: Overview, wanted: Series, size: Size
) -> list[Text]:
    for table in tables:
        overview.add(table)
    if not (lines := overview.draw(*size)):
        in_range = " in that range" * (wanted.start is not None or wanted.end is not None)
        raise InvalidInput(f"{path} holds no prices{in_range}")
    return lines
