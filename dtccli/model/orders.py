"""These records hold orders, fills, positions and accounts, in displayed prices. Unset is None."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import TypeVar, get_args, get_type_hints

import msgspec

FINAL = frozenset(("filled", "canceled", "rejected"))
"""These statuses say how an order ended."""
ENDED = FINAL | {"ended"}
"""`ended` is an order that left the server's list while we were not connected."""
DRY_RUN = "dry_run"
NOT_SENT = "not_sent"
NEVER_SENT = "never sent"
"""The `info` of an order that dtc had planned, and gave up before it was sent."""
Record = TypeVar("Record")


class Listing(list[Record]):
    """A listing is a list that knows its kind of record, so an empty one still makes a table."""

    def __init__(self, kind: type[Record], records: Iterable[Record] = ()) -> None:
        super().__init__(records)
        self.kind = kind


def column_types(kind: type) -> dict[str, object]:
    """Return the type of each column of a kind of record, with `X | None` as `X`.

    A kind whose columns are not simply its fields has a `record_types` method.
    """
    declared = kind.record_types() if hasattr(kind, "record_types") else get_type_hints(kind)
    return {name: _without_none(hint) for name, hint in declared.items()}


def _without_none(hint: object) -> object:
    choices = get_args(hint)
    return choices[0] if choices else hint


class Order(msgspec.Struct, frozen=True):
    """This records an order as it stood at one moment. It does not change afterwards.

    Attributes:
        server_order_id: The id that the server gave it.
        client_order_id: The id that the program which sent it gave it.
        account, symbol: Where it trades, and what.
        side: "buy" or "sell".
        type: The kind of order, such as "market", "limit", "stop" or "stop_limit".
        status: "pending_open", "pending_child", "open", "partially_filled",
            "pending_cancel_replace" or "pending_cancel" while it works, and then "filled",
            "canceled" or "rejected". It is "ended" if it left the server's list while dtc was not
            connected, "dry_run" in a dry run, "not_sent" if dtc planned it and then did not send
            it, and "unknown" if the server has not said.
        quantity, filled: Its whole size, and how much of that has filled.
        limit_price: Its limit, if it has one.
        stop_price: Its stop, or the trigger of an if-touched order.
        average_price: The average price of its fills.
        time_in_force, until: How long it works, and for a good-till-date order, until when.
        parent_order_id: For a bracket's exit, the server's id of the entry.
        linked_order_id: For a leg of an OCO pair, the server's id of the other leg.
        text: The note that was sent with it.
        info: The server's latest words about it, such as the reason for a rejection.
        time: The time of its latest change, in UTC.

    A value that is unset or unknown is None.
    """

    server_order_id: str | None = None
    client_order_id: str | None = None
    account: str | None = None
    symbol: str = ""
    side: str | None = None
    type: str | None = None
    status: str = "unknown"
    quantity: Decimal | None = None
    filled: Decimal = Decimal(0)
    limit_price: Decimal | None = None
    stop_price: Decimal | None = None
    average_price: Decimal | None = None
    time_in_force: str | None = None
    until: datetime | None = None
    parent_order_id: str | None = None
    linked_order_id: str | None = None
    text: str | None = None
    info: str | None = None
    time: datetime | None = None

    @property
    def is_working(self) -> bool:
        """Say whether the order may still fill."""
        return self.status not in ENDED and self.status not in (DRY_RUN, NOT_SENT)

    @property
    def prices(self) -> list[Decimal]:
        """Return its limit and its stop, where it has them."""
        return [price for price in (self.limit_price, self.stop_price) if price is not None]

    @property
    def id(self) -> str:
        """Return the server's id for the order, or else the client's."""
        return self.server_order_id or self.client_order_id or ""

    def is_as(self, other: "Order") -> bool:
        """Say whether the two orders are equal in every field except `time` and `info`."""
        return msgspec.structs.replace(other, time=self.time, info=self.info) == self


def as_listed(order: Order) -> Order:
    """Give an order that was never sent a status of its own.

    The journal stores it as canceled, which every release knows to be an end.
    """
    if order.status == "canceled" and order.info == NEVER_SENT and not order.server_order_id:
        return msgspec.structs.replace(order, status=NOT_SENT)
    return order


def left_of(order: Order) -> Decimal:
    """Return the quantity that has not filled."""
    return (order.quantity or Decimal(0)) - order.filled


def price_of(order: Order) -> Decimal | None:
    """Return the price at which the order stands on a ladder or a chart."""
    return order.limit_price if order.stop_price is None else order.stop_price


def unsent(order: Order) -> Order:
    """Return the order as a dry run shows it."""
    return msgspec.structs.replace(order, status=DRY_RUN)


class Fill(msgspec.Struct, frozen=True):
    """A fill is one execution of an order.

    Attributes:
        time: When it filled, in UTC.
        account, symbol: Where it traded, and what.
        side: "buy" or "sell".
        quantity, price: The size and the price of this execution alone.
        execution_id: The server's id for the execution.
        server_order_id: The server's id for the order.

    A value that is unknown is None.
    """

    time: datetime | None
    account: str | None
    symbol: str
    side: str | None
    quantity: Decimal | None
    price: Decimal | None
    execution_id: str | None
    server_order_id: str | None


class Position(msgspec.Struct, frozen=True):
    """A position is what an account holds of one symbol.

    Attributes:
        account, symbol, exchange: Where it is held, what is held, and where that trades.
        quantity: Positive when long, negative when short, and 0 when flat.
        average_price: The average price at which it was entered.
        open_pnl: Its unrealised profit or loss, as the server gives it.
        position_id: The server's id for it, where an account can hold several in one symbol.

    A value that is unknown is None.
    """

    account: str | None
    symbol: str
    quantity: Decimal
    average_price: Decimal | None = None
    open_pnl: Decimal | None = None
    position_id: str | None = None
    exchange: str | None = None


class Account(msgspec.Struct, frozen=True):
    """An account is a trade account on the server.

    Attributes:
        account: Its name.
        trading_disabled: Whether the server has turned its trading off.
    """

    account: str
    trading_disabled: bool


class Balance(msgspec.Struct, frozen=True):
    """A balance is an account's money, as the server gives it.

    Attributes:
        account, currency: The account, and the currency of the amounts.
        cash: The cash balance.
        available: What is available for new positions.
        account_value: The value of the account, which DTC calls its securities value.
        margin: The margin that is required now.
        open_pnl: The unrealised profit or loss of the open positions.
        daily_pnl: The day's profit or loss. Some servers send 0 when they do not track it.
        loss_limit: The server's own limit on the day's loss, as a positive amount.
        loss_limit_reached: Whether the account has reached that limit.
        trading_disabled: Whether the server has turned its trading off.
        under_margin: Whether it has less than the required margin.

    A value that the server has not given is None.
    """

    account: str | None
    currency: str | None
    cash: Decimal | None
    available: Decimal | None
    account_value: Decimal | None
    margin: Decimal | None
    open_pnl: Decimal | None
    daily_pnl: Decimal | None
    loss_limit: Decimal | None = None
    loss_limit_reached: bool = False
    trading_disabled: bool = False
    under_margin: bool = False


class CashChange(msgspec.Struct, frozen=True):
    """A cash change is one entry in the history of an account's balance.

    Attributes:
        time: When the balance changed, in UTC.
        account, currency: The account, and the currency of the amount.
        cash: The cash balance after the change.
        info: The server's words about it.
        transaction_id: The server's id for it.

    A value that the server has not given is None.
    """

    time: datetime | None
    account: str | None
    currency: str | None
    cash: Decimal | None
    info: str | None
    transaction_id: str | None
