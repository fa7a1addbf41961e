"""Messages as people read and write them, for `dtc wire` and `--trace`."""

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


def recognise(start: bytes, assumed: Encoding) -> Encoding:
    """The encoding of the message that starts so, where its first six bytes give that away."""
    if re.match(rb'\s*\{\s*"', start):
        return assumed if assumed.is_json else Encoding.JSON
    kind = MESSAGE_TYPES.get(int.from_bytes(start[2:4], "little"))
    if kind is None or len(start) < 6:
        return assumed
    is_logon = kind in (messages.LogonRequest, messages.LogonResponse)
    if is_logon or kind in (messages.EncodingRequest, messages.EncodingResponse):
        # Next comes a protobuf tag and its value, a VLS BaseSize, or a small protocol version.
        if start[5] or int.from_bytes(start[:2], "little") < 8:
            return Encoding.PROTOBUF
        return Encoding.VLS if is_logon and start[4] >= _LEAST_BASE_SIZE else Encoding.BINARY
    return Encoding.BINARY if assumed.is_json else assumed


def describe(message: Message, encoding: Encoding) -> dict[str, Value | None]:
    """The official names with the wire's values: unset is null only where the wire has no value."""
    if isinstance(message, Unknown):
        return {"Type": message.type, "Unknown": message.raw.hex()}
    return jsonform.to_object(message, nulls=encoding not in (Encoding.BINARY, Encoding.VLS))


def assemble(
    text: bytes, encoding: Encoding, *, array: bool | None, warn: Callable[[str], None]
) -> bytes:
    """The frame for one JSON object: the inverse of `describe`."""
    try:
        named = jsonform.parse(text)
        kind = MESSAGE_TYPES.get(number := _type_in(named))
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
        raise InvalidInput(f'the message has no "Type".{" Mind its case." * ("type" in named)}')
    if not re.fullmatch(r"-?\d{1,9}", number := str(named["Type"]).strip(), re.ASCII):
        raise InvalidInput(f'"Type" must be a number such as 101, not {named["Type"]!r:.40}')
    return int(number)


def trace_line(arrow: str, message: Message, encoding: Encoding) -> str:
    if isinstance(message, messages.LogonRequest) and message.Password:
        message = msgspec.structs.replace(message, Password=MASK)
    # ASCII only, so that no control character of a peer reaches the terminal.
    fields = json.dumps(describe(message, encoding), separators=(",", ":"))
    return f"{arrow} {type(message).__name__} {fields}"


def json_objects(text: str) -> Iterator[tuple[int, str]]:
    """Each JSON value in the text with its line number. An array stands for its items."""
    for line, value in _values(text, 1, _NOT_FILLER):
        yield from (
            _values(value[1:-1], line, _NOT_SEPARATOR) if value[0] == "[" else [(line, value)]
        )


def _values(text: str, line: int, opening: re.Pattern[str]) -> Iterator[tuple[int, str]]:
    decoder, at = json.JSONDecoder(strict=False), 0
    while start := opening.search(text, at):
        line += text.count("\n", at, start.start())
        try:
            at = decoder.raw_decode(text, start.start())[1]
        except (ValueError, RecursionError) as error:
            raise InvalidInput(f"line {line}: not valid JSON: {error}") from None
        yield line, text[start.start() : at]
        line += text.count("\n", start.start(), at)
