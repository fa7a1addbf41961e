"""Orders, fills, positions and accounts, in displayed prices. Unset is None."""

from datetime import datetime
from decimal import Decimal

import msgspec

FINAL = frozenset(("filled", "canceled", "rejected"))
ENDED = FINAL | {"ended"}
"""`ended` is an order that left the server's list while we were not connected."""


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
        return self.status not in ENDED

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
