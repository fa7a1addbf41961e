"""Building bars from live trades, one trade at a time. No I/O.

`model.bars` builds them from stored records instead, in columns.
"""

from bisect import bisect_left
from collections.abc import Iterable
from copy import copy
from operator import attrgetter

from dtccli.model.market import Bar, Trade
from dtccli.model.times import Interval

MOST_BARS = 100_000
_DECIMALS = 9  # sums of fractional sizes gather noise beyond these
_START = attrgetter("micros")


def bar_of(trade: Trade) -> Bar:
    """Return the bar that holds only this trade, stamped with the trade's time."""
    size = trade.size or 0.0
    return Bar(
        trade.symbol,
        trade.micros,
        open=trade.price,
        high=trade.price,
        low=trade.price,
        close=trade.price,
        volume=size,
        trades=1,
        bid_volume=size if trade.side == "sell" else 0.0,
        ask_volume=size if trade.side == "buy" else 0.0,
    )


def extend(bar: Bar, later: Bar) -> None:
    """Add the trades of `later` to `bar`."""
    _widen(bar, later)
    bar.close = later.close
    bar.trades += later.trades
    bar.volume = round(bar.volume + later.volume, _DECIMALS)
    bar.bid_volume = round(bar.bid_volume + later.bid_volume, _DECIMALS)
    bar.ask_volume = round(bar.ask_volume + later.ask_volume, _DECIMALS)


def _widen(bar: Bar, other: Bar) -> None:
    bar.high = max(bar.high, other.high)
    bar.low = min(bar.low, other.low)


class Timeline:
    """Keeps a symbol's bars at one interval, in order of time.

    An interval without a trade has no bar. A "part" is a trade's bar, or any shorter bar.
    """

    def __init__(self, interval: Interval, parts: Iterable[Bar] = ()) -> None:
        self.interval = interval
        self.bars: list[Bar] = []
        for part in parts:
            self.add(part)

    def index(self, micros: int) -> int:
        """Return the index of the first bar that starts at that time or later."""
        return bisect_left(self.bars, micros, key=_START)

    def since(self, micros: int) -> list[Bar]:
        return self.bars[self.index(micros) :]

    def first_since(self, micros: int) -> int | None:
        """Return the start of the first bar that starts at that time or later."""
        at = self.index(micros)
        return self.bars[at].micros if at < len(self.bars) else None

    def add(self, part: Bar) -> None:
        """Count a part into the bar that it belongs to."""
        start = self.interval.floor(part.micros)
        if self.bars and self.bars[-1].micros == start:  # the usual case needs no search
            extend(self.bars[-1], part)
            return
        at = self.index(start)
        if at < len(self.bars) and self.bars[at].micros == start:
            extend(self.bars[at], part)
        else:
            bar = copy(part)
            bar.micros = start
            self.bars.insert(at, bar)

    def overlay(self, stored: Iterable[Bar]) -> None:
        """Take in bars that may share trades with ours. Of two, the fuller gives the volume."""
        merged = {bar.micros: bar for bar in self.bars}
        for bar in Timeline(self.interval, stored).bars:
            own = merged.get(bar.micros)
            if own is None:
                merged[bar.micros] = bar
            elif own.volume > bar.volume:
                own.open = bar.open
                _widen(own, bar)
            else:
                _widen(bar, own)
                merged[bar.micros] = bar
        self.bars = sorted(merged.values(), key=_START)

    def replace_from(self, start: int, parts: Iterable[Bar]) -> None:
        """Make the bars from `start` on anew, from parts that share no trade."""
        self.bars[self.index(start) :] = Timeline(self.interval, parts).since(start)

    def trim(self) -> bool:
        """Drop the oldest bars if there are too many, and tell whether any were dropped."""
        is_full = len(self.bars) > MOST_BARS + MOST_BARS // 10  # the slack makes this rare
        if is_full:
            del self.bars[:-MOST_BARS]
        return is_full
