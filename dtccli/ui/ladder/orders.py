"""The ladder's orders, from a key at a price to what came of it.

`Trader` decides whether a key may send anything, and what. `Sender` takes each request to the
desk on a thread, and keeps the news and the alerts. `Holdings` is what the account holds.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from dtccli.client.account.live import Event, LiveAccount, Refusal
from dtccli.client.account.onesymbol import is_in_symbol, orders_in, positions_in, symbol_of
from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.client.symbols import Name
from dtccli.client.trading.executor import Outcome
from dtccli.client.trading.exposure import Exposure, total
from dtccli.errors import ALARM, DtcError, InvalidInput, OutcomeUnknown
from dtccli.model.distances import parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order, Position, price_of
from dtccli.model.prices import format_number, plain
from dtccli.model.safety import FORCE_HINT, check_exit, refuse
from dtccli.model.ticket import OrderOptions, Ticket, make_amendment, make_ticket
from dtccli.ui.ladder.market import NO_QUOTES, LadderMarket
from dtccli.ui.trading import fill_in_words, order_in_words

LATEST_SEND = 3.0
"""An order that has not left this long after its key is for a market that has gone."""
_SETTLING = 1.5
"""How long a cancelled stop waits to be judged. Its target may have filled, and positions lag."""
_POLL = 0.02


class Bracket(NamedTuple):
    """The distances of the exits that each entry gets."""

    target: str
    stop_loss: str


def bracket_of(target: str | None, stop_loss: str | None) -> Bracket | None:
    """Read the flags --target and --stop-loss, which come together or not at all."""
    if target is None and stop_loss is None:
        return None
    if target is None or stop_loss is None:
        raise InvalidInput("a bracket needs both --target and --stop-loss")
    return Bracket(_plain_distance("--target", target), _plain_distance("--stop-loss", stop_loss))


def _plain_distance(flag: str, typed: str) -> str:
    distance = parse_distance(typed)
    if not distance or distance.base or distance.sign or not distance.amount:
        raise InvalidInput(f"on the ladder, {flag} is a distance such as 8t or 2pt, not {typed}")
    return str(distance)


class ShownOrder(NamedTuple):
    """A working order: its live state, and how it stood when it was drawn."""

    state: OrderState
    order: Order


class Holdings(NamedTuple):
    """The working orders and the position in the ladder's symbol."""

    orders: dict[OrderState, Order]
    positions: list[Position]
    exposure: Exposure
    is_position_known: bool
    similar_names: list[str]
    """Other spellings in which something is held, so that a typing slip does not show as flat."""

    @property
    def quantity(self) -> Decimal:
        """The position as the server gives it."""
        return sum((each.quantity for each in self.positions), Decimal(0))

    @property
    def by_fills(self) -> Decimal:
        """What the position is about to be, where the server's figure trails."""
        return self.exposure.position


class Alert(NamedTuple):
    """A message that covers part of the ladder until the user dismisses it."""

    lines: tuple[str, ...]
    is_unknown: bool = False
    """A request may or may not have taken effect."""

    @property
    def is_about_protection(self) -> bool:
        return self.lines[0].startswith(ALARM) and not self.is_unknown


@dataclass(eq=False)
class LadderRequest:
    """What one key asked for."""

    words: str
    ticket: Ticket | None = None
    """Set if it is a new order."""
    is_withdrawn: bool = False
    orders: Sequence[Order] = ()
    deadline: Deadline = field(default_factory=lambda: Deadline(LATEST_SEND))
    made_at: float = field(default_factory=now)
    has_ended: bool = False
    result: str = ""


class _EndedOrder(NamedTuple):
    """An order that was rejected, or a stop that has gone, which may need an alert."""

    order: Order
    judge_at: float


