"""This module defines the tables of bars, ticks and profiles, and converts records to and from
them.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from dtccli.errors import FileError
from dtccli.model.records import Column, Records
from dtccli.model.series import Series, SeriesLayout
from dtccli.model.times import HOUR, MINUTE, SECOND, Interval, show_micros
from dtccli.store.tables import TIME, Table, times_of

_Array: TypeAlias = "pa.Array[pa.Scalar[pa.DataType]]"
_NUMBER = pa.float64()
_COUNT = pa.int64()
_USUAL_LENGTHS = [unit * n for unit in (SECOND, MINUTE) for n in (1, 2, 3, 5, 10, 15, 30, 60)]
_SPACING_TOLERANCE = 1.5
_LENGTHS_OF_HOURS = [hours * HOUR for hours in (12, 8, 6, 4, 3, 2)]
_MOST_CLOCK_CHANGES = 0.1  # as a share of the steps between bars

_BAR_COLUMNS: dict[str, pa.DataType] = {
    "time": TIME,
    **dict.fromkeys(("open", "high", "low", "close", "volume"), _NUMBER),
    "trades": _COUNT,
    "open_interest": _COUNT,
    "bid_volume": _NUMBER,
    "ask_volume": _NUMBER,
}
_TICK_COLUMNS: dict[str, pa.DataType] = {
    "time": TIME,
    "price": _NUMBER,
    "size": _NUMBER,
    "side": pa.string(),
    "bid": _NUMBER,
    "ask": _NUMBER,
    "trades": _COUNT,
}
BARS = pa.schema(_BAR_COLUMNS)
TICKS = pa.schema(_TICK_COLUMNS)
_PROFILE_COLUMNS: dict[str, pa.DataType] = {
    "time": TIME,
    **dict.fromkeys(("price", "volume", "bid_volume", "ask_volume"), _NUMBER),
    "trades": _COUNT,
}
PROFILES = pa.schema(_PROFILE_COLUMNS)
CONTRACT = pa.field("contract", pa.string())


def schema_for(interval: Interval, layout: SeriesLayout = "plain") -> pa.Schema:
    if layout == "profile":
        return PROFILES
    plain = TICKS if interval.is_tick else BARS
    return plain.append(CONTRACT) if layout == "stitched" else plain


class Tabulator:
    """A tabulator is called with records, and returns them as a table of its series.

    `open_interest` says that the records hold that in place of a count of trades. With
    `infer_sides`, a trade with no bid or ask volume gets its side from its bid and ask.
    """

    def __init__(
        self,
        series: Series,
        notify: Callable[[str], None],
        *,
        open_interest: bool,
        infer_sides: bool = False,
    ) -> None:
        self._infer_sides = infer_sides
        self._series = series
        self._notify = notify
        self._open_interest = open_interest
        self._has_met_bars = False

    @classmethod
    def of_scaled(cls, series: Series, *, open_interest: bool = False) -> "Tabulator":
        """Make one for bars built from a table, whose prices are scaled and rounded already."""
        as_is = series.changed(price_multiplier=None, tick_size=None)
        return cls(as_is, lambda _: None, open_interest=open_interest)

    def __call__(self, records: Records) -> Table:
        series = self._series
        if series.layout == "profile":
            return pa.Table.from_arrays(_profile_columns(records, series), schema=PROFILES)
        if not series.interval.is_tick:
            return pa.Table.from_arrays(
                _bar_columns(records, series, self._open_interest), schema=BARS
            )
        if not self._has_met_bars and holds_bars(records):
            self._has_met_bars = True
            self._notify(
                "warning: some of these are bars, not ticks. Each is one row at its close, "
                "with its count in `trades`."
            )
        return pa.Table.from_arrays(_tick_columns(records, series, self._infer_sides), schema=TICKS)


def holds_bars(records: Records) -> bool:
    """Say whether any of the records sums up several trades."""
    spans = (records.trades > 1) | (records.high > records.low)
    return bool((spans & ~records.single_trades(ticks=True)).any())


def bar_length(times: Column) -> Interval | None:
    """Guess the length of bars from their spacing. They may be stamped with their first trades."""
    times = np.sort(times)
    steps = np.sort(np.diff(times))
    steps = steps[steps > 0]
    if not len(steps):
        return None
    if not (times % MINUTE).any():
        common = int(np.gcd.reduce(steps))
        length = _length_across_clock_changes(steps) if common == HOUR else common
        return Interval(length // SECOND)
    # Take the longest usual length that is about their spacing, and never has two of them in it.
    median_step = steps[len(steps) // 2]
    near = (each for each in _USUAL_LENGTHS if each <= median_step * _SPACING_TOLERANCE)
    fitting = (each for each in near if np.diff(times // each).all())
    return Interval(max(fitting, default=SECOND) // SECOND)


def _length_across_clock_changes(steps: Column) -> int:
    """Return the length of bars whose steps have only an hour in common.

    Bars of several hours keep to a local clock, so each change of that clock puts one step an
    hour out. In a market that never closes, it makes one bar an hour shorter or longer.
    """
    for length in _LENGTHS_OF_HOURS:
        are_uneven = steps % length != 0
        are_an_hour_out = np.isin(steps[are_uneven] % length, (HOUR, length - HOUR))
        are_rare = are_uneven.mean() <= _MOST_CLOCK_CHANGES
        is_the_shortest = length in steps and steps.min() >= length - HOUR
        if is_the_shortest and are_rare and are_an_hour_out.all():
            return length
    return HOUR


def _bar_columns(records: Records, series: Series, open_interest: bool) -> list[_Array]:
    bars = records.as_bars(daily=open_interest)
    opens = bars.open
    if not opens.all():
        # An open of 0 is real only in a bar that reaches 0.
        opens = np.where((opens == 0) & ((bars.low > 0) | (bars.high < 0)), np.nan, opens)
    counts = _counts(bars.trades)
    nothing = pa.nulls(bars.rows, _COUNT)
    return [
        _array(bars.time, TIME),
        *(_prices(column, series) for column in (opens, bars.high, bars.low, bars.close)),
        _numbers(bars.volume),
        nothing if open_interest else counts,  # trades
        counts if open_interest else nothing,  # open interest
        _numbers(bars.bid_volume),
        _numbers(bars.ask_volume),
    ]


def _profile_columns(levels: Records, series: Series) -> list[_Array]:
    return [
        _array(levels.time, TIME),
        _prices(levels.close, series),
        *map(_numbers, (levels.volume, levels.bid_volume, levels.ask_volume)),
        _array(levels.trades, _COUNT),
    ]


def _tick_columns(records: Records, series: Series, infer_sides: bool) -> list[_Array]:
    single = records.single_trades(ticks=True)
    price = records.close
    quoted = single & ((records.low != 0) | (records.high != 0))
    # A lone 0 is a real bid or ask only where the price is as near to 0 as the other side is.
    bid = np.where(quoted & ((records.low != 0) | (np.abs(price) < 1)), records.low, np.nan)
    ask = np.where(quoted & ((records.high != 0) | (np.abs(price) < 1)), records.high, np.nan)
    bought = records.ask_volume > 0
    sold = records.bid_volume > 0
    if infer_sides:
        unmarked = ~bought & ~sold
        bought |= unmarked & (price >= ask)
        sold |= unmarked & (price <= bid)
    return [
        _array(records.time, TIME),
        _prices(price, series),
        _numbers(records.volume),
        _sides(bought, known=(bought != sold) & (single | (records.trades == 1))),
        _prices(bid, series),
        _prices(ask, series),
        _array(np.where(single, 1, records.trades), _COUNT),
    ]


def _sides(bought: Column, known: Column) -> _Array:
    """Make the column of "buy" and "sell" straight from buffers, with no string for each row."""
    words = np.where(bought, np.bytes_(b"buy"), np.bytes_(b"sell")).view(np.uint8)
    lengths = len("sell") - bought  # "buy" is one letter shorter; this is faster than np.where
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    buffers = [_validity(known), pa.py_buffer(offsets.data), pa.py_buffer(words[words != 0].data)]
    return pa.Array.from_buffers(pa.string(), len(bought), buffers)


def _prices(column: Column, series: Series) -> _Array:
    if series.price_multiplier:
        column = _times_exactly(column, series.price_multiplier)
    if series.tick_size:
        ticks = np.rint(column / float(series.tick_size))
        column = _times_exactly(ticks, series.tick_size) + 0.0  # adding 0 turns -0 into 0
    return _numbers(column)


def _times_exactly(column: Column, factor: Decimal) -> Column:
    """Multiply by way of a fraction: 400051 / 100 is the double nearest to 4000.51.

    Multiplying by 0.01 may give its neighbour.
    """
    numerator, denominator = factor.as_integer_ratio()
    return column * float(numerator) / float(denominator)


def _numbers(column: Column) -> _Array:
    """Make an Arrow column in which NaN is null."""
    missing = np.isnan(column)
    return _array(column, _NUMBER, ~missing if missing.any() else None)


def _counts(column: Column) -> _Array:
    """Make an Arrow column of whole numbers in which NaN is null."""
    if column.dtype.kind != "f":
        return _array(column, _COUNT)
    return _array(np.nan_to_num(column), _COUNT, ~np.isnan(column))


def _array(column: Column, kind: pa.DataType, known: Column | None = None) -> _Array:
    values = np.ascontiguousarray(column, np.float64 if kind == _NUMBER else np.int64)
    return pa.Array.from_buffers(kind, len(values), [_validity(known), pa.py_buffer(values.data)])


def _validity(known: Column | None) -> pa.Buffer | None:
    return None if known is None else pa.py_buffer(np.packbits(known, bitorder="little").data)


def records_of(table: Table, *, open_interest: bool = False) -> Records:
    """Return a table's rows as bars. The side of ticks must be a dictionary column."""
    if "price" in table.column_names:
        return _records_of_ticks(table)
    return Records(
        time=times_of(table),
        open=values_of(table, "open", np.nan),
        high=values_of(table, "high", np.nan),
        low=values_of(table, "low", np.nan),
        close=values_of(table, "close", np.nan),
        volume=values_of(table, "volume", np.nan),
        trades=_counts_of(table, "open_interest" if open_interest else "trades"),
        bid_volume=values_of(table, "bid_volume", np.nan),
        ask_volume=values_of(table, "ask_volume", np.nan),
    )


