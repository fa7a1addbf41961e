"""Tables of bars or ticks, however long, boiled down to one chart."""

import math
from collections.abc import Iterator
from decimal import Decimal
from itertools import count

import numpy as np
from rich.text import Text

from dtccli.model.bars import build_bars
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar
from dtccli.model.prices import UNSET_ABOVE, decimal_of, plain, without_float32_noise
from dtccli.model.records import Records, join
from dtccli.model.sessions import Grid
from dtccli.model.times import Interval
from dtccli.store.tables import Table, times_of
from dtccli.ui.axes import time_in_words
from dtccli.ui.chart import PITCHES, Chart, figures, heading
from dtccli.ui.text import printable

_MOST_HELD, _MOST_PLACES = 5000, 9
_ROUND = "1s 2s 5s 10s 15s 30s 1m 2m 3m 5m 10m 15m 20m 30m 1h 2h 3h 4h 6h 8h 12h 1d 2d 1w 2w 4w"
_NESTING = "1s 5s 1m 5m 1h 1d 1w"
"""While reading: each leaves many round intervals to choose from at the end."""


class Overview:
    """Bars are merged until all fit. With `is_fixed` they keep the interval, and the oldest go."""

    def __init__(self, symbol: str, interval: Interval, *, is_fixed: bool = False) -> None:
        self._symbol, self._is_fixed = symbol, is_fixed
        self._interval = Interval(max(interval.seconds, 1))
        self._held: Records | None = None

    def add(self, table: Table, start: int | None = None, end: int | None = None) -> None:
        records = _records(table).between(start, end)
        if not records.rows:
            return
        records = join([self._held, records]) if self._held else records
        if (np.diff(records.time) < 0).any():
            records = records.take(np.argsort(records.time, kind="stable"))
        held = _bars_of(records, self._interval)
        if self._is_fixed:
            self._held = held.take(slice(-_MOST_HELD, None))
        else:
            self._held, self._interval = _merged(held, self._interval, _MOST_HELD, _NESTING)

    def draw(self, width: int, height: int, instrument: Instrument | None = None) -> list[Text]:
        """Nothing, if no row had a price. Without an instrument, the prices suggest a tick."""
        if self._held is None:
            return []
        bars = self._bars(self._held)
        instrument = instrument or Instrument(self._symbol, tick_size=_tick_of(bars))
        chart = Chart(bars, self._interval, instrument, last=bars[-1].close)
        if not self._is_fixed:
            rooms = (chart._replace(pitch=pitch).room(width) for pitch in (2, 1))
            choices = [(room, *_merged(self._held, self._interval, room, _ROUND)) for room in rooms]
            # Whichever fills the width better, but never at the cost of bars that fit as they are.
            _, records, interval = max(
                choices, key=lambda c: (c[2] == self._interval, c[1].rows / c[0])
            )
            chart = chart._replace(bars=self._bars(records), interval=interval)
        fitting = (n for n in PITCHES if chart._replace(pitch=n).room(width) >= len(chart.bars))
        chart = chart._replace(pitch=max(fitting, default=1))
        return [self._heading(chart, width), *chart.draw(width, height - 1)]

    def _heading(self, chart: Chart, width: int) -> Text:
        bars = chart.bars[-chart.room(width) :]
        first, last = (time_in_words(bars[at].micros, chart.interval) for at in (0, -1))
        if not chart.interval.is_daily:
            last = last.removeprefix(first.split()[0] + " ")
        high, low = max(bar.high for bar in bars), min(bar.low for bar in bars)
        whole = Bar("", 0, bars[0].open, high, low, bars[-1].close, sum(b.volume for b in bars))
        parts = [
            Text(printable(f"{self._symbol} {chart.interval}"), "bold"),
            *[Text(f"the last {len(bars)} bars", "yellow")] * (len(bars) < len(chart.bars)),
            Text(f"{first} to {last}"),
        ]
        prices, volume = figures(whole, chart.instrument)
        return heading([*parts, Text("  ").join([prices, volume])], width)

    def _bars(self, records: Records) -> list[Bar]:
        bars = []
        for time, *prices, volume in zip(*(each.tolist() for each in records[:6]), strict=True):
            open, high, low, close = map(without_float32_noise, prices)
            bars.append(Bar(self._symbol, time, open, high, low, close, volume))
        return bars


def _records(table: Table) -> Records:
    is_ticks = "price" in table.column_names
    names = ("price",) * 4 + ("size",) if is_ticks else ("open", "high", "low", "close", "volume")
    *prices, close, volume = (table[name].to_numpy() for name in names)
    open, high, low = (np.where(np.abs(each) < UNSET_ABOVE, each, close) for each in prices)
    volume = np.where(np.abs(volume) < UNSET_ABOVE, volume, 0)
    # A count above 1 keeps a bar that opens at 0 from being read as a single trade.
    counts = np.full(len(close), 2)
    records = Records(times_of(table), open, high, low, close, volume, counts, volume, volume)
    return records.take(np.abs(close) < UNSET_ABOVE)


def _bars_of(records: Records, interval: Interval) -> Records:
    return join(list(build_bars([records], Grid(interval))))


def _merged(
    records: Records, interval: Interval, most: int, choices: str
) -> tuple[Records, Interval]:
    """At the shortest interval that leaves no more than `most` bars."""
    merged = ((_bars_of(records, each), each) for each in _multiples(interval, choices))
    return next(each for each in merged if each[0].rows <= max(most, 2))


def _multiples(interval: Interval, choices: str) -> Iterator[Interval]:
    """Itself, then longer ones whose bars are made of whole bars of it."""
    yield (longest := interval)
    for each in map(Interval.parse, choices.split()):
        is_made_of = (
            each.micros % interval.micros == 0 and interval.floor(each.origin) == each.origin
        )
        if is_made_of and each.seconds > interval.seconds:
            yield (longest := each)
    yield from (Interval(longest.seconds * 2**power) for power in count(1))


def _tick_of(bars: list[Bar]) -> Decimal | None:
    """The largest step that all the prices are on, up to a whole point."""
    prices = {price for bar in bars for price in (bar.open, bar.high, bar.low, bar.close)}
    units = (round(decimal_of(price).scaleb(_MOST_PLACES)) for price in prices)
    return plain(Decimal(math.gcd(10**_MOST_PLACES, *units)).scaleb(-_MOST_PLACES))
