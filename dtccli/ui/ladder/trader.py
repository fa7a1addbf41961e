"""What the ladder's user can do, and when: arming, entering, moving and getting out."""

from collections.abc import Callable
from decimal import Decimal

from dtccli.client.account.live import LiveAccount
from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.symbols import Name
from dtccli.errors import DtcError
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order, price_of
from dtccli.model.prices import format_number, plain
from dtccli.model.safety import check_exit
from dtccli.model.ticket import Ticket
from dtccli.ui.ladder.entries import Bracket, check_stop_side, ticket_for
from dtccli.ui.ladder.holdings import Holdings, holdings_in, is_stop
from dtccli.ui.ladder.market import NO_QUOTES, Market
from dtccli.ui.ladder.sender import Sender
from dtccli.ui.trading import order_in_words


class Trader:
    """Prices are whole numbers of ticks."""

    def __init__(
        self,
        services: Services,
        instrument: Instrument,
        market: Market,
        account: LiveAccount,
        sender: Sender,
        bracket: Bracket | None,
    ) -> None:
        assert instrument.tick_size
        self.instrument, self.market, self.sender = instrument, market, sender
        self.bracket, self.settings = bracket, services.settings
        self.carried: tuple[OrderState, Order] | None = None
        self._account, self._tick = account, instrument.tick_size
        self._desk = services.desk
        self._connections = services.connection, services.data.connection
        self._armed_on: list[float] = []
        """When each link was opened, so that no outage is too short to disarm."""
        sender.may_send = lambda: self.is_armed

    def price_at(self, tick: int) -> Decimal:
        return plain(tick * self._tick)

    def tick_of(self, price: Decimal) -> int:
        return round(price / self._tick)

    def tick_of_ticket(self, ticket: Ticket) -> int:
        options = ticket.options
        return self.tick_of(Decimal(str(options.get("limit", options.get("stop")))))

    @property
    def holdings(self) -> Holdings:
        name = Name(self.instrument.symbol, self.settings.exchange)
        return holdings_in(self._account, name, self._desk.exposure(self._account.name, name))

    @property
    def is_linked(self) -> bool:
        return self._connections[0].is_up

    def obstacle(self) -> str:
        """Why it cannot be armed."""
        if not self.is_linked:
            return "the link is down"
        if not self._account.is_current:
            return f"the orders are not known: {self._account.error or 'they are loading'}"
        if (condition := self.market.condition()) not in ("", NO_QUOTES):
            return f"the data is not live ({condition})"
        if self.sender.is_in_doubt:
            return "an outcome is unknown"
        return ""

    @property
    def is_armed(self) -> bool:
        """Asking is what disarms it, so every use sees the present state."""
        if armed_on := self._armed_on:
            is_new_link = armed_on != [each.linked_at for each in self._connections]
            if why := self.obstacle() or "the link was opened anew" * is_new_link:
                self.disarm(f"disarmed: {why}")
        return bool(self._armed_on)

    def arm(self) -> None:
        if why := self.obstacle():
            self.sender.news = f"not armed: {why}"
        else:
            self._armed_on, self.sender.news = [each.linked_at for each in self._connections], ""

    def disarm(self, words: str) -> None:
        self._armed_on, self.carried, self.sender.news = [], None, words
        self.sender.withdraw()

    def enter(self, side: str, quantity: Decimal, tick: int, *, is_stop: bool) -> None:
        price, symbol = self.price_at(tick), self.instrument.symbol
        kind = f"{'stop' if is_stop else 'limit'} {self.instrument.format(price)}"
        words = f"{side.upper()} {format_number(quantity)} {symbol} {kind}"

        def send() -> None:
            if is_stop:
                check_stop_side(side, tick, self.market)
            held = self.holdings
            ticket = ticket_for(side, quantity, symbol, price, self.bracket, held, is_stop=is_stop)
            exits = " with exits" if ticket.is_bracket else " to close" * bool(self.bracket)
            self.sender.place(ticket, words + exits)

        self._if_armed(words, send)

    def pick_up(self, orders: list[tuple[OrderState, Order]]) -> None:
        """Of several at one price, the newest."""
        if not orders:
            self.sender.news = "there is no order at the cursor"
        elif self._check_armed():
            self.carried = orders[-1]

    def put_down(self, tick: int) -> None:
        carried, self.carried = self.carried, None
        if carried is None:
            return
        (key, order), price = carried, self.price_at(tick)
        if price == price_of(order):
            self.sender.news = "put back"
            return
        words = f"move {order_in_words(order, self.instrument)} to {self.instrument.format(price)}"

        def send() -> None:
            if is_stop(order) and self.holdings.orders.get(key, order).status != "pending_child":
                check_stop_side(order.side, tick, self.market)
            for exit in self._account.exits_of(key):
                check_exit(exit, self.instrument, [price])
            self.sender.move(key, price, words)

        self._if_armed(words, send)

    def cancel_at(self, tick: int, orders: list[tuple[OrderState, Order]]) -> None:
        unanswered = [
            each
            for each in list(self.sender.under_way)
            if each.ticket and self.tick_of_ticket(each.ticket) == tick
        ]
        if orders or unanswered:
            words = f"cancel at {self.instrument.format(self.price_at(tick))}"
            self.sender.cancel([key for key, _ in orders], unanswered, words)
        else:
            self.sender.news = "there is no order at the cursor"

    def _check_armed(self) -> bool:
        if not (is_armed := self.is_armed):
            self.sender.news = f"nothing sent: disarmed; {self.obstacle() or 'A arms it'}"
        return is_armed

    def _if_armed(self, words: str, send: Callable[[], None]) -> None:
        try:
            if self._check_armed():
                send()
        except DtcError as error:
            self.sender.alert(f"{words}: {error}")
            if len(self.sender.alerts) > 1:  # an earlier alert may hide it
                self.sender.news = str(error)
