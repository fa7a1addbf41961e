"""`dtc resample`, against DuckDB on the same ticks."""

import shutil
from pathlib import Path

import duckdb
import numpy as np
import pytest

from tests.support.shared import FIXTURES
from tests.support.stored import metadata, micros, rows, write

GLOBEX = ["--session", "18:00-17:00", "--tz", "America/New_York"]
CASH = ["--session", "09:30-16:00", "--tz", "America/New_York"]
BAR = "open, high, low, close, volume, trades, bid_volume, ask_volume"
SIDES = ", ".join(f"sum(if(side = '{side}', size, 0))" for side in ("sell", "buy"))


@pytest.fixture(autouse=True)
def ticks():
    """Five days around the end of summer time, with equal times and some far out of order."""
    random, count = np.random.default_rng(3), 6000
    times = micros("2024-10-31") + np.sort(random.integers(0, 5 * 1440, count)) * 60 * 10**6
    times += random.integers(0, 2, count) * 59_999_999
    strays = random.choice(count, 20, replace=False)
    times[strays] = times[strays[::-1]]
    write(
        "ticks.parquet",
        "ES",
        "tick",
        group_rows=700,
        time=times,
        price=5000 + np.cumsum(random.integers(-1, 2, count)) / 4,
        size=random.integers(1, 9, count) * 1.0,
        side=random.choice(["buy", "sell", None], count).tolist(),
        trades=np.ones(count, np.int64),
    )


def in_sessions(flags):
    """Each tick with its session's date and open, worked out on the wall clock."""
    shift, opens, closes, zone = {
        (): (0, "00:00", "24:00", "UTC"),
        tuple(GLOBEX): (6, "00:00", "23:00", "America/New_York"),
        tuple(CASH): (0, "09:30", "16:00", "America/New_York"),
    }[tuple(flags)]
    return f"""(
        SELECT *, epoch_us(time) AS t, row_number() OVER (ORDER BY time, file_row_number) AS n,
            timezone('{zone}', time) + INTERVAL {shift} HOUR AS clock, clock::DATE AS day,
            epoch_us(timezone('{zone}', day + TIME '{opens}' - INTERVAL {shift} HOUR)) AS opened
        FROM read_parquet('ticks.parquet', file_row_number = true)
        WHERE clock::TIME >= TIME '{opens}' AND clock::TIME < TIME '{closes}')"""


def oracle(flags, key, stamp=None, source=None):
    return duckdb.sql(
        f"""SELECT {stamp or key}, arg_min(price, n), max(price), min(price), arg_max(price, n),
            sum(size), count(*), {SIDES}
        FROM {source or in_sessions(flags)} GROUP BY {key} ORDER BY min(n)"""
    ).fetchall()


@pytest.fixture
def resample(dtc):
    def run(source, interval, *flags, out="out.parquet", columns=BAR):
        result = dtc("resample", source, "--interval", interval, *flags, "--out", out, "--force")
        assert result.code == 0, result.err
        return rows(f"{out}**/*.parquet" if out.endswith("/") else out, columns)

    return run


@pytest.mark.parametrize("session", [[], GLOBEX, CASH])
def test_time_bars(resample, session):
    for interval, key in {
        "1m": "t - t % 60000000",
        "4h": "t - (t - opened) % 14400000000",
        "1d": "epoch_us(day)",
        "1w": "epoch_us(date_trunc('week', day))",
    }.items():
        assert resample("ticks.parquet", interval, *session) == oracle(session, key)


@pytest.mark.parametrize("session", [[], GLOBEX])
def test_tick_and_volume_bars(resample, session):
    day = "day" if session else "true"
    counted = f"""(SELECT *, row_number() OVER (PARTITION BY {day} ORDER BY n) - 1 AS k
        FROM {in_sessions(session)})"""
    assert resample("ticks.parquet", "50t", *session) == oracle(
        session, f"({day}, k // 50)", "min(t)", counted
    )
    expected, today = [], None
    for date, time, size in duckdb.sql(
        f"SELECT {day}, t, size FROM {counted} ORDER BY n"
    ).fetchall():
        if date != today or expected[-1][1] >= 100:
            expected.append((time, 0))
        expected[-1], today = (expected[-1][0], expected[-1][1] + size), date
    assert resample("ticks.parquet", "100v", *session, columns="volume") == expected


