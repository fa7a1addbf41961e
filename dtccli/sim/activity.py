"""Says how busy a synthetic market is, by the time of day and by the life of its contract."""

import numpy as np

from dtccli.model.records import Column
from dtccli.model.times import DAY, MINUTE, to_micros
from dtccli.sim.catalog import SimContract, rollover

MINUTES_PER_DAY = DAY // MINUTE
_LEVEL_BY_HOUR = {
    0: 0.6,
    4: 0.3,
    6.5: 0.4,
    8: 0.9,  # Europe opens
    11: 0.6,
    13.5: 1.0,
    14.5: 2.6,  # New York opens
    15.5: 1.7,
    18: 1.0,
    20: 1.4,
    21: 2.4,  # New York closes
    21.5: 0.5,
    22.5: 0.2,
    24: 0.6,
}
"""In UTC, against an ordinary level of 1."""
_LEVEL_BY_MINUTE = np.interp(
    np.arange(MINUTES_PER_DAY) / 60, list(_LEVEL_BY_HOUR), list(_LEVEL_BY_HOUR.values())
)
_DECADES = range(2010, 2110, 10)
_HANDOVER_DAYS = 4
"""Volume moves to the next contract from this long before a rollover until this long after it."""
_SERIAL_SHARE = 0.5
"""The most that a month between the quarters gets."""
_DAYS_A_YEAR = 365


class ActivityCurve:
    """An activity curve gives the level of one contract's trading, where 1 is ordinary."""

    def __init__(self, contract: SimContract) -> None:
        points = [(0, 1.0)]
        if contract.month:
            # A symbol has one digit for its year, so it names a contract in every decade.
            years = [decade + contract.year_digit for decade in _DECADES]
            points = [point for year in years for point in _share_points(contract, year)]
        self._days = np.array([day for day, _ in points], float)
        self._shares = np.array([share for _, share in points])

    def share(self, days: Column) -> Column:
        """Return the contract's share of its product's trading, for days counted from 1970."""
        shares: Column = np.interp(days, self._days, self._shares)
        return shares

    def level(self, minutes: Column) -> Column:
        """Return the level of each minute, counted from 1970."""
        days = minutes // MINUTES_PER_DAY
        levels: Column = _LEVEL_BY_MINUTE[minutes - days * MINUTES_PER_DAY] * self.share(days)
        return levels


class EvenActivityCurve(ActivityCurve):
    """This curve stays at the ordinary level at all times."""

    def share(self, days: Column) -> Column:
        return np.ones(len(days))

    def level(self, minutes: Column) -> Column:
        return np.ones(len(minutes))


def _share_points(contract: SimContract, year: int) -> list[tuple[int, float]]:
    """Return (day, share) points for the contract of this year. Straight lines join them."""
    months_in_front = 3 if contract.is_quarterly else 1
    most = 1.0 if contract.is_quarterly else _SERIAL_SHARE
    years_back, month_before = divmod(contract.month - 1 - months_in_front, 12)
    # The two contracts are level the day before the rollover, so the new one leads from that date.
    begins = to_micros(rollover(year + years_back, month_before + 1)) // DAY - 1
    ends = to_micros(rollover(year, contract.month)) // DAY - 1
    return [
        (begins - _HANDOVER_DAYS, 0.0),
        (begins + _HANDOVER_DAYS, most),
        (ends - _HANDOVER_DAYS, most),
        (ends + _HANDOVER_DAYS, 0.0),
        # An old contract comes back to life, so that the manual's ESZ4 has a tape worth watching.
        (ends + _DAYS_A_YEAR, 0.0),
        (ends + _DAYS_A_YEAR + 1, most),
        (ends + 5 * _DAYS_A_YEAR, most),
        (ends + 5 * _DAYS_A_YEAR + 1, 0.0),
    ]
