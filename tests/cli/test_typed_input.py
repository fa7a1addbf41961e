"""Input as people type it."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

import dtccli
from dtccli.config.zones import parse_zone
from dtccli.model.prices import parse_price
from dtccli.model.times import Interval, format_time, parse_time
from tests.support.broker import batch, sent
from tests.support.clock import MIDDAY
from tests.support.results import finish, start_process
from tests.support.scripted import ES
from tests.support.terminal import Terminal
from tests.support.venue import STOP

NOW = datetime(2024, 11, 10, 15, tzinfo=UTC)


@pytest.mark.parametrize(
    ("zone", "hour"),
    [
        *((name, 13) for name in ("EST", "EDT", "ET", "eastern", "america/new_york", "New York")),
        *(
            ("CST", 14),
            ("ct", 14),
            ("MST", 15),
            ("PDT", 16),
            ("london", 8),
            ("UTC+2", 7),
            ("-03:00", 12),
        ),
    ],
)
def test_zones(zone, hour):
    assert parse_time("2024-07-01 09:30", parse_zone(zone)) == datetime(
        2024, 7, 1, hour, 30, tzinfo=UTC
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Nov 1 2024", "2024-11-01T04:00"),
        ("1 November 2024, 9:30pm", "2024-11-02T01:30"),
        ("11/25/2024", "2024-11-25T05:00"),
        ("25.11.2024 14:00", "2024-11-25T19:00"),
        ("2024-11", "2024-11-01T04:00"),
        ("Nov 2024", "2024-11-01T04:00"),
        ("09:30", "2024-11-10T14:30"),
        ("4pm", "2024-11-10T21:00"),
        ("yesterday 4pm", "2024-11-09T21:00"),
        ("2024-07-01 09:30 CST", "2024-07-01T14:30"),
        ("2024-07-01 09:30 UTC+2", "2024-07-01T07:30"),
        ("2024-01-02 9:30 AM", "2024-01-02T14:30"),
        ("1y", "2023-11-10T15:00"),
        ("6mo", "2024-05-10T15:00"),
    ],
)
def test_times(text, expected):
    assert format_time(parse_time(text, parse_zone("ET"), now=NOW)) == f"{expected}:00Z"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("11/01/2024", "2024-01-11 or 2024-11-01"),
        ("11/25/24", "ambiguous"),
        ("Nov 1", "not a time"),
        ("2030", "not a time"),
        ("monday", "not a time"),
        ("Nov 3 2024 1:30am", "happens twice"),
        ("Nov 1 2024 09:30 IST", "not a time zone"),
    ],
)
def test_doubtful_times(text, words):
    with pytest.raises(dtccli.InvalidInput, match=words):
        parse_time(text, parse_zone("ET"))


def test_intervals_and_prices():
    assert [str(Interval.parse(each)) for each in ("daily", "Weekly", "D", "hour")] == [
        "1d",
        "1w",
        "1d",
        "1h",
    ]
    typed = ("5,700.25", "110-16", "110\u201916", "110-16+", "\u22120.5")
    assert [parse_price(each, 134) for each in typed] == [
        *map(Decimal, ["5700.25", "110.5", "110.5", "110.515625", "-0.5"])
    ]
    with pytest.raises(dtccli.InvalidInput, match=r"5700 or 5\.700"):
        parse_price("5,700")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("buy 1 ESZ4 --limit BID", {"Price1": 400000}),
        ("BUY 1 ESZ4 MKT", {"OrderType": 1}),
        ("buy 1 ESZ4 @ 3,990.25 gtc", {"Price1": 399025, "TimeInForce": 2}),
        ("buy 1 DAY --tif gtc --market", {"Symbol": "DAY"}),
        (
            "oco SELL 1 ESZ4 --limit 4010 --stop 3990 --partial-fill CANCEL",
            {"PartialFillHandling": 2},
        ),
        ("modify 77 @ 3960", {"Price1": 396000, "Price1IsSet": 1}),
        ("modify 78 --limit ask", {"Price1": 400025}),
    ],
)
def test_orders(trade, broker, line, expected):
    broker.answer(
        300, *batch(STOP, STOP | {"ServerOrderID": "78", "ClientOrderID": "t", "OrderType": 2})
    )
    broker.on[201] = broker.on[204] = lambda client, _: client.send(
        {"Type": 5, "DoNotReconnect": 1}
    )
    trade(line, "-y")
    assert expected.items() <= sent(broker)[0].items()


@pytest.mark.clock("2026-11-18T12:00:00Z")
@pytest.mark.parametrize(
    ("zone", "until"), [("+10:00", "2026-11-18T13:00:00Z"), ("-10:00", "2026-11-19T09:00:00Z")]
)
def test_until_a_time_of_day(trade, zone, until):
    order = trade("buy 1 ESZ4 --limit 3990 --until 23:00 --dry-run --tz", zone).json
    assert order["until"] == until


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("cancel all", "dtc cancel --all"),
        ("flatten all", "dtc flatten --all"),
        ("quote ESZ4,NQZ4", "dtc quote ESZ4 NQZ4"),
        ("buy ESZ4 --market", "dtc buy 1 ESZ4"),
        ("sell ESZ4 2 --market", "dtc sell 2 ESZ4"),
    ],
)
def test_the_command_that_was_meant(trade, line, meant):
    result = trade(line)
    assert (result.code, meant in result.err) == (2, True)


def test_flags_as_other_tools_have_them(dtc, broker):
    address = f"127.0.0.1:{broker.port}"
    for flags in (["--json"], ["--format", "JSON"]):
        assert dtc("--host", address, "accounts", *flags).json[0]["account"] == "A"
    assert dtc(broker, "accounts", "-o", "a.csv").code == 0
    assert dtc("--host", address, "--port", broker.port - 1, "accounts").code == 2
    assert dtc("help", "buy").out == dtc("buy", "--help").out
    shown = dtc("help").out
    assert "dtc help settings" in shown and "--hardware-id" not in shown


def test_use_does_not_adopt_a_misspelling(dtc, broker):
    broker.answer(506, {"Type": 509})
    broker.answer(504, ES)
    result = dtc(broker, "shell", "-c", "use esz4")
    assert (result.code, "spells it ESZ4" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("name", "code"), [("DTC_READONLY", 2), ("DTC_MAX_QTY", 2), ("DTC_HOME", 0)]
)
def test_a_variable_that_is_nearly_a_setting(trade, monkeypatch, name, code):
    monkeypatch.setenv(name, "1")
    assert trade("buy 1 ESZ4 --limit 3990 -y").code == code


def test_a_missing_config_file_is_said_before_an_order(trade, config):
    assert "no profile's limits apply" in trade("buy 1 ESZ4 --limit 3990 -y").err
    config.touch()
    assert trade("buy 1 ESZ4 --limit 3990 -y").err == ""


def test_the_zone_setting_is_for_people_alone(dtc, broker, monkeypatch):
    fill = {"Type": 304, "Symbol": "ESZ4", "Quantity": 1, "DateTime": 1793629945}
    broker.answer(303, *batch(fill))
    monkeypatch.setenv("DTC_TZ", "Chicago")
    table = dtc(broker, "fills", "--since", "2026-11-02 08:30").out
    assert "TIME (Chicago)" in table and "2026-11-02 08:32:25" in table
    assert dtc(broker, "fills", "--json").json[0]["time"] == "2026-11-02T14:32:25Z"
    with dtccli.connect(port=broker.port, tz=ZoneInfo("Europe/Paris")) as client:
        assert [len(client.fills(since=f"2026-11-02 15:{at}")) for at in (32, 33)] == [1, 0]
    assert dtc(broker, "fills", "--tz", "Chicgo").code == 2


def test_redirected_output_is_utf_8_with_plain_newlines(broker, monkeypatch):
    broker.answer(300, *batch(STOP | {"FreeFormText": "\u00e9\u6f22"}))
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    raw = finish(start_process("--port", broker.port, "orders", "--format", "csv")).raw
    assert "\u00e9\u6f22".encode() in raw and b"\r" not in raw


def test_the_null_device_is_no_terminal(broker):
    for words in (["--user", "ann", "logon"], ["shell"]):
        assert finish(start_process("--port", broker.port, *words)).code == 0


def test_the_prompt_needs_a_terminal_to_draw_on(dtc, broker, monkeypatch):
    monkeypatch.setattr("dtccli.cli.commands.shell._script", lambda *_: None)
    assert "needs a terminal" in dtc(broker, "shell").err


def test_notices_in_a_log_say_when(dtc, broker):
    subscribe = broker.on[101]

    def subscribe_and_drop_the_first_link(client, request):
        subscribe(client, request)
        if client.number == 0:
            client.hang_up()

    broker.on[101] = subscribe_and_drop_the_first_link
    log = dtc(broker, "record", "ESZ4", "--out", "live", "--duration", "2").err
    assert re.search(r"^20\d\d-\d\d-\d\dT[\d:]{8}Z .*reconnecting$", log, re.M)
    assert "1 rows" not in log


@pytest.mark.clock(MIDDAY)
def test_tables_at_80_columns(sim):
    with Terminal("--port", sim.port, "shell", DTC_SYMBOL="ESZ4") as shell:
        shell.wait_for("0 working")
        shell.send("help\r")
        shell.wait_for("cancel all")
        assert "connected to" in shell.text, "it fits"
        shell.send("\x0cbuy 1 @ ask target 6500 stop-loss 5000 -y; journal\r")
        shell.wait_for("SENT (UTC)")
        shell.wait_for("2 working")
        assert shell.text.count("6500") == 3, "typed, in the table, and in the journal"
