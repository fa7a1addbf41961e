"""The fill rules, with a broker that is driven by hand: no socket, no thread and no real time."""

import gc
import sys
from decimal import Decimal
from itertools import count
from pathlib import Path

import pytest

from dtccli.model.market import Quote
from dtccli.model.times import SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderType, TimeInForce
from dtccli.sim.replay.player import LEAD_IN, open_replay
from dtccli.sim.synthetic import SyntheticSource
from dtccli.sim.trading.broker import Broker
from dtccli.sim.trading.ledger import MemoryStore
from dtccli.sim.trading.rules import FillRules
from dtccli.store.recording import Recording
from tests.support.replays import OPEN, at, write_history

HOUR = 3600
MIDNIGHT = 10.5 * HOUR
SUNDAY = 56.5 * HOUR


class Trader:
    """Sends orders to a broker. A sale is a negative quantity, and times are seconds from OPEN."""

    def __init__(self, source, latency=0, through=False):
        self.source = source
        self.heard = []
        self._numbers = count(1)
        rules = FillRules(round(latency * SECOND), through)
        self.broker = Broker(MemoryStore(), ["Sim1"], source, self.heard.extend, rules)

    def send(self, *answers):
        self.heard += answers

    def request(self, request):
        self.broker.on_request(self, request)

    def order(self, quantity, limit=None, **fields):
        name = str(next(self._numbers))
        kind = OrderType.LIMIT if limit else OrderType.MARKET
        side = 1 if quantity > 0 else 2
        order = m.SubmitNewSingleOrder("ESZ4", ClientOrderID=name, BuySell=side, **fields)
        order.OrderType = kind.value
        order.Quantity = abs(quantity)
        order.Price1 = limit or 0
        self.request(order)
        return name

    def change(self, name, **fields):
        request = m.CancelReplaceOrder(str(1000 + int(name)), name, Price2IsSet=0, **fields)
        request.Price1IsSet = int("Price1" in fields)
        self.request(request)

    def cancel(self, name):
        self.request(m.CancelOrder(str(1000 + int(name)), name))

    @property
    def fills(self):
        return [
            (each.ClientOrderID, each.LastFillQuantity, each.LastFillPrice, _seconds(each))
            for each in self.heard
            if getattr(each, "LastFillExecutionID", "")
        ]

    @property
    def texts(self):
        return [each.InfoText for each in self.heard if getattr(each, "InfoText", "")]


def _seconds(update):
    return (update.LastFillDateTime * 1000 - OPEN) / SECOND


class ReplayTrader(Trader):
    SPEED = 10**6

    def __init__(self, path, start=None, **rules):
        self._wall = 0.0
        replay = open_replay(
            [path], lambda _: None, speed=self.SPEED, start=start, timer=lambda: self._wall
        )
        super().__init__(replay, **rules)
        replay.ensure_started()
        self._wall = LEAD_IN

    def play_to(self, seconds):
        self._wall += (at(seconds) - self.source.now()) / SECOND / self.SPEED
        for symbol, trade, *_ in self.source.advance(lambda: False):
            if trade:
                self.broker.on_print(symbol, trade)
        self.broker.step()


def on_ticks(*rows, **rules):
    return ReplayTrader(write_history(rows), **rules)


def on_bars(*rows, interval="1m", **rules):
    return ReplayTrader(write_history(rows, interval=interval), **rules)


def test_a_delayed_order_meets_the_market_of_its_arrival():
    trader = on_ticks((0, 5900, 9), (1, 5901, 9), (2, 5902, 9), (9, 5909, 9), latency=1.25)
    trader.play_to(0.25)
    name = trader.order(1)
    assert (trader.heard, trader.broker.next_due) == ([], at(1.5))
    trader.play_to(5)
    assert (trader.fills, trader.broker.next_due) == ([(name, 1, 5901, 1.5)], None)


def test_a_delayed_cancel_or_change_can_lose_to_a_fill():
    trader = on_ticks((0, 5900, 9), (3, 5898, 9), (9, 5890, 9), latency=1)
    late, moved_late, in_time = (trader.order(1, limit=5899) for _ in range(3))
    trader.play_to(1.5)
    trader.cancel(in_time)
    trader.play_to(2.5)
    trader.cancel(late)
    trader.change(moved_late, Price1=5000)
    trader.play_to(5)
    assert trader.fills == [(late, 1, 5899, 3), (moved_late, 1, 5899, 3)]
    assert trader.texts == ["Canceled", *["The order is no longer working"] * 2]


