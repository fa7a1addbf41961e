"""Defines the broker's order. The demo account stores its fields, so they keep their names."""

import math
from decimal import Decimal

import msgspec

from dtccli.protocol.enums import BuySell, OrderStatus, OrderType
from dtccli.sim.source import Wake

_ENDED = (OrderStatus.FILLED, OrderStatus.CANCELED, OrderStatus.REJECTED)
_STOPS = (OrderType.STOP, OrderType.STOP_LIMIT)
_TOUCHES = (OrderType.MARKET_IF_TOUCHED, OrderType.LIMIT_IF_TOUCHED)


class SimOrder(msgspec.Struct):
    """An order has prices in ticks, times in microseconds, and the codes of the protocol."""

    id: str
    client_id: str
    account: str
    symbol: str
    side: int
    type: int
    price1: int | None
    price2: int | None
    quantity: Decimal
    time_in_force: int
    expires: int | None
    received: int
    text: str = ""
    open_or_close: int = 0
    status: int = OrderStatus.OPEN.value
    filled: Decimal = Decimal(0)
    cost: Decimal = Decimal(0)
    """The sum of price times quantity over its fills."""
    triggered: bool = False
    parent: str = ""
    """For a bracket's exit, the id of its entry."""
    linked: str = ""
    """The id of the other leg of its OCO pair."""
    partial_fill_handling: int = 0
    full_quantity: Decimal = Decimal(0)
    """What an exit grows to as its entry fills."""
    queued: int = 0
    """Among orders at one price, the one with the lowest number fills first."""
    awaits_open: bool = False
    """Whether it came while the market was closed, and waits for the first trade."""

    @property
    def is_working(self) -> bool:
        return self.status not in _ENDED

    @property
    def is_active(self) -> bool:
        """Tell whether it can fill now, which an exit that waits for its entry cannot."""
        return self.is_working and self.status != OrderStatus.PENDING_CHILD

    @property
    def remaining(self) -> Decimal:
        return self.quantity - self.filled

    @property
    def direction(self) -> int:
        return 1 if self.side == BuySell.BUY else -1

    @property
    def awaits_trigger(self) -> bool:
        return self.type in _STOPS + _TOUCHES and not self.triggered

    @property
    def trigger(self) -> tuple[int, int]:
        """Return the price that sets it off, and where that lies: 1 above the market, -1 below."""
        side = self.direction if self.type in _STOPS else -self.direction
        return self.price1 or 0, side

    @property
    def limit(self) -> int | None:
        if self.type in (OrderType.LIMIT, OrderType.MARKET_LIMIT):
            return self.price1
        return self.price2

    @property
    def wake(self) -> Wake:
        """Return the price at which it next acts, and 1 if that is above the market or -1 if below.

        An order that acts at any price counts as a limit order with an infinite limit.
        """
        if self.awaits_trigger and not self.awaits_open:
            return self.trigger
        if self.awaits_open or self.limit is None:
            return math.inf * self.direction, -self.direction
        return self.limit, -self.direction

    def shift(self, ticks: int) -> None:
        """Move its prices up by this many ticks."""
        if self.price1 is not None:
            self.price1 += ticks
        if self.price2 is not None:
            self.price2 += ticks
