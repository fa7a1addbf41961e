from decimal import Decimal

import pytest

import dtccli
from dtccli.client.session.requests import Inbox
from dtccli.client.session.waiting import Deadline
from dtccli.protocol import messages as m
from tests.support.clock import ORDINARY_MOMENT, Clock
from tests.support.results import ENCODINGS, finish, start_process

HOURS = 3600
pytestmark = pytest.mark.clock(ORDINARY_MOMENT)  # the simulator's prices follow from the date


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def sim(start_sim, clock):
    return start_sim(clock=clock)


@pytest.fixture
def client(sim):
    with dtccli.connect(port=sim.port) as connected:
        yield connected


def net(client):
    return sum(position.quantity for position in client.positions())


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_round_trip_in_each_encoding(sim, encoding):
    with dtccli.connect(port=sim.port, encoding=encoding) as client:
        quote = client.quote("ESZ4")
        assert client.buy(2, "ESZ4", market=True).average_price == quote.ask
        resting = client.sell(1, "ESZ4", limit=6500)
        assert client.modify(resting.id, quantity=2).limit_price == 6500
        assert [each.quantity for each in client.flatten("ESZ4")] == [0]
        assert client.orders() == []
        assert [fill.price for fill in client.fills()] == [quote.ask, quote.bid]
        assert client.balances()[0].cash == 100_000 - 25


def test_size_walks_the_book_and_each_time_in_force_has_its_way(client):
    best = client.depth("ESZ4").asks[0]
    too_many = {"quantity": best.size + 1, "symbol": "ESZ4", "limit": best.price}
    outcomes = {tif: client.buy(**too_many, tif=tif) for tif in ("fok", "aon", "ioc", "day")}
    assert {tif: (order.status, order.filled) for tif, order in outcomes.items()} == {
        "fok": ("canceled", 0),
        "aon": ("open", 0),
        "ioc": ("canceled", best.size),
        "day": ("partially_filled", best.size),
    }
    swept = client.buy(best.size + 1, "ESZ4", market=True)
    assert best.price < swept.average_price < best.price + 0.25
    assert client.buy("0.00123", "BTCUSD", market=True).filled == Decimal("0.00123")


@pytest.mark.parametrize("kind", ["limit", "stop", "stop_limit", "if_touched"])
def test_a_resting_order_fills_when_the_history_says_so(client, clock, kind):
    start, last = clock.now, client.quote("ESZ4").last
    clock.advance(HOURS)
    ticks = client.history("ESZ4", "tick", start="today").to_pylist()
    ticks = [tick for tick in ticks if tick["time"].timestamp() * 1e6 > start]
    far = max((tick["price"] for tick in ticks), key=lambda price: abs(price - last))
    first_touch = next(tick["time"] for tick in ticks if tick["price"] == far)
    with dtccli.connect(port=client._services.settings.port) as trader:
        clock.now = start
        towards, against = (trader.buy, trader.sell) if far > last else (trader.sell, trader.buy)
        if kind == "stop_limit":
            towards(1, "ESZ4", stop=far, limit=far + (1 if far > last else -1))
        else:
            (towards if kind == "stop" else against)(1, "ESZ4", **{kind: far})
        clock.advance(HOURS)
        (fill,) = trader.fills()
    assert fill.time == first_touch.replace(microsecond=0)
    assert abs(float(fill.price) - far) <= 0.25


def test_orders_expire(client, clock):
    for lifetime in ({"tif": "day"}, {"until": "3d"}, {"tif": "gtc"}):
        client.buy(1, "ESZ4", limit=100, **lifetime)
    for days, left in ((1, ["gtd", "gtc"]), (4, ["gtc"])):
        clock.advance(days * 24 * HOURS)
        assert [order.time_in_force for order in client.orders()] == left


def test_a_brackets_exits_cover_what_has_filled_and_end_flat(client, clock):
    best = client.depth("ESZ4").asks[0]
    client.buy(
        best.size + 50,
        "ESZ4",
        limit=best.price,
        target=best.price + 2,
        stop_loss=best.price - 2,
        tif="gtc",
    )
    assert [order.quantity for order in client.orders()] == [best.size + 50, best.size, best.size]
    clock.advance(72 * HOURS)
    assert (client.orders(), net(client)) == ([], 0)


