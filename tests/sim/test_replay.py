import shutil
from decimal import Decimal
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import dtccli
from dtccli.errors import Rejected
from dtccli.model.market import BookChange, Gap, Quote, Trade
from dtccli.model.times import from_micros, to_micros
from dtccli.protocol import messages as m
from dtccli.sim.replay.player import open_replay
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from dtccli.store.recording import Recording
from dtccli.ui.screens.marketview import MarketView
from tests.support.replays import Played, at, write_history
from tests.support.results import ENCODINGS, wait_until
from tests.support.shared import ROOT
from tests.support.wireclient import WireClient

SAMPLES = ROOT / "tests/fixtures/formats/1"
TICKS = [
    (0, 5900.25, 2, "buy", 5900, 5900.25),
    (1.000123, 5900, 3, "sell", 5900, 5900.25),
    (2, 5899, 1, "sell", 5899, 5899.25),
    (2, 5901, 4, "buy", 5900.75, 5901),
    (3, 5890, 1, "sell", 5890, 5890.25),
    (70, 5895, 5, "buy", 5894.75, 5895),
]
BARS = [
    (0, 5900, 5902, 5895, 5901, 100, 40),
    (60, 5880, 5885, 5879, 5884, 50, 20),
    (120, 5884, 5886, 5883, 5885, 10, 5),
]


@pytest.fixture
def play(cleanup):
    return lambda *paths, **options: cleanup.enter_context(Played(*paths, **options))


@pytest.fixture
def connect(cleanup):
    return lambda sim: cleanup.enter_context(dtccli.connect(port=sim.port))


@pytest.fixture
def subscribe(cleanup):
    def start(sim, *symbols, encoding="binary"):
        wire = cleanup.enter_context(WireClient(sim, encoding))
        wire.ask(*(m.MarketDataRequest(1, n, symbol) for n, symbol in enumerate(symbols, 1)))
        return wire

    return start


def trades_in(messages):
    trades = (each for each in messages if isinstance(each, m.MarketDataUpdateTrade))
    return [(round(each.DateTime * 1e6), each.Price, each.Volume) for each in trades]


def fills_of(client):
    return [(each.side, each.quantity, each.price) for each in client.fills()]


def bars_of(client, interval):
    table = client.history("ESZ4", interval).select(["open", "high", "low", "close", "volume"])
    return [tuple(row.values()) for row in table.to_pylist()]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_it_waits_for_a_subscriber_and_keeps_the_times(play, subscribe, encoding):
    sim = play(write_history(TICKS, group=2), speed=2)
    sim.wait_for(5)
    wire = subscribe(sim, "ESZ4", encoding=encoding)
    expected = [(at(row[0]), row[1], row[2]) for row in TICKS]
    sim.wait_for(1)
    assert trades_in(wire.ask()) == expected[:2]
    sim.wait_for(40)
    *_, status, log = rest = wire.ask()
    assert trades_in(rest) == expected[2:]
    assert (status.Status, log.MessageText) == (3, "the replay ended at 2024-11-01T13:31:10Z")


def test_symbols_interleave_and_a_slow_reader_misses_nothing(play, subscribe):
    rows = [(n / 100, 5900 + n % 7, 1 + n % 3) for n in range(3000)]
    paths = write_history(rows[::2], group=500), write_history(rows[1::2], "ESH5")
    sim = play(*paths, speed=float("inf"))
    wire = subscribe(sim, "ESZ4", "ESH5")
    market_data = sim.services.market_data
    market_data.is_congested = lambda: True
    sim.wait_for(3)
    assert wire.ask() == []
    del market_data.is_congested
    sim.wait_for(5)
    assert trades_in(wire.ask()) == [(at(time), price, size) for time, price, size in rows]


def test_history_stops_at_the_clock(play, connect):
    sim = play(write_history(TICKS, group=2), start=at(1))
    client = connect(sim)
    assert client.history("ESZ4", "tick")["price"].to_pylist() == [5900.25]
    sim.begin()
    sim.wait_for(1.5)
    assert bars_of(client, "1m") == bars_of(client, "1d") == [(5900.25, 5901, 5899, 5901, 10)]
    quote = client.quote("ESZ4")
    assert (quote.open, quote.high, quote.low, quote.last, quote.volume) == bars_of(client, "1d")[0]
    assert client.history("ESZ4", "tick", start="2024-11-01 13:30:03").num_rows == 0


