"""Fees, positions, sessions, statistics and the report, against a scripted broker."""

import re
from decimal import Decimal
from html.parser import HTMLParser
from pathlib import Path

import pytest

import dtccli
from tests.support.broker import accounts, batch, position
from tests.support.scripted import ES

NOON = 1_793_620_800  # Monday 2 November 2026, in UTC
OPEN = {"OpenClose": 1}
CLOSE = {"OpenClose": 2}


def fill(minutes, quantity, price, symbol="ESZ4"):
    side = {"BuySell": 1 if quantity > 0 else 2, "Quantity": abs(quantity)}
    row = {"Type": 304, "Symbol": symbol, "Price": price * 100, "DateTime": NOON + 60 * minutes}
    return row | side


def round_trip(symbol, points, minutes=0):
    return fill(minutes, 1, 4000, symbol), fill(minutes + 1, -1, 4000 + points, symbol)


def serve(broker, *fills, held=0):
    broker.answer(303, *batch(*fills))
    broker.answer(305, *batch(position(held)))


def values(rows, *keys):
    return [tuple(row[key] for key in keys) for row in rows]


@pytest.fixture(autouse=True)
def traded(broker, monkeypatch):
    """A long of 3 that makes 350 and is reversed, a short of 2 that loses 400, a scratch."""
    monkeypatch.setenv("DTC_FEES", "ES=2.25")
    broker.on[506] = lambda client, asked: client.send(
        ES
        | {key: asked[key] for key in ("RequestID", "Symbol")}
        | {"Currency": "EUR" if asked["Symbol"] == "FDAX" else "USD"}
    )
    serve(
        broker,
        fill(0, 1, 4000),
        fill(1, 2, 4002),
        fill(2, -2, 4005),
        fill(3, -3, 4001),
        fill(630, 2, 4005),
        *round_trip("ESZ4", 0, minutes=670),
    )


def test_rows_gain_fees_and_net(trade):
    result = trade("pnl")
    assert values(result.json, "pnl", "fees", "net")[2:4] == [(-50, 4.5, -54.5), (-400, 9, -409)]
    assert result.err == ""
    assert values(trade("pnl --by symbol").json, "pnl", "fees", "net") == [(-50, 27, -77)]


def test_a_table_shows_fees_only_if_there_are_any(dtc, broker, monkeypatch):
    assert re.search(r"P&L +FEES +NET", dtc(broker, "pnl", "--by", "position").out)
    assert "33.3%" in dtc(broker, "pnl", "--stats").out
    monkeypatch.delenv("DTC_FEES")
    result = dtc(broker, "pnl")
    assert ("NET" in result.out, "fees are left out" in result.err) == (False, True)


@pytest.mark.parametrize(
    ("setting", "symbol", "fees"),
    [
        ("1.5", "NQZ4", 3),
        ("ES=2,*=1", "ESZ24-CME", 4),
        ("ES=2,ESZ4=0.5", "ESZ24-CME", 1),
        ("ES=2,*=1", "MESZ4", 2),
        ("ES=2,*=1", "ESZ4-ESH5", 2),
        ("ES=0", "ESZ4", 0),
    ],
)
def test_which_entry_a_symbol_takes(trade, broker, monkeypatch, setting, symbol, fees):
    monkeypatch.setenv("DTC_FEES", setting)
    serve(broker, *round_trip(symbol, 1))
    result = trade("pnl")
    assert (values(result.json, "fees", "net"), result.err) == ([(fees, 50 - fees)], "")


