import sqlite3
import threading

import pytest

import dtccli
from dtccli.store.journal import read_rows
from tests.support.broker import NO_ORDERS, WORKING, accepted, batch, sent, update
from tests.support.results import finish, start_process, wait_until
from tests.support.system import SIGTERM, send_signal, unwritable

BUY = "buy 5 ESZ4 --limit 3990 --yes --client-order-id mine --timeout 1"
MINE = WORKING | {"ClientOrderID": "mine"}


def replying(*updates):
    return lambda client, request: client.send(*updates)


def test_sparse_updates_merge_and_fills_count_once(trade, broker):
    fill = {
        "ServerOrderID": "9",
        "LastFillQuantity": 2,
        "LastFillPrice": 400000,
        "LastFillExecutionID": "a",
    }
    rest = fill | {"LastFillQuantity": 3, "LastFillPrice": 400025, "LastFillExecutionID": "b"}
    broker.on[208] = replying(
        update(3, 2, ClientOrderID="mine", ServerOrderID="9"),
        update(2, 4, ServerOrderID="9", Price1=None, OrderQuantity=-1.7976931348623157e308),
        update(5, 10, **fill),
        update(5, 10, **fill),
        update(4, 7, **rest, LatestTransactionDateTime=1793629945.5),
        update(3, 4, ServerOrderID="9"),
    )
    order = trade("buy 5 ESZ4 --market --yes --client-order-id mine").json
    assert (order["status"], order["filled"], order["average_price"]) == ("filled", 5, 4000.15)
    assert (order["client_order_id"], order["time"]) == ("mine", "2026-11-02T14:32:25.500000Z")


def test_pending_is_not_success_while_a_reject_may_follow(trade, broker):
    def answer(client, request):
        client.send(accepted(request, status=2))
        threading.Timer(
            0.2, client.send, [update(8, 9, ServerOrderID="1", InfoText="No margin")]
        ).start()

    broker.on[208] = answer
    result = trade("buy 1 ESZ4 --limit 3990 --yes")
    assert (result.code, result.json["status"]) == (5, "rejected")
    assert "No margin" in result.err


@pytest.mark.parametrize(
    "difference",
    [
        {"ClientOrderID": "other"},
        {"TradeAccount": "B"},
        {"Symbol": "NQZ4"},
        {"BuySell": 2},
        {"OrderQuantity": 1},
        {"Price1": 350000},
        {"OrderType": 3},
    ],
)
def test_another_programs_order_is_never_taken_for_ours(trade, broker, difference):
    broker.on[208] = replying(MINE | {"OrderUpdateReason": 4, "OrderStatus": 7} | difference)
    broker.answer(300, *batch(MINE | difference))
    assert trade(BUY).code == 7
    trade("orders")
    assert trade("journal").json[0]["status"] == "unknown"


@pytest.mark.parametrize("fault", ["silence", "hang up", "garbage"])
def test_a_lost_answer_is_looked_up(trade, broker, fault):
    actions = {
        "silence": replying(),
        "hang up": lambda client, _: client.hang_up(),
        "garbage": replying(b"junk"),
    }
    broker.on[208] = actions[fault]
    broker.answer(300, *batch(MINE))
    result = trade(BUY)
    assert (result.code, result.json["server_order_id"]) == (0, "77")
    assert (len(broker.clients), len(sent(broker))) == (1 if fault == "silence" else 2, 1)


def test_an_order_that_filled_unseen_is_found_by_its_fills(trade, broker):
    broker.on[208] = lambda client, request: (
        client.send(accepted(request, status=2)),
        client.hang_up(),
    )
    broker.answer(
        303,
        *batch(
            {"Type": 304, "ServerOrderID": "1", "Quantity": 5, "Price": 399000, "Symbol": "ESZ4"}
        ),
    )
    order = trade(BUY).json
    assert (order["status"], order["average_price"]) == ("filled", 3990)


@pytest.mark.parametrize("lookup", ["empty", "refused", "server gone", "told not to reconnect"])
def test_an_unknown_outcome_exits_7_and_is_never_called_a_rejection(trade, broker, lookup):
    def vanish(client, _):
        if lookup == "server gone":
            broker.stop_listening()
        if lookup == "told not to reconnect":
            client.send({"Type": 5, "DoNotReconnect": 1})
        client.hang_up()

    broker.on[208] = vanish
    if lookup == "refused":
        broker.answer(300, {"Type": 302, "RejectText": "busy"})
    result = trade(BUY)
    assert (result.code, len(sent(broker))) == (7, 1)
    assert "order mine" in result.err and f"dtc --port {broker.port} orders" in result.err
    assert "reject" not in result.err.lower()
    assert trade("journal").json[0]["status"] == "unknown"
    assert len(broker.clients) == (2 if lookup in ("empty", "refused") else 1)