def test_fractional_sizes_fill_a_bar_exactly(resample):
    write("b.parquet", "B", "tick", 7, time=range(1, 31), price=[1.0] * 30, size=[0.1] * 30)
    assert resample("b.parquet", "1v", columns="volume") == [(1, 1), (11, 1), (21, 1)]


def test_profile_by_price(resample):
    expected = duckdb.sql(
        f"""SELECT epoch_us(day), price, sum(size), {SIDES}, count(*)
        FROM {in_sessions(GLOBEX)} GROUP BY ALL ORDER BY ALL"""
    ).fetchall()
    found = resample(
        "ticks.parquet", "1d", "--profile-by-price", *GLOBEX, columns="* EXCLUDE (time)"
    )
    assert found == expected


@pytest.mark.parametrize("interval", ["4h", "1d", "50t"])
@pytest.mark.parametrize("session", [[], GLOBEX])
def test_no_bar_depends_on_the_range(resample, interval, session):
    start, end = "2024-11-01T13:07", "2024-11-03T09:11"
    whole = resample("ticks.parquet", interval, *session)
    part = resample("ticks.parquet", interval, *session, "--start", f"{start}Z", "--end", f"{end}Z")
    assert part == [bar for bar in whole if micros(start) <= bar[0] < micros(end)] != []


@pytest.mark.parametrize(
    ("interval", "out"),
    [("tick", "a/"), ("tick", "a.csv"), ("30m", "a/"), ("1m", "a.jsonl"), ("30m", "a.json")],
)
def test_every_kind_of_source_gives_the_same_bars(resample, interval, out):
    resample("ticks.parquet", interval, out=out, columns="1")
    assert resample(out, "1h", *CASH) == resample("ticks.parquet", "1h", *CASH)


def test_the_session_is_recorded_and_carried_on(resample):
    resample("ticks.parquet", "4h", *GLOBEX, out="hours.parquet")
    assert resample("hours.parquet", "1d", out="days.parquet") == oracle(GLOBEX, "epoch_us(day)")
    assert resample("days.parquet", "1w") == resample("ticks.parquet", "1w", *GLOBEX)
    expected = {"dtc.session": "18:00-17:00", "dtc.tz": "America/New_York", "dtc.symbol": "ES"}
    assert expected.items() <= metadata("days.parquet").items()


def test_open_interest_is_carried_and_not_summed(resample):
    days = [micros("2024-11-04"), micros("2024-11-05")]
    prices = {name: [1.0, 1.0] for name in ("open", "high", "low", "close", "volume")}
    write("d.parquet", "ES", "1d", time=days, open_interest=[70, 80], **prices)
    assert resample("d.parquet", "1w", columns="volume, trades, open_interest") == [
        (days[0], 2, None, 80)
    ]


def test_bars_from_a_pipe_are_known_by_their_spacing(dtc, resample):
    Path("piped.csv").write_bytes(dtc("resample", "ticks.parquet", "--interval", "5m").raw)
    assert resample("piped.csv", "1h") == resample("ticks.parquet", "1h")
    assert "holds 5m bars" in dtc("resample", "piped.csv", "--interval", "1m").err


def test_a_recording_and_its_gaps(dtc, resample):
    shutil.copytree(FIXTURES / "formats" / "1" / "recording", "live")
    expected = duckdb.sql("SELECT sum(size), count(*) FROM 'live/trades/**/*.parquet'").fetchall()
    assert [bar[1:] for bar in resample("live", "1d", columns="volume, trades")] == expected
    assert metadata("out.parquet")["dtc.demo"] == "true"
    assert len(resample("live", "tick", columns="bid")) == expected[0][1]
    (gaps,) = Path("live/gaps").rglob("*.parquet")
    duckdb.sql(
        f"""COPY (SELECT time, sequence, time AS until, 'lost' AS reason
        FROM 'live/trades/**/*.parquet' LIMIT 2) TO '{gaps}'"""
    )
    assert "2 gaps" in dtc("resample", "live", "--interval", "1d").err


