"""Drawing characters, with ASCII for a console that cannot show the others."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

from dtccli.ui.terminal import shows_colour

_SPARKLINE_HEIGHTS = 5
"""Taller blocks would touch those of the row above."""


class Glyphs(NamedTuple):
    heights: str
    """Blocks from the lowest to the tallest."""
    thin_bar: str
    up: str
    down: str
    pointer: str
    rule: str


_UNICODE = Glyphs(heights="▁▂▃▄▅▆▇█", thin_bar="━", up="▲", down="▼", pointer="▶", rule="│")
_ASCII = Glyphs(heights="_.-=*#", thin_bar="=", up="^", down="v", pointer=">", rule="|")


class WickGlyphs(NamedTuple):
    """A character for each part of a cell that a candle's wick may pass through."""

    neither: str
    lower: str
    upper: str
    both: str

    def through(self, *, upper: bool, lower: bool) -> str:
        if upper:
            return self.both if lower else self.upper
        return self.lower if lower else self.neither


class ChartGlyphs(NamedTuple):
    rising: str
    falling: str
    """Where colour tells them apart, it is the same as `rising`."""
    wick: WickGlyphs
    level: WickGlyphs
    """The body of a bar that closed where it opened."""
    both_sides: str
    """A buy and a sell in one cell."""
    last_line: str
    order_line: str
    vwap: str
    average: str
    steps: str
    """A curve's level part, the foot and head of a rise, and the head and foot of a fall."""
    axis: str
    corner: str
    price_mark: str
    time_mark: str


_UNICODE_CHART = ChartGlyphs(
    rising="█",
    falling="▒",
    wick=WickGlyphs(" ", "╷", "╵", "│"),
    level=WickGlyphs("─", "┬", "┴", "┼"),
    both_sides="◆",
    last_line="·",
    order_line="╌",
    vwap="•",
    average="~",
    steps="─┘┌┐└",
    axis="─",
    corner="┘",
    price_mark="┤",
    time_mark="┬",
)
_ASCII_CHART = ChartGlyphs(
    rising="#",
    falling="=",
    wick=WickGlyphs(" ", "|", "|", "|"),
    level=WickGlyphs("-", "+", "+", "+"),
    both_sides="x",
    last_line=".",
    order_line="-",
    vwap="o",
    average="~",
    steps="-++++",
    axis="-",
    corner="+",
    price_mark="+",
    time_mark="+",
)


def _has_unicode() -> bool:
    return (sys.stdout.encoding or "").lower().startswith("utf")


def glyphs() -> Glyphs:
    return _UNICODE if _has_unicode() else _ASCII


def chart_glyphs() -> ChartGlyphs:
    chosen = _UNICODE_CHART if _has_unicode() else _ASCII_CHART
    return chosen._replace(falling=chosen.rising) if shows_colour(sys.stdout) else chosen


def sparkline(values: Sequence[float]) -> str:
    """Return a block for each value, scaled from the lowest value to the highest."""
    if not values:
        return ""
    heights = glyphs().heights[:_SPARKLINE_HEIGHTS]
    low = min(values)
    span = max(values) - low
    levels = ((value - low) / span if span else 0.5 for value in values)
    return "".join(heights[round(level * (len(heights) - 1))] for level in levels)
