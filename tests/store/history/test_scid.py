import struct
from pathlib import Path

import duckdb
import pytest

from dtccli.store.history.scid import ScidFile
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


def record(seconds, *fields):
    return trade(seconds, 0)[:8] + struct.pack("<4f4I", *fields)


def trades(*pairs):
    return HEADER + b"".join(trade(*pair) for pair in pairs)


def prices(bars):
    return [
        (bar["time"][11:16], *(bar[key] for key in ("open", "high", "low", "close")))
        for bar in bars
    ]


def test_each_trade_is_in_the_bar_of_its_own_time(convert):
    data = trades((10, 100), (1800, 110), (20, 90), (5, 95))
    assert prices(convert(data, "--interval", "1m").lines) == [
        ("00:00", 95, 100, 90, 90),
        ("00:30", 110, 110, 110, 110),
    ]
    assert [row["price"] for row in convert(data).lines] == [100, 110, 90, 95]


def test_and_in_the_partition_of_its_own_day(convert):
    assert convert(trades((0, 1), (30 * 86400, 2), (60, 3), (86400, 4)), "--out", "data/").code == 0
    days = duckdb.sql(
        "SELECT date::TEXT, list(price) FROM 'data/**/*.parquet' GROUP BY 1 ORDER BY 1"
    )
    assert days.fetchall() == [("2024-11-01", [1, 3]), ("2024-11-02", [4]), ("2024-12-01", [2])]


@pytest.mark.parametrize("interval", ["1m", "7m", "5t", "9v"])
def test_no_bar_depends_on_the_range_or_on_the_size_of_a_read(convert, monkeypatch, interval):
    pairs = [(3000, 500), *((n * 20, 100 + n % 17) for n in range(180)), (70, 50)]
    whole = convert(data := trades(*pairs), "--interval", interval).lines
    assert (
        whole
        == convert(trades(*sorted(pairs, key=lambda pair: pair[0])), "--interval", interval).lines
    )
    monkeypatch.setattr("dtccli.store.history.scid._READ_SIZE", 40 * 7)
    for start, end in (("00:00:30", "00:03:10"), ("00:41:30", "00:50:01")):
        start, end = f"2024-11-01T{start}", f"2024-11-01T{end}"
        part = convert(data, "--interval", interval, "--start", start, "--end", end).lines
        assert part == [bar for bar in whole if start <= bar["time"][:19] < end] != []


def test_a_range_is_sought_and_what_no_seek_finds_is_in_no_bar(convert, monkeypatch):
    monkeypatch.setattr("dtccli.store.history.scid._READ_SIZE", 40 * 100)
    monkeypatch.setattr("dtccli.store.history.scid._REACH", 100)
    pairs = [(n, 100) for n in range(6000)]
    pairs[150], pairs[5750] = (5990, 7), (5995, 200)
    whole = convert(data := trades(*pairs), "--interval", "1m")
    assert "left out 1 record dated very far" in whole.err
    assert prices(whole.lines[-1:]) == [("01:39", 100, 200, 100, 100)]
    read, rows = [], ScidFile._rows
    monkeypatch.setattr(ScidFile, "_rows", lambda *args: read.append(args[2]) or rows(*args))
    assert (
        convert(data, "--interval", "1m", "--start", "2024-11-01 01:39").lines == whole.lines[-1:]
    )
    assert sum(read) < 1500


def test_a_quote_is_no_trade(convert):
    data = HEADER + record(0, 0, 100.25, 100, 100, 1, 0, 0, 0) + trade(60, 101)
    assert [row["price"] for row in convert(data).lines] == [101]
    bars = convert(data, "--interval", "1m")
    assert len(bars.lines) == 1 and "1 quote " in bars.err


@pytest.mark.parametrize(
    ("closes", "is_real"),
    [
        ((5900, 0, 5901), False),
        ((5900, 0, 0, 0, 5900), False),
        ((0, 5900), False),
        ((2**-7, 0, 2**-7 + 2**-20), False),
        ((0.25, 0, -0.25), True),
        ((0.25, 0, 0.25), True),
        ((50, 25, 0, 25), True),
        ((0, 0), True),
    ],
)
def test_a_price_of_zero(convert, monkeypatch, closes, is_real):
    monkeypatch.setattr("dtccli.store.history.scid._READ_SIZE", 40)
    result = convert(data := trades(*enumerate(closes)), "--interval", "1m")
    kept = [each for each in closes if each or is_real]
    assert (result.lines[0]["low"], result.lines[0]["trades"]) == (min(kept), len(kept))
    assert (f"left out {closes.count(0)} record" in result.err) != is_real
    assert [row["price"] for row in convert(data).lines] == kept


def test_a_bar_with_a_low_of_zero(convert):
    result = convert(HEADER + record(0, 5900, 5902, 0, 5901, 5, 9, 4, 5), "--interval", "1m")
    assert prices(result.lines) == [("00:00", 5900, 5902, 5900, 5901)] and "of 0" in result.err


def test_a_side_is_not_guessed(convert):
    assert convert(HEADER + record(0, 0, 100.25, 100, 100, 1, 3, 0, 0)).lines[0]["side"] is None


@pytest.mark.parametrize("late", [0, 37])
def test_bars_that_are_longer_than_those_asked_for(convert, late):
    bars = (record(n * 300 + n * late % 100, 10, 12, 9, 11, 5, 9, 4, 5) for n in range(20))
    data = HEADER + b"".join(bars)
    for interval, warns in (("1m", True), ("7m", True), ("5m", False), ("1h", False)):
        assert ("seems to hold 5m bars" in convert(data, "--interval", interval).err) == warns


def test_a_session(convert):
    data = trades((0, 1), (21.5 * 3600, 2), (22 * 3600, 3))
    session = ["--session", "18:00-17:00", "--tz", "ET"]
    days = convert(data, "--interval", "1d", *session).lines
    assert [(bar["time"][:10], bar["close"]) for bar in days] == [
        ("2024-11-01", 1),
        ("2024-11-02", 3),
    ]
    assert [row["price"] for row in convert(data, *session).lines] == [1, 3]
