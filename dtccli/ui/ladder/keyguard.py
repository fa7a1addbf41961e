"""Telling a deliberate key from a held one, and from pasted text. A terminal says neither."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from dtccli.ui.screens.keyboard import Press

EXITS, _ENTRIES, _CLICKS = set("cCF"), set("bsBSm"), {"click", "right-click"}
SENDING = EXITS | _ENTRIES | _CLICKS
_KNOWN = SENDING | set("0123456789 +=-?jkgqQA")
HELD_WITHIN = 1.1
"""A held key first repeats after up to a second, and then looks like a second press."""
_REPEAT, _AFTER_TEXT = 0.15, 0.12


@dataclass
class _Run:
    """Of one key, or of clicks at one place."""

    identity: tuple[str, int, int]
    obeyed_at: float
    seen_at: float

    def continues(self, press: Press) -> bool:
        pause = press.earliest - self.seen_at
        if _identity(press) != self.identity:
            return False
        if press.key in _ENTRIES:
            return pause < HELD_WITHIN
        # Someone who hammers on an exit must get through.
        is_early = press.key in SENDING and press.earliest - self.obeyed_at < HELD_WITHIN
        return is_early or pause < _REPEAT


class KeyGuard:
    def __init__(self) -> None:
        self._runs: dict[bool, _Run] = {}
        """The keyboard's and the mouse's: a held key repeats through whatever the mouse does."""
        self._text_at = float("-inf")

    def is_text(self, presses: Sequence[Press]) -> bool:
        """Whether keys that came together were pasted, or typed for some other window."""
        keys = [next(run).key for _, run in groupby(presses, _identity)]
        held = self._runs.get(False)
        fresh = keys[1:] if held and held.continues(presses[0]) else keys
        acts = [key for key in fresh if key in SENDING or key == "A"]
        is_stray = any(len(key) == 1 and key not in _KNOWN for key in keys)
        is_text = "paste" in keys or (is_stray and len(keys) > 1)
        is_text |= (len(acts) > 1 and not EXITS.issuperset(acts)) or (
            bool(acts) and "enter" in keys
        )
        is_trailing = presses[0].earliest - self._text_at < _AFTER_TEXT
        if is_text or is_stray or (is_trailing and not EXITS.issuperset(keys)):
            self._text_at = presses[-1].latest
        return is_text or (is_trailing and bool(acts))

    def is_held(self, press: Press) -> bool:
        """Call it for every key in turn. Any other key ends a run."""
        if press.key == "release" or press.key.startswith(("wheel", "middle", "other")):
            return False
        run = self._runs.get(press.key in _CLICKS)
        if run and run.continues(press):
            run.seen_at = press.latest
            return True
        # A key with Alt starts a run too, since it repeats bare if Alt is let go first.
        obeyed_at = float("-inf") if press.has_alt else press.latest
        self._runs[press.key in _CLICKS] = _Run(_identity(press), obeyed_at, press.latest)
        return False


def _identity(press: Press) -> tuple[str, int, int]:
    return press.key, press.line, press.column
