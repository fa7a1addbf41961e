"""Deadlines. Waits come in short slices, since on Windows Ctrl-C cannot break into a long one."""

import os
import queue
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

from dtccli.errors import DtcError

SLICE = 0.2
_MOST_IDLE_THREADS = 8
Result = TypeVar("Result")

now = time.perf_counter
"""For telling which of two things came first: on Windows, `monotonic` moves in steps of 16 ms."""


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self._end = float("inf") if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(self._end - time.monotonic(), 0)

    @property
    def passed(self) -> bool:
        return not self.remaining

    @property
    def slice(self) -> float:
        return min(self.remaining, SLICE)


class _Workers:
    """Runs each task at once, on an idle thread if there is one, or else on a new one.

    An order that is checked against the limits needs several, and starting them would delay it.
    """

    def __init__(self) -> None:
        self._idle: list[queue.SimpleQueue[Callable[[], None]]] = []
        if hasattr(os, "register_at_fork"):  # a forked child has none of the threads
            os.register_at_fork(after_in_child=self._idle.clear)

    def run(self, task: Callable[[], None]) -> None:
        try:
            inbox = self._idle.pop()
        except IndexError:
            inbox = queue.SimpleQueue()
            threading.Thread(
                target=self._work, args=[inbox], name="dtc-request", daemon=True
            ).start()
        inbox.put(task)

    def _work(self, inbox: queue.SimpleQueue[Callable[[], None]]) -> None:
        while True:
            inbox.get()()
            if len(self._idle) >= _MOST_IDLE_THREADS:
                return
            self._idle.append(inbox)


_workers = _Workers()


class Background(Generic[Result]):
    """A call on a thread of its own, so that independent requests share one round trip."""

    def __init__(self, call: Callable[[], Result]) -> None:
        self._failure: Exception | None = None
        self._done = threading.Event()
        _workers.run(partial(self._run, call))

    def _run(self, call: Callable[[], Result]) -> None:
        try:
            self._result = call()
        except Exception as error:
            self._failure = error
        finally:
            self._done.set()

    def wait(self, seconds: float | None = None) -> bool:
        """Whether it has ended, one way or the other."""
        deadline = Deadline(seconds)
        while not (self._done.wait(deadline.slice) or deadline.passed):
            pass
        return self._done.is_set()

    @property
    def error(self) -> DtcError | None:
        """How it has failed so far. Anything but a failure of ours is raised."""
        if self._failure is None or isinstance(self._failure, DtcError):
            return self._failure
        raise self._failure

    def result(self) -> Result:
        self.wait()
        if self._failure:
            raise self._failure
        return self._result
