"""Orders, fills, positions and accounts, in displayed prices. Unset is None."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import TypeVar, get_args, get_type_hints

import msgspec

FINAL = frozenset(("filled", "canceled", "rejected"))
ENDED = FINAL | {"ended"}
"""`ended` is an order that left the server's list while we were not connected."""
DRY_RUN = "dry_run"
Record = TypeVar("Record")


class Listing(list[Record]):
    """A list that knows its kind of record, so that an empty one still makes a table."""

    def __init__(self, kind: type[Record], records: Iterable[Record] = ()) -> None:
        super().__init__(records)
        self.kind = kind


def column_types(kind: type) -> dict[str, object]:
    """Of a kind of record. One whose keys are not simply its fields says what they are."""
    declared = kind.record_types() if hasattr(kind, "record_types") else get_type_hints(kind)
    return {name: (get_args(hint) or [hint])[0] for name, hint in declared.items()}


class Order(msgspec.Struct, frozen=True):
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
    """Also the trigger of an if-touched order."""
    average_price: Decimal | None = None
    time_in_force: str | None = None
    until: datetime | None = None
    parent_order_id: str | None = None
    linked_order_id: str | None = None
    text: str | None = None
    info: str | None = None
    """The server's latest words about it."""
    time: datetime | None = None
    """Of its latest change."""

    @property
    def is_working(self) -> bool:
        return self.status not in ENDED and self.status != DRY_RUN

    @property
    def prices(self) -> list[Decimal]:
        """Its limit and its stop, where it has them."""
        return [price for price in (self.limit_price, self.stop_price) if price is not None]

    @property
    def id(self) -> str:
        return self.server_order_id or self.client_order_id or ""

    def is_as(self, other: "Order") -> bool:
        """Unchanged, but for the time and the words of the latest update."""
        return msgspec.structs.replace(other, time=self.time, info=self.info) == self


def left_of(order: Order) -> Decimal:
    return (order.quantity or Decimal(0)) - order.filled


def price_of(order: Order) -> Decimal | None:
    """Where it stands on a ladder or a chart."""
    return order.limit_price if order.stop_price is None else order.stop_price


def unsent(order: Order) -> Order:
    return msgspec.structs.replace(order, status=DRY_RUN)


class Fill(msgspec.Struct, frozen=True):
    time: datetime | None
    account: str | None
    symbol: str
    side: str | None
    quantity: Decimal | None
    price: Decimal | None
    execution_id: str | None
    server_order_id: str | None


class Position(msgspec.Struct, frozen=True):
    account: str | None
    symbol: str
    quantity: Decimal
    """Negative when short."""
    average_price: Decimal | None = None
    open_pnl: Decimal | None = None
    position_id: str | None = None
    exchange: str | None = None


class Account(msgspec.Struct, frozen=True):
    account: str
    trading_disabled: bool


class Balance(msgspec.Struct, frozen=True):
    account: str | None
    currency: str | None
    cash: Decimal | None
    available: Decimal | None
    account_value: Decimal | None
    margin: Decimal | None
    open_pnl: Decimal | None
    daily_pnl: Decimal | None
    loss_limit: Decimal | None = None
    """The server's own limit on the day's loss, as a positive amount."""
    loss_limit_reached: bool = False
    trading_disabled: bool = False
    under_margin: bool = False


class CashChange(msgspec.Struct, frozen=True):
    time: datetime | None
    account: str | None
    currency: str | None
    cash: Decimal | None
    """After the change."""
    info: str | None
    transaction_id: str | None
