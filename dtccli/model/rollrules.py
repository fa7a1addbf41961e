"""This module chooses, from daily figures, which contract to hold and from which day.

A day is its date, as the microseconds of midnight UTC. A chain is a market's contracts in the
order of their expiry. Every rule starts in the first contract, and moves only to later ones.
"""

import statistics
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model.times import DAY, from_micros

# This long before its month, a contract is the front month or about to be. It is late enough
# for crude oil's month before to have expired, and early enough for Brent's roll.
_NEAR_ITS_MONTH = 40 * DAY
_DAYS_OF_USUAL_ACTIVITY = 20
_QUIET_SHARE_OF_USUAL = 0.1
_DAYS_TO_CHOOSE_A_SUCCESSOR = 5
# These tell the bulk of the trading from thin trade, while the usual activity is not yet known.
_MANY_LOTS = 500
_TIMES_THIN_TRADE = 10
_DAYS_OF_A_STEADY_LEAD = 5
_DAYS_OF_AN_EARLY_LEAD = 3
_FURTHEST_FRONT_MONTH = 100 * DAY
_SATURDAY = 5


class Activity(NamedTuple):
    """An activity is one contract's volume, or its open interest, on each day that has rows."""

    symbol: str
    month: int | None
    """The start of the month in its name, if the name has one."""
    by_day: Mapping[int, float]

    @property
    def first_day(self) -> int:
        return min(self.by_day)

    @property
    def last_day(self) -> int:
        return max(self.by_day)

    def on(self, day: int) -> float:
        return self.by_day.get(day, 0)

    def is_near_its_month(self, day: int, within: int = _NEAR_ITS_MONTH) -> bool:
        return self.month is None or day >= self.month - within


class _Lead(NamedTuple):
    """A lead is the contract that was the busiest on a day."""

    day: int
    leader: Activity

    @property
    def amount(self) -> float:
        return self.leader.on(self.day)


class Handover(NamedTuple):
    """A handover is a roll that has its day, but not yet its time and prices."""

    day: int
    """The new contract's first day in the series."""
    old: Activity
    new: Activity
    overtaken_on: int | None = None
    """The day on which the new contract took the lead, if that is why it follows."""


def follow_the_leader(chain: Sequence[Activity]) -> Iterator[Handover]:
    """Yield a handover for the day after each one on which a later contract takes the lead.

    The days are judged in order, each by itself and those before it. A contract that ends with
    nothing having overtaken it is followed from the next day.
    """
    usual = _UsualActivity()

    def next_handover(held: Activity, later: Sequence[Activity], since: int) -> Handover | None:
        handover = _first_overtaking(held, later, since, usual)
        if handover is None and _may_have_expired(held, later, usual):
            return _handover_after(held.last_day, held, later)
        return handover

    return _walk_chain(chain, next_handover)


def _walk_chain(
    chain: Sequence[Activity],
    next_handover: Callable[[Activity, Sequence[Activity], int], Handover | None],
) -> Iterator[Handover]:
    """Yield one handover after another, until the rule gives none or the chain has run out.

    The rule is given the contract that is held, the later ones, and the day since which it is held.
    """
    held, *later = chain
    since = held.first_day
    while later:
        handover = next_handover(held, later, since)
        if handover is None:
            return
        yield handover
        held = handover.new
        later = later[later.index(held) + 1 :]
        since = handover.day


