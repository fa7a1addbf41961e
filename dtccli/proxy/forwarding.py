"""Passes bytes between clients and the server. Nothing here waits for the transcript."""

import contextlib
import itertools
import socket
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import replace

from dtccli.client.session.transport import Transport, open_transport
from dtccli.client.session.waiting import SLICE, Background
from dtccli.config.settings import Settings, format_address
from dtccli.errors import DtcError, LinkError, NoAnswer
from dtccli.protocol.origins import FORBIDDEN, OriginGate, OriginRefused
from dtccli.proxy.events import CLIENT, SERVER
from dtccli.proxy.transcript import ProxyTranscript

_NO_TIMEOUT = 1e6
"""How long a side may refuse to read is for the other side to judge, not for us."""


def forward(
    listener: socket.socket,
    settings: Settings,
    transcript: ProxyTranscript,
    warn: Callable[[str], None],
    allowed_origins: Collection[str] = (),
) -> None:
    """Accept clients until interrupted, and connect each to the server on its own thread."""
    listener.settimeout(SLICE)  # on Windows, Ctrl-C does not end a wait
    numbers = itertools.count(1)
    while True:
        try:
            sock, peer = listener.accept()
        except TimeoutError:
            continue
        except OSError:  # out of descriptors, or the client gave up: the others go on
            time.sleep(SLICE)
            continue
        gate = OriginGate(allowed_origins)
        connection = _ProxiedConnection(next(numbers), settings, transcript, warn, gate)
        threading.Thread(
            target=connection.run, args=(sock, format_address(*peer)), daemon=True
        ).start()


class _ProxiedConnection:
    """This joins one client to its own connection to the server."""

    def __init__(
        self,
        number: int,
        settings: Settings,
        transcript: ProxyTranscript,
        warn: Callable[[str], None],
        gate: OriginGate,
    ) -> None:
        self._number = number
        self._settings = settings
        self._transcript = transcript
        self._warn = warn
        self._gate = gate
        self._is_refused = False
        self._ended: dict[str, float] = {}
        """When each side stopped sending."""

    def run(self, sock: socket.socket, address: str) -> None:
        self._transcript.opened(self._number, f"{address} connects to {self._settings.address}")
        failure = ""
        try:
            with sock:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                client = Transport(sock, address, _NO_TIMEOUT)
                with contextlib.closing(_connect_to_server(self._settings)) as server:
                    back = threading.Thread(
                        target=self._pump, args=(SERVER, server, client), daemon=True
                    )
                    back.start()
                    self._pump(CLIENT, client, server)
                    back.join()
        except (DtcError, OSError) as error:
            failure = str(error)
            self._warn(failure)
        finally:
            self._transcript.closed(self._number, failure)

    def _pump(self, side: str, source: Transport, sink: Transport) -> None:
        """Pass on all that one side sends, until it ends or the other side has gone."""
        heard_at = time.monotonic()
        is_sink_closed = False
        try:
            while not self._is_done(side, heard_at, is_sink_closed=is_sink_closed):
                data = source.receive(SLICE)
                if data and side == CLIENT:
                    data = self._gate.admit(data)
                if not data:
                    continue
                # The bytes are noted first, so that no answer is printed before its question.
                self._transcript.heard(self._number, side, data)
                if not is_sink_closed:
                    is_sink_closed = not _delivered(sink, data)
                heard_at = time.monotonic()
        except OriginRefused as refusal:
            self._refuse(source, refusal)
        except LinkError as error:
            self._transcript.ended(self._number, side, str(error))
        finally:
            self._ended[side] = time.monotonic()
            sink.finish_sending()

    def _refuse(self, client: Transport, refusal: OriginRefused) -> None:
        self._is_refused = True
        self._warn(str(refusal))
        self._transcript.ended(self._number, CLIENT, str(refusal))
        _delivered(client, FORBIDDEN)

    def _is_done(self, side: str, heard_at: float, *, is_sink_closed: bool) -> bool:
        """Tell whether to stop reading from a side that has not ended by itself.

        It is never stopped before the other side has ended, whose last bytes must still reach it.
        """
        other_side = SERVER if side == CLIENT else CLIENT
        if other_side not in self._ended:
            return False
        return is_sink_closed or self._is_refused or self._has_lingered(side, heard_at)

    def _has_lingered(self, side: str, heard_at: float) -> bool:
        """Tell whether a TLS server has been silent for too long since the client ended.

        Python's TLS has no half-close, so only that silence can end the connection.
        """
        if side != SERVER or not self._settings.tls:
            return False
        return time.monotonic() - max(heard_at, self._ended[CLIENT]) > self._settings.timeout


def _delivered(sink: Transport, data: bytes) -> bool:
    try:
        sink.send(data)
    except LinkError:
        return False
    return True


def _untimed(_step: str) -> contextlib.nullcontext[None]:
    """Stand in for the timer that measures each step of connecting."""
    return contextlib.nullcontext()


def _connect_to_server(settings: Settings) -> Transport:
    """Connect to the server, over TLS if the settings say so.

    The timeout is for connecting alone. A WebSocket is left to the client, and passes through.
    """
    plain = replace(settings, tls=False, websocket=False, timeout=_NO_TIMEOUT)
    # A transport keeps its timeout for every send, so the wait to connect is limited from outside.
    opening = Background(lambda: open_transport(plain, plain.host, plain.port, _untimed))
    if not opening.wait(settings.timeout):
        raise NoAnswer(
            f"cannot connect to {plain.address}: no answer within {settings.timeout:g} s"
        )
    transport = opening.result()
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(transport.close)
        if settings.tls:
            transport.start_tls(settings, settings.host)
        on_failure.pop_all()
    return transport
