"""This module says whether a file's rows prove the length of bars that their spacing suggests.

A bar with no trades has no row. So a few bars of a contract that seldom trades can lie five
minutes or a week apart by chance, and look like longer bars.
"""

from typing import NamedTuple

import numpy as np

from dtccli.model.records import Column
from dtccli.model.times import DAY, HOUR, MINUTE, SECOND, Interval
from dtccli.store.history.periods import (
    ONE_DAY,
    ONE_WEEK,
    are_at_month_edges,
    are_at_week_edges,
    are_one_bar_long,
    length_of_dated_bars,
)
from dtccli.store.history.schemas import bar_length

_ONE_SECOND = Interval(1)
_ONE_MINUTE = Interval(60)
_COMMON_LENGTHS = [Interval(60 * minutes) for minutes in (5, 15, 30, 60, 240)]
# A step is the time from one row to the next. So many regular steps do not come by chance.
_STEPS_FOR_PROOF = 6
_STEPS_FOR_WHOLE_HOURS = 3
_STEPS_FOR_WEEK_EDGES = 3
_STEPS_FOR_MONTH_EDGES = 2
_STEPS_AMONG_GAPS = 20
_LEAST_SHARE_WITHOUT_GAPS = 2 / 3


class Doubt(NamedTuple):
    """A doubt is two lengths that a file's bars could have. The rows are read as the longer."""

    shorter: Interval
    longer: Interval

    def __str__(self) -> str:
        return f"its bars could be {self.longer}, or shorter ones such as {self.shorter} with gaps"


def proven_length(times: Column) -> Interval | None:
    """Return the length of bars with these times in dtc's own layout, or None if it is in doubt."""
    times = np.unique(times)
    if len(times) < 2:
        return None
    if not (times % DAY).any():
        length = length_of_dated_bars(times)
        return None if doubt_about_dates(times, times, length) else length
    spacing = bar_length(times)
    return None if spacing is None or doubt_about_times(times, spacing) else spacing


def doubt_about_times(times: Column, length: Interval) -> Doubt | None:
    """Return the doubt about bars shorter than a day, if their sorted times leave any."""
    if length in (_ONE_SECOND, _ONE_MINUTE):
        return None
    steps = np.diff(times)
    are_multiples = steps % length.micros == 0
    are_adjacent = np.diff(times // length.micros) == 1
    are_whole_hours = length.micros % HOUR == 0 and are_multiples.all()
    fewest = _STEPS_FOR_WHOLE_HOURS if are_whole_hours else _STEPS_FOR_PROOF
    # Nights and quiet spells leave gaps. They make a rare length doubtful, but not a common one.
    is_likely = length in _COMMON_LENGTHS and are_adjacent.any()
    fewest_among_gaps = fewest if is_likely else _STEPS_AMONG_GAPS
    if are_multiples.sum() >= max(fewest_among_gaps, len(steps) / 2):
        return None
    # Bars that are stamped with their first trades have uneven steps, so count neighbours too.
    if _are_proof(are_adjacent, fewest):
        return None
    return Doubt(_ONE_MINUTE if length.micros > MINUTE else _ONE_SECOND, length)


def doubt_about_dates(shown: Column, dates: Column, length: Interval) -> Doubt | None:
    """Return the doubt about bars of a day or longer, if any is left.

    `shown` are their sorted clock times, and `dates` the dates of those, as the file has them.
    """
    if length == ONE_DAY:
        return None if _look_daily(shown) else Doubt(_ONE_MINUTE, length)
    are_adjacent = are_one_bar_long(np.diff(dates), length)
    if length.months and are_at_month_edges(dates):
        fewest = _STEPS_FOR_MONTH_EDGES
    elif length == ONE_WEEK and are_at_week_edges(dates):
        fewest = _STEPS_FOR_WEEK_EDGES
    else:
        fewest = _STEPS_FOR_PROOF
    return None if _are_proof(are_adjacent, fewest) else Doubt(ONE_DAY, length)


def _look_daily(shown: Column) -> bool:
    """Say whether rows that come one to a day are too regular to be a thin market's minutes."""
    times_of_day = shown % DAY
    if np.isin(times_of_day, (0, DAY - SECOND)).all() or len(shown) > _STEPS_AMONG_GAPS:
        return True
    # A change of the clocks moves the time by an hour.
    keep_their_time = np.diff(times_of_day) % HOUR == 0
    return _are_proof(keep_their_time, _STEPS_FOR_WHOLE_HOURS)


def _are_proof(are_regular: Column, fewest: int) -> bool:
    """Say whether enough of the steps between rows are regular."""
    count = int(are_regular.sum())
    if count >= _STEPS_AMONG_GAPS:
        return True
    return count >= max(fewest, _LEAST_SHARE_WITHOUT_GAPS * len(are_regular))
