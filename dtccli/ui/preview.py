"""History at a glance: its first and last rows, and a small chart."""

from collections.abc import Iterable
from decimal import Decimal

import numpy as np
from rich.text import Text

from dtccli.model.prices import format_number
from dtccli.model.series import Series
from dtccli.model.times import from_micros
from dtccli.store.history.schemas import schema_for
from dtccli.store.tables import Table, times_of
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.text import readable

_EDGE_ROWS, _CHART_HEIGHT, _MOST_POINTS = 5, 6, 4000
Rows = list[list[Cell]]
_PRICES = ("open", "high", "low", "close", "price", "bid", "ask")
_DROP_ORDER = {"open_interest": 2, "bid_volume": 3, "ask_volume": 3, "trades": 1}


def preview(tables: Iterable[Table], series: Series, width: int) -> tuple[int, list[Text]]:
    """The row count and the lines to print. It keeps only a sample, whatever the size."""
    head: Rows = []
    tail: Rows = []
    rows, stride, points = 0, 1, np.empty(0)
    for table in tables:
        wanted = _EDGE_ROWS - len(head)
        head += _cells(table.slice(0, wanted), series)
        latest = table.slice(max(table.num_rows - _EDGE_ROWS, wanted))
        tail = (tail + _cells(latest, series))[-_EDGE_ROWS:]
        prices = table["price" if series.interval.is_tick else "close"].to_numpy()
        points = np.concatenate([points, prices[-rows % stride :: stride]])
        while len(points) > _MOST_POINTS:
            points, stride = points[::2], stride * 2
        rows += table.num_rows
    if not rows:
        return 0, []
    names = schema_for(series.interval).names
    columns = [Column(name, right=name != "time", drop=_DROP_ORDER.get(name, 0)) for name in names]
    columns[0] = Column("time", "TIME (UTC)")
    skipped = [[Cell("..." * (name == "time")) for name in names]] * (rows > 2 * _EDGE_ROWS)
    head, tail = _evenly_padded(head, tail, names)
    lines = grid(columns, head + skipped + tail, width)
    return rows, [*lines, Text(), *_chart(points[~np.isnan(points)], width)]


def _cells(table: Table, series: Series) -> Rows:
    detail = "milliseconds" if series.interval.is_tick else "seconds"
    times = (from_micros(each).isoformat(" ", detail)[:-6] for each in times_of(table).tolist())
    values = zip(*(column.to_pylist() for column in table.columns[1:]), strict=True)
    return [
        [Cell(time), *(Cell(readable(value)) for value in row)]
        for time, row in zip(times, values, strict=True)
    ]


def _evenly_padded(head: Rows, tail: Rows, names: list[str]) -> tuple[Rows, Rows]:
    """With as many decimals in every price as in the longest."""
    prices = [at for at, name in enumerate(names) if name in _PRICES]
    rows = [list(row) for row in head + tail]
    places = max(len(row[at].text.partition(".")[2]) for row in rows for at in prices)
    for row in rows:
        for at in (at for at in prices if row[at].text):
            row[at] = Cell(f"{Decimal(row[at].text):.{places}f}")
    return rows[: len(head)], rows[len(head) :]


def _chart(points: np.ndarray[tuple[int, ...], np.dtype[np.float64]], width: int) -> list[Text]:
    if len(points) < 2:
        return []
    shown = points[
        np.linspace(0, len(points) - 1, min(len(points), max(width - 16, 8))).astype(int)
    ]
    low, high, heights = float(shown.min()), float(shown.max()), " " + glyphs().heights
    steps = len(heights) - 1
    levels = 1 + np.rint((shown - low) / (high - low or 1) * (_CHART_HEIGHT * steps - 1)).astype(
        int
    )
    labels = {_CHART_HEIGHT - 1: format_number(high), 0: format_number(low)}
    return [
        Text.assemble(
            ("".join(heights[n] for n in np.clip(levels - row * steps, 0, steps)), "cyan"),
            " " + labels.get(row, ""),
        )
        for row in reversed(range(_CHART_HEIGHT))
    ]
