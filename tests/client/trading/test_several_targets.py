"""An order with several targets goes as one bracket for each."""

from decimal import Decimal

import pytest

import dtccli
from dtccli.client.trading.executor import Executor
from dtccli.model.ticket import make_ticket
from tests.support.book import Book
from tests.support.broker import sent, update
from tests.support.results import finish, start_process, wait_until

EXITS = "--target 8t --target 16t --stop-loss 8t"
BUY = f"buy 3 ESZ4 --limit 5890 {EXITS} -y --client-order-id mine"


@pytest.fixture
def book(broker):
    return Book(broker)


@pytest.mark.parametrize(
    ("side", "quantity", "targets", "parts"),
    [
        ("buy", 3, ["16t", "8t"], [(1, 5894), (2, 5892)]),
        ("sell", 5, [5880, "4t", "2pt"], [(1, 5880), (3, 5889), (1, 5888)]),
        ("buy", 6, ["1@4t", "8t", "12t"], [(1, 5891), (3, 5892), (2, 5893)]),
        ("buy", 3, ["1@8t", "2@5900"], [(1, 5892), (2, 5900)]),
        ("buy", "0.5", ["8t", "16t"], [("0.25", 5892), ("0.25", 5894)]),
        ("buy", "0.1", ["4t", "8t", "12t"], [("0.04", 5891), ("0.03", 5892), ("0.03", 5893)]),
    ],
)
def test_the_split(trade, book, side, quantity, targets, parts):
    flags = [f"--target={target}" for target in targets]
    orders = trade(f"{side} {quantity} ESZ4 --limit 5890 --stop-loss 8t --dry-run", *flags).json
    found = [(Decimal(str(each["quantity"])), each["limit_price"]) for each in orders[1::3]]
    assert found == [(Decimal(size), price) for size, price in parts]


@pytest.mark.parametrize(
    "targets",
    ["2@8t", "2@8t 2@16t", "3@8t 16t", "4@8t 16t", "1t 2t 3t 4t", "0@8t 16t", "@8t", "2@"],
)
def test_a_split_that_does_not_add_up(trade, book, targets):
    flags = [f"--target={target}" for target in targets.split()]
    result = trade("buy 3 ESZ4 --limit 5890 --stop-loss 8t -y", *flags)
    assert (result.code, sent(book.server)) == (2, [])


@pytest.mark.parametrize("target", ["8t", ["8t"], ["8t", "8t"], "3@8t"])
def test_one_target_keeps_its_fingerprint(target):
    ticket = make_ticket("buy", 3, "ESZ4", limit=5890, target=target, stop_loss=5880)
    assert ticket.fingerprint == "buy|3|ESZ4|limit|day|5890|||8t|5880"


def test_the_server_holds_each_part_and_a_retry_sends_nothing(trade, book):
    first = trade(BUY)
    assert book.working() == [
        ("buy", "limit", 1, 5890),
        ("buy", "limit", 2, 5890),
        ("sell", "limit", 1, 5894),
        ("sell", "limit", 2, 5892),
        ("sell", "stop", 1, 5888),
        ("sell", "stop", 2, 5888),
    ]
    assert [pair["ParentTriggerClientOrderID"] for pair in book.server.got(201)] == [
        "mine",
        "mine-P2",
    ]
    again = trade(BUY)
    assert (first.code, again.code, again.json) == (0, 0, first.json)
    assert (trade(BUY.replace("16t", "20t")).code, len(sent(book.server))) == (6, 4)


@pytest.mark.parametrize("limit", ["DTC_MAX_QUANTITY", "DTC_MAX_POSITION"])
def test_the_limits_see_the_whole_order(trade, book, monkeypatch, limit):
    monkeypatch.setenv(limit, "2")
    assert (trade(BUY).code, sent(book.server)) == (6, [])


def test_it_counts_as_one_order(trade, book, monkeypatch):
    monkeypatch.setenv("DTC_MAX_ORDERS_PER_MINUTE", "2")
    other = "buy 1 ESZ4 --limit 5880 -y"
    assert [trade(line).code for line in (BUY, other, other)] == [0, 0, 6]


def test_a_rejected_part(trade, book):
    for number in (208, 201):

        def reject_the_second(client, request, take=book.server.on[number]):
            ids = [value for key, value in request.items() if key.startswith("ClientOrderID")]
            if "P2" in ids[0]:
                client.send(*(update(8, 9, ClientOrderID=i, InfoText="No margin") for i in ids))
            else:
                take(client, request)

        book.server.on[number] = reject_the_second
    for result in (trade(BUY), trade(BUY)):
        assert result.code == 5
        assert "part 2 of 2, for 1: the server rejected order mine-P2: No margin" in result.err
        assert "part 1 of 2, for 2: order mine is open" in result.err
        assert "TAKE CARE" not in result.err
    assert len(book.working()) == 3


def test_a_later_part_that_loses_its_stop(trade, book):
    def reject_the_stop(exit):
        if exit["ClientOrderID"] == "mine-P2-S":
            exit["OrderStatus"] = 9
            del book.orders[exit["ServerOrderID"]]

    book.on_exit_starts = reject_the_stop
    result = trade(
        "buy 3 ESZ4 --market --target 5910 --target 5920 --stop-loss 5890 -y --client-order-id mine"
    )
    assert result.code == 5
    assert "long 3 ESZ4 in A is open and unprotected, for 1 of it" in result.err.splitlines()[0]


