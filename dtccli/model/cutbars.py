"""This module warns of a first or last bar that its source covers only in part.

A range that the source states is certain. Its first and last rows are not, since the market may
have been quiet or closed. They count only if all the other bars start sooner, or end later.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dtccli.model.records import Column, Records
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY, SECOND, WEEK, Interval, show_micros

_SHARE_WORTH_A_WARNING = 0.1
_ONE_DAY = Interval(DAY // SECOND)
_MONDAY_TO_FRIDAY = 4 * DAY


class Edge(NamedTuple):
    """An edge is the moment at which a source's data starts or ends."""

    time: int
    is_stated: bool = False
    """False if only its rows show the edge."""


class _Spans(NamedTuple):
    """These give the time of each bar, and how long after that its first and last rows came."""

    stamps: Column
    firsts: Column
    lasts: Column


class CutBarCheck:
    """This watches bars being built. Give its `note` to `build_bars`, and those to `checked`."""

    def __init__(self, grid: Grid, source: object, start: Edge | None, end: Edge | None) -> None:
        self._grid = grid
        self._source = source
        self._start = start
        self._end = end
        self._leeway = grid.interval.micros * _SHARE_WORTH_A_WARNING
        self._spans = _Spans(*np.empty((3, 0), np.int64))

    def note(self, stamps: Column, first_rows: Column, last_rows: Column) -> None:
        """Take the times of some bars, and of their first and last rows. One may be continued."""
        new = _Spans(stamps, first_rows - stamps, last_rows - stamps)
        stamps, firsts, lasts = map(np.concatenate, zip(self._spans, new, strict=True))
        are_new = np.diff(stamps) != 0
        starts = np.append(True, are_new)
        spans = _Spans(stamps[starts], firsts[starts], lasts[np.append(are_new, True)])
        # Of the bars between the first and the last, only the extremes are needed.
        kept = [0, len(spans.stamps) - 1]
        if len(spans.stamps) > 2:
            inner_lasts = spans.lasts[1:-1]
            extremes = (spans.firsts[1:-1].argmax(), inner_lasts.argmin(), inner_lasts.argmax())
            kept += [int(at) + 1 for at in extremes]
        self._spans = _Spans(*(column[np.unique(kept)] for column in spans))

    def checked(self, built: Iterable[Records], notify: Callable[[str], None]) -> Iterator[Records]:
        """Pass the bars on, and then warn if the first or the last is cut."""
        first_bar = None
        latest = None
        for bars in built:
            if bars.rows:
                if first_bar is None:
                    first_bar = int(bars.time[0])
                latest = bars
            yield bars
        if first_bar is None or latest is None:
            return
        if self._start and self._cuts_first(first_bar, self._start):
            notify(self._warning("first", "starts", self._start))
        if self._end and self._cuts_last(latest, self._end):
            notify(self._warning("last", "ends", self._end))

    def _cuts_first(self, stamp: int, start: Edge) -> bool:
        session = self._grid.session
        if self._grid.interval.quota:
            # Without a session, tick and volume bars count from wherever the source starts.
            return bool(start.is_stated and session and start.time > session.around(stamp).opens)
        missing = start.time - self._grid.begins(stamp)
        if start.is_stated:
            return missing > 0
        own, *others = self._spans.firsts.tolist()
        return bool(others) and min(missing, own - max(others)) > self._leeway

    def _cuts_last(self, bars: Records, end: Edge) -> bool:
        stamp = int(bars.time[-1])
        if self._grid.interval.quota:
            return end.is_stated and self._is_unfilled(bars, end)
        missing = self._trading_ends(stamp) - end.time
        if end.is_stated:
            return missing > 0
        *others, own = self._spans.lasts.tolist()
        return bool(others) and min(missing, min(others) - own) > self._leeway

    def _is_unfilled(self, bars: Records, end: Edge) -> bool:
        """Say whether the last tick or volume bar is short, and its session was still open."""
        interval, session = self._grid
        stamp = int(bars.time[-1])
        if session and session.around(stamp).closes <= end.time:
            return False
        sizes = bars.trades if interval.unit == "t" else bars.volume
        return bool(sizes[bars.time == stamp].sum() < interval.quota)

    def _trading_ends(self, stamp: int) -> int:
        """Return the end of a bar. A week ends on Friday, unless the source has weekend rows."""
        if self._grid.interval.micros == WEEK:
            friday_ends = Grid(_ONE_DAY, self._grid.session).ends(stamp + _MONDAY_TO_FRIDAY)
            if stamp + self._spans.lasts.max() < friday_ends:
                return friday_ends
        return self._grid.ends(stamp)

    def _warning(self, which: str, verb: str, edge: Edge) -> str:
        verdict = "is not whole" if edge.is_stated else "may not be whole"
        cause = f"{self._source} {verb} at {show_micros(edge.time)}"
        return f"warning: the {which} bar {verdict}: {cause}"
