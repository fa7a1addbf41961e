"""Running a full-screen view: a timer draws it, and the terminal is restored however it ends."""

import contextlib
import gc
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from rich.console import Console
from rich.live import Live
from rich.segment import Segment, Segments
from rich.style import StyleType
from rich.text import Span, Text

from dtccli.client.session.waiting import now
from dtccli.ui import messages, palette
from dtccli.ui.grid import GAP, fit, wrap
from dtccli.ui.output import print_lines, terminal_width
from dtccli.ui.screens.keyboard import Press, keyboard
from dtccli.ui.screens.status import StatusLine

# Times are in seconds.
FRAME = 0.1
_KEY_WAIT = 0.02
"""The longest wait for a key. Each waking takes the interpreter from an order on its way."""
_AFTER_KEY = 0.015  # keys that come together share one frame
LONGEST_PAUSE = 0.05
"""How long a frame waits for a request, which drawing would slow down."""
_NOTICE_SECONDS = 10
_NOTICES_KEPT = 50
_MOST_NOTICES_SHOWN = 4
_LEAST_VIEW_HEIGHT = 6
"""Notices leave the view this many lines."""
_LINES_KEPT = 256
"""Lines are kept rendered, since many are the same as in the frame before."""
_THREAD_SWITCH = 0.001
_KEY_NAMES = {"k": "up", "j": "down", "Q": "q"}


class View:
    """What a screen shows between its status line and its footer."""

    keys = ""
    """The footer's text for keys besides `q`."""
    is_interactive = False
    """Its keys are read at once, with the mouse, and pasted text is told apart."""
    fades_on_trouble = True
    """It is dimmed while the data is not live."""

    def draw(self, width: int, height: int) -> list[Text]:
        raise NotImplementedError

    def alarm(self) -> Text:
        """Return any grave words that take the footer's place, on as many lines as they need."""
        return Text()

    def footer(self) -> Text:
        return Text(f"q quit   {self.keys}".rstrip(), palette.QUIET)

    def signpost(self, room: int) -> Text:
        """Return the way to other screens, for the `room` that is left on the status line."""
        return Text()

    @property
    def is_typing(self) -> bool:
        """Whether it is taking keys as text, for a prompt of its own."""
        return False

    def condition(self) -> str:
        """Say in a word or two why the data is not live although the link is up, or nothing."""
        return ""

    def remarks(self) -> list[str]:
        """Return more words for the status line."""
        return []

    def is_sending(self) -> bool:
        """Tell whether a request has just been started, and may not have left yet."""
        return False

    def on_presses(self, presses: Sequence[Press]) -> bool:
        """Act on presses that came together. Return False to end the screen."""
        for press in presses:
            key = _KEY_NAMES.get(press.key, press.key)
            if key == "q":
                return False
            self.on_key(key)
        return True

    def on_key(self, key: str) -> None: ...

    def on_lines_taken(self, count: int) -> None:
        """Note that notices make the next frame this many lines shorter, at the bottom."""

    def on_leave(self) -> None:
        """Note that the user's keys now go to another screen, or to a prompt."""

    def on_show(self) -> None:
        """Note that it is about to be drawn again, after `on_leave`."""

    def on_notice(self, line: str) -> bool:
        """Return True if the view shows the notice itself. Any thread may call this."""
        return False

    def speaks_for(self, line: str) -> bool:
        """Return True if the view, on closing, prints whatever is still true of this notice."""
        return False

    def on_updates(self, updates: Sequence[object]) -> None: ...


class Scroller:
    """Keeps the place in a list that is longer than the screen."""

    def __init__(self) -> None:
        self.hint = ""
        """The footer's text, if the last window left rows out."""
        self._top = 0
        self._page = 1

    @property
    def steps(self) -> dict[str, int]:
        """The rows by which each key moves."""
        return {"up": -1, "down": 1, "pageup": -self._page, "pagedown": self._page}

    def on_key(self, key: str) -> None:
        self._top += self.steps.get(key, 0)

    def window(self, count: int, room: int, cursor: int | None = None) -> slice:
        """Return which of `count` rows to show in `room` lines, with the cursor's among them."""
        self._page = max(room, 1)
        if cursor is not None:
            self._top = max(min(self._top, cursor), cursor - self._page + 1)
        self._top = max(min(self._top, count - room), 0)
        end = self._top + room
        self.hint = ""
        if count > room:
            self.hint = f"up/down scroll ({self._top + 1}-{min(end, count)} of {count})"
        return slice(self._top, end)


