from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dtccli.model.replay import NOTICE
from tests.support.replays import Played, at, write_history


@pytest.fixture
def replay(cleanup):
    rows = [(n, 5900.25, 1, "buy", 5900, 5900.25) for n in range(9)]
    return cleanup.enter_context(Played(write_history(rows), start=at(3)))


def test_an_order_at_the_bid_is_labelled_and_not_called_old(dtc, replay):
    result = dtc(replay, "buy", 1, "ESZ4", "--limit", "bid", "--dry-run")
    assert (result.code, result.err.count(NOTICE)) == (0, 1)
    assert "(REPLAY)" in result.out + result.err and "fresh" not in result.out + result.err
    assert "price_band" in dtc(replay, "buy", 1, "ESZ4", "--limit", 6900, "-y").err


def test_check_gives_the_time_of_the_replay(dtc, replay):
    result = dtc(replay, "check", "--symbol", "ESZ4", "--max-age", 5, "--max-skew", 5)
    assert result.code == 0 and "replayed, from 2024-11-01T13:30:02Z" in result.out


def test_history_is_labelled_and_kept_from_live_data(dtc, replay, sim):
    assert dtc(replay, "history", "ESZ4", "--interval", "tick", "--out", "new.parquet").code == 0
    assert pq.read_metadata("new.parquet").metadata[b"dtc.replay"] == b"true"
    for server, path in ((sim, Path("new.parquet")), (replay, Path("ESZ4-tick.parquet"))):
        before = path.read_bytes()
        assert "cannot share" in dtc(server, "history", "ESZ4", "--update", "--out", path).err
        assert path.read_bytes() == before


def test_a_recording_is_labelled_and_kept_from_live_data(dtc, replay, sim):
    line = ["record", "ESZ4", "--out", "day", "--duration", 0.5]
    assert dtc(replay, *line).code == 0
    part = next(Path("day/quotes").rglob("*.parquet"))
    assert pq.read_metadata(part).metadata[b"dtc.replay"] == b"true"
    assert "replayed data and live data" in dtc(sim, *line).err
