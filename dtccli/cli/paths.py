"""Options that name files to read. Each path goes through `user_path`, as all others do."""

import os
from pathlib import Path
from typing import IO

import click

from dtccli.files import user_path


class InputFile(click.File):
    """A file that is opened for reading bytes. `-` is stdin."""

    def __init__(self) -> None:
        super().__init__("rb")

    def convert(
        self,
        value: str | os.PathLike[str] | IO[bytes],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> IO[bytes]:
        named = user_path(value) if isinstance(value, str) and value != "-" else value
        return super().convert(named, param, ctx)


class ExistingFile(click.Path):
    """The path of a file that must exist."""

    def __init__(self) -> None:
        super().__init__(exists=True, dir_okay=False)

    def convert(
        self,
        value: str | os.PathLike[str],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> Path:
        path = user_path(value)
        super().convert(path, param, ctx)
        return path


symbols_from_option = click.option(
    "--symbols-from", type=InputFile(), metavar="FILE", help="A list or a CSV of symbols."
)


def name_of(file: IO[bytes] | None) -> str:
    """Return what messages call an input file."""
    return getattr(file, "name", "the input")


def symbols_in(file: IO[bytes] | None) -> tuple[str, ...]:
    """Read the symbols of --symbols-from. Without that flag there are none."""
    if file is None:
        return ()
    from dtccli.config.symbolfile import read_symbols

    return tuple(read_symbols(file.read(), name_of(file)))
