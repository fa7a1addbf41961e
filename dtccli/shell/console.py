"""Asking for a line while notices print above it."""

import asyncio
import threading
import time

from prompt_toolkit import PromptSession
from prompt_toolkit.application import run_in_terminal
from prompt_toolkit.formatted_text import AnyFormattedText
from prompt_toolkit.history import DummyHistory
from prompt_toolkit.input.typeahead import get_typeahead
from prompt_toolkit.keys import Keys

from dtccli.ui.messages import is_consent, question_text, write_line

_NOTICE_POLL = 0.05  # seconds between looks for notices
_QUIET = 0.15  # seconds with no key, after which a paste is over


class Console:
    """The terminal, shared between the prompt and the threads that have notices to print."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: list[str] | None = None
        """The notices that wait to be printed above the prompt. None while there is no prompt."""
        self._question: PromptSession[str] = PromptSession(history=DummyHistory())

    def notice(self, line: str) -> None:
        """Print a line from any thread, without breaking into what is being typed."""
        with self._lock:
            if self._held is None:
                write_line(line)
            else:
                self._held.append(line)

    def ask(self, session: PromptSession[str], message: AnyFormattedText) -> str:
        """Show a prompt, and return the line that is typed."""
        with self._lock:
            self._held = []
        try:
            return session.prompt(message, pre_run=lambda: self._start_printing(session))
        finally:
            self._print_held(keep_holding=False)

    def confirm(self, preview: str, question: str, word: str | None) -> bool:
        """Show the preview, and return whether the user agrees: with `word` if given, or with yes.

        Nothing typed before the preview counts as an answer.
        """
        if self._discard_typeahead():
            write_line("what was typed or pasted ahead is ignored: answer after the preview")
        write_line(preview)
        try:
            return is_consent(self.ask(self._question, question_text(question, word)), word)
        except (EOFError, KeyboardInterrupt):
            return False

    def _discard_typeahead(self) -> bool:
        """Drop the keys that are waiting, and tell whether the user had typed any.

        It reads until the keyboard is quiet, since a long paste comes in pieces.
        """
        keyboard = self._question.app.input
        keys = get_typeahead(keyboard)
        with keyboard.raw_mode():
            while True:
                time.sleep(_QUIET)
                more = keyboard.read_keys() + keyboard.flush_keys()
                if not more:
                    # A report of the cursor's position comes from the terminal, not the user.
                    return any(press.key != Keys.CPRResponse for press in keys)
                keys += more

    def _start_printing(self, session: PromptSession[str]) -> None:
        async def print_notices() -> None:
            while True:
                await asyncio.sleep(_NOTICE_POLL)
                if self._held:
                    await run_in_terminal(lambda: self._print_held(keep_holding=True))

        session.app.create_background_task(print_notices())

    def _print_held(self, *, keep_holding: bool) -> None:
        with self._lock:
            for line in self._held or ():
                write_line(line)
            self._held = [] if keep_holding else None
