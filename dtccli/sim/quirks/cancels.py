"""These quirks make a cancel lose a race, or refuse it in misleading words."""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus, OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.sim.quirks.quirk import Onward, Quirk, refuse
from dtccli.sim.session import SimServices, SimSession
from dtccli.sim.trading.order import SimOrder


class _CancelQuirk(Quirk):
    """Quirks of this kind take over each cancel that the honest broker would carry out."""

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.CancelOrder):
            order = self.target_of(request)
            if order:
                self.on_cancel(client, request, order, onward)
                return
        onward(request)

    def on_cancel(
        self, client: SimSession, request: m.CancelOrder, order: SimOrder, onward: Onward
    ) -> None:
        raise NotImplementedError

    def fill(self, server_id: str) -> None:
        """Fill an order at its own price, wherever the market is."""
        with self.services.broker.engine() as engine:
            order = engine.ledger.orders[server_id]
            if order.is_active:
                last = round(engine.market_of(order.symbol).last_print(engine.now).price)
                engine.fill(order, last if order.price1 is None else order.price1, order.remaining)


class FillUnderCancel(_CancelQuirk):
    name = "fill-under-cancel"

    def on_cancel(
        self, client: SimSession, request: m.CancelOrder, order: SimOrder, onward: Onward
    ) -> None:
        with self.ledger() as ledger:
            held = ledger.quantity_held(order.account, order.symbol)
        reduces = held * order.direction < 0
        if not (reduces or order.linked):
            self.fill(order.id)
        onward(request)


class RefusalBeforeFill(_CancelQuirk):
    """The order fills at once, but that news comes late, and other news queues behind it."""

    name = "refusal-before-fill"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._held: list[Callable[[], None]] | None = None

    def on_cancel(
        self, client: SimSession, request: m.CancelOrder, order: SimOrder, onward: Onward
    ) -> None:
        if not order.is_active:
            onward(request)
            return
        if self._held is None:
            self._held = []
            self.later(self._release)
        self.fill(order.id)
        refuse(client, request, "Too late to cancel", OrderStatus.CANCELED)

    def on_push(self, update: Message, onward: Onward) -> None:
        if self._held is None:
            onward(update)
        else:
            self._held.append(partial(onward, update))

    def _release(self) -> None:
        held = self._held or []
        self._held = None
        for push in held:
            push()


class CancelRefused(_CancelQuirk):
    name = "cancel-refused"

    def on_cancel(
        self, client: SimSession, request: m.CancelOrder, order: SimOrder, onward: Onward
    ) -> None:
        refuse(client, request, "The order cannot be canceled now", order.status)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        refused = OrderUpdateReason.ORDER_CANCEL_REJECTED
        if isinstance(message, m.OrderUpdate) and message.OrderUpdateReason == refused:
            message = replace(message, OrderStatus=OrderStatus.REJECTED.value)
        onward(message)


class AlreadyPendingCancel(_CancelQuirk):
    name = "already-pending-cancel"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._pending: dict[frozenset[str], list[m.CancelOrder]] = {}
        """For each pair whose first cancel is being held up, the cancels refused since."""

    def on_cancel(
        self, client: SimSession, request: m.CancelOrder, order: SimOrder, onward: Onward
    ) -> None:
        pair = frozenset((order.id, order.linked))
        if not order.linked:
            onward(request)
        elif pair in self._pending:
            self._pending[pair].append(request)
            refuse(client, request, "The order is already pending cancel", order.status)
        else:
            self._pending[pair] = []
            self.later(partial(self._finish, pair, request, onward))

    def _finish(self, pair: frozenset[str], first: m.CancelOrder, onward: Onward) -> None:
        onward(first)
        for refused in self._pending.pop(pair):
            if self.target_of(refused):
                onward(refused)
