"""Laying cells out in columns. Where they do not fit, columns go: a number is never cut."""

from collections.abc import Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.text import Text

from dtccli.config.zones import shown_zone
from dtccli.ui.text import printable

GAP = "  "


class Column(NamedTuple):
    key: str
    title: str = ""
    """In it, UTC stands for the zone in which times are shown."""
    right: bool = False
    drop: int = 0
    """The highest goes first on a narrow terminal; 0 stays. Below 0, it stays unless empty."""
    kind: str = ""
    """`price` for the instrument's format, `money` for two decimals."""

    @property
    def heading(self) -> str:
        return self.title.replace("UTC", shown_zone()) or self.key.replace("_", " ").upper()


class Cell(NamedTuple):
    text: str
    style: str = ""


def grid(
    columns: Sequence[Column], rows: Sequence[Sequence[Cell]], width: int | None, gap: str = GAP
) -> list[Text]:
    """A heading line, then a line for each row."""
    lines = [[Cell(column.heading, "bold") for column in columns], *rows]
    lines = [[Cell(printable(cell.text), cell.style) for cell in line] for line in lines]
    widths = {at: max(cell_len(line[at].text) for line in lines) for at in range(len(columns))}
    for at in sorted(widths, key=lambda at: -columns[at].drop):
        if (
            width
            and columns[at].drop > 0
            and sum(widths.values()) + len(gap) * (len(widths) - 1) > width
        ):
            del widths[at]
    return [_line(line, columns, widths, gap) for line in lines]


def _line(
    cells: Sequence[Cell], columns: Sequence[Column], widths: dict[int, int], gap: str
) -> Text:
    line = Text()
    for place, (at, width) in enumerate(widths.items()):
        padding = " " * (width - cell_len(cells[at].text))
        line.append(gap * bool(place) + padding * columns[at].right)
        line.append(cells[at].text, cells[at].style)
        line.append(padding * (not columns[at].right))
    line.rstrip()
    return line


def fit(line: Text, width: int) -> Text:
    """Cut between words, since part of a price reads as another price."""
    if line.cell_len <= width:
        return line
    line = line.copy()
    line.truncate(width + 1)
    return line[: max(line.plain.rfind(" "), 0)]
