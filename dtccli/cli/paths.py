"""Types for the options that click itself opens or checks, so that every path is treated alike."""

import os
from pathlib import Path
from typing import IO

import click

from dtccli.files import user_path


class InputFile(click.File):
    """Opened for bytes; `-` is stdin."""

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
    def __init__(self) -> None:
        super().__init__(exists=True, dir_okay=False)

    def convert(
        self,
        value: str | os.PathLike[str],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> Path:
        super().convert(path := user_path(value), param, ctx)
        return path
