"""The bounded queue between the feed and a consumer that may be slow."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from dtccli.client.market.ticker import MarketEvent
from dtccli.client.session.waiting import scheduler
from dtccli.model.market import Depth, Gap
from dtccli.model.times import from_micros, now_micros, to_micros
from dtccli.model.updates import Updates, by_symbol

CAPACITY = 100_000
"""The weight at which the queue is full.

Most events weigh 1. An `Updates` weighs 1 for each event in it, and a book more for more levels.
"""
MAX_STALL = 2.0
"""The most seconds for which a full queue holds the feed up at a time."""


class _Loss(NamedTuple):
    """The updates of one symbol that were dropped."""

    first_micros: int
    last_micros: int
    updates: int


class Backlog:
    """Queues a watch's events.

    When full, it holds the feed up for a moment. If that is not enough, it drops events until
    there is room, and then queues a gap in their place.
    """

    def __init__(self, levels: int | None) -> None:
        self.levels = levels
        self.dropped = 0
        self.taken = 0
        """How many events have been taken so far."""
        self.takes_columns = False
        """Whether the consumer accepts many events at once, as an `Updates`."""
        self.most_stalls = 1
        """How many times in a row the feed is held up for `MAX_STALL` before events are dropped."""
        self._stalls = 0
        self._events: deque[MarketEvent | Updates] = deque()
        self._weight = 0
        self._lost: dict[str, _Loss] = {}
        self._dropping = False
        self._lock = threading.RLock()  # entering the condition itself is far slower
        self._changed = scheduler().new_condition(self._lock)
        # A replay in lockstep has no limit: it must lose nothing, and its consumer must take
        # every event before the clock moves on.
        self._is_bounded = not scheduler().is_lockstep
        self._was_woken = False

    def offer(self, event: MarketEvent) -> None:
        with self._lock:
            if self._dropping:
                self._drop(event)
            else:
                self._events.append(event)
                self._weight += _weight_of(event)

    def _drop(self, event: MarketEvent) -> None:
        if isinstance(event, Gap):
            self._note_loss(event.symbol, [to_micros(event.start), to_micros(event.end)], 1)
        else:
            self._note_loss(event.symbol, [event.micros or now_micros()], 1)

    def offer_updates(self, updates: Updates) -> None:
        with self._lock:
            if self._dropping:
                self._drop_updates(updates)
            elif len(updates):
                self._events.append(updates)
                self._weight += _weight_of(updates)

    def _drop_updates(self, updates: Updates) -> None:
        for table in (updates.quotes, updates.trades, updates.changes):
            times = table.micros.copy()
            times[times == 0] = now_micros()
            for symbol, rows in by_symbol(table.symbol, updates.symbols):
                own = times[rows]
                self._note_loss(symbol, [int(own.min()), int(own.max())], len(own))

    def _note_loss(self, symbol: str, times: list[int], updates: int) -> None:
        self.dropped += updates
        if earlier := self._lost.get(symbol):
            times = [*times, earlier.first_micros, earlier.last_micros]
            updates += earlier.updates
        self._lost[symbol] = _Loss(min(times), max(times), updates)

    def publish(self) -> None:
        """Wake the consumer. The feed calls this between batches, holding no lock."""
        if not self._events:
            return
        with self._changed:
            self._changed.notify_all()
            if self._weight >= CAPACITY and self._is_bounded and not self._dropping:
                self._stall()

    @contextmanager
    def waking(self) -> Iterator[int]:
        """Wake the consumer for an event that is queued elsewhere, such as a fill.

        Queue that event inside the block. The value yielded is the count of market events that came
        before it, so that the consumer can put the two kinds in order.
        """
        with self._changed:
            yield self.taken + len(self._events)
            self._was_woken = True
            self._changed.notify_all()

    def _stall(self) -> None:
        if not self._changed.wait_for(self._has_room, MAX_STALL):
            self._stalls += 1
            self._dropping = self._stalls >= self.most_stalls

    def take(self, wait: float, most: int = 1000) -> list[MarketEvent | Updates]:
        """Return the oldest events, waiting up to `wait` seconds if there are none."""
        with self._changed:
            if not (self._events or self._was_woken):
                self._changed.wait(wait)
            self._was_woken = False
            count = min(most, len(self._events)) if self._is_bounded else len(self._events)
            taken = [self._events.popleft() for _ in range(count)]
            self.taken += len(taken)
            self._weight -= sum(map(_weight_of, taken))
            if self._has_room():
                self._stop_dropping()
                self._changed.notify_all()
            return taken

    @property
    def is_empty(self) -> bool:
        return not self._events

    def _has_room(self) -> bool:
        return self._weight <= CAPACITY // 2

    def _stop_dropping(self) -> None:
        self._stalls = 0
        self._dropping = False
        for symbol, (first, last, count) in self._lost.items():
            reason = f"the reader was too slow, so {count} updates were dropped"
            self.offer(Gap(symbol, from_micros(first), from_micros(last), reason))
        self._lost.clear()


def _weight_of(event: MarketEvent | Updates) -> int:
    if type(event) is Updates:
        return len(event)
    if isinstance(event, Depth):
        return 1 + (len(event.bids) + len(event.asks)) // 2
    return 1
