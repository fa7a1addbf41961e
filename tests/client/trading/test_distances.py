"""Orders as traders think of them: distances, exits that follow a fill, close and reverse."""

import pytest

import dtccli
from tests.support.broker import WORKING, accepted, batch, position, sent, update
from tests.support.scripted import SNAPSHOT
from tests.support.terminal import Terminal
from tests.support.venue import STOP, Venue, later

NO_QUOTE = {"Type": 103, "RejectText": "Market data request not allowed"}
TARGET = STOP | {"ServerOrderID": "78", "ClientOrderID": "t", "OrderType": 2, "Price1": 405000}
MARKET = "buy 2 ESZ4 --market -y --client-order-id mine"


@pytest.fixture
def venue(broker):
    return Venue(broker)


@pytest.mark.parametrize(
    ("line", "prices"),
    [
        ("buy 1 ESZ4 --limit bid-2t --target 10pt --stop-loss 8t", [3999.5, 4009.5, 3997.5]),
        ("sell 1 ESZ4 @ ASK+1.5pt target 4ticks stop-loss 2pts", [4001.75, 4000.75, 4003.75]),
        ("buy 1 ESZ4 --market --target +1pt --stop-loss 3990", [None, 4001.25, 3990]),
        ("oco sell 1 ESZ4 --limit entry+5pt --stop last-8t", [4005.25, 3998.25]),
    ],
)
def test_new_orders(trade, venue, line, prices):
    orders = trade(line, "--dry-run").json
    assert [each["limit_price"] or each["stop_price"] for each in orders] == prices


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("buy 1 ESZ4 --limit 2t", 2),
        ("buy 1 ESZ4 --limit bid-1.5t", 2),
        ("buy 1 ESZ4 --limit 3990 --target 8t", 2),
        ("modify 77 --stop 2t", 2),
        ("buy 1 ESZ4 --market --target 1.1pt --stop-loss 8t", 6),
        ("buy 1 ESZ4 --market --stop-loss +8t", 6),
        ("buy 1 ESZ4 --market --stop-loss 3900pt", 6),
        ("sell 1 NQZ4 --stop entry", 6),
    ],
)
def test_a_doubtful_distance(trade, venue, line, code):
    assert (trade(line, "-y").code, sent(venue.server)) == (code, [])


@pytest.mark.parametrize(
    ("typed", "price"),
    [
        ("+2t", 3950.5),
        ("-1pt", 3949),
        ("entry", 4000.25),
        ("entry-4t", 3999.25),
        ("bid-1t", 3999.75),
    ],
)
def test_moving_a_stop(trade, venue, typed, price):
    assert trade("modify 77 --dry-run --stop", typed).json["stop_price"] == price


def filling(*fills):
    """Each fill is a delay, a total and an average price. Exits are accepted."""

    def answer(client, order):
        if order["OrderType"] != 1:
            client.send(accepted(order, server_id=order["ClientOrderID"]))
            return
        client.send(accepted(order))
        for delay, total, average in fills:
            news = update(
                *(4, 7) if total == 2 else (5, 10),
                ServerOrderID="1",
                FilledQuantity=total,
                AverageFillPrice=average,
            )
            later(delay, client.send, news)

    return answer


def test_without_a_quote_the_exits_follow_from_the_fill(dtc, trade, broker):
    broker.answer(101, NO_QUOTE)
    broker.on[208] = filling((0.1, 2, 401000))
    broker.on[201] = lambda client, pair: client.send(
        *(accepted(pair, f"ClientOrderID_{n}", str(n + 1)) for n in (1, 2))
    )
    line = f"{MARKET} --target 10pt --stop-loss 8t"
    preview = dtc(broker, *line.split(), "--dry-run").out
    assert "stop 8t from the fill" in preview and "8 ticks, 200.00 USD" in preview
    assert [each["status"] for each in trade(line).json] == ["filled", "open", "open"]
    entry, pair = sent(broker)
    assert (entry["IsParentOrder"], pair["ParentTriggerClientOrderID"]) == (0, "")
    assert (pair["Price1_1"], pair["Price1_2"], pair["Quantity_2"], pair["BuySell_2"]) == (
        402000,
        400800,
        2,
        2,
    )
    assert [each["stop_price"] for each in trade("journal").json] == [None, None, 4008]
    trade(line)
    assert len(sent(broker)) == 2