def test_wait_is_for_every_part(trade, book):
    process = start_process("--port", book.server.port, "--json", *BUY.split(), "--wait")
    wait_until(lambda: len(book.orders) == 6)
    book.fill("1")
    waited = trade(BUY, "--max-wait", "0")
    assert (waited.code, process.poll()) == (8, None)
    assert "TAKE CARE" not in waited.err
    book.fill("4")
    result = finish(process)
    assert (result.code, [each["filled"] for each in result.json[::3]]) == (0, [2, 1])


def test_a_market_entry_with_distances_and_no_quote(book):
    with dtccli.connect(port=book.server.port) as client:
        entry = client.buy(3, "ESZ4", market=True, target=["8t", "16t"], stop_loss="8t")
    assert (entry.status, book.position()) == ("filled", 3)
    assert book.working() == [
        ("sell", "limit", 1, 5904),
        ("sell", "limit", 2, 5902),
        ("sell", "stop", 1, 5898),
        ("sell", "stop", 2, 5898),
    ]


def test_the_preview_in_the_shell(dtc, book):
    line = "buy 3 ESZ4 @ 5890 target 2@8t target 16t stop-loss 8t"
    shown = dtc(book.server, "--format", "table", "shell", "--dry-run", "-c", line).out
    lines = [" ".join(each.split()) for each in shown.splitlines()]
    assert {
        "order BUY 3 ESZ4 limit 5890.00, day, in 2 parts",
        "part 2 BUY 1 ESZ4 limit 5890.00, day",
        "target SELL 1 ESZ4 limit 5894.00, day",
        "risk 300.00 USD in all",
        "reward 400.00 USD in all",
    } <= set(lines)


@pytest.mark.parametrize("targets", ["5910 --target 8t", "8t --target 5910"])
def test_a_moved_price_is_told_beside_a_distance(trade, book, targets):
    book.on_exit_starts = lambda exit: exit.update(Price1=exit["Price1"] - 200)
    pair = book.server.on[201]

    def fill_at_once(client, request):
        pair(client, request)
        book.fill("4" if "P2" in request["ClientOrderID_1"] else "1", 5898)

    book.server.on[201] = fill_at_once
    result = trade(f"buy 2 ESZ4 --limit 5900 --target {targets} --stop-loss 40t --wait -y")
    moves = {line for line in result.err.splitlines() if "moved" in line}
    assert moves == {"warning: the server moved the target from 5910 to 5908"}


def after_each_bracket(book, act):
    """Call `act` with each part's entry, as soon as the server has that part."""
    take_pair = book.server.on[201]

    def take_and_act(client, request):
        take_pair(client, request)
        act("4" if "P2" in request["ClientOrderID_1"] else "1")

    book.server.on[201] = take_and_act


@pytest.mark.parametrize(
    ("fills", "held", "stops"),
    [
        ({"1": ["1"], "4": ["4"]}, 3, [1, 2]),
        ({"1": ["1", "2"], "4": ["4"]}, 1, [1]),
        ({"1": ["1", "3"], "4": ["4", "6"]}, 0, []),
        ({"1": ["1"], "4": ["2"]}, 0, [1]),
    ],
    ids=["both enter", "first at its target", "both stopped out", "second still rests"],
)
def test_fills_that_race_the_later_parts(trade, book, fills, held, stops):
    after_each_bracket(book, lambda entry: [book.fill(each) for each in fills[entry]])
    result = trade(BUY)
    assert (result.code, "TAKE CARE" in result.err, book.position()) == (0, False, held)
    assert [size for _, kind, size, _ in book.working() if kind == "stop"] == stops
    filled = {row["server_order_id"] for row in result.json if row["status"] == "filled"}
    assert filled >= set(fills["1"])


@pytest.mark.parametrize(
    ("line", "prices"),
    [
        ("buy 3 ESZ4 --stop 5910", (5912, 5914, 5908)),
        ("sell 3 ESZ4 --stop 5890", (5888, 5886, 5892)),
        ("buy 3 ESZ4 --stop 5910 --limit 5911", (5912, 5914, 5908)),
    ],
)
def test_a_stop_entry_in_parts(trade, book, line, prices):
    near, far, stop = prices
    after_each_bracket(book, book.fill)
    result = trade(f"{line} {EXITS} --wait -y --client-order-id mine")
    assert (result.code, "TAKE CARE" in result.err, abs(book.position())) == (0, False, 3)
    assert {order[1:] for order in book.working()} == {
        ("limit", 2, near),
        ("limit", 1, far),
        ("stop", 2, stop),
        ("stop", 1, stop),
    }


def test_a_part_that_is_stopped_out_while_the_next_gets_its_exits(trade, book):
    def stop_out_the_first(entry):
        if entry == "4":
            book.fill(next(k for k, o in book.orders.items() if o["ClientOrderID"] == "mine-S"))

    after_each_bracket(book, stop_out_the_first)
    result = trade(f"buy 3 ESZ4 --market {EXITS} -y --client-order-id mine")
    assert (result.code, "TAKE CARE" in result.err, book.position()) == (0, False, 1)
    assert book.working() == [("sell", "limit", 1, 5904), ("sell", "stop", 1, 5898)]


def test_wait_gives_a_fill_that_comes_just_after_the_acceptance(book, monkeypatch):
    report = Executor._report

    def fill_and_report(executor, action, conclusion):
        if "1" in book.orders:
            book.fill("1")
            wait_until(lambda: action.orders[0].has_ended)
        return report(executor, action, conclusion)

    monkeypatch.setattr(Executor, "_report", fill_and_report)
    with dtccli.connect(port=book.server.port) as client:
        order = client.buy(1, "ESZ4", limit=5890, wait=True)
    assert (order.status, order.filled) == ("filled", 1)
