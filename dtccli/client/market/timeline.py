"""A symbol's bars at one interval, as history and live trades are put together. No I/O."""

from bisect import bisect_left
from collections.abc import Iterable
from copy import copy
from operator import attrgetter

from dtccli.client.market.bars import extend
from dtccli.model.market import Bar
from dtccli.model.times import Interval

MOST_BARS = 100_000
_START = attrgetter("micros")


class Timeline:
    """`bars` are in order of time. An interval without a trade has none."""

    def __init__(self, interval: Interval, parts: Iterable[Bar] = ()) -> None:
        self.interval = interval
        self.bars: list[Bar] = []
        for part in parts:
            self.add(part)

    def index(self, micros: int) -> int:
        """Of the first bar that starts then or later."""
        return bisect_left(self.bars, micros, key=_START)

    def since(self, micros: int) -> list[Bar]:
        return self.bars[self.index(micros) :]

    def first_since(self, micros: int) -> int | None:
        at = self.index(micros)
        return self.bars[at].micros if at < len(self.bars) else None

    def add(self, part: Bar) -> None:
        """Count a trade or a shorter bar into the bar that it belongs to."""
        start, bars = self.interval.floor(part.micros), self.bars
        at = len(bars) - 1 if bars and bars[-1].micros == start else self.index(start)
        if at < len(bars) and bars[at].micros == start:
            extend(bars[at], part)
        else:
            bars.insert(at, copy(part))
            bars[at].micros = start

    def overlay(self, stored: Iterable[Bar]) -> None:
        """Take in bars that may share trades with ours. Of two, the fuller gives the volume."""
        merged = {bar.micros: bar for bar in self.bars}
        for bar in Timeline(self.interval, stored).bars:
            own = merged.get(bar.micros)
            if own and own.volume > bar.volume:
                own.open, own.high, own.low = (
                    bar.open,
                    max(own.high, bar.high),
                    min(own.low, bar.low),
                )
                continue
            if own:
                bar.high, bar.low = max(own.high, bar.high), min(own.low, bar.low)
            merged[bar.micros] = bar
        self.bars = sorted(merged.values(), key=_START)

    def replace_from(self, start: int, parts: Iterable[Bar]) -> None:
        """Make the bars from `start` on anew, from parts that share no trade."""
        self.bars[self.index(start) :] = Timeline(self.interval, parts).since(start)

    def trim(self) -> bool:
        """Whether the oldest bars had to go."""
        if is_full := len(self.bars) > MOST_BARS + MOST_BARS // 10:
            del self.bars[:-MOST_BARS]
        return is_full
