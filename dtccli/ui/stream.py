"""Updates on stdout as they come, a line each."""

from collections.abc import Sequence
from typing import Self

from dtccli.model.market import Trade
from dtccli.model.times import from_micros
from dtccli.ui.formats import Record, columns_to_csv, columns_to_json_lines, render, to_csv, to_json
from dtccli.ui.grid import GAP, Column
from dtccli.ui.output import Output, cells, write

_COLUMN_WIDTH = 9
_TIME_WIDTH = len("2024-12-02 14:30:00")


class StreamPrinter:
    """Prints records as they come. Leaving its `with` block closes a JSON array."""

    def __init__(self, output: Output, columns: Sequence[Column], keys: Sequence[str]) -> None:
        self._output = output
        self._columns = columns
        self._keys = keys
        self._started = False

    def __enter__(self) -> Self:
        if self._output.form == "csv":
            write(to_csv([], self._keys))
        return self

    def __exit__(self, *_: object) -> None:
        if self._output.form == "json":
            write("\n]\n" if self._started else "[]\n")

    def send(self, records: Sequence[Record]) -> None:
        if records:
            write(self._text(records))
            self._started = True

    def send_trades(self, trades: Sequence[Trade]) -> None:
        """Print what `send` does for the trades' records, several times as fast."""
        if trades:
            write(self._trades_text(trades))
            self._started = True

    def _trades_text(self, trades: Sequence[Trade]) -> str:
        form = self._output.form
        if form == "jsonl":
            return columns_to_json_lines(_columns_of(trades))
        if form == "json":
            lines = columns_to_json_lines(_columns_of(trades)).splitlines()
            return self._json_opening() + ",\n".join(lines)
        if form == "csv":
            return columns_to_csv(_columns_of(trades))
        return self._table_text([trade.as_record() for trade in trades])

    def _text(self, records: Sequence[Record]) -> str:
        form = self._output.form
        if form == "jsonl":
            return render(records, self._keys, form)
        if form == "json":
            return self._json_opening() + ",\n".join(map(to_json, records))
        if form == "csv":
            return to_csv(records, self._keys, header=False)
        return self._table_text(records)

    def _json_opening(self) -> str:
        return ",\n" if self._started else "[\n"

    def _table_text(self, records: Sequence[Record]) -> str:
        lines = []
        if not self._started:
            lines.append(self._line([column.heading for column in self._columns]))
        for record in records:
            row = cells(record, self._columns, self._output.instruments)
            lines.append(self._line([cell.text for cell in row]))
        return "".join(lines)

    def _line(self, texts: list[str]) -> str:
        """Lay out one row. Widths are fixed, since later rows are not known yet."""
        padded = []
        for text, column in zip(texts, self._columns, strict=True):
            width = _TIME_WIDTH if column.key == "time" else _COLUMN_WIDTH
            padded.append(text.rjust(width) if column.right else text.ljust(width))
        return GAP.join(padded).rstrip() + "\n"


def _columns_of(trades: Sequence[Trade]) -> dict[str, list[object]]:
    """Return the values of the trades' records, as a list for each key."""
    stamps = [trade.micros for trade in trades]
    times = {micros: from_micros(micros) for micros in set(stamps) if micros}
    return {
        "symbol": [trade.symbol for trade in trades],
        "time": list(map(times.get, stamps)),
        "price": [trade.price for trade in trades],
        "size": [trade.size for trade in trades],
        "side": [trade.side for trade in trades],
    }
