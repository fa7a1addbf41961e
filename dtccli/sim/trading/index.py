"""Keeps a ledger's orders sorted, so that no request or trade has to go through them all."""

import heapq
import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from dtccli.model.times import DAY
from dtccli.sim.source import Print, Wake
from dtccli.sim.trading.order import SimOrder

_SIDES = (1, -1)


class _QueueSlot(NamedTuple):
    """This is an order's place in a queue. The order of the fields is the order of priority."""

    signed_price: float
    """The price at which it acts, negated below the market, so that the nearest sorts first."""
    queued: int
    id: str
    side: int
    """1 if it waits above the market, and -1 if below. This is not the side that it trades."""


class SymbolOrders:
    """These are the working orders of one symbol, by price and by the time that they expire."""

    def __init__(self) -> None:
        self.orders: dict[str, SimOrder] = {}
        self._queues: dict[int, list[_QueueSlot]] = {side: [] for side in _SIDES}
        """The active orders that wait above the market (1) and below it (-1)."""
        self._slots: dict[str, _QueueSlot] = {}
        self._expiries: list[tuple[int, str]] = []
        self._expiry_of: dict[str, int] = {}

    def add(self, order: SimOrder) -> None:
        self.orders[order.id] = order
        if order.is_active:
            price, side = order.wake
            slot = _QueueSlot(price * side, order.queued, order.id, side)
            self._slots[order.id] = slot
            insort(self._queues[side], slot)
        if order.expires is not None:
            self._expiry_of[order.id] = order.expires
            insort(self._expiries, (order.expires, order.id))

    def remove(self, order_id: str) -> None:
        self.orders.pop(order_id, None)
        if slot := self._slots.pop(order_id, None):
            queue = self._queues[slot.side]
            del queue[bisect_left(queue, slot)]
        if order_id in self._expiry_of:
            expiry = (self._expiry_of.pop(order_id), order_id)
            del self._expiries[bisect_left(self._expiries, expiry)]

    def wakes(self) -> list[Wake]:
        """Return the nearest price on each side at which something may happen."""
        return [
            (queue[0].signed_price * side, side) for side, queue in self._queues.items() if queue
        ]

    def calm_band(self) -> tuple[float, float]:
        """Return the prices between which a trade reaches no order."""
        nearest = {side: price for price, side in self.wakes()}
        return nearest.get(-1, -math.inf), nearest.get(1, math.inf)

    def reached_by(self, trade: Print) -> list[SimOrder]:
        """Return the orders that a print may affect, in price and time priority.

        Market orders come first, and then those that the price has passed by the most.
        """
        reached: list[_QueueSlot] = []
        for side, queue in self._queues.items():
            farthest = max(trade.price * side, trade.bid * side, trade.ask * side)
            reached += queue[: bisect_right(queue, farthest, key=attrgetter("signed_price"))]
        reached.sort(key=lambda slot: (slot.signed_price - trade.price * slot.side, slot.queued))
        return [self.orders[slot.id] for slot in reached]

    @property
    def next_expiry(self) -> int | None:
        return self._expiries[0][0] if self._expiries else None

    def first_expired(self, time: int) -> SimOrder | None:
        if self._expiries and self._expiries[0][0] <= time:
            return self.orders[self._expiries[0][1]]
        return None


class SimOrderIndex:
    """An index finds orders by symbol, entry and client id. It must be told of every change."""

    def __init__(self, orders: dict[str, SimOrder]) -> None:
        self.working: dict[str, SimOrder] = {}
        """By id, oldest first."""
        self.symbols: dict[str, SymbolOrders] = {}
        """Only the symbols that have working orders."""
        self._orders = orders
        self._client_ids: set[tuple[str, str]] = set()
        self._exit_ids: dict[str, list[str]] = {}
        self._to_forget: list[tuple[int, str]] = []
        """When to try forgetting each order, as a heap."""
        for order in orders.values():
            self.add(order)

    def add(self, order: SimOrder) -> None:
        self._client_ids.add((order.account, order.client_id))
        if order.parent:
            self._exit_ids.setdefault(order.parent, []).append(order.id)
        heapq.heappush(self._to_forget, (order.received + DAY, order.id))
        self.update(order)

    def update(self, order: SimOrder) -> None:
        """File an order anew, after a change to its status, price or expiry."""
        if order.symbol not in self.symbols:
            self.symbols[order.symbol] = SymbolOrders()
        of_symbol = self.symbols[order.symbol]
        of_symbol.remove(order.id)
        if order.is_working:
            self.working[order.id] = order
            of_symbol.add(order)
        else:
            self.working.pop(order.id, None)
        if not of_symbol.orders:
            del self.symbols[order.symbol]

    def has_client_id(self, account: str, client_id: str) -> bool:
        return (account, client_id) in self._client_ids

    def exits_of(self, entry: SimOrder) -> list[SimOrder]:
        """Return those of an entry's exits that are working."""
        return self._working_among(self._exit_ids.get(entry.id, ()))

    def _working_among(self, ids: Iterable[str]) -> list[SimOrder]:
        return [self.working[each] for each in ids if each in self.working]

    def forget_old_orders(self, now: int) -> None:
        """Drop ended orders that are over a day old, so that their client ids may be used again."""
        while self._to_forget and self._to_forget[0][0] < now:
            _, order_id = heapq.heappop(self._to_forget)
            order = self._orders[order_id]
            if self._working_among((order.id, order.linked)) or self.exits_of(order):
                heapq.heappush(self._to_forget, (now + DAY, order_id))
            else:
                del self._orders[order_id]
                self._client_ids.discard((order.account, order.client_id))
                self._exit_ids.pop(order_id, None)
