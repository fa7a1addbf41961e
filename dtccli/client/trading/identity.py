"""Whether an update is about an order. Neither id alone proves it: both can be used again."""

import math
import re

from dtccli.client.trading.tracked import Tracked, real_id
from dtccli.client.wirevalues import is_set
from dtccli.model.orderids import is_generated
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderType, OrderUpdateReason

_Reason = OrderUpdateReason
_INTRODUCTIONS = (_Reason.NEW_ORDER_ACCEPTED, _Reason.OPEN_ORDERS_REQUEST_RESPONSE)
_TAKING_ON = (_Reason.NEW_ORDER_ACCEPTED, _Reason.GENERAL_ORDER_UPDATE)
_TERMS = ("OrderQuantity", "OrderType", "Price1")
_ABOUT_THE_ID = re.compile(r"duplicate|unique|client.?order.?id|clordid", re.IGNORECASE)


def agrees(ours: m.OrderUpdate, theirs: m.OrderUpdate | m.HistoricalOrderFillResponse) -> bool:
    """In all that never changes, as far as both give it."""
    pairs = (
        (getattr(ours, name), getattr(theirs, name))
        for name in ("TradeAccount", "Symbol", "BuySell")
    )
    return all(
        not one or not other or str(one).casefold() == str(other).casefold() for one, other in pairs
    )


def fits_by_server_id(order: Tracked, update: m.OrderUpdate) -> bool:
    """A restarted server may hand its ids out again."""
    own_id = order.wire.ClientOrderID
    renamed = (
        own_id
        and update.ClientOrderID
        and own_id not in (update.ClientOrderID, update.PreviousClientOrderID)
    )
    if renamed and (order.has_ended or update.OrderUpdateReason in _INTRODUCTIONS):
        return False
    return agrees(order.wire, update)


def fits_by_client_id(order: Tracked, update: m.OrderUpdate) -> bool:
    reason, unique = update.OrderUpdateReason, is_generated(order.wire.ClientOrderID)
    if not agrees(order.wire, update):
        return False
    if order.server_ids and real_id(update.ServerOrderID):
        return reason == _Reason.ORDER_CANCEL_REPLACE_COMPLETE
    if reason == _Reason.NEW_ORDER_REJECTED and order.is_answered:
        # The exchange can still turn it down, but a complaint about its id is about a second order.
        another = _ABOUT_THE_ID.search(update.InfoText) or not all(_same_terms(order, update))
        return not (order.has_ended or order.filled or (another and not unique))
    if order.server_ids or order.is_child or unique:
        return True
    # A server may take a market order on as a protected limit.
    converted = order.wire.OrderType == OrderType.MARKET and reason in _TAKING_ON
    return all(_same_terms(order, update)[: 1 if converted else None])


def is_successor(order: Tracked, other: Tracked) -> bool:
    """Whether `other` is the same order, replaced under a new server id while we were away."""
    own_id = order.wire.ClientOrderID
    if not (own_id and own_id == other.wire.ClientOrderID and agrees(order.wire, other.wire)):
        return False
    quantity, kind, price = _same_terms(order, other.wire)
    return is_generated(own_id) or (kind and (quantity or price))


def _same_terms(order: Tracked, update: m.OrderUpdate) -> list[bool]:
    """For quantity, type and price in turn; true where either leaves it out."""
    pairs = ((getattr(order.wire, name), getattr(update, name)) for name in _TERMS)
    return [
        not all(is_set(each) and each for each in pair) or math.isclose(*pair, rel_tol=1e-6)
        for pair in pairs
    ]
