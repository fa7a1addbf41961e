import json
import struct
import sys
import time
import zlib

import pytest

from tests.support.archive import FINAL, T0, as_json, bar, header, packed, reject, tick

BARS = [bar(60 * n, close=n) for n in range(100)]
BODY = b"".join(map(packed, BARS))


@pytest.fixture
def fetch(dtc, archive):
    def rows(*flags):
        result = dtc(archive, "history", "X", "--format", "jsonl", *flags)
        assert result.code == 0, result.err
        return result.lines

    return rows


def flushed(data):
    packer = zlib.compressobj()
    return packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH)


TRAILER = struct.pack("<HHiq", 16, 807, 1, 0)
ENDINGS = {
    "empty final": header() + BODY + FINAL,
    "final with data": header() + BODY[:-88] + packed(BARS[-1], final=1) + BODY,
    "trailer": header() + BODY + TRAILER,
    "log and heartbeat": struct.pack("<HH128s", 132, 701, b"hi")
    + header()
    + BODY[:880]
    + b"\4\0\3\0"
    + BODY[880:]
    + FINAL,
    "longer records": header()
    + b"".join(b"\x60" + packed(row)[1:] + bytes(8) for row in BARS)
    + FINAL,
    "zlib ended": header(compressed=1) + zlib.compress(BODY + FINAL),
    "zlib only flushed": header(compressed=1) + flushed(BODY + FINAL),
    "zlib back to back": header(compressed=1)
    + zlib.compress(BODY[:1000])
    + zlib.compress(BODY[1000:] + FINAL),
    "zlib then plain trailer": header(compressed=1) + zlib.compress(BODY) + TRAILER,
    "seconds": header() + b"".join(packed((row[0] // 10**6, *row[1:])) for row in BARS) + FINAL,
}


@pytest.mark.parametrize("piece", [10**6, 37])
@pytest.mark.parametrize("name", ENDINGS)
def test_every_way_to_send_the_same_bars(fetch, archive, name, piece):
    def drip(client, _):
        for at in range(0, len(ENDINGS[name]), piece):
            client.send(ENDINGS[name][at : at + piece])
            time.sleep(0.0005)

    archive.server.on[800] = drip
    rows = fetch()
    assert [row["close"] for row in rows] == list(range(100))
    assert rows[1] == {
        **{"time": "2024-11-01T00:01:00.000000Z", "open": 10, "high": 11, "low": 9, "close": 1},
        **{"volume": 7, "trades": 4, "open_interest": None, "bid_volume": 3, "ask_volume": 4},
    }


def test_json_records_of_every_shape(dtc, server):
    frames = [as_json(row) for row in BARS]
    frames[40] = json.dumps({"Type": 803, "F": [1, *BARS[40], 0]}).encode() + b"\0"
    frames[50] = as_json(bar(3000, close=50, open=-1.999e37))
    frames[60] = as_json(bar(3600, close=60, high=None)) + b'{"Type":3}\0'
    server.answer(800, {"Type": 801}, *frames, {"Type": 803, "IsFinalRecord": 1})
    rows = dtc(server, "history", "X", "--format", "json").json
    assert [row["close"] for row in rows] == list(range(100))
    assert (rows[50]["open"], rows[60]["high"], rows[61]["high"]) == (50, None, 11)


@pytest.mark.parametrize(
    ("flags", "asked"),
    [
        ("--interval 1m", (60, 0, 0, 30)),
        ("--interval tick", (0, 0, 0, 1)),
        ("--interval 1d", (86400, 0, 0, 0)),
        ("--interval 4h --days 3 --end 2024-11-01", (14400, 0, T0, 3)),
        ("--start 2024-11-01 --days 2", (60, T0, T0 + 172800, 0)),
        (
            "--start 2024-11-01T09:30:20 --end 2024-11-01T09:40:20 --tz Asia/Tokyo",
            (60, T0 + 1800, T0 + 2460, 0),
        ),
    ],
)
def test_what_is_asked_for(fetch, archive, flags, asked):
    fetch(*flags.split())
    names = ("RecordInterval", "StartDateTime", "EndDateTime", "MaxDaysToReturn")
    assert tuple(archive.requests[0][name] for name in names) == asked
    assert not archive.server.got(3)


def test_the_range_is_half_open_whatever_the_server_sends(fetch, archive):
    archive.reply(header(), BODY, FINAL)
    assert [
        row["close"] for row in fetch("--start", "2024-11-01 00:02", "--end", "2024-11-01 00:05")
    ] == [2, 3, 4]


def test_ticks_as_803(dtc, fetch, archive):
    archive.rows = [
        tick(0.000001),
        tick(1, 9.75, bid_volume=1, ask_volume=0, open=-1.99900095e37),
        *[tick(2, 10, ask_volume=0)] * 2,
        tick(3, 9.9, ask_volume=0),
        bar(60),
    ]
    rows = fetch("--interval", "tick")
    assert [row["side"] for row in rows] == ["buy", "sell", "buy", "buy", None, None]
    first = {
        "time": "2024-11-01T00:00:00.000001Z",
        "price": 10,
        "size": 1,
        "side": "buy",
        "bid": 9.75,
        "ask": 10,
        "trades": 1,
    }
    assert rows[0] == first
    assert (rows[-1]["price"], rows[-1]["trades"], rows[-1]["bid"]) == (10.5, 4, None)
    assert "bars, not ticks" in dtc(archive, "history", "X", "--interval", "tick").err
    as_bars = [[row[name] for name in ("open", "high", "low", "close")] for row in fetch()[:2]]
    assert as_bars == [[10] * 4, [9.75] * 4]


def test_ticks_as_804(fetch, archive):
    archive.reply(
        header(),
        *(
            struct.pack("<HHidH6xddB7x", 48, 804, 1, T0 + 0.123, side, -1.5, 2, side == 1)
            for side in (2, 0, 1)
        ),
    )
    rows = fetch("--interval", "tick")
    assert [(row["side"], row["price"], row["bid"]) for row in rows] == [
        ("buy", -1.5, None),
        (None, -1.5, None),
        ("sell", -1.5, None),
    ]
    assert rows[0]["time"] == "2024-11-01T00:00:00.123000Z"


def test_a_real_open_of_zero_and_unset_values(fetch, archive):
    archive.rows = [bar(0, open=0, low=-1), bar(60, open=0), bar(120, high=sys.float_info.max)]
    assert [(row["open"], row["high"]) for row in fetch()] == [(0, 11), (None, 11), (10, None)]


@pytest.mark.parametrize("unit", [1, 10**6])
def test_daily_bars_reach_back_before_1970(fetch, archive, unit):
    days = (-2921, 0, 1, 700, 20_000)
    archive.reply(header(), *(packed((day * 86400 * unit, *bar(0)[1:])) for day in days), FINAL)
    rows = fetch("--interval", "1d")
    assert [row["time"][:10] for row in rows] == [
        "1962-01-02",
        "1970-01-01",
        "1970-01-02",
        "1971-12-02",
        "2024-10-04",
    ]
    assert (rows[0]["open_interest"], rows[0]["trades"]) == (4, None)


def test_weeks_are_built_from_days_where_the_server_has_none(fetch, archive):
    days = b"".join(packed(bar(86400 * n, close=n, trades=100 + n)) for n in range(5))
    archive.server.on[800] = lambda client, request: client.send(
        header(86400) + days + FINAL
        if request["RecordInterval"] == 86400
        else reject("No such interval")
    )
    weeks = [
        (row["time"][:10], row["close"], row["volume"], row["open_interest"])
        for row in fetch("--interval", "1w")
    ]
    assert weeks == [("2024-10-28", 2, 21, 102), ("2024-11-04", 4, 14, 104)]


def test_scaling_and_rounding(fetch, archive):
    archive.rows = [bar(0, close=400051), bar(60, close=1.0853999853134155)]
    assert fetch("--price-multiplier", "0.01")[0]["close"] == 4000.51
    assert [row["close"] for row in fetch()][1] == 1.0853999853134155
    assert fetch("--tick-size", "0.0001")[1]["close"] == 1.0854


def test_adjusted_is_asked_for(fetch, archive):
    fetch("--adjusted")
    assert archive.requests[0]["raw"][117] == 1


def test_the_retry_reject_is_honoured_within_bounds(dtc, archive, monkeypatch):
    pauses = []
    monkeypatch.setattr("dtccli.client.history.download.sleep", pauses.append)
    archive.reply(reject("Busy", code=1, retry=7))
    assert (dtc(archive, "history", "X").code, pauses) == (5, [7, 7, 7])
    archive.reply(reject("Busy", code=1, retry=9000))
    assert (dtc(archive, "history", "X").code, len(pauses)) == (5, 3)
    replies = [reject("Busy", code=1), header() + BODY + FINAL]
    archive.server.on[800] = lambda client, _: client.send(replies.pop(0))
    assert len(dtc(archive, "history", "X").csv) == 100


def test_not_authorized_points_to_convert(dtc, archive, tmp_path):
    archive.reply(reject("Request is not authorized."))
    result = dtc(archive, "history", "X", "--out", "bars.parquet")
    assert (result.code, list(tmp_path.iterdir())) == (5, [])
    assert "data_profile" in result.err


def test_a_record_with_a_damaged_type_is_not_skipped(dtc, archive):
    archive.reply(header(), BODY[:90] + b"\x77" + BODY[91:], FINAL)
    assert dtc(archive, "history", "X").code == 3


def test_a_spread_that_opens_at_zero_with_no_count_is_still_a_bar(fetch, archive):
    archive.rows = [bar(0, open=0, high=0.5, low=-0.75, close=0.25, trades=0)]
    assert [fetch()[0][name] for name in ("open", "high", "low", "close")] == [0, 0.5, -0.75, 0.25]


def test_a_date_means_that_days_daily_bar_in_any_zone(fetch, archive):
    archive.rows = [bar(86400 * n) for n in range(9)]
    flags = ["--interval", "1d", "--start", "2024-11-03", "--days", "1", "--tz", "America/Chicago"]
    assert [row["time"][:10] for row in fetch(*flags)] == ["2024-11-03"]


def test_a_day_of_a_clock_change_is_whole(fetch, archive):
    fetch("--start", "2024-11-03", "--days", "1", "--tz", "America/New_York")
    assert archive.requests[0]["EndDateTime"] - archive.requests[0]["StartDateTime"] == 25 * 3600


def test_the_first_built_week_is_whole(fetch, archive):
    def daily_only(client, request):
        days = range(17 - request["MaxDaysToReturn"], 17)
        client.send(header(86400), *(packed(bar(86400 * n)) for n in days), FINAL)

    archive.server.on[800] = daily_only
    assert [row["volume"] for row in fetch("--interval", "1w", "--days", "9")] == [49, 49]


def test_an_open_of_zero_with_no_count_is_a_trade_within_a_day_and_unknown_in_a_daily_bar(
    fetch, archive
):
    archive.rows = [bar(0, open=0, trades=0)]
    assert [
        [fetch("--interval", each)[0][name] for name in ("open", "high")] for each in ("1m", "1d")
    ] == [[10.5, 10.5], [None, 11]]