def test_each_part_that_fills_gets_its_stop(trade, broker):
    broker.on[208] = filling((0, 1, 400000), (1, 2, 400100))
    broker.answer(305, *batch(position(2)))
    result = trade(f"{MARKET} --stop-loss 4t")
    assert (result.code, "unprotected" in result.err) == (0, False)
    assert [(each["Quantity"], each["Price1"]) for each in sent(broker)[1:]] == [
        (1, 399900),
        (1, 400100),
    ]


def test_an_entry_that_does_not_fill_is_not_left_to_fill_bare(trade, broker):
    broker.on[208] = filling()
    broker.answer(203, update(6, 8, ServerOrderID="1"))
    result = trade(f"{MARKET} --stop-loss 4t --timeout 1")
    assert (result.code, [each["Type"] for each in sent(broker)]) == (5, [208, 203])
    assert "dtc canceled it" in result.err


@pytest.mark.parametrize(("average", "code"), [(400000, 5), (None, 7)])
def test_exits_that_fail_or_cannot_be_priced_leave_it_unprotected(trade, broker, average, code):
    fill = filling((0, 2, average))
    broker.answer(305, *batch(position(2, AveragePrice=None)))
    broker.on[208] = lambda client, order: (
        fill(client, order)
        if order["OrderType"] == 1
        else client.send(update(8, 9, ClientOrderID="mine-S"))
    )
    result = trade(f"{MARKET} --stop-loss 4t --timeout 1")
    alarm = [line for line in result.err.splitlines() if "warning" not in line]
    assert (result.code, "long 2 ESZ4" in alarm[0] and "unprotected" in alarm[0]) == (code, True)
    assert f"dtc protect ESZ4 --stop-loss {3999 if average else 'PRICE'} --quantity 2" in result.err


def test_a_rejected_entry_has_no_exits(trade, broker):
    broker.answer(208, update(8, 9, ClientOrderID="mine", InfoText="No margin"))
    result = trade(f"{MARKET} --stop-loss 4t")
    assert (result.code, len(sent(broker)), result.json[1]["info"]) == (5, 1, "never sent")


@pytest.fixture
def bracketed(venue):
    def resize(client, request):
        order = venue.orders[request["ServerOrderID"]] = venue.orders[request["ServerOrderID"]] | {
            "OrderQuantity": request["Quantity"]
        }
        client.send(order | {"OrderUpdateReason": 7})

    venue.orders |= {
        "78": TARGET | {"OCOLinkedOrderServerOrderID": "77"},
        "79": TARGET
        | {"ServerOrderID": "79", "ClientOrderID": "b", "BuySell": 1, "Price1": 390000},
    }
    venue.server.on[204] = resize
    return venue


@pytest.mark.parametrize(
    ("line", "held", "left"),
    [
        ("close ESZ4", 0, {"79": 2}),
        ("close ESZ4 --quantity 1", 1, {"77": 1, "78": 1, "79": 2}),
        ("reverse ESZ4", -2, {"79": 2}),
    ],
)
def test_close_and_reverse_cut_the_exits_down_first(trade, bracketed, line, held, left):
    bracketed.lag = 0.3
    result = trade(line, "-y")
    assert (result.code, result.json[0]["status"], bracketed.held) == (0, "filled", held)
    assert {key: each["OrderQuantity"] for key, each in bracketed.orders.items()} == left
    assert sent(bracketed.server)[-1]["Type"] == 208 and "unprotected" not in result.err


