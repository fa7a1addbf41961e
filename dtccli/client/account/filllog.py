"""Which fills have been told of. Each can come twice: in an order's update, and in a listing."""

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
"""A list of orders only shows that more has filled, at no known price."""


@dataclass
class _Told:
    """A fill, with the quantity that no other source has matched yet."""

    row: FillRow
    order: OrderState | None
    source: Source
    at: float = field(default_factory=now)

    def could_be(self, other: "_Told") -> bool:
        one, two, sources = self.row, other.row, {self.source, other.source}
        if other.source == "push" and other.at > self.at + _PUSH_DUE:
            return False
        is_priced = "orders" not in sources and is_set(one.Price) and is_set(two.Price)
        if is_priced and not math.isclose(one.Price, two.Price, rel_tol=1e-6):
            return False
        if self.order and other.order:
            return self.order is other.order
        ids = {one.ServerOrderID, two.ServerOrderID} - {"", "0"}
        return (one.Symbol, one.BuySell) == (two.Symbol, two.BuySell) and len(ids) < 2


class FillLog:
    def __init__(self) -> None:
        self._listed: set[tuple[object, ...]] = set()
        self._told: dict[bool, list[_Told]] = {True: [], False: []}

    def unlisted(self, rows: list[FillRow]) -> list[FillRow]:
        """Those of a listing that no earlier listing had. Two may be alike in every field."""
        fresh, counts = [], Counter[tuple[object, ...]]()
        for row in rows:
            terms = (row.TradeAccount, row.Symbol, row.BuySell, row.Price, row.Quantity)
            counts[key := (*terms, row.UniqueExecutionID or row.DateTime)] += 1
            if (identity := (*key, counts[key])) not in self._listed:
                self._listed.add(identity)
                fresh.append(row)
        return fresh

    def news_in(
        self, row: FillRow, order: OrderState | None, source: Source, *, is_old: bool = False
    ) -> FillRow | None:
        """What has not been told of it. An old one is never told, but may match one that was."""
        new, is_listed = _Told(replace(row), order, source), source == "fills"
        others, execution = self._told[not is_listed], row.UniqueExecutionID or None
        same = [each for each in others if each.row.UniqueExecutionID == execution]
        alike = (each for each in others if each.could_be(new))
        for told in same or [each for each in alike if not is_old or each.order is order]:
            share = min(new.row.Quantity, told.row.Quantity)
            for each in (new.row, told.row):
                each.Quantity = round(each.Quantity - share, 9)
        others[:] = [each for each in others if each.row.Quantity]
        if is_old or not new.row.Quantity > 0:
            return None
        self._told[is_listed].append(new)
        return replace(new.row)
