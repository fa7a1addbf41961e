"""This module splits delimited text and JSON into cells, half a megabyte at a time.

It finds the header and the rows. What the cells mean is left to `tablereading`.
"""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import pyarrow as pa
import pyarrow.csv
import pyarrow.json

from dtccli.files import text_encoding
from dtccli.store.history.columnnames import Unreadable, count_known, numbered_header
from dtccli.store.tables import ROW_GROUP_ROWS, Table

_BLOCK = 1 << 19
_OPENING = 1 << 16
_LINES_SEARCHED = 100  # for the header
_DELIMITERS = ",;\t|"
_BLANK = ' \t\n,;|"\x1a'
_FENCE = "```"
_COMMENTS = (_FENCE, "#", "//")
# Below the rows there may be a comment, a row of totals or a sentence.
_FOOTER = re.compile(
    r'(?i)[ \t,;|"]*(#\s|```|(grand )?totals?\b|sum\b|[a-z]+ [a-z]+ [a-z]{2}[^,;\t|]*$)'
)
_GZIP = b"\x1f\x8b"
_ARCHIVES = (_GZIP, b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")
_BINARY = (b"\xd0\xcf\x11\xe0", b"ARROW1", b"SCID", b"PAR1")
_TAR = b"ustar"
_PLACE_OF_TAR = 257


class Batch(NamedTuple):
    """A batch is some rows of a file, with a column for each title of its header."""

    cells: Table
    row_number: Callable[[int], int]
    """Gives the number by which a person finds the batch's nth row in the file."""


class _NumberedLines(NamedTuple):
    """A block is a run of lines, and the number of the first."""

    first: int
    lines: list[str]

    def after(self, count: int) -> "_NumberedLines":
        return _NumberedLines(self.first + count, self.lines[count:])


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as raw:
        return raw.read(len(_GZIP)) == _GZIP


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    """Open a file as text, and unpack it on the way if it is gzipped."""
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as raw:
            start = raw.read(_PLACE_OF_TAR + len(_TAR))
            if start.startswith(_ARCHIVES + _BINARY) or start[_PLACE_OF_TAR:] == _TAR:
                raise Unreadable(
                    "it is a workbook, an archive or other binary data. Unpack it or save it as CSV"
                )
            raw.seek(0)
            # Times and numbers are ASCII, so a legacy code page can only spoil what is passed over.
            with io.TextIOWrapper(raw, text_encoding(start), errors="replace") as file:
                yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Unreadable(f"it is gzipped, and damaged or cut short: {error}") from None


def _blocks(path: Path, size: int = _BLOCK) -> Iterator[_NumberedLines]:
    with _opened(path) as file:
        first = 1
        while lines := file.readlines(size):
            if "".join(lines).count('"') % 2:  # a quoted cell goes on in the next line
                for line in islice(file, _LINES_SEARCHED):
                    lines.append(line)
                    if line.count('"') % 2:
                        break
            yield _NumberedLines(first, lines)
            first += len(lines)


def _opening_lines(path: Path) -> list[str]:
    block = next(_blocks(path, _OPENING), _NumberedLines(1, []))
    return block.lines[:_LINES_SEARCHED]


def _without_comments(lines: list[str]) -> list[str]:
    return [line for line in lines if not line.startswith(_COMMENTS)]


def _buffer(lines: list[str]) -> Any:
    """Return the lines as Arrow's readers take them, though their stubs do not say so."""
    return pa.BufferReader("".join(lines).encode())


def _text_table(rows: Sequence[Sequence[str | None]], names: Sequence[str]) -> Table:
    columns = [pa.array([row[at] or None for row in rows], pa.string()) for at in range(len(names))]
    return pa.Table.from_arrays(columns, names=list(names))


def open_text(path: Path, given: Mapping[str, str]) -> "DelimitedText | JsonText":
    """Open a text file as what its content shows it to be."""
    lines = _without_comments(_opening_lines(path))
    if re.match(r"\s*(\{|\[\s*[{\]])", "".join(lines)):
        return JsonText(path)
    return DelimitedText(path, given)


class DelimitedText:
    """This is a table with commas, semicolons, tabs, bars or spaces between its cells."""

    def __init__(self, path: Path, given: Mapping[str, str]) -> None:
        self._path = path
        self.additions: list[str] = []
        """What the file holds beside the table, in words."""
        lines = _opening_lines(path)
        filled = [at for at, line in enumerate(lines) if line.strip(_BLANK)]
        filled = [at for at in filled if not re.fullmatch(r"sep=.\s*", lines[at])]
        self.delimiter = ","
        self.header: list[str] = []
        """It is empty if the file is."""
        self._lines_above = 0
        if not filled:
            if any(line.strip(_BLANK) for block in _blocks(path) for line in block.lines):
                raise Unreadable(f"it has no table in its first {_LINES_SEARCHED} lines")
            return
        place = max(filled, key=lambda at: _likeness_to_header(lines[at], given))
        self.delimiter = _delimiter_of(lines[place])
        self.header = _split(lines[place], self.delimiter)
        self._lines_above = place + 1
        if place > filled[0]:
            self._pass_over(lines[filled[0]], "above its header")
        if _is_data(self.header):
            self.header = numbered_header(len(self.header))
            self._lines_above = place
        else:
            self._pass_over_subheadings(lines)

    def _pass_over(self, line: str, where: str) -> None:
        self.additions.append(f"the line {line.strip()!r:.60} {where}")

    def _pass_over_subheadings(self, lines: list[str]) -> None:
        """Pass over a row of units, or the further rows of a header that pandas wrote."""
        for line in lines[self._lines_above :]:
            cells = _split(line, self.delimiter)
            if any(re.match(r"[-+$]?\d", cell) for cell in cells) and cells[0] != "Ticker":
                return
            self._lines_above += 1
            if any(cells):
                self._pass_over(line, "below its header")
            if cells and not any(cells[1:]) and count_known(cells, {}):
                self.header[0] = cells[0]  # pandas puts the name of the index here

    def batches(self) -> Iterator[Batch]:
        for whole in _blocks(self._path):
            block = whole.after(max(self._lines_above + 1 - whole.first, 0))
            lines = block.lines
            while lines and (_FOOTER.match(lines[-1]) or not lines[-1].strip(_BLANK)):
                if (last := lines.pop()).strip(_BLANK):
                    self._pass_over(last, "below its rows")
            if lines:
                yield Batch(self._cells(block), partial(self._row_number, block))

    def _cells(self, block: _NumberedLines) -> Table:
        names = numbered_header(len(self.header))
        if self.delimiter != " ":
            as_text = dict.fromkeys(names, pa.string())
            try:
                return pyarrow.csv.read_csv(
                    _buffer([line for line in block.lines if line.strip(_BLANK)]),
                    pyarrow.csv.ReadOptions(column_names=names),
                    pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                    pyarrow.csv.ConvertOptions(
                        column_types=as_text, null_values=[""], strings_can_be_null=True
                    ),
                ).rename_columns(self.header)
            except pa.ArrowInvalid:
                pass  # Python's reader is slower, but takes more and knows its line
        return _text_table([cells for _, cells in self._rows(block)], self.header)

    def _rows(self, block: _NumberedLines) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with the number of its line. A row of another width is refused."""
        width = len(self.header)
        needed = max(at for at, title in enumerate(self.header, 1) if title)
        lines = (line.strip(" \n\x1a") + "\n" for line in block.lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        for cells in reader:
            number = block.first + reader.line_num - 1
            if not "".join(cells).strip(_BLANK):
                continue
            if len(cells) < needed or any(cells[width:]):
                raise Unreadable(f"row {number} has {len(cells)} cells, and its header {width}")
            yield number, cells + [""] * (width - len(cells))

    def _row_number(self, block: _NumberedLines, index: int) -> int:
        return next(islice(self._rows(block), index, None))[0]


def _delimiter_of(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line)
    # Beside a tab or a semicolon, a comma is more likely part of a number.
    others = max(_DELIMITERS[1:], key=unquoted.count)
    if 2 * unquoted.count(others) >= max(unquoted.count(","), 1):
        return others
    return "," if "," in unquoted else " "


def _split(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _is_data(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return 2 * sum(bool(re.match(r"-?\d", cell)) for cell in filled) > len(filled)


def _likeness_to_header(line: str, given: Mapping[str, str]) -> tuple[bool, int, int]:
    """Rank a line: first by having delimiters, which prose lacks, then by its known titles."""
    delimiter = _delimiter_of(line)
    cells = _split(line, delimiter)
    known = 0 if _is_data(cells) else count_known(cells, given)
    return delimiter != " " and any(cells[1:]), known, len(cells)


class JsonText:
    """This is JSON with an object for each row: one on each line, or all in an array."""

    delimiter = ""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.additions: list[str] = []
        lines = _opening_lines(path)
        opening = [line.strip(", \n") for line in _without_comments(lines) if line.strip()]
        self.is_array = opening[0].startswith("[")
        self._has_row_per_line = not self.is_array or (
            opening[0] == "[" and "".join(opening[1:2]).endswith("}")
        )
        if self._has_row_per_line:
            rows = [
                _json_row(number, line) for number, line in _json_lines(_NumberedLines(1, lines))
            ]
        else:
            rows = self._whole_array()
        self.header = list(dict.fromkeys(key for row in rows for key in row))
        self._schema = pa.schema([(key, _json_type(key, rows)) for key in self.header])

    def _whole_array(self) -> list[dict[str, Any]]:
        lines = [line for block in _blocks(self._path) for line in block.lines]
        try:
            rows = json.loads("".join(_without_comments(lines)))
        except json.JSONDecodeError as error:
            near = error.doc[max(error.pos - 30, 0) : error.pos + 10]
            raise Unreadable(f"it is not valid JSON near {near!r}: {error.msg}") from None
        if not all(isinstance(row, dict) for row in rows):
            raise Unreadable("its array does not hold an object for each row")
        return list(rows)

    def batches(self) -> Iterator[Batch]:
        if not self._has_row_per_line:
            rows = self._whole_array()
            for start in range(0, len(rows), ROW_GROUP_ROWS):
                cells = self._as_text(rows[start : start + ROW_GROUP_ROWS])
                yield Batch(cells, partial(counted_from, start + 1))
            return
        for block in _blocks(self._path):
            if len(cells := self._cells(block)):
                yield Batch(cells, partial(_json_row_number, block))

    def _cells(self, block: _NumberedLines) -> Table:
        lines = block.lines
        if self.is_array:
            lines = [line.strip("[], \n") + "\n" for line in lines]
        options = pyarrow.json.ParseOptions(explicit_schema=self._schema)
        try:
            return pyarrow.json.read_json(_buffer(lines), parse_options=options)
        except pa.ArrowInvalid:  # Python's reader takes mixed types, and knows its line
            comments = (line for line in lines if line.lstrip().startswith(_COMMENTS))
            self.additions += [f"the line {line.strip()!r:.60}" for line in islice(comments, 1)]
            return self._as_text([_json_row(number, line) for number, line in _json_lines(block)])

    def _as_text(self, rows: list[dict[str, Any]]) -> Table:
        keys = list(dict.fromkeys([*self.header, *(key for row in rows for key in row)]))
        cells = [[None if row.get(key) is None else str(row[key]) for key in keys] for row in rows]
        return _text_table(cells, keys)


def counted_from(first: int, index: int) -> int:
    return first + index


def _json_lines(block: _NumberedLines) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(block.lines, block.first):
        text = line.strip("[], \t\n\x1a")
        if text and not text.startswith(_COMMENTS):
            yield number, text


def _json_row_number(block: _NumberedLines, index: int) -> int:
    return next(islice(_json_lines(block), index, None))[0]


def _json_row(number: int, line: str) -> dict[str, Any]:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        raise Unreadable(f"row {number} is not a whole JSON object: {line!r:.60}")
    return row


def _json_type(key: str, rows: list[dict[str, Any]]) -> pa.DataType:
    """Choose a key's type. Left to itself, Arrow would read times and drop their zones."""
    values = [row[key] for row in rows if row.get(key) is not None]
    if key == "side" or any(isinstance(value, str) for value in values):
        return pa.string()
    if values and all(isinstance(value, bool) for value in values):
        return pa.bool_()
    is_beyond_floats = any(isinstance(value, int) and value > 2**53 for value in values)
    return pa.int64() if is_beyond_floats else pa.float64()
