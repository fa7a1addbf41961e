"""What one account has at stake in one instrument: its position, and the orders around it. No I/O.

This is the only place that decides whether an order is an exit. An order against the position is
one, unless it has exits of its own, is marked as opening, or still waits for its entry.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import Enum

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import rounded
from dtccli.client.account.state import AccountState
from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.model.prices import decimal_of

ZERO = Decimal(0)


class Kind(Enum):
    STOP = "stop"
    LIMIT = "limit"
    """Any other order that may rest, however likely it is to fill at once."""
    MARKET = "market"
    """An order that fills at once or not at all."""


@dataclass(frozen=True, eq=False)
class WorkingOrder:
    """An order as far as risk is concerned."""

    direction: int
    """1 for a buy, -1 for a sell."""
    left: Decimal
    kind: Kind
    source: OrderState | None = None
    """None for an order that is only proposed."""
    opens: bool = False
    """It has exits of its own, or is marked as opening."""
    closes: bool = False
    """It was made as an exit, so it is one even after its position has gone."""
    is_waiting: bool = False
    """It cannot fill until its entry has."""
    entry: OrderState | None = None
    """The entry whose exit it is."""
    pair: object = None
    """Equal for the two legs of an OCO pair."""
    price: float = 0.0
    """In the wire's units. It only serves to rank stops."""
    is_confirmed: bool = True
    """The server has said that it is working. Until then it adds risk, but protects nothing."""


def total(orders: Iterable[WorkingOrder]) -> Decimal:
    """Add up what can fill of these orders. Only one leg of an OCO pair can."""
    return sum((max(order.left for order in group) for group in in_pairs(orders)), ZERO)


@dataclass(frozen=True)
class Exposure:
    position: Decimal
    """Negative when short. It counts the fills that the server's figure does not show yet."""
    low: Decimal
    high: Decimal
    """The bounds of what the position may be, while it trails its fills."""
    orders: tuple[WorkingOrder, ...]
    is_known: bool = True
    """False if the server has not listed the position."""

    def at(self, position: Decimal) -> "Exposure":
        """Return the exposure as it is if the position is exactly this."""
        return replace(self, position=position, low=position, high=position)

    def without(self, sources: Collection[OrderState]) -> "Exposure":
        return replace(self, orders=tuple(o for o in self.orders if o.source not in sources))

    def find(self, source: OrderState) -> WorkingOrder | None:
        return next((order for order in self.orders if order.source is source), None)

    # Which orders are exits

    def is_exit(self, order: WorkingOrder) -> bool:
        return order.direction * self.position < 0 and not (order.opens or order.is_waiting)

    @property
    def exits(self) -> list[WorkingOrder]:
        return [order for order in self.orders if self.is_exit(order)]

    @property
    def stops(self) -> list[WorkingOrder]:
        """The stops that protect the position."""
        return [order for order in self.exits if order.kind is Kind.STOP and order.is_confirmed]

    @property
    def targets(self) -> list[WorkingOrder]:
        return [order for order in self.exits if order.kind is Kind.LIMIT and order.is_confirmed]

    # How well it is protected

    @property
    def uncovered(self) -> Decimal:
        """How much of the position has no stop."""
        return max(abs(self.position) - total(self.stops), ZERO)

    def surplus_of(self, orders: Sequence[WorkingOrder]) -> Decimal:
        """Return how large a position these orders of one side would open, beyond closing this."""
        if not orders:
            return ZERO
        closable = max(-orders[0].direction * self.position, ZERO)
        return max(total(orders) - closable, ZERO)

    # How large it could become

    def held_towards(self, direction: int) -> Decimal:
        """Return the most that the position may be, counted as positive in this direction."""
        return self.high if direction > 0 else -self.low

    def working_towards(self, direction: int) -> list[WorkingOrder]:
        """Return the orders that can move it that way. A waiting exit can only undo its entry."""
        return [o for o in self.orders if o.direction == direction and not o.is_waiting]

    # Whether something lowers the risk

    def only_reduces(self, new: Sequence[WorkingOrder]) -> bool:
        """Tell whether a new order, or a new pair, can do nothing but reduce the position.

        A stop may stand beside a target, but not beside a second stop for the same quantity.
        """
        least = self._at_least(new[0].direction)
        if not (self.is_known and all(map(least.is_exit, new))):
            return False
        return not any(least.surplus_of([*least.rivals_of([order]), order]) for order in new)

    def _at_least(self, direction: int) -> "Exposure":
        """Return the exposure at the bound that leaves an order on this side least to close."""
        return self.at(direction * self.held_towards(direction))

    def rivals_of(self, new: Sequence[WorkingOrder]) -> list[WorkingOrder]:
        """Return the exits that these must share the position with."""
        kinds = {Kind.MARKET, *(order.kind for order in new)}
        return [order for order in self.exits if order.kind in kinds]

    def change_lowers_risk(
        self, order: WorkingOrder, left: Decimal, stop_move: Decimal, *, is_moved: bool
    ) -> bool:
        """Tell whether a change to one of these orders leaves the risk as it is, or lowers it.

        `left` is its new quantity still to fill, and `stop_move` how far its stop price rises.
        """
        grows = left > order.left
        if not (grows or is_moved):
            return True
        if order.kind is Kind.STOP and stop_move * order.direction > 0:
            return False  # a wider stop can lose more
        if order.is_waiting:
            entry = order.entry
            return not grows or (
                entry is not None and left <= quantity_of(entry.wire.OrderQuantity)
            )
        is_exit = self._at_least(order.direction).is_exit(order) or (
            order.closes and not self.is_known
        )
        if is_exit and not grows and (order.kind is Kind.STOP or not self.is_known):
            return True
        others = replace(self, orders=tuple(o for o in self.orders if o is not order))
        return others.only_reduces([replace(order, left=left)])


