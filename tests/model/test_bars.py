"""Volume by price, against plain sums in a dictionary."""

from collections import Counter

import numpy as np
import pytest

from dtccli.model.bars import build_bars
from dtccli.model.records import from_trades
from dtccli.model.sessions import Grid
from dtccli.model.times import MINUTE, Interval

COUNT = 3000
RANDOM = np.random.default_rng(1)
WALK = np.cumsum(RANDOM.integers(-1, 2, COUNT))
PRICES = {
    "quarters": 5000 + WALK / 4,
    "decimals around zero": (WALK / 100).round(2),
    "one price": np.full(COUNT, 7.0),
    "one price at first": np.where(np.arange(COUNT) < 2000, 7.0, WALK),
    "a finer tick later": np.where(np.arange(COUNT) < 1500, WALK, WALK / 8),
    "a far stray": np.where(np.arange(COUNT) == 1500, 1e12, WALK),
    "no grid": RANDOM.random(COUNT),
}


@pytest.mark.parametrize("name", PRICES)
@pytest.mark.parametrize("seconds_apart", [0.05, 20])
def test_each_price_of_each_bar_has_its_own_row(name, seconds_apart):
    price = PRICES[name] + 0.0
    time = (np.arange(COUNT) * seconds_apart * 10**6).astype(np.int64)
    size = np.arange(COUNT) % 7 + 1.0
    trades = from_trades(time, price, size, bought=size > 3, sold=size <= 3)
    expected = Counter()
    for each_time, each_price, each_size in zip(time, price, size, strict=True):
        expected[each_time - each_time % MINUTE, each_price] += each_size

    runs = [trades.take(slice(2500)), trades.take(slice(2500, None))]
    found = [
        ((row[0], row[1]), row[2])
        for levels in build_bars(runs, Grid(Interval(60)), by_price=True)
        for row in zip(levels.time, levels.close, levels.volume, strict=True)
    ]
    assert found == sorted(expected.items())
