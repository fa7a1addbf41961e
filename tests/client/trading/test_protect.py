"""`dtc protect` against a scripted broker. ES is at 5900, and so is every position's entry.

PROTECT_ROUNDS=500 plays more of the seeded books.
"""

import os
import shlex
from random import Random

import pytest

import dtccli
from tests.support.book import LIMIT, OPEN, STOP, STOP_LIMIT, Book
from tests.support.broker import sent, update
from tests.support.results import finish, start_process, wait_until
from tests.support.system import send_signal

BRACKET = "buy 2 ESZ4 --market --target 5910 --stop-loss 5890"
WITH_STOP = "buy 2 ESZ4 --market --stop-loss 5890"
QUOTE = {"Type": 104, "BidPrice": 590000, "AskPrice": 590025}


@pytest.fixture
def book(broker, config, monkeypatch):
    config.touch()
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 0.1)
    book = Book(broker)
    book.lag = 0
    return book


@pytest.fixture
def run(trade, book):
    """Runs commands. Returns the last exit code, and its lines but for the lack of quotes."""

    def run_lines(*lines):
        for line in lines:
            result = trade(line, "-y")
            wait_until(lambda: book.shown() == book.position())
        return result.code, [each for each in result.err.splitlines() if "no quote" not in each]

    return run_lines


def types(book):
    return [message["Type"] for message in sent(book.server)]


@pytest.mark.parametrize(
    ("side", "flags", "stop", "target"),
    [
        ("buy", "--stop-loss 8t --target 10pt", 5898, 5910),
        ("sell", "--stop-loss 8t --target 10pt", 5902, 5890),
        ("buy", "--stop-loss entry --target 5,920.00", 5900, 5920),
        ("sell", "--stop-loss entry-2t --target 8t", 5899.5, 5898),
    ],
)
def test_a_bare_position_gets_a_pair_once(run, book, side, flags, stop, target):
    exit_side = "sell" if side == "buy" else "buy"
    assert run(f"{side} 0.7 ESZ4 --market", f"protect ESZ4 {flags}") == (0, [])
    assert book.working() == [(exit_side, "limit", 0.7, target), (exit_side, "stop", 0.7, stop)]
    again = run(f"protect ESZ4 {flags}")
    assert again == (0, ["nothing was sent: the position has its exits already"])
    assert types(book) == [208, 201]


def test_a_brackets_exits_are_moved_and_enlarged_and_entries_stay(run, book):
    run(BRACKET, "buy 1 ESZ4 --market", "sell 2 ESZ4 --stop 5850 --target 5830 --stop-loss 5860")
    run("sell 5 ESZ4 --limit 5950 --open")
    entries = {key: dict(order) for key, order in book.orders.items() if key not in "23"}
    assert run("protect ESZ4 --stop-loss 5895 --target 5920") == (0, [])
    assert types(book)[-2:] == [204, 204]
    assert {("sell", "stop", 3, 5895), ("sell", "limit", 3, 5920)} <= set(book.working())
    assert {key: order for key, order in book.orders.items() if key not in "23"} == entries


def test_a_stop_limit_keeps_its_gap_and_its_lifetime_in_a_new_pair(run, book):
    run("buy 2 ESZ4 --market", "sell 2 ESZ4 --stop 5890 --limit 5889 --tif gtc")
    run("protect ESZ4 --stop-loss 5892")
    assert (book.orders["2"]["Price1"], book.orders["2"]["Price2"]) == (589200, 589100)
    code, lines = run("protect ESZ4 --stop-loss 5894 --target 5910")
    assert (code, "covered twice" in lines[0], types(book)[-2:]) == (0, True, [201, 203])
    stop = book.orders["4"]
    assert (stop["OrderType"], stop["Price2"], stop["TimeInForce"]) == (STOP_LIMIT, 589300, 2)


def test_the_old_stop_stays_if_the_new_pair_is_rejected(run, book):
    run(WITH_STOP)
    book.server.on[201] = lambda client, request: client.send(
        *(update(8, 9, ClientOrderID=request[f"ClientOrderID_{n}"], InfoText="No") for n in "12")
    )
    code, lines = run("protect ESZ4 --stop-loss 5895 --target 5910")
    assert (code, "the old stop stays" in lines[0]) == (5, True)
    assert book.working() == [("sell", "stop", 2, 5890)]


