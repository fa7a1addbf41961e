"""Decodes runs of history records as columns, with no Python code run for each field.

Each reader takes whole frames from the start of a buffer, with the same result as the ordinary
decoder. What a reader does not recognise, it leaves to that decoder.
"""

import re
from functools import cache
from types import GenericAlias
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from dtccli.protocol import jsonform, messages
from dtccli.protocol.binary import HEADER, layout_of
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, fields_of, type_of
from dtccli.protocol.frameindex import frame_edges, unaligned

RECORD_KINDS: dict[int, type[Message]] = {
    type_of(kind): kind
    for kind in (
        messages.HistoricalPriceDataRecordResponse,
        messages.HistoricalPriceDataTickRecordResponse,
    )
}
_JSON_START = re.compile(rb'\{\s*"Type":\s*(?P<type>\d{3}),\s*(?P<compact>"F":)?')
_JSON_PIECE = 1 << 15  # so that its objects stay in the processor's cache
_SMALL_FIELDS = ("RequestID", "AtBidOrAsk", "IsFinalRecord")
_SMALL_INT = Annotated[int, msgspec.Meta(ge=0, le=127)]
_EXACT_INTEGERS = 2**53  # below this, a float64 holds every integer

# A protobuf field is a key byte, made of its tag and its wire type, and then its value.
_FIXED_WIDTH = {"double": "<f8", "sfixed64": "<i8"}
_WIRE_VARINT = 0
_WIRE_FIXED_64 = 1
_FIXED_FIELD_SIZE = 9  # with its key
_VARINT_SHIFTS = (0, 7, 14, 21)
_PADDING = 128  # zeros after the buffer, so that a bad record cannot read past the end
_PADDING_LEFT = 100  # by a record that is given up, for its other fields to read


class Run(NamedTuple):
    """Holds consecutive records of one kind, as a column for each field."""

    kind: type[Message]
    columns: dict[str, NDArray[Any]]
    size: int
    """The bytes it took."""


def read_run(buffer: bytes, at: int, encoding: Encoding) -> Run | None:
    """Read the run of records that starts at `at`, or return None if none does."""
    if encoding.is_json:
        return _json_run(buffer, at)
    if len(buffer) - at < HEADER.size:
        return None
    size, number = HEADER.unpack_from(buffer, at)
    if number not in RECORD_KINDS or not HEADER.size <= size <= len(buffer) - at:
        return None
    if encoding is Encoding.PROTOBUF:
        return _protobuf_run(buffer[at:], RECORD_KINDS[number])
    return _binary_run(buffer, at, RECORD_KINDS[number], size)


def run_of(records: list[Message]) -> Run:
    """Make a run of records of one kind that were decoded one by one."""
    kind = type(records[0])
    columns = {
        name: np.array([getattr(record, name) for record in records], np.float64)
        for name in kind.__struct_fields__
    }
    return Run(kind, columns, 0)


@cache
def record_dtype(kind: type[Message], size: int) -> np.dtype[np.void]:
    """Return the numpy type that reads binary frames of this kind and size as rows."""
    layout = layout_of(kind)
    return np.dtype(
        {
            "names": ["header", *layout.offsets],
            "formats": ["<u4", *("<" + field.code for field in layout.fields)],
            "offsets": [0, *layout.offsets.values()],
            "itemsize": size,
        }
    )


def _binary_run(buffer: bytes, at: int, kind: type[Message], size: int) -> Run | None:
    if size < layout_of(kind).ends[-1]:
        return None
    most_rows = (len(buffer) - at) // size
    rows = np.frombuffer(buffer, record_dtype(kind, size), count=most_rows, offset=at)
    rows = rows[: _leading(rows["header"] == rows["header"][0])]
    return Run(kind, {name: rows[name] for name in kind.__struct_fields__}, len(rows) * size)


def _leading(good: NDArray[np.bool_]) -> int:
    """Count the true values before the first false one."""
    return len(good) if good.all() else int(good.argmin())


def _protobuf_run(buffer: bytes, kind: type[Message]) -> Run | None:
    """Step through the fields in tag order, in every record at once.

    `at` holds the position reached in each record. The run ends before the first record that is of
    another type, or that has bytes left over.
    """
    edges = np.array(frame_edges(buffer))
    padded = buffer + bytes(_PADDING)
    raw = np.frombuffer(padded, np.uint8)
    at = edges[:-1] + HEADER.size
    ends = edges[1:]
    types = unaligned(padded, "<u2")[at - 2]  # the header's last two bytes
    columns = {}
    for field in fields_of(kind):
        fixed_form = _FIXED_WIDTH.get(field.proto_kind)
        wire_type = _WIRE_FIXED_64 if fixed_form else _WIRE_VARINT
        key = (field.proto_tag << 3) | wire_type
        present = (at < ends) & (raw[at] == key)
        # Arithmetic on the mask moves only the records that have the field, and is fastest.
        if fixed_form:
            columns[field.name] = np.where(present, unaligned(padded, fixed_form)[at + 1], 0)
            at = at + _FIXED_FIELD_SIZE * present
        else:
            columns[field.name], at = _varints(raw, at + present, present)
    count = _leading((types == type_of(kind)) & (at == ends))
    if not count:
        return None
    columns = {name: column[:count] for name, column in columns.items()}
    return Run(kind, columns, int(edges[count]))


