"""The screen of `--watch`: a listing that keeps itself up to date."""

from collections.abc import Callable, Sequence
from typing import Any

from rich.text import Text

from dtccli.client.trading.mirror import Mirror
from dtccli.ui.grid import Column
from dtccli.ui.output import Output
from dtccli.ui.screen import Scrolling


class Blotter(Scrolling):
    def __init__(
        self,
        mirror: Mirror,
        rows: Callable[[], list[Any]],
        columns: Sequence[Column],
        output: Output,
    ) -> None:
        self._mirror = mirror
        self._rows = rows
        self._columns = columns
        self._output = output

    def condition(self) -> str:
        return "" if self._mirror.is_current else "RELOADING"

    def draw(self, width: int, height: int) -> list[Text]:
        rows = self._rows()
        lines = self._output.table(rows[self.window(len(rows), height - 1)], self._columns, width)
        return lines if rows else [*lines, Text("none", "dim")]
