"""Records of a .scid file that look like trades or prices, and are not."""

import numpy as np
from numpy.typing import NDArray

from dtccli.model.records import Column, Records

_NEIGHBOURS, _STEPS = 16, 4
_FLAT_SPREAD = 5.0
"""Where prices have not moved, and so give no scale, 0 is believed beside those up to this."""


def is_quote(rows: NDArray[np.void]) -> Column:
    found: Column = (rows["volume"] == 0) & (rows["open"] == 0) & (rows["trades"] <= 1)
    return found


def has_zero_extreme(run: Records) -> Column:
    found: Column = ((run.low == 0) | (run.high == 0)) & (run.open != 0) & (run.close != 0)
    return found


def without_zero_extremes(run: Records, which: Column) -> Records:
    """The open or the close stands in, as the furthest price that is known."""
    if not which.any():
        return run
    high = np.where(which & (run.high == 0), np.fmax(run.open, run.close), run.high)
    low = np.where(which & (run.low == 0), np.fmin(run.open, run.close), run.low)
    return run._replace(high=high, low=low)


def trades_near_zero(run: Records, places: Column) -> Column:
    """Whether the closes around each place come within a few of their own steps of 0.

    That holds for a spread on any scale, and not for a currency that trades at 0.0065.
    """
    priced = np.flatnonzero((run.close != 0) & ~np.isnan(run.close))
    if not len(priced):
        return np.ones(len(places), bool)
    around = priced.searchsorted(places)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    closes = run.close[priced[around.clip(0, len(priced) - 1)]]
    step, nearest = np.abs(np.diff(closes)).max(axis=1), np.abs(closes).min(axis=1)
    quoted = (run.open[places] == 0) & (run.low[places] != 0) & (run.high[places] != 0)
    spread = np.where(quoted, np.abs(run.high[places] - run.low[places]), 0)
    step = np.fmax(step, spread)
    found: Column = nearest <= np.where(step > 0, _STEPS * step, _FLAT_SPREAD)
    return found
