"""This module recognises bars of weeks, months, quarters and years by their dates.

Programs date such a bar by its first day or its last, and a holiday moves either. dtc dates it by
the Monday, or the first of the month, on which it starts.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dtccli.model.records import Column
from dtccli.model.times import DAY, MINUTE, SECOND, WEEK, Interval, format_micros
from dtccli.store.history.columnnames import Unreadable

Edge: TypeAlias = Literal["start", "end"]

ONE_DAY = Interval(DAY // SECOND)
ONE_WEEK = Interval(WEEK // SECOND)
_DAYS_A_MONTH = 365.25 / 12
# Each length, with its days, and by how many of them holidays and short months may change a step.
_LENGTHS = (
    *((Interval.of_months(months), months * _DAYS_A_MONTH, 5) for months in (12, 6, 3, 2, 1)),
    (Interval(2 * WEEK // SECOND), 14, 1),
    (ONE_WEEK, 7, 1),
)
_LEAST_WHOLE_SHARE = 0.8
"""The share of the steps between dates that must be whole periods."""
_FEWEST_STEPS = 3
"""Fewer steps between dates than this may be even by chance."""
_IF_DAILY = "or if they are daily bars, give --source-interval 1d"
_LONG_WEEKEND = 4 * DAY
_HOLIDAYS_AT_AN_EDGE = 1
_WEEKS_IN_A_MONTH = 4
_MONDAY = 0
_FRIDAY = 4
_SUNDAY = 6
_MIDDLE_OF_A_MONTH = 15 * DAY
# In the evening, one session has closed and the next may have opened. 23:59 is only an end.
_EVENING = range(17 * 60 * MINUTE, DAY - MINUTE)


class Periods(NamedTuple):
    """These say in which week, or in which run of months, each date of a file lies."""

    length: Interval
    shift: int = 0
    """The microseconds to add to each date, for dates that lie just outside their periods."""
    first_month: int = 0
    """A month in which a period starts, counted from January 1970."""

    def starts(self, dates: Column) -> Column:
        inside = dates + self.shift
        if not self.length.months:
            mondays: Column = inside - _weekdays(inside) * DAY
            return mondays
        months = _months(inside)
        return _first_days(months - (months - self.first_month) % self.length.months)


def period_length(dates: Column) -> Interval | None:
    """Return the length of bars whose dates are weeks or months apart, or else None."""
    dates = np.unique(dates)
    if len(dates) < 2:
        return None
    steps = np.diff(dates) // DAY
    may_be_months = _follow_the_calendar(dates)
    for length, days, leeway in _LENGTHS:
        if (may_be_months or not length.months) and _are_steps_of(steps, days, leeway):
            return length
    return None


def length_of_dated_bars(dates: Column) -> Interval:
    """Return the length of bars of a day or longer, as their sorted dates suggest it."""
    return period_length(dates) or _length_in_days(dates)


def _length_in_days(dates: Column) -> Interval:
    """Return the usual step between sorted dates, or one day if they keep to no longer step."""
    steps = np.diff(dates)
    common = int(np.gcd.reduce(steps))
    length = Interval(common // SECOND)
    if common % WEEK == 0:  # even with gaps, dates on one day of the week suggest weeks
        return length
    is_usual = 2 * (steps == common).sum() >= len(steps)
    # A few daily bars of a contract that seldom trades may be evenly spaced by chance.
    is_sure = len(steps) >= _FEWEST_STEPS or lie_on_grid(dates, length)
    is_one_weekend = np.array_equal(_weekdays(dates), [_FRIDAY, _MONDAY])
    return length if is_usual and is_sure and not is_one_weekend else ONE_DAY


def lie_on_grid(dates: Column, length: Interval) -> bool:
    """Say whether the dates are those on which dtc's own bars of this many days start."""
    return not ((dates - length.origin) % length.micros).any()


def are_one_bar_long(steps: Column, length: Interval) -> Column:
    """Say of each step between dates whether it leads from a bar to the very next."""
    uneven = {each: (days, leeway) for each, days, leeway in _LENGTHS}
    days, leeway = uneven.get(length, (length.micros / DAY, 0))
    are_single: Column = np.abs(steps / DAY - days) <= leeway
    return are_single


def are_at_month_edges(dates: Column) -> bool:
    """Say whether the dates all open their months, or all close them, but for days off."""
    days = dates.astype("datetime64[us]").astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    weekdays_before = np.busday_count(months.astype("datetime64[D]"), days)
    weekdays_after = np.busday_count(days + 1, (months + 1).astype("datetime64[D]"))
    return bool(min(weekdays_before.max(), weekdays_after.max()) <= _HOLIDAYS_AT_AN_EDGE)


def are_at_week_edges(dates: Column) -> bool:
    """Say whether at least a month's worth of the dates are Mondays, or as many are Fridays."""
    weekdays = _weekdays(dates)
    return any((weekdays == edge).sum() >= _WEEKS_IN_A_MONTH for edge in (_MONDAY, _FRIDAY))


