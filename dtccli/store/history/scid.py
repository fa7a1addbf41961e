"""This module reads Sierra Chart's intraday files (.scid).

Such a file is a header and then records of one size, mostly in time order. It is read in blocks,
and records that are blank, mere quotes or falsely priced are left out and counted.
"""

import math
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from dtccli.errors import FileError
from dtccli.model.bars import build_bars, in_session
from dtccli.model.cutbars import CutBarCheck, Edge
from dtccli.model.ordering import Block, in_time_order
from dtccli.model.records import Column, Records, from_fields, join
from dtccli.model.series import Series
from dtccli.model.times import DAY, MINUTE
from dtccli.store.history.schemas import Tabulator, bar_length, holds_bars
from dtccli.store.history.sources import Notify
from dtccli.store.tables import Table

_HEADER = struct.Struct("<4sII")  # "SCID", the size of the header, and the size of a record
_RECORD_SIZE = 40
_LARGEST_RECORD = 1024
_RECORD_LAYOUT = {
    "time": "<i8",
    "open": "<f4",
    "high": "<f4",
    "low": "<f4",
    "close": "<f4",
    "trades": "<u4",
    "volume": "<u4",
    "bid_volume": "<u4",
    "ask_volume": "<u4",
}
_READ_SIZE = 2 << 20
_DAYS_BEFORE_EPOCH = 25_569  # times count from 1899-12-30
_LAST_DAY = 2_900_000
_FLOAT_ABOVE = 2**60  # a larger time is really an old file's float of days, read as an integer
_FIELDS = ("open", "high", "low", "close", "volume", "trades", "bid_volume", "ask_volume")
_REACH = 500_000  # how many records from its place in time a record may lie and still be found
_SAMPLE = 9  # how many records at the start of a block tell its time
_LAST_RECORDS = 1000  # how many are searched for the newest time
_CONTEXT = 1000  # how many records are read on each side of a block to judge a price of 0
_NEIGHBOURS = 16  # how many prices on each side of a 0 are compared with it
_STEPS = 4  # a 0 is real if one of those prices is within this many of their largest step from 0
_FLAT_SPREAD = 5.0
"""If those prices never move, there is no step. A 0 is then real if they are this close to 0."""
_FOR_EVER = 2**62
_FAULTS = {
    "blank": "skipped {count} blank record{s} in {path}",
    "quote": "left out {count} quote{s} with no trade in {path}",
    "unpriced": "warning: left out {count} record{s} with a false price of 0 in {path}",
    "zero": "warning: ignored a high or low of 0 in {count} bar{s} of {path}",
    "outside": "warning: widened the high and low of {count} bar{s} of {path} to hold the open "
    "and close",
    "stray": "warning: left out {count} record{s} dated very far from their place in {path}. "
    "To keep them, convert it to one file of ticks, and give that to `dtc resample`.",
}


