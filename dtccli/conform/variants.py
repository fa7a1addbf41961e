"""Builds the frames that a client of another version would send, and judges a struct's size."""

import json
import struct
import sys
from collections.abc import Mapping
from functools import cache
from math import isnan

from dtccli.conform.frames import WireFrame, name_of
from dtccli.protocol.binary import HEADER, Layout, VlsLayout, layout_of
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Field, Message, Unknown

PRIVATE_TYPE = 29_999
STRUCTS = (Encoding.BINARY, Encoding.VLS)
_PROTOBUF_FIELD_1000 = b"\xc0\x3e\x01"
_RawValues = list[tuple[Field, bytes]]
_NEW_BYTES = 8
_UINT16 = struct.Struct("<H")  # the form of a Size, a BaseSize and a VLS string's offset


def private_message(encoding: Encoding) -> Unknown:
    """Build a message of a type that no server knows, with a body that has to be skipped."""
    if encoding.is_json:
        return Unknown(PRIVATE_TYPE, _as_json({"Type": PRIVATE_TYPE, "Private": 0}))
    body = _PROTOBUF_FIELD_1000 if encoding is Encoding.PROTOBUF else bytes(_NEW_BYTES)
    if encoding is Encoding.VLS:
        body = _UINT16.pack(HEADER.size + len(body)) + body[_UINT16.size :]
    return Unknown(PRIVATE_TYPE, HEADER.pack(HEADER.size + len(body), PRIVATE_TYPE) + body)


def older(message: Message, encoding: Encoding) -> bytes:
    """Encode a message without its last field. Protobuf leaves out a default value anyway."""
    frame = encode(message, encoding, array=False)
    if encoding.is_json:
        named = json.loads(frame[:-1])
        named.popitem()
        return _as_json(named)
    if encoding is Encoding.PROTOBUF:
        return frame
    layout = layout_of(type(message), vls=encoding is Encoding.VLS)
    return _rebased(message, encoding, layout.offsets[layout.fields[-1].name])


def newer(message: Message, encoding: Encoding) -> bytes:
    """Encode a message with one more field at its end."""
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
    """Set the frame's Size to its real length."""
    return len(frame).to_bytes(_UINT16.size, "little") + frame[_UINT16.size :]


def _rebased(message: Message, encoding: Encoding, size: int) -> bytes:
    """Encode a message with its struct cut or padded to this size."""
    layout = layout_of(type(message), vls=encoding is Encoding.VLS)
    frame = layout.encode(message)
    base = bytearray(frame[: min(size, layout.size)].ljust(size, b"\0"))
    if isinstance(layout, VlsLayout):
        _UINT16.pack_into(base, HEADER.size, size)
        # The strings follow the struct, so their offsets move with its end.
        for field in layout.fields:
            at = layout.offsets[field.name]
            if field.is_text and at < size:
                (start,) = _UINT16.unpack_from(base, at)
                if start:
                    _UINT16.pack_into(base, at, start + size - layout.size)
    return _sized(bytes(base) + frame[layout.size :])


def struct_size(frame: WireFrame) -> int:
    """Return a binary frame's Size, or a VLS frame's BaseSize."""
    assert frame.message
    layout = layout_of(type(frame.message), vls=frame.encoding is Encoding.VLS)
    if isinstance(layout, VlsLayout):
        return int.from_bytes(frame.raw[HEADER.size : HEADER.size + _UINT16.size], "little")
    return len(frame.raw)


def is_struct(frame: WireFrame) -> bool:
    """Tell whether the frame holds the bytes of a known message, in binary or VLS."""
    is_declared = frame.message is not None and not isinstance(frame.message, Unknown)
    return is_declared and frame.encoding in STRUCTS and bool(frame.raw)


def is_misshapen(frame: WireFrame) -> bool:
    """Tell whether the frame fits no version of its struct, as when its padding is left out."""
    return _has_odd_size(frame) or has_slipped(frame)


def _has_odd_size(frame: WireFrame) -> bool:
    if frame.message is None or not is_struct(frame):
        return False
    sizes = _sizes(type(frame.message), frame.encoding is Encoding.VLS)
    size = struct_size(frame)
    return size < max(sizes) and size not in sizes


def has_slipped(frame: WireFrame) -> bool:
    """Tell whether padding is missing between the fields, so that the later ones are misread.

    The size may show it. If the size is right, the fields make sense only when read unpadded.
    """
    if frame.message is None or not is_struct(frame):
        return False
    layout = layout_of(type(frame.message), vls=frame.encoding is Encoding.VLS)
    if isinstance(layout, VlsLayout):
        return False
    unpadded = _unpadded_offsets(layout)
    slipped = [each for each in layout.fields if unpadded[each.name] != layout.offsets[each.name]]
    ends = {unpadded[each.name] + _size_of(each) for each in slipped}
    if len(frame.raw) in ends and _has_odd_size(frame):
        return True
    return any(
        is_odd(_values(frame.raw, slipped, layout.offsets))
        and not is_odd(_values(frame.raw, slipped, unpadded))
        for is_odd in (_has_absurd_number, _has_hidden_text)
    )


def slip_in_words(message: Message) -> str:
    return f"{name_of(message)} is laid out without padding, so its later fields are misread"


def _size_of(field: Field) -> int:
    return field.length if field.is_text else struct.calcsize("<" + field.code)


@cache
def _unpadded_offsets(layout: Layout) -> dict[str, int]:
    offsets = {}
    position = HEADER.size
    for field in layout.fields:
        offsets[field.name] = position
        position += _size_of(field)
    return offsets


def _values(raw: bytes, fields: list[Field], offsets: Mapping[str, int]) -> _RawValues:
    """Cut out the bytes of each field that lies whole within the frame."""
    cut = ((field, raw[offsets[field.name] :][: _size_of(field)]) for field in fields)
    return [(field, data) for field, data in cut if len(data) == _size_of(field)]


def _has_absurd_number(values: _RawValues) -> bool:
    """Tell whether a double looks as if it were made of the halves of two others."""
    numbers = (struct.unpack("<d", data)[0] for field, data in values if field.code == "d")
    return any(isnan(number) or 0 < abs(number) < sys.float_info.min for number in numbers)


def _has_hidden_text(values: _RawValues) -> bool:
    """Tell whether a text that reads as empty has more bytes after its NUL."""
    return any(field.is_text and data[0] == 0 and any(data) for field, data in values)


@cache
def _sizes(kind: type[Message], vls: bool) -> frozenset[int]:
    """Return the size that a compiler gave the struct after each of its fields was added."""
    layout = layout_of(kind, vls=vls)
    sizes = {HEADER.size, layout.size}
    alignment = _UINT16.size
    for field, end in zip(layout.fields, layout.ends, strict=True):
        if not field.is_text:
            alignment = max(alignment, struct.calcsize("<" + field.code))
        padding = 0 if kind.traits.packed else -end % alignment
        sizes.add(end + padding)
    return frozenset(sizes)
