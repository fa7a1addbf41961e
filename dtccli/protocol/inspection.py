"""Shows and reads messages in the form that people use, for `dtc wire` and `--trace`."""

import json
import re
from collections.abc import Callable, Iterator

import msgspec

from dtccli.errors import InvalidInput, ProtocolError, did_you_mean
from dtccli.protocol import jsonform, messages
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown, Value
from dtccli.protocol.masking import MASK
from dtccli.protocol.registry import MESSAGE_TYPES

_LEAST_BASE_SIZE = 20
_NOT_FILLER = re.compile(r"[^\s\0]")
_NOT_SEPARATOR = re.compile(r"[^\s,]")
_LEAST_BINARY_SIZE = 8  # the header and the protocol version


def recognise(start: bytes, assumed: Encoding) -> Encoding:
    """Return the encoding that a message's first six bytes give away, or else `assumed`."""
    if re.match(rb'\s*\{\s*"', start):
        return assumed if assumed.is_json else Encoding.JSON
    kind = MESSAGE_TYPES.get(int.from_bytes(start[2:4], "little"))
    if kind is None or len(start) < 6:
        return assumed
    is_logon = kind in (messages.LogonRequest, messages.LogonResponse)
    if is_logon or kind in (messages.EncodingRequest, messages.EncodingResponse):
        # After the header comes a protobuf tag and its value, or else a VLS BaseSize or a small
        # protocol version, whose second byte is 0.
        size = int.from_bytes(start[:2], "little")
        first_byte, second_byte = start[4:6]
        if second_byte or size < _LEAST_BINARY_SIZE:
            return Encoding.PROTOBUF
        if is_logon and first_byte >= _LEAST_BASE_SIZE:
            return Encoding.VLS
        return Encoding.BINARY
    return Encoding.BINARY if assumed.is_json else assumed


def describe(message: Message, encoding: Encoding) -> dict[str, Value | None]:
    """Return the official names with the wire's values, and null where the wire has none."""
    if isinstance(message, Unknown):
        return {"Type": message.type, "Unknown": message.raw.hex()}
    return jsonform.to_object(message, nulls=encoding not in (Encoding.BINARY, Encoding.VLS))


def assemble(
    text: bytes, encoding: Encoding, *, array: bool | None, warn: Callable[[str], None]
) -> bytes:
    """Return the frame for one JSON object. This is the inverse of `describe`."""
    try:
        named = jsonform.parse(text)
        number = _type_in(named)
        kind = MESSAGE_TYPES.get(number)
        message = jsonform.from_object(kind, named) if kind else None
    except ProtocolError as error:
        raise InvalidInput(str(error)) from None
    if message is None:
        try:
            return bytes.fromhex(named["Unknown"])
        except (KeyError, TypeError, ValueError):
            raise InvalidInput(f"there is no message of Type {number}") from None
    known = jsonform.fields_by_name(type(message))
    for key in sorted(named.keys() - known.keys() - {"Type", "Size", "F"}):
        warn(f"{type(message).__name__} has no field {key}; skipped.{did_you_mean(key, known)}")
    return encode(message, encoding, array=array)


def _type_in(named: object) -> int:
    if not isinstance(named, dict):
        raise InvalidInput(f'a message is an object such as {{"Type":3}}, not {named!r:.40}')
    if "Type" not in named:
        hint = " Mind its case." if "type" in named else ""
        raise InvalidInput(f'the message has no "Type".{hint}')
    number = str(named["Type"]).strip()
    if not re.fullmatch(r"-?\d{1,9}", number, re.ASCII):
        raise InvalidInput(f'"Type" must be a number such as 101, not {named["Type"]!r:.40}')
    return int(number)


def trace_line(arrow: str, message: Message, encoding: Encoding) -> str:
    if isinstance(message, messages.LogonRequest) and message.Password:
        message = msgspec.structs.replace(message, Password=MASK)
    # ASCII only, so that no control character of a peer reaches the terminal.
    fields = json.dumps(describe(message, encoding), separators=(",", ":"))
    return f"{arrow} {type(message).__name__} {fields}"


def json_objects(text: str) -> Iterator[tuple[int, str]]:
    """Yield each JSON value in the text with its line number. An array stands for its items."""
    for line, value in _values(text, 1, _NOT_FILLER):
        if value.startswith("["):
            yield from _values(value[1:-1], line, _NOT_SEPARATOR)
        else:
            yield line, value


def _values(text: str, line: int, opening: re.Pattern[str]) -> Iterator[tuple[int, str]]:
    """Yield the line and the text of each value. `opening` finds where the next one starts."""
    decoder = json.JSONDecoder(strict=False)
    end = 0
    while found := opening.search(text, end):
        start = found.start()
        line += text.count("\n", end, start)
        try:
            _, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise InvalidInput(f"line {line}: not valid JSON: {error}") from None
        yield line, text[start:end]
        line += text.count("\n", start, end)
