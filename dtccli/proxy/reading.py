"""Decodes one direction's bytes, through WebSocket, changes of encoding and zlib. No I/O."""

import re
from collections.abc import Iterator

from dtccli.client.history.inflate import Inflater
from dtccli.errors import ProtocolError
from dtccli.protocol import messages as m
from dtccli.protocol.binary import HEADER
from dtccli.protocol.codec import Decoder
from dtccli.protocol.enums import Encoding
from dtccli.protocol.inspection import recognise
from dtccli.proxy.events import Decoded, ProxyEvent, ProxyNote, Undecoded
from dtccli.proxy.websocket import WebSocketDecoder

_MESSAGES_TO_CHECK = 8
"""How many messages have their encoding detected, at the start and after each switch."""
_OPENING_SIZE = 4  # enough bytes to tell a WebSocket or TLS from plain DTC
_RECOGNISABLE_SIZE = 6  # enough bytes to tell a message's encoding
_ZLIB_HEADER_SIZE = 2
_TLS = re.compile(rb"[\x15\x16]\x03[\x00-\x04]")
# Matches the end of a decoder's error, which the proxy must not show. It may quote bytes that hold
# part of a password, or give advice that is meant for a client.
_QUOTE_OR_ADVICE = re.compile(r"(?s)(: b['\"]|(?<=holds) |; ).*")


