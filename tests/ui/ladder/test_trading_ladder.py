import re
import time

import pytest

import dtccli
from dtccli.ui.glyphs import glyphs
from tests.support.broker import accepted, sent, update
from tests.support.clock import ORDINARY_MOMENT
from tests.support.ladder import ESCAPE, LadderDriver, LadderKeys, Quotes
from tests.support.terminal import Terminal
from tests.support.venue import Venue

NO_QUOTE = {"Type": 103, "RejectText": "Market data request not allowed"}


class TerminalLadder(Terminal, LadderKeys):
    """The real command, for what only a terminal shows."""

    def __init__(self, server, *flags, **options):
        super().__init__("--port", server.port, "depth", "ESZ4", "--trade", *flags, **options)

    def __enter__(self):
        self.wait_until_ready()
        return self

    @property
    def lines(self):
        return self.screen.display

    def rest(self, seconds=0.4):
        until = time.monotonic() + seconds
        self.wait_for(lambda: time.monotonic() > until)


@pytest.fixture
def venue(broker):
    """Long 2 at 4000.125 with a stop at 3950; the market is 4000.00 bid, 4000.25 ask."""
    made = Venue(broker)

    def submit(client, order):
        terms = {key: order[key] for key in ("Symbol", "TradeAccount", "BuySell", "OrderType")}
        terms |= {"Price1": order["Price1"], "OrderQuantity": order["Quantity"]}
        row = accepted(order, server_id=f"n{len(sent(broker))}") | terms
        made.orders[row["ServerOrderID"]] = row
        client.send(row)

    broker.on[208] = submit
    made.quotes = Quotes(broker)
    return made


def terms(server):
    keys = ("BuySell", "OrderType", "Quantity", "Price1")
    return [tuple(each[key] for key in keys) for each in server.got(208)]


@pytest.mark.parametrize(
    "quirks",
    [
        (),
        ("late-positions", "sparse-updates", "new-id-on-replace", "exits-status-zero"),
        ("symbol-delimiter", "cancel-needs-all-ids", "already-pending-cancel", "slow-answers"),
    ],
)
@pytest.mark.clock(ORDINARY_MOMENT)  # the simulator's price stays within a few ticks then
def test_a_bracket_from_entry_to_flat_with_keys_alone(start_sim, quirks):
    sim = start_sim(quirks=quirks, quirk_delay=0.1)
    with LadderDriver(sim, "40t", stop_loss="30t", size=(120, 80)) as ladder:
        ladder.arm()
        ladder.press("2", "QTY 2")
        ladder.move(10)
        entry = ladder.cursor
        ladder.press("b", "LONG 2 at")
        ladder.wait_for(lambda: " 2 STP " in ladder.text and "NO STOP" not in ladder.text)
        assert "LONG 2" in "".join(ladder.lines[4:]) and " 2 TGT " in ladder.text
        ladder.move(-30)
        ladder.press("m", "moving SELL 2")
        ladder.move(-2)
        ladder.press("m", f"to {entry - 8:.2f}: open")
        ladder.press("F", "flatten ESZ4: flat")
        ladder.wait_for(lambda: " flat " in ladder.lines[2] and "STP" not in ladder.text)
    assert not ladder.view.is_in_doubt
    with dtccli.connect(port=sim.port) as client:
        assert (client.orders(), client.positions()) == ([], [])
        assert [(each.side, each.quantity) for each in client.fills()] == [("buy", 2), ("sell", 2)]


def test_each_key_sends_the_price_at_the_cursor(trade, venue):
    with LadderDriver(venue.server) as ladder:
        ladder.press("b", "nothing sent: disarmed")
        ladder.arm()
        ladder.move(-2)
        ladder.press("b", "BUY 1 ESZ4 limit 3999.50: open")
        ladder.press("12", "QTY 12")
        ladder.press("S", "SELL 12 ESZ4 stop 3999.50: open")
        ladder.wait_for(lambda: ladder.row("3999.50").endswith("1 LMT [3999.50] 12 STP"))
        ladder.press("B", "a buy stop goes above the market")
        ladder.press("c", "cancel at 3999.50: canceled")
    assert terms(venue.server) == [(1, 2, 1, 399950), (2, 3, 12, 399950)]
    assert (list(venue.orders), len(trade("journal").json)) == (["77"], 2)


