"""Decodes and prints what passes through the proxy, each on a thread of its own.

A thread that falls behind skips work and says so, and never slows the connection.
"""

import os
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Self

from dtccli import clock
from dtccli.protocol.enums import Encoding
from dtccli.protocol.masking import Secrets
from dtccli.proxy.conversation import Conversation
from dtccli.proxy.events import Origin, ProxyEvent, ProxyNote
from dtccli.ui.text import counted

MAX_UNDECODED = 32 * 1024 * 1024
MAX_UNPRINTED = 32 * 1024 * 1024
_OVERHEAD = 300  # the bytes of memory that a job takes beside its data
_LAST_DECODING = 10.0  # the seconds allowed for catching up at the end
_LAST_PRINTING = 2.0
_WRITE_PAUSE = 0.05


class JobQueue:
    """This runs jobs in order on one thread, and counts the memory that the waiting jobs hold."""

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
        """Wait so many seconds for the jobs to be done. Return False if some are left."""
        self._jobs.put(None)
        self._thread.join(wait)
        return not self._thread.is_alive()

    def _work(self) -> None:
        while True:
            item = self._jobs.get()
            if item is None:
                return
            job, size = item
            job()
            with self._lock:
                self.size -= size


class Printer:
    """A printer writes lines without making its caller wait, and skips lines when it is full.

    It writes to the descriptor, since a thread stuck in `sys.stdout` keeps Python from exiting.
    """

    def __init__(self, descriptor: int, describe_skipped: Callable[[int], str]) -> None:
        self.is_closed = False
        self._descriptor = os.dup(descriptor)
        self._describe_skipped = describe_skipped
        self._skipped = 0
        self._jobs = JobQueue()

    def print(self, line: str) -> None:
        # Once full it waits for real room, or the output would be one long stutter.
        limit = MAX_UNPRINTED // 2 if self._skipped else MAX_UNPRINTED
        if self._jobs.size > limit:
            self._skipped += 1
            return
        self._report_skipped()
        self._add(line)

    def finish(self) -> bool:
        self._report_skipped()
        return self._jobs.finish(_LAST_PRINTING)

    def _report_skipped(self) -> None:
        skipped = self._skipped
        if skipped:
            self._skipped = 0
            self._add(self._describe_skipped(skipped))

    def _add(self, line: str) -> None:
        data = line.encode("ascii", "backslashreplace") + b"\n"
        self._jobs.add(lambda: self._write(data), len(data))

    def _write(self, data: bytes) -> None:
        while data and not self.is_closed:
            try:
                written = os.write(self._descriptor, data)
                data = data[written:]
            except BlockingIOError:
                time.sleep(_WRITE_PAUSE)
            except OSError:
                self.is_closed = True


class ProxyTranscript:
    """This prints what happens on every connection. Any thread may report to it without waiting."""

    def __init__(
        self,
        descriptor: int,
        render: Callable[[Origin, ProxyEvent], str],
        warn: Callable[[str], None],
        assumed: Encoding,
        secrets: Secrets,
    ) -> None:
        self._render = render
        self._warn = warn
        self._assumed = assumed
        self._secrets = secrets
        self._printer = Printer(descriptor, self._skipped_lines)
        self._jobs = JobQueue()
        self._conversations: dict[int, Conversation] = {}
        self._given_up: set[int] = set()
        self._is_output_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        is_all_decoded = self._jobs.finish(_LAST_DECODING)
        is_all_printed = self._printer.finish()
        if not (is_all_decoded and is_all_printed):
            self._warn("the output was behind, so its last lines are missing")

    def opened(self, number: int, text: str) -> None:
        self._conversations[number] = Conversation(self._assumed, self._secrets)
        self._note(Origin(clock.seconds(), number), ProxyNote("open", text))

    def heard(self, number: int, side: str, data: bytes) -> None:
        if self._printer.is_closed and not self._is_output_closed:
            self._is_output_closed = True
            self._warn("the output is closed; bytes are still passed on")
        if self._is_output_closed or number in self._given_up:
            return
        if self._jobs.size > MAX_UNDECODED:
            self._given_up.add(number)
            text = "decoding fell behind, so the rest of this connection is passed on unseen"
            self._note(Origin(clock.seconds(), number), ProxyNote("skipped", text))
        else:
            self._decode(Origin(clock.seconds(), number, side), side, data)

    def ended(self, number: int, side: str, text: str) -> None:
        origin = Origin(clock.seconds(), number, side)
        if number not in self._given_up:
            self._decode(origin, side, b"")
        self._note(origin, ProxyNote("end", text))

    def closed(self, number: int, failure: str) -> None:
        del self._conversations[number]
        self._given_up.discard(number)
        self._note(Origin(clock.seconds(), number), ProxyNote("close", failure))

    def _note(self, origin: Origin, note: ProxyNote) -> None:
        self._jobs.add(lambda: self._print(origin, note))

    def _decode(self, origin: Origin, side: str, data: bytes) -> None:
        conversation = self._conversations[origin.connection or 0]

        def decode() -> None:
            try:
                for event in conversation.read(side, data):
                    self._print(origin, event)
            except Exception as error:  # its text might hold the password
                text = f"unexpected {type(error).__name__}. This is a bug in dtc; please report it."
                self._print(origin, ProxyNote("skipped", text))

        self._jobs.add(decode, len(data))

    def _print(self, origin: Origin, event: ProxyEvent) -> None:
        self._printer.print(self._render(origin, event))

    def _skipped_lines(self, count: int) -> str:
        text = f"{counted(count, 'line')}, while the output was not read"
        return self._render(Origin(clock.seconds()), ProxyNote("skipped", text))
