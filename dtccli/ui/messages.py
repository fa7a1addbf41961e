"""Notices and errors, on stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from dtccli import clock
from dtccli.errors import DtcError
from dtccli.ui.terminal import is_terminal
from dtccli.ui.text import printable

_sinks: list[Callable[[str], None]] = []


def notify(text: str) -> None:
    """Any thread may call this."""
    (_sinks[-1] if _sinks else write_line)(printable(text))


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
    """For a command that runs for hours: where stderr is a log, each notice says when."""

    from dtccli.config.zones import shown

    def write(line: str) -> None:
        stamp = shown(clock.now()).isoformat(timespec="seconds").replace("+00:00", "Z")
        write_line(f"{stamp} {line}")

    with contextlib.nullcontext() if _sinks or is_terminal(sys.stderr) else diverted(write):
        yield


def question_text(question: str, word: str | None) -> str:
    return f"{question} Type {word} to confirm: " if word else f"{question} [y/N] "


def is_consent(answer: str, word: str | None) -> bool:
    return answer.strip().lower() in ((word,) if word else ("y", "yes"))
