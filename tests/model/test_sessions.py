from datetime import UTC

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtccli.config.zones import parse_zone
from dtccli.errors import InvalidInput
from dtccli.model.sessions import Grid, TradingHours
from dtccli.model.times import DAY, Interval
from tests.support.stored import micros

NEW_YORK = parse_zone("ET")


@pytest.mark.parametrize(
    ("typed", "hours"),
    [
        ("9:30-16:00", "09:30-16:00"),
        ("1800 - 1700", "18:00-17:00"),
        ("6pm-5PM", "18:00-17:00"),
        ("00:00-00:00", "00:00-24:00"),
        ("08:30:00-15:14:59", "08:30-15:14:59"),
    ],
)
def test_as_typed(typed, hours):
    assert TradingHours.parse(typed, UTC).hours == hours


@pytest.mark.parametrize("typed", ["", "RTH", "18:00", "25:00-17:00", "9:60-16:00", "1-2-3"])
def test_what_is_no_session(typed):
    with pytest.raises(InvalidInput, match="18:00-17:00"):
        TradingHours.parse(typed, UTC)


@pytest.mark.parametrize("name", ["UTC", "+05:30", "-3", "ET"])
def test_its_zone_can_be_read_back(name):
    session = TradingHours.parse("9-17", parse_zone(name))
    assert TradingHours.parse(session.hours, parse_zone(session.zone)) == session


def test_the_days_on_which_the_clocks_change():
    session = TradingHours.parse("18:00-17:00", NEW_YORK)
    spring, autumn = (session.ending_on(micros(day)) for day in ("2024-03-10", "2024-11-03"))
    assert spring[1:] == (micros("2024-03-09 23:00"), micros("2024-03-10 21:00"))
    assert autumn[1:] == (micros("2024-11-02 22:00"), micros("2024-11-03 22:00"))


@given(
    st.sampled_from(["18:00-17:00", "09:30-16:00", "00:00-24:00", "03:00-02:30", "01:30-01:30"]),
    st.sampled_from(["ET", "Pacific/Auckland", "Australia/Lord_Howe"]),
    st.sampled_from(["7m", "4h", "1d", "1w"]),
    st.sampled_from(["2024-03-09", "2024-04-06", "2024-11-02"]),
    st.integers(0, 2 * DAY),
)
def test_a_moment_in_a_session_lies_in_its_bar(hours, zone, interval, day, later):
    grid = Grid(Interval.parse(interval), session := TradingHours.parse(hours, parse_zone(zone)))
    moment = max(micros(day) + later, session.around(micros(day) + later).opens)
    stamp = grid.stamp(moment)
    assert grid.begins(stamp) <= moment < grid.ends(stamp) <= grid.begins(stamp + 1)
