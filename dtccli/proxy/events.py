"""Defines the events that the proxy reports, and renders each for a person or a program."""

from datetime import UTC, datetime
from typing import NamedTuple

from dtccli.config.zones import shown
from dtccli.model.times import format_time
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from dtccli.protocol.inspection import describe, trace_line
from dtccli.ui.formats import to_json
from dtccli.ui.text import counted, printable

CLIENT = "client"
SERVER = "server"
_ARROWS = {CLIENT: "->", SERVER: "<-", None: "--"}


class Decoded(NamedTuple):
    """This event is a message that could be read."""

    message: Message
    encoding: Encoding


class Undecoded(NamedTuple):
    """This event is a run of bytes that could not be read as a message."""

    reason: str
    size: int
    data: bytes | None
    """None where it may hold a password that cannot be masked."""


class ProxyNote(NamedTuple):
    """This event concerns the connection or the proxy, such as "open", "close" or "skipped"."""

    kind: str
    text: str


ProxyEvent = Decoded | Undecoded | ProxyNote


class Origin(NamedTuple):
    """An origin tells when an event happened, on which connection, and from which side."""

    time: float
    connection: int | None = None
    side: str | None = None


def readable_line(origin: Origin, event: ProxyEvent) -> str:
    start = _line_start(origin)
    if isinstance(event, Decoded):
        return trace_line(start, event.message, event.encoding)
    if isinstance(event, ProxyNote):
        if not event.text:
            return f"{start} {event.kind}"
        return f"{start} {event.kind}: {printable(event.text)}"
    if event.data is None:
        data = "not shown, as they may hold a password"
    else:
        data = repr(event.data).removeprefix("b")
    return f"{start} {counted(event.size, 'byte')} undecoded ({printable(event.reason)}): {data}"


def _line_start(origin: Origin) -> str:
    time = shown(datetime.fromtimestamp(origin.time, UTC)).time().isoformat("milliseconds")
    arrow = _ARROWS[origin.side]
    if origin.connection:
        return f"{time} #{origin.connection} {arrow}"
    return f"{time} {arrow}"


def json_line(origin: Origin, event: ProxyEvent) -> str:
    record: dict[str, object] = {
        "time": format_time(datetime.fromtimestamp(origin.time, UTC)),
        "connection": origin.connection,
        "from": origin.side,
    }
    if isinstance(event, Decoded):
        record |= {
            "event": "message",
            "encoding": event.encoding.label,
            "name": type(event.message).__name__,
            "message": describe(event.message, event.encoding),
        }
    elif isinstance(event, ProxyNote):
        record |= {"event": event.kind, "text": event.text or None}
    else:
        data = None if event.data is None else event.data.hex()
        record |= {"event": "undecoded", "text": event.reason, "size": event.size, "hex": data}
    return to_json(record)