class _UsualActivity:
    """This tells a day of real trading from one on which a few lots decide the lead.

    No size is small in every market, so it learns the size from the days on which the held
    contract is near its month, once the bulk of the trading has come. Until then, every day
    counts as quiet.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_DAYS_OF_USUAL_ACTIVITY)

    @property
    def is_known(self) -> bool:
        return bool(self._recent)

    def add(self, leading_amount: float) -> None:
        self._recent.append(leading_amount)

    def is_quiet(self, leading_amount: float) -> bool:
        if not self.is_known:
            return True
        return leading_amount < statistics.median(self._recent) * _QUIET_SHARE_OF_USUAL


def _first_overtaking(
    held: Activity, later: Sequence[Activity], since: int, usual: _UsualActivity
) -> Handover | None:
    """Find the first day from `since` on that a later contract leads, and that is not quiet.

    The handover waits for that contract's next row. Another may take the lead meanwhile.
    """
    contenders = [held, *later]
    last_day = held.last_day
    was_leading = True
    leads: list[_Lead] = []
    overtaking: _Lead | None = None
    for day in _days_of(contenders):
        if overtaking and day in overtaking.leader.by_day:
            return Handover(day, held, overtaking.leader, overtaken_on=overtaking.day)
        # A leader does not go a day without trades, so such a day is missing from its data.
        is_missing = was_leading and day not in held.by_day
        if is_missing or not since <= day <= last_day:
            continue
        leader = _busiest(contenders, [day])
        was_leading = leader is held
        leads.append(_Lead(day, leader))
        if held.is_near_its_month(day) and (usual.is_known or _bulk_has_come(held, leads)):
            usual.add(leader.on(day))
        if leader is held:
            continue
        is_real = (
            not usual.is_quiet(leader.on(day)) if usual.is_known else _bulk_has_left(held, leads)
        )
        if is_real:
            overtaking = leads[-1]
    return None


def _bulk_has_come(held: Activity, leads: Sequence[_Lead]) -> bool:
    """Say whether the thin early life of a contract that is near its month is over.

    It is when one near contract leads steadily, with many lots or with far more than before.
    """
    today = leads[-1]
    thin = [lead.amount for lead in leads if not held.is_near_its_month(lead.day)]
    if not thin or held.is_near_its_month(today.day, within=0):
        return True
    if not today.leader.is_near_its_month(today.day, within=_FURTHEST_FRONT_MONTH):
        return False
    enough = min(_MANY_LOTS, statistics.median(thin) * _TIMES_THIN_TRADE)
    return _is_steady(leads[-_DAYS_OF_A_STEADY_LEAD:], enough)


def _bulk_has_left(held: Activity, leads: Sequence[_Lead]) -> bool:
    """Say whether a contract that was clearly the busy one has been behind for some days running.

    Far from its month, one day proves nothing: a large trade in a later contract can decide it.
    """
    latest = leads[-_DAYS_OF_AN_EARLY_LEAD:]
    before = [lead.day for lead in leads[:-_DAYS_OF_AN_EARLY_LEAD][-_DAYS_OF_USUAL_ACTIVITY:]]
    if len(before) < _DAYS_OF_AN_EARLY_LEAD or not _is_steady(latest, _MANY_LOTS):
        return False
    rival = latest[-1].leader
    clear_days = [day for day in before if held.on(day) >= max(_MANY_LOTS, 2 * rival.on(day))]
    return len(clear_days) >= max(len(before) * 2 / 3, _DAYS_OF_AN_EARLY_LEAD)


def _is_steady(leads: Sequence[_Lead], least: float) -> bool:
    """Say whether one contract had all these leads, each with at least this much."""
    return all(lead.leader is leads[-1].leader and lead.amount >= least for lead in leads)


def _may_have_expired(held: Activity, later: Sequence[Activity], usual: _UsualActivity) -> bool:
    """Say whether the end of a contract's rows can be its expiry, and not just an idle spell."""
    days = _days_of(later)
    if held.is_near_its_month(days[-1]):
        return True
    first_day = held.first_day
    last_day = held.last_day
    was_never_idle = all(day in held.by_day for day in days if first_day <= day <= last_day)
    was_busy = statistics.median(held.by_day.values()) >= _MANY_LOTS
    return was_never_idle and (usual.is_known or was_busy)


def leave_before_the_end(chain: Sequence[Activity], days: int) -> Iterator[Handover]:
    """Yield handovers that leave out the last `days` trading days of each contract.

    Trading days are the weekdays on which any contract has rows. A contract has ended only if a
    later one has rows after its last.
    """
    trading_days = [day for day in _days_of(chain) if from_micros(day).weekday() < _SATURDAY]

    def next_handover(held: Activity, later: Sequence[Activity], since: int) -> Handover | None:
        last_day = held.last_day
        if all(each.last_day <= last_day for each in later):
            return None
        if days:
            spare_days = [day for day in trading_days if since < day <= last_day]
            if len(spare_days) < days:
                raise InvalidInput(
                    f"--roll end-{days} leaves no day of {held.symbol}, which would be held from "
                    f"{show_day(since)} and ends on {show_day(last_day)}. Give fewer days."
                )
            last_day = max(day for day in _days_of(chain) if day < spare_days[-days])
        return _handover_after(last_day, held, later)

    return _walk_chain(chain, next_handover)


def _handover_after(day: int, held: Activity, later: Sequence[Activity]) -> Handover | None:
    """Hand over after this day, to the later contract that has been the busiest up to it."""
    going_on = [each for each in later if each.last_day > held.last_day]
    if not going_on:
        return None
    days_so_far = [each for each in _days_of(going_on) if each <= day]
    successor = _busiest(going_on, days_so_far[-_DAYS_TO_CHOOSE_A_SUCCESSOR:])
    first_day = min(each for each in successor.by_day if each > day)
    return Handover(first_day, held, successor)


def _busiest(contracts: Sequence[Activity], days: Sequence[int]) -> Activity:
    """Return the contract with the largest total over these days. A tie goes to the earliest."""
    return max(contracts, key=lambda contract: sum(contract.on(day) for day in days))


def _days_of(contracts: Sequence[Activity]) -> list[int]:
    return sorted({day for contract in contracts for day in contract.by_day})


def show_day(day: int) -> str:
    return from_micros(day).date().isoformat()
