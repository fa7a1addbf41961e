"""Decoding runs of history records or trades as columns, with no Python code run for each field.

Each reader takes whole frames from the start of a buffer. What it does not recognise it leaves
to the ordinary decoder, so these are shortcuts and never a second opinion.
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
from dtccli.protocol.codec import Frames
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, fields_of, type_of

RECORD_KINDS: dict[int, type[Message]] = {
    type_of(kind): kind
    for kind in (
        messages.HistoricalPriceDataRecordResponse,
        messages.HistoricalPriceDataTickRecordResponse,
    )
}
_JSON_START = re.compile(rb'\{\s*"Type":\s*(\d{3}),\s*("F":)?')
_JSON_PIECE = 1 << 15  # so that its objects stay in the processor's cache
_SMALL_FIELDS = ("RequestID", "AtBidOrAsk", "IsFinalRecord")
_SMALL_INT = Annotated[int, msgspec.Meta(ge=0, le=127)]
_FIXED_WIDTH = {"double": "<f8", "sfixed64": "<i8"}


class Run(NamedTuple):
    kind: type[Message]
    columns: dict[str, NDArray[Any]]
    size: int
    """The bytes it took."""


def read_run(buffer: bytes, at: int, encoding: Encoding) -> Run | None:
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
    """The same shape, from records of one kind that were decoded one by one."""
    kind = type(records[0])
    columns = {
        name: np.array([getattr(record, name) for record in records], np.float64)
        for name in kind.__struct_fields__
    }
    return Run(kind, columns, 0)


def columns_of(frames: Frames) -> dict[str, NDArray[Any]]:
    rows = np.frombuffer(frames.raw, record_dtype(frames.kind, frames.size))
    return {name: rows[name] for name in frames.kind.__struct_fields__}


@cache
def record_dtype(kind: type[Message], size: int) -> np.dtype[np.void]:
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
    rows = np.frombuffer(buffer, record_dtype(kind, size), (len(buffer) - at) // size, at)
    rows = rows[: _leading(rows["header"] == rows["header"][0])]
    return Run(kind, {name: rows[name] for name in kind.__struct_fields__}, len(rows) * size)


def _leading(good: NDArray[np.bool_]) -> int:
    return len(good) if good.all() else int(good.argmin())


def _protobuf_run(buffer: bytes, kind: type[Message]) -> Run | None:
    """Steps through the fields in tag order, in every record at once."""
    edges = np.array(_frame_edges(buffer))
    padded = buffer + bytes(128)
    raw = np.frombuffer(padded, np.uint8)
    at, ends = edges[:-1] + HEADER.size, edges[1:]
    same_type = _unaligned(padded, "<u2")[at - 2] == type_of(kind)
    columns = {}
    for field in fields_of(kind):
        width = _FIXED_WIDTH.get(field.proto_kind)
        present = (at < ends) & (raw[at] == field.proto_tag << 3 | bool(width))
        if width:
            columns[field.name] = np.where(present, _unaligned(padded, width)[at + 1], 0)
            at = at + 9 * present
        else:
            columns[field.name], at = _varints(raw, at + present, present)
    count = _leading(same_type & (at == ends))
    columns = {name: column[:count] for name, column in columns.items()}
    return Run(kind, columns, int(edges[count])) if count else None


def _frame_edges(buffer: bytes) -> list[int]:
    edges, at, end = [0], 0, len(buffer)
    while at + 4 <= end and 4 <= (size := buffer[at] | buffer[at + 1] << 8) <= end - at:
        at += size
        edges.append(at)
    return edges


def _unaligned(buffer: bytes, form: str) -> NDArray[np.number]:
    return np.ndarray((len(buffer) - 8,), form, buffer, strides=(1,))


def _varints(
    raw: NDArray[np.uint8], at: NDArray[np.int64], reading: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Up to 28 bits. A longer one leaves its record unfinished, for the ordinary decoder."""
    values = np.zeros(len(at), np.int64)
    for shift in range(0, 28, 7):
        byte = raw[at].astype(np.int64) * reading
        values |= (byte & 0x7F) << shift
        at, reading = at + reading, byte >= 0x80
        if not reading.any():
            return values, at
    return values, np.where(reading, len(raw) - 100, at)


def _json_run(buffer: bytes, at: int) -> Run | None:
    if (start := _JSON_START.match(buffer, at)) is None or int(start[1]) not in RECORD_KINDS:
        return None
    kind = RECORD_KINDS[int(start[1])]
    decoder, dtype = _json_form(kind, compact=bool(start[2]))
    # As MessagePack, these structs all have one size, so numpy can read them as columns.
    packed, end = [], at
    while (stop := buffer.rfind(b"\0", end, end + _JSON_PIECE) + 1) > end:
        piece = buffer[end:stop]
        try:
            records = decoder.decode_lines(piece.replace(b"\0", b"\n"))
        except (msgspec.DecodeError, ValueError, RecursionError):
            break
        if len(records) != np.count_nonzero(np.frombuffer(piece, np.uint8) == 0):
            break
        packed.append(memoryview(msgspec.msgpack.encode(records))[-len(records) * dtype.itemsize :])
        end = stop
    rows, columns = np.frombuffer(b"".join(packed), dtype), {}
    for field in fields_of(kind):
        column = rows[field.name].astype(np.float64)
        if field.alias in (dtype.names or ()):
            column = np.where(column == 0, rows[field.alias], column)
        if not field.is_float and not (np.abs(column) < 2**53).all():
            return None
        columns[field.name] = column
    return Run(kind, columns, end - at) if packed else None


@cache
def _json_form(
    kind: type[Message], *, compact: bool
) -> tuple["msgspec.json.Decoder[msgspec.Struct]", np.dtype[np.void]]:
    """A decoder whose every number packs to a fixed size, and where each then lies."""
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
        return np.frombuffer(
            msgspec.msgpack.encode(shape(values) if compact else shape(*values)), np.uint8
        )

    def offset(place: int) -> int:
        changed = [value + (at == place) for at, value in enumerate(zeros)]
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
