"""Builds the messages that submit new orders."""

from collections.abc import Sequence
from typing import Any

from dtccli.client.account.wire import own_fields, shared_fields
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order
from dtccli.model.ticket import INTENTS, PARTIAL_FILLS, OrderPlan, has_exit_at_a_price
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message


def single_order(order: Order, instrument: Instrument, exchange: str, **flags: Any) -> Message:
    fields = own_fields(order, instrument) | shared_fields(order, exchange) | flags
    return m.SubmitNewSingleOrder(**fields, Quantity=float(order.quantity or 0))


def order_or_pair(orders: Sequence[Order], instrument: Instrument, exchange: str) -> Message:
    """Build one order, or an OCO pair in which a partial fill reduces the other leg."""
    if len(orders) == 1:
        return single_order(orders[0], instrument, exchange)
    return _linked(orders, instrument, exchange, "reduce")


def messages_for(plan: OrderPlan, exchange: str) -> list[Message]:
    """Build all that goes at once: one order, a pair, or an entry and its waiting exits."""
    if plan.parts:
        return [message for part in plan.parts for message in messages_for(part, exchange)]
    if plan.ticket.type == "oco":
        return [_pair(plan, plan.orders, exchange, **_flags(plan))]
    if plan.fills_first or not plan.ticket.is_bracket:
        return [single_order(plan.orders[0], plan.instrument, exchange, **_flags(plan))]
    entry, *exits = plan.orders
    # Without this flag, a server may move the exits when the entry fills at another price.
    fingerprint = plan.ticket.fingerprint
    keeps_prices = any(has_exit_at_a_price(fingerprint, is_stop=kind) for kind in (True, False))
    return [
        single_order(entry, plan.instrument, exchange, **_flags(plan), IsParentOrder=1),
        _pair(
            plan,
            exits,
            exchange,
            **_flags(plan, is_exit=True),
            ParentTriggerClientOrderID=entry.client_order_id or "",
            MaintainSamePricesOnParentFill=int(keeps_prices),
        ),
    ]


def exits_message(plan: OrderPlan, exits: Sequence[Order], exchange: str) -> Message:
    """Build the stop-loss, or the pair of exits, for an entry that has filled."""
    flags = _flags(plan, is_exit=True)
    if len(exits) == 1:
        return single_order(exits[0], plan.instrument, exchange, **flags)
    return _pair(plan, exits, exchange, **flags)


def _flags(plan: OrderPlan, *, is_exit: bool = False) -> dict[str, int]:
    options = plan.ticket.options
    intent = plan.ticket.intent
    if intent and is_exit:
        intent = "close"
    return {
        "IsAutomatedOrder": int(options.get("automated") or 0),
        "OpenOrClose": int(INTENTS[intent]) if intent else 0,
    }


def _pair(plan: OrderPlan, legs: Sequence[Order], exchange: str, **flags: Any) -> Message:
    partial_fill = plan.ticket.options.get("partial_fill") or "reduce"
    return _linked(legs, plan.instrument, exchange, partial_fill, **flags)


def _linked(
    legs: Sequence[Order], instrument: Instrument, exchange: str, partial_fill: str, **flags: Any
) -> Message:
    fields = shared_fields(legs[-1], exchange) | flags
    for number, order in enumerate(legs, 1):
        leg = own_fields(order, instrument) | {"Quantity": float(order.quantity or 0)}
        fields |= {f"{name}_{number}": value for name, value in leg.items()}
    handling = PARTIAL_FILLS[partial_fill]
    return m.SubmitNewOCOOrder(**fields, PartialFillHandling=int(handling))