class _Notices:
    """Holds the notices that come while a view has the screen."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._kept: deque[tuple[float, str]] = deque(maxlen=_NOTICES_KEPT)
        """Each with the time until which the footer shows it."""
        self._to_print: deque[str] = deque(maxlen=_NOTICES_KEPT)

    def add(self, line: str) -> None:
        seconds = 0 if self._view.on_notice(line) else _NOTICE_SECONDS
        self._kept.append((time.monotonic() + seconds, line))
        if not self._view.speaks_for(line):
            self._to_print.append(line)

    def current(self) -> list[str]:
        """Return the latest notice while it is fresh, after those that came together with it."""
        latest = list(self._kept)[-_MOST_NOTICES_SHOWN:]
        if not latest or latest[-1][0] <= time.monotonic():
            return []
        since = latest[-1][0] - messages.TOGETHER_WITHIN
        return [line for until, line in latest if until >= since]

    def print_all(self) -> None:
        """Print the notices. One that came several times stands where it came last."""
        newest_first = dict.fromkeys(reversed(list(self._to_print)))
        for line in reversed(newest_first):
            messages.notify(line)


def show(view: View, status: StatusLine, step: Callable[[float], bool]) -> None:
    """Draw the view until the user quits, or until `step` returns False.

    `step` does the work between frames, and may wait for as long as it is told. If it ends the
    screen, the last frame is printed, so that it stays in sight.
    """
    notices = _Notices(view)
    console = Console(highlight=False)
    live = Live(
        console=console,
        screen=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )

    def draw() -> None:
        lines = draw_frame(view, status, notices.current(), *console.size)
        live.update(rendered(lines, console), refresh=True)

    try:
        with (
            messages.diverted(notices.add),
            keyboard(with_mouse=view.is_interactive) as pressed,
            _short_pauses(),
            live,
        ):
            has_quit = _run_key_loop(view, pressed, draw, step)
    finally:
        notices.print_all()
    if not has_quit:
        width = terminal_width() or 80
        view.on_lines_taken(0)
        lines = [
            *status.draw_within(view.condition(), view.remarks(), width),
            *view.draw(width, console.height - 3),
        ]
        print_lines(fit(line, width) for line in lines)


def _run_key_loop(
    view: View,
    pressed: Callable[[float], list[Press]],
    draw: Callable[[], None],
    step: Callable[[float], bool],
) -> bool:
    """Read keys, draw and step, in turn. Return True if it was the user who ended it.

    An interactive view spends the time between two frames waiting for keys, and any other view
    waiting for data.
    """
    due = 0.0
    key_wait = 0.0
    while True:
        presses = pressed(key_wait)
        if presses:
            if not view.on_presses(presses):
                return True
            due = min(due, now() + _AFTER_KEY)
        pause = LONGEST_PAUSE if view.is_sending() else 0
        key_wait = 0
        if not view.is_interactive:
            draw()
        elif now() >= due + pause:
            draw()
            due = now() + FRAME
        else:
            key_wait = min(max(due + pause - now(), 0), _KEY_WAIT)
        if not step(0 if view.is_interactive else FRAME):
            return False


def draw_frame(
    view: View, status: StatusLine, notices: Sequence[str], width: int, height: int
) -> list[Text]:
    """Return the whole screen: the status line, the view, any notices, and the keys.

    Whatever needs more lines takes them from the bottom of the view, so that no row moves.
    """
    top, *below = status.draw_within(view.condition(), view.remarks(), width)
    for notice in notices:
        below += wrap(Text(notice, palette.WARNING), width)
    most_lines = max(height - 1 - _LEAST_VIEW_HEIGHT, 1)
    alarm = wrap(view.alarm(), width)[:most_lines]
    footer_height = len(alarm) or 1
    below = below[: most_lines - footer_height]
    taken = len(below) + footer_height - 1
    room = max(height - 2 - taken, 1)
    view.on_lines_taken(taken)
    body = view.draw(width, room)[:room]
    if view.fades_on_trouble and status.trouble(view.condition()):
        for line in body:
            line.stylize(palette.FADED)
    padding = [Text()] * (room - len(body))
    spare = width - top.cell_len
    signpost = view.signpost(spare - len(GAP))
    if signpost and signpost.cell_len + len(GAP) <= spare:
        top = Text.assemble(top, " " * (spare - signpost.cell_len), signpost)
    lines = [top, *body, *padding, *below, *(alarm or [view.footer()])]
    return [fit(line, width) for line in lines]


def rendered(lines: Sequence[Text], console: Console) -> Segments:
    """Render lines that fit already. No key is read during a frame, and rich's wrapping is slow."""
    segments = []
    for line in lines:
        segments += _segments(line.plain, line.style, tuple(line.spans), console)
    return Segments(segments)


@lru_cache(_LINES_KEPT)
def _segments(
    plain: str, style: StyleType, spans: tuple[Span, ...], console: Console
) -> list[Segment]:
    line = Text(plain, style, spans=list(spans))
    # `Text.render` leaves out the style of a whole line that has no spans.
    styled = Segment.apply_style(line.render(console), console.get_style(style, default=""))
    return [*styled, Segment.line()]


@contextlib.contextmanager
def _short_pauses() -> Iterator[None]:
    """Keep the interpreter from making a key wait.

    It switches threads sooner than usual: a saturated feed lets go of it so often that a waiter's
    turn never comes. And it does not search the loaded libraries for garbage, which stops every
    thread for tens of milliseconds.
    """
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_THREAD_SWITCH)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(usual)
