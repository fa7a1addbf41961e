"""A connection that forgives nothing and keeps all that passed. It has no thread."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from dtccli.client.session.transport import open_transport
from dtccli.client.session.waiting import Deadline, now
from dtccli.config.settings import Settings
from dtccli.conform.case import quoted
from dtccli.conform.frames import Frame, Reader
from dtccli.errors import LinkError
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from dtccli.protocol.inspection import MASK, trace_line

Kind = TypeVar("Kind", bound=Message)
MOST_FRAMES, MOST_BYTES = 100_000, 64 << 20


@dataclass
class Transcript:
    purpose: str
    frames: list[Frame] = field(default_factory=list)

    def received(self, start: int = 0) -> list[Frame]:
        return [frame for frame in self.frames[start:] if not frame.is_sent]

    def of(self, kind: type[Kind]) -> list[Kind]:
        return [frame.message for frame in self.received() if isinstance(frame.message, kind)]


class Probe:
    def __init__(self, settings: Settings, port: int, encoding: Encoding, purpose: str) -> None:
        self.transport = open_transport(
            settings, settings.host, port, lambda step: contextlib.nullcontext()
        )
        self.reader = Reader(encoding)
        self.transcript = Transcript(purpose)
        self.ended = ""
        """Why nothing more can come, if so."""
        self.is_hung_up = self.is_full = False
        self._settings = settings
        self._bytes = 0
        self._next_beat = Deadline(None)

    @property
    def encoding(self) -> Encoding:
        return self.reader.encoding

    @property
    def mark(self) -> int:
        """The place in the transcript of whatever happens next."""
        return len(self.transcript.frames)

    def keep_alive(self) -> None:
        self._next_beat = Deadline(self._settings.heartbeat)

    def encode(self, message: Message) -> bytes:
        return encode(message, self.encoding, array=False)

    def send(self, *messages: Message) -> None:
        """In one write."""
        frames = [self.encode(message) for message in messages]
        for message, raw in zip(messages, frames, strict=True):
            self._keep(Frame(now(), self.encoding, raw, message, is_sent=True))
        self._write(b"".join(frames))

    def send_as(self, message: Message, *pieces: bytes, pause: float = 0) -> None:
        """A message as these bytes, with a pause after each piece but the last."""
        self._keep(Frame(now(), self.encoding, b"".join(pieces), message, is_sent=True))
        for piece in pieces[:-1]:
            self._write(piece)
            deadline = Deadline(pause)
            while not (deadline.passed or self.ended):  # no heartbeat may land inside the frame
                self._read(deadline.slice)
        self._write(pieces[-1])

    def listen(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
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
        while not (self.is_hung_up or self.is_full or deadline.passed):
            self._read(deadline.slice)

    def close(self, patience: float = 0) -> None:
        """A server that takes one client at a time is given a moment to notice."""
        try:
            if not self.ended and self.transcript.of(m.LogonResponse):
                self.send(m.Logoff("done"))
            self.transport.finish_sending()
            self.await_hang_up(patience)
        finally:
            self.ended, self.is_hung_up = self.ended or "dtc closed the connection", True
            self.transport.close()

    def _write(self, data: bytes) -> None:
        try:
            self.transport.send(data)
        except LinkError:
            self._hang_up()

    def _hang_up(self) -> None:
        self.ended, self.is_hung_up = self.ended or "the server hung up", True

    def _read(self, wait: float) -> None:
        try:
            data = self.transport.receive(wait)
        except LinkError:
            self._hang_up()
            return
        for frame in self.reader.feed(data) if data and not self.reader.is_lost else ():
            self._keep(frame)
            if isinstance(frame.message, m.Logoff):
                self.ended = self.ended or f"the server logged off: {quoted(frame.message.Reason)}"
            if self._is_flooded(len(frame.raw)):
                return
        if self.reader.is_lost:
            self.ended = self.ended or f"unreadable: {self.transcript.received()[-1].problem}"
        self._is_flooded(len(data or b""))

    def _is_flooded(self, more: int) -> bool:
        self._bytes += more
        if self.mark > MOST_FRAMES or self._bytes > MOST_BYTES:
            self.ended, self.is_full = self.ended or "more came than dtc keeps", True
        return self.is_full

    def _keep(self, frame: Frame) -> None:
        self.transcript.frames.append(frame)
        if self._settings.trace and frame.message:
            line = trace_line("->" if frame.is_sent else "<-", frame.message, frame.encoding)
            password = self._settings.password
            with contextlib.suppress(OSError):
                sys.stderr.write((line.replace(password, MASK) if password else line) + "\n")
