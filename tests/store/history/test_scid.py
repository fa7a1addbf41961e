from pathlib import Path

import pytest

from tests.support.scid import HEADER, trade


@pytest.fixture
def convert(dtc):
    def run(data, *flags):
        Path("ES.scid").write_bytes(data)
        return dtc("convert", "ES.scid", "--format", "jsonl", *flags)

    return run


@pytest.mark.parametrize("as_days", [False, True])
def test_ticks_in_either_time_format(convert, as_days):
    result = convert(
        HEADER + trade(1.123, 10, as_days=as_days) + trade(2, 11, -1.999e37, as_days) + b"cut"
    )
    assert result.lines[0] == {
        "time": "2024-11-01T00:00:01.123000Z",
        "price": 10,
        "size": 2,
        "side": "buy",
        "bid": 9.75,
        "ask": 10,
        "trades": 1,
    }
    assert (result.code, result.lines[1]["bid"]) == (0, 10.75)
    assert "cut short" in result.err


def test_bars_are_built_across_reads_and_within_the_range(convert, monkeypatch):
    monkeypatch.setattr("dtccli.store.history.scid._READ_SIZE", 40 * 7)
    data = HEADER + b"".join(trade(n * 10, 100 + n) for n in range(30))
    bars = convert(
        data, "--interval", "1m", "--start", "2024-11-01 00:01", "--end", "2024-11-01 00:03"
    ).lines
    assert [list(each.values()) for each in bars] == [
        ["2024-11-01T00:01:00.000000Z", 106, 111, 106, 111, 12, 6, None, 0, 12],
        ["2024-11-01T00:02:00.000000Z", 112, 117, 112, 117, 12, 6, None, 0, 12],
    ]
    assert convert(data, "--interval", "1d").lines[0]["trades"] == 30


def test_days_count_back_from_the_newest_record(convert):
    assert len(convert(HEADER + trade(0, 1) + trade(200_000, 2), "--days", "1").lines) == 1


def test_to_a_dataset(convert):
    assert convert(HEADER + trade(0, 1), "--out", "data/").code == 0
    assert Path("data/symbol=ES/date=2024-11-01/part-0.parquet").exists()


@pytest.mark.parametrize("data", [b"", b"Date,Open", HEADER[:20], HEADER + b"\xff" * 40])
def test_what_is_not_a_sound_file(convert, data):
    assert convert(data, "--out", "out.parquet").code == 1
    assert not Path("out.parquet").exists()


@pytest.mark.parametrize("flags", [["--interval", "1m", "--out", "bars.csv"], ["--out", "data/"]])
def test_a_stray_time_does_not_swallow_what_follows(convert, flags):
    data = HEADER + b"".join(trade(at, 1) for at in (0, 60, 30 * 86400, 120, 180))
    result = convert(data, *flags)
    assert result.code == 1
    assert "goes back from 2024-12-01" in result.err
    assert convert(data, *flags, "--end", "2024-11-02").json["rows"] == 4
