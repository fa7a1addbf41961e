"""What a released version stored must open whole. The samples are never made again."""

import shutil
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest

from tests.support.clock import MIDDAY
from tests.support.shared import FIXTURES

LATER = ["--end", "2024-11-02 00:01", "--update"]


@pytest.fixture(autouse=True)
def version_1(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "formats" / "1", tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("DTC_CONFIG", "config.toml")
    monkeypatch.setenv("DTC_STATE_DIR", "state")


def rows(source, order="time"):
    return duckdb.sql(
        f"SELECT * REPLACE (epoch_us(time) AS time) FROM '{source}' ORDER BY {order}"
    ).fetchall()


@pytest.mark.parametrize(
    ("symbol", "out", "source", "count"),
    [
        ("ESZ4", "bars.parquet", "bars.parquet", 5),
        ("ESZ4", "ticks.csv", "ticks.csv", 19),
        ("BTC/USD", "dataset/", "dataset/**/*.parquet", 37),
    ],
)
def test_history(dtc, symbol, out, source, count):
    before = rows(source, "ALL")
    assert (len(before), dtc("--demo", "history", symbol, "--out", out, *LATER).code) == (count, 0)
    after = rows(source, "ALL")
    assert after[:count] == before and len(after) > count


def test_json_lines(dtc):
    before = Path("bars.jsonl").read_bytes()
    assert dtc("--demo", "history", "--out", "bars.jsonl", *LATER).code == 0
    assert Path("bars.jsonl").read_bytes().startswith(before)


def test_recording(dtc):
    before = rows("recording/trades/**/*.parquet", "sequence")
    assert dtc("--demo", "record", "--depth", "--out", "recording", "--duration", "1").code == 0
    assert rows("recording/trades/**/*.parquet", "sequence")[:6] == before
    assert len(rows("recording/gaps/**/*.parquet")) == 1


def test_config(dtc):
    shown = {
        row["setting"]: row["value"] for row in dtc("profile", "show", "--format", "json").json
    }
    assert (shown["host"], shown["read_only"], shown["max_quantity"]) == ("192.0.2.1", True, 2.5)


@pytest.mark.clock(MIDDAY)
def test_journal_and_demo_account(dtc):
    def demo(line):
        return dtc("--demo", "--format", "json", *line.split()).json

    assert [each["status"] for each in demo("journal")] == [
        "filled",
        "open",
        "pending_child",
        "pending_child",
    ]
    assert [each["event"] for each in demo("journal --events filled-1")] == ["last_seen"]
    assert demo("buy 2 --market -y --client-order-id filled-1")["average_price"] == 5860
    assert [(each["quantity"], each["average_price"]) for each in demo("positions")] == [(2, 5860)]
    assert [(each["limit_price"], each["stop_price"]) for each in demo("orders")] == [
        (100, None),
        (110, None),
        (None, 90),
    ]
    assert dtc("--demo", "fills", "--since", "2026-01-01", "--out", "again.parquet").code == 0
    assert pq.read_table("again.parquet").equals(pq.read_table("fills.parquet"))


def test_a_file_from_a_later_release_is_refused_and_kept(dtc):
    sidecar = Path("ticks.csv.meta.json")
    sidecar.write_bytes(sidecar.read_bytes().replace(b'version": "1"', b'version": "99"'))
    assert "newer dtc" in dtc("--demo", "history", "--out", "ticks.csv", "--update").err


@pytest.mark.clock(MIDDAY)
def test_journal_version_2_and_a_halt(dtc, tmp_path):
    shutil.copytree(FIXTURES / "formats" / "2", tmp_path, dirs_exist_ok=True)
    events = dtc("--demo", "journal", "--events", "moved-2", "--format", "json").json
    assert [(each["event"], each["limit_price"]) for each in events] == [
        *[("submit", 100), ("accepted", 100), ("modify", 101), ("modified", 101)],
        *[("cancel", 101), ("canceled", 101)],
    ]
    assert "halted" in dtc("--demo", "buy", "1", "--market", "-y").err
