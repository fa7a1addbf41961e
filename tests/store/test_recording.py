from pathlib import Path

import duckdb
import pytest

from dtccli.errors import FileError
from dtccli.model import replay
from dtccli.store.recording import Recording
from tests.support.recordings import unaccounted_trades
from tests.support.results import finish, start_process, wait_until


def query(select, table, rest=""):
    return duckdb.sql(f"SELECT {select} FROM 'live/{table}/**/*.parquet' {rest}").fetchall()


def test_trades_quotes_and_a_book_that_replays(dtc, start_sim, tmp_path):
    sim = start_sim(pace=20)
    flags = ["--depth", "--levels", "3", "--flush", "0.3", "--duration", "1.5", "--format", "json"]
    written = dtc(sim, "record", "ESZ4", "BTC/USD", "--out", "live", *flags).json
    assert written == {
        table: query("count(*)", table)[0][0] for table in ("gaps", "trades", "quotes", "depth")
    }
    assert (written["gaps"], query("DISTINCT symbol", "trades", "ORDER BY 1")) == (
        0,
        [("BTC/USD",), ("ESZ4",)],
    )
    assert unaccounted_trades("live", "ESZ4", sim.port) == []
    book = set()
    for action, side, price, ends in query(
        "action, side, price, ends_batch", "depth", "WHERE symbol = 'ESZ4' ORDER BY sequence"
    ):
        book = (
            set()
            if action == "clear"
            else book | {(side, price)}
            if action == "set"
            else book - {(side, price)}
        )
        assert not ends or len(book) == 6
    assert [path.name for path in tmp_path.iterdir()] == ["live"]


def test_a_restart_of_the_server_and_a_kill_are_both_recorded_as_gaps(dtc, start_sim):
    sim = start_sim(pace=20)

    def parts():
        return len(list(Path("live/trades").rglob("*.parquet")))

    process = start_process("--port", sim.port, "record", "ESZ4", "--out", "live", "--flush", "0.2")
    wait_until(parts)
    assert "another dtc" in dtc(sim, "record", "ESZ4", "--out", "live").err
    sim.stop()
    sim = start_sim(port=sim.port, pace=20)
    wait_until(lambda: query("count(*)", "gaps") == [(1,)])
    process.kill()
    finish(process)
    assert dtc(sim, "record", "ESZ4", "--out", "live", "--duration", "1").code == 0
    reasons = [reason for (reason,) in query("reason", "gaps", "ORDER BY sequence")]
    assert "shutting down" in reasons[0] and reasons[1] == "dtc record was not running"
    assert unaccounted_trades("live", "ESZ4", sim.port) == []
    assert dtc("data", "info", "live", "--format", "json").json[0]["demo"] is True
    with pytest.raises(FileError, match="demo data and real data cannot share"):
        Recording(Path("live"), {}, "broker:11099").include("ESZ4", scaled=True)


def test_symbols_from_a_file(dtc, start_sim):
    Path("list.csv").write_bytes("name,Symbol\r\nS&P,ESZ4\r\nNasdaq,NQZ4\r\n".encode("utf-16"))
    flags = ["--symbols-from", "list.csv", "--out", "live", "--duration", "0.5"]
    done = dtc(start_sim(pace=20), "record", "ZNZ4", "ESZ4", *flags)
    assert "recording ZNZ4, ESZ4, NQZ4 into" in done.err
    assert query("DISTINCT symbol", "quotes", "ORDER BY 1") == [("ESZ4",), ("NQZ4",), ("ZNZ4",)]


@pytest.mark.parametrize(
    ("metadata", "fits"),
    [
        ({"dtc.demo": "false"}, True),
        (replay.demo_metadata(is_made_up=False), False),
        (replay.demo_metadata(is_made_up=True), True),
    ],
)
def test_an_earlier_releases_file_from_the_simulator_can_be_continued(dtc, sim, metadata, fits):
    dtc(sim, "logon")
    assert replay.fits_demo_label(metadata, f"127.0.0.1:{sim.port}") == fits
