"""Opens a replay and keeps its clock, which plays the events of all symbols in time order."""

import heapq
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model import replay
from dtccli.model.prices import format_number, parse_positive
from dtccli.model.times import MINUTE, SECOND, format_micros, show_micros
from dtccli.sim import catalog
from dtccli.sim.catalog import SimContract
from dtccli.sim.replay.contracts import define, per_symbol
from dtccli.sim.replay.events import ReplayEvent, ReplayGap, ReplayTrade, first_time
from dtccli.sim.replay.market import ReplayedMarket
from dtccli.sim.replay.publisher import ReplayPublisher
from dtccli.sim.replay.stored import EVER, ReplayData, find_stored
from dtccli.sim.source import MarketSource, Move, Publisher
from dtccli.store.history.columnnames import NO_OPTIONS, ReadOptions

Notify = Callable[[str], None]
LEAD_IN = 0.25
"""Seconds from the first subscription, for the same client's other subscriptions to arrive."""
_EVENTS_PER_STEP = 1000
_MOST_EVENTS_PER_STEP = 20_000
_LONGEST_STEP = 1.0  # seconds; a machine that slept does not rush through what it missed
_LONGEST_SYMBOL_IN_NOTICE = 40


class _Coming(NamedTuple):
    """This is a symbol's next event. The order of the fields is the order of play."""

    time: int
    sequence: int
    symbol: str
    event: ReplayEvent


def parse_speed(text: str) -> float:
    if text.lower() == "max":
        return math.inf
    try:
        return float(parse_positive(text.lower().removesuffix("x"), "--speed"))
    except InvalidInput:
        raise InvalidInput(f"--speed must be above 0, or max, not {text!r:.40}") from None


