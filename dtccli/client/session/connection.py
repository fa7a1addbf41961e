"""Keeps a logged-on session alive, with a thread that reads, sends heartbeats and reconnects."""

import contextlib
import enum
import itertools
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from dtccli import clock
from dtccli.client.session.link import Link, Notify
from dtccli.client.session.logon import Logon, log_on
from dtccli.client.session.waiting import SLICE, now
from dtccli.client.session.wirevalues import recent_micros
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, LinkError, NoAnswer, may_reconnect
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Burst
from dtccli.protocol.fields import Message

MIN_SILENCE = 25.0  # Sierra Chart keeps its own heartbeat pace, whatever it was asked for
FIRST_BACKOFF = 0.25
MAX_BACKOFF = 10.0
_STEADY_AFTER = 3.0  # a link that lasts this many seconds starts the backoff afresh
_LOGOFF_WAIT = 0.5
LARGEST_BURST = 1 << 20  # bytes


class _LinkEnd(enum.Enum):
    """Says how one turn of the connection's thread ended."""

    FINAL = enum.auto()  # no reconnect follows
    LOST = enum.auto()  # the link was up, and is to be opened again
    NEVER_UP = enum.auto()  # the reconnect failed, and is to be tried again


class Listener:
    """Hears what happens on a connection.

    Its methods are called on the connection's thread, so they must not wait for the server.
    """

    interest: type[Message] | None = None
    """If set, a batch without this type is not handed over."""

    def on_messages(self, messages: list[Message]) -> None:
        """Take a batch of messages, in the order in which they came."""

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        """Note that the link is lost. `final` is true when no reconnect will follow."""

    def on_link_up(self) -> None:
        """Note a logon, whether the first or a reconnect."""


