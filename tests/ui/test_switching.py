"""Tab, `/` and Enter, between the screens and the symbols."""

import pytest

import dtccli
from dtccli.client.session.waiting import now
from dtccli.ui import messages
from dtccli.ui.ladder.orders import Terms
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.workspace.pages import PageKind, PageOptions
from dtccli.ui.workspace.switcher import Switcher
from tests.support.results import wait_until
from tests.support.scripted import ES
from tests.support.terminal import Terminal
from tests.support.venue import Venue

ORDER_REQUESTS = (203, 204, 208, 209)
QUOTES, DEPTH, UNSUBSCRIBE = 101, 102, 2


class Screens:
    """Drives a switcher as the key loop does, but with no terminal and no process to start."""

    def __init__(self, switcher):
        self.switcher = switcher
        self.text = ""

    def press(self, *keys):
        """Give it the keys as one read. False if that quits."""
        return self.switcher.on_presses([Press(key, now(), now()) for key in keys])

    def step(self):
        self.switcher.on_updates(self.switcher.poll(0.001))
        lines = [*self.switcher.draw(100, 22), self.switcher.alarm() or self.switcher.footer()]
        self.text = "\n".join(line.plain for line in lines)

    def wait_for(self, wanted):
        condition = wanted if callable(wanted) else lambda: wanted in self.text
        wait_until(lambda: self.step() or condition())


@pytest.fixture
def start(cleanup):
    def open_screens(server, kind, *symbols, terms=None, relay=False, **options):
        client = cleanup.enter_context(dtccli.connect(port=server.port))
        services = client._services
        if relay:
            services = cleanup.enter_context(services.relay(symbols))
        switcher = Switcher(services, kind, symbols, PageOptions(**options), terms)
        cleanup.enter_context(switcher)
        cleanup.enter_context(messages.diverted(switcher.on_notice))
        return Screens(switcher)

    return open_screens


@pytest.fixture
def venue(broker):
    """Long 2 ESZ4 with a stop, at a server that defines every symbol in capitals but NOPE."""

    def define(client, asked):
        is_known = asked["Symbol"].isupper() and asked["Symbol"] != "NOPE"
        reply = ES | {"Symbol": asked["Symbol"]} if is_known else {"Type": 509, "RejectText": "no"}
        client.send(reply | {"RequestID": asked["RequestID"]})

    broker.on[506] = define
    broker.answer(508, ES | {"Symbol": "NQZ4", "Description": "Nasdaq", "IsFinalMessage": 1})
    return Venue(broker)


def subscribed(server, number):
    """Return the symbols to which the client is subscribed now."""
    symbols = {}
    for request in server.got(number):
        is_ended = request["RequestAction"] == UNSUBSCRIBE
        symbols[request["SymbolID"]] = None if is_ended else request["Symbol"]
    return set(symbols.values()) - {None}


def test_one_connection_and_only_the_subscriptions_that_are_needed(start, venue):
    server = venue.server
    server.logon["HistoricalPriceDataSupported"] = 0  # DTC sends history on a link of its own
    screens = start(server, PageKind.BOARD, "ESZ4", "NQZ4")
    screens.wait_for(lambda: subscribed(server, QUOTES) == {"ESZ4", "NQZ4"})
    screens.press("down", "enter")
    screens.wait_for(lambda: subscribed(server, DEPTH) == subscribed(server, QUOTES) == {"NQZ4"})
    screens.press("shift-tab")
    screens.wait_for("▶NQZ4")
    screens.press("shift-tab")
    screens.wait_for("delta 0")
    screens.press("/", *"clz4", "enter")
    screens.wait_for(lambda: subscribed(server, QUOTES) == {"CLZ4"})
    screens.wait_for(lambda: screens.text.startswith("CLZ4") and not subscribed(server, DEPTH))
    screens.press("tab")
    screens.wait_for(lambda: "▶CLZ4" in screens.text and " ESZ4" in screens.text)
    assert len(server.clients) == 1


def test_the_picker_completes_and_doubts(start, venue):
    screens = start(venue.server, PageKind.TAPE, "ESZ4")
    screens.press("/", "n", "a")
    screens.wait_for("NQZ4  Nasdaq")
    screens.press("tab")
    screens.wait_for("symbol: NQZ4_")
    screens.press(*["backspace"] * 3, *"OPE", "enter")
    screens.wait_for("no definition for NOPE")
    assert screens.press("q", "escape")
    screens.wait_for(lambda: screens.text.startswith("ESZ4") and "symbol:" not in screens.text)
    assert subscribed(venue.server, QUOTES) == {"ESZ4"}


def test_a_screen_that_fails_ends_the_command_only_if_it_was_asked_for(start, venue):
    venue.server.answer(DEPTH, {"Type": 121, "RejectText": "no depth for you"})
    screens = start(venue.server, PageKind.BOARD, "ESZ4")
    screens.press("tab")
    screens.wait_for("no depth for you")
    screens.press("shift-tab")
    screens.wait_for("▶ESZ4")
    with pytest.raises(dtccli.Rejected, match="no depth for you"):
        start(venue.server, PageKind.LADDER, "ESZ4").wait_for("never")


