"""A list of symbols in a file: one a line, all on one line, or a column of a table."""

import csv
import re
from typing import NamedTuple

from dtccli.errors import FileError, InvalidInput
from dtccli.files import decode_file

# Where a table has several of these, the earlier group wins.
_HEADINGS = (
    ("symbol", "symbols", "ticker"),
    ("tickers", "ticker symbol", "contract", "contracts", "instrument", "instruments"),
)
_FOOTERS = ("Total", "Totals", "Grand Total", "Grand total")  # in capitals, it may be a symbol
_DELIMITERS = ",;\t|"
_LIKE_A_SYMBOL = re.compile(r"[^\sa-z]+|[^\sA-Z]*\d[^\sA-Z]*")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return list(filter(None, self.cells))


def read_symbols(raw: bytes, name: object) -> list[str]:
    """Code pages agree on ASCII, so a legacy one matters only if a symbol goes beyond that."""
    try:
        return parse_symbols(decode_file(raw, name), name)
    except FileError:
        if b"\0" in raw:
            raise
    symbols = parse_symbols(decode_file(raw.decode("cp1252", "replace").encode(), name), name)
    for symbol in symbols:
        if not symbol.isascii():
            raise FileError(f"{name} is not UTF-8, so {symbol} may be misread. Save it as UTF-8.")
    return symbols


def parse_symbols(text: str, name: object) -> list[str]:
    lines = [re.sub(r"(^|\s)#.*|^sep=.$|^```.*", "", line) for line in text.split("\n")]
    found = _under_a_heading(lines, name)
    if found is None:
        found = _without_a_heading(lines, name)
    for row in found:
        if len(row.filled) > 1 or not all(each.isprintable() for each in row.cells):
            raise InvalidInput(
                f"{name}, line {row.line}: put one symbol on each line, "
                "or head their column `symbol`"
            )
    symbols = [symbol for row in found for symbol in row.filled if symbol not in _FOOTERS]
    if not symbols:
        raise InvalidInput(f"{name} lists no symbols")
    return symbols


def _rows(lines: list[str], delimiter: str, name: object) -> list[_Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InvalidInput(f"{name}, line {reader.line_num}: {error}") from None
    return [row for row in rows if row.filled]


def _column_in(cells: list[str]) -> int | None:
    words = [cell.lower() for cell in cells]
    return next((at for group in _HEADINGS for at, word in enumerate(words) if word in group), None)


def _under_a_heading(lines: list[str], name: object) -> list[_Row] | None:
    for at, line in enumerate(lines):
        delimiter = max(_DELIMITERS, key=line.count)
        if _column_in([cell.strip().strip('"') for cell in line.split(delimiter)]) is None:
            continue
        rows = _rows([""] * at + lines[at:], delimiter, name)
        if (column := _column_in(rows[0].cells)) is None:
            continue
        for above in _rows(lines[:at], delimiter, name) if len(rows[0].filled) == 1 else ():
            if all(map(_LIKE_A_SYMBOL.fullmatch, above.filled)):
                raise InvalidInput(
                    f"{name}, line {above.line}: {above.filled[0]} stands above the heading, so it "
                    "may be a title or a symbol. Start a title with #, or move the symbol down."
                )
        return [
            _Row(row.line, row.cells[column : column + 1])
            for row in rows
            if row.cells != rows[0].cells
        ]
    return None


def _without_a_heading(lines: list[str], name: object) -> list[_Row]:
    first = next(filter(str.strip, lines), "")
    # A bar can be part of a symbol, so only a heading shows that it divides columns.
    rows = _rows(lines, max(_DELIMITERS.rstrip("|"), key=first.count), name)
    if len(rows) == 1 and all(map(_LIKE_A_SYMBOL.fullmatch, rows[0].filled)):
        return [_Row(rows[0].line, [symbol]) for symbol in rows[0].filled]
    return rows