def test_a_first_stop_that_is_rejected_is_said_first(run, book):
    run("buy 2 ESZ4 --market")
    book.server.on[208] = lambda client, request: client.send(
        update(8, 9, ClientOrderID=request["ClientOrderID"], InfoText="No")
    )
    code, lines = run("protect ESZ4 --stop-loss 5895")
    assert (code, lines[0]) == (5, "error: TAKE CARE: long 2 ESZ4 is still unprotected.")


def test_an_old_stop_that_cannot_be_cancelled_is_said_first(run, book):
    run(WITH_STOP)
    book.server.answer(203, update(9, 4, ServerOrderID="2", InfoText="No"))
    code, lines = run("protect ESZ4 --stop-loss 5895 --target 5910")
    assert (code, "TAKE CARE" in lines[0], "could open a position" in lines[0]) == (5, True, True)


def test_nothing_is_placed_for_a_position_that_went_between_two_stages(run, book):
    run(WITH_STOP, "sell 2 ESZ4 --limit 5910")
    book.server.on[203] = lambda *_: book.fill("3")
    code, lines = run("protect ESZ4 --stop-loss 5895 --target 5920")
    assert (code, types(book)[-1]) == (5, 203)
    assert "order 2 for 2 is still working, and could open a position" in lines[0]


def test_a_position_that_lags_its_fill_is_waited_for(book):
    with dtccli.connect(port=book.server.port) as client:
        client.buy(1, "ESZ4", market=True)
        wait_until(client.positions)
        book.lag = 0.3
        client.buy(2, "ESZ4", market=True)
        (stop,) = client.protect("ESZ4", stop_loss="8t")
    assert (stop.quantity, stop.stop_price, stop.status) == (3, 5898, "open")


def test_a_position_that_changes_while_the_user_is_asked(run, trade, book, monkeypatch):
    run("buy 2 ESZ4 --market")
    monkeypatch.setattr("dtccli.cli.app.App.confirm", lambda *_: not book.trade_unheard("sell", 1))
    result = trade("protect ESZ4 --stop-loss 5890")
    assert (result.code, "have just changed" in result.err, book.working()) == (6, True, [])


@pytest.mark.parametrize("can_modify", [0, 1])
@pytest.mark.parametrize(
    ("flags", "code"),
    [("5895", 0), ("5890 --target 5950", 0), ("5880", 6), ("5880 --target 5950", 6)],
)
def test_under_a_halt_only_a_wider_stop_is_refused(run, book, monkeypatch, flags, code, can_modify):
    book.server.logon["OrderCancelReplaceSupported"] = can_modify
    run(WITH_STOP, "buy 1 ESZ4 --market")
    dtccli.connect(port=book.server.port).halt()
    monkeypatch.setenv("DTC_MAX_QUANTITY", "1")
    assert run(f"protect ESZ4 --stop-loss {flags}")[0] == code
    assert sum(size for _, kind, size, _ in book.working() if kind == "stop") == (2 if code else 3)


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--stop-loss 5901", 6, "the stop-loss 5901.00 would fill at once: the bid is 5900.00"),
        ("--stop-loss 8t --target 5899", 6, "the target 5899.00 would fill at once"),
        ("--stop-loss 5890 --target 5880", 6, "must be above the stop"),
        ("--stop-loss 8", 6, "write 8t"),
        ("--stop-loss 8t --target 16", 6, "write 16t"),
        ("--stop-loss 5890.1", 6, "off the tick"),
        ("--trail 0.1pt", 6, "not a whole number of ticks"),
        ("", 2, "say where the stop goes"),
        ("--target 8t", 2, "--target needs --stop-loss"),
        ("--trail 8", 2, "--trail takes a distance"),
        ("--stop-loss 8t --duration 5", 2, "--duration needs --trail"),
        ("--stop-loss 8t --target 8t --quantity 1", 2, "drop --quantity"),
        ("--stop-loss soon", 2, "soon"),
    ],
)
def test_a_slip_sends_nothing(run, book, flags, code, words):
    book.trade_unheard("buy", 2)
    book.server.answer(101, QUOTE)
    wait_until(book.shown)
    result, lines = run(f"protect ESZ4 {flags}")
    assert (result, words in lines[0], types(book)) == (code, True, []), lines


