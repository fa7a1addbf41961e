"""This module remembers that a position was reset: it became flat with no closing fill.

A new connection cannot tell that from a close that the server has yet to list, so it waits. The
note spares later connections that wait. It holds until the symbol's next fill, and losing it only
brings the wait back.
"""

import hashlib
import json
from contextlib import suppress

from dtccli.config.paths import state_dir, state_file
from dtccli.config.settings import server_key
from dtccli.errors import FileError
from dtccli.files import publish

RESET_VERSION = 1


class ResetNote:
    """This is the note for one account's position in one symbol, after its latest fill."""

    def __init__(self, server: str, account: str, symbol: str, latest_fill: str) -> None:
        position = repr((server_key(server), account, symbol))
        self._name = f"reset-{hashlib.sha256(position.encode()).hexdigest()[:16]}.json"
        self._content = json.dumps({"version": RESET_VERSION, "after": latest_fill}).encode()

    def exists(self) -> bool:
        try:
            return (state_dir() / self._name).read_bytes() == self._content
        except OSError:
            return False

    def write(self) -> None:
        with suppress(OSError, FileError):
            publish(state_file(self._name), self._content, private=True)
