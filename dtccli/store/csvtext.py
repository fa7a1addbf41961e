"""This module writes tables as CSV lines, quickly.

Writing numbers is most of the cost, and market data repeats them, so Arrow writes each distinct
value once. Cells are looked up into rows of fixed width, whose padding is then dropped.
"""

from collections.abc import Iterator
from functools import cache
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from dtccli.model.records import Column
from dtccli.model.times import DAY, SECOND
from dtccli.plaintext import spreadsheet_text

_Array: TypeAlias = "pa.Array[pa.Scalar[pa.DataType]]"
_Cells = tuple[Column, Column]
"""A column's distinct texts, padded with NULs, and for each row the index of its text."""
_ROWS_AT_ONCE = 8192  # so that their lines stay in the processor's cache
_KINDS = {pa.float64(): np.float64, pa.int64(): np.int64}
# A grid is tried with each of these scales: whole numbers, quarters, tenths and so on.
_STEPS_IN_ONE = (1, 4, 10, 64, 100, 10_000, 100_000)
_LARGEST = 1e9
_SAMPLE_SIZE = 32
_FEWEST_ROWS_A_STEP = 16
_MINUTES_A_DAY = 1440


def csv_lines(times: Column, others: list[_Array]) -> Iterator[pa.Buffer]:
    """Return the CSV lines of a column of times and the other columns, many lines at a time.

    About half of the work is done at once, and the rest as the lines are taken.
    """
    return _lines(times, list(map(_value_cells, others)))


def _lines(times: Column, values: list[_Cells]) -> Iterator[pa.Buffer]:
    cells = [*_time_cells(times), *values]
    layout = [(f"cell{at}", texts.dtype) for at, (texts, _) in enumerate(cells)]
    rows = np.empty(_ROWS_AT_ONCE, [*layout, ("end", "S1")])
    rows["end"] = b"\n"
    for first in range(0, len(times), _ROWS_AT_ONCE):
        some = rows[: len(times) - first]
        for (name, _), (texts, numbers) in zip(layout, cells, strict=True):
            some[name] = texts.take(numbers[first : first + _ROWS_AT_ONCE], mode="clip")
        yield _without_padding(some.view(np.uint8))


def _without_padding(letters: Column) -> pa.Buffer:
    """Drop the NULs. This uses Arrow's filter, which takes a third of the time of numpy's."""
    kept = np.packbits(letters != 0, bitorder="little")
    values = pa.Array.from_buffers(pa.uint8(), len(letters), [None, pa.py_buffer(letters.data)])
    mask = pa.Array.from_buffers(pa.bool_(), len(letters), [None, pa.py_buffer(kept.data)])
    text = values.filter(mask)  # type: ignore[arg-type]
    return text.buffers()[1][: len(text)]  # type: ignore[index]


def _time_cells(times: Column) -> list[_Cells]:
    """Return a time as four cells: `2024-11-01`, `T09:30:00`, `.123` and `456Z`."""
    days = times // DAY
    within_day = times - days * DAY
    seconds = within_day // SECOND
    micros = within_day - seconds * SECOND
    millis = micros // 1000
    starts = np.flatnonzero(np.diff(days, prepend=days[:1] - 1))
    dates = np.datetime_as_string(days[starts].view("M8[D]")).astype("S10")
    clocks, thousandths, millionths = _clock_texts()
    return [
        (dates, np.repeat(np.arange(len(starts)), np.diff(starts, append=len(days)))),
        (clocks, seconds),
        (thousandths, millis),
        (millionths, micros - millis * 1000),
    ]


@cache
def _clock_texts() -> tuple[Column, Column, Column]:
    """Return the texts of every second of a day, every millisecond and every microsecond."""
    minutes = np.array([b"T%02d:%02d:" % divmod(minute, 60) for minute in range(_MINUTES_A_DAY)])
    clocks = np.empty((_MINUTES_A_DAY, 60), [("minute", "S7"), ("second", "S2")])
    clocks["minute"] = minutes[:, None]
    clocks["second"] = [b"%02d" % second for second in range(60)]
    thousandths = np.array([b".%03d" % n for n in range(1000)])
    millionths = np.array([b"%03dZ" % n for n in range(1000)])
    return clocks.ravel().view("S9"), thousandths, millionths


def _value_cells(values: _Array) -> _Cells:
    """Return the cells of a column, each with the comma that comes before it."""
    if values.null_count == len(values):
        return np.array([b","]), np.zeros(len(values), np.int32)
    if values.type in _KINDS and not values.null_count:
        cells = _on_a_grid(values)
        if cells:
            return cells
    # Floats are told apart by their bits, since 0 and -0 are equal and are written differently.
    keys = values.view(pa.int64()) if values.type == pa.float64() else values
    coded = keys.dictionary_encode("encode")
    numbers = np.frombuffer(coded.indices.buffers()[1], np.int32, len(coded))  # type: ignore[call-overload]
    if values.type == pa.string():
        return np.array([b"," + _text_cell(text) for text in coded.dictionary.to_pylist()]), numbers
    return _after_commas(coded.dictionary.view(values.type).cast(pa.string())), numbers


def _text_cell(text: str | None) -> bytes:
    cell = spreadsheet_text(text or "")
    if "," in cell or '"' in cell:
        cell = '"' + cell.replace('"', '""') + '"'
    return cell.encode()


def _on_a_grid(values: _Array) -> _Cells | None:
    """Return the cells of numbers that lie on a short run of even steps, or else None.

    Sizes and prices mostly do, and then arithmetic finds each one's text faster than hashing.
    """
    data = values.buffers()[1]
    kind = _KINDS[values.type]
    column = np.frombuffer(data, kind, len(values), values.offset * 8)  # type: ignore[call-overload]
    low = column.min()
    high = column.max()
    if not -_LARGEST < low <= high < _LARGEST:
        return None
    scale = _likely_scale(column)
    if scale is None:
        return None
    first = round(low * scale)
    last = round(high * scale)
    if (last - first) * _FEWEST_ROWS_A_STEP > len(column):
        return None
    grid = (np.arange(first, last + 1) / scale).astype(kind)
    numbers = (column * scale - (first - 0.5)).astype(np.intp)  # the half makes it round
    # The scale came from a sample, so check every value, bit for bit.
    if not np.array_equal(grid.view(np.int64).take(numbers, mode="clip"), column.view(np.int64)):
        return None
    steps = pa.Array.from_buffers(values.type, len(grid), [None, pa.py_buffer(grid.data)])
    return _after_commas(steps.cast(pa.string())), numbers


def _likely_scale(column: Column) -> int | None:
    """Return the coarsest scale on which a sample of the column lies."""
    sample = column[:: len(column) // _SAMPLE_SIZE + 1]
    for scale in _STEPS_IN_ONE:
        if (np.rint(sample * scale) / scale == sample).all():
            return scale
    return None


def _after_commas(texts: _Array) -> Column:
    """Return the texts at one width, each after a comma. A null is an empty cell."""
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int32, len(texts) + 1)  # type: ignore[call-overload]
    lengths = np.diff(ends)
    padded = np.zeros((len(texts), 1 + lengths.max()), np.uint8)
    padded[:, 0] = ord(",")
    letters = np.frombuffer(data or b"", np.uint8, ends[-1])  # type: ignore[arg-type]
    padded[:, 1:][np.arange(lengths.max()) < lengths[:, None]] = letters
    return padded.view(f"S{padded.shape[1]}").ravel()
