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
"""A width and a height, in characters."""


def draw_stored(stored: StoredSeries, wanted: Series, is_fixed: bool, size: Size) -> list[Text]:
    """Draw stored history over the range of `wanted`, and with `is_fixed` at its interval."""
    series = stored.series
    wanted = wanted.counted_back(lambda: stored.last)
    start = wanted.start
    end = wanted.end
    fixed = wanted.interval if is_fixed else None
    if fixed and series.interval.quota and not stored.has_label:
        notify("warning: these bars end at any moment, and each is drawn whole at its start")
        series = series.changed(interval=Interval(1))
    if fixed:
        if not series.grid.makes(fixed):
            raise InvalidInput(
                f"{stored.path} holds {series.interval} bars, which cannot make {fixed} ones"
            )
        session = None if series.interval.is_daily else series.session
        start, end = Grid(fixed, session).reach(start, end)
    if stored.lacks_session:
        notify("warning: these bars seem to be a session's, and are drawn on the UTC grid")
    stored.warn_of_gaps(start, end, notify)
    return _draw(stored.path, stored.tables(start, end), Overview(series, fixed), wanted, size)


def draw_scid(path: Path, wanted: Series, is_fixed: bool, size: Size) -> list[Text]:
    """Draw one of Sierra Chart's intraday files, as `draw_stored` draws dtc's own."""
    start, end = wanted.grid.reach(wanted.start, wanted.end)
    series = Series(path.stem, Interval(1), start, end, days=wanted.days)
    overview = Overview(series, wanted.interval if is_fixed else None)
    return _draw(path, ScidFile(path, notify).tables(series), overview, wanted, size)


def _draw(
    path: Path, tables: Iterable[Table], overview: Overview, wanted: Series, size: Size
) -> list[Text]:
    for table in tables:
        overview.add(table)
    lines = overview.draw(*size)
    if lines:
        return lines
    if wanted.start is None and wanted.end is None:
        raise InvalidInput(f"{path} holds no prices")
    raise InvalidInput(f"{path} holds no prices in that range")
