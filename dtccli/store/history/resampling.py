"""This module builds coarser bars from stored ticks or bars, and checks that it can be done."""

from collections.abc import Iterable, Iterator

from dtccli.errors import InvalidInput
from dtccli.model.bars import build_bars, in_session
from dtccli.model.cutbars import CutBarCheck, Edge
from dtccli.model.records import Records
from dtccli.model.series import Series
from dtccli.model.sessions import Grid, TradingHours
from dtccli.model.storedgaps import touching
from dtccli.model.times import DAY, Interval, show_micros
from dtccli.store.history.schemas import Tabulator
from dtccli.store.history.sources import Notify
from dtccli.store.history.stored import StoredSeries
from dtccli.store.tables import Table, times_of

_CHECKED_DAYS = 36_525  # a century


def resampled_series(stored: StoredSeries, asked: Series) -> Series:
    """Return the source's series, changed as asked. Its session holds unless another is named."""
    if stored.lacks_session and (asked.session or not _lie_within_bars(stored, asked.interval)):
        _adopt_session(stored, asked.session)
    if asked.interval.seconds:
        stored.require_known_length(unless_merged_to=asked.interval)
    series = stored.series.changed(
        interval=asked.interval,
        start=asked.start,
        end=asked.end,
        days=asked.days,
        layout=asked.layout,
        session=asked.session or stored.series.session,
    )
    if not stored.series.interval.is_tick:
        _check_bars_fit(stored, series)
    if series.session and series.session != stored.series.session:
        _check_session_fits(stored, series.session)
    series = series.counted_back(lambda: stored.last)
    return series.changed(
        gaps=touching(stored.gaps_to_pass_on, *series.grid.reach(series.start, series.end))
    )


def _lie_within_bars(stored: StoredSeries, interval: Interval) -> bool:
    """Say whether each stored bar lies wholly inside one bar of this interval, counted in UTC."""
    if not interval.seconds:
        return False
    latest_start = interval.micros - stored.series.interval.micros
    return all(
        ((rows.time - interval.origin) % interval.micros <= latest_start).all()
        for rows in stored.rows(None, None, ["time"])
    )


def _adopt_session(stored: StoredSeries, session: TradingHours | None) -> None:
    """Take the asked session as that of the stored bars, which must lie on its grid.

    On any other grid than their own, they would straddle the edges of the new bars.
    """
    grid = Grid(stored.series.interval, session)
    if not (session and stored.lies_on(grid)):
        stored.require_known_length()
        raise InvalidInput(
            f"{stored.path} holds {grid.interval} bars that seem to count from the open of a "
            "session. Give the --session and --tz that they were built with."
        )
    stored.series = stored.series.changed(session=session)
    stored.lacks_session = False


def _check_bars_fit(stored: StoredSeries, series: Series) -> None:
    """Refuse a series that cannot be made from whole stored bars."""
    held = stored.series.interval
    wanted = series.interval
    holds = f"{stored.path} holds {held} bars"
    if series.layout == "profile" or not wanted.seconds:
        what = "a profile needs" if series.layout == "profile" else f"--interval {wanted} needs"
        raise InvalidInput(f"{holds}, and {what} ticks")
    if held.quota and not stored.has_label:
        return  # their size is only a guess, so `resample` warns
    if held.quota:
        raise InvalidInput(f"{holds}, which end at any moment. Resample their ticks.")
    if not stored.series.grid.makes(wanted):
        raise InvalidInput(f"{holds}, and {wanted} is not a whole number of those")
    if held.is_daily and series.session != stored.series.session:
        stored.require_known_length()
        raise InvalidInput(f"{holds}, which cannot be cut to a session. Give finer bars or ticks.")


def _check_session_fits(stored: StoredSeries, session: TradingHours) -> None:
    """Refuse a session that the stored rows do not cover, or that would cut a stored bar.

    Every day is checked, since a change of the clocks moves a session against the source's bars.
    """
    held = stored.series
    if stored.first is None or stored.last is None or (held.interval.is_tick and not held.session):
        return
    window = session.around(stored.first)
    for date in range(window.date, min(stored.last + DAY, window.date + _CHECKED_DAYS * DAY), DAY):
        _, opens, closes = session.ending_on(date)
        if held.session and not _covers(held.session, opens, closes):
            raise InvalidInput(
                f"{stored.path} holds only the session {held.session}, not all of {session}"
            )
        if held.interval.is_tick:
            continue
        for edge in (opens, closes):
            if held.grid.begins(edge) != edge:
                stored.require_known_length()
                raise InvalidInput(
                    f"{stored.path} holds {held.interval} bars, which cannot be cut at "
                    f"{show_micros(edge)} for this session. Give finer bars or ticks."
                )


def _covers(session: TradingHours, opens: int, closes: int) -> bool:
    window = session.around(opens)
    return window.opens <= opens and closes <= window.closes


def resample(stored: StoredSeries, series: Series, notify: Notify) -> Iterator[Table]:
    """Return the tables of a series that `resampled_series` gave."""
    first, last = series.grid.reach(series.start, series.end)
    stored.warn_of_gaps(first, last, notify)
    if stored.series.interval.quota:
        notify(
            f"warning: the bars of {stored.path} end at any moment, and each counts whole at its "
            "start. Resample their ticks for exact bars."
        )
    if series.interval.is_tick:
        return _ticks(stored.tables(first, last), series.session)
    return _bars(stored, series, stored.records(first, last), notify)


def warn_of_cut_bars(stored: StoredSeries, asked: Series, notify: Notify) -> None:
    """Warn as `resample` would of a cut first or last bar, for a caller that builds its own."""
    held = stored.series.interval
    if held.quota or held == asked.interval:
        return
    series = stored.series.changed(
        interval=asked.interval, start=asked.start, end=asked.end, days=asked.days
    ).counted_back(lambda: stored.last)
    runs = stored.records(*series.grid.reach(series.start, series.end))
    for _ in _bars(stored, series, runs, notify):
        pass  # the warnings come once every bar has been built


def _ticks(tables: Iterable[Table], session: TradingHours | None) -> Iterator[Table]:
    for table in tables:
        yield table.filter(in_session(times_of(table), session)) if session else table


def _bars(
    stored: StoredSeries, series: Series, runs: Iterable[Records], notify: Notify
) -> Iterator[Table]:
    # Daily bars are stamped with their dates already.
    grid = Grid(series.interval) if stored.series.interval.is_daily else series.grid
    open_interest = stored.has_open_interest
    by_price = series.layout == "profile"
    tabulate = Tabulator.of_scaled(series, open_interest=open_interest)
    check = CutBarCheck(grid, stored.path, *_edges(stored))
    built = build_bars(
        runs,
        grid,
        series.start,
        series.end,
        open_interest=open_interest,
        by_price=by_price,
        watch=check.note,
    )
    for bars in check.checked(built, notify):
        if bars.rows:
            yield tabulate(bars)


def _edges(stored: StoredSeries) -> tuple[Edge | None, Edge | None]:
    """Return where the stored data starts and ends: by its label, or else by its rows."""
    if stored.first is None or stored.last is None:
        return None, None
    held = stored.series
    grid = Grid(held.interval) if held.interval.is_daily else held.grid
    if held.interval.is_tick:
        first = stored.first
        last = stored.last
    else:
        first = grid.stamp(stored.first)
        last = grid.ends(grid.stamp(stored.last))
    start, end = grid.reach(held.start, held.end)
    return (
        Edge(first) if start is None else Edge(start, is_stated=True),
        Edge(last) if end is None or not stored.is_complete else Edge(end, is_stated=True),
    )
