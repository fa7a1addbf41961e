"""The keys that need no cursor, and what dtc manages behind the ladder."""

import pytest

from dtccli.ui.screens.keyboard import Press
from tests.support.book import Book
from tests.support.broker import sent
from tests.support.ladder import ESCAPE, LadderDriver, Quotes

KEYS = "LH<>UET"


def has_done(ladder, words):
    """Tell whether every request has ended, and a frame drawn after that has these words."""
    has_ended = not ladder.view.is_in_doubt
    ladder.draw()
    return has_ended and words in ladder.text


@pytest.fixture
def book(broker):
    """It is flat, and the market is 5900.00 bid, 5900.25 ask. Market orders fill at 5900."""
    made = Book(broker)
    made.lag = 0
    made.quotes = Quotes(broker, 5900)
    return made


@pytest.fixture
def long(book, cleanup):
    """An armed ladder that is long 2, with its stop at 5898."""
    ladder = cleanup.enter_context(LadderDriver(book.server, stop_loss="8t", size=(40, 100)))
    ladder.arm()
    ladder.press("2", "QTY 2")
    ladder.press("L", lambda: has_done(ladder, "LONG 2 at") and " 2 STP " in ladder.text)
    assert book.working() == [("sell", "stop", 2, 5898)]
    return ladder


def test_every_key_has_the_guards(long, book):
    before = len(sent(book.server))
    for key in KEYS:
        long.press(ESCAPE + key, f"{key} with Alt")
        long.send(key, after=0.5)
        long.wait_for(f"{key} again so soon")
    long.press("3L", "that quantity was not on the screen")
    long.press("LH", "pasted text")
    for key in KEYS:
        long.press(ESCAPE, lambda: "nothing sent" not in long.text)
        long.press(key, "nothing sent: disarmed")
    long.send("A")
    long.press("U", "did not say that it was armed")
    assert len(sent(book.server)) == before


@pytest.mark.parametrize("key", "bL<U")
def test_a_key_that_was_held_up_sends_nothing(book, key):
    with LadderDriver(book.server) as ladder:
        ladder.arm()
        ladder.view.on_presses([Press(key, earliest=100, latest=102)])
        ladder.wait_for("the terminal held that key up")
    assert not sent(book.server)


def test_joining_never_crosses_the_market(book):
    with LadderDriver(book.server) as ladder:
        ladder.arm()
        ladder.press("<", "BUY 1 ESZ4 limit 5900.00: open")
        ladder.press(">", "SELL 1 ESZ4 limit 5900.25: open")
        book.quotes.move(5899)
        ladder.wait_for(lambda: ladder.view._market.snapshot().bid == 5899 * 4, draws=False)
        ladder.press("<", "BUY 1 ESZ4 limit 5899.00: open")
        book.quotes.move(5950)
        ladder.wait_for(" market")
        ladder.press("<", "the bid was not on the screen")
        for key in "UET":
            ladder.press(key, "the screen showed no position")
    assert len(sent(book.server)) == 3


def test_a_market_order_against_the_position_cuts_its_stop(long, book):
    long.press("3", "QTY 3")
    long.press("H", "would turn the position round")
    long.press("1", "QTY 1")
    long.press("H", lambda: has_done(long, "LONG 1 at"))
    assert long.lines[-2].endswith("at the market to close: filled")
    assert book.working() == [("sell", "stop", 1, 5898)]


def test_a_reversal_gets_its_stop(long, book):
    long.press("U", lambda: has_done(long, "SHORT 2 at"))
    assert (book.position(), book.working()) == (-2, [("buy", "stop", 2, 5902)])
    assert "TAKE CARE" not in long.text


def test_a_reversal_whose_stop_is_refused_is_an_alarm(long, book):
    book.quotes.move(5905)
    long.wait_for("+525.00")
    long.press("U", "TAKE CARE: the position was reversed, but its exits failed")
    assert (book.position(), book.working()) == (-2, [])
    (alarm,) = long.view.alarms
    assert "\n" not in alarm.lines[0]


