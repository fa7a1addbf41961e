"""Decoding runs of history records as columns, with no Python object per record.

Each reader takes whole frames from the start of a buffer. What it does not recognise it leaves
to the ordinary decoder, so these are shortcuts and never a second opinion.
"""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtccli.errors import ProtocolError
from dtccli.protocol import jsonform, messages
from dtccli.protocol.binary import HEADER, layout_of
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Field, Message, fields_of, type_of

RECORD_KINDS: dict[int, type[Message]] = {
    type_of(kind): kind
    for kind in (
        messages.HistoricalPriceDataRecordResponse,
        messages.HistoricalPriceDataTickRecordResponse,
    )
}
_NUMERIC = b"0123456789.-+E"
_NOT_CSV = bytes(set(range(256)) - set(_NUMERIC + b",\0"))
_NUL_TO_NEWLINE = bytes.maketrans(b"\0", b"\n")
_EXPONENT = re.compile(rb"e(?<=\de)")
_FIXED_WIDTH = {"double": "<f8", "sfixed64": "<i8"}


class Run(NamedTuple):
    kind: type[Message]
    columns: dict[str, NDArray[Any]]
    size: int
    """The bytes it took."""


def read_run(buffer: bytes, at: int, encoding: Encoding) -> Run | None:
    if encoding.is_json:
        return _json_run(buffer[at : buffer.rfind(b"\0") + 1])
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


@cache
def record_dtype(kind: type[Message], size: int) -> np.dtype[Any]:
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


def _unaligned(buffer: bytes, form: str) -> NDArray[Any]:
    return np.ndarray((len(buffer) - 8,), form, buffer, strides=(1,))


def _varints(
    raw: NDArray[np.uint8], at: NDArray[Any], reading: NDArray[np.bool_]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Up to 28 bits. A longer one leaves its record unfinished, for the ordinary decoder."""
    values = np.zeros(len(at), np.int64)
    for shift in range(0, 28, 7):
        byte = raw[at].astype(np.int64) * reading
        values |= (byte & 0x7F) << shift
        at, reading = at + reading, byte >= 0x80
        if not reading.any():
            return values, at
    return values, np.where(reading, len(raw) - 100, at)


def _json_run(frames: bytes) -> Run | None:
    """Records that differ only in their numbers are a CSV once all else is deleted."""
    first = frames[: frames.find(b"\0") + 1]
    if (template := _json_template(first)) is None:
        return None
    kind, fields = template
    shape = _EXPONENT.sub(b"E", first).translate(None, _NUMERIC)
    shapes = frames.translate(None, _NUMERIC)
    if shapes != shape * (len(shapes) // len(shape)):
        frames = _EXPONENT.sub(b"E", frames)
        count = _leading_repeats(frames.translate(None, _NUMERIC), shape)
        frames = frames[: np.flatnonzero(np.frombuffer(frames, np.uint8) == 0)[count - 1] + 1]
    text = frames.translate(_NUL_TO_NEWLINE, _NOT_CSV)
    # Integers parse faster, but some servers put fractions in them.
    whole = [field is None or not field.is_float for field in fields]
    numbers = _read_csv(text, whole) or _read_csv(text, [False] * len(fields))
    if numbers is None or (numbers[fields.index(None)] != type_of(kind)).any():
        return None
    columns = {field.name: np.zeros(len(numbers[0])) for field in fields_of(kind)}
    columns |= {field.name: column for field, column in zip(fields, numbers, strict=True) if field}
    return Run(kind, columns, len(frames))


def _json_template(frame: bytes) -> tuple[type[Message], list[Field | None]] | None:
    """A record's kind and the field of each of its numbers, with None for `Type`."""
    try:
        named = jsonform.parse(frame[:-1]) if len(frame) < 2048 else None
    except ProtocolError:
        return None
    if not isinstance(named, dict) or type(named.get("Type")) is not int:
        return None
    if (kind := RECORD_KINDS.get(named["Type"])) is None:
        return None
    known = jsonform.fields_by_name(kind)
    if list(named) == ["Type", "F"] and isinstance(named["F"], list):
        named = dict(zip(("Type", *kind.__struct_fields__), (0, *named["F"]), strict=False))
    fields = [known.get(name) for name in named]
    all_numbers = all(type(value) in (int, float) for value in named.values())
    one_to_one = len(set(fields)) == len(fields) == frame.count(b",") + 1
    return (kind, fields) if all_numbers and one_to_one else None


def _leading_repeats(text: bytes, unit: bytes) -> int:
    count = len(text) // len(unit)
    rows = np.frombuffer(text, np.uint8, count * len(unit)).reshape(count, len(unit))
    return _leading((rows == np.frombuffer(unit, np.uint8)).all(axis=1))


def _read_csv(text: bytes, whole: list[bool]) -> list[NDArray[Any]] | None:
    import pyarrow as pa
    from pyarrow import csv

    kinds = {str(at): pa.int64() if each else pa.float64() for at, each in enumerate(whole)}
    reading = csv.ReadOptions(column_names=list(kinds), use_threads=False, block_size=len(text) + 1)
    types = csv.ConvertOptions(column_types=kinds, null_values=[])
    try:
        table = csv.read_csv(pa.py_buffer(text), reading, csv.ParseOptions(quote_char=False), types)
    except pa.ArrowInvalid:
        return None
    (batch,) = table.combine_chunks().to_batches()
    return [
        np.frombuffer(column.buffers()[1], np.int64 if each else np.float64, len(column))
        for column, each in zip(batch.columns, whole, strict=True)
    ]
