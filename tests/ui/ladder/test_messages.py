"""Messages are shown whole and once, in the ladder's words, and move no price."""

import ast

import pytest
from rich.text import Text

from dtccli.client.trading.plan import _STANDING_WARNINGS
from dtccli.ui import messages
from dtccli.ui.grid import wrap
from dtccli.ui.ladder.sender import _LADDER_WORDS
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.screens.screen import _Notices, draw_frame
from dtccli.ui.screens.status import StatusLine
from tests.support.book import Book
from tests.support.broker import sent
from tests.support.ladder import ESCAPE, LadderDriver, Quotes
from tests.support.shared import ROOT

LONG = " ".join(f"word{number}" for number in range(30))


@pytest.fixture
def book(broker):
    made = Book(broker)
    made.lag = 0
    made.quotes = Quotes(broker, 5900)
    return made


@pytest.fixture
def ladder(book, cleanup):
    """An armed ladder at 80x24 that gives each entry a stop."""
    made = cleanup.enter_context(LadderDriver(book.server, stop_loss="4t"))
    made.sender = made.view._trader.sender
    made.arm()
    return made


@pytest.fixture
def trailing(ladder, monkeypatch):
    monkeypatch.setattr("dtccli.ui.ladder.sender._LOST_STOP_DELAY", 0)
    ladder.press("L", lambda: "LONG 1 at" in ladder.text and not ladder.sender.requests)
    ladder.draw()
    ladder.press("T", lambda: "TRAILING" in ladder.text and not ladder.sender.requests)
    return ladder


def words_of(lines):
    return " ".join(" ".join(lines).split())


@pytest.mark.parametrize("words", [LONG, "x" * 50, "a " + "幅" * 30 + " b"])
def test_wrapping_loses_nothing(words):
    lines = wrap(Text(words), 20)
    assert max(line.cell_len for line in lines) <= 20
    assert "".join(line.plain for line in lines).replace(" ", "") == words.replace(" ", "")


@pytest.mark.parametrize("ticks", [-1, -8])
def test_long_news_is_whole_and_its_rows_take_no_click(ladder, book, ticks):
    ladder.move(ticks)
    before = ladder.lines
    ladder.view.on_notice(LONG)
    ladder.draw()
    assert LONG in words_of(ladder.lines)
    assert ladder.line_of("5900.00") == before.index(ladder.lines[ladder.line_of("5900.00")])
    assert ladder.cursor == 5900 + ticks / 4
    ladder.send(f"\x1b[<0;{before[3].index('BID') + 1};{ladder.line_of('word15') + 1}M")
    assert not (ladder.sender.requests or sent(book.server))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_notices_and_a_long_status_are_whole_and_move_no_price(ladder, count, monkeypatch):
    trader = ladder.view._trader
    status = StatusLine(trader._order_connection, trader.settings)

    def frame(*notices):
        return [line.plain for line in draw_frame(ladder.view, status, notices, 80, 24)]

    ladder.move(-8)
    before = frame()
    remarks = ["market halted by the exchange", "DELAYED", "UNSCALED", "NO DEPTH"]
    monkeypatch.setattr(ladder.view, "remarks", lambda: remarks)
    lines = frame(*[LONG] * count)
    assert len(lines) == 24
    assert words_of(lines).count(LONG) == count
    assert all(remark in words_of(lines) for remark in remarks)
    assert lines[4:9] == before[4:9]
    ladder.send("b")
    assert ladder.sender.news == "nothing sent: the cursor's price was not on the screen"
    assert frame()[4:9] == before[4:9]


def test_an_alert_that_is_longer_than_the_screen_is_read_in_parts(ladder):
    ladder.sender.alert(*(f"advice {number}." for number in range(20)))
    ladder.wait_for("Esc shows more")
    first_part = ladder.text
    ladder.press(ESCAPE, "Esc dismisses")
    assert all(f"advice {number}." in first_part + ladder.text for number in range(20))
    ladder.press(ESCAPE, lambda: "advice" not in ladder.text)


def test_what_the_header_has_no_room_for_stands_under_the_ladder(trailing):
    trailing.size = (24, 40)
    trailing.draw()
    assert "TRAILING" not in trailing.lines[2]
    assert "TRAILING 4t" in words_of(trailing.lines[4:])


def test_the_warning_of_a_stop_loss_alone_comes_once(ladder, cleanup):
    cleanup.enter_context(messages.diverted(ladder.view.on_notice))
    ladder.press("b", "with a stop: open")
    assert "and what fills then has no stop." in words_of(ladder.lines)
    assert "--" not in ladder.text
    ladder.press(ESCAPE, lambda: "warning" not in ladder.text)
    ladder.move(-1)
    ladder.press("b", "dtc holds 2 stops")
    assert "warning" not in ladder.text


def test_a_panel_keeps_off_the_stop(ladder):
    ladder.press("L", " 1 STP ")
    ladder.sender.alert(*["advice"] * 5)
    ladder.wait_for("advice")
    assert " 1 STP " in ladder.text


def test_a_refusal_names_no_flag(book):
    book.server.answer(101, {"Type": 103, "RejectText": "not allowed"})
    book.trade_unheard("buy", 1)
    with LadderDriver(book.server, stop_loss="4t") as ladder:
        ladder.wait_for("LONG 1 at")
        ladder.arm()
        ladder.press("T", "a trail needs live quotes")
        assert "--" not in ladder.text


