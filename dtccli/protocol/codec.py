"""Messages to bytes, and a byte stream to messages, in any encoding."""

import re
from collections.abc import Iterator

from dtccli.errors import ProtocolError
from dtccli.protocol import jsonform
from dtccli.protocol.binary import HEADER, Reader, layout_of
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown
from dtccli.protocol.registry import MESSAGE_TYPES

MAX_JSON_FRAME = 1 << 20
_JSON_FILLER = re.compile(rb"[\0\s]*")

# What the first four bytes of a stream give away.
_FOREIGN = (
    (rb"HTTP|GET |POST|<!DO|<htm", "HTTP; for a WebSocket server, add --websocket"),
    (rb"[\x15\x16]\x03[\x00-\x04]", "TLS; add --tls"),
    (rb"SSH-", "SSH; check the port"),
    (rb'\{\s*"[ -~]', "JSON; for a server preset to it, add --encoding json --no-negotiate"),
    (rb"[ -~\r\n]{4}", "plain text; check the port"),
)


def encode(message: Message, encoding: Encoding, *, array: bool | None = None) -> bytes:
    """One frame. In compact JSON, `array` overrides the form that servers use for the type."""
    kind = type(message)
    if encoding.is_json:
        as_array = kind.traits.compact if array is None else array
        return jsonform.encode(message, array=as_array and encoding is Encoding.JSON_COMPACT)
    if encoding is Encoding.PROTOBUF:
        from dtccli.protocol.protobuf import form_of

        return form_of(kind).encode(message)
    return layout_of(kind, vls=encoding is Encoding.VLS).encode(message)


class Decoder:
    """Feed it bytes, split anywhere, and iterate for the messages that are whole."""

    def __init__(self, encoding: Encoding, *, mid_stream: bool = False) -> None:
        self._buffer = bytearray()
        self._position = 0
        self._searched = 0
        self._vetted = mid_stream
        self.switch_to(encoding)

    def switch_to(self, encoding: Encoding) -> None:
        """Read what follows in another encoding. Iterate anew after this."""
        self.encoding = encoding
        self._readers: dict[int, Reader] = {}

    def feed(self, data: bytes) -> None:
        del self._buffer[: self._position]
        self._position = 0
        self._buffer += data

    @property
    def pending(self) -> int:
        """How many bytes wait for the rest of their message."""
        return len(self._buffer) - self._position

    def take_rest(self) -> bytes:
        """Hand over the undecoded bytes, as when compression starts."""
        rest = bytes(self._buffer[self._position :])
        self._position, self._searched = len(self._buffer), 0
        return rest

    def next(self) -> Message | None:
        return next(iter(self), None)

    def __iter__(self) -> Iterator[Message]:
        return self._json_messages() if self.encoding.is_json else self._sized_messages()

    def _sized_messages(self) -> Iterator[Message]:
        buffer, readers, read_header = self._buffer, self._readers, HEADER.unpack_from
        at, end = self._position, len(buffer)
        if not self._vetted and end - at >= 4:
            if look := _looks_like(buffer[at : at + 4]):
                raise ProtocolError(f"this is not {self.encoding.label} DTC: it looks like {look}")
            self._vetted = True
        while end - at >= 4:
            size, number = read_header(buffer, at)
            if size < 4:
                raise ProtocolError(f"this is not DTC: a frame has Size {size}, below its header")
            if at + size > end:
                return
            message = (readers.get(number) or self._reader(number))(buffer, at, size)
            self._position = at = at + size
            yield message

    def _reader(self, number: int) -> Reader:
        kind = MESSAGE_TYPES.get(number)
        if kind is None or (self.encoding is Encoding.PROTOBUF and not kind.traits.protobuf):
            return lambda buffer, at, size: Unknown(number, bytes(buffer[at : at + size]))
        if self.encoding is Encoding.PROTOBUF:
            from dtccli.protocol.protobuf import form_of

            self._readers[number] = form_of(kind).reader()
        else:
            self._readers[number] = layout_of(kind, vls=self.encoding is Encoding.VLS).reader()
        return self._readers[number]

    def _json_messages(self) -> Iterator[Message]:
        buffer = self._buffer
        while self._at_json_object():
            start = self._position
            end = buffer.find(b"\0", start + self._searched, start + MAX_JSON_FRAME + 1)
            if end < 0:
                self._searched = self.pending
                if self._searched > MAX_JSON_FRAME:
                    raise ProtocolError(
                        "this is not DTC: a JSON message ran past 1 MiB with no NUL"
                    )
                return
            message = jsonform.decode(bytes(buffer[start:end]))
            self._position, self._searched = end + 1, 0
            yield message

    def _at_json_object(self) -> bool:
        if filler := _JSON_FILLER.match(self._buffer, self._position):
            self._position = filler.end()
        start = self._buffer[self._position : self._position + 4]
        if len(start) == 4 and not start.startswith(b"{"):
            look = _looks_like(start) or "a binary encoding; check --encoding and --no-negotiate"
            raise ProtocolError(f"this is not JSON DTC: it looks like {look}")
        return start.startswith(b"{")


def _looks_like(start: bytearray) -> str:
    return next((look for pattern, look in _FOREIGN if re.match(pattern, start)), "")
