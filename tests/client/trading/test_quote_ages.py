"""A quote's bid, ask and last each have their own age. The quote is 4000.00 bid, 4000.25 ask."""

import pytest

import dtccli
from dtccli import clock
from tests.support.broker import accepted, batch, position, sent, update
from tests.support.scripted import ES, SNAPSHOT
from tests.support.venue import Venue

OLD = "(30 minutes old)"


def snapshot(touch_age=0, last_age=0):
    """The last is 50 points above the bid."""
    times = {
        "BidAskDateTime": clock.seconds() - touch_age,
        "LastTradeDateTime": clock.seconds() - last_age,
    }
    return SNAPSHOT | times | {"LastTradePrice": 405000}


@pytest.fixture(params=["delayed", "30 minutes old"])
def stale(request, broker):
    if request.param == "delayed":
        broker.answer(506, ES | {"IsDelayed": 1})
    else:
        broker.answer(101, SNAPSHOT | {"BidAskDateTime": clock.seconds() - 1800})
    return f"({request.param})"


@pytest.mark.parametrize(
    ("ages", "line", "warning"),
    [
        ((1800, 0), "sell 1 ESZ4 --limit bid", f"the bid is not fresh {OLD}"),
        ((1800, 0), "buy 1 ESZ4 --limit ask-2t", f"the ask is not fresh {OLD}"),
        ((1800, 0), "modify 77 --stop bid-8t", f"the bid is not fresh {OLD}"),
        ((0, 1800), "sell 1 ESZ4 --limit last", f"the last is not fresh {OLD}"),
        ((1800, 3600), "sell 1 ESZ4 --limit 4010", f"the bid is not fresh {OLD}"),
        ((1800, 0), "sell 1 ESZ4 --limit last", None),
        ((0, 1800), "sell 1 ESZ4 --limit bid", None),
        ((1800, 0), "sell 1 ESZ4 --stop 4040", None),
        ((1800, 0), "buy 1 ESZ4 --limit 4240", None),
        ((1800, 0), "buy 1 ESZ4 --market --stop-loss 4040", None),
    ],
)
def test_only_the_price_that_is_used_draws_a_warning(trade, broker, ages, line, warning):
    Venue(broker)
    broker.answer(101, snapshot(*ages))
    result = trade(line, "--dry-run")
    assert (result.code, result.err.count("not fresh")) == (0, 1 if warning else 0)
    assert (warning or "") in result.err and "trigger" not in result.err


def test_exits_are_priced_from_the_fresh_last_and_the_preview_shows_it(dtc, broker):
    broker.answer(101, snapshot(touch_age=1800))
    line = "buy 1 ESZ4 --market --target 8t --stop-loss 8t --dry-run"
    shown = dtc(broker, *line.split()).out
    assert f"4000.00 bid {OLD}, 4000.25 ask {OLD}, 4050.00 last" in shown
    assert "stop 4048.00" in shown


def test_the_shell(dtc, broker):
    broker.answer(101, snapshot(touch_age=1800))
    result = dtc(broker, "shell", "-y", "-c", "sell 1 ESZ4 @ bid")
    assert (len(sent(broker)), f"the bid is not fresh {OLD}" in result.err) == (1, True)


def test_updates_renew_only_their_own_prices(broker):
    def warnings_after(**message):
        broker.clients[0].send(message | {"SymbolID": broker.got(101)[0]["SymbolID"]})
        next(quotes)
        notices.clear()
        for price in ("bid", "last"):
            client.sell(1, "ESZ4", limit=price)
        return {name for name in ("bid", "last") if f"the {name} is not fresh" in str(notices)}

    notices = []
    broker.on[208] = lambda peer, order: peer.send(
        accepted(order, server_id=order["ClientOrderID"])
    )
    broker.answer(101, snapshot(1800, 1800))
    with dtccli.connect(port=broker.port, notify=notices.append) as client:
        quotes = client.quotes("ESZ4")
        next(quotes)
        trade = {"Type": 107, "Price": 400000, "Volume": 1}
        assert warnings_after(Type=113, Volume=5) == {"bid", "last"}
        assert warnings_after(**trade, DateTime=clock.seconds()) == {"bid"}
        touch = {
            "Type": 108,
            "BidPrice": 400000,
            "BidQuantity": 1,
            "DateTime": int(clock.seconds()),
        }
        assert warnings_after(**touch) == set()


def test_force_lifts_a_refusal_by_a_stale_price(trade, broker, stale):
    def fill(client, order):
        client.send(accepted(order, server_id=order["ClientOrderID"]))
        if order["OrderType"] == 1:
            filled = {"FilledQuantity": 1, "AverageFillPrice": 402000}
            broker.answer(305, *batch(position(1)))
            client.send(update(4, 7, ServerOrderID=order["ClientOrderID"], **filled))

    broker.on[208] = fill
    line = "buy 1 ESZ4 --market --stop-loss 4015 -y"
    refused = trade(line)
    assert (refused.code, stale in refused.err, "--force" in refused.err) == (6, True, True)
    result = trade(line, "--force")
    assert (result.code, f"the ask is not fresh {stale}" in result.err) == (0, True)
    assert sent(broker)[1]["Price1"] == 401500


@pytest.mark.parametrize(
    "line",
    [
        "buy 1 ESZ4 --market --target 8t --stop-loss 4015",
        "buy 1 ESZ4 --market --target 3990 --stop-loss 8t",
        "sell 1 ESZ4 --market --target 4010 --stop-loss 4030",
        "buy 1 ESZ4 --limit 4020 --target 4030 --stop-loss 4015",
        "buy 1 ESZ4 --limit 4300",
    ],
)
def test_other_refusals_by_a_stale_price(trade, stale, line):
    refused = trade(line, "--dry-run")
    assert (refused.code, stale in refused.err) == (6, True)
    assert trade(line, "--dry-run", "--force").code == 0


def test_force_does_not_lift_what_is_wrong_at_any_price(trade, stale):
    assert trade("buy 1 ESZ4 --market --target 4010 --stop-loss 4015 --force -y").code == 6


def test_a_forced_stale_price_is_not_used_silently(trade, stale):
    assert f"the bid is not fresh {stale}" in trade("buy 1 ESZ4 --limit bid --force -y").err


def test_the_preview_marks_a_risk_that_rests_on_a_stale_price(dtc, broker, stale):
    line = "buy 1 ESZ4 --market --target 8t --stop-loss 3998.25 --dry-run"
    shown = " ".join(dtc(broker, *line.split()).out.split())
    assert f"risk 8 ticks, 100.00 USD, by the ask {stale} reward 8 ticks, 100.00 USD warn" in shown
    assert "limit 8t from the fill" in shown
