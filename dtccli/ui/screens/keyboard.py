"""Keys, pasted text and the mouse.

prompt_toolkit reads the terminal, on POSIX and on Windows, but its parser gives the characters of
a slow or unknown escape sequence as keys, which on the ladder trade. So they are decoded here.
"""

import contextlib
import re
import select
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from dtccli.client.session.waiting import now
from dtccli.ui.terminal import is_terminal

if TYPE_CHECKING:
    from prompt_toolkit.input import Input
    from prompt_toolkit.key_binding import KeyPress

_KEY_POLL = 0.002  # seconds
_ESC = "\x1b"
_CTRL_C = "\x03"
_SHIFT_TAB = "\x1b[Z"
_PASTE_START = "\x1b[200~"
_PASTE_END = "\x1b[201~"

_ESCAPE_WAIT = 0.3
"""Alt+b is sent as ESC and b, which a slow link can part. This much silence makes them two keys."""
_STRING_WAIT = 2.0
"""Alt+] looks like the start of a terminal's reply, and must not hold up a flatten for ever."""

# CSI and SS3 as one character, or as a byte that was not UTF-8.
_EIGHT_BIT_STARTS = {0x9B: "\x1b[", 0xDC9B: "\x1b[", 0x8F: "\x1bO", 0xDC8F: "\x1bO"}
_SEQUENCE_STARTS = "[O"  # CSI and SS3
_STRING_STARTS = "]P_"  # OSC, DCS and APC
_UNFINISHED = re.compile(
    r"""\x1b(
        \[M.{0,2}         # an old mouse report, which has three characters of any kind
        | \[\[            # F1 to F5 on the Linux console, which end in A to E
        | (?!\[\d+\$$)    # rxvt ends a key with $
          [\[O][ -?]*     # parameters, with no final character yet
        | [\]P_][^\a]*    # a string, which a bell or the next ESC ends
    )""",
    re.VERBOSE | re.DOTALL,
)

_CONTROL_KEYS = {"\t": "tab", "\r": "enter", "\n": "enter", "\b": "backspace", "\x7f": "backspace"}
_SEQUENCE_KEYS = {
    "A": "up",
    "B": "down",
    "C": "right",
    "D": "left",
    "H": "home",
    "F": "end",
    "Z": "shift-tab",
    "1~": "home",
    "4~": "end",
    "5~": "pageup",
    "6~": "pagedown",
    "7~": "home",
    "8~": "end",
    "62~": "wheel-up",
    "63~": "wheel-down",
}
_MOUSE = re.compile(r"\x1b\[<(\d{1,5});(\d{1,5});(\d{1,5})([mM])")
_MOUSE_MOVED = 32
_MOUSE_KEYS = {
    (0, "M"): "click",
    (0, "m"): "release",
    (1, "M"): "middle-click",
    (2, "M"): "right-click",
    (64, "M"): "wheel-up",
    (65, "M"): "wheel-down",
}


class Press(NamedTuple):
    """One key, click or paste."""

    key: str
    """A character, or a name such as `up`, `paste`, `click` or `release`."""
    earliest: float
    latest: float
    """It came between these times, which lie far apart if the terminal held us up."""
    column: int = 0
    line: int = 0
    text: str = ""
    """What was pasted."""
    has_alt: bool = False
    """Alt was held, or the key came so soon after Esc that it may have been."""


