"""Rolls on whole chains. ROLL_ROUNDS=200 gives the properties a long run."""

import json
import os
import random
from datetime import date, timedelta
from itertools import pairwise

import pytest

from dtccli.model.rollrules import Activity, follow_the_leader
from dtccli.model.rolls import contract_month
from tests.support.chains import (
    CRUDE,
    DAY,
    ES,
    GOLD,
    MINUTE,
    make_chain,
    market,
    stamp,
    weekday_from,
    write_chain,
)
from tests.support.stored import metadata, micros, rows, write

ROUNDS = int(os.environ.get("ROLL_ROUNDS", "1"))
MONDAY = micros("2024-12-02")
shapes = pytest.mark.parametrize("shape", [ES, GOLD, CRUDE], ids=lambda shape: shape.root)
intervals = pytest.mark.parametrize("interval", ["1d", "1m", "tick"])


@pytest.fixture
def stitch(dtc):
    return lambda files, *flags: dtc("stitch", *files, "--out", "out.parquet", "--force", *flags)


def saved_rolls():
    return json.loads(metadata("out.parquet")["dtc.rolls"])


def saved_days():
    return [(roll["time"][:10], roll["old"], roll["new"]) for roll in saved_rolls()]


def saved_prices():
    return [(roll["old_price"], roll["new_price"]) for roll in saved_rolls()]


def leaders(chain):
    return [contract for contract in chain if contract.hands_over]


def expected_days(chain, first_day_after):
    pairs = pairwise(leaders(chain))
    return [(str(first_day_after(old)), old.symbol, new.symbol) for old, new in pairs]


def chain_of(shape, **options):
    """A chain that ends in a leading month."""
    return make_chain(shape, months=7, **options)


def assert_follows_the_market(chain, interval):
    """Adjusted by difference, every row is the market plus the last contract's carry."""
    column = "price" if interval == "tick" else "open"
    opens = 600 * MINUTE if interval == "1d" else 0
    saved = rows("out.parquet", column)
    assert {price - market(time + opens) for time, price in saved} == {chain[-1].carry}
    days = {time - time % DAY for time, _ in saved}
    traded = {day for each in chain for day in each.volumes if day >= date(2023, 11, 1)}
    assert days >= set(map(stamp, traded))


@shapes
@intervals
def test_a_volume_roll_follows_the_bulk_of_the_trading(stitch, shape, interval):
    chain = chain_of(shape)
    result = stitch(write_chain(chain, interval), "--adjust", "difference")
    assert saved_days() == expected_days(chain, lambda old: weekday_from(old.hands_over, 1))
    assert_follows_the_market(chain, interval)
    assert "warning" not in result.err
    assert ("passed over" in result.err) == (shape is GOLD)


@shapes
def test_open_interest(stitch, shape):
    chain = chain_of(shape)
    stitch(write_chain(chain, "1d"), "--roll", "open-interest", "--adjust", "difference")
    assert saved_days() == expected_days(chain, lambda old: weekday_from(old.hands_over, -2))
    assert metadata("out.parquet")["dtc.roll"] == "open-interest"
    assert_follows_the_market(chain, "1d")


@shapes
@pytest.mark.parametrize(("interval", "days"), [("1d", 0), ("1d", 5), ("1m", 0), ("tick", 1)])
def test_days_before_an_end_that_comes_early_in_its_day(stitch, shape, interval, days):
    chain = chain_of(shape, thin_days=200)
    result = stitch(write_chain(chain, interval), "--roll", f"end-{days}", "--adjust", "difference")
    assert ("the series has no rows from" in result.err) == (interval == "1m")
    assert saved_days() == expected_days(chain, lambda old: weekday_from(old.last_day, 1 - days))
    assert_follows_the_market(chain, interval)


