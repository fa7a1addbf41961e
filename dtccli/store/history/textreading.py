"""Reading our CSV and JSON lines files back, also after another program has saved them again."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json

from dtccli.errors import FileError
from dtccli.files import text_encoding
from dtccli.store.tables import TIME, Table, Texts, format_of

_BLOCK = 4 << 20
_ISO_WITH_ZONE = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)$"
# The mark between thousands, the decimal mark that goes with it, and what proves them.
_GROUPINGS = (
    (",", r"\.", r"\d,\d{3}\.\d"),
    (r"\.", ",", r"\d\.\d{3},\d"),
    ("[ \xa0\u202f']", "[.,]", "\\d[ \xa0\u202f']\\d{3}"),
)
_ADVICE = "It is untouched; --force downloads it anew."


class _Unreadable(ValueError):
    pass


class _Added(Exception):
    """Something of the user's, so --force is the wrong advice."""


def read_tables(path: Path, schema: pa.Schema, *, to_update: bool = True) -> Iterator[Table]:
    form = format_of(path)
    if form == "json" and to_update:
        raise FileError(f"{path} is a JSON array, which cannot be updated. Use .jsonl or .parquet.")
    try:
        yield from _csv_tables(path, schema) if form == "csv" else _jsonl_tables(path, schema)
    except _Added as error:
        if not to_update:
            raise FileError(
                f"cannot read {path}: it has {error}, which dtc does not write"
            ) from None
        raise FileError(
            f"cannot update {path}: it has {error}, which dtc does not write and would lose. "
            "It is untouched. Keep your additions in a copy, and take them out of this file."
        ) from None
    except (ValueError, OSError, csv.Error) as error:
        advice = f" {_ADVICE}" * to_update
        raise FileError(f"cannot read {path}: {str(error).rstrip('.')}.{advice}") from None


def first_line(path: Path) -> str:
    """The header, or the first object: either names the columns."""
    lines = next(_blocks(path), [])
    return next((line.lower() for line in lines[:20] if "time" in line.lower()), "")


def _blocks(path: Path) -> Iterator[list[str]]:
    """The lines that hold something, a few megabytes at a time."""
    with path.open("rb") as raw:
        encoding = text_encoding(raw.read(4))
    # Our own cells are ASCII, so a legacy code page can only be in what is refused by name.
    with path.open(encoding=encoding, errors="replace") as file:
        while lines := file.readlines(_BLOCK):
            if kept := [line for line in lines if line.strip(' \t\n,;"\x1a')]:
                yield kept


def _jsonl_tables(path: Path, schema: pa.Schema) -> Iterator[Table]:
    as_text = schema.set(0, pa.field("time", pa.string()))
    options = pyarrow.json.ParseOptions(explicit_schema=as_text, unexpected_field_behavior="infer")
    for lines in _blocks(path):
        if format_of(path) == "json":  # dtc writes an array with one object on each line
            lines = [f"{each}\n" for line in lines if (each := line.strip("[], \n"))]
            if not lines:
                continue
        table = pyarrow.json.read_json(_buffer(lines), parse_options=options)  # type: ignore[arg-type]
        _refuse_added(table.column_names, schema)
        yield table.set_column(0, "time", _times(table["time"]))


def _csv_tables(path: Path, schema: pa.Schema) -> Iterator[Table]:
    header: list[str] = []
    delimiter = ","
    for lines in _blocks(path):
        if not header:
            if re.fullmatch(r"sep=.\s*", lines[0]):
                del lines[0]
            first = lines.pop(0) if lines else ""
            if any(all(name in line.lower() for name in schema.names) for line in lines[:20]) and (
                "time" not in first.lower()
            ):
                raise _Added(f"the line {first.strip()!r:.60} above its header")
            delimiter = max(",;\t|", key=first.count)
            header = _header(first, delimiter, schema)
        if lines:
            text = pyarrow.csv.read_csv(
                _buffer(lines),  # type: ignore[arg-type]
                pyarrow.csv.ReadOptions(column_names=header),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(header, pa.string())),
            )
            yield _typed(text, schema, decimal_comma=delimiter != ",")


