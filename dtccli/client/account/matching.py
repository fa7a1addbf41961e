"""Finds the order that a message is about. Only the account state uses it. No I/O.

No single id proves a match: a restarted server uses its ids again, another program may choose the
same client order id, and a change can give an order a new server id.
"""

import math
import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.wire import FillRow, name_in, real_id, within
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import is_set, recent_micros
from dtccli.client.symbols import Name
from dtccli.model.orderids import is_generated
from dtccli.model.orders import FINAL
from dtccli.model.times import DAY, to_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderType
from dtccli.protocol.enums import OrderUpdateReason as Reason

IdKind = Literal["server", "client", "exchange", "parent"]
_Key = tuple[IdKind, str]
_ID_REUSED_AFTER = 5.0
_INTRODUCTIONS = (Reason.NEW_ORDER_ACCEPTED, Reason.OPEN_ORDERS_REQUEST_RESPONSE)
_ABOUT_THE_ID = re.compile(r"duplicate|unique|client.?order.?id|clordid", re.IGNORECASE)
# A server may take a market order or a stop on with a protective limit.
_PROTECTED = {(OrderType.MARKET, OrderType.LIMIT), (OrderType.STOP, OrderType.STOP_LIMIT)}


class OrderIndex:
    """Orders by every id that they have had. `delimiter` gives the server's, if it has one."""

    def __init__(self, delimiter: Callable[[], str]) -> None:
        self._delimiter = delimiter
        self._orders: dict[_Key, list[OrderState]] = {}
        self._keys: dict[OrderState, set[_Key]] = {}

    def __contains__(self, order: OrderState) -> bool:
        return order in self._keys

    def add(self, order: OrderState) -> None:
        """File an order under the ids that it has gained."""
        keys: list[_Key] = [("server", server_id) for server_id in order.server_ids]
        keys.append(("client", order.wire.ClientOrderID))
        keys.append(("exchange", order.wire.ExchangeOrderID))
        keys.append(("parent", order.parent_id))
        filed = self._keys.setdefault(order, set())
        for key in keys:
            if key in filed or not real_id(key[1]):
                continue
            filed.add(key)
            namesakes = self._orders.setdefault(key, [])
            # An order that only the journal knows is older than any of this connection's.
            namesakes.insert(len(namesakes) if order.heard_at or order.sent_at else 0, order)

    def remove(self, order: OrderState) -> None:
        for key in self._keys.pop(order, ()):
            self._orders[key].remove(order)
            if not self._orders[key]:
                del self._orders[key]

    def with_id(self, kind: IdKind, order_id: str) -> list[OrderState]:
        """Return the orders that have or had this id, the newest last."""
        return self._orders.get((kind, order_id), [])

    def order_of(self, row: m.OrderUpdate | FillRow) -> OrderState | None:
        fitting = [order for order in self.candidates(row) if self.fits(order, row)]
        if isinstance(row, m.OrderUpdate):
            # An order that has ended must not take the answer to a new one with the same ids.
            fitting.sort(key=lambda order: order.has_ended)
        return fitting[0] if fitting else None

    def candidates(self, row: m.OrderUpdate | FillRow) -> list[OrderState]:
        """Return the orders that share an id with a row, the likeliest first."""
        keys: list[_Key] = [("server", row.ServerOrderID)]
        if isinstance(row, m.OrderUpdate):
            keys.append(("server", row.PreviousServerOrderID))
            keys.append(("client", row.ClientOrderID))
            keys.append(("client", row.PreviousClientOrderID))
        keys.append(("exchange", row.ExchangeOrderID))
        return [order for key in keys for order in reversed(self.with_id(*key))]

    def fits(self, order: OrderState, row: m.OrderUpdate | FillRow) -> bool:
        """Tell whether a row that shares an id with an order is about that order."""
        if isinstance(row, FillRow):
            has_other_id = real_id(row.ServerOrderID) not in ("", *order.server_ids)
            return self.could_be_fill_of(order, row) and not has_other_id
        if not self._agrees(order, row):
            return False
        if {row.ServerOrderID, row.PreviousServerOrderID} & set(order.server_ids):
            return _fits_by_server_id(order, row)
        if order.server_ids and real_id(row.ServerOrderID):
            return _fits_under_new_server_id(order, row)
        return _fits_by_client_id(order, row)

    def could_be_fill_of(self, order: OrderState, fill: FillRow) -> bool:
        exchange_ids = {order.wire.ExchangeOrderID, fill.ExchangeOrderID} - {""}
        if len(exchange_ids) > 1 and not real_id(fill.ServerOrderID):
            return False
        if order.journal_row:
            earliest = to_micros(order.journal_row.sent) - DAY  # allows for the server's clock
            if 0 < recent_micros(fill.DateTime) < earliest:
                return False
        return self._agrees(order, fill)

    def is_successor(self, order: OrderState, other: OrderState) -> bool:
        """Tell whether `other` is this order, given a new server id while we were away."""
        own_id = order.wire.ClientOrderID
        if not own_id or own_id != other.wire.ClientOrderID or other.journal_row:
            return False
        same = _compare_terms(order, other.wire)
        return self._agrees(order, other.wire) and same.type and (same.quantity or same.price)

    def _agrees(self, order: OrderState, row: m.OrderUpdate | FillRow) -> bool:
        """Compare what never changes, as far as both give it: account, symbol and side."""
        sides = {order.wire.BuySell, row.BuySell} - {0}
        is_same_symbol = self._is_same_symbol(order.name, name_in(row))
        return within(order.account, row.TradeAccount) and is_same_symbol and len(sides) < 2

    def _is_same_symbol(self, one: Name, other: Name) -> bool:
        """Compare leniently: a server may respell an order's exchange, or its symbol's case."""
        if one == other or not (one.symbol and other.symbol):
            return True
        delimiter = self._delimiter()
        symbols = {name.split(delimiter).symbol.casefold() for name in (one, other)}
        return len(symbols) == 1 or one.is_same(other, delimiter)


