"""A raw connection to the server, which forgives nothing and logs every frame.

It has no thread: it reads and sends heartbeats only while a caller listens.
"""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from dtccli.client.session.transport import open_transport
from dtccli.client.session.waiting import Deadline, now
from dtccli.config.settings import Settings
from dtccli.conform.frames import FrameReader, StatedType, WireFrame, stated_types
from dtccli.conform.judging import quoted
from dtccli.errors import LinkError
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from dtccli.protocol.inspection import trace_line
from dtccli.protocol.masking import Secrets

Kind = TypeVar("Kind", bound=Message)
MOST_FRAMES = 100_000
MOST_BYTES = 64 * 1024 * 1024


@dataclass
class ConnectionLog:
    """A log holds every frame of one connection, in both directions."""

    purpose: str
    frames: list[WireFrame] = field(default_factory=list)
    unfinished: bytes = b""
    """The last bytes that came, if they make no whole frame."""

    def received(self, start: int = 0) -> list[WireFrame]:
        return [frame for frame in self.frames[start:] if not frame.is_sent]

    def of(self, kind: type[Kind]) -> list[Kind]:
        """List the received messages of one type."""
        return [frame.message for frame in self.received() if isinstance(frame.message, kind)]

    def json_types(self) -> list[StatedType]:
        """List the Type of each JSON object that came, readable or not."""
        pieces = [frame.raw for frame in self.received()] + [self.unfinished]
        return [stated for raw in pieces for stated in stated_types(raw)]


class Probe:
    """A probe is one connection, over which a case may send any bytes."""

    def __init__(self, settings: Settings, port: int, encoding: Encoding, purpose: str) -> None:
        self.transport = open_transport(
            settings, settings.host, port, lambda step: contextlib.nullcontext()
        )
        self.reader = FrameReader(encoding)
        self.transcript = ConnectionLog(purpose)
        self.ended = ""
        """Why nothing more can come, if so."""
        self.is_hung_up = False
        self.is_full = False
        """True once more has come than dtc keeps."""
        self.unanswered: Message | None = None
        """The last request, until an answer shows that the server is still reading."""
        self._secrets = Secrets(settings.password)
        self._settings = settings
        self._bytes = 0
        self._next_beat = Deadline(None)

    @property
    def encoding(self) -> Encoding:
        return self.reader.encoding

    @property
    def mark(self) -> int:
        """Return the place in the transcript of the next frame."""
        return len(self.transcript.frames)

    def keep_alive(self, intervals: float = 1) -> None:
        """Schedule the next heartbeat. None is sent until this is first called."""
        self._next_beat = Deadline(intervals * self._settings.heartbeat)

    def stop_heartbeats(self) -> None:
        self._next_beat = Deadline(None)

    def encode(self, message: Message) -> bytes:
        return encode(message, self.encoding, array=False)

    def send(self, *messages: Message) -> None:
        """Send the messages in one write."""
        frames = [self.encode(message) for message in messages]
        for message, raw in zip(messages, frames, strict=True):
            self._keep(WireFrame(now(), self.encoding, raw, message, is_sent=True))
        self._write(b"".join(frames))

    def send_as(self, message: Message, *pieces: bytes, pause: float = 0) -> None:
        """Send these bytes for a message, with a pause after each piece but the last."""
        self._keep(WireFrame(now(), self.encoding, b"".join(pieces), message, is_sent=True))
        for piece in pieces[:-1]:
            self._write(piece)
            deadline = Deadline(pause)
            while not (deadline.passed or self.ended):  # no heartbeat may land inside the frame
                self._read(deadline.slice)
        self._write(pieces[-1])

    def listen(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        """Read for so many seconds, or until the condition is true or the connection ends."""
        deadline = Deadline(seconds)
        while not (until() or self.ended):
            if self._next_beat.passed:
                self.keep_alive()
                self.send(m.Heartbeat())
            self._read(deadline.slice)
            if deadline.passed:
                return

    def await_hang_up(self, seconds: float) -> None:
        deadline = Deadline(seconds)
        while not (self.is_hung_up or self.is_full):
            self._read(deadline.slice)
            if deadline.passed:
                return

    def close(self, patience: float = 0) -> None:
        """Log off and close the connection.

        It waits `patience` seconds for the hang-up, for a server that takes one client at a time.
        """
        try:
            if not self.ended and self.transcript.of(m.LogonResponse):
                self.send(m.Logoff("done"))
            self.transport.finish_sending()
            self.await_hang_up(patience)
        finally:
            self._end("dtc closed the connection")
            self.is_hung_up = True
            self.transport.close()

    def _write(self, data: bytes) -> None:
        try:
            self.transport.send(data)
        except LinkError:
            self._hang_up()

    def _hang_up(self) -> None:
        self._end("the server hung up")
        self.is_hung_up = True

    def _end(self, reason: str) -> None:
        """Note why nothing more can come. The first reason stands."""
        if not self.ended:
            self.ended = reason

    def _read(self, wait: float) -> None:
        try:
            data = self.transport.receive(wait) or b""
        except LinkError:
            self._hang_up()
            return
        if data and not self.reader.is_lost:
            for frame in self.reader.feed(data):
                self._keep(frame)
                if isinstance(frame.message, m.Logoff):
                    self._end(f"the server logged off: {quoted(frame.message.Reason)}")
                self._count_bytes(len(frame.raw))
                if self.is_full:
                    return
            self.transcript.unfinished = self.reader.pending
        if self.reader.is_lost and not self.ended:
            self._end(f"unreadable: {self.transcript.received()[-1].problem}")
        self._count_bytes(len(data))

    def _count_bytes(self, size: int) -> None:
        """Add to the bytes received, and give up on a server that floods the connection."""
        self._bytes += size
        if self.mark > MOST_FRAMES or self._bytes > MOST_BYTES:
            self._end("more came than dtc keeps")
            self.is_full = True

    def _keep(self, frame: WireFrame) -> None:
        self.transcript.frames.append(frame)
        if frame.is_sent and not isinstance(frame.message, m.Heartbeat):
            self.unanswered = frame.message
        if self._settings.trace and frame.message:
            line = trace_line("->" if frame.is_sent else "<-", frame.message, frame.encoding)
            with contextlib.suppress(OSError):
                sys.stderr.write(self._secrets.masked_text(line) + "\n")
