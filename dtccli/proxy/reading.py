"""One direction's bytes to messages, through WebSocket, changes of encoding and zlib. No I/O."""

import re
from collections.abc import Iterator

from dtccli.client.history.inflate import Inflater
from dtccli.errors import ProtocolError
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder
from dtccli.protocol.enums import Encoding
from dtccli.protocol.inspection import recognise
from dtccli.proxy.entries import Decoded, Entry, Note, Undecoded
from dtccli.proxy.websocket import Eavesdropper

_DOUBTED = 8
"""After a start or a change, so many messages are checked for the encoding that they are in."""
_TLS = re.compile(rb"[\x15\x16]\x03[\x00-\x04]")
# Errors quote the bytes, perhaps cut inside a password, and give advice that is meant for a client.
_QUOTE_OR_ADVICE = re.compile(r"(?s)(: b['\"]|(?<=holds) |; ).*")


class Reader:
    def __init__(self, assumed: Encoding, *, is_client: bool) -> None:
        self._is_client = is_client
        self._decoder = Decoder(assumed)
        self._opening: bytes | None = b""
        self._websocket: Eavesdropper | None = None
        self._inflater: Inflater | None = None
        self._zlib_is_due = False
        self._doubts = _DOUBTED
        self._lost = ""
        """Why no more messages can be found."""

    @property
    def is_lost(self) -> bool:
        return bool(self._lost)

    def expect(self, encoding: Encoding) -> None:
        self._decoder.switch_to(encoding)
        self._doubts = _DOUBTED

    def read(self, data: bytes) -> Iterator[Entry]:
        if self._opening is not None:
            data = self._opening = self._opening + data
            if len(data) < 4:
                return
            self._opening = None
            self._open(data)
        if self._lost:
            yield self._raw(self._lost, data)
            return
        try:
            yield from self._unwrapped(data)
        except ProtocolError as error:  # of the WebSocket or of zlib
            self._lost = _reason(error)
            yield self._raw(self._lost, data)

    def finish(self) -> Iterator[Entry]:
        rest = (self._opening or b"") + self._decoder.take_rest()
        if self._lost or rest.strip(b"\0 \r\n\t" * self._decoder.encoding.is_json):
            yield Undecoded(self._lost or "it ends inside a message", len(rest), rest)

    def _open(self, start: bytes) -> None:
        if start.startswith(b"GET " if self._is_client else b"HTTP"):
            self._websocket = Eavesdropper(is_client=self._is_client)
            self.expect(Encoding.JSON_COMPACT)
        elif _TLS.match(start):
            self._lost = "it is TLS; give --tls to the proxy, and not to the client"

    def _raw(self, reason: str, data: bytes) -> Undecoded:
        """Scrambled or compressed, a password could be recovered and yet not be masked."""
        return Undecoded(reason, len(data), None if self._websocket or self._inflater else data)

    def _unwrapped(self, data: bytes) -> Iterator[Entry]:
        if self._websocket:
            greeting, data = self._websocket.unwrap(data)
            if greeting:
                yield Note("websocket", greeting)
        yield from self._inflated(data)

    def _inflated(self, data: bytes) -> Iterator[Entry]:
        for piece in self._inflater.feed(data) if self._inflater else (data,):
            self._decoder.feed(piece)
            yield from self._messages()
            if self._lost:
                return

    def _messages(self) -> Iterator[Entry]:
        decoder = self._decoder
        while not self._lost:
            if self._zlib_is_due:
                if len(start := self.peek()) < 2:
                    return
                self._zlib_is_due = False
                # A header may promise zlib and be followed by none, as when there are no records.
                if start[0] & 0x8F == 0x08 and int.from_bytes(start[:2]) % 31 == 0:
                    self._inflater, self._doubts = Inflater(), 0
                    yield from self._inflated(decoder.take_rest())
                    return
            if self._doubts and not self._settle_encoding():
                return
            try:
                message = decoder.next()
            except ProtocolError as error:
                yield self._skip(_reason(error))
                continue
            if message is None:
                return
            self._doubts = max(0, self._doubts - 1)
            if isinstance(message, m.HistoricalPriceDataResponseHeader):
                self._zlib_is_due = bool(message.UseZLibCompression or message.UseZLibNGCompression)
            yield Decoded(message, decoder.encoding)

    def peek(self) -> bytes:
        """What waits to be decoded."""
        self._decoder.feed(rest := self._decoder.take_rest())
        return rest

    def _settle_encoding(self) -> bool:
        """Peers are preset to an encoding, or agree to one and speak another. False if unsure."""
        start = self.peek()
        if len(start) < 6 and not 4 <= int.from_bytes(start[:2], "little") <= len(start):
            return False
        self._decoder.switch_to(recognise(start, self._decoder.encoding))
        return True

    def _skip(self, reason: str) -> Undecoded:
        """Past the bad message, if its end can be told."""
        rest = self._decoder.take_rest()
        if self._decoder.encoding.is_json:
            end = rest.find(b"\0") + 1 if rest.startswith(b"{") else 0
            # The next message may be sound, even after bytes that are none.
            end = end or rest.find(b'\0{"') + 1 or rest.endswith(b"\0") * len(rest)
        else:
            size = int.from_bytes(rest[:2], "little")
            end = size if 4 <= size <= len(rest) and not reason.startswith("this is not") else 0
        if not end:
            self._lost, end = reason, len(rest)
        self._decoder.feed(rest[end:])
        return Undecoded(reason, end, rest[:end])


def _reason(error: ProtocolError) -> str:
    return _QUOTE_OR_ADVICE.sub("", str(error)).replace(" holds", " holds a wrong value")
