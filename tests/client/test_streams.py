import time
from collections import Counter
from itertools import islice

import pytest

import dtccli
from dtccli import clock
from tests.support.broker import NO_ORDERS, WORKING, batch, position, update
from tests.support.clock import Clock
from tests.support.proxy import Proxy
from tests.support.results import finish, start_process
from tests.support.scripted import SNAPSHOT
from tests.support.venue import later

START = 1_793_629_920  # on a minute


def trade_at(seconds, price, size=1, side=2):
    return {
        "Type": 107,
        "Price": price,
        "Volume": size,
        "AtBidOrAsk": side,
        "DateTime": START + seconds,
    }


def test_bars_equal_history_also_across_a_gap(start_sim, cleanup):
    sim = start_sim(pace=20)
    proxy = cleanup.enter_context(Proxy(sim.port))
    with dtccli.connect(port=proxy.port) as dtc:
        stream = dtc.bars("BTCUSD", "1s")
        seen = [next(stream)]
        proxy.cut_all()
        seen += islice(stream, 5)
        bars = dtccli.to_table(each for each in seen if isinstance(each, dtccli.Bar))
        first = bars["time"][0].as_py()
        stored = dtc.history("BTCUSD", "1s", start=first).slice(0, 5)
    assert bars.drop_columns("symbol").to_pylist() == stored.to_pylist()


def test_a_bar_seen_in_part_is_left_out_and_a_heartbeat_ends_a_quiet_one(broker):
    broker.logon["HistoricalPriceDataSupported"], notices = 0, []
    trades = [
        trade_at(40, 1),
        trade_at(60, 400000, 2),
        trade_at(70, 400100, 3, 1),
        trade_at(119.9, 399900),
    ]
    broker.answer(
        101,
        SNAPSHOT | {"BidAskDateTime": START + 30},
        *trades,
        {"Type": 3, "CurrentDateTime": START + 125},
    )
    with dtccli.connect(port=broker.port, notify=notices.append) as dtc:
        (bar,) = dtc.bars("ESZ4", "1m", duration=3.5)
    assert (bar.micros, bar.open, bar.high, bar.low, bar.close) == (
        (START + 60) * 10**6,
        4000,
        4001,
        3999,
        3999,
    )
    assert (bar.volume, bar.trades, bar.bid_volume, bar.ask_volume) == (6, 3, 3, 3)
    assert "left out" in notices[0]


def test_a_bar_from_unscaled_history_is_scaled(broker):
    broker.answer(
        101, SNAPSHOT | {"BidAskDateTime": START + 30}, trade_at(40, 400025), trade_at(61, 400000)
    )
    prices = dict.fromkeys(("OpenPrice", "HighPrice", "LowPrice", "LastPrice"), 400025)
    record = {
        "Type": 803,
        "StartDateTime": START + 3,
        "Volume": 9,
        "NumTrades": 4,
        "IsFinalRecord": 1,
    }
    broker.answer(800, {"Type": 801, "RecordInterval": 60}, record | prices)
    with dtccli.connect(port=broker.port) as dtc:
        bar = next(dtc.bars("ESZ4"))
    assert (bar.micros, bar.close, bar.volume) == (START * 10**6, 4000.25, 9)


def test_books(sim):
    with dtccli.connect(port=sim.port) as dtc:
        books = list(dtc.books("ESZ4", levels=2, duration=1))
    assert books and {(len(each.bids), len(each.asks)) for each in books} == {(2, 2)}


@pytest.mark.parametrize(
    "quirks", [(), ("fills-without-order-id",), ("sparse-updates",), ("others-not-pushed",)]
)
def test_each_fill_comes_once_through_lost_links(start_sim, cleanup, quirks):
    sim = start_sim(clock=Clock(), quirks=quirks)
    proxy = cleanup.enter_context(Proxy(sim.port))
    with dtccli.connect(port=proxy.port, notify=len) as dtc, dtccli.connect(port=sim.port) as other:
        other.buy(7, "ESZ4", market=True)
        events = dtc.events(duration=20)
        for size in (1, 1, 300):
            dtc.buy(size, "ESZ4", market=True)
            proxy.cut_all()
            other.sell(size, "ESZ4", market=True)
        other.buy(1, "NQZ4", market=True)
        expected, seen = Counter((f.side, f.quantity, f.price) for f in other.fills()[1:]), []
        for event in events:
            seen.append(event)
            if isinstance(event, dtccli.Fill) and event.symbol == "NQZ4":
                break
    assert (
        Counter((f.side, f.quantity, f.price) for f in seen if isinstance(f, dtccli.Fill))
        == expected
    )
    assert any(isinstance(each, dtccli.Gap) for each in seen)