@pytest.mark.parametrize(
    ("first", "second", "position"), [("U", "L", -2), ("H", "L", 0), ("L", "H", 2)]
)
def test_no_entry_goes_while_it_might_turn_out_to_close(long, book, first, second, position):
    if first == "L":
        long.press("H", lambda: has_done(long, " flat "))
    held_up = []
    take_order = book.server.on[208]
    book.server.on[208] = lambda *asked: held_up.append(asked)
    long.press(first, lambda: held_up)
    long.press(second, "the position is about to change")
    book.server.on[208] = take_order
    (asked,) = held_up
    take_order(*asked)
    long.wait_for(lambda: not long.view.is_in_doubt)
    assert book.position() == position
    assert sum(left for _, _, left, _ in book.working()) == abs(position)


def test_a_reversal_in_doubt_says_that_no_stop_followed(book):
    book.trade_unheard("buy", 1)
    with LadderDriver(book.server, stop_loss="8t", size=(40, 100), timeout=1) as ladder:
        ladder.wait_for("LONG 1 at")
        ladder.arm()
        book.server.on[208] = lambda client, request: client.hang_up()
        ladder.press("U", "OUTCOME UNKNOWN")
        assert "No new stop has been sent" in ladder.text


def test_a_key_for_a_position_that_is_changing_is_refused_aloud(long, book):
    book.lag = 60
    long.press("L", "position changing to +4")
    long.press("E", "not sent: the position was changing")


def test_a_stop_that_outlives_its_position_is_flagged(long, book):
    assert "EXITS LEFT OVER" not in long.text
    long.press(">", lambda: has_done(long, " 2 TGT "))
    book.fill(max(book.orders))
    long.wait_for("flat   EXITS LEFT OVER")


def test_an_alarm_goes_once_a_key_has_mended_its_cause(long, book, monkeypatch):
    monkeypatch.setattr("dtccli.ui.ladder.sender._LOST_STOP_DELAY", 0)
    (stop_id,) = book.orders
    book.server.on[203](None, {"ServerOrderID": stop_id})
    long.wait_for("has lost a stop")
    long.press(">", lambda: has_done(long, " 2 TGT "))
    assert long.view.alarms
    long.press("T", lambda: has_done(long, "TRAILING"))
    assert not long.view.alarms


@pytest.mark.parametrize("size", [(6, 80), (24, 30)])
def test_a_terminal_that_hides_the_terms_does_not_trade(long, book, size):
    before = len(sent(book.server))
    long.size = size
    for key in KEYS + "bsm":
        long.wait_for("too small to trade")
        long.send(key)
        assert not long.view.is_in_doubt
    assert len(sent(book.server)) == before


def test_no_key_acts_on_a_position_that_was_not_shown(long, book):
    book.trade_unheard("buy", 1)
    long.wait_for(lambda: long.view._account.holdings.quantity == 3, draws=False)
    long.press("U", "no longer the one that was on the screen")
    assert book.position() == 3


def test_disarming_withdraws_a_reversal(long, book):
    held_up = []
    list_positions = book.server.on[305]
    book.server.on[305] = lambda *asked: held_up.append(asked)
    long.press("U", lambda: held_up)
    long.send("A")
    book.server.on[305] = list_positions
    for asked in held_up:
        list_positions(*asked)
    long.wait_for("it was withdrawn")
    assert (book.position(), book.working()) == (2, [("sell", "stop", 2, 5898)])


