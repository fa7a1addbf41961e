"""The symbols used before, for completion. Losing this file loses nothing of value."""

import contextlib
from collections.abc import Iterable

from dtccli.config.paths import state_dir, state_file
from dtccli.errors import FileError
from dtccli.files import publish, read_text

_NAME, _MOST = "symbols.txt", 200


def recent_symbols() -> list[str]:
    try:
        return list(filter(None, read_text(state_dir() / _NAME).split("\n")))
    except (OSError, FileError):
        return []


def remember_symbols(symbols: Iterable[str]) -> None:
    known = recent_symbols()
    if new := [each for each in dict.fromkeys(symbols) if each not in known and each.isprintable()]:
        with contextlib.suppress(OSError, FileError):
            publish(state_file(_NAME), "\n".join([*new, *known][:_MOST]).encode())
