"""Reads a list of symbols from a file: one a line, all on one line, or a column of a table."""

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
# A bar can be part of a symbol, so only a heading shows that it divides columns.
_DELIMITERS_WITHOUT_HEADING = ",;\t"
_IGNORED = re.compile(r"(^|\s)#.*|^sep=.$|^```.*")  # a comment, Excel's hint, a Markdown fence
# It has no spaces, and is either in capitals, or in small letters with a digit.
_LIKE_A_SYMBOL = re.compile(r"[^\sa-z]+|[^\sA-Z]*\d[^\sA-Z]*")


class _FileRow(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def looks_like_symbols(self) -> bool:
        return all(_LIKE_A_SYMBOL.fullmatch(cell) for cell in self.filled)


def read_symbols(raw: bytes, name: object) -> list[str]:
    """Return the symbols in a file's bytes. `name` names the file in errors.

    Code pages agree on ASCII, so a legacy one matters only if a symbol goes beyond that.
    """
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
    lines = [_IGNORED.sub("", line) for line in text.split("\n")]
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


def _rows(lines: list[str], delimiter: str, name: object) -> list[_FileRow]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_FileRow(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InvalidInput(f"{name}, line {reader.line_num}: {error}") from None
    return [row for row in rows if row.filled]


def _symbol_column(cells: list[str]) -> int | None:
    """Return the index of the cell that heads a column of symbols, if any does."""
    for headings in _HEADINGS:
        for column, cell in enumerate(cells):
            if cell.lower() in headings:
                return column
    return None


def _under_a_heading(lines: list[str], name: object) -> list[_FileRow] | None:
    """Return the cells below the first heading of a symbol column, or None if there is none."""
    for at, line in enumerate(lines):
        delimiter = max(_DELIMITERS, key=line.count)
        rough_cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
        if _symbol_column(rough_cells) is None:
            continue
        blanked = [""] * at + lines[at:]  # so that the rows keep their line numbers
        heading, *rows = _rows(blanked, delimiter, name)
        column = _symbol_column(heading.cells)
        if column is None:
            continue
        if len(heading.filled) == 1:
            _refuse_symbols_above(_rows(lines[:at], delimiter, name), name)
        return [
            _FileRow(row.line, row.cells[column : column + 1])
            for row in rows
            if row.cells != heading.cells  # a long export may repeat its heading
        ]
    return None


def _refuse_symbols_above(rows: list[_FileRow], name: object) -> None:
    for row in rows:
        if row.looks_like_symbols:
            raise InvalidInput(
                f"{name}, line {row.line}: {row.filled[0]} stands above the heading, so it "
                "may be a title or a symbol. Start a title with #, or move the symbol down."
            )


def _without_a_heading(lines: list[str], name: object) -> list[_FileRow]:
    """Return the rows as they are, except that a lone row of symbols becomes a row for each."""
    filled_lines = [line for line in lines if line.strip()]
    first_line = filled_lines[0] if filled_lines else ""
    delimiter = max(_DELIMITERS_WITHOUT_HEADING, key=first_line.count)
    rows = _rows(lines, delimiter, name)
    if len(rows) == 1 and rows[0].looks_like_symbols:
        return [_FileRow(rows[0].line, [symbol]) for symbol in rows[0].filled]
    return rows
