"""Serves a replay to a client in this process, which moves the clock whenever it waits."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

from dtccli.errors import Rejected
from dtccli.model.market import Bar
from dtccli.model.times import Interval
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from dtccli.sim.replay.market import ReplayedMarket
from dtccli.sim.replay.player import Replay
from dtccli.sim.session import Options, SimServices, SimSession
from dtccli.sim.trading.rules import FillRules


class InProcessSession(SimSession):
    """This session has no socket. It answers at once, and keeps its messages for the client."""

    def __init__(self, services: SimServices, before_request: Callable[[], None]) -> None:
        super().__init__(services)
        self._before_request = before_request
        self.messages: list[Message] = []
        self._long_answer: Iterator[bytes] = iter(())
        services.sessions.add(self)

    def write(self, data: bytes) -> None:
        """Serve the requests that the client has encoded."""
        self._before_request()
        self.decoder.feed(data)
        while (request := self.decoder.next()) is not None:
            self.on_message(request)

    def read(self) -> bytes:
        """Take the waiting messages, encoded, or else the next piece of a long answer."""
        data = b"".join(map(self.frame, self.messages))
        self.messages.clear()
        return data or next(filter(None, self._long_answer), b"")

    def send(self, *messages: Message) -> None:
        self.messages += messages

    def stream(self, pieces: Iterator[bytes]) -> None:
        self._long_answer = pieces

    def close(self) -> None:
        self.connection_lost(None)


class SteppedSimulator:
    """This simulator has no thread. Its clock moves only in `advance` and `pass_time`.

    While nobody is subscribed and no order works, the market is left behind the clock. It catches
    up in one go before anything can look at it, which is much faster than playing each trade.
    """

    def __init__(self, replay: Replay, account: str, rules: FillRules) -> None:
        replay.hand_over_clock()
        self.start = replay.now()
        self.latency = rules.latency
        self._now = self.start
        self._replay = replay
        self._sessions: list[InProcessSession] = []
        options = Options(
            source=replay, accounts=(account,), encoding=Encoding.VLS, fill_rules=rules
        )
        self._services = SimServices(options)

    def now(self) -> int:
        return self._now

    @property
    def has_ended(self) -> bool:
        self._catch_up()
        return self._replay.next_time is None

    def open_line(self) -> InProcessSession:
        self._sessions = [each for each in self._sessions if each in self._services.sessions]
        self._sessions.append(InProcessSession(self._services, self._catch_up))
        return self._sessions[-1]

    @property
    def _is_watched(self) -> bool:
        return self._services.market_data.has_subscribers or self._services.broker.is_waiting

    def _catch_up(self) -> None:
        if self._replay.now() < self._now:
            self._replay.skip_until(self._now)
            self._services.play(self._replay.play_until(self._now))

    def pass_time(self, until: int) -> None:
        """Move the clock towards `until`. Stop early if something is sent."""
        if self._is_watched:
            self.advance(until)
        else:
            self._now = until

    def advance(self, until: int) -> None:
        """Move the clock towards `until`. Stop early if something is sent, or the data ends."""
        replay = self._replay
        had_ended = self.has_ended
        if not (had_ended or self._is_watched):
            replay.skip_until(until)
        # Stop where the data runs out. If it had run out before, only the broker is left to step.
        while (replay.next_time is None) == had_ended:
            stop = self._step_towards(until)
            if stop >= until or any(each.messages for each in self._sessions):
                break
        self._now = replay.now()

    def _step_towards(self, until: int) -> int:
        """Play the next instant at which the market or the broker does something. Return it."""
        broker = self._services.broker
        stop = until
        for time in (self._replay.next_time, broker.next_due):
            if time is not None and time < stop:
                stop = time
        self._services.play(self._replay.play_until(stop))
        if broker.next_due is not None and broker.next_due <= stop:
            broker.step()
        return stop

    def coming_bars(
        self, symbols: Sequence[str], interval: Interval | None
    ) -> Iterator[tuple[int, Bar]]:
        """Return (end time, bar) for each bar that has yet to end, in the order of those times.

        With no interval there are none. Raises `Rejected` if the data cannot give them.
        """
        streams = []
        for symbol in symbols:
            if self._replay.contract(symbol) is None:
                held = ", ".join(each.symbol for each in self._replay.listed())
                raise Rejected(f"{symbol} is not in the replay, which has {held}")
            market = self._replay.market(symbol)
            if interval and (reason := market.why_no_history(interval)):
                raise Rejected(f"there are no {interval} bars of {symbol}. {reason}.")
            if interval:
                streams.append(_bars_between(market, interval, self._now, self._replay.end))
        return heapq.merge(*streams, key=itemgetter(0))


def _bars_between(
    market: ReplayedMarket, interval: Interval, now: int, end: int
) -> Iterator[tuple[int, Bar]]:
    """Yield (end time, bar) for each bar that is not over at `now`."""
    symbol = market.contract.symbol
    # A session's bars need not start on the interval, so the one that is forming may be earlier.
    start = interval.floor(now) - interval.micros
    for run in market.history(interval, start, end, end - 1):
        rows = zip(*(column.tolist() for column in run), strict=True)
        for time, open, high, low, close, volume, trades, at_bid, at_ask in rows:
            ends_at = time + interval.micros
            if ends_at > now:
                yield (
                    ends_at,
                    Bar(symbol, time, open, high, low, close, volume, trades, None, at_bid, at_ask),
                )