class KeyDecoder:
    """Turns a terminal's characters into presses, however they are split between reads."""

    def __init__(self) -> None:
        self._sequence = ""
        """The escape sequence so far. Its end may come at any later time."""
        self._started_at = 0.0
        self._may_be_alt = False
        """The sequence is a lone ESC, and too little silence has followed it to rule out Alt."""
        self._pasted: list[str] | None = None

    def decode(self, text: str, earliest: float, latest: float) -> list[Press]:
        """Return the presses that `text` completes. Call it with no text too, as time passes."""
        presses = []
        if self._may_be_alt and self._was_escape_key(text, earliest):
            presses.append(Press("escape", earliest, latest))
            self._may_be_alt = bool(text)
        for character in text.translate(_EIGHT_BIT_STARTS):
            press = self._take(Press(character, earliest, latest))
            if press:
                presses.append(press)
        return presses

    def _was_escape_key(self, text: str, earliest: float) -> bool:
        """Say whether an ESC that ended an earlier read counts as a key, given what came next."""
        if text:
            return text[0] not in _SEQUENCE_STARTS + _STRING_STARTS
        return earliest - self._started_at > _ESCAPE_WAIT

    def _take(self, character: Press) -> Press | None:
        if self._pasted is not None:
            return self._continue_paste(self._pasted, character)
        if character.key == _ESC:
            self._sequence = _ESC
            self._started_at = character.latest
            self._may_be_alt = True
            return None
        character = character._replace(has_alt=self._may_be_alt)
        self._may_be_alt = False
        if character.key == _CTRL_C or self._is_string_overdue(character.earliest):
            self._sequence = ""
        if self._sequence == _ESC:
            return self._follow_escape(character)
        if self._sequence:
            return self._continue_sequence(character)
        return _named(character)

    def _is_string_overdue(self, time: float) -> bool:
        is_string = len(self._sequence) > 1 and self._sequence[1] in _STRING_STARTS
        return is_string and time - self._started_at > _STRING_WAIT

    def _follow_escape(self, character: Press) -> Press | None:
        # No screen uses these characters as keys, so they start a sequence however late they are.
        if character.key in _SEQUENCE_STARTS + _STRING_STARTS:
            self._sequence += character.key
            self._started_at = character.latest
            return None
        self._sequence = ""
        return _named(character)

    def _continue_sequence(self, character: Press) -> Press | None:
        self._sequence += character.key
        if _UNFINISHED.fullmatch(self._sequence):
            return None
        sequence = self._sequence
        self._sequence = ""
        if sequence == _PASTE_START:
            self._pasted = []
            return None
        report = _MOUSE.fullmatch(sequence)
        if report:
            return _mouse_press(report, character)
        # A key with a modifier has parameters, so it is not in the table.
        name = _SEQUENCE_KEYS.get(sequence[2:])
        return character._replace(key=name) if name else None

    def _continue_paste(self, pasted: list[str], character: Press) -> Press | None:
        pasted.append(character.key)
        if "".join(pasted[-len(_PASTE_END) :]) != _PASTE_END:
            return None
        self._pasted = None
        return character._replace(key="paste", text="".join(pasted).removesuffix(_PASTE_END))


def _named(character: Press) -> Press:
    if character.key in _CONTROL_KEYS:
        return character._replace(key=_CONTROL_KEYS[character.key])
    if character.key < " ":
        letter = chr(ord(character.key) + ord("@")).lower()
        return character._replace(key=f"ctrl-{letter}")
    return character


def _mouse_press(report: re.Match[str], last: Press) -> Press | None:
    button, column, line = map(int, report.groups()[:3])
    if button & _MOUSE_MOVED:
        return None
    # Shift, Alt and Ctrl each add to the button's number.
    key = _MOUSE_KEYS.get((button, report[4]), "other-button")
    return last._replace(key=key, column=column - 1, line=line - 1)


def characters_of(keys: Iterable["KeyPress"]) -> str:
    """Return what a terminal sends for these keys of prompt_toolkit's."""
    from prompt_toolkit.keys import Keys

    parts = []
    for each in keys:
        if each.key == Keys.BracketedPaste:
            parts.append(_PASTE_START + each.data + _PASTE_END)
        elif each.key == Keys.BackTab:  # an older Windows console gives it the text of a Tab
            parts.append(_SHIFT_TAB)
        elif each.key != Keys.WindowsMouseEvent:
            parts.append(each.data)
    return "".join(parts)


@contextlib.contextmanager
def keyboard(*, with_mouse: bool) -> Iterator[Callable[[float], list[Press]]]:
    """Yield a function that returns the presses since its last call.

    If there are none, that function waits for one, for up to as many seconds as it is told.
    """
    if not is_terminal(sys.stdin):
        yield _no_presses
        return
    source = _open_input()
    decoder = KeyDecoder()
    read_at = now()

    def pressed(wait: float) -> list[Press]:
        nonlocal read_at
        _wait_for_input(source, wait)
        earliest = read_at
        text = characters_of(source.read_keys() + source.flush_keys())
        read_at = now()
        presses = decoder.decode(text, earliest, read_at)
        if any(press.key == "ctrl-c" for press in presses):
            signal.raise_signal(signal.SIGINT)  # as the terminal would have, outside raw mode
        return presses

    with source.raw_mode(), _mouse_and_paste() if with_mouse else contextlib.nullcontext():
        yield pressed


def _no_presses(wait: float) -> list[Press]:
    time.sleep(wait)
    return []


def _wait_for_input(source: "Input", seconds: float) -> None:
    """Wait for a key for up to this long, or only a moment where no key would end the wait."""
    if not seconds:
        return
    if sys.platform == "win32" or source.closed:
        time.sleep(min(seconds, _KEY_POLL))
    else:
        select.select([source.fileno()], [], [], seconds)


def _open_input() -> "Input":
    from prompt_toolkit.input import create_input

    source = create_input()
    # On an older Windows console, prompt_toolkit puts ESC before a key for the left Alt only.
    reader = getattr(source, "console_input_reader", None)
    if reader is not None and hasattr(reader, "RIGHT_ALT_PRESSED"):
        reader.LEFT_ALT_PRESSED |= reader.RIGHT_ALT_PRESSED
    return source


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
