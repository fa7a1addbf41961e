"""Every colour that dtc shows in a terminal, as a rich style named for its meaning.

The colours are mid-tones of dtc's own, which can be read on black and on white. A terminal's named
colours cannot: its magenta vanishes on a dark theme, and its yellow on a light one.
"""

from decimal import Decimal

_GREEN = "#12995a"
_RED = "#e5484d"
_ORANGE = "#d9660a"
_AMBER = "#ab8400"
_BLUE = "#2f86e0"
_TEAL = "#0f96a0"
_VIOLET = "#a565e0"
_GREY = "#808080"
_WHITE = "#ffffff"
_BLACK = "#000000"


def _badge(text: str, ground: str) -> str:
    # Swapped and reversed, so that it is still a badge where colour is switched off.
    return f"reverse bold {ground} on {text}"


# Text.
BUY = _GREEN
SELL = _RED
GAIN = _GREEN
LOSS = _RED
STOP = _ORANGE
TARGET = _BLUE
ENTRY = _VIOLET
"""The position, and the price at which it was entered."""
GOOD = _GREEN
WARNING = f"bold {_AMBER}"
ERROR = f"bold {_RED}"
HEADING = "bold"
CURRENT = "bold underline"
"""The one in use, in a row of choices."""
QUIET = _GREY
"""Axes, rules, hints and whatever else is read last."""
VWAP = _AMBER
AVERAGE = _TEAL
TREND = _BLUE
"""A sparkline, or a curve that is neither a gain nor a loss."""

# Bars of depth and volume. They are greyer than text, and are not for words.
BID_BAR = "#4f8069"
ASK_BAR = "#99626a"
VOLUME_BAR = "#5f7a8c"

# Badges: words on a solid ground, for what must be seen first.
BUY_BADGE = _badge(_WHITE, "#0b7a45")
SELL_BADGE = _badge(_WHITE, "#c62f36")
STOP_BADGE = _badge(_BLACK, "#f08c2e")
TARGET_BADGE = _badge(_WHITE, "#1f6ac4")
ENTRY_BADGE = _badge(_WHITE, "#8246c2")
WARNING_BADGE = _badge(_BLACK, "#e6b800")
ALARM = _badge(_WHITE, "#d0101c")
CURSOR = "reverse bold"
STALE = f"not bold not reverse dim {_GREY} on default"
"""Laid over prices that are not live."""
FADED = "dim"
"""Laid over a whole screen that is not live, whose colours must still be told apart."""


def of_side(side: str | None) -> str:
    """Return the style of `buy` or `sell`, and none for an unknown side."""
    return {"buy": BUY, "sell": SELL}.get(side or "", "")


def badge_of_side(side: str | None) -> str:
    """Return the badge of `buy` or `sell`, and a plain one for an unknown side."""
    return {"buy": BUY_BADGE, "sell": SELL_BADGE}.get(side or "", CURSOR)


def of_change(change: float | Decimal | None) -> str:
    """Return the style of a gain or a rise, or of a loss or a fall. No change has none."""
    if not change:
        return ""
    return GAIN if change > 0 else LOSS


def for_prompt(style: str) -> str:
    """Return a style of this palette as prompt_toolkit writes it."""
    return style.replace(" on ", " bg:")
