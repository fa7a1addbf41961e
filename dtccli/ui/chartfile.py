"""A chart of a stored history file."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from rich.text import Text

from dtccli.errors import FileError, InvalidInput
from dtccli.files import text_encoding
from dtccli.model.series import Series
from dtccli.model.times import DAY, MINUTE, SECOND, Interval
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import BARS, TICKS
from dtccli.store.history.scid import ScidFile
from dtccli.store.tables import Table, format_of, times_of
from dtccli.ui.messages import notify
from dtccli.ui.overview import Overview

_TICKS = Interval(0)


def draw_file(path: Path, wanted: Series, is_fixed: bool, size: tuple[int, int]) -> list[Text]:
    """`wanted` gives the range, and with `is_fixed` the interval."""
    stored, tables = _open(path)
    own, interval = stored.interval, wanted.interval if is_fixed else stored.interval
    if not own.is_tick and interval.micros % own.micros:
        raise InvalidInput(f"{path} holds {own} bars, which cannot make {interval} ones")
    overview = Overview(stored.symbol, interval, is_fixed=is_fixed)
    for table in tables:
        overview.add(table, wanted.start, wanted.end)
    if not (lines := overview.draw(*size)):
        in_range = " in that range" * (wanted.start is not None or wanted.end is not None)
        raise InvalidInput(f"{path} holds no prices{in_range}")
    return lines


def _open(path: Path) -> tuple[Series, Iterator[Table]]:
    if path.is_dir():
        raise InvalidInput(f"{path} is a directory. Name one history file.")
    if not path.is_file():
        raise FileError(f"there is no file {path}")
    if path.suffix.lower() == ".scid":
        series = Series(path.stem, Interval(1))
        return series, iter(ScidFile(path, notify).tables(series))
    if format_of(path) == "json":
        raise FileError(f"{path} is a JSON array. A chart needs .parquet, .csv or .jsonl.")
    if format_of(path) == "parquet" and _holds_other_rows(path):
        raise FileError(f"{path} does not hold bars or ticks as `dtc history` writes them")
    file = HistoryFile(path)
    if file.label:
        if not file.label.complete:
            notify(f"warning: {path} is from a download that did not finish")
        return file.label.series, _tables(file, file.label.series)
    series = Series(path.stem, _TICKS if _has_ticks(path) else Interval(1))
    tables = filter(len, _tables(file, series))
    if series.interval.is_tick or (first := next(tables, None)) is None:
        return series, tables
    return series.changed(interval=_spacing(first)), chain([first], tables)


def _tables(file: HistoryFile, series: Series) -> Iterator[Table]:
    try:
        yield from file.tables(series)
    except FileError as error:
        # The reader's advice is for those who update a file.
        words = re.sub(r"( and would lose)?\. It is untouched.*", "", str(error), flags=re.S)
        raise FileError(words.replace("cannot update", "cannot read", 1)) from None


def _holds_other_rows(path: Path) -> bool:
    """Such as fills, or a recording."""
    with suppress(OSError, ValueError), path.open("rb") as file:  # the reader names the damage
        return pq.read_schema(file).names not in (BARS.names, TICKS.names)
    return False


def _has_ticks(path: Path) -> bool:
    """For a text file without its sidecar."""
    try:
        with path.open("rb") as file:
            start = file.read(1024)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    return "price" in start.decode(text_encoding(start[:4]), "replace").lower()


def _spacing(bars: Table) -> Interval:
    """The usual step, rounded, since a bar may carry the time of its first trade."""
    steps = np.diff(np.unique(times_of(bars)))
    step = float(np.median(steps)) if len(steps) else MINUTE
    unit = next((unit for unit in (DAY, MINUTE) if step >= 0.9 * unit), SECOND)
    return Interval(max(round(step / unit), 1) * unit // SECOND)
