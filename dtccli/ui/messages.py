"""Notices and errors, on stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from dtccli import clock
from dtccli.errors import DtcError
from dtccli.ui.terminal import is_terminal
from dtccli.ui.text import printable

TOGETHER_WITHIN = 0.1
"""Notices this many seconds apart are lines of one message, which a screen shows together."""
_sinks: list[Callable[[str], None]] = []
"""Where notices go in place of stderr. Only the last gets them."""


def notify(text: str) -> None:
    """Show the user a one-line notice. Any thread may call this."""
    sink = _sinks[-1] if _sinks else write_line
    sink(printable(text))


def report_error(error: DtcError) -> None:
    first, *rest = error.lines
    for line in (f"error: {first}", *rest):
        notify(line)


def write_line(line: str) -> None:
    # With stderr closed or full there is nobody left to tell.
    with contextlib.suppress(OSError, ValueError):
        sys.stderr.write(line + "\n")
        sys.stderr.flush()


@contextlib.contextmanager
def diverted(sink: Callable[[str], None]) -> Iterator[None]:
    """Send notices elsewhere while something else owns the terminal."""
    _sinks.append(sink)
    try:
        yield
    finally:
        _sinks.remove(sink)


@contextlib.contextmanager
def timed_in_logs() -> Iterator[None]:
    """Put the time before each notice if stderr is a log. For commands that run for hours."""
    from dtccli.config.zones import shown

    def write(line: str) -> None:
        stamp = shown(clock.now()).isoformat(timespec="seconds").replace("+00:00", "Z")
        write_line(f"{stamp} {line}")

    if _sinks or is_terminal(sys.stderr):
        yield
    else:
        with diverted(write):
            yield


def question_text(question: str, word: str | None) -> str:
    """Return the prompt for a question that takes yes or no, or else `word` typed in full."""
    return f"{question} Type {word} to confirm: " if word else f"{question} [y/N] "


def is_consent(answer: str, word: str | None) -> bool:
    accepted = [word] if word else ["y", "yes"]
    return answer.strip().lower() in accepted
