import re

import pytest

from tests.support.clock import MIDDAY
from tests.support.terminal import Terminal

LEFT, UP, PAGE_UP, HOME, END = "\x1b[D", "\x1b[A", "\x1b[5~", "\x1b[H", "\x1b[F"


@pytest.mark.clock(MIDDAY)
def test_from_the_shell_with_orders_keys_and_a_resize(dtc, sim):
    dtc(sim, "buy", "2", "ZNZ4", "--market", "--yes")
    with Terminal("--port", sim.port, "shell", NO_COLOR="1") as terminal:

        def wait_for(*patterns):
            terminal.wait_for(lambda: all(re.search(each, terminal.text) for each in patterns))

        terminal.wait_for("connected")
        terminal.send("chart ZNZ4 --interval 5m --tz Tokyo\r")
        wait_for(r"ZNZ4 5m  O 1\d\d'\d{3}", "long 2 at 1", "▲", "█ ▒", r"▶ 1\d\d'", "Tokyo\nq quit")
        dtc(sim, "buy", "3", "ZNZ4", "--limit", "100", "--yes")
        dtc(sim, "sell", "2", "ZNZ4", "--market", "--yes")
        wait_for("below: BUY 3 limit 100'000", "[▼◆]")
        terminal.wait_for(lambda: "long 2" not in terminal.text)
        terminal.send("v\t")
        wait_for("delta")
        terminal.send("\x1b[Z")
        wait_for(r"ZNZ4 5m  O", r"VWAP 1\d\d'\d{3}")
        terminal.send(LEFT)
        wait_for(r"5m  [12] BACK")
        terminal.send(HOME)
        wait_for(r"5m  2\d\d BACK")
        terminal.wait_for(
            lambda: terminal.send(PAGE_UP) or re.search("[5-9].. BACK", terminal.text)
        )
        terminal.send(END)
        wait_for("5m  O")
        terminal.send(UP)
        terminal.resize(30, 120)
        wait_for("15m  O", "[─┬]{5}┘", r"(?m)^.{108,}▶")
        terminal.send("q")
        terminal.wait_for("1 working")
        terminal.send("exit\r")
        assert terminal.exit_code() == 0


def test_without_history_in_ascii(start_sim, closed_port):
    ports = "--port", start_sim(pace=20).port, "--history-port", closed_port
    words = "chart", "ESZ4", "--interval", "1s", "--count", "2"
    with Terminal(*ports, *words, PYTHONIOENCODING="cp1252") as terminal:
        assert terminal.exit_code() == 0
    assert terminal.raw.isascii() and b"\\u" not in terminal.raw
    assert "no history, so live trades only" in terminal.text
    assert re.search(r"\.> \d{4}\.\d\d", terminal.text)
