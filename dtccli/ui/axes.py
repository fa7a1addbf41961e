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

_ROWS_A_LABEL, _LABEL_ROOM = 2.4, 9
_HOUR, _DAY = 3600, 86_400
_WEEK, _MONTH, _YEAR = 7 * _DAY, 30 * _DAY, 365 * _DAY
_CLOCK_UNITS = (12 * _HOUR, 6 * _HOUR, 3 * _HOUR, _HOUR, 1800, 900, 300, 60, 30, 15, 5, 1)
_UNITS = (_YEAR, 3 * _MONTH, _MONTH, _WEEK, _DAY, *_CLOCK_UNITS)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class PriceScale:
    """Row 0 is the top. The highest and lowest price lie in the middle of their rows."""

    def __init__(self, low: float, high: float, rows: int, instrument: Instrument) -> None:
        self.rows = rows
        self._instrument = instrument
        self._tick = instrument.tick_size or Decimal("0.01")
        spare = max(4 * float(self._tick) - (high - low), 0) / 2
        self._low, self._high = low - spare, high + spare
        self._step = (self._high - self._low) / max(rows - 1, 1) or abs(high) or 1

    def place(self, price: float) -> float:
        """In rows from the top edge."""
        return (self._high - price) / self._step + 0.5

    def row(self, price: float) -> int:
        return math.floor(self.place(price))

    def labels(self) -> dict[int, str]:
        least = self._step * min(_ROWS_A_LABEL, max(self.rows / 4, 1))
        step = next(each for each in self._round_steps() if each >= least)
        first = math.ceil(decimal_of(self._low - self._step / 2) / step)
        prices = (step * (first + n) for n in range(self.rows))
        rows = {self.row(float(price)): price for price in prices}
        return {at: self._instrument.format(rows[at]) for at in rows if 0 <= at < self.rows}

    def _round_steps(self) -> Iterator[Decimal]:
        """Rising, and each a whole number of ticks."""
        tick = self._tick
        if denominator_of(self._instrument.display_format):
            yield from (tick * 2**n for n in range(9) if tick * 2**n < 1)
        is_round = Decimal(1).scaleb(tick.adjusted() + 2) % tick == 0 or 1 % tick == 0
        unit = Decimal(1).scaleb(tick.adjusted()) if is_round else tick
        for power in count():
            for digits in ("1", "2", "2.5", "5"):
                ticks = (step := unit * Decimal(digits).scaleb(power)) / tick
                if ticks == ticks.to_integral_value():
                    yield step


def moment_of(micros: int, interval: Interval) -> datetime:
    """A daily bar's time is its date, which is the same in every zone."""
    return from_micros(micros) if interval.is_daily else shown(from_micros(micros))


def zone_of(interval: Interval) -> str:
    return "" if interval.is_daily else shown_zone()


def time_in_words(micros: int, interval: Interval) -> str:
    moment = moment_of(micros, interval)
    return moment.date().isoformat() + ("" if interval.is_daily else f" {_clock(moment, interval)}")


def recent_time_in_words(micros: int, interval: Interval) -> str:
    moment = moment_of(micros, interval)
    return f"{_label(moment, _DAY, interval)} {_clock(moment, interval)}"


def time_labels(starts: Sequence[int], interval: Interval, pitch: int) -> list[tuple[int, str]]:
    """Bars to label, by index, with those that begin the longest periods first."""
    moments = [moment_of(start, interval) for start in starts]
    units = [unit for unit in _UNITS if unit * pitch >= interval.seconds * _LABEL_ROOM]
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
