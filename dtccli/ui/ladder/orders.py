"""What the ladder's user may send, and when. `Trader` decides, and `Sender` does the sending."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.session.waiting import Background
from dtccli.client.trading.exposure import total
from dtccli.errors import DtcError, InvalidInput
from dtccli.model.distances import ENTRY, Distance, parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order, price_of
from dtccli.model.prices import format_number, parse_positive
from dtccli.model.protectticket import ProtectOptions, make_protect_ticket
from dtccli.model.safety import check_exit, refuse
from dtccli.model.targets import split_size
from dtccli.model.ticket import OrderOptions, Ticket, make_ticket
from dtccli.ui.ladder.account import Holdings, LadderAccount
from dtccli.ui.ladder.market import NO_QUOTES, LadderMarket
from dtccli.ui.ladder.sender import Sender, is_stop_order
from dtccli.ui.text import counted
from dtccli.ui.trading import order_in_words


class Terms(NamedTuple):
    """What a ladder trades with: the quantity at first, and the exits that each entry gets."""

    quantity: Decimal = Decimal(1)
    stop_loss: str | None = None
    targets: tuple[str, ...] = ()
    """Each is a distance, and may begin with its quantity, as in `2@8t`."""

    @property
    def exits(self) -> OrderOptions:
        return {"stop_loss": self.stop_loss, "target": self.targets or None}

    @property
    def distances(self) -> list[Distance]:
        typed = [self.stop_loss, *(split_size(target)[1] for target in self.targets)]
        return list(filter(None, map(parse_distance, typed)))


def terms_of(quantity: str | None, stop_loss: str | None, targets: Sequence[str]) -> Terms:
    """Read the flags. Without --quantity, it is the least that gives each target its share."""
    sized = [split_size(target) for target in targets]
    shares = []
    for size, typed in sized:
        distance = _plain_distance("--target", str(typed))
        shares.append(f"{format_number(size)}@{distance}" if size else distance)
    least = sum((size or Decimal(1) for size, _ in sized), Decimal(0)) or Decimal(1)
    terms = Terms(
        quantity=least if quantity is None else parse_positive(quantity, "the quantity"),
        stop_loss=None if stop_loss is None else _plain_distance("--stop-loss", stop_loss),
        targets=tuple(shares),
    )
    # Any order would show whether the exits fit together, and fit the quantity.
    options: OrderOptions = {"market": True, **terms.exits}
    make_ticket("buy", terms.quantity, "any", **options)
    return terms


def _plain_distance(flag: str, typed: str) -> str:
    distance = parse_distance(typed)
    if not distance or distance.base or distance.sign or not distance.amount:
        raise InvalidInput(f"on the ladder, {flag} is a distance such as 8t or 2pt, not {typed}")
    return str(distance)


class ShownOrder(NamedTuple):
    """A working order: its live state, and how it stood when it was drawn."""

    state: OrderState
    order: Order


class Trader:
    """What the ladder's user can do, and when: arm, enter, manage, move and cancel.

    It takes prices as whole numbers of ticks. The ladder asks for no confirmation, so it refuses
    two slips more than the desk does: a stop on the wrong side, and an exit that is too large.
    """

    def __init__(
        self,
        services: Services,
        instrument: Instrument,
        market: LadderMarket,
        account: LadderAccount,
        sender: Sender,
        terms: Terms,
    ) -> None:
        self.instrument = instrument
        self.market = market
        self.account = account
        self.sender = sender
        self.terms = terms
        self.settings = services.settings
        self.carried: ShownOrder | None = None
        """The order that has been picked up to be moved."""
        self._left_behind = 0
        """How many more orders stood at the price of the one that was picked up."""
        self._scale = market.scale
        self._order_connection = services.connection
        self._data_connection = services.data.connection
        self._armed_on: list[float] = []
        """While armed, when each link was opened, so that no outage is too short to disarm."""
        sender.may_send = lambda: self.is_armed

    def tick_of_ticket(self, ticket: Ticket) -> int | None:
        """Return the price of a new order. One at the market has none."""
        price = ticket.options.get("limit", ticket.options.get("stop"))
        return None if price is None else self._scale.tick_of(Decimal(str(price)))

    # Arming

    @property
    def is_linked(self) -> bool:
        return self._order_connection.is_up

    def obstacle(self) -> str:
        """Say why the ladder cannot be armed. If it can, return nothing."""
        if not self.is_linked:
            return "the link is down"
        if not self.account.live.is_current:
            return f"the orders are not known: {self.account.live.error or 'they are loading'}"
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
            may_be_hidden = len(self.sender.alerts) > 1
            self.sender.news = str(error) if may_be_hidden else ""

    # Entering

    def enter(self, side: str, quantity: Decimal, tick: int, *, is_stop: bool) -> None:
        price = self._scale.price_at(tick)
        kind = "stop" if is_stop else "limit"
        words = self._in_words(side, quantity, f"{kind} {self.instrument.format(price)}")

        def send() -> None:
            if is_stop:
                self._check_stop_side(side, tick)
            self._place(side, quantity, {"stop": price} if is_stop else {"limit": price}, words)

        self._if_armed(words, send)

    def enter_at_market(self, side: str, quantity: Decimal) -> None:
        """Buy or sell at the market. Against the position it is a close, which cuts its exits."""
        words = self._in_words(side, quantity, "at the market")

        def send() -> None:
            holdings = self.account.holdings
            held = holdings.by_fills
            closable = -held if side == "buy" else held
            if quantity <= closable:
                self.sender.close(quantity, held, f"{words} to close")
            elif _is_against(side, holdings) and (self.terms.stop_loss or holdings.exposure.exits):
                raise refuse("it would turn the position round. Flatten with F, or reverse with U.")
            else:
                self._place(side, quantity, {"market": True}, words)

        self._if_armed(words, send)

    def _in_words(self, side: str, quantity: Decimal, how: str) -> str:
        return f"{side.upper()} {format_number(quantity)} {self.instrument.symbol} {how}"

    def _place(self, side: str, quantity: Decimal, options: OrderOptions, words: str) -> None:
        """Send an order. One against the position gets no exits, which would open a new one."""
        if self.terms.stop_loss:
            holdings = self.account.holdings
            if _is_against(side, holdings):
                _check_exit_fits(quantity, holdings, is_stop="stop" in options)
                options["reduce_only"] = True
                words += " to close"
            else:
                self._check_it_will_open(side)
                options.update(self.terms.exits)
                words += " with exits" if self.terms.targets else " with a stop"
        self.sender.place(make_ticket(side, quantity, self.instrument.symbol, **options), words)

    def _check_it_will_open(self, side: str) -> None:
        """Refuse an entry that may turn out to close, which would leave its exits working."""
        earlier = self.sender.blocking(side)
        if earlier:
            raise refuse(f"the position is about to change ({earlier.words}). Press the key again.")

    def _check_stop_side(self, side: str | None, tick: int) -> None:
        """Refuse a stop that would fill at once."""
        if self.market.instrument.delayed:  # the market may be anywhere by now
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

    # Managing the position. `held` is the position that the screen showed.

    def reverse(self, held: Decimal) -> None:
        """Turn the position round. The new one gets the stop-loss, and a sole target."""
        words = f"reverse {self.instrument.symbol}"
        exits = None
        if self.terms.stop_loss:
            options: ProtectOptions = {"stop_loss": self.terms.stop_loss}
            if len(self.terms.targets) == 1:
                options["target"] = str(self.terms.distances[1])
                words += " with exits"
            else:
                words += " with a stop"
            exits = make_protect_ticket(self.instrument.symbol, options)
        self._if_held(held, words, lambda: self.sender.reverse(held, exits, words))

    def stop_to_break_even(self, held: Decimal) -> None:
        words = "stop to break-even"
        ticket = make_protect_ticket(self.instrument.symbol, {"stop_loss": ENTRY})
        self._if_held(held, words, lambda: self.sender.protect(ticket, held, words))

    def switch_trail(self, held: Decimal) -> None:
        """Start a trail, or end the one that is running."""

        def send() -> None:
            if self.sender.trail:
                Background(self.sender.end_trail)
                return
            distance = self.terms.stop_loss or self._distance_of_stop(held)
            ticket = make_protect_ticket(self.instrument.symbol, {"trail": distance})
            self.sender.protect(ticket, held, f"trail by {distance}")

        self._if_held(held, "trail", send)

    def _distance_of_stop(self, held: Decimal) -> str:
        """Return how far the nearest stop is behind the market."""
        holdings = self.account.holdings
        book = self.market.snapshot()
        market = book.bid if held > 0 else book.ask
        if market is None:
            raise refuse("a trail needs live quotes")
        stops = {stop.source for stop in holdings.exposure.stops}
        prices = [order.stop_price for state, order in holdings.orders.items() if state in stops]
        ticks = [abs(market - self._scale.tick_of(each)) for each in prices if each is not None]
        if not ticks:
            raise refuse("there is no stop to trail. Place one, or start with --stop-loss.")
        return f"{max(min(ticks), 1)}t"

    def _if_held(self, held: Decimal, words: str, send: Callable[[], None]) -> None:
        if held:
            self._if_armed(words, send)
        elif self.is_armed and self.account.holdings.by_fills:
            # As news, this would give way to the fill's, and the key would seem to have worked.
            self.sender.alert(f"{words}: not sent: the position was changing. Press the key again.")
        else:
            self.sender.news = "nothing sent: the screen showed no position"

    # Moving and cancelling

    def pick_up(self, orders: list[ShownOrder]) -> None:
        """Begin to move the newest of the orders at one price."""
        if not orders:
            self.sender.news = "there is no order at the cursor"
        elif self._check_armed():
            self.carried = orders[-1]
            self._left_behind = len(orders) - 1

    def put_down(self, tick: int) -> None:
        """Move the order that was picked up to this price."""
        carried = self.carried
        self.carried = None
        if carried is None:
            return
        state, order = carried
        price = self._scale.price_at(tick)
        if price == price_of(order):
            self.sender.news = "put back"
            return
        words = f"move {order_in_words(order, self.instrument)} to {self.instrument.format(price)}"
        if self._left_behind:  # they may have shared one label, as if they were one order
            words += f", leaving {counted(self._left_behind, 'order')} behind"

        def send() -> None:
            status = self.account.holdings.orders.get(state, order).status
            # A stop that still waits for its entry may lie on either side of the market.
            if is_stop_order(order) and status != "pending_child":
                self._check_stop_side(order.side, tick)
            for exit in self.account.live.exits_of(state):
                check_exit(exit, self.instrument, [price])
            self.sender.move(state, price, words)

        self._if_armed(words, send)

    def cancel_at(self, tick: int, orders: list[ShownOrder]) -> None:
        """Cancel the orders shown at this price, and those that are still on their way to it."""
        unanswered = [
            each
            for each in self.sender.under_way
            if each.ticket and self.tick_of_ticket(each.ticket) == tick
        ]
        if orders or unanswered:
            words = f"cancel at {self.instrument.format(self._scale.price_at(tick))}"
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
