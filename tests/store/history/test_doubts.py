"""Files that are too short to show the length of their bars."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dtccli
from tests.store.history.test_periods import info, write
from tests.support.archive import bar

FRIDAYS = ["2024-11-01", "2024-11-08", "2024-11-15"]
FIVES = ["2024-11-01T09:30Z", "2024-11-01T09:35Z", "2024-11-01T09:40Z"]


def times(result):
    assert result.code == 0, result.err
    return [line[:16] for line in result.out.splitlines()[1:]]


@pytest.mark.parametrize(
    ("rows", "interval"),
    [
        (" ".join(FRIDAYS), "1d"),
        (" ".join(FIVES), "1m"),
        ("2024-01-17 2024-02-14 2024-03-19 2024-04-16 2024-05-20 2024-06-18", "1d"),
        ("2024-11-04 2024-11-25", "1w"),
        ("1970-01-01 1970-04-01", "90d"),
        ("2024-11-01T09:30:07Z 2024-11-01T09:41:20Z 2024-11-01T10:02:11Z", "1m"),
        ("2024-11-04T14:30Z 2024-11-06T14:30Z", "1m"),
        ("2024-11-01T09:30:00Z 2024-11-01T09:30:15Z", "5s"),
    ],
)
def test_few_rows_are_not_taken_for_longer_bars(dtc, rows, interval):
    write(rows.split())
    unsure = info(dtc)
    assert (unsure["interval"], unsure["first"][:10]) == (None, rows[:10])
    assert info(dtc, "--source-interval", interval)["interval"] == interval
    refusal = dtc("resample", "ESZ4.csv", "--interval", interval)
    assert (refusal.code, "--source-interval" in refusal.err) == (2, True)


@pytest.mark.parametrize(
    ("step", "rows", "interval"),
    [(1, 2, "1m"), (5, 7, "5m"), (60, 4, "1h"), (1440, 2, "1d"), (7 * 1440, 7, "1w")],
)
def test_short_files_that_leave_no_doubt(dtc, step, rows, interval):
    write(np.datetime64("2024-11-04T00:00") + step * np.arange(rows))
    assert info(dtc, "--tz", "UTC")["interval"] == interval


@pytest.mark.parametrize(
    ("rows", "shorter", "longer"), [(FRIDAYS, "1d", "1w"), (FIVES, "1m", "5m")]
)
def test_the_length_is_asked_for_only_where_it_matters(dtc, rows, shorter, longer):
    write(rows)
    merge = ["resample", "ESZ4.csv", "--interval", longer]
    assert dtc(*merge).out == dtc(*merge, "--source-interval", shorter).out != ""
    assert dtc("chart", "ESZ4.csv").code == 0
    assert "--source-interval" in dtc("chart", "ESZ4.csv", "--interval", shorter).err
    with pytest.raises(dtccli.InvalidInput, match="too few rows"):
        dtccli.connect(replay="ESZ4.csv", tick_size=1)
    with dtccli.connect(replay="ESZ4.csv", tick_size=1, source_interval=shorter) as replay:
        assert replay.sleep(3 * 7 * 86_400) is False
        bars = replay.history("ESZ4", shorter, start="2024-10-01")
    assert [str(each)[:10] for each in bars["time"]] == [each[:10] for each in rows]


@pytest.mark.parametrize("thin", [FRIDAYS, FRIDAYS[1:2]])
def test_a_thin_contract_takes_the_length_of_the_others(dtc, thin):
    write(["2024-10-31", "2024-11-01", "2024-11-07", "2024-11-08"])
    write(thin, "ESH5.csv")
    stitched = times(dtc("stitch", "ESZ4.csv", "ESH5.csv", "--roll", "2024-11-08"))
    assert stitched[3] == "2024-11-08T00:00"


def test_contracts_that_are_all_in_doubt_are_not_stitched(dtc):
    write(FRIDAYS)
    write(FRIDAYS, "ESH5.csv")
    words = ["stitch", "ESZ4.csv", "ESH5.csv", "--roll", "2024-11-08"]
    assert "--source-interval 1w or 1d" in dtc(*words).err
    assert times(dtc(*words, "--source-interval", "1d")) == [f"{day}T00:00" for day in FRIDAYS]


@pytest.mark.parametrize(
    ("rows", "interval"), [(FRIDAYS, "1mo"), (FRIDAYS, "2w"), (FIVES, "15m"), (FIVES, "1d")]
)
def test_a_length_that_the_rows_contradict_is_refused(dtc, rows, interval):
    write(rows)
    result = dtc("data", "info", "ESZ4.csv", "--source-interval", interval)
    assert (result.code, f"does not hold {interval} bars" in result.err) == (2, True)


def test_a_length_that_is_not_used_is_reported(dtc):
    write(FRIDAYS)
    dtc("resample", "ESZ4.csv", "--interval", "1w", "--out", "w.parquet")
    result = dtc("chart", "w.parquet", "--source-interval", "1d")
    assert "--source-interval is not used for w.parquet, which holds 1w bars" in result.err


def test_a_short_part_of_a_dataset_is_read_like_the_other_parts(dtc):
    years = {2023: ["2023-12-22", "2023-12-29"], 2024: ["2024-01-02", "2024-01-03", "2024-01-04"]}
    for year, days in years.items():
        folder = Path(f"d/symbol=X/year={year}")
        folder.mkdir(parents=True)
        pq.write_table(
            pa.table({"time": days, "close": [1] * len(days)}), folder / "part-0.parquet"
        )
    assert times(dtc("resample", "d", "--interval", "1d"))[0] == "2023-12-22T00:00"


def save_without_metadata(dtc, archive, minutes, interval):
    archive.rows = [bar(60 * each) for each in minutes]
    dtc(archive, "history", "X", "--interval", interval, "--start", "2024-11-01", "-o", "t.csv")
    Path("t.csv.meta.json").unlink()
    archive.rows += [bar(60 * (minutes[-1] + 1))]


@pytest.mark.parametrize("minutes", [(0, 5, 12), (0, 5, 10)])
def test_a_thin_file_is_updated_at_the_interval_that_is_given(dtc, archive, minutes):
    save_without_metadata(dtc, archive, minutes, "1m")
    result = dtc(archive, "history", "X", "--interval", "1m", "--update", "-o", "t.csv")
    assert "wrote 1 new row" in result.err


@pytest.mark.parametrize("minutes", [(0,), (0, 5), (0, 5, 10), range(0, 50, 5)])
def test_an_update_does_not_add_minutes_to_longer_bars(dtc, archive, minutes):
    save_without_metadata(dtc, archive, minutes, "5m")
    result = dtc(archive, "history", "X", "--update", "-o", "t.csv")
    assert (result.code, "Give its --interval" in result.err) == (2, True)


def session_bars(first_day, days, hours):
    """Return the times of bars at these hours in New York, on so many weekdays."""
    dates = np.busday_offset(first_day, np.arange(days))
    return [f"{date} {hour}" for date in dates for hour in hours]


@pytest.mark.parametrize(
    ("rows", "interval"),
    [
        (session_bars("2024-11-11", 5, ["09:30", "13:30"]), "4h"),
        (session_bars("2024-11-11", 5, ["09:30", "10:30", "15:30"]), "1h"),
        (session_bars("2024-11-11", 1, ["03:00", "09:00", "10:00", "15:00"]), "1h"),
        (session_bars("2024-11-11", 2, ["09:30", "09:45", "11:00", "15:45"]), "15m"),
        (["2024-11-04", "2024-11-11", "2024-11-18", "2024-11-25"], "1w"),
        (["2024-03-01", "2024-03-08", "2024-03-15", "2024-03-22", "2024-03-28"], "1w"),
    ],
)
def test_ordinary_short_files_with_nights_and_gaps_leave_no_doubt(dtc, rows, interval):
    write(rows)
    assert info(dtc, "--tz", "ET")["interval"] == interval
    assert dtc("resample", "ESZ4.csv", "--interval", "1w", "--tz", "ET").err.count("few rows") == 0
    dtccli.connect(replay="ESZ4.csv", tick_size=1, tz="ET").close()


@pytest.mark.parametrize(
    "rows",
    [
        ["2024-11-06", "2024-11-13", "2024-11-20", "2024-11-27"],
        ["2024-11-04", "2024-11-12", "2024-11-18", "2024-11-26"],
        session_bars("2024-11-11", 2, ["09:30", "09:32", "11:00", "15:44"]),
        session_bars("2024-10-31", 3, ["09:30", "13:30"]),  # the clocks change
    ],
)
def test_odd_spacings_need_more_rows(dtc, rows):
    write(rows)
    assert info(dtc, "--tz", "ET")["interval"] is None


@pytest.mark.parametrize("first_day", ["2024-03-04", "2024-10-28"])
@pytest.mark.parametrize(
    ("hours", "interval"),
    [(["09:30", "13:30"], "4h"), (["10:00", "12:00", "14:00"], "2h"), (["10:00", "11:00"], "1h")],
)
def test_a_change_of_the_clocks_does_not_shorten_the_bars(dtc, first_day, hours, interval):
    write(session_bars(first_day, 10, hours))
    assert info(dtc, "--tz", "ET")["interval"] == interval


def test_a_session_is_asked_for_only_if_a_bar_would_be_cut(dtc):
    to_days = ["resample", "ESZ4.csv", "--interval", "1d", "--tz", "ET"]
    write(session_bars("2024-10-28", 10, ["09:00", "13:00"]))
    assert len(times(dtc(*to_days))) == 10
    write(session_bars("2024-10-28", 10, ["14:00", "18:00"]))  # the second runs past 00:00 UTC
    assert "Give the --session" in dtc(*to_days).err


@pytest.mark.parametrize("first_day", ["2024-03-05", "2024-10-29"])
def test_a_clock_change_in_a_market_that_never_closes(dtc, first_day):
    times = np.datetime64(f"{first_day}T00:00") + 240 * np.arange(60)
    write(times)
    assert info(dtc, "--tz", "ET")["interval"] == "4h"
    with dtccli.connect(replay="ESZ4.csv", tick_size=1, tz="ET") as replay:
        played = [trade.time for trade in replay.trades("ESZ4")]
    assert len(played) >= 60 and played == sorted(played)
