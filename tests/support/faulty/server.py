"""The simulator with one fault, and the words in which faults are written."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from unittest import mock

from msgspec import structs

from dtccli import clock
from dtccli.protocol import messages as m
from dtccli.protocol.binary import layout_of
from dtccli.protocol.codec import Decoder
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options, SimServices, SimSession

RUNNING = {}
"""The faulty servers, by their ports."""


@dataclass(frozen=True)
class Fault:
    """Each hook gets the session first, and returns what takes the place of its last argument."""

    on_connect: Callable = lambda session: None
    on_bytes: Callable = lambda session, data: data
    on_request: Callable = lambda session, request: [request]
    on_reply: Callable = lambda session, reply: [reply]
    on_frame: Callable = lambda session, reply, frame: frame
    on_turn: Callable = lambda session: None
    """It is called each time that dtc listens."""
    settings: dict = field(default_factory=dict)
    is_silence: bool = False
    """It shows only as a wait that runs out."""

    def __and__(self, other):
        def both(name):
            first, second = getattr(self, name), getattr(other, name)
            return lambda session, one: [z for y in first(session, one) for z in second(session, y)]

        hooks = {name: both(name) for name in ("on_request", "on_reply")}
        hooks["on_turn"] = lambda session: (self.on_turn(session), other.on_turn(session))
        return replace(self, **hooks, is_silence=self.is_silence or other.is_silence)

    def using(self, **settings):
        return replace(self, settings=settings)

    @property
    def silent(self):
        return replace(self, is_silence=True)


def _always(message):
    return True


def changed(message, **values):
    """A value may be a function of the message."""
    fields = {name: each(message) if callable(each) else each for name, each in values.items()}
    return structs.replace(message, **fields)


def replies(kind, instead, when=_always):
    def hook(session, reply):
        return instead(reply) if isinstance(reply, kind) and when(reply) else [reply]

    return Fault(on_reply=hook)


def sets(kind, when=_always, **values):
    return replies(kind, lambda reply: [changed(reply, **values)], when)


def drops(kind, when=_always):
    return replies(kind, lambda reply: [], when).silent


def doubles(kind):
    return replies(kind, lambda reply: [reply, reply])


def handles(kind, act, when=_always):
    """`act` takes the session and the request, in place of the simulator."""

    def hook(session, request):
        if not (isinstance(request, kind) and when(request)):
            return [request]
        act(session, request)
        return []

    return Fault(on_request=hook)


def ignores(kind, when=_always):
    return handles(kind, lambda session, request: None, when).silent


def answers(kind, answer, when=_always):
    return handles(kind, lambda session, request: session.send(*answer(request)), when)


def misreads(kind, when=_always, **values):
    def hook(session, request):
        is_hit = isinstance(request, kind) and when(request)
        return [changed(request, **values) if is_hit else request]

    return Fault(on_request=hook)


def answering(request_kind, instead, when=_always):
    """Changes the replies to one kind of request, where another gets the same kind of reply."""

    def note(session, request):
        if isinstance(request, request_kind) and when(request):
            session.noted.add(request.RequestID)
        return [request]

    def hook(session, reply):
        return instead(reply) if getattr(reply, "RequestID", None) in session.noted else [reply]

    return Fault(on_request=note, on_reply=hook)


def frames(kind, instead):
    def hook(session, reply, frame):
        return instead(frame) if isinstance(reply, kind) else frame

    return Fault(on_frame=hook)


def streams(first_kind, update):
    """Send `update(first)` whenever dtc listens, from the first reply of that kind on, for good."""
    firsts = {}

    def note(session, reply):
        if isinstance(reply, first_kind):
            firsts.setdefault(session, reply)
        return [reply]

    def on_turn(session):
        if session in firsts:
            session.send(update(firsts[session]))

    return Fault(on_reply=note, on_turn=on_turn)


def goes_deaf(kind, when=_always):
    """After such a request the server reads nothing more, but leaves the socket open."""

    def hook(session, request):
        if isinstance(request, kind) and when(request):
            session.noted.add("deaf")
        return [] if "deaf" in session.noted else [request]

    return Fault(on_request=hook).silent


def only_answers_heartbeats():
    answer = m.Heartbeat()
    echo = answers(m.Heartbeat, lambda beat: [answer])
    return echo & drops(m.Heartbeat, lambda beat: beat is not answer)


def unpadded(kind, when=_always, *, keeps_size=False):
    """Lay a message out with no padding. With `keeps_size`, zeros at its end make up for it."""
    layout = layout_of(kind, vls=False)

    def hook(session, reply, frame):
        if not (isinstance(reply, kind) and when(reply)):
            return frame
        places = zip(layout.fields, layout.ends, strict=True)
        body = b"".join(frame[layout.offsets[field.name] : end] for field, end in places)
        if keeps_size:
            body = body.ljust(len(frame) - 4, b"\0")
        return (len(body) + 4).to_bytes(2, "little") + frame[2:4] + body

    return Fault(on_frame=hook)


def hangs_up(session, message):
    session.close()


class _Session(SimSession):
    def __init__(self, services, fault):
        super().__init__(services)
        self.fault, self.noted = fault, set()
        self._bytes_read = 0
        self._bytes_written = 0

    def connection_made(self, transport):
        super().connection_made(transport)
        self._services.most_at_once = max(self._services.most_at_once, len(self._services.sessions))
        self._services.connections += 1
        self._services.by_client_port[transport.get_extra_info("peername")[1]] = self
        self.fault.on_connect(self)

    def finish_turn(self, bytes_sent):
        """Return the bytes written and whether it has closed, or None while it is still busy."""
        has_closed = self._transport.is_closing()
        if not has_closed and (self._bytes_read < bytes_sent or self.is_streaming):
            return None
        self.fault.on_turn(self)
        return self._bytes_written, has_closed

    def _write(self, data):
        if not self._transport.is_closing():
            self._bytes_written += len(data)
        super()._write(data)

    def data_received(self, data):
        self._bytes_read += len(data)
        super().data_received(self.fault.on_bytes(self, data) if self.logged_on else data)

    def on_message(self, message):
        self._services.requests.append(message)
        for request in self.fault.on_request(self, message):
            if isinstance(request, m.HistoricalPriceDataRequest):
                self._is_zipped = request.UseZLibCompression
                if request.RecordInterval == 60 and request.MaxDaysToReturn:  # to stay quick
                    request = changed(request, StartDateTime=int(clock.seconds()) - 1800)
            super().on_message(request)

    def send(self, *messages):
        super().send(*(each for one in messages for each in self.fault.on_reply(self, one)))

    def frame(self, message):
        return self.fault.on_frame(self, message, super().frame(message))

    def stream(self, pieces):
        if self._is_zipped:
            return super().stream(pieces)
        decoder = Decoder(self.encoding, mid_stream=True)
        decoder.feed(b"".join(pieces))
        return self.send(*decoder)


class _Services(SimServices):
    def __init__(self, options, fault):
        super().__init__(options)
        self.fault, self.requests, self.connections, self.most_at_once = fault, [], 0, 0
        self.by_client_port = {}

    def open_session(self):
        return _Session(self, self.fault)


@contextmanager
def faulty(fault=None, **options):
    services = _Services(Options(pace=10, **options), fault or Fault())
    with mock.patch("dtccli.sim.server._services", return_value=services):
        simulator = Simulator()
    with simulator, mock.patch.dict(RUNNING, {simulator.port: simulator}):
        yield simulator
