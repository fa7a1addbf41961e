"""Moving a watch's events into a recording."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from dtccli.client.market.ticker import Event
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import SLICE, Deadline
from dtccli.model.market import Depth, Gap
from dtccli.model.traderun import TradeRun
from dtccli.store.recording import Recording

Admit = Callable[[Sequence[Event | TradeRun]], Sequence[Event | TradeRun]]
"""Gives those of the events that the recording is to have."""


def record(
    watch: Watch,
    recording: Recording,
    flush_every: float,
    duration: float | None,
    admit: Admit = lambda events: events,
) -> None:
    """Until the duration is over, or Ctrl-C. Either way, all that came is on disk."""
    stop, deadline = threading.Event(), Deadline(duration)
    watch.allow_runs()
    # On a thread of its own, Ctrl-C cannot land between taking an event and keeping it.
    with ThreadPoolExecutor(1, "dtc-record") as thread:
        running = thread.submit(_run, watch, recording, flush_every, stop, admit)
        with contextlib.suppress(KeyboardInterrupt):
            while not (deadline.passed or running.done()):
                wait([running], deadline.slice)
        stop.set()
    running.result()


def _run(
    watch: Watch, recording: Recording, flush_every: float, stop: threading.Event, admit: Admit
) -> None:
    def keep(events: Sequence[Event | TradeRun]) -> None:
        for event in admit(events):
            if isinstance(event, Gap):
                watch.feed.connection.notify(str(event))
            if isinstance(event, TradeRun):
                recording.add_run(event)
            elif not isinstance(event, Depth):
                recording.add(event)

    try:
        while not stop.is_set():
            flush_due = Deadline(flush_every)
            while not (flush_due.passed or recording.is_full or stop.is_set()):
                keep(watch.poll_runs(min(flush_due.remaining, SLICE)))
            recording.flush()
    finally:
        keep(watch.finish())
        recording.flush()
