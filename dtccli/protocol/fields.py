"""Gives the terms in which messages are declared. Every encoding derives from these facts."""

import sys
from functools import cache
from typing import Annotated, ClassVar, NamedTuple, get_args, get_type_hints

import msgspec

UNSET_F64 = sys.float_info.max
UNSET_F32 = 3.4028234663852886e38
UNSET_U32 = 2**32 - 1

Value = int | float | str
"""What a field of a message holds."""


class Wire(NamedTuple):
    """Gives a field's `struct` code and protobuf type, and for text its room, NUL included."""

    code: str
    proto: str
    length: int = 0
    is_time: bool = False


class Proto(NamedTuple):
    """Overrides the protobuf tag (by default the field's position) or type."""

    tag: int | None = None
    kind: str = ""


class Alias(NamedTuple):
    """Gives the other name of a field that is a union in C++."""

    name: str


NO_PROTO = Proto(tag=0)
NO_VLS = object()
"""Marks a field that the VLS form leaves out."""
OPTIONAL = object()
"""Marks a figure that is unset, and not its default of 0, in a message that lacks it."""

I8 = Annotated[int, Wire("b", "int32")]
U8 = Annotated[int, Wire("B", "uint32")]
I16 = Annotated[int, Wire("h", "int32")]
U16 = Annotated[int, Wire("H", "uint32")]
I32 = Annotated[int, Wire("i", "int32")]
U32 = Annotated[int, Wire("I", "uint32")]
I64 = Annotated[int, Wire("q", "int64")]
U64 = Annotated[int, Wire("Q", "uint64")]
F32 = Annotated[float, Wire("f", "float")]
F64 = Annotated[float, Wire("d", "double")]

# Times count from the Unix epoch, in UTC; 0 is unset.
Seconds = Annotated[int, Wire("q", "sfixed64", is_time=True)]
Seconds32 = Annotated[int, Wire("I", "uint32", is_time=True)]
FloatSeconds = Annotated[float, Wire("d", "double", is_time=True)]
Millis = Annotated[int, Wire("q", "int64", is_time=True)]
Micros = Annotated[int, Wire("q", "int64", is_time=True)]

# Protobuf's own string type insists on UTF-8, which DTC text need not be.
Text4 = Annotated[str, Wire("s", "bytes", 4)]
Text8 = Annotated[str, Wire("s", "bytes", 8)]
Text16 = Annotated[str, Wire("s", "bytes", 16)]
Text32 = Annotated[str, Wire("s", "bytes", 32)]
Text48 = Annotated[str, Wire("s", "bytes", 48)]
Text60 = Annotated[str, Wire("s", "bytes", 60)]
Text64 = Annotated[str, Wire("s", "bytes", 64)]
Text96 = Annotated[str, Wire("s", "bytes", 96)]
Text128 = Annotated[str, Wire("s", "bytes", 128)]
Text256 = Annotated[str, Wire("s", "bytes", 256)]


class Traits(NamedTuple):
    """Says how a message departs from the usual layout."""

    packed: bool = False  # no alignment padding
    fixed_under_vls: bool = False  # has text, yet no VLS form
    vls_order: tuple[str, ...] = ()  # where it differs from the declared order
    protobuf: bool = True
    compact: bool = False  # servers send it as an array in compact JSON


class Message(msgspec.Struct, tag_field="Type", gc=False):
    """Every DTC message derives from this. A subclass's `tag` is its DTC message type."""

    traits: ClassVar[Traits] = Traits()


class Unknown(Message, tag=-1):
    """Holds a message of a type that is not declared. `raw` is its whole frame."""

    type: int
    raw: bytes


class Field(NamedTuple):
    """Holds all that is declared about one field of a message."""

    name: str
    code: str
    length: int
    is_time: bool
    default: Value
    proto_tag: int
    proto_kind: str
    in_vls: bool
    alias: str
    optional: bool

    @property
    def is_text(self) -> bool:
        return self.code == "s"

    @property
    def is_float(self) -> bool:
        return self.code in "fd"

    @property
    def unset(self) -> Value:
        """Return the value that JSON's null stands for."""
        if self.is_float and not self.is_time:
            return UNSET_F32 if self.code == "f" else UNSET_F64
        return self.default

    @property
    def defaults_to_unset(self) -> bool:
        return self.default in (UNSET_F64, UNSET_F32, UNSET_U32)


def type_of(kind: type[Message]) -> int:
    """Return the number by which DTC knows this kind of message."""
    return int(kind.__struct_config__.tag or 0)


@cache
def fields_of(kind: type[Message]) -> tuple[Field, ...]:
    """Read the fields of a kind of message from its annotations, in their declared order."""
    hints = get_type_hints(kind, include_extras=True)
    declared = zip(kind.__struct_fields__, kind.__struct_defaults__, strict=True)
    fields = []
    for position, (name, default) in enumerate(declared, 1):
        _python_type, wire, *notes = get_args(hints[name])
        fields.append(_field(name, position, default, wire, notes))
    return tuple(fields)


@cache
def unset_unless_given(kind: type[Message]) -> dict[str, Value]:
    """Return the unset value of each OPTIONAL field, by name."""
    return {field.name: field.unset for field in fields_of(kind) if field.optional}


def field_named(kind: type[Message], name: str) -> Field:
    return fields_of(kind)[kind.__struct_fields__.index(name)]


def _field(name: str, position: int, default: Value, wire: Wire, notes: list[object]) -> Field:
    proto = Proto()
    alias = ""
    for note in notes:
        if isinstance(note, Proto):
            proto = note
        elif isinstance(note, Alias):
            alias = note.name
    return Field(
        name=name,
        code=wire.code,
        length=wire.length,
        is_time=wire.is_time,
        default=default,
        proto_tag=position if proto.tag is None else proto.tag,
        proto_kind=proto.kind or wire.proto,
        in_vls=NO_VLS not in notes,
        alias=alias,
        optional=OPTIONAL in notes,
    )
