import pytest

from tests.support.broker import NO_ORDERS, WORKING, accounts, batch, position, sent, update

STOP_LIMIT = WORKING | {"OrderType": 4, "Price1": 401000, "Price2": 401100}


@pytest.fixture(autouse=True)
def one_working_order(broker):
    broker.answer(300, *batch(WORKING))
    broker.answer(203, update(6, 8, ServerOrderID="77"))


@pytest.mark.parametrize("order_id", ["77", "theirs"])
def test_cancel_names_all_three_ids_and_is_held_back_by_nothing_else(
    trade, broker, order_id, monkeypatch
):
    broker.answer(400, *accounts("A", "B"))
    broker.answer(506, {"Type": 509, "RejectText": "no"})
    monkeypatch.setenv("DTC_MAX_QUANTITY", "1")
    assert trade(f"cancel {order_id}").json[0]["status"] == "canceled"
    assert sent(broker) == [
        {"Type": 203, "ServerOrderID": "77", "ClientOrderID": "theirs", "TradeAccount": "A"}
    ]


def test_a_refused_cancel_leaves_the_order_working(trade, broker):
    broker.answer(203, update(9, 9, ClientOrderID="theirs", InfoText="Too late"))
    result = trade("cancel 77")
    assert (result.code, result.json[0]["status"]) == (5, "open")
    assert "Too late" in result.err and "still working" in result.err


def test_a_cancel_that_loses_to_a_fill(trade, broker):
    broker.answer(203, update(4, 7, ServerOrderID="77"))
    result = trade("cancel 77")
    assert (result.code, result.json[0]["status"]) == (5, "filled")


def test_an_unanswered_cancel_is_unknown_even_once_the_order_has_gone(trade, broker):
    broker.answer(203)
    assert trade("cancel 77 --timeout 1").code == 7
    broker.on[203] = lambda *_: broker.answer(300, NO_ORDERS)
    assert "may have filled" in trade("cancel 77 --timeout 1").err
    assert len(sent(broker)) == 2


def test_an_unknown_or_ambiguous_id_spares_no_other(trade, broker):
    assert (trade("cancel nope 77").code, len(sent(broker))) == (5, 1)
    broker.answer(300, *batch(WORKING, WORKING | {"ServerOrderID": "78", "TradeAccount": "B"}))
    assert (trade("cancel theirs").code, len(sent(broker))) == (6, 1)


def test_cancel_all_of_one_symbol(trade, broker):
    broker.answer(
        300,
        *batch(WORKING | {"ServerOrderID": "5", "Symbol": "NQZ4", "ClientOrderID": "n"}, WORKING),
    )
    assert trade("cancel --all --symbol ESZ4").code == 0
    assert [message["ServerOrderID"] for message in sent(broker)] == ["77"]


def test_modify_follows_a_new_server_id(trade, broker):
    broker.answer(204, update(7, 4, PreviousServerOrderID="77", ServerOrderID="78", Price1=399525))
    order = trade("modify theirs --limit 3995.25 --yes").json
    assert (order["server_order_id"], order["limit_price"], order["quantity"]) == ("78", 3995.25, 5)
    expected = {
        "ServerOrderID": "77",
        "TradeAccount": "A",
        "Price1": 399525,
        "Price1IsSet": 1,
        "Price2IsSet": 0,
        "Quantity": 0,
    }
    assert expected.items() <= sent(broker)[0].items()


def test_a_new_quantity_is_the_total(trade, broker):
    broker.answer(300, *batch(WORKING | {"FilledQuantity": 3}))
    broker.answer(204, update(7, 10, ServerOrderID="77", OrderQuantity=4))
    assert trade("modify 77 --quantity 3 --yes").code == 6
    assert trade("modify 77 --quantity 4 --yes").code == 0
    assert [(each["Quantity"], each["Price1IsSet"]) for each in sent(broker)] == [(4, 0)]


