"""This module reads contracts' names, and adjusts the prices before a roll."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model.times import DAY, from_micros, to_micros

_MONTHS = "FGHJKMNQUVXZ"
_CONTRACT = re.compile(rf"(.+?)([{_MONTHS}])(\d\d?|\d{{4}})(?:[-_. ].*)?", re.ASCII)
# Some contracts, such as three-month rates, trade for months after the one in their name.
_LONGEST_OVERRUN = 180 * DAY


class Roll(NamedTuple):
    """A roll is the change from the `old` contract to the `new` one."""

    time: int
    """Rows from this time on are the new contract's."""
    old: str
    new: str
    old_price: float | None
    """This and `new_price` are from one moment before the roll. None if there was no such."""
    new_price: float | None


def contract_month(symbol: str, last_row: int) -> int | None:
    """Return the start of the month in a name such as ESZ4, or None if the name has no month.

    The time of the contract's last row settles the decade. Its first may be ten years earlier.
    """
    match = _CONTRACT.fullmatch(symbol)
    if not match:
        return None
    month_code, year_digits = match.group(2, 3)
    month = _MONTHS.index(month_code) + 1
    earliest = from_micros(last_row - _LONGEST_OVERRUN)
    year = earliest.year
    if month < earliest.month:
        year += 1
    if len(year_digits) == 1:
        # This is the first year from there on that ends in the digit.
        year += (int(year_digits) - year) % 10
    else:
        # This is the nearest year that ends in the same two digits.
        year += (int(year_digits) - year + 50) % 100 - 50
    return to_micros(datetime(year, month, 1, tzinfo=UTC))


def roots_of(symbols: Sequence[str]) -> set[str]:
    """Return the roots, such as ES for ESZ4 and ESH5, or none unless all are contracts."""
    matches = [_CONTRACT.fullmatch(symbol) for symbol in symbols]
    return {match[1] for match in matches if match} if all(matches) else set()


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
