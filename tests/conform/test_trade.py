"""`dtc conform --trade` sends no order that it should not, and leaves none unmentioned."""

import json
import time
from pathlib import Path

import pytest

from dtccli.cli.app import App
from dtccli.protocol import messages as m
from tests.support.clock import MIDDAY
from tests.support.faulty.server import Fault, answers, changed, handles, ignores, replies, sets
from tests.support.results import finish, start_process, wait_until
from tests.support.system import send_signal

pytestmark = pytest.mark.clock(MIDDAY)

TRADE = ["--symbol", "ESZ4", "--trade", "--only", "orders.29"]


def sent(server, kind=m.SubmitNewSingleOrder):
    return [each for each in server.services.requests if isinstance(each, kind)]


def working(dtc, server):
    return dtc(server, "--json", "orders").json


def test_the_order_is_small_far_journalled_and_gone(conform, dtc, start):
    server = start()
    bid = dtc(server, "--json", "quote", "ESZ4", "--once").out
    assert conform(server, *TRADE, "--yes").code == 0
    real, doomed = sent(server)
    bid = float(bid.partition('"bid":')[2].partition(",")[0])
    assert (real.Quantity, real.BuySell, real.OrderType) == (1, 1, 2)
    assert real.Price1 / 100 == pytest.approx(bid * 0.95, rel=0.005)
    assert (doomed.Symbol, doomed.Price1) == ("DTCNOSUCHSYMBOL", real.Price1)
    journal = dtc(server, "--json", "journal").json
    assert sorted(each["status"] for each in journal) == ["canceled", "rejected"]
    assert working(dtc, server) == []


@pytest.mark.parametrize(
    ("variable", "value", "said"),
    [
        ("DTC_READ_ONLY", "1", "read_only"),
        ("DTC_MAX_QUANTITY", "0.5", "max_quantity"),
        ("DTC_MAX_POSITION", "0", "max_position"),
    ],
)
def test_the_profiles_limits_hold(conform, start, monkeypatch, variable, value, said):
    monkeypatch.setenv(variable, value)
    result = conform(server := start(), *TRADE, "--yes")
    assert (result.code, sent(server), sent(server, m.CancelOrder)) == (6, [], [])
    assert said in result.err


def test_a_halt_and_a_missing_yes_refuse_before_the_run(conform, dtc, start):
    server = start()
    assert "Add --yes" in conform(server, *TRADE).err
    dtc(server, "halt")
    connections, result = server.services.connections, conform(server, *TRADE, "--yes")
    assert (result.code, server.services.connections, sent(server)) == (6, connections, [])


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (sets(m.SecurityDefinitionResponse, IsDelayed=1), "delayed"),
        (sets(m.SecurityDefinitionResponse, MinPriceIncrement=0), "no definition"),
        (sets(m.SecurityDefinitionResponse, SecurityType=7), "can move that far"),
        (sets(m.SecurityDefinitionResponse, MinPriceIncrement=1e9), "tick"),
        (sets(m.MarketDataSnapshot, BidAskDateTime=1e9, LastTradeDateTime=1e9), "minute old"),
        (sets(m.MarketDataSnapshot, BidAskDateTime=0, LastTradeDateTime=0), "no time"),
        (sets(m.MarketDataSnapshot, AskPrice=lambda one: one.BidPrice - 25), "above its ask"),
        (ignores(m.MarketDataRequest), "no bid"),
    ],
)
def test_no_order_without_a_price_to_trust(conform, start, fault, said):
    no_updates = Fault(on_reply=lambda _, one: [one] * ("DataUpdate" not in type(one).__name__))
    result = conform(server := start(fault & no_updates), *TRADE, "--yes", "--timeout", 1)
    assert (result.code, sent(server)) == (6, [])
    assert said in result.err and "--force" not in result.err and "--tick-size" not in result.err


@pytest.fixture
def asking(monkeypatch):
    monkeypatch.setattr("dtccli.ui.terminal.is_terminal", lambda stream: True)
    return lambda answer: monkeypatch.setattr(App, "confirm", lambda _, text, *__: answer(text))


def test_it_asks_and_takes_no_for_an_answer(conform, start, asking):
    shown = []
    asking(shown.append)
    result = conform(server := start(), *TRADE)
    assert (result.code, sent(server)) == (6, [])
    assert "BUY 1 ESZ4 limit" in shown[0] and "DTCNOSUCHSYMBOL" in shown[0]


def test_a_market_that_falls_during_the_question_stops_it(conform, start, asking):
    asked = []
    asking(lambda text: asked.append(text) or True)
    fall = sets(m.MarketDataSnapshot, lambda _: asked, LastTradePrice=400_000)
    no_updates = Fault(on_reply=lambda _, one: [one] * ("DataUpdate" not in type(one).__name__))
    result = conform(server := start(fall & no_updates), *TRADE)
    assert (result.code, sent(server)) == (6, [])
    assert "has moved" in result.err


@pytest.mark.parametrize(
    ("quirk", "said", "left"),
    [
        ("cancel-ignored", "may be working", 1),
        ("cancel-refused", "may be working", 1),
        ("refusal-before-fill", "FILLED: it bought 1 ESZ4", 0),
    ],
)
def test_what_is_left_is_told(conform, dtc, start_sim, quirk, said, left):
    server = start_sim(quirks=[quirk])
    result = conform(server, *TRADE, "--yes", "--timeout", 1)
    assert (result.code, len(working(dtc, server))) == (7, left)
    assert said in result.err
    assert all(each["client_order_id"] in result.err for each in working(dtc, server))


