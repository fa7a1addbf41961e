"""Random order flow from two clients: what each has pieced together must equal the ledger."""

import contextlib

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

import dtccli
from dtccli.client.account.live import Loaded
from dtccli.protocol.enums import OrderStatus
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from tests.support.broker import NO_ORDERS, WORKING, batch, update
from tests.support.clock import Clock
from tests.support.results import ENCODINGS, wait_until

SYMBOLS, SIDES = st.sampled_from(["ESZ4", "ZNZ4"]), st.sampled_from(["buy", "sell"])
SIZES, TICKS, PICK = st.sampled_from([1, 3, 40, 300]), st.integers(-3, 3), st.integers(0, 99)
ACCOUNTS = ("A", "B")


class OrderFlow(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack, self.clock = contextlib.ExitStack(), Clock()
        self.options = Options(clock=self.clock, accounts=ACCOUNTS)
        self.sim = self.stack.enter_context(Simulator(self.options))

    @initialize(encodings=st.permutations(ENCODINGS))
    def connect(self, encodings):
        self.clients, self.views = [], []
        for account, encoding in zip(ACCOUNTS, encodings, strict=False):
            client = dtccli.connect(
                port=self.sim.port, encoding=encoding, account=account, notify=len
            )
            self.clients.append(self.stack.enter_context(client))
            self.views.append(
                self.stack.enter_context(client._services.live_account("", fills=True))
            )

    def teardown(self):
        self.stack.close()

    def price(self, symbol, ticks):
        market = self.sim.services.market_of(symbol)
        return (market.last_print(self.clock.now).price + ticks) * market.contract.product.tick

    @rule(
        who=PICK,
        side=SIDES,
        symbol=SYMBOLS,
        size=SIZES,
        ticks=TICKS,
        kind=st.sampled_from(
            ["market", "limit", "stop", "stop limit", "if_touched", "limit bracket"]
        ),
        tif=st.sampled_from(["day", "gtc", "ioc", "fok", "aon"]),
    )
    def place(self, who, side, symbol, size, ticks, kind, tif):
        options = {name: self.price(symbol, ticks) for name in kind.split() if name != "bracket"}
        if "bracket" in kind:
            away = 2 if side == "buy" else -2
            options |= {
                "target": self.price(symbol, ticks + away),
                "stop_loss": self.price(symbol, ticks - away),
            }
        getattr(self.clients[who % 2], side)(size, symbol, tif=tif, force=True, **options)

    @rule(who=PICK, symbol=SYMBOLS, size=SIZES, handling=st.sampled_from(["reduce", "cancel"]))
    def pair(self, who, symbol, size, handling):
        prices = {"limit": self.price(symbol, 1), "stop": self.price(symbol, -2)}
        self.clients[who % 2].oco("sell", size, symbol, partial_fill=handling, **prices)

    @rule(who=PICK, which=PICK, size=st.none() | SIZES)
    def amend(self, who, which, size):
        client = self.clients[who % 2]
        if working := client.orders():
            order = working[which % len(working)]
            with contextlib.suppress(dtccli.OrderNotSent):
                client.modify(order.id, quantity=size) if size else client.cancel(order.id)

    @rule(who=PICK, symbol=SYMBOLS)
    def flatten(self, who, symbol):
        self.clients[who % 2].flatten(symbol)

    @rule(seconds=st.sampled_from([1, 20, 600]), offline=st.booleans())
    def time_passes(self, seconds, offline):
        if offline:
            self.clients[0]._services.connection.close()
        self.clock.advance(seconds)
        self.clients[1].accounts()
        self.clients[0]._services.connection.open()

    @invariant()
    def the_clients_agree_with_the_ledger(self):
        self.clients[1].accounts()
        with self.options.store.transaction() as ledger:
            orders = {
                each.id: (OrderStatus(each.status).name.lower(), each.quantity, each.filled)
                for each in ledger.orders.values()
                if each.is_working
            }
            held = {}
            for fill in ledger.fills:
                key = fill.account, fill.symbol
                held[key] = held.get(key, 0) + fill.quantity * (1 if fill.side == 1 else -1)
        expected = orders, {key: quantity for key, quantity in held.items() if quantity}

        def seen(view):
            return (
                {
                    each.id: (each.status, each.quantity, each.filled)
                    for each in view.orders.values()
                },
                {
                    (each.account, each.symbol): each.quantity
                    for each in view.positions.values()
                    if each.quantity
                },
            )

        for view in self.views:
            with contextlib.suppress(AssertionError):
                wait_until(lambda view=view: seen(view) == expected)
            assert seen(view) == expected


def test_random_order_flow(monkeypatch):
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 0.05)
    rounds = max(settings().max_examples // 25, 4)
    run_state_machine_as_test(
        OrderFlow,
        settings=settings(max_examples=rounds, stateful_step_count=25, phases=[Phase.generate]),
    )


def test_each_fill_is_told_once_however_sparse_and_without_positions(broker):
    broker.answer(300, *batch(WORKING))
    broker.answer(305, {"Type": 307, "RejectText": "No"})
    events = []
    with (
        dtccli.connect(port=broker.port) as client,
        client._services.live_account("A", events.append, fills=True),
    ):
        wait_until(lambda: any(isinstance(event, Loaded) for event in events))
        broker.clients[0].send(
            update(3, 7, ServerOrderID="77", FilledQuantity=5, AverageFillPrice=399000)
        )
        wait_until(lambda: any(isinstance(event, dtccli.Fill) for event in events))
        listed = {
            "Type": 304,
            "Symbol": "ESZ4",
            "ServerOrderID": "77",
            "Quantity": 5,
            "UniqueExecutionID": "x",
        }
        broker.answer(300, NO_ORDERS)
        broker.answer(303, *batch(listed))
        client._services.connection.close()
        client._services.connection.open()
        wait_until(lambda: isinstance(events[-1], Loaded) and events[-1].is_again)
    assert [(each.quantity, each.price) for each in events if isinstance(each, dtccli.Fill)] == [
        (5, 3990)
    ]
