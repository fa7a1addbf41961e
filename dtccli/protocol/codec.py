"""Messages to bytes, and a byte stream to messages, in any encoding."""

import re
import sys
from collections.abc import Callable, Container, Iterator
from functools import lru_cache
from itertools import islice, repeat

from dtccli.errors import ProtocolError
from dtccli.protocol import jsonform
from dtccli.protocol.binary import HEADER, layout_of
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown
from dtccli.protocol.registry import MESSAGE_TYPES

MAX_JSON_FRAME = 1 << 20
SHORTEST_RUN = 128
_BETWEEN_LOOKS = 64  # messages, so that a feed without runs pays little for the looking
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
    """One frame. In compact JSON, `array` overrides the form that servers use for the type."""
    kind = type(message)
    if encoding.is_json:
        as_array = kind.traits.compact if array is None else array
        return jsonform.encode(message, array=as_array and encoding is Encoding.JSON_COMPACT)
    if encoding is Encoding.PROTOBUF:
        from dtccli.protocol.protobuf import form_of

        return form_of(kind).encode(message)
    return layout_of(kind, vls=encoding is Encoding.VLS).encode(message)


class Frames(Message, tag=-2):
    """A run of binary frames of one size and one all-number type, not yet decoded."""

    kind: type[Message]
    size: int
    raw: bytes

    @property
    def count(self) -> int:
        return len(self.raw) // self.size

    def messages(self) -> list[Message]:
        found: list[Message] = []
        decoder = Decoder(Encoding.BINARY, mid_stream=True)
        decoder.feed(self.raw)
        decoder.read_into(found)
        return found


class Decoder:
    """Feed it bytes, split anywhere, and iterate for the messages that are whole."""

    def __init__(self, encoding: Encoding, *, mid_stream: bool = False) -> None:
        self._buffer = bytearray()
        self._position = 0
        self._searched = 0
        self._vetted = mid_stream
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
        """How many bytes wait for the rest of their message."""
        return len(self._buffer) - self._position

    def take_rest(self) -> bytes:
        """Hand over the undecoded bytes, as when compression starts."""
        rest = bytes(self._buffer[self._position :])
        self._position, self._searched = len(self._buffer), 0
        return rest

    def next(self) -> Message | None:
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
        if not self._vetted and self.pending >= HEADER.size:
            if look := _looks_like(self._buffer[self._position : self._position + HEADER.size]):
                raise ProtocolError(f"this is not {self.encoding.label} DTC: it looks like {look}")
            self._vetted = True
        self._read_sized(found.append, most)

    def read_runs_into(self, found: list[Message], kinds: Container[type[Message]]) -> None:
        """`read_into`, but with each long run of one of these kinds kept as `Frames`."""
        if self.encoding not in (Encoding.BINARY, Encoding.VLS):
            self.read_into(found)
            return
        count = -1
        while count < len(found):
            count = len(found)
            if self._vetted and (frames := self._take_run(kinds)):
                found.append(frames)
            else:
                self.read_into(found, _BETWEEN_LOOKS)

    def _take_run(self, kinds: Container[type[Message]]) -> Frames | None:
        if self.pending < HEADER.size:
            return None
        size, number = HEADER.unpack_from(self._buffer, self._position)
        kind = MESSAGE_TYPES.get(number)
        if kind is None or kind not in kinds or size < layout_of(kind).ends[-1]:
            return None
        if run := _run_pattern(size, number, SHORTEST_RUN).match(self._buffer, self._position):
            self._position = run.end()
            return Frames(kind, size, bytes(run[0]))
        return None

    def _read_sized(self, keep: Callable[[Message], None], most: int) -> None:
        # The hot loop of a live feed, hence the locals and the shortcut.
        buffer, shortcuts, read_header = self._buffer, self._shortcuts, HEADER.unpack_from
        at, end = self._position, len(buffer)
        try:
            for _ in repeat(None, most):
                if end - at < 4:
                    return
                size, number = read_header(buffer, at)
                if size > end - at:
                    return
                whole, kind, unpack = shortcuts.get(number, _NO_SHORTCUT)
                if size >= whole:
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


@lru_cache(32)
def _run_pattern(size: int, number: int, shortest: int) -> re.Pattern[bytes]:
    start = re.escape(HEADER.pack(size, number))
    return re.compile(b"(?s)(?:%b.{%d}){%d,}" % (start, size - HEADER.size, shortest))


def _looks_like(start: bytearray) -> str:
    return next((look for pattern, look in _FOREIGN if re.match(pattern, start)), "")
