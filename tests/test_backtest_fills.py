"""A backtest's fills stay within what traded, up to the end of the data and after it."""

from collections import Counter
from pathlib import Path
from random import Random

import pytest

import dtccli
from dtccli.model.market import BookChange, Quote, Trade
from dtccli.model.times import SECOND, from_micros, to_micros
from dtccli.store.recording import Recording
from tests.support.replays import OPEN, at, write_history

THIN = [(0, 5900, 30), (10, 5899, 30), (20, 5898, 4), (30, 5890, 3)]


def sizes_and_prices(dtc):
    return [(each.quantity, each.price) for each in dtc.fills()]


def settled(dtc):
    return [each.quantity for each in dtc.fills() if each.execution_id.startswith("settled-")]


@pytest.fixture(params=["the file ends", "end=", "another symbol goes on", "latency"])
def ended(request, cleanup):
    """A client that is long 20 as the last bar comes. The last trade was 3 at 5890."""
    later = [(40, 6000, 99)] if request.param == "end=" else []
    paths = [write_history(THIN + later)]
    if request.param == "another symbol goes on":
        paths.append(write_history([(0, 20000, 9), (9000, 20000, 9)], "NQZ4"))
    options = {"end=": {"end": from_micros(at(35))}, "latency": {"latency": 0.5}}
    notices = []
    dtc = dtccli.connect(replay=paths, notify=notices.append, **options.get(request.param, {}))
    cleanup.enter_context(dtc)
    dtc.buy(20, "ESZ4", market=True)
    dtc.buy(1, "ESZ4", limit=5880)
    list(dtc.bars("ESZ4", "1m"))
    return dtc, notices


def test_after_the_end_no_order_opens_adds_or_reverses(ended):
    dtc, notices = ended
    [resting] = dtc.orders()
    orders = [
        dtc.buy(1, "ESZ4", limit=5891, wait=True),
        dtc.buy(1, "ESZ4", limit=5880, stop_loss="8t"),
        dtc.sell(40, "ESZ4", stop=5880),
        dtc.buy(1, "ESZ4", market=True),
        dtc.buy(1, "ESZ4", market=True, wait=True),
        dtc.buy(1, "ESZ4", market=True, target="8t", stop_loss="8t"),
        dtc.buy(1, "ESZ4", market=True, stop_loss="8t"),
        dtc.sell(21, "ESZ4", market=True),
        dtc.reverse("ESZ4")[0],
    ]
    assert {order.status for order in orders} == {"canceled"}
    assert dtc.orders() == [resting]
    assert dtc.modify(resting, limit=5891).is_working
    assert sizes_and_prices(dtc) == [(20, 5900)]
    assert sum("the data of ESZ4 has ended" in each for each in notices) == 10


def test_the_last_close_trades_what_is_left_and_settles_the_rest(ended):
    dtc, notices = ended
    dtc.protect("ESZ4", stop_loss=5880)
    dtc.close_position("ESZ4", 2)
    assert not any("settled" in each for each in notices)
    dtc.flatten("ESZ4")
    assert sizes_and_prices(dtc) == [(20, 5900), (2, 5890), (1, 5890), (17, 5890)]
    assert settled(dtc) == [17]
    assert sum("17 of order" in each and "settled" in each for each in notices) == 1
    assert dtc.review().stats()[0].net == 20 * -10 * 50


@pytest.mark.parametrize("others", [[], [(0, 20000, 9), (9000, 20000, 9)]])
@pytest.mark.parametrize("call", ["flatten", "close_position", "stop"])
def test_a_close_that_the_end_overtakes_is_settled(call, others):
    paths = [write_history(THIN), *([write_history(others, "NQZ4")] if others else [])]
    with dtccli.connect(replay=paths) as dtc:
        dtc.buy(20, "ESZ4", market=True)
        if call == "stop":
            dtc.sell(20, "ESZ4", stop=5898, wait=True)
        else:
            dtc.sleep(20)
            getattr(dtc, call)("ESZ4")
        assert sizes_and_prices(dtc) == [(20, 5900), (4, 5898), (3, 5890), (13, 5890)]
        assert (settled(dtc), dtc.positions()) == ([13], [])
        assert dtc.now() < from_micros(at(60))


def send_any_order(dtc, random, price):
    send = random.choice([dtc.buy, dtc.sell])
    direction = 1 if send == dtc.buy else -1
    beyond = price + direction * random.randint(1, 4) / 4
    kinds = [
        {"market": True},
        {"market": True, "tif": "ioc"},
        {"limit": beyond},
        {"limit": beyond, "tif": "fok"},
        {"limit": price - direction / 4},
        {"limit": beyond, "target": "3t", "stop_loss": "3t"},
        {"stop": beyond},
        {"stop": beyond, "limit": beyond},
    ]
    send(random.randint(1, 9), "ESZ4", force=True, **random.choice(kinds))


