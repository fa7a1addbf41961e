"""These quirks move or reject a bracket's exits."""

from functools import partial

from dtccli.errors import InvalidInput
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus, OrderType, OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.sim.quirks.quirk import Onward, Quirk, orders_in
from dtccli.sim.session import SimServices, SimSession
from dtccli.sim.trading.order import SimOrder

_STOPS = (OrderType.STOP, OrderType.STOP_LIMIT)


def _open_exit_id(update: Message) -> str:
    """Return the ServerOrderID if the update shows a bracket's exit as open, and otherwise ""."""
    if not isinstance(update, m.OrderUpdate) or not update.ParentServerOrderID:
        return ""
    return update.ServerOrderID if update.OrderStatus == OrderStatus.OPEN else ""


def _move(services: SimServices, server_id: str, ticks: int) -> None:
    with services.broker.engine() as engine:
        exit = engine.ledger.orders.get(server_id)
        if ticks and exit and exit.is_working:
            exit.shift(ticks)
            engine.announce(exit, OrderUpdateReason.GENERAL_ORDER_UPDATE)


class StopLossRejected(Quirk):
    """The stop is never shown as open: it waits on past the entry's fill, and is then rejected."""

    name = "stop-loss-rejected"

    def on_push(self, update: Message, onward: Onward) -> None:
        stop = self.order(_open_exit_id(update))
        if not (stop and stop.type in _STOPS and stop.is_working and not stop.triggered):
            onward(update)
        elif stop.is_active:
            self._set(stop.id, OrderStatus.PENDING_CHILD, OrderUpdateReason.GENERAL_ORDER_UPDATE)
            self.later(partial(self._reject, stop.id))

    def _reject(self, server_id: str) -> None:
        words = "The stop price is outside the exchange's bands"
        self._set(server_id, OrderStatus.REJECTED, OrderUpdateReason.NEW_ORDER_REJECTED, words)

    def _set(self, server_id: str, status: OrderStatus, reason: int, words: str = "") -> None:
        with self.services.broker.engine() as engine:
            stop = engine.ledger.orders[server_id]
            if stop.is_working:
                stop.status = status.value
                engine.announce(stop, reason, InfoText=words)


class _MovingExits(Quirk):
    """Quirks of this kind react once a client has moved an exit."""

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        if services.broker.rules.latency:
            raise InvalidInput(f"the quirk {self.name} does not work with a latency")

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if not isinstance(request, m.CancelReplaceOrder):
            onward(request)
            return
        exit = self.target_of(request)
        before = exit.price1 if exit and exit.parent else None
        onward(request)
        if before is None:
            return
        moved = self.order(request.ServerOrderID)
        if moved:
            self.on_moved(request, moved, (moved.price1 or 0) - before)

    def on_moved(self, request: m.CancelReplaceOrder, exit: SimOrder, ticks: int) -> None:
        raise NotImplementedError


class LinkedExitMoves(_MovingExits):
    name = "linked-exit-moves"

    def on_moved(self, request: m.CancelReplaceOrder, exit: SimOrder, ticks: int) -> None:
        _move(self.services, exit.linked, ticks)


class ExitKeepsOffset(_MovingExits):
    """A waiting exit's new price holds only if the change set UpdatePrice1OffsetToParent."""

    name = "exit-keeps-offset"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._ticks_off: dict[str, int] = {}
        """For each waiting exit, how far it was moved, and so will be moved back."""

    def on_moved(self, request: m.CancelReplaceOrder, exit: SimOrder, ticks: int) -> None:
        if request.UpdatePrice1OffsetToParent:
            self._ticks_off.pop(exit.id, None)
        elif exit.status == OrderStatus.PENDING_CHILD:
            self._ticks_off[exit.id] = self._ticks_off.get(exit.id, 0) + ticks

    def on_push(self, update: Message, onward: Onward) -> None:
        onward(update)
        server_id = _open_exit_id(update)
        if server_id in self._ticks_off:
            _move(self.services, server_id, -self._ticks_off.pop(server_id))


class ExitsFollowFill(Quirk):
    """Exits move with the entry's fill price, unless MaintainSamePricesOnParentFill is set.

    A market entry has no price to measure from, so its exits stay.
    """

    name = "exits-follow-fill"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._following: set[tuple[str, str]] = set()
        """The account and ClientOrderID of each exit that will move."""

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if (
            isinstance(request, m.SubmitNewOCOOrder)
            and request.ParentTriggerClientOrderID
            and not request.MaintainSamePricesOnParentFill
        ):
            for leg in orders_in(request):
                self._following.add((self.account_of(request), leg.ClientOrderID))
        onward(request)

    def on_push(self, update: Message, onward: Onward) -> None:
        exit = self.order(_open_exit_id(update))
        if exit is None or (exit.account, exit.client_id) not in self._following:
            onward(update)
            return
        self._following.remove((exit.account, exit.client_id))
        ticks = self._slippage(exit.parent)
        if ticks and exit.is_working:
            # The move's own update replaces this one, so the exit is never open at its old price.
            _move(self.services, exit.id, ticks)
        else:
            onward(update)

    def _slippage(self, entry_id: str) -> int:
        entry = self.order(entry_id)
        if entry is None or entry.price1 is None:
            return 0
        return round(entry.cost / entry.filled) - entry.price1


class ExitsKeepQuantity(Quirk):
    name = "exits-keep-quantity"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        services.broker.resizes_exits = False
