"""Reporting each fill once, although it can come both in an order's update and in a listing."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from msgspec.structs import replace

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.wire import FillRow
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import is_set

_PUSH_DUE = 5.0  # after which no push will report a fill that a listing has had
Source = Literal["push", "orders", "fills"]
"""Where a fill was learnt of. A list of orders only shows that more has filled, at no price."""


@dataclass
class _Sighting:
    """A fill as one source gave it. Its row keeps the quantity that no other has matched yet."""

    row: FillRow
    order: OrderState | None
    source: Source
    at: float = field(default_factory=now)

    def could_be(self, later: "_Sighting") -> bool:
        """Tell whether a later sighting may be of the same fill."""
        if later.source == "push" and later.at > self.at + _PUSH_DUE:
            return False
        both_priced = self._has_price and later._has_price
        if both_priced and not math.isclose(self.row.Price, later.row.Price, rel_tol=1e-6):
            return False
        if self.order and later.order:
            return self.order is later.order
        if self.row.Symbol != later.row.Symbol or self.row.BuySell != later.row.BuySell:
            return False
        order_ids = {self.row.ServerOrderID, later.row.ServerOrderID} - {"", "0"}
        return len(order_ids) < 2

    @property
    def _has_price(self) -> bool:
        return self.source != "orders" and is_set(self.row.Price)

    def match(self, other: "_Sighting") -> None:
        """Take the quantity that the two share from both."""
        shared = min(self.row.Quantity, other.row.Quantity)
        self.row.Quantity = round(self.row.Quantity - shared, 9)
        other.row.Quantity = round(other.row.Quantity - shared, 9)


class FillLog:
    """Matches the fills in listings against those in orders' updates."""

    def __init__(self) -> None:
        self._listed: set[tuple[object, ...]] = set()
        # What has been reported from each side, and the other side has yet to show.
        self._from_listings: list[_Sighting] = []
        self._from_updates: list[_Sighting] = []

    def unlisted(self, rows: list[FillRow]) -> list[FillRow]:
        """Return the rows of a listing that no earlier listing had."""
        fresh = []
        repeats: Counter[tuple[object, ...]] = Counter()
        for row in rows:
            execution = row.UniqueExecutionID or row.DateTime
            terms = (row.TradeAccount, row.Symbol, row.BuySell, row.Price, row.Quantity, execution)
            repeats[terms] += 1  # two fills may be alike in every field
            identity = (terms, repeats[terms])
            if identity not in self._listed:
                self._listed.add(identity)
                fresh.append(row)
        return fresh

    def news_in(
        self, row: FillRow, order: OrderState | None, source: Source, *, is_old: bool = False
    ) -> FillRow | None:
        """Return the part of a fill that has not been reported yet, if there is any.

        An old fill is never reported, but it may match one that was.
        """
        if source == "fills":
            same_side = self._from_listings
            other_side = self._from_updates
        else:
            same_side = self._from_updates
            other_side = self._from_listings
        new = _Sighting(replace(row), order, source)
        for earlier in _candidates(new, other_side, is_old=is_old):
            new.match(earlier)
        other_side[:] = [earlier for earlier in other_side if earlier.row.Quantity]
        if is_old or not new.row.Quantity > 0:
            return None
        same_side.append(new)
        return replace(new.row)


def _candidates(new: _Sighting, earlier: list[_Sighting], *, is_old: bool) -> list[_Sighting]:
    """Return the sightings with the same execution id, or else those that could be this fill."""
    execution_id = new.row.UniqueExecutionID
    same = [each for each in earlier if each.row.UniqueExecutionID == execution_id]
    if execution_id and same:
        return same
    alike = [each for each in earlier if each.could_be(new)]
    if is_old:
        return [each for each in alike if each.order is new.order]
    return alike
