"""Records in the machine formats: JSON, JSON lines and CSV."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import Any

import msgspec

from dtccli.model.prices import format_number
from dtccli.model.times import format_time
from dtccli.plaintext import spreadsheet_text

Record = Mapping[str, Any]

_ENCODER = msgspec.json.Encoder(decimal_format="number")
_NOT_PLAIN_ASCII = re.compile("[^\x00-\x7e]")


def record_of(item: Any) -> Record:
    """Return the keys and values of a mapping, an object with `as_record`, or a struct."""
    if isinstance(item, Mapping):
        return item
    if hasattr(item, "as_record"):
        return dict(item.as_record())
    return msgspec.structs.asdict(item)


def to_json(value: object, *, indent: bool = False) -> str:
    """Return JSON in ASCII only, which any console shows and no terminal acts on."""
    encoded = _ENCODER.encode(value)
    if indent:
        encoded = msgspec.json.format(encoded)
    return _in_plain_ascii(encoded.decode())


def columns_to_json_lines(columns: Mapping[str, Sequence[object]]) -> str:
    """Return a line of JSON for each row, given a list of values for each key."""
    rows = map(_row_class(tuple(columns)), *columns.values())
    return _in_plain_ascii(_ENCODER.encode_lines(rows).decode())


@cache
def _row_class(keys: tuple[str, ...]) -> type[msgspec.Struct]:
    return msgspec.defstruct("Row", keys, gc=False)  # far cheaper to make than a dict


def _in_plain_ascii(text: str) -> str:
    if text.isascii() and "\x7f" not in text:  # the usual case, which spares a slow search
        return text
    return _NOT_PLAIN_ASCII.sub(lambda found: _escaped(found[0]), text)


def _escaped(character: str) -> str:
    if character == "\x7f":
        return "\\u007f"
    return json.dumps(character).strip('"')


def flattened(record: Record) -> dict[str, object]:
    """Lift nested values to the top, so that `{"a": {"b": 1}}` becomes `{"a_b": 1}`."""
    flat: dict[str, object] = {}
    for key, value in record.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}_{inner}": each for inner, each in value.items()}
        else:
            flat[key] = value
    return flat


def to_csv(records: Iterable[Record], keys: Sequence[str], *, header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(keys)
    writer.writerows([_csv_cell(record.get(key)) for key in keys] for record in records)
    return text.getvalue()


def columns_to_csv(columns: Mapping[str, Sequence[object]]) -> str:
    """Return a line of CSV for each row, with no header. Each distinct value is shown once."""
    cells = [map(cache(_csv_cell), values) for values in columns.values()]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue()


def _csv_cell(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return format_time(value)
    if value is None or isinstance(value, int | float | Decimal):
        return format_number(value)
    return spreadsheet_text(str(value))


def render(records: Sequence[Record], keys: Sequence[str], form: str) -> str:
    """Return the records as json, jsonl or csv. `keys` head a CSV that has no records."""
    if form == "json":
        return to_json(records, indent=True) + "\n"
    if form == "jsonl":
        return "".join(to_json(record) + "\n" for record in records)
    flat = [flattened(record) for record in records]
    found_keys = list(dict.fromkeys(key for row in flat for key in row))
    return to_csv(flat, found_keys or keys)