def test_a_bar_shows_only_its_open_until_it_ends(play, connect, subscribe):
    sim = play(write_history(BARS, interval="1m"), speed=10)
    client, wire = connect(sim), subscribe(sim, "ESZ4")
    sim.begin()
    sim.wait_for(5.99)
    assert trades_in(wire.ask()) == [(at(0), 5900, 1)]
    assert bars_of(client, "1m") == [(5900, 5900, 5900, 5900, 1)]
    sim.wait_for(1)
    assert [row[1:] for row in trades_in(wire.ask())] == [
        (5902, 1),
        (5895, 1),
        (5901, 97),
        (5880, 1),
    ]
    assert bars_of(client, "1m") == [BARS[0][1:6], (5880, 5880, 5880, 5880, 1)]
    assert bars_of(client, "5m") == [(5900, 5902, 5880, 5880, 101)]
    with pytest.raises(Rejected, match="holds 1m bars"):
        client.history("ESZ4", "30s")


def test_orders_meet_every_trade_however_fast(play, connect):
    sim = play(write_history(TICKS), speed=1e6)
    client = connect(sim)
    client.buy(5, "ESZ4", limit=5900)
    client.sell(1, "ESZ4", limit=5900.75)
    client.sell(2, "ESZ4", stop=5898)
    missed = client.buy(1, "ESZ4", limit=5889.75)
    sim.wait_for(1)
    assert fills_of(client) == [
        ("buy", 3, 5900),  # as much as traded at its price
        ("buy", 1, 5900),  # and as much as traded through it
        ("sell", 1, 5900.75),
        ("buy", 1, 5900),
        ("sell", 2, 5894.75),  # the stop found nothing left of the trade that set it off
    ]
    times = [to_micros(each.time) for each in client.fills()]
    assert times == [at(1), at(2), at(2), at(3), at(70)]
    with pytest.raises(Rejected, match="replay has ended"):
        client.buy(1, "ESZ4", market=True)
    with pytest.raises(Rejected, match="replay has ended"):
        client.modify(missed.id, limit=5895)
    client.flatten("ESZ4")
    assert client.balances()[0].cash == 100_000 + 50 * (0.75 - 4 * 5.25)


def test_a_new_order_never_meets_a_trade_that_is_past(play, connect):
    sim = play(write_history(TICKS))
    client = connect(sim)
    sim.begin()
    sim.wait_for(1.5)
    client.buy(1, "ESZ4", limit=5900)
    sim.wait_for(0.1)
    assert client.fills() == []


def test_a_stop_fills_at_its_price_within_a_bar_and_at_the_open_after_a_gap(play, connect):
    sim = play(write_history(BARS, interval="1m"), speed=1000)
    client = connect(sim)
    client.sell(1, "ESZ4", stop=5897)
    client.sell(1, "ESZ4", stop=5890)
    sim.wait_for(1)
    assert fills_of(client) == [("sell", 1, 5897), ("sell", 1, 5880)]


def record(root, *flushes):
    with Recording(root, {"ESZ4": True}, "broker:11099") as recording:
        for events in flushes:
            for event in events:
                recording.add(event)
            recording.flush()
    return root


def quote(seconds, bid, ask):
    return Quote("ESZ4", at(seconds), bid=bid, bid_size=5.0, ask=ask, ask_size=2.0)


def batch(seconds, *changes):
    rows = [BookChange("ESZ4", at(seconds), *each, ends_batch=False) for each in changes]
    rows[-1].ends_batch = True
    return rows


@pytest.fixture
def recording():
    book = [("set", "bid", 5900, 5), ("set", "ask", 5900.25, 2), ("set", "ask", 5900.75, 3)]
    return record(
        Path("day"),
        [quote(-9000, 5900, 5900.25), *batch(-9000, ("clear",), *book)],
        [Trade("ESZ4", at(0), 5900, 1, "sell"), *batch(1, ("set", "bid", 5899.5, 7))],
        [Gap("ESZ4", from_micros(at(1)), from_micros(at(2)), "lost"), quote(2, 5899.5, 5899.75)],
        [*batch(2, ("delete", "bid", 5900), ("set", "ask", 5899.75, 2))],
        [Trade("ESZ4", at(9), 5899.75, 1, "buy")],
    )