def test_a_repeated_id_sends_nothing_and_reports_the_first_try(trade, broker):
    del broker.on[208]
    assert [trade(BUY).code, trade(BUY).code] == [7, 7]
    broker.answer(300, *batch(MINE))
    assert trade(BUY.replace("3990", "3990.00"), "--host", "localhost").json["status"] == "open"
    assert trade(BUY, "--account", "a").code == 0
    assert trade(BUY.replace("buy 5", "buy 6")).code == 6
    assert len(sent(broker)) == 1
    trade(BUY, "--account", "B")
    assert len(sent(broker)) == 2, "an id belongs to its account"


def test_a_repeat_of_a_rejected_order_is_still_rejected(trade, broker):
    broker.on[208] = replying(update(8, 9, ClientOrderID="mine", InfoText="No"))
    assert ([trade(BUY).code, trade(BUY).code], len(sent(broker))) == ([5, 5], 1)


def test_racing_retries_send_one_order(broker):
    racers = [start_process("--port", broker.port, *BUY.split(), "--timeout", 10) for _ in range(4)]
    assert {finish(racer).code for racer in racers} <= {0, 7}
    assert len(sent(broker)) == 1


@pytest.mark.parametrize("stop", ["SIGINT", SIGTERM, "SIGKILL"])
def test_the_journal_holds_the_order_however_the_process_is_stopped(trade, broker, stop):
    journalled = []
    broker.on[208] = lambda *_: journalled.extend(read_rows())
    process = start_process("--port", broker.port, *BUY.split(), "--timeout", "30")
    wait_until(lambda: journalled)
    send_signal(process, stop)
    result = finish(process)
    assert stop == "SIGKILL" or (result.code == 7 and "order mine" in result.err)
    assert (trade(BUY).code, len(sent(broker))) == (7, 1)


def test_an_entry_left_without_its_exits_is_said_loudly(trade, broker):
    broker.on[201] = lambda client, pair: client.send(
        *(update(8, 9, ClientOrderID=pair[f"ClientOrderID_{n}"], InfoText="No OCO") for n in (1, 2))
    )
    result = trade(BUY, "--target", "4010", "--stop-loss", "3980")
    assert result.code == 5
    assert "TAKE CARE: mine is open" in result.err


def test_wait_outlasts_the_timeout_and_a_lost_link(trade, broker):
    broker.on[208] = lambda client, request: (
        client.send(accepted(request, server_id="77")),
        threading.Timer(1.2, client.hang_up).start(),
    )

    def list_then_fill(client, request):
        row = MINE if sent(broker) else NO_ORDERS
        client.send(*batch(row | {"RequestID": request["RequestID"]}))
        if client.number > 0:
            client.send(update(4, 7, ServerOrderID="77"))

    broker.on[300] = list_then_fill
    assert (trade(BUY, "--wait").json["filled"], len(sent(broker))) == (5, 1)
    assert len(broker.clients) == 2


def test_a_link_lost_before_sending_is_not_in_doubt(broker):
    with dtccli.connect(port=broker.port, account="A") as client:
        client.instrument("ESZ4")
        broker.stop_listening()
        broker.clients[0].hang_up()
        wait_until(lambda: not client._services.connection.is_up)
        with pytest.raises(dtccli.LinkError, match="not sent"):
            client.buy(1, "ESZ4", market=True)
    assert read_rows() == []


def test_output_that_cannot_be_written_does_not_hide_success(broker):
    with unwritable() as full:
        result = finish(
            start_process("--port", broker.port, *BUY.split(), "--timeout", 30, stdout=full)
        )
    assert result.code == 0
    assert "1 is open" in result.err


def test_a_journal_from_a_newer_release_stops_orders(trade, broker, isolated):
    trade(BUY)
    with sqlite3.connect(isolated / "state" / "journal.sqlite") as database:
        database.execute("PRAGMA user_version = 99")
    database.close()
    assert "newer dtc" in trade("buy 1 ESZ4 --market -y").err
    assert len(sent(broker)) == 1


def test_a_rejection_after_the_acceptance_needs_no_server_id(trade, broker):
    def answer(client, request):
        client.send(accepted(request))
        threading.Timer(
            0.1, client.send, [update(8, 9, ClientOrderID="mine", InfoText=words)]
        ).start()

    broker.on[208], words = answer, "No margin"
    assert trade(BUY, "--wait").code == 5
    words = "Duplicate ClientOrderID"
    assert (
        trade("buy 5 ESZ4 --market -y --client-order-id mine --account B").json["status"] == "open"
    )


@pytest.mark.parametrize(("reason", "status"), [(8, 9), (6, 8)])
def test_a_stop_loss_that_is_dropped_after_its_acknowledgement(trade, broker, reason, status):
    broker.on[201] = lambda client, pair: client.send(
        *(accepted(pair, f"ClientOrderID_{n}", str(n + 1), status=3) for n in (1, 2)),
        update(reason, status, ClientOrderID="mine-S"),
        update(4, 7, ServerOrderID="1"),
    )
    result = trade(BUY, "--target", "4010", "--stop-loss", "3980")
    assert result.code == 5
    assert "TAKE CARE: mine is filled" in result.err


