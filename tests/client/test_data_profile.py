"""Quotes from a second server, with orders on the first."""

import pytest

import dtccli
from tests.support.broker import prepare, sent
from tests.support.clock import MIDDAY
from tests.support.scripted import ES, SNAPSHOT, ScriptedServer
from tests.support.terminal import Terminal
from tests.support.venue import Venue


@pytest.fixture(autouse=True)
def feed(broker, cleanup, config):
    """It spells ESZ4 as @ES, and sends displayed prices."""
    broker.answer(101, {"Type": 103, "RejectText": "Market data request not allowed"})
    feed = prepare(cleanup.enter_context(ScriptedServer()))
    feed.answer(506, ES | {"DisplayPriceMultiplier": 1})
    feed.answer(101, SNAPSHOT | {"BidPrice": 4100, "AskPrice": 4100.25, "LastTradePrice": 4100})
    config.write_text(
        f'default_profile = "desk"\n[profiles.desk]\nport = {broker.port}\ndata_profile = "feed"\n'
        f'data_symbols = {{ ESZ4 = "@ES" }}\n[profiles.feed]\nport = {feed.port}\n',
        "utf-8",
    )
    return feed


def test_quotes_come_from_the_feed_under_our_name(trade, broker, feed, monkeypatch):
    monkeypatch.setenv("DTC_PASSWORD", "for-the-broker")
    quote = trade("quote ESZ4 --once").json
    assert (quote["symbol"], quote["bid"], broker.received) == ("ESZ4", 4100, [])
    assert {each["Symbol"] for each in feed.got(101, 506)} == {"@ES"}
    assert feed.got(1)[0]["Password"] == ""
    trade("quote NQZ4 --once")
    assert feed.got(101)[-1]["Symbol"] == "NQZ4"


def test_history_too(trade, feed):
    feed.answer(800, {"Type": 801, "NoRecordsToReturn": 1})
    assert (trade("history ESZ4").code, feed.got(800)[0]["Symbol"]) == (0, "@ES")


def test_an_order_is_priced_by_the_feed_and_scaled_for_the_broker(dtc, trade, broker, feed):
    assert trade("buy 1 ESZ4 --limit bid -y").code == 0
    assert (sent(broker)[0]["Price1"], sent(broker)[0]["Symbol"], sent(feed)) == (
        410000,
        "ESZ4",
        [],
    )
    assert "price_band" in trade("buy 1 ESZ4 --limit 4400 -y").err
    preview = dtc("buy", "1", "ESZ4", "--market", "--dry-run").out
    assert str(broker.port) in preview and f"{feed.port} (profile feed)" in preview


@pytest.mark.parametrize("fault", ["tick", "demo"])
@pytest.mark.clock(MIDDAY)
def test_a_wrong_feed_refuses_new_risk_alone(trade, broker, feed, monkeypatch, fault):
    Venue(broker)
    feed.answer(506, ES | {"MinPriceIncrement": 0.5})
    if fault == "demo":
        monkeypatch.setenv("DTC_DATA_PROFILE", "demo")
        assert trade("quote ESZ4 --once").code == 2
    for price in ("bid", "3990"):
        result = trade("buy 1 ESZ4 -y --limit", price)
        assert (result.code, fault in result.err) == (6, True)
    assert [trade(line).code for line in ("sell 1 ESZ4 --limit 4200 -y", "flatten ESZ4 -y")] == [
        0,
        0,
    ]


def test_losing_the_feed_leaves_the_order_link_alone(broker, feed):
    with dtccli.connect(notify=(notices := []).append) as dtc:
        dtc.quote("ESZ4")
        feed.__exit__()
        assert dtc.buy(1, "ESZ4", limit=3990).status == "open"
    assert (len(broker.clients), "price band was not checked" in notices[-1]) == (1, True)


def test_a_screen_names_both(broker, feed):
    with Terminal("quote", "ESZ4") as terminal:
        terminal.wait_for("4100.25")
        assert (
            f"{feed.port}" in terminal.text and f"orders 127.0.0.1:{broker.port}" in terminal.text
        )


def test_sierra_charts_refusal_points_to_it(trade, broker, config):
    config.write_text("", "utf-8")
    broker.answer(800, {"Type": 802, "RejectText": "Request is not authorized."})
    for line in ("quote ESZ4 --once", "history ESZ4"):
        error = trade(line).err
        assert "data_profile" in error and "convert" not in error
