"""Moving a watch's events into a recording, whether its symbols are requested or relayed."""

import contextlib
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from dtccli.client.market.relay import RelayFeed
from dtccli.client.market.ticker import MarketEvent
from dtccli.client.market.watch import Watch, singly
from dtccli.client.session.waiting import SLICE, Deadline, TimeLimit, now, scheduler
from dtccli.errors import DtcError, FileError, NoAnswer, combined
from dtccli.model.market import Depth, Gap
from dtccli.model.updates import Updates
from dtccli.store.partitions import warn_of_numeric_symbols
from dtccli.store.recording import SCHEMAS, Recording

# With hundreds of symbols a flush takes many seconds, which must not cost any events.
_STALLS_BEFORE_DROPPING = 15
_Queued = Sequence[MarketEvent | Updates]


def record(watch: Watch, root: Path, flush_every: float, duration: float | None) -> dict[str, int]:
    """Enter the watch and record it into `root`. Return the number of rows of each table.

    It ends when the duration is over, or at Ctrl-C. Either way, all that came is on disk.
    """
    feed = watch.feed
    started = now()
    if isinstance(feed, RelayFeed):
        feed.keeps_scales = True
        scaled = {}  # each symbol joins the dataset with its first data
    else:
        scaled = _define_symbols(watch)
    with Recording(root, scaled, feed.connection.settings.server) as recording, watch:
        recorder = _Recorder(watch, recording, flush_every)
        recorder.run(duration)
        if feed.is_relay:  # only now are its symbols known
            warn_of_numeric_symbols(root, feed.connection.notify, watch.tickers)
        problems = [*recorder.refused.values(), *watch.shortfall()]
        if problems:
            raise combined(problems)
        if feed.is_relay:
            watch.require_data(duration or round(now() - started, 1))
    return {table: recording.written[table] for table in SCHEMAS}


def _define_symbols(watch: Watch) -> dict[str, bool]:
    """Return, for each symbol, whether it has a definition to scale its prices."""
    definitions = watch.definitions
    scaled = {each.symbol: not each.is_stub for each in definitions.define_all(watch.symbols)}
    for symbol, is_scaled in scaled.items():
        # The answer that did not come may have had a multiplier, and files outlive warnings.
        if not is_scaled and definitions.met_silence(symbol):
            raise NoAnswer(f"nothing was recorded: {definitions.no_definition(symbol)}")
    return scaled


class _Recorder:
    """Takes events from a watch, adds them to a recording, and flushes it from time to time."""

    def __init__(self, watch: Watch, recording: Recording, flush_every: float) -> None:
        self.refused: dict[str, DtcError] = {}
        """The symbols that the dataset could not take, and why."""
        self._watch = watch
        self._recording = recording
        self._flush_every = flush_every
        self._notify = watch.feed.connection.notify
        self._stop = threading.Event()
        self._has_begun = False
        self._failed_to_begin = False

    def run(self, duration: float | None) -> None:
        deadline = TimeLimit(duration)
        if scheduler().is_lockstep:
            self._record_replay(deadline)
            return
        self._watch.allow_columns()
        self._watch.backlog.most_stalls = _STALLS_BEFORE_DROPPING
        # On a thread of its own, Ctrl-C cannot land between taking an event and keeping it.
        with ThreadPoolExecutor(1, "dtc-record") as thread:
            running = thread.submit(self._record_until_stopped)
            with contextlib.suppress(KeyboardInterrupt):
                while not (deadline.passed or running.done()):
                    wait([running], deadline.slice)
            self._stop.set()
        running.result()

    def _record_replay(self, deadline: Deadline) -> None:
        """Flush only when memory is full. A crash costs nothing that cannot be played again."""
        try:
            while not deadline.passed:
                self._keep(self._watch.poll_columns(deadline.remaining))
                if self._recording.is_full:
                    self._recording.flush()
        finally:
            self._keep(self._watch.finish_columns())
            self._recording.flush()

    def _record_until_stopped(self) -> None:
        try:
            while not self._stop.is_set():
                flush_due = Deadline(self._flush_every)
                while not (flush_due.passed or self._recording.is_full or self._stop.is_set()):
                    self._keep(self._watch.poll_columns(min(flush_due.remaining, SLICE)))
                self._recording.flush()
        finally:
            self._keep(self._watch.finish_columns())
            self._recording.flush()

    def _keep(self, queued: _Queued) -> None:
        if self._failed_to_begin or not queued:
            return
        self._include_new_symbols(queued)
        self._has_begun = True
        if self.refused:
            queued = [event for event in singly(queued) if event.symbol not in self.refused]
        recording = self._recording
        for event in queued:
            if isinstance(event, Gap):
                self._notify(str(event))
            if isinstance(event, Updates):
                recording.add_updates(event)
            elif not isinstance(event, Depth):
                recording.add(event)

    def _include_new_symbols(self, queued: _Queued) -> None:
        newcomers = set(self._watch.tickers) - self._recording.symbols - self.refused.keys()
        if newcomers:  # seldom so, which saves a look at every event
            for symbol in sorted(newcomers & _symbols_in(queued)):
                self._include(symbol)

    def _include(self, symbol: str) -> None:
        """Add a symbol to the dataset. A refusal stops the start, but not a recording under way."""
        instrument = self._watch.tickers[symbol].instrument
        try:
            self._recording.include(symbol, scaled=not instrument.is_stub)
        except FileError as error:
            if not self._has_begun:
                self._failed_to_begin = True
                raise
            self.refused[symbol] = FileError(f"{symbol} is left out: {error}")
            self._notify(str(self.refused[symbol]))


def _symbols_in(queued: _Queued) -> set[str]:
    symbols: set[str] = set()
    for item in queued:
        if isinstance(item, Updates):
            symbols.update(item.symbols_with_events())
        else:
            symbols.add(item.symbol)
    return symbols
