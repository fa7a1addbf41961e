"""Text stays text, and the password stays secret."""

import re
from pathlib import Path

import pytest

import dtccli
from tests.support.broker import WORKING, batch, update
from tests.support.terminal import Terminal

NASTY = '=1+1 [red]x[/] \x1b[2J\x1b]0;t\x07\x9b1m\nB|"q"\\ \u202e é漢'
RAW = re.compile("[\x1b\x07\x9b\u202e]")
SECRET = "hunter2secret"


@pytest.fixture
def nasty(broker):
    broker.logon["ServerName"] = NASTY
    broker.answer(
        300,
        {"Type": 700, "UserMessage": NASTY},
        *batch(WORKING | {"FreeFormText": NASTY, "Symbol": NASTY}),
    )
    broker.answer(101, {"Type": 103, "RejectText": NASTY})
    return broker


@pytest.mark.parametrize("form", ["table", "csv", "jsonl"])
def test_listings_errors_and_traces(dtc, nasty, form):
    result = dtc(nasty, "orders", "--format", form, "--trace")
    assert not RAW.search(result.out + result.err)
    assert result.out.count("\n") == (1 if form == "jsonl" else 2)
    assert "[red]x[/]" in result.out
    if form == "jsonl":
        assert result.lines[0]["text"] == NASTY
    if form == "csv":
        assert result.csv[0]["text"].startswith("'=1+1")
    error = dtc(nasty, "quote", "ESZ4", "--once").err
    assert (error.count("\n"), RAW.search(error)) == (1, None)


def test_monitoring(dtc, nasty):
    line = dtc(nasty, "check", "--symbol", NASTY).out
    assert (line.count("\n"), line.count("|"), RAW.search(line)) == (1, 1, None)
    for sample in dtc(nasty, "check", "--symbol", NASTY, "--format", "prometheus").out.splitlines():
        assert re.fullmatch(r'# .*|\w+(\{(\w+="([^"\\]|\\["\\])*",?)+\})? [\d.]+', sample), sample


@pytest.mark.parametrize(
    "line",
    [["orders"], ["orders", "--watch", "--duration", "1"], ["quote", NASTY, "--timeout", "1"]],
)
@pytest.mark.parametrize("console", ["utf-8", "cp1252"])
def test_terminals(nasty, line, console):
    with Terminal(
        "--port", nasty.port, *line, size=(24, 200), PYTHONIOENCODING=console
    ) as terminal:
        assert terminal.exit_code() in (0, 5)
    assert b"[red]x[/] \\x1b[2J" in terminal.raw
    assert b"\x1b]0;t" not in terminal.raw


def test_the_password_appears_nowhere(dtc, broker, isolated, monkeypatch):
    monkeypatch.setenv("DTC_PASSWORD", SECRET)
    broker.logon["ResultText"] = f"Welcome, with {SECRET}"
    broker.on[208] = lambda client, order: client.send(
        update(8, 9, ClientOrderID=order["ClientOrderID"], InfoText=SECRET)
    )
    with dtccli.connect(port=broker.port) as client:
        seen = [repr(each) for each in (client, client._services.settings, client.logon)]
    lines = [
        "logon",
        "buy 1 ESZ4 --market -y",
        "check",
        "profile show",
        "journal",
        "logon --encoding binary --no-negotiate",
    ]
    seen += [repr(dtc(broker, *line.split(), "--trace", "--timeout", "1")) for line in lines]
    broker.logon["Result"] = 2
    seen.append(repr(dtc(broker, "logon")))
    monkeypatch.setenv("DTC_PASSWORD", SECRET * 3)
    seen.append(repr(dtc(broker, "logon", "--no-negotiate")))
    seen += [repr(path.read_bytes()) for path in Path(isolated).rglob("*") if path.is_file()]
    assert broker.got(1)[0]["Password"] == SECRET
    assert not [text for text in seen if SECRET in text]


@pytest.mark.parametrize("echo", [SECRET, SECRET[:-2], SECRET[2:], SECRET[2:-2]])
def test_nor_does_most_of_it_in_any_field(dtc, broker, monkeypatch, echo):
    monkeypatch.setenv("DTC_PASSWORD", SECRET)
    broker.logon |= {"ServerName": f"for {echo} only", "ResultText": f"got {echo}..."}
    result = dtc(broker, "logon", "--trace")
    assert "for ******** only" in result.out
    assert SECRET[2:-2] not in result.out + result.err


def test_the_log_of_a_program_gets_no_escape(nasty, caplog):
    with dtccli.connect(port=nasty.port) as client:
        client.orders()
    assert "[red]x[/]" in caplog.text and not RAW.search(caplog.text)


@pytest.mark.parametrize("user", ["bob", ""])
def test_the_simulator_wants_a_password_for_its_user(dtc, user):
    result = dtc("sim", "--port", 0, "--user", user)
    assert result.code == 2 and "DTC_PASSWORD" in result.err


def test_nor_does_the_error_that_a_program_prints(nasty):
    with dtccli.connect(port=nasty.port) as client, pytest.raises(dtccli.Rejected) as refusal:
        client.quote("ESZ4")
    assert "[red]x[/]" in str(refusal.value) and str(refusal.value).isprintable()
