"""Building a session's bars from bars of the server that are fine enough to meet its edges."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from dtccli.client.session.link import Notify
from dtccli.errors import ProtocolError
from dtccli.model.bars import build_bars
from dtccli.model.cutbars import CutBarCheck, Edge
from dtccli.model.records import Records
from dtccli.model.series import Series
from dtccli.model.times import Interval, show_micros
from dtccli.store.history.schemas import Tabulator, records_of
from dtccli.store.tables import Table, times_of

Downloader = Callable[[Series], Iterable[Table]]


def session_bars(
    series: Series, download: Downloader, stored: Table | None, notify: Notify
) -> Iterator[Table]:
    """Yield the bars of a series that has a session.

    `stored` is the last bar that is held already. The tables then start with it, built again.
    """
    assert series.session
    # A minute at most: every server has those, and no zone or server setting shifts their edges.
    seconds = math.gcd(60, series.interval.seconds, series.session.opens, series.session.closes)
    finer = series.changed(interval=Interval(seconds), session=None)
    if stored is not None:
        series = series.changed(start=int(times_of(stored)[0]), days=None)
    # The server would count days from any moment, and so cut the first bar short.
    series = series.counted_back(lambda: _newest_time(download(finer.changed(days=1))))
    first, last = series.grid.reach(series.start, series.end)
    if first is not None and last is not None and first >= last:
        return
    runs = _in_order(download(finer.changed(start=first, end=last, days=None)))
    tabulate = Tabulator.of_scaled(series)
    first_run = next(runs, None)
    if first_run is None:
        return
    start = Edge(finer.interval.floor(int(first_run.time[0]))) if stored is None else None
    check = CutBarCheck(series.grid, "the server's data", start, None)
    runs = chain([first_run], runs)
    built = build_bars(runs, series.grid, series.start, series.end, watch=check.note)
    for bars in check.checked(built, notify):
        if stored is not None:
            bars = _without_partial_copy(bars, records_of(stored))
        yield tabulate(bars)


def _newest_time(tables: Iterable[Table]) -> int | None:
    return max((int(times_of(table).max()) for table in tables if table.num_rows), default=None)


def _without_partial_copy(bars: Records, stored: Records) -> Records:
    """Drop the new copy of the stored bar if it has less volume.

    A server that has lost the start of that bar would give only the rest of it.
    """
    is_partial = (bars.time == stored.time[0]) & (bars.volume < stored.volume[0])
    return bars.take(~is_partial) if is_partial.any() else bars


def _in_order(tables: Iterable[Table]) -> Iterator[Records]:
    """Yield each table's records in time order. Raise if a table goes back before the last."""
    latest = None
    for table in tables:
        if not table.num_rows:
            continue
        run = records_of(table)
        run = run.take(run.time.argsort(kind="stable"))
        if latest is not None and run.time[0] < latest:
            raise ProtocolError(
                f"the server's bars go back to {show_micros(int(run.time[0]))}. "
                "Download them without --session, and give that to `dtc resample`."
            )
        latest = run.time[-1]
        yield run
