"""Encodes and decodes protobuf, with descriptors that are built at run time."""

from functools import cache
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError
from google.protobuf.message import Message as ProtoMessage

from dtccli.errors import InvalidInput, ProtocolError
from dtccli.protocol.binary import HEADER, check_number, header
from dtccli.protocol.fields import Field, Message, Value, fields_of
from dtccli.protocol.text import decode_text, encode_text

_Descriptor = descriptor_pb2.FieldDescriptorProto


class ProtobufForm:
    """Encodes and decodes one kind of message."""

    def __init__(self, kind: type[Message]) -> None:
        self.kind = kind
        self.fields = [field for field in fields_of(kind) if field.proto_tag]
        self.proto_class = _build_class(kind.__name__, self.fields)
        self._by_tag = {field.proto_tag: field for field in self.fields}
        self._absent = {field.name: _when_absent(field) for field in fields_of(kind)}

    def encode(self, message: Message) -> bytes:
        values = {}
        for field in self.fields:
            value = getattr(message, field.name)
            if value != self._absent[field.name]:
                values[field.name] = _to_proto(field, value)
        body = self.proto_class(**values).SerializeToString()
        return header(self.kind, HEADER.size + len(body)) + body

    def decode(self, frame: bytes) -> Message:
        try:
            parsed = self.proto_class.FromString(frame[HEADER.size :])
        except DecodeError:
            raise ProtocolError(f"{self.kind.__name__} is not valid protobuf") from None
        values = dict(self._absent)
        for descriptor, value in parsed.ListFields():
            field = self._by_tag[descriptor.number]
            values[field.name] = _from_proto(field, value)
        return self.kind(**values)


@cache
def form_of(kind: type[Message]) -> ProtobufForm:
    if not kind.traits.protobuf:
        raise InvalidInput(f"{kind.__name__} has no known protobuf form")
    return ProtobufForm(kind)


def _build_class(name: str, fields: list[Field]) -> type[ProtoMessage]:
    # proto2 gives the same bytes as proto3, and also tells a price of 0 from an absent one.
    file = descriptor_pb2.FileDescriptorProto(name=f"{name}.proto", syntax="proto2")
    described = file.message_type.add(name=name)
    for field in fields:
        described.field.add(
            name=field.name,
            number=field.proto_tag,
            type=_Descriptor.Type.Value(f"TYPE_{field.proto_kind.upper()}"),
            label=_Descriptor.LABEL_OPTIONAL,
        )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def _when_absent(field: Field) -> Value:
    """Return what a field holds when the frame leaves it out: unset, or else 0 or no text."""
    if field.defaults_to_unset:
        return field.default
    value_type = type(field.default)
    return value_type()


def _to_proto(field: Field, value: Any) -> float | bytes:
    if field.is_text:
        return encode_text(field.name, value)
    check_number(field, value)
    number: float = value
    if field.proto_kind == "sfixed32" and number >= 2**31:
        return number - 2**32  # the field is unsigned in DTC's structs, but signed in protobuf
    return number


def _from_proto(field: Field, value: Any) -> Value:
    if field.is_text:
        return decode_text(value)
    number: float = value
    return number % 2**32 if field.proto_kind == "sfixed32" else number
