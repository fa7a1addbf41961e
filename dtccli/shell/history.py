"""What was typed before: kept for each profile, private, and never offered for an order."""

import contextlib
import re

from prompt_toolkit.auto_suggest import AutoSuggest, Suggestion
from prompt_toolkit.buffer import Buffer
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory

from dtccli.config.paths import state_file
from dtccli.config.settings import Settings
from dtccli.files import safe_name
from dtccli.protocol.masking import Secrets
from dtccli.shell.shortforms import EXIT_WORDS, SENDING

_ORDER_WORD = re.compile(rf"\b({'|'.join([*sorted(SENDING), *EXIT_WORDS])})\b", re.IGNORECASE)


class PrivateHistory(FileHistory):
    """A history file that leaves out any line that could hold the password."""

    def __init__(self, filename: str, password: str) -> None:
        super().__init__(filename)
        self._secrets = Secrets(password)

    def append_string(self, string: str) -> None:
        holds_the_password = self._secrets.masked_text(string) != string
        if holds_the_password or "password" in string.lower():
            return
        with contextlib.suppress(OSError):
            super().append_string(string)


def history_for(settings: Settings) -> History:
    """Open the profile's history, or keep one in memory if its file cannot be written."""
    try:
        path = state_file(f"history-{safe_name(settings.profile)}".rstrip("-") + ".txt")
        path.touch(0o600)
    except OSError:
        return InMemoryHistory()
    return PrivateHistory(str(path), settings.password)


class SuggestNoOrders(AutoSuggest):
    """Suggests the rest of an earlier line, unless that line could send an order."""

    def get_suggestion(self, buffer: Buffer, document: Document) -> Suggestion | None:
        typed = document.text
        if not typed.strip():
            return None
        for line in reversed(buffer.history.get_strings()):
            if line.startswith(typed) and not _ORDER_WORD.search(line):
                return Suggestion(line[len(typed) :])
        return None
