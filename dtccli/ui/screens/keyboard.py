"""Keys, pasted text and the mouse, read without waiting."""

import contextlib
import re
import signal
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dtccli.client.session.waiting import now
from dtccli.ui.terminal import is_terminal

_ESCAPE_WAIT = 0.05  # for the rest of a sequence, before it counts as the Escape key
_NAMES = {
    "c-m": "enter",
    "c-j": "enter",
    "c-h": "backspace",
    "<bracketed-paste>": "paste",
    "<scroll-up>": "wheel-up",
    "<scroll-down>": "wheel-down",
}
_MOUSE = re.compile(r"\x1b\[<(\d+);(\d+);(\d+)([mM])")
_BUTTONS = {0: "click", 1: "middle-click", 2: "right-click", 64: "wheel-up", 65: "wheel-down"}


class Press(NamedTuple):
    key: str
    """A character, or a name such as `up`, `paste`, `click` or `release`."""
    earliest: float
    latest: float
    """It came between these times, which lie far apart if the terminal held us up."""
    column: int = 0
    line: int = 0
    text: str = ""
    """Of a paste."""


@contextlib.contextmanager
def keyboard(*, with_mouse: bool) -> Iterator[Callable[[], list[Press]]]:
    """Gives a function that returns what has come since its last call."""
    if not is_terminal(sys.stdin):
        yield list
        return
    from prompt_toolkit.input import create_input

    source = create_input()
    read_at = flushed_at = now()

    def pressed() -> list[Press]:
        nonlocal read_at, flushed_at
        earliest, found, read_at = read_at, source.read_keys(), now()
        if not found and read_at - flushed_at > _ESCAPE_WAIT:
            found, flushed_at = source.flush_keys(), read_at
        names = [getattr(each.key, "value", each.key) for each in found]
        if "c-c" in names:
            signal.raise_signal(signal.SIGINT)  # as the terminal would have, outside raw mode
        presses = (
            _press(name, each.data, earliest, read_at)
            for name, each in zip(names, found, strict=True)
        )
        return [press for press in presses if press]

    with source.raw_mode(), _mouse_and_paste() if with_mouse else contextlib.nullcontext():
        yield pressed


def _press(name: str, data: str, earliest: float, latest: float) -> Press | None:
    if "mouse-event" not in name:
        return Press(_NAMES.get(name, name), earliest, latest, text=data * ("paste" in name))
    found = _MOUSE.fullmatch(data)
    if not found or not (key := _BUTTONS.get(int(found[1]))):
        return None
    if found[4] == "m":
        key = "release" if key == "click" else ""
    return Press(key, earliest, latest, int(found[2]) - 1, int(found[3]) - 1) if key else None


@contextlib.contextmanager
def _mouse_and_paste() -> Iterator[None]:
    from prompt_toolkit.output import create_output

    output = create_output()
    output.enable_mouse_support()
    output.enable_bracketed_paste()
    output.flush()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            output.disable_mouse_support()
            output.disable_bracketed_paste()
            output.flush()