class Sender:
    """Takes requests to the desk, each on a thread, and keeps what came of them."""

    def __init__(self, services: Services, instrument: Instrument) -> None:
        self.alerts: list[Alert] = []
        self.under_way: list[LadderRequest] = []
        self.news = ""
        """The line under the ladder."""
        self.may_send: Callable[[], bool] = lambda: False
        """Asked just before a new order or a move leaves."""
        self._desk = services.desk
        self._connection = services.connection
        self._instrument = instrument
        self._symbol = instrument.symbol
        self._reported: set[tuple[str, str]] = set()
        """The id and status of each order that the user has been told of."""
        self._stop_ids: set[str] = set()
        """The orders that have at some time protected the position."""
        self._ended: list[_EndedOrder] = []

    def alert(self, *lines: str, is_unknown: bool = False) -> None:
        """Add an alert, unless the same one is waiting. A grave one goes first."""
        lines = tuple(line.removesuffix(f" {FORCE_HINT}") for line in lines)
        alert = Alert(lines, is_unknown)
        if alert in self.alerts:
            return
        if is_unknown or alert.is_about_protection:
            self.alerts.insert(0, alert)
        else:
            self.alerts.append(alert)

    @property
    def is_in_doubt(self) -> bool:
        return any(each.is_unknown for each in self.alerts)

    # Requests

    def place(self, ticket: Ticket, words: str) -> None:
        request = LadderRequest(words, ticket)
        last_check = partial(self._check_still_wanted, request)
        self._start(request, partial(self._desk.place, ticket, last_check=last_check))

    def move(self, order: OrderState, price: Decimal, words: str) -> None:
        request = LadderRequest(words)

        def move() -> Outcome:
            if order.is_stop:  # a stop-limit goes by its stop
                amendment = make_amendment(order.id, None, {"stop": price})
            else:
                amendment = make_amendment(order.id, None, {}, price)
            change = self._desk.plan_change(amendment)
            self._check_still_wanted(request)
            return self._desk.modify(change)

        self._start(request, move)

    def cancel(
        self, orders: Sequence[OrderState], unanswered: Sequence[LadderRequest], words: str
    ) -> None:
        """Cancel the orders now, and whatever the unanswered requests turn out to have placed."""
        ids = [order.id for order in orders]
        for each in unanswered:
            each.is_withdrawn = True

        def cancel_once_answered() -> Outcome:
            _wait_for(unanswered)
            placed = [each.orders[0] for each in unanswered if each.orders]
            late = [each.id for each in placed if each.is_working and each.id not in ids]
            return self._desk.cancel(late) if late else Outcome([], [], [], [])

        if ids:
            self._start(LadderRequest(words), partial(self._desk.cancel, ids))
        if unanswered:
            self._start(LadderRequest(words), cancel_once_answered)

    def cancel_all(self) -> None:
        self._get_out(f"cancel all in {self._symbol}", partial(self._desk.cancel_all, self._symbol))

    def flatten(self) -> None:
        self._get_out(f"flatten {self._symbol}", partial(self._desk.flatten, self._symbol))

    def _get_out(self, words: str, act: Callable[[], Outcome]) -> None:
        """Act at once, and again after any order that had left but was not yet listed."""
        if any(each.words == words for each in self.under_way):
            self.withdraw()
            self.news = f"{words}: still under way"
            return

        def act_until_clear() -> Outcome:
            while True:
                earlier = self._withdrawn_new_orders()
                outcome = act()
                earlier += self._withdrawn_new_orders()
                _wait_for(earlier)
                if not any(each.orders for each in earlier):
                    return outcome

        self.withdraw()
        self._start(LadderRequest(words), act_until_clear)

    def _withdrawn_new_orders(self) -> list[LadderRequest]:
        return [each for each in self.under_way if each.ticket and each.is_withdrawn]

    def withdraw(self) -> None:
        """Hold back every new order and move that has not left yet."""
        for request in list(self.under_way):
            request.is_withdrawn = True

    def finish(self) -> None:
        """Wait until the requests that are under way have ended."""
        _wait_for(list(self.under_way))

    def _check_still_wanted(self, request: LadderRequest) -> None:
        if request.is_withdrawn or not self.may_send():
            raise refuse("it was withdrawn, or the ladder disarmed, before it could go")
        if request.deadline.passed:
            raise refuse(f"its checks took more than {LATEST_SEND:g} s")

    def _start(self, request: LadderRequest, act: Callable[[], Outcome]) -> None:
        self.under_way.append(request)
        self.news = f"{request.words} ..."
        Background(partial(self._run, request, act))

    def _run(self, request: LadderRequest, act: Callable[[], Outcome]) -> None:
        try:
            outcome = act()
            request.orders = outcome.orders
            self._report_outcome(request, outcome)
        except DtcError as error:
            request.orders = error.orders
            self._report_error(request, error)
        except Exception as error:  # a request must never vanish from the screen unexplained
            self.alert(f"{request.words}: bug: {error!r}. Check the account.", is_unknown=True)
        finally:
            self._reported |= {(each.id, each.status) for each in request.orders}
            self.under_way.remove(request)
            request.has_ended = True

    def _report_error(self, request: LadderRequest, error: DtcError) -> None:
        first, *rest = error.lines
        if not first.startswith(ALARM):
            first = f"{request.words}: {first}"
        self.alert(first, *rest, is_unknown=isinstance(error, OutcomeUnknown))
        self.news = ""

    def _report_outcome(self, request: LadderRequest, outcome: Outcome) -> None:
        notices = outcome.notices
        if any(notice.startswith(ALARM) for notice in notices):
            self.alert(*notices)
            notices = []
        # Of a bracket, only the entry's status is told.
        orders = outcome.orders[:1] if request.ticket else outcome.orders
        results = list(dict.fromkeys(each.status.replace("_", " ") for each in orders))
        if outcome.positions and not any(each.quantity for each in outcome.positions):
            results.append("flat")
            # The advice for a position that has gone would open a new one.
            self.alerts[:] = [each for each in self.alerts if not each.is_about_protection]
        if self.is_in_doubt:
            results.append("but an earlier outcome is unknown")
        summary = "; ".join([*results, *notices]) or "nothing to do"
        request.result = f"{request.words}: {summary}"
        self.news = request.result

    # What the server does by itself

    def on_event(self, event: Event) -> None:
        """Take note of a fill, a cancelled stop, or a rejection that comes long after the key."""
        item = event.order if isinstance(event, Refusal) else event
        if not isinstance(item, Order | Fill):
            return
        if not is_in_symbol(item, Name(self._symbol), self._connection.delimiter):
            return
        if isinstance(item, Fill):
            self.news = f"fill: {fill_in_words(item, self._instrument)}"
        elif item.status == "rejected":
            self._ended.append(_EndedOrder(item, judge_at=0))
        elif _is_stop(item) and item.status in ("canceled", "ended"):
            self._ended.append(_EndedOrder(item, judge_at=now() + _SETTLING))
        elif self.is_in_doubt:
            self.news = f"{item.status}: {order_in_words(item, self._instrument)}"

    def report_ended_orders(self, exposure: Exposure) -> None:
        """Alert to rejected orders and lost stops, unless a request's own report has done so."""
        self._stop_ids |= {stop.source.id for stop in exposure.stops if stop.source}
        if self.under_way:
            return
        for ended in list(self._ended):
            if ended.judge_at <= now():
                self._ended.remove(ended)
                self._report_ended(ended.order, exposure)

    def _report_ended(self, order: Order, exposure: Exposure) -> None:
        if (order.id, order.status) in self._reported:
            return
        is_lost_stop = self._is_needed_stop(order, exposure)
        if not is_lost_stop and order.status != "rejected":
            return
        self._reported.add((order.id, order.status))
        words = f"{order_in_words(order, self._instrument)} was {order.status}"
        if order.info:
            words += f": {order.info}"
        if is_lost_stop:
            words = f"{ALARM}: the position has lost a stop. {words}"
        self.alert(words)

    def _is_needed_stop(self, order: Order, exposure: Exposure) -> bool:
        """Say whether an order that has ended was a stop that the position needs."""
        was_exit = order.id in self._stop_ids or order.parent_order_id is not None
        is_against = (order.side == "sell") == (exposure.position > 0)
        return _is_stop(order) and was_exit and is_against and exposure.uncovered > 0


