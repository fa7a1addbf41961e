"""Serves a replay to a client in this process, which moves the clock whenever it waits."""

from collections.abc import Iterator

from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from dtccli.sim.replay.player import Replay
from dtccli.sim.session import Options, SimServices, SimSession
from dtccli.sim.trading.rules import FillRules


class InProcessSession(SimSession):
    """This session has no socket. It answers at once, and keeps its messages for the client."""

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self.messages: list[Message] = []
        self._long_answer: Iterator[bytes] = iter(())
        services.sessions.add(self)

    def write(self, data: bytes) -> None:
        """Serve the requests that the client has encoded."""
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
    """This simulator has no thread. Its clock stands still except within `advance`."""

    def __init__(self, replay: Replay, account: str, rules: FillRules) -> None:
        replay.hand_over_clock()
        self.now = replay.now
        self.start = replay.now()
        self.latency = rules.latency
        self.has_ended = False
        self._replay = replay
        options = Options(
            source=replay, accounts=(account,), encoding=Encoding.VLS, fill_rules=rules
        )
        self._services = SimServices(options)

    def open_line(self) -> InProcessSession:
        return InProcessSession(self._services)

    def advance(self, until: int) -> None:
        """Move the clock towards `until`. Stop early if something is sent, or the data ends."""
        replay = self._replay
        broker = self._services.broker
        had_ended = self.has_ended
        while True:
            next_time = replay.next_time
            stop = until if next_time is None else min(until, next_time)
            if broker.next_due is not None:
                stop = min(stop, broker.next_due)
            self._services.play(replay.play_until(stop))
            if broker.next_due is not None and broker.next_due <= stop:
                broker.step()
            self.has_ended = replay.next_time is None
            if stop >= until or self.has_ended != had_ended or self._has_sent():
                return

    def _has_sent(self) -> bool:
        sessions = self._services.sessions
        return any(isinstance(each, InProcessSession) and each.messages for each in sessions)
