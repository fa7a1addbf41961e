"""One account's position in one instrument, held against the fills that it trails.

A server reports a fill first and the new position some hundreds of milliseconds later. This is the
only module that reckons with that. The others ask for `expected`, `bounds` or `is_settled`.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from dtccli.client.account.lag import lags
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.protocol import messages as m

_FILL_LIFE = 15.0  # after which a position that never followed its fill is believed again
_UNPLACED_LAGS = 3


def rounded(quantity: float) -> float:
    """Remove the noise of adding floats, so that 0.1 and 0.7 make 0.8."""
    return round(quantity, 9)


class _Unmatched:
    """Quantities bought and sold that one kind of message has told of, and the other has not."""

    def __init__(self) -> None:
        self._sizes = {1: 0.0, -1: 0.0}
        self._expires_at = 0.0

    @property
    def net(self) -> float:
        if now() >= self._expires_at:
            return 0
        return rounded(self._sizes[1] - self._sizes[-1])

    def add(self, quantity: float, life: float) -> None:
        if not quantity:
            return
        if now() >= self._expires_at:
            self.clear()
        self._sizes[_sign(quantity)] += abs(quantity)
        self._expires_at = max(self._expires_at, now() + life)
        self._expire_soon_if_even()

    def match(self, quantity: float) -> float:
        """Strike off as much of a signed quantity as is here, and return the rest."""
        if now() >= self._expires_at:
            return quantity
        side = _sign(quantity)
        matched = min(abs(quantity), self._sizes[side])
        self._sizes[side] = rounded(self._sizes[side] - matched)
        if matched:
            self._expires_at = max(self._expires_at, now() + lags())
        self._expire_soon_if_even()
        return rounded(quantity - side * matched)

    def clear(self) -> None:
        self._sizes = {1: 0.0, -1: 0.0}

    def expire_soon(self) -> None:
        self._expires_at = min(self._expires_at, now() + lags())

    def _expire_soon_if_even(self) -> None:
        # A server need not show a buy and a sell that cancel out.
        if not self.net:
            self.expire_soon()


class _UnplacedFill(NamedTuple):
    """A recent fill that the server's figure may or may not count."""

    quantity: float
    until: float
    leads_to: float | None
    """The position that it made, according to the process that heard it."""