def test_a_recording_has_its_book_and_orders_walk_it(play, connect, recording):
    sim = play(recording)
    client = connect(sim)
    client.buy(4, "ESZ4", market=True)
    client.buy(2, "ESZ4", limit=5899.75)
    sim.wait_for(3)
    assert fills_of(client) == [("buy", 2, 5900.25), ("buy", 2, 5900.75), ("buy", 2, 5899.75)]
    assert "has a gap up to 2024-11-01T13:30:02Z" in sim.said[-1]


@pytest.mark.parametrize("levels", [0, 1])
def test_a_late_start_has_the_book_that_playing_leads_to(play, connect, cleanup, recording, levels):
    sim = play(recording)
    wire, book = cleanup.enter_context(WireClient(sim, "binary")), {}
    first = wire.ask(m.MarketDepthRequest(1, 1, "ESZ4", NumLevels=levels))
    sim.wait_for(3)
    for each in [*first, *wire.ask()]:
        if hasattr(each, "Side"):
            book[each.Price] = each.Quantity
    late = connect(play(recording, start=at(3))).depth("ESZ4", levels=levels or 10)
    expected = {5899.5: 7, 5899.75: 2} | ({} if levels else {5900.25: 2, 5900.75: 3})
    assert {level.price: level.size for level in (*late.bids, *late.asks)} == expected
    assert {price: size for price, size in book.items() if size} == expected


def test_rows_in_two_parts_play_once(play, subscribe, recording):
    part = min(recording.glob("trades/*/*/*.parquet"))
    shutil.copy(part, part.with_name(f"{part.stem}-merged.parquet"))
    wire = subscribe(sim := play(recording, speed=100), "ESZ4")
    sim.wait_for(1)
    assert len(trades_in(wire.ask())) == 2


@pytest.mark.parametrize(
    "name", ["ticks.csv", "bars.jsonl", "bars.parquet", "dataset", "recording"]
)
def test_released_formats_play_to_their_end(play, subscribe, name):
    sim = play(SAMPLES / name, speed=float("inf"))
    wire = subscribe(sim, sim.replay.listed()[0].symbol)
    sim.wait_for(3)
    assert trades_in(wire.ask()) and "replay ended" in sim.said[-1]


@pytest.mark.parametrize(
    ("symbol", "prices", "options", "tick", "value", "words"),
    [
        ("ESZ4", [5900], {}, "0.25", 12.5, "as for E-mini"),
        ("ESZ4", [590000, 590025, 590075, 590100], {}, "25", None, "point value of ESZ4 is not"),
        ("GC", [2700.10009765625, 2700.5, 2701, 2702], {}, "0.1", None, "inferred"),
        ("ES", [5900, 5900.25, 5901, 5902], {}, "0.25", None, "in Python with point_value=N"),
        (
            "GC",
            [2700],
            {"tick_sizes": ["0.1"], "point_values": ["GC=100", "1"]},
            "0.1",
            10,
            "given",
        ),
    ],
)
def test_definitions(play, connect, symbol, prices, options, tick, value, words):
    sim = play(write_history([(n, each, 1) for n, each in enumerate(prices)], symbol), **options)
    found = connect(sim).instrument(symbol)
    assert (found.tick_size, found.tick_value) == (Decimal(tick), value)
    assert words in " ".join(sim.said)


def test_a_trade_off_the_tick_is_sent_as_it_is_and_fills_at_the_worse_tick(play, connect):
    rows = [(0, 10, 1), (1, 10.505, 1), (9, 10, 1)]
    sim = play(write_history(rows, "XYZ", tick_size=Decimal("0.01")))
    client = connect(sim)
    client.buy(1, "XYZ", stop="10.50")
    sim.wait_for(2)
    assert (client.quote("XYZ").last, fills_of(client)) == (10.505, [("buy", 1, Decimal("10.51"))])
    assert "off its tick" in sim.said[-1]


def test_a_screen_calls_it_live_until_it_ends(play, connect):
    sim = play(write_history(TICKS), speed=100)
    with connect(sim)._services.watch(["ESZ4"]) as watch:
        view = MarketView(watch)
        wait_until(lambda: watch.has_data("ESZ4"))
        watch.tickers["ESZ4"].heard_at -= 60
        assert (view.condition(), view.remarks()[0]) == ("", "2024-11-01 13:30:00")
        sim.wait_for(2)
        wait_until(lambda: view.condition() == "ENDED")


