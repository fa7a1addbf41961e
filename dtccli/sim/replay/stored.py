"""What a replay needs of stored data, and which of it can be replayed."""

import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from dtccli.config.settings import DEMO
from dtccli.errors import InvalidInput
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.store.history.parts import as_stored
from dtccli.store.history.schemas import schema_for
from dtccli.store.history.sources import Notify
from dtccli.store.history.stored import find_symbols, open_stored
from dtccli.store.recording import SCHEMAS
from dtccli.store.tables import Table

EVER = 2**62


class Stored:
    """One symbol's data. History has only `trades`, which holds bars unless `interval` is ticks."""

    def __init__(self, path: Path, notify: Notify) -> None:
        # The copy of a text file is read for as long as the replay lasts.
        weakref.finalize(self, (cleanup := ExitStack()).close)
        opened = open_stored(path, cleanup, notify)
        _require_times_of_day(series := opened.series, path)
        self.symbol, self.interval, self.grid = series.symbol, series.interval, series.grid
        self.tick_size, self.is_demo = series.tick_size, series.server == DEMO
        self.is_complete, self.holes = opened.is_complete, series.gaps
        self.is_on_utc_grid = not opened.lacks_session and (
            series.interval.is_tick or not series.session or opened.lies_on(Grid(series.interval))
        )
        self.tables = {name: parts for name in SCHEMAS if (parts := opened.parts_of(name))}

    def read(self, table: str, start: int) -> Iterator[Table]:
        parts = self.tables.get(table, [])
        is_recorded = any("sequence" in part.schema.names for part in parts[:1])
        schema = SCHEMAS[table] if is_recorded else schema_for(self.interval)
        return as_stored(parts, schema.names, start)


def _require_times_of_day(series: Series, path: Path) -> None:
    """A bar that is played before it really ended would show the future."""
    if series.interval.quota:
        raise InvalidInput(
            f"{path} holds {series.interval} bars, which do not say when they end. "
            "Replay the ticks that they were made from."
        )
    if series.session and series.interval.is_daily:
        raise InvalidInput(
            f"{path} holds daily bars that are dated by their session, not timed. "
            "Replay bars shorter than a day, or ticks."
        )


def find_stored(path: Path, notify: Notify) -> list[Stored]:
    return [Stored(each, notify) for each in find_symbols(path, everything=True)]
