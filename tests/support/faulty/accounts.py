"""The table's rows for accounts and orders."""

from dtccli.protocol import messages as m
from dtccli.protocol.fields import UNSET_F64
from tests.support.faulty.server import (
    answers,
    changed,
    doubles,
    drops,
    ignores,
    misreads,
    replies,
    sets,
)

Position, Balance, Order = m.PositionUpdate, m.AccountBalanceUpdate, m.OrderUpdate
Fill = m.HistoricalOrderFillResponse


def listing(section, first, request, row, reject, *, takes_blank=True):
    def refuse(one):
        return [reject(one.RequestID, "An account is required")]

    faults = [
        ignores(request),
        answers(request, refuse),
        sets(row, RequestID=0).silent,
        doubles(row),
        *[answers(request, refuse, lambda one: not one.TradeAccount)] * takes_blank,
    ]
    return {f"{section}.{number}": fault for number, fault in enumerate(faults, first)}


def because(reason):
    return lambda update: update.OrderUpdateReason == reason


def refusal(first, reason, when):
    def is_it(update):
        return update.OrderUpdateReason == reason and when(update)

    faults = [
        sets(Order, is_it, OrderUpdateReason=3),
        sets(Order, is_it, ClientOrderID=""),
        sets(Order, is_it, OrderStatus=0),
        sets(Order, is_it, InfoText=""),
    ]
    return {f"orders.{number}": fault for number, fault in enumerate(faults, first)}


def has_no_id(update):
    return not update.ServerOrderID


def twice_held(empty):
    held = changed(empty, NoPositions=0, Symbol="ESZ4", Quantity=1, TotalNumberMessages=2)
    return [held, changed(held, MessageNumber=2)]


def keeps_listing():
    cancelled = []

    def instead(update):
        cancelled.extend([update] * because(6)(update))
        if not (update.NoOrders and cancelled):
            return [update]
        return [changed(cancelled[0], RequestID=update.RequestID, OrderUpdateReason=1)]

    return replies(Order, instead)


def is_a_row(update):
    return update.OrderUpdateReason == 1 and not update.NoOrders


FAULTS = {
    "accounts.1": ignores(m.TradeAccountsRequest),
    "accounts.2": sets(m.TradeAccountResponse, RequestID=0).silent,
    "accounts.3": doubles(m.TradeAccountResponse),
    **listing("accounts", 4, m.CurrentPositionsRequest, Position, m.CurrentPositionsReject),
    "accounts.9": sets(Position, NoPositions=0),
    "accounts.10": sets(Position, Unsolicited=1),
    "accounts.11": replies(Position, twice_held),
    **listing("accounts", 12, m.AccountBalanceRequest, Balance, m.AccountBalanceReject),
    "accounts.17": sets(Balance, TradeAccount=""),
    "accounts.18": sets(Balance, AccountCurrency=""),
    "accounts.19": sets(Position, NoPositions=0, Symbol="ESZ4", Exchange="CME"),
    "accounts.20": sets(m.LogonResponse, TradingIsSupported=0),
    **listing("orders", 1, m.OpenOrdersRequest, Order, m.OpenOrdersReject),
    "orders.6": sets(Order, OrderUpdateReason=0),
    "orders.7": sets(Order, NoOrders=0),
    "orders.8": sets(Order, NoOrders=0, ServerOrderID="1", OrderStatus=7),
    **listing(
        *("orders", 9, m.HistoricalOrderFillsRequest, Fill, m.HistoricalOrderFillsReject),
        takes_blank=False,
    ),
    "orders.13": sets(Fill, NoOrderFills=0),
    "orders.14": sets(Fill, NoOrderFills=0, Symbol="ESZ4", BuySell=1, Quantity=1),
    "orders.15": sets(Order, because(2), OrderUpdateReason=3),
    "orders.16": sets(Order, because(2), ClientOrderID="").silent,
    "orders.17": sets(Order, because(2), ServerOrderID=""),
    "orders.18": sets(Order, because(2), OrderStatus=1),
    "orders.19": sets(Order, because(2), Price1=UNSET_F64),
    "orders.20": sets(Order, because(2), TotalNumMessages=0, MessageNumber=0),
    "orders.21": replies(
        Order, lambda row: [Order(row.RequestID, 1, 1, OrderUpdateReason=1, NoOrders=1)], is_a_row
    ).silent,
    "orders.22": sets(Order, is_a_row, ClientOrderID=""),
    "orders.23": ignores(m.CancelReplaceOrder),
    "orders.24": misreads(m.CancelReplaceOrder, Price1IsSet=0).silent,
    "orders.25": sets(Order, because(7), ServerOrderID="99").silent,
    "orders.26": sets(Order, because(6), OrderUpdateReason=3),
    "orders.27": sets(Order, because(6), OrderStatus=0),
    "orders.28": sets(Order, because(6), ClientOrderID=""),
    "orders.29": keeps_listing(),
    "orders.30": drops(Order, lambda update: because(9)(update) and update.ServerOrderID),
    "orders.31": sets(Order, because(9), OrderStatus=9),
    **refusal(32, 9, has_no_id),
    **refusal(36, 10, has_no_id),
    **{name: fault.silent for name, fault in refusal(40, 8, has_no_id).items()},
}