def test_several_symbols(dtc, resample):
    write("nq.parquet", "NQ/Z", "tick", time=[5], price=[2.0], size=[1.0])
    for source in ("ticks.parquet", "nq.parquet"):
        resample(source, "tick", out="data/", columns="1")
    assert "--symbol" in dtc("resample", "data", "--interval", "1d").err
    assert len(resample("data", "1d", out="days/")) == 6
    assert resample("data", "1d", "--symbol", "NQ/Z", columns="close") == [(0, 2)]
    assert (
        "session"
        in dtc("resample", "data", "--interval", "1d", *CASH, "-o", "days/", "--force").err
    )


@pytest.mark.parametrize(
    ("made", "asked", "complaint"),
    [
        (["5m"], ["7m"], "not a whole number"),
        (["5m"], ["500t"], "needs ticks"),
        (["5m"], ["1d", "--profile-by-price"], "needs ticks"),
        (["1h"], ["1d", *CASH], "cannot be cut at"),
        (["1d"], ["1w", *CASH], "cannot be cut to a session"),
        (["5m", *CASH], ["1d", *GLOBEX], "holds only the session"),
        (["50t"], ["1d"], "Resample their ticks"),
        (["1d", "--profile-by-price"], ["1d"], "volume by price"),
        (["tick"], ["36h", *CASH], "whole days"),
        (["tick"], ["1m", "--out", "out.parquet", "--force"], "what is being read"),
    ],
)
def test_bars_that_would_be_wrong_are_refused(dtc, resample, made, asked, complaint):
    resample("ticks.parquet", *made, columns="1")
    result = dtc("resample", "out.parquet", "--interval", *asked)
    assert (result.code, result.out) == (2, "") and complaint in result.err


def test_a_source_that_starts_inside_a_bar_says_so(dtc, resample):
    resample("ticks.parquet", "tick", "--start", "2024-11-01", columns="1")
    assert (
        "first bar is not whole" in dtc("resample", "out.parquet", "--interval", "1d", *GLOBEX).err
    )
    assert "not whole" not in dtc("resample", "out.parquet", "--interval", "1d").err


def test_a_profile_as_a_table(dtc):
    lines = dtc(
        "resample", "ticks.parquet", "--profile-by-price", "--format", "table"
    ).out.splitlines()
    assert lines[0].split()[:3] == ["DATE", "PRICE", "VOLUME"] and lines[1].startswith("2024-10-31")


def test_format_version_2(dtc, resample):
    shutil.copytree(FIXTURES / "formats" / "2", "old")
    before = rows("old/sessions.parquet")
    assert (
        dtc(
            "--demo",
            "history",
            "ESZ4",
            "-o",
            "old/sessions.parquet",
            "--update",
            "--end",
            "2024-11-06",
        ).code
        == 0
    )
    assert rows("old/sessions.parquet")[:-1] == before
    assert resample("old/stitched.csv", "1d", columns="close") == rows("old/stitched.csv", "close")
    for name in ("stitched.csv", "profile.parquet", "volumebars.parquet"):
        assert (
            "no server has" in dtc("--demo", "history", "ESZ4", "-o", f"old/{name}", "--update").err
        )


def test_session_bars_without_their_metadata_are_not_put_on_the_utc_grid(dtc):
    dtc(
        "resample", "ticks.parquet", "--interval", "1h", *CASH, "--end", "2024-11-03", "-o", "h.csv"
    )
    right = dtc("resample", "h.csv", "--interval", "2h").out
    Path("h.csv.meta.json").unlink()
    for flags in ([], GLOBEX, ["--session", "09:30-15:00", "--tz", "ET"]):
        refused = dtc("resample", "h.csv", "--interval", "2h", *flags)
        assert refused.code == 2 and "Give the --session" in refused.err
    assert dtc("resample", "h.csv", "--interval", "2h", *CASH).out == right


def test_a_forming_session_is_named_by_its_date(dtc, monkeypatch):
    monkeypatch.setattr("dtccli.model.times.now_micros", lambda: micros("2024-11-04 23:59"))
    said = dtc("resample", "ticks.parquet", "--interval", "1d", *GLOBEX).err
    assert "the last bar, at 2024-11-05, is still forming" in said
