"""The screen of `--watch`: a listing that keeps itself up to date."""

from collections.abc import Sequence

from rich.text import Text

from dtccli.client.trading.changes import Changes
from dtccli.ui.grid import Column
from dtccli.ui.output import Output
from dtccli.ui.screen import Scrolling


class Blotter(Scrolling):
    def __init__(
        self,
        changes: Changes,
        columns: Sequence[Column],
        output: Output,
    ) -> None:
        self._changes = changes
        self._columns = columns
        self._output = output

    def condition(self) -> str:
        return "" if self._changes.is_current else "STALE"

    def draw(self, width: int, height: int) -> list[Text]:
        rows = self._changes.current()
        lines = self._output.table(rows[self.window(len(rows), height - 1)], self._columns, width)
        return lines if rows else [*lines, Text("none", "dim")]
