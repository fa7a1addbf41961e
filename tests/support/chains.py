"""Made-up futures chains whose right rolls are known, since the chains are built around them.

Every contract's price is one shared market plus a carry of its own, so the true step of each roll
is known too. Nothing here uses dtc's code for rolls.
"""

import random
from datetime import date, timedelta
from typing import NamedTuple

from tests.support.stored import micros, write

MINUTE = 60 * 10**6
DAY = 1440 * MINUTE
CODES = "FGHJKMNQUVXZ"
CARRY = 5
MINUTES_TRADED = (600, 601, 840, 1200)
EARLY_CLOSE = 601


class Shape(NamedTuple):
    root: str
    listed: str
    leading: str
    ends: int
    """Days from the start of a contract's month to its last day."""
    hands_over: int
    """Days from the start of its month to the first on which the next one trades more."""


ES = Shape("ES", "HMUZ", "HMUZ", ends=18, hands_over=10)
GOLD = Shape("GC", CODES, "GJMQZ", ends=26, hands_over=-4)
CRUDE = Shape("CL", CODES, CODES, ends=-11, hands_over=-15)


class Contract(NamedTuple):
    symbol: str
    carry: int
    last_day: date
    hands_over: date | None
    volumes: dict
    interest: dict


def stamp(day):
    return micros(day.isoformat())


def weekday_from(day, count=0):
    """The first weekday from this day on, or the one `count` weekdays from that."""
    while day.weekday() > 4:
        day += timedelta(1)
    step = timedelta(1 if count > 0 else -1)
    for _ in range(abs(count)):
        day += step
        while day.weekday() > 4:
            day += step
    return day


def market(time):
    """It gains a point an hour, so prices from two moments never give the right step."""
    return (time - micros("2020-01-01")) // MINUTE / 64


def make_chain(shape, seed=0, months=9, thin_days=730):
    """The contracts from December 2023 on. Each trades a few lots now and then for years."""
    rng = random.Random(seed)
    chain = []
    leads_from = date(2023, 10, 17)
    for count in range(11, 11 + months):
        month = date(2023 + count // 12, count % 12 + 1, 1)
        code = CODES[month.month - 1]
        if code not in shape.listed:
            continue
        last_day = weekday_from(month + timedelta(shape.ends))
        hands_over = None
        if code in shape.leading:
            hands_over = weekday_from(month + timedelta(shape.hands_over))
        days = [last_day - timedelta(back) for back in range(thin_days, -1, -1)]
        days = [day for day in days if day.weekday() < 5]
        volumes = {day: _volume(rng, day, leads_from, hands_over) for day in days}
        volumes = {day: volume for day, volume in volumes.items() if volume}
        # Open interest moves three days before the volume does.
        interest = {
            day: _volume(rng, weekday_from(day, 3), leads_from, hands_over) + 1 for day in volumes
        }
        symbol = f"{shape.root}{code}{month.year % 10}"
        chain.append(Contract(symbol, CARRY * count, last_day, hands_over, volumes, interest))
        leads_from = hands_over or leads_from
    return chain


def _volume(rng, day, leads_from, hands_over):
    if hands_over is None:
        return 200
    if day >= hands_over:
        return rng.randint(100, 30_000)
    if day >= leads_from:
        return rng.randint(200_000, 400_000)
    if day >= leads_from - timedelta(20):
        return rng.randint(5_000, 90_000)
    return rng.choice([0, 0, 4, 7, 30, 900])


def write_chain(chain, interval, until=date.max):
    """Write a file for each contract that has rows before `until`, and return their names."""
    paths = []
    for contract in chain:
        days = [day for day in contract.volumes if day < until]
        rows = [row for day in days for row in _rows(contract, day, interval)]
        if rows:
            paths.append(f"{contract.symbol}.parquet")
            columns = {name: [row[name] for row in rows] for name in rows[0]}
            write(paths[-1], contract.symbol, interval, **columns)
    return paths


def _rows(contract, day, interval):
    minutes = MINUTES_TRADED
    if day == contract.last_day:
        minutes = [minute for minute in minutes if minute <= EARLY_CLOSE]
    times = [stamp(day) + minute * MINUTE for minute in minutes]
    prices = [market(time) + contract.carry for time in times]
    volume = contract.volumes[day]
    if interval == "1d":
        bar = _bar(stamp(day), prices[0], prices[-1], volume)
        return [bar | {"open_interest": contract.interest[day]}]
    size = volume / len(times)
    trades = zip(times, prices, strict=True)
    if interval == "tick":
        # The contracts' trades are some microseconds apart.
        return [{"time": at + contract.carry, "price": price, "size": size} for at, price in trades]
    return [_bar(time, price, price, size) for time, price in trades]


def _bar(time, first, last, volume):
    prices = {"open": first, "high": last, "low": first, "close": last}
    return {"time": time, "volume": volume} | prices