def _has_client_id_of(order: OrderState, row: m.OrderUpdate) -> bool:
    own_id = order.wire.ClientOrderID
    return bool(own_id) and own_id in (row.ClientOrderID, row.PreviousClientOrderID)


def _fits_by_server_id(order: OrderState, row: m.OrderUpdate) -> bool:
    """A known server id is enough, unless the server seems to be using it again."""
    if _has_client_id_of(order, row) or order.is_replaced_by(row):
        return True
    introduces_an_order = row.OrderUpdateReason in _INTRODUCTIONS
    if order.wire.ClientOrderID and row.ClientOrderID:
        return not (order.has_ended or introduces_an_order)
    is_long_over = order.status in FINAL and now() > order.changed_at + _ID_REUSED_AFTER
    return not (is_long_over and introduces_an_order)


def _fits_under_new_server_id(order: OrderState, row: m.OrderUpdate) -> bool:
    # The orders that one flatten request sets off may all carry its id.
    id_is_unique = is_generated(order.wire.ClientOrderID) and not order.is_from_flatten
    is_change = row.OrderUpdateReason == Reason.ORDER_CANCEL_REPLACE_COMPLETE
    return _has_client_id_of(order, row) and (id_is_unique or is_change)


def _fits_by_client_id(order: OrderState, row: m.OrderUpdate) -> bool:
    id_is_unique = is_generated(order.wire.ClientOrderID)
    has_same_terms = all(_compare_terms(order, row))
    if row.OrderUpdateReason == Reason.NEW_ORDER_REJECTED and order.is_answered:
        # The exchange can still turn it down, but a complaint about its id is about a second order.
        is_about_another = bool(_ABOUT_THE_ID.search(row.InfoText)) or not has_same_terms
        return not (order.has_ended or order.filled) and (id_is_unique or not is_about_another)
    is_our_exit = order.journal_row and order.journal_row.order.parent_order_id
    return bool(order.server_ids or is_our_exit or id_is_unique or has_same_terms)


class _SameTerms(NamedTuple):
    quantity: bool
    type: bool
    price: bool


def _compare_terms(order: OrderState, row: m.OrderUpdate) -> _SameTerms:
    """Compare an order with a row. A term that either leaves out counts as the same."""

    def is_same(field: str) -> bool:
        values = getattr(order.wire, field), getattr(row, field)
        are_given = all(value and is_set(value) for value in values)
        return not are_given or math.isclose(*values, rel_tol=1e-6)

    is_protected = (order.wire.OrderType, row.OrderType) in _PROTECTED
    return _SameTerms(
        is_same("OrderQuantity"), is_same("OrderType") or is_protected, is_same("Price1")
    )
