"""This module reads stored futures contracts for stitching, and puts them in order."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dtccli.errors import InvalidInput
from dtccli.model.bars import build_bars
from dtccli.model.records import Column, Records
from dtccli.model.rollrules import Activity
from dtccli.model.rolls import contract_month
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY
from dtccli.store.history.periods import ONE_DAY
from dtccli.store.history.schemas import values_of
from dtccli.store.history.stored import StoredSeries

_SAME_IN_ALL_CONTRACTS = ("interval", "session", "adjusted", "price_multiplier")
# The text writers quote nothing, and a spreadsheet runs what starts like a formula.
_UNFIT_FOR_A_CELL = re.compile(r'^[=+-]|[,"\\]')


class StoredContract:
    """A stored contract is one source of a stitch. Its days are its sessions, or else UTC days."""

    def __init__(self, stored: StoredSeries) -> None:
        series = stored.series
        if stored.first is None or stored.last is None:
            raise InvalidInput(f"{stored.path} has no rows")
        if series.roll_rule:
            raise InvalidInput(f"{stored.path} is stitched already. Give the single contracts.")
        if series.interval.months:
            raise InvalidInput(
                f"{stored.path} holds {series.interval} bars, which are too long to place a roll. "
                "Give weekly or shorter bars, or ticks."
            )
        if _UNFIT_FOR_A_CELL.search(series.symbol):
            raise InvalidInput(f"{series.symbol} cannot stand in a contract column")
        self.stored = stored
        self.symbol = series.symbol
        self.interval = series.interval
        self.first = stored.first
        self.last = stored.last
        self.days = Grid(ONE_DAY, None if series.interval.is_daily else series.session)
        month = contract_month(self.symbol, self.last)
        self.volume = Activity(self.symbol, month, self._volume_by_day())
        if not self.volume.by_day:
            raise InvalidInput(f"{stored.path} has no prices")
        self._has_volume = any(self.volume.by_day.values())

    def _volume_by_day(self) -> dict[int, float]:
        volumes: dict[int, float] = {}
        for bars in build_bars(self.stored.records(None, None), self.days):
            volumes.update(_by_time(bars.time, bars.volume))
        if self.interval.quota and not self.days.session:
            # A day's last tick or volume bar runs on into the next day, whose trades are later.
            last_bars: dict[int, float] = {}
            for bars in self.stored.records(None, None):
                last_bars.update(_by_time(bars.time - bars.time % DAY, bars.volume))
            volumes = {day: volume - last_bars[day] for day, volume in volumes.items()}
        return volumes

    def open_interest(self) -> Activity:
        """Return the open interest of each day, with 0 where none is stated."""
        amounts: dict[int, float] = {}
        if self.interval.is_daily:
            for table, times in self.stored.rows(None, None, ["time", "open_interest"]):
                stated = values_of(table, "open_interest", 0)
                amounts.update(_by_time(times - times % DAY, stated))
        return self.volume._replace(by_day={day: amounts.get(day, 0) for day in self.volume.by_day})

    def trading_on(self, day: int, before: int) -> list[Records]:
        """Return the day's rows before a time, without those that only repeat an old price."""
        start = self.days.begins(day)
        end = min(self.days.ends(day), before)
        runs = list(self.stored.records(start, end))
        if self._has_volume:
            return [run.take(run.volume != 0) for run in runs]
        return runs

    def last_trading_row(self) -> int:
        """Return the time of the last row with trades. Rows of settlement prices may follow."""
        traded_days = [day for day, volume in self.volume.by_day.items() if volume]
        runs = self.trading_on(max(traded_days), self.last + 1) if traded_days else []
        return max((int(run.time[-1]) for run in runs if run.rows), default=self.last)

    def first_edge_from(self, time: int) -> int:
        """Return the first moment from this time on that is not inside a time bar."""
        if not self.interval.seconds:
            return time
        return Grid(self.interval, self.days.session).begins(time)


def _by_time(times: Column, amounts: Column) -> dict[int, float]:
    """Pair times with amounts. Unset is 0, and the last amount of a repeated time is kept."""
    return dict(zip(times.tolist(), np.nan_to_num(amounts).tolist(), strict=True))


def contracts_in_order(sources: Sequence[StoredSeries]) -> list[StoredContract]:
    """Return the contracts by the months in their names, or else by their last days."""
    if len(sources) < 2:
        raise InvalidInput("stitching needs two contracts or more: name their files, or a dataset")
    _check_distinct(sources)
    for source in sources:
        source.require_known_length()
    for one, other in pairwise(sources):
        _check_alike(one, other)
    contracts = [StoredContract(each) for each in sources]
    if all(each.volume.month is not None for each in contracts):
        return sorted(contracts, key=lambda each: each.volume.month or 0)
    return sorted(contracts, key=lambda each: (each.volume.last_day, each.volume.first_day))


def _check_distinct(sources: Sequence[StoredSeries]) -> None:
    seen: dict[str, StoredSeries] = {}
    for source in sources:
        symbol = source.series.symbol
        if symbol in seen:
            raise InvalidInput(f"{seen[symbol].path} and {source.path} both hold {symbol}")
        seen[symbol] = source


def _check_alike(one: StoredSeries, other: StoredSeries) -> None:
    if one.series.is_demo != other.series.is_demo:
        raise InvalidInput(f"only one of {one.path} and {other.path} is demo data")
    if one.series.replayed != other.series.replayed:
        raise InvalidInput(f"only one of {one.path} and {other.path} is replayed data")
    for name in _SAME_IN_ALL_CONTRACTS:
        ours = getattr(one.series, name)
        theirs = getattr(other.series, name)
        if ours != theirs:
            raise InvalidInput(
                f"{one.path} and {other.path} differ in their {name.replace('_', ' ')}: "
                f"{ours} and {theirs}"
            )
