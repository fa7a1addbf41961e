"""The simulator as the test sees it: copies of its ledger, and all that happens without dtc."""

from contextlib import contextmanager
from copy import copy
from decimal import Decimal
from itertools import count
from typing import NamedTuple

from dtccli.model.times import DAY
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderType, TimeInForce
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from dtccli.sim.trading.entry import OrderEntry
from dtccli.sim.trading.ledger import SimPosition
from tests.support.misbehaving.witness import DELAY
from tests.support.ordinary.market import CONTRACTS, FUTURE, StillSource, price_of
from tests.support.results import wait_until

ACCOUNTS = ("Sim1", "Live1")
THEIRS = "theirs-"


class Place(NamedTuple):
    account: str
    symbol: str


def place_of(record):
    return Place(record.account, record.symbol)


def is_stop(order):
    return order.type in (OrderType.STOP, OrderType.STOP_LIMIT)


class Truth(NamedTuple):
    """A copy of the ledger at one moment. Prices are in ticks."""

    orders: dict
    positions: dict
    fills: list
    last_prices: dict
    time: int

    def held(self, place):
        return self.positions.get(place, SimPosition()).quantity

    def working(self, place):
        return [o for o in self.orders.values() if o.is_working and place_of(o) == place]

    def children(self, entry):
        return [order for order in self.working(place_of(entry)) if order.parent == entry.id]

    def places(self):
        return sorted({*self.positions, *map(place_of, self.orders.values())})

    def describe(self, place):
        market = price_of(place.symbol, self.last_prices[place.symbol])
        orders = ", ".join(map(_describe_order, self.working(place))) or "no orders"
        return f"{place.account} {place.symbol} at {market}: holds {self.held(place)}; {orders}"


def _describe_order(order):
    words = [order.id, BuySell(order.side).name.lower(), str(order.remaining)]
    words += [OrderType(order.type).name.lower(), str(price_of(order.symbol, order.price1 or 0))]
    if order.parent:
        words.append(f"(of {order.parent})" if order.is_active else f"(waits for {order.parent})")
    elif order.linked:
        words.append(f"(with {order.linked})")
    elif order.open_or_close == 1:
        words.append("(opening)")
    return " ".join(words)


class StagedBroker:
    def __init__(self, quirks):
        self._source = StillSource()
        self._source.micros_ago = 25 * DAY  # The ledger's time cannot go back, so it starts early.
        self._numbers = count(1)
        options = Options(accounts=ACCOUNTS, source=self._source, quirks=quirks, quirk_delay=DELAY)
        self.sim = Simulator(options)
        self._services = self.sim.services
        self._quirks = {quirk.name: quirk for quirk in getattr(self._services, "quirks", ())}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sim.stop()

    def _transact(self, action):
        def in_engine():
            with self._services.broker.engine() as engine:
                return action(engine)

        return self.sim.call(in_engine)

    def truth(self):
        def read(engine):
            ledger = engine.ledger
            positions = {
                Place(account, symbol): copy(position)
                for account, held in ledger.positions.items()
                for symbol, position in held.items()
            }
            orders = {key: copy(order) for key, order in ledger.orders.items()}
            prices = {symbol: self._source.market(symbol).last for symbol in CONTRACTS}
            return Truth(orders, positions, list(ledger.fills), prices, engine.now)

        return self._transact(read)

    def settle(self):
        """Wait until everything that has happened has been sent to the clients."""
        self.sim.call(self._services.step)
        wait_until(lambda: self.sim.call(lambda: getattr(self._services, "is_settled", True)))

    def has_balance(self, account):
        if "no-sim-balances" in self._quirks and account.startswith("Sim"):
            return False
        return "no-balances" not in self._quirks

    def shown_id(self, order):
        """Return the id under which a listing would show the order now."""
        renaming = self._quirks.get("new-id-on-replace")
        return renaming.shown(order.id) if renaming else order.id

    def turn_clock_to(self, days_ago):
        self._source.micros_ago = days_ago * DAY

    def let_the_book_grow_old(self, symbol):
        self._source.market(symbol).has_old_book = True

    def move_market(self, symbol, last):
        def move(engine):
            self._source.market(symbol).last = last
            engine.catch_up()

        self._transact(move)

    @contextmanager
    def market_for(self, command):
        """Make the market slip or run thin while the command runs, if the command asks for that."""
        market = self._source.market(command.place.symbol if command.place else FUTURE)
        market.slip = command.slip
        market.is_thin = command.fills_slowly
        yield
        market.slip = 0
        market.is_thin = False

    def fill_part(self, order, quantity):
        self._transact(lambda e: e.fill(e.ledger.orders[order.id], order.price1, quantity))

    def trade_elsewhere(self, place, quantity, stop=None):
        """Send a market order or a stop, as another program would. A sale is negative."""
        order = m.SubmitNewSingleOrder(
            Symbol=place.symbol,
            TradeAccount=place.account,
            ClientOrderID=f"{THEIRS}{next(self._numbers)}",
            OrderType=(OrderType.MARKET if stop is None else OrderType.STOP).value,
            Price1=CONTRACTS[place.symbol].wire(stop or 0),
            BuySell=(BuySell.BUY if quantity > 0 else BuySell.SELL).value,
            Quantity=float(abs(quantity)),
            TimeInForce=TimeInForce.GOOD_TILL_CANCELED.value,
        )
        assert not self._transact(lambda engine: OrderEntry(engine, ACCOUNTS).submit([order]))

    def cancel_elsewhere(self, order):
        cancel = m.CancelOrder(order.id, order.client_id, order.account)
        assert not self._transact(lambda engine: OrderEntry(engine, ACCOUNTS).amend(cancel))

    def reset_to_flat(self, place):
        """Drop a position with no fill, as the reset of a simulated account does."""

        def reset(engine):
            engine.ledger.positions[place.account][place.symbol] = SimPosition(Decimal(0))
            flat = m.PositionUpdate(
                TotalNumberMessages=1,
                MessageNumber=1,
                Symbol=place.symbol,
                TradeAccount=place.account,
                Unsolicited=1,
            )
            self._services._broadcast([flat])

        self._transact(reset)
