"""A list of symbols in a file: one a line, or the `symbol` column of a CSV."""

import csv
import re

from dtccli.errors import InvalidInput

_HEADINGS = ("symbol", "symbols", "ticker")


def parse_symbols(text: str, name: object) -> list[str]:
    lines = [re.sub(r"(^|\s)#.*|^sep=.$", "", line).strip() for line in text.split("\n")]
    first = next(filter(None, lines), "")
    reader = csv.reader(lines, delimiter=max(",;\t", key=first.count), skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InvalidInput(f"{name}, line {reader.line_num}: {error}") from None
    rows = [(number, cells) for number, cells in rows if any(cells)]
    headings = [cell.lower() for cell in rows[0][1]] if rows else []
    column = next((at for at, heading in enumerate(headings) if heading in _HEADINGS), None)
    symbols = []
    for number, cells in rows if column is None else rows[1:]:
        found = list(filter(None, cells if column is None else cells[column : column + 1]))
        if len(found) > 1 or not all(each.isprintable() for each in found):
            raise InvalidInput(
                f"{name}, line {number}: put one symbol on each line, or head their column `symbol`"
            )
        symbols += found
    if not symbols:
        raise InvalidInput(f"{name} lists no symbols")
    return symbols
