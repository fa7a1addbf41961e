"""Trades taken as columns must give exactly what they give one by one."""

import math
import os
import random
import re
import struct
from itertools import count
from pathlib import Path
from typing import get_args

import msgspec
import pyarrow.parquet as pq
import pytest

import dtccli
from dtccli.client.market import backlog, traderuns
from dtccli.client.market.ticker import TradeUpdate
from dtccli.model.market import Quote, Trade
from dtccli.model.traderun import TradeRun
from dtccli.protocol import codec
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import UNSET_F32, fields_of
from dtccli.store import recording
from tests.support.results import finish, start_process, wait_until

SEEDS = range(int(os.environ.get("RUN_ROUNDS", "1")))
NOW = 1_730_419_200
STRANGER = 999
DEFINITIONS = {"ES": (0.25, 0.01), '=Z,"é"': (1 / 64, 1), "EUR": (1e-7, 1e-7), "STUB": (0, 1)}
END = m.Logoff("end", 1)


def binary(*messages):
    return b"".join(codec.encode(message, Encoding.BINARY) for message in messages)


def trade(draw, kind, symbol_id, odd):
    def pick(usual, *unusual):
        return draw.choice(unusual) if draw.random() < odd else usual

    codes = {field.name: field.code for field in fields_of(kind)}
    second = NOW + draw.randrange(3) * 43_200
    micros = second * 10**6 + draw.choice((0, 1, 1000, draw.randrange(10**6)))
    values = {
        "SymbolID": symbol_id,
        "Price": pick(
            590_000 + 25 * draw.randrange(-99, 99),
            *(0, -0.0, -37.63, 1.0854, 110.015625, 1e20, UNSET_F32, -UNSET_F32, math.nan, math.inf),
        ),
        "Volume": pick(draw.randrange(1, 20), 0, 2**32 - 1)
        if codes["Volume"] == "I"
        else pick(draw.randrange(1, 20), 0, -0.0, 0.1, 1e-8, -3, UNSET_F32, math.nan),
        "AtBidOrAsk": pick(draw.choice((1, 2)), 0, 3, 255),
        "TradeCondition": pick(0, 1, 2, 3, 127),
        "DateTime": {
            "I": pick(second, 0, 1, 2**32 - 1),
            "q": pick(micros, 0, -5, second, micros // 1000, 10**17 - 1, 10**17, 2**63 - 1),
            "d": pick(micros / 1e6, 0, -1, 1e-9, micros / 1e3, micros, 1e17, math.nan, math.inf),
        }.get(codes.get("DateTime")),
    }
    return kind(**{name: value for name, value in values.items() if name in codes})


def between_runs(draw, symbol_id):
    return draw.choice(
        [
            [],
            [m.MarketDataUpdateBidAskCompact(589_975, draw.randrange(9), 6e5, 2, NOW, symbol_id)],
            [m.MarketDataSnapshot(symbol_id, 1, 59e4, 59e4, 59e4, 100, LastTradeDateTime=NOW)],
            [m.MarketDataSnapshot(symbol_id, BidPrice=5, BidQuantity=1, BidAskDateTime=NOW)],
            [m.MarketDataUpdateSessionVolume(symbol_id, draw.choice((7, 0.5, 2.0**53)))],
            [m.MarketDepthUpdateLevel(symbol_id, 1, 589_975, 4, 1, NOW)],
            [m.MarketDataFeedSymbolStatus(symbol_id, status) for status in (1, 2)],  # a gap
            [m.Heartbeat(draw.randrange(1, 99))],  # and another kind
        ]
    )


def market(seed, ids):
    """Runs of every variant, clean and odd, of one symbol and of several."""
    draw, data = random.Random(seed), b""
    cases = [(kind, odd) for kind in get_args(TradeUpdate) for odd in (0, 0.3, 0.9)]
    for kind, odd in draw.sample(cases, len(cases)):
        chosen = draw.choice((ids, ids, ids, ids[:1], ids[-1:], [*ids, STRANGER]))
        tail = bytes(draw.choice((0, 0, 8)))  # as a newer server's would have
        for _ in range(draw.choice((20, 260, 330))):
            frame = binary(trade(draw, kind, draw.choice(chosen), odd)) + tail
            data += struct.pack("<H", len(frame)) + frame[2:]
        data += binary(*between_runs(draw, draw.choice(ids)), *between_runs(draw, ids[0]))
    return data


@pytest.fixture
def play(server):
    """Defines the symbols, and once all are subscribed to, sends what `make` gives for the ids."""

    def define(client, request):
        number, name = struct.unpack_from("<i64s", request["raw"], 4)
        tick, multiplier = DEFINITIONS[symbol := name.rstrip(b"\0").decode()]
        scale = {"MinPriceIncrement": tick, "DisplayPriceMultiplier": multiplier}
        client.send(binary(m.SecurityDefinitionResponse(number, symbol, IsFinalMessage=1, **scale)))

    def prepare(symbols, make):
        ids = {}

        def subscribe(client, request):
            action, symbol_id = struct.unpack_from("<iI", request["raw"], 4)
            ids.setdefault(client, []).append(symbol_id)
            if action == 1 and len(ids[client]) == len(symbols):
                client.send(make(ids[client]))

        server.speak_binary()
        logon = m.LogonResponse(Result=1, SecurityDefinitionsSupported=1, MarketDepthIsSupported=1)
        server.on |= {1: lambda client, _: client.send(binary(logon)), 506: define, 101: subscribe}
        return server

    return prepare


@pytest.fixture
def both_ways(monkeypatch):
    """The results one by one and as columns, with our own clock stopped."""
    for module in (
        "client.market.ticker",
        "client.market.traderuns",
        "client.market.feed",
        "store.recording",
    ):
        monkeypatch.setattr(f"dtccli.{module}.now_micros", lambda: NOW * 10**6)
    taken, take_run = [], traderuns.take_run
    monkeypatch.setattr(
        traderuns, "take_run", lambda *given: taken.append(take_run(*given)) or taken[-1]
    )

    def run(job):
        with monkeypatch.context() as slow:
            slow.setattr(codec, "SHORTEST_RUN", 10**9)
            slow.setattr("dtccli.cli.live.WORTH_COLUMNS", math.inf)
            slowly = job()
        assert not taken
        quickly = job()
        assert any(taken)
        return slowly, quickly

    return run


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("symbol", "flags"),
    [
        ("ES", ""),
        ("ES", "--format json --min-size 10 --count 777"),
        ("ES", "--format table --count 1200"),
        ('=Z,"é"', "--format csv"),
        ('=Z,"é"', "--format json --min-size 0.05"),
        ("EUR", "--format csv --min-size 3 --count 1500"),
        ("STUB", "--format jsonl"),
    ],
)
def test_tape(dtc, play, both_ways, seed, symbol, flags):
    server = play([symbol], lambda ids: market(f"{seed}{flags}", ids) + binary(END))
    slow, quick = both_ways(lambda: dtc(server, "tape", symbol, *flags.split()))
    assert (quick.code, quick.raw) == (slow.code, slow.raw) and slow.raw.count(b"\n") > 500
    if "--count" not in flags:
        assert notices(quick) == notices(slow)


