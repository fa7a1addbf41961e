"""A client on a replay in this process: `connect(replay=...)`."""

import os
import re
import tempfile
import threading
from datetime import timedelta
from decimal import Decimal
from itertools import groupby, pairwise
from pathlib import Path
from random import Random

import pyarrow.parquet as pq
import pytest

import dtccli
from dtccli import Bar, Fill, Order, Position, Quote, Trade, clock
from dtccli.model.times import SECOND, from_micros
from tests.support.broker import accepted, batch, position
from tests.support.replays import OPEN, Played, at, write_history
from tests.support.scripted import ES, SNAPSHOT
from tests.support.shared import ROOT

PAGE = (ROOT / "docs/backtesting.md").read_text("utf-8")
[BOT] = re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M)
[DEMO_LINE] = re.findall(r"^with dtccli.connect\(demo=.*", PAGE, re.M)
DAY = 86_400


def random_ticks(count=1500, seed=1):
    """Rows of seconds, price, size, side, bid and ask."""
    random = Random(seed)
    rows = []
    tenths = 0
    bid = 5900.0
    for _ in range(count):
        side = random.choice(["buy", "sell"])
        price = bid + 0.25 if side == "buy" else bid
        rows.append((tenths / 10, price, random.randint(3, 9), side, bid, bid + 0.25))
        tenths += random.randint(1, 7)
        bid += random.randint(-2, 2) / 4
    return rows


def ticks(*prices, every=10, symbol="ESZ4"):
    return write_history([(at * every, price, 50) for at, price in enumerate(prices)], symbol)


def minute_bars(count, symbol="ESZ4", every=60):
    """Bar n opens at 5900 + n, and closes half a point higher."""
    rows = [(n * every, 5900 + n, 5902 + n, 5899 + n, 5900.5 + n, 100, 7) for n in range(count)]
    return write_history(rows, symbol, "1m")


def elapsed(dtc):
    return (dtc.now() - from_micros(OPEN)).total_seconds()


def fills_of(dtc):
    return [(each.time.timestamp() - OPEN / SECOND, each.side, each.price) for each in dtc.fills()]


# The manual's bot


def run_bot(text, on_print=None):
    printed = []
    exec(text, {"print": on_print or (lambda *words: printed.append(words))})
    return printed


def expected_fills(rows):
    """Work the bot's fills out from the ticks, with none of dtc's code."""
    prices = {second: [row[1] for row in run] for second, run in groupby(rows, lambda r: int(r[0]))}
    seconds = list(prices)
    breakouts = [
        second + 1
        for before, second in pairwise(seconds)
        if prices[second][-1] > max(prices[before])
    ]
    # At one instant, the tick comes before the bot.
    moments = [(row[0], False, row) for row in rows]
    moments += [(end, True, max(row for row in rows if row[0] <= end)) for end in breakouts]
    moments.sort()
    fills = []
    entry = None
    for time, is_breakout, row in moments:
        _, price, _, _, bid, ask = row
        if is_breakout and entry is None:
            entry = ask
            fills.append((int(time), "buy", entry))
        elif not is_breakout and entry is not None and abs(price - entry) >= 2:
            fills.append((int(time), "sell", entry + 2 if price > entry else bid))
            entry = None
    last_exit = [] if entry is None else [bid]
    return fills, last_exit


