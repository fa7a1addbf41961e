"""What the proxy reports, as a line for a person or for a program."""

from datetime import UTC, datetime
from typing import NamedTuple

from dtccli.config.zones import shown
from dtccli.model.times import format_time
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from dtccli.protocol.inspection import describe, trace_line
from dtccli.ui.formats import to_json
from dtccli.ui.text import counted, printable

CLIENT, SERVER = "client", "server"
_ARROWS = {CLIENT: "->", SERVER: "<-", None: "--"}


class Decoded(NamedTuple):
    message: Message
    encoding: Encoding


class Undecoded(NamedTuple):
    reason: str
    size: int
    data: bytes | None
    """None where it may hold a password that cannot be masked."""


class Note(NamedTuple):
    event: str
    text: str


Entry = Decoded | Undecoded | Note


class Origin(NamedTuple):
    time: float
    connection: int | None = None
    side: str | None = None


def readable_line(origin: Origin, entry: Entry) -> str:
    clock = shown(datetime.fromtimestamp(origin.time, UTC)).time().isoformat("milliseconds")
    start = f"{clock} {f'#{origin.connection} ' * bool(origin.connection)}{_ARROWS[origin.side]}"
    if isinstance(entry, Decoded):
        return trace_line(start, *entry)
    if isinstance(entry, Note):
        return f"{start} {entry.event}{': ' * bool(entry.text)}{printable(entry.text)}"
    data = "not shown, as they may hold a password" if entry.data is None else repr(entry.data)[1:]
    return f"{start} {counted(entry.size, 'byte')} undecoded ({printable(entry.reason)}): {data}"


def json_line(origin: Origin, entry: Entry) -> str:
    record: dict[str, object] = {
        "time": format_time(datetime.fromtimestamp(origin.time, UTC)),
        "connection": origin.connection,
        "from": origin.side,
    }
    if isinstance(entry, Decoded):
        record |= {
            "event": "message",
            "encoding": entry.encoding.label,
            "name": type(entry.message).__name__,
            "message": describe(*entry),
        }
    elif isinstance(entry, Note):
        record |= {"event": entry.event, "text": entry.text or None}
    else:
        data = None if entry.data is None else entry.data.hex()
        record |= {"event": "undecoded", "text": entry.reason, "size": entry.size, "hex": data}
    return to_json(record)