def test_the_ladder_stays_still_while_the_price_moves(venue):
    with LadderDriver(venue.server) as ladder:
        line = ladder.line_of("4000.00")
        venue.quotes.move(4020)
        venue.quotes.send({"Type": 107, "Price": 400050, "Volume": 37})
        ladder.wait_for(lambda: f"{glyphs().up} market" in ladder.text and " 37 " in ladder.text)
        assert (ladder.line_of("4000.00"), ladder.line_of(" 37 ")) == (line, line - 2)
        ladder.arm()
        ladder.press(" b", "the cursor's price was not on the screen")
        ladder.wait_for(lambda: ladder.cursor == 4020)
    assert not sent(venue.server)


def test_held_keys_and_pasted_text(venue):
    with LadderDriver(venue.server) as ladder:
        ladder.arm()
        for pause in (2, 0.5, *[0.03] * 10):
            ladder.send("b", after=pause)
        ladder.wait_for(lambda: not ladder.view.is_in_doubt)
        for text in ("\x1b[200~sbF\x1b[201~", "Absolutely Fine", "sjsjs"):
            ladder.press(text, "looked like pasted text")
        assert "ARMED" not in ladder.text
    assert len(sent(venue.server)) == 1


def test_the_mouse(venue):
    venue.server.on[204] = lambda client, asked: client.send(
        update(7, 4, ServerOrderID=asked["ServerOrderID"], Price1=asked["Price1"])
    )
    with LadderDriver(venue.server) as ladder:
        ladder.arm()
        ladder.mouse(0, "BID", "3999.00")
        ladder.mouse(0, "BID", "3999.00", "m")
        ladder.wait_for(lambda: "limit 3999.00: open" in ladder.text and " 1 LMT " in ladder.text)
        ladder.mouse(2, "ASK", "3998.50")
        ladder.wait_for(lambda: "stop 3998.50: open" in ladder.text and " 1 STP " in ladder.text)
        for title in ("BUY", "SELL"):  # only the click on its own side cancels it
            assert not venue.server.got(203)
            ladder.mouse(0, title, "3998.50")
            ladder.mouse(0, title, "3998.50", "m")
        ladder.wait_for("cancel at 3998.50: canceled")
        ladder.mouse(0, "BUY", "3999.00")
        ladder.mouse(0, "BUY", "3999.50", "m")
        ladder.wait_for("to 3999.50: open")
    assert terms(venue.server) == [(1, 2, 1, 399900), (2, 3, 1, 399850)]
    assert [each["Price1"] for each in venue.server.got(204)] == [399950]


def test_a_refusal_stays_until_it_is_dismissed_and_moves_no_price(venue):
    with LadderDriver(venue.server, max_position=2, size=(24, 100)) as ladder:
        assert all(each in ladder.text for each in ("LONG 2 at 4000.125", "max position 2"))
        line = ladder.line_of("4000.00")
        ladder.arm()
        ladder.press("b", "above max_position")
        ladder.move(1)
        assert "above max_position" in ladder.text and ladder.line_of("4000.00") == line
        ladder.press(ESCAPE, lambda: "max_position" not in ladder.text)
    assert not sent(venue.server)


def test_an_unanswered_order_stalls_nothing_and_disarms(venue):
    venue.server.answer(208)
    with TerminalLadder(venue.server, "--timeout", "3600") as ladder:
        ladder.arm()
        ladder.press("b", " 1 LMT? ")
        ladder.move(3)
        ladder.wait_for(lambda: sent(venue.server))
        venue.server.clients[0].hang_up()  # which ends the wait for an answer
        ladder.wait_for(lambda: "OUTCOME UNKNOWN" in ladder.text and "ARMED" not in ladder.text)
        ladder.wait_for(lambda: "data fresh" in ladder.text and "not known" not in ladder.text)
        ladder.press("A", "not armed: an outcome is unknown")
        ladder.send("q")
        assert ladder.exit_code() == 7


