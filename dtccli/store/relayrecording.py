"""A recording whose symbols become known only as it runs."""

from pathlib import Path
from typing import Self

from dtccli.errors import FileError
from dtccli.files import writing
from dtccli.store.recording import Recording
from dtccli.store.tables import partition_of


class RelayRecording(Recording):
    def __init__(self, root: Path, server: str) -> None:
        super().__init__(root, {}, server)

    def __enter__(self) -> Self:
        """The folder is taken with the first symbol."""
        return self

    def __contains__(self, symbol: str) -> bool:
        return symbol in self._scaled

    def include(self, symbol: str, *, scaled: bool) -> None:
        self._scaled[symbol] = scaled
        try:
            if len(self._scaled) == 1:
                super().__enter__()
            else:
                self._cleanup.enter_context(writing(self._root / partition_of(symbol)))
                self._left_off[symbol] = self._end_of_earlier_run(symbol)
        except FileError:
            del self._scaled[symbol]
            raise
