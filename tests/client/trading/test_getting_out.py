"""A cancel or a flatten needs nothing optional, and a lost stop is the first thing said."""

import sqlite3
import threading
import time
from contextlib import closing

import pytest

import dtccli
from dtccli import clock
from tests.support.broker import WORKING, accounts, batch, position, sent, update
from tests.support.results import finish, start_process, wait_until
from tests.support.system import SIGTERM, send_signal
from tests.support.venue import STOP, Venue, later

FLATTEN = "flatten ESZ4 --yes"
ALARM = "TAKE CARE: long 2 ESZ4 in A is open and unprotected"


@pytest.fixture
def venue(broker):
    return Venue(broker)


def types(broker):
    return [message["Type"] for message in sent(broker)]


@pytest.fixture(params=["damaged", "locked", "newer"])
def useless_journal(request, trade, isolated, cleanup):
    trade("buy 1 ESZ4 --limit 3000 -y")
    path = isolated / "state" / "journal.sqlite"
    if request.param == "damaged":
        path.write_bytes(b"not a database" * 100)
    else:
        database = cleanup.enter_context(closing(sqlite3.connect(path)))
        database.execute(
            "BEGIN EXCLUSIVE" if request.param == "locked" else "PRAGMA user_version = 9"
        )


@pytest.mark.parametrize("line", [FLATTEN, f"{FLATTEN} --by-order", "cancel 77"])
def test_the_journal_stops_nothing(useless_journal, trade, venue, line):
    result = trade(line)
    assert (result.code, venue.orders, venue.held) == (0, {}, 2 if "cancel" in line else 0)
    assert "journal" in result.err.splitlines()[-1]


@pytest.mark.parametrize("reply", [[{"Type": 302, "RejectText": "busy"}], []])
def test_without_a_list_of_orders_it_closes_and_says_that_some_may_remain(trade, venue, reply):
    venue.server.answer(300, *reply)
    result = trade(FLATTEN, "--timeout", "1.5")
    assert (result.code, venue.held, result.json[0]["quantity"]) == (7, 0, 0)
    assert "orders may remain" in result.err


def test_without_a_list_of_positions_the_request_still_goes(trade, venue):
    venue.server.answer(305, {"Type": 307, "RejectText": "busy"})
    assert (trade(f"{FLATTEN} --by-order").code, types(venue.server)) == (5, [])
    result = trade(FLATTEN)
    assert (result.code, result.out, venue.held) == (7, "", 0)


@pytest.mark.parametrize("silent", [506, 101, 303])
def test_no_definition_quote_or_fills_listing_is_needed(trade, venue, silent):
    venue.server.answer(silent)
    assert (trade(FLATTEN).code, venue.held) == (0, 0)


def test_an_unanswered_cancel_holds_the_closes_up_for_a_second_at_most(trade, broker):
    heard = []
    broker.answer(300, *batch(STOP))
    broker.answer(305, *batch(position(2), position(-1, Symbol="NQZ4")))
    broker.on[203] = broker.on[209] = lambda *_: heard.append(time.monotonic())
    result = trade("flatten --all --yes --timeout 3")
    assert (result.code, types(broker)) == (7, [203, 209, 209])
    assert heard[2] - heard[0] < 2.5, "well within the timeout"
    assert "may be open and unprotected" in result.err.splitlines()[0]


def test_an_ignored_request_names_the_way_out_and_is_never_followed_by_an_order(dtc, trade, venue):
    del venue.server.on[209]
    result = trade(FLATTEN, "--timeout", "1")
    first, _, close, restore, by_order = result.err.splitlines()
    assert (result.code, result.json[0]["quantity"], types(venue.server)) == (7, 2, [203, 209])
    assert first == f"error: {ALARM}: stop 77 was canceled."
    where = f"--account A --port {venue.server.port}"
    assert close.endswith(f": dtc sell 2 ESZ4 --market {where}")
    assert restore.endswith(f": dtc protect ESZ4 --stop-loss 3950 --quantity 2 {where}")
    assert dtc(*by_order.partition(": dtc ")[2].split(), "--yes").code == 0
    assert (venue.held, sent(venue.server)[-1]["OrderType"]) == (0, 1)


