"""Round trips and the day's book, against a ledger that keeps each tenth of a unit by itself."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from dtccli.model.daybook import DayBook, Prices, day_book
from dtccli.model.executions import Execution
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill
from dtccli.model.roundtrips import match_fills

ES = Instrument("ES", tick_size=Decimal("0.25"), tick_value=Decimal("12.5"), currency="USD")
START = datetime(2026, 1, 5, tzinfo=UTC)
TENTHS = st.sampled_from([1, 7, 10, 20, 30, -1, -7, -10, -20, -30])
TRADES = st.lists(st.tuples(TENTHS, st.integers(-5, 40)), max_size=12)
CARRIED = st.sampled_from([0, 0, 10, -10, 25])


class Ledger:
    def __init__(self, carried=0, *, effects=False, positions=False):
        self.units = [(1 if carried > 0 else -1, None)] * abs(carried)
        self.effects, self.positions = effects, positions
        self.executions = []
        self.closed = Counter()

    @property
    def held(self):
        return Decimal(sum(sign for sign, _ in self.units)) / 10

    def trade(self, trades):
        for tenths, price in trades:
            time = START + timedelta(minutes=len(self.executions))
            sign = 1 if tenths > 0 else -1
            effect = "close" if self.held * sign < 0 else "open"
            for _ in range(abs(tenths)):
                if self.units and self.units[0][0] != sign:
                    held, entry = self.units.pop(0)
                    self.closed[time, held, None if entry is None else (price - entry) * held] += 1
                else:
                    self.units.append((sign, price))
            side = "buy" if sign > 0 else "sell"
            fill = Fill(time, "A", "ES", side, Decimal(abs(tenths)) / 10, Decimal(price), "", "")
            after = (self.held or None) if self.positions else None
            self.executions.append(Execution(fill, effect if self.effects else None, after))
        return self

    def trade_without_reversing(self, trades):
        for tenths, price in trades:
            held = int(self.held * 10)
            self.trade([(-held if held * (held + tenths) < 0 else tenths, price)])
        return self


def round_trips(executions, held_now, instrument):
    return [trip for each in match_fills(executions, held_now, instrument) for trip in each.trips]


def units_in(trips):
    units = Counter()
    for trip in trips:
        sign = 1 if trip.side == "long" else -1
        units[trip.exit_time, sign, trip.points] += int(trip.quantity * 10)
        assert trip.pnl == (None if trip.points is None else trip.points * trip.quantity * 50)
    return units


@given(CARRIED, TRADES, st.booleans(), st.booleans())
def test_round_trips_are_the_ledgers(carried, trades, effects, positions):
    ledger = Ledger(carried, effects=effects, positions=positions).trade(trades)
    assert units_in(round_trips(ledger.executions, ledger.held, ES)) == ledger.closed


@given(TRADES, TRADES, st.booleans())
def test_a_reset_never_makes_a_false_result(before, after, positions):
    # With reversals, the same fills can come as well from an old position and no reset.
    ledger = Ledger(effects=True, positions=positions).trade_without_reversing(before)
    ledger.units.clear()
    ledger.trade_without_reversing(after)
    trips = round_trips(ledger.executions, ledger.held, ES)
    known = units_in(trip for trip in trips if trip.pnl is not None)
    assert known <= ledger.closed


@given(TRADES, TRADES, st.integers(0, 12), st.integers(1, 40))
def test_the_day_is_the_cash_flow_and_the_change_in_value(earlier, today, built_after, price):
    ledger = Ledger(effects=True).trade(earlier)
    carried = ledger.held
    old = list(ledger.executions)
    ledger.trade(today[:built_after])
    book = day_book(old, ledger.executions[len(old) :], ledger.held, [])
    for execution in ledger.trade(today[built_after:]).executions[len(old) + built_after :]:
        book.take(execution)
    # At this settlement no old lot has a loss, which would count in full on closing.
    settlement = Decimal(-5 if carried < 0 else 40)
    value = book.value(ES, [], Prices(Decimal(price), None, settlement))
    cash = -sum(Decimal(tenths) / 10 * paid for tenths, paid in today)
    assert value.closed + value.open == 50 * (cash + ledger.held * price - carried * settlement)


def test_a_quote_from_before_the_fill_does_not_value_it():
    book = DayBook()
    book.take(Ledger().trade([(10, 30)]).executions[0])
    delayed = Prices(Decimal(10), START - timedelta(minutes=10))
    assert book.value(ES, [], delayed).open == 0
    assert book.value(ES, [], delayed._replace(time=START)).open == -1000