class PositionState:
    """Its `_at` times are of `now()`, and 0 for never."""

    def __init__(self, account: str, name: Name, linked_at: float) -> None:
        self.account = account
        self.name = name
        self.rows: list[m.PositionUpdate] = []
        """As the server last gave it: one row, unless it keeps several positions a symbol."""
        self.is_known = False
        self.listed_at = 0.0
        self.traded = 0.0
        """The signed sum of all the fills that this client has learnt of."""
        self.turnover = {1: 0.0, -1: 0.0}
        """Those fills by side: 1 for what was bought, and -1 for what was sold."""
        self.pushed = {1: 0.0, -1: 0.0}
        """The part of `turnover` that the server pushed as it happened."""
        self.shown = {1: 0.0, -1: 0.0}
        """How far the server's figure has risen, and how far it has fallen, in all."""
        self.moved_at = 0.0
        """When the server's figure last changed."""
        self.entered_at = 0.0
        """When an order other than a flatten's close last filled."""
        self.filled_at = 0.0
        """When a fill was last pushed."""
        self._pushes: dict[str, tuple[float, m.PositionUpdate]] = {}
        self._fills_not_shown = _Unmatched()
        self._fills_presumed = _Unmatched()
        """Other processes' fills that seem not to show yet. Unheard ones may have undone them."""
        self._changes_not_explained = _Unmatched()
        self._unplaced: list[_UnplacedFill] = []
        self._early_fill: _UnplacedFill | None = None
        # An order may have filled just before the logon.
        self._blind_until = linked_at + lags()

    @property
    def reported(self) -> float:
        """The server's own figure."""
        return _quantity_in(self.rows)

    @property
    def is_open(self) -> bool:
        return any(row.Quantity for row in self.rows)

    @property
    def expected(self) -> float:
        """The server's figure, with the fills that it does not show yet."""
        return rounded(self.reported + self._fills_not_shown.net + self._fills_presumed.net)

    @property
    def readings(self) -> set[float]:
        """The `candidates`, and what it is if the presumed fills have been undone unheard."""
        return {*self.candidates, rounded(self.expected - self._fills_presumed.net)}

    @property
    def candidates(self) -> tuple[float, float]:
        """The lowest and the highest that `expected` may turn out to be."""
        quantities = [fill.quantity for fill in self._unplaced if now() < fill.until]
        sold = sum(quantity for quantity in quantities if quantity < 0)
        bought = sum(quantity for quantity in quantities if quantity > 0)
        return rounded(self.expected + sold), rounded(self.expected + bought)

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest that it may be, even if the fills have been miscounted."""
        low, high = self.candidates
        return min(low, self.reported), max(high, self.reported)

    @property
    def shows_its_fills(self) -> bool:
        """Whether the server's figure has caught up with every fill that is known."""
        return self.bounds == (self.reported, self.reported)

    @property
    def is_catching_up(self) -> bool:
        """Whether the server's figure is about to change, for a fill that has just happened."""
        if self._fills_presumed.net:
            return True
        may_lack_it = self.expected != self.reported or self._has_unplaced_own_fill
        return may_lack_it and now() < self.filled_at + lags()

    @property
    def _has_unplaced_own_fill(self) -> bool:
        """Whether a fill was pushed before the first figure came, and no change has shown it."""
        return self._early_fill in self._unplaced

    @property
    def has_moved_unexplained(self) -> bool:
        """Whether the server's figure has just changed without a fill to explain it."""
        return bool(self._changes_not_explained.net)

    @property
    def unsure_until(self) -> float:
        """The time until which a fill that was not pushed to us may still change it."""
        return max([self._blind_until, *(fill.until for fill in self._unplaced)])

    @property
    def is_settled(self) -> bool:
        agrees_with_fills = self.shows_its_fills and not self.has_moved_unexplained
        return self.is_known and agrees_with_fills and now() >= self.unsure_until

    @property
    def is_listed_late_enough(self) -> bool:
        """Whether its latest listing would have shown every fill that was not pushed to us."""
        return self.listed_at >= self.unsure_until

    @property
    def is_proven(self) -> bool:
        """Whether it is certain enough to be called flat, or to be closed with an order."""
        return self.is_settled and self.is_listed_late_enough

    def add_fill(self, quantity: float) -> None:
        """Count a fill that has been pushed just now."""
        self._count(quantity)
        self.pushed[_sign(quantity)] += abs(quantity)
        self.filled_at = now()
        self._fills_not_shown.add(self._changes_not_explained.match(quantity), _FILL_LIFE)
        self._expire_soon_if_even()

    def add_listed_fill(self, quantity: float) -> None:
        """Count a fill that only a listing has shown, so that its time is not known."""
        self._count(quantity)
        self.allow_for(quantity)

    def _count(self, quantity: float) -> None:
        self.traded = rounded(self.traded + quantity)
        self.turnover[_sign(quantity)] += abs(quantity)

    def allow_for(self, quantity: float, age: float = 0) -> None:
        """Allow for a quantity that may have filled unheard, `age` seconds ago or later."""
        rest = self._changes_not_explained.match(quantity)
        if (rest or not quantity) and age < lags():
            self._add_unplaced(_UnplacedFill(rest, now() + lags() - age, None))

    def allow_for_vanished(self, quantity: float, age: float) -> None:
        """Allow for an order that is gone, and that another process saw working `age` seconds ago.

        If it filled, it has done so by now, so the position shows that within one lag.
        """
        life = min(lags(_UNPLACED_LAGS) - age, lags())
        if life > 0:
            self._add_unplaced(_UnplacedFill(quantity, now() + life, None))

    def add_journalled_fill(self, quantity: float, age: float, leads_to: float | None) -> None:
        """Allow for what another process saw fill `age` seconds ago."""
        life = lags(_UNPLACED_LAGS) - age
        if life > 0:
            self._add_unplaced(_UnplacedFill(quantity, now() + life, leads_to))
            self._place_journalled_fills()

    def distrust(self) -> None:
        """Forget what is certain after a lost link, in which anything may have filled."""
        self.is_known = False
        self._blind_until = now() + lags()
        self._fills_not_shown.clear()
        self._fills_presumed.clear()
        self._changes_not_explained.clear()

    def take_push(self, row: m.PositionUpdate) -> None:
        self._pushes[row.PositionIdentifier] = now(), row
        self._take_rows(_with_row(self.rows, row))

    def take_listing(
        self, rows: list[m.PositionUpdate], asked_at: float, answered_at: float
    ) -> None:
        """Take a listing's rows, and over them whatever the server has pushed since."""
        if asked_at < self.listed_at:
            return
        self.listed_at = asked_at
        self._take_rows(self._with_pushes(rows, since=answered_at))

    def contradicts(
        self, rows: list[m.PositionUpdate], asked_at: float, answered_at: float
    ) -> bool:
        """Tell whether a push that overtook this listing gave another quantity."""
        if_push_is_right = self._with_pushes(rows, since=asked_at)
        if_listing_is_right = self._with_pushes(rows, since=answered_at)
        return _quantity_in(if_push_is_right) != _quantity_in(if_listing_is_right)

    def _with_pushes(self, rows: list[m.PositionUpdate], since: float) -> list[m.PositionUpdate]:
        for pushed_at, row in self._pushes.values():
            if pushed_at > since:
                rows = _with_row(rows, row)
        return rows

    def _take_rows(self, rows: list[m.PositionUpdate]) -> None:
        change = rounded(_quantity_in(rows) - self.reported)
        self.rows = rows
        if change and self.is_known:
            self.shown[_sign(change)] += abs(change)
            self.moved_at = now()
        if not self.is_known:
            self.is_known = True
            self._unplace_early_fills()
        elif change:
            self._explain(change)
        self._place_journalled_fills()

    def _unplace_early_fills(self) -> None:
        """With no earlier figure, only time can tell whether the first one counts the fills."""
        quantity = self._fills_not_shown.net
        self._fills_not_shown.clear()
        if quantity:
            until = self.filled_at + lags(_UNPLACED_LAGS)
            self._early_fill = _UnplacedFill(quantity, until, None)
            self._add_unplaced(self._early_fill)

    def _explain(self, change: float) -> None:
        """Strike off the fills that a change of the server's figure stands for."""
        rest = self._fills_presumed.match(self._fills_not_shown.match(change))
        for fill in self._unplaced:
            if fill.quantity == rest and now() < fill.until:
                self._unplaced.remove(fill)
                return
        self._changes_not_explained.add(rest, lags())

    def _add_unplaced(self, fill: _UnplacedFill) -> None:
        self._blind_until = max(
            [self._blind_until, *(old.until for old in self._unplaced if old.until <= now())]
        )
        self._unplaced = [old for old in self._unplaced if old.until > now()]
        self._unplaced.append(fill)

    def _place_journalled_fills(self) -> None:
        """Work out which of the other processes' fills the server's figure counts.

        That is possible when each began at the position that the one before it left.
        """
        fills = sorted((f for f in self._unplaced if now() < f.until), key=lambda f: f.until)
        ends = [fill.leads_to for fill in fills if fill.leads_to is not None]
        if not (self.is_known and fills) or len(ends) < len(fills):
            return
        path = [rounded(ends[0] - fills[0].quantity), *ends]
        steps = [rounded(after - before) for before, after in pairwise(path)]
        if steps != [fill.quantity for fill in fills] or self.expected not in path:
            return
        shown = max(at for at, position in enumerate(path) if position == self.expected)
        for fill in fills[shown:]:
            self._fills_presumed.add(fill.quantity, fill.until - now())
        self._unplaced = [fill for fill in self._unplaced if fill not in fills]
        self._expire_soon_if_even()

    def _expire_soon_if_even(self) -> None:
        """A server need not show a presumed fill and a pushed one that cancel out."""
        if self.expected == self.reported:
            self._fills_not_shown.expire_soon()
            self._fills_presumed.expire_soon()


def _sign(quantity: float) -> int:
    return int(math.copysign(1, quantity))


def _quantity_in(rows: list[m.PositionUpdate]) -> float:
    return rounded(sum(row.Quantity for row in rows if is_set(row.Quantity)))


def _with_row(rows: list[m.PositionUpdate], row: m.PositionUpdate) -> list[m.PositionUpdate]:
    """Put a row in place of the one with its identifier. A row without one replaces them all."""
    if not row.PositionIdentifier:
        return [row]
    others = [old for old in rows if old.PositionIdentifier not in ("", row.PositionIdentifier)]
    return [*others, row]
