"""Tables of bars or ticks, however long, boiled down to one chart."""

import math
from collections.abc import Iterator
from decimal import Decimal
from itertools import count, takewhile

import numpy as np
from rich.text import Text

from dtccli.model.bars import build_bars
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar
from dtccli.model.prices import UNSET_ABOVE, decimal_of, plain, without_float32_noise
from dtccli.model.records import Records, join
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.model.times import Interval
from dtccli.store.tables import Table, times_of
from dtccli.ui.axes import time_in_words
from dtccli.ui.chart import PITCHES, Chart, figures, heading
from dtccli.ui.text import printable

_MOST_HELD, _MOST_PLACES = 5000, 9
_ROW_COUNT = 2
"""The trades that each row counts as. With 1, a bar that opens at 0 would be a single trade."""
_ROUND = "1s 2s 5s 10s 15s 30s 1m 2m 3m 5m 10m 15m 20m 30m 1h 2h 3h 4h 6h 8h 12h 1d 2d 1w 2w 4w"
_NESTING = "1s 5s 1m 5m 1h 1d 1w"
"""While reading: each leaves many round intervals to choose from at the end."""


class Overview:
    """Bars are merged until all fit. With `fixed` they have that length, and the oldest go."""

    def __init__(self, series: Series, fixed: Interval | None = None) -> None:
        self._symbol, self._session, self._is_fixed = series.symbol, series.session, bool(fixed)
        self._own = Interval(1) if series.interval.is_tick else series.interval
        self._interval = fixed or self._own
        self._held: Records | None = None

    def add(self, table: Table) -> None:
        records = _in_order(_records(table))
        if not records.rows:
            return
        if not self._own.quota:
            records = self._regrouped(records, self._own, self._interval)
        records = _in_order(join([self._held, records])) if self._held else records
        held = self._regrouped(records, self._interval, self._interval)
        if self._is_fixed:
            self._held = held.take(slice(-_MOST_HELD, None))
        else:
            self._held, self._interval = self._merged(held, _MOST_HELD, _NESTING)

    def _regrouped(self, records: Records, length: Interval, wanted: Interval) -> Records:
        # Daily bars are stamped with their dates already, which lie in no session.
        grid = Grid(wanted, None if length.is_daily else self._session)
        if wanted.quota:
            grid = Grid(Interval(0, _ROW_COUNT * wanted.quota // self._own.quota, "t"))
        return join([records.take(slice(0)), *build_bars([records], grid)])

    def _merged(self, records: Records, most: int, choices: str) -> tuple[Records, Interval]:
        """At the shortest interval that leaves no more than `most` bars."""
        longer = _multiples(Grid(self._interval, self._session), choices)
        merged = ((self._regrouped(records, self._interval, each), each) for each in longer)
        return next(each for each in merged if each[0].rows <= max(most, 2))

    def draw(self, width: int, height: int, instrument: Instrument | None = None) -> list[Text]:
        """Nothing, if no row had a price. Without an instrument, the prices suggest a tick."""
        if self._held is None or not self._held.rows:
            return []
        bars = self._bars(self._held)
        instrument = instrument or Instrument(self._symbol, tick_size=_tick_of(bars))
        chart = Chart(bars, self._interval, instrument, last=bars[-1].close)
        if not self._is_fixed:
            rooms = (chart._replace(pitch=pitch).room(width) for pitch in (2, 1))
            choices = [(room, *self._merged(self._held, room, _ROUND)) for room in rooms]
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
        length = str(chart.interval)
        if chart.interval.quota > self._own.quota:
            length = f"{self._own}, {chart.interval.quota // self._own.quota} to a candle"
        parts = [
            Text(printable(f"{self._symbol} {length}"), "bold"),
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
    counts = np.full(len(close), _ROW_COUNT)
    records = Records(times_of(table), open, high, low, close, volume, counts, volume, volume)
    return records.take(np.abs(close) < UNSET_ABOVE)


def _in_order(records: Records) -> Records:
    is_shuffled = (np.diff(records.time) < 0).any()
    return records.take(np.argsort(records.time, kind="stable")) if is_shuffled else records


def _multiples(grid: Grid, choices: str) -> Iterator[Interval]:
    """Its own interval, then longer ones whose bars are made of whole bars of it."""
    yield (own := grid.interval)
    if own.quota:
        yield from (own._replace(quota=own.quota * 2**power) for power in count(1))
    longer = (each for each in map(Interval.parse, choices.split()) if each.seconds > own.seconds)
    fitting = list(filter(grid.makes, longer))
    if grid.session and all(each.is_daily for each in fitting):
        doubled = (Interval(own.seconds * 2**power) for power in count(1))
        yield from takewhile(lambda each: not each.is_daily, doubled)
    yield from fitting
    longest = fitting[-1] if fitting else own
    yield from (Interval(longest.seconds * 2**power) for power in count(1))


def _tick_of(bars: list[Bar]) -> Decimal | None:
    """The largest step that all the prices are on, up to a whole point."""
    prices = {price for bar in bars for price in (bar.open, bar.high, bar.low, bar.close)}
    units = (round(decimal_of(price).scaleb(_MOST_PLACES)) for price in prices)
    return plain(Decimal(math.gcd(10**_MOST_PLACES, *units)).scaleb(-_MOST_PLACES))
