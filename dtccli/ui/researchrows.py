"""Profiles and stitched series for people. Their columns are not those of plain history."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
from rich.text import Text

from dtccli.config.zones import shown
from dtccli.model.series import Series
from dtccli.model.times import from_micros
from dtccli.store.tables import Table, times_of
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.text import readable

_EDGE_ROWS, _PAGE_ROWS = 10, 10_000
_SPARE = (("trades",), ("open_interest",), ("bid_volume", "ask_volume"), ("volume",))
"""Left out in turn, until the rest fits."""


def preview(tables: Iterable[Table], series: Series, width: int) -> tuple[int, list[Text]]:
    """The row count, and the lines of the first and last rows."""
    rows, kept = 0, list[Table]()
    for table in filter(len, tables):
        rows, both = rows + table.num_rows, pa.concat_tables([*kept, table])
        kept = [both[:_EDGE_ROWS], both[_EDGE_ROWS:][-_EDGE_ROWS:]]
    if not rows:
        return 0, []
    edges = pa.concat_tables(kept)
    filled = [name for name in edges.column_names if edges[name].null_count < edges.num_rows]
    for spare in _SPARE:
        lines = _lines(edges.select(filled), series)
        if series.layout == "profile" or max(line.cell_len for line in lines) <= width:
            break
        filled = [name for name in filled if name not in spare]
    if rows > edges.num_rows:
        lines.insert(1 + _EDGE_ROWS, Text("..."))
    return rows, lines


def every_row(tables: Iterable[Table], series: Series) -> Iterator[str]:
    """A page of text at a time, each as wide as it needs and with its own heading."""
    gathered, rows = list[Table](), 0
    for batch in (batch for table in tables for batch in table.to_batches(_PAGE_ROWS)):
        gathered.append(pa.Table.from_batches([batch]))
        if (rows := rows + batch.num_rows) >= _PAGE_ROWS:
            yield _page(gathered, series)
            gathered, rows = [], 0
    if rows:
        yield _page(gathered, series)


def _page(tables: list[Table], series: Series) -> str:
    return "".join(f"{line.plain}\n" for line in _lines(pa.concat_tables(tables), series))


def _lines(table: Table, series: Series) -> list[Text]:
    names = table.column_names[1:]
    columns = [Column(name, right=name != "contract") for name in names]
    cells = zip(_times(table, series), *(_texts(table, name) for name in names), strict=True)
    rows = [[Cell(text) for text in row] for row in cells]
    heading = Column("date") if series.interval.is_daily else Column("time", "TIME (UTC)")
    return grid([heading, *columns], rows, None)


def _times(table: Table, series: Series) -> list[str]:
    moments = map(from_micros, times_of(table).tolist())
    if series.interval.is_daily:
        return [each.date().isoformat() for each in moments]
    detail = "seconds" if series.interval.seconds else "milliseconds"
    return [shown(each).replace(tzinfo=None).isoformat(" ", detail) for each in moments]


def _texts(table: Table, name: str) -> list[str]:
    """Numbers with as many decimals as the longest, up to eight."""
    values = table[name].to_pylist()
    if table[name].type != pa.float64():
        return [readable(value) for value in values]
    places = max(len(readable(value and round(value, 8)).partition(".")[2]) for value in values)
    return ["" if value is None else f"{value:.{places}f}" for value in values]
