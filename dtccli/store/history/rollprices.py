"""This module finds the two prices of a roll, from one moment at which both contracts traded.

If they came from two moments, the market's move between them would be taken for the step from one
contract to the next, and would shift every earlier price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtccli.model.records import Column, Records
from dtccli.model.times import SECOND
from dtccli.store.history.contracts import StoredContract

# Further back, the step between the contracts is no longer that of the roll.
_MOST_DAYS_BACK = 5


class PricePair(NamedTuple):
    """A pair is a price of the old contract and one of the new."""

    old: float
    new: float
    apart: int
    """The microseconds between the two."""


class _ContractPrices(NamedTuple):
    """These are one contract's prices in time order, with the times of their rows."""

    time: Column
    price: Column

    def where(self, mask: Column) -> "_ContractPrices":
        return _ContractPrices(self.time[mask], self.price[mask])


def prices_before(time: int, old: StoredContract, new: StoredContract) -> PricePair | None:
    """Return the last pair of prices before this time that are from one moment.

    Failing that, return the pair of the last few days that is the closest in time. Return None
    if the contracts traded on no day together.
    """
    old_ends = old.last_trading_row()
    shared_days = sorted(old.volume.by_day.keys() & new.volume.by_day.keys(), reverse=True)
    pairs = []
    for day in shared_days:
        if old.days.begins(day) >= time:
            continue
        pair = _pair_of_day(day, time, old, new, old_ends)
        if pair is None:
            continue
        pairs.append(pair)
        if pair.apart < SECOND or len(pairs) == _MOST_DAYS_BACK:
            break
    if not pairs and old.interval.seconds:
        return _opens_of_last_bar(time, old, new, old_ends)
    return min(pairs, key=lambda pair: pair.apart, default=None)


def _pair_of_day(
    day: int, before: int, old: StoredContract, new: StoredContract, old_ends: int
) -> PricePair | None:
    if old.interval.seconds:
        # The old contract may have stopped early in its last bar, as on the morning of expiry.
        before = min(before, old_ends)
        column = "close"
    else:
        # Only the open of a tick or volume bar has a known time. A tick's open is its price.
        before = min(before, old_ends + 1)
        column = "open"
    return _closest_pair(
        _prices(old.trading_on(day, before), column),
        _prices(new.trading_on(day, before), column),
    )


def _opens_of_last_bar(
    time: int, old: StoredContract, new: StoredContract, old_ends: int
) -> PricePair | None:
    """Pair the opens of the old contract's last bar, for contracts that share no earlier one."""
    day = old.days.stamp(old_ends)
    before = min(time, old_ends + 1)
    return _closest_pair(
        _prices(old.trading_on(day, before), "open"),
        _prices(new.trading_on(day, before), "open"),
    )


def _prices(runs: Sequence[Records], column: str) -> _ContractPrices:
    times = np.concatenate([np.empty(0, np.int64), *(run.time for run in runs)])
    prices = np.concatenate([np.empty(0), *(getattr(run, column) for run in runs)])
    return _ContractPrices(times, prices).where(~np.isnan(prices))


def _closest_pair(old: _ContractPrices, new: _ContractPrices) -> PricePair | None:
    """Return the last pair that is under a second apart, or else the last of the closest."""
    if not len(old.time) or not len(new.time):
        return None
    # At each row's time, each contract stands at the price of its own latest row.
    moments = np.union1d(old.time, new.time)
    moments = moments[moments >= max(old.time[0], new.time[0])]
    old_rows = old.time.searchsorted(moments, side="right") - 1
    new_rows = new.time.searchsorted(moments, side="right") - 1
    apart = np.abs(old.time[old_rows] - new.time[new_rows])
    close_enough = max(apart.min(), SECOND - 1)
    best = np.flatnonzero(apart <= close_enough)[-1]
    return PricePair(
        float(old.price[old_rows[best]]), float(new.price[new_rows[best]]), int(apart[best])
    )
