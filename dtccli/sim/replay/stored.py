"""Opens stored data for a replay, and refuses what cannot be replayed."""

import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from dtccli.errors import InvalidInput
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.store.history.columnnames import NO_OPTIONS, ReadOptions
from dtccli.store.history.parts import as_stored
from dtccli.store.history.schemas import schema_for
from dtccli.store.history.sources import Notify
from dtccli.store.history.stored import find_symbols, open_stored
from dtccli.store.recording import SCHEMAS
from dtccli.store.tables import Table, times_of

EVER = 2**62
"""A time later than any other. Its negative is earlier than any other."""
_ROWS_IN_A_PIECE = 8192


class ReplayData:
    """This is one symbol's stored data, as tables by name.

    A recording may have several tables. History has only `trades`, which holds bars unless
    `interval` is ticks.
    """

    def __init__(self, path: Path, notify: Notify, options: ReadOptions = NO_OPTIONS) -> None:
        # The copy of a file is read for as long as the replay lasts.
        cleanup = ExitStack()
        self.close = weakref.finalize(self, cleanup.close)
        opened = open_stored(path, cleanup, notify, options)
        opened.require_known_length()
        series = opened.series
        _require_times_of_day(series, path)
        self.symbol = series.symbol
        self.interval = series.interval
        self.grid = series.grid
        self.tick_size = series.tick_size
        self.is_demo = series.is_demo
        self.is_complete = opened.is_complete
        self.holes = series.gaps
        self.is_on_utc_grid = not opened.lacks_session and (
            series.interval.is_tick or not series.session or opened.lies_on(Grid(series.interval))
        )
        parts_by_table = {name: opened.parts_of(name) for name in SCHEMAS}
        self.tables = {name: parts for name, parts in parts_by_table.items() if parts}

    def read(self, table: str, start: int) -> Iterator[Table]:
        parts = self.tables.get(table, [])
        is_recorded = bool(parts) and "sequence" in parts[0].schema.names
        schema = SCHEMAS[table] if is_recorded else schema_for(self.interval)
        return _in_pieces(as_stored(parts, schema.names, start), start)


def _in_pieces(tables: Iterator[Table], start: int) -> Iterator[Table]:
    """Cut tables up, which keeps memory low. Of the pieces before `start`, keep only the last."""
    earlier: list[Table] = []
    has_started = False
    for table in tables:
        for at in range(0, table.num_rows, _ROWS_IN_A_PIECE):
            piece = table.slice(at, _ROWS_IN_A_PIECE)
            has_started = has_started or times_of(piece).max() >= start
            if has_started:
                yield from earlier
                yield piece
                earlier = []
            else:
                earlier = [piece]
    yield from earlier


def _require_times_of_day(series: Series, path: Path) -> None:
    """Refuse bars whose end is not known. A bar that is played too early shows the future."""
    if series.interval.quota:
        raise InvalidInput(
            f"{path} holds {series.interval} bars, which do not say when they end. "
            "Replay the ticks that they were made from."
        )
    if series.interval.months:
        raise InvalidInput(
            f"{path} holds {series.interval} bars, and DTC has no bars of months. "
            "Replay weekly or shorter bars, or ticks."
        )
    if series.session and series.interval.is_daily:
        raise InvalidInput(
            f"{path} holds daily bars that are dated by their session, not timed. "
            "Replay bars shorter than a day, or ticks."
        )


def find_stored(path: Path, notify: Notify, options: ReadOptions = NO_OPTIONS) -> list[ReplayData]:
    return [ReplayData(each, notify, options) for each in find_symbols(path, everything=True)]
