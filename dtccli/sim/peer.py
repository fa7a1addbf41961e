"""One client's socket, as the simulator sees it: framing, encoding and flow control."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from dtccli.errors import DtcError
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message

if TYPE_CHECKING:
    from dtccli.protocol.websocket import WebSocketStream

MAX_UNSENT = 8 << 20
_BEHIND = 256 << 10
_SNIFF = 8
_MESSAGES_A_TURN = 50


class Peer(asyncio.Protocol):
    def __init__(self, preset: Encoding | None) -> None:
        self.heard_at = time.monotonic()
        self.decoder = Decoder(preset or Encoding.BINARY)
        self._opening: bytes | None = b""
        self._websocket: WebSocketStream | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._held: bytearray | None = None
        self._gathered: list[bytes] | None = None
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
        return self._unsent() > _BEHIND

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
            data = self._opening = self._opening + data
            if len(data) < _SNIFF:
                return
            self._opening = None
            self._recognise(data)
        try:
            self.decoder.feed(self._unwrap(data))
        except DtcError:
            self._transport.close()
        self._work()

    def _recognise(self, opening: bytes) -> None:
        """A client that skips negotiation shows its encoding in its first bytes."""
        if opening.startswith(b"GET "):
            from dtccli.protocol.websocket import WebSocketStream

            self._websocket = WebSocketStream.server()
            self.decoder.switch_to(Encoding.JSON_COMPACT)
        elif opening.lstrip().startswith(b"{") and b"\0" not in opening[:4]:
            self.decoder.switch_to(self.encoding if self.encoding.is_json else Encoding.JSON)
        elif opening[5:8] == bytes(3) and opening[2:4] == b"\x01\0" and opening[4] > 40:
            # A logon with a BaseSize where fixed binary has its small protocol version.
            self.decoder.switch_to(Encoding.VLS)
        elif opening[4] in (0x08, 0x12, 0x38) and opening[5]:  # a field's tag, then its value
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

    def _work(self) -> None:
        """A few messages at a time, so that a flood from one client delays no other."""
        try:
            for _ in range(_MESSAGES_A_TURN):
                if self._transport.is_closing() or self.is_streaming:
                    break
                if (message := self.decoder.next()) is None:
                    self._idle()
                    return
                self.on_message(message)
            else:
                asyncio.get_running_loop().call_soon(self._work)
            self._transport.pause_reading()
        except DtcError as error:
            self.log_off(str(error).encode("ascii", "replace").decode()[:95])

    def _idle(self) -> None:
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
        """All that is sent within goes in one write."""
        self._gathered = gathered = list[bytes]()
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
            while (piece := await asyncio.to_thread(next, pieces, None)) is not None:
                self._write(piece)
                await self._writable.wait()
                self.heard_at = time.monotonic()
                if self._transport.is_closing():
                    return
        except DtcError:
            self.abort()
        held, self._held = self._held, None
        self._write(bytes(held or b""))
        self._work()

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