def test_a_target_alone_keeps_the_stop(run, book):
    run(WITH_STOP, "buy 1 ESZ4 --market")
    assert run("protect ESZ4 --target 5910")[0] == 0
    assert book.working() == [("sell", "limit", 3, 5910), ("sell", "stop", 3, 5890)]
    assert run("protect ESZ4 --target 5920") == (0, [])
    assert book.working() == [("sell", "limit", 3, 5920), ("sell", "stop", 3, 5890)]
    assert types(book)[-3:] == [201, 203, 204]


@pytest.mark.parametrize("ability", ["", "OCOOrdersSupported", "OrderCancelReplaceSupported"])
def test_a_target_alone_keeps_each_stop_at_its_own_price(run, book, ability):
    run(BRACKET, "buy 3 ESZ4 --market", "sell 1 ESZ4 --stop 5895")
    code, lines = run("protect ESZ4 --target 5920")
    assert (code, "a part of ESZ4 has no stop" in lines[0]) == (2, True)
    run("sell 2 ESZ4 --stop 5880 --limit 5879")
    stops = [order for order in book.working() if order[1] != "limit"]
    book.server.logon[ability] = 0
    assert run("protect ESZ4 --target 5920")[0] == 0
    targets = [order for order in book.working() if order[1] == "limit"]
    assert book.working() == targets + stops
    assert (sum(each[2] for each in targets), {each[3] for each in targets}) == (5, {5920})
    assert "nothing was sent" in run("protect ESZ4 --target 5920")[1][0]


def test_there_must_be_a_position(run):
    assert run("protect ESZ4 --stop-loss 8t")[0] == 6


def test_a_dry_run_shows_the_requests_in_their_order(run, dtc, trade, book):
    run(WITH_STOP, "sell 1 ESZ4 --limit 5910")
    line = "protect ESZ4 --stop-loss 5895 --target 5920 --dry-run"
    shown = dtc(book.server, "--format", "table", *line.split()).out
    labels = [each.split()[0] for each in shown.splitlines()]
    assert labels[2:8] == ["position", "cancel", "place", "or", "cancel", "warning"]
    rows = [(row["type"], row["status"], row["wire_price1"]) for row in trade(line).json]
    assert rows == [("stop", "dry_run", 589500), ("limit", "dry_run", 592000)]
    assert types(book) == [208, 208, 208]


@pytest.mark.parametrize("step", [1, -1])
def test_the_advice_puts_back_just_what_was_lost(run, dtc, book, step):
    run("buy 6 ESZ4 --market", "sell 1 ESZ4 --stop 5895", "sell 1 ESZ4 --stop 5890")
    run("sell 2 ESZ4 --stop 5890", "sell 1 ESZ4 --stop 5880 --limit 5879 --tif gtc")
    before = book.working()
    advice = [line for line in run("cancel 4 5")[1] if "dtc protect" in line]
    for line in advice[::step] * 2:
        assert dtc(*shlex.split(line.partition(": dtc ")[2]), "-y").code == 0
    assert (book.working(), 204 in types(book)) == (before, False)


class Cover:
    """Notes what the stops and the targets add up to, after each request that the broker gets."""

    def __init__(self, book):
        self._book = book
        self.history = [self.sizes()]
        for number in (201, 203, 204, 208):
            book.server.on[number] = self._noting(book.server.on[number])

    def exits(self, *kinds):
        orders = self._book.orders.values()
        return [o for o in orders if o["OrderType"] in kinds and o["OpenOrClose"] != 1]

    def sizes(self):
        groups = (self.exits(STOP, STOP_LIMIT), self.exits(LIMIT))
        return [round(sum(order["OrderQuantity"] for order in each), 9) for each in groups]

    def _noting(self, handle):
        def handle_and_note(client, request):
            with self._book._lock:
                handle(client, request)
                self.history.append(self.sizes())

        return handle_and_note


