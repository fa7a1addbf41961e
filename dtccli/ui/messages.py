"""Notices and errors, on stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from dtccli.ui.text import printable

_sinks: list[Callable[[str], None]] = []


def notify(text: str) -> None:
    """Any thread may call this."""
    (_sinks[-1] if _sinks else write_line)(printable(text))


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