class StreamDecoder:
    """This turns what one side sends into events, and reports the bytes that it cannot read."""

    def __init__(self, assumed: Encoding, *, is_client: bool) -> None:
        self._is_client = is_client
        self._decoder = Decoder(assumed)
        self._opening: bytes | None = b""
        """The first bytes, until there are enough to tell what kind of stream this is."""
        self._websocket: WebSocketDecoder | None = None
        self._inflater: Inflater | None = None
        self._zlib_is_due = False
        self._checks_left = _MESSAGES_TO_CHECK
        self._why_lost = ""
        """Why no more messages can be found."""

    @property
    def is_lost(self) -> bool:
        return bool(self._why_lost)

    def expect(self, encoding: Encoding) -> None:
        """Switch to an encoding that the peers have named, and check the next messages for it."""
        self._decoder.switch_to(encoding)
        self._checks_left = _MESSAGES_TO_CHECK

    def read(self, data: bytes) -> Iterator[ProxyEvent]:
        if self._opening is not None:
            data = self._opening + data
            if len(data) < _OPENING_SIZE:
                self._opening = data
                return
            self._opening = None
            self._open(data)
        if self._why_lost:
            yield self._raw(self._why_lost, data)
            return
        try:
            yield from self._unwrapped(data)
        except ProtocolError as error:  # of the WebSocket or of zlib
            self._why_lost = _reason(error)
            yield self._raw(self._why_lost, data)

    def finish(self) -> Iterator[ProxyEvent]:
        """Report the bytes that are left over when the stream ends."""
        rest = (self._opening or b"") + self._decoder.take_rest()
        filler = b"\0 \r\n\t" if self._decoder.encoding.is_json else b""
        if self._why_lost or rest.strip(filler):
            yield Undecoded(self._why_lost or "it ends inside a message", len(rest), rest)

    def _open(self, start: bytes) -> None:
        if start.startswith(b"GET " if self._is_client else b"HTTP"):
            self._websocket = WebSocketDecoder(is_client=self._is_client)
            self.expect(Encoding.JSON_COMPACT)
        elif _TLS.match(start):
            self._why_lost = "it is TLS; give --tls to the proxy, and not to the client"

    def _raw(self, reason: str, data: bytes) -> Undecoded:
        """Report bytes as undecoded.

        Scrambled or compressed bytes are left out, since a password in them cannot be masked.
        """
        is_scrambled = self._websocket or self._inflater
        return Undecoded(reason, len(data), None if is_scrambled else data)

    def _unwrapped(self, data: bytes) -> Iterator[ProxyEvent]:
        if self._websocket:
            greeting, data = self._websocket.unwrap(data)
            if greeting:
                yield ProxyNote("websocket", greeting)
        yield from self._inflated(data)

    def _inflated(self, data: bytes) -> Iterator[ProxyEvent]:
        pieces = self._inflater.feed(data) if self._inflater else [data]
        for piece in pieces:
            self._decoder.feed(piece)
            yield from self._messages()
            if self._why_lost:
                return

    def _messages(self) -> Iterator[ProxyEvent]:
        """Yield an event for each whole message that waits in the decoder."""
        while not self._why_lost:
            if self._zlib_is_due:
                start = self.peek()
                if len(start) < _ZLIB_HEADER_SIZE:
                    return
                self._zlib_is_due = False
                # A header may promise zlib and be followed by none, as when there are no records.
                if _starts_zlib(start):
                    self._inflater = Inflater()
                    self._checks_left = 0
                    yield from self._inflated(self._decoder.take_rest())
                    return
            event = self._next_event()
            if event is None:
                return
            yield event

    def _next_event(self) -> ProxyEvent | None:
        """Decode the next message, or skip it if it is broken. Return None if more must come."""
        if self._checks_left and not self._settle_encoding():
            return None
        try:
            message = self._decoder.next()
        except ProtocolError as error:
            return self._skip(_reason(error))
        if message is None:
            return None
        self._checks_left = max(0, self._checks_left - 1)
        if isinstance(message, m.HistoricalPriceDataResponseHeader):
            self._zlib_is_due = bool(message.UseZLibCompression or message.UseZLibNGCompression)
        return Decoded(message, self._decoder.encoding)

    def peek(self) -> bytes:
        """Return the bytes that wait to be decoded, and leave them waiting."""
        rest = self._decoder.take_rest()
        self._decoder.feed(rest)
        return rest

    def _settle_encoding(self) -> bool:
        """Switch to the encoding that the next message is in. Return False if too little has come.

        Some peers are preset to an encoding, and some agree to one and speak another.
        """
        start = self.peek()
        if len(start) < _RECOGNISABLE_SIZE and not _binary_message_end(start):
            return False
        self._decoder.switch_to(recognise(start, self._decoder.encoding))
        return True

    def _skip(self, reason: str) -> Undecoded:
        """Skip a broken message. If its end cannot be found, the stream is lost."""
        rest = self._decoder.take_rest()
        if self._decoder.encoding.is_json:
            end = _json_message_end(rest)
        elif reason.startswith("this is not"):  # it is no DTC message, so its Size means nothing
            end = 0
        else:
            end = _binary_message_end(rest)
        if not end:
            self._why_lost = reason
            end = len(rest)
        self._decoder.feed(rest[end:])
        return Undecoded(reason, end, rest[:end])


def _reason(error: ProtocolError) -> str:
    """Return an error's text without the bytes that it quotes or the advice that it gives."""
    return _QUOTE_OR_ADVICE.sub("", str(error)).replace(" holds", " holds a wrong value")


def _starts_zlib(data: bytes) -> bool:
    """Tell whether the bytes begin with a zlib header, as RFC 1950 defines it."""
    is_deflate = data[0] & 0x8F == 0x08
    has_valid_checksum = int.from_bytes(data[:_ZLIB_HEADER_SIZE]) % 31 == 0
    return is_deflate and has_valid_checksum


def _binary_message_end(data: bytes) -> int:
    """Return where the first message ends by its Size, or 0 if that is not within the bytes."""
    size = int.from_bytes(data[:2], "little")
    return size if HEADER.size <= size <= len(data) else 0


def _json_message_end(data: bytes) -> int:
    """Return where a broken JSON message ends, or 0 if that cannot be told."""
    if data.startswith(b"{") and b"\0" in data:
        return data.index(b"\0") + 1
    # The next message may be sound, even after bytes that are no message at all.
    if b'\0{"' in data:
        return data.index(b'\0{"') + 1
    return len(data) if data.endswith(b"\0") else 0
