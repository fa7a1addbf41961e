"""Orders to messages, and the server's rows to records."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from dtccli.client.session.wirevalues import decimal_or_none, is_set, name_of, recent_time
from dtccli.client.symbols import Name
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Balance, CashChange, Fill, Order, Position
from dtccli.model.ticket import INTENTS, PARTIAL_FILLS, TIME_IN_FORCE, Plan
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderType
from dtccli.protocol.fields import Message

FillRow = m.HistoricalOrderFillResponse
Row = m.OrderUpdate | m.PositionUpdate | FillRow

PRICE_FIELDS: dict[str | None, dict[str, str]] = {
    "limit": {"limit_price": "Price1"},
    "market_limit": {"limit_price": "Price1"},
    "stop": {"stop_price": "Price1"},
    "market_if_touched": {"stop_price": "Price1"},
    "stop_limit": {"stop_price": "Price1", "limit_price": "Price2"},
    "limit_if_touched": {"stop_price": "Price1", "limit_price": "Price2"},
}
"""Where each order type keeps its prices on the wire."""


def name_in(row: Row) -> Name:
    return Name(row.Symbol, row.Exchange)


def real_id(server_order_id: str) -> str:
    return "" if server_order_id == "0" else server_order_id


def within(account: str, other: str) -> bool:
    """No name stands for every account, in a request as in a row."""
    return not account or other.casefold() in ("", account.casefold())


def wire_prices(order: Order, instrument: Instrument) -> dict[str, float]:
    prices = {f: getattr(order, name) for name, f in PRICE_FIELDS.get(order.type, {}).items()}
    return {f: instrument.to_wire(price) for f, price in prices.items() if price is not None}


def own_fields(order: Order, instrument: Instrument) -> dict[str, Any]:
    return {
        "ClientOrderID": order.client_order_id or "",
        "OrderType": int(OrderType.__members__.get((order.type or "").upper(), 0)),
        "BuySell": BuySell[(order.side or "unset").upper()].value,
        **wire_prices(order, instrument),
    }


def shared_fields(order: Order, exchange: str) -> dict[str, Any]:
    return {
        "Symbol": order.symbol,
        "Exchange": exchange,
        "TradeAccount": order.account or "",
        "TimeInForce": int(TIME_IN_FORCE.get(order.time_in_force or "", 0)),
        "GoodTillDateTime": int(order.until.timestamp()) if order.until else 0,
        "FreeFormText": order.text or "",
    }


def single_order(order: Order, instrument: Instrument, exchange: str, **more: Any) -> Message:
    fields = own_fields(order, instrument) | shared_fields(order, exchange) | more
    return m.SubmitNewSingleOrder(**fields, Quantity=float(order.quantity or 0))


def flags_of(plan: Plan, *, is_exit: bool = False) -> dict[str, int]:
    options = plan.ticket.options
    intent = "close" if is_exit and options.get("intent") else options.get("intent")
    automated = int(options.get("automated") or 0)
    return {"IsAutomatedOrder": automated, "OpenOrClose": int(INTENTS.get(intent or "", 0))}


def messages_for(plan: Plan, exchange: str) -> list[Message]:
    first, *rest = plan.orders
    if plan.ticket.type == "oco":
        return [_pair(plan, plan.orders, exchange, "")]
    entry = single_order(
        first, plan.instrument, exchange, **flags_of(plan), IsParentOrder=int(bool(rest))
    )
    return (
        [entry, _pair(plan, rest, exchange, first.client_order_id or "")] if rest[1:] else [entry]
    )


def exit_messages(plan: Plan, exits: Sequence[Order], exchange: str) -> list[Message]:
    """For an entry that has filled."""
    if exits[1:]:
        return [_pair(plan, exits, exchange, "")]
    return [single_order(exits[0], plan.instrument, exchange, **flags_of(plan, is_exit=True))]


def _pair(plan: Plan, legs: Sequence[Order], exchange: str, parent_id: str) -> Message:
    fields = shared_fields(legs[-1], exchange)
    fields.update(flags_of(plan, is_exit=plan.ticket.is_bracket))
    for number, order in enumerate(legs, 1):
        leg = own_fields(order, plan.instrument) | {"Quantity": float(order.quantity or 0)}
        fields |= {f"{name}_{number}": value for name, value in leg.items()}
    handling = int(PARTIAL_FILLS[plan.ticket.options.get("partial_fill") or "reduce"])
    return m.SubmitNewOCOOrder(
        **fields, ParentTriggerClientOrderID=parent_id, PartialFillHandling=handling
    )


def position_of(row: m.PositionUpdate, instrument: Instrument | None) -> Position:
    priced = instrument if row.Quantity and is_set(row.AveragePrice) else None
    return Position(
        account=row.TradeAccount or None,
        symbol=row.Symbol,
        quantity=decimal_or_none(row.Quantity) or Decimal(0),
        average_price=priced.average_from_wire(row.AveragePrice) if priced else None,
        open_pnl=decimal_or_none(row.OpenProfitLoss),
        position_id=row.PositionIdentifier or None,
        exchange=row.Exchange or None,
    )


def fill_of(row: FillRow, instrument: Instrument | None) -> Fill:
    return Fill(
        time=recent_time(row.DateTime),
        account=row.TradeAccount or None,
        symbol=row.Symbol,
        side=name_of(BuySell, row.BuySell),
        quantity=decimal_or_none(row.Quantity),
        price=instrument.from_wire(row.Price) if instrument and is_set(row.Price) else None,
        execution_id=row.UniqueExecutionID or None,
        server_order_id=real_id(row.ServerOrderID) or None,
    )


def cash_change_of(row: m.HistoricalAccountBalanceResponse, account: str) -> CashChange:
    return CashChange(
        time=recent_time(row.DateTime),
        account=row.TradeAccount or account or None,
        currency=row.AccountCurrency or None,
        cash=decimal_or_none(row.CashBalance),
        info=row.InfoText or None,
        transaction_id=row.TransactionId or None,
    )


def balance_of(row: m.AccountBalanceUpdate) -> Balance:
    return Balance(
        account=row.TradeAccount or None,
        currency=row.AccountCurrency or None,
        cash=decimal_or_none(row.CashBalance),
        available=decimal_or_none(row.BalanceAvailableForNewPositions),
        account_value=decimal_or_none(row.SecuritiesValue),
        margin=decimal_or_none(row.MarginRequirement),
        open_pnl=decimal_or_none(row.OpenPositionsProfitLoss),
        daily_pnl=decimal_or_none(row.DailyProfitLoss),
        loss_limit=decimal_or_none(abs(row.DailyNetLossLimit)) or None,
        loss_limit_reached=bool(row.DailyNetLossLimitReached),
        trading_disabled=bool(row.TradingIsDisabled),
        under_margin=bool(row.IsUnderRequiredMargin),
    )
