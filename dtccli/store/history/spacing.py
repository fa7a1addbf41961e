"""This module works out from their times and sizes what kind of bars a file holds."""

from typing import NamedTuple

import numpy as np

from dtccli.model.records import Column, Records
from dtccli.model.times import DAY, MINUTE, SECOND, Interval
from dtccli.store.history.periods import (
    ONE_DAY,
    Edge,
    Periods,
    find_periods,
    most_common,
    period_length,
)

_NOON = DAY // 2
_CLOCK_CHANGE = 60 * MINUTE
_MONDAY = 0
_FRIDAY = 4
_SATURDAY = 5
_SUNDAY = 6
_WEEKDAY_OF_1970 = 3
_FEWEST_FOR_A_PATTERN = 5
# A pattern has exceptions, such as a half day, or a session's short last bar.
_MOST = 0.8
_LARGEST_OVERSHOOT = 1.1  # the trade that ends a volume bar is not split
_UNEVEN_STEPS = 1.05


class DailyStamps(NamedTuple):
    """These say how a file stamps its bars of a day or longer."""

    time_of_day: int
    days_to_add: int = 0
    periods: Periods | None = None

    def dates(self, shown: Column) -> Column:
        """Return the trading dates of these clock times, each as its midnight.

        A bar of a week or of months gets the date on which its period starts.
        """
        days: Column = (shown - self.time_of_day + _NOON) // DAY + self.days_to_add
        return self.periods.starts(days * DAY) if self.periods else days * DAY


def daily_stamps(shown: Column, edge: Edge | None = None) -> DailyStamps | None:
    """Return how these clock times stand for dates, or None if they are not one to a day."""
    if not (shown % DAY).any():
        return DailyStamps(time_of_day=0, periods=find_periods(shown, 0, edge))
    time_of_day = int(most_common(shown % DAY))
    dates = DailyStamps(time_of_day).dates(shown)
    if len(np.unique(dates)) < max(len(dates), 2):
        return None
    are_many = len(shown) >= _FEWEST_FOR_A_PATTERN
    off_by = np.abs(shown - dates - time_of_day)
    if period_length(dates) and (are_many or off_by.max() <= _CLOCK_CHANGE):
        return DailyStamps(time_of_day, periods=find_periods(dates, time_of_day, edge))
    leeway = _CLOCK_CHANGE if are_many else 0
    if (off_by <= leeway).mean() < _MOST:
        return None
    return _stamps_of_days(dates, time_of_day)


def stated_stamps(shown: Column, edge: Edge | None, length: Interval) -> DailyStamps:
    """Return how these clock times stand for dates, given that their bars have this length."""
    time_of_day = int(most_common(shown % DAY))
    dates = DailyStamps(time_of_day).dates(shown)
    if (np.abs(shown - dates - time_of_day) <= _CLOCK_CHANGE).mean() < _MOST:
        time_of_day = _NOON  # they keep to no time, so each stands for the date that it shows
        dates = DailyStamps(time_of_day).dates(shown)
    elif length == ONE_DAY and time_of_day:
        return _stamps_of_days(dates, time_of_day)
    return DailyStamps(time_of_day, periods=find_periods(dates, time_of_day, edge, length))


def _stamps_of_days(dates: Column, time_of_day: int) -> DailyStamps:
    """Return how daily bars are stamped, as their days of the week show it.

    Bars from Sunday to Thursday evening are stamped with the open of the next day's session.
    Bars from Tuesday to Saturday morning are stamped with the end of the day before.
    """
    weekdays = set(((dates // DAY + _WEEKDAY_OF_1970) % 7).tolist())
    if time_of_day >= _NOON and weekdays & {_FRIDAY, _SATURDAY, _SUNDAY} == {_SUNDAY}:
        return DailyStamps(time_of_day, days_to_add=1)
    if time_of_day < _NOON and weekdays & {_SATURDAY, _SUNDAY, _MONDAY} == {_SATURDAY}:
        return DailyStamps(time_of_day, days_to_add=-1)
    return DailyStamps(time_of_day)


def quota_of(bars: Records) -> Interval | None:
    """Return the size of tick or volume bars, which come at uneven times and are of one size."""
    if bars.rows < _FEWEST_FOR_A_PATTERN or keep_to_a_clock(bars.time):
        return None
    short_step, long_step = np.percentile(np.diff(bars.time), [25, 75])
    if long_step < short_step * _UNEVEN_STEPS:
        return None
    for unit, sizes, overshoot in (("t", bars.trades, 1), ("v", bars.volume, _LARGEST_OVERSHOOT)):
        quota = int(most_common(np.nan_to_num(sizes)))
        are_full = (sizes >= quota) & (sizes <= quota * overshoot)
        if quota > 1 and are_full.mean() >= _MOST:
            return Interval(0, quota, unit)
    return None


def keep_to_a_clock(times: Column) -> bool:
    """Say whether the times are all multiples of several seconds, as those of time bars are."""
    return bool(np.gcd.reduce(times) > SECOND)
