"""Splits a server's bytes into frames, and keeps each frame as it came.

The client's decoder will not do here, since it forgives faults and drops the bytes.
"""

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
_PLAIN_TEXT = re.compile(rb"[ -~\r\n]{4}")
_JSON_TYPE = re.compile(rb'"Type"\s*:\s*(?:"([ !#-~]{0,60})"|(\d{1,5}))')
_FLUSH_MARK = b"\0\0\xff\xff"  # the last bytes of a flushed zlib stream
_NUMBERS = {kind.__name__.lower(): number for number, kind in MESSAGE_TYPES.items()}


class WireFrame(NamedTuple):
    """A frame is one message that was sent or received, with its bytes and its time."""

    at: float
    encoding: Encoding
    raw: bytes
    message: Message | None
    problem: str = ""
    """Why there is no message. It never quotes the bytes, which may hold anything."""
    is_sent: bool = False


def name_of(message: Message) -> str:
    """Name a message with its type number, as in "Heartbeat (3)"."""
    if isinstance(message, Unknown):
        return f"type {message.type}"
    return f"{type(message).__name__} ({type_of(type(message))})"


class StatedType(NamedTuple):
    """This is the Type of a JSON object as it was written, even if the object is unreadable."""

    text: str
    is_string: bool

    @property
    def kind(self) -> type[Message] | None:
        return MESSAGE_TYPES.get(_number_named(self.text) or 0)


def stated_types(raw: bytes) -> list[StatedType]:
    """List the Types in bytes that look like JSON, whatever encoding was due."""
    if not raw.lstrip().startswith(b"{"):
        return []
    return [
        StatedType((string or number).decode(), is_string=not number)
        for string, number in _JSON_TYPE.findall(raw)
    ]


def _number_named(text: str) -> int | None:
    """Return the number that a Type such as "7" or "ENCODING_RESPONSE" stands for."""
    word = re.sub("[^a-z0-9]", "", text.lower()).removeprefix("dtc")
    return int(word) if re.fullmatch(r"[0-9]{1,5}", word) else _NUMBERS.get(word)


def ends_download(message: Message | None) -> bool:
    """Tell whether this message marks the end of a download of history."""
    marks = (getattr(message, name, 0) for name in ("IsFinalRecord", "NoRecordsToReturn"))
    return isinstance(message, m.HistoricalPriceDataResponseTrailer) or any(marks)


class FrameReader:
    """A reader follows the server's stream through the change of encoding and into zlib."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding
        self.awaits_encoding = False
        """Set when an EncodingRequest is sent, so that its answer may switch the encoding."""
        self.is_lost = False
        """True once the start of the next frame cannot be found."""
        self.is_compressed = False
        """True once a header has announced zlib."""
        self.compressed = bytearray()
        """All the zlib bytes so far, as they came."""
        self._inflater: Inflater | None = None
        self._has_download_ended = False
        self._undecided = b""
        """What has followed a flush, while it is too little to tell whether it is zlib."""
        self._buffer = bytearray()

    @property
    def pending(self) -> bytes:
        """Return the bytes that do not yet make a whole frame."""
        return bytes(self._buffer)

    def feed(self, data: bytes) -> Iterator[WireFrame]:
        """Yield the frames that these bytes complete. A broken stream ends in a problem frame."""
        try:
            if self._inflater is None:
                self._buffer += data
                yield from self._frames()
                if self._inflater is None:
                    return
                # Compression began within these bytes, so the rest of them is zlib.
                data = bytes(self._buffer)
                self._buffer = bytearray()
            yield from self._inflated(data)
        except ProtocolError as error:
            self.is_lost = True
            yield WireFrame(now(), self.encoding, bytes(self._buffer or data), None, str(error))

    def _inflated(self, data: bytes) -> Iterator[WireFrame]:
        """Decompress the bytes, and yield their frames.

        After a download, a server may go back to plain messages without ending its zlib stream.
        That can only happen after a flush mark, so the bytes are taken one flush at a time.
        """
        assert self._inflater
        data = self._undecided + data
        self._undecided = b""
        while data:
            if self._has_download_ended and self.compressed.endswith(_FLUSH_MARK):
                if len(data) < HEADER.size:
                    self._undecided = data
                    return
                if self._starts_plain_message(data):
                    self._inflater = None
                    self._buffer += data
                    yield from self._frames()
                    return
            size = self._size_to_next_flush(data)
            self.compressed += data[:size]
            for piece in self._inflater.feed(data[:size]):
                self._buffer += piece
                yield from self._frames()
            data = data[size:]

    def _size_to_next_flush(self, data: bytes) -> int:
        """Count the bytes up to the end of the next flush mark, or all of them if none comes."""
        before = self.compressed[1 - len(_FLUSH_MARK) :]  # the mark may have begun in these
        at = (before + data).find(_FLUSH_MARK)
        return len(data) if at < 0 else at + len(_FLUSH_MARK) - len(before)

    def _starts_plain_message(self, data: bytes) -> bool:
        if self.encoding.is_json:
            return data.startswith(b'{"')
        size, number = HEADER.unpack_from(data)
        return size >= HEADER.size and MESSAGE_TYPES.get(number) in (m.Logoff, m.Heartbeat)

    def _frames(self) -> Iterator[WireFrame]:
        """Yield the whole frames in the buffer, and stop early where compression begins."""
        while size := self._next_size():
            raw = bytes(self._buffer[:size])
            del self._buffer[:size]
            frame = _read(raw, self.encoding)
            yield frame
            message = frame.message
            if isinstance(message, m.EncodingResponse) and self.awaits_encoding:
                self.awaits_encoding = False
                if message.Encoding in list(Encoding):
                    self.encoding = Encoding(message.Encoding)
            if self.is_compressed and ends_download(message):
                self._has_download_ended = True
            if _announces_zlib(message) and not self.is_compressed:
                self.is_compressed = True
                self._inflater = Inflater()
                return

    def _next_size(self) -> int:
        """Return the size of the next frame, or 0 if it has not all arrived."""
        return self._json_size() if self.encoding.is_json else self._stated_size()

    def _stated_size(self) -> int:
        if len(self._buffer) < HEADER.size:
            return 0
        if _PLAIN_TEXT.match(self._buffer):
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


def _read(raw: bytes, encoding: Encoding) -> WireFrame:
    try:
        if encoding.is_json:
            return WireFrame(now(), encoding, raw, _from_json(raw))
        decoder = Decoder(encoding, mid_stream=True)
        decoder.feed(raw)
        return WireFrame(now(), encoding, raw, decoder.next())
    except ProtocolError as error:
        problem = re.sub(" holds .*", " is unreadable", str(error))  # the value may be a secret
        return WireFrame(now(), encoding, raw, None, problem)


def _from_json(raw: bytes) -> Message:
    """Decode a JSON frame.

    A Type in quotes is a fault, but is accepted here. One conformance case reports it, and the
    other cases can still run.
    """
    named = jsonform.parse(raw[:-1])
    number = named.get("Type")
    if isinstance(number, str):
        number = _number_named(number)
    if type(number) is not int:
        raise ProtocolError("a JSON object with no usable Type")
    kind = MESSAGE_TYPES.get(number)
    return jsonform.from_object(kind, named) if kind else Unknown(number, raw)
