"""Encodes and decodes the two JSON encodings. Either may hold named or compact messages."""

import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import msgspec

from dtccli.errors import ProtocolError
from dtccli.protocol import messages
from dtccli.protocol.fields import (
    Field,
    Message,
    Unknown,
    Value,
    fields_of,
    type_of,
    unset_unless_given,
)
from dtccli.protocol.registry import MESSAGE_TYPES
from dtccli.protocol.text import decode_text, encode_text

MAX_NESTING = 32
_EPOCH_SIZED = 100_000_000  # a number above this is taken for a time
_UNSET_SIZED = 1e38  # only the unset values of the float types are larger
_DEPTH_CHANGE = {b"[": 1, b"{": 1, b"]": -1, b"}": -1}
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[][{}]', re.DOTALL)

# Sierra Chart once sent these two arrays out of struct order, with the time last.
_TIME_LAST_ORDER: dict[type[Message], tuple[str, ...]] = {
    messages.MarketDataUpdateTradeCompact: (
        "SymbolID",
        "AtBidOrAsk",
        "Price",
        "Volume",
        "DateTime",
    ),
    messages.MarketDataUpdateBidAskCompact: (
        "SymbolID",
        "BidPrice",
        "BidQuantity",
        "AskPrice",
        "AskQuantity",
        "DateTime",
    ),
}


def encode(message: Message, *, array: bool) -> bytes:
    if not array:
        return msgspec.json.encode(to_object(message, nulls=True)) + b"\0"
    number, *values = to_object(message, nulls=True).values()
    return msgspec.json.encode({"Type": number, "F": values}) + b"\0"


def to_object(message: Message, *, nulls: bool) -> dict[str, Value | None]:
    """Return the fields by their official names. `Type` is first, or Sierra Chart drops keys."""
    named: dict[str, Value | None] = {"Type": type_of(type(message))}
    for field in fields_of(type(message)):
        value = getattr(message, field.name)
        if field.is_text:
            encode_text(field.name, value)  # raises for text that DTC cannot carry
        elif nulls and value == field.unset and (field.defaults_to_unset or value > _UNSET_SIZED):
            value = None
        named[field.name] = value
    return named


def decode(frame: bytes) -> Message:
    parsed = parse(frame)
    number = parsed.get("Type") if isinstance(parsed, dict) else None
    if not isinstance(number, int) or isinstance(number, bool):
        raise ProtocolError(f"a JSON message has no Type: {frame[:40]!r}")
    kind = MESSAGE_TYPES.get(number)
    return from_object(kind, parsed) if kind else Unknown(number, frame + b"\0")


def parse(frame: bytes) -> Any:
    _check_nesting(frame)
    try:
        return msgspec.json.decode(frame)
    except (msgspec.DecodeError, ValueError):
        pass
    # Legacy text, raw control characters and NaN need the forgiving parser.
    import json

    try:
        return json.loads(frame.decode("utf-8", "surrogateescape"), strict=False)
    except ValueError as error:
        raise ProtocolError(f"a message is not valid JSON: {error}") from None


def _check_nesting(frame: bytes) -> None:
    if frame.count(b"[") + frame.count(b"{") <= MAX_NESTING:
        return
    depth = 0
    for token in _STRING_OR_BRACKET.findall(frame):
        depth += _DEPTH_CHANGE.get(token, 0)
        if depth > MAX_NESTING:
            raise ProtocolError(f"a JSON message nests deeper than {MAX_NESTING} levels")


def whole_objects(text: bytes) -> tuple[list[bytes], bytes]:
    """Split text that has no NUL into its whole objects and the start of the next."""
    found = []
    start = 0
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += _DEPTH_CHANGE.get(token[0], 0)
        if not depth and token[0] == b"}":
            found.append(text[start : token.end()])
            start = token.end()
    return found, text[start:]


def from_object(kind: type[Message], named: Mapping[str, object]) -> Message:
    """Make a message of a parsed object, named or compact. Unknown keys are skipped."""
    array = named.get("F")
    if isinstance(array, list):
        named = dict(zip(_array_order(kind, array), array, strict=False))
    known = fields_by_name(kind)
    values: dict[str, Value] = {}
    for name, value in named.items():
        field = known.get(name)
        # Of a union's two names, the one that holds a value wins.
        if field and not values.get(field.name):
            values[field.name] = _coerce(kind, field, value)
    return kind(**unset_unless_given(kind) | values)


@cache
def fields_by_name(kind: type[Message]) -> dict[str, Field]:
    """Return the fields by name. A union is there under both of its names."""
    return {name: field for field in fields_of(kind) for name in (field.name, field.alias) if name}


def _array_order(kind: type[Message], array: list[object]) -> tuple[str, ...]:
    """Return the field names in the order of a compact array, judging by where its time is."""
    time_last_order = _TIME_LAST_ORDER.get(kind)
    if time_last_order and len(array) == len(time_last_order):
        in_usual_place = array[kind.__struct_fields__.index("DateTime")]
        if _is_epoch_sized(array[-1]) and not _is_epoch_sized(in_usual_place):
            return time_last_order
    return kind.__struct_fields__


def _is_epoch_sized(value: object) -> bool:
    return isinstance(value, int | float) and value > _EPOCH_SIZED


def _coerce(kind: type[Message], field: Field, value: Any) -> Value:
    """Convert a JSON value to the field's type."""
    if value is None:
        return field.unset
    try:
        if field.is_text:
            return _text(value)
        return float(value) if field.is_float else _integer(value, field)
    except (TypeError, ValueError, OverflowError):
        raise ProtocolError(f"{kind.__name__}.{field.name} holds {value!r:.40}") from None


def _text(value: object) -> str:
    if isinstance(value, list | dict):
        raise TypeError
    try:
        return decode_text(str(value).encode("utf-8", "surrogateescape"))
    except UnicodeEncodeError:
        return decode_text(str(value).encode("utf-8", "replace"))


def _integer(value: Value, field: Field) -> float:
    number = value if isinstance(value, int) else float(value)
    if not math.isfinite(number) or not -(2**63) <= number < 2**64:
        raise OverflowError
    # An older server puts fractional seconds where the newer header has whole units.
    return number if field.is_time and number % 1 else int(number)
