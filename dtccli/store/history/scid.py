"""Reading Sierra Chart's intraday files (.scid)."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from dtccli.errors import FileError
from dtccli.model.bars import build_bars, in_session
from dtccli.model.ordering import Block, in_time_order
from dtccli.model.records import Column, Records, from_fields, join
from dtccli.model.series import Series
from dtccli.model.times import DAY, MINUTE
from dtccli.store.history.schemas import Tabulator, bar_length, holds_bars
from dtccli.store.history.scidfaults import (
    has_zero_extreme,
    is_quote,
    trades_near_zero,
    without_zero_extremes,
)
from dtccli.store.history.sources import Notify
from dtccli.store.tables import Table

_HEADER = struct.Struct("<4sII")
_RECORD_SIZE, _LARGEST_RECORD = 40, 1024
_READ_SIZE = 2 << 20
_DAYS_BEFORE_EPOCH = 25_569  # times count from 1899-12-30
_LAST_DAY = 2_900_000
_FLOAT_ABOVE = 2**60  # the bits of a count of days, read as a count of microseconds
_FIELDS = ("open", "high", "low", "close", "volume", "trades", "bid_volume", "ask_volume")
_REACH, _SAMPLE, _CONTEXT = 500_000, 9, 1000  # in records
_FOR_EVER = 2**62
_FAULTS = {
    "blank": "skipped {count} blank record{s} in {path}",
    "quote": "left out {count} quote{s} with no trade in {path}",
    "unpriced": "warning: left out {count} record{s} with a false price of 0 in {path}",
    "zero": "warning: ignored a high or low of 0 in {count} bar{s} of {path}",
    "stray": "warning: left out {count} record{s} dated very far from their place in {path}. "
    "To keep them, convert it to one file of ticks, and give that to `dtc resample`.",
}


class ScidFile:
    def __init__(self, path: Path, notify: Notify) -> None:
        self.path = path
        self._notify = notify
        self._faults: dict[tuple[str, int], int] = {}
        """How many of each kind in each block, which may be read more than once."""
        with self._open() as file:
            start, size = file.read(_HEADER.size), os.fstat(file.fileno()).st_size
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
                "names": ["time", *_FIELDS[:4], "trades", "volume", *_FIELDS[6:]],
                "formats": ["<i8", *["<f4"] * 4, *["<u4"] * 4],
                "itemsize": record_size,
            }
        )
        # Sierra Chart may go on appending; what is there now is what is read.
        self._count, self._cut_short = divmod(size - self._header_size, record_size)
        self._block_rows = _READ_SIZE // record_size
        self._block_count = -(-self._count // self._block_rows)

    def tables(self, series: Series, *, in_order: bool = False) -> Iterator[Table]:
        """Bars are built in time order. Ticks keep the file's, unless wanted `in_order`."""
        series, self._faults = series.counted_back(self._newest), {}
        first, last = series.grid.reach(series.start, series.end)
        if series.interval.is_tick and not in_order:
            runs: Iterator[Records] = map(self._trades, self._near(first, last))
        else:
            runs = in_time_order(list(self._blocks(first, last)), join)
        runs = (run.between(first, last) for run in runs)
        if not series.interval.is_tick:
            runs = build_bars(self._vetted(runs, series), series.grid, series.start, series.end)
        elif session := series.session:
            runs = (run.take(in_session(run.time, session)) for run in runs)
        yield from map(Tabulator(series, self._notify, open_interest=False), runs)
        self._report()

    def _report(self) -> None:
        for fault, text in _FAULTS.items():
            if count := sum(n for (kind, _), n in self._faults.items() if kind == fault):
                self._notify(text.format(count=f"{count:,}", s="s" * (count > 1), path=self.path))
        if self._cut_short:
            self._notify(f"the last record of {self.path} is cut short and is left out")

    def _vetted(self, runs: Iterator[Records], series: Series) -> Iterator[Records]:
        doubt = ""
        for run in runs:
            if not doubt and (doubt := _doubt_about(run, series)):
                self._notify(f"warning: {self.path} {doubt}")
            yield run

    def _newest(self) -> int | None:
        for number in reversed(range(self._block_count)):
            if (run := self._trades(number)).rows:
                return int(run.time[-1000:].max())
        return None

    def _blocks(self, start: int | None, end: int | None) -> Iterator[Block[Records]]:
        for number in self._near(start, end):
            times = self._times(number * self._block_rows, self._block_rows)
            times = times[self._is_in_place(number, times)] if len(times) else times
            if len(times) and _overlaps(int(times.min()), int(times.max()), start, end):
                yield Block(int(times.min()), number, partial(self._placed, number))

    def _placed(self, number: int) -> Records:
        run = self._trades(number)
        in_place = self._is_in_place(number, run.time)
        self._faults["stray", number] = run.rows - int(in_place.sum())
        return run if in_place.all() else run.take(in_place)

    def _near(self, start: int | None, end: int | None) -> Iterator[int]:
        """The blocks that can hold a record of this range."""
        return (n for n in range(self._block_count) if _overlaps(*self._spans[n], start, end))

    def _is_in_place(self, number: int, times: Column) -> Column:
        earliest, latest = self._spans[number]
        return (times >= earliest) & (times <= latest)

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        """For each block, the times that the records within `_REACH` of it show in a sample.

        A seek cannot find a record outside these, so no bar takes it, whatever range is asked for.
        """
        samples = (self._times(n * self._block_rows, _SAMPLE) for n in range(self._block_count))
        marks = [int(np.sort(each)[len(each) // 2]) if len(each) else None for each in samples]
        reach, spans = _REACH // self._block_rows + 1, []
        for n in range(len(marks)):
            near = [mark for mark in marks[max(n - reach, 0) : n + reach + 2] if mark is not None]
            earliest = min(near) if near and n > reach else -_FOR_EVER
            latest = max(near) if near and n + reach + 1 < len(marks) else _FOR_EVER
            spans.append((earliest, latest))
        return spans

    def _trades(self, number: int) -> Records:
        first = number * self._block_rows
        rows = self._rows(first, self._block_rows)
        run = self._records(rows)
        blank, quote = (rows["time"] == 0) | np.isnan(run.close), is_quote(rows)
        unpriced, open_ended = self._false_zeros(first, run, ~(blank | quote))
        faults = {"blank": blank, "quote": quote & ~blank, "unpriced": unpriced, "zero": open_ended}
        self._faults |= {(kind, number): int(found.sum()) for kind, found in faults.items()}
        run = without_zero_extremes(run, open_ended)
        left_out = blank | quote | unpriced
        return run.take(~left_out) if left_out.any() else run

    def _false_zeros(self, first: int, run: Records, kept: Column) -> tuple[Column, Column]:
        """Of those kept: the records whose close is a 0 that is no price, and the bars with one."""
        closes, extremes = kept & (run.close == 0), kept & has_zero_extreme(run)
        if (doubtful := np.flatnonzero(closes | extremes)).size:
            # Neighbours count across blocks, so that no verdict depends on where one ends.
            before = min(first, _CONTEXT)
            around = self._records(self._rows(first - before, before + run.rows + _CONTEXT))
            real = doubtful[trades_near_zero(around, doubtful + before)]
            closes[real] = extremes[real] = False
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
            if len(data := file.read(wanted)) < wanted:
                raise FileError(f"{self.path} shrank while it was being read")
        return np.frombuffer(data, self._dtype)

    def _times(self, first: int, count: int) -> Column:
        raw = self._rows(first, count)["time"].copy()
        return self._micros(raw if raw.all() else raw[raw != 0])

    def _records(self, rows: NDArray[np.void]) -> Records:
        with np.errstate(invalid="ignore"):  # a damaged file can hold signalling NaNs
            return from_fields(self._micros(rows["time"].copy()), *(rows[name] for name in _FIELDS))

    def _micros(self, raw: Column) -> Column:
        if (old := raw > _FLOAT_ABOVE).any():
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
    """The file does not say how long its own bars are, and they cannot be split."""
    interval, session = series.interval, series.session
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