class Connection:
    """Holds a session with one server across its links, and hands messages to listeners."""

    def __init__(self, settings: Settings, notify: Notify) -> None:
        self.settings = settings
        self.notify = notify
        self._reconnect_blocks = 0
        """How many `reconnecting` blocks are open."""
        self._will_retry = False
        self._is_closed = False
        self._heard_at = 0.0
        self.linked_at = 0.0
        self.failure: DtcError | None = None
        self.messages_received = 0
        self.dropped_by_server = 0
        self.server_time = 0
        """The latest heartbeat's time, in microseconds. Listeners have had all before it."""
        self.in_bursts: tuple[type[Message], ...] = ()
        """The kinds of message that listeners may be handed in a `Burst`."""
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
        """Return what the server said at logon. The first use logs on."""
        return self._logon or self.open()

    @property
    def link(self) -> Link:
        """Return the live link. The first use logs on, and a lost link raises."""
        if self._logon is None:
            self.open()
        if link := self._link:
            return link
        raise self.failure or LinkError("the connection is closed")

    @property
    def live_link(self) -> Link | None:
        """Return the link if it is up. This never logs on."""
        return self._link

    @property
    def delimiter(self) -> str:
        """Return what the server puts between a symbol and its exchange. This never logs on."""
        return self._logon.symbol_exchange_delimiter if self._logon else ""

    @property
    def is_up(self) -> bool:
        return self._link is not None

    @property
    def is_reconnecting(self) -> bool:
        return self._will_retry and not self.is_up and not self._stop.is_set()

    def lasting_failure(self, *, reconnect: bool) -> DtcError | None:
        """Return why the link is down, unless it is being reopened and the caller will wait."""
        if self.failure and not (reconnect and self.is_reconnecting):
            return self.failure
        return None

    @contextlib.contextmanager
    def reconnecting(self, wanted: bool = True) -> Iterator[None]:
        """Open a lost link again, with backoff, for the length of the block."""
        if wanted:
            self._reconnect_blocks += 1
        try:
            yield
        finally:
            if wanted:
                self._reconnect_blocks -= 1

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
        """Return the live link, or else open a new one if the server allows that."""
        if link := self._link:
            return link
        with self._open_lock:
            if not self._is_closed and (self.failure is None or may_reconnect(self.failure)):
                self.open()
            return self.link

    def replace_if_dead(self, link: Link, asked_at: float) -> None:
        """Give up the link if nothing at all has come since a request that got no answer."""
        with self._open_lock:
            if link is self._link and self._heard_at < asked_at:
                silence = LinkError(f"{link.address} fell silent")
                self._end(silence, final=not self._reconnect_blocks)
                if self._reconnect_blocks:
                    self._start(None)

    def close(self) -> None:
        self._is_closed = True
        self._end(LinkError("the connection is closed"), final=True)

    def _start(self, link: Link | None) -> None:
        """Start the thread that reads the link. With no link, the thread first logs on."""
        self._stop = threading.Event()
        arguments = (link, self._stop)
        thread = threading.Thread(target=self._run, args=arguments, name="dtc", daemon=True)
        thread.start()
        self._thread = thread  # only now, since `close` on another thread would join it

    def _end(self, reason: DtcError, *, final: bool) -> None:
        """Log off, stop the thread, and tell the listeners why."""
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
        self._link = link
        self._logon = logon
        self.failure = None
        self._will_retry = False
        self.linked_at = now()
        for listener in self._listeners:
            listener.on_link_up()

    def _lose(self, error: DtcError, *, final: bool) -> None:
        # The link goes last, since another thread that finds none will look for the failure.
        self._will_retry = not final
        self.failure = error
        self._link = None
        for listener in self._listeners:
            listener.on_link_down(error, final=final)

    def _run(self, link: Link | None, stop: threading.Event) -> None:
        """Serve one link after another, with a growing pause between them."""
        backoff = FIRST_BACKOFF
        while True:
            started = time.monotonic()
            end = self._serve(link, stop)
            if end is _LinkEnd.FINAL:
                return
            if end is _LinkEnd.LOST and time.monotonic() - started > _STEADY_AFTER:
                backoff = FIRST_BACKOFF
            if stop.wait(backoff):
                return
            link = None
            backoff = min(backoff * 2, MAX_BACKOFF)

    def _serve(self, link: Link | None, stop: threading.Event) -> _LinkEnd:
        """Log on if there is no link, read until it fails, and close it."""
        try:
            if link is None:
                with self._open_lock:
                    if stop.is_set():
                        return _LinkEnd.FINAL
                    link, logon = log_on(self.settings, self.settings.port, self.notify)
                    if stop.is_set():
                        return _LinkEnd.FINAL
                    self.notify(f"reconnected to {link.address}")
                    self._adopt(link, logon)
            self._read_until_failure(link, stop)
        except Exception as caught:
            if stop.is_set():
                return _LinkEnd.FINAL
            return self._report_failure(caught, was_up=link is not None)
        finally:
            if link:
                link.transport.close()

    def _report_failure(self, caught: Exception, *, was_up: bool) -> _LinkEnd:
        """Decide whether to reconnect, and tell the listeners and the user what is new."""
        error = caught if isinstance(caught, DtcError) else DtcError(f"bug: {caught!r}")
        if not (self._reconnect_blocks and may_reconnect(error)):
            self._lose(error, final=True)
            return _LinkEnd.FINAL
        if not was_up:
            return _LinkEnd.NEVER_UP
        self._lose(error, final=False)
        self.notify(f"{error}; reconnecting")
        return _LinkEnd.LOST

    def _read_until_failure(self, link: Link, stop: threading.Event) -> NoReturn:
        """Deliver messages and send heartbeats until the link fails.

        After a stop, what comes is thrown away, and the failure is the server closing its end.
        """
        interval = self.settings.heartbeat
        allowed_silence = max(2 * interval, MIN_SILENCE)
        heartbeat_sent_at = now()
        self._heard_at = heartbeat_sent_at
        while True:
            if stop.is_set():
                link.decoder.take_rest()
            else:
                self._deliver(link)
            data = link.transport.receive(SLICE)
            moment = now()
            if data is not None:
                self._heard_at = moment
                link.decoder.feed(data)
                if self.in_bursts and not stop.is_set():
                    self._read_what_has_come(link)
            elif moment - self._heard_at > allowed_silence:
                raise NoAnswer(f"{link.address} has sent nothing for {allowed_silence:g} s")
            if moment - heartbeat_sent_at >= interval - SLICE and not stop.is_set():
                heartbeat_sent_at = moment
                # If this fails, what has come is still to be read; the next read reports the link.
                with contextlib.suppress(LinkError):
                    link.send(m.Heartbeat(CurrentDateTime=int(clock.seconds())))

    def _read_what_has_come(self, link: Link) -> None:
        """Read on without waiting, since a large burst costs less for each message."""
        try:
            while link.decoder.pending < LARGEST_BURST and (data := link.transport.receive(0)):
                link.decoder.feed(data)
        except DtcError:
            self._deliver(link)  # what came before the failure still counts
            raise

    def _deliver(self, link: Link) -> None:
        """Hand on the whole messages, including those before a logoff or a bad frame."""
        batch: list[Message] = []
        try:
            link.read_into(batch, bursts=self.in_bursts)
        finally:
            if batch:
                self._hand_to_listeners(batch)

    def _hand_to_listeners(self, batch: list[Message]) -> None:
        # A batch can be large, so it is searched only for the kinds that it is known to hold.
        kinds = set(map(type, batch))
        self.messages_received += len(batch)
        if Burst in kinds:
            bursts = [message for message in batch if isinstance(message, Burst)]
            self.messages_received += sum(len(burst.frames) - 1 for burst in bursts)
        heartbeats = []
        if m.Heartbeat in kinds:
            heartbeats = [message for message in batch if isinstance(message, m.Heartbeat)]
        for heartbeat in heartbeats:
            self._count_dropped(heartbeat.NumDroppedMessages)
        for listener in self._listeners:
            if listener.interest is None or listener.interest in kinds:
                listener.on_messages(batch)
        if heartbeats:
            self.server_time = recent_micros(heartbeats[-1].CurrentDateTime)

    def _count_dropped(self, count: int) -> None:
        if count and count != self.dropped_by_server:
            self.notify(f"the server reports {count} dropped messages; market data has gaps")
            self.dropped_by_server = count
