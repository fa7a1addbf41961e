"""Encodes and decodes fixed binary, and binary with variable-length strings (VLS)."""

import struct
from bisect import bisect_right
from functools import cache
from typing import Any

from msgspec.structs import astuple

from dtccli.errors import InvalidInput, ProtocolError
from dtccli.protocol.fields import Field, Message, fields_of, type_of, unset_unless_given
from dtccli.protocol.text import decode_text, encode_text

HEADER = struct.Struct("<HH")  # Size and Type
MAX_FRAME = 65535
_VLS_HEADER = struct.Struct("<HHH")  # Size, Type, and BaseSize: the size without the strings
_BASE_SIZE = slice(HEADER.size, _VLS_HEADER.size)
_U16_RANGE = 1 << 16


def header(kind: type[Message], size: int) -> bytes:
    if size > MAX_FRAME:
        raise InvalidInput(f"{kind.__name__} is too long: a frame holds {MAX_FRAME} bytes")
    return HEADER.pack(size, type_of(kind))


def check_number(field: Field, value: object) -> None:
    try:
        struct.pack("<" + field.code, value)
    except (struct.error, OverflowError):
        raise InvalidInput(f"{field.name} cannot hold {value!r}") from None


class Layout:
    """Places a message's fields as a C++ compiler does: aligned to their size, unless packed."""

    def __init__(self, kind: type[Message], fields: list[Field], start: int, *, vls: bool) -> None:
        self.kind = kind
        self.fields = fields
        self.has_text = any(field.is_text for field in fields)
        self.offsets: dict[str, int] = {}
        self.ends: list[int] = []
        form = "<"
        position = start
        widest = 1 if kind.traits.packed else 2  # the header's own fields are two bytes wide
        for field in fields:
            code, alignment = self._shape(field, vls)
            padding = -position % alignment
            form += f"{padding}x{code}"
            self.offsets[field.name] = position + padding
            position += padding + struct.calcsize("<" + code)
            self.ends.append(position)
            widest = max(widest, alignment)
        end_padding = -position % widest
        self.size = position + end_padding
        self._start = start
        self.body = struct.Struct(f"{form}{end_padding}x")

    def _shape(self, field: Field, vls: bool) -> tuple[str, int]:
        """Return the field's `struct` code and its alignment."""
        if field.is_text and vls:
            # A VLS string is a pair of u16, offset and length, handled here as one u32.
            return "I", 2
        if field.is_text:
            return f"{field.length}s", 1
        if self.kind.traits.packed:
            return field.code, 1
        return field.code, struct.calcsize("<" + field.code)

    def _unpack(self, frame: bytes) -> tuple[Any, ...]:
        return self.body.unpack_from(frame.ljust(self.size, b"\0"), self._start)

    def _present(self, frame: bytes, size: int) -> list[tuple[Field, Any]]:
        """Return the fields that lie whole within `size`, with their raw values."""
        placed = zip(self.fields, self._unpack(frame), self.ends, strict=True)
        return [(field, value) for field, value, end in placed if end <= size]

    def _with_absent(self, message: Message, size: int) -> Message:
        """Unset the optional fields that a short frame, as from an older peer, does not reach."""
        if size < self.size:
            for name, unset in unset_unless_given(self.kind).items():
                if self.offsets[name] >= size:
                    setattr(message, name, unset)
        return message

    def _pack(self, values: list[object]) -> bytes:
        try:
            return self.body.pack(*values)
        except (struct.error, OverflowError):
            # Find the field at fault, so that the error can name it.
            for field, value in zip(self.fields, values, strict=True):
                if not field.is_text:
                    check_number(field, value)
            raise


class FixedLayout(Layout):
    """Lays out a message whose text fields have a fixed length."""

    def __init__(self, kind: type[Message]) -> None:
        super().__init__(kind, list(fields_of(kind)), HEADER.size, vls=False)
        self._texts = [(at, field) for at, field in enumerate(self.fields) if field.is_text]
        self._header = header(kind, self.size)

    def encode(self, message: Message) -> bytes:
        values = list(astuple(message))
        for at, field in self._texts:
            values[at] = encode_text(field.name, values[at], field.length)
        return self._header + self._pack(values)

    def decode(self, frame: bytes) -> Message:
        values = list(self._unpack(frame))
        for at, _ in self._texts:
            raw = values[at]
            values[at] = decode_text(raw) if raw[0] else ""  # most texts are empty
        present = values[: bisect_right(self.ends, len(frame))]
        return self._with_absent(self.kind(*present), len(frame))


class VlsLayout(Layout):
    """Lays out a message whose strings follow its fields, each found by a pointer."""

    def __init__(self, kind: type[Message]) -> None:
        fields = [field for field in fields_of(kind) if field.in_vls]
        if order := kind.traits.vls_order:
            fields.sort(key=lambda field: order.index(field.name))
        super().__init__(kind, fields, _VLS_HEADER.size, vls=True)

    def encode(self, message: Message) -> bytes:
        values = {field.name: getattr(message, field.name) for field in self.fields}
        strings = b""
        for field in fields_of(self.kind):
            if not (field.is_text and field.in_vls):
                continue
            raw = encode_text(field.name, values[field.name])
            if raw:
                offset = self.size + len(strings)
                length = len(raw) + 1
                values[field.name] = length * _U16_RANGE + offset
                strings += raw + b"\0"
            else:
                values[field.name] = 0
        start = header(self.kind, self.size + len(strings)) + self.size.to_bytes(2, "little")
        return start + self._pack(list(values.values())) + strings

    def decode(self, frame: bytes) -> Message:
        base_size = min(int.from_bytes(frame[_BASE_SIZE], "little"), len(frame))
        values = {
            field.name: self._string(frame, field, raw) if field.is_text else raw
            for field, raw in self._present(frame, base_size)
        }
        return self._with_absent(self.kind(**values), base_size)

    def _string(self, frame: bytes, field: Field, pointer: int) -> str:
        length, offset = divmod(pointer, _U16_RANGE)
        if not length or not offset:
            return ""
        if offset + length - 1 > len(frame):
            raise ProtocolError(f"{self.kind.__name__}.{field.name} points outside its message")
        return decode_text(frame[offset : offset + length])


@cache
def layout_of(kind: type[Message], *, vls: bool = False) -> FixedLayout | VlsLayout:
    has_text = any(field.is_text for field in fields_of(kind))
    if vls and has_text and not kind.traits.fixed_under_vls:
        return VlsLayout(kind)
    return FixedLayout(kind)
