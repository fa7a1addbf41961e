"""Whether an update is about an order. Neither id alone proves it: both can be used again."""

import math

from dtccli.client.trading.tracked import Tracked, real_id
from dtccli.client.wirevalues import is_set
from dtccli.model.orderids import is_generated
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason

_Reason = OrderUpdateReason
_INTRODUCTIONS = (_Reason.NEW_ORDER_ACCEPTED, _Reason.OPEN_ORDERS_REQUEST_RESPONSE)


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
    reason = update.OrderUpdateReason
    if not agrees(order.wire, update):
        return False
    if order.server_ids and real_id(update.ServerOrderID):
        return reason == _Reason.ORDER_CANCEL_REPLACE_COMPLETE
    if reason == _Reason.NEW_ORDER_REJECTED and order.is_answered:
        # The exchange can still turn it down, but a complaint about its id is about a second order.
        about_the_id = any(word in update.InfoText.lower() for word in ("duplicate", "already"))
        return not (order.has_ended or order.filled or about_the_id)
    if order.server_ids or order.is_child or is_generated(order.wire.ClientOrderID):
        return True
    # A server may accept a market order as a protected limit, so only there may those two differ.
    terms = ["OrderQuantity", *["OrderType", "Price1"] * (reason != _Reason.NEW_ORDER_ACCEPTED)]
    pairs = ((getattr(order.wire, name), getattr(update, name)) for name in terms)
    return all(
        math.isclose(*pair, rel_tol=1e-6)
        for pair in pairs
        if all(is_set(each) and each for each in pair)
    )
