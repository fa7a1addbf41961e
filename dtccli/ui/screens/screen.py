"""Running a full-screen view: a timer draws it, and the terminal is restored however it ends."""

import contextlib
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile

from rich.console import Console
from rich.live import Live
from rich.segment import Segment, Segments
from rich.text import Text

from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import now
from dtccli.config.settings import Settings
from dtccli.model.replay import is_replay
from dtccli.store.halts import is_halted
from dtccli.ui import messages
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import fit
from dtccli.ui.output import print_lines, terminal_width
from dtccli.ui.screens.keyboard import Press, keyboard
from dtccli.ui.text import printable

FRAME = 0.1
_KEY_POLL = 0.002
_AFTER_KEY = 0.015  # keys that come together share one frame
LONGEST_PAUSE = 0.05
"""How long a frame waits for a request, which drawing would slow down."""
_NOTICE_SECONDS, _NOTICES_KEPT = 10, 50
_KEY_NAMES = {"k": "up", "j": "down", "Q": "q"}


class View:
    """What a screen shows between its status line and its footer."""

    keys = ""
    """The footer's text for keys besides `q`."""
    is_interactive = False
    """Its keys are read at once, with the mouse, and pasted text is told apart."""
    dims = True
    """While the data is not live."""

    def draw(self, width: int, height: int) -> list[Text]:
        raise NotImplementedError

    def condition(self) -> str:
        """Why the data is not live although the link is up, in a word or two; or nothing."""
        return ""

    def remarks(self) -> list[str]:
        return []

    def is_sending(self) -> bool:
        """Tell whether a request has just been started, and may not have left yet."""
        return False

    def on_presses(self, presses: Sequence[Press]) -> bool:
        """Those that came together. False ends the screen."""
        keys = [_KEY_NAMES.get(each.key, each.key) for each in presses]
        for key in takewhile(lambda key: key != "q", keys):
            self.on_key(key)
        return "q" not in keys

    def on_key(self, key: str) -> None: ...

    def on_notice(self, line: str) -> bool:
        """True if the view shows it itself. Any thread may call this."""
        return False

    def on_updates(self, updates: Sequence[object]) -> None: ...


class Scrolling(View):
    keys = "up/down scroll"
    _top = 0
    _page = 1

    def on_key(self, key: str) -> None:
        self._top += {"up": -1, "down": 1, "pageup": -self._page, "pagedown": self._page}.get(
            key, 0
        )

    def window(self, count: int, room: int) -> slice:
        self._page = max(room, 1)
        self._top = max(min(self._top, count - room), 0)
        shown = f" ({self._top + 1}-{min(self._top + room, count)} of {count})"
        self.keys = Scrolling.keys + shown if count > room else ""
        return slice(self._top, self._top + room)


class StatusLine:
    """`own` are the settings of the server that takes orders, which may not be the one shown."""

    def __init__(self, connection: Connection, own: Settings) -> None:
        self._connection = connection
        self._own = own
        self._counts: deque[tuple[float, int]] = deque(maxlen=round(2 / FRAME))

    def trouble(self, view: View) -> str:
        return view.condition() if self._connection.is_up else "DISCONNECTED"

    def draw(self, view: View) -> Text:
        connection = self._connection
        if not self._counts or time.monotonic() - self._counts[-1][0] > FRAME / 2:
            self._counts.append((time.monotonic(), connection.messages_received))
        (start, before), (end, after) = self._counts[0], self._counts[-1]
        trouble = self.trouble(view)
        state = (f" {trouble} ", "reverse bold red") if trouble else ("LIVE", "bold green")
        server = connection.settings.server
        parts = [
            Text(*state),
            Text(" DEMO ", "reverse yellow")
            if connection.settings.demo
            else Text(printable(server)),
            *[Text(" REPLAY ", "reverse yellow")] * is_replay(server),
            *[Text(printable(f"orders {self._own.server}"))] * (self._own.server != server),
            *[Text(" HALTED ", "reverse bold red")] * is_halted(self._own.server),
            *map(Text, view.remarks()),
            Text(f"{(after - before) / max(end - start, 1):,.0f} msg/s"),
            Text(
                f"{connection.dropped_by_server} dropped",
                "red" if connection.dropped_by_server else "",
            ),
        ]
        return Text(f" {glyphs().rule} ").join(parts)


def show(view: View, status: StatusLine, step: Callable[[float], bool]) -> None:
    """Draw until `q`, or until `step`, which may wait for the time that it is given, is false."""
    notices: deque[tuple[float, str]] = deque(maxlen=_NOTICES_KEPT)
    console = Console(highlight=False)
    ended_by_itself, due = False, 0.0

    def on_notice(line: str) -> None:
        notices.append((float("-inf") if view.on_notice(line) else time.monotonic(), line))

    try:
        with (
            messages.diverted(on_notice),
            keyboard(with_mouse=view.is_interactive) as pressed,
            _prompt_thread_switches(),
            Live(
                console=console,
                screen=True,
                auto_refresh=False,
                redirect_stdout=False,
                redirect_stderr=False,
            ) as live,
        ):
            while not ended_by_itself:
                if presses := pressed():
                    if not view.on_presses(presses):
                        break
                    due = min(due, now() + _AFTER_KEY)
                wait = _KEY_POLL
                pause = LONGEST_PAUSE if view.is_sending() else 0
                if now() >= due + pause or not view.is_interactive:
                    fresh = notices and time.monotonic() - notices[-1][0] < _NOTICE_SECONDS
                    lines = _frame(view, status, notices[-1][1] if fresh else "", *console.size)
                    live.update(_rendered(lines, console), refresh=True)
                    due = now() + FRAME
                    wait = 0  # a key may have come meanwhile
                ended_by_itself = not step(wait if view.is_interactive else FRAME)
    finally:
        for _, line in list(notices):
            messages.notify(line)
    if ended_by_itself:
        width = terminal_width() or 80
        lines = [status.draw(view), *view.draw(width, console.height - 3)]
        print_lines(fit(line, width) for line in lines)


def _frame(view: View, status: StatusLine, notice: str, width: int, height: int) -> list[Text]:
    room = max(height - 2 - bool(notice), 1)
    body = view.draw(width, room)[:room]
    if view.dims and status.trouble(view):
        for line in body:
            line.stylize("dim")
    lines = [
        status.draw(view),
        *body,
        *[Text()] * (room - len(body)),
        *[Text(notice, "yellow")] * bool(notice),
        Text("   ".join(filter(None, ["q quit", view.keys])), "dim"),
    ]
    return [fit(line, width) for line in lines]


def _rendered(lines: Sequence[Text], console: Console) -> Segments:
    """Render lines that fit already. No key is read during a frame, and rich's wrapping is slow."""
    return Segments(segment for line in lines for segment in _segments(line, console))


def _segments(line: Text, console: Console) -> Iterator[Segment]:
    """`Text.render` leaves out the style of a whole line that has no spans."""
    yield from Segment.apply_style(line.render(console), console.get_style(line.style, default=""))
    yield Segment.line()


@contextlib.contextmanager
def _prompt_thread_switches() -> Iterator[None]:
    """A saturated feed lets go of the interpreter so often that a waiter's turn never comes."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(0.001)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)
