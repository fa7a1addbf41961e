"""Drawing candles with their volume and axes, for the live chart, files and history's preview."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from rich.text import Text

from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar
from dtccli.model.prices import format_number
from dtccli.model.times import Interval
from dtccli.ui import palette
from dtccli.ui.axes import PriceScale, time_labels, zone_of
from dtccli.ui.glyphs import chart_glyphs, glyphs
from dtccli.ui.grid import GAP

PITCHES = (1, 2, 4)
"""Columns from one candle to the next."""
_LEAST_ROWS = 5
_LEAST_COLUMNS = 8
_LEAST_AXIS_WIDTH = 8
_AXIS_MARGIN = 3
"""The price axis itself, and a space on each side of its labels."""
_LABEL_MARGIN = 2
_ROWS_PER_TAG = 3
_TIME_AXIS_ROWS = 2
_LEAST_ROWS_FOR_VOLUME = 10
_MOST_VOLUME_ROWS = 8
_NEAR_TICKS = 8
_VOLUME_UNITS = (("T", 1e12, 1e12), ("B", 1e9, 1e9), ("M", 1e6, 1e6), ("k", 1e3, 1e5))
"""Each unit's letter, its size, and the least volume that it is used for."""
_BLANK = (" ", "")


class PriceLine(NamedTuple):
    """A price that matters to the trader, such as an order's. The words name the price."""

    price: float | None
    """Without one, only its words are shown."""
    words: str
    style: str
    label: str = ""
    """Fewer words, with no price, for its tag beside the axis."""
    badge: str = palette.CURSOR
    """The style of that tag."""


class Study(NamedTuple):
    """A curve through the candles, such as a moving average."""

    values: Sequence[float | None]
    """One for each bar, up to the newest."""
    glyph: str
    style: str


class _Tag(NamedTuple):
    """A price that is written on the axis, with its label to the left of it."""

    price: float
    label: str
    pointer: str
    style: str


class Mark(NamedTuple):
    """A fill, which is drawn as an arrow at its time and price."""

    micros: int
    price: float
    side: str


