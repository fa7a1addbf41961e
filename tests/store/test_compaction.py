"""KILLS=all kills at every step, and not just a sample of them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dtccli.files import writing
from dtccli.model.market import Trade
from dtccli.sim.replay.stored import ReplayData
from dtccli.store import compaction
from dtccli.store.recording import Recording
from tests.support.recordings import unaccounted_trades
from tests.support.results import finish, start_process, wait_until
from tests.support.shared import FIXTURES
from tests.support.system import WINDOWS

LIVE = Path("live")
DAY = LIVE / "trades/symbol=ES/date=2024-11-01"
NOON = 1_730_462_400 * 10**6
STEPS_BETWEEN_KILLS = 1 if os.environ.get("KILLS") == "all" else 5
# It stops before its Nth change to the disk, and waits there to be killed.
HALTING = """
import itertools, sys
from pathlib import Path
from dtccli.store import compaction

def halt(event, given):
    changes = event in ("os.rename", "os.remove", "os.link", "os.rmdir", "ctypes.dlopen")
    if changes and next(steps) == int(sys.argv[1]):
        print("halted", flush=True)
        sys.stdin.read()

steps, compaction.GRACE = itertools.count(), 0
if sys.argv[2] == "steps":
    compaction.exchange = lambda *folders: False
sys.addaudithook(halt)
compaction.compact(Path("live"), sys.exit)
"""


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr(compaction, "GRACE", 0)


@pytest.fixture(params=["steps"] if WINDOWS else ["exchange", "steps"])
def way(request, monkeypatch):
    if request.param == "steps":
        monkeypatch.setattr(compaction, "exchange", lambda *folders: False)
    return request.param


def record(parts, server="here", start=NOON):
    with Recording(LIVE, {"ES": True}, server) as recording:
        for part in range(parts):
            for row in range(3):  # their times run backwards, so that any sorting would show
                recording.add(Trade("ES", start + 9 * part - row, part + row / 4, row or None))
            recording.flush()


def rows(table="trades", root=LIVE):
    """In the order of the files."""
    select = "* REPLACE (epoch_us(time) AS time)"
    return duckdb.connect().sql(f"SELECT {select} FROM '{root}/{table}/**/*.parquet'").fetchall()


def files():
    return sorted(path.as_posix() for path in Path().rglob("*") if path.is_file())


def test_rows_order_and_labels_are_kept(dtc, way):
    record(5)
    record(4, "elsewhere")
    record(3, "elsewhere", NOON + 86_400 * 10**6)
    (DAY / "_notes").write_bytes(b"mine")
    before = rows()
    assert dtc("data", "compact", "live", "--json").json[1] == {
        "table": "trades",
        "parts_before": 12,
        "parts_after": 3,
        "rows_merged": 36,
    }
    labels = [pq.read_metadata(part).metadata for part in sorted(DAY.glob("part-*"))]
    assert [label[b"dtc.server"] for label in labels] == [b"here", b"elsewhere"]
    assert (rows(), (DAY / "_notes").read_bytes(), os.listdir()) == (before, b"mine", ["live"])
    merged = files()
    assert dtc("data", "compact", "live", "--json").json[1]["rows_merged"] == 0
    assert files() == merged


def test_a_large_part_stays_in_its_place(dtc, way, monkeypatch):
    record(2)
    with Recording(LIVE, {"ES": True}, "here") as recording:
        for row in range(3000):
            recording.add(Trade("ES", NOON, row))
        recording.flush()
    record(2)
    before, large = rows(), sorted(DAY.iterdir())[2]
    monkeypatch.setattr(compaction, "LARGE", large.stat().st_size)
    assert dtc("data", "compact", "live").code == 0
    assert (rows(), sorted(DAY.iterdir())[1::3]) == (before, [large])


def test_a_kill_at_any_step(dtc, way):
    record(4)
    record(2, "elsewhere")
    shutil.move(LIVE, "original")
    before, refusals = rows(root="original"), 0
    for step in range(2, 200, STEPS_BETWEEN_KILLS) if STEPS_BETWEEN_KILLS > 1 else range(200):
        shutil.rmtree(LIVE, ignore_errors=True)
        shutil.copytree("original", LIVE)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", HALTING, str(step), way], **pipes) as child:
            if not child.stdout.readline():
                break
            child.kill()
        if (DAY / compaction.MARKER).exists():
            refusals += 1
            with pytest.raises(duckdb.Error, match="run-dtc-data-compact"):
                rows()
        else:
            assert rows() == before
        assert dtc("data", "compact", "live").code == 0
        assert (rows(), len(os.listdir(DAY))) == (before, 2)
        assert sorted(os.listdir()) == ["live", "original"]
    assert (child.returncode, step > 10, refusals > 0) == (0, True, way == "steps")


def test_beside_a_running_recorder(dtc, start_sim, way):
    sim, merged = start_sim(pace=20), []
    words = ("--port", sim.port, "record", "ESZ4", "--out", "live", "--flush", "0.02")
    process = start_process(*words)

    def has_merged_often():
        done = dtc("data", "compact", "live", "--json")
        merged.extend(row for row in done.json if row["table"] == "trades" and row["rows_merged"])
        return done.code == 0 and len(merged) >= 5

    try:
        wait_until(lambda: any(LIVE.glob("trades/*/*/*.parquet")))
        wait_until(has_merged_often)
        assert process.poll() is None
    finally:
        process.kill()
        finish(process)
    sequence = [row[1] for row in rows()]
    assert sequence == sorted(set(sequence))
    assert unaccounted_trades("live", "ESZ4", sim.port) == []


@pytest.mark.skipif(WINDOWS, reason="no folder is exchanged there")
def test_a_part_from_a_recorder_that_takes_no_lock(dtc, monkeypatch):
    record(3)
    before, last, exchange = rows(), max(DAY.iterdir()), compaction.exchange
    last.rename("late")
    monkeypatch.setattr(
        compaction, "exchange", lambda *two: os.rename("late", last) or exchange(*two)
    )
    assert (dtc("data", "compact", "live").code, rows()) == (0, before)


def test_an_open_part(dtc):
    record(3)
    before = rows()
    with max(DAY.iterdir()).open("rb"):
        done = dtc("data", "compact", "live")
    assert (done.code, "open in another" in done.err, rows()) == (WINDOWS, WINDOWS, before)
    assert len(os.listdir(DAY)) == (3 if WINDOWS else 1)


def test_a_damaged_part_costs_only_its_day(dtc):
    record(3)
    record(3, start=NOON + 86_400 * 10**6)
    (damaged := max(DAY.iterdir())).write_bytes(b"PAR1")
    done = dtc("data", "compact", "live")
    assert (done.code, damaged.name in done.err) == (1, True)
    assert [len(os.listdir(day)) for day in sorted(DAY.parent.iterdir())] == [3, 1]


def test_what_is_refused(dtc):
    record(2)
    shutil.copytree(FIXTURES / "formats/1/dataset", "history")
    for folder, words in {
        "live/trades": "only part of a recording",
        "history": "history dataset",
        "missing": "does not exist",
        ".": "holds no recording",
    }.items():
        done = dtc("data", "compact", folder)
        assert (done.code, words in done.err) == (2, True)
    with writing(LIVE / "compaction"):
        assert "another dtc" in dtc("data", "compact", "live").err


def test_the_marker_of_version_1(dtc):
    shutil.copytree(FIXTURES / "formats/unfinished-compaction-1", LIVE)
    assert dtc("data", "compact", "live").code == 0
    assert [row[2] for row in rows()] == [part + row / 4 for part in range(3) for row in range(3)]


def test_a_recorder_goes_on_from_a_merged_part(dtc, monkeypatch):
    monkeypatch.setattr("dtccli.store.recording.now_micros", lambda: NOON)
    record(3)
    dtc("data", "compact", "live")
    record(1)
    assert [row[1] - NOON for row in rows()] == [*range(1, 10), *range(12, 15)]
    assert duckdb.sql("SELECT epoch_us(time) FROM 'live/gaps/**/*.parquet'").fetchall() == [
        (NOON + 16,)
    ]


def test_a_late_trade_changes_no_answer(dtc):
    def answers():
        replayed = ReplayData(LIVE / "trades/symbol=ES", print).read("trades", 0)
        return (
            dtc("data", "info", LIVE, "--json").json,
            dtc("resample", LIVE, "--interval", "tick").out,
            [price for table in replayed for price in table["price"].to_pylist()],
        )

    for start in (NOON, NOON + 86_400 * 10**6, NOON + 100):
        record(2, start=start)
    before = answers()
    assert dtc("data", "compact", LIVE).code == 0
    assert (answers(), before[0][0]["rows"]) == (before, 18)
    first, late = sorted(DAY.iterdir())
    # An older dtc merged these two as well.
    both = [pq.ParquetFile(part).read() for part in (first, late)]
    label = pq.read_metadata(first).metadata
    pq.write_table(pa.concat_tables(both).replace_schema_metadata(label), first)
    late.unlink()
    assert answers()[:2] == before[:2]


def leave_plan(day, merges=(("part-1.parquet",),)):
    """Leave what a killed run would: a plan, and a file that waits to go back to its day."""
    work = Path(".live.compaction.tmp/0")
    (work / "parts").mkdir(parents=True)
    (work / "parts/planted").touch()
    (work / "plan.json").write_text(json.dumps({"version": 1, "day": day, "merges": merges}))
    return work


@pytest.mark.parametrize(
    "day", ["../elsewhere", "{}", "trades/symbol=ES/date=2024-11-01/../../../../elsewhere", "."]
)
def test_a_plan_cannot_lead_out_of_the_recording(dtc, day):
    record(2)
    Path("elsewhere").mkdir()
    leave_plan(day.format(Path("elsewhere").resolve()))
    before = files()
    result = dtc("data", "compact", LIVE)
    assert (result.code, files()) == (1, before)
    assert "not a day of this recording" in result.err


@pytest.mark.skipif(WINDOWS, reason="making a link needs a privilege")
@pytest.mark.parametrize("name", [".", "0", "0/parts"])
def test_nor_can_a_link_in_the_work_folder(dtc, name):
    record(2)
    link = leave_plan("trades/symbol=ES/date=2024-11-01").parent / name
    link.rename("elsewhere")
    link.symlink_to(Path("elsewhere").resolve())
    before = files()
    assert (dtc("data", "compact", LIVE).code, files()) == (1, before)