def test_a_file_that_changes_stops_the_replay():
    rows = [(n, 5900, 1) for n in range(6)]
    replay = open_replay([write_history(rows, group=2)], print)
    write_history(rows[1:], group=2)
    with pytest.raises(dtccli.DtcError, match="changed during the replay"):
        list(replay.market("ESZ4").events)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--speed 2", "--speed needs --replay"),
        ("--replay ESZ4-tick.parquet --seed 2", "for the synthetic market"),
        ("--replay ESZ4-tick.parquet --speed 0", "above 0"),
        ("--replay ESZ4-tick.parquet --start 2025-01-01", "to 2024-11-01T13:31:10Z"),
        ("--replay ESZ4-tick.parquet --replay ESZ4-tick.parquet", "twice"),
        ("--replay ESZ4-tick.parquet --tick-size ESZ5=1", "not in the replay"),
        ("--replay ESZ4-tick.parquet --quirk delayed-quotes", "does not work"),
        ("--replay GC-tick.parquet", "--tick-size GC=N"),
        ("--replay foreign.parquet", "found no column for time"),
        ("--replay missing", "no such file"),
        ("--replay .", "holds no dataset"),
    ],
)
def test_refusals(dtc, line, words):
    pq.write_table(
        pq.read_table(write_history(TICKS), columns=["price"]).replace_schema_metadata(),
        "foreign.parquet",
    )
    write_history([(0, 2700, 1)], "GC")
    result = dtc("sim", "--port", "0", *line.split())
    assert result.code and words in result.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--interval 2t", "do not say when they end"),
        ("--interval 5v", "do not say when they end"),
        ("--profile-by-price", "volume by price"),
        ("--interval 1d --session 18:00-17:00", "dated by their session"),
    ],
)
def test_bars_that_cannot_be_timed_are_refused(dtc, flags, words):
    dtc("resample", write_history(TICKS), *flags.split(), "--out", "built.parquet")
    result = dtc("sim", "--port", "0", "--replay", "built.parquet")
    assert result.code == 2 and words in result.err


def test_the_last_bar_of_a_session_closes_with_it(dtc):
    flags = ["--interval", "1h", "--session", "13:00-13:45", "--out", "built.csv"]
    dtc("resample", write_history(TICKS), *flags)
    events = open_replay([Path("built.csv")], print).market("ESZ4").events
    assert list(events)[-1].time == at(15 * 60 - 0.001)


def test_history_holds_a_late_trade_in_the_bar_that_was_forming(play, connect):
    sim = play(write_history([(0, 5900, 1), (61, 5901, 1), (5, 5902, 1)], group=2), speed=100)
    sim.begin()
    sim.wait_for(1)
    assert [row[3:] for row in bars_of(connect(sim), "1m")] == [(5900, 1), (5902, 2)]


def test_session_bars_make_no_bars_whose_edges_they_straddle(dtc, play, connect):
    ticks = write_history([(0, 5900, 1), (3000, 5950, 1), (9000, 5901, 1)])
    for name, hours in (("off.parquet", "13:30-20:00"), ("on.parquet", "13:00-20:00")):
        dtc("resample", ticks, "--interval", "1h", "--session", hours, "--out", name)
    off, on = (connect(play(Path(f"{name}.parquet"), start=at(8000))) for name in ("off", "on"))
    assert bars_of(on, "2h")[0] == (5900, 5900, 5900, 5900, 1)
    assert bars_of(off, "1h")[0] == (5900, 5950, 5900, 5950, 2)
    with pytest.raises(Rejected, match="start at a session's open"):
        off.history("ESZ4", "2h")  # the bar up to 14:00 would have the trade of 14:20


def test_a_market_order_starts_the_replay_and_is_not_dated_before_it(play, connect):
    sim = play(write_history(TICKS))
    client = connect(sim)
    client.buy(2, "ESZ4", market=True)
    assert "the replay has started" in sim.said
    assert [to_micros(each.time) for each in client.fills()] == [at(0)]


@pytest.mark.parametrize(
    ("command", "last_line_has"),
    [("tape", "5885"), ("quote", "5885"), ("depth", "5885"), ("chart --interval 1m", "5886")],
)
def test_a_command_in_a_pipe_ends_with_the_replay(dtc, command, last_line_has):
    replay = open_replay([write_history(BARS, interval="1m")], lambda _: None, speed=1e6)
    with Simulator(Options(source=replay)) as sim:
        result = dtc(*command.split(), "ESZ4", "--format", "csv", sim)
        assert result.code == 0
        assert last_line_has in result.out.splitlines()[-1]
        assert dtc(*command.split(), "ESZ4", "--format", "csv", sim).code == 0
