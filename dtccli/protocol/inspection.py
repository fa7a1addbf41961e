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

MASK = "********"
_NOT_FILLER = re.compile(r"[^\s\0]")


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
        message = jsonform.decode(text)
    except ProtocolError as error:
        raise InvalidInput(str(error)) from None
    named = jsonform.parse(text)
    if isinstance(message, Unknown):
        try:
            return bytes.fromhex(named["Unknown"])
        except (KeyError, TypeError, ValueError):
            raise InvalidInput(f"there is no message of Type {message.type}") from None
    known = jsonform.fields_by_name(type(message))
    for key in sorted(named.keys() - known.keys() - {"Type", "Size", "F"}):
        warn(f"{type(message).__name__} has no field {key}; skipped.{did_you_mean(key, known)}")
    return encode(message, encoding, array=array)


def trace_line(arrow: str, message: Message, encoding: Encoding) -> str:
    if isinstance(message, messages.LogonRequest) and message.Password:
        message = msgspec.structs.replace(message, Password=MASK)
    # ASCII only, so that no control character of a peer reaches the terminal.
    fields = json.dumps(describe(message, encoding), separators=(",", ":"))
    return f"{arrow} {type(message).__name__} {fields}"


def json_objects(text: str) -> Iterator[tuple[int, str]]:
    """Each JSON value in the text with its line number, whether on one line or several."""
    decoder, at, line = json.JSONDecoder(strict=False), 0, 1
    while start := _NOT_FILLER.search(text, at):
        line += text.count("\n", at, start.start())
        try:
            at = decoder.raw_decode(text, start.start())[1]
        except (ValueError, RecursionError) as error:
            raise InvalidInput(f"line {line}: not valid JSON: {error}") from None
        yield line, text[start.start() : at]
        line += text.count("\n", start.start(), at)