def deal_orders(book, random, direction, unit, can_link):
    """Put some exits in the book as another program would, and an entry on the same side."""

    def add(kind, quantity, away, **more):
        price = 590000 + direction * away * 100
        request = {"Symbol": "ESZ4", "TradeAccount": "A", "TimeInForce": 1, "OpenOrClose": 0}
        request |= {"ClientOrderID": f"theirs-{len(book.orders)}", "Quantity": quantity}
        request |= {"OrderType": kind, "BuySell": 2 if direction > 0 else 1, "Price1": price}
        request["Price2"] = price - direction * 100 if kind == STOP_LIMIT else 0
        return book._add(request | more, status=OPEN)

    shapes = ["stop", "stop", "target", "pair", "pair"][: 5 if can_link else 3]
    for shape in random.choices(shapes, k=random.randint(0, 3)):
        quantity = round(unit * random.randint(1, 3), 9)
        legs = []
        if shape != "target":
            legs.append(add(random.choice((STOP, STOP_LIMIT)), quantity, -random.randint(9, 11)))
        if shape != "stop":
            legs.append(add(LIMIT, quantity, random.randint(19, 21)))
        if shape == "pair":
            for leg, other in (legs, legs[::-1]):
                leg["OCOLinkedOrderServerOrderID"] = other["ServerOrderID"]
    return add(STOP, 5, -50, OpenOrClose=1)


@pytest.mark.parametrize("seed", range(int(os.environ.get("PROTECT_ROUNDS", 30))))
def test_no_message_uncovers_the_position_or_covers_it_twice_unannounced(book, seed):
    random = Random(seed)
    can_link = random.random() < 0.75
    book.server.logon["OCOOrdersSupported"] = int(can_link)
    book.server.logon["OrderCancelReplaceSupported"] = int(random.random() < 0.7)
    direction = random.choice((1, -1))
    unit = random.choice((1, 0.1))
    held = round(unit * random.randint(1, 5), 9)
    book.trade_unheard("buy" if direction > 0 else "sell", held)
    wait_until(book.shown)
    entry = deal_orders(book, random, direction, unit, can_link)
    entry_before = dict(entry)
    wanted = {"stop_loss": "10pt", "target": random.choice(("20pt", None))}
    cover = Cover(book)

    notices = []
    with dtccli.connect(port=book.server.port, notify=notices.append) as client:
        client.protect("ESZ4", **wanted, dry_run=True)
        announced = " ".join(notices)
        client.protect("ESZ4", **wanted)
        requests = types(book)
        client.protect("ESZ4", **wanted)
    assert types(book) == requests
    assert not any("TAKE CARE" in notice for notice in notices)

    stops_before, targets_before = cover.history[0]
    stops, targets = zip(*cover.history, strict=True)
    assert min(stops) >= min(stops_before, held)
    if "covered twice" not in announced:
        assert max(stops) <= max(stops_before, held)
        assert max(targets) <= max(targets_before, held)
    assert stops[-1] == held
    assert {o["Price1"] for o in cover.exits(STOP, STOP_LIMIT)} == {590000 - direction * 1000}
    if wanted["target"]:
        assert targets[-1] == held
        assert {o["Price1"] for o in cover.exits(LIMIT)} == {590000 + direction * 2000}
    is_linked = all("OCOLinkedOrderServerOrderID" in order for order in cover.exits(LIMIT))
    assert is_linked != ("not linked" in announced)
    assert is_linked or not (can_link and wanted["target"])
    assert book.orders[entry["ServerOrderID"]] == entry_before


def test_an_old_stop_that_may_have_stayed_is_named(run, book):
    run(WITH_STOP)
    del book.server.on[203]
    code, lines = run("protect ESZ4 --stop-loss 5895 --target 5920 --timeout 0.5")
    assert (code, "TAKE CARE: ESZ4 may be covered twice" in lines[0]) == (7, True)
    assert any(line.startswith("To cancel the old stop: dtc cancel 2") for line in lines)


def test_a_signal_does_not_leave_the_position_covered_twice(run, book):
    run(WITH_STOP)
    place_pair = book.server.on.pop(201)
    line = "protect ESZ4 --stop-loss 5895 --target 5920 -y"
    process = start_process("--port", book.server.port, *line.split())
    wait_until(lambda: book.server.got(201))
    send_signal(process, "SIGINT")
    listings = len(book.server.got(300))
    wait_until(lambda: len(book.server.got(300)) > listings)
    place_pair(None, book.server.got(201)[0])
    assert finish(process).code == 130
    assert book.working() == [("sell", "limit", 2, 5920), ("sell", "stop", 2, 5895)]
