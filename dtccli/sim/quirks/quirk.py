"""Defines the hooks that a quirk can override, and the helpers that quirks share."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import ClassVar, TypeGuard

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.sim.session import SimServices, SimSession
from dtccli.sim.trading.broker import Listing
from dtccli.sim.trading.entry import Amendment, legs_of, refusal_reason, rejection
from dtccli.sim.trading.ledger import Ledger
from dtccli.sim.trading.order import SimOrder

Onward = Callable[[Message], None]
NewOrder = m.SubmitNewSingleOrder | m.SubmitNewOCOOrder | m.SubmitFlattenPositionOrder


class Quirk:
    """A quirk sees messages on their way, and may change, delay, drop or answer them.

    A hook lets a message go on by calling `onward`. One instance serves all the clients of a
    simulator, and they share messages, so a hook passes on a changed copy.
    """

    name: ClassVar[str]

    def __init__(self, services: SimServices) -> None:
        self.services = services
        self.contract = services.source.contract
        self.waiting: deque[Callable[[], None]] = deque()

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        """Handle a request on its way to the broker. `client.send` answers it instead."""
        onward(request)

    def on_push(self, update: Message, onward: Onward) -> None:
        """Handle an update from the ledger, before it is copied to every client."""
        onward(update)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        """Handle an answer or an update on its way to one client."""
        onward(message)

    def on_frame(self, client: SimSession, frame: bytes) -> bytes:
        """Return the bytes to send for a message that has been encoded."""
        return frame

    def later(self, action: Callable[[], None]) -> None:
        """Run an action after the quirk delay."""
        # The queue keeps the order, which timers that fall due together do not.
        self.waiting.append(action)
        delay = self.services.options.quirk_delay
        asyncio.get_running_loop().call_later(delay, lambda: self.waiting.popleft()())

    def ledger(self) -> AbstractContextManager[Ledger]:
        """Open the ledger to read it. Changes go through the engine, which announces them."""
        return self.services.broker.store.transaction()

    def order(self, server_id: str) -> SimOrder | None:
        with self.ledger() as ledger:
            return ledger.orders.get(server_id)

    def target_of(self, request: Amendment) -> SimOrder | None:
        """Return the order that the honest broker would cancel or change, if any."""
        order = self.order(request.ServerOrderID)
        fits = (
            order is not None
            and order.is_working
            and request.ClientOrderID == order.client_id
            and request.TradeAccount in ("", order.account)
        )
        return order if fits else None

    def is_for_known_account(self, request: Listing) -> bool:
        """Tell whether a request names one of the accounts, or none and so all of them."""
        return request.TradeAccount in ("", *self.services.options.accounts)

    def account_of(self, request: NewOrder) -> str:
        return request.TradeAccount or self.services.options.accounts[0]


def is_listed_order(message: Message) -> TypeGuard[m.OrderUpdate]:
    listed = OrderUpdateReason.OPEN_ORDERS_REQUEST_RESPONSE
    return isinstance(message, m.OrderUpdate) and message.OrderUpdateReason == listed


def orders_in(request: NewOrder) -> Sequence[m.SubmitNewSingleOrder | m.SubmitFlattenPositionOrder]:
    return legs_of(request, None) if isinstance(request, m.SubmitNewOCOOrder) else [request]


def reject_orders(client: SimSession, request: NewOrder, words: str) -> None:
    reason = OrderUpdateReason.NEW_ORDER_REJECTED
    client.send(*(rejection(order, reason, words) for order in orders_in(request)))


def refuse(client: SimSession, request: Amendment, words: str, status: int) -> None:
    """Refuse a cancel or a change, and report the order as having this status."""
    reason = refusal_reason(request)
    client.send(rejection(request, reason, words, status, ServerOrderID=request.ServerOrderID))
