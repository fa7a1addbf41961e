"""Bars of weeks, months, quarters and years in other programs' files."""

import json
from pathlib import Path

import numpy as np
import pytest

HOLIDAYS = ["2024-01-01", "2024-01-15", "2024-02-19", "2024-03-29", "2024-09-02", "2023-01-02"]
STARTS = {
    "1w": np.arange("2024-01-01", "2024-04-16", 7, "datetime64[D]"),
    "1mo": np.arange("2023-06", "2024-11", 1, "datetime64[M]").astype("datetime64[D]"),
    "3mo": np.arange("2022-04", "2024-11", 3, "datetime64[M]").astype("datetime64[D]"),
    "1y": np.arange("2015", "2025", 1, "datetime64[Y]").astype("datetime64[D]"),
}
STAMPS = {
    "start": lambda starts: starts[:-1],
    "first trading day": lambda starts: np.busday_offset(
        starts[:-1], 0, "forward", "1111100", HOLIDAYS
    ),
    "last trading day": lambda starts: np.busday_offset(
        starts[1:] - 1, 0, "backward", "1111100", HOLIDAYS
    ),
    "last second": lambda starts: starts[1:] - np.timedelta64(1, "s"),
    "last close": lambda starts: STAMPS["last trading day"](starts) + np.timedelta64(16 * 60, "m"),
}


def write(dates, name="ESZ4.csv"):
    rows = "".join(f"{date},{n},{n + 2},{n},{n + 1},10\n" for n, date in enumerate(dates, 1))
    Path(name).write_text("Date,Open,High,Low,Close,Volume\n" + rows, "utf-8")


def info(dtc, *flags):
    return json.loads(dtc("data", "info", "ESZ4.csv", "--format", "jsonl", *flags).out)


def summary(dtc, *flags):
    found = info(dtc, *flags)
    return found["interval"], found["first"][:10], found["last"][:10]


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("interval", STARTS)
def test_a_bar_is_dated_by_the_start_of_its_period(dtc, interval, stamp):
    for starts in (STARTS[interval], STARTS[interval][:4], STARTS[interval][-3:]):
        write(STAMPS[stamp](starts))
        is_too_short = len(starts) <= (4 if interval == "1w" else 3)
        flags = ["--source-interval", interval] if is_too_short else []
        assert summary(dtc, *flags) == (interval, str(starts[0]), str(starts[-2]))


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        # The first bar starts late, or the last is still forming.
        ("2024-01-22 2024-02-01 2024-03-01 2024-04-01", "1mo 2024-01-01 2024-04-01"),
        ("2024-03-31 2024-06-30 2024-09-30 2024-10-08", "3mo 2024-01-01 2024-10-01"),
        ("2024-11-01 2024-11-08 2024-11-15 2024-11-18", "1w 2024-10-28 2024-11-18"),
        ("2024-02-01 2024-05-01 2024-08-01", "3mo 2024-02-01 2024-08-01"),
        ("2024-01-01T05:00Z 2024-04-01T04:00Z 2024-07-01T04:00Z", "3mo 2024-01-01 2024-07-01"),
        ("2024-11-03T18:00 2024-11-10T18:00 2024-11-17T18:00", "1w 2024-11-04 2024-11-18"),
        ("2024-01-08 2024-02-05 2024-03-04 2024-04-01", "4w 2024-01-08 2024-04-01"),
        ("2024-03-01 2024-03-15 2024-03-28 2024-04-12", "2w 2024-03-01 2024-04-12"),
        ("2024-11-01 2024-11-04", "1d 2024-11-01 2024-11-04"),
        ("2010-03-02 2010-04-01 2010-05-01 2010-05-31", "30d 2010-03-02 2010-05-31"),
        # A contract that seldom trades has daily bars all the same.
        ("2024-01-03 2024-02-02 2024-02-12 2024-03-28 2024-04-02", "1d 2024-01-03 2024-04-02"),
    ],
)
def test_uneven_dates(dtc, dates, expected):
    write(dates.split())
    interval = expected.split()[0]
    assert info(dtc)["interval"] in (interval, None)
    assert summary(dtc, "--source-interval", interval) == tuple(expected.split())


@pytest.mark.parametrize(
    ("dates", "as_starts", "as_ends"),
    [
        ("2024-11-03 2024-11-10 2024-11-17", "2024-11-04", "2024-10-28"),
        ("2024-01-31T18:00 2024-02-29T18:00 2024-03-31T18:00", "2024-02-01", "2024-01-01"),
    ],
)
def test_dates_that_could_be_starts_or_ends_are_not_guessed(dtc, dates, as_starts, as_ends):
    write(dates.split())
    assert "period_start=NAME or period_end=NAME" in dtc("data", "info", "ESZ4.csv").err
    assert summary(dtc, "--columns", "period_start=Date")[1] == as_starts
    assert summary(dtc, "--columns", "period_end=Date")[1] == as_ends


def test_the_latest_day_after_monthly_bars_is_named(dtc):
    write([*STARTS["1mo"], "2024-10-18"])
    assert "2024-10-01 and 2024-10-18 lie in one" in dtc("chart", "ESZ4.csv").err


def test_weeks_from_wednesday_keep_their_dates_and_warn(dtc):
    write(STARTS["1w"] + 2)
    assert summary(dtc)[:2] == ("1w", "2024-01-03")
    assert "start on other days" in dtc("resample", "ESZ4.csv", "--interval", "2w").err


@pytest.mark.parametrize(
    "command",
    [
        "resample ESZ4.csv --interval 1d",
        "resample ESZ4.csv --interval 31d",
        "chart ESZ4.csv --interval 1w",
        "stitch ESZ4.csv ESH5.csv",
        "sim --port 0 --tick-size 1 --replay ESZ4.csv --start 2030-01-01",
    ],
)
def test_what_months_cannot_make_is_refused(dtc, command):
    write(STARTS["1mo"])
    write(STARTS["1mo"], "ESH5.csv")
    result = dtc(*command.split())
    assert (result.code, "holds 1mo bars" in result.err) == (2, True)


def test_a_chart_merges_months_into_quarters_and_years(dtc, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    for first, heading in (("2022-01", "1mo"), ("2015-01", "3mo"), ("1990-01", "1y")):
        months = np.arange(first, "2025-01", dtype="datetime64[M]")
        write(months.astype("datetime64[D]"))
        words = dtc("chart", "ESZ4.csv").out.split()
        assert words[:3] == ["ESZ4", heading, f"{first}-01"]


def test_a_missing_month_lists_just_its_weekdays(dtc):
    write(["2024-01-31", "2024-02-29", "2024-04-30", "2024-05-31"])
    missing = info(dtc, "--missing")["missing"]
    assert (missing[0], missing[-1], len(missing)) == ("2024-03-01", "2024-03-29", 21)
