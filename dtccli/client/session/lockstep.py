"""Runs a client and a replay's simulator in turns, on the program's own thread.

Nothing happens between two waits. A wait first hands over all that the simulator has said, and
only then lets it move the clock. So a run cannot depend on how fast the program or the machine is.
"""

import heapq
import math
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

from dtccli import sandbox
from dtccli.client.session import waiting
from dtccli.client.session.waiting import Scheduler
from dtccli.model.market import Bar
from dtccli.model.times import SECOND, Interval
from dtccli.protocol.fields import Message

Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")
_NEVER = 2**62
_MONOTONIC_START = 1_000_000.0
"""Callers use a time of 0 for "never", so `monotonic` starts long after 0."""


class SimLine(Protocol):
    """A line is one connection to a simulator in this process. Requests are answered at once."""

    messages: list[Message]
    """What the simulator has sent, until it is taken."""

    def write(self, data: bytes) -> None: ...

    def read(self) -> bytes:
        """Take the next of what the simulator has sent, encoded. Empty if there is nothing."""

    def close(self) -> None: ...


class SteppedServer(Protocol):
    """This is a simulator whose clock moves only when it is told to."""

    start: int
    latency: int

    @property
    def has_ended(self) -> bool: ...

    def now(self) -> int: ...

    def open_line(self) -> SimLine: ...

    def advance(self, until: int) -> None:
        """Move the clock towards `until`. Stop early if something is sent, or the data ends."""

    def pass_time(self, until: int) -> None:
        """Move the clock as `advance` does, but with no promise to stop where the data ends."""

    def coming_bars(
        self, symbols: Sequence[str], interval: Interval | None
    ) -> Iterator[tuple[int, Bar]]:
        """Return (end time, bar) for each bar that has yet to end, in the order of those times."""


class _Worker(NamedTuple):
    has_work: Callable[[], object]
    take_turn: Callable[[], bool]
    ended: threading.Event


