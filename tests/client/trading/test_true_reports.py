"""A status, a quantity or an exit code is given only when the server's messages prove it."""

import struct
import threading

import pytest

import dtccli
from dtccli.protocol.codec import Decoder
from dtccli.protocol.enums import Encoding
from tests.support.broker import NO_ORDERS, WORKING, accepted, batch, position, sent, update
from tests.support.results import finish, start_process, wait_until
from tests.support.terminal import Terminal
from tests.support.venue import STOP, Venue, later

BUY = "buy 5 ESZ4 --limit 3990 --yes --client-order-id mine"
BRACKET = f"{BUY} --target 4010 --stop-loss 3980"
MINE = WORKING | {"ClientOrderID": "mine", "ServerOrderID": "1"}


@pytest.fixture
def venue(broker):
    return Venue(broker)


@pytest.mark.parametrize("claimed", [8, 9, 4, 0])
@pytest.mark.usefixtures("long_lag")
def test_a_refusal_before_the_fill_that_caused_it(trade, venue, claimed):
    venue.server.on[203] = lambda client, _: (
        client.send(update(9, claimed, ServerOrderID="77", InfoText="Too late")),
        later(0.3, venue.fill, client, "77"),
    )
    result = trade("cancel 77")
    assert (result.code, result.json[0]["status"], result.json[0]["filled"]) == (5, "filled", 2)


@pytest.mark.parametrize("way", ["", "--by-order"])
@pytest.mark.parametrize(("held", "lag"), [(0, 0.3), (2, 0.3), (0, 1.5)])
def test_an_entry_that_fills_under_its_cancel_is_closed(trade, venue, held, lag, way):
    venue.held, venue.shown, venue.lag, venue.orders = held, held, lag, {"77": WORKING}
    venue.server.on[203] = lambda client, _: venue.fill(client, "77")
    assert (trade(f"flatten ESZ4 --yes {way}").code, venue.held) == (0, 0)


@pytest.mark.parametrize("way", ["", "--by-order"])
def test_a_stop_that_fills_under_its_cancel_is_not_followed_by_a_close(trade, venue, way):
    venue.lag = 1.5
    venue.server.on[203] = lambda client, _: venue.fill(client, "77")
    assert (trade(f"flatten ESZ4 --yes {way}").code, venue.server.got(208, 209)) == (0, [])


@pytest.mark.usefixtures("long_lag")
def test_a_fill_from_just_before_the_logon_is_not_missed(trade, venue):
    venue.orders, venue.shown = {}, 0
    later(0.3, setattr, venue, "shown", 2)
    assert (trade("flatten --all --yes").code, venue.held) == (0, 0)


def test_a_position_that_never_follows_its_fill_is_not_flat(trade, venue):
    venue.held, venue.shown, venue.lag, venue.orders = 0, 0, 60, {"77": WORKING}
    venue.server.on[203] = lambda client, _: venue.fill(client, "77")
    result = trade("flatten ESZ4 --yes --timeout 1")
    assert (result.code, result.out) == (7, "")


def test_after_a_refused_cancel_the_table_is_of_the_position(trade, venue):
    venue.server.answer(203, update(9, 4, ServerOrderID="77", InfoText="Locked"))
    result = trade("flatten ESZ4 --yes")
    assert (result.code, [each["quantity"] for each in result.json]) == (5, [0])
    assert "order 77 was not canceled: Locked. It is still working." in result.err


@pytest.mark.usefixtures("long_lag")
def test_a_pair_whose_second_cancel_is_already_pending(trade, venue):
    venue.orders["78"] = STOP | {"ServerOrderID": "78", "ClientOrderID": "t", "OrderType": 2}
    venue.server.on[203] = lambda client, request: (
        request["ServerOrderID"] == "78"
        and client.send(update(9, 6, ServerOrderID="78", InfoText="already pending cancel")),
        later(0.4, venue.cancel, client, request),
    )
    result = trade("cancel --all")
    assert (result.code, [each["status"] for each in result.json]) == (0, ["canceled"] * 2)


@pytest.mark.parametrize(("number", "reject"), [(303, 308), (300, 302)])
def test_a_failed_lookup_is_not_the_orders_rejection(trade, broker, number, reject):
    trade(BUY)
    broker.answer(number, {"Type": reject, "RejectText": "No"})
    result = trade(BUY)
    assert (result.code, len(sent(broker))) == (7, 1)
    assert result.json["status"] == ("ended" if number == 303 else "unknown")