def notices(result):
    """Without the time of each, and in no order, since two threads write them."""
    return sorted(re.sub(r"(?m)^\S+Z ", "", result.err).splitlines())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("symbols", [["ES"], list(DEFINITIONS)])
def test_record(dtc, play, both_ways, seed, symbols):
    server, numbers = play(symbols, lambda ids: market(seed, ids) + binary(END)), count()

    def record():
        out = Path(f"live{next(numbers)}")
        dtc(server, "record", *symbols, "--depth", "--flush", "1h", "--out", out)
        return {
            part.relative_to(out).as_posix(): columns_in(part) for part in out.rglob("*.parquet")
        }

    slow, quick = both_ways(record)
    assert quick == slow
    assert {name.split("/")[0] for name in slow} >= {"trades", "quotes", "gaps"}


def columns_in(part):
    """As text, in which -0.0 is not 0.0."""
    with part.open("rb") as opened:
        table = pq.ParquetFile(opened).read()
    columns = (each.cast("int64") if each.type == recording.TIME else each for each in table)
    return table.schema, [repr(column.to_pylist()) for column in columns]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("symbols", [["ES"], list(DEFINITIONS)])
def test_the_live_state_after_each_run(play, both_ways, seed, symbols):
    server = play(symbols, lambda ids: b"")

    def states():
        found = []
        with dtccli.connect(port=server.port) as client:
            watch = client._services.watch(symbols, [Trade], quiet=True)
            with watch:
                watch.allow_runs()
                wait_until(lambda: len(watch.tickers) == len(symbols))
                tickers = list(watch.tickers.values())
                ids = [ticker.symbol_id for ticker in tickers]
                session = [m.MarketDataSnapshot(each, 1, 59e4, 59e4, 59e4, 100) for each in ids]
                data, decoder = binary(*session) + market(seed, ids), codec.Decoder(Encoding.BINARY)
                for start in range(0, len(data), 9001):
                    decoder.feed(data[start : start + 9001])
                    decoder.read_runs_into(batch := [], get_args(TradeUpdate))
                    watch.feed.on_messages(batch)
                    held = [
                        (t.quote, t.price_times, t.has_quote, t.in_gap, list(t.tape))
                        for t in tickers
                    ]
                    found.append(msgspec.msgpack.encode((watch.poll(0), held)))
        return found

    slow, quick = both_ways(states)
    assert quick == slow


