"""Remembers the symbols used before, for completion. Losing the file loses nothing of value."""

import contextlib
from collections.abc import Iterable

from dtccli.config.paths import state_dir, state_file
from dtccli.errors import FileError
from dtccli.files import publish, read_text

_FILE_NAME = "symbols.txt"
_MAX_SYMBOLS = 200


def recent_symbols() -> list[str]:
    try:
        text = read_text(state_dir() / _FILE_NAME)
    except (OSError, FileError):
        return []
    return [line for line in text.split("\n") if line and line.isprintable()]


def remember_symbols(symbols: Iterable[str]) -> None:
    known = recent_symbols()
    new = [each for each in dict.fromkeys(symbols) if each not in known and each.isprintable()]
    if not new:
        return
    kept = (new + known)[:_MAX_SYMBOLS]
    with contextlib.suppress(OSError, FileError):
        publish(state_file(_FILE_NAME), "\n".join(kept).encode())