def test_an_unknown_outcome_disarms_by_itself(venue):
    with LadderDriver(venue.server) as ladder:
        ladder.arm()
        ladder.view._trader.sender.alert("no answer came", is_unknown=True)
        ladder.wait_for("disarmed: an outcome is unknown")


def test_an_order_whose_checks_are_slow_does_not_follow_a_cancel_all(venue):
    with LadderDriver(venue.server, max_position=9) as ladder:
        ladder.arm()
        held_up = []
        venue.server.on[305] = lambda *asked: held_up.append(asked)
        ladder.press("b", " 1 LMT? ")
        ladder.press("C", lambda: held_up and not venue.orders)
        venue.server.on[305] = venue.list_positions
        for asked in held_up:
            venue.list_positions(*asked)
        ladder.wait_for("(1 of 2)")
        ladder.wait_for(lambda: "TAKE CARE: long 2" in ladder.text and "NO STOP" in ladder.text)
        ladder.press(ESCAPE, "it was withdrawn")
    assert [each["Type"] for each in sent(venue.server)] == [203]


def test_a_rejection_long_after_the_key(venue):
    with LadderDriver(venue.server) as ladder:
        del venue.orders["77"]
        venue.server.clients[0].send(update(8, 9, ServerOrderID="77", InfoText="outside the band"))
        ladder.wait_for(lambda: "outside the band" in ladder.text and "NO STOP" in ladder.text)


@pytest.mark.parametrize("trouble", ["link", "feed"])
def test_it_disarms_and_flatten_still_works(venue, trouble):
    with LadderDriver(venue.server) as ladder:
        ladder.arm()
        client = venue.server.clients[0]
        client.hang_up() if trouble == "link" else client.send({"Type": 100, "Status": 1})
        ladder.wait_for("disarmed (A)")
        ladder.press("F", "flatten ESZ4: flat")
    assert (venue.held, venue.orders) == (0, {})


def test_without_quotes_it_still_works_the_orders(venue):
    venue.server.answer(101, NO_QUOTE)
    with TerminalLadder(venue.server, NO_COLOR="1", PYTHONIOENCODING="cp1252") as ladder:
        assert all(each in ladder.text for each in ("NO QUOTES", "LONG 2 at", "v 1 order"))
        assert "LONG 2 [4000.00]" in ladder.row("4000.00")
        ladder.press("g3950\r", "[3950.00]  2 STP")
        ladder.arm()
        ladder.press("m", "moving SELL 2 ESZ4 stop 3950.00")
        ladder.press(ESCAPE, lambda: "moving" not in ladder.text)
        ladder.resize(12, 50)
        ladder.wait_for(lambda: ladder.screen.display[11].startswith("q quit") and ladder.cursor)
        ladder.press("c", "TAKE CARE")
        ladder.resize(5, 12)
        ladder.wait_for(lambda: ladder.lines[4].startswith("q quit"))
        ladder.send("q")
        assert ladder.exit_code() == 0
    assert ladder.raw.isascii() and not venue.orders
    assert not re.search(rb"\x1b\[(\d+;)*[349][0-8][m;]", ladder.raw)


def test_an_order_against_the_position_gets_no_exits(venue):
    with LadderDriver(venue.server, "40t", stop_loss="30t") as ladder:
        ladder.arm()
        ladder.move(4)
        ladder.press("s", "to close: open")
        ladder.press("2", "QTY 2")
        ladder.press("s", "turn the position round")
    assert [each["IsParentOrder"] for each in sent(venue.server)] == [0]