def _buffer(lines: list[str]) -> pa.BufferReader:
    """The readers take this, though their stubs list only paths and Python files."""
    return pa.BufferReader("".join(lines).encode())


def _header(line: str, delimiter: str, schema: pa.Schema) -> list[str]:
    titles = next(csv.reader([line], delimiter=delimiter), [])
    names = [title.strip().lower().replace(" ", "_") for title in titles]
    # An added column is named as the user wrote it.
    names = [n if n in schema.names else t.strip() for n, t in zip(names, titles, strict=True)]
    if set(schema.names) <= set(names):
        _refuse_added(names, schema)
    elif "time" in names:
        missing = (name for name in schema.names if name not in names)
        raise _Unreadable(f"its header lacks {', '.join(missing)}")
    if sorted(filter(None, names)) != sorted(schema.names):
        raise _Unreadable(f"its header is {line.strip()!r:.90}, not {','.join(schema.names)}")
    return [name or f"unnamed {place}" for place, name in enumerate(names)]


def _refuse_added(names: list[str], schema: pa.Schema) -> None:
    if added := [repr(name) for name in names if name and name not in schema.names]:
        noun = "columns" if len(added) > 1 else "column"
        raise _Added(f"the {noun} {', '.join(added)}")


def _typed(text: Table, schema: pa.Schema, *, decimal_comma: bool) -> Table:
    cells = {name: pc.utf8_trim_whitespace(text[name]) for name in text.column_names}
    cells = {
        name: pc.if_else(pc.equal(cell, pa.scalar("")), None, cell) for name, cell in cells.items()
    }
    for place, name in enumerate(cells, 1):
        if name not in schema.names and cells[name].null_count < text.num_rows:
            raise _Added(f"a column with no name (number {place})")
    numeric = [field.name for field in schema if field.type not in (TIME, pa.string())]
    cells |= _ungrouped({name: cells[name] for name in numeric})
    if decimal_comma and any(_first(cells[name], ",") for name in numeric):
        for name in numeric:
            _refuse(
                cells[name], r"\.", f"{name} {{!r}} has a point, where other numbers have commas"
            )
            cells[name] = pc.replace_substring(cells[name], ",", ".")
    for name in numeric:
        # Spreadsheets shorten big numbers to this, and the lost digits cannot be told from zeros.
        _refuse(cells[name], r"E\+[1-9]\d$", f"{name} {{!r}} has been rounded")
    if "side" in cells:
        cells["side"] = pc.utf8_lower(cells["side"])
        _refuse(cells["side"], r"^(buy|sell)$", "side {!r} is not buy or sell", matching=False)
    columns = [
        _times(cells["time"]),
        *(
            cells[field.name].cast(pa.float64()).cast(field.type)
            if field.name in numeric
            else cells[field.name]
            for field in list(schema)[1:]
        ),
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _ungrouped(numbers: dict[str, Texts]) -> dict[str, Texts]:
    """Without thousands separators, if a number shows beyond doubt which mark they are."""
    for mark, point, proof in _GROUPINGS:
        if any(_first(column, proof) for column in numbers.values()):
            grouped = rf"^-?[1-9]\d{{0,2}}({mark}\d{{3}})+({point}\d+)?$"
            return {
                name: pc.if_else(
                    pc.match_substring_regex(column, grouped),
                    pc.replace_substring_regex(column, mark, ""),
                    column,
                )
                for name, column in numbers.items()
            }
    return numbers


def _times(text: Texts) -> "pa.ChunkedArray[pa.Scalar[pa.DataType]]":
    complaint = "time {!r} is not ISO 8601 with a zone; a spreadsheet may have changed it"
    _refuse(text.fill_null(pa.scalar("")), _ISO_WITH_ZONE, complaint, matching=False)
    return text.cast(TIME)


def _first(column: Texts, pattern: str, *, matching: bool = True) -> list[str]:
    found = pc.match_substring_regex(column, pattern)
    first = column.filter(found if matching else pc.invert(found))[:1]
    return [value for value in first.to_pylist() if value is not None]


def _refuse(column: Texts, pattern: str, complaint: str, *, matching: bool = True) -> None:
    for value in _first(column, pattern, matching=matching):
        raise _Unreadable(complaint.format(value[:40]))