def test_a_ladder_reached_from_a_screen_that_only_looks_cannot_trade(start, venue):
    screens = start(venue.server, PageKind.BOARD, "ESZ4")
    screens.press("enter")
    screens.wait_for("LONG 2")
    for key in "AbLHUCF":
        screens.press(key)
        screens.step()
    screens.switcher.__exit__()  # which waits for any request
    assert "ARMED" not in screens.text and not venue.server.got(*ORDER_REQUESTS)


def test_only_keys_meant_for_the_ladder_reach_it(start, venue):
    screens = start(venue.server, PageKind.LADDER, "ESZ4", terms=Terms())
    screens.wait_for(lambda: "LONG 2" in screens.text and "[4000" in screens.text)
    screens.press("A")
    screens.wait_for("ARMED")
    screens.press("F", "/", "C")
    for key in "FLb":
        screens.press(key)
        screens.step()
    assert "symbol: CFLb_" in screens.text and "disarmed" in screens.text
    screens.press("escape", "F")
    screens.press("F")  # the ladder has not been drawn again yet
    typed_before_the_frame = Press("C", now(), now())
    screens.step()
    screens.switcher.on_presses([typed_before_the_frame])
    screens.press("tab", "shift-tab", "F")
    screens.wait_for("keys pressed before the ladder was on the screen were ignored")
    assert not screens.switcher.is_in_doubt and not venue.server.got(*ORDER_REQUESTS)
    screens.press("C")
    screens.wait_for(lambda: venue.server.got(203))
    screens.press("g")
    screens.press("/")
    screens.wait_for("go to price: /_")


def test_a_lost_stop_is_seen_on_every_screen_until_it_is_dismissed(start, venue, monkeypatch):
    monkeypatch.setattr("dtccli.ui.ladder.sender._LOST_STOP_DELAY", 0)
    alarm = "ESZ4 ladder: TAKE CARE: the position has lost a stop"
    screens = start(venue.server, PageKind.LADDER, "ESZ4", terms=Terms())
    screens.wait_for("▼ 1 order")
    screens.press("/", *"NQZ4", "enter")
    screens.wait_for("QTY 1  NQZ4")
    venue.cancel(venue.server.clients[0], {"ServerOrderID": "77"})
    screens.wait_for(alarm)
    assert screens.text.count("TAKE CARE") == 1
    for key in ("shift-tab", "shift-tab", "/"):
        screens.press(key)
        screens.step()
        assert alarm in screens.text
    screens.press("escape")
    screens.press("tab", "up", "tab")
    screens.wait_for("! TAKE CARE")
    screens.press("escape")
    screens.wait_for(lambda: "TAKE CARE" not in screens.text)
    screens.wait_for(lambda: subscribed(venue.server, QUOTES) == {"ESZ4"})


def test_an_alarm_from_elsewhere_stays_until_escape(start, venue):
    screens = start(venue.server, PageKind.TAPE, "ESZ4")
    messages.notify("TAKE CARE: the trail has ended")
    screens.press("tab")
    screens.wait_for("TAKE CARE: the trail has ended")
    screens.press("escape")
    screens.wait_for("q quit")


def test_a_relay_offers_only_its_own_symbols(start, sim):
    screens = start(sim, PageKind.BOARD, relay=True)
    screens.wait_for("ZNZ4")
    screens.press("/", *"GCZ4", "enter")
    screens.wait_for("GCZ4 is not among this relay's symbols")
    screens.press(*["backspace"] * 4, *"znz4", "enter")
    screens.wait_for("▶ZNZ4")
    screens.press("enter")
    screens.wait_for("your orders and position are not shown")


def test_the_picker_gets_its_answer_in_a_real_terminal(venue):
    with Terminal("--port", venue.server.port, "depth", "ESZ4", "--trade") as terminal:
        terminal.wait_for("▼ 1 order")
        terminal.send("/ESZ4")
        terminal.wait_for("symbol: ESZ4_")
        terminal.send("\r")
        terminal.wait_for(lambda: "symbol: ESZ4_" not in terminal.text)


def test_leaving_from_another_screen_still_tells_what_is_at_stake(venue):
    venue.server.on[203] = lambda client, request: None
    words = "--port", venue.server.port, "--timeout", "0.5", "depth", "ESZ4", "--trade"
    with Terminal(*words) as terminal:
        terminal.wait_for("▼ 1 order")
        terminal.send("C")
        terminal.wait_for(lambda: venue.server.got(203))
        terminal.send("\x1b[Z")
        terminal.wait_for(lambda: "TREND" in terminal.text and "ESZ4 ladder: " in terminal.text)
        terminal.send("q")
        assert terminal.exit_code() == dtccli.OutcomeUnknown.exit_code
        assert b"still long 2 ESZ4" in terminal.raw


def test_the_board_gives_a_long_refusal_whole_at_the_cursor(start, venue):
    reason = "ask your broker to allow the exchange for this account, then log on again, please"
    venue.server.answer(QUOTES, {"Type": 103, "RejectText": f"not subscribed: {reason}"})
    board = start(venue.server, PageKind.BOARD, "ESZ4", "NQZ4").switcher

    def footnote():
        return " ".join(line.plain for line in board.draw(80, 22)[3:])

    wait_until(lambda: reason in footnote())