def test_an_order_cancelled_outright_is_no_success_unless_it_was_immediate(trade, broker):
    broker.on[208] = lambda client, order: client.send(
        update(6, 8, ClientOrderID=order["ClientOrderID"], InfoText="Closed")
    )
    assert [trade("buy 1 ESZ4 --market -y --wait --tif", tif).code for tif in ("day", "ioc")] == [
        5,
        0,
    ]


def test_an_order_that_never_got_past_pending_stays_unknown_on_a_retry(trade, broker):
    broker.on[208] = lambda client, request: (
        client.send(accepted(request, status=2)),
        client.hang_up(),
    )
    assert [trade(BUY).code, trade(BUY).code] == [7, 7]


def test_a_retry_keeps_a_given_multiplier_and_follows_a_new_server_id(trade, broker):
    broker.logon["SecurityDefinitionsSupported"] = 0
    line = f"{BUY} --tick-size 0.25 --price-multiplier 0.01"
    trade(line)
    broker.answer(300, *batch(MINE))
    again = trade(line).json
    assert (again["status"], again["server_order_id"], again["limit_price"]) == ("open", "77", 3990)


def test_a_server_id_that_is_used_again_is_a_new_order(broker):
    broker.on[208] = lambda client, order: client.send(
        accepted(order, status=7 if order["OrderType"] == 1 else 4)
    )
    with dtccli.connect(port=broker.port) as client:
        orders = [client.buy(1, "ESZ4", market=True), client.buy(3, "ESZ4", limit=3990)]
    assert [(order.id, order.status, order.filled) for order in orders] == [
        ("1", "filled", 1),
        ("1", "open", 0),
    ]


def test_zeros_in_a_later_update_are_not_an_average_price(trade, broker):
    fill = update(4, 7, ClientOrderID="mine", ServerOrderID="1", AverageFillPrice=399000)
    broker.on[208] = replying(
        fill, update(3, 7, ServerOrderID="1", AverageFillPrice=0, LastFillPrice=0)
    )
    assert trade(BUY).json["average_price"] == 3990


@pytest.mark.parametrize(
    ("said", "code"),
    [
        ({"InfoText": "Market is already closed"}, 5),
        ({"InfoText": "Id is not unique"}, 0),
        ({"OrderQuantity": 9}, 0),
    ],
)
def test_a_late_rejection_may_be_about_a_second_order_with_our_id(trade, broker, said, code):
    broker.on[208] = lambda client, order: client.send(
        accepted(order), update(8, 9, ClientOrderID="mine", **said)
    )
    assert trade(BUY).code == code


def test_a_retry_of_an_order_cancelled_outright_fails_too(trade, broker):
    broker.on[208] = replying(update(6, 8, ClientOrderID="mine"))
    assert [trade(BUY).code, trade(BUY).code] == [5, 5]


def test_a_market_order_may_be_taken_on_as_a_limit(trade, broker):
    pending = update(3, 2, ClientOrderID="mine", ServerOrderID="1", OrderType=2, Price1=400500)
    broker.on[208] = replying(pending, update(4, 7, ServerOrderID="1"))
    assert trade("buy 1 ESZ4 --market -y --client-order-id mine").json["status"] == "filled"


def test_the_journal_takes_neither_an_old_fill_nor_a_namesake(trade, broker):
    trade(BUY)
    broker.answer(
        303, *batch({"Type": 304, "ServerOrderID": "1", "Quantity": 5, "DateTime": 1_600_000_000})
    )
    broker.answer(300, *batch(MINE | {"OrderQuantity": 9, "Price1": 350000}))
    broker.answer(203, update(6, 8, ServerOrderID="77"))
    trade("cancel 77")
    (entry,) = trade("journal --refresh").json
    assert (entry["server_order_id"], entry["status"], entry["quantity"]) == ("1", "ended", 5)


def test_a_partly_filled_entry_whose_exits_are_cancelled(trade, broker):
    broker.on[208] = replying()
    broker.on[201] = replying(
        update(6, 8, ClientOrderID="mine", FilledQuantity=1),
        *(update(6, 8, ClientOrderID=f"mine-{leg}") for leg in "TS"),
    )
    result = trade(BUY, "--tif", "ioc", "--target", "4010", "--stop-loss", "3980")
    assert result.code == 5
    assert "TAKE CARE" in result.err


def test_a_retry_that_is_cut_off_does_not_repeat_old_news(broker):
    with dtccli.connect(port=broker.port, timeout=1) as client:
        client.buy(1, "ESZ4", limit=3990, client_order_id="mine")
        broker.clients[0].hang_up()
        wait_until(lambda: not client._services.connection.is_up)
        broker.on[300] = lambda peer, _: (broker.stop_listening(), peer.hang_up())
        with pytest.raises(dtccli.OutcomeUnknown) as raised:
            client.buy(1, "ESZ4", limit=3990, client_order_id="mine")
    assert [order.status for order in raised.value.orders] == ["unknown"]