class Lockstep(Scheduler):
    """This scheduler has no threads, and tells time by the replay."""

    is_lockstep = True

    def __init__(self, server: SteppedServer, state_dir: Path) -> None:
        self.server = server
        self.lag = 2 * server.latency / SECOND
        self._sandbox = sandbox.Sandbox(server.now, state_dir)
        self._lock = threading.RLock()
        self._idle_workers: list[_Worker] = []
        self._turns_taken = 0
        self._alarms: list[int] = []
        """The times at which a wait is to be cut short, as a heap."""
        self._last_stamp = 0.0

    def call(
        self, call: Callable[Arguments, Item], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Item:
        """Make a call with this scheduler and the replay's sandbox in force."""
        with self._lock:
            earlier_scheduler = waiting.in_force.set(self)
            earlier_sandbox = sandbox.in_force.set(self._sandbox)
            try:
                return call(*args, **kwargs)
            finally:
                sandbox.in_force.reset(earlier_sandbox)
                waiting.in_force.reset(earlier_scheduler)

    # Telling time

    @property
    def has_data_ended(self) -> bool:
        return self.server.has_ended

    def monotonic(self) -> float:
        return _MONOTONIC_START + (self.server.now() - self.server.start) / SECOND

    def stamp(self) -> float:
        """Make each stamp later than the one before, even while the clock stands still."""
        stamp = self.monotonic()
        if stamp <= self._last_stamp:
            stamp = math.nextafter(self._last_stamp, math.inf)
        self._last_stamp = stamp
        return stamp

    def set_alarm(self, seconds: float) -> None:
        heapq.heappush(self._alarms, self._time_after(seconds))

    def _time_after(self, seconds: float) -> int:
        if seconds <= 0:
            return self.server.now()
        if seconds * SECOND >= _NEVER:
            return _NEVER
        return self.server.now() + max(round(seconds * SECOND), 1)

    # Waiting

    def wait_until(self, is_ready: Callable[[], object], seconds: float | None) -> bool:
        """Let the replay run until something is ready, or for that long. Tell whether it is."""
        until = self._time_after(math.inf if seconds is None else seconds)
        server = self.server
        self._settle()
        while not is_ready():
            if server.now() >= until or (until == _NEVER and server.has_ended):
                return False
            if until == _NEVER:
                server.advance(until)
            else:
                server.pass_time(until)
            self._settle()
        return True

    def wait_for_change(self, has_changed: Callable[[], object], seconds: float | None) -> bool:
        """Wait as `wait_until` does, for a caller that then looks around and may wait again.

        This also returns at an alarm, when the data ends, and if news was waiting already.
        """
        if self._settle():
            return bool(has_changed())
        server = self.server
        while self._alarms and self._alarms[0] <= server.now():
            heapq.heappop(self._alarms)
        until = self._time_after(math.inf if seconds is None else seconds)
        if self._alarms:
            until = min(until, self._alarms[0])
        had_ended = server.has_ended
        if had_ended and until == _NEVER:
            return False
        while server.now() < until and server.has_ended == had_ended:
            server.advance(until)
            self._settle()
            if has_changed():
                return True
        return False

    def _settle(self) -> bool:
        """Give the workers turns until none has work. Tell whether any had some."""
        turns_before = self._turns_taken
        while worker := self._next_worker():
            self._give_turn(worker)
        return self._turns_taken != turns_before

    def _next_worker(self) -> _Worker | None:
        for worker in self._idle_workers:
            if worker.has_work():
                return worker
        return None

    def _give_turn(self, worker: _Worker) -> None:
        # It may wait within its turn, and must not be given another meanwhile.
        place = self._idle_workers.index(worker)
        del self._idle_workers[place]
        self._turns_taken += 1
        goes_on = True
        try:
            goes_on = worker.take_turn()
        finally:
            if goes_on:
                self._idle_workers.insert(place, worker)
            else:
                worker.ended.set()

    def take_answers(self) -> None:
        self._settle()

    def sleep(self, seconds: float) -> None:
        self.wait_until(lambda: False, seconds)

    def wait_for_news(self, usual: float, longest: float) -> None:
        turns_before = self._turns_taken
        self.wait_for_change(lambda: self._turns_taken != turns_before, longest)

    def wait_briefly(self, condition: threading.Condition, usual: float) -> None:
        """Wait for as long again as it has been quiet, so that a quiet day takes few wake-ups."""
        assert isinstance(condition, _LockstepCondition)
        condition.wait(max(usual, self.monotonic() - condition.notified_at))

    def new_event(self) -> threading.Event:
        return _LockstepEvent(self)

    def new_condition(self, lock: "threading.RLock | None" = None) -> threading.Condition:
        return _LockstepCondition(self, lock)

    def new_queue(self) -> "queue.SimpleQueue[Any]":
        return _LockstepQueue(self)

    # Running

    def start(self, task: Callable[[], None]) -> None:
        task()

    def start_worker(
        self, name: str, has_work: Callable[[], object], take_turn: Callable[[], bool]
    ) -> threading.Event:
        worker = _Worker(has_work, take_turn, self.new_event())
        self._idle_workers.append(worker)
        return worker.ended


class _LockstepEvent(threading.Event):
    def __init__(self, lockstep: Lockstep) -> None:
        super().__init__()
        self._lockstep = lockstep

    def wait(self, timeout: float | None = None) -> bool:
        return self.is_set() or self._lockstep.wait_until(self.is_set, timeout)


class _LockstepCondition(threading.Condition):
    """There is only one thread, so a wait need not release the lock."""

    def __init__(self, lockstep: Lockstep, lock: "threading.RLock | None") -> None:
        super().__init__(lock)
        self.notified_at = lockstep.monotonic()
        self._lockstep = lockstep
        self._notifications = 0

    def notify_all(self) -> None:
        self._notifications += 1
        self.notified_at = self._lockstep.monotonic()

    def wait(self, timeout: float | None = None) -> bool:
        before = self._notifications
        return self._lockstep.wait_for_change(lambda: self._notifications != before, timeout)

    def wait_for(self, predicate: Callable[[], Item], timeout: float | None = None) -> Item:
        self._lockstep.wait_until(predicate, timeout)
        return predicate()


class _LockstepQueue(queue.SimpleQueue[Any]):
    def __init__(self, lockstep: Lockstep) -> None:
        self._lockstep = lockstep

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        if block and self.empty():
            self._lockstep.wait_for_change(self.qsize, timeout)
        return self.get_nowait()


def lockstep_in_force() -> Lockstep:
    lockstep = waiting.scheduler()
    assert isinstance(lockstep, Lockstep), "a replay is used only through its own client"
    return lockstep


def outside_replay(notify: Callable[[str], None]) -> Callable[[str], None]:
    """Return `notify`, made to run outside any replay, since it may use a live client."""

    def notify_outside(line: str) -> None:
        earlier_scheduler = waiting.in_force.set(waiting.THREADS)
        earlier_sandbox = sandbox.in_force.set(None)
        try:
            notify(line)
        finally:
            sandbox.in_force.reset(earlier_sandbox)
            waiting.in_force.reset(earlier_scheduler)

    return notify_outside
