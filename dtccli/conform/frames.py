"""A server's bytes as frames, each kept as it came. The ordinary decoder forgives and forgets."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dtccli.client.history.inflate import Inflater
from dtccli.client.session.waiting import now
from dtccli.errors import ProtocolError
from dtccli.protocol import jsonform
from dtccli.protocol import messages as m
from dtccli.protocol.binary import HEADER
from dtccli.protocol.codec import MAX_JSON_FRAME, Decoder
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown, type_of
from dtccli.protocol.registry import MESSAGE_TYPES

_FILLER = re.compile(rb"[\0\s]*")
_NUMBERS = {kind.__name__.lower(): number for number, kind in MESSAGE_TYPES.items()}


class Frame(NamedTuple):
    at: float
    encoding: Encoding
    raw: bytes
    message: Message | None
    problem: str = ""
    """Why there is no message. It never quotes the bytes, which may hold anything."""
    is_sent: bool = False


def name_of(message: Message) -> str:
    if isinstance(message, Unknown):
        return f"type {message.type}"
    return f"{type(message).__name__} ({type_of(type(message))})"


class Reader:
    """Follows the stream through the change of encoding and into zlib."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding
        self.awaits_encoding = False
        self.is_lost = False
        """Nothing tells any more where a frame starts."""
        self.compressed = bytearray()
        self._inflater: Inflater | None = None
        self._buffer = bytearray()

    @property
    def pending(self) -> int:
        return len(self._buffer)

    @property
    def is_compressed(self) -> bool:
        return self._inflater is not None

    def feed(self, data: bytes) -> Iterator[Frame]:
        try:
            if self._inflater is None:
                self._buffer += data
                yield from self._frames()
                if not self.is_compressed:
                    return
                data, self._buffer = bytes(self._buffer), bytearray()
            yield from self._inflated(data)
        except ProtocolError as error:
            self.is_lost = True
            yield Frame(now(), self.encoding, bytes(self._buffer or data), None, str(error))

    def _inflated(self, data: bytes) -> Iterator[Frame]:
        assert self._inflater
        self.compressed += data
        for piece in self._inflater.feed(data):
            self._buffer += piece
            yield from self._frames()

    def _frames(self) -> Iterator[Frame]:
        while size := self._json_size() if self.encoding.is_json else self._stated_size():
            raw = bytes(self._buffer[:size])
            del self._buffer[:size]
            yield (frame := _read(raw, self.encoding))
            message = frame.message
            if isinstance(message, m.EncodingResponse) and self.awaits_encoding:
                self.awaits_encoding = False
                if message.Encoding in list(Encoding):
                    self.encoding = Encoding(message.Encoding)
            if _announces_zlib(message) and not self.is_compressed:
                self._inflater = Inflater()
                return

    def _stated_size(self) -> int:
        if len(self._buffer) < HEADER.size:
            return 0
        if re.match(rb"[ -~\r\n]{4}", self._buffer):
            look = "JSON" if self._buffer.startswith(b"{") else "plain text"
            raise ProtocolError(f"{look} where {self.encoding.label} was due")
        size: int = HEADER.unpack_from(self._buffer)[0]
        if size < HEADER.size:
            raise ProtocolError(f"a Size of {size}, less than the header")
        return size if size <= len(self._buffer) else 0

    def _json_size(self) -> int:
        if filler := _FILLER.match(self._buffer):
            del self._buffer[: filler.end()]
        if self._buffer and not self._buffer.startswith(b"{"):
            raise ProtocolError(f"binary or other bytes where {self.encoding.label} was due")
        size = self._buffer.find(0) + 1
        if not size and len(self._buffer) > MAX_JSON_FRAME:
            raise ProtocolError("more than 1 MiB of JSON with no NUL")
        return size


def _announces_zlib(message: Message | None) -> bool:
    if not isinstance(message, m.HistoricalPriceDataResponseHeader):
        return False
    return bool(message.UseZLibCompression and not message.NoRecordsToReturn)


def _read(raw: bytes, encoding: Encoding) -> Frame:
    try:
        if encoding.is_json:
            return Frame(now(), encoding, raw, _from_json(raw))
        decoder = Decoder(encoding, mid_stream=True)
        decoder.feed(raw)
        return Frame(now(), encoding, raw, decoder.next())
    except ProtocolError as error:
        return Frame(now(), encoding, raw, None, re.sub(" holds .*", " is unreadable", str(error)))


def _from_json(raw: bytes) -> Message:
    """A Type in quotes is understood, so that one case reports it and the others can go on."""
    named = jsonform.parse(raw[:-1])
    number = named.get("Type")
    if isinstance(number, str):
        word = number.replace("_", "").lower()
        number = int(word) if re.fullmatch(r"[0-9]{1,5}", word) else _NUMBERS.get(word)
    if type(number) is not int:
        raise ProtocolError("a JSON object with no usable Type")
    kind = MESSAGE_TYPES.get(number)
    return jsonform.from_object(kind, named) if kind else Unknown(number, raw)
