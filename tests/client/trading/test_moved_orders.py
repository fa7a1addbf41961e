"""A change, a cancel or an unanswered order can harm the protection as much as a new order."""

import shlex

import pytest

from dtccli.client.account.lag import lags
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import now
from dtccli.client.symbols import Name
from dtccli.client.trading.actions.entries import fill_is_due_within
from dtccli.model.orders import Order
from dtccli.protocol import messages as m
from tests.support.book import Book
from tests.support.broker import batch, position, sent
from tests.support.results import wait_until
from tests.support.venue import STOP, Venue, later

RESTING = "buy 2 ESZ4 --limit 5895 --target 5910 --stop-loss 5890"
HELD = "buy 2 ESZ4 --market --target 5910 --stop-loss 5890"


@pytest.fixture
def book(broker, config):
    config.touch()
    return Book(broker)


@pytest.fixture
def run(trade, book):
    return lambda line: trade(line, "-y")


@pytest.fixture
def follow(dtc):
    def follow_first_advice(result):
        command = result.err.partition(": dtc ")[2].splitlines()[0]
        followed = dtc(*shlex.split(command), "-y")
        assert (followed.code, "TAKE CARE" in followed.err) == (0, False), followed.err

    return follow_first_advice


def fill_after(book, request_type, order_id, price):
    """Make an order fill just after the server has answered the next request of this type."""
    answer = book.server.on[request_type]

    def answer_and_fill(client, request):
        book.server.on[request_type] = answer
        answer(client, request)
        later(0.03, book.fill, order_id, price)

    book.server.on[request_type] = answer_and_fill


@pytest.mark.parametrize(
    ("request_type", "lines"),
    [
        (204, ["sell 2 ESZ4 --limit 5905", "modify 3 --limit 5899"]),
        (208, ["sell 2 ESZ4 --stop 5901 --open"]),
    ],
)
def test_a_fill_just_after_the_answer_is_waited_for(run, book, monkeypatch, request_type, lines):
    run("buy 2 ESZ4 --market --stop-loss 5890")
    *before, last = lines
    for line in before:
        run(line)
    monkeypatch.setattr("dtccli.client.trading.actions.entries._CROSSING_FILL_LAGS", 10)
    fill_after(book, request_type, "3", 5900)
    assert run(last).err.startswith("TAKE CARE: 2 filled, leaving 0, and order 2 for 2 is still")


def test_a_bracket_that_fills_just_after_the_answer_beyond_its_stop(run, book, monkeypatch):
    monkeypatch.setattr("dtccli.client.trading.actions.entries._CROSSING_FILL_LAGS", 10)
    fill_after(book, 201, "1", 5880)
    assert run(RESTING).err.startswith("TAKE CARE: ESZ4 filled at 5880, which is beyond the stop")


@pytest.mark.parametrize(
    ("side", "terms", "is_awaited"),
    [
        ("buy", {"type": "limit", "limit_price": 5901}, True),
        ("sell", {"type": "limit", "limit_price": 5901}, False),
        ("buy", {"type": "stop", "stop_price": 5901}, False),
        ("sell", {"type": "stop", "stop_price": 5901}, True),
    ],
)
def test_only_a_price_through_the_quote_is_waited_for(side, terms, is_awaited):
    wait = fill_is_due_within(Order(side=side, **terms), 5900, meets_a_stop=True)
    assert bool(wait) == is_awaited


@pytest.mark.parametrize(
    ("price", "words"),
    [(5900, "is open and unprotected, for 1 of it"), (5885, "beyond the stop-loss of 5890")],
)
@pytest.mark.usefixtures("long_lag")
def test_an_entry_that_is_moved_into_a_fill_has_its_stop_checked(run, book, price, words):
    run(RESTING)
    book.orders["3"]["OrderQuantity"] = 1
    fill_after(book, 204, "1", price)
    first_line = run("modify 1 --limit 5901").err.splitlines()[0]
    assert first_line.startswith("TAKE CARE")
    assert words in first_line


@pytest.mark.parametrize(
    ("line", "words", "left"),
    [
        ("cancel 3", "with no stop-loss", []),
        ("modify 3 --quantity 1", "with a stop-loss for only 1", []),
        ("modify 2 --quantity 5", "but its exit 2 is for 5, and could open a position", [2, 2, 2]),
    ],
)
def test_waiting_exits_that_no_longer_fit_their_entry(run, book, follow, line, words, left):
    run(RESTING)
    result = run(line)
    assert result.err.startswith(f"TAKE CARE: entry 1 is working for 2, {words}.")
    follow(result)
    assert [quantity for _, _, quantity, _ in book.working()] == left


@pytest.mark.usefixtures("long_lag")
def test_a_stop_that_fails_as_its_entry_is_moved_is_named_once(run, book):
    run(RESTING)
    book.on_exit_starts = lambda exit: exit.update(OrderStatus=9 if exit["OrderType"] == 3 else 4)
    fill_after(book, 204, "1", 5900)
    assert run("modify 1 --limit 5901").err.splitlines()[0].count("stop 3 was rejected") == 1