@pytest.mark.parametrize(
    "flags", ["--limit 3990.1 -y", "--limit 39900 -y", "--stop 3990 -y", "--limit 3991"]
)
def test_modify_has_the_same_checks(trade, broker, flags):
    assert (trade(f"modify 77 {flags}").code, sent(broker)) == (6, [])


def test_a_refused_change_does_not_take_the_echoed_price(trade, broker):
    broker.answer(204, update(10, 9, ServerOrderID="77", Price1=399100, InfoText="No"))
    result = trade("modify 77 --limit 3991 --yes")
    assert (result.code, result.json["status"], result.json["limit_price"]) == (5, "open", 3990)


def test_a_stop_limit_that_kept_its_gap_is_reported_as_it_is(trade, broker):
    def keep_the_gap(client, request):
        moved = STOP_LIMIT | {"Price1": request["Price1"], "Price2": request["Price1"] + 100}
        broker.answer(300, *batch(moved))
        client.send(update(7, 4, ServerOrderID="77"))

    broker.answer(300, *batch(STOP_LIMIT))
    broker.on[204] = keep_the_gap
    assert trade("modify 77 --stop 4020 --yes").json["limit_price"] == 4021
    result = trade("modify 77 --stop 4030 --limit 4035 --yes")
    assert result.code == 5
    assert "limit price 4031, not 4035" in result.err


def test_flatten_cancels_first_and_goes_by_the_position(trade, broker):
    broker.answer(305, *batch(position(3), position(1, Symbol="NQZ4")))
    broker.on[209] = lambda *_: broker.answer(305, *batch(position(0), position(1, Symbol="NQZ4")))
    result = trade("flatten ESZ4 --yes")
    assert (result.code, [each["quantity"] for each in result.json]) == (0, [0])
    cancel, flatten = sent(broker)
    assert (cancel["Type"], flatten["Symbol"], flatten["TradeAccount"]) == (203, "ESZ4", "A")
    assert flatten["ClientOrderID"] == trade("journal").json[0]["client_order_id"]


def test_flatten_reports_what_is_left(trade, broker):
    broker.answer(305, *batch(position(3)))
    assert (trade("flatten ESZ4").code, sent(broker)) == (6, [])
    silent = trade("flatten --all --yes --timeout 1")
    assert (silent.code, silent.json[0]["quantity"], len(broker.got(209))) == (7, 3, 1)
    broker.on[209] = lambda client, request: client.send(
        update(8, 9, ClientOrderID=request["ClientOrderID"])
    )
    refused = trade("flatten ESZ4 --yes")
    assert (refused.code, refused.json[0]["quantity"]) == (5, 3)
    assert "TAKE CARE: 77 had been canceled" in refused.err


def test_a_misspelt_symbol_does_not_pass_for_flat(trade, broker):
    assert trade("flatten esz4 --yes").code == 6, "an order is working"
    broker.answer(305, *batch(position(3)))
    assert trade("flatten NQZ4 --yes").json[0]["quantity"] == 0
    assert trade("flatten esz4 --yes").code == 6
    broker.on[506] = lambda client, request: client.send(
        {"Type": 509, "RequestID": request["RequestID"]}
    )
    result = trade("flatten ESZ24 --yes")
    assert (result.code, result.out, sent(broker)) == (6, "", [])
    assert "but there is in ESZ4" in result.err


def test_the_journal_follows_our_own_change_of_the_server_id(trade, broker):
    trade("buy 5 ESZ4 --limit 3990 -y --client-order-id theirs")
    broker.answer(300, *batch(WORKING | {"ServerOrderID": "1"}))
    broker.answer(204, update(7, 4, PreviousServerOrderID="1", ServerOrderID="2", Price1=399100))
    trade("modify 1 --limit 3991 -y")
    assert [(each["server_order_id"], each["limit_price"]) for each in trade("journal").json] == [
        ("2", 3991)
    ]
