"""Well-formed frames that a client of another version would send, and the sizes that fit one."""

import json
import struct
from functools import cache

from dtccli.conform.frames import Frame
from dtccli.protocol.binary import HEADER, VlsLayout, layout_of
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown

PRIVATE_TYPE = 29_999
STRUCTS = (Encoding.BINARY, Encoding.VLS)
_PROTOBUF_FIELD_1000 = b"\xc0\x3e\x01"
_NEW_BYTES = 8


def private_message(encoding: Encoding) -> Unknown:
    if encoding.is_json:
        return Unknown(PRIVATE_TYPE, b'{"Type":%d}\0' % PRIVATE_TYPE)
    return Unknown(PRIVATE_TYPE, HEADER.pack(HEADER.size, PRIVATE_TYPE))


def older(message: Message, encoding: Encoding) -> bytes:
    """Without its last field. Protobuf leaves out a field at its default anyway."""
    frame = encode(message, encoding, array=False)
    if encoding.is_json:
        return _as_json(dict(list(json.loads(frame[:-1]).items())[:-1]))
    if encoding is Encoding.PROTOBUF:
        return frame
    layout = layout_of(type(message), vls=encoding is Encoding.VLS)
    return _rebased(message, encoding, layout.offsets[layout.fields[-1].name])


def newer(message: Message, encoding: Encoding) -> bytes:
    """With one more field at its end."""
    frame = encode(message, encoding, array=False)
    if encoding.is_json:
        return _as_json(json.loads(frame[:-1]) | {"FieldOfALaterVersion": 0})
    if encoding is Encoding.PROTOBUF:
        return _sized(frame + _PROTOBUF_FIELD_1000)
    layout = layout_of(type(message), vls=encoding is Encoding.VLS)
    return _rebased(message, encoding, layout.size + _NEW_BYTES)


def _as_json(named: dict[str, object]) -> bytes:
    return json.dumps(named, separators=(",", ":")).encode() + b"\0"


def _sized(frame: bytes) -> bytes:
    return len(frame).to_bytes(2, "little") + frame[2:]


def _rebased(message: Message, encoding: Encoding, size: int) -> bytes:
    """With the struct cut or padded to this size. VLS strings move along with its end."""
    layout = layout_of(type(message), vls=encoding is Encoding.VLS)
    frame = layout.encode(message)
    base = bytearray(frame[: min(size, layout.size)].ljust(size, b"\0"))
    if isinstance(layout, VlsLayout):
        struct.pack_into("<H", base, HEADER.size, size)
        for at in (layout.offsets[field.name] for field in layout.fields if field.is_text):
            if at < size and (start := struct.unpack_from("<H", base, at)[0]):
                struct.pack_into("<H", base, at, start + size - layout.size)
    return _sized(bytes(base) + frame[layout.size :])


def struct_size(frame: Frame) -> int:
    """Of a binary or VLS frame: its Size, or its BaseSize where strings follow."""
    assert frame.message
    layout = layout_of(type(frame.message), vls=frame.encoding is Encoding.VLS)
    if isinstance(layout, VlsLayout):
        return int.from_bytes(frame.raw[4:6], "little")
    return len(frame.raw)


def is_struct(frame: Frame) -> bool:
    is_declared = frame.message is not None and not isinstance(frame.message, Unknown)
    return is_declared and frame.encoding in STRUCTS and bool(frame.raw)


def is_misshapen(frame: Frame) -> bool:
    """Whether no version of the struct has this size, as when the padding was left out."""
    if frame.message is None or not is_struct(frame):
        return False
    sizes = _sizes(type(frame.message), frame.encoding is Encoding.VLS)
    size = struct_size(frame)
    return size < max(sizes) and size not in sizes


@cache
def _sizes(kind: type[Message], vls: bool) -> frozenset[int]:
    """A compiler's size for the struct as it stood after each field was added."""
    layout, widest, sizes = layout_of(kind, vls=vls), 2, {HEADER.size}
    for field, end in zip(layout.fields, layout.ends, strict=True):
        widest = max(widest, 1 if field.is_text else struct.calcsize("<" + field.code))
        sizes.add(end if kind.traits.packed else end + -end % widest)
    return frozenset(sizes | {layout.size})
