"""The drawing, and `dtc chart` with a file or a pipe."""

import re
from datetime import UTC
from decimal import Decimal
from pathlib import Path

import pytest

from dtccli.cli.app import App
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar
from dtccli.model.times import Interval
from dtccli.ui.chart import Chart, Mark, PriceLine, Study
from tests.support.archive import T0, bar, tick
from tests.support.scid import HEADER, trade
from tests.support.shared import ROOT
from tests.support.stored import write

ES = Instrument("ES", tick_size=Decimal("0.25"))
STORED = ROOT / "tests/fixtures/formats/1"


@pytest.fixture(autouse=True)
def screen(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "24")
    monkeypatch.setattr("dtccli.config.zones._shown", UTC)


def chart_of(*rows, **more):
    bars = [Bar("ES", (T0 + 60 * at) * 10**6, *row) for at, row in enumerate(rows)]
    return Chart(bars, Interval(60), ES, **more)


def test_everything_is_drawn_at_its_price():
    chart = chart_of(
        (11, 16, 10, 14, 8),
        (14, 15, 12, 13, 4),
        (13, 14, 12, 13, 1),
        last=13,
        lines=[
            PriceLine(17, "SELL 17", "", "S"),
            PriceLine(99, "SELL 99", ""),
            PriceLine(1, "BUY 1", ""),
        ],
        marks=[Mark(T0 * 10**6 + 5, 11, "buy"), Mark((T0 + 61) * 10**6, 15, "sell")],
        studies=[Study([None, 11, 11], "•", "")],
    )
    assert [line.plain.rstrip() for line in chart.draw(31, 13)] == [
        "above: SELL 99",
        "╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌ S   17.00",
        "             ╷         ┤ 16.00",
        "             │ ╷▼      │",
        "             █ ▒ ╷     ┤ 14.00",
        "·············█·▒·┼·····▶ 13.00",
        "             █ ╵ ╵     ┤ 12.00",
        "             █▲••••    │",
        "             ╵         ┤ 10.00",
        "             █ ▄ ▁     │ 8",
        "─────────────┬─────────┘",
        "           00:00         UTC",
        "below: BUY 1",
    ]


def test_labels_hide_no_candle_and_no_other_price():
    lines = [PriceLine(price, "", "", f"SELL {at} STP") for at, price in enumerate((12, 12.25, 12))]
    chart = chart_of(*[(10, 16, 10, 16, 0)] * 99, last=12, lines=lines, pitch=1)
    drawn = [line.plain for line in chart.draw(60, 12)[:-2]]
    assert {line.count("█") for line in drawn} == {chart.room(60)}
    assert re.findall(r"(SELL \d STP|▶) +(\S+)", "\n".join(drawn)) == [
        ("SELL 1 STP", "12.25"),
        ("SELL 0 STP", "12.00"),
        ("SELL 2 STP", "12.00"),
        ("▶", "12.00"),
    ]


def test_in_colour_falling_candles_are_solid(monkeypatch):
    monkeypatch.setattr("dtccli.ui.glyphs.shows_colour", lambda stream: True)
    drawn = "".join(line.plain for line in chart_of((16, 16, 10, 10, 0)).draw(30, 9))
    assert "█" in drawn and "▒" not in drawn


@pytest.mark.parametrize("row", [(0, 0, 0, 0, 0), (-2, 1, -3, 0, 1), (1e9, 1e12, 1e-9, 5, 1e15)])
def test_odd_prices_fit_any_size(row):
    for width, height in ((80, 24), (22, 5), (40, 10), (3, 1)):
        drawn = chart_of(row, row, last=row[3], lines=[PriceLine(row[0], "x" * 20, "")] * 9).draw(
            width, height
        )
        fits = len(drawn) == height and max(line.cell_len for line in drawn) <= width
        assert fits or [line.plain for line in drawn] == ["too small for a chart"]


def test_a_long_file_loses_no_extreme(dtc, archive, monkeypatch):
    monkeypatch.setattr("dtccli.ui.overview._MOST_HELD", 200)
    monkeypatch.setattr("dtccli.store.tables.ROW_GROUP_ROWS", 333)
    monkeypatch.setenv("COLUMNS", "120")
    archive.rows = [tick(n, {1234: 12.5, 2001: 7.25}.get(n, 10)) for n in range(3000)]
    dtc(archive, "--history-port", archive.port, "history", "X", "--interval", "tick", "-o", "t.pq")
    heading = dtc("chart", "t.pq", "--tz", "Chicago").out.splitlines()[0]
    assert heading.endswith("  O 10.00 H 12.50 L 7.25 C 10.00  V 3000")
    assert "2024-10-31 19:00" in heading
    part = dtc("chart", "t.pq", "--interval", "5s", "--end", "2024-11-01 00:30").out
    assert re.match(r"X 5s  the last \d+ bars  2024-11-01 00:2\d:\d\d to 00:29:55", part)