def test_the_manuals_bot_fills_as_worked_out_from_the_ticks():
    rows = random_ticks()
    write_history(rows).rename("ticks.parquet")
    *printed, summary = run_bot(BOT)
    fills = [(int(t.timestamp()) - OPEN // SECOND, side, price) for t, side, _, _, price in printed]

    expected, last_exit = expected_fills(rows)
    assert len(expected) > 40
    assert fills == expected
    sold = [price for _, side, price in expected if side == "sell"] + last_exit
    bought = [price for _, side, price in expected if side == "buy"]
    assert summary[0] == len(bought)
    assert summary[2] == Decimal((sum(sold) - sum(bought)) * 50 - len(bought) * 4.5)
    assert "Replay, with simulated fills" in Path("backtest.html").read_text("utf-8")


def test_the_manuals_bot_trades_on_the_demo_with_one_line_changed():
    def interrupt_at_first_fill(time, side, *_):
        assert side == "buy"
        raise KeyboardInterrupt

    on_demo, changes = re.subn(r"^with dtccli.connect.*", DEMO_LINE, BOT, flags=re.M)
    assert changes == 1
    with pytest.raises(KeyboardInterrupt):
        run_bot(on_demo, interrupt_at_first_fill)
    with dtccli.connect(demo=True) as dtc:
        assert dtc.fills()
        assert (dtc.positions(), dtc.orders()) == ([], [])


# Repeating, and keeping apart


def chase(dtc):
    """Yield all that a bot sees while it moves a limit order after the market."""
    order = None
    for item in dtc.stream("ESZ4", bars="5s", quotes=True):
        yield dtc.now(), item
        if isinstance(item, Bar):
            if order and dtc.order(order).is_working:
                dtc.cancel_all()
            send = dtc.sell if dtc.positions() else dtc.buy
            order = send(1, "ESZ4", limit=item.close)


def test_runs_are_the_same_even_when_they_are_interleaved():
    path = write_history(random_ticks(300))
    with dtccli.connect(replay=path) as dtc:
        alone = list(chase(dtc))
    assert sum(isinstance(item, Fill) for _, item in alone) > 5
    with dtccli.connect(replay=path) as one, dtccli.connect(replay=path) as other:
        together = list(zip(chase(one), chase(other), strict=True))
    assert together == list(zip(alone, alone, strict=True))


def test_a_replay_leaves_nothing_behind_and_starts_no_thread(monkeypatch, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setenv("DTC_STATE_DIR", str(tmp_path / "untouched"))
    Path("ESZ4.csv").write_text(
        "Stamp,Px,size\n2024-11-01 09:30:00,5900,5\n2024-11-01 09:30:10,5901,5\n", "utf-8"
    )
    reading = {"tz": "ET", "columns": {"time": "Stamp", "price": "Px"}}
    with dtccli.connect(replay="ESZ4.csv", max_position=1, **reading) as dtc:
        assert elapsed(dtc) == 0
        monkeypatch.setattr(threading.Thread, "start", None)
        unread = dtc.stream("ESZ4", bars="1s")
        dtc.buy(1, "ESZ4", market=True)
        dtc.halt()
        with pytest.raises(dtccli.OrderNotSent):
            dtc.buy(1, "ESZ4", market=True)
        dtc.flatten("ESZ4")
    for call in (dtc.halt, lambda: next(unread)):
        with pytest.raises(dtccli.LinkError, match="closed"):
            call()
    assert os.listdir(scratch) == []
    assert not (tmp_path / "untouched").exists()


def test_the_client_waits_only_through_the_scheduler():
    """A wait of its own would take real time on a replay, or never end."""
    own_wait = re.compile(r"time\.sleep\(|\bThread\(|SimpleQueue\(\)|threading\.Condition\(")
    sources = (ROOT / "dtccli/client").rglob("*.py")
    found = {path.name for path in sources if own_wait.search(path.read_text("utf-8"))}
    assert found == {"waiting.py", "connection.py", "localserver.py", "health.py"}


def test_a_live_client_beside_a_replay_keeps_the_real_clock(broker):
    seen = []
    with dtccli.connect(port=broker.port) as live:
        live.halt()
        path = ticks(1.5, 2.5, 3.5, 5, symbol="ODD")
        with dtccli.connect(replay=path, notify=lambda _: seen.append(live.now())) as dtc:
            dtc.buy(1, "ODD", market=True)
            dtc.protect("ODD", trail="1t", force=True)
            assert live.sleep(0.01) is True
            assert live.fills() == []
    assert len(seen) > 1
    assert all(abs(each - clock.now()) < timedelta(minutes=5) for each in seen)


# The clock


def test_only_waiting_moves_the_clock():
    with dtccli.connect(replay=ticks(*range(5900, 5910)), max_daily_loss=500) as dtc:
        dtc.sleep(15)
        dtc.quote("ESZ4")
        dtc.depth("ESZ4")
        dtc.history("ESZ4", "1s")
        with pytest.raises(dtccli.Rejected):
            dtc.quote("NQZ4")
        dtc.buy(2, "ESZ4", market=True, target="20t", stop_loss="20t")
        dtc.protect("ESZ4", stop_loss="10t")
        dtc.close_position("ESZ4", 1)
        dtc.reverse("ESZ4")
        dtc.cancel(dtc.modify(dtc.buy(1, "ESZ4", limit=5890), limit=5891))
        dtc.oco("buy", 1, "ESZ4", limit=5890, stop=5920)
        dtc.flatten_all()
        dtc.sell(1, "ESZ4", market=True, stop_loss="8t")
        dtc.flatten("ESZ4", by_order=True)
        dtc.pnl()
        assert elapsed(dtc) == 15


def test_nothing_shows_from_beyond_the_clock():
    with dtccli.connect(replay=minute_bars(10), start=from_micros(at(120))) as dtc:
        assert dtc.history("ESZ4", "1m")["close"].to_pylist() == [5900.5, 5901.5]
        dtc.sleep(30)
        forming = dtc.history("ESZ4", "1m", end="2030-01-01", start="2024-01-01").to_pylist()[-1]
        assert [forming[key] for key in ("high", "low", "close", "volume")] == [5902] * 3 + [1]
        assert dtc.history("ESZ4", "5m")["high"].to_pylist() == [5903]
        quote = dtc.quote("ESZ4")
        assert (quote.last, quote.high, quote.volume) == (5902, 5903, 201)
        assert dtc.depth("ESZ4").bids[0].price == 5902


@pytest.mark.parametrize("are_bars", [False, True])
def test_skipping_unwatched_trades_leaves_the_same_market(are_bars, monkeypatch):
    monkeypatch.setattr("dtccli.sim.replay.stored._ROWS_IN_A_PIECE", 100)
    path = minute_bars(900) if are_bars else write_history(random_ticks())
    seconds = 47_990 if are_bars else 300.05
    with dtccli.connect(replay=path) as skipped, dtccli.connect(replay=path) as watched:
        *_, last_seen = watched.quotes("ESZ4", duration=seconds)
        skipped.sleep(seconds)
        assert skipped.quote("ESZ4") == watched.quote("ESZ4")
        assert skipped.quote("ESZ4").volume == last_seen.volume


def test_waits_and_typed_times_follow_the_clock():
    with dtccli.connect(replay=minute_bars(2000)) as dtc:
        assert len(list(dtc.bars("ESZ4", duration="3m"))) == 3
        assert elapsed(dtc) == 180
        day_order = dtc.buy(1, "ESZ4", limit=5890)
        with pytest.raises(dtccli.StillWorking, match="after 600 s"):
            dtc.wait(day_order, max_wait="10m")
        assert elapsed(dtc) == 780
        assert dtc.buy(1, "ESZ4", limit=5890, until="2h", wait=True).status == "canceled"
        assert elapsed(dtc) == 780 + 7200
        assert dtc.buy(1, "ESZ4", limit=5890, stop_loss="8t", max_wait=1000).status == "canceled"
        assert elapsed(dtc) == 780 + 7200 + 1000
        assert dtc.wait(day_order).status == "canceled"
        assert dtc.now().isoformat() == "2024-11-02T00:00:00+00:00"


def test_the_limits_follow_the_clock():
    rows = [(0, 5900, 5), (10, 5880, 5), (120, 5880, 5), (DAY, 5880, 5), (DAY + 60, 5880, 5)]
    limits = {"max_daily_loss": 500, "max_orders_per_minute": 1}
    with dtccli.connect(replay=write_history(rows), **limits) as dtc:
        dtc.buy(1, "ESZ4", market=True)
        with pytest.raises(dtccli.OrderNotSent, match="max_orders_per_minute"):
            dtc.buy(1, "ESZ4", market=True)
        dtc.sleep(10)
        dtc.flatten("ESZ4")
        dtc.sleep(110)
        with pytest.raises(dtccli.OrderNotSent, match="max_daily_loss"):
            dtc.buy(1, "ESZ4", market=True)
        dtc.sleep(DAY - 120)
        assert dtc.buy(1, "ESZ4", market=True).status == "filled"


def test_a_trail_follows_the_replay_until_its_stop_is_hit():
    with dtccli.connect(replay=ticks(5900, 5902, 5905, 5904, 5903, 5890)) as dtc:
        dtc.buy(1, "ESZ4", market=True)
        [stop] = dtc.protect("ESZ4", trail="2pt")
        assert (stop.status, elapsed(dtc)) == ("filled", 40)
        assert fills_of(dtc) == [(0, "buy", 5900), (40, "sell", 5903)]


def test_a_lone_stop_loss_is_placed_as_its_entry_fills():
    with dtccli.connect(replay=ticks(5900, 5899, 5898, 5897, 5896, 5895)) as dtc:
        dtc.buy(1, "ESZ4", limit=5898, stop_loss="2pt")
        assert elapsed(dtc) == 20
        dtc.sleep("1h")
        assert fills_of(dtc) == [(20, "buy", 5898), (40, "sell", 5896)]


@pytest.mark.parametrize("call", ["flatten", "close_position", "reverse"])
def test_getting_out_after_the_last_bar_of_a_day_waits_for_the_open(call):
    with dtccli.connect(replay=minute_bars(3, every=3 * DAY)) as dtc:
        dtc.buy(1, "ES.front", market=True)
        next(dtc.bars("ES.front"))
        getattr(dtc, call)("ESZ4")
        assert fills_of(dtc) == [(0, "buy", 5900), (3 * DAY, "sell", 5901)]
        assert elapsed(dtc) == 3 * DAY


def test_a_bracket_sent_while_the_market_is_closed_gets_its_exits():
    with dtccli.connect(replay=minute_bars(3, every=3 * DAY)) as dtc:
        next(dtc.bars("ESZ4"))
        dtc.wait(dtc.buy(1, "ESZ4", market=True, target="10pt", stop_loss="10pt"))
        assert sorted(price for each in dtc.orders() for price in each.prices) == [5890.5, 5910.5]


def test_latency_and_the_stricter_rule_make_fills_worse():
    path = ticks(5900, 5901, 5903, 5902, 5903.25, 5900, every=1)
    with dtccli.connect(replay=path, latency="1500ms", limit_fill="through") as dtc:
        dtc.buy(1, "ESZ4", market=True)
        assert elapsed(dtc) == 1.5
        dtc.sell(1, "ESZ4", limit=5903, wait=True)
        assert fills_of(dtc) == [(1, "buy", 5901), (4, "sell", 5903)]


# Streams, and the end


def test_bars_are_those_of_history_and_an_order_fills_at_the_next_open():
    with dtccli.connect(replay=minute_bars(4)) as dtc:
        bars = []
        for bar in dtc.bars("ESZ4"):
            assert dtc.now() == bar.time + timedelta(minutes=1)
            bars.append((bar.open, bar.high, bar.low, bar.close, bar.volume, bar.trades))
            dtc.buy(1, "ESZ4", market=True)
        assert bars == [(5900 + n, 5902 + n, 5899 + n, 5900.5 + n, 100, 7) for n in range(4)]
        assert [price for *_, price in fills_of(dtc)] == [5901, 5902, 5903]


def test_one_stream_keeps_time_order_while_the_program_sleeps():
    paths = [ticks(5900, 5899, 5898, 5897, every=25), ticks(20000, 20001, every=70, symbol="NQZ4")]
    with dtccli.connect(replay=paths) as dtc:
        stream = dtc.stream("ESZ4", "NQZ4", trades=True)
        dtc.buy(1, "ESZ4", limit=5898)
        dtc.sleep(72)
        seen = [(type(item), item.symbol[:2]) for item in stream]
    assert seen == [
        (Order, "ES"),
        *[(Trade, "ES"), (Trade, "NQ"), (Trade, "ES"), (Trade, "ES")],
        *[(Fill, "ES"), (Order, "ES"), (Position, "ES")],
        *[(Bar, "ES"), (Bar, "NQ"), (Trade, "NQ"), (Trade, "ES"), (Bar, "ES"), (Bar, "NQ")],
    ]


def test_every_wait_ends_with_the_data():
    path = ticks(5900, 5901, 5902, 5903)

    def opened():
        return dtccli.connect(replay=path, end=from_micros(at(30)))

    for call in ("quotes", "trades", "books", "bars", "stream"):
        with opened() as dtc:
            assert list(getattr(dtc, call)("ESZ4"))
            assert dtc.history("ESZ4", "tick").num_rows == 3
    with opened() as dtc:
        assert list(dtc.events()) == []
    with opened() as dtc, pytest.raises(dtccli.StillWorking, match="end of the replay"):
        dtc.buy(1, "ESZ4", limit=5890, wait=True)
    with opened() as dtc:
        assert dtc.buy(1, "ESZ4", limit=5890, stop_loss="8t").status == "canceled"
        assert dtc.orders() == []
    with opened() as dtc:
        dtc.buy(1, "ESZ4", market=True)
        assert [stop.stop_price for stop in dtc.protect("ESZ4", trail="2pt")] == [5899]
    with opened() as dtc:
        assert dtc.record("ESZ4", "recorded")["trades"] == 3
    assert pq.read_table("recorded/trades")["price"].to_pylist() == [5900, 5901, 5902]
    with opened() as dtc:
        assert (dtc.sleep(5), dtc.sleep("1d"), elapsed(dtc)) == (True, False, 20)
        with pytest.raises(dtccli.ReplayEnded):
            while True:
                dtc.sleep(1)


def test_the_review_covers_a_run_of_many_days():
    with dtccli.connect(replay=minute_bars(30, every=DAY)) as dtc:
        for number, _ in enumerate(dtc.bars("ESZ4")):
            send = dtc.sell if number % 2 else dtc.buy
            send(1, "ESZ4", market=True)
        assert len(dtc.fills()) == 30
        assert dtc.review().stats()[0].trades == 15


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"replay": None, "start": "2024-11-01"}, "only for a replay"),
        ({"replay": ""}, "is empty"),
        ({"replay": []}, "nothing to replay"),
        ({"port": 1}, "takes no port"),
        ({"demo": True}, "takes no demo"),
        ({"limit_fill": True}, "touch or through"),
        ({"latency": 50}, "not below the timeout"),
        ({"end": "2020-01-01"}, "no data from"),
        ({"tick_size": {"NQZ4": 1}}, "not in the replay"),
    ],
)
def test_a_wrong_keyword_is_refused(keywords, words):
    with pytest.raises(dtccli.InvalidInput, match=words):
        dtccli.connect(**{"replay": ticks(5900, 5901)} | keywords)


