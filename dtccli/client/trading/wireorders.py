"""Orders as messages."""

from typing import Any

from dtccli.client.trading.tracked import PRICE_FIELDS, Tracked
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order
from dtccli.model.ticket import INTENTS, PARTIAL_FILLS, TIME_IN_FORCE, Plan
from dtccli.model.times import now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderType
from dtccli.protocol.fields import Message


def wire_prices(order: Order, instrument: Instrument) -> dict[str, float]:
    fields = PRICE_FIELDS.get(order.type, {}).items()
    prices = {field: getattr(order, name) for name, field in fields}
    return {
        field: instrument.to_wire(price) for field, price in prices.items() if price is not None
    }


def _own_fields(order: Order, instrument: Instrument) -> dict[str, Any]:
    return {
        "ClientOrderID": order.client_order_id or "",
        "OrderType": OrderType[(order.type or "unset").upper()].value,
        "BuySell": BuySell[(order.side or "unset").upper()].value,
        **wire_prices(order, instrument),
    }


def _shared_fields(order: Order) -> dict[str, Any]:
    return {
        "Symbol": order.symbol,
        "TradeAccount": order.account or "",
        "TimeInForce": int(TIME_IN_FORCE.get(order.time_in_force or "", 0)),
        "GoodTillDateTime": int(order.until.timestamp()) if order.until else 0,
        "FreeFormText": order.text or "",
    }


def messages_for(plan: Plan, exchange: str) -> list[Message]:
    ticket, orders, instrument = plan.ticket, plan.orders, plan.instrument
    quantity = float(ticket.quantity)
    common: dict[str, Any] = {
        "Exchange": exchange,
        "IsAutomatedOrder": int(ticket.options.get("automated", False)),
    }
    intent = int(INTENTS.get(ticket.options.get("intent") or "", 0))
    messages: list[Message] = []
    if ticket.type != "oco":
        fields = _own_fields(orders[0], instrument) | _shared_fields(orders[0]) | common
        parent = int(ticket.is_bracket)
        messages.append(
            m.SubmitNewSingleOrder(
                **fields, Quantity=quantity, IsParentOrder=parent, OpenOrClose=intent
            )
        )
    if len(orders) > 1:
        legs: dict[str, Any] = {
            f"{name}_{number}": value
            for number, order in enumerate(orders[-2:], 1)
            for name, value in (_own_fields(order, instrument) | {"Quantity": quantity}).items()
        }
        messages.append(
            m.SubmitNewOCOOrder(
                **(legs | _shared_fields(orders[-1]) | common),
                ParentTriggerClientOrderID=orders[-1].parent_order_id or "",
                OpenOrClose=int(INTENTS["close"]) if ticket.is_bracket and intent else intent,
                PartialFillHandling=int(
                    PARTIAL_FILLS[ticket.options.get("partial_fill") or "reduce"]
                ),
            )
        )
    return messages


def expectation(order: Order, instrument: Instrument) -> Tracked:
    """What we know of an order of ours before the server speaks of it."""
    known = m.OrderUpdate(**_own_fields(order, instrument), **_shared_fields(order))
    if order.quantity is not None:
        known.OrderQuantity = float(order.quantity)
    tracked = Tracked(known, instrument)
    tracked.sent = now_micros()
    tracked.is_child = order.parent_order_id is not None
    return tracked
