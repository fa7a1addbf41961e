"""Passing bytes between clients and the server. Nothing here waits for the transcript."""

import contextlib
import itertools
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import replace

from dtccli.client.session.transport import Transport, open_transport
from dtccli.client.session.waiting import SLICE, Background
from dtccli.config.settings import Settings, format_address
from dtccli.errors import DtcError, LinkError, NoAnswer
from dtccli.proxy.entries import CLIENT, SERVER
from dtccli.proxy.transcript import Transcript

_PATIENCE = 1e6
"""How long a side may refuse to read is for the other side to judge, not for us."""


def forward(
    listener: socket.socket,
    settings: Settings,
    transcript: Transcript,
    warn: Callable[[str], None],
) -> None:
    """Until interrupted."""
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
        pair = _Pair(next(numbers), settings, transcript, warn)
        threading.Thread(target=pair.run, args=(sock, format_address(*peer)), daemon=True).start()


class _Pair:
    """One client, and its connection to the server."""

    def __init__(
        self, number: int, settings: Settings, transcript: Transcript, warn: Callable[[str], None]
    ) -> None:
        self._number, self._settings = number, settings
        self._transcript, self._warn = transcript, warn
        self._ended: dict[str, float] = {}
        """When each side stopped sending."""

    def run(self, sock: socket.socket, address: str) -> None:
        self._transcript.opened(self._number, f"{address} connects to {self._settings.address}")
        failure = ""
        try:
            with sock:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                client = Transport(sock, address, _PATIENCE)
                with contextlib.closing(_reach(self._settings)) as server:
                    back = threading.Thread(
                        target=self._pump, args=(SERVER, server, client), daemon=True
                    )
                    back.start()
                    self._pump(CLIENT, client, server)
                    back.join()
        except (DtcError, OSError) as error:
            self._warn(failure := str(error))
        finally:
            self._transcript.closed(self._number, failure)

    def _pump(self, side: str, source: Transport, sink: Transport) -> None:
        heard_at, is_deaf = time.monotonic(), False
        try:
            # What a deaf side has sent must still get through, so its peer is read until then.
            while not (self._ended and (is_deaf or self._has_lingered(side, heard_at))):
                if data := source.receive(SLICE):
                    # Noted first, so that no answer comes before its question.
                    self._transcript.heard(self._number, side, data)
                    is_deaf = is_deaf or not _delivered(sink, data)
                    heard_at = time.monotonic()
        except LinkError as error:
            self._transcript.ended(self._number, side, str(error))
        finally:
            self._ended[side] = time.monotonic()
            sink.finish_sending()

    def _has_lingered(self, side: str, heard_at: float) -> bool:
        """Python's TLS has no half-close, so there the server's silence has to end it."""
        if side != SERVER or not self._settings.tls:
            return False
        return time.monotonic() - max(heard_at, self._ended[CLIENT]) > self._settings.timeout


def _delivered(sink: Transport, data: bytes) -> bool:
    try:
        sink.send(data)
    except LinkError:
        return False
    return True


def _reach(settings: Settings) -> Transport:
    """The timeout is for connecting alone. A WebSocket is the client's own business."""
    plain = replace(settings, tls=False, websocket=False, timeout=_PATIENCE)
    opening = Background(
        lambda: open_transport(plain, plain.host, plain.port, lambda _: contextlib.nullcontext())
    )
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
