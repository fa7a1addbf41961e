from datetime import UTC, datetime

import pytest

from dtccli.config.zones import parse_zone
from dtccli.errors import InvalidInput
from dtccli.model.times import Interval, format_time, parse_time

NOW = datetime(2024, 11, 10, 2, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "zone", "expected"),
    [
        ("2024-11-01", None, "2024-11-01T00:00:00Z"),
        (" 2024/11/1 9:30 ", None, "2024-11-01T09:30:00Z"),
        ("20241101", None, "2024-11-01T00:00:00Z"),
        ("20241101T093015", None, "2024-11-01T09:30:15Z"),
        ("2024-11-01T09:30:00.25Z", "Asia/Tokyo", "2024-11-01T09:30:00.250000Z"),
        ("2024-11-01T09:30-05:00", "Asia/Tokyo", "2024-11-01T14:30:00Z"),
        ("2024-11-01 09:30", "America/New_York", "2024-11-01T13:30:00Z"),
        ("yesterday", None, "2024-11-09T00:00:00Z"),
        ("Yesterday 08:30", "America/Chicago", "2024-11-08T14:30:00Z"),
        ("3d", None, "2024-11-07T02:30:00Z"),
        ("1962-01-02", None, "1962-01-02T00:00:00Z"),
    ],
)
def test_times_as_typed(text, zone, expected):
    assert format_time(parse_time(text, parse_zone(zone), now=NOW)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2024", "ambiguous"),
        ("1.2.24", "ambiguous"),
        ("2024-11-03 01:30", "happens twice"),
        ("2024-03-10 02:30", "does not exist"),
        ("2024-02-30", "not a valid time"),
        ("2024-11-01 25:00", "not a valid time"),
        ("3M", "months or minutes"),
        ("999999999w", "not a valid time"),
        ("soon", "not a time"),
    ],
)
def test_a_doubtful_time_is_refused_with_its_cause(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_time(text, parse_zone("America/New_York"))


def test_intervals():
    parsed = [Interval.parse(text) for text in ("tick", "5s", "60s", "90m", "4h", "1d", "1w")]
    assert [each.seconds for each in parsed] == [0, 5, 60, 5400, 14400, 86400, 604800]
    assert list(map(str, parsed)) == ["tick", "5s", "1m", "90m", "4h", "1d", "1w"]
    for text in ("0m", "60", "1M", "0.5s", "-1m"):
        with pytest.raises(InvalidInput):
            Interval.parse(text)


@pytest.mark.parametrize("zone", ["UTC +2", "UTC+2", "gmt + 02:00", "Z+2", "GMT+0200 (CEST)"])
def test_an_offset_from_utc_counts_eastwards(zone):
    assert format_time(parse_time(f"Nov 18 2024 09:00 {zone}")) == "2024-11-18T07:00:00Z"


@pytest.mark.parametrize("zone", ["EST-5", "CET+1", "UTC+5.5", "+0200 (UTC)"])
def test_a_zone_with_a_doubtful_offset_is_refused(zone):
    with pytest.raises(InvalidInput, match="ambiguous"):
        parse_time(f"24-Dec-2026 16:00 {zone}")
