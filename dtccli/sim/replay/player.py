"""The replay's clock, which plays the events of all its symbols in time order."""

import heapq
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from dtccli.errors import InvalidInput
from dtccli.model import replay
from dtccli.model.prices import format_number, parse_positive
from dtccli.model.times import MINUTE, SECOND, format_micros, show_micros
from dtccli.sim import catalog
from dtccli.sim.catalog import SimContract
from dtccli.sim.replay.contracts import define, per_symbol
from dtccli.sim.replay.events import Event, ReplayGap, ReplayTrade, first_time
from dtccli.sim.replay.market import ReplayedMarket
from dtccli.sim.replay.publisher import ReplayPublisher
from dtccli.sim.replay.stored import EVER, ReplayData, find_stored
from dtccli.sim.source import Move, Publisher, MarketSource

Notify = Callable[[str], None]
LEAD_IN = 0.25
"""Seconds from the first subscription, for the same client's other subscriptions to arrive."""
_EVENTS_A_STEP, _MOST_A_STEP = 1000, 20_000
_LONGEST_STEP = 1.0  # seconds; a machine that slept does not rush through what it missed


def parse_speed(text: str) -> float:
    if text.lower() == "max":
        return math.inf
    try:
        return float(parse_positive(text.lower().removesuffix("x"), "--speed"))
    except InvalidInput:
        raise InvalidInput(f"--speed must be above 0, or max, not {text!r:.40}") from None


class Replay(MarketSource):
    """The clock stands still between steps, so an order meets the market that was last sent."""

    server_name = replay.SERVER_NAME
    greeting = "Connected to a replay. Prices are from stored data and no order is real."

    def __init__(
        self,
        markets: Sequence[ReplayedMarket],
        start: int,
        speed: float,
        notify: Notify,
        timer: Callable[[], float] = time.monotonic,
    ) -> None:
        self._markets = {market.contract.symbol: market for market in markets}
        named = {market.contract.product.exchange for market in markets}
        self.exchanges = {name: text for name, text in catalog.EXCHANGES.items() if name in named}
        self._now, self._speed, self._notify, self._timer = start - 1, speed, notify, timer
        self._stepped_at: float | None = None
        self._warned: set[tuple[str, str]] = set()
        self._coming: list[tuple[int, int, str, Event]] = []
        """Each symbol's next event, as a heap."""
        for market in markets:
            self._queue_next(market)
        for due, _, symbol, event in self._coming:
            if due <= start:
                self._markets[symbol].open_with(event)

    @property
    def next_time(self) -> int | None:
        return self._coming[0][0] if self._coming else None

    def now(self) -> int:
        return self._now

    def contract(self, symbol: str) -> SimContract | None:
        return self._markets[symbol].contract if symbol in self._markets else None

    def listed(self) -> list[SimContract]:
        return [market.contract for market in self._markets.values()]

    def market(self, symbol: str) -> ReplayedMarket:
        return self._markets[symbol]

    def publisher(self, symbol: str, now: int) -> Publisher:
        return ReplayPublisher(self._markets[symbol])

    def on_subscription(self) -> None:
        if self._stepped_at is None:
            self._stepped_at = self._timer() + LEAD_IN
            self._notify("the replay has started")

    def advance(self, is_congested: Callable[[], bool]) -> Iterator[Move]:
        """When the machine or a subscriber cannot keep up, the clock slows. Nothing is skipped."""
        self.is_behind, moment = False, self._timer()
        if self._stepped_at is None or moment <= self._stepped_at or not self._coming:
            return
        elapsed, self._stepped_at = min(moment - self._stepped_at, _LONGEST_STEP), moment
        if is_congested():
            return
        target, played = self._now + round(min(elapsed * self._speed * SECOND, EVER)), 0
        while self._coming and (due := self._coming[0][0]) <= target:
            # Not within one instant, or history would hold trades that were not yet sent.
            if played >= (_EVENTS_A_STEP if due > self._now else _MOST_A_STEP):
                self.is_behind = True
                return
            yield from self._play_next()
            played += 1
        if self._coming:
            self._now = target

    def _play_next(self) -> Iterator[Move]:
        due, _, symbol, event = heapq.heappop(self._coming)
        market, self._now = self._markets[symbol], max(self._now, due)
        market.play(event)
        yield Move(symbol, market.unmatched, self._remark(market, event))
        market.unmatched = None
        self._queue_next(market)
        if market.is_over:
            what = f"of {symbol[:40]} " if self._coming else ""
            yield Move(symbol, None, self._tell(f"the replay {what}ended at", self._now))

    def _queue_next(self, market: ReplayedMarket) -> None:
        if (event := next(market.events, None)) is None:
            market.is_over = True
        else:
            heapq.heappush(
                self._coming, (event.time, event.sequence, market.contract.symbol, event)
            )

    def _tell(self, words: str, moment: int) -> str:
        """The operator now, and the clients by what this returns."""
        self._notify(f"{words} {show_micros(moment)}")
        return f"{words} {format_micros(moment)}"

    def _remark(self, market: ReplayedMarket, event: Event) -> str:
        symbol = market.contract.symbol
        if isinstance(event, ReplayGap):
            return self._tell(f"the recording of {symbol[:40]} has a gap up to", event.until)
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
    speed: float = 1,
    start: int | None = None,
    tick_sizes: Sequence[str] = (),
    point_values: Sequence[str] = (),
    timer: Callable[[], float] = time.monotonic,
) -> Replay:
    found, first = _with_data(paths, notify)
    start = first if start is None else max(start, first)
    if start <= 0:
        raise InvalidInput("DTC's live messages cannot carry times before 1970. Give a --start.")
    ticks = per_symbol("--tick-size", tick_sizes, found)
    values = per_symbol("--point-value", point_values, found)
    facts: list[str] = []
    markets = [
        ReplayedMarket(
            each, define(each, start, ticks.get(name), values.get(name), facts.append), start
        )
        for name, each in found.items()
    ]
    player = Replay(markets, start, speed, notify, timer)
    if player.next_time is None:
        last = max(market.last.time if market.last else market.quote_time for market in markets)
        raise InvalidInput(
            f"--start {show_micros(start)} is after the data, which runs from "
            f"{show_micros(first)} to {show_micros(last)}"
        )
    for line in facts:
        notify(line)
    if player.next_time > start + MINUTE:
        notify(f"nothing happens until {show_micros(player.next_time)}")
    pace = "full speed" if math.isinf(speed) else f"speed {speed:g}"
    what = "the demo's made-up data" if any(each.is_demo for each in found.values()) else "data"
    notify(f"replaying {what} from {show_micros(start)} at {pace}, once a client subscribes")
    return player


def _with_data(paths: Sequence[Path], notify: Notify) -> tuple[dict[str, ReplayData], int]:
    """By symbol, and the time at which the earliest begins."""
    found: dict[str, ReplayData] = {}
    firsts = []
    for stored in (each for path in paths for each in find_stored(path, notify)):
        if stored.symbol in found:
            raise InvalidInput(f"{stored.symbol} is in the replay twice")
        if (first := first_time(stored)) is None:
            notify(f"warning: {stored.symbol} has no rows")
            continue
        if not stored.is_complete:
            notify(f"warning: the download of {stored.symbol} did not finish")
        for hole in stored.holes:
            began, ended = show_micros(hole.start), show_micros(hole.end)
            notify(f"warning: {stored.symbol} has a gap from {began} to {ended}")
        found[stored.symbol] = stored
        firsts.append(first)
    if not found:
        raise InvalidInput("there is nothing to replay")
    return found, min(firsts)