def find_periods(
    dates: Column, time_of_day: int, edge: Edge | None, stated: Interval | None = None
) -> Periods | None:
    """Return the calendar's periods that the dates stand for, or None if they stand for none.

    `edge` is the end of its period that each date marks, and `stated` the length of the bars,
    if the user has said so.
    """
    dates = np.unique(dates)
    length = stated or period_length(dates)
    if length == ONE_WEEK:
        periods = _weeks(dates, time_of_day, edge)
    elif length and length.months:
        periods = _runs_of_months(length, dates, time_of_day, edge)
    else:
        return None
    if periods and not stated:
        _require_one_bar_each(periods, dates)
    return periods


def days_in(length: Interval, start: int) -> int:
    """Count the days of the bar that starts then. A bar that is shorter than a day has one."""
    if not length.months:
        return max(length.micros // DAY, 1)
    (end,) = _first_days(_months(np.array([start])) + length.months)
    return int(end - start) // DAY


def most_common(values: Column) -> float:
    different, counts = np.unique(values, return_counts=True)
    return float(different[counts.argmax()])


def _are_steps_of(steps: Column, days: float, leeway: int) -> bool:
    """Say whether most steps are whole periods. The first and the last bar may be short."""
    if len(steps) > 2 and steps[0] < days - leeway:
        steps = steps[1:]
    if len(steps) > 2 and steps[-1] < days - leeway:
        steps = steps[:-1]
    periods = np.maximum(np.round(steps / days), 1)
    are_whole = np.abs(steps - periods * days) <= leeway
    return bool((are_whole & (periods == 1)).any() and are_whole.mean() >= _LEAST_WHOLE_SHARE)


def _follow_the_calendar(dates: Column) -> bool:
    """Say whether the dates keep to months. Bars of 28 or 30 days drift through them."""
    steps = np.diff(dates)
    are_even = len(np.unique(steps)) == 1
    if are_even and len(steps) > 1 and lie_on_grid(dates, Interval(int(steps[0]) // SECOND)):
        return bool(_are_firsts(dates).all() or _are_firsts(dates + DAY).all())
    are_at_ends = _months(dates - _LONG_WEEKEND) != _months(dates + _LONG_WEEKEND)
    if are_even:
        return bool(are_at_ends.all())
    return len(steps) >= _FEWEST_STEPS or bool(are_at_ends.mean() > 1 / 2)


def _are_firsts(dates: Column) -> Column:
    are_firsts: Column = dates == _first_days(_months(dates))
    return are_firsts


def _weeks(dates: Column, time_of_day: int, edge: Edge | None) -> Periods | None:
    weekdays = _weekdays(dates)
    usual = most_common(weekdays)
    if _MONDAY < usual < _FRIDAY:
        # In a short file, holidays may have moved most of the dates.
        at_the_ends = weekdays[(weekdays == _MONDAY) | (weekdays >= _FRIDAY)]
        if 3 * len(at_the_ends) < len(weekdays):
            return None
        usual = most_common(at_the_ends)
    if edge is None and usual == _SUNDAY and time_of_day < _EVENING.start:
        raise _unknown_edge("weekly bars are dated on Sundays", "week")
    if edge is None and usual == _SUNDAY and time_of_day in _EVENING:
        edge = "start"
    return Periods(ONE_WEEK, _shift(edge, are_late=usual >= _FRIDAY))


def _runs_of_months(
    length: Interval, dates: Column, time_of_day: int, edge: Edge | None
) -> Periods:
    are_late = bool(np.median(dates - _first_days(_months(dates))) > _MIDDLE_OF_A_MONTH)
    if edge is None and are_late and time_of_day in _EVENING:
        raise _unknown_edge(f"{length} bars are stamped in the evening at a month's end", "bar")
    shift = _shift(edge, are_late=are_late)
    months = _months(dates + shift)
    if edge == "end" or (edge is None and are_late):
        months += 1  # the next period starts in the month after
    return Periods(length, shift, first_month=int(most_common(months % length.months)))


def _shift(edge: Edge | None, *, are_late: bool) -> int:
    """Return how far to move the dates so that they lie within their periods.

    `are_late` says that they fall late in a week or month. A start that does so opens the next
    period, and an end that falls early closes the one before.
    """
    if edge == "start" and are_late:
        return _LONG_WEEKEND
    if edge == "end" and not are_late:
        return -_LONG_WEEKEND
    return 0


def _unknown_edge(cause: str, period: str) -> Unreadable:
    return Unreadable(
        f"its {cause}, which could be the start or the end of each {period}. Say which, by "
        "naming the column of dates with --columns period_start=NAME or period_end=NAME; "
        f"{_IF_DAILY}"
    )


def _require_one_bar_each(periods: Periods, dates: Column) -> None:
    """Refuse a second row in a period, such as the latest day, which some sites add at the end."""
    repeats = np.flatnonzero(np.diff(periods.starts(dates)) == 0)
    if len(repeats):
        first = repeats[0]
        pair = dates[first : first + 2].tolist()
        days = " and ".join(format_micros(each).partition("T")[0] for each in pair)
        raise Unreadable(
            f"its bars are {periods.length} apart, but the rows of {days} lie in one. Remove one; "
            f"{_IF_DAILY}"
        )


def _weekdays(dates: Column) -> Column:
    weekdays: Column = (dates - ONE_WEEK.origin) % WEEK // DAY
    return weekdays


def _months(dates: Column) -> Column:
    """Return the month of each date, counted from January 1970."""
    return dates.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _first_days(months: Column) -> Column:
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