class Replay(MarketSource):
    """A replay plays stored markets by a clock of its own.

    The clock stands still between steps, so an order meets the market that was last sent.
    """

    server_name = replay.SERVER_NAME
    greeting = "Connected to a replay. Prices are from stored data and no order is real."

    def __init__(
        self,
        markets: Sequence[ReplayedMarket],
        start: int,
        speed: float,
        notify: Notify,
        timer: Callable[[], float] = time.monotonic,
        end: int = EVER,
    ) -> None:
        self._markets = {market.contract.symbol: market for market in markets}
        named = {market.contract.product.exchange for market in markets}
        self.exchanges = {name: text for name, text in catalog.EXCHANGES.items() if name in named}
        self.start = start
        self.end = end
        self._now = start - 1
        self._has_begun = False
        self._is_stepped = False
        self._speed = speed
        self._notify = notify
        self._timer = timer
        self._stepped_at: float | None = None
        self._warned: set[tuple[str, str]] = set()
        self._coming: list[_Coming] = []
        """Each symbol's next event, as a heap."""
        for market in markets:
            self._queue(market, next(market.events, None))
        for due, _, symbol, event in self._coming:
            if due <= start:
                self._markets[symbol].open_with(event)

    @property
    def next_time(self) -> int | None:
        return self._coming[0].time if self._coming else None

    @property
    def is_over(self) -> bool:
        return not self._coming

    def now(self) -> int:
        return self._now

    def played_until(self) -> int:
        return min(self._now, self.end - 1) if self._has_begun else self.start - 1

    def contract(self, symbol: str) -> SimContract | None:
        return self._markets[symbol].contract if symbol in self._markets else None

    def listed(self) -> list[SimContract]:
        return [market.contract for market in self._markets.values()]

    def market(self, symbol: str) -> ReplayedMarket:
        return self._markets[symbol]

    def publisher(self, symbol: str, now: int) -> Publisher:
        return ReplayPublisher(self._markets[symbol], exact_quote_times=self._is_stepped)

    def ensure_started(self) -> None:
        if self._stepped_at is None and not self._is_stepped:
            self._stepped_at = self._timer() + LEAD_IN
            self._notify("the replay has started")

    def advance(self, is_congested: Callable[[], bool]) -> Iterator[Move]:
        """Play the events that have fallen due.

        When the machine or a subscriber cannot keep up, the clock slows. Nothing is skipped.
        """
        self.is_behind = False
        moment = self._timer()
        if self._stepped_at is None or moment <= self._stepped_at or not self._coming:
            return
        elapsed = min(moment - self._stepped_at, _LONGEST_STEP)
        self._stepped_at = moment
        if not is_congested():
            micros = round(min(elapsed * self._speed * SECOND, EVER))
            yield from self._play_some(self._now + micros)

    def close(self) -> None:
        self._coming.clear()
        for market in self._markets.values():
            market.close()

    def hand_over_clock(self) -> None:
        """Set the clock to the start, from where only `play_until` moves it."""
        self._is_stepped = True
        self._now = self.start
        # A program cannot know that a bar is the last, and a rejection there would end it.
        for market in self._markets.values():
            market.takes_late_orders = True

    def play_until(self, target: int) -> Iterator[Move]:
        """Play every event up to and at `target`, and set the clock to that."""
        self._has_begun = True
        coming = self._coming
        while coming and coming[0].time <= target:
            yield from self._play_next()
        self._now = max(self._now, target)

    def skip_until(self, target: int) -> None:
        """Do as `play_until` does, but faster, for when nobody watches and no order works.

        The clock is left at the last event, which may be the end of the data.
        """
        self._has_begun = True
        while self._coming and self._coming[0].time <= target:
            _, _, symbol, event = heapq.heappop(self._coming)
            market = self._markets[symbol]
            self._queue(market, market.skip(event, min(target, self.end - 1)))
            assert market.latest_event
            self._now = max(self._now, market.latest_event.time)

    def _play_some(self, target: int) -> Iterator[Move]:
        """Play towards `target`, but only so many events that other work is not held up."""
        self._has_begun = True
        played = 0
        while self._coming and self._coming[0].time <= target:
            # A step avoids ending within one instant, or history would hold trades not yet sent.
            is_new_instant = self._coming[0].time > self._now
            most = _EVENTS_PER_STEP if is_new_instant else _MOST_EVENTS_PER_STEP
            if played >= most:
                self.is_behind = True
                return
            yield from self._play_next()
            played += 1
        if self._coming:
            self._now = target

    def _play_next(self) -> Iterator[Move]:
        if self.before_event:
            self.before_event(self._coming[0].time)
        due, _, symbol, event = heapq.heappop(self._coming)
        market = self._markets[symbol]
        self._now = max(self._now, due)
        market.play(event)
        yield Move(symbol, market.unmatched, self._check_event(market, event))
        market.unmatched = None
        self._queue(market, next(market.events, None))
        if market.is_over and self._is_stepped:
            yield Move(symbol, is_last=True)
        elif market.is_over:
            what = f"of {symbol[:_LONGEST_SYMBOL_IN_NOTICE]} " if self._coming else ""
            notice = self._notify_of(f"the replay {what}ended at", self._now)
            yield Move(symbol, None, notice, is_last=True)

    def _queue(self, market: ReplayedMarket, event: ReplayEvent | None) -> None:
        """Queue a market's next event, or else mark the market as over."""
        if event is None or event.time >= self.end:
            market.is_over = True
        else:
            coming = _Coming(event.time, event.sequence, market.contract.symbol, event)
            heapq.heappush(self._coming, coming)

    def _notify_of(self, words: str, moment: int) -> str:
        """Tell the operator of something at a moment, and return the same notice for clients."""
        if not self._is_stepped:  # or else the operator is the client
            self._notify(f"{words} {show_micros(moment)}")
        return f"{words} {format_micros(moment)}"

    def _check_event(self, market: ReplayedMarket, event: ReplayEvent) -> str:
        """Warn the operator of odd data, and return any notice for the clients."""
        symbol = market.contract.symbol
        if isinstance(event, ReplayGap):
            return self._notify_of(
                f"the recording of {symbol[:_LONGEST_SYMBOL_IN_NOTICE]} has a gap up to",
                event.until,
            )
        if isinstance(event, ReplayTrade) and market.ticks(event.price) % 1:
            tick = format_number(market.contract.product.tick)
            self._warn_once(symbol, f"has trades off its tick of {tick}; orders get the worse tick")
        if isinstance(event, ReplayTrade) and event.time < self._now - MINUTE:
            self._warn_once(symbol, "has trades out of time order, which are played as stored")
        return ""

    def _warn_once(self, symbol: str, words: str) -> None:
        if (symbol, words) not in self._warned:
            self._warned.add((symbol, words))
            self._notify(f"warning: {symbol} {words}")


