"""Updates on stdout as they come, a line each."""

from collections.abc import Sequence
from typing import Self

from dtccli.model.traderun import TradeRun
from dtccli.ui.formats import Record, render, to_csv, to_json
from dtccli.ui.grid import GAP, Column
from dtccli.ui.output import Output, cells, write

_COLUMN_WIDTH = 9


class Stream:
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

    def send_run(self, run: TradeRun) -> None:
        """The same as sending the record of each of its trades."""
        if len(run):
            write(self._run_text(run))
            self._started = True

    def _run_text(self, run: TradeRun) -> str:
        from dtccli.ui.runtext import csv_lines, json_lines

        form = self._output.form
        if form == "jsonl":
            return json_lines(run, "\n")
        if form == "json":
            return (",\n" if self._started else "[\n") + json_lines(run, ",\n")[:-2]
        if form == "csv":
            return csv_lines(run)
        return self._text([trade.as_record() for trade in run.trades()])

    def _text(self, records: Sequence[Record]) -> str:
        form = self._output.form
        if form == "jsonl":
            return render(records, self._keys, form)
        if form == "json":
            return (",\n" if self._started else "[\n") + ",\n".join(map(to_json, records))
        if form == "csv":
            return to_csv(records, self._keys, header=False)
        rows = [
            [c.text for c in cells(r, self._columns, self._output.instruments)] for r in records
        ]
        if not self._started:
            rows.insert(0, [column.heading for column in self._columns])
        return "".join(self._line(row) + "\n" for row in rows)

    def _line(self, texts: list[str]) -> str:
        """Widths are fixed, since later rows are not known yet."""
        padded = (
            (text.rjust if column.right else text.ljust)(
                19 if column.key == "time" else _COLUMN_WIDTH
            )
            for text, column in zip(texts, self._columns, strict=True)
        )
        return GAP.join(padded).rstrip()