@pytest.mark.parametrize(("exchange_id", "code"), [("X1", 0), ("", 7)])
def test_a_fill_with_no_server_id_is_known_by_the_exchanges(trade, broker, exchange_id, code):
    broker.on[208] = lambda client, order: (
        client.send(accepted(order) | {"ExchangeOrderID": exchange_id}),
        later(0.2, client.hang_up),
    )
    fill = {"Type": 304, "ServerOrderID": "0", "ExchangeOrderID": "X1", "Symbol": "ESZ4"}
    broker.answer(303, *batch(fill | {"Quantity": 5, "Price": 399000, "BuySell": 1}))
    for result in (trade(BUY, "--wait"), trade(BUY)):
        assert (result.code, result.json["filled"]) == (code, 0 if code else 5)


def test_a_stop_may_be_taken_on_as_a_stop_limit(trade, broker):
    broker.on[208] = lambda client, order: client.send(
        accepted(order) | {"OrderType": 4, "Price1": 395000, "Price2": 394000}
    )
    order = trade("sell 1 ESZ4 --stop 3950 -y --client-order-id mine").json
    assert (order["status"], order["type"], order["limit_price"]) == ("open", "stop_limit", 3940)


@pytest.mark.parametrize("status", [4, 7])
def test_two_processes_with_one_id_both_hear_a_slow_answer(broker, status):
    broker.on[208] = lambda client, order: later(1.5, client.send, accepted(order, status=status))
    broker.on[300] = lambda client, request: client.send(
        *batch((MINE if status == 4 and answered.is_set() else NO_ORDERS) | request | {"Type": 301})
    )
    answered = threading.Event()
    racers = [start_process("--port", broker.port, *BUY.split()) for _ in range(2)]
    wait_until(lambda: sent(broker))
    later(1.5, answered.set)
    assert ([finish(racer).code for racer in racers], len(sent(broker))) == ([0, 0], 1)


def test_two_waiting_threads_share_one_reconnect(broker):
    working, statuses = [], []

    def accept(client, order):
        ids = {"ServerOrderID": str(len(working) + 1), "ClientOrderID": order["ClientOrderID"]}
        working.append(WORKING | ids)
        broker.answer(300, *batch(*working))
        client.send(update(2, 4, **ids))

    def wait():
        statuses.append(client.buy(5, "ESZ4", limit=3990, wait=True).status)

    broker.on[208], notices = accept, []
    with dtccli.connect(port=broker.port, notify=notices.append) as client:
        for thread in (threads := [threading.Thread(target=wait) for _ in range(2)]):
            thread.start()
        wait_until(lambda: sum("waiting" in each for each in notices) == 2)
        listings = len(broker.got(300))
        broker.clients[0].hang_up()
        wait_until(lambda: len(broker.clients) == 2 and len(broker.got(300)) >= listings + 2)
        broker.clients[1].send(*(update(4, 7, ServerOrderID=each) for each in "12"))
        for thread in threads:
            thread.join()
    assert (statuses, len(broker.got(1))) == (["filled", "filled"], 2)


@pytest.mark.usefixtures("long_lag")
def test_a_linked_stop_that_moves_too_is_shown(dtc, trade, venue):
    target = STOP | {"ServerOrderID": "78", "ClientOrderID": "t", "OrderType": 2, "Price1": 405000}
    venue.orders = {"77": STOP | {"OCOLinkedOrderServerOrderID": "78"}, "78": target}
    venue.server.on[204] = lambda client, _: (
        client.send(update(7, 4, ServerOrderID="78", Price1=406000)),
        later(0.1, client.send, update(3, 4, ServerOrderID="77", Price1=396000)),
    )
    assert trade("modify 78 --limit 4060 -y").json["also_changed"][0]["stop_price"] == 3960
    table = dtc(venue.server, "modify", "78", "--limit", "4060", "-y").out
    assert "4060.00" in table and "3960.00" in table


def test_a_pending_change_that_is_then_refused_leaves_the_old_price(trade, venue):
    venue.server.answer(
        204, update(3, 5, ServerOrderID="77", Price1=396000), update(10, 4, ServerOrderID="77")
    )
    result = trade("modify 77 --stop 3960 -y")
    assert (result.code, result.json["stop_price"], result.json["status"]) == (5, 3950, "open")


