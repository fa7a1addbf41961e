"""Chooses the contract that `ES.front` or `ES.next` stands for, from the server's list. No I/O."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

from dtccli.client.session.wirevalues import recent_time
from dtccli.client.symbols.names import Name, delivery_month, is_outright
from dtccli.client.symbols.replies import Definition
from dtccli.errors import Rejected
from dtccli.protocol.enums import SecurityType

_PLACES = ("front", "next")
_RELATIVE = re.compile(rf"(.+)\.({'|'.join(_PLACES)})", re.IGNORECASE | re.ASCII)


class RelativeName(NamedTuple):
    """Names a contract by its place among those that have not rolled over yet."""

    root: str
    place: str

    def __str__(self) -> str:
        return f"{self.root}.{self.place}"

    def unknown(self, why: str) -> str:
        """Return the error message for when the contract cannot be chosen."""
        return f"cannot tell which contract {self} is: {why.rstrip('.')}. Name the contract itself."


def relative_name(symbol: str) -> RelativeName | None:
    """Read a name such as ES.front. Return None for any other symbol."""
    found = _RELATIVE.fullmatch(symbol.strip())
    return RelativeName(found[1], found[2].lower()) if found else None


class Choice(NamedTuple):
    """The contract that a relative name stands for, among all that the server listed."""

    name: RelativeName
    symbol: str
    listed: frozenset[str]

    def is_of_same_future(self, other: Name) -> bool:
        """Say whether `other` is any month of this future, even one that is no longer listed."""
        return other.symbol in self.listed or Name(self.name.root).resembles(other)


class _Month(NamedTuple):
    symbol: str
    rollover: date | None
    expiry: date | None
    delivery: tuple[int, int] | None
    """The year and month in its name, or else of its expiry."""


def choose(name: RelativeName, rows: Sequence[Definition], now: datetime) -> Choice:
    """Pick the contract. From its rollover date on, a contract is no longer the front.

    Raises `Rejected` unless the list leaves no doubt.
    """
    today = now.date()
    months = list(dict.fromkeys(_month_of(row, now) for row in rows if _is_month(row, name.root)))
    if not months:
        raise Rejected(name.unknown(f"the server lists no futures of {name.root}"))
    unexpired = [month for month in months if not (month.expiry and month.expiry < today)]
    dates = sorted({each.rollover for each in unexpired if each.rollover and each.rollover > today})
    # The front contract has the first rollover date still to come, and the next has the second.
    place = _PLACES.index(name.place)
    undated = [month for month in unexpired if month.rollover is None]
    if place >= len(dates):
        why = _no_dates(undated) if undated else "the server lists none that is late enough"
        raise Rejected(name.unknown(why))

    chosen, *rivals = [month for month in unexpired if month.rollover == dates[place]]
    if others := {month.symbol for month in rivals} - {chosen.symbol}:
        symbols = " and ".join([chosen.symbol, *sorted(others)])
        raise Rejected(name.unknown(f"{symbols} roll over on the same day"))
    if in_doubt := [month for month in undated if _may_come_before(month, chosen, today)]:
        raise Rejected(name.unknown(_no_dates(in_doubt)))
    return Choice(name, chosen.symbol, frozenset(month.symbol for month in months))


def _is_month(row: Definition, root: str) -> bool:
    """Say whether a row is one of the root's futures. Some servers list more than was asked for."""
    is_future = row.SecurityType in (SecurityType.UNSET, SecurityType.FUTURES)
    if not (row.Symbol and is_future and is_outright(row.Symbol)):
        return False
    is_of_root = row.UnderlyingSymbol.casefold() == root.casefold()
    return is_of_root or Name(root).resembles(Name(row.Symbol))


def _month_of(row: Definition, now: datetime) -> _Month:
    expiry = _date_of(row.SecurityExpirationDate)
    delivery = delivery_month(row.Symbol, earliest_year=now.year - 1)
    if delivery is None and expiry:
        delivery = expiry.year, expiry.month
    return _Month(row.Symbol, _date_of(row.RolloverDate), expiry, delivery)


def _date_of(seconds: float) -> date | None:
    time = recent_time(seconds)
    return time.date() if time else None


def _may_come_before(undated: _Month, chosen: _Month, today: date) -> bool:
    """Say whether a contract with no rollover date could be due ahead of the chosen one."""
    if undated.delivery is None or chosen.delivery is None:
        return True
    return (today.year, today.month) <= undated.delivery <= chosen.delivery


def _no_dates(months: Sequence[_Month]) -> str:
    return f"the server gives no rollover date for {', '.join(each.symbol for each in months[:5])}"
