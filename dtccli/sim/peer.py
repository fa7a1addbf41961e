"""Handles one client's socket for the simulator: framing, encoding and flow control."""

import asyncio
import contextlib
import time
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, cast

from dtccli.errors import DtcError
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from dtccli.protocol.origins import is_http

if TYPE_CHECKING:
    from dtccli.protocol.websocket import WebSocketStream

MAX_UNSENT = 8 * 1024 * 1024
"""A client that leaves more bytes than this unread is dropped."""
_UNSENT_WHEN_BEHIND = 256 * 1024
_OPENING_SIZE = 8
"""The number of bytes that it takes to recognise an encoding."""
_MESSAGES_PER_TURN = 50
_LONGEST_LOGOFF_REASON = 95
_LOGON_TYPE = b"\x01\0"
_HIGHEST_PROTOCOL_VERSION = 40
_PROTOBUF_FIRST_TAGS = (0x08, 0x12, 0x38)


def _is_json(opening: bytes) -> bool:
    # A binary message's size can look like "{", but its header also has a zero byte.
    return opening.lstrip().startswith(b"{") and b"\0" not in opening[:4]


def _is_vls_logon(opening: bytes) -> bool:
    """Look for a logon with a BaseSize where fixed binary has its small protocol version."""
    is_logon = opening[2:4] == _LOGON_TYPE
    return is_logon and opening[4] > _HIGHEST_PROTOCOL_VERSION and opening[5:8] == bytes(3)


def _is_protobuf(opening: bytes) -> bool:
    """Look for a field's tag and then its value, after the four bytes of the header."""
    return opening[4] in _PROTOBUF_FIRST_TAGS and opening[5] != 0


class Peer(asyncio.Protocol):
    """A peer turns a client's bytes into calls of `on_message`, and sends messages back."""

    def __init__(self, preset: Encoding | None, allowed_origins: Collection[str]) -> None:
        self._allowed_origins = allowed_origins
        self.heard_at = time.monotonic()
        self.decoder = Decoder(preset or Encoding.BINARY)
        self._opening: bytes | None = b""
        """The client's first bytes, until there are enough to recognise. Then None."""
        self._websocket: WebSocketStream | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._held: bytearray | None = None
        """While a long answer is streamed: all else that was sent, which must wait for its end."""
        self._gathered: list[bytes] | None = None
        """Within `gathering`: what has been sent so far."""
        self._streaming: asyncio.Task[None] | None = None

    def on_message(self, message: Message) -> None:
        raise NotImplementedError

    @property
    def encoding(self) -> Encoding:
        return self.decoder.encoding

    @property
    def is_streaming(self) -> bool:
        return self._held is not None

    @property
    def is_behind(self) -> bool:
        return self._unsent() > _UNSENT_WHEN_BEHIND

    def _unsent(self) -> int:
        return self._transport.get_write_buffer_size() + len(self._held or b"")

    @property
    def is_websocket(self) -> bool:
        return self._websocket is not None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._streaming:
            self._streaming.cancel()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def data_received(self, data: bytes) -> None:
        self.heard_at = time.monotonic()
        if self._opening is not None:
            self._opening += data
            data = self._opening
            if len(data) < _OPENING_SIZE:
                return
            self._opening = None
            self._recognise(data)
        try:
            self.decoder.feed(self._unwrap(data))
        except DtcError:
            self._transport.close()
        self._handle_messages()

    def _recognise(self, opening: bytes) -> None:
        """Set the encoding from the client's first bytes, since it may skip negotiation."""
        if is_http(opening):
            from dtccli.protocol.websocket import WebSocketStream

            self._websocket = WebSocketStream.server(self._allowed_origins)
            self.decoder.switch_to(Encoding.JSON_COMPACT)
        elif _is_json(opening):
            self.decoder.switch_to(self.encoding if self.encoding.is_json else Encoding.JSON)
        elif _is_vls_logon(opening):
            self.decoder.switch_to(Encoding.VLS)
        elif _is_protobuf(opening):
            self.decoder.switch_to(Encoding.PROTOBUF)
        else:
            self.decoder.switch_to(Encoding.BINARY)

    def _unwrap(self, data: bytes) -> bytes:
        if self._websocket is None:
            return data
        try:
            return self._websocket.unwrap(data)
        finally:
            self._transport.write(self._websocket.outgoing())

    def _handle_messages(self) -> None:
        """Handle a few messages at a time, so that a flood from one client delays no other."""
        try:
            for _ in range(_MESSAGES_PER_TURN):
                if self._transport.is_closing() or self.is_streaming:
                    self._transport.pause_reading()
                    return
                message = self.decoder.next()
                if message is None:
                    self._wait_for_more()
                    return
                self.on_message(message)
            asyncio.get_running_loop().call_soon(self._handle_messages)
            self._transport.pause_reading()
        except DtcError as error:
            reason = str(error).encode("ascii", "replace").decode()
            self.log_off(reason[:_LONGEST_LOGOFF_REASON])

    def _wait_for_more(self) -> None:
        if self._websocket and self._websocket.has_ended:
            self._transport.close()
        else:
            self._transport.resume_reading()

    def frame(self, message: Message) -> bytes:
        return encode(message, self.encoding)

    def send(self, *messages: Message) -> None:
        data = b"".join(map(self.frame, messages))
        if self._gathered is None:
            self._deliver(data)
        else:
            self._gathered.append(data)

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """Collect all that is sent within the block, and send it in one write."""
        gathered: list[bytes] = []
        self._gathered = gathered
        try:
            yield
        finally:
            self._gathered = None
            self._deliver(b"".join(gathered))

    def _deliver(self, data: bytes) -> None:
        if self._held is None:
            self._write(data)
        else:
            self._held += data
        if self._unsent() > MAX_UNSENT:
            self.abort()

    def _write(self, data: bytes) -> None:
        if data and not self._transport.is_closing():
            if self._websocket:
                self._websocket.wrap(data, text=True)
                data = self._websocket.outgoing()
            self._transport.write(data)

    def stream(self, pieces: Iterator[bytes]) -> None:
        """Send a long answer at the client's pace, with nothing else in between."""
        self._held = bytearray()
        self._streaming = asyncio.get_running_loop().create_task(self._stream(pieces))

    async def _stream(self, pieces: Iterator[bytes]) -> None:
        try:
            while True:
                # Making a piece takes time, in which other clients must still be served.
                piece = await asyncio.to_thread(next, pieces, None)
                if piece is None:
                    break
                self._write(piece)
                await self._writable.wait()
                self.heard_at = time.monotonic()
                if self._transport.is_closing():
                    return
        except DtcError:
            self.abort()
        held = bytes(self._held or b"")
        self._held = None
        self._write(held)
        self._handle_messages()

    def log_off(self, reason: str, *, for_good: bool = False) -> None:
        self.send(m.Logoff(reason, int(for_good)))
        self.close()

    def close(self) -> None:
        if self._websocket and not self._transport.is_closing():
            self._websocket.close()
            self._transport.write(self._websocket.outgoing())
        self._transport.close()

    def abort(self) -> None:
        self._transport.abort()
