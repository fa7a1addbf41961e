"""Turns messages into bytes, and a byte stream into messages, in any encoding."""

import re
import sys
from collections.abc import Callable, Iterator
from itertools import islice, repeat
from typing import TYPE_CHECKING

from dtccli.errors import ProtocolError
from dtccli.protocol import jsonform
from dtccli.protocol.binary import HEADER, layout_of
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown
from dtccli.protocol.registry import MESSAGE_TYPES

if TYPE_CHECKING:
    from dtccli.protocol.frameindex import FrameIndex

MAX_JSON_FRAME = 1 << 20
SHORTEST_BURST = 128  # frames; fewer cost less one by one than the calls to numpy do
_USUAL_FRAME_SIZE = 24
_Unpack = Callable[[bytearray, int], tuple[float, ...]]
_NO_SHORTCUT = (1 << 16, Message, HEADER.unpack_from)  # no frame is that large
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
    """Return one frame. In compact JSON, `array` overrides the form that servers use."""
    kind = type(message)
    if encoding.is_json:
        as_array = kind.traits.compact if array is None else array
        return jsonform.encode(message, array=as_array and encoding is Encoding.JSON_COMPACT)
    if encoding is Encoding.PROTOBUF:
        from dtccli.protocol.protobuf import form_of

        return form_of(kind).encode(message)
    return layout_of(kind, vls=encoding is Encoding.VLS).encode(message)


class Burst(Message, tag=-2):
    """Holds binary frames that came together, of any mix of types, and are not yet decoded."""

    frames: "FrameIndex"

    def messages(self) -> list[Message]:
        found: list[Message] = []
        decoder = Decoder(Encoding.BINARY, mid_stream=True)
        decoder.feed(self.frames.raw())
        decoder.read_into(found)
        return found


class Decoder:
    """Feed it bytes, split anywhere, and iterate for the messages that are whole."""

    def __init__(self, encoding: Encoding, *, mid_stream: bool = False) -> None:
        self._buffer = bytearray()
        self._position = 0
        self._searched = 0
        """How many bytes of the unfinished JSON message are known to hold no NUL."""
        self._looks_like_dtc = mid_stream
        self.switch_to(encoding)

    def switch_to(self, encoding: Encoding) -> None:
        """Read what follows in another encoding."""
        self.encoding = encoding
        self._shortcuts: dict[int, tuple[int, Callable[..., Message], _Unpack]] = {}
        """For the types that are all numbers: the full size, the class, and what unpacks it."""

    def feed(self, data: bytes) -> None:
        del self._buffer[: self._position]
        self._position = 0
        self._buffer += data

    @property
    def pending(self) -> int:
        """Count the bytes that are not yet decoded."""
        return len(self._buffer) - self._position

    def take_rest(self) -> bytes:
        """Hand over the undecoded bytes, as when compression starts."""
        rest = bytes(self._buffer[self._position :])
        self._position = len(self._buffer)
        self._searched = 0
        return rest

    def next(self) -> Message | None:
        """Return the next whole message, or None if there is none yet."""
        found: list[Message] = []
        self.read_into(found, 1)
        return found[0] if found else None

    def __iter__(self) -> Iterator[Message]:
        return iter(self.next, None)

    def read_into(self, found: list[Message], most: int = sys.maxsize) -> None:
        """Append the whole messages. If a frame is bad, those before it are still there."""
        if self.encoding.is_json:
            found.extend(islice(self._json_messages(), most))
            return
        if not self._looks_like_dtc and self.pending >= HEADER.size:
            other = _foreign_protocol(self._buffer[self._position : self._position + HEADER.size])
            if other:
                raise ProtocolError(f"this is not {self.encoding.label} DTC: it looks like {other}")
            self._looks_like_dtc = True
        self._read_sized(found.append, most)

    def read_bursts_into(self, found: list[Message], kinds: tuple[type[Message], ...]) -> None:
        """Append the whole messages, but keep each long stretch of these kinds as one `Burst`.

        The kinds must be all numbers, which binary and VLS lay out alike. Nothing is held back.
        """
        is_binary = self.encoding in (Encoding.BINARY, Encoding.VLS) and self._looks_like_dtc
        if is_binary and self.pending >= SHORTEST_BURST * _USUAL_FRAME_SIZE:
            from dtccli.protocol.frameindex import FrameIndex  # a quiet feed never needs numpy

            origin = self._position
            frames = FrameIndex.of(bytes(self._buffer[origin:]))
            frames_read = 0
            for stretch in frames.stretches(kinds, SHORTEST_BURST):
                self.read_into(found, stretch.start - frames_read)
                burst = frames.take(stretch)
                found.append(Burst(burst))
                self._position = origin + burst.span.stop
                frames_read = stretch.stop
        self.read_into(found)

    def _read_sized(self, keep: Callable[[Message], None], most: int) -> None:
        """Decode up to `most` frames that begin with Size and Type: all encodings but JSON."""
        # This is the hot loop of a live feed. Hence the locals, the 4 for the header's size, and
        # the shortcut, which unpacks an all-number message straight from the buffer.
        buffer = self._buffer
        shortcuts = self._shortcuts
        read_header = HEADER.unpack_from
        at = self._position
        end = len(buffer)
        try:
            for _ in repeat(None, most):
                if end - at < 4:
                    return
                size, number = read_header(buffer, at)
                if size > end - at:
                    return
                full_size, kind, unpack = shortcuts.get(number, _NO_SHORTCUT)
                if size >= full_size:
                    keep(kind(*unpack(buffer, at + 4)))
                elif size < 4:
                    raise ProtocolError(
                        f"this is not DTC: a frame has Size {size}, below its header"
                    )
                else:
                    keep(self._decode_sized(number, bytes(buffer[at : at + size])))
                at += size
        finally:
            self._position = at

    def _decode_sized(self, number: int, frame: bytes) -> Message:
        """Decode one frame the slow way, and note a shortcut for its type if it can have one."""
        kind = MESSAGE_TYPES.get(number)
        if kind is None or (self.encoding is Encoding.PROTOBUF and not kind.traits.protobuf):
            return Unknown(number, frame)
        if self.encoding is Encoding.PROTOBUF:
            from dtccli.protocol.protobuf import form_of

            return form_of(kind).decode(frame)
        layout = layout_of(kind, vls=self.encoding is Encoding.VLS)
        if not layout.has_text:
            self._shortcuts[number] = layout.size, kind, layout.body.unpack_from
        return layout.decode(frame)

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
            self._position = end + 1
            self._searched = 0
            yield message

    def _at_json_object(self) -> bool:
        """Skip the filler between messages, and say whether an object starts next."""
        if filler := _JSON_FILLER.match(self._buffer, self._position):
            self._position = filler.end()
        start = self._buffer[self._position : self._position + HEADER.size]
        if start.startswith(b"{"):
            return True
        if len(start) < HEADER.size:
            return False
        other = _foreign_protocol(start) or "a binary encoding; check --encoding and --no-negotiate"
        raise ProtocolError(f"this is not JSON DTC: it looks like {other}")


def _foreign_protocol(start: bytearray) -> str:
    """Name what else a stream with this start is, with advice, or return an empty string."""
    for pattern, description in _FOREIGN:
        if re.match(pattern, start):
            return description
    return ""
