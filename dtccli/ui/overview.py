"""Tables of bars or ticks, however long, boiled down to one chart."""

import math
from collections.abc import Iterator, Sequence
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
from dtccli.model.times import SECOND, Interval
from dtccli.store.tables import Table, times_of
from dtccli.ui import palette
from dtccli.ui.axes import time_in_words
from dtccli.ui.chart import PITCHES, Chart, figures, heading
from dtccli.ui.text import printable

_MOST_HELD = 5000
_MOST_PLACES = 9
_TRADES_PER_ROW = 2
"""The trades that each row counts as. With 1, a bar that opens at 0 would be a single trade."""
_ROUND = "1s 2s 5s 10s 15s 30s 1m 2m 3m 5m 10m 15m 20m 30m 1h 2h 3h 4h 6h 8h 12h 1d 2d 1w 2w 4w"
"""The intervals that a chart is drawn at."""
_NESTING = "1s 5s 1m 5m 1h 1d 1w"
"""The intervals used while reading. Each leaves many round ones to choose from at the end."""


class Overview:
    """Gathers rows and merges them into bars, until all fit on one chart.

    With `fixed` the bars have that length instead, and the oldest are left out.
    """

    def __init__(self, series: Series, fixed: Interval | None = None) -> None:
        self._symbol = series.symbol
        self._session = series.session
        self._is_fixed = bool(fixed)
        self._row_interval = Interval(1) if series.interval.is_tick else series.interval
        self._held: Records | None = None
        self._held_interval = fixed or self._row_interval

    def add(self, table: Table) -> None:
        records = _in_order(_records(table))
        if not records.rows:
            return
        interval = self._held_interval
        if not (self._row_interval.quota or self._row_interval.months):
            records = self._regrouped(records, self._row_interval, interval)
        if self._held:
            records = _in_order(join([self._held, records]))
        # One bar may have begun in the last table and go on in this one.
        records = self._regrouped(records, interval, interval)
        if self._is_fixed:
            self._held = records.take(slice(-_MOST_HELD, None))
        else:
            self._held, self._held_interval = self._merged(records, _MOST_HELD, _NESTING)

    def _regrouped(self, records: Records, length: Interval, wanted: Interval) -> Records:
        """Build bars of the interval `wanted` from bars of the interval `length`."""
        if wanted.quota:
            trades = _TRADES_PER_ROW * wanted.quota // self._row_interval.quota
            grid = Grid(Interval(0, trades, "t"))
        elif wanted.months:
            return _in_runs_of_months(records, wanted.months, self._row_interval.months)
        else:
            # Daily bars are stamped with their dates already, which lie in no session.
            grid = Grid(wanted, None if length.is_daily else self._session)
        no_rows = records.take(slice(0))
        return join([no_rows, *build_bars([records], grid)])

    def _merged(self, records: Records, most: int, choices: str) -> tuple[Records, Interval]:
        """Merge the bars at the shortest interval that leaves no more than `most`."""
        intervals = _multiples(Grid(self._held_interval, self._session), choices)
        while True:
            interval = next(intervals)
            merged = self._regrouped(records, self._held_interval, interval)
            if merged.rows <= max(most, 2):
                return merged, interval

    def draw(self, width: int, height: int, instrument: Instrument | None = None) -> list[Text]:
        """Return the chart's lines, or none if no row had a price.

        Without an instrument, the tick size is guessed from the prices.
        """
        if self._held is None or not self._held.rows:
            return []
        bars = self._bars(self._held)
        instrument = instrument or Instrument(self._symbol, tick_size=_tick_of(bars))
        chart = Chart(bars, self._held_interval, instrument, last=bars[-1].close)
        if not self._is_fixed:
            chart = self._merged_to_fit(chart, self._held, width)
        fitting = [n for n in PITCHES if chart._replace(pitch=n).room(width) >= len(chart.bars)]
        chart = chart._replace(pitch=max(fitting, default=1))
        return [self._heading(chart, width), *chart.draw(width, height - 1)]

    def _merged_to_fit(self, chart: Chart, held: Records, width: int) -> Chart:
        """Merge for spaced or for touching candles, whichever fills the width better.

        Bars that fit as they are stay as they are.
        """
        best = chart
        best_share = 0.0
        for pitch in (2, 1):
            room = chart._replace(pitch=pitch).room(width)
            records, interval = self._merged(held, room, _ROUND)
            merged = chart._replace(bars=self._bars(records), interval=interval)
            if interval == self._held_interval:
                return merged
            if records.rows / room > best_share:
                best = merged
                best_share = records.rows / room
        return best

    def _heading(self, chart: Chart, width: int) -> Text:
        bars = chart.bars[-chart.room(width) :]
        title = f"{self._symbol} {self._interval_in_words(chart.interval)}"
        parts = [Text(printable(title), palette.HEADING)]
        if len(bars) < len(chart.bars):
            parts.append(Text(f"the last {len(bars)} bars", palette.WARNING))
        parts.append(Text(_span_in_words(bars, chart.interval)))
        parts.append(Text("  ").join(figures(_as_one_bar(bars), chart.instrument)))
        return heading(parts, width)

    def _interval_in_words(self, interval: Interval) -> str:
        of_rows = self._row_interval
        if interval.quota > of_rows.quota:
            return f"{of_rows}, {interval.quota // of_rows.quota} to a candle"
        return str(interval)

    def _bars(self, records: Records) -> list[Bar]:
        columns = (records.time, records.open, records.high, records.low, records.close)
        values = [column.tolist() for column in (*columns, records.volume)]
        bars = []
        for time, *prices, volume in zip(*values, strict=True):
            open, high, low, close = map(without_float32_noise, prices)
            bars.append(Bar(self._symbol, time, open, high, low, close, volume))
        return bars


