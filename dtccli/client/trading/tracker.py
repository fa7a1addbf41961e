"""Every order that the connection hears of, and which update belongs to which."""

import threading
from collections.abc import Callable, Iterable
from copy import copy
from typing import NamedTuple

from dtccli.client.connection import Connection, Listener
from dtccli.client.trading.identity import fits_by_client_id, fits_by_server_id, is_successor
from dtccli.client.trading.tracked import REFUSALS, Tracked
from dtccli.client.waiting import Deadline
from dtccli.errors import DtcError, LinkError
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

_ENDED_KEPT = 2000


class Heard(NamedTuple):
    order: Tracked
    copy: Tracked
    """The order as of this update."""
    update: m.OrderUpdate
    newly_filled: float


class Tracker(Listener):
    interest = m.OrderUpdate

    def __init__(self, connection: Connection) -> None:
        self.changed = threading.Condition()
        """Hold it to read an order."""
        self.observers: list[Callable[[Heard], None]] = []
        self._connection = connection
        self._orders: list[Tracked] = []
        self._by_server_id: dict[str, list[Tracked]] = {}
        self._by_client_id: dict[str, list[Tracked]] = {}
        self._prune_at = 2 * _ENDED_KEPT
        connection.listen(self)

    def expect(self, order: Tracked) -> Tracked:
        """Start following an order before the server has spoken of it."""
        with self.changed:
            self._orders.append(order)
            self._index(order)
        return order

    def working(self) -> list[Tracked]:
        with self.changed:
            return [order for order in self._orders if order.server_ids and not order.has_ended]

    def all(self) -> list[Tracked]:
        with self.changed:
            return list(self._orders)

    def with_id(self, order_id: str) -> list[Tracked]:
        with self.changed:
            return list(self._by_server_id.get(order_id) or self._by_client_id.get(order_id, []))

    def wait(self, done: Callable[[], bool], deadline: Deadline, link: object) -> bool:
        """False at the deadline. Raises if `link`, on which the answer would come, is lost."""
        with self.changed:
            while not done():
                if not self._connection.is_current(link):
                    raise self._connection.failure or LinkError("the connection was lost")
                if deadline.passed:
                    return False
                self.changed.wait(deadline.slice)
        return True

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        with self.changed:
            self.changed.notify_all()

    def on_messages(self, messages: list[Message]) -> None:
        updates = [each for each in messages if type(each) is m.OrderUpdate and not each.NoOrders]
        if updates:
            with self.changed:
                for update in updates:
                    self._take(update)
                self.changed.notify_all()

    def _take(self, update: m.OrderUpdate) -> None:
        order = self.find(update)
        if order is None:
            if update.OrderUpdateReason in REFUSALS:
                return
            order = self.expect(Tracked())
        newly_filled = order.merge(update)
        self._index(order)
        for observe in self.observers:
            snapshot = copy(order)
            snapshot.wire = copy(order.wire)
            observe(Heard(order, snapshot, update, newly_filled))
        if len(self._orders) > self._prune_at:
            self._prune()

    def reconcile(self, before: list[Tracked], rows: list[m.OrderUpdate]) -> list[Tracked]:
        """The orders of a listing. Any that were working `before` and are missing have ended."""
        with self.changed:
            listed = list(dict.fromkeys(filter(None, map(self.find, rows))))
            for missing in (
                order for order in before if order not in listed and not order.has_ended
            ):
                heirs = [
                    order
                    for order in listed
                    if order not in before and is_successor(missing, order)
                ]
                if len(heirs) == 1:
                    missing.merge(heirs[0].wire)
                    listed[listed.index(heirs[0])] = missing
                    self._keep(order for order in self._orders if order is not heirs[0])
                else:
                    missing.status = "ended" if missing.is_answered else "unknown"
            return listed

    def find(self, update: m.OrderUpdate) -> Tracked | None:
        for server_id in (update.ServerOrderID, update.PreviousServerOrderID):
            for order in reversed(self._by_server_id.get(server_id, ())):
                if fits_by_server_id(order, update):
                    return order
        for client_id in (update.ClientOrderID, update.PreviousClientOrderID):
            for order in reversed(self._by_client_id.get(client_id, ())):
                if fits_by_client_id(order, update):
                    return order
        return None

    def _index(self, order: Tracked) -> None:
        keys = [(self._by_server_id, each) for each in order.server_ids]
        for index, key in [*keys, (self._by_client_id, order.wire.ClientOrderID)]:
            if key and order not in index.setdefault(key, []):
                index[key].append(order)

    def _prune(self) -> None:
        forgotten = set([order for order in self._orders if order.has_ended][:-_ENDED_KEPT])
        self._keep(order for order in self._orders if order not in forgotten)

    def _keep(self, orders: Iterable[Tracked]) -> None:
        self._orders = list(orders)
        self._by_server_id, self._by_client_id = {}, {}
        for order in self._orders:
            self._index(order)
        self._prune_at = 2 * max(len(self._orders), _ENDED_KEPT)