def _counts_of(table: Table, name: str) -> Column:
    """Return a column of counts. With nulls it holds floats, so that a sum of them is NaN."""
    if not table[name].null_count:
        return values_of(table, name, 0)
    counts = values_of(table, name, -1)
    return np.where(counts < 0, np.nan, counts)


def _records_of_ticks(table: Table) -> Records:
    price = values_of(table, "price", np.nan)
    size = values_of(table, "size", 0)
    counted = "trades" in table.column_names
    counts = values_of(table, "trades", 1) if counted else np.broadcast_to(np.int64(1), len(size))
    # Multiplying by a mask is the fastest way to zero the sizes of the other side.
    sold = size * _is_side(table, "sell")
    bought = size * _is_side(table, "buy")
    records = Records(times_of(table), price, price, price, price, size, counts, sold, bought)
    return records.take(~np.isnan(price)) if table["price"].null_count else records


def values_of(table: Table, name: str, unset: float) -> Column:
    """Return a column of numbers for numpy, with `unset` in the place of each null."""
    kind = np.float64 if table[name].type == _NUMBER else np.int64
    return _joined([_values(chunk, kind, unset) for chunk in table[name].chunks], kind)


def with_values(table: Table, name: str, values: Column) -> Table:
    """Return the table with one column of numbers replaced."""
    return table.set_column(table.column_names.index(name), name, _numbers(values))


