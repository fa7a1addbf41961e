"""The screen of `--watch`: a listing that keeps itself up to date."""

from collections.abc import Callable, Sequence

from rich.text import Text

from dtccli.ui import palette
from dtccli.ui.grid import Column
from dtccli.ui.output import Output
from dtccli.ui.screens.screen import Scroller, View


class Blotter(View):
    """A table of whatever `rows` returns at each frame."""

    def __init__(
        self,
        rows: Callable[[], Sequence[object]],
        is_current: Callable[[], bool],
        columns: Sequence[Column],
        output: Output,
    ) -> None:
        self._rows = rows
        self._is_current = is_current
        self._columns = columns
        self._output = output
        self._scroller = Scroller()

    def on_key(self, key: str) -> None:
        self._scroller.on_key(key)

    def condition(self) -> str:
        return "" if self._is_current() else "STALE"

    def draw(self, width: int, height: int) -> list[Text]:
        rows = self._rows()
        window = self._scroller.window(len(rows), height - 1)
        self.keys = self._scroller.hint
        lines = self._output.table(rows[window], self._columns, width)
        return lines if rows else [*lines, Text("none", palette.QUIET)]
