"""Waiting, and work that goes on meanwhile. All of it goes through the scheduler in force.

The usual scheduler has threads and real seconds. A replay brings its own: see `lockstep`.
"""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, TypeVar

from dtccli.errors import DtcError

SLICE = 0.2
"""Waits come in slices of this many seconds, since on Windows Ctrl-C cannot break a long one."""
_MOST_IDLE_THREADS = 8
Result = TypeVar("Result")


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


class Scheduler:
    """Measures time, makes the things to wait on, and runs work in the background."""

    is_lockstep = False
    """True on a replay. Its server pushes every change, and nothing is lost or comes late."""
    lag: float | None = None
    """The seconds that the server's news can take, where that is known."""

    @property
    def has_data_ended(self) -> bool:
        """Tell whether the market will never move again, as at the end of a replay."""
        return False

    def monotonic(self) -> float:
        return time.monotonic()

    def stamp(self) -> float:
        """Return a time that tells which of two things came first."""
        return time.perf_counter()  # on Windows, `monotonic` moves in steps of 16 ms

    def set_alarm(self, seconds: float) -> None:
        """See that no wait sleeps through the moment so far ahead. Real waits are short enough."""

    def take_answers(self) -> None:
        """Let what the server has said by now take effect. Threads see to that by themselves."""

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def wait_for_news(self, usual: float, longest: float) -> None:
        """Pause in a loop that looks at what the server has sent.

        That takes the `usual` seconds. A scheduler that sees news coming waits up to `longest`.
        """
        time.sleep(usual)

    def wait_briefly(self, condition: threading.Condition, usual: float) -> None:
        """Wait to be notified, in a loop that must also notice time passing."""
        condition.wait(usual)

    def new_event(self) -> threading.Event:
        return threading.Event()

    def new_condition(self, lock: "threading.RLock | None" = None) -> threading.Condition:
        return threading.Condition(lock)

    def new_queue(self) -> "queue.SimpleQueue[Any]":
        return queue.SimpleQueue()

    def start(self, task: Callable[[], None]) -> None:
        """Start a task. In lockstep it runs to its end at once."""
        _workers.run(task)

    def start_worker(
        self, name: str, has_work: Callable[[], object], take_turn: Callable[[], bool]
    ) -> threading.Event:
        """Repeat `take_turn` until it returns False, and then set the event that is returned.

        On a thread, a turn waits for its work. In lockstep, it is taken only if `has_work`.
        """
        ended = threading.Event()

        def work() -> None:
            try:
                while take_turn():
                    pass
            finally:
                ended.set()

        threading.Thread(target=work, name=name, daemon=True).start()
        return ended


THREADS = Scheduler()
in_force: ContextVar[Scheduler] = ContextVar("dtc scheduler", default=THREADS)
scheduler = in_force.get
"""Returns the scheduler in force."""


def now() -> float:
    """Return a time in seconds, for telling which of two things came first."""
    return scheduler().stamp()


def sleep(seconds: float) -> None:
    scheduler().sleep(seconds)


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self._scheduler = scheduler()
        self._end = math.inf if seconds is None else self._scheduler.monotonic() + seconds

    @property
    def remaining(self) -> float:
        if self.seconds is None:
            return math.inf
        # Rounding removes the noise of floats, so that a replay stops at the very microsecond.
        return max(round(self._end - self._scheduler.monotonic(), 6), 0)

    @property
    def passed(self) -> bool:
        return not self.remaining

    @property
    def slice(self) -> float:
        """Return how long to wait before looking again. A replay's waits take no real time."""
        return self.remaining if self._scheduler.is_lockstep else min(self.remaining, SLICE)


class TimeLimit(Deadline):
    """This is how long the user will wait for the market. It also ends with a replay's data."""

    def __init__(self, seconds: float | None) -> None:
        super().__init__(seconds)
        if seconds is not None:
            self._scheduler.set_alarm(seconds)

    @property
    def remaining(self) -> float:
        return 0 if self._scheduler.has_data_ended else super().remaining


class Background(Generic[Result]):
    """A call on a thread of its own, so that independent requests share one round trip."""

    def __init__(self, call: Callable[[], Result]) -> None:
        self._failure: Exception | None = None
        self._done = scheduler().new_event()
        scheduler().start(partial(self._run, call))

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