def test_the_profile_can_choose_to_close_by_order(trade, venue, config):
    config.write_text('[profiles.x]\nflatten_by = "order"\nmax_quantity = 1')
    assert trade(FLATTEN, "--profile", "x").code == 0
    assert (types(venue.server), venue.held) == ([203, 208], 0)


@pytest.mark.parametrize("stop", ["SIGINT", SIGTERM])
@pytest.mark.usefixtures("long_lag")
def test_a_signal_between_the_cancel_and_the_close(venue, stop):
    venue.orders["78"] = WORKING | {"ServerOrderID": "78", "ClientOrderID": "slow"}
    stop_is_canceled = threading.Event()

    def cancel_only_the_stop(client, request):
        if request["ServerOrderID"] == "77":
            venue.cancel(client, request)
            stop_is_canceled.set()

    venue.server.on[203] = cancel_only_the_stop
    process = start_process("--port", venue.server.port, *FLATTEN.split())
    wait_until(lambda: len(venue.server.got(203)) == 2)
    wait_until(stop_is_canceled.is_set)
    # The first may come in one read with the cancel. The second shows that that read is dealt with.
    for words in ("that was all", "really"):
        venue.server.clients[0].send({"Type": 700, "UserMessage": words})
        assert words.encode() in process.stderr.readline()
    send_signal(process, stop)
    result = finish(process)
    assert (result.code, result.err.startswith(f"error: {ALARM}")) == (7, True)


def test_a_fill_that_is_listed_after_the_verdict_leaves_no_doubt(trade, venue):
    venue.orders = {"77": WORKING}
    filled_at = int(clock.seconds()) + 1

    def list_fills(client, request):
        row = {"Type": 304, "NoOrderFills": 1}
        if not venue.held:
            terms = {"Symbol": "ESZ4", "TradeAccount": "A", "BuySell": 1, "Quantity": 2}
            row = {"Type": 304, "ServerOrderID": "5", "DateTime": filled_at, **terms}
        client.send(*batch(row | {"RequestID": request["RequestID"]}))

    venue.server.on[303] = list_fills
    result = trade(FLATTEN)
    assert (result.code, result.json[0]["quantity"], types(venue.server)) == (0, 0, [203, 209])


def test_a_reversal_outwaits_a_slow_cancel(trade, venue):
    venue.server.on[203] = lambda client, request: later(1.3, venue.cancel, client, request)
    assert (trade("reverse ESZ4 --yes").code, venue.held, venue.orders) == (0, -2, {})


def test_a_reversal_is_not_sent_beside_a_stop_that_will_not_go(trade, venue):
    venue.server.on[203] = lambda client, _: client.send(update(9, 4, ServerOrderID="77"))
    result = trade("reverse ESZ4 --yes")
    assert (result.code, venue.held) == (5, 2)
    assert "order 77 would add to the new position" in result.err


def test_a_link_lost_between_the_cancel_and_the_close(trade, venue):
    venue.server.on[203] = lambda client, _: (venue.orders.clear(), client.hang_up())
    assert (trade(FLATTEN).code, venue.held, types(venue.server)) == (0, 0, [203, 209])


@pytest.mark.parametrize(
    "call",
    [
        lambda client: client.flatten("ESZ4"),
        lambda client: client.cancel(77),
        lambda client: client.cancel_all(),
        lambda client: client.orders(),
        lambda client: client.sell(2, "ESZ4", market=True),
    ],
)
def test_a_link_that_dropped_while_idle_is_opened_again(venue, call):
    with dtccli.connect(port=venue.server.port) as client:
        venue.server.clients[0].hang_up()
        wait_until(lambda: not client._services.connection.is_up)
        assert call(client)
    assert len(venue.server.clients) == 2


def test_the_journal_gives_the_client_id_that_a_listing_omits(trade, broker):
    for own_id, by in (("first", "first"), ("second", "2")):
        number = "1" if own_id == "first" else "2"
        broker.on[208] = lambda client, order, number=number: client.send(
            update(2, 4, ClientOrderID=order["ClientOrderID"], ServerOrderID=number)
        )
        trade("buy 5 ESZ4 --limit 3990 -y --client-order-id", own_id)
        broker.answer(300, *batch(WORKING | {"ServerOrderID": number, "ClientOrderID": ""}))
        broker.answer(203, update(6, 8, ServerOrderID=number))
        assert trade("cancel", by).code == 0
        assert (sent(broker)[-1]["ServerOrderID"], sent(broker)[-1]["ClientOrderID"]) == (
            number,
            own_id,
        )


