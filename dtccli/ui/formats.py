"""Records in the machine formats: JSON, JSON lines and CSV."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec

from dtccli.model.prices import format_number
from dtccli.model.times import format_time
from dtccli.ui.text import printable

Record = Mapping[str, Any]

_ENCODER = msgspec.json.Encoder(decimal_format="number")
_NOT_PLAIN_ASCII = re.compile("[^\x00-\x7e]")


def record_of(item: Any) -> Record:
    if isinstance(item, Mapping):
        return item
    return dict(item.as_record() if hasattr(item, "as_record") else msgspec.structs.asdict(item))


def to_json(value: object, *, indent: bool = False) -> str:
    """ASCII only, which any console shows and no terminal acts on."""
    encoded = _ENCODER.encode(value)
    text = (msgspec.json.format(encoded) if indent else encoded).decode()
    return _NOT_PLAIN_ASCII.sub(lambda found: _escaped(found[0]), text)


def _escaped(character: str) -> str:
    return "\\u007f" if character == "\x7f" else json.dumps(character)[1:-1]


def flattened(record: Record) -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in record.items():
        nested = isinstance(value, Mapping)
        flat |= (
            {f"{key}_{inner}": each for inner, each in value.items()} if nested else {key: value}
        )
    return flat


def to_csv(records: Iterable[Record], keys: Sequence[str], *, header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(keys)
    writer.writerows([_csv_cell(record.get(key)) for key in keys] for record in records)
    return text.getvalue()


def _csv_cell(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return format_time(value)
    if value is None or isinstance(value, int | float | Decimal):
        return format_number(value)
    text = printable(str(value))
    # The apostrophe tells a spreadsheet that this is text, not a formula.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def render(records: Sequence[Record], keys: Sequence[str], form: str) -> str:
    if form == "json":
        return to_json(records, indent=True) + "\n"
    if form == "jsonl":
        return "".join(to_json(record) + "\n" for record in records)
    flat = [flattened(record) for record in records]
    return to_csv(flat, list(dict.fromkeys(key for row in flat for key in row)) or keys)
