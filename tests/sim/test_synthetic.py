import numpy as np
import pytest

import dtccli
from dtccli.model.bars import build_bars
from dtccli.model.records import join
from dtccli.model.sessions import Grid
from dtccli.model.times import MINUTE, Interval, parse_time, to_micros
from dtccli.sim import catalog
from dtccli.sim.server import Simulator
from dtccli.sim.synthetic import SyntheticMarket

MORNING = to_micros(parse_time("2024-11-01 09:30:30"))
FIRST = MORNING // MINUTE


@pytest.mark.parametrize("symbol", ["ESZ4", "NQH25", "CLF7", "ZNM5", "EURUSD", "AAPL", "BTC/USD"])
def test_ticks_make_up_the_bars_however_the_range_is_cut(symbol):
    market = SyntheticMarket(catalog.find(symbol), seed=3)
    trades = market.trades(FIRST, FIRST + 50)
    assert (np.diff(trades.time) >= 0).all()
    bars = join(list(build_bars([trades], Grid(Interval(60)))))
    for built, direct in zip(bars, market.minutes(FIRST, FIRST + 50), strict=True):
        assert (built == direct).all()
    alone = [each.price for each in market.prints(FIRST * MINUTE - 1, (FIRST + 50) * MINUTE - 1)]
    assert alone == trades.close.tolist()


def test_the_seed_decides_the_market():
    first, again, other = (
        SyntheticMarket(catalog.find("ESZ4"), seed).minutes(FIRST, FIRST + 9) for seed in (1, 1, 2)
    )
    assert (first.close == again.close).all()
    assert (first.close != other.close).any()


def test_quotes_ticks_and_bars_agree(start_sim):
    with dtccli.connect(port=start_sim(clock=lambda: MORNING).port) as client:
        quote = client.quote("ESZ4")
        ticks = client.history("ESZ4", "tick", start="2024-11-01")
        (day,) = client.history("ESZ4", "1d", start="2024-11-01").to_pylist()
        seconds = client.history("ESZ4", "5s", start="2024-11-01")
    prices, sizes = ticks["price"].to_pylist(), ticks["size"].to_pylist()
    expected = (prices[0], max(prices), min(prices), prices[-1], sum(sizes))
    assert (quote.open, quote.high, quote.low, quote.last, quote.volume) == expected
    assert tuple(day[name] for name in ("open", "high", "low", "close", "volume")) == expected
    assert sum(seconds["volume"].to_pylist()) == quote.volume
    assert (quote.bid, quote.ask) == (ticks["bid"][-1].as_py(), ticks["ask"][-1].as_py())


def test_a_second_port_serves_history():
    with (
        Simulator(second_port=0) as sim,
        dtccli.connect(port=sim.port, history_port=sim.ports[1]) as client,
    ):
        assert client.history("ESZ4", "1h", start="2024-11-01", days=1).num_rows == 24