def _varints(
    raw: NDArray[np.uint8], at: NDArray[np.int64], reading: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Read a varint in each record where `reading` is true. Return the values and positions.

    It reads up to 28 bits. A longer one leaves its record unfinished, for the ordinary decoder.
    """
    values = np.zeros(len(at), np.int64)
    for shift in _VARINT_SHIFTS:
        byte = raw[at].astype(np.int64) * reading  # 0 in the records that are done
        values |= (byte & 0x7F) << shift
        at = at + reading
        reading = byte >= 0x80  # the top bit says that another byte follows
        if not reading.any():
            return values, at
    return values, np.where(reading, len(raw) - _PADDING_LEFT, at)


def _json_run(buffer: bytes, at: int) -> Run | None:
    start = _JSON_START.match(buffer, at)
    if start is None or int(start["type"]) not in RECORD_KINDS:
        return None
    kind = RECORD_KINDS[int(start["type"])]
    decoder, dtype = _json_form(kind, compact=bool(start["compact"]))
    packed, end = _repack_json(buffer, at, decoder, dtype.itemsize)
    if not packed:
        return None
    rows = np.frombuffer(packed, dtype)
    columns = {}
    for field in fields_of(kind):
        column = rows[field.name].astype(np.float64)
        if field.alias in (dtype.names or ()):
            column = np.where(column == 0, rows[field.alias], column)
        if not field.is_float and not (np.abs(column) < _EXACT_INTEGERS).all():
            return None
        columns[field.name] = column
    return Run(kind, columns, end - at)


def _repack_json(
    buffer: bytes, at: int, decoder: "msgspec.json.Decoder[msgspec.Struct]", record_size: int
) -> tuple[bytes, int]:
    """Turn JSON records into MessagePack, and return that with where the JSON records end.

    As MessagePack the records all have one size, so numpy can read them as columns.
    """
    packed = []
    while True:
        last_nul = buffer.rfind(b"\0", at, at + _JSON_PIECE)
        if last_nul < 0:
            break
        piece = buffer[at : last_nul + 1]
        try:
            records = decoder.decode_lines(piece.replace(b"\0", b"\n"))
        except (msgspec.DecodeError, ValueError, RecursionError):
            break
        frame_count = np.count_nonzero(np.frombuffer(piece, np.uint8) == 0)
        if len(records) != frame_count:
            break
        array = memoryview(msgspec.msgpack.encode(records))
        packed.append(array[-len(records) * record_size :])  # without the array's header
        at = last_nul + 1
    return b"".join(packed), at


@cache
def _json_form(
    kind: type[Message], *, compact: bool
) -> tuple["msgspec.json.Decoder[msgspec.Struct]", np.dtype[np.void]]:
    """Return a decoder whose every number packs to a fixed size, and where each then lies."""
    names = list(kind.__struct_fields__ if compact else jsonform.fields_by_name(kind))
    # Small ints cost no allocation. Any other value of these takes the ordinary decoder.
    types: list[object] = [_SMALL_INT if name in _SMALL_FIELDS else float for name in names]
    zeros = [0.0 if each is float else 0 for each in types]
    if compact:
        fields: list[Any] = [("F", GenericAlias(tuple, tuple(types)))]
    else:
        # A compact record among them must fail, and not pass for one with nothing set.
        fields = [*zip(names, types, zeros, strict=True), ("F", None, None)]
    shape = msgspec.defstruct("Record", fields, tag_field="Type", tag=type_of(kind), gc=False)

    def pack(values: list[float]) -> NDArray[np.uint8]:
        record = shape(values) if compact else shape(*values)
        return np.frombuffer(msgspec.msgpack.encode(record), np.uint8)

    def offset(place: int) -> int:
        """Find where a field lies, as the first byte that changes when the field does."""
        changed = list(zeros)
        changed[place] += 1
        return int((pack(changed) != pack(zeros)).argmax())

    layout = np.dtype(
        {
            "names": names,
            "formats": [">f8" if each is float else "u1" for each in types],
            "offsets": [offset(place) for place in range(len(names))],
            "itemsize": len(pack(zeros)),
        }
    )
    return msgspec.json.Decoder(shape), layout