def test_a_contract_that_still_trades_has_no_end_to_count_from(stitch):
    result = stitch(write_chain(chain_of(ES), "1d", until=date(2024, 3, 14)), "--roll", "end-5")
    assert [new for _, _, new in saved_days()] == ["ESH4"]
    assert "ends in ESH4" in result.err


def scrambled(chain, since, rng):
    """The chain with any volumes at all from this day on."""

    def scramble(volumes):
        sizes = [1, 500, 10**7]
        return {day: rng.choice(sizes) if day >= since else v for day, v in volumes.items()}

    return [each._replace(volumes=scramble(each.volumes)) for each in chain]


def activities(chain, until=date.max):
    found = []
    for each in chain:
        by_day = {stamp(day): volume for day, volume in each.volumes.items() if day < until}
        if by_day:
            found.append(Activity(each.symbol, contract_month(each.symbol, max(by_day)), by_day))
    return found


def handovers_before(day, chain):
    found = follow_the_leader(chain)
    return [(each.day, each.old.symbol, each.new.symbol) for each in found if each.day < stamp(day)]


def seems_to_have_ended(cut, chain):
    """Tell whether the contract to be held is idle on the last day before the cut.

    Nothing in data that stops there tells that from its end.
    """
    last_day = max(day for each in chain for day in each.by_day if day < stamp(cut))
    held = chain[0]
    for handover in follow_the_leader(chain):
        if handover.day <= last_day or handover.old.last_day < last_day:
            held = handover.new
    return last_day not in held.by_day


@shapes
@pytest.mark.parametrize("seed", range(ROUNDS))
def test_later_days_never_move_an_earlier_handover(shape, seed):
    rng = random.Random(seed)
    clean = chain_of(shape, seed=seed, thin_days=400)
    for chain in (clean, scrambled(clean, date(2023, 1, 1), rng)):
        whole = activities(chain)
        for _ in range(10):
            cut = date(2023, 6, 1) + timedelta(rng.randrange(400))
            expected = handovers_before(cut, whole)
            if not seems_to_have_ended(cut, whole):
                assert handovers_before(cut, activities(chain, until=cut)) == expected
            # A roll's own first day is later data too.
            changed = activities(scrambled(chain, cut - timedelta(1), rng))
            assert handovers_before(cut, changed) == expected
        order = [each.symbol for each in chain]
        for _, old, new in handovers_before(date(2030, 1, 1), whole):
            assert order.index(old) < order.index(new)


@intervals
@pytest.mark.parametrize("seed", range(ROUNDS))
def test_later_rows_never_move_an_earlier_roll_or_its_prices(stitch, interval, seed):
    rng = random.Random(seed)
    chain = chain_of(rng.choice([GOLD, CRUDE, ES]), seed=seed, thin_days=250)
    stitch(write_chain(chain, interval))
    whole = saved_rolls()
    count = rng.randrange(len(whole)) + 1
    day = date.fromisoformat(whole[count - 1]["time"][:10])
    stitch(write_chain(chain, interval, until=day + timedelta(1)))
    assert saved_rolls() == whole[:count]
    stitch(write_chain(scrambled(chain, day, rng), interval))
    assert saved_rolls()[:count] == whole[:count]


def daily(symbol, volumes, closes=None, opens=None):
    """Daily bars from Monday on. A volume of None is a day with no row."""
    days = [day for day, volume in enumerate(volumes) if volume is not None]
    closes = closes or [100] * len(volumes)
    columns = {"volume": volumes, "close": closes, "open": opens or closes}
    columns = {name: [values[day] for day in days] for name, values in columns.items()}
    write(f"{symbol}.parquet", symbol, "1d", time=[MONDAY + day * DAY for day in days], **columns)
    return f"{symbol}.parquet"


@pytest.mark.parametrize("odd_day", [4, None], ids=["quiet", "missing"])
def test_an_odd_day_of_the_leader_sets_off_no_roll(stitch, odd_day):
    old = daily("ESZ4", [900, 900, odd_day, 900, 100, 50])
    new = daily("ESH5", [50, 50, 7 if odd_day else 300, 50, 900, 900, 900])
    stitch([old, new])
    assert saved_days() == [("2024-12-07", "ESZ4", "ESH5")]