def _span_in_words(bars: Sequence[Bar], interval: Interval) -> str:
    """Say when the bars begin and end, without giving the same date twice."""
    first = time_in_words(bars[0].micros, interval)
    last = time_in_words(bars[-1].micros, interval)
    if not interval.is_daily:
        first_date = first.split()[0]
        last = last.removeprefix(f"{first_date} ")
    return f"{first} to {last}"


def _as_one_bar(bars: Sequence[Bar]) -> Bar:
    high = max(bar.high for bar in bars)
    low = min(bar.low for bar in bars)
    volume = sum(bar.volume for bar in bars)
    return Bar("", 0, bars[0].open, high, low, bars[-1].close, volume)


def _records(table: Table) -> Records:
    """Read ticks or bars. A row with no close is left out, and a close stands in for the rest."""
    if "price" in table.column_names:
        names = ("price", "price", "price", "price", "size")
    else:
        names = ("open", "high", "low", "close", "volume")
    *prices, close, volume = (table[name].to_numpy() for name in names)
    open, high, low = (np.where(np.abs(each) < UNSET_ABOVE, each, close) for each in prices)
    volume = np.where(np.abs(volume) < UNSET_ABOVE, volume, 0)
    counts = np.full(len(close), _TRADES_PER_ROW)
    records = Records(times_of(table), open, high, low, close, volume, counts, volume, volume)
    return records.take(np.abs(close) < UNSET_ABOVE)


def _in_order(records: Records) -> Records:
    is_shuffled = (np.diff(records.time) < 0).any()
    return records.take(np.argsort(records.time, kind="stable")) if is_shuffled else records


def _in_runs_of_months(records: Records, months: int, months_a_row: int) -> Records:
    """Merge bars of months into longer ones. Those count from a January, as years do."""
    if months == months_a_row:
        return records
    # With each month counted as a second, equal runs of months are bars of equal length.
    numbers = records.time.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
    counted = records._replace(time=numbers * SECOND)
    merged = join(list(build_bars([counted], Grid(Interval(months)))))
    starts = (merged.time // SECOND).astype("datetime64[M]").astype("datetime64[us]")
    return merged._replace(time=starts.astype(np.int64))


def _multiples(grid: Grid, choices: str) -> Iterator[Interval]:
    """Yield the grid's interval, then without end longer ones that its whole bars can make."""
    own = grid.interval
    yield own
    if own.quota:
        for power in count(1):
            yield own._replace(quota=own.quota * 2**power)
    if own.months:
        yield from (Interval.of_months(each) for each in (3, 6) if each % own.months == 0)
        yield from (Interval.of_months(max(own.months, 12) * 2**power) for power in count())
    intervals = map(Interval.parse, choices.split())
    longer = [each for each in intervals if each.seconds > own.seconds and grid.makes(each)]
    if grid.session and all(each.is_daily for each in longer):
        # No round interval within a day suits this session, so odd ones come before the days.
        yield from takewhile(lambda each: not each.is_daily, _doublings(own))
    yield from longer
    yield from _doublings(longer[-1] if longer else own)


def _doublings(interval: Interval) -> Iterator[Interval]:
    return (Interval(interval.seconds * 2**power) for power in count(1))


def _tick_of(bars: list[Bar]) -> Decimal | None:
    """Return the largest step that all the prices are on, up to a whole point."""
    prices = {price for bar in bars for price in (bar.open, bar.high, bar.low, bar.close)}
    units = (round(decimal_of(price).scaleb(_MOST_PLACES)) for price in prices)
    return plain(Decimal(math.gcd(10**_MOST_PLACES, *units)).scaleb(-_MOST_PLACES))