@pytest.mark.parametrize(("interval", "latency"), [("tick", 0), ("tick", 0.7), ("10s", 0)])
def test_fills_never_add_up_to_more_than_traded(interval, latency):
    random = Random(1)
    rows = []
    price = 5900
    for seconds in range(0, 300, 10):
        price += random.randint(-3, 3) / 4
        prices = [price] if interval == "tick" else [price, price + 1, price - 1, price + 0.25]
        rows.append((seconds, *prices, random.randint(1, 12)))
    with dtccli.connect(replay=write_history(rows, interval=interval), latency=latency) as dtc:
        for bar in dtc.bars("ESZ4", "10s"):
            for _ in range(2):
                send_any_order(dtc, random, bar.close)
        filled = Counter()
        for fill in dtc.fills():
            if not fill.execution_id.startswith("settled-"):
                seconds = (to_micros(fill.time) - OPEN) // SECOND
                filled[min(seconds // 10, len(rows) - 1)] += fill.quantity
    assert len(filled) > 20
    assert [row for number, row in enumerate(rows) if filled[number] > row[-1]] == []


def recorded(*events):
    with Recording(Path("day"), {"ESZ4": True}, "broker:11099") as recording:
        for event in events:
            recording.add(event)
        recording.flush()
    return "day"


def offer(seconds, price, size):
    return Quote("ESZ4", at(seconds), bid=5899, bid_size=size, ask=price, ask_size=size)


def level(seconds, price, size):
    return BookChange("ESZ4", at(seconds), "set", "ask", price, size, ends_batch=True)


def test_a_size_that_only_flickers_is_not_had_again():
    offers = [(5900, 5), (5900, 4), (5900, 6), (5899.75, 1), (5900, 6), (5901, 2), (5900, 3)]
    quotes = [offer(seconds, *each) for seconds, each in enumerate(offers)]
    with dtccli.connect(replay=recorded(offer(-1, 5900, 5), *quotes)) as dtc:
        dtc.buy(50, "ESZ4", market=True, wait=True)
        assert sizes_and_prices(dtc) == [(5, 5900), (1, 5900), (1, 5899.75), (2, 5901), (3, 5900)]


def test_a_change_at_the_best_price_does_not_refill_the_book():
    snapshot = [offer(-1, 5900, 2), level(-1, 5900, 2), level(-1, 5901, 5)]
    changes = [offer(0, 5900, 2), level(1, 5900, 3), offer(1, 5900, 3), offer(9, 5900, 1)]
    with dtccli.connect(replay=recorded(*snapshot, *changes)) as dtc:
        for _ in range(2):
            dtc.buy(7, "ESZ4", market=True, tif="ioc")
            dtc.sleep(1)
        assert sizes_and_prices(dtc) == [(2, 5900), (5, 5901), (1, 5900)]


def test_a_recording_that_starts_with_a_quote_takes_an_order_at_once():
    events = [offer(0, 5900, 5), Trade("ESZ4", at(0), 5900, 1, "buy"), offer(9, 5901, 5)]
    with dtccli.connect(replay=recorded(*events)) as dtc:
        dtc.buy(2, "ESZ4", market=True)
        assert sizes_and_prices(dtc) == [(2, 5900)]


def test_a_quote_without_sizes_offers_nothing_before_the_first_trade():
    quotes = [offer(0, 5900, None), offer(1, 5900.25, None)]
    with dtccli.connect(replay=recorded(*quotes, Trade("ESZ4", at(5), 5900.25, 2, "buy"))) as dtc:
        dtc.buy(50, "ESZ4", market=True, wait=True)
        assert sizes_and_prices(dtc) == [(2, 5900.25)]


def test_a_settlement_gets_the_worst_price_of_the_book():
    bids = Quote("ESZ4", at(-1), bid=5899, bid_size=9, ask=5900, ask_size=2)
    events = [bids, level(-1, 5900, 2), level(-1, 5902, 3), offer(0, 5900, 9), offer(9, 5900, 2)]
    with dtccli.connect(replay=recorded(*events)) as dtc:
        dtc.sell(9, "ESZ4", market=True)
        dtc.sleep(60)
        dtc.flatten("ESZ4")
        assert sizes_and_prices(dtc) == [(9, 5899), (2, 5900), (3, 5902), (4, 5902)]
        assert settled(dtc) == [4]
