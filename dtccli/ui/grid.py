"""Laying cells out in columns. Where they do not fit, columns go: a number is never cut."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from rich.cells import cell_len
from rich.text import Text

from dtccli.config.zones import shown_zone
from dtccli.ui import palette
from dtccli.ui.text import printable

GAP = "  "


class Column(NamedTuple):
    """A table's column: the key of the records that it shows, and how it shows them."""

    key: str
    title: str = ""
    """The heading, if not the key. In it, UTC stands for the zone in which times are shown."""
    right: bool = False
    """Whether it is aligned to the right."""
    drop: int = 0
    """On a narrow terminal, the column with the highest number goes first, and 0 always stays.

    Any number but 0 also hides a column that is empty. So -1 stays unless it is empty.
    """
    kind: str = ""
    """`price` or `average` for the instrument's format, `money` for two decimals, `share` for %.

    `result` is money that was won or lost.
    """

    @property
    def heading(self) -> str:
        return self.title.replace("UTC", shown_zone()) or self.key.replace("_", " ").upper()


class Cell(NamedTuple):
    text: str
    style: str = ""


def grid(
    columns: Sequence[Column], rows: Sequence[Sequence[Cell]], width: int | None, gap: str = GAP
) -> list[Text]:
    """Return a heading line, then a line for each row, dropping columns to fit `width`."""
    lines = [[Cell(column.heading, palette.HEADING) for column in columns], *rows]
    lines = [[Cell(printable(cell.text), cell.style) for cell in line] for line in lines]
    widths = {at: max(cell_len(line[at].text) for line in lines) for at in range(len(columns))}
    if width:
        droppable = [at for at in widths if columns[at].drop > 0]
        for at in sorted(droppable, key=lambda at: columns[at].drop, reverse=True):
            if sum(widths.values()) + len(gap) * (len(widths) - 1) > width:
                del widths[at]
    return [_line(line, columns, widths, gap) for line in lines]


def _line(
    cells: Sequence[Cell], columns: Sequence[Column], widths: dict[int, int], gap: str
) -> Text:
    """Lay out one row. `widths` holds the columns that are shown, by index."""
    line = Text()
    separator = ""
    for at, width in widths.items():
        cell = cells[at]
        padding = " " * (width - cell_len(cell.text))
        if columns[at].right:
            line.append(separator + padding)
            line.append(cell.text, cell.style)
        else:
            line.append(separator)
            line.append(cell.text, cell.style)
            line.append(padding)
        separator = gap
    line.rstrip()
    return line


def fit(line: Text, width: int) -> Text:
    """Shorten a line between words, since part of a price reads as another price."""
    if line.cell_len <= width:
        return line
    line = line.copy()
    line.truncate(width + 1)
    return line[: max(line.plain.rfind(" "), 0)]


def wrap(line: Text, width: int) -> list[Text]:
    """Break a line between words, so that nothing is lost. A word wider than a line is split."""
    lines = []
    while len(line) > 1 and line.cell_len > width:
        end = _characters_within(line.plain, width)
        space = line.plain.rfind(" ", 0, end + 1)
        if line.plain[: max(space, 0)].strip():
            lines.append(line[:space])
            line = line[space + 1 :]
        else:
            lines.append(line[:end])
            line = line[end:]
    return [*lines, line] if line.plain.strip() else lines


def _characters_within(text: str, width: int) -> int:
    """Return how many characters fit, since some take two cells. The first always counts."""
    ends = accumulate(map(cell_len, text[:width]))
    return max(sum(end <= width for end in ends), 1)


def count_fitting(parts: Sequence[Text], gap: int, width: int) -> int:
    """Return how many of the parts fit whole on one line, `gap` apart. The first always counts."""
    ends = accumulate(part.cell_len + gap for part in parts)
    return max(sum(end - gap <= width for end in ends), 1)
