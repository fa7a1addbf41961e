"""The bar and tick tables, and their making from records."""

from collections.abc import Callable
from decimal import Decimal
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from dtccli.errors import FileError
from dtccli.model.records import Column, Records
from dtccli.model.series import Series
from dtccli.model.times import Interval, show_micros
from dtccli.store.tables import TIME, Table

_Array: TypeAlias = "pa.Array[pa.Scalar[pa.DataType]]"
_NUMBER, _COUNT = pa.float64(), pa.int64()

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
BARS, TICKS = pa.schema(_BAR_COLUMNS), pa.schema(_TICK_COLUMNS)


def schema_for(interval: Interval) -> pa.Schema:
    return TICKS if interval.is_tick else BARS


class Tabulator:
    """Makes a series' tables. `open_interest` says that the records hold that, not a count."""

    def __init__(
        self, series: Series, notify: Callable[[str], None], *, open_interest: bool
    ) -> None:
        self._series = series
        self._notify = notify
        self._open_interest = open_interest
        self._has_met_bars = False

    def __call__(self, records: Records) -> Table:
        series = self._series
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
        return pa.Table.from_arrays(_tick_columns(records, series), schema=TICKS)


def holds_bars(records: Records) -> bool:
    spans = (records.trades > 1) | (records.high > records.low)
    return bool((spans & ~records.single_trades(ticks=True)).any())


def _bar_columns(records: Records, series: Series, open_interest: bool) -> list[_Array]:
    bars = records.as_bars(daily=open_interest)
    opens = bars.open
    if not opens.all():
        # An open of 0 is real only in a bar that reaches 0.
        opens = np.where((opens == 0) & ((bars.low > 0) | (bars.high < 0)), np.nan, opens)
    counts = [_array(bars.trades, _COUNT), pa.nulls(bars.rows, _COUNT)]
    return [
        _array(bars.time, TIME),
        *(_prices(column, series) for column in (opens, bars.high, bars.low, bars.close)),
        _numbers(bars.volume),
        *(reversed(counts) if open_interest else counts),
        _numbers(bars.bid_volume),
        _numbers(bars.ask_volume),
    ]


def _tick_columns(records: Records, series: Series) -> list[_Array]:
    single, price = records.single_trades(ticks=True), records.close
    quoted = single & ((records.low != 0) | (records.high != 0))
    # A lone 0 is a real bid or ask only where the price is as near to 0 as the other side is.
    bid = np.where(quoted & ((records.low != 0) | (np.abs(price) < 1)), records.low, np.nan)
    ask = np.where(quoted & ((records.high != 0) | (np.abs(price) < 1)), records.high, np.nan)
    bought, sold = records.ask_volume > 0, records.bid_volume > 0
    unmarked = ~bought & ~sold
    bought, sold = bought | (unmarked & (price >= ask)), sold | (unmarked & (price <= bid))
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
    words = np.where(bought, np.bytes_(b"buy"), np.bytes_(b"sell")).view(np.uint8)
    offsets = np.concatenate([[0], np.cumsum(4 - bought)]).astype(np.int32)
    buffers = [_validity(known), pa.py_buffer(offsets.data), pa.py_buffer(words[words != 0].data)]
    return pa.Array.from_buffers(pa.string(), len(bought), buffers)


def _prices(column: Column, series: Series) -> _Array:
    if series.price_multiplier:
        column = _times_exactly(column, series.price_multiplier)
    if series.tick_size:
        column = _times_exactly(np.rint(column / float(series.tick_size)), series.tick_size) + 0.0
    return _numbers(column)


def _times_exactly(column: Column, factor: Decimal) -> Column:
    """Dividing by 100 gives the nearest double to 4000.51; multiplying by 0.01 may not."""
    numerator, denominator = factor.as_integer_ratio()
    return column * float(numerator) / float(denominator)


def _numbers(column: Column) -> _Array:
    missing = np.isnan(column)
    return _array(column, _NUMBER, ~missing if missing.any() else None)


def _array(column: Column, kind: pa.DataType, known: Column | None = None) -> _Array:
    values = np.ascontiguousarray(column, np.float64 if kind == _NUMBER else np.int64)
    return pa.Array.from_buffers(kind, len(values), [_validity(known), pa.py_buffer(values.data)])


def _validity(known: Column | None) -> pa.Buffer | None:
    return None if known is None else pa.py_buffer(np.packbits(known, bitorder="little").data)


class Chronology:
    """Bars and partitions need time order. A stray record would swallow all that follow it."""

    def __init__(self, what: object, tolerance: int) -> None:
        self._what = what
        self._tolerance = tolerance
        self._latest: int | None = None

    def check(self, times: Column) -> None:
        if not len(times):
            return
        reached = np.maximum.accumulate(times)
        reached = reached if self._latest is None else np.maximum(reached, self._latest)
        for at in np.flatnonzero(reached - times > self._tolerance)[:1]:
            before, after = show_micros(int(reached[at])), show_micros(int(times[at]))
            raise FileError(
                f"time goes back from {before} to {after} in {self._what}. "
                "Leave the stray record out with --start or --end, or save it as it is to one file."
            )
        self._latest = int(reached[-1])