class ScidFile:
    """This reads one .scid file as tables of ticks or bars."""

    def __init__(self, path: Path, notify: Notify) -> None:
        self.path = path
        self._notify = notify
        self._faults: dict[tuple[str, int], int] = {}
        """How many of each kind in each block, which may be read more than once."""
        with self._open() as file:
            start = file.read(_HEADER.size)
            size = os.fstat(file.fileno()).st_size
        if len(start) < _HEADER.size or not start.startswith(b"SCID"):
            raise FileError(
                f"{path} is not a Sierra Chart intraday file: it does not start with SCID"
            )
        _, self._header_size, record_size = _HEADER.unpack(start)
        if not (
            _HEADER.size <= self._header_size <= size
            and _RECORD_SIZE <= record_size <= _LARGEST_RECORD
        ):
            raise FileError(f"{path} has a damaged header")
        self._dtype = np.dtype(
            {
                "names": list(_RECORD_LAYOUT),
                "formats": list(_RECORD_LAYOUT.values()),
                "itemsize": record_size,
            }
        )
        # Sierra Chart may go on appending; what is there now is what is read.
        self._count, self._cut_short = divmod(size - self._header_size, record_size)
        self._block_rows = _READ_SIZE // record_size
        self._block_count = math.ceil(self._count / self._block_rows)

    def tables(self, series: Series, *, in_order: bool = False) -> Iterator[Table]:
        """Yield the series. Bars come in time order; ticks in the file's, unless `in_order`."""
        series = series.counted_back(self._newest)
        edges = (None, None) if series.interval.is_tick else self._edges()
        self._faults = {}
        first, last = series.grid.reach(series.start, series.end)
        if series.interval.is_tick and not in_order:
            runs: Iterator[Records] = map(self._trades, self._near(first, last))
        else:
            runs = in_time_order(list(self._blocks(first, last)), join)
        runs = (run.between(first, last) for run in runs)
        if not series.interval.is_tick:
            check = CutBarCheck(series.grid, self.path, *edges)
            runs = self._vetted(runs, series)
            runs = build_bars(runs, series.grid, series.start, series.end, watch=check.note)
            runs = check.checked(runs, self._notify)
        elif session := series.session:
            runs = (run.take(in_session(run.time, session)) for run in runs)
        yield from map(Tabulator(series, self._notify, open_interest=False), runs)
        self._report()

    def _report(self) -> None:
        """Tell the user what was left out."""
        for fault, text in _FAULTS.items():
            count = sum(found for (kind, _), found in self._faults.items() if kind == fault)
            if count:
                plural = "s" if count > 1 else ""
                self._notify(text.format(count=f"{count:,}", s=plural, path=self.path))
        if self._cut_short:
            self._notify(f"the last record of {self.path} is cut short and is left out")

    def _vetted(self, runs: Iterator[Records], series: Series) -> Iterator[Records]:
        """Pass the runs on, and warn once if they cannot make true bars of this series."""
        doubt = ""
        for run in runs:
            if not doubt:
                doubt = _doubt_about(run, series)
                if doubt:
                    self._notify(f"warning: {self.path} {doubt}")
            yield run

    def _newest(self) -> int | None:
        run = self._first_trades(reversed(range(self._block_count)))
        return None if run is None else int(run.time[-_LAST_RECORDS:].max())

    def _edges(self) -> tuple[Edge | None, Edge | None]:
        """Return where the file's records start and end."""
        run = self._first_trades(range(self._block_count))
        newest = self._newest()
        if run is None or newest is None:
            return None, None
        oldest = int(run.time.min())
        length = bar_length(run.time) if holds_bars(run) else None
        if length:
            return Edge(length.floor(oldest)), Edge(length.ceiling(newest + 1))
        return Edge(oldest), Edge(newest)

    def _first_trades(self, numbers: Iterable[int]) -> Records | None:
        """Return the trades of the first of these blocks that has any."""
        return next((run for run in map(self._trades, numbers) if run.rows), None)

    def _blocks(self, start: int | None, end: int | None) -> Iterator[Block[Records]]:
        """Yield the blocks that do hold a record of this range, ready to be put in time order."""
        for number in self._near(start, end):
            times = self._times(number * self._block_rows, self._block_rows)
            times = times[self._is_in_place(number, times)]
            if len(times) and _overlaps(int(times.min()), int(times.max()), start, end):
                yield Block(int(times.min()), number, partial(self._placed, number))

    def _placed(self, number: int) -> Records:
        """Return a block's trades, without those that are dated far from their place."""
        run = self._trades(number)
        in_place = self._is_in_place(number, run.time)
        self._faults["stray", number] = run.rows - int(in_place.sum())
        return run if in_place.all() else run.take(in_place)

    def _near(self, start: int | None, end: int | None) -> Iterator[int]:
        """Yield the numbers of the blocks that can hold a record of this range."""
        return (n for n in range(self._block_count) if _overlaps(*self._spans[n], start, end))

    def _is_in_place(self, number: int, times: Column) -> Column:
        earliest, latest = self._spans[number]
        return (times >= earliest) & (times <= latest)

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        """Return the earliest and the latest time that belongs in each block.

        Records may be somewhat out of order, so a block's span covers the typical times of all the
        blocks within `_REACH` records. A record dated outside its block's span is a stray. A search
        by time would miss it, so it is left out of all bars, whatever range is asked for.
        """
        marks = [self._typical_time(number) for number in range(self._block_count)]
        reach = _REACH // self._block_rows + 1  # in blocks
        spans = []
        for number in range(len(marks)):
            first = number - reach
            last = number + reach + 1  # a block ends where the next one's mark is
            near = [mark for mark in marks[max(first, 0) : last + 1] if mark is not None]
            earliest = min(near) if near and first > 0 else -_FOR_EVER
            latest = max(near) if near and last < len(marks) else _FOR_EVER
            spans.append((earliest, latest))
        return spans

    def _typical_time(self, number: int) -> int | None:
        """Return the median time of a block's first records, which no stray one can move."""
        times = np.sort(self._times(number * self._block_rows, _SAMPLE))
        return int(times[len(times) // 2]) if len(times) else None

    def _trades(self, number: int) -> Records:
        """Read a block, leave out the records that are no trades, and count them."""
        first = number * self._block_rows
        rows = self._rows(first, self._block_rows)
        run = self._records(rows)
        blank = (rows["time"] == 0) | np.isnan(run.close)
        quote = _is_quote(rows)
        unpriced, zero_extreme = self._false_zeros(first, run, ~(blank | quote))
        faults = {
            "blank": blank,
            "quote": quote & ~blank,
            "unpriced": unpriced,
            "zero": zero_extreme,
        }
        self._faults |= {(kind, number): int(found.sum()) for kind, found in faults.items()}
        run = _without_zero_extremes(run, zero_extreme)
        left_out = blank | quote | unpriced
        if left_out.any():
            run = run.take(~left_out)
        run, widened = _with_whole_ranges(run)
        self._faults["outside", number] = widened
        return run

    def _false_zeros(self, first: int, run: Records, kept: Column) -> tuple[Column, Column]:
        """Return two masks of the `kept` records: a false 0 as the close, and as the high or low.

        `first` is the place in the file of the run's first record.
        """
        closes = kept & (run.close == 0)
        extremes = kept & _has_zero_extreme(run)
        doubtful = np.flatnonzero(closes | extremes)
        if doubtful.size:
            # Neighbours count across blocks, so that no verdict depends on where one ends.
            before = min(first, _CONTEXT)
            around = self._records(self._rows(first - before, before + run.rows + _CONTEXT))
            real = doubtful[_trades_near_zero(around, doubtful + before)]
            closes[real] = False
            extremes[real] = False
        return closes, extremes

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as file:
                yield file
        except OSError as error:
            raise FileError(f"cannot read {self.path}: {error.strerror}") from None

    def _rows(self, first: int, count: int) -> NDArray[np.void]:
        size = self._dtype.itemsize
        wanted = min(count, self._count - first) * size
        with self._open() as file:
            file.seek(self._header_size + first * size)
            data = file.read(wanted)
            if len(data) < wanted:
                raise FileError(f"{self.path} shrank while it was being read")
        return np.frombuffer(data, self._dtype)

    def _times(self, first: int, count: int) -> Column:
        """Return the times of these records, without those of blank ones."""
        raw = self._rows(first, count)["time"].copy()
        return self._micros(raw if raw.all() else raw[raw != 0])

    def _records(self, rows: NDArray[np.void]) -> Records:
        with np.errstate(invalid="ignore"):  # a damaged file can hold signalling NaNs
            return from_fields(self._micros(rows["time"].copy()), *(rows[name] for name in _FIELDS))

    def _micros(self, raw: Column) -> Column:
        """Convert the file's times to microseconds since 1970. Old files hold floats of days."""
        old = raw > _FLOAT_ABOVE
        if old.any():
            days = np.where(old, raw.view(np.float64), 0)
            # A float of days resolves about a microsecond, and those files meant milliseconds.
            millis = np.rint(np.where(days < _LAST_DAY, days, -1) * (DAY / 1000))
            raw = np.where(old, millis.astype(np.int64) * 1000, raw)
        if len(raw) and not (raw.min() >= 0 and raw.max() < _LAST_DAY * DAY):
            raise FileError(f"{self.path} is damaged: a record has an impossible time")
        return raw - _DAYS_BEFORE_EPOCH * DAY


def _overlaps(earliest: int, latest: int, start: int | None, end: int | None) -> bool:
    return (start is None or latest >= start) and (end is None or earliest < end)


def _doubt_about(run: Records, series: Series) -> str:
    """Say why these records may not make true bars of the series, or return "".

    The file does not say how long its own bars are, and they cannot be split.
    """
    interval = series.interval
    session = series.session
    if not holds_bars(run):
        return ""
    if interval.quota:
        return f"holds bars, which are not split, so some of these will be far over {interval}"
    times = run.time[~run.single_trades(ticks=True)]
    length = bar_length(times) if len(times) > run.rows // 2 else None
    if length and interval.seconds % length.seconds:
        return f"seems to hold {length} bars, so these are not true {interval} bars"
    if length and session and (session.opens % length.seconds or session.closes % length.seconds):
        return f"seems to hold {length} bars, which do not meet the edges of this session"
    if interval.micros < MINUTE and not length:
        return f"holds bars, which may be longer than {interval}"
    return ""


# Records that look like trades or prices, and are not


def _is_quote(rows: NDArray[np.void]) -> Column:
    found: Column = (rows["volume"] == 0) & (rows["open"] == 0) & (rows["trades"] <= 1)
    return found


def _has_zero_extreme(run: Records) -> Column:
    found: Column = ((run.low == 0) | (run.high == 0)) & (run.open != 0) & (run.close != 0)
    return found


def _without_zero_extremes(run: Records, which: Column) -> Records:
    """Replace a false high or low by the open or the close, the furthest known price."""
    if not which.any():
        return run
    high = np.where(which & (run.high == 0), np.fmax(run.open, run.close), run.high)
    low = np.where(which & (run.low == 0), np.fmin(run.open, run.close), run.low)
    return run._replace(high=high, low=low)


def _with_whole_ranges(run: Records) -> tuple[Records, int]:
    """Widen each bar's high and low to hold its open and close, and count the bars that needed it.

    A single trade is left alone, since its high and low are the ask and the bid.
    """
    is_bar = ~run.single_trades(ticks=True)
    if not is_bar.any():
        return run, 0
    opens = np.where(run.open == 0, run.close, run.open)  # 0 may mean that there is no open
    top = np.fmax(opens, run.close)
    bottom = np.fmin(opens, run.close)
    is_above = is_bar & (top > run.high)
    is_below = is_bar & (bottom < run.low)
    widened = run._replace(
        high=np.where(is_above, top, run.high), low=np.where(is_below, bottom, run.low)
    )
    return widened, int((is_above | is_below).sum())


def _trades_near_zero(run: Records, places: Column) -> Column:
    """Say for each place whether the market trades near 0 there, so that a price of 0 is real.

    Near is measured in the largest step between the closes around the place. A spread that trades
    at 0.50, 0.25 and 0.50 is one step from 0, so its 0 is real. A currency that trades at 0.0065
    and 0.0066 is 65 steps away, so its 0 is false.
    """
    priced = np.flatnonzero((run.close != 0) & ~np.isnan(run.close))
    if not len(priced):
        return np.ones(len(places), bool)
    around = priced.searchsorted(places)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    closes = run.close[priced[around.clip(0, len(priced) - 1)]]
    step = np.abs(np.diff(closes)).max(axis=1)
    nearest = np.abs(closes).min(axis=1)
    quoted = (run.open[places] == 0) & (run.low[places] != 0) & (run.high[places] != 0)
    spread = np.where(quoted, np.abs(run.high[places] - run.low[places]), 0)
    step = np.fmax(step, spread)
    found: Column = nearest <= np.where(step > 0, _STEPS * step, _FLAT_SPREAD)
    return found
