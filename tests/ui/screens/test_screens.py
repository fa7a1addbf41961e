import re
import signal

import pytest

from tests.support.scripted import ES, SNAPSHOT
from tests.support.terminal import Terminal

LEAVE_SCREEN, SHOW_CURSOR = b"\x1b[?1049l", b"\x1b[?25h"


def test_the_board(start_sim):
    sim = start_sim(pace=10)
    with Terminal(
        "--port", sim.port, "quote", "ESZ4", "NOPE", "ZNZ4", "EURUSD", "BTCUSD"
    ) as terminal:
        terminal.wait_for(
            lambda: (
                re.search(r"ZNZ4 +1\d\d'\d\d\d", terminal.text)
                and "NOPE   rejected: Unknown symbol" in terminal.text
            )
        )
        status, heading = terminal.text.splitlines()[:2]
        assert status.startswith(f"data fresh │  DEMO money  127.0.0.1:{sim.port}  ")
        assert "SIZE BID ASK SIZE" in " ".join(heading.split())
        assert all(title in heading for title in ("LAST", "CHG", "VOLUME", "TREND", "AGE"))
        assert terminal.screen.display[-1].startswith("q quit")
        last_price = heading.index("LAST")
        terminal.wait_for(
            lambda: any(terminal.screen.buffer[row][last_price].reverse for row in range(2, 7))
        )
        terminal.resize(10, 45)
        terminal.wait_for(
            lambda: (
                "VOLUME" not in terminal.text and terminal.screen.display[9].startswith("q quit")
            )
        )
        terminal.resize(30, 120)
        terminal.wait_for("HIGH")


def test_a_long_board_scrolls(broker):
    broker.on[506] = lambda client, asked: client.send(
        ES | {"RequestID": asked["RequestID"], "Symbol": asked["Symbol"]}
    )
    symbols = [f"ES{month}{year}" for year in range(10, 60) for month in "HMUZ"]
    with Terminal("--port", broker.port, "quote", *symbols) as terminal:
        terminal.wait_for("1-21 of 200")
        terminal.send("\x1b[6~" * 10)
        terminal.wait_for(lambda: re.search(r"ESZ59 +\d{4}", terminal.text))


def test_the_tape(start_sim):
    with Terminal(
        "--port", start_sim(pace=50).port, "tape", "ESZ4", "--min-size", "10"
    ) as terminal:
        terminal.wait_for(lambda: "buy" in terminal.text and "sell" in terminal.text)
        assert min(map(int, re.findall(r"(\d+)  (?:buy|sell)", terminal.text))) >= 10
        terminal.send(" ")
        terminal.wait_for("HELD")


def test_old_or_disconnected_data_never_looks_live(broker):
    broker.answer(101, SNAPSHOT | {"BidAskDateTime": 1587762000})
    with Terminal("--port", broker.port, "quote", "ESZ4") as terminal:
        terminal.wait_for("STALE")
        broker.clients[0].send({"Type": 100, "Status": 1})
        terminal.wait_for("FEED DOWN")
        broker.stop_listening()
        broker.clients[0].hang_up()
        terminal.wait_for("DISCONNECTED")
        assert "OFFLINE" in terminal.text
        assert b"data fresh" not in terminal.raw


@pytest.mark.parametrize(
    ("command", "ending", "code"),
    [
        ("quote", "q", 0),
        ("depth", "\x03", 0),
        ("tape", "terminate", 0),
        ("quote", "link", 3),
        ("depth", "link", 3),
        ("tape", "link", 3),
    ],
)
def test_the_terminal_is_restored_however_it_ends(sim, command, ending, code):
    with Terminal("--port", sim.port, command, "ESZ4", "--no-reconnect") as terminal:
        terminal.wait_for("data fresh")
        assert not terminal.child.getecho()
        endings = {"terminate": lambda: terminal.child.kill(signal.SIGTERM), "link": sim.stop}
        endings.get(ending, lambda: terminal.send(ending))()
        assert terminal.exit_code() == code
        assert LEAVE_SCREEN in terminal.raw[-600:] and SHOW_CURSOR in terminal.raw[-600:]
        assert terminal.child.getecho()


def test_a_console_that_is_not_utf8(start_sim):
    words = "--port", start_sim(pace=20).port, "quote", "ESZ4"
    with Terminal(*words, PYTHONIOENCODING="cp1252") as terminal:
        for shown, keys in (
            (r">ESZ4 +\d", "\r"),
            ("spread", "\tva"),
            (r"o VWAP .*~ MA 20 \d", "\t"),
            (r"\d +==", "/\x1b[B"),
            (r">ESZ4 +E-mini", "\x03"),
        ):
            terminal.wait_for(lambda shown=shown: re.search(shown, terminal.text))
            terminal.send(keys)
        assert terminal.exit_code() == 0
    assert terminal.raw.isascii() and b"\\u" not in terminal.raw


def test_the_last_frame_stays_when_the_time_is_up():
    with Terminal("--demo", "depth", "--duration", "1.5", PYTHONIOENCODING="cp1252") as terminal:
        assert terminal.exit_code() == 0
    assert terminal.raw.isascii() and b"\\u" not in terminal.raw
    assert b"DEMO" in terminal.raw.rpartition(LEAVE_SCREEN)[2]