def test_a_click_that_was_held_up_is_refused_aloud(ladder, book):
    place = {"column": ladder.lines[3].index("BID"), "line": ladder.line_of("5899.00")}
    ladder.view.on_presses([Press("click", earliest=100, latest=102, **place)])
    ladder.wait_for("the terminal held that click up")
    assert not sent(book.server)


def test_a_drag_says_what_it_left_behind(book):
    with LadderDriver(book.server) as ladder:
        ladder.arm()
        ladder.press("b", " 1 LMT ")
        ladder.press("b", " 2 LMT ")
        ladder.mouse(0, "BUY", "5900.00")
        ladder.mouse(0, "BUY", "5899.75", "m")
        ladder.wait_for("to 5899.75, leaving 1 order behind: open")


def cancel_the_stop_elsewhere(book):
    (stop_id,) = book.orders
    book.server.on[203](None, {"ServerOrderID": stop_id})


@pytest.mark.parametrize("canceller", ["another program", "the ladder"])
def test_a_stop_that_is_cancelled_under_a_trail_gives_one_alert(trailing, book, canceller):
    if canceller == "the ladder":
        trailing.send("C")
    else:
        cancel_the_stop_elsewhere(book)
    trailing.wait_for(lambda: not trailing.sender.trail)
    trailing.draw()
    (alert,) = trailing.sender.alerts
    assert alert.is_about_protection
    assert "it has no stop to move" in alert.lines[-1]


def test_a_lost_stop_that_was_dismissed_does_not_come_back(trailing, book):
    cancel_the_stop_elsewhere(book)
    trailing.wait_for("TAKE CARE")
    trailing.sender.alerts.clear()  # Esc would miss it, if the trail had just replaced it
    trailing.sender.end_trail()
    trailing.draw()
    assert not trailing.sender.alerts
    assert "NO STOP" in trailing.text


def test_a_stop_that_is_cancelled_under_a_resting_entry_gives_one_alert(ladder, book, monkeypatch):
    monkeypatch.setattr("dtccli.ui.ladder.sender._LOST_STOP_DELAY", 0)
    ladder.press("2", "QTY 2")
    ladder.press("b", "dtc holds 1 stop")
    book.fill("1", quantity=1)
    ladder.wait_for(lambda: ladder.view._account.holdings.exposure.stops and len(book.orders) == 2)
    book.server.on[203](None, {"ServerOrderID": max(book.orders)})
    ladder.wait_for(lambda: not ladder.sender.requests)
    ladder.draw()
    (alert,) = ladder.sender.alerts
    assert alert.is_about_protection


def test_a_lost_stop_ends_the_news_and_its_alert_ends_with_the_position(trailing, book):
    cancel_the_stop_elsewhere(book)
    trailing.wait_for(lambda: "TAKE CARE" in trailing.text and not trailing.sender.trail)
    trailing.draw()
    assert not trailing.sender.news
    book.trade_unheard("sell", 1)
    trailing.wait_for(lambda: "TAKE CARE" not in trailing.text)


def test_the_alarm_of_a_resting_entry_outlasts_the_position(ladder, book):
    ladder.press("L", " 1 STP ")
    ladder.sender.alert("TAKE CARE: entry 7 is working for 1, with no stop-loss.")
    ladder.draw()
    book.fill("2")
    ladder.wait_for(lambda: "LONG 1" not in ladder.text)
    ladder.draw()
    assert "entry 7" in ladder.text


@pytest.mark.parametrize("is_known", [False, True])
def test_an_alarm_that_comes_as_notices_is_one_alert(ladder, monkeypatch, is_known):
    monkeypatch.setattr("dtccli.ui.ladder.sender.TOGETHER_WITHIN", 60)
    lines = ("TAKE CARE: stop 2 is for 1.", "To close it: this", "To cover the rest: that")
    if is_known:
        ladder.sender.alert(*lines)
    for line in lines:
        ladder.view.on_notice(line)
    assert [alert.lines for alert in ladder.sender.alerts] == [lines]
    assert not ladder.sender.news


def test_quitting_repeats_no_notice_that_may_be_untrue_by_then(ladder, monkeypatch):
    monkeypatch.setattr("dtccli.ui.ladder.sender.TOGETHER_WITHIN", 60)
    notices = _Notices(ladder.view)
    notices.add("reconnected")
    notices.add("trail: the stop of ESZ4 is at 5899.00")
    notices.add("TAKE CARE: this was dismissed.")
    notices.add("To close it: sell")
    printed = []
    with messages.diverted(printed.append):
        notices.print_all()
    assert printed == ["reconnected"]


def test_many_targets_do_not_push_the_stop_out_of_sight(book):
    targets = [f"{ticks}t" for ticks in range(100, 112)]
    with LadderDriver(book.server, *targets, stop_loss="4t") as ladder:
        ladder.wait_for("12 targets  stop 4t")


def test_the_client_still_says_what_the_ladder_looks_for():
    texts = [
        node.value
        for folder in ("client/trading", "model")
        for path in (ROOT / "dtccli" / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    for words in _LADDER_WORDS:
        assert any(words.strip() in text for text in texts), words
    for words in _STANDING_WARNINGS[1:]:  # each also stands alone, in that list
        assert any(text.startswith(words) and text != words for text in texts), words
