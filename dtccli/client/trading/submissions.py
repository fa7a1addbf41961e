"""Builds the messages that submit new orders."""

from collections.abc import Sequence
from typing import Any

from dtccli.client.account.wire import own_fields, shared_fields
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order
from dtccli.model.ticket import INTENTS, PARTIAL_FILLS, OrderPlan
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message


def single_order(order: Order, instrument: Instrument, exchange: str, **more: Any) -> Message:
    fields = own_fields(order, instrument) | shared_fields(order, exchange) | more
    return m.SubmitNewSingleOrder(**fields, Quantity=float(order.quantity or 0))


def flags_of(plan: OrderPlan, *, is_exit: bool = False) -> dict[str, int]:
    options = plan.ticket.options
    intent = "close" if is_exit and options.get("intent") else options.get("intent")
    automated = int(options.get("automated") or 0)
    return {"IsAutomatedOrder": automated, "OpenOrClose": int(INTENTS.get(intent or "", 0))}


def messages_for(plan: OrderPlan, exchange: str) -> list[Message]:
    first, *rest = plan.orders
    if plan.ticket.type == "oco":
        return [_pair(plan, plan.orders, exchange, "")]
    entry = single_order(
        first, plan.instrument, exchange, **flags_of(plan), IsParentOrder=int(bool(rest))
    )
    return (
        [entry, _pair(plan, rest, exchange, first.client_order_id or "")] if rest[1:] else [entry]
    )


def exit_messages(plan: OrderPlan, exits: Sequence[Order], exchange: str) -> list[Message]:
    """For an entry that has filled."""
    if exits[1:]:
        return [_pair(plan, exits, exchange, "")]
    return [single_order(exits[0], plan.instrument, exchange, **flags_of(plan, is_exit=True))]


def _pair(plan: OrderPlan, legs: Sequence[Order], exchange: str, parent_id: str) -> Message:
    fields = shared_fields(legs[-1], exchange)
    fields.update(flags_of(plan, is_exit=plan.ticket.is_bracket))
    for number, order in enumerate(legs, 1):
        leg = own_fields(order, plan.instrument) | {"Quantity": float(order.quantity or 0)}
        fields |= {f"{name}_{number}": value for name, value in leg.items()}
    handling = int(PARTIAL_FILLS[plan.ticket.options.get("partial_fill") or "reduce"])
    return m.SubmitNewOCOOrder(
        **fields, ParentTriggerClientOrderID=parent_id, PartialFillHandling=handling
    )