def test_break_even_and_a_trail_only_tighten(long, book):
    book.quotes.move(5901)
    long.wait_for("+125.00 USD")
    long.press("E", "stop to break-even: open")
    assert book.working() == [("sell", "stop", 2, 5900)]
    long.press("T", "TRAILING 8t")
    long.view.on_leave()
    book.quotes.move(5904)
    long.wait_for(lambda: book.working() == [("sell", "stop", 2, 5902)], draws=False)
    long.view.on_show()
    long.wait_for("disarmed (A)")
    long.arm()
    long.press("T", "the stop stays at 5902.00")
    long.wait_for(lambda: "TRAILING" not in long.text)
    long.press("E", "would be moved back")
    assert book.working() == [("sell", "stop", 2, 5902)]


def test_without_a_stop_loss_a_trail_keeps_the_stops_distance(book):
    book.trade_unheard("sell", 1)
    with LadderDriver(book.server) as ladder:
        ladder.wait_for("SHORT 1 at")
        ladder.arm()
        ladder.press("T", "there is no stop to trail")
        ladder.press(ESCAPE, lambda: "no stop to trail" not in ladder.text)
        ladder.move(6)
        ladder.press("B", lambda: " 1 STP " in ladder.text and ": open" in ladder.text)
        ladder.press("T", "TRAILING 5t")
    ladder.wait_for_notice("has ended: the stop stays at 5901.50")


def test_a_ladder_that_is_out_of_sight_still_raises_an_alarm(long, book, monkeypatch):
    monkeypatch.setattr("dtccli.ui.ladder.sender._LOST_STOP_DELAY", 0)
    long.wait_for(" 2 STP ")
    long.view.on_leave()
    (stop_id,) = book.orders
    book.server.on[203](None, {"ServerOrderID": stop_id})
    long.wait_for_notice("TAKE CARE: the position has lost a stop")
    assert long.view.alarms


def test_entries_with_a_stop_loss_alone(book):
    with LadderDriver(book.server, stop_loss="8t", size=(24, 100)) as ladder:
        ladder.arm()
        for count in ("1 stop", "2 stops", "3 stops"):
            ladder.move(-1)
            ladder.press("b", f"dtc holds {count}")
        ladder.wait_for(lambda: ladder.text.count(" 1 LMT ") == 3)
        ladder.press("c", "dtc holds 2 stops")
        ladder.view.on_leave()
        book.fill("1")
        ladder.wait_for(lambda: ("sell", "stop", 1, 5897.75) in book.working(), draws=False)
    assert book.working() == [("sell", "stop", 1, 5897.75)]
    ladder.wait_for_notice("no stop-loss could have followed")
    assert not ladder.view.is_in_doubt


def test_an_entry_that_was_moved_is_reported_at_its_new_price(book):
    with LadderDriver(book.server, stop_loss="8t") as ladder:
        ladder.arm()
        ladder.press("b", lambda: "dtc holds 1 stop" in ladder.text and " 1 LMT " in ladder.text)
        (request,) = ladder.view._trader.sender.requests
        ladder.press("m", "moving")
        ladder.move(-4)
        price = ladder.cursor
        ladder.press("m", f"to {price:.2f}: open")
        book.fill("1")
        ladder.wait_for(lambda: request.has_ended)
    assert request.result == f"BUY 1 ESZ4 limit {price:.2f} with a stop: filled"


def test_cancel_all_does_not_wait_for_an_entry_that_rests(book):
    with LadderDriver(book.server, stop_loss="8t") as ladder:
        ladder.arm()
        ladder.press("b", lambda: book.orders)
        ladder.press("C", lambda: not (book.orders or ladder.view.is_in_doubt))
        assert "ATTENTION" not in ladder.text


def test_several_targets(book):
    with LadderDriver(book.server, "2@4t", "8t", stop_loss="6t") as ladder:
        ladder.arm()
        assert "QTY 3  ESZ4  A  target 2@4t 8t  stop 6t" in ladder.text
        ladder.press("b", lambda: "(3 STP)" in ladder.text and " 3 LMT " in ladder.text)
        assert ladder.row("5901.00") == "5901.00 (2 TGT)"
        assert ladder.row("5902.00") == "5902.00 (1 TGT)"