def test_our_own_order_is_cancelled_without_a_listing(trade, broker):
    trade("buy 5 ESZ4 --limit 3990 -y --client-order-id mine")
    broker.answer(300, {"Type": 302, "RejectText": "busy"})
    broker.answer(203, update(6, 8, ServerOrderID="1"))
    assert (trade("cancel mine").json[0]["status"], trade("cancel other").code) == ("canceled", 5)


@pytest.mark.parametrize("line", ["orders", "positions", "balance", "cancel 77"])
def test_a_server_that_wants_an_account_named_is_asked_for_each(trade, venue, line):
    broker = venue.server
    broker.answer(400, *accounts("A", "B"))
    broker.answer(601, *batch({"Type": 600, "TradeAccount": "A", "CashBalance": 5}))
    for number, reject in ((300, 302), (305, 307), (601, 602)):
        broker.on[number] = lambda client, request, named=broker.on[number], reject=reject: (
            named(client, request)
            if request["TradeAccount"]
            else client.send({"Type": reject, "RequestID": request["RequestID"]})
        )
    result = trade(line)
    assert (result.code, [row["account"] for row in result.json]) == (0, ["A"])


@pytest.mark.parametrize("line", ["cancel 77", "cancel --all", "modify 77 --quantity 1 -y"])
def test_taking_a_stop_away_on_purpose_is_said_too(trade, venue, line):
    venue.server.answer(204, update(7, 4, ServerOrderID="77", OrderQuantity=1))
    result = trade(line)
    assert (result.code, result.err.startswith(ALARM)) == (0, True)
    assert "dtc protect ESZ4 --stop-loss 3950 --quantity 2" in result.err


@pytest.mark.usefixtures("long_lag")
def test_a_stop_that_goes_with_its_target_is_missed(trade, venue):
    venue.orders["77"] = STOP | {"OCOLinkedOrderServerOrderID": "78"}
    venue.orders["78"] = STOP | {"ServerOrderID": "78", "ClientOrderID": "t", "OrderType": 2}
    venue.server.on[203] = lambda client, request: (
        venue.cancel(client, request),
        later(0.1, venue.cancel, client, {"ServerOrderID": "77"}),
    )
    assert trade("cancel 78").err.startswith(ALARM)


def test_a_stop_with_no_position_or_with_a_twin_is_not_missed(trade, venue):
    venue.orders["78"] = STOP | {"ServerOrderID": "78", "ClientOrderID": "twin"}
    assert trade("cancel 78").err == ""
    venue.shown = 0
    assert trade("cancel 77").err == ""


@pytest.mark.parametrize("by_order", [False, True])
def test_two_threads_close_once(venue, by_order):
    venue.lag, results = 0.3, []
    with dtccli.connect(port=venue.server.port) as client:
        threads = [
            threading.Thread(
                target=lambda: results.extend(client.flatten("ESZ4", by_order=by_order))
            )
            for _ in range(2)
        ]
        for act in (threading.Thread.start, threading.Thread.join):
            list(map(act, threads))
    assert [each.quantity for each in results] == [0, 0]
    assert (venue.held, len(venue.server.got(208, 209))) == (0, 1)


def delay(server, number, seconds):
    answer = server.on[number]
    server.on[number] = lambda client, request: later(seconds, answer, client, request)


@pytest.mark.parametrize(
    ("line", "code", "held"),
    [("--all", 0, 0), ("ESZ4 --by-order", 0, 0), ("esz4", 6, 2), ("ESZ4 --account B", 2, 2)],
)
def test_slow_positions_are_waited_for(trade, venue, line, code, held):
    delay(venue.server, 305, 1.3)
    assert (trade(f"flatten {line} -y").code, venue.held) == (code, held)


def test_a_slow_list_of_orders_is_still_acted_on(trade, venue):
    venue.orders["77"] = STOP | {"OrderType": 2}
    del venue.server.on[209]
    delay(venue.server, 300, 1.3)
    assert (trade(FLATTEN, "--timeout", "3").code, venue.orders) == (7, {})


