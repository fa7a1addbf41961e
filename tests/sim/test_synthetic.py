import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest

import dtccli
from dtccli.model.bars import build_bars
from dtccli.model.records import join
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY, MINUTE, Interval, parse_time, to_micros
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


def days_of(symbol, first, count):
    start = to_micros(parse_time(first))
    end = start + count * DAY
    market = SyntheticMarket(catalog.find(symbol), seed=1)
    return join(list(market.history(Interval.parse("1d"), start, end, end)))


@pytest.mark.parametrize(
    ("old", "new", "week_before"), [("ESZ4", "ESH5", "2024-12-09"), ("ESZ9", "ESH0", "2029-12-10")]
)
def test_volume_and_open_interest_move_on_at_the_rollover(old, new, week_before):
    held, coming = (days_of(symbol, week_before, 14) for symbol in (old, new))
    for figure in ("volume", "trades"):
        lead = getattr(coming, figure) - getattr(held, figure)
        assert (lead[:6] < 0).all() and (lead[7:] > 0).all()


def test_a_later_contract_is_dearer():
    closes = [days_of(symbol, "2024-12-09", 3).close for symbol in ("ESZ4", "ESH5", "ESM5")]
    assert np.diff(closes, axis=0).tolist() == [[5.25] * 3, [5.25] * 3]


def test_volume_has_a_daily_shape_and_never_stops():
    midnight = to_micros(parse_time("2024-11-02")) // MINUTE  # a Saturday
    minutes = SyntheticMarket(catalog.find("ESZ4"), 1).minutes(midnight, midnight + 1440)
    hours = minutes.volume.reshape(24, 60).sum(axis=1)
    assert minutes.volume.min() > 0 and hours[14] > 3 * hours[4]


def test_the_relay_has_the_front_month(dtc):
    assert dtc("--demo", "quote", "ES.front", "--relay", "--once").code == 0


@pytest.mark.parametrize("out", ["bars.csv", "bars/"])
def test_a_file_of_the_first_edition_goes_on_in_its_own_prices(dtc, monkeypatch, out):
    def history(symbol, out, start, end, *flags):
        span = ["--start", f"2024-12-{start:02}", "--end", f"2024-12-{end:02}"]
        result = dtc("--demo", "history", symbol, "--interval", "1h", "--out", out, *span, *flags)
        assert result.code == 0 and "warning" not in result.err

    def closes(path):
        files = f"{path}**/*.parquet" if path.endswith("/") else path
        return duckdb.connect().sql(f"SELECT close FROM '{files}' ORDER BY time").fetchall()

    with monkeypatch.context() as as_released:
        as_released.setattr("dtccli.sim.history.FIRST_DEMO_EDITION", 2)
        as_released.setattr("dtccli.store.history.metadata._DEMO_EDITION_KEY", "unknown")
        history("ESH5", out, 3, 4)
    history("ESH5", out, 2, 5, "--update")
    history("ESH5", out, 2, 6, "--update")
    history("ESH5", out, 3, 4, "--update", "--refetch")
    history("ESZ4", "z4.csv", 2, 6)
    assert closes(out) == closes("z4.csv")  # as they were in that edition
    history("ESH5", "new.csv", 2, 4)
    history("ESH5", "new.csv", 2, 6, "--update")
    assert closes("new.csv") == [(close + 5.25,) for (close,) in closes("z4.csv")]


def test_a_file_that_lost_its_label_stays_in_the_present_edition(dtc):
    flags = ["--demo", "history", "ESH5", "--interval", "1h", "--start", "2024-12-02"]
    dtc(*flags, "--days", "1", "--out", "saved.parquet")
    pq.write_table(pq.read_table("saved.parquet").replace_schema_metadata(), "saved.parquet")
    assert dtc(*flags, "--days", "2", "--out", "saved.parquet", "--update").code == 0
    dtc(*flags, "--days", "2", "--out", "whole.parquet")
    assert pq.read_table("saved.parquet") == pq.read_table("whole.parquet")