def _wait_for(requests: Sequence[LadderRequest]) -> None:
    while not all(each.has_ended for each in requests):
        time.sleep(_POLL)


def _is_stop(order: Order) -> bool:
    return "stop" in (order.type or "")


class Trader:
    """What the ladder's user can do, and when: arm, enter, move and cancel.

    It takes prices as whole numbers of ticks. The ladder asks for no confirmation, so it refuses
    two slips more than the desk does: a stop on the wrong side, and an exit that is too large.
    """

    def __init__(
        self,
        services: Services,
        instrument: Instrument,
        market: LadderMarket,
        account: LiveAccount,
        sender: Sender,
        bracket: Bracket | None,
    ) -> None:
        assert instrument.tick_size
        self.instrument = instrument
        self.market = market
        self.account = account
        self.sender = sender
        self.bracket = bracket
        self.settings = services.settings
        self.carried: ShownOrder | None = None
        """The order that has been picked up to be moved."""
        self._tick_size = instrument.tick_size
        self._desk = services.desk
        self._order_connection = services.connection
        self._data_connection = services.data.connection
        self._armed_on: list[float] = []
        """While armed, when each link was opened, so that no outage is too short to disarm."""
        sender.may_send = lambda: self.is_armed

    def price_at(self, tick: int) -> Decimal:
        return plain(tick * self._tick_size)

    def tick_of(self, price: Decimal) -> int:
        return round(price / self._tick_size)

    def tick_of_ticket(self, ticket: Ticket) -> int:
        options = ticket.options
        return self.tick_of(Decimal(str(options.get("limit", options.get("stop")))))

    @property
    def holdings(self) -> Holdings:
        account = self.account
        name = Name(self.instrument.symbol, self.settings.exchange)
        exposure = self._desk.exposure(account.name, name)
        return Holdings(
            orders=orders_in(account, name),
            positions=positions_in(account, name),
            exposure=exposure,
            is_position_known=account.is_current and not account.positions_error,
            similar_names=self._similar_names(name),
        )

    def _similar_names(self, name: Name) -> list[str]:
        account = self.account
        open_positions = [each for each in account.positions.values() if each.quantity]
        held = {*map(symbol_of, account.orders), *map(symbol_of, open_positions)}
        others = [each for each in held if not name.is_same(each, account.delimiter)]
        return sorted({str(each) for each in others if name.resembles(each)})

    # Arming

    @property
    def is_linked(self) -> bool:
        return self._order_connection.is_up

    def obstacle(self) -> str:
        """Say why the ladder cannot be armed. If it can, return nothing."""
        if not self.is_linked:
            return "the link is down"
        if not self.account.is_current:
            return f"the orders are not known: {self.account.error or 'they are loading'}"
        condition = self.market.condition()
        if condition not in ("", NO_QUOTES):
            return f"the data is not live ({condition})"
        if self.sender.is_in_doubt:
            return "an outcome is unknown"
        return ""

    @property
    def is_armed(self) -> bool:
        """Whether orders may be sent. Asking disarms it if need be, so the answer is never old."""
        armed_on = self._armed_on
        if armed_on:
            is_new_link = armed_on != self._link_times()
            obstacle = self.obstacle()
            if obstacle:
                self.disarm(f"disarmed: {obstacle}")
            elif is_new_link:
                self.disarm("disarmed: the link was opened anew")
        return bool(self._armed_on)

    def arm(self) -> None:
        obstacle = self.obstacle()
        if obstacle:
            self.sender.news = f"not armed: {obstacle}"
        else:
            self._armed_on = self._link_times()
            self.sender.news = ""

    def disarm(self, words: str) -> None:
        self._armed_on = []
        self.carried = None
        self.sender.news = words
        self.sender.withdraw()

    def _link_times(self) -> list[float]:
        return [self._order_connection.linked_at, self._data_connection.linked_at]

    def _check_armed(self) -> bool:
        if self.is_armed:
            return True
        self.sender.news = f"nothing sent: disarmed; {self.obstacle() or 'A arms it'}"
        return False

    def _if_armed(self, words: str, send: Callable[[], None]) -> None:
        """Call `send` if the ladder is armed, and turn a refusal into an alert."""
        try:
            if self._check_armed():
                send()
        except DtcError as error:
            self.sender.alert(f"{words}: {error}")
            if len(self.sender.alerts) > 1:  # an earlier alert may hide it
                self.sender.news = str(error)

    # Entering

    def enter(self, side: str, quantity: Decimal, tick: int, *, is_stop: bool) -> None:
        price = self.price_at(tick)
        terms = f"{'stop' if is_stop else 'limit'} {self.instrument.format(price)}"
        words = f"{side.upper()} {format_number(quantity)} {self.instrument.symbol} {terms}"

        def send() -> None:
            if is_stop:
                self._check_stop_side(side, tick)
            ticket = self._ticket(side, quantity, price, is_stop=is_stop)
            if ticket.is_bracket:
                self.sender.place(ticket, f"{words} with exits")
            elif self.bracket:
                self.sender.place(ticket, f"{words} to close")
            else:
                self.sender.place(ticket, words)

        self._if_armed(words, send)

    def _ticket(self, side: str, quantity: Decimal, price: Decimal, *, is_stop: bool) -> Ticket:
        """Write the order. One against the position gets no exits, which would open a new one."""
        options: OrderOptions = {"stop": price} if is_stop else {"limit": price}
        if self.bracket:
            holdings = self.holdings
            if _is_against(side, holdings):
                _check_exit_fits(quantity, holdings, is_stop=is_stop)
                options["reduce_only"] = True
            else:
                options["target"] = self.bracket.target
                options["stop_loss"] = self.bracket.stop_loss
        return make_ticket(side, quantity, self.instrument.symbol, **options)

    def _check_stop_side(self, side: str | None, tick: int) -> None:
        """Refuse a stop that would fill at once."""
        if self.market.is_delayed:  # the market may be anywhere by now
            return
        book = self.market.snapshot()
        if side == "buy":
            is_wrong = book.ask is not None and tick < book.ask
            where = "above"
        else:
            is_wrong = book.bid is not None and tick > book.bid
            where = "below"
        if is_wrong:
            raise refuse(f"a {side} stop goes {where} the market. There it would fill at once.")

    # Moving and cancelling

    def pick_up(self, orders: list[ShownOrder]) -> None:
        """Begin to move the newest of the orders at one price."""
        if not orders:
            self.sender.news = "there is no order at the cursor"
        elif self._check_armed():
            self.carried = orders[-1]

    def put_down(self, tick: int) -> None:
        """Move the order that was picked up to this price."""
        carried = self.carried
        self.carried = None
        if carried is None:
            return
        state, order = carried
        price = self.price_at(tick)
        if price == price_of(order):
            self.sender.news = "put back"
            return
        words = f"move {order_in_words(order, self.instrument)} to {self.instrument.format(price)}"

        def send() -> None:
            # A stop that still waits for its entry may lie on either side of the market.
            if _is_stop(order) and self.holdings.orders.get(state, order).status != "pending_child":
                self._check_stop_side(order.side, tick)
            for exit in self.account.exits_of(state):
                check_exit(exit, self.instrument, [price])
            self.sender.move(state, price, words)

        self._if_armed(words, send)

    def cancel_at(self, tick: int, orders: list[ShownOrder]) -> None:
        """Cancel the orders shown at this price, and those that are still on their way to it."""
        unanswered = [
            each
            for each in list(self.sender.under_way)
            if each.ticket and self.tick_of_ticket(each.ticket) == tick
        ]
        if orders or unanswered:
            words = f"cancel at {self.instrument.format(self.price_at(tick))}"
            self.sender.cancel([each.state for each in orders], unanswered, words)
        else:
            self.sender.news = "there is no order at the cursor"


def _is_against(side: str, holdings: Holdings) -> bool:
    """Say whether an order opposes the position, by the server's figure or by the fills."""
    if side == "buy":
        return holdings.quantity < 0 or holdings.by_fills < 0
    return holdings.quantity > 0 or holdings.by_fills > 0


def _check_exit_fits(quantity: Decimal, holdings: Holdings, *, is_stop: bool) -> None:
    exposure = holdings.exposure
    same_kind = exposure.stops if is_stop else exposure.targets
    if quantity + total(same_kind) > abs(exposure.position or holdings.quantity):
        raise refuse(
            "with the exits that are working, it could turn the position round. "
            "Move an exit with m, or flatten with F."
        )