def open_replay(
    paths: Sequence[Path],
    notify: Notify,
    *,
    speed: float | None = 1,
    start: int | None = None,
    end: int = EVER,
    tick_sizes: Sequence[str] = (),
    point_values: Sequence[str] = (),
    reading: ReadOptions = NO_OPTIONS,
    timer: Callable[[], float] = time.monotonic,
) -> Replay:
    """Open the data at these paths as a replay, which starts when a client first subscribes.

    `tick_sizes` and `point_values` are the texts of those flags. `notify` gets the lines for the
    operator. With no `speed`, its client moves the clock, and only warnings are told.
    `end` is exclusive. Data that cannot be replayed raises InvalidInput.
    """
    found, first = _with_data(paths, notify, reading)
    start = first if start is None else max(start, first)
    if start <= 0:
        raise InvalidInput("DTC's live messages cannot carry times before 1970. Give a --start.")
    ticks = per_symbol("--tick-size", tick_sizes, found)
    values = per_symbol("--point-value", point_values, found)
    facts: list[str] = []
    markets = []
    for symbol, stored in found.items():
        contract = define(stored, start, ticks.get(symbol), values.get(symbol), facts.append)
        markets.append(ReplayedMarket(stored, contract, start))
    player = Replay(markets, start, speed or math.inf, notify, timer, end)
    if player.next_time is None:
        raise _nothing_to_play(markets, first, start, end)
    for line in facts:
        if speed or line.startswith("warning"):
            notify(line)
    if speed:
        if player.next_time > start + MINUTE:
            notify(f"nothing happens until {show_micros(player.next_time)}")
        notify(_opening_words(found.values(), start, speed))
    return player


def _nothing_to_play(
    markets: Sequence[ReplayedMarket], first: int, start: int, end: int
) -> InvalidInput:
    if end != EVER:
        return InvalidInput(f"there is no data from {show_micros(start)} to {show_micros(end)}")
    last = max(each.last_trade.time if each.last_trade else each.quote_time for each in markets)
    return InvalidInput(
        f"--start {show_micros(start)} is after the data, which runs from "
        f"{show_micros(first)} to {show_micros(last)}"
    )


def _opening_words(data: Iterable[ReplayData], start: int, speed: float) -> str:
    pace = "full speed" if math.isinf(speed) else f"speed {speed:g}"
    what = "the demo's made-up data" if any(each.is_demo for each in data) else "data"
    return f"replaying {what} from {show_micros(start)} at {pace}, once a client subscribes"


def _with_data(
    paths: Sequence[Path], notify: Notify, reading: ReadOptions
) -> tuple[dict[str, ReplayData], int]:
    """Return the data that has rows, by symbol, and the time at which the earliest begins."""
    found: dict[str, ReplayData] = {}
    firsts = []
    for stored in (each for path in paths for each in find_stored(path, notify, reading)):
        if stored.symbol in found:
            raise InvalidInput(f"{stored.symbol} is in the replay twice")
        first = first_time(stored)
        if first is None:
            notify(f"warning: {stored.symbol} has no rows")
            continue
        if not stored.is_complete:
            notify(f"warning: the download of {stored.symbol} did not finish")
        for hole in stored.holes:
            began = show_micros(hole.start)
            ended = show_micros(hole.end)
            notify(f"warning: {stored.symbol} has a gap from {began} to {ended}")
        found[stored.symbol] = stored
        firsts.append(first)
    if not found:
        raise InvalidInput("there is nothing to replay")
    return found, min(firsts)
