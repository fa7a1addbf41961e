"""What `dtc history` tells people, and how it shows them its rows."""

from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import dtccli
from dtccli.cli.app import App
from tests.support.archive import bar, header, reject
from tests.support.scripted import ES, ScriptedServer

ZN = ES | {"MinPriceIncrement": 1 / 64, "PriceDisplayFormat": 134, "DisplayPriceMultiplier": 1}


@pytest.fixture
def main_port(cleanup):
    return cleanup.enter_context(ScriptedServer())


@pytest.fixture
def history(dtc, archive, main_port):
    return lambda *words: dtc(main_port, "--history-port", archive.port, "history", *words)


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(App, "shows_screens", True)


@pytest.mark.parametrize(("reply", "code"), [(reject("Unknown"), 5), (header(empty=1), 0)])
def test_the_spelling_is_suggested(history, archive, main_port, reply, code):
    archive.reply(reply)
    main_port.answer(504, ES)
    result = history("esz4")
    assert (result.code, "This server spells it ESZ4." in result.err) == (code, True)


def test_a_stock_too(dtc, sim):
    assert "spells it AAPL" in dtc(sim, "history", "aapl").err


def test_a_main_port_that_refuses_the_logon_is_tried_once(history, archive, main_port):
    archive.reply(reject("Unknown"))
    main_port.logon["Result"] = 2
    assert (history("a", "b", "c", "--out", "d/").code, len(main_port.got(1))) == (5, 1)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("ESZ4 1m", "ESZ4 --interval 1m"),
        ("ESZ4 1D --days 5 --out a.csv", "ESZ4 --interval 1D --days 5 --out a.csv"),
        ("ESZ4,NQZ4", "ESZ4 NQZ4 --out data/"),
        ("ESZ4, NQZ4 tick --out d/ --force", "ESZ4 NQZ4 --interval tick --out d/ --force"),
    ],
)
def test_the_command_that_was_meant(dtc, archive, typed, meant):
    result = dtc(archive, "history", *typed.split())
    assert (result.code, archive.requests) == (2, [])
    assert f"`dtc --port {archive.port} history {meant}`" in result.err


def test_a_symbol_may_look_like_an_interval(history):
    assert [history(*line.split()).code for line in ("TICK", "ADD TICK --out d/")] == [0, 0]


def test_a_table_in_a_pipe_has_every_row(history, archive, monkeypatch):
    monkeypatch.setattr("dtccli.ui.preview._PAGE_ROWS", 7)
    archive.rows = [bar(60 * n, close=10.1) for n in range(30)]
    lines = history("X", "--format", "table").out.splitlines()
    assert (len(lines), len(set(map(len, lines)))) == (31, 1)
    assert " ".join(lines[-1].split()) == "2024-11-01 00:29:00 10.0 11.0 9.0 10.1 7 4 3 4"
    assert history("X").out.startswith("time,open,")


def test_80_columns_hold_both_volumes(history, archive, main_port, terminal):
    main_port.answer(506, ES)
    archive.rows = [bar(0, 5900.25, 5900, 5901, 5899)]
    heading, row = history("ESZ4").out.splitlines()[:2]
    assert heading.endswith("VOLUME  AT BID  AT ASK") and len(heading) <= 80
    assert row.split()[2:] == ["5900.00", "5901.00", "5899.00", "5900.25", "7", "3", "4"]


def test_notes_are_shown_in_32nds(history, archive, main_port, terminal):
    main_port.answer(506, ZN)
    archive.rows = [bar(60 * n, 110.515625 + n, 110.5, 112, 110.25) for n in range(2)]
    shown = history("ZNZ4").out
    assert "110'160  112'000  110'080  110'165" in shown
    assert "110." not in shown


def test_a_silent_main_port_costs_only_the_fractions(history, archive, monkeypatch):
    monkeypatch.setattr("dtccli.client.history.lookups.WAIT", 0.05)
    archive.rows = [bar(0, 10.515625)]
    assert "10.515625" in history("ZNZ4", "--format", "table").out


@pytest.mark.parametrize(
    ("out", "change", "words"),
    [
        ("b.csv", lambda text: text.replace("\n", ",Café\n"), "the column 'Caf"),
        ("b.csv", lambda text: text.replace("4\n", "4,x\n").replace("e\n", "e,\n"), "number 11"),
        ("b.csv", lambda text: "My bars\n" + text, "the line 'My bars'"),
        ("b.jsonl", lambda text: text.replace("}", ',"note":1}'), "the column 'note'"),
    ],
)
def test_what_the_user_added_is_named_and_kept(history, archive, out, change, words):
    archive.rows = [bar(0), bar(60)]
    history("X", "--out", out)
    Path(out).write_bytes(changed := change(Path(out).read_text("utf-8")).encode("cp1252"))
    result = history("X", "--out", out, "--update")
    assert (result.code, Path(out).read_bytes()) == (1, changed)
    assert words in result.err and "in a copy" in result.err and "--force" not in result.err


@pytest.mark.parametrize("shown", ["5,820.25", "5.820,25", "5\xa0820,25"])
def test_a_csv_saved_again_with_titles_and_thousands(history, archive, shown):
    archive.rows = [bar(60 * n, 5820.25) for n in range(3)]
    history("X", "--out", "b.csv")
    written = Path("b.csv").read_bytes()
    text = written.decode().replace(",", ";").replace("5820.25", shown)
    Path("b.csv").write_bytes(text.replace("bid_volume", "Bid Volume").encode())
    assert (history("X", "--out", "b.csv", "--update").code, Path("b.csv").read_bytes()) == (
        0,
        written,
    )


def test_symbols_that_readers_take_for_numbers(history, archive):
    archive.rows, warnings = [bar(0)], []
    assert history("0700", "0005", "--out", "d/").err.count("can read 0005 as 5.") == 1
    as_text = ds.partitioning(pa.schema([("symbol", pa.string())]), flavor="hive")
    assert ds.dataset("d", partitioning=as_text).to_table()["symbol"].to_pylist() == [
        "0005",
        "0700",
    ]
    with dtccli.connect(port=archive.port, notify=warnings.append) as client:
        client.save_history("0011", "1m", "d/")
    assert "looks like a number" in warnings[-1]
    assert "like a number" not in history("AAPL", "--out", "d/").err


def test_daily_bars_show_the_count_or_the_open_interest_that_they_have(history, archive):
    archive.rows = [bar(0, 10.1), bar(60, 10.1)]
    line = ["X", "--interval", "1d", "--format", "table"]
    served, built = history(*line).out, history(*line, "--session", "00:00-24:00").out
    assert ("TRADES" in served, "OPEN INTEREST" in served) == (False, True)
    assert ("TRADES" in built, "OPEN INTEREST" in built) == (True, False)
