"""Reading Sierra Chart's intraday files (.scid)."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from dtccli.errors import FileError
from dtccli.model.records import Column, Records, from_fields, resample
from dtccli.model.series import Series
from dtccli.model.times import DAY, MINUTE, Interval
from dtccli.store.history.schemas import Chronology, Tabulator, holds_bars
from dtccli.store.history.updating import Notify
from dtccli.store.tables import Table

_HEADER = struct.Struct("<4sII")
_RECORD_SIZE, _LARGEST_RECORD = 40, 1024
_READ_SIZE = 2 << 20
_DAYS_BEFORE_EPOCH = 25_569  # times count from 1899-12-30
_LAST_DAY = 2_900_000
_FLOAT_ABOVE = 2**60  # the bits of a count of days, read as a count of microseconds
_FIELDS = ("open", "high", "low", "close", "volume", "trades", "bid_volume", "ask_volume")


class ScidFile:
    def __init__(self, path: Path, notify: Notify) -> None:
        self.path = path
        self._notify = notify
        self._untimed = 0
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

    def tables(self, series: Series) -> Iterator[Table]:
        interval, start, end = series.interval, series.start, series.end
        if series.days:
            start = (end or self._newest()) - series.days * DAY
        runs = self._runs(0)
        if not interval.is_tick:
            first = None if start is None else interval.floor(start)
            last = None if end is None else interval.ceiling(end)
            runs = resample(
                self._vetted((run.between(first, last) for run in runs), interval), interval
            )
        tabulate, self._untimed = Tabulator(series, self._notify, open_interest=False), 0
        for run in runs:
            yield tabulate(run.between(start, end))
        if self._untimed:
            self._notify(f"skipped {self._untimed:,} blank records in {self.path}")
        if self._cut_short:
            self._notify(f"the last record of {self.path} is cut short and is left out")

    def _vetted(self, runs: Iterator[Records], interval: Interval) -> Iterator[Records]:
        chronology, too_coarse = Chronology(self.path, max(interval.micros, 60 * MINUTE)), False
        for run in runs:
            chronology.check(run.time)
            if interval.micros < MINUTE and not too_coarse and (too_coarse := holds_bars(run)):
                self._notify(
                    f"warning: {self.path} holds bars, which may be longer than {interval}"
                )
            yield run

    def _newest(self) -> int:
        runs = self._runs(max(self._count - 1000, 0))
        return max((int(run.time.max()) for run in runs if run.rows), default=0)

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as file:
                yield file
        except OSError as error:
            raise FileError(f"cannot read {self.path}: {error.strerror}") from None

    def _runs(self, first: int) -> Iterator[Records]:
        size = self._dtype.itemsize
        with self._open() as file:
            file.seek(self._header_size + first * size)
            for at in range(first, self._count, _READ_SIZE // size):
                wanted = min(_READ_SIZE // size, self._count - at) * size
                if len(data := file.read(wanted)) < wanted:
                    raise FileError(f"{self.path} shrank while it was being read")
                yield self._records(np.frombuffer(data, self._dtype))

    def _records(self, rows: NDArray[np.void]) -> Records:
        if not rows["time"].all():
            self._untimed += int((rows["time"] == 0).sum())
            rows = rows[rows["time"] != 0]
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
