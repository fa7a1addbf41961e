"""Flat-to-flat trades, statistics and trading days, against calculations that match no lots."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtccli
from dtccli.model.daybook import Prices, day_book
from dtccli.model.dayresult import day_result
from dtccli.model.executions import Execution
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill
from dtccli.model.review import Period, Review
from dtccli.model.roundtrips import match_fills
from dtccli.model.tradingdays import TradingDays

ES = Instrument("ES", tick_size=Decimal("0.25"), tick_value=Decimal("12.5"), currency="USD")
START = datetime(2026, 3, 6, tzinfo=UTC)
NEW_YORK = ZoneInfo("America/New_York")
FUTURES = TradingDays.of("18:00-17:00", NEW_YORK)
TRADES = st.lists(st.tuples(st.sampled_from([1, 2, 3, -1, -2, -3]), st.integers(1, 9)), max_size=25)
FEES = st.sampled_from([None, Decimal(0), Decimal("2.25"), Decimal(25)])


def executions_of(trades):
    executions = []
    for number, (size, price) in enumerate(trades):
        time = START + timedelta(hours=5 * number)
        side = "buy" if size > 0 else "sell"
        fill = Fill(time, "A", "ES", side, Decimal(abs(size)), Decimal(price), "", "")
        executions.append(Execution(fill))
    return executions


def review_of(trades, fee, carried=0):
    held = Decimal(carried + sum(size for size, _ in trades))
    holdings = match_fills(executions_of(trades), held, ES, fee)
    return Review(holdings, Period(START, START, NEW_YORK, FUTURES))


def cash_between_flats(trades, fee, held):
    """Trade one unit at a time, and note the cash each time that the account is flat."""
    results = []
    cash = None if held else Fraction(0)
    for size, price in trades:
        unit = 1 if size > 0 else -1
        for _ in range(abs(size)):
            held += unit
            if cash is not None:
                cash -= unit * price * 50 + Fraction(fee or 0)
            if held == 0:
                results.append(cash)
                cash = Fraction(0)
    return results


def ratio(amount, divisor):
    return pytest.approx(Decimal(float(amount / divisor)), abs=Decimal("1e-8")) if divisor else None


@given(TRADES, FEES, st.sampled_from([0, 0, 2, -1]))
def test_positions_and_statistics_follow_the_cash(trades, fee, carried):
    review = review_of(trades, fee, carried)
    results = cash_between_flats(trades, fee, carried)
    assert [each.net for each in review.rows("position")] == results
    if not results:
        assert review.stats() == []
        return
    known = [each for each in results if each is not None]
    wins = [each for each in known if each > 0]
    losses = [each for each in known if each < 0]
    runs = [sum(known[first:end]) for end in range(len(known) + 1) for first in range(end + 1)]
    (stats,) = review.stats()
    assert (stats.trades, stats.unknown) == (len(results), len(results) - len(known))
    assert stats.net == (sum(known) if known else None)
    assert stats.max_drawdown == (-min(runs) if known else None)
    assert stats.win_rate == ratio(len(wins), len(known))
    assert stats.average_win == ratio(sum(wins), len(wins))
    assert stats.average_loss == ratio(sum(losses), len(losses))
    assert stats.profit_factor == ratio(sum(wins), -sum(losses))


@given(TRADES, FEES)
def test_every_view_of_a_flat_account_adds_up_to_its_cash(trades, fee):
    held = sum(size for size, _ in trades)
    trades = [*trades, (-held, 5)] if held else trades
    gross = -50 * sum(size * price for size, price in trades)
    net = gross - (fee or 0) * sum(abs(size) for size, _ in trades)
    review = review_of(trades, fee)
    for by in ("trade", "position", "day", "symbol"):
        rows = review.rows(by)
        assert (sum(row.pnl for row in rows), sum(row.net for row in rows)) == (gross, net)
    book = day_book([], executions_of(trades), Decimal(0), [])
    assert day_result([book.value(ES, [], Prices(), fee or Decimal(0))], []).amount == net


@pytest.mark.parametrize(
    ("session", "moment", "day"),
    [
        ("18:00-17:00", "2026-11-02T16:59:59-05:00", "2026-11-02"),
        ("18:00-17:00", "2026-11-02T17:59:59-05:00", "2026-11-02"),
        ("18:00-17:00", "2026-11-02T18:00:00-05:00", "2026-11-03"),
        ("18:00-17:00", "2026-10-30T19:00:00-04:00", "2026-10-31"),
        ("18:00-17:00", "2026-11-01T17:30:00-05:00", "2026-11-01"),
        ("18:00-17:00", "2026-03-08T18:00:00-04:00", "2026-03-09"),
        ("5pm to 4 PM Chicago", "2026-11-02T18:00:00-05:00", "2026-11-03"),
        ("17:00-16:00 UTC-6", "2026-11-02T17:59:00-05:00", "2026-11-02"),
        ("09:30-16:00", "2026-11-02T08:00:00-05:00", "2026-11-02"),
        ("09:30-16:00", "2026-11-02T19:00:00-05:00", "2026-11-02"),
        ("00:00-24:00", "2026-11-02T23:59:59-05:00", "2026-11-02"),
        ("01:30-01:00", "2026-11-01T01:10:00-05:00", "2026-11-02"),
        ("02:30-02:00", "2026-03-08T03:10:00-04:00", "2026-03-08"),
    ],
)
def test_the_day_of_a_moment(session, moment, day):
    days = TradingDays.of(session, NEW_YORK)
    assert str(days.day_of(datetime.fromisoformat(moment))) == day


@given(
    st.sampled_from(["", "18:00-17:00", "01:30-01:00", "02:30-02:30", "23:30-23:00"]),
    st.sampled_from(["America/New_York", "America/Havana", "America/Nuuk"]),
    st.sampled_from([(3, 7), (3, 28), (10, 24), (10, 31)]),
    st.integers(0, 48 * 6),
)
def test_the_days_leave_no_gap_when_the_clocks_change(session, zone, eve, tens_of_minutes):
    days = TradingDays.of(session, zone)
    moment = datetime(2026, *eve, tzinfo=UTC) + timedelta(minutes=10 * tens_of_minutes)
    day = days.day_of(moment)
    assert days.start_of(day) <= moment < days.start_of(day + timedelta(days=1))


@pytest.mark.parametrize(
    ("since", "start"),
    [
        ("today", "2026-11-18T18:00"),
        ("Yesterday", "2026-11-17T18:00"),
        ("2026-11-02", "2026-11-01T18:00"),
        ("Nov 2 2026", "2026-11-01T18:00"),
        (date(2026, 11, 2), "2026-11-01T18:00"),
        ("2026-11-02 00:00", "2026-11-02T00:00"),
        ("Nov 2 2026 12am", "2026-11-02T00:00"),
        (datetime(2026, 11, 2, tzinfo=NEW_YORK), "2026-11-02T00:00"),
    ],
)
@pytest.mark.clock("2026-11-18T19:00:00-05:00")
def test_a_day_with_no_time_starts_with_its_session(since, start):
    assert FUTURES.parse_start(since, NEW_YORK) == datetime.fromisoformat(f"{start}-05:00")


def test_a_round_trip_still_takes_its_first_fields_by_position():
    trip = dtccli.RoundTrip("A", "ES", "long", 1, None, None, 10, 11, 1, 50, "USD")
    assert (trip.pnl, trip.currency, trip.fees, trip.net) == (50, "USD", None, None)