@pytest.mark.parametrize("size", [1, 2])
def test_cancelling_the_rest_of_an_entry_whose_exits_have_started(run, book, size):
    book.lag = 0
    run(RESTING)
    book.fill("1", quantity=1)
    for exit_id in ("2", "3"):
        book.orders[exit_id] |= {"OrderStatus": 4, "OrderQuantity": size}
    book._exits_of = lambda order_id: []  # exits that have started outlive their entry
    result = run("cancel 1")
    assert ("could open a position" in result.err) == (size == 2)


def test_the_advice_to_close_leaves_no_target_behind(run, book, follow):
    for line in ("buy 2 ESZ4 --market --stop-loss 5890", "sell 2 ESZ4 --limit 5910"):
        run(line)
    follow(run("cancel 2"))
    assert (book.position(), book.working()) == (0, [])


@pytest.mark.parametrize(
    ("line", "quantity", "words"),
    [
        ("reverse ESZ4", -2, "the new position, short 2 ESZ4 in A, has no stop"),
        ("sell 2 ESZ4 --market", 0, "could open a position: ESZ4 in A is flat"),
    ],
)
def test_an_order_that_fills_without_an_answer(run, book, line, quantity, words):
    def fill_in_silence(client, request):
        book.server.answer(305, *batch(position(quantity)))
        client.send(position(quantity, Unsolicited=1))

    book.lag = 0
    run(HELD)
    book.server.on[208] = fill_in_silence
    result = run(f"{line} --timeout 2")
    assert result.code == 7
    assert words in result.err.splitlines()[0]


def test_a_link_that_fails_during_the_checks_says_that_nothing_was_sent(run, book):
    book.server.on[506] = lambda client, request: client.hang_up()
    result = run("buy 1 ESZ4 --market")
    assert (result.code, sent(book.server)) == (3, [])
    assert result.err.startswith("error: not sent: ")


def test_an_order_that_has_vanished_holds_things_up_for_one_lag():
    held = PositionState("A", Name("ESZ4"), linked_at=now())
    held.allow_for_vanished(2, age=0)
    assert held.unsure_until <= now() + lags()


@pytest.mark.parametrize("has_filled", [True, False])
def test_cancelling_a_stop_that_only_the_journal_calls_waiting(run, trade, book, has_filled):
    entry, _, stop = (order["server_order_id"] for order in run(RESTING).json)
    if has_filled:
        book.server.clients.clear()  # no dtc is running to hear of it
        book.fill(entry)
        wait_until(lambda: book.shown() == 2)
    book.server.answer(300, {"Type": 302, "RejectText": "not supported"})
    result = trade("cancel", stop)
    assert (result.code, "long 2 ESZ4 in A is open and unprotected" in result.err) == (
        0,
        has_filled,
    )


def test_a_wait_on_a_bracket_whose_stop_was_cut_down_is_in_no_doubt(run, trade):
    entry, _, stop = (order["server_order_id"] for order in run(HELD).json)
    run(f"modify {stop} --quantity 1")
    result = trade("wait", entry)
    assert (result.code, "for less than the entry has filled" in result.err) == (5, True)


@pytest.mark.parametrize(("stop", "is_offered"), [("5900.25", False), ("5902", True)])
def test_a_reversal_offers_no_stop_within_the_spread(run, stop, is_offered):
    run(f"sell 1 ESZ4 --market --stop-loss {stop}")
    assert ("as far away as the old one" in run("reverse ESZ4").err) == is_offered


@pytest.mark.parametrize(
    ("news", "expected"),
    [({"OrderUpdateReason": 6}, 1), ({"OrderUpdateReason": 4, "LastFillQuantity": 1}, 2)],
)
def test_a_fill_from_while_the_link_was_down_is_not_counted_twice(news, expected):
    state = AccountState(lambda: "")
    names = {"Symbol": "ESZ4", "TradeAccount": "A"}
    order = {"ServerOrderID": "1", "BuySell": 1, "OrderQuantity": 2, **names}
    with state.changed:
        state.take_update(m.OrderUpdate(OrderUpdateReason=2, **order))
        state.on_new_link()
        state.take_position(m.PositionUpdate(Quantity=1, **names))
        state.take_update(m.OrderUpdate(FilledQuantity=expected, **news, **order))
    assert state.position("A", Name("ESZ4")).expected == expected


@pytest.mark.usefixtures("long_lag")
def test_a_fill_ahead_of_the_first_listing_sizes_the_advice(trade, broker):
    venue = Venue(broker)
    venue.orders["78"] = STOP | {"ServerOrderID": "78", "OrderType": 2, "OrderQuantity": 1}
    asked = []
    broker.on[305] = lambda client, request: asked.append(request)

    def fill_the_target_and_cancel(client, request):
        venue.lag = 0.3
        venue.fill(client, "78")
        venue.cancel(client, request)
        broker.on[305] = venue.list_positions
        for each in asked:
            venue.list_positions(client, each)

    broker.on[203] = fill_the_target_and_cancel
    assert "long 1 ESZ4 in A is open and unprotected" in trade("cancel 77").err
