"""`history --session`, against a scripted server with a bar every half hour."""

import pytest

from tests.support.archive import FINAL, T0, bar, header, packed, tick
from tests.support.stored import metadata, micros, rows

GLOBEX = ["--session", "18:00-17:00", "--tz", "ET"]
HOUR = 3600
# The clocks go back on the 3rd, so that session is an hour longer.
DAYS = [
    (micros("2024-11-01"), 0, 41, 42 * 7),
    (micros("2024-11-02"), 44, 89, 46 * 7),
    (micros("2024-11-03"), 92, 139, 48 * 7),
    (micros("2024-11-04"), 142, 149, 8 * 7),
]


@pytest.fixture
def history(dtc, archive):
    archive.rows = [bar(n * HOUR / 2 + 1, n, n, n + 1, n - 1) for n in range(150)]
    return lambda *flags, out="d.parquet": dtc(archive, "history", "X", "--out", out, *flags)


def days(source="d.parquet"):
    return rows(source, "open, close, volume")


def test_daily_bars_are_built_from_minutes_through_a_dropped_link(history, archive):
    archive.cuts = [60.5]
    assert history("--interval", "1d", *GLOBEX, "--start", "2024-11-01").code == 0
    assert days() == DAYS
    first = archive.requests[0]
    assert (first["RecordInterval"], first["StartDateTime"]) == (60, T0 - 2 * HOUR)
    assert metadata("d.parquet")["dtc.format_version"] == "2"


@pytest.mark.parametrize("out", ["d.parquet", "d.csv", "d/"])
def test_an_update_carries_on_in_the_session_of_the_file(history, archive, out):
    everything, archive.rows = archive.rows, archive.rows[:100]
    history("--interval", "1d", *GLOBEX, out=out)
    archive.rows = everything
    assert history("--update", out=out).code == 0
    assert days("d/**/*.parquet" if out == "d/" else out) == DAYS
    assert archive.requests[-1]["StartDateTime"] == T0 + 46 * HOUR


@pytest.mark.parametrize("made", [[], ["--session", "18:00-17:00"]])
def test_an_update_with_another_session_is_refused(history, made):
    history("--interval", "1h", *made)
    before, result = days(), history("--update", *GLOBEX)
    assert (result.code, days()) == (2, before) and "was made with session" in result.err


def test_a_stored_bar_is_not_replaced_by_the_part_that_the_server_still_has(history, archive):
    everything, archive.rows = archive.rows, archive.rows[:140]
    history("--interval", "1d", *GLOBEX)
    archive.rows = everything[120:]
    assert "no longer has" in history("--update").err
    assert days() == DAYS


def test_a_failed_download_keeps_only_whole_bars(history, archive):
    archive.cuts = [100.5, *[0.5] * 9]
    assert history("--interval", "1d", *GLOBEX).code == 3
    assert days("d.partial.parquet") == DAYS[:2]
    archive.cuts = []
    assert (history("--update").code, days()) == (0, DAYS)


def test_days_back_cut_no_bar_short(history):
    history("--interval", "1d", *GLOBEX, "--days", "2")
    assert days() == DAYS[2:]


def test_ticks_outside_are_left_out_of_an_update_too(history, archive):
    archive.rows = [tick(20 * HOUR, 10), tick(21.2 * HOUR, 11)]
    history("--interval", "tick", *GLOBEX)
    archive.rows += [tick(21.5 * HOUR, 12), tick(22 * HOUR, 13)]
    history("--update")
    assert [price for _, price in rows("d.parquet", "price")] == [10, 13]


def test_a_server_with_only_coarse_bars(history, archive):
    archive.reply(header(86_400), packed(bar(0)), FINAL)
    result = history("--interval", "1d", *GLOBEX)
    assert result.code and "it offers 1d" in result.err
