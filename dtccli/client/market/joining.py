"""Joining live trades to the server's history, for the stream of bars and for the chart.

A bar from history does not say which trades it holds, so live trades cannot simply be added to it.
The two are joined at a cut instead: history gives all before it, and the feed all after it.
History may trail the feed, so it is trusted only once it shows a trade that came live.
"""

from collections.abc import Callable
from typing import NamedTuple

from dtccli.errors import Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar
from dtccli.model.prices import decimal_of
from dtccli.model.times import MINUTE, Interval

HISTORY_PAUSES = (1.0, 2.0, 3.0)
"""The seconds between the tries at a join."""
SECONDS = Interval(1)
_MINUTES = Interval(60)

FetchBars = Callable[[Interval, int, int | None], list[Bar]]
"""Returns the server's bars of an interval, from a start up to an end or to the newest."""


class Join(NamedTuple):
    """A join says where to cut, and which live trades history must show to be trusted."""

    start: int
    """The start of the first bar to take from history."""
    cut: int
    """History gives the trades before this time, and the feed gives the rest."""
    later_trade: int | None = None
    """A second, at the cut or later, in which a trade came live."""
    live_part: Bar | None = None
    """What came live of the bar at `start`."""
    has_final_close: bool = False
    """Whether `live_part` ends with its bar's last trade. After a gap, that is not known."""


class LiveHistory:
    """Gives one instrument's history in the prices of the live feed.

    Whether a server scales its history is not documented, so the live price decides. It is compared
    with the first bars that come, which must be recent: old prices may be far from today's.
    """

    def __init__(self, fetch: FetchBars, instrument: Instrument) -> None:
        self.instrument = instrument
        self.live_price: float | None = None
        self._fetch = fetch
        self._is_unscaled: bool | None = None

    def bars(self, interval: Interval, start: int, end: int | None) -> list[Bar]:
        """Return the bars from `start` up to `end`, or up to the newest."""
        if end is not None and start >= end:
            return []
        bars = self._fetch(interval, start, end)
        if self._is_unscaled is None and bars and self.live_price is not None:
            self._is_unscaled = needs_multiplier(bars[-1].close, self.live_price, self.instrument)
        return [self._to_live_prices(bar) for bar in bars]

    def up_to_cut(self, interval: Interval, join: Join) -> list[Bar] | None:
        """Return the history up to the cut, or None if it cannot be shown to reach that far.

        If the cut lies within a bar, that bar's first part comes as whole minutes and then seconds.
        """
        bar_start = interval.floor(join.cut)
        if bar_start == join.cut:
            return self._bars_if_caught_up(interval, join)
        seconds_start = _MINUTES.floor(join.cut) if interval.micros % MINUTE == 0 else bar_start
        try:
            seconds = self._bars_if_caught_up(SECONDS, join._replace(start=seconds_start))
            if seconds is None:
                return None
            minutes = self.bars(_MINUTES, bar_start, seconds_start)
        except Rejected:  # the server has no bars so short, so wait for the bar to end
            return None
        return [*self.bars(interval, join.start, bar_start), *minutes, *seconds]

    def _bars_if_caught_up(self, interval: Interval, join: Join) -> list[Bar] | None:
        """Return the bars before a cut at a bar's edge, if they show the trades that came live."""
        end = join.cut
        if join.later_trade is not None:
            end = interval.floor(join.later_trade) + interval.micros
        bars = self.bars(interval, join.start, end)
        earlier = [bar for bar in bars if bar.micros < join.cut]
        reaches_past_cut = len(bars) > len(earlier)
        if join.later_trade is not None and not reaches_past_cut:
            return None
        part = join.live_part
        if part and not any(_includes(bar, part, join.has_final_close) for bar in earlier):
            return None
        return earlier

    def _to_live_prices(self, bar: Bar) -> Bar:
        """Change a bar to the prices that the feed would have given, and return it."""
        for name in ("open", "high", "low", "close"):
            price = getattr(bar, name)
            wire = price if self._is_unscaled else self.instrument.to_wire(decimal_of(price))
            setattr(bar, name, float(self.instrument.from_wire(wire)))
        return bar


def needs_multiplier(recent_price: float, live_price: float, instrument: Instrument) -> bool:
    """Tell whether a price from history comes nearer to the live price once it is multiplied."""
    scaled = float(decimal_of(recent_price) * instrument.price_multiplier)
    return abs(scaled - live_price) < abs(recent_price - live_price)


def _includes(whole: Bar, part: Bar, has_final_close: bool) -> bool:
    """Tell whether a bar from history can hold all the trades of a part that came live."""
    covers = whole.volume >= part.volume and whole.low <= part.low <= part.high <= whole.high
    ends_alike = whole.close == part.close or not has_final_close
    return whole.micros == part.micros and covers and ends_alike
