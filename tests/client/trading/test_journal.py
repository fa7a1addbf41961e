"""The journal tells what happened to an order."""

import sqlite3
from contextlib import closing

import pytest

import dtccli
from tests.support.broker import WORKING, batch, update
from tests.support.clock import MIDDAY


def story(trade, *words):
    return [(each["event"], each["status"]) for each in trade("journal --events", *words).json]


def test_every_request_and_answer_under_each_id(trade, broker):
    trade("buy 5 ESZ4 --limit 3990 -y --client-order-id mine")
    trade("buy 1 ESZ4 --limit 3000 -y --client-order-id other")
    mine = WORKING | {"ClientOrderID": "mine", "ServerOrderID": "1"}
    broker.answer(300, *batch(mine))
    broker.answer(204, update(7, 4, PreviousServerOrderID="1", ServerOrderID="2", Price1=399100))
    trade("modify mine --limit 3991 -y")
    broker.answer(300, *batch(mine | {"ServerOrderID": "2", "Price1": 399100}))
    broker.answer(
        203,
        update(9, 8, ServerOrderID="2", InfoText="Too late"),
        update(4, 7, ServerOrderID="2", LastFillQuantity=5, LastFillPrice=399100),
    )
    trade("cancel 2")
    events = [e for e in trade("journal --events mine").json if e["event"] != "listed"]
    assert [(e["event"], e["status"], e["limit_price"], e["info"]) for e in events] == [
        ("submit", "unknown", 3990, None),
        ("accepted", "open", 3990, None),
        ("modify", "open", 3991, None),
        ("modified", "open", 3991, None),
        ("cancel", "open", 3991, None),
        ("cancel_refused", "open", 3991, "Too late"),
        ("fill", "filled", 3991, None),
    ]
    assert (events[-1]["fill_quantity"], events[-1]["fill_price"]) == (5, 3991)
    assert story(trade, "2") == story(trade, "mine")
    assert trade("journal nope").code == 2


def test_a_request_about_another_programs_order_and_its_silence(trade, broker):
    broker.answer(300, *batch(WORKING))
    trade("cancel 77 --timeout 1")
    events = [name for name, _ in story(trade, "77") if name != "listed"]
    assert (events, trade("journal").json) == (["cancel", "outcome_unknown"], [])


@pytest.mark.clock(MIDDAY)
def test_what_two_processes_hear_is_kept_once(dtc, sim):
    with dtccli.connect(port=sim.port) as listener:
        listener.orders()
        dtc(sim, "buy", "1", "ESZ4", "--market", "-y")
        listener.positions()
    events = dtc(sim, "journal", "--events", "--format", "json").json
    assert [each["event"] for each in events] == ["submit", "accepted", "fill"]


def test_an_upgrade_that_fails_leaves_version_1_whole(trade, isolated):
    (isolated / "state").mkdir()
    with closing(sqlite3.connect(isolated / "state" / "journal.sqlite")) as database:
        database.executescript("CREATE TABLE orders (state); PRAGMA user_version = 1")
        assert trade("journal").code == 1
        assert [row[1] for row in database.execute("PRAGMA table_info(orders)")] == ["state"]
