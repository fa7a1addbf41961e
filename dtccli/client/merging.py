"""Merges the bars, quotes and trades of several symbols with the account's events, in order."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from dtccli import clock
from dtccli.client.market.backlog import Backlog
from dtccli.client.market.bars import Bars
from dtccli.client.market.ticker import MarketEvent
from dtccli.client.market.watch import Watch
from dtccli.client.session.lockstep import lockstep_in_force
from dtccli.errors import DtcError
from dtccli.model.market import Bar, Gap, Quote, Trade
from dtccli.model.orders import Fill, Order, Position
from dtccli.model.times import SECOND, Interval

Item = Bar | Quote | Trade | Order | Fill | Position | Gap
FetchOfSymbol = Callable[[str, Interval, int, int | None], list[Bar]]
"""Returns a symbol's stored bars from a start up to an end."""


class _AccountNews(NamedTuple):
    event: Order | Fill | Position | Gap
    events_before: int
    """How many market events came before it."""
    micros: int


class BarMakers:
    """Makes the bars of a watch's symbols, and gives them in the order of their times."""

    def __init__(self, watch: Watch, interval: Interval, fetch: FetchOfSymbol) -> None:
        self._watch = watch
        self._makers = {
            symbol: Bars(watch, interval, partial(fetch, symbol), symbol)
            for symbol in watch.symbols
        }
        self._ended: list[Bar] = []

    @property
    def has_more(self) -> bool:
        """Tell whether a bar is forming, or has yet to be given."""
        return bool(self._ended) or any(each.next_start for each in self._makers.values())

    def take(self, event: MarketEvent) -> list[Bar | Gap]:
        """Take in an event, and return what it has ended. Its time counts for every symbol."""
        self._makers[event.symbol].take(event)
        if isinstance(event, Quote):
            for symbol, maker in self._makers.items():
                if symbol != event.symbol:
                    maker.pass_time(event.micros)
        return self._take_ended()

    def take_silence(self, server_time: int, played_out: Sequence[str]) -> list[Bar | Gap]:
        """Return the bars that have ended with no later event. `played_out` symbols get no more."""
        for maker in self._makers.values():
            maker.pass_time(server_time)
        for symbol in played_out:
            self._makers[symbol].end_forming()
        return self._take_ended()

    def _take_ended(self) -> list[Bar | Gap]:
        """Return the gaps, and the ended bars that need not wait for another symbol."""
        ready: list[Bar | Gap] = []
        for maker in self._makers.values():
            for ended in maker.take_ended():
                if isinstance(ended, Gap):
                    ready += self._take_bars_in_turn()
                    ready.append(ended)
                else:
                    self._ended.append(ended)
        return ready + self._take_bars_in_turn()

    def _take_bars_in_turn(self) -> list[Bar]:
        """Return the ended bars in time order. Keep back any that a coming bar would precede."""
        if not self._ended:
            return []
        ended = sorted(self._ended, key=lambda bar: bar.micros)
        starts = [
            maker.next_start
            for symbol, maker in self._makers.items()
            if maker.next_start and not self._watch.tickers[symbol].in_gap
        ]
        latest = min(starts, default=ended[-1].micros)
        self._ended = [bar for bar in ended if bar.micros > latest]
        return [bar for bar in ended if bar.micros <= latest]


class Merger(ABC):
    """Puts bars and the account's events in their places among the market's events.

    `kinds` are the market events to pass on. Give the account's events to `on_account_event`.
    """

    def __init__(self, watch: Watch | None, kinds: Sequence[type]) -> None:
        self.account_failure: Callable[[], DtcError | None] | None = None
        """If the account is followed, this tells why its link is lost for good."""
        self._backlog = watch.backlog if watch else Backlog(None)
        self._kinds = tuple(kinds)
        self._account_news: deque[_AccountNews] = deque()

    def on_account_event(self, event: Order | Fill | Position | Gap) -> None:
        """Queue an event, from any thread."""
        with self._backlog.waking() as events_before:
            self._account_news.append(_AccountNews(event, events_before, clock.micros()))

    @abstractmethod
    def poll(self, wait: float) -> list[Item]:
        """Return what has come, waiting up to `wait` seconds for the first of it."""

    @abstractmethod
    def has_ended(self) -> bool:
        """Tell whether a replay has no more market data, and the last bar has been given."""

    def _check_account_link(self) -> None:
        """Raise if the account's link is lost. No watch notices that, if the data has its own."""
        failure = self.account_failure and self.account_failure()
        if failure and not self._account_news:
            raise failure

    def _in_order(self, events: list[MarketEvent]) -> Iterator[MarketEvent | _AccountNews]:
        """Yield the market events that were just taken, with the account's among them."""
        waiting = self._account_news
        taken = self._backlog.taken
        for index, event in enumerate(events, taken - len(events)):
            while waiting and waiting[0].events_before <= index:
                yield waiting.popleft()
            yield event
        while waiting and waiting[0].events_before <= taken:
            yield waiting.popleft()