def test_bars_that_the_data_cannot_make_are_refused():
    with dtccli.connect(replay=minute_bars(3)) as dtc:
        with pytest.raises(dtccli.Rejected, match="holds 1m bars"):
            dtc.stream("ESZ4", bars="5s")
        with pytest.raises(dtccli.Rejected, match="which has ESZ4"):
            dtc.stream("ESZ5")


def test_a_quote_keeps_its_exact_time_in_a_stream_and_in_a_recording():
    """In whole seconds, it would seem older than the other symbol's trade, and replay too early."""
    es = write_history([(0, 5900, 5), (1.75, 5910, 5), (3, 5911, 5)])
    nq = write_history([(0, 20800, 5), (1.5, 20801, 5)], "NQZ4")
    with dtccli.connect(replay=[es, nq]) as dtc:
        items = dtc.stream("ESZ4", "NQZ4", bars=None, quotes=True, trades=True)
        times = [item.time for item in items]
    assert times == sorted(times)

    with dtccli.connect(replay=es) as dtc:
        dtc.record("ESZ4", "recording")
    with dtccli.connect(replay="recording") as dtc:
        dtc.sleep(1.5)
        assert dtc.quote("ESZ4").bid == 5900


# Over a socket


def test_streams_end_with_a_replay_over_a_socket(monkeypatch):
    monkeypatch.setattr("dtccli.client.market.joining.HISTORY_PAUSES", (0.01, 0.1, 1))
    paths = [minute_bars(3), minute_bars(2, "ESH5")]
    with Played(*paths, speed=1000) as sim, dtccli.connect(port=sim.port) as dtc:
        stream = dtc.stream("ESZ4", "ESH5", quotes=True)
        assert {next(stream).symbol, next(stream).symbol} == {"ESZ4", "ESH5"}
        sim.wait_for(2)
        bars = [(item.symbol, item.close) for item in stream if isinstance(item, Bar)]
        assert [close for _, close in bars] == [5900.5, 5900.5, 5901.5, 5901.5, 5902.5]
        assert list(dtc.bars("ESZ4")) == []
        assert list(dtc.trades("ESZ4")) == []