def test_exits_with_no_status_are_waiting(trade, broker):
    broker.on[201] = lambda client, pair: client.send(
        *(accepted(pair, f"ClientOrderID_{n}", str(n + 1), status=0) for n in (1, 2))
    )
    assert [each["status"] for each in trade(BRACKET).json] == ["open", *["pending_child"] * 2]
    broker.answer(300, *batch(STOP | {"OrderStatus": 0, "ParentServerOrderID": "1"}, MINE))
    assert [each["status"] for each in trade("orders").json] == ["pending_child", "open"]


@pytest.mark.parametrize(("then", "code"), [((8, 9), 5), ((6, 8), 5), ((3, 4), 0), (None, 7)])
def test_wait_lasts_until_the_exits_are_working(trade, broker, then, code):
    def place(client, pair):
        client.send(*(accepted(pair, f"ClientOrderID_{n}", str(n + 1), status=3) for n in (1, 2)))
        later(0.3, client.send, update(4, 7, ServerOrderID="1"), update(3, 4, ServerOrderID="2"))
        if then:
            later(0.6, client.send, update(*then, ServerOrderID="3"))

    exits = [STOP | {"ServerOrderID": n, "ClientOrderID": "", "OrderStatus": 0} for n in "23"]
    broker.answer(300, *batch(*(each | {"OrderStatus": 3} for each in exits)))
    if then:
        broker.answer(300)
    broker.answer(305, *batch(position(5)))
    broker.on[201] = place
    result = trade(BRACKET, "--wait", "--timeout", "2")
    assert result.code == code
    assert ("long 5 ESZ4 in A" in result.err and "unprotected" in result.err) == bool(code)


def test_the_toolbar_follows_the_servers_open_profit(broker):
    broker.answer(101, {"Type": 103, "RejectText": "Market data request not allowed"})
    broker.answer(305, *batch(position(2, OpenProfitLoss=250)))
    with Terminal("--port", broker.port, "shell", DTC_SYMBOL="ESZ4") as shell:
        shell.wait_for("P&L +250.00")
        broker.answer(305, *batch(position(2, OpenProfitLoss=-900)))
        shell.wait_for("P&L -900.00")


def test_a_figure_that_a_message_lacks_is_null(trade, broker):
    broker.answer(305, *batch(position(2)))
    broker.answer(601, *batch({"Type": 600, "TradeAccount": "A", "CashBalance": 0}))
    (held,), (balance,) = trade("positions").json, trade("balance").json
    assert (held["open_pnl"], balance["cash"], balance["daily_pnl"]) == (None, 0, None)
    decoder = Decoder(Encoding.BINARY)
    decoder.feed(struct.pack("<HH", 184, 306).ljust(184, b"\0"))
    assert decoder.next().OpenProfitLoss > 1e300


def test_a_reject_that_fills_its_binary_field_is_marked_as_cut(dtc, server):
    server.speak_binary()
    server.on[300] = lambda client, request: client.send(
        struct.pack("<HH4s96s", 104, 302, request["raw"][4:8], b"m" * 95)
    )
    error = dtc(server, "orders", "--account", "A", "--timeout", "1").err
    assert "m... [cut short; --encoding vls shows it whole]" in error


def test_a_change_that_fills_at_once_has_worked(trade, venue):
    venue.server.answer(204, update(4, 7, ServerOrderID="77", Price1=399900))
    assert trade("modify 77 --stop 3999 -y").code == 0


def test_a_retried_bracket_whose_stop_has_died_meanwhile(trade, broker):
    broker.on[201] = lambda client, pair: client.send(
        *(accepted(pair, f"ClientOrderID_{n}", str(n + 1)) for n in (1, 2)),
        update(4, 7, ServerOrderID="1"),
    )
    assert trade(BRACKET).code == 0
    broker.answer(305, *batch(position(5)))
    results = trade(BRACKET), trade(BRACKET, "--wait")
    assert [(each.code, "open and unprotected" in each.err) for each in results] == [
        (0, True),
        (7, True),
    ]


def test_waiting_for_a_bracket_whose_stop_has_died_before(trade, broker):
    broker.on[201] = lambda client, pair: client.send(
        *(accepted(pair, f"ClientOrderID_{n}", str(n + 1), status=3) for n in (1, 2))
    )
    assert trade(BRACKET).code == 0
    broker.answer(303, *batch({"Type": 304, "ServerOrderID": "1", "Quantity": 5, "Price": 399000}))
    broker.answer(305, *batch(position(5)))
    result = trade("wait mine")
    assert (result.code, "open and unprotected" in result.err.splitlines()[0]) == (7, True)