def test_what_close_and_reverse_refuse(trade, bracketed, monkeypatch):
    assert [
        trade(line, "-y").code
        for line in ("close ESZ4 --quantity 3", "close esz4", "reverse NQZ4", "close NQZ4")
    ] == [6, 6, 6, 0]
    trade("halt")
    assert (trade("reverse ESZ4 -y").code, sent(bracketed.server)) == (6, [])


def test_a_stop_that_fills_under_a_close_stops_it(trade, venue):
    venue.server.on[203] = lambda client, _: venue.fill(client, "77")
    assert (trade("reverse ESZ4 -y").code, venue.held) == (5, 0)


def test_a_close_that_is_rejected_after_its_stop_has_gone(trade, venue):
    venue.server.on[208] = lambda client, order: client.send(
        update(8, 9, ClientOrderID=order["ClientOrderID"])
    )
    result = trade("close ESZ4 -y")
    assert (result.code, "open and unprotected" in result.err.splitlines()[0]) == (5, True)


def test_the_preview_of_a_close(bracketed):
    with Terminal("--port", bracketed.server.port, "close", "ESZ4", "--quantity", 1) as terminal:
        terminal.wait_for("[y/N]")
        shown = " ".join(terminal.text.split())
    assert "reduce SELL 2 ESZ4 stop 3950.00, to 1" in shown and "leaves long 1 ESZ4" in shown


def test_an_old_quote_does_not_price_the_exits(dtc, broker):
    broker.answer(101, SNAPSHOT | {"BidAskDateTime": 1587762000})
    line = f"{MARKET} --target 10pt --stop-loss 8t --dry-run"
    assert "stop 8t from the fill" in dtc(broker, *line.split()).out


@pytest.mark.usefixtures("long_lag")
def test_a_stop_that_is_accepted_and_then_rejected(trade, broker):
    def answer(client, order):
        filling((0, 2, 400000))(client, order)
        if order["OrderType"] != 1:
            later(0.15, client.send, update(8, 9, ServerOrderID="mine-S"))

    broker.on[208] = answer
    broker.answer(305, *batch(position(2)))
    result = trade(f"{MARKET} --stop-loss 4t")
    assert (result.code, "is open and unprotected" in result.err) == (5, True)


def test_close_cancels_the_rest_of_a_partly_filled_entry(trade, venue):
    venue.orders["76"] = WORKING | {
        "ServerOrderID": "76",
        "ClientOrderID": "e",
        "FilledQuantity": 2,
    }
    venue.orders["77"] = STOP | {"ParentServerOrderID": "76"}
    assert (trade("close ESZ4 -y").code, venue.orders, venue.held) == (0, {}, 0)


def test_an_exit_that_could_not_be_cut_down_is_named_first(trade, venue):
    venue.server.answer(204, update(10, 4, ServerOrderID="77", InfoText="no"))
    result = trade("close ESZ4 --quantity 1 -y")
    assert result.err.startswith("error: TAKE CARE: 1 filled, leaving 1, and order 77 for 2")


@pytest.mark.parametrize(("price", "warns"), [(3940, True), (3960, False)])
def test_moving_an_entry_past_its_stop(trade, venue, price, warns):
    venue.orders["76"] = WORKING | {"ServerOrderID": "76", "ClientOrderID": "e"}
    venue.orders["77"] = STOP | {"ParentServerOrderID": "76", "OrderStatus": 3}
    assert ("wrong side" in trade(f"modify 76 --limit {price} --dry-run").err) == warns


def test_close_position_from_a_program(venue):
    with dtccli.connect(port=venue.server.port) as client:
        orders = client.close_position("ESZ4")
    assert [(each.type, each.status) for each in orders] == [
        ("market", "filled"),
        ("stop", "canceled"),
    ]
    assert (venue.held, venue.orders) == (0, {})