def test_a_symbol_with_no_entry_is_not_silently_free(trade, broker):
    serve(broker, *round_trip("ESZ4", 1), *round_trip("NQZ4", -2, minutes=5))
    assert values(trade("pnl").json, "fees", "net") == [(4.5, 45.5), (None, -100)]
    result = trade("pnl --stats --report page.html")
    assert values(result.json, "net", "without_fees") == [(-54.5, 1)]
    assert "no entry for NQZ4" in result.err
    assert "no entry for NQZ4" in Path("page.html").read_text("utf-8")
    assert "no entry" not in trade("pnl --symbol ESZ4 --report one.html").err
    assert "Trading report for ESZ4" in Page("one.html").text


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("DTC_FEES", each) for each in ("ES=-1", "ES", "ES=2,25", "2,25", "nan", "1e999999")),
        *(("DTC_TRADING_SESSION", each) for each in ("18:00", "25:00-17:00", "18-17 Atlantis")),
    ],
)
def test_a_bad_setting_is_refused(trade, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    result = trade("pnl")
    assert (result.code, name in result.err) == (2, True)


def test_positions_run_from_flat_to_flat(trade):
    rows = trade("pnl --by position").json
    assert values(rows, "side", "quantity", "entry_price", "exit_price", "pnl", "net") == [
        ("long", 3, 4001.3333, 4003.6667, 350, 336.5),
        ("short", 2, 4001, 4005, -400, -409),
        ("long", 1, 4000, 4000, 0, -4.5),
    ]
    times = values(rows, "entry_time", "exit_time")
    assert times[0] == ("2026-11-02T12:00:00Z", "2026-11-02T12:03:00Z")


@pytest.mark.parametrize("flags", ["--by position", "--stats"])
def test_the_closed_part_of_an_open_position_is_named(trade, broker, flags):
    serve(broker, fill(0, 3, 4000), fill(1, -2, 3990), held=1)
    result = trade(f"pnl {flags}")
    assert (result.json, "2 of it has been closed, for -1,009.00 USD" in result.err) == ([], True)


def test_a_position_that_was_reset_has_no_result(trade, broker):
    serve(broker, fill(0, 2, 4000) | OPEN, fill(1, -1, 4010) | CLOSE)
    assert values(trade("pnl --by position").json, "pnl", "net") == [(None, None)]


def test_statistics(trade):
    keys = "trades", "win_rate", "net", "average_win", "average_loss", "profit_factor"
    rows = trade("pnl --stats").json
    assert values(rows, *keys) == [(3, 0.33333333, -77, 336.5, -206.75, 0.81378476)]
    assert rows[0]["max_drawdown"] == 413.5
    assert trade("pnl --stats --by day").code == 2


def test_an_unknown_result_is_in_no_figure(trade):
    result = trade("pnl --stats --since 2026-11-02T12:01")
    assert values(result.json, "trades", "unknown", "net", "win_rate") == [(3, 1, -413.5, 0)]
    assert "leave out 1 trade of unknown result" in result.err


def test_each_currency_has_its_own_statistics_and_section(trade, broker):
    serve(broker, *round_trip("ESZ4", 1), *round_trip("FDAX", -2, minutes=5))
    rows = trade("pnl --stats --report page.html").json
    assert values(rows, "currency", "net", "profit_factor") == [
        ("USD", 45.5, None),
        ("EUR", -100, 0),
    ]
    assert Page("page.html").tags.count("section") == 2


def test_the_session_makes_the_day(trade, monkeypatch):
    # The short ends at 17:30 in New York, between two sessions, and the scratch at 18:11.
    days = [("2026-11-02", -72.5), ("2026-11-03", -4.5)]
    assert values(trade("pnl --by day --tz ET --session 18:00-17:00").json, "day", "net") == days
    monkeypatch.setenv("DTC_TRADING_SESSION", "18:00-17:00 New York")
    assert values(trade("pnl --by day --tz Tokyo").json, "day", "net") == days
    assert values(trade("pnl --by day --since 2026-11-03").json, "day", "net") == days[1:]
    assert values(trade("pnl --by day --session 00:00-24:00").json, "net") == [(-77,)]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.attributes = set()
        self.text = ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_the_report_has_the_figures_and_needs_nothing_else(trade):
    result = trade("pnl --report page.html --tz ET --session 18:00-17:00")
    assert (result.code, result.out, "3 trades to page.html" in result.err) == (0, "", True)
    page = Page("page.html")
    for words in ("-77.00", "413.50", "0.81", "33%", "2026-11-03 Tue", "07:00", "+336.50"):
        assert words in page.text
    assert page.tags.count("polyline") == 2
    assert not {"src", "href"} & page.attributes
    assert not re.search(r"url\(|@import", page.text)


def test_text_from_the_server_stays_text(trade, broker):
    symbol = '<img src=x>"{{7*7}}\u202e'
    account = {"TradeAccount": "<script>&amp;"}
    broker.answer(400, *accounts(account["TradeAccount"]))
    serve(broker, *(row | account for row in round_trip(symbol, 1)))
    assert trade("pnl --report page.html").code == 0
    page = Page("page.html")
    assert not {"img", "script"} & set(page.tags)
    assert '<img src=x>"{{7*7}}\\u202e' in page.text
    assert "<script>&amp;" in page.text


@pytest.mark.parametrize(
    ("fills", "words"),
    [
        ([{"Type": 304, "NoOrderFills": 1}], "No trade went from flat to flat"),
        ([fill(0, -1, 4000)], "1 trade of unknown result"),
        (round_trip("NQZ4", 0), "Fees are left out"),
        ([row | {"DateTime": 0} for row in round_trip("ESZ4", 1)], "+45.50"),
    ],
)
def test_a_report_with_little_to_show(trade, broker, fills, words):
    serve(broker, *fills)
    assert trade("pnl --report page.html").code == 0
    assert words in Page("page.html").text


@pytest.mark.parametrize("flags", ["0001-01-01T00:00Z --tz ET", "9999-12-31T20:00Z --tz +09:00"])
def test_a_report_from_the_edge_of_the_calendar(trade, flags):
    assert trade(f"pnl --report page.html --since {flags}").code == 0


def test_an_existing_file_needs_force(trade, broker):
    Path("page.html").write_text("mine", "utf-8")
    refused = trade("pnl --report page.html --out rows.csv")
    assert (refused.code, "Add --force" in refused.err) == (dtccli.FileError.exit_code, True)
    assert trade("pnl --report rows.csv --force").code == 2
    assert (Path("page.html").read_text("utf-8"), Path("rows.csv").exists()) == ("mine", False)
    assert broker.got(303) == []
    assert trade("pnl --stats --report page.html --out rows.parquet --force").code == 0
    assert "Trading report" in Page("page.html").text
    assert Path("rows.parquet").exists()


def test_the_shell_gives_the_same(dtc, trade, broker):
    result = dtc(broker, "shell", "-c", "pnl --stats --format json --report page.html")
    assert (result.json, Path("page.html").exists()) == (trade("pnl --stats").json, True)


def test_the_api_gives_the_same(broker):
    with dtccli.connect(port=broker.port, fees={"ES": 1}) as client:
        assert [each.net for each in client.pnl(by="position")] == [344, -404, -2]
        days = client.pnl(by="day", session="18:00-17:00", tz="ET")
        assert [each.net for each in days] == [-60, -2]
        with pytest.raises(dtccli.InvalidInput, match="by must be"):
            client.pnl(by="week")
        with pytest.raises(TypeError, match="session"):
            client.review(session=18)
        review = client.review()
    assert review.stats()[0].max_drawdown == Decimal(406)
    assert dtccli.to_table(review.stats())["net"].to_pylist() == [-62]
    assert "-62.00" in Page(dtccli.save_report(review, "page.html")).text
    with pytest.raises(dtccli.FileError, match="exists"):
        dtccli.save_report(review, "page.html")
