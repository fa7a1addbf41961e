"""The lines that a chart draws through its bars: a moving average, and the session's VWAP."""

from bisect import bisect_left
from collections.abc import Sequence
from datetime import timedelta
from operator import attrgetter

from dtccli.model.market import Bar
from dtccli.model.times import from_micros, to_micros
from dtccli.model.tradingdays import TradingDays


def moving_average(bars: Sequence[Bar], first: int, length: int) -> list[float | None]:
    """Return the mean of the last `length` closes, for each bar from the index `first` on.

    The mean is None where there are not yet `length` closes.
    """
    means: list[float | None] = []
    for end in range(first + 1, len(bars) + 1):
        if end < length:
            means.append(None)
        else:
            means.append(sum(bar.close for bar in bars[end - length : end]) / length)
    return means


def session_of(micros: int, days: TradingDays) -> range:
    """Return the trading day that holds this time, as a range of microseconds."""
    day = days.day_of(from_micros(micros))
    return range(to_micros(days.start_of(day)), to_micros(days.start_of(day + timedelta(days=1))))


def session_vwap(
    bars: Sequence[Bar], first: int, days: TradingDays, known_from: int
) -> list[float | None]:
    """Return the day's volume-weighted average price so far, for each bar from `first` on.

    A bar counts at the mean of its high, low and close, in the day in which it starts.

    `known_from` is the time from which `bars` is complete. A day that began earlier may lack some
    of its volume, so its averages are None.
    """
    if first >= len(bars):
        return []
    session = session_of(bars[first].micros, days)
    opening = bisect_left(bars, session.start, key=attrgetter("micros"))
    value = 0.0
    volume = 0.0
    averages = []
    for bar in bars[opening:]:
        if bar.micros >= session.stop:
            session = session_of(bar.micros, days)
            value = 0.0
            volume = 0.0
        value += (bar.high + bar.low + bar.close) / 3 * bar.volume
        volume += bar.volume
        averages.append(value / volume if volume and session.start >= known_from else None)
    return averages[first - opening :]