def test_once_the_clock_has_stopped_nothing_stays_on_its_way():
    trader = on_ticks((0, 5900, 9), (2, 5901, 9), latency=1)
    trader.order(1)
    trader.play_to(5)
    name = trader.order(-1)
    assert trader.fills[1:] == [(name, 1, 5901, 2)]


def test_the_synthetic_market_has_latency_too():
    now = [OPEN]
    source = SyntheticSource(1, 1, lambda: now[0])
    trader = Trader(source, latency=20)
    name = trader.order(1)
    now[0] = at(90)
    trader.broker.step()
    assert trader.fills == [(name, 1, source.market("ESZ4").last_print(at(20)).ask * 25, 20)]


@pytest.mark.parametrize(("through", "time"), [(False, 1), (True, 2)])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_limit_fills_at_a_touch_or_only_through(through, time, direction):
    rows = [(n, 5900 - direction * away, 9) for n, away in enumerate([0, 1, 1.25, 0])]
    trader = on_ticks(*rows, through=through)
    name = trader.order(direction, limit=5900 - direction)
    trader.play_to(9)
    assert trader.fills == [(name, 1, 5900 - direction, time)]


def test_resting_orders_share_each_trade_by_price_and_then_time():
    trader = on_ticks((0, 5900, 1), (1, 5890, 3), (2, 5890, 2), (2, 5890, 2), (3, 5890, 9))
    grown, first, shrunk = (trader.order(size, limit=5895) for size in (1, 2, 3))
    best = trader.order(2, limit=5896)
    trader.change(grown, Quantity=2)
    trader.change(shrunk, Quantity=2)
    trader.play_to(9)
    assert [(name, size, time) for name, size, _, time in trader.fills] == [
        (best, 2, 1),
        (first, 1, 1),
        (first, 1, 2),
        (shrunk, 1, 2),
        (shrunk, 1, 2),
        (grown, 1, 2),
        (grown, 1, 3),
    ]


def test_market_orders_take_what_traded_and_wait_for_the_rest():
    trader = on_ticks((0, 5900, 2), (1, 5901, 3), (2, 5902, 4), (9, 5903, 1))
    first = trader.order(6)
    second = trader.order(9)
    trader.play_to(10)
    assert trader.fills == [
        (first, 2, 5900, pytest.approx(0, abs=0.002)),
        (first, 3, 5901, 1),
        (first, 1, 5902, 2),
        (second, 3, 5902, 2),
        (second, 1, 5903, 9),
    ]
    assert trader.texts == ["The replay has ended"]


def test_orders_share_a_bars_whole_volume():
    trader = on_bars((0, 5900, 5902, 5895, 5901, 50), (60, 5890, 5891, 5889, 5890, 100))
    trader.play_to(1)
    market = trader.order(20)
    limit = trader.order(40, limit=5896)
    trader.play_to(200)
    assert trader.fills == [(market, 20, 5900, 1), (limit, 30, 5896, 59.999), (limit, 10, 5896, 60)]


@pytest.mark.parametrize("volume", [None, 0])
def test_data_without_volume_fills_any_size(volume):
    trader = on_bars((0, 5900, 5902, 5895, 5901, volume), (60, 5900, 5900, 5900, 5900, volume))
    trader.order(500)
    trader.order(700, limit=5896)
    trader.play_to(200)
    assert [fill[1:3] for fill in trader.fills] == [(500, 5900), (700, 5896)]


def test_nothing_fills_in_a_bar_in_which_nothing_traded():
    trader = on_bars(*[(60 * n, *[5900 + n] * 4, volume) for n, volume in enumerate([5, 0, 5])])
    trader.play_to(61)
    name = trader.order(1)
    trader.play_to(200)
    assert trader.fills == [(name, 1, 5902, 120)]


def test_a_quoted_size_is_had_once():
    with Recording(Path("day"), {"ESZ4": False}, "broker:11099") as recording:
        for seconds, bid, ask in [(1, 5900, 5901), (2, 5899, 5901), (3, 5899, 5902), (9, 1, 2)]:
            recording.add(Quote("ESZ4", at(seconds), bid=bid, bid_size=5.0, ask=ask, ask_size=2.0))
        recording.flush()
    trader = ReplayTrader(Path("day"), start=at(2))
    name = trader.order(3)
    trader.play_to(5)
    assert trader.fills == [(name, 2, 5901, 2), (name, 1, 5902, 3)]