def test_every_kind_of_stored_file(dtc):
    Path("bare.csv").write_bytes((STORED / "ticks.csv").read_bytes())
    Path("bare.jsonl").write_bytes((STORED / "bars.jsonl").read_bytes())
    Path("ES.scid").write_bytes(HEADER + trade(0, 5900))
    for path in (STORED / "bars.parquet", STORED / "ticks.csv", *Path().iterdir()):
        lines = dtc("chart", path).out.splitlines()
        assert len(lines) == 22 and max(map(len, lines)) <= 80
        assert re.search(r"▶ 5\d{3}", "".join(lines))
    assert dtc("chart", "bare.jsonl").out.startswith("bare 1m ")


@pytest.mark.parametrize(
    ("words", "code", "said"),
    [
        (["absent.csv"], 1, "there is no file"),
        ([STORED / "fills.parquet"], 1, "does not hold bars or ticks"),
        ([STORED / "bars.parquet", "--interval", "90s"], 2, "cannot make 90s"),
        ([STORED / "bars.parquet", "--start", "2030-01-01"], 2, "no prices in that range"),
        ([STORED / "bars.parquet", "--count", "1"], 2, "for a live chart"),
        (["--demo", "ESZ4", "--interval", "1d"], 2, "dtc history --interval 1d"),
        (["--demo", "ESZ4", "--start", "3d"], 2, "are for a file"),
    ],
)
def test_bad_input(dtc, words, code, said):
    result = dtc("chart", *words)
    assert (result.code, result.out) == (code, "") and said in result.err


def test_the_preview_of_history_is_this_chart(dtc, archive, monkeypatch):
    monkeypatch.setattr(App, "shows_screens", True)
    archive.rows = [bar(60 * n, 10.3) for n in range(20)]
    shown = dtc(archive, "--history-port", archive.port, "history", "X").out
    assert "X 1m  2024-11-01 00:00 to 00:19" in shown and "▶ 10.3" in shown


def test_in_a_pipe_each_finished_bar_is_a_line(dtc, start_sim):
    sim = start_sim(pace=20)
    live = dtc(sim, "chart", "ESZ4", "--interval", "1s", "--count", "2").lines
    stored = dtc(sim, "history", "ESZ4", "--interval", "1s", "--start", live[0]["time"], "--json")
    assert live == [
        row | {"symbol": "ESZ4", "time": row["time"].replace(".000000", "")}
        for row in stored.json[:2]
    ]


def test_a_dataset_or_a_recording(dtc):
    assert dtc("chart", STORED / "recording").out.startswith("ESZ4 1s ")
    dtc("--demo", "history", "ESZ4", "NQZ4", "--start", "2024-11-01", "--days", "1", "-o", "data/")
    assert "ESZ4, NQZ4: choose one with --symbol" in dtc("chart", "data").err
    for words in (["data", "--symbol", "NQZ4"], ["data/symbol=NQZ4"]):
        assert dtc("chart", *words).out.startswith("NQZ4 ")
    Path("data").rename("ESZ4")
    assert "are for a file" in dtc("--demo", "chart", "ESZ4", "--start", "3d").err


def _built(dtc, interval, *session):
    """From a tick every half hour for three days, priced by its number."""
    times = [(T0 + 1800 * n) * 10**6 for n in range(144)]
    write("t.parquet", "X", "tick", time=times, price=range(144), size=[1] * 144, trades=[1] * 144)
    dtc("resample", "t.parquet", "--interval", interval, *session, "--tz", "ET", "-o", "b.parquet")
    return lambda *flags: dtc("chart", "b.parquet", "--tz", "ET", *flags).out.splitlines()[0]


def test_session_bars_keep_their_own_times(dtc, monkeypatch):
    heading = _built(dtc, "1h", "--session", "09:30-16:00")
    assert heading().startswith("X 1h  2024-11-01 09:30 to 2024-11-03 15:30")
    whole = heading("--interval", "2h", "--start", "2024-11-01 10:00", "--end", "2024-11-01 12:00")
    assert whole == "X 2h  2024-11-01 11:30 to 11:30  O 31 H 34 L 31 C 34  V 4"
    monkeypatch.setattr(App, "shows_screens", True)
    assert "X 1h  2024-11-01 13:30 to" in dtc("resample", "b.parquet", "--interval", "1h").out


@pytest.mark.parametrize(
    ("interval", "flags"),
    [("1d", []), ("7h", ["--interval", "1d"]), ("tick", ["--interval", "1d"])],
)
def test_a_daily_candle_is_the_session_of_its_date(dtc, interval, flags):
    heading = _built(dtc, interval, "--session", "18:00-17:00")
    day = heading(*flags, "--start", "2024-11-02", "--end", "2024-11-03")
    assert day == "X 1d  2024-11-02 to 2024-11-02  O 44 H 89 L 44 C 89  V 46"


@pytest.mark.parametrize(("interval", "title"), [("6t", "X 6t  "), ("1t", "X 1t, 8 to a candle  ")])
def test_tick_bars_are_not_drawn_as_time_bars(dtc, interval, title):
    assert _built(dtc, interval)().startswith(title)
