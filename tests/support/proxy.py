"""A proxy that damages the conversation at a chosen message. It does its own framing."""

import contextlib
import socket
import threading

from tests.support.listening import Listening, shut
from tests.support.results import wait_until
from tests.support.system import WINE

_COMPRESSED_PIECE = 150
_DROP = 7 if WINE else 1
"""Bytes. Under Wine a send is so slow that single bytes would run into the tests' timeouts."""


class Proxy(Listening):
    """`fault` strikes at message number `at`, counted over both directions and all connections."""

    def __init__(self, target_port):
        self.arm(None)
        self._target = target_port
        self._sockets = set()
        self._lock = threading.Lock()
        self._links = []
        super().__init__()

    def __exit__(self, *_):
        self.stop_listening()
        self.cut_all()

    def arm(self, fault, at=0, *, then_refuse=False):
        """With `then_refuse`, every connection after the fault is dropped at once."""
        self.fault, self.at, self.then_refuse = fault, at, then_refuse
        self.count, self.struck, self.requests = 0, False, []

    def cut_all(self):
        for each in list(self._sockets):
            shut(each)

    def on_connection(self, client):
        if self.struck and self.then_refuse:
            client.close()
        else:
            link = threading.Thread(target=self._join, args=[client], daemon=True)
            link.start()
            self._links.append(link)

    def drain(self):
        """Wait until the links, which the client has closed, have passed on all that it sent."""
        wait_until(lambda: not any(link.is_alive() for link in self._links))

    def _join(self, client):
        with client, socket.create_connection(("127.0.0.1", self._target)) as server:
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets |= {client, server}
            stalled = threading.Event()
            back = threading.Thread(
                target=self._pipe, args=[server, client, stalled, []], daemon=True
            )
            back.start()
            self._pipe(client, server, stalled, self.requests)
            back.join()
            self._sockets -= {client, server}

    def _pipe(self, source, sink, stalled, seen):
        with contextlib.suppress(OSError):
            for number, frame in frames(source):
                seen.append(number)
                with self._lock:
                    strikes = self.fault not in (None, "drip") and self.count == self.at
                    self.count, self.struck = self.count + 1, self.struck or strikes
                if strikes and self.fault == "stall":
                    stalled.set()
                if strikes and self.fault.startswith("cut"):
                    sink.sendall(frame[: len(frame) // 2] * (self.fault == "cut inside"))
                    break
                if strikes and self.fault == "corrupt":
                    frame = b"\x02\x00" + bytes(byte ^ 0x55 for byte in frame[2:])
                step = _DROP if self.fault == "drip" else len(frame)
                for at in range(0, 0 if stalled.is_set() else len(frame), step):
                    sink.sendall(frame[at : at + step])
        shut(source)
        shut(sink)


def frames(source):
    """Each frame with its type. Compressed history has no frames, so it comes in pieces."""
    buffer, style = b"", "sized"
    while data := source.recv(65536):
        buffer += data
        while buffer:
            if style == "json":
                size = buffer.find(0) + 1
            else:
                size = int.from_bytes(buffer[:2], "little") if len(buffer) >= 4 else 0
            size = min(len(buffer), _COMPRESSED_PIECE) if style == "zlib" else size
            if not 0 < size <= len(buffer):
                break
            frame, buffer = buffer[:size], buffer[size:]
            number = (
                int(frame[8:].split(b",")[0])
                if style == "json"
                else int.from_bytes(frame[2:4], "little")
            )
            if style == "sized" and number in (6, 7) and frame[8] in (2, 3):
                style = "json"
            elif style == "sized" and number == 801:
                style = "zlib"
            yield number, frame
