"""The trader's side of the ladder: the working orders and the position in one instrument."""

from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.live import LiveAccount
from dtccli.client.account.orderstate import OrderState
from dtccli.client.symbols import Name
from dtccli.model.orders import Order, Position, left_of
from dtccli.model.prices import decimal_of


class Holdings(NamedTuple):
    orders: dict[OrderState, Order]
    positions: list[Position]
    by_fills: Decimal
    """What the position is about to be, where the server's figure trails."""
    is_known: bool
    """Whether the position is."""
    namesakes: list[str]
    """Other spellings in which something is held, so that a slip does not show as flat."""

    @property
    def quantity(self) -> Decimal:
        return sum((each.quantity for each in self.positions), Decimal(0))

    @property
    def at_stake(self) -> Decimal:
        """The position, or what it is about to be."""
        return self.by_fills or self.quantity

    def covered(self, *, by_stops: bool) -> Decimal:
        """How much the working stops, or the working limits, against the position are for."""
        side = "sell" if self.at_stake > 0 else "buy"
        sizes = (
            left_of(order)
            for order in self.orders.values()
            if order.side == side and order.status not in ("pending_child", "unknown")
            if is_stop(order) == by_stops
        )
        return sum(sizes, Decimal(0))

    def uncovered(self, *, by_stops: bool) -> Decimal:
        return max(abs(self.at_stake) - self.covered(by_stops=by_stops), Decimal(0))


def holdings_in(account: LiveAccount, name: Name) -> Holdings:
    def is_ours(other: Name) -> bool:
        return name.is_same(other, account.delimiter)

    orders = account.orders
    held = [(Name(p.symbol, p.exchange or ""), p) for p in account.positions.values() if p.quantity]
    names = [*(order.name for order in orders), *(each for each, _ in held)]
    return Holdings(
        {key: order for key, order in orders.items() if is_ours(key.name)},
        [position for each, position in held if is_ours(each)],
        decimal_of(round(account.expected_position(name), 9)),
        account.is_current and not account.positions_error,
        sorted({str(each) for each in names if name.resembles(each) and not is_ours(each)}),
    )


def is_stop(order: Order) -> bool:
    return "stop" in (order.type or "")
