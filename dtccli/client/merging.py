"""Merges the bars, quotes and trades of several symbols with the account's events, in order."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from dtccli import clock
from dtccli.client.market.bars import Bars
from dtccli.client.market.ticker import Event
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import scheduler
from dtccli.errors import DtcError
from dtccli.model.market import Bar, Gap, Quote, Trade
from dtccli.model.orders import Fill, Order, Position
from dtccli.model.times import SECOND, Interval

Item = Bar | Quote | Trade | Order | Fill | Position | Gap
FetchBars = Callable[[str, Interval, int, int], list[Bar]]
"""Returns a symbol's stored bars from a start up to an end."""


class _AccountNews(NamedTuple):
    event: Order | Fill | Position | Gap
    place: int
    """How many market events came before it."""
    micros: int


class BarMakers:
    """Makes the bars of a watch's symbols, and gives them in the order of their times."""

    def __init__(self, watch: Watch, interval: Interval, fetch: FetchBars) -> None:
        self._watch = watch
        self._interval = interval
        self._makers = {
            symbol: Bars(watch, interval, partial(fetch, symbol, interval), symbol)
            for symbol in watch.symbols
        }
        self._ended: list[Bar] = []
        self.next_end = 0
        """On a replay: when the bars that are now forming end."""

    @property
    def has_more(self) -> bool:
        """Tell whether a bar is forming, or has yet to be given."""
        return bool(self._ended) or any(each.next_start for each in self._makers.values())

    def take(self, event: Event) -> None:
        self._makers[event.symbol].take(event)

    def end_until(self, micros: int) -> None:
        """End the bars that are over at this time, up to which every trade has been taken."""
        for maker in self._makers.values():
            maker.end_until(micros)
        self.next_end = self._interval.floor(micros) + self._interval.micros

    def pass_time(self, server_time: int) -> None:
        """End the bars of quiet symbols, once it is too late for another of their trades."""
        for maker in self._makers.values():
            maker.pass_time(server_time)

    def end_last(self, symbol: str) -> None:
        self._makers[symbol].end_forming()

    def take_ended(self) -> list[Bar | Gap]:
        """Return the gaps, and the bars that no symbol can still give an earlier one than."""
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


class Merger:
    """Reads a watch, and puts bars and the account's events in their places among its events.

    `kinds` are the market events to pass on. Give the account's events to `on_account_event`.
    """

    def __init__(self, watch: Watch, kinds: Sequence[type], bars: BarMakers | None) -> None:
        self.account_failure: Callable[[], DtcError | None] = lambda: None
        """Tells why the account's link is lost for good. It may not be the watch's link."""
        self._watch = watch
        self._kinds = tuple(kinds) if bars else (*kinds, Gap)  # or else the bars bring the gaps
        self._bars = bars
        self._account_news: deque[_AccountNews] = deque()
        self._is_lockstep = scheduler().is_lockstep
        self._is_drained = False

    def on_account_event(self, event: Order | Fill | Position | Gap) -> None:
        """Queue an event, from any thread."""
        backlog = self._watch.backlog
        with backlog.waking() as place:
            self._account_news.append(_AccountNews(event, place, clock.micros()))

    def has_ended(self) -> bool:
        """Tell whether a replay has no more market data, and the last bar has been given."""
        return self._is_drained and not (self._bars and self._bars.has_more)

    def poll(self, wait: float) -> list[Item]:
        """Return what has come, waiting up to `wait` seconds for the first of it."""
        watch = self._watch
        # These are read first, so that no trade from before them can still be on its way.
        heartbeat_time = watch.feed.connection.server_time
        played_out = [symbol for symbol in watch.symbols if watch.has_ended(symbol)]
        is_over = len(played_out) == len(watch.symbols)
        if (failure := self.account_failure()) and not self._account_news:
            raise failure
        first_place = watch.backlog.taken
        events = watch.poll(self._longest_wait(wait, is_over))
        self._is_drained = is_over and not events

        items: list[Item] = []
        for place, event in enumerate(events, first_place):
            if self._account_news:
                self._add_account_news(place, items)
            self._add_market_event(event, items)
        self._add_account_news(watch.backlog.taken, items)
        if self._is_lockstep:
            self._add_bars_until(clock.micros(), items)
        elif self._bars:
            if not events:
                self._end_quiet_bars(self._bars, heartbeat_time, played_out)
            items += self._bars.take_ended()
        return items

    def _longest_wait(self, wait: float, is_over: bool) -> float:
        if not (self._bars and self._bars.has_more):
            return 0 if is_over else wait
        if self._is_lockstep:
            return min(wait, (self._bars.next_end - clock.micros()) / SECOND)
        return wait

    def _add_market_event(self, event: Event, items: list[Item]) -> None:
        bars = self._bars
        if bars and isinstance(event, Gap):
            bars.take(event)
            items += bars.take_ended()
        elif bars and not isinstance(event, Gap):
            if self._is_lockstep:
                self._add_bars_until(event.micros, items)
                bars.take(event)
            else:
                bars.take(event)
                bars.pass_time(event.micros)
                items += bars.take_ended()
        if isinstance(event, self._kinds):
            items.append(event)  # type: ignore[arg-type]

    def _add_account_news(self, place: int, items: list[Item]) -> None:
        """Add the account's events that came before the market event in this place."""
        waiting = self._account_news
        while waiting and waiting[0].place <= place:
            news = waiting.popleft()
            if self._is_lockstep:
                self._add_bars_until(news.micros, items)
            items.append(news.event)

    def _add_bars_until(self, micros: int, items: list[Item]) -> None:
        """A replay has no late trades, so its bars end the moment that their time is up."""
        bars = self._bars
        if bars and micros >= bars.next_end:
            bars.end_until(micros)
            items += bars.take_ended()

    def _end_quiet_bars(self, bars: BarMakers, server_time: int, played_out: list[str]) -> None:
        bars.pass_time(server_time)
        for symbol in played_out:
            bars.end_last(symbol)