def test_a_live_stream_has_quotes_and_the_events_of_its_own_symbols(sim):
    with dtccli.connect(port=sim.port) as dtc:
        stream = dtc.stream("ESZ4", "NQZ4", bars=None, quotes=True)
        dtc.buy(1, "CLZ4", market=True)
        dtc.buy(1, "NQZ4", market=True)
        wanted = {(Quote, "ESZ4"), (Quote, "NQZ4"), (Fill, "NQZ4"), (Position, "NQZ4")}
        for item in stream:
            assert item.symbol != "CLZ4"
            wanted.discard((type(item), item.symbol))
            if not wanted:
                break


def test_a_silent_symbol_does_not_hold_up_the_others(server, monkeypatch):
    """The server answers the search for a better spelling only once the stream has moved on."""
    monkeypatch.setattr("dtccli.client.symbols.lookup._SUGGESTION_WAIT", 20)
    searches = []

    def define(client, request):
        client.send(ES | {"RequestID": request["RequestID"], "Symbol": request["Symbol"]})

    def quote_only_es(client, request):
        if request.get("Symbol") == "ESZ4":
            client.send(SNAPSHOT | {"SymbolID": request["SymbolID"]})

    def trade_and_keep_the_search(client, request):
        searches.append(request)
        [es] = [each for each in server.received if each["Type"] == 101 and "ES" in each["Symbol"]]
        client.send({"Type": 107, "SymbolID": es["SymbolID"], "Price": 400000, "Volume": 1})

    server.on |= {506: define, 101: quote_only_es, 504: trade_and_keep_the_search}
    notices = []
    with (
        dtccli.connect(port=server.port, notify=notices.append) as dtc,
        dtc._services.watch(["ESZ4", "YMZ4"], [Trade]) as watch,
    ):
        monkeypatch.setattr(watch, "is_overdue", lambda symbol: symbol == "YMZ4")
        assert next(iter(watch)).price == 4000
        assert notices == []
        listed = ES | {"RequestID": searches[0]["RequestID"], "Symbol": "YMZ24-CBOT"}
        server.clients[0].send(listed)
        while not notices:
            watch.poll(0.01)
    assert notices[0].startswith("no data for YMZ4")
    assert notices[0].endswith("This server spells it YMZ24-CBOT.")