def cut_down(exits: Sequence[WorkingOrder], room: Decimal) -> list[tuple[WorkingOrder, Decimal]]:
    """Fit exits to a position of this size. Return those that must shrink, with their new sizes.

    Stops and targets may each add up to the position. The tightest stops are kept first, and then
    the oldest targets.
    """
    room_for = {"stops": room, "targets": room}

    def share(order: WorkingOrder) -> str:
        return "stops" if order.kind is Kind.STOP else "targets"

    def looseness(group: list[WorkingOrder]) -> float:
        stops = (order.price * order.direction for order in group if order.kind is Kind.STOP)
        return min(stops, default=math.inf)

    sizes = []
    for group in sorted(in_pairs(exits), key=looseness):
        most = min(room_for[share(order)] for order in group)
        sizes += [(order, most) for order in group if order.left > most]
        for name in set(map(share, group)):
            room_for[name] -= min(most, max(o.left for o in group if share(o) == name))
    return sizes


def in_pairs(orders: Iterable[WorkingOrder]) -> list[list[WorkingOrder]]:
    """Group each order alone, or with the other leg of its pair."""
    groups: dict[object, list[WorkingOrder]] = {}
    for order in orders:
        groups.setdefault(order.pair or order, []).append(order)
    return list(groups.values())


def quantity_of(number: float) -> Decimal:
    return decimal_of(rounded(number))


def exposure_in(state: AccountState, account: str, name: Name, timeout: float) -> Exposure:
    """Read an exposure from the state, whose lock the caller holds.

    An unanswered order counts until `timeout` seconds after it was sent.
    """
    position = state.position(account, name)
    orders = [order for order in state.open_orders(account, name) if _may_fill(order, timeout)]
    pairs = state.pairs_among(orders)
    low, high = position.bounds
    return Exposure(
        position=quantity_of(position.expected),
        low=quantity_of(low),
        high=quantity_of(high),
        orders=tuple(_working_order(order, pairs.get(order), state) for order in orders),
        is_known=position.is_known,
    )


def _may_fill(order: OrderState, timeout: float) -> bool:
    if not (order.direction and is_set(order.remaining)):
        return False
    if order.status != "unknown":
        return True
    return order.journal_row is not None and order.journal_row.is_newer_than(timeout)


def _working_order(order: OrderState, twin: OrderState | None, state: AccountState) -> WorkingOrder:
    entry = state.parent_of(order)
    has_exits = any(not exit.has_ended for exit in state.exits_of(order))
    return WorkingOrder(
        direction=order.direction,
        left=quantity_of(order.remaining),
        kind=_kind_of(order),
        source=order,
        opens=not order.parent_id and (has_exits or order.intent == "open"),
        closes=bool(order.parent_id) or order.intent == "close",
        is_waiting=_is_waiting(order, entry),
        entry=entry,
        price=order.wire.Price1,
        pair=frozenset((order, twin)) if twin else None,
        is_confirmed=bool(order.heard_at) and order.status != "unknown",
    )


def _kind_of(order: OrderState) -> Kind:
    if order.is_stop:
        return Kind.STOP
    if order.is_market or order.is_immediate or not order.wire.OrderType:
        return Kind.MARKET
    return Kind.LIMIT


def _is_waiting(order: OrderState, entry: OrderState | None) -> bool:
    if order.status == "pending_child":
        return True
    if order.status in ("open", "partially_filled") or not order.parent_id:
        return False
    # Its own status is in passing, so its entry has to tell.
    if order.status == "unknown" and not order.sent_at:
        return True
    return entry is not None and not (entry.filled or entry.has_ended)
