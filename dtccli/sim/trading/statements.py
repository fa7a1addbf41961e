"""Turns the ledger's orders, fills, positions and cash into messages."""

from collections.abc import Callable
from decimal import Decimal
from typing import TypedDict, Unpack

from dtccli.model.prices import decimal_of
from dtccli.model.times import SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import TimeInForce
from dtccli.protocol.fields import UNSET_F64
from dtccli.sim.source import BaseMarket
from dtccli.sim.trading.ledger import Ledger, SimFill, SimPosition
from dtccli.sim.trading.order import SimOrder

STARTING_CASH = Decimal(100_000)
MARGIN_RATE = Decimal("0.05")

MarketOf = Callable[[str], BaseMarket]


class News(TypedDict, total=False):
    """These are the fields of an update that tell of the event, and not of the order."""

    InfoText: str
    LastFillPrice: float
    LastFillQuantity: float
    LastFillDateTime: int
    LastFillExecutionID: str


def tick_value(market: BaseMarket) -> Decimal:
    """Return what one tick is worth. Where that is not known, money is counted in points."""
    product = market.contract.product
    return Decimal(str(product.tick_value)) or product.tick


def order_update(
    order: SimOrder, reason: int, market: BaseMarket, time: int, **extra: Unpack[News]
) -> m.OrderUpdate:
    def wire(ticks: int | Decimal | None) -> float:
        return UNSET_F64 if ticks is None else float(market.contract.wire(ticks))

    dated = order.time_in_force == TimeInForce.GOOD_TILL_DATE_TIME
    return m.OrderUpdate(
        TotalNumMessages=1,
        MessageNumber=1,
        Symbol=order.symbol,
        ServerOrderID=order.id,
        ClientOrderID=order.client_id,
        OrderStatus=int(order.status),
        OrderUpdateReason=int(reason),
        OrderType=order.type,
        BuySell=order.side,
        Price1=wire(order.price1),
        Price2=wire(order.price2),
        TimeInForce=order.time_in_force,
        GoodTillDateTime=(order.expires or 0) // SECOND if dated else 0,
        OrderQuantity=float(order.quantity),
        FilledQuantity=float(order.filled),
        RemainingQuantity=float(order.remaining) if order.is_working else 0.0,
        AverageFillPrice=wire(order.cost / order.filled if order.filled else None),
        TradeAccount=order.account,
        ParentServerOrderID=order.parent,
        OCOLinkedOrderServerOrderID=order.linked,
        OpenOrClose=order.open_or_close,
        FreeFormText=order.text,
        OrderReceivedDateTime=order.received // SECOND,
        LatestTransactionDateTime=time // 1000 / 1000,
        **extra,
    )


def fill_response(fill: SimFill, market: BaseMarket) -> m.HistoricalOrderFillResponse:
    return m.HistoricalOrderFillResponse(
        Symbol=fill.symbol,
        ServerOrderID=fill.order_id,
        BuySell=fill.side,
        Price=market.contract.wire(fill.price),
        DateTime=fill.time // SECOND,
        Quantity=float(fill.quantity),
        UniqueExecutionID=fill.id,
        TradeAccount=fill.account,
    )


def position_update(
    account: str, position: SimPosition, market: BaseMarket, time: int
) -> m.PositionUpdate:
    last = decimal_of(market.last_print(time).price)
    return m.PositionUpdate(
        TotalNumberMessages=1,
        MessageNumber=1,
        Symbol=market.contract.symbol,
        Quantity=float(position.quantity),
        AveragePrice=float(market.contract.wire(position.average)),
        TradeAccount=account,
        MarginRequirement=_cents(abs(position.quantity) * last * tick_value(market) * MARGIN_RATE),
        OpenProfitLoss=_cents((last - position.average) * position.quantity * tick_value(market)),
    )


def balance_update(
    ledger: Ledger, account: str, market_of: MarketOf, time: int
) -> m.AccountBalanceUpdate:
    held = ledger.positions.get(account, {}).items()
    positions = [
        position_update(account, each, market_of(symbol), time)
        for symbol, each in held
        if each.quantity
    ]
    open_pnl = sum(position.OpenProfitLoss for position in positions)
    margin = sum(position.MarginRequirement for position in positions)
    cash = _cents(STARTING_CASH + ledger.realized.get(account, 0))
    return m.AccountBalanceUpdate(
        CashBalance=cash,
        BalanceAvailableForNewPositions=_cents(cash + open_pnl - margin),
        AccountCurrency="USD",
        TradeAccount=account,
        SecuritiesValue=_cents(cash + open_pnl),
        MarginRequirement=_cents(margin),
        TotalNumberMessages=1,
        MessageNumber=1,
        OpenPositionsProfitLoss=_cents(open_pnl),
        DailyProfitLoss=_cents(ledger.profit_of_day(account, time)),
    )


def cash_history(
    ledger: Ledger, request: m.HistoricalAccountBalancesRequest
) -> list[m.HistoricalAccountBalanceResponse]:
    """List the cash after each fill that changed it, oldest first.

    It is counted back from the present cash, since the oldest fills are not kept for ever.
    """
    account = request.TradeAccount
    start = request.StartDateTime * SECOND
    cash = STARTING_CASH + ledger.realized.get(account, 0)
    rows = []
    for fill in reversed(ledger.fills_since(start)):
        if fill.account == account and fill.realized:
            rows.append(
                m.HistoricalAccountBalanceResponse(
                    RequestID=request.RequestID,
                    DateTime=fill.time // 1000 / 1000,
                    CashBalance=_cents(cash),
                    AccountCurrency="USD",
                    TradeAccount=account,
                    InfoText=f"{_cents(fill.realized):+.2f} on {fill.symbol}",
                    TransactionId=fill.id,
                )
            )
            cash -= fill.realized
    rows.reverse()
    if not rows:
        rows.append(
            m.HistoricalAccountBalanceResponse(
                request.RequestID, TradeAccount=account, NoAccountBalances=1
            )
        )
    rows[-1].IsFinalResponse = 1
    return rows


def _cents(amount: Decimal | float) -> float:
    """Round to whole cents. Adding 0.0 turns a negative zero into a plain one."""
    return round(float(amount), 2) + 0.0