def test_two_processes_close_once(venue):
    venue.orders, both, logon = {}, threading.Barrier(2), venue.server.on[1]
    venue.server.on[1] = lambda client, request: (both.wait(20), logon(client, request))
    racers = [
        start_process("--port", venue.server.port, *FLATTEN.split(), "--by-order") for _ in "12"
    ]
    assert ([finish(each).code for each in racers], venue.held, types(venue.server)) == (
        [0, 0],
        0,
        [208],
    )


@pytest.mark.parametrize(("held", "side", "closes"), [(2, "sell", 0), (0, "buy", 1)])
def test_an_order_of_ours_that_is_still_unanswered_counts(venue, held, side, closes):
    venue.orders, venue.held, venue.shown = {}, held, held
    delay(venue.server, 208, 1.5)
    with dtccli.connect(port=venue.server.port) as client:
        later(0, lambda: getattr(client, side)(2, "ESZ4", market=True))
        wait_until(lambda: sent(venue.server))
        client.flatten("ESZ4", by_order=True)
        assert (venue.held, len(sent(venue.server))) == (0, 1 + closes)


def test_a_link_that_died_in_silence_is_replaced_before_anything_is_sent(venue):
    with dtccli.connect(port=venue.server.port, timeout=1, account="A") as client:
        for number, answer in list(venue.server.on.items()):
            venue.server.on[number] = lambda peer, request, answer=answer: (
                peer.number and answer(peer, request)
            )
        client.flatten("ESZ4")
    assert (venue.held, types(venue.server)) == (0, [203, 209])


def test_our_own_stop_is_missed_without_a_listing(trade, broker):
    trade("sell 2 ESZ4 --stop 3950 -y --client-order-id mine")
    Venue(broker).server.answer(300, {"Type": 302, "RejectText": "busy"})
    assert trade("cancel mine").err.startswith(ALARM)


def test_the_waiting_stop_of_a_partly_filled_entry_is_missed(trade, venue):
    venue.orders["77"] = STOP | {"OrderStatus": 3, "ParentServerOrderID": "76"}
    venue.orders["76"] = WORKING | {
        "ServerOrderID": "76",
        "ClientOrderID": "e",
        "FilledQuantity": 2,
    }
    venue.server.on[203] = lambda client, _: [
        venue.cancel(client, {"ServerOrderID": n}) for n in ("76", "77")
    ]
    assert trade("cancel 76").err.startswith(ALARM)


@pytest.mark.usefixtures("long_lag")
def test_a_position_that_trails_the_cancel_of_its_stop(trade, venue):
    venue.shown = 0
    venue.server.on[203] = lambda client, request: (
        venue.cancel(client, request),
        later(0.3, setattr, venue, "shown", 2),
    )
    assert "long 2 ESZ4 in A may be open and unprotected" in trade("cancel --all").err


def test_a_stop_that_shrinks_with_its_target_is_missed(trade, venue):
    venue.orders["78"] = STOP | {"ServerOrderID": "78", "ClientOrderID": "t", "OrderType": 2}
    venue.server.answer(
        204,
        update(7, 4, ServerOrderID="78", OrderQuantity=1),
        update(3, 4, ServerOrderID="77", OrderQuantity=1),
    )
    assert trade("modify 78 --quantity 1 -y").err.startswith(f"{ALARM}, for 1 of it")


def test_no_second_close_is_advised_while_the_first_is_working(trade, venue):
    def accept(client, request):
        venue.orders["9"] = STOP | {
            "ServerOrderID": "9",
            "OrderType": 1,
            "ClientOrderID": request["ClientOrderID"],
        }
        client.send(venue.orders["9"] | {"OrderUpdateReason": 2})

    venue.server.on[209] = accept
    error = trade(FLATTEN, "--timeout", "1").err
    assert "Order 9 is closing it" in error and "--market" not in error and "no answer" not in error


def test_the_advice_works_on_a_server_without_definitions(dtc, trade, venue):
    venue.server.logon["SecurityDefinitionsSupported"] = 0
    lines = trade("cancel 77").err.splitlines()
    for line in reversed(lines[1:3]):  # the stop first, while there is a position to protect
        assert dtc(*line.partition(": dtc ")[2].split(), "-y").code == 0
    assert [(each["OrderType"], each["Price1"]) for each in sent(venue.server)[1:]] == [
        (3, 395000),
        (1, 0),
    ]
