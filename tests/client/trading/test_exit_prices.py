"""Where exits are measured from, and numbers that were meant as distances."""

import pytest

import dtccli
from tests.support.broker import WORKING, sent
from tests.support.scripted import ES
from tests.support.venue import STOP, Venue

NO_QUOTE = {"Type": 103, "RejectText": "Market data request not allowed"}


@pytest.mark.parametrize(
    ("entry", "target", "stop"),
    [
        ("buy 1 ESZ4 --stop 4005 --limit 4007", 4015, 4002),
        ("sell 1 ESZ4 --stop 3995 --limit 3993", 3985, 3998),
        ("buy 1 ESZ4 --if-touched 3995", 4005, 3992),
    ],
)
def test_distances_count_from_the_trigger(trade, entry, target, stop):
    orders = trade(f"{entry} --stop-loss 12t --target 10pt --dry-run").json
    assert (orders[1]["limit_price"], orders[2]["stop_price"]) == (target, stop)


def test_the_previews_risk_counts_from_the_trigger(dtc, broker):
    line = "buy 1 ESZ4 --stop 4005 --limit 4007 --stop-loss 4002 --target 4015 --dry-run"
    shown = " ".join(dtc(broker, *line.split()).out.split())
    assert "risk 12 ticks, 150.00 USD reward 40 ticks, 500.00 USD" in shown


def test_a_waiting_exit_is_moved_from_its_entrys_trigger(trade, broker):
    venue = Venue(broker)
    stop_limit = {"OrderType": 4, "Price1": 400500, "Price2": 400700}
    venue.orders["76"] = WORKING | stop_limit | {"ServerOrderID": "76", "ClientOrderID": "e"}
    venue.orders["77"] = STOP | {"ParentServerOrderID": "76", "OrderStatus": 3}
    assert trade("modify 77 --stop entry-12t --dry-run").json["stop_price"] == 4002


@pytest.mark.parametrize("is_quoted", [True, False])
@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("buy 1 ESZ4 --market --stop-loss 8", "8t for ticks or 8pt"),
        ("sell 1 ESZ4 --market --stop-loss 8", "8t for ticks or 8pt"),
        ("buy 1 ESZ4 --market --stop-loss 2.5", "write 2.5pt"),
        ("buy 1 ESZ4 --market --target 12 --stop-loss 8t", "12t for ticks or 12pt"),
        ("sell 1 ESZ4 --market --target 20 --stop-loss 8", "8t for ticks or 8pt"),
        ("buy 1 ESZ4 --market --target 4100 --stop-loss 80", "80t for ticks or 80pt"),
        ("buy 1 ESZ4 --limit 3990 --target 100 --stop-loss 3980", "100t for ticks or 100pt"),
        ("buy 1 ESZ4 --limit 3990 --target 4010 --stop-loss -8", "8t for ticks or 8pt"),
    ],
)
def test_a_bare_number_for_an_exit(trade, broker, is_quoted, line, advice):
    if not is_quoted:
        broker.answer(101, NO_QUOTE)
    result = trade(line, "-y")
    assert (result.code, sent(broker)) == (6, [])
    assert advice in result.err and "--force" not in result.err


def test_a_bare_number_above_the_price_from_a_program(broker):
    broker.answer(506, ES | {"SecurityType": 3, "MinPriceIncrement": 0.0001})
    with (
        dtccli.connect(port=broker.port) as client,
        pytest.raises(dtccli.OrderNotSent, match="20t for ticks"),
    ):
        client.buy(1000, "EURUSD", limit="1.08", target=20, stop_loss="10t")
