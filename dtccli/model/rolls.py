"""When one contract gives way to the next, and what that does to the prices before."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model.times import from_micros

_MONTHS = "FGHJKMNQUVXZ"
_CONTRACT = re.compile(rf"(.+?)([{_MONTHS}])(\d\d?|\d{{4}})(?:[-_. ].*)?", re.ASCII)


class Roll(NamedTuple):
    time: int
    """Rows from this time on are the new contract's."""
    old: str
    new: str
    old_price: float | None
    """The prices of both at the last moment before the roll at which both had traded."""
    new_price: float | None


def expiry_of(symbol: str, first_row: int) -> tuple[int, int] | None:
    """The year and month that a name such as ESZ4 gives. Its data settles the decade."""
    if not (match := _CONTRACT.fullmatch(symbol)):
        return None
    earliest = from_micros(first_row).year - 1
    year = earliest + (int(match[3]) - earliest) % 10 ** len(match[3])
    return year, _MONTHS.index(match[2]) + 1


def roots_of(symbols: Sequence[str]) -> set[str]:
    """ES, for ESZ4 and ESH5. Nothing unless every name is a contract's."""
    matches = [_CONTRACT.fullmatch(symbol) for symbol in symbols]
    return {match[1] for match in matches if match} if all(matches) else set()


def day_overtaken(old: dict[int, float], new: dict[int, float], since: int | None) -> int | None:
    """From each day's volume: the first day on which both traded, and the new one more."""
    shared = (day for day in old if day in new and (since is None or day >= since))
    return min((day for day in shared if new[day] > old[day]), default=None)


def corrections(rolls: Sequence[Roll], adjustment: str) -> list[Decimal]:
    """For each contract, what to add to its prices or multiply them by. The last keeps its own."""
    found = [Decimal(adjustment == "ratio")]
    for roll in reversed(rolls):
        found.append(found[-1] if adjustment == "none" else _across(roll, adjustment, found[-1]))
    return found[::-1]


def _across(roll: Roll, adjustment: str, later: Decimal) -> Decimal:
    if roll.old_price is None or roll.new_price is None:
        raise InvalidInput(
            f"{roll.old} and {roll.new} did not trade together before their roll, so there is "
            "nothing to adjust by. Roll later, or use --adjust none."
        )
    old, new = Decimal(repr(roll.old_price)), Decimal(repr(roll.new_price))
    if adjustment == "difference":
        return later + new - old
    if min(old, new) <= 0:
        raise InvalidInput(
            f"a ratio needs prices above 0, but {roll.old} was at {old} and {roll.new} at {new} "
            "before their roll. Use --adjust difference."
        )
    return later * new / old