def test_data_from_long_before_the_first_month_has_no_roll(stitch):
    result = stitch([daily("ESU5", [4, 4]), daily("ESZ5", [1, 7, 7])])
    assert saved_days() == [] and "far from its month" in result.err


def lead_days(first_day, month, old, new):
    """The days, counted from the first, on which the second contract takes over."""
    start = micros(first_day)
    chain = [
        Activity(
            name, micros(month) + later * DAY, {start + n * DAY: v for n, v in enumerate(volumes)}
        )
        for name, later, volumes in (("old", 0, old), ("new", 31, new))
    ]
    return [(each.day - start) // DAY for each in follow_the_leader(chain)]


@pytest.mark.parametrize("busy", [300, 300_000])
def test_a_first_contract_that_is_still_thin_near_its_month_is_held(busy):
    # It is thin until 25 days before December, and hands over 15 days before.
    old = [4, 9, 4] * 22 + [busy] * 10 + [busy // 3] * 4
    new = [7, 2, 1] * 22 + [busy // 5] * 10 + [busy] * 9
    assert lead_days("2024-09-01", "2024-12-01", old, new) == [77]


@pytest.mark.parametrize(("days_ahead", "rolls"), [(1, []), (2, []), (3, [13])])
def test_far_from_its_month_a_busy_contract_is_left_after_three_days_behind(days_ahead, rolls):
    old = [9000] * 10 + [2000] * days_ahead + [9000] * 3
    new = [1000] * 10 + [8000] * days_ahead + [1000] * 3
    assert lead_days("2024-01-01", "2024-12-01", old, new) == rolls


def test_far_from_its_month_a_busy_contract_is_left_at_its_end():
    assert lead_days("2024-01-01", "2024-12-01", [9000, 9000, 100], [50, 50, 9000, 9000]) == [3]


def test_an_idle_spell_far_from_its_month_is_not_the_end_of_a_contract(stitch):
    idle = daily("ESU5", [1, None, 99, 99])
    stitch([daily("ESZ4", [9, 9, 1]), idle, daily("ESZ5", [1] * 6)])
    assert saved_days() == [("2024-12-05", "ESZ4", "ESU5")]


def test_a_dead_month_need_not_overlap_its_neighbours(stitch):
    dead = daily("GCF5", [200])
    stitch([daily("GCZ4", [900, 900, 100]), dead, daily("GCG5", [None, 50, 900, 900])])
    assert saved_days() == [("2024-12-05", "GCZ4", "GCG5")]


def test_days_with_no_trades_give_no_prices(stitch):
    old = daily("ESZ4", [9, 9, 9, 0], closes=[100, 101, 102, 102])
    new = daily("ESH5", [1, 0, 1, 1, 9], closes=[105, 105, 137, 138, 139])
    stitch([old, new], "--roll", "end-0")
    assert saved_prices() == [(100, 105)]


def test_contracts_that_share_only_a_last_bar_are_priced_at_its_open(stitch):
    old = daily("ESZ4", [9], opens=[100], closes=[101])
    new = daily("ESH5", [9, 9], opens=[105, 136], closes=[136, 137])
    stitch([old, new])
    assert saved_prices() == [(100, 105)]


def minutes(symbol, interval, at, **columns):
    times = [MONDAY + minute * MINUTE for minute in at]
    write(f"{symbol}.parquet", symbol, interval, time=times, volume=[1] * len(at), **columns)
    return f"{symbol}.parquet"


def test_a_thin_contract_is_priced_in_a_bar_that_both_have(stitch):
    old = minutes("ESZ4", "1m", [1, 2, 90, 1500], close=[100, 101, 130, 131])
    new = minutes("ESH5", "1m", [2, 50, 200, 1500], close=[106, 120, 150, 136])
    stitch([old, new], "--roll", "2024-12-03")
    assert saved_prices() == [(101, 106)]


def test_prices_from_two_moments_come_with_a_warning(stitch):
    old = minutes("ESZ4", "1m", [1, 90, 1500], close=[100, 130, 131])
    new = minutes("ESH5", "1m", [80, 1500], close=[133, 136])
    assert "10 minutes apart" in stitch([old, new], "--roll", "2024-12-03").err


def test_a_tick_bar_that_ends_after_the_roll_gives_only_its_open(stitch):
    old = minutes("ESZ4", "500t", [1, 1400, 1600], open=[100, 101, 999], close=[101, 999, 999])
    new = minutes("ESH5", "500t", [1, 1400, 1600], open=[105, 106, 777], close=[106, 777, 777])
    stitch([old, new], "--roll", "2024-12-03")
    assert saved_prices() == [(101, 106)]


def test_a_tick_bar_that_runs_into_the_next_day_decides_no_roll(stitch):
    times = [MONDAY + minute * MINUTE for minute in (1, 1400, 1600, 3000, 3100)]
    prices = {"open": [1] * 5, "close": [1] * 5}
    write("old.parquet", "ESZ4", "500t", time=times, volume=[9, 9, 9, 9, 9], **prices)
    write("new.parquet", "ESH5", "500t", time=times, volume=[1, 99, 1, 1, 1], **prices)
    stitch(["old.parquet", "new.parquet"])
    assert saved_days() == []


@pytest.mark.parametrize(
    ("symbol", "last_row", "month"),
    [
        ("CLZ4", "2024-11-20", "2024-12-01"),
        ("CLZ4", "2015-11-20", "2024-12-01"),
        ("CLF0", "2019-12-19", "2020-01-01"),
        ("SR3Z4", "2025-03-18", "2024-12-01"),
        ("ESZ99-CME", "1999-12-17", "1999-12-01"),
        ("ESH2025", "2024-12-02", "2025-03-01"),
    ],
)
def test_the_last_row_settles_the_decade(symbol, last_row, month):
    assert contract_month(symbol, micros(last_row)) == micros(month)


def test_one_row_nine_years_early_does_not_reverse_the_series(stitch):
    times = [micros("2015-11-20"), *(MONDAY + day * DAY for day in range(3))]
    write("CLF5.parquet", "CLF5", "1d", time=times, close=[70] * 4, volume=[1, 1, 9, 9])
    times[0] = micros("2015-10-20")
    write("CLG5.parquet", "CLG5", "1d", time=times, close=[71] * 4, volume=[1, 1, 99, 99])
    stitch([daily("CLZ4", [9, 1]), "CLG5.parquet", "CLF5.parquet"])
    assert saved_days() == [("2024-12-04", "CLZ4", "CLG5")]


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        ("open-interest", "ESZ4.parquet has no open interest"),
        ("end-3", "leaves no day of ESZ4"),
        ("end-x", "end-N (such as end-5)"),
    ],
)
def test_refusals(stitch, rule, complaint):
    result = stitch([daily("ESZ4", [9, 9, 1]), daily("ESH5", [1, 1, 9, 9])], "--roll", rule)
    assert result.code == 2 and complaint in result.err


def test_a_leader_that_falls_idle_does_not_hold_up_the_next():
    days = [stamp(date(2024, 12, day)) for day in (2, 3, 4, 5, 6)]
    held = Activity("A", None, dict.fromkeys(days, 1000))
    steady = Activity("B", None, dict(zip(days, [10, 10, 5000, 5000, 5000], strict=True)))
    idle = Activity("C", None, {days[1]: 5000, days[4]: 10})
    [handover] = follow_the_leader([held, steady, idle])
    assert (handover.day, handover.new.symbol) == (days[3], "B")
