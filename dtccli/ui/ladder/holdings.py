"""The trader's side of the ladder: the working orders and the position in one instrument."""

from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.live import LiveAccount
from dtccli.client.account.orderstate import OrderState
from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import Exposure
from dtccli.model.orders import Order, Position


class Holdings(NamedTuple):
    orders: dict[OrderState, Order]
    positions: list[Position]
    exposure: Exposure
    is_known: bool
    """Whether the position is."""
    namesakes: list[str]
    """Other spellings in which something is held, so that a slip does not show as flat."""

    @property
    def quantity(self) -> Decimal:
        return sum((each.quantity for each in self.positions), Decimal(0))

    @property
    def by_fills(self) -> Decimal:
        """What the position is about to be, where the server's figure trails."""
        return self.exposure.position


def holdings_in(account: LiveAccount, name: Name, exposure: Exposure) -> Holdings:
    def is_ours(other: Name) -> bool:
        return name.is_same(other, account.delimiter)

    orders = account.orders
    held = [(Name(p.symbol, p.exchange or ""), p) for p in account.positions.values() if p.quantity]
    names = [*(order.name for order in orders), *(each for each, _ in held)]
    return Holdings(
        {key: order for key, order in orders.items() if is_ours(key.name)},
        [position for each, position in held if is_ours(each)],
        exposure,
        account.is_current and not account.positions_error,
        sorted({str(each) for each in names if name.resembles(each) and not is_ours(each)}),
    )


def is_stop(order: Order) -> bool:
    return "stop" in (order.type or "")