def test_after_a_gap_comes_what_changed(broker):
    broker.answer(300, *batch(WORKING))
    with dtccli.connect(port=broker.port, notify=len) as dtc:
        events = dtc.events()
        fill = {
            "Type": 304,
            "Symbol": "ESZ4",
            "ServerOrderID": "77",
            "Quantity": 5,
            "Price": 399000,
        }
        broker.answer(303, *batch(fill | {"DateTime": int(clock.seconds()), "BuySell": 1}))
        broker.answer(300, NO_ORDERS)
        broker.answer(305, *batch(position(5)))
        broker.clients[0].hang_up()
        gap, fill, _, order, held = islice(events, 5)
    assert (type(gap), fill.price, order.status, held.quantity) == (dtccli.Gap, 3990, "filled", 5)


def test_a_stream_that_is_dropped_stops_listening(broker):
    with dtccli.connect(port=broker.port) as dtc:
        dtc.events()
        broker.clients[0].hang_up()
        time.sleep(0.6)
    assert len(broker.clients) == 1


def test_the_events_command(broker):
    broker.answer(300, *batch(WORKING))
    process = start_process("--port", broker.port, "events", "--count", 3)
    assert b"listening" in process.stderr.readline()
    broker.clients[0].send(update(4, 7, ServerOrderID="77", LastFillPrice=399000), position(5))
    lines = finish(process).lines
    assert [(each["event"], each["quantity"]) for each in lines] == [
        ("fill", 5),
        ("order", 5),
        ("position", 5),
    ]


def test_no_bar_goes_by_a_clock_that_leads_the_trades(broker):
    ahead = {"Type": 3, "CurrentDateTime": START + 600}
    broker.answer(101, SNAPSHOT | {"BidAskDateTime": START - 3600}, trade_at(1, 400000), ahead)
    more = (trade_at(2, 400100), trade_at(60, 400200), trade_at(59, 1))
    subscribe = broker.on[101]

    def subscribe_and_trade_again(client, request):
        subscribe(client, request)
        later(0.6, client.send, *(each | {"SymbolID": request["SymbolID"]} for each in more))

    broker.on[101] = subscribe_and_trade_again
    with dtccli.connect(port=broker.port) as dtc:
        bar, late = islice(dtc.bars("ESZ4"), 2)
    assert (bar.micros, bar.close, bar.trades, late.reason) == (
        START * 10**6,
        4001,
        2,
        "a trade came after its bar",
    )


def test_history_that_trails_the_feed_gives_no_short_bar(broker, monkeypatch):
    monkeypatch.setattr("dtccli.client.market.joining.HISTORY_PAUSES", (0, 0))
    broker.answer(
        101, SNAPSHOT | {"BidAskDateTime": START + 30}, trade_at(59, 400100), trade_at(61, 400000)
    )
    prices = dict.fromkeys(("OpenPrice", "HighPrice", "LowPrice", "LastPrice"), 4000)
    broker.answer(
        800,
        {"Type": 801},
        {"Type": 803, "StartDateTime": START, "Volume": 9, "IsFinalRecord": 1} | prices,
    )
    with dtccli.connect(port=broker.port, notify=(notices := []).append) as dtc:
        assert list(dtc.bars("ESZ4", duration=1)) == []
    assert "lacks trades" in notices[0]


def listed_fill(name, price, order_id):
    row = {
        "Type": 304,
        "Symbol": "ESZ4",
        "BuySell": 1,
        "Quantity": 1,
        "DateTime": int(clock.seconds()),
    }
    return row | {"UniqueExecutionID": name, "Price": price, "ServerOrderID": order_id}


@pytest.mark.parametrize("order_id", ["77", "0"])
def test_partial_fills_in_a_gap_are_not_told_again_by_their_order(broker, order_id, monkeypatch):
    monkeypatch.setattr("dtccli.client.account.filllog._PUSH_DUE", 0)
    broker.answer(300, *batch(WORKING))
    with dtccli.connect(port=broker.port, notify=len) as dtc:
        events = dtc.events(duration=1.5)
        broker.answer(
            303, *batch(listed_fill("a", 399000, order_id), listed_fill("b", 398975, order_id))
        )
        broker.answer(300, *batch(WORKING | {"FilledQuantity": 2, "AverageFillPrice": 398987.5}))
        broker.clients[0].hang_up()
        assert [each.execution_id for each in events if isinstance(each, dtccli.Fill)] == ["a", "b"]


def test_a_fill_at_the_start_does_not_hide_a_later_one(broker):
    first = update(
        5, 10, ServerOrderID="77", LastFillQuantity=1, LastFillPrice=399000, LastFillExecutionID="a"
    )
    broker.answer(300, *batch(WORKING))
    broker.answer(303, *batch(listed_fill("a", 399000, "77")))
    with dtccli.connect(port=broker.port, notify=len) as dtc:
        events = dtc.events(duration=1.5)
        broker.answer(303, *batch(listed_fill("a", 399000, "77"), listed_fill("b", 399000, "77")))
        broker.clients[0].send(first)
        broker.clients[0].hang_up()
        assert [each.execution_id for each in events if isinstance(each, dtccli.Fill)] == ["a", "b"]