class LiveMerger(Merger):
    """Merges what a server sends, and makes the bars from its trades."""

    def __init__(self, watch: Watch, kinds: Sequence[type], bars: BarMakers | None) -> None:
        super().__init__(watch, kinds if bars else (*kinds, Gap))  # the bars bring their own gaps
        self._watch = watch
        self._bars = bars
        self._is_drained = False

    def has_ended(self) -> bool:
        return self._is_drained and not (self._bars and self._bars.has_more)

    def poll(self, wait: float) -> list[Item]:
        watch = self._watch
        bars = self._bars
        # These are read first, so that no trade from before them can still be on its way.
        heartbeat_time = watch.feed.connection.server_time
        played_out = [symbol for symbol in watch.symbols if watch.has_ended(symbol)]
        events = watch.poll(wait)
        if not events:
            self._check_account_link()
        self._is_drained = len(played_out) == len(watch.symbols) and not events

        items: list[Item] = []
        for event in self._in_order(events):
            if isinstance(event, _AccountNews):
                items.append(event.event)
                continue
            if bars:
                items += bars.take(event)
            if isinstance(event, Quote | Trade | Gap) and isinstance(event, self._kinds):
                items.append(event)
        if bars and not events:
            items += bars.take_silence(heartbeat_time, played_out)
        return items


class ReplayMerger(Merger):
    """Merges a replay in lockstep. Its bars are those of its history, each given as it ends.

    So bars need no subscription, and the simulator can skip the trades that no order would meet.
    """

    def __init__(
        self, watch: Watch | None, kinds: Sequence[type], bars: Iterator[tuple[int, Bar]]
    ) -> None:
        super().__init__(watch, (*kinds, Gap))
        self._watch = watch
        self._lockstep = lockstep_in_force()
        self._bars = bars
        self._next_bar = next(bars, None)
        """The time at which the next bar ends, and that bar."""

    def has_ended(self) -> bool:
        if self._next_bar:
            return False
        if self._watch:
            return all(map(self._watch.has_ended, self._watch.symbols))
        follows_account = self.account_failure is not None
        return self._lockstep.has_data_ended or not follows_account

    def poll(self, wait: float) -> list[Item]:
        self._check_account_link()
        events = self._wait(wait)
        items: list[Item] = []
        if events or self._account_news:
            for event in self._in_order(events):
                if not isinstance(event, Gap):
                    self._add_bars_until(event.micros, items)
                if isinstance(event, _AccountNews):
                    items.append(event.event)
                elif isinstance(event, Quote | Trade | Gap):
                    items.append(event)
        self._add_bars_until(self._lockstep.server.now(), items)
        return items

    def _wait(self, wait: float) -> list[MarketEvent]:
        """Wait for news or for the next bar's end, and return the market's events."""
        lockstep = self._lockstep
        if self._next_bar:
            wait = min(wait, (self._next_bar[0] - lockstep.server.now()) / SECOND)
        if self._watch:
            return self._watch.poll(wait)
        if self._next_bar:
            lockstep.wait_until(self._account_news.__len__, wait)
        elif not self._account_news:
            lockstep.wait_for_change(self._account_news.__len__, wait)
        return []

    def _add_bars_until(self, micros: int, items: list[Item]) -> None:
        while self._next_bar and self._next_bar[0] <= micros:
            items.append(self._next_bar[1])
            self._next_bar = next(self._bars, None)
