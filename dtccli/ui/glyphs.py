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


def glyphs() -> Glyphs:
    return _UNICODE if (sys.stdout.encoding or "").lower().startswith("utf") else _ASCII


def sparkline(values: Sequence[float]) -> str:
    if not values:
        return ""
    heights, low, span = glyphs().heights, min(values), max(values) - min(values)
    levels = ((value - low) / span if span else 0.5 for value in values)
    return "".join(heights[round(level * (len(heights) - 1))] for level in levels)
