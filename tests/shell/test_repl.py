import re
import signal

import pytest

from dtccli.model.times import DAY
from dtccli.sim.trading.ledger import MemoryStore
from tests.support.broker import sent
from tests.support.clock import MIDDAY, Clock
from tests.support.results import wait_until
from tests.support.terminal import Terminal


class Shell(Terminal):
    def __init__(self, *flags, **environment):
        super().__init__(*flags, "shell", size=(50, 110), DTC_SYMBOL="ESZ4", **environment)
        self.ready()

    @property
    def toolbar(self):
        return self.screen.display[-1]

    def ready(self):
        self.wait_for(
            lambda: self.cursor_line.endswith(">") and "connected" in self.toolbar.lower()
        )

    def enter(self, line, expect):
        self.send("\x0c")
        self.wait_for(self._is_cleared)
        self.send(line + "\r")
        self.wait_for(expect)

    def _is_cleared(self):
        """A trail may print a line at any time."""
        above = self.screen.display[: self.screen.cursor.y]
        return all(line.startswith("trail:") for line in above)

    def order(self, line, answer="y"):
        self.enter(line, lambda: re.search(r"(\[y/N\]|confirm:)$", self.cursor_line))
        self.send(answer + "\r")
        self.ready()


def advance_to_an_exit(clock, market, last):
    """Move the clock on only until the price has passed an exit, since every tick is sent."""
    prints = market.prints(clock.now, clock.now + DAY)
    clock.now = next(each.time for each in prints if abs(each.price / 4 - last) > 3)


@pytest.mark.clock("2026-11-18T00:00:30Z")  # where the simulator's clock starts
def test_a_bracket_from_entry_to_flat_through_a_server_restart(start_sim):
    clock, store = Clock(), MemoryStore()
    sim = start_sim(clock=clock, store=store)
    market = sim.services.market_of("ESZ4")
    last = market.last_print(clock.now).price / 4
    with Shell("--port", sim.port) as shell:
        shell.wait_for(
            lambda: re.search(r"ESZ4 \d+\.\d\d/\d+\.\d\d.* flat . 0 working", shell.toolbar)
        )
        assert shell.cursor_line == f"127.0.0.1:{sim.port}/Sim1 ESZ4>"
        shell.order(f"buy 1 @ ask target {last + 3} stop-loss {last - 3} gtc")
        shell.wait_for("fill: bought 1 ESZ4")
        shell.wait_for(lambda: re.search(r"long 1 at .* P&L .* 2 working", shell.toolbar))

        shell.send("posit")
        shell.wait_for("> posit")
        advance_to_an_exit(clock, market, last)
        shell.wait_for(
            lambda: "fill: sold 1 ESZ4" in shell.text and "canceled: order" in shell.text
        )
        shell.wait_for(lambda: shell.cursor_line.endswith("ESZ4> posit"))
        shell.send("ions\r")
        shell.wait_for("no open positions")

        shell.ready()
        last = market.last_print(clock.now).price / 4
        shell.order(f"buy 1 @ ask target {last + 3} stop-loss {last - 3} gtc")
        shell.wait_for(lambda: re.search(r"long 1 at .* 2 working", shell.toolbar))
        sim.stop()
        shell.wait_for(lambda: "DISCONNECTED" in shell.toolbar)
        shell.enter("buy 1 mkt", "not sent: the link is down")
        advance_to_an_exit(clock, market, last)
        start_sim(port=sim.port, clock=clock, store=store)
        shell.wait_for("are reloaded")
        assert (
            "meanwhile, fill: sold 1" in shell.text
            and "meanwhile, position: flat ESZ4" in shell.text
        )
        assert "meanwhile, fill: bought" not in shell.text
        shell.wait_for(lambda: re.search(r"flat . 0 working", shell.toolbar))
    with store.transaction() as ledger:
        assert len(ledger.fills) == 4


def test_it_stays_connected_through_many_heartbeats(broker):
    broker.answer(3, {"Type": 3})
    with Shell("--port", broker.port, "--heartbeat", "1") as shell:
        wait_until(lambda: shell.pump() and len(broker.got(3)) >= 6)
        broker.clients[0].send({"Type": 700, "UserMessage": "closing soon"})
        shell.wait_for("server message: closing soon")
        shell.enter("orders", "no working orders")
    assert len(broker.clients) == 1


