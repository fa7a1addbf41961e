"""Carries bytes to and from the server: TCP, with TLS and WebSocket as layers on it."""

import contextlib
import selectors
import socket
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from dtccli.client.session.waiting import Deadline
from dtccli.config.settings import REPLAY, Settings, format_address
from dtccli.errors import InvalidInput, LinkError, NoAnswer

if TYPE_CHECKING:
    from dtccli.protocol.websocket import WebSocketStream

LIVE_READ_SIZE = 1 << 16
# Outside Windows, select fails from descriptor 1024 up; and epoll would need one of its own.
_Selector: type[selectors.BaseSelector] = getattr(
    selectors, "PollSelector", selectors.SelectSelector
)

Timer = Callable[[str], contextlib.AbstractContextManager[None]]
"""Times a named step."""


class Transport:
    """Sends and receives bytes on one socket.

    One thread may receive while others send, since the socket is only touched under a lock.
    """

    def __init__(self, sock: socket.socket, address: str, timeout: float) -> None:
        self.address = address
        self.certificate_expiry: float | None = None
        self.is_loopback = _is_loopback(sock)
        self._socket = sock
        self._timeout = timeout
        self._socket_lock = threading.Lock()
        self._send_lock = threading.RLock()
        self._not_ready: tuple[type[OSError], ...] = (BlockingIOError,)
        self._websocket: WebSocketStream | None = None
        self._early = b""
        """The payload that came together with the WebSocket handshake."""
        sock.setblocking(False)

    def start_tls(self, settings: Settings, host: str) -> None:
        from dtccli.client.session import tls

        self._socket, self.certificate_expiry = tls.wrap(self._socket, settings, host, self.address)
        self._not_ready += tls.NOT_READY

    def start_websocket(self, secure: bool) -> None:
        from dtccli.protocol.websocket import WebSocketStream

        scheme = "wss" if secure else "ws"
        self._websocket = WebSocketStream.client(f"{scheme}://{self.address}/")
        self._send_raw(self._websocket.outgoing())
        deadline = Deadline(self._timeout)
        while not self._websocket.is_open:
            if deadline.passed:
                raise NoAnswer(f"{self.address} did not answer the WebSocket handshake")
            self._early = self.receive(deadline.slice) or b""

    def send(self, data: bytes) -> None:
        with self._send_lock:
            if self._websocket:
                self._websocket.wrap(data, text=True)
                data = self._websocket.outgoing()
            self._send_raw(data)

    def receive(self, wait: float, size: int = LIVE_READ_SIZE) -> bytes | None:
        """Return what has come, or None if nothing does within `wait` seconds."""
        if self._early:
            early = self._early
            self._early = b""
            return early
        if self._websocket is None:
            return self._receive_raw(wait, size)
        if self._websocket.has_ended:
            raise LinkError(f"{self.address} closed the connection")
        data = self._receive_raw(wait, size)
        if data is None:
            return None
        with self._send_lock:
            payload = self._websocket.unwrap(data)
            # A failed pong must not cost the payload; the next read reports the link.
            with contextlib.suppress(LinkError):
                self._send_raw(self._websocket.outgoing())
        return payload

    def finish_sending(self) -> None:
        """Tell the server that no more will come, while its last words can still be read."""
        with self._send_lock, contextlib.suppress(OSError, LinkError):
            if self._websocket:
                self._websocket.close()
                self._send_raw(self._websocket.outgoing())
            elif type(self._socket) is socket.socket:  # a TLS socket cannot be half closed
                self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        with self._socket_lock:
            self._socket.close()

    def _receive_raw(self, wait: float, size: int) -> bytes | None:
        # The read comes before the wait, since TLS may hold bytes that the selector cannot see.
        with self._as_link_errors():
            data = self._read_if_ready(size)
            if data is None and self._is_ready(selectors.EVENT_READ, wait):
                data = self._read_if_ready(size)
        return data

    def _read_if_ready(self, size: int) -> bytes | None:
        try:
            with self._socket_lock:
                data = self._socket.recv(size)
        except self._not_ready:
            return None
        if not data:
            raise LinkError(f"{self.address} closed the connection")
        return data

    def _send_raw(self, data: bytes) -> None:
        deadline = Deadline(self._timeout)
        with self._as_link_errors():
            while data:
                try:
                    with self._socket_lock:
                        sent = self._socket.send(data)
                    data = data[sent:]
                except self._not_ready:
                    if deadline.passed:
                        self.close()  # half a frame may be out, so nothing can follow it
                        raise NoAnswer(f"{self.address} has stopped reading") from None
                    self._is_ready(selectors.EVENT_WRITE, deadline.slice)

    def _is_ready(self, event: int, wait: float) -> bool:
        with _Selector() as selector:
            selector.register(self._socket, event)
            return bool(selector.select(wait))

    @contextlib.contextmanager
    def _as_link_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:  # a closed socket gives ValueError
            reason = getattr(error, "strerror", None) or "it was closed"
            raise LinkError(f"lost the connection to {self.address}: {reason}") from None


class LineTransport:
    """Stands in for a `Transport` to a replay's simulator, which answers each request at once."""

    address = REPLAY
    certificate_expiry = None
    is_loopback = True

    def __init__(self) -> None:
        from dtccli.client.session.lockstep import lockstep_in_force

        self.line = lockstep_in_force().server.open_line()

    def send(self, data: bytes) -> None:
        self.line.write(data)

    def receive(self, wait: float, size: int = LIVE_READ_SIZE) -> bytes:
        data = self.line.read()
        if not data:
            raise LinkError("the replay has nothing more to send")
        return data

    def finish_sending(self) -> None:
        return

    def close(self) -> None:
        self.line.close()


def open_transport(settings: Settings, host: str, port: int, timer: Timer) -> Transport:
    """Connect, and make the TLS and WebSocket handshakes that the settings ask for."""
    address = format_address(host, port)
    with timer("connect"):
        sock = _connect(host, port, address, settings.timeout)
    try:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        transport = Transport(sock, address, settings.timeout)
    except OSError as error:
        sock.close()
        raise LinkError(f"lost the connection to {address}: {error.strerror}") from None
    try:
        if settings.tls:
            with timer("tls"):
                transport.start_tls(settings, host)
        if settings.websocket:
            with timer("websocket"):
                transport.start_websocket(settings.tls)
    except BaseException:
        transport.close()
        raise
    return transport


def _connect(host: str, port: int, address: str, timeout: float) -> socket.socket:
    if "/" in host or host.count(":") == 1 or not host.strip():
        raise InvalidInput(f"{host!r} is not a host. Give the name alone, and the port as --port.")
    try:
        return socket.create_connection((host, port), timeout)
    except ConnectionRefusedError:
        raise LinkError(
            f"cannot connect to {address}: connection refused. "
            "Is a DTC server listening there? To try dtc without one, add --demo."
        ) from None
    except TimeoutError:
        raise NoAnswer(f"cannot connect to {address}: no answer within {timeout:g} s") from None
    except (OSError, ValueError) as error:
        raise LinkError(
            f"cannot connect to {address}: {getattr(error, 'strerror', error)}"
        ) from None


def _is_loopback(sock: socket.socket) -> bool:
    peer: str = sock.getpeername()[0]
    return peer.removeprefix("::ffff:").startswith("127.") or peer == "::1"