class Chart(NamedTuple):
    """Everything that one chart shows."""

    bars: Sequence[Bar]
    """The newest that fit are drawn."""
    interval: Interval
    instrument: Instrument
    pitch: int = 2
    last: float | None = None
    lines: Sequence[PriceLine] = ()
    marks: Sequence[Mark] = ()
    studies: Sequence[Study] = ()

    def axis_width(self) -> int:
        prices = [price for bar in self.bars for price in (bar.low, bar.high)]
        ends = [min(prices), max(prices)] if prices else []
        tagged = [self.last, *(line.price for line in self.lines)]
        widest = max(len(self.instrument.format(each)) for each in (*ends, *tagged))
        return max(widest + _AXIS_MARGIN, _LEAST_AXIS_WIDTH)

    def label_width(self) -> int:
        """Return the columns that are kept free of candles, so that no label hides one."""
        labels = [line.label for line in self.lines if line.price is not None]
        return max(map(len, labels)) + _LABEL_MARGIN if labels else 0

    def room(self, width: int) -> int:
        """Return how many candles fit."""
        return max((width - self.axis_width() - self.label_width() - 1) // self.pitch, 1)

    def draw(self, width: int, height: int) -> list[Text]:
        """Return the chart as text. A line that is off the scale is named above or below it."""
        if not self.bars:
            return []
        chart = self._replace(bars=self.bars[-self.room(width) :])
        low, high = chart._price_range()
        unpriced = [line for line in self.lines if line.price is None]
        above, within, below = _split_by_range(self.lines, low, high)
        # Of more lines than the axis has room to tag, the nearest to the market get the tags.
        within.sort(key=lambda line: abs((line.price or 0) - chart.bars[-1].close))
        most_tags = height // _ROWS_PER_TAG
        top = _row_of("", unpriced + within[most_tags:], width) + _row_of("above: ", above, width)
        bottom = _row_of("below: ", below, width)
        rows = height - len(top) - len(bottom)
        axis_column = width - self.axis_width()
        candles_end = axis_column - self.label_width()
        if rows < _LEAST_ROWS or candles_end < _LEAST_COLUMNS:
            return [Text("too small for a chart")]
        frame = _Frame(width, rows, candles_end, axis_column)
        canvas = _Canvas(chart._replace(lines=within[:most_tags]), low, high, frame)
        return [*top, *canvas.draw(), *bottom]

    def _price_range(self) -> tuple[float, float]:
        """Return the bars' range, widened for a line that is near. A far one would flatten them."""
        prices = [price for bar in self.bars for price in (bar.low, bar.high, bar.open, bar.close)]
        low = min(prices)
        high = max(prices)
        reach = max((high - low) / 2, _NEAR_TICKS * float(self.instrument.tick_size or 0))
        wanted = [self.last, *(line.price for line in self.lines)]
        near = [each for each in wanted if each is not None and low - reach <= each <= high + reach]
        return min([low, *near]), max([high, *near])


def _split_by_range(
    lines: Sequence[PriceLine], low: float, high: float
) -> tuple[list[PriceLine], list[PriceLine], list[PriceLine]]:
    """Return the lines above the range, within it and below it. Outside, the nearest are first."""
    priced = [(line.price, line) for line in lines if line.price is not None]
    within = [line for price, line in priced if low <= price <= high]
    priced.sort(key=lambda pair: abs(pair[0] - low))
    above = [line for price, line in priced if price > high]
    below = [line for price, line in priced if price < low]
    return above, within, below


def _side_by_side(lines: Sequence[PriceLine], room: int) -> list[tuple[str, str]]:
    """Return the words and style of each line that fits, and then a count of the rest."""
    parts = []
    for at, line in enumerate(lines):
        style = f"{palette.HEADING} {line.style}"
        words = line.words + GAP
        more = f"+{len(lines) - at} more "
        is_last = at == len(lines) - 1
        needed = len(words) if is_last else len(words) + len(more)
        if needed > room:
            parts.append((more, style))
            break
        parts.append((words, style))
        room -= len(words)
    return parts


def _row_of(title: str, lines: Sequence[PriceLine], width: int) -> list[Text]:
    """Return one row that names the lines, or no row if there are none."""
    if not lines:
        return []
    return [Text.assemble((title, palette.QUIET), *_side_by_side(lines, width - len(title)))]


def heading(parts: Iterable[Text], width: int) -> Text:
    """Join the parts that fit whole, since a cut could leave a figure without its name."""
    line = Text()
    for part in parts:
        if not line:
            line.append_text(part)
        elif line.cell_len + len(GAP) + part.cell_len <= width:
            line.append(GAP)
            line.append_text(part)
    return line


def figures(bar: Bar, instrument: Instrument, *, is_exact: bool = True) -> list[Text]:
    """Return a bar's prices as one part of a heading, and its volume as another."""
    prices = {"O": bar.open, "H": bar.high, "L": bar.low, "C": bar.close}
    named = [
        Text.assemble((f"{name} ", palette.QUIET), (instrument.format(price), _colour(bar)))
        for name, price in prices.items()
    ]
    volume = _volume_text(bar.volume)
    if not is_exact:
        volume = f"~{volume}"
    return [Text(" ").join(named), Text.assemble(("V ", palette.QUIET), volume)]


def _colour(bar: Bar) -> str:
    return palette.of_change(bar.close - bar.open)


def _volume_style(bar: Bar) -> str:
    if bar.close == bar.open:
        return palette.VOLUME_BAR
    return palette.BID_BAR if bar.close > bar.open else palette.ASK_BAR


def _volume_text(volume: float) -> str:
    for letter, size, least in _VOLUME_UNITS:
        if volume >= least:
            return f"{volume / size:.4g}{letter}"
    return format_number(float(f"{volume:.5g}"))


class _Frame(NamedTuple):
    """A canvas's size, and the columns at which its candles end and its price axis stands."""

    width: int
    height: int
    candles_end: int
    axis_column: int


class _Canvas:
    """A grid of styled characters, on which a chart is drawn layer by layer.

    From the top it has the candles, the volume and the time axis. The price axis is at the right.
    """

    def __init__(self, chart: Chart, low: float, high: float, frame: _Frame) -> None:
        self._chart = chart
        self._bars = chart.bars
        self._width, height, self._candles_end, self._axis_column = frame
        self._label_column = self._axis_column + 2
        self._glyphs = chart_glyphs()
        self._cells = [[_BLANK] * self._width for _ in range(height)]
        self._time_axis_row = height - _TIME_AXIS_ROWS
        self._volume_rows = 0
        if height >= _LEAST_ROWS_FOR_VOLUME and any(bar.volume > 0 for bar in chart.bars):
            self._volume_rows = min(height // 6, _MOST_VOLUME_ROWS)
        price_rows = self._time_axis_row - self._volume_rows
        self._scale = PriceScale(low, high, price_rows, chart.instrument)

    def draw(self) -> list[Text]:
        self._draw_price_axis()
        self._draw_time_axis()
        self._draw_level(self._chart.last, self._glyphs.last_line, palette.QUIET)
        for line in self._chart.lines:
            self._draw_level(line.price, self._glyphs.order_line, line.style)
        for study in self._chart.studies:
            self._draw_study(study)
        for at, bar in enumerate(self._bars):
            self._draw_candle(self._column(at), bar)
        if self._volume_rows:
            self._draw_volumes()
        self._draw_tags()
        self._draw_marks()
        return [_text(row) for row in self._cells]

    def _column(self, index: int) -> int:
        """Return the column of a bar's wick. The newest bar stands next to the labels."""
        pitch = self._chart.pitch
        return self._candles_end - 1 - (len(self._bars) - index) * pitch + (pitch - 1) // 2

    def _body_columns(self, column: int) -> range:
        half = (self._chart.pitch - 1) // 2
        return range(column - half, column + half + 1)

    def _nearest_row(self, price: float) -> int:
        return min(max(self._scale.row(price), 0), self._scale.rows - 1)

    def _write(self, row: int, column: int, text: str, style: str = "") -> None:
        """Write all of the text or nothing, since part of a price reads as another price."""
        if column >= 0 and column + len(text) <= self._width:
            self._cells[row][column : column + len(text)] = [(each, style) for each in text]

    def _draw_price_axis(self) -> None:
        labels = self._scale.labels()
        for row in range(self._time_axis_row):
            if row in labels:
                self._write(row, self._axis_column, self._glyphs.price_mark, palette.QUIET)
                self._write(row, self._label_column, labels[row])
            else:
                self._write(row, self._axis_column, glyphs().rule, palette.QUIET)

    def _draw_time_axis(self) -> None:
        axis_row = self._time_axis_row
        label_row = axis_row + 1
        self._write(
            axis_row, 0, self._glyphs.axis * self._axis_column + self._glyphs.corner, palette.QUIET
        )
        zone = zone_of(self._chart.interval)
        zone_column = min(self._label_column, self._width - len(zone))
        self._write(label_row, zone_column, zone, palette.QUIET)
        taken = [range(zone_column, self._width)]
        starts = [bar.micros for bar in self._bars]
        for at, label in time_labels(starts, self._chart.interval, self._chart.pitch):
            column = self._column(at)
            first = max(column - len(label) // 2, 0)
            end = first + len(label)
            if all(end < each.start or first > each.stop + 1 for each in taken):
                taken.append(range(first - 1, end))
                is_date = ":" not in label
                self._write(axis_row, column, self._glyphs.time_mark, palette.QUIET)
                self._write(label_row, first, label, palette.HEADING if is_date else "")

    def _is_on_scale(self, price: float) -> bool:
        return 0 <= self._scale.row(price) < self._scale.rows

    def _draw_level(self, price: float | None, glyph: str, style: str) -> None:
        if price is not None and self._is_on_scale(price):
            self._write(self._scale.row(price), 0, glyph * self._axis_column, style)

    def _draw_study(self, study: Study) -> None:
        """Draw its value at each bar and on to the next, so that it shows between the candles."""
        for at, value in enumerate(study.values[-len(self._bars) :]):
            if value is not None and self._is_on_scale(value):
                stretch = study.glyph * self._chart.pitch
                first = self._body_columns(self._column(at)).start
                self._write(self._scale.row(value), first, stretch, study.style)

    def _tags(self) -> list[_Tag]:
        """Return the tags, the highest first. Off the scale, the last price's points to it."""
        tags = [
            _Tag(line.price, f" {line.label} ", " ", line.badge)
            for line in self._chart.lines
            if line.price is not None
        ]
        last = self._chart.last
        if last is not None:
            pointer = glyphs().pointer
            if not self._is_on_scale(last):
                pointer = glyphs().up if self._scale.row(last) < 0 else glyphs().down
            tags.append(_Tag(last, "", pointer, palette.CURSOR))
        return sorted(tags, key=lambda tag: -tag.price)

    def _draw_tags(self) -> None:
        tags = self._tags()
        rows = _apart([self._nearest_row(tag.price) for tag in tags], self._time_axis_row)
        for row, tag in zip(rows, tags, strict=True):
            price = f"{tag.pointer} {self._chart.instrument.format(tag.price)}"
            words = tag.label + price.ljust(self._width - self._axis_column)
            self._write(row, self._axis_column - len(tag.label), words, tag.style)

    def _draw_candle(self, column: int, bar: Bar) -> None:
        # These are distances from the top edge, so `high` is the smallest.
        place = self._scale.place
        top, bottom = sorted((place(bar.open), place(bar.close)))
        high = min(place(bar.high), top)
        low = max(place(bar.low), bottom)
        # The body fills each row whose middle it covers, and at least one row.
        body_rows = range(math.ceil(top - 0.5), math.floor(bottom - 0.5) + 1)
        if not body_rows:
            middle = math.floor((top + bottom) / 2)
            body_rows = range(middle, middle + 1)
        colour = _colour(bar)
        for row in range(math.floor(high), math.floor(low) + 1):
            upper = high < row + 0.5
            lower = low > row + 0.5
            if row not in body_rows:
                wick = self._glyphs.wick
                glyph = wick.through(upper=upper, lower=lower) if upper or lower else wick.both
                self._write(row, column, glyph, colour)
                continue
            for body_column in self._body_columns(column):
                self._write(row, body_column, self._body_glyph(bar), colour)
            if bar.open == bar.close and high < low:
                crossed = self._glyphs.level.through(upper=upper, lower=lower)
                self._write(row, column, crossed, colour)

    def _body_glyph(self, bar: Bar) -> str:
        if bar.open == bar.close:
            return self._glyphs.level.neither
        return self._glyphs.rising if bar.close > bar.open else self._glyphs.falling

    def _draw_volumes(self) -> None:
        blocks = glyphs().heights
        top_row = self._scale.rows
        rows_upwards = range(top_row + self._volume_rows - 1, top_row - 1, -1)
        most = max(bar.volume for bar in self._bars)
        self._write(top_row, self._label_column, _volume_text(most), palette.QUIET)
        for at, bar in enumerate(self._bars):
            # A full row is as many steps high as there are blocks.
            steps_left = math.ceil(bar.volume / most * self._volume_rows * len(blocks))
            for row in rows_upwards:
                if steps_left <= 0:
                    break
                steps = min(steps_left, len(blocks))
                for column in self._body_columns(self._column(at)):
                    self._write(row, column, blocks[steps - 1], _volume_style(bar))
                steps_left -= steps

    def _draw_marks(self) -> None:
        """Mark the fills, beside their candles where there is room, so that those stay whole."""
        indexes = {bar.micros: at for at, bar in enumerate(self._bars)}
        sides_by_cell: dict[tuple[int, int], set[str]] = defaultdict(set)
        for mark in self._chart.marks:
            at = indexes.get(self._chart.interval.floor(mark.micros))
            if at is not None:
                column = self._column(at) + self._chart.pitch // 2
                sides_by_cell[self._nearest_row(mark.price), column].add(mark.side)
        for (row, column), sides in sides_by_cell.items():
            if sides == {"buy"}:
                self._write(row, column, glyphs().up, palette.ENTRY)
            elif sides == {"sell"}:
                self._write(row, column, glyphs().down, palette.ENTRY)
            else:
                self._write(row, column, self._glyphs.both_sides, palette.ENTRY)


def _apart(rows: list[int], count: int) -> list[int]:
    """Move rising row numbers until each has a row of its own among `count`, in the same order."""
    moved = list(rows)
    for at in range(1, len(moved)):
        moved[at] = max(moved[at], moved[at - 1] + 1)
    return [min(row, count - len(moved) + at) for at, row in enumerate(moved)]


def _text(cells: list[tuple[str, str]]) -> Text:
    """Join a row's characters, with one span for each run of a style."""
    line = Text()
    for style, run in groupby(cells, key=itemgetter(1)):
        line.append("".join(character for character, _ in run), style)
    line.rstrip()
    return line