def test_it_opens_from_the_shell_and_says_what_is_left(venue):
    with Terminal("--port", venue.server.port, "shell") as terminal:
        terminal.wait_for(">")
        terminal.send("depth ESZ4 --trade\r")
        terminal.wait_for("LONG 2")
        terminal.send("q")
        terminal.wait_for("still long 2 ESZ4")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--trade", "needs a terminal"),
        ("--trade --once", "does not go with"),
        ("--target 8t", "need --trade"),
        ("--trade --target 8t", "needs both"),
        ("--trade --target 4010 --stop-loss 8t", "is a distance"),
        ("--trade --target 4t --target 8t --stop-loss 8t --quantity 1", "leaves nothing"),
        ("--trade --target 2@4t --target 1@8t --stop-loss 8t --quantity 2", "are for 3"),
        ("--trade --stop-loss 8t", "needs a terminal"),
    ],
)
def test_flags_that_make_no_sense(dtc, broker, flags, words):
    result = dtc(broker, "depth", "ESZ4", *flags.split())
    assert (result.code, words in result.err) == (2, True)


def test_a_slow_listing_freezes_nothing_and_holds_up_no_cancel(venue, monkeypatch):
    monkeypatch.setattr("dtccli.client.account.live.REFRESH", 0.2)
    with LadderDriver(venue.server, timeout=3600) as ladder:
        ladder.arm()
        venue.server.answer(300)
        asked = len(venue.server.got(300))
        ladder.wait_for(lambda: len(venue.server.got(300)) > asked)
        ladder.press("b", " 1 LMT ")
        ladder.send("C")
        ladder.wait_for(lambda: not venue.orders)
        venue.server.on[300] = venue.list_orders
        venue.server.clients[0].hang_up()  # or closing would wait for the listing


def test_a_slip_in_a_typed_price_sets_no_quantity_and_sends_nothing(venue):
    with LadderDriver(venue.server) as ladder:
        ladder.arm()
        ladder.press("g", "go to price")
        ladder.press("Fed 39o90", "Fed 39o90_")
        ladder.press("\r", lambda: "go to price" not in ladder.text)
        assert "QTY 1 " in ladder.text
        ladder.press("30s", "that quantity was not on the screen")
    assert not sent(venue.server)


def test_a_stop_that_the_server_cancels(venue, monkeypatch):
    monkeypatch.setattr("dtccli.ui.ladder.sender._LOST_STOP_DELAY", 0)
    with LadderDriver(venue.server) as ladder:
        venue.cancel(venue.server.clients[0], {"ServerOrderID": "77"})
        ladder.wait_for("TAKE CARE: the position has lost a stop")


def test_leaving_tells_of_a_fill_whose_position_trails(venue):
    venue.orders, venue.held, venue.shown, venue.lag = {}, 0, 0, 30
    venue.server.on[208] = venue.submit
    with LadderDriver(venue.server) as ladder:
        ladder.arm()
        ladder.press("b", "position changing to +1   NO STOP")
    ladder.wait_for_notice("by the fills, long 1 ESZ4, and no stop")


@pytest.mark.clock(ORDINARY_MOMENT)  # the simulator's price stays within a few ticks then
def test_an_entry_is_not_moved_past_its_stop(sim):
    with LadderDriver(sim, "4t", stop_loss="2t", size=(60, 80)) as ladder:
        ladder.arm()
        ladder.move(-15)
        ladder.press("b", lambda: "(1 STP)" in ladder.text and " 1 LMT " in ladder.text)
        ladder.press("m", "moving BUY 1")
        ladder.move(-3)
        ladder.press("m", "not sent: the stop-loss")


def test_a_first_trade_that_comes_while_a_frame_is_drawn(venue):
    class Volumes(dict):
        def get(self, tick, default=None):
            found, self[tick] = super().get(tick, default), 55
            return found

    with LadderDriver(venue.server) as ladder:
        ladder.view._market.volume.by_tick = Volumes()
        for is_shown in (False, True):
            ladder.draw()
            assert (" 55 " in ladder.row("4000.00")) == is_shown
