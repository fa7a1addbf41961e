"""Converting an order's terms to wire fields, and the server's rows to records."""

from decimal import Decimal
from functools import lru_cache
from typing import Any

from dtccli.client.session.wirevalues import decimal_or_none, is_set, name_of, recent_time
from dtccli.client.symbols import Name
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Balance, CashChange, Fill, Order, Position
from dtccli.model.ticket import TIME_IN_FORCE
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderType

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
    """Return a server's order id, or an empty string for the "0" that stands for none."""
    return "" if server_order_id == "0" else server_order_id


def within(account: str, other: str) -> bool:
    """Tell whether a row of `other` belongs to `account`. An empty name matches any account."""
    return not account or other.casefold() in ("", account.casefold())


def wire_prices(order: Order, instrument: Instrument) -> dict[str, float]:
    """Return the order's prices as the server wants them, by field name."""
    fields = {}
    for name, field in PRICE_FIELDS.get(order.type, {}).items():
        price = getattr(order, name)
        if price is not None:
            fields[field] = instrument.to_wire(price)
    return fields


def own_fields(order: Order, instrument: Instrument) -> dict[str, Any]:
    """Return the fields that each order has for itself, even in a message with two orders."""
    return {
        "ClientOrderID": order.client_order_id or "",
        "OrderType": int(OrderType.__members__.get((order.type or "").upper(), 0)),
        "BuySell": BuySell[(order.side or "unset").upper()].value,
        **wire_prices(order, instrument),
    }


def shared_fields(order: Order, exchange: str) -> dict[str, Any]:
    """Return the fields that all orders in one message share."""
    return {
        "Symbol": order.symbol,
        "Exchange": exchange,
        "TradeAccount": order.account or "",
        "TimeInForce": int(TIME_IN_FORCE.get(order.time_in_force or "", 0)),
        "GoodTillDateTime": int(order.until.timestamp()) if order.until else 0,
        "FreeFormText": order.text or "",
    }


def position_of(row: m.PositionUpdate, instrument: Instrument | None) -> Position:
    average_price = None
    if instrument and row.Quantity and is_set(row.AveragePrice):
        average_price = instrument.average_from_wire(row.AveragePrice)
    return Position(
        account=row.TradeAccount or None,
        symbol=row.Symbol,
        quantity=decimal_or_none(row.Quantity) or Decimal(0),
        average_price=average_price,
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
        price=_fill_price(instrument, row.Price) if instrument and is_set(row.Price) else None,
        execution_id=row.UniqueExecutionID or None,
        server_order_id=real_id(row.ServerOrderID) or None,
    )


@lru_cache(maxsize=4096)  # a day's fills repeat a few prices
def _fill_price(instrument: Instrument, wire: float) -> Decimal:
    return instrument.from_wire(wire)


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
