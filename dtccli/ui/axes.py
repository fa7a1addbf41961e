"""A chart's two scales, and the round prices and times that label them."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import count

from dtccli.config.zones import shown, shown_zone
from dtccli.model.instrument import Instrument
from dtccli.model.prices import decimal_of, denominator_of
from dtccli.model.times import MINUTE, Interval, from_micros

_ROWS_PER_PRICE_LABEL = 2.4
_COLUMNS_PER_TIME_LABEL = 9
_LEAST_TICKS_SHOWN = 4
_DEFAULT_TICK = Decimal("0.01")
_MOST_DOUBLINGS = 9
"""Enough to get from the finest fraction's tick to a whole point."""

# Periods of time, in seconds. Their starts are what the time axis labels.
_HOUR = 3600
_DAY = 24 * _HOUR
_WEEK = 7 * _DAY
_MONTH = 30 * _DAY
_YEAR = 365 * _DAY
_CLOCK_UNITS = (12 * _HOUR, 6 * _HOUR, 3 * _HOUR, _HOUR, 1800, 900, 300, 60, 30, 15, 5, 1)
_UNITS = (_YEAR, 3 * _MONTH, _MONTH, _WEEK, _DAY, *_CLOCK_UNITS)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class PriceScale:
    """Maps prices to rows, with row 0 at the top.

    The highest and the lowest price lie in the middle of their rows.
    """

    def __init__(self, low: float, high: float, rows: int, instrument: Instrument) -> None:
        self.rows = rows
        self._instrument = instrument
        self._tick = instrument.tick_size or _DEFAULT_TICK
        margin = max(_LEAST_TICKS_SHOWN * float(self._tick) - (high - low), 0) / 2
        self._low = low - margin
        self._high = high + margin
        # At a huge price the margin is lost to rounding, and a row must still have a height.
        self._row_height = (self._high - self._low) / max(rows - 1, 1) or abs(high) or 1

    def place(self, price: float) -> float:
        """Return how far the price is from the top edge, in rows and parts of a row."""
        return (self._high - price) / self._row_height + 0.5

    def row(self, price: float) -> int:
        return math.floor(self.place(price))

    def labels(self) -> dict[int, str]:
        """Return round prices to write beside the axis, by row."""
        rows_apart = min(_ROWS_PER_PRICE_LABEL, max(self.rows / 4, 1))
        step = next(each for each in self._round_steps() if each >= self._row_height * rows_apart)
        bottom_edge = decimal_of(self._low - self._row_height / 2)
        first = math.ceil(bottom_edge / step)
        labels = {}
        for multiple in range(first, first + self.rows):
            price = step * multiple
            row = self.row(float(price))
            if 0 <= row < self.rows:
                labels[row] = self._instrument.format(price)
        return labels

    def _round_steps(self) -> Iterator[Decimal]:
        """Yield ever larger round distances between labels, each a whole number of ticks."""
        tick = self._tick
        if denominator_of(self._instrument.display_format):
            doubled = (tick * 2**power for power in range(_MOST_DOUBLINGS))
            yield from (step for step in doubled if step < 1)
        # A tick of 0.25 leads to steps of 0.5, 1 and 2. An odd one, like 0.3, to its own multiples.
        power_of_ten = Decimal(1).scaleb(tick.adjusted())
        is_round = (100 * power_of_ten) % tick == 0 or 1 % tick == 0
        unit = power_of_ten if is_round else tick
        for power in count():
            for digits in ("1", "2", "2.5", "5"):
                step = unit * Decimal(digits).scaleb(power)
                ticks = step / tick
                if ticks == ticks.to_integral_value():
                    yield step


def moment_of(micros: int, interval: Interval) -> datetime:
    """Return a bar's time as it is shown. A daily bar's is its date, the same in every zone."""
    return from_micros(micros) if interval.is_daily else shown(from_micros(micros))


def zone_of(interval: Interval) -> str:
    return "" if interval.is_daily else shown_zone()


def time_in_words(micros: int, interval: Interval) -> str:
    """Return words such as `2024-12-02 14:30`."""
    moment = moment_of(micros, interval)
    date = moment.date().isoformat()
    return date if interval.is_daily else f"{date} {_clock(moment, interval)}"


def recent_time_in_words(micros: int, interval: Interval) -> str:
    """Return words such as `Dec 2 14:30`."""
    moment = moment_of(micros, interval)
    return f"{_label(moment, _DAY, interval)} {_clock(moment, interval)}"


def time_labels(starts: Sequence[int], interval: Interval, pitch: int) -> list[tuple[int, str]]:
    """Return the index and label of each bar that begins a period, the longest periods first."""
    moments = [moment_of(start, interval) for start in starts]
    units = [unit for unit in _UNITS if unit * pitch >= interval.seconds * _COLUMNS_PER_TIME_LABEL]
    if not interval.is_daily and _DAY not in units:
        units.append(_DAY)
    found: dict[int, str] = {}
    for unit in units or [_YEAR]:
        periods = [_period(moment, unit) for moment in moments]
        for at in range(1, len(moments)):
            if periods[at] != periods[at - 1]:
                found.setdefault(at, _label(moments[at], unit, interval))
    if moments and not found:
        found[0] = _label(moments[0], max(interval.seconds, 1), interval)
    return list(found.items())


def _period(moment: datetime, unit: int) -> int:
    """Number the period of length `unit` that the moment lies in."""
    if unit >= _MONTH:
        return (moment.year * 12 + moment.month - 1) // (unit // _MONTH)
    clock = moment.hour * _HOUR + moment.minute * 60 + moment.second
    return ((moment.toordinal() - 1) * _DAY + clock) // unit


def _label(moment: datetime, unit: int, interval: Interval) -> str:
    month = _MONTHS[moment.month - 1]
    if unit >= _MONTH and interval.is_daily:
        return str(moment.year) if unit >= _YEAR else month
    return f"{month} {moment.day}" if unit >= _DAY else _clock(moment, interval)


def _clock(moment: datetime, interval: Interval) -> str:
    return f"{moment:%H:%M:%S}" if interval.micros % MINUTE else f"{moment:%H:%M}"
