"""Picking out one symbol's orders, positions and fills, however the server spells its name."""

from dtccli.client.account.live import LiveAccount
from dtccli.client.account.orderstate import OrderState
from dtccli.client.symbols import Name
from dtccli.model.orders import Fill, Order, Position

Item = Order | OrderState | Position | Fill


def symbol_of(item: Item) -> Name:
    """Return the item's symbol, with its exchange if the item has one."""
    if isinstance(item, OrderState):
        return item.name
    if isinstance(item, Position):
        return Name(item.symbol, item.exchange or "")
    return Name(item.symbol)


def is_in_symbol(item: Item, name: Name, delimiter: str) -> bool:
    """Say whether the item is surely in this symbol. `delimiter` is the server's."""
    return name.is_same(symbol_of(item), delimiter)


def orders_in(account: LiveAccount, name: Name) -> dict[OrderState, Order]:
    """Return the working orders in this symbol."""
    delimiter = account.delimiter
    orders = account.orders.items()
    return {state: order for state, order in orders if is_in_symbol(state, name, delimiter)}


def positions_in(account: LiveAccount, name: Name) -> list[Position]:
    """Return the open positions in this symbol."""
    delimiter = account.delimiter
    positions = account.positions.values()
    return [each for each in positions if each.quantity and is_in_symbol(each, name, delimiter)]
