"""Decoding and printing, each on a thread of its own. One that falls behind skips, and says so."""

import os
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Self

from dtccli import clock
from dtccli.protocol.enums import Encoding
from dtccli.protocol.inspection import Secrets
from dtccli.proxy.conversation import Conversation
from dtccli.proxy.entries import Entry, Note, Origin
from dtccli.ui.text import counted

MAX_UNDECODED = MAX_UNPRINTED = 32 << 20
_OVERHEAD = 300
_LAST_DECODING, _LAST_PRINTING = 10.0, 2.0


class Backlog:
    """Jobs that one thread does in order, with the memory that they hold."""

    def __init__(self) -> None:
        self.size = 0
        self._lock = threading.Lock()
        self._jobs: SimpleQueue[tuple[Callable[[], object], int] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def add(self, job: Callable[[], object], size: int = 0) -> None:
        with self._lock:
            self.size += size + _OVERHEAD
        self._jobs.put((job, size + _OVERHEAD))

    def finish(self, wait: float) -> bool:
        """False if jobs are left after so many seconds."""
        self._jobs.put(None)
        self._thread.join(wait)
        return not self._thread.is_alive()

    def _work(self) -> None:
        for job, size in iter(self._jobs.get, None):
            job()
            with self._lock:
                self.size -= size


class Printer:
    """It writes to the descriptor: stuck in `sys.stdout`, it would keep Python from exiting."""

    def __init__(self, descriptor: int, tell_skipped: Callable[[int], str]) -> None:
        self.is_closed = False
        self._descriptor = os.dup(descriptor)
        self._tell_skipped = tell_skipped
        self._skipped = 0
        self._backlog = Backlog()

    def print(self, line: str) -> None:
        # Once full it waits for real room, or the output would be one long stutter.
        if self._backlog.size > MAX_UNPRINTED // (2 if self._skipped else 1):
            self._skipped += 1
            return
        self._own_up()
        self._add(line)

    def finish(self) -> bool:
        self._own_up()
        return self._backlog.finish(_LAST_PRINTING)

    def _own_up(self) -> None:
        if skipped := self._skipped:
            self._skipped = 0
            self._add(self._tell_skipped(skipped))

    def _add(self, line: str) -> None:
        data = line.encode("ascii", "backslashreplace") + b"\n"
        self._backlog.add(lambda: self._write(data), len(data))

    def _write(self, data: bytes) -> None:
        while data and not self.is_closed:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                time.sleep(0.05)
            except OSError:
                self.is_closed = True


class Transcript:
    """Any thread may report to it, and none is made to wait."""

    def __init__(
        self,
        descriptor: int,
        render: Callable[[Origin, Entry], str],
        warn: Callable[[str], None],
        assumed: Encoding,
        secrets: Secrets,
    ) -> None:
        self._render, self._warn = render, warn
        self._assumed, self._secrets = assumed, secrets
        self._printer = Printer(descriptor, self._skipped_lines)
        self._backlog = Backlog()
        self._conversations: dict[int, Conversation] = {}
        self._given_up: set[int] = set()
        self._is_mute = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not all([self._backlog.finish(_LAST_DECODING), self._printer.finish()]):
            self._warn("the output was behind, so its last lines are missing")

    def opened(self, number: int, text: str) -> None:
        self._conversations[number] = Conversation(self._assumed, self._secrets)
        self._note(Origin(clock.seconds(), number), Note("open", text))

    def heard(self, number: int, side: str, data: bytes) -> None:
        if self._printer.is_closed and not self._is_mute:
            self._is_mute = True
            self._warn("the output is closed; bytes are still passed on")
        if self._is_mute or number in self._given_up:
            return
        if self._backlog.size > MAX_UNDECODED:
            self._given_up.add(number)
            text = "decoding fell behind, so the rest of this connection is passed on unseen"
            self._note(Origin(clock.seconds(), number), Note("skipped", text))
        else:
            self._decode(Origin(clock.seconds(), number, side), side, data)

    def ended(self, number: int, side: str, text: str) -> None:
        origin = Origin(clock.seconds(), number, side)
        if number not in self._given_up:
            self._decode(origin, side, b"")
        self._note(origin, Note("end", text))

    def closed(self, number: int, failure: str) -> None:
        del self._conversations[number]
        self._given_up.discard(number)
        self._note(Origin(clock.seconds(), number), Note("close", failure))

    def _note(self, origin: Origin, note: Note) -> None:
        self._backlog.add(lambda: self._print(origin, note))

    def _decode(self, origin: Origin, side: str, data: bytes) -> None:
        conversation = self._conversations[origin.connection or 0]

        def decode() -> None:
            try:
                for entry in conversation.read(side, data):
                    self._print(origin, entry)
            except Exception as error:  # its text might hold the password
                text = f"unexpected {type(error).__name__}. This is a bug in dtc; please report it."
                self._print(origin, Note("skipped", text))

        self._backlog.add(decode, len(data))

    def _print(self, origin: Origin, entry: Entry) -> None:
        self._printer.print(self._render(origin, entry))

    def _skipped_lines(self, count: int) -> str:
        text = f"{counted(count, 'line')}, while the output was not read"
        return self._render(Origin(clock.seconds()), Note("skipped", text))
