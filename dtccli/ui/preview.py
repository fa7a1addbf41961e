"""History for people: its first and last rows with a small chart, or every row as a table."""

import shutil
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice

from rich.text import Text

from dtccli.model.instrument import Instrument
from dtccli.model.prices import denominator_of
from dtccli.model.series import Series
from dtccli.store.history.schemas import schema_for
from dtccli.store.tables import Table, times_of
from dtccli.ui.axes import moment_of
from dtccli.ui.grid import GAP, Cell, Column, grid
from dtccli.ui.output import Instruments
from dtccli.ui.overview import Overview
from dtccli.ui.text import readable

CellRows = list[list[Cell]]

_EDGE_ROWS = 5
"""How many of the first rows a preview shows, and how many of the last."""
_LOWEST_CHART = 8
_TALLEST_CHART = 14
_OTHER_LINES = 4
"""Room on the screen for what is printed around the table and the chart."""
_PAGE_ROWS = 10_000

_PRICES = ("open", "high", "low", "close", "price", "bid", "ask")
_MOST_PLACES = 8
_FINEST_FRACTION = 256

_SHORT_TITLES = {"bid_volume": "AT BID", "ask_volume": "AT ASK", "open_interest": "OPEN INT"}
_LEFT_OUT = (
    (),
    ("trades",),
    ("bid_volume", "ask_volume"),
    ("bid_volume", "ask_volume", "open_interest", "trades"),
)
"""Columns to do without. Each choice is tried in turn, until the rest fits."""


def preview(
    tables: Iterable[Table], series: Series, width: int, instruments: Instruments
) -> tuple[int, list[Text]]:
    """Return the row count and the lines to print. Memory stays level, whatever the size."""
    has_chart = series.layout != "profile"
    ends = _FirstAndLastRows(series, _EDGE_ROWS if has_chart else 2 * _EDGE_ROWS)
    overview = Overview(series)
    for table in tables:
        ends.add(table)
        if has_chart:
            overview.add(table)
    if not ends.count:
        return 0, []
    style = _PriceStyle(series, instruments)
    lines = _fitted(_columns(series), ends.rows(style), width if has_chart else None)
    if has_chart:
        room = shutil.get_terminal_size().lines - len(lines) - _OTHER_LINES
        height = min(max(room, _LOWEST_CHART), _TALLEST_CHART)
        lines.append(Text())
        if ends.count > 1:
            lines += overview.draw(width, height, style.fractional)
    return ends.count, lines


class _FirstAndLastRows:
    """Counts the rows of many tables, and keeps a few from each end."""

    def __init__(self, series: Series, kept: int) -> None:
        self.count = 0
        self._series = series
        self._kept = kept
        self._first: CellRows = []
        self._last: CellRows = []

    def add(self, table: Table) -> None:
        self.count += table.num_rows
        wanted = self._kept - len(self._first)
        self._first += _cells(table.slice(0, wanted), self._series)
        latest = table.slice(max(table.num_rows - self._kept, wanted))
        self._last += _cells(latest, self._series)
        self._last = self._last[-self._kept :]

    def rows(self, style: "_PriceStyle") -> CellRows:
        """Return the rows that were kept, with dots in place of the others."""
        rows = style.applied(self._first + self._last)
        if self.count > len(rows):
            dots = [Cell("..." if each.key == "time" else "") for each in _columns(self._series)]
            rows.insert(len(self._first), dots)
        return rows


def every_row(tables: Iterable[Table], series: Series, instruments: Instruments) -> Iterator[str]:
    """Yield the whole table, a page of text at a time. A column widens where a page needs it."""
    columns = _columns(series)
    style = _PriceStyle(series, instruments)
    tables = (table for table in tables if table.num_rows)
    first = list(islice(tables, 1))
    unused = _unused_column(series, first)
    widths = {at: len(each.heading) for at, each in enumerate(columns) if each.key != unused}
    lines = [[column.heading for column in columns]]
    for table in chain(first, tables):
        for start in range(0, table.num_rows, _PAGE_ROWS):
            rows = style.applied(_cells(table.slice(start, _PAGE_ROWS), series))
            lines += ([cell.text for cell in row] for row in rows)
            for at in widths:
                widths[at] = max(widths[at], *(len(line[at]) for line in lines))
            yield _page(lines, widths)
            lines = []
    yield _page(lines, widths)  # the headings, if there were no rows


def _unused_column(series: Series, first: list[Table]) -> str:
    """Name the column that these bars leave empty, judging by the first table.

    A server's daily bars have open interest in place of a count of trades. Those that dtc builds
    have the count.
    """
    if series.layout == "profile" or not series.interval.is_daily:
        return "open_interest"
    has_counts = any(table["trades"].null_count < table.num_rows for table in first)
    return "open_interest" if has_counts else "trades"


