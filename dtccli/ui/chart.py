"""Drawing candles with their volume and axes, for the live chart, files and history's preview."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from rich.text import Text

from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar
from dtccli.model.prices import format_number
from dtccli.model.times import Interval
from dtccli.ui.axes import PriceScale, time_labels, zone_of
from dtccli.ui.glyphs import chart_glyphs, glyphs
from dtccli.ui.grid import GAP

PITCHES = (1, 2, 4)
"""Columns from one candle to the next."""
_LEAST_ROWS, _LEAST_COLUMNS, _LEAST_AXIS = 5, 8, 8
_BLANK = (" ", "")


class Line(NamedTuple):
    """A price that matters to the trader, such as an order's. The words name the price."""

    price: float | None
    """Without one, only its words are shown."""
    words: str
    style: str


class Mark(NamedTuple):
    """A fill."""

    micros: int
    price: float
    side: str


class Chart(NamedTuple):
    bars: Sequence[Bar]
    """The newest that fit are drawn."""
    interval: Interval
    instrument: Instrument
    pitch: int = 2
    last: float | None = None
    lines: Sequence[Line] = ()
    marks: Sequence[Mark] = ()

    def axis_width(self) -> int:
        prices = [price for bar in self.bars for price in (bar.low, bar.high)]
        ends = [min(prices), max(prices)] if prices else []
        widest = max((len(self.instrument.format(each)) for each in (*ends, self.last)), default=0)
        return max(widest + 3, _LEAST_AXIS)

    def room(self, width: int) -> int:
        """How many candles fit."""
        return max((width - self.axis_width() - 1) // self.pitch, 1)

    def draw(self, width: int, height: int) -> list[Text]:
        """Lines that are off the scale are named in a row above it or below it."""
        if not self.bars:
            return []
        chart = self._replace(bars=self.bars[-self.room(width) :])
        low, high = chart._range()
        priced = [(each.price, each) for each in self.lines if each.price is not None]
        priced.sort(key=lambda each: abs(each[0] - low))
        unpriced = [each for each in self.lines if each.price is None]
        above = _row_of("above: ", [each for price, each in priced if price > high], width)
        below = _row_of("below: ", [each for price, each in priced if price < low], width)
        top, edge = _row_of("", unpriced, width) + above, width - self.axis_width()
        rows = height - len(top) - len(below)
        if rows < _LEAST_ROWS or edge < _LEAST_COLUMNS:
            return [Text("too small for a chart")]
        near = [each for each in self.lines if each.price is not None and low <= each.price <= high]
        drawing = _Drawing(chart._replace(lines=near), low, high, edge, (width, rows))
        return [*top, *drawing.lines(), *below]

    def _range(self) -> tuple[float, float]:
        """Of the bars, widened for a line that is near. A far one would flatten them."""
        prices = [price for bar in self.bars for price in (bar.low, bar.high, bar.open, bar.close)]
        low, high = min(prices), max(prices)
        reach = max((high - low) / 2, 8 * float(self.instrument.tick_size or 0))
        wanted = [self.last, *(each.price for each in self.lines)]
        near = [each for each in wanted if each is not None and low - reach <= each <= high + reach]
        return min([low, *near]), max([high, *near])


def _side_by_side(lines: Sequence[Line], room: int) -> Iterator[tuple[str, str]]:
    """Their words with their styles, and a count of those that do not fit."""
    for at, line in enumerate(lines):
        more = f"+{len(lines) - at} more "
        room -= len(words := line.words + GAP)
        fits = room >= len(more) * (at < len(lines) - 1)
        yield words if fits else more, f"bold {line.style}"
        if not fits:
            return


def _row_of(title: str, lines: Sequence[Line], width: int) -> list[Text]:
    return [Text.assemble((title, "dim"), *_side_by_side(lines, width - len(title)))] * bool(lines)


def heading(parts: Iterable[Text], width: int) -> Text:
    """Those that fit whole, since a cut could leave a figure without its name."""
    line = Text()
    for part in parts:
        if not line or line.cell_len + len(GAP) + part.cell_len <= width:
            line.append(GAP * bool(line)).append_text(part)
    return line


def figures(bar: Bar, instrument: Instrument, *, is_exact: bool = True) -> list[Text]:
    """Its prices as one part of a heading, and its volume as another."""
    prices = zip("OHLC", (bar.open, bar.high, bar.low, bar.close), strict=True)
    named = (
        Text.assemble((f"{name} ", "dim"), (instrument.format(price), _colour(bar)))
        for name, price in prices
    )
    volume = "~" * (not is_exact) + _volume(bar.volume)
    return [Text(" ").join(named), Text.assemble(("V ", "dim"), volume)]


def _colour(bar: Bar) -> str:
    return "green" if bar.close > bar.open else "red" if bar.close < bar.open else ""


def _volume(volume: float) -> str:
    for unit, size in (("T", 1e12), ("B", 1e9), ("M", 1e6), ("k", 1e3)):
        if volume >= size * (100 if unit == "k" else 1):
            return f"{volume / size:.4g}{unit}"
    return format_number(float(f"{volume:.5g}"))


class _Drawing:
    def __init__(
        self, chart: Chart, low: float, high: float, edge: int, size: tuple[int, int]
    ) -> None:
        """`edge` is the column of the price axis."""
        self._chart, self._bars, self._edge = chart, chart.bars, edge
        self._width, height = size
        self._glyphs = chart_glyphs()
        has_volume = height >= 10 and any(bar.volume > 0 for bar in chart.bars)
        self._volume_rows = min(height // 6, 8) * has_volume
        self._cells = [[_BLANK] * self._width for _ in range(height)]
        self._scale = PriceScale(low, high, height - 2 - self._volume_rows, chart.instrument)
        self._lines: dict[int, list[Line]] = defaultdict(list)
        for line in chart.lines:
            self._lines[self._scale.row(line.price or 0)].append(line)

    def lines(self) -> list[Text]:
        self._axes()
        self._price_lines()
        for at, bar in enumerate(self._bars):
            self._candle(self._column(at), bar)
        self._volumes()
        self._line_words()
        self._marks()
        return [_text(row) for row in self._cells]

    def _column(self, index: int) -> int:
        pitch = self._chart.pitch
        return self._edge - 1 - (len(self._bars) - index) * pitch + (pitch - 1) // 2

    def _body_columns(self, column: int) -> range:
        half = (self._chart.pitch - 1) // 2
        return range(column - half, column + half + 1)

    def _write(self, row: int, column: int, text: str, style: str = "") -> None:
        """All of it or nothing, since part of a price reads as another price."""
        if column >= 0 and column + len(text) <= self._width:
            self._cells[row][column : column + len(text)] = [(each, style) for each in text]

    def _axes(self) -> None:
        marks, edge, base = self._glyphs, self._edge, len(self._cells) - 2
        labels = self._scale.labels()
        for row in range(base):
            self._write(row, edge, marks.price_mark if row in labels else glyphs().rule, "dim")
            self._write(row, edge + 2, labels.get(row, ""))
        self._write(base, 0, marks.axis * edge + marks.corner, "dim")
        zone = zone_of(self._chart.interval)
        zone_column = min(edge + 2, self._width - len(zone))
        self._write(base + 1, zone_column, zone, "dim")
        taken = [range(zone_column, self._width)]
        starts = [bar.micros for bar in self._bars]
        for at, label in time_labels(starts, self._chart.interval, self._chart.pitch):
            column = self._column(at)
            first = max(column - len(label) // 2, 0)
            if all(first + len(label) < each.start or first > each.stop + 1 for each in taken):
                taken.append(range(first - 1, first + len(label)))
                self._write(base, column, marks.time_mark, "dim")
                self._write(base + 1, first, label, "" if ":" in label else "bold")

    def _row_within(self, price: float) -> tuple[int, str]:
        """Its row, or else the nearest and an arrow to where it is."""
        row, rows = self._scale.row(price), self._scale.rows
        arrow = glyphs().up if row < 0 else glyphs().down if row >= rows else ""
        return min(max(row, 0), rows - 1), arrow

    def _price_lines(self) -> None:
        chart = self._chart
        if chart.last is not None and not (where := self._row_within(chart.last))[1]:
            self._write(where[0], 0, self._glyphs.last_line * self._edge, "dim")
        for row, lines in self._lines.items():
            self._write(row, 0, self._glyphs.order_line * self._edge, lines[0].style)
        if chart.last is not None:
            row, arrow = self._row_within(chart.last)
            tag = f"{arrow or glyphs().pointer} {chart.instrument.format(chart.last)}"
            self._write(row, self._edge, tag.ljust(self._width - self._edge), "reverse bold")

    def _candle(self, column: int, bar: Bar) -> None:
        place, marks, colour = self._scale.place, self._glyphs, _colour(bar)
        top, bottom = sorted((place(bar.open), place(bar.close)))
        high, low = min(place(bar.high), top), max(place(bar.low), bottom)
        middle = math.floor((top + bottom) / 2)
        body = range(math.ceil(top - 0.5), math.floor(bottom - 0.5) + 1) or [middle]
        for row in range(math.floor(high), math.floor(low) + 1):
            halves = (low > row + 0.5) + 2 * (high < row + 0.5) or 3 * (row not in body)
            if row not in body:
                self._write(row, column, marks.wicks[halves], colour)
                continue
            is_level = bar.open == bar.close
            fill = marks.rising if bar.close > bar.open else marks.falling
            for each in self._body_columns(column):
                level = marks.level[halves * (each == column and high < low)]
                self._write(row, each, level if is_level else fill, colour)

    def _volumes(self) -> None:
        rows, first, heights = self._volume_rows, self._scale.rows, glyphs().heights
        if not rows:
            return
        most = max(bar.volume for bar in self._bars)
        self._write(first, self._edge + 2, _volume(most), "dim")
        for at, bar in enumerate(self._bars):
            level = math.ceil(bar.volume / most * rows * len(heights))
            for row in range(rows):
                if (part := min(level - row * len(heights), len(heights))) > 0:
                    for column in self._body_columns(self._column(at)):
                        style = f"dim {_colour(bar)}"
                        self._write(first + rows - 1 - row, column, heights[part - 1], style)

    def _line_words(self) -> None:
        """At the left, over the oldest candles. Those that share a row stand side by side."""
        for row, lines in self._lines.items():
            column = 0
            for words, style in _side_by_side(lines, self._edge - 2 * self._chart.pitch):
                self._write(row, column, words, style)
                column += len(words)

    def _marks(self) -> None:
        """Beside the candle where there is room, so that it stays whole."""
        places = {bar.micros: at for at, bar in enumerate(self._bars)}
        sides: dict[tuple[int, int], set[str]] = defaultdict(set)
        for mark in self._chart.marks:
            if (at := places.get(self._chart.interval.floor(mark.micros))) is not None:
                column = self._column(at) + self._chart.pitch // 2
                sides[self._row_within(mark.price)[0], column].add(mark.side)
        symbols = {"buy": (glyphs().up, "bold cyan"), "sell": (glyphs().down, "bold magenta")}
        for (row, column), found in sides.items():
            both = self._glyphs.both_sides, "bold yellow"
            self._write(row, column, *(symbols.get(min(found), both) if len(found) == 1 else both))


def _text(cells: list[tuple[str, str]]) -> Text:
    line = Text()
    for style, run in groupby(cells, itemgetter(1)):
        line.append("".join(each for each, _ in run), style)
    line.rstrip()
    return line
