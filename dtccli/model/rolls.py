"""This module finds when one contract gives way to the next, and how to adjust earlier prices."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model.times import from_micros

_MONTHS = "FGHJKMNQUVXZ"
_CONTRACT = re.compile(rf"(.+?)([{_MONTHS}])(\d\d?|\d{{4}})(?:[-_. ].*)?", re.ASCII)


class Roll(NamedTuple):
    """A roll is the change from the `old` contract to the `new` one."""

    time: int
    """Rows from this time on are the new contract's."""
    old: str
    new: str
    old_price: float | None
    """The prices of both at the last moment before the roll at which both had traded."""
    new_price: float | None


def expiry_of(symbol: str, first_row: int) -> tuple[int, int] | None:
    """Return the year and month in a name such as ESZ4. The first row's time settles the decade."""
    match = _CONTRACT.fullmatch(symbol)
    if not match:
        return None
    month_code, year_digits = match.group(2, 3)
    earliest = from_micros(first_row).year - 1
    # This is the first year from `earliest` on that ends in those digits.
    year = earliest + (int(year_digits) - earliest) % 10 ** len(year_digits)
    return year, _MONTHS.index(month_code) + 1


def roots_of(symbols: Sequence[str]) -> set[str]:
    """Return the roots, such as ES for ESZ4 and ESH5, or none unless all are contracts."""
    matches = [_CONTRACT.fullmatch(symbol) for symbol in symbols]
    return {match[1] for match in matches if match} if all(matches) else set()


def day_overtaken(old: dict[int, float], new: dict[int, float], since: int | None) -> int | None:
    """Return the first day on which both contracts traded and the new one traded more.

    `old` and `new` hold the volume of each day.
    """
    shared = (day for day in old if day in new and (since is None or day >= since))
    return min((day for day in shared if new[day] > old[day]), default=None)


def corrections(rolls: Sequence[Roll], adjustment: str) -> list[Decimal]:
    """Return what to add to each contract's prices, or multiply them by. The last is unchanged."""
    correction = Decimal(1) if adjustment == "ratio" else Decimal(0)
    found = [correction]
    for roll in reversed(rolls):
        if adjustment != "none":
            correction = _across(roll, adjustment, correction)
        found.insert(0, correction)
    return found


def _across(roll: Roll, adjustment: str, later: Decimal) -> Decimal:
    """Return the correction before a roll, given the `later` one that holds after it."""
    if roll.old_price is None or roll.new_price is None:
        raise InvalidInput(
            f"{roll.old} and {roll.new} did not trade together before their roll, so there is "
            "nothing to adjust by. Roll later, or use --adjust none."
        )
    old = Decimal(repr(roll.old_price))
    new = Decimal(repr(roll.new_price))
    if adjustment == "difference":
        return later + new - old
    if min(old, new) <= 0:
        raise InvalidInput(
            f"a ratio needs prices above 0, but {roll.old} was at {old} and {roll.new} at {new} "
            "before their roll. Use --adjust difference."
        )
    return later * new / old
