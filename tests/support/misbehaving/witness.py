"""A quirky simulator that keeps the truth: every request it got, and every state of its ledger."""

import time
from contextlib import contextmanager
from decimal import Decimal
from itertools import count
from typing import NamedTuple

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus
from dtccli.sim import catalog
from dtccli.sim.quirks.identity import ledger_id
from dtccli.sim.quirks.quirk import NewOrder, orders_in
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from dtccli.sim.trading.entry import Amendment, OrderEntry
from dtccli.sim.trading.ledger import MemoryStore
from tests.support.results import wait_until

ACCOUNT, OTHER_ACCOUNT = ACCOUNTS = ("Sim1", "Sim2")
DELAY = 0.04
_IN_FLIGHT = 0.02


class TrueOrder(NamedTuple):
    id: str
    client_id: str
    account: str
    symbol: str
    direction: int
    status: str
    quantity: Decimal
    filled: Decimal
    limit_price: Decimal | None
    stop_price: Decimal | None
    average_price: Decimal | None
    parent: str
    is_stop: bool

    @property
    def is_working(self):
        return self.status not in ("filled", "canceled", "rejected")

    def __repr__(self):
        prices = [
            price and float(price)
            for price in (self.limit_price, self.stop_price, self.average_price)
        ]
        return f"<{self.id} {self.status} {self.filled}/{self.quantity} limit/stop/avg {prices}>"

    @property
    def is_active(self):
        return self.is_working and self.status != "pending_child"


class Moment(NamedTuple):
    orders: dict[str, TrueOrder]
    positions: dict[tuple[str, str], Decimal]

    def held(self, symbol, account=ACCOUNT):
        return self.positions.get((account, symbol), 0)

    def working(self, symbol=None, account=ACCOUNT):
        return [
            order
            for order in self.orders.values()
            if order.is_working
            and symbol in (None, order.symbol)
            and account in (None, order.account)
        ]

    def stops(self, symbol):
        """Those that protect the position."""
        return [
            order
            for order in self.working(symbol)
            if order.is_active and order.is_stop and order.direction * self.held(symbol) < 0
        ]

    def find(self, server_id=None, client_id=None):
        by_client_id = (each for each in self.orders.values() if each.client_id == client_id)
        return self.orders.get(ledger_id(server_id or "")) or next(by_client_id, None)


def _true_order(update):
    multiplier = catalog.find(update["Symbol"]).product.multiplier
    first, second, average = (
        None if update[name] is None else Decimal(str(update[name])) * multiplier
        for name in ("Price1", "Price2", "AverageFillPrice")
    )
    has_trigger = update["OrderType"] in (3, 4, 5, 6)
    return TrueOrder(
        *(update[name] for name in ("ServerOrderID", "ClientOrderID", "TradeAccount", "Symbol")),
        1 if update["BuySell"] == 1 else -1,
        OrderStatus(update["OrderStatus"]).name.lower(),
        Decimal(int(update["OrderQuantity"])),
        Decimal(int(update["FilledQuantity"])),
        *((second, first) if has_trigger else (first, None)),
        average,
        update["ParentServerOrderID"],
        update["OrderType"] in (3, 4),
    )


class _RecordingStore(MemoryStore):
    """Reads the ledger's own notices, which no quirk has touched."""

    def __init__(self):
        super().__init__()
        self.moments, self._read = [Moment({}, {})], 0

    @contextmanager
    def transaction(self):
        with super().transaction() as ledger:
            yield ledger
        for notice in ledger.notices:
            if notice.number > self._read:
                self._read = notice.number
                self._record(notice.message)

    def _record(self, update):
        orders, positions = self.moments[-1]
        if update["Type"] == 301:
            orders = orders | {update["ServerOrderID"]: _true_order(update)}
        elif update["Type"] == 306:
            key = update["TradeAccount"], update["Symbol"]
            positions = positions | {key: Decimal(int(update["Quantity"]))}
        self.moments.append(Moment(orders, positions))


class Arrival(NamedTuple):
    time: float
    request: object


class Witness:
    def __init__(self, quirks):
        self._store = _RecordingStore()
        self.arrivals = []
        """Every order, flatten, cancel and change, before any quirk could drop it."""
        self.racing = None
        """If set, the share of an order that fills just before its cancel or change is read."""
        self._numbers = count(1)
        options = Options(accounts=ACCOUNTS, store=self._store, quirks=quirks, quirk_delay=DELAY)
        self.sim = Simulator(options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sim.stop()

    @property
    def moments(self):
        return self._store.moments

    @property
    def now(self):
        return self.moments[self.mark()]

    def mark(self):
        """The number of the present moment, read between two of the ledger's transactions."""
        return self.sim.call(lambda: len(self.moments) - 1)

    def hear(self, request):
        if isinstance(request, NewOrder | Amendment):
            self.arrivals.append(Arrival(time.monotonic(), request))
        if isinstance(request, Amendment) and self.racing:
            share, self.racing = self.racing, None
            self._fill(ledger_id(request.ServerOrderID), share)

    def new_order_ids(self, since=0):
        requests = (each.request for each in self.arrivals[since:])
        return [
            order.ClientOrderID
            for request in requests
            if isinstance(request, NewOrder)
            for order in orders_in(request)
        ]

    def settle(self):
        def is_quiet():
            before = self.mark(), len(self.arrivals)
            time.sleep(_IN_FLIGHT)
            settled = self.sim.call(lambda: getattr(self.sim.services, "is_settled", True))
            return settled and before == (self.mark(), len(self.arrivals))

        wait_until(is_quiet)
        time.sleep(_IN_FLIGHT)

    def price(self, symbol, ticks):
        """That far from the market."""
        services = self.sim.services
        market = self.sim.call(lambda: services.market_of(symbol))
        last = self.sim.call(lambda: market.last_print(services.options.clock()).price)
        return (last + ticks) * market.contract.product.tick

    def shown_id(self, server_id):
        """What a listing would call the order now."""
        quirks = getattr(self.sim.services, "quirks", ())
        renaming = [each for each in quirks if each.name == "new-id-on-replace"]
        return renaming[0].shown(server_id) if renaming else server_id

    def fill(self, server_id, share=1):
        self.sim.call(lambda: self._fill(server_id, share))

    def _fill(self, server_id, share):
        with self.sim.services.broker.engine() as engine:
            order = engine.ledger.orders.get(server_id)
            if order and order.is_active and order.price1:
                engine.fill(order, order.price1, Decimal(max(int(int(order.remaining) * share), 1)))

    def open_elsewhere(self, account, symbol, quantity, stop_price):
        """A position and its stop, as another program would leave them."""
        shared = {"Symbol": symbol, "TradeAccount": account, "Quantity": abs(quantity)}
        side = 1 if quantity > 0 else 2
        wire_price = float(stop_price / catalog.find(symbol).product.multiplier)
        entry = m.SubmitNewSingleOrder(**shared, OrderType=1, BuySell=side)
        stop = m.SubmitNewSingleOrder(**shared, OrderType=3, BuySell=3 - side, Price1=wire_price)

        def submit():
            with self.sim.services.broker.engine() as engine:
                for order in (entry, stop):
                    order.ClientOrderID, order.TimeInForce = f"theirs-{next(self._numbers)}", 2
                    assert not OrderEntry(engine, ACCOUNTS).submit([order])

        self.sim.call(submit)
