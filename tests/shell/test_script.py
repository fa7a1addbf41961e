from functools import partial
from pathlib import Path

import pytest

from tests.support.book import Book
from tests.support.broker import sent
from tests.support.clock import MIDDAY
from tests.support.results import finish, start_process
from tests.support.system import send_signal

SCRIPT = '# morning\nuse ZNZ4\n\nbuy 2 @ 100\'16 --text "café"\norders --format jsonl\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_from_notepad_and_powershell(dtc, sim, encoding):
    Path("script.txt").write_bytes(SCRIPT.replace("\n", "\r\n").encode(encoding))
    result = dtc(sim, "shell", "--yes", "--format", "jsonl", "script.txt")
    assert [(each["limit_price"], each["text"]) for each in result.lines] == [(100.5, "café")] * 2


def test_it_uses_one_connection_and_stops_at_the_first_error(dtc, broker):
    result = dtc(
        broker,
        "shell",
        "--yes",
        stdin=b"use ESZ4\norders\nbuy 1 @ 3990\nbuy 1 @ 3990.1\nbuy 1 mkt\n",
    )
    assert (result.code, len(sent(broker)), len(broker.clients)) == (6, 1, 1)
    assert "line 4" in result.err


@pytest.mark.parametrize("line", ["buy 1 ESZ4 mkt", "buy 1 ESZ4 --market --yes"])
def test_orders_need_the_shells_own_yes(dtc, broker, line):
    result = dtc(broker, "shell", "-c", line, stdin=b"y\n")
    assert (result.code, sent(broker)) == (6, [])
    assert "dtc shell --yes" in result.err


@pytest.mark.parametrize("has_profile", [False, True])
def test_printed_advice_runs_in_the_shell_that_gave_it(dtc, broker, config, has_profile):
    book = Book(broker)
    book.lag = 0
    config.write_text(f"version = 1\n[profiles.desk]\nport = {broker.port}\n")
    server = ["--profile", "desk"] if has_profile else ["--port", str(broker.port)]
    shell = partial(dtc, *server, "shell", "--yes", "-c")
    warning = shell("buy 1 ESZ4 mkt sl 5890; cancel 2").err
    advice = warning.partition("To put the stop back: ")[2].splitlines()[0]
    assert shell(advice).code == 0
    assert book.working() == [("sell", "stop", 1, 5890)]
    assert "when the shell starts" in shell("orders --profile demo").err


def test_a_lines_flags_last_for_that_line(dtc, start_sim):
    lines = "account A; buy 1 ESZ4 mkt --account B; buy 1 ESZ4 mkt"
    result = dtc(start_sim(accounts=("A", "B")), "shell", "--yes", "--format", "jsonl", "-c", lines)
    assert [order["account"] for order in result.lines] == ["B", "A"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ordres", "Did you mean orders"),
        ("orders --port 1", "when the shell starts"),
        ("account X", "Sim1"),
        ("sim", "outside"),
    ],
)
def test_mistakes(dtc, sim, line, words):
    result = dtc(sim, "shell", "-c", line)
    assert result.code == 2
    assert words in result.err


def test_help(dtc, sim):
    assert "cancel all" in dtc(sim, "shell", "-c", "help").out
    assert "--stop-loss" in dtc(sim, "shell", "-c", "help buy").out


def test_ctrl_c_in_a_live_view_stops_the_script(broker):
    process = start_process(
        "--port", broker.port, "shell", "--yes", "-c", "quote ESZ4", "-c", "buy 1 ESZ4 mkt"
    )
    process.stdout.readline()
    send_signal(process, "SIGINT")
    assert (finish(process).code, sent(broker)) == (130, [])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sell 1 stopp 5800", "what is stopp in this order? Did you mean stop?"),
        ("sell 1 mrkt", "what is mrkt"),
        ("sell 1 stop 58,00x", "not a price"),
        ("sell 1 --market --stop-los=5800", "--stop-los"),
        ("sell 1", "what kind of order"),
        ("postions", "Did you mean positions"),
        ("positions --al", "--al"),
        ("sell 1 mkt --port 1", "when the shell starts"),
        ('sell "1', "quote"),
    ],
)
def test_a_slip_in_a_later_line_stops_the_first(dtc, broker, line, words):
    result = dtc(broker, "shell", "--yes", stdin=f"use ESZ4\nbuy 1 mkt\n{line}\n".encode())
    assert (result.code, broker.received) == (2, [])
    assert words in result.err and "line 3" in result.err


def test_a_dry_run_shows_the_orders_and_changes_nothing(dtc, broker):
    lines = "use ESZ4; buy 1 @ 3990; modify 1 @ 3991; flatten; orders --out x.csv; sell 1 @ 3990.1"
    result = dtc(broker, "shell", "--dry-run", "-c", lines)
    assert (result.code, sent(broker), Path("x.csv").exists()) == (6, [], False)
    assert "BUY 1 ESZ4 limit 3990.00" in result.out and "not run: flatten" in result.err


@pytest.mark.clock(MIDDAY)
def test_the_short_words_of_traders(dtc, sim):
    lines = "use ESZ4; buy 1 mkt --wait; sl 300t; tp 100pt sl 400t; clear; pos; orders"
    result = dtc(sim, "shell", "--yes", "--format", "jsonl", "-c", lines)
    entry, *_, held, one, other = result.lines
    target, stop = sorted([one, other], key=lambda order: order["type"])
    assert held["quantity"] == 1
    assert stop["stop_price"] == entry["average_price"] - 100
    assert target["limit_price"] == entry["average_price"] + 100
