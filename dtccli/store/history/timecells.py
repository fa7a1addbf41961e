"""This module reads the times in a table's cells. It refuses any that could mean two moments."""

import contextlib
import re
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dtccli.config.zones import parse_zone
from dtccli.errors import InvalidInput
from dtccli.model.records import Column
from dtccli.model.times import DAY, EPOCH, MINUTE, SECOND, Interval, from_micros
from dtccli.store.history.cells import BadCell, Cells, Values, pc, strings_of
from dtccli.store.history.columnnames import ReadOptions
from dtccli.store.history.doubts import Doubt, doubt_about_dates
from dtccli.store.history.periods import Edge
from dtccli.store.history.spacing import DailyStamps, daily_stamps, stated_stamps
from dtccli.store.tables import TIME

_MOMENT = (
    r"(?i)^(?P<date>\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d\d(?:\d\d)?|[a-z]{3,9}\.? \d\d?,? \d{4})"
    r"(?:(?:T|,? +|[-_])?(?P<hour>\d\d?):?(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d)(?:[.,: ](?P<fraction>\d{1,9}))?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|[a-z][a-z_/]*)?)?$"
)
_COUNT = r"^(?P<whole>\d{9,19})(?:\.(?P<fraction>\d*))?$"
_DIGITS_OF_A_DATE = r"^(19|20)\d{10}(\d\d)?$"  # 202411131430, with or without seconds
_DAY_NUMBER = r"^[2-5]\d{4}([.,]\d+)?( |$)"  # spreadsheets count from 1900 or from 1904
_TIME_OF_DAY = r"^(\d\d?:\d\d|\d{1,6}$)"
# Between 1980 and 2100, the size of a count since 1970 shows its unit.
_FIRST_SECOND = 315_532_800
_LAST_SECOND = 4_102_444_800
_UNITS_IN_A_SECOND = (1, 10**3, 10**6, 10**9)
_DATE_ORDERS = ("mdy", "dmy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_FIRST_SHORT_YEAR = 69  # as in POSIX, 69 is 1969 and 68 is 2068
_YEARS = range(1800, 2200)
_FIRST_LOOK = 100
_MOST_STAMPS_A_DATE = 1.5  # a change of the clocks can put two daily bars on one date
_NOT_A_TIME = "is not a time like 2024-11-13 14:30:00"


class _ClockTimes(NamedTuple):
    """These are times as clocks showed them, in microseconds, and the zones of those clocks."""

    shown: Column
    zones: list[tzinfo | None]
    zone_of_row: Column

    @classmethod
    def in_zone(cls, shown: Column, zone: tzinfo | None) -> "_ClockTimes":
        return cls(shown, [zone], np.zeros(len(shown), np.int64))


def is_time_of_day(cells: Cells) -> bool:
    """Say whether a column has times with no dates, as its first cell shows."""
    first = Cells(cells.name, cells.values.drop_null()[:1])
    return not pa.types.is_timestamp(cells.values.type) and first.as_text().has(_TIME_OF_DAY)


def join_date_and_time(dates: Cells, times: Cells) -> Cells:
    days = dates.values
    if pa.types.is_timestamp(days.type):
        days = pc.utf8_slice_codeunits(strings_of(days), 0, len("2024-11-13"))
    clocks = times.as_text()
    clocks.refuse(clocks.values.is_null(), "is not a time of day")
    # Where 000500 was kept as a number, 500 could as well be five o'clock.
    too_short = r"^\d{1,4}$" if clocks.has(r"^\d{5,6}$") else r"^\d{1,3}$"
    clocks.refuse(clocks.matching(too_short), "is not a time of day like 14:30:00")
    joined = pc.binary_join_element_wise(Cells("date", days).as_text().values, clocks.values, " ")
    return Cells("time", joined)


def read_exact_times(cells: Cells) -> Values:
    """Read times as dtc writes them, each with its zone. Return None if any is different."""
    kind = cells.values.type
    has_zones = cells.are_text or (pa.types.is_timestamp(kind) and kind.tz)
    if has_zones and not cells.values.null_count:
        with contextlib.suppress(pa.ArrowInvalid):
            cells.values[:1].cast(TIME)  # failing is slow, so try one row first
            return cells.values.cast(TIME)
    return None


class TimeReader:
    """This reads one file's times, a batch at a time.

    Only the whole file can show the order of day and month, or that its bars are daily.
    `whole_column` reads the file's times again for that, and is read no further than needed.
    """

    def __init__(
        self,
        options: ReadOptions,
        whole_column: Callable[[], Iterator[Cells]],
        *,
        may_be_daily: bool,
        edge: Edge | None = None,
    ) -> None:
        self._options = options
        self._whole_column = whole_column
        stated = options.interval
        self._may_be_daily = may_be_daily and (stated is None or stated.is_daily)
        self._edge = edge

    def read(self, cells: Cells) -> Values:
        if self._may_be_daily and self._daily_stamps:
            # A daily bar is stamped with midnight UTC of its date, wherever it traded.
            return pa.array(self._daily_stamps.dates(self._clock_times(cells).shown), TIME)
        exact = read_exact_times(cells)
        if exact is not None:
            return exact
        if pa.types.is_timestamp(cells.values.type) and cells.values.type.tz:
            return pa.array(_micros(cells), TIME)
        return pa.array(self._in_utc(cells, self._clock_times(cells)), TIME)

    def doubt_about(self, length: Interval) -> Doubt | None:
        """Return the doubt that the file's dates leave about this length of a day or more."""
        if self._edge or self._daily_times is None or self._daily_stamps is None:
            return None
        shown = np.unique(self._daily_times)
        dates = DailyStamps(self._daily_stamps.time_of_day).dates(shown)
        return doubt_about_dates(shown, dates, length)

    @cached_property
    def _daily_stamps(self) -> DailyStamps | None:
        """Return how the times stand for dates, or None if the bars are shorter than a day."""
        shown = self._daily_times
        if shown is None or not len(shown):
            return None
        if self._options.interval:
            return stated_stamps(shown, self._edge, self._options.interval)
        return daily_stamps(shown, self._edge)

    @cached_property
    def _daily_times(self) -> Column | None:
        """Return all the clock times, or None if too many share a date for daily bars."""
        shown = np.empty(0, np.int64)
        for cells in self._whole_column():
            # The first rows settle it for most files, which spares reading the rest twice.
            for values in filter(len, (cells.values[:_FIRST_LOOK], cells.values[_FIRST_LOOK:])):
                with contextlib.suppress(BadCell):  # it is reported in its own turn
                    shown = np.append(shown, self._clock_times(Cells(cells.name, values)).shown)
                if len(np.unique(shown)) > _MOST_STAMPS_A_DATE * len(np.unique(shown // DAY)):
                    return None
        return shown

    @cached_property
    def _date_orders(self) -> set[str]:
        """Return the orders of day, month and year that fit the file's dates."""
        if self._options.date_order:
            return {self._options.date_order}
        orders = set(_DATE_ORDERS)
        for cells in self._whole_column():
            parts = pc.extract_regex(cells.as_text().values, _MOMENT).drop_null()
            for text in pc.unique(pc.struct_field(parts, "date")).to_pylist():
                readings = _readings(text)
                if readings:
                    orders &= set(readings)
                if len(orders) == 1:
                    return orders
        return orders

    def _clock_times(self, cells: Cells) -> _ClockTimes:
        kind = cells.values.type
        if pa.types.is_timestamp(kind):
            return _of_timestamps(cells)
        if pa.types.is_floating(kind):
            cells = Cells(cells.name, _with_all_digits(cells.values))
        cells = cells.as_text()
        first = Cells(cells.name, cells.values[:1])
        if first.has(_COUNT) and not first.has(_DIGITS_OF_A_DATE):
            return _ClockTimes.in_zone(_of_counts(cells), UTC)
        if first.has(_DAY_NUMBER):
            cells.refuse_at(0, "looks like a spreadsheet's day number. Format the column as dates")
        return _of_iso_times(cells) or self._of_any_times(cells)

    def _of_any_times(self, cells: Cells) -> _ClockTimes:
        parts = _parts(cells, _MOMENT)
        days = self._days(cells, parts["date"])
        names, zone_of_row = _distinct(parts["zone"])
        zones = [_zone(cells, parts["zone"], name) for name in names]
        return _ClockTimes(days * DAY + _time_of_day(cells, parts), zones, zone_of_row)

    def _days(self, cells: Cells, dates: Values) -> Column:
        """Return each date as days since 1970."""
        texts, text_of_row = _distinct(dates)
        days = []
        for text in texts:
            readings = _readings(text)
            found = set(readings.values())
            if readings and not _has_own_order(text):
                found = {readings[order] for order in self._date_orders if order in readings}
            if len(found) != 1:
                cells.refuse_at(pc.index(dates, text).as_py(), _date_complaint(readings, found))
            days.append((found.pop() - EPOCH.date()).days)
        return np.array(days, np.int64)[text_of_row]

    def _in_utc(self, cells: Cells, times: _ClockTimes) -> Column:
        moments = times.shown.copy()
        for place, named in enumerate(times.zones):
            rows = np.flatnonzero(times.zone_of_row == place)
            zone = named or self._options.zone
            if zone is None:
                complaint = "has no time zone. Give the file's with --tz, such as --tz UTC or ET"
                cells.refuse_at(int(rows[0]), complaint)
            before, after = _offsets(times.shown[rows], zone)
            if len(unsure := np.flatnonzero(before != after)):
                at = unsure[0]
                cause = "happens twice" if before[at] > after[at] else "does not exist"
                cells.refuse_at(
                    int(rows[at]),
                    f"{cause} in {zone}, as the clocks change then. Save the times in UTC or "
                    "with offsets, or if their clock never changes, give one like --tz=-05:00",
                )
            moments[rows] -= before
        return moments


def _distinct(texts: Values) -> tuple[list[str], Column]:
    """Return the different texts, and the place of each row's text among them."""
    different = pc.unique(texts)
    return different.to_pylist(), pc.index_in(texts, different).to_numpy()


def _parts(cells: Cells, pattern: str) -> dict[str, Values]:
    found = pc.extract_regex(cells.values, pattern)
    cells.refuse(found.is_null(), _NOT_A_TIME)
    return {field.name: pc.struct_field(found, field.name) for field in found.type}


def _integers(digits: Values) -> Column:
    """Return digits as numbers. No digits at all are 0."""
    numbers: Column = pc.utf8_lpad(digits, 1, "0").cast(pa.uint64()).to_numpy()
    return numbers.astype(np.int64)


def _millionths(fractions: Values) -> Column:
    return _integers(pc.utf8_slice_codeunits(pc.utf8_rpad(fractions, 6, "0"), 0, 6))


def _with_all_digits(floats: Values) -> Values:
    """Write floats as text, without the exponent that Arrow gives to large ones."""
    texts = [None if each is None else f"{each:.6f}" for each in floats.to_pylist()]
    return pc.replace_substring_regex(pa.chunked_array([texts], pa.string()), r"\.0+$", "")


def _of_counts(cells: Cells) -> Column:
    """Read seconds, milliseconds, microseconds or nanoseconds since 1970."""
    parts = _parts(cells, _COUNT)
    whole = _integers(parts["whole"])
    fitting = (each for each in _UNITS_IN_A_SECOND if whole[0] // each < _LAST_SECOND)
    per_second = next(fitting, 1)
    seconds, rest = np.divmod(whole, per_second)
    cells.refuse(pa.array((seconds < _FIRST_SECOND) | (seconds >= _LAST_SECOND)), _NOT_A_TIME)
    micros: Column = (rest * SECOND + _millionths(parts["fraction"])) // per_second
    micros += seconds * SECOND
    return micros


def _micros(cells: Cells) -> Column:
    cells.refuse(cells.values.is_null(), _NOT_A_TIME)
    micros: Column = cells.values.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).to_numpy()
    return micros


def _of_timestamps(cells: Cells) -> _ClockTimes:
    micros = _micros(cells)
    if not cells.values.type.tz:
        return _ClockTimes.in_zone(micros, None)
    zone = parse_zone(cells.values.type.tz)
    offsets = [_offset_of(from_micros(each).astimezone(zone)) for each in micros.tolist()]
    return _ClockTimes.in_zone(micros + offsets, zone)


def _of_iso_times(cells: Cells) -> _ClockTimes | None:
    """Read times like 2024-11-13 14:30:00 quickly. Return None if any is different."""
    try:
        cells.values[:1].cast(pa.timestamp("us"))  # failing is slow, so try one row first
        moments = cells.values.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return None
    if moments.null_count:
        return None
    micros = moments.cast(pa.int64()).to_numpy()
    years = micros.astype("datetime64[us]").astype("datetime64[Y]").astype(np.int64) + EPOCH.year
    if ((years < _YEARS.start) | (years >= _YEARS.stop)).any():
        return None
    return _ClockTimes.in_zone(micros, None)


def _time_of_day(cells: Cells, parts: dict[str, Values]) -> Column:
    hours, minutes, seconds = (_integers(parts[name]) for name in ("hour", "minute", "second"))
    half = pc.utf8_lower(parts["half"])
    is_morning = pc.equal(half, "am").to_numpy()
    is_afternoon = pc.equal(half, "pm").to_numpy()
    last_hour = np.where(is_morning | is_afternoon, 12, 23)
    cells.refuse(pa.array((hours > last_hour) | (minutes > 59) | (seconds > 59)), _NOT_A_TIME)
    hours = np.select([is_morning, is_afternoon], [hours % 12, hours % 12 + 12], hours)
    micros: Column = (hours * 60 + minutes) * MINUTE + seconds * SECOND
    return micros + _millionths(parts["fraction"])


def _zone(cells: Cells, names: Values, name: str) -> tzinfo | None:
    try:
        return parse_zone(name) if name else None
    except InvalidInput:
        cells.refuse_at(pc.index(names, name).as_py(), "has a time zone that dtc does not know")


def _has_own_order(text: str) -> bool:
    """Say whether a date shows its order, by a leading year or a month's name."""
    return bool(re.search(r"^\d{4}|[A-Za-z]", text))


def _readings(text: str) -> dict[str, date]:
    """Return each date that the text could be, by the order of its parts."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    orders = ("dmy",) if parts[1].isalpha() else _DATE_ORDERS
    readings = {}
    for order in orders:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        with contextlib.suppress(ValueError):
            readings[order] = date(_year(year), _month(month), int(day))
    if _has_own_order(text):
        return dict.fromkeys(_DATE_ORDERS, *readings.values()) if len(readings) == 1 else {}
    return readings


def _year(text: str) -> int:
    year = int(text)
    if len(text) == 2:
        year += 1900 if year >= _FIRST_SHORT_YEAR else 2000
    if year not in _YEARS:
        raise ValueError(f"{text} is not a year")
    return year


def _month(text: str) -> int:
    for number, name in enumerate(_MONTHS.split(), 1):
        if name.startswith(text):
            return number
    return int(text)


def _date_complaint(readings: dict[str, date], found: set[date]) -> str:
    if found:
        dates = " or ".join(map(str, sorted(found)))
        return f"could be {dates}. Say which with --date-order {' or '.join(readings)}"
    if readings:
        return "has its day and month in another order than the other dates, or than --date-order"
    return _NOT_A_TIME


def _offset_of(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta(0)) // timedelta(microseconds=1)


def _offsets(shown: Column, zone: tzinfo) -> tuple[Column, Column]:
    """Return each clock time's offset from UTC, as before and as after a change of the clocks.

    The two differ only for a time that the change repeats or skips.
    """

    def offsets_at(times: Column, fold: int) -> Column:
        different, place_of_row = np.unique(times, return_inverse=True)
        moments = (from_micros(each).replace(tzinfo=zone, fold=fold) for each in different.tolist())
        return np.array(list(map(_offset_of, moments)), np.int64)[place_of_row]

    midnights = shown - shown % DAY
    before = offsets_at(midnights, fold=0)
    after = offsets_at(midnights + DAY, fold=1)
    changing = before != after  # only these days need a look at each minute
    minutes = (shown - shown % MINUTE)[changing]
    before[changing] = offsets_at(minutes, fold=0)
    after[changing] = offsets_at(minutes, fold=1)
    return before, after
