"""A chart of stored data."""

from collections.abc import Iterable
from pathlib import Path

from rich.text import Text

from dtccli.errors import InvalidInput
from dtccli.model.series import Series
from dtccli.model.times import Interval
from dtccli.store.history.scid import ScidFile
from dtccli.store.history.stored import Stored
from dtccli.store.tables import Table
from dtccli.ui.messages import notify
from dtccli.ui.overview import Overview

Size = tuple[int, int]


def draw_stored(stored: Stored, wanted: Series, is_fixed: bool, size: Size) -> list[Text]:
    """`wanted` gives the range, and with `is_fixed` the interval."""
    own = stored.series.interval
    interval = wanted.interval if is_fixed else own
    if interval != own and (own.quota or interval.micros % own.micros):
        raise InvalidInput(f"{stored.path} holds {own} bars, which cannot make {interval} ones")
    stored.warn_of_holes(wanted.start, wanted.end, notify)
    overview = Overview(stored.series.symbol, interval, is_fixed=is_fixed)
    return _draw(stored.path, stored.tables(wanted.start, wanted.end), overview, wanted, size)


def draw_scid(path: Path, wanted: Series, is_fixed: bool, size: Size) -> list[Text]:
    tables = ScidFile(path, notify).tables(Series(path.stem, Interval(1)))
    overview = Overview(path.stem, wanted.interval, is_fixed=is_fixed)
    return _draw(path, tables, overview, wanted, size)


def _draw(
    path: Path, tables: Iterable[Table], overview: Overview, wanted: Series, size: Size
) -> list[Text]:
    for table in tables:
        overview.add(table, wanted.start, wanted.end)
    if not (lines := overview.draw(*size)):
        in_range = " in that range" * (wanted.start is not None or wanted.end is not None)
        raise InvalidInput(f"{path} holds no prices{in_range}")
    return lines
