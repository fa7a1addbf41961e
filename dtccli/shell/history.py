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
from dtccli.shell.shortforms import SENDING

_ORDER_WORD = re.compile(rf"\b({'|'.join(sorted(SENDING))})\b", re.IGNORECASE)


class PrivateHistory(FileHistory):
    def __init__(self, filename: str, password: str) -> None:
        super().__init__(filename)
        self._password = password

    def append_string(self, string: str) -> None:
        if "password" not in string.lower() and not (self._password and self._password in string):
            with contextlib.suppress(OSError):
                super().append_string(string)


def history_for(settings: Settings) -> History:
    try:
        path = state_file(f"history-{safe_name(settings.profile)}".rstrip("-") + ".txt")
        path.touch(0o600)
    except OSError:
        return InMemoryHistory()
    return PrivateHistory(str(path), settings.password)


class SuggestNoOrders(AutoSuggest):
    def get_suggestion(self, buffer: Buffer, document: Document) -> Suggestion | None:
        typed = document.text
        for line in reversed(buffer.history.get_strings()) if typed.strip() else ():
            if line.startswith(typed) and not _ORDER_WORD.search(line):
                return Suggestion(line[len(typed) :])
        return None
