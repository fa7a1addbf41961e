"""Tables as CSV lines, for text that needs no quoting.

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

_Array: TypeAlias = "pa.Array[pa.Scalar[pa.DataType]]"
_Cells = tuple[Column, Column]
"""Texts padded with NULs, and the number of each row's."""
_ROWS_AT_ONCE = 8192  # so that their lines stay in the processor's cache
_KINDS = {pa.float64(): np.float64, pa.int64(): np.int64}
_STEPS_IN_ONE, _LARGEST = (1, 4, 10, 64, 100, 10_000, 100_000), 1e9


def csv_lines(times: Column, others: list[_Array]) -> Iterator[pa.Buffer]:
    """About half of the work is done at once, and the rest as the lines are taken."""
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
    """Arrow's filter takes a third of the time of numpy's."""
    kept = np.packbits(letters != 0, bitorder="little")
    values, mask = (
        pa.Array.from_buffers(kind, len(letters), [None, pa.py_buffer(each.data)])
        for kind, each in ((pa.uint8(), letters), (pa.bool_(), kept))
    )
    text = values.filter(mask)  # type: ignore[arg-type]
    return text.buffers()[1][: len(text)]  # type: ignore[index]


def _time_cells(times: Column) -> list[_Cells]:
    days = times // DAY
    seconds = (within := times - days * DAY) // SECOND
    millis = (micros := within - seconds * SECOND) // 1000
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
    minutes = np.array([b"T%02d:%02d:" % divmod(minute, 60) for minute in range(1440)])
    clocks = np.empty((1440, 60), [("minute", "S7"), ("second", "S2")])
    clocks["minute"], clocks["second"] = minutes[:, None], [b"%02d" % n for n in range(60)]
    thousandths, millionths = ([form % n for n in range(1000)] for form in (b".%03d", b"%03dZ"))
    return clocks.ravel().view("S9"), np.array(thousandths), np.array(millionths)


def _value_cells(values: _Array) -> _Cells:
    if values.null_count == len(values):
        return np.array([b","]), np.zeros(len(values), np.int32)
    if values.type in _KINDS and not values.null_count and (cells := _on_a_grid(values)):
        return cells
    # By their bits, since 0 and -0 are equal and are written differently.
    keys = values.view(pa.int64()) if values.type == pa.float64() else values
    coded = keys.dictionary_encode("encode")
    numbers = np.frombuffer(coded.indices.buffers()[1], np.int32, len(coded))  # type: ignore[call-overload]
    return _after_commas(coded.dictionary.view(values.type).cast(pa.string())), numbers


def _on_a_grid(values: _Array) -> _Cells | None:
    """Sizes and prices mostly lie on a short run of even steps, which spares hashing them."""
    data, kind = values.buffers()[1], _KINDS[values.type]
    column = np.frombuffer(data, kind, len(values), values.offset * 8)  # type: ignore[call-overload]
    low, high, sample = column.min(), column.max(), column[:: len(column) // 32 + 1]
    if not -_LARGEST < low <= high < _LARGEST:
        return None
    scale = next((n for n in _STEPS_IN_ONE if (np.rint(sample * n) / n == sample).all()), 0)
    first, last = round(low * scale), round(high * scale)
    if not scale or (last - first) * 16 > len(column):
        return None
    grid = (np.arange(first, last + 1) / scale).astype(kind)
    numbers = (column * scale - (first - 0.5)).astype(np.intp)
    if not np.array_equal(grid.view(np.int64).take(numbers, mode="clip"), column.view(np.int64)):
        return None
    steps = pa.Array.from_buffers(values.type, len(grid), [None, pa.py_buffer(grid.data)])
    return _after_commas(steps.cast(pa.string())), numbers


def _after_commas(texts: _Array) -> Column:
    """A null is an empty cell."""
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int32, len(texts) + 1)  # type: ignore[call-overload]
    lengths = np.diff(ends)
    padded = np.zeros((len(texts), 1 + lengths.max()), np.uint8)
    padded[:, 0] = ord(",")
    letters = np.frombuffer(data or b"", np.uint8, ends[-1])  # type: ignore[arg-type]
    padded[:, 1:][np.arange(lengths.max()) < lengths[:, None]] = letters
    return padded.view(f"S{padded.shape[1]}").ravel()