@pytest.mark.parametrize("has_listed_before", [False, True])
def test_a_bot_is_not_told_that_it_is_flat_just_after_its_fill(
    broker, monkeypatch, has_listed_before
):
    def fill(client, request):
        filled = {"OrderUpdateReason": 4, "FilledQuantity": 1, "LastFillQuantity": 1}
        client.send(accepted(request, status=7) | filled | {"LastFillPrice": 400025})

    def count_the_fill_next_time(client, request):
        broker.answer(305, *batch(position(1)))
        client.send(batch(position(0))[0] | {"RequestID": request["RequestID"]})

    broker.on[208] = fill
    with dtccli.connect(port=broker.port) as dtc:
        if has_listed_before:
            assert dtc.positions("ESZ4") == []
        assert dtc.buy(1, "ESZ4", market=True).status == "filled"
        monkeypatch.setattr("dtccli.client.account.lag.LAG", 20)
        monkeypatch.setattr("dtccli.client.account.reports._LAGS_BETWEEN_LISTINGS", 0)
        broker.on[305] = count_the_fill_next_time
        assert [each.quantity for each in dtc.positions("ESZ4")] == [1]


@pytest.mark.parametrize(("tif", "warnings"), [("day", 1), ("gtc", 0)])
def test_a_stop_that_expires_under_a_position_is_told(tif, warnings):
    notices = []
    with dtccli.connect(replay=ticks(*[5900] * 30, every=7200), notify=notices.append) as dtc:
        for _ in range(2):
            dtc.buy(1, "ESZ4", market=True, target="40t", stop_loss="40t", tif=tif, wait=True)
            dtc.sleep(DAY)
    assert sum("has expired, and the position in ESZ4" in each for each in notices) == warnings
