"""Runs `--trade`: places one real order far from the market, moves it and cancels it.

It uses the ordinary order path, with its safety checks, and keeps every update as it came.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.link import Link
from dtccli.client.session.waiting import Deadline, now
from dtccli.config.commandline import resume_command
from dtccli.config.settings import Settings
from dtccli.conform.frames import WireFrame
from dtccli.conform.leftovers import PlacedOrder, PositionWatch
from dtccli.conform.parameters import NO_SUCH_SYMBOL, Waits
from dtccli.conform.probe import ConnectionLog
from dtccli.errors import DtcError, OutcomeUnknown
from dtccli.model import safety
from dtccli.model.orderids import new_order_id
from dtccli.model.ticket import OrderPlan, Ticket, make_amendment, make_ticket
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Burst
from dtccli.protocol.enums import Encoding, OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.store.halts import is_halted

DISTANCE = Decimal("0.05")  # how far below the market the order is, as a share of the price
_LEAST_TICKS = 20
_POLL = 0.01
_ADVICE_FOR_BUY = re.compile(r"(?<=\.) [^.]*(--force|--tick-size)[^.]*\.$")
"""This matches the order path's advice to use a flag that `dtc conform` does not have."""


def check_may_trade(settings: Settings, quantity: Decimal) -> None:
    """Refuse what can be refused before connecting. A halt stops even an order that reduces."""
    safety.check_writable(settings)
    safety.check_quantity(quantity, settings)
    if is_halted(settings.server):
        resume = resume_command(settings)
        raise safety.refuse(f"trading on this server is halted. `{resume}` lifts that.")


def _market_of(plan: OrderPlan) -> Decimal:
    """Return the lower of the bid and the last price, or refuse a quote that cannot be trusted.

    The plan has already refused a delayed quote.
    """
    quote = plan.quote
    instrument = plan.instrument
    assert quote and quote.bid is not None
    lowest = min(price for price in (quote.bid, quote.last) if price is not None)
    kind = instrument.type or ""
    if "option" in kind or "strategy" in kind:
        doubt = "its price can move that far at once"
    elif lowest <= 0:
        doubt = "its quote is not above 0"
    elif quote.time is None:
        doubt = "its quote has no time"
    elif safety.is_old(quote):
        doubt = "its quote is over a minute old"
    elif quote.ask is not None and quote.bid > quote.ask:
        doubt = "its bid is above its ask"
    else:
        return lowest
    raise safety.refuse(f"no price is surely far from the market in {instrument.symbol}: {doubt}")


class _ConnectionRecorder(Listener):
    """This copies both directions of the order path's connection into a transcript."""

    def __init__(self, connection: Connection, transcript: ConnectionLog) -> None:
        self._connection = connection
        self._transcript = transcript
        self._links: list[Link] = []
        self._encoding = Encoding.BINARY
        connection.listen(self)
        self.on_link_up()

    def on_link_up(self) -> None:
        if link := self._connection.live_link:
            self._encoding = link.encoding
            link.on_send = lambda outgoing: self._keep(list(outgoing), is_sent=True)
            self._links.append(link)

    def on_messages(self, messages: list[Message]) -> None:
        self._keep([each for each in messages if not isinstance(each, Burst)], is_sent=False)

    def _keep(self, messages: list[Message], *, is_sent: bool) -> None:
        frames = [
            WireFrame(now(), self._encoding, b"", copy(each), "", is_sent) for each in messages
        ]
        self._transcript.frames.extend(frames)

    def remove(self) -> None:
        self._connection.unlisten(self)
        for link in self._links:
            link.on_send = None


class TrialStep(NamedTuple):
    """A step is one request of the trial, with the order updates that came during it."""

    request: Message | None
    """None if the order path did not send it."""
    updates: list[m.OrderUpdate]
    error: DtcError | None
    kept_link: bool
    """False if the connection was lost during the step."""


def is_listed(update: m.OrderUpdate) -> bool:
    """Tell whether an update is a row of the list of open orders, and not news of an order."""
    reason = OrderUpdateReason.OPEN_ORDERS_REQUEST_RESPONSE
    return bool(update.OrderUpdateReason == reason or update.NoOrders)


