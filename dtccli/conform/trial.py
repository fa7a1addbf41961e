"""`--trade`: one order's life, through the ordinary order path, with every update kept unmerged."""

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
from dtccli.config.settings import Settings
from dtccli.conform.frames import Frame
from dtccli.conform.leftovers import Holding, Placed
from dtccli.conform.probe import Transcript
from dtccli.conform.survey import NO_SUCH_SYMBOL, Waits
from dtccli.errors import DtcError, OutcomeUnknown
from dtccli.model import safety
from dtccli.model.orderids import new_order_id
from dtccli.model.ticket import OrderPlan, Ticket, make_amendment, make_ticket
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Frames
from dtccli.protocol.enums import Encoding, OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.store.halts import is_halted

DISTANCE = Decimal("0.05")
_LEAST_TICKS = 20
_POLL = 0.01
_ADVICE_FOR_BUY = re.compile(r"(?<=\.) [^.]*(--force|--tick-size)[^.]*\.$")
"""The order path's way round a refusal, which this command does not offer."""


def check_may_trade(settings: Settings, quantity: Decimal) -> None:
    """What can be refused before any connection. A halt stops even an order that would reduce."""
    safety.check_writable(settings)
    safety.check_quantity(quantity, settings)
    if is_halted(settings.server):
        raise safety.refuse("trading on this server is halted. `dtc resume` lifts that.")


def _market_of(plan: OrderPlan) -> Decimal:
    """The lowest price that a quote worth trusting shows. The plan has refused a delayed one."""
    quote, instrument = plan.quote, plan.instrument
    assert quote and quote.bid is not None
    lowest = min(price for price in (quote.bid, quote.last) if price is not None)
    doubts = {
        "its price can move that far at once": any(
            word in (instrument.type or "") for word in ("option", "strategy")
        ),
        "its quote is not above 0": lowest <= 0,
        "its quote has no time": quote.time is None,
        "its quote is over a minute old": safety.is_old(quote),
        "its bid is above its ask": quote.ask is not None and quote.bid > quote.ask,
    }
    for doubt in (words for words, holds in doubts.items() if holds):
        raise safety.refuse(
            f"no price is surely far from the market in {instrument.symbol}: {doubt}"
        )
    return lowest


class _Tap(Listener):
    """Copies both directions of the order path's connection into a transcript."""

    def __init__(self, connection: Connection, transcript: Transcript) -> None:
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
        self._keep([each for each in messages if not isinstance(each, Frames)], is_sent=False)

    def _keep(self, messages: list[Message], *, is_sent: bool) -> None:
        frames = [Frame(now(), self._encoding, b"", copy(each), "", is_sent) for each in messages]
        self._transcript.frames.extend(frames)

    def remove(self) -> None:
        self._connection.unlisten(self)
        for link in self._links:
            link.on_send = None


class Step(NamedTuple):
    request: Message | None
    """None if the order path did not send it."""
    updates: list[m.OrderUpdate]
    error: DtcError | None
    kept_link: bool


def is_listed(update: m.OrderUpdate) -> bool:
    reason = OrderUpdateReason.OPEN_ORDERS_REQUEST_RESPONSE
    return bool(update.OrderUpdateReason == reason or update.NoOrders)


