"""Which fills have been told of. Each can come twice: in an order's update, and in a listing."""

import math
from collections import Counter
from dataclasses import dataclass

from msgspec.structs import replace

from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import is_set
from dtccli.client.trading.orderstate import OrderState
from dtccli.client.trading.wire import FillRow

_UPDATE_DUE = 5.0  # after which no update will report a listed fill


@dataclass
class _Told:
    """A fill that one source has given, for the quantity that the other has not."""

    row: FillRow
    order: OrderState | None
    quantity: float
    at: float

    def could_be(self, row: FillRow, order: OrderState | None) -> bool:
        if order and self.order:
            return order is self.order
        prices = [each.Price for each in (row, self.row) if is_set(each.Price)]
        ids = {row.ServerOrderID, self.row.ServerOrderID} - {"", "0"}
        is_alike = (row.Symbol, row.BuySell) == (self.row.Symbol, self.row.BuySell)
        return is_alike and len(ids) < 2 and math.isclose(min(prices or [0]), max(prices or [0]))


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

    def news_in(self, row: FillRow, order: OrderState | None, *, is_listed: bool) -> FillRow | None:
        """What the other source has not told of it."""
        self._told[True][:] = [each for each in self._told[True] if now() < each.at + _UPDATE_DUE]
        others, left = self._told[not is_listed], row.Quantity
        execution = row.UniqueExecutionID or None
        same = [each for each in others if each.row.UniqueExecutionID == execution]
        for told in same or [each for each in others if each.could_be(row, order)]:
            share = min(left, told.quantity)
            left, told.quantity = round(left - share, 9), round(told.quantity - share, 9)
        others[:] = [each for each in others if each.quantity]
        if left > 0:
            self._told[is_listed].append(_Told(row, order, left, now()))
        return replace(row, Quantity=left) if left > 0 else None