def is_real(request):
    return not request.ServerOrderID.startswith("dtc-")


def only_says(reason, status, when=is_real):
    """It answers a cancel, and leaves the order working."""

    def answer(cancel):
        ids = {"ServerOrderID": cancel.ServerOrderID, "ClientOrderID": cancel.ClientOrderID}
        return [m.OrderUpdate(OrderUpdateReason=reason, OrderStatus=status, **ids)]

    return answers(m.CancelOrder, answer, when)


def test_a_cancelled_order_that_stays_listed_is_told(conform, start):
    result = conform(server := start(only_says(6, 8)), *TRADE, "--yes", "--timeout", 1)
    assert result.code == 7
    assert f"{sent(server)[0].ClientOrderID} in ESZ4 is still among the open orders" in result.err


@pytest.mark.parametrize("reason", [8, 3])
def test_an_order_that_a_cancel_only_marks_rejected_is_told(conform, dtc, start, reason):
    server = start(only_says(reason, 9))
    result = conform(server, *TRADE, "orders.40", "--yes", "--timeout", 1)
    (left,) = working(dtc, server)
    assert (result.code, result.json[-1]["status"]) == (7, "skip")
    assert f"dtc cancel {left['client_order_id']}" in result.err


def test_a_rejected_order_that_lives_is_cancelled(conform, dtc, start):
    def is_acceptance(update):
        return update.OrderUpdateReason in (2, 3)

    server = start(sets(m.OrderUpdate, is_acceptance, OrderUpdateReason=8, OrderStatus=9))
    result = conform(server, *TRADE, "orders.41", "--yes")
    assert (result.code, len(sent(server)), working(dtc, server)) == (0, 1, [])
    assert [each["status"] for each in result.json[-2:]] == ["skip", "pass"]


def test_a_position_that_no_update_explains_is_told(conform, start):
    def is_late(_):
        return sent(server, m.CancelOrder)

    held = sets(m.PositionUpdate, is_late, NoPositions=0, Symbol="ESZ4", Quantity=1)
    result = conform(server := start(held), *TRADE, "--yes")
    assert result.code == 7
    assert "the position in ESZ4 went from 0 to 1" in result.err


def test_an_id_that_went_to_another_order_is_not_cancelled_again(conform, start):
    def and_another(update):
        terms = {"BuySell": 2, "OrderStatus": 4, "OrderUpdateReason": 2}
        return [update, changed(update, ClientOrderID="theirs", **terms)]

    server = start(replies(m.OrderUpdate, and_another, lambda one: one.OrderUpdateReason == 6))
    assert conform(server, *TRADE, "--yes").code == 0
    assert len(list(filter(is_real, sent(server, m.CancelOrder)))) == 1


def test_a_reject_without_an_id_fails_and_leaves_nothing(conform, start):
    nameless = sets(m.OrderUpdate, lambda one: one.OrderUpdateReason == 8, ClientOrderID="")
    result = conform(start(nameless), *TRADE, "orders.41", "--yes", "--timeout", 1)
    assert (result.code, result.json[-1]["status"]) == (5, "fail")


def test_the_report_masks_a_fill_in_an_order_update(conform, start):
    figures = {
        "FilledQuantity": 1,
        "LastFillQuantity": 1,
        "AverageFillPrice": 5,
        "LastFillPrice": 5,
    }
    filled = {"OrderUpdateReason": 4, "OrderStatus": 7, **figures}
    server = start(sets(m.OrderUpdate, lambda one: one.OrderUpdateReason == 6, **filled))
    assert conform(server, *TRADE, "--yes", "--report", "r.json").code == 7
    rows = [each.get("fields", {}) for each in json.loads(Path("r.json").read_bytes())["messages"]]
    fill = next(row for row in rows if row.get("OrderUpdateReason") == 4)
    assert {fill[name] for name in figures} == {"********"}


def test_a_lost_link_does_not_leave_the_order(conform, dtc, start):
    def is_first(_):
        return len(sent(server, m.CancelOrder)) == 1

    server = start(handles(m.CancelOrder, lambda session, _: session.abort(), is_first))
    result = conform(server, *TRADE, "--yes", "--timeout", 2)
    assert (result.code, working(dtc, server)) == (5, [])
    assert "the connection was lost" in result.out


def test_a_server_that_stays_away_is_an_unknown_outcome(conform, start):
    def on_connect(session):
        if sent(server, m.CancelReplaceOrder):
            session.abort()

    cut = handles(m.CancelReplaceOrder, lambda session, _: session.abort())
    server = start(Fault(on_connect=on_connect) & cut)
    result = conform(server, *TRADE, "--yes", "--timeout", 1)
    assert result.code == 7
    assert f"dtc cancel {sent(server)[0].ClientOrderID}" in result.err


def test_ctrl_c_cancels_the_order(dtc, start):
    server = start(ignores(m.CancelReplaceOrder))
    process = start_process("--port", server.port, "--timeout", 30, "conform", *TRADE, "--yes")
    wait_until(lambda: sent(server, m.CancelReplaceOrder))
    time.sleep(0.05)
    send_signal(process, "SIGINT")
    result = finish(process)
    assert (result.code, len(sent(server)), working(dtc, server)) == (130, 1, [])
    assert "the run stopped before it" in result.out
