"""History for people: its first and last rows with a small chart, or every row as a table."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice

from rich.text import Text

from dtccli.config.zones import shown
from dtccli.model.instrument import Instrument
from dtccli.model.prices import denominator_of
from dtccli.model.series import Series
from dtccli.model.times import from_micros
from dtccli.store.history.schemas import schema_for
from dtccli.store.tables import Table, times_of
from dtccli.ui.grid import GAP, Cell, Column, grid
from dtccli.ui.overview import Overview
from dtccli.ui.text import readable

_EDGE_ROWS, _MOST_PLACES = 5, 8
_LOWEST_CHART, _TALLEST_CHART, _OTHER_LINES = 8, 14, 4
Rows = list[list[Cell]]
_PRICES = ("open", "high", "low", "close", "price", "bid", "ask")
_PAGE_ROWS = 10_000
Definitions = Callable[[str], Instrument]
_SHORT_TITLES = {"bid_volume": "AT BID", "ask_volume": "AT ASK", "open_interest": "OPEN INT"}
_SPLIT = ("bid_volume", "ask_volume")
_LEFT_OUT = ((), ("trades",), _SPLIT, (*_SPLIT, "open_interest", "trades"))
"""In turn, until the rest fits."""


def preview(
    tables: Iterable[Table], series: Series, width: int, define: Definitions
) -> tuple[int, list[Text]]:
    """The row count and the lines to print. Memory stays level, whatever the size."""
    head: Rows = []
    tail: Rows = []
    rows, overview = 0, Overview(series)
    has_chart = series.layout != "profile"
    edge = _EDGE_ROWS if has_chart else 2 * _EDGE_ROWS
    for table in tables:
        wanted = edge - len(head)
        head += _cells(table.slice(0, wanted), series)
        latest = table.slice(max(table.num_rows - edge, wanted))
        tail = (tail + _cells(latest, series))[-edge:]
        if has_chart:
            overview.add(table)
        rows += table.num_rows
    if not rows:
        return 0, []
    columns = _columns(series)
    skipped = [[Cell("..." * (each.key == "time")) for each in columns]] * (rows > 2 * edge)
    style = _PriceStyle(series, define)
    shown = style.applied(head + tail)
    lines = _fitted(
        columns, shown[: len(head)] + skipped + shown[len(head) :], width if has_chart else None
    )
    if not has_chart:
        return rows, lines
    room = shutil.get_terminal_size().lines - len(lines) - _OTHER_LINES
    height = min(max(room, _LOWEST_CHART), _TALLEST_CHART)
    chart = overview.draw(width, height, style.fractional) if rows > 1 else []
    return rows, [*lines, Text(), *chart]


def every_row(tables: Iterable[Table], series: Series, define: Definitions) -> Iterator[str]:
    """A page of text at a time, so a column widens where a later page needs it."""
    columns, style = _columns(series), _PriceStyle(series, define)
    tables = filter(len, tables)
    first = list(islice(tables, 1))
    headings, unused = [column.heading for column in columns], _unused(series, first)
    widths = {at: len(headings[at]) for at, each in enumerate(columns) if each.key != unused}
    lines = [headings]
    for table in chain(first, tables):
        for start in range(0, table.num_rows, _PAGE_ROWS):
            rows = style.applied(_cells(table.slice(start, _PAGE_ROWS), series))
            lines += ([cell.text for cell in row] for row in rows)
            widths = {at: max(n, *(len(line[at]) for line in lines)) for at, n in widths.items()}
            yield _page(lines, widths)
            lines = []
    yield _page(lines, widths)


def _unused(series: Series, first: list[Table]) -> str:
    """A server's daily bars have open interest in place of a count. Those built by dtc do not."""
    if series.layout == "profile" or not series.interval.is_daily:
        return "open_interest"
    counted = any(table["trades"].null_count < table.num_rows for table in first)
    return "open_interest" if counted else "trades"


def _page(lines: list[list[str]], widths: dict[int, int]) -> str:
    padded = (
        (line[at].rjust(width) if at else line[at].ljust(width) for at, width in widths.items())
        for line in lines
    )
    return "".join(GAP.join(line).rstrip() + "\n" for line in padded)


def _columns(series: Series) -> list[Column]:
    names = schema_for(series.interval, series.layout).names
    time = Column("time", "DATE" if _is_dated(series) else "TIME (UTC)")
    return [time, *(Column(name, right=True) for name in names[1:])]


def _is_dated(series: Series) -> bool:
    return series.interval.is_daily and bool(series.session or series.layout != "plain")


def _fitted(columns: list[Column], rows: Rows, width: int | None) -> list[Text]:
    """Empty columns go first, then long titles, and only then a column with figures in it."""
    filled = [at for at in range(len(columns)) if any(row[at].text for row in rows)]
    short = [each._replace(title=_SHORT_TITLES.get(each.key, each.title)) for each in columns]
    for titled, left_out in ((columns, ()), *((short, names) for names in _LEFT_OUT)):
        kept = [at for at in filled if columns[at].key not in left_out]
        lines = grid([titled[at] for at in kept], [[row[at] for at in kept] for row in rows], None)
        if width is None or max(line.cell_len for line in lines) <= width:
            break
    return lines


def _cells(table: Table, series: Series) -> Rows:
    detail = "seconds" if series.interval.seconds else "milliseconds"
    moments = map(from_micros, times_of(table).tolist())
    # A daily bar's time is its date, which is the same in every zone.
    local = moments if series.interval.is_daily else map(shown, moments)
    times = (each.replace(tzinfo=None).isoformat(" ", detail) for each in local)
    times = (each[:10] for each in times) if _is_dated(series) else times
    values = zip(*(column.to_pylist() for column in table.columns[1:]), strict=True)
    return [
        [Cell(time), *(Cell(readable(value)) for value in row)]
        for time, row in zip(times, values, strict=True)
    ]


class _PriceStyle:
    """The instrument's fraction, or else as many decimals in every price as in the longest."""

    def __init__(self, series: Series, define: Definitions) -> None:
        names = schema_for(series.interval, series.layout).names
        self._is_rounded = series.roll_adjustment == "ratio"  # such prices have endless decimals
        self._prices = [at for at, name in enumerate(names) if name in _PRICES]
        self._symbol, self._define = series.symbol, define
        self._places = 0
        self.fractional: Instrument | None = None
        self._has_chosen = False

    def applied(self, rows: Rows) -> Rows:
        texts = {row[at].text for row in rows for at in self._prices} - {""}
        if texts and not self._has_chosen:
            self._has_chosen, self.fractional = True, self._fraction_of(texts)
        self._places = max([self._places, *(len(text.partition(".")[2]) for text in texts)])
        self._places = min(self._places, _MOST_PLACES) if self._is_rounded else self._places
        cells = {text: Cell(self._format(Decimal(text))) for text in texts}
        return [
            [
                cells.get(cell.text, cell) if at in self._prices else cell
                for at, cell in enumerate(row)
            ]
            for row in rows
        ]

    def _fraction_of(self, texts: set[str]) -> Instrument | None:
        # Other prices need no definition. Whole numbers may be in the wire's units.
        parts = {float(text) % 1 for text in texts}
        if any(part * 256 % 1 for part in parts) or not any(parts):
            return None
        instrument = self._define(self._symbol)
        return instrument if denominator_of(instrument.display_format) else None

    def _format(self, price: Decimal) -> str:
        return self.fractional.format(price) if self.fractional else f"{price:.{self._places}f}"
