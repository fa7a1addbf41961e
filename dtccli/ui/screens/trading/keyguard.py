"""Telling a deliberate key from a held one, and from pasted text. A terminal says neither."""

from collections.abc import Sequence
from itertools import groupby

from dtccli.ui.screens.keyboard import Press

SENDING = frozenset(("b", "s", "B", "S", "m", "c", "C", "F", "click", "right-click"))
_HARMLESS = frozenset("0123456789 +=-?jkgqQ")
HELD_WITHIN = 1.1
"""A held key first repeats after up to a second, and then looks like a second press."""
_REPEAT, _AFTER_TEXT = 0.1, 0.3


class KeyGuard:
    def __init__(self) -> None:
        self._last: Press | None = None
        self._text_at = float("-inf")

    def is_text(self, presses: Sequence[Press]) -> bool:
        """Whether keys that came together were pasted or typed for some other window."""
        keys = [next(run).key for _, run in groupby(presses, _identity)]
        fresh = keys[1:] if self._repeats(presses[0], _REPEAT) else keys
        acts = sum(key in SENDING or key == "A" for key in fresh)
        is_stray = any(len(key) == 1 and key not in SENDING | _HARMLESS | {"A"} for key in keys)
        is_trailing = presses[0].earliest - self._text_at < _AFTER_TEXT
        is_text = "paste" in keys or acts > 1 or (is_stray and len(keys) > 1)
        is_text |= bool(acts) and (is_trailing or "enter" in keys)
        if is_text or is_stray:
            self._text_at = presses[-1].latest
        return is_text

    def is_held(self, press: Press) -> bool:
        """Call it for every key in turn. Moving the cursor ends a run."""
        is_held = self._repeats(press, HELD_WITHIN if press.key in SENDING else _REPEAT)
        if press.key != "release":
            self._last = press
        return is_held

    def _repeats(self, press: Press, within: float) -> bool:
        last = self._last
        is_same = last is not None and _identity(last) == _identity(press)
        return bool(last and is_same and press.earliest - last.latest < within)


def _identity(press: Press) -> tuple[str, int]:
    return press.key, press.line