class Trial:
    def __init__(
        self,
        services: Services,
        symbol: str,
        quantity: Decimal,
        approve: Callable[[OrderPlan], None],
        was_interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        """The order path turns Ctrl-C into a verdict, so `was_interrupted` has to tell of it."""
        self.transcript = Transcript("orders")
        self.steps: dict[str, Step] = {}
        self.refusal: DtcError | None = None
        """Why no order was sent."""
        self.leftover: OutcomeUnknown | None = None
        """What filled, or could not be cancelled."""
        self.order_id, self._doomed_id = new_order_id(), new_order_id()
        self._services = services
        self._symbol = symbol
        self._quantity = quantity
        self._approve = approve
        self._was_interrupted = was_interrupted
        self._holding: Holding | None = None

    def run(self, waits: Waits) -> None:
        self._waits = waits
        tap = _Tap(self._services.connection, self.transcript)
        try:
            self._take_steps()
        except DtcError as error:
            error.args = (_ADVICE_FOR_BUY.sub("", error.lines[0]),)
            self.refusal = error
        finally:
            try:
                self._clear_up()
            finally:
                tap.remove()

    def state_of(self, order_id: str) -> OrderState | None:
        state = self._services.desk.state
        with state.changed:
            return next(iter(state.named(order_id)), None)

    def placed(self, order_id: str) -> Placed | None:
        order = self.state_of(order_id)
        return Placed(self._services, self.transcript, order_id, order) if order else None

    def _take_steps(self) -> None:
        desk, at_bid = self._services.desk, self._plan_at_bid()
        instrument, market = at_bid.instrument, _market_of(at_bid)
        tick = instrument.tick_size or Decimal(1)
        price = min(market * (1 - DISTANCE), market - _LEAST_TICKS * tick) // tick * tick
        if price - tick < market / 2:
            raise safety.refuse(f"{self._symbol} is too near 0 for an order far below its market")

        def approve(plan: OrderPlan) -> None:
            self._approve(plan)
            own = plan.orders[0]
            self._holding = Holding(self._services, own.account or "", own.symbol)
            check_may_trade(self._services.settings, self._quantity)
            if _market_of(self._plan_at_bid()) < (market + price) / 2:
                raise safety.refuse("the market has moved towards the order's price meanwhile")

        with self._step("place", m.SubmitNewSingleOrder):
            desk.place(self._ticket(self._symbol, price, self.order_id), approve=approve)
        placed = self.steps["place"]
        if placed.request is None and placed.error:
            raise placed.error
        order = self.state_of(self.order_id)
        if order is None or not order.is_answered:
            return
        if not self._was_rejected:
            self._work(order, price - tick)
        if (order.has_ended or self._was_rejected) and not order.filled:
            self._provoke(order, at_bid, price)

    @property
    def _was_rejected(self) -> bool:
        """Whether the server said so, even if it lists the order all the same."""
        reasons = [update.OrderUpdateReason for update in self.steps["place"].updates]
        return OrderUpdateReason.NEW_ORDER_REJECTED in reasons

    def _plan_at_bid(self) -> OrderPlan:
        """For its definition and its quote. It is never sent."""
        ticket = make_ticket("buy", self._quantity, self._symbol, limit="bid")
        return self._services.desk.plan(ticket)

    def _ticket(self, symbol: str, price: Decimal, order_id: str) -> Ticket:
        return make_ticket(
            "buy", self._quantity, symbol, limit=price, client_order_id=order_id, text="dtc conform"
        )

    def _work(self, order: OrderState, lower: Decimal) -> None:
        desk, can = self._services.desk, self._services.connection.logon.capabilities
        if order.has_ended or order.filled:
            return
        with self._step("list", m.OpenOrdersRequest):
            desk.listings.orders(order.wire.TradeAccount)
        if can["cancel_replace"]:
            with self._step("modify", m.CancelReplaceOrder):
                amendment = make_amendment(self.order_id, None, {"limit": lower})
                desk.modify(desk.plan_change(amendment), lambda change: None)
        with self._step("cancel", m.CancelOrder):
            desk.cancel([self.order_id])
        if order.status == "canceled":
            with self._step("list again", m.OpenOrdersRequest):
                desk.listings.orders(order.wire.TradeAccount)
            if not self._has_lost_its_id(wire := order.wire):
                again = m.CancelOrder(wire.ServerOrderID, self.order_id, wire.TradeAccount)
                self._ask("cancel again", again)

    def _has_lost_its_id(self, wire: m.OrderUpdate) -> bool:
        """To another order, which a second cancel would end."""
        placed = self.placed(self.order_id)
        since = (each for name in ("cancel", "list again") for each in self.steps[name].updates)
        return not placed or any(
            each.ServerOrderID == wire.ServerOrderID and not placed.owns(each) for each in since
        )

    def _provoke(self, order: OrderState, real: OrderPlan, price: Decimal) -> None:
        """Requests that a server can only refuse. The ids are not numbers, so no order has them."""
        account = order.wire.TradeAccount
        self._ask("cancel unknown", m.CancelOrder(new_order_id(), new_order_id(), account))
        if self._services.connection.logon.capabilities["cancel_replace"]:
            change = m.CancelReplaceOrder(new_order_id(), new_order_id(), TradeAccount=account)
            change.Price1IsSet = change.Price2IsSet = 0
            self._ask("modify unknown", change)
        if self._was_rejected:
            self.steps["doomed"] = self.steps["place"]
        if self._was_rejected or order.status == "rejected":
            return
        # Priced like the real one, in case the server takes no notice of the symbol.
        ticket = self._ticket(NO_SUCH_SYMBOL, price, self._doomed_id)
        ticket.options["tick_size"] = real.instrument.tick_size
        ticket.options["price_multiplier"] = real.instrument.price_multiplier
        with self._step("doomed", m.SubmitNewSingleOrder):
            self._services.desk.place(ticket, approve=lambda plan: None)

    def _ask(self, name: str, request: Message) -> None:
        start, deadline = len(self.transcript.frames), Deadline(self._waits.answer)
        with self._step(name, type(request)):
            self._services.connection.send(request)
            while not (deadline.passed or any(not is_listed(e) for e in self._updates(start))):
                time.sleep(_POLL)

    def _updates(self, start: int) -> list[m.OrderUpdate]:
        messages = (frame.message for frame in self.transcript.received(start))
        return [each for each in messages if isinstance(each, m.OrderUpdate)]

    @contextmanager
    def _step(self, name: str, kind: type[Message]) -> Iterator[None]:
        start, failure, connection = len(self.transcript.frames), None, self._services.connection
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
        self.steps[name] = Step(
            request, self._updates(start), failure, link is connection.live_link
        )

    def _clear_up(self) -> None:
        placed = list(filter(None, map(self.placed, (self.order_id, self._doomed_id))))
        try:
            for order in placed:
                order.clear_up(self._waits.answer)
            if self._holding and placed:
                self._holding.look_again()
        finally:  # so that even a further Ctrl-C cannot hide it
            lines = [line for order in placed for line in order.what_is_left()]
            if self._holding and not any(order.has_filled for order in placed):
                lines += self._holding.what_is_left()
            if lines:
                self.leftover = OutcomeUnknown(lines[0])
                self.leftover.further_lines = lines[1:]
