"""Results on stdout, in the format that was asked for."""

import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TextIO

from rich.text import Text

from dtccli.model.instrument import Instrument
from dtccli.ui import palette
from dtccli.ui.formats import Record, flattened, record_of, render, to_json
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.messages import notify
from dtccli.ui.terminal import is_terminal, shows_colour
from dtccli.ui.text import money, readable

Instruments = Callable[[str], Instrument]
"""Gives the instrument of a symbol, which knows how to write its prices."""
_STYLES = {
    "buy": palette.BUY,
    "sell": palette.SELL,
    "long": palette.BUY,
    "short": palette.SELL,
    "rejected": palette.ERROR,
    "unknown": palette.ERROR,
}


def write(text: str) -> None:
    sys.stdout.write(text)
    sys.stdout.flush()


def print_lines(lines: Iterable[Text]) -> None:
    """Print the lines, with their styles only on a terminal."""
    if not is_terminal(sys.stdout):
        write("".join(line.plain + "\n" for line in lines))
        return
    from rich.console import Console

    Console(highlight=False, soft_wrap=True).print(Text("\n").join(lines))


def styled_for(stream: TextIO, text: Text) -> str:
    """Return the text with the escape sequences of its styles, if the stream shows colour."""
    if not shows_colour(stream):
        return text.plain
    from rich.console import Console

    console = Console(file=stream, highlight=False, soft_wrap=True)
    if console.legacy_windows:  # it would print the sequences
        return text.plain
    with console.capture() as captured:
        console.print(text, end="")
    return captured.get()


def terminal_width() -> int | None:
    return shutil.get_terminal_size().columns if is_terminal(sys.stdout) else None


def cells(record: Record, columns: Sequence[Column], instruments: Instruments) -> list[Cell]:
    return [_cell(record, column, instruments) for column in columns]


def _cell(record: Record, column: Column, instruments: Instruments) -> Cell:
    value = record.get(column.key)
    if column.kind == "price":
        instrument = instruments(record.get("symbol") or "")
        if column.key == "average_price":
            return Cell(instrument.format_average(value))
        return Cell(instrument.format(value))
    if column.kind == "average":
        return Cell(instruments(record.get("symbol") or "").format_average(value))
    if column.kind == "share":
        return Cell("" if value is None else f"{value:.1%}")
    if column.kind == "money":
        return Cell(money(value), palette.LOSS if value and value < 0 else "")
    if column.kind == "result":
        return Cell(money(value), palette.of_change(value))
    if column.key in ("side", "status"):
        return Cell(readable(value), _STYLES.get(str(value), ""))
    return Cell(readable(value))


def _with_flags(record: Record) -> Record:
    """Join a balance's three alarms in one column, which shows only when one is raised."""
    names = ("trading_disabled", "under_margin", "loss_limit_reached")
    raised = [name.replace("_", " ").upper() for name in names if record.get(name)]
    return {**record, "flags": ", ".join(raised)} if raised else record


def _is_empty(column: Column, records: Sequence[Record]) -> bool:
    return all(record.get(column.key) is None for record in records)


class Output:
    """Prints results as a table, or as json, jsonl or csv."""

    def __init__(self, form: str, instruments: Instruments = Instrument) -> None:
        self.form = form
        self.instruments = instruments

    def table(
        self, items: Iterable[object], columns: Sequence[Column], width: int | None
    ) -> list[Text]:
        """Return the lines of a table, without the optional columns that are empty."""
        records = [_with_flags(record_of(item)) for item in items]
        if records:
            columns = [each for each in columns if not (each.drop and _is_empty(each, records))]
        rows = [cells(record, columns, self.instruments) for record in records]
        return grid(columns, rows, width)

    def listing(
        self,
        items: Sequence[object],
        columns: Sequence[Column],
        keys: Sequence[str] = (),
        empty: str = "",
    ) -> None:
        """Print a row for each item. With none, `keys` head a CSV and a person is told `empty`."""
        if self.form != "table":
            records = [record_of(item) for item in items]
            write(render(records, keys or [column.key for column in columns], self.form))
        elif items:
            print_lines(self.table(items, columns, terminal_width()))
        else:
            notify(empty or "nothing to list")

    def results(self, items: Sequence[object], columns: Sequence[Column], *, single: bool) -> None:
        """Print a listing, except that in JSON a `single` result is an object, not an array."""
        if single and self.form == "json":
            write("".join(to_json(record_of(item), indent=True) + "\n" for item in items))
        elif items or self.form != "table":
            self.listing(items, columns)

    def details(self, item: object, shown: Record | None = None) -> None:
        """Print one result. A person gets a line for each value, from `shown` if it is given."""
        if self.form != "table":
            self.results([item], (), single=True)
            return
        values = flattened(shown or record_of(item))
        width = max(map(len, values))
        print_lines(
            Text.assemble(
                (key.replace("_", " ").ljust(width + 2), palette.HEADING), readable(value)
            )
            for key, value in values.items()
            if value is not None and value != ""
        )
