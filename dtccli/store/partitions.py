"""This module warns when other programs would misread the symbols in a dataset's folder names."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE]-?\d+)?")
_KEEPS_ITS_DIGITS = re.compile(r"0|-?[1-9]\d*")


def warn_of_numeric_symbols(
    root: Path, notify: Callable[[str], None], coming: Iterable[str] = ()
) -> None:
    """Warn if a symbol such as 0700 would be read as a number. `coming` are not yet on disk.

    Readers guess a partition's type, and take it for a number if every value could be one.
    """
    folders = [*root.glob("symbol=*"), *root.glob("trades/symbol=*")]
    symbols = sorted({*coming, *(each.name.removeprefix("symbol=") for each in folders)})
    changed = [symbol for symbol in symbols if not _KEEPS_ITS_DIGITS.fullmatch(symbol)]
    if changed and all(map(_NUMBER.fullmatch, symbols)):
        notify(
            f"warning: every symbol in {root} looks like a number, so pandas, pyarrow, Polars and "
            f"Spark can read {changed[0]} as {float(changed[0]):.15g}. Tell them that symbol is "
            'text: see "Datasets" in docs/history.md.'
        )
