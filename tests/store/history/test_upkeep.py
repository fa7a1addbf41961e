"""`history --update` without a symbol, backfills, kept gaps, and `data info`."""

import shutil
from pathlib import Path

import pytest

from dtccli import files
from dtccli.store.compaction import MARKER
from tests.support.archive import bar, tick
from tests.support.replays import write_history
from tests.support.shared import FIXTURES
from tests.support.stored import metadata, rows

TARGETS = ["t.parquet", "t.csv", "t/"]
TICKS = [tick(n // 3 * 30_000, price=100 + n) for n in range(36)]  # in threes, over four days
BARS = [bar(60 * n, close=100 + n) for n in range(30)]
BACK = ["--start", "2024-11-01"]


@pytest.fixture
def save(dtc, archive):
    def run(out, served, interval="tick", *flags, symbol="X"):
        archive.rows = served
        assert not dtc(archive, "history", symbol, "--interval", interval, "-o", out, *flags).code

    return run


@pytest.fixture
def update(dtc, archive):
    def run(out, served, *flags):
        archive.rows = served
        return dtc(archive, "history", "--update", "--out", out, *flags)

    return run


@pytest.fixture
def info(dtc):
    return lambda path: dtc("data", "info", path, "--format", "json").json


def held(out, column="price"):
    return rows(f"{out}**/*.parquet" if out.endswith("/") else out, column)


def expected(served):
    return [(row[0], row[4]) for row in served]


@pytest.mark.parametrize("out", TARGETS)
def test_the_target_names_the_symbol_and_not_the_default(save, update, info, monkeypatch, out):
    save(out, BARS[:20:5], "5m", "--price-multiplier", "2")
    monkeypatch.setenv("DTC_SYMBOL", "OTHER")
    assert update(out, BARS[::5]).code == 0
    assert [(each["symbol"], each["interval"]) for each in info(out)] == [("X", "5m")]
    assert held(out, "close") == [(time, 2 * close) for time, close in expected(BARS[::5])]


def test_a_dataset_updates_all_its_symbols_unless_one_is_named(save, update, info):
    for symbol in ("A", "B/C", "D"):
        save("t/", TICKS[:6], symbol=symbol)
    update("t/", TICKS[:9], "A")
    assert [each["rows"] for each in info("t")] == [9, 6, 6]
    next(Path("t/symbol=D").rglob("*.parquet")).write_bytes(b"damaged")
    assert "1 of 3 symbols failed: D" in update("t/", TICKS, "--interval", "tick").err
    assert [(each["symbol"], each["rows"]) for each in info("t")] == [("A", 36), ("B/C", 36)]


@pytest.mark.parametrize("out", TARGETS)
@pytest.mark.parametrize("stored", [slice(18, 27), slice(19, 23), slice(20, 21), slice(18, 20)])
def test_a_backfill_joins_equal_ticks_through_a_dropped_link(save, update, archive, out, stored):
    save(out, TICKS[stored])
    archive.cuts = [7.5]
    assert update(out, TICKS, *BACK).code == 0
    assert held(out) == expected(TICKS)
    asked = len(archive.requests)
    assert "wrote 0 new rows" in update(out, TICKS, *BACK).err
    assert (held(out), len(archive.requests)) == (expected(TICKS), asked + 1)


@pytest.mark.parametrize("out", TARGETS)
@pytest.mark.parametrize("end", [11, 20])
def test_a_first_bar_that_was_cut_short_is_made_whole_and_not_doubled(save, update, out, end):
    time, *prices, _, trades, sold, bought = BARS[10]
    save(out, [(time + 30 * 10**6, *prices, 2, trades, sold, bought), *BARS[11:end]], "1m")
    assert update(out, BARS, *BACK).code == 0
    assert held(out, "close, volume") == [(*row, 7) for row in expected(BARS)]


@pytest.mark.parametrize("out", TARGETS)
def test_a_backfill_that_fails_changes_nothing(save, update, archive, info, out):
    save(out, TICKS[27:33])
    before, archive.cuts = info(out), [20] + [0] * 4
    assert (update(out, TICKS, *BACK).code, info(out)) == (3, before)
    rescaled = [(*row[:4], row[4] * 100, *row[5:]) for row in TICKS]
    assert (update(out, rescaled, *BACK).code, info(out)) == (2, before)
    assert "would leave a gap" in update(out, TICKS, *BACK, "--days", "1").err
    assert update(out, TICKS, *BACK, "--end", "2024-11-04 04:00").code == 0
    assert held(out) == expected(TICKS[:33])


@pytest.mark.parametrize("out", TARGETS)
def test_a_kill_at_any_rename_leaves_no_gap_and_loses_no_label(
    save, update, info, monkeypatch, tmp_path, out
):
    """The folder is copied as each rename finds it and leaves it, which is what a kill leaves."""
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    save(out, TICKS[21:24])
    update(out, TICKS[27:30])
    copies, replace = [], files.os.replace

    def copying(source, target):
        for step in (lambda: None, lambda: replace(source, target)):
            step()
            copy = tmp_path / str(len(copies))
            copies.append(shutil.copytree(work, copy, ignore=shutil.ignore_patterns("*.lock")))

    with monkeypatch.context() as patch:
        patch.setattr(files.os, "replace", copying)
        update(out, TICKS, *BACK)
    whole = expected(TICKS[:24] + TICKS[27:])
    for copy in copies:
        monkeypatch.chdir(copy)
        first = whole.index((found := held(out))[0])
        assert found == whole[first : first + len(found)] and len(found) == info(out)[0]["rows"]
        assert (update(out, TICKS, *BACK).code, held(out)) == (0, whole)
        assert len(info(out)[0]["gaps"]) == 1


@pytest.mark.parametrize("out", TARGETS)
def test_gaps_are_kept_through_updates_and_into_bars(dtc, save, update, info, out):
    save(out, TICKS[9:12])
    update(out, [])
    assert info(out)[0]["gaps"] == []
    for served, flags in ((TICKS[18:24], []), (TICKS[:3], BACK), (TICKS, [])):
        assert update(out, served, *flags).code == 0
    (found,) = info(out)
    assert [(gap["start"], gap["end"]) for gap in found["gaps"]] == [
        ("2024-11-01T00:00:00Z", "2024-11-02T01:00:00Z"),
        ("2024-11-02T01:00:00Z", "2024-11-03T02:00:00Z"),
    ]
    assert (found["rows"], found["complete"]) == (24, True)
    assert "2 gaps" in dtc("resample", out, "--interval", "1h", "--out", "b.parquet").err
    assert info("b.parquet")[0]["gaps"] == found["gaps"]
    assert "2024-11-02 01:00:00  2024-11-03 02:00:00" in dtc("data", "info", out).out
    assert "T01:00:00Z/2024-11-03T02" in dtc("data", "info", out, "--format", "csv").out
    save(out, TICKS, "tick", "--force")
    assert info(out)[0]["gaps"] == []


def test_info_reads_text_only_if_it_has_changed(save, info, monkeypatch):
    save("t.csv", BARS, "1m")
    with monkeypatch.context() as patch:
        patch.delattr("dtccli.store.history.importing.import_file")
        (found,) = info("t.csv")
    assert (found["rows"], found["last"], found["complete"]) == (30, "2024-11-01T00:29:00Z", True)
    Path("t.csv").write_bytes(b"".join(Path("t.csv").read_bytes().splitlines(True)[:11]))
    assert [(each["rows"], each["complete"]) for each in info("t.csv")] == [(10, False)]


@pytest.mark.parametrize("out", TARGETS)
def test_info_on_an_unfinished_download(dtc, archive, info, out):
    archive.rows, archive.cuts = BARS, [12] + [0] * 4
    dtc(archive, "history", "X", "--out", out)
    assert [(each["rows"], each["complete"]) for each in info(out)] == [(12, False)]


@pytest.mark.parametrize(
    ("name", "count", "gaps"),
    [
        ("1/bars.parquet", 5, 0),
        ("1/ticks.csv", 19, 0),
        ("1/dataset", 37, 0),
        ("1/recording", 6, 0),
        ("2/stitched.csv", 10, 0),
        ("2/gaps.parquet", 4, 1),
    ],
)
def test_info_on_the_samples(info, name, count, gaps):
    (found,) = info(FIXTURES / "formats" / name)
    assert (found["rows"], len(found["gaps"]), found["complete"]) == (count, gaps, True)


def test_a_recording_of_quotes_alone_and_one_half_compacted(dtc, info):
    shutil.copytree(FIXTURES / "formats/1/recording", "live")
    (next(Path("live/trades").glob("*/*")) / MARKER).touch()
    for line in (["data", "info", "live"], ["resample", "live", "--interval", "1m"]):
        result = dtc(*line)
        assert (result.code, result.out) == (1, "") and "dtc data compact" in result.err
    shutil.rmtree("live/trades")
    (found,) = info("live")
    assert (found["rows"], found["quotes"]) == (0, len(rows("live/quotes/**/*.parquet")))


def test_what_is_built_keeps_the_labels_of_its_source(dtc):
    trades = [(n * 86_400, 5900, 1) for n in range(3)]
    old, new = (write_history(trades, name, replayed=True) for name in ("ESZ4", "ESH5"))
    dtc("resample", old, "--interval", "1m", "--out", "bars.csv")
    dtc("stitch", old, new, "--out", "joined.parquet")
    assert [metadata(out)["dtc.replay"] for out in ("bars.csv", "joined.parquet")] == ["true"] * 2
    assert "is replayed data" in dtc("stitch", old, write_history(trades, "ESH5")).err
    dtc("resample", FIXTURES / "formats/1/ticks.csv", "--interval", "1m", "--out", "demo.parquet")
    assert metadata("demo.parquet")["dtc.demo"] == "true"


def test_what_is_built_from_a_short_file_does_not_pass_for_whole(dtc):
    dtc("--demo", "history", "--start", "2024-11-01", "--end", "2024-11-01 00:20", "--out", "a.csv")
    lines = Path("a.csv").read_bytes().splitlines(keepends=True)
    Path("a.csv").write_bytes(b"".join(lines[:5] + lines[8:]))
    dtc("resample", "a.csv", "--interval", "5m", "--out", "b.parquet")
    (source,), (built,) = (
        dtc("data", "info", each, "--json").json for each in ("a.csv", "b.parquet")
    )
    assert (source["rows"], source["complete"], bool(built["gaps"])) == (17, False, True)