def _page(lines: list[list[str]], widths: dict[int, int]) -> str:
    """Lay out the columns that `widths` holds: the time to the left, the figures to the right."""
    texts = []
    for line in lines:
        padded = [line[at].rjust(n) if at > 0 else line[at].ljust(n) for at, n in widths.items()]
        texts.append(GAP.join(padded).rstrip() + "\n")
    return "".join(texts)


def _columns(series: Series) -> list[Column]:
    names = schema_for(series.interval, series.layout).names
    time = Column("time", "DATE" if _is_dated(series) else "TIME (UTC)")
    return [time, *(Column(name, right=True) for name in names[1:])]


def _is_dated(series: Series) -> bool:
    """Say whether the rows show a date with no time of day."""
    return series.interval.is_daily and bool(series.session or series.layout != "plain")


def _fitted(columns: list[Column], rows: CellRows, width: int | None) -> list[Text]:
    """Fit the table: empty columns go first, then long titles, and only then figures."""
    filled = [at for at in range(len(columns)) if any(row[at].text for row in rows)]
    lines = _grid_of(columns, rows, filled)
    short = [each._replace(title=_SHORT_TITLES.get(each.key, each.title)) for each in columns]
    for left_out in _LEFT_OUT:
        if width is None or max(line.cell_len for line in lines) <= width:
            break
        kept = [at for at in filled if columns[at].key not in left_out]
        lines = _grid_of(short, rows, kept)
    return lines


def _grid_of(columns: list[Column], rows: CellRows, kept: list[int]) -> list[Text]:
    return grid([columns[at] for at in kept], [[row[at] for at in kept] for row in rows], None)


def _cells(table: Table, series: Series) -> CellRows:
    values = zip(*(column.to_pylist() for column in table.columns[1:]), strict=True)
    return [
        [Cell(time), *(Cell(readable(value)) for value in row)]
        for time, row in zip(_time_texts(table, series), values, strict=True)
    ]


def _time_texts(table: Table, series: Series) -> list[str]:
    moments = [moment_of(micros, series.interval) for micros in times_of(table).tolist()]
    if _is_dated(series):
        return [each.date().isoformat() for each in moments]
    detail = "seconds" if series.interval.seconds else "milliseconds"
    return [each.replace(tzinfo=None).isoformat(" ", detail) for each in moments]


class _PriceStyle:
    """Writes prices in the instrument's fraction, or with as many decimals as the longest has."""

    def __init__(self, series: Series, instruments: Instruments) -> None:
        names = schema_for(series.interval, series.layout).names
        self._price_columns = [at for at, name in enumerate(names) if name in _PRICES]
        self._has_endless_decimals = series.roll_adjustment == "ratio"
        self._symbol = series.symbol
        self._instruments = instruments
        self._places = 0
        self._has_seen_prices = False
        self.fractional: Instrument | None = None
        """The instrument, if the first prices showed that it is quoted in fractions."""

    def applied(self, rows: CellRows) -> CellRows:
        """Return the rows with their prices rewritten. Each distinct price is formatted once."""
        texts = {row[at].text for row in rows for at in self._price_columns} - {""}
        if texts:
            self._adapt_to(texts)
        cells = {text: Cell(self._format(Decimal(text))) for text in texts}
        styled = [list(row) for row in rows]
        for row in styled:
            for at in self._price_columns:
                row[at] = cells.get(row[at].text, row[at])
        return styled

    def _adapt_to(self, texts: set[str]) -> None:
        if not self._has_seen_prices:
            self._has_seen_prices = True
            self.fractional = self._fractional_instrument(texts)
        longest = max(len(text.partition(".")[2]) for text in texts)
        self._places = max(self._places, longest)
        if self._has_endless_decimals:
            self._places = min(self._places, _MOST_PLACES)

    def _fractional_instrument(self, texts: set[str]) -> Instrument | None:
        # The definition is asked for only if the prices look like fractions.
        # Whole numbers do not count, since they may be in the wire's units.
        parts = {float(text) % 1 for text in texts}
        are_fractions = all((part * _FINEST_FRACTION).is_integer() for part in parts)
        if not are_fractions or not any(parts):
            return None
        instrument = self._instruments(self._symbol)
        return instrument if denominator_of(instrument.display_format) else None

    def _format(self, price: Decimal) -> str:
        return self.fractional.format(price) if self.fractional else f"{price:.{self._places}f}"