@pytest.mark.parametrize("sent", [61, 20 * HOUR])
@pytest.mark.parametrize("interval", ["tick", "1m"])
@pytest.mark.parametrize("limit", [None, 5900])
def test_an_order_in_a_closed_market_waits_for_the_open(interval, sent, limit):
    prices = 1 if interval == "tick" else 4
    rows = [(time, *[price] * prices, 9) for time, price in [(0, 5900), (SUNDAY, 5850)]]
    trader = on_bars(*rows, interval=interval)
    trader.play_to(sent)
    name = trader.order(1, limit=limit)
    trader.play_to(SUNDAY + 1)
    assert trader.fills == [(name, 1, 5850, SUNDAY)]


def test_an_order_after_a_bars_close_gets_the_next_open():
    trader = on_bars((0, 5900, 5902, 5895, 5901, 50), (60, 5890, 5891, 5889, 5890, 100))
    trader.play_to(59.9995)
    name = trader.order(1, TimeInForce=TimeInForce.IMMEDIATE_OR_CANCEL.value)
    trader.play_to(61)
    assert trader.fills == [(name, 1, 5890, 60)]


def test_a_bracket_at_the_first_midnight_keeps_its_exits():
    trader = on_ticks((MIDNIGHT, 5900, 9), (MIDNIGHT + 5, 5900, 9), (MIDNIGHT + 9, 5880, 9))
    entry = trader.order(1, IsParentOrder=1)
    exits = m.SubmitNewOCOOrder("ESZ4", ParentTriggerClientOrderID=entry)
    for leg, (name, kind, price) in enumerate([("target", 2, 5910), ("stop", 3, 5890)], 1):
        fields = {"ClientOrderID": name, "OrderType": kind, "Price1": price, "Quantity": 1}
        for field, value in (fields | {"BuySell": 2}).items():
            setattr(exits, f"{field}_{leg}", value)
    trader.request(exits)
    trader.play_to(MIDNIGHT + 10)
    assert [fill[:3] for fill in trader.fills] == [(entry, 1, 5900), ("stop", 1, 5880)]


def test_a_day_order_expires_at_midnight_itself():
    trader = on_ticks((0, 5900, 1), (1, 5900, 1), (MIDNIGHT + 60, 5800, 1), (SUNDAY, 5800, 1))
    trader.order(1, limit=5850)
    assert trader.broker.next_due == at(MIDNIGHT)
    trader.play_to(MIDNIGHT + 90)
    assert (trader.fills, trader.texts) == ([], ["Expired"])
    assert trader.heard[-1].LatestTransactionDateTime == at(MIDNIGHT) / SECOND


def lines_run_by(action):
    lines = count()

    def trace(*_):
        next(lines)
        return trace

    earlier = sys.gettrace()
    gc.disable()  # a collection would run the finalizers of other tests' objects
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(earlier)
        gc.enable()
    return next(lines)


@pytest.mark.parametrize("limit", [None, 5000])
def test_a_late_order_costs_what_an_early_one_does(limit):
    trader = on_ticks((0, 5900, 10**6), (9, 5900, 1))
    costs = []
    for _ in range(2):
        for _ in range(150):
            trader.order(1, limit=limit)
        costs.append(lines_run_by(lambda: trader.order(1, limit=limit)))
    assert costs[0] == costs[1]


def test_ended_orders_are_forgotten_after_a_day():
    now = [OPEN]
    trader = Trader(SyntheticSource(1, 1, lambda: now[0]))
    for _ in range(3):
        trader.order(1)
        now[0] += 25 * HOUR * SECOND
    with trader.broker.engine() as engine:
        assert list(engine.ledger.orders) == ["1003"]
        assert engine.ledger.quantity_held("Sim1", "ESZ4") == Decimal(3)


@pytest.mark.parametrize(
    ("flags", "rules"),
    [
        ("", FillRules()),
        ("--latency 0", FillRules()),
        ("--latency 0.25", FillRules(250_000)),
        ("--latency 250ms --limit-fill through", FillRules(250_000, through=True)),
    ],
)
def test_the_flags_of_dtc_sim(dtc, monkeypatch, flags, rules):
    seen = []
    monkeypatch.setattr(
        "dtccli.sim.server.Simulator.wait", lambda sim: seen.append(sim.services.broker.rules)
    )
    assert (dtc("sim", "--port", "0", *flags.split()).code, seen) == (0, [rules])


@pytest.mark.parametrize("flags", ["--latency -1", "--latency 1 --quirk linked-exit-moves"])
def test_bad_flags_are_refused(dtc, flags):
    assert dtc("sim", "--port", "0", *flags.split()).code == 2
