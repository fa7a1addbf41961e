"""This module joins earlier rows on to the start of stored ones, with no gap and no duplicate.

The request reaches past the first stored row, so that the server shows that row again.
"""

from collections.abc import Iterator

import pyarrow as pa

from dtccli.errors import InvalidInput
from dtccli.model.series import Series
from dtccli.model.storedgaps import StoredGap
from dtccli.model.times import show_micros
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.sources import Notify, TableSource
from dtccli.store.tables import Table, times_of


class Backfill:
    """A backfill yields the rows to put before those of `stored`, which has been scanned.

    Afterwards, `replaced` counts the first stored rows that the last table stands in for, and
    `gaps` has the gap if the server did not have the first stored row.
    """

    def __init__(
        self, source: TableSource, series: Series, stored: HistoryFile, notify: Notify
    ) -> None:
        self.replaced = 0
        self.gaps: tuple[StoredGap, ...] = ()
        self._source = source
        self._series = series
        self._stored = stored
        self._notify = notify
        self._head = pa.concat_tables(stored.head)
        self._edge = int(times_of(self._head)[0])
        """The time of the first stored row."""

    def __iter__(self) -> Iterator[Table]:
        series = self._series
        edge = self._edge
        no_rows = self._head.slice(0, 0)
        again = no_rows  # the server's rows at the edge
        latest = no_rows  # its last row before the edge
        for table in self._source(series.changed(end=series.interval.ceiling(edge + 1), days=None)):
            self._stored.require_same_source(series.server)
            times = times_of(table)
            if not (times < edge).all():
                again = pa.concat_tables([again, table.filter(pa.array(times == edge))])
                table = table.filter(pa.array(times < edge))
            if table.num_rows:
                # The last row waits, since it may be the first stored bar under another time.
                yield latest
                yield table.slice(0, table.num_rows - 1)
                latest = table.slice(table.num_rows - 1)
        self._stored.require_same_source(series.server)
        if not again.num_rows and self._is_first_bar(latest):
            again = latest
            latest = no_rows
        yield latest
        if again.num_rows:
            yield self._missing_at_edge(again)
        elif latest.num_rows:
            self._note_gap(int(times_of(latest)[0]))

    def _is_first_bar(self, row: Table) -> bool:
        """Say whether the row is the first stored bar under another time.

        A bar that the start of a download cut short has the time of its first trade since.
        """
        series = self._series
        if series.interval.is_tick or series.session or not row.num_rows:
            return False
        return series.interval.floor(int(times_of(row)[0])) == series.interval.floor(self._edge)

    def _missing_at_edge(self, again: Table) -> Table:
        """Return those of the server's rows at the edge that the stored ones lack.

        Equal ticks are real, so those of the first instant are joined by their count.
        """
        head = self._head
        tally = self._stored.tally
        is_tick = self._series.interval.is_tick
        price = "price" if is_tick else "close"
        self._check_price(head[price][-1].as_py(), again[price][-1].as_py())
        if not is_tick and head.num_rows == again.num_rows == 1 and tally.first == self._edge:
            stored_volume = head["volume"][0].as_py() or 0
            server_volume = again["volume"][0].as_py() or 0
            self.replaced = 1 if server_volume > stored_volume else 0  # it was cut short
            return again.slice(0, self.replaced)
        more = max(again.num_rows - head.num_rows, 0)
        if more and tally.first == tally.last == self._edge:
            self.replaced = head.num_rows  # all that is stored, so either end may be missing
            return again
        return again.slice(0, more)

    def _check_price(self, before: float | None, now: float | None) -> None:
        if before != now and (self._stored.must_match or is_rescaled(before, now)):
            raise not_the_same(self._series, self._edge)

    def _note_gap(self, start: int) -> None:
        if self._stored.must_match:
            raise not_the_same(self._series, self._edge)
        self.gaps = (StoredGap(start, self._edge),)
        where = show_micros(self._edge)
        self._notify(f"the server does not have the rows at {where}; a gap may come before them")


def is_rescaled(before: float | None, now: float | None) -> bool:
    """Say whether a price has doubled or halved, which is another scale and no correction."""
    return bool(before and now and not 0.5 < now / before < 2)


def not_the_same(series: Series, time: int) -> InvalidInput:
    return InvalidInput(
        f"the file's row at {show_micros(time)} is not what the server has for {series.title}. "
        "It may hold another symbol, or prices on another scale. --force downloads it anew."
    )
