"""Drawing characters, with ASCII for a console that cannot show the others."""

import sys
from collections.abc import Sequence
from typing import NamedTuple


class Glyphs(NamedTuple):
    heights: str
    bar: str
    up: str
    down: str
    pointer: str
    rule: str


_UNICODE = Glyphs("▁▂▃▄▅▆▇█", "█", "▲", "▼", "▶", "│")
_ASCII = Glyphs("_.-=*#", "#", "^", "v", ">", "|")


class ChartGlyphs(NamedTuple):
    rising: str
    falling: str
    wicks: str
    """Through no half of a cell, the lower, the upper, and both."""
    level: str
    """A bar that closed about where it opened, with the same four wicks."""
    both_sides: str
    last_line: str
    order_line: str
    axis: str
    corner: str
    price_mark: str
    time_mark: str


_UNICODE_CHART = ChartGlyphs("█", "▒", " ╷╵│", "─┬┴┼", "◆", "·", "╌", "─", "┘", "┤", "┬")
_ASCII_CHART = ChartGlyphs("#", "=", " |||", "-+++", "x", ".", "-", "-", "+", "+", "+")


def _has_unicode() -> bool:
    return (sys.stdout.encoding or "").lower().startswith("utf")


def glyphs() -> Glyphs:
    return _UNICODE if _has_unicode() else _ASCII


def chart_glyphs() -> ChartGlyphs:
    return _UNICODE_CHART if _has_unicode() else _ASCII_CHART


def sparkline(values: Sequence[float]) -> str:
    if not values:
        return ""
    heights, low, span = glyphs().heights, min(values), max(values) - min(values)
    levels = ((value - low) / span if span else 0.5 for value in values)
    return "".join(heights[round(level * (len(heights) - 1))] for level in levels)