def _is_side(table: Table, side: str) -> Column:
    found = []
    for chunk in table["side"].chunks:
        assert isinstance(chunk, pa.DictionaryArray)
        words = chunk.dictionary.to_pylist()
        code = words.index(side) if side in words else len(words)
        found.append(_values(chunk.indices, np.int32, -1) == code)
    return _joined(found, np.bool_)


def _joined(chunks: list[Column], kind: type[np.generic]) -> Column:
    return chunks[0] if len(chunks) == 1 else np.concatenate([np.empty(0, kind), *chunks])


def _values(array: _Array, kind: type[np.generic], unset: float) -> Column:
    """Read an array's buffers, which spares a copy, and loading pandas if it is installed."""
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    values: Column = np.frombuffer(data or b"", kind, rows.stop)[rows]  # type: ignore[arg-type]
    if not array.null_count:
        return values
    bits = np.frombuffer(validity, np.uint8)  # type: ignore[call-overload]
    return np.where(np.unpackbits(bits, bitorder="little")[rows], values, kind(unset))


class Chronology:
    """This refuses rows whose time goes back by more than the tolerance.

    Partitions need time order: a stray record would swallow all that follow it.
    """

    def __init__(self, what: object, tolerance: int) -> None:
        self._what = what
        self._tolerance = tolerance
        self._latest: int | None = None

    def check(self, times: Column) -> None:
        if not len(times):
            return
        reached = np.maximum.accumulate(times)
        if self._latest is not None:
            reached = np.maximum(reached, self._latest)
        too_early = np.flatnonzero(reached - times > self._tolerance)
        if len(too_early):
            before = show_micros(int(reached[too_early[0]]))
            after = show_micros(int(times[too_early[0]]))
            raise FileError(
                f"time goes back from {before} to {after} in {self._what}. "
                "Leave the stray record out with --start or --end, or save it as it is to one file."
            )
        self._latest = int(reached[-1])