class Trial:
    """A trial takes the test order through its steps, which the order cases then judge.

    The order path turns Ctrl-C into a verdict, so `was_interrupted` has to report it.
    """

    def __init__(
        self,
        services: Services,
        symbol: str,
        quantity: Decimal,
        approve: Callable[[OrderPlan], None],
        was_interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        self.transcript = ConnectionLog("orders")
        self.steps: dict[str, TrialStep] = {}
        self.refusal: DtcError | None = None
        """Why no order was sent."""
        self.leftover: OutcomeUnknown | None = None
        """What filled, or could not be cancelled."""
        self.order_id = new_order_id()
        self._unknown_symbol_order_id = new_order_id()
        self._services = services
        self._symbol = symbol
        self._quantity = quantity
        self._approve = approve
        self._was_interrupted = was_interrupted
        self._position: PositionWatch | None = None

    def run(self, waits: Waits) -> None:
        """Take the steps, and then cancel whatever is left, however the steps ended."""
        self._waits = waits
        recorder = _ConnectionRecorder(self._services.connection, self.transcript)
        try:
            self._take_steps()
        except DtcError as error:
            error.args = (_ADVICE_FOR_BUY.sub("", error.lines[0]),)
            self.refusal = error
        finally:
            try:
                self._clear_up()
            finally:
                recorder.remove()

    def state_of(self, order_id: str) -> OrderState | None:
        state = self._services.desk.state
        with state.changed:
            orders = list(state.named(order_id))
        return orders[0] if orders else None

    def placed(self, order_id: str) -> PlacedOrder | None:
        order = self.state_of(order_id)
        return PlacedOrder(self._services, self.transcript, order_id, order) if order else None

    def _take_steps(self) -> None:
        at_bid = self._plan_at_bid()
        market = _market_of(at_bid)
        tick = at_bid.instrument.tick_size or Decimal(1)
        price = self._price_far_below(market, tick)
        self._place(price, market)
        order = self.state_of(self.order_id)
        if order is None or not order.is_answered:
            return
        if not self._was_rejected:
            self._list_move_and_cancel(order, price - tick)
        if (order.has_ended or self._was_rejected) and not order.filled:
            self._provoke_refusals(order, at_bid, price)

    def _price_far_below(self, market: Decimal, tick: Decimal) -> Decimal:
        highest = min(market * (1 - DISTANCE), market - _LEAST_TICKS * tick)
        price = highest // tick * tick
        if price - tick < market / 2:
            raise safety.refuse(f"{self._symbol} is too near 0 for an order far below its market")
        return price

    def _place(self, price: Decimal, market: Decimal) -> None:
        """Place the test order, and raise the order path's refusal if it was not sent."""

        def approve(plan: OrderPlan) -> None:
            self._approve(plan)
            order = plan.orders[0]
            self._position = PositionWatch(self._services, order.account or "", order.symbol)
            # The user may have sat at the prompt for long, so the checks are made again.
            check_may_trade(self._services.settings, self._quantity)
            if _market_of(self._plan_at_bid()) < (market + price) / 2:
                raise safety.refuse("the market has moved towards the order's price meanwhile")

        with self._step("place", m.SubmitNewSingleOrder):
            ticket = self._ticket(self._symbol, price, self.order_id)
            self._services.desk.place(ticket, approve=approve)
        step = self.steps["place"]
        if step.request is None and step.error:
            raise step.error

    @property
    def _was_rejected(self) -> bool:
        """Tell whether the server said that it rejected the order, even if it lists it."""
        reasons = [update.OrderUpdateReason for update in self.steps["place"].updates]
        return OrderUpdateReason.NEW_ORDER_REJECTED in reasons

    def _plan_at_bid(self) -> OrderPlan:
        """Plan an order at the bid, to get a definition and a quote. It is never sent."""
        ticket = make_ticket("buy", self._quantity, self._symbol, limit="bid")
        return self._services.desk.plan(ticket)

    def _ticket(self, symbol: str, price: Decimal, order_id: str) -> Ticket:
        return make_ticket(
            "buy", self._quantity, symbol, limit=price, client_order_id=order_id, text="dtc conform"
        )

    def _list_move_and_cancel(self, order: OrderState, lower: Decimal) -> None:
        desk = self._services.desk
        capabilities = self._services.connection.logon.capabilities
        if order.has_ended or order.filled:
            return
        with self._step("list", m.OpenOrdersRequest):
            desk.listings.orders(order.wire.TradeAccount)
        if capabilities["cancel_replace"]:
            with self._step("modify", m.CancelReplaceOrder):
                amendment = make_amendment(self.order_id, None, {"limit": lower})
                desk.modify(desk.plan_change(amendment), lambda change: None)
        with self._step("cancel", m.CancelOrder):
            desk.cancel([self.order_id])
        if order.status == "canceled":
            with self._step("list again", m.OpenOrdersRequest):
                desk.listings.orders(order.wire.TradeAccount)
            wire = order.wire
            if not self._has_lost_its_id(wire):
                again = m.CancelOrder(wire.ServerOrderID, self.order_id, wire.TradeAccount)
                self._ask("cancel again", again)

    def _has_lost_its_id(self, wire: m.OrderUpdate) -> bool:
        """Tell whether another order now has the server's id. A second cancel would end it."""
        placed = self.placed(self.order_id)
        if not placed:
            return True
        updates = self.steps["cancel"].updates + self.steps["list again"].updates
        return any(
            each.ServerOrderID == wire.ServerOrderID and not placed.owns(each) for each in updates
        )

    def _provoke_refusals(self, order: OrderState, real: OrderPlan, price: Decimal) -> None:
        """Send requests that a server can only refuse.

        Their ids are not numbers, so no real order has them.
        """
        account = order.wire.TradeAccount
        self._ask("cancel unknown", m.CancelOrder(new_order_id(), new_order_id(), account))
        if self._services.connection.logon.capabilities["cancel_replace"]:
            change = m.CancelReplaceOrder(new_order_id(), new_order_id(), TradeAccount=account)
            change.Price1IsSet = 0
            change.Price2IsSet = 0
            self._ask("modify unknown", change)
        if self._was_rejected:
            self.steps["doomed"] = self.steps["place"]
        if self._was_rejected or order.status == "rejected":
            return
        # Priced like the real one, in case the server takes no notice of the symbol.
        ticket = self._ticket(NO_SUCH_SYMBOL, price, self._unknown_symbol_order_id)
        ticket.options["tick_size"] = real.instrument.tick_size
        ticket.options["price_multiplier"] = real.instrument.price_multiplier
        with self._step("doomed", m.SubmitNewSingleOrder):
            self._services.desk.place(ticket, approve=lambda plan: None)

    def _ask(self, name: str, request: Message) -> None:
        """Take a step that sends a request past the order path, and wait for an update."""
        start = len(self.transcript.frames)
        deadline = Deadline(self._waits.answer)
        with self._step(name, type(request)):
            self._services.connection.send(request)
            while not deadline.passed and all(map(is_listed, self._updates(start))):
                time.sleep(_POLL)

    def _updates(self, start: int) -> list[m.OrderUpdate]:
        messages = (frame.message for frame in self.transcript.received(start))
        return [each for each in messages if isinstance(each, m.OrderUpdate)]

    @contextmanager
    def _step(self, name: str, kind: type[Message]) -> Iterator[None]:
        """Record what the block sends and receives, and its error, as the step of this name."""
        start = len(self.transcript.frames)
        failure = None
        connection = self._services.connection
        link = connection.live_link
        try:
            yield
        except DtcError as error:
            failure = error
        if self._was_interrupted():
            raise KeyboardInterrupt
        time.sleep(self._waits.settle)
        sent = (frame.message for frame in self.transcript.frames[start:] if frame.is_sent)
        request = next((each for each in sent if isinstance(each, kind)), None)
        self.steps[name] = TrialStep(
            request, self._updates(start), failure, link is connection.live_link
        )

    def _clear_up(self) -> None:
        """Cancel the test orders, and note in `leftover` whatever may remain."""
        orders = [self.placed(self.order_id), self.placed(self._unknown_symbol_order_id)]
        placed = [order for order in orders if order]
        try:
            for order in placed:
                order.clear_up(self._waits.answer)
            if self._position and placed:
                self._position.look_again()
        finally:  # so that even a further Ctrl-C cannot hide it
            self._note_leftovers(placed)

    def _note_leftovers(self, placed: list[PlacedOrder]) -> None:
        lines = [line for order in placed for line in order.what_is_left()]
        if self._position and not any(order.has_filled for order in placed):
            lines += self._position.what_is_left()
        if lines:
            self.leftover = OutcomeUnknown(lines[0])
            self.leftover.further_lines = lines[1:]
