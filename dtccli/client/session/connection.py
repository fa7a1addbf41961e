"""A logged-on session, kept alive by a thread that reads, sends heartbeats and reconnects."""

import contextlib
import itertools
import threading
import time
from collections.abc import Collection, Iterator

from dtccli import clock
from dtccli.client.session.link import Link, Notify
from dtccli.client.session.logon import Logon, log_on
from dtccli.client.session.waiting import SLICE, now
from dtccli.client.session.wirevalues import recent_micros
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, LinkError, NoAnswer, may_reconnect
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Frames
from dtccli.protocol.fields import Message

MIN_SILENCE = 25.0  # Sierra Chart keeps its own heartbeat pace, whatever it was asked for
FIRST_BACKOFF, MAX_BACKOFF = 0.25, 10.0
_STEADY_AFTER = 3.0
_LOGOFF_WAIT = 0.5


class Listener:
    """Called on the connection's thread, so it must not wait for the server."""

    interest: type[Message] | None = None
    """If set, a batch without this type is not handed over."""

    def on_messages(self, messages: list[Message]) -> None: ...

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        """`final` is true when no reconnect will follow."""

    def on_link_up(self) -> None: ...


class Connection:
    def __init__(self, settings: Settings, notify: Notify) -> None:
        self.settings = settings
        self.notify = notify
        self._keep_alive = 0
        self._will_retry = self._is_closed = False
        self.linked_at = self._heard_at = 0.0
        self.failure: DtcError | None = None
        self.messages_received = 0
        self.dropped_by_server = 0
        self.server_time = 0
        """Of the latest heartbeat, in microseconds. All that came before it has been handed on."""
        self.in_runs: Collection[type[Message]] = ()
        """The kinds of message that listeners may be handed as `Frames`."""
        self._link: Link | None = None
        self._logon: Logon | None = None
        self._listeners: tuple[Listener, ...] = ()
        self._listeners_lock = threading.Lock()
        self._open_lock = threading.RLock()
        self._ids = itertools.count(1)
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def logon(self) -> Logon:
        return self._logon or self.open()

    @property
    def link(self) -> Link:
        """The live link. The first use logs on; a lost one raises."""
        if self._logon is None:
            self.open()
        if link := self._link:
            return link
        raise self.failure or LinkError("the connection is closed")

    @property
    def live_link(self) -> Link | None:
        return self._link

    @property
    def delimiter(self) -> str:
        """What this server puts between a symbol and its exchange. It never logs on."""
        return self._logon.symbol_exchange_delimiter if self._logon else ""

    @property
    def is_up(self) -> bool:
        return self._link is not None

    @property
    def is_reconnecting(self) -> bool:
        return self._will_retry and not self.is_up and not self._stop.is_set()

    def lasting_failure(self, *, reconnect: bool) -> DtcError | None:
        """Why the link is down, unless it is being reopened and the caller waits for that."""
        if self.failure and not (reconnect and self.is_reconnecting):
            return self.failure
        return None

    @contextlib.contextmanager
    def reconnecting(self, wanted: bool = True) -> Iterator[None]:
        """Within this, a lost link is opened again, with backoff."""
        self._keep_alive += wanted
        try:
            yield
        finally:
            self._keep_alive -= wanted

    def next_id(self) -> int:
        return next(self._ids)

    def listen(self, listener: Listener) -> None:
        with self._listeners_lock:
            self._listeners += (listener,)

    def unlisten(self, listener: Listener) -> None:
        with self._listeners_lock:
            self._listeners = tuple(other for other in self._listeners if other is not listener)

    def send(self, *messages: Message) -> None:
        self.link.send(*messages)

    def open(self) -> Logon:
        """Log on, unless the link is up. Those who ask at the same time share one logon."""
        with self._open_lock:
            self._is_closed = False
            if self._logon is None or not self.is_up:
                link, logon = log_on(self.settings, self.settings.port, self.notify)
                self._stop.set()  # this link takes the place of a reconnect that is due
                if self._will_retry:
                    self.notify(f"reconnected to {link.address}")
                self._adopt(link, logon)
                self._start(link)
                if self._is_closed:  # by another thread, while this one logged on
                    self.close()
                    raise LinkError("the connection is closed")
                return logon
            return self._logon

    def ensure(self) -> Link:
        """The live link, or else the next one, if the server allows another."""
        if link := self._link:
            return link
        with self._open_lock:
            if not self._is_closed and (self.failure is None or may_reconnect(self.failure)):
                self.open()
            return self.link

    def replace_if_dead(self, link: Link, asked_at: float) -> None:
        """A request went unanswered. If nothing else has come either, the link is gone."""
        with self._open_lock:
            if link is self._link and self._heard_at < asked_at:
                self._end(LinkError(f"{link.address} fell silent"), final=not self._keep_alive)
                if self._keep_alive:
                    self._start(None)

    def close(self) -> None:
        self._is_closed = True
        self._end(LinkError("the connection is closed"), final=True)

    def _start(self, link: Link | None) -> None:
        self._stop = threading.Event()
        arguments = (link, self._stop)
        self._thread = threading.Thread(target=self._run, args=arguments, name="dtc", daemon=True)
        self._thread.start()

    def _end(self, reason: DtcError, *, final: bool) -> None:
        self._stop.set()
        if link := self._link:
            with contextlib.suppress(DtcError):
                link.send(m.Logoff("done"))
            link.transport.finish_sending()
        if self._thread:
            self._thread.join(_LOGOFF_WAIT)
        if link:
            link.transport.close()
            self._lose(reason, final=final)

    def _adopt(self, link: Link, logon: Logon) -> None:
        self._link, self._logon, self.failure = link, logon, None
        self._will_retry, self.linked_at = False, now()
        for listener in self._listeners:
            listener.on_link_up()

    def _lose(self, error: DtcError, *, final: bool) -> None:
        self._will_retry, self.failure, self._link = not final, error, None
        for listener in self._listeners:
            listener.on_link_down(error, final=final)

    def _run(self, link: Link | None, stop: threading.Event) -> None:
        backoff = FIRST_BACKOFF
        while True:
            since = time.monotonic()
            try:
                if link is None:
                    with self._open_lock:
                        if stop.is_set():
                            return
                        link, logon = log_on(self.settings, self.settings.port, self.notify)
                        if stop.is_set():
                            return
                        self.notify(f"reconnected to {link.address}")
                        self._adopt(link, logon)
                self._pump(link, stop)
            except Exception as caught:
                error = caught if isinstance(caught, DtcError) else DtcError(f"bug: {caught!r}")
                if stop.is_set():
                    return
                final = not (self._keep_alive and may_reconnect(error))
                if link or final:
                    self._lose(error, final=final)
                if link and not final:
                    self.notify(f"{error}; reconnecting")
                if final:
                    return
            finally:
                if link:
                    link.transport.close()
            if link and time.monotonic() - since > _STEADY_AFTER:
                backoff = FIRST_BACKOFF
            if stop.wait(backoff):
                return
            link, backoff = None, min(backoff * 2, MAX_BACKOFF)

    def _pump(self, link: Link, stop: threading.Event) -> None:
        """Read until the link fails. After a stop, that is the server closing its end."""
        interval = self.settings.heartbeat
        allowed_silence = max(2 * interval, MIN_SILENCE)
        self._heard_at = beat = now()
        while True:
            if not stop.is_set():
                self._deliver(link)
            else:
                link.decoder.take_rest()
            data = link.transport.receive(SLICE)
            moment = now()
            if data is not None:
                self._heard_at = moment
                link.decoder.feed(data)
            elif moment - self._heard_at > allowed_silence:
                raise NoAnswer(f"{link.address} has sent nothing for {allowed_silence:g} s")
            if moment - beat >= interval - SLICE and not stop.is_set():
                beat = moment
                # If this fails, what has come is still to be read; the next read reports the link.
                with contextlib.suppress(LinkError):
                    link.send(m.Heartbeat(CurrentDateTime=int(clock.seconds())))

    def _deliver(self, link: Link) -> None:
        batch: list[Message] = []
        try:
            link.read_into(batch, runs=self.in_runs)
        finally:
            self.messages_received += len(batch)
            kinds = set(map(type, batch))
            if Frames in kinds:
                self.messages_received += sum(
                    each.count - 1 for each in batch if isinstance(each, Frames)
                )
            for message in batch if m.Heartbeat in kinds else ():
                self._count_dropped(getattr(message, "NumDroppedMessages", 0))
            for listener in self._listeners if batch else ():
                if listener.interest is None or listener.interest in kinds:
                    listener.on_messages(batch)
            for message in batch if m.Heartbeat in kinds else ():
                if isinstance(message, m.Heartbeat):
                    self.server_time = recent_micros(message.CurrentDateTime)

    def _count_dropped(self, count: int) -> None:
        if count and count != self.dropped_by_server:
            self.notify(f"the server reports {count} dropped messages; market data has gaps")
            self.dropped_by_server = count