def test_cancels_spread_as_the_spec_says(client):
    limit, _ = client.oco("sell", 1, "ESZ4", limit=6500, stop=5000)
    client.cancel(limit.id)
    assert client.orders() == []
    entry = client.buy(1, "ESZ4", limit=5000, target=5010, stop_loss=4990)
    client.cancel(entry.client_order_id + "-T")
    assert [order.type for order in client.orders()] == ["limit", "stop"]
    client.cancel(entry.id)
    assert client.orders() == []


@pytest.mark.parametrize(("handling", "left"), [("reduce", [7, 7]), ("cancel", [7])])
def test_a_partial_fill_of_an_oco_pair(client, handling, left):
    best = client.depth("ESZ4").asks[0]
    client.oco("buy", best.size + 7, "ESZ4", limit=best.price, stop=6500, partial_fill=handling)
    assert [order.quantity - order.filled for order in client.orders()] == left


GOOD = {
    "Symbol": "ESZ4",
    "ClientOrderID": "a",
    "OrderType": 2,
    "BuySell": 1,
    "Price1": 100,
    "Quantity": 1,
}


@pytest.mark.parametrize(
    ("requests", "reason", "words"),
    [
        ([m.SubmitNewSingleOrder(**GOOD | {"Symbol": "X"})], 8, "symbol"),
        ([m.SubmitNewSingleOrder(**GOOD, TradeAccount="X")], 8, "account"),
        ([m.SubmitNewSingleOrder(**GOOD | {"Price1": 101})], 8, "tick"),
        ([m.SubmitNewSingleOrder(**GOOD | {"Price1": float("nan")})], 8, "tick"),
        ([m.SubmitNewSingleOrder(**GOOD | {"Quantity": 0.5})], 8, "multiple"),
        ([m.SubmitNewSingleOrder(**GOOD, TimeInForce=3)], 8, "future"),
        ([m.SubmitNewSingleOrder(**GOOD)] * 2, 8, "Duplicate"),
        ([m.SubmitNewSingleOrder(**GOOD, IsParentOrder=1), m.OpenOrdersRequest()], 8, "OCO pair"),
        ([m.SubmitFlattenPositionOrder("ESZ4", ClientOrderID="f")], 8, "no position"),
        ([m.CancelOrder("5", "a")], 9, "Unknown order"),
        ([m.SubmitNewSingleOrder(**GOOD), m.CancelReplaceOrder("1001", "b")], 10, "does not match"),
    ],
)
def test_each_reject(client, requests, reason, words):
    with Inbox(
        client._services.connection, lambda reply: getattr(reply, "OrderUpdateReason", 0) == reason
    ) as inbox:
        client._services.connection.send(*requests)
        assert words in inbox.get(Deadline(10)).InfoText


def test_listings_of_an_unknown_account_are_rejected(dtc, sim):
    for command in ("orders", "positions", "fills", "balance"):
        assert dtc(sim, command, "--account", "nobody").code == 5


def test_the_demo_account_lasts_loses_nothing_and_resets(dtc):
    buyers = [start_process("--demo", "buy", "1", "ESZ4", "--market", "--yes") for _ in range(4)]
    assert [finish(buyer).code for buyer in buyers] == [0] * 4
    assert dtc("--demo", "positions", "--format", "json").json[0]["quantity"] == 4
    assert len(dtc("--demo", "journal", "--format", "json").json) == 4
    assert dtc("demo", "reset").code == 0
    assert (
        dtc("--demo", "positions", "--format", "json").json
        == dtc("journal", "--format", "json").json
        == []
    )


def test_a_damaged_demo_account_says_how_to_mend_it(dtc, isolated):
    dtc("--demo", "buy", "1", "--market", "--yes")
    (isolated / "state" / "demo-account.json").write_text("{")
    assert "dtc demo reset" in dtc("--demo", "positions").err
