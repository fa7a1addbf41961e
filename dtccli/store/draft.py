"""A table file that exists under a temporary name until it is whole."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from dtccli.config.files import cannot_write, commit
from dtccli.store.schemas import Table
from dtccli.store.writers import WRITERS, format_of


class Draft:
    """Leaving the `with` block removes whatever was not published."""

    def __init__(self, path: Path, schema: Any, temporary: Path | None = None) -> None:
        self.path = path
        self.rows = 0
        self._temporary = temporary or path.with_name(f".{path.name}.tmp")
        self._finished = False
        make_writer = WRITERS[format_of(path)]
        with self._naming_the_file():
            self._file = self._temporary.open("wb")
            self._writer = make_writer(self._file, schema)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def discard(self) -> None:
        if not self._finished:
            self._writer.abandon()
        with contextlib.suppress(OSError):
            self._file.close()
        self._temporary.unlink(missing_ok=True)

    def write(self, table: Table) -> None:
        with self._naming_the_file():
            self._writer.write(table)
        self.rows += table.num_rows

    def finish(self, metadata: dict[str, str]) -> None:
        with self._naming_the_file():
            self._writer.finish(metadata)
            self._finished = True
            self._file.close()

    def publish(self, path: Path | None = None) -> None:
        path = path or self.path
        with self._naming_the_file():
            path.parent.mkdir(parents=True, exist_ok=True)
            commit(self._temporary, path)

    @contextlib.contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self.path, error) from None