def test_nothing_goes_without_a_real_yes(broker):
    with Shell("--port", broker.port) as shell:
        shell.order("buy 1 mkt", answer="")
        assert "did not confirm" in shell.text
        for paste in ("buy 1 mkt\ry\ry\r", "\x1b[200~buy 1 mkt --yes\ny\n\x1b[201~\r"):
            shell.enter(paste, lambda: shell.cursor_line.endswith("[y/N]"))
            shell.pump(0.4)
            shell.send("\x03")
            shell.ready()
        shell.send("\x0cbu")
        shell.pump(0.5)
        assert shell.cursor_line.endswith("> bu"), "no suggestion from history"
    assert sent(broker) == []


@pytest.mark.clock(MIDDAY)
def test_flatten_all_takes_a_word_and_leaving_mentions_what_is_working(dtc):
    with Shell("--demo") as shell:
        shell.order("sell 1 mkt")
        shell.order("flatten --all --yes", answer="y")
        assert "did not confirm" in shell.text
        shell.order("flatten --all", answer="flatten")
        dtc("--demo", "buy", "1", "--limit", "5000", "--yes")
        shell.wait_for(lambda: re.search(r"flat . 1 working", shell.toolbar))
        assert shell.cursor_line == "DEMO/Sim1 ESZ4>"
        shell.send("\x04")
        assert shell.exit_code() == 0
        assert "1 order still working" in shell.text


@pytest.mark.clock(MIDDAY)
def test_completion_errors_and_screens(dtc, sim):
    for price in ("5000", "5001"):
        dtc(sim, "buy", "1", "ESZ4", "--limit", price, "--yes")
    with Shell("--port", sim.port) as shell:
        shell.wait_for("2 working")
        completions = {
            "posi": "positions",
            "sl e": "sl entry",
            "use eur": "use EURUSD",
            "account S": "account Sim1",
            "buy 1 --dry": "--dry-run",
            "cancel 1": "BUY 1 ESZ4 limit 5001.00",
        }
        for typed, shown in completions.items():
            shell.send(typed + "\t" * (2 if typed == "cancel 1" else 1))
            shell.wait_for(shown)
            shell.send("\x03")
            shell.ready()
        shell.enter('buy "oops', "error:")
        for key in ("q", "\x03"):
            shell.enter("depth", "imbalance")
            shell.send(key)
            shell.ready()
        shell.child.kill(signal.SIGTERM)
        assert shell.exit_code() == 0


def test_history_is_private_and_holds_no_secret(broker, config, isolated):
    profile = "desk"
    config.write_text(f"[profiles.{profile}]\nport = {broker.port}")
    with Shell("--profile", profile, DTC_PASSWORD="hunter2") as shell:
        assert shell.cursor_line.startswith(profile)
        shell.enter("hunter2", "error:")
        shell.enter("orders", "no working orders")
    history = isolated / "state" / f"history-{profile}.txt"
    assert history.stat().st_mode & 0o077 == 0
    assert "orders" in history.read_text() and "hunter2" not in history.read_text()


@pytest.mark.clock(MIDDAY)
def test_a_trail_is_ended_by_the_name_of_the_front_month(sim):
    with Shell("--port", sim.port) as shell:
        shell.order("buy 1 ES.front mkt")
        shell.order("protect ES.front --trail 400t")
        shell.wait_for(lambda: "1 trail" in shell.toolbar)
        shell.enter("untrail ES.front", "has ended: the stop stays at")


@pytest.mark.clock(MIDDAY)
def test_a_trail_runs_behind_the_prompt_until_it_is_stopped_or_the_shell_ends(sim):
    with Shell("--port", sim.port) as shell:
        shell.order("buy 1 mkt")
        for ending in ("untrail ESZ4", "exit"):
            shell.order("protect --trail 400t")
            shell.wait_for(lambda: "1 trail" in shell.toolbar)
            shell.enter("trails", "ESZ4 in Sim1 by 400t, stop at")
            shell.enter(ending, "the trail of ESZ4 has ended: the stop stays at")
        shell.wait_for("1 order still working")