def burst(ids, rows=5000):
    """Packed by hand, as an oracle that shares nothing with dtc."""
    return b"".join(
        struct.pack("<HHffIIH2x", 24, 112, 590_000 + 25 * n, n % 7, NOW + n, ids[0], n % 3)
        for n in range(rows)
    )


def test_a_burst_has_the_values_that_were_sent(dtc, play, monkeypatch):
    server = play(["ES"], lambda ids: burst(ids) + binary(END))
    sent = [(5900 + n / 4, n % 7, (None, "sell", "buy")[n % 3]) for n in range(5000)]
    lines = dtc(server, "tape", "ES").lines
    assert [(each["price"], each["size"], each["side"]) for each in lines] == sent
    assert lines[61]["time"] == "2024-11-01T00:01:01Z"
    monkeypatch.setattr(recording, "MOST_HELD", 1)
    dtc(server, "record", "ES", "--out", "live")
    rows = pq.read_table("live/trades", columns=["price", "size", "side"]).to_pylist()
    assert [tuple(row.values()) for row in rows] == sent


def test_another_watcher_still_gets_whole_quotes(play):
    server = play(["ES"], lambda ids: b"")
    with dtccli.connect(port=server.port) as client:
        runs, quotes = (client._services.watch(["ES"], [kind]) for kind in (Trade, Quote))
        with runs, quotes:
            runs.allow_runs()
            wait_until(lambda: runs.tickers and quotes.tickers)
            before = client._services.connection.messages_received
            server.clients[0].send(burst([runs.tickers["ES"].symbol_id], 500))
            wait_until(lambda: runs.tickers["ES"].quote.last == 5900 + 499 / 4)
            assert [each.last for each in quotes.finish()] == [each.price for each in runs.finish()]
            assert client._services.connection.messages_received == before + 500


def test_runs_that_are_dropped_are_a_gap(monkeypatch):
    monkeypatch.setattr(backlog, "CAPACITY", 100)
    monkeypatch.setattr(backlog, "MAX_STALL", 0)
    queue = backlog.Backlog(None)
    for start in (NOW, NOW + 200):
        queue.offer_run(TradeRun.of([Trade("ES", (start + n) * 10**6) for n in range(200)]))
        queue.publish()
    [run], [gap] = queue.take(0), queue.take(0)
    assert (len(run), gap.start.timestamp(), gap.end.timestamp()) == (200, NOW + 200, NOW + 399)
    assert "200 updates" in gap.reason


def test_a_tape_with_no_burst_does_not_import_numpy(play):
    server = play(["ES"], lambda ids: burst(ids, 100))
    words = ("--port", server.port, "tape", "ES", "--count", "100")
    done = finish(start_process(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}))
    assert len(done.lines) == 100 and "msgspec" in done.err and "numpy" not in done.err
