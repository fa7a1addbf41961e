"""A burst taken as columns must give exactly what its messages give one by one."""

import math
import os
import random
import re
import struct
import tempfile
from itertools import count, pairwise
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import msgspec
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtccli
from dtccli import clock
from dtccli.client.market import backlog, bursts, ticker
from dtccli.client.market.relay import RelayFeed
from dtccli.client.market.watch import singly
from dtccli.config.settings import Settings
from dtccli.errors import ProtocolError
from dtccli.model.market import BookChange, Gap, Quote, Trade
from dtccli.model.updates import Updates
from dtccli.protocol import codec
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import UNSET_F32, fields_of
from dtccli.store import recording
from dtccli.ui.formats import to_csv, to_json
from dtccli.ui.stream import StreamPrinter
from tests.support.results import finish, start_process, wait_until

NOW = 1_730_419_200
STRANGER = 999
DEFINITIONS = {"ES": (0.25, 0.01), '=Z,"é"': (1 / 64, 1), "EUR": (1e-7, 1e-7), "STUB": (0, 1)}
END = m.Logoff("end", 1)
UPDATE_KINDS = [ticker.TRADE_KINDS, ticker.BID_ASK_KINDS, ticker.DEPTH_KINDS, ticker.BURST_KINDS]
ODD_PRICES = (0, -0.0, -37.63, 1.0854, 590_000.01, 1e20, UNSET_F32, -UNSET_F32, math.nan, math.inf)


def binary(*messages, encoding=Encoding.BINARY):
    return b"".join(codec.encode(message, encoding) for message in messages)


def definition(number, symbol):
    tick, multiplier = DEFINITIONS[symbol]
    scale = {"MinPriceIncrement": tick, "DisplayPriceMultiplier": multiplier}
    return m.SecurityDefinitionResponse(number, symbol, IsFinalMessage=1, **scale)


def drawn(draw, kind, symbol_id, odd):
    """Draw a message. Each of its fields has an unusual value with the chance `odd`."""

    def pick(usual, *unusual):
        return draw.choice(unusual) if draw.random() < odd else usual

    def time(code):
        second = NOW + draw.choice((0, 0, 0, 0, 0, 1, 2, 86_400))
        micros = second * 10**6 + draw.choice((0, 0, 0, 1, 1000, draw.randrange(10**6)))
        if code == "I":
            return pick(second, 0, 1, 2**32 - 1)
        if code == "q":
            return pick(micros, 0, -5, second, micros // 1000, 10**17 - 1, 10**17, 2**63 - 1)
        return pick(micros / 1e6, 0, -1, 1e-9, micros / 1e3, micros, 1e17, math.nan, math.inf)

    def value(field):
        if field.name == "SymbolID":
            return symbol_id
        if field.is_time:
            return time(field.code)
        if "Price" in field.name:
            return pick(590_000 + 25 * draw.randrange(-3, 3), *ODD_PRICES)
        if field.is_float:
            return pick(draw.randrange(1, 4), 0, -0.0, 0.1, 1e-8, -3, 2.0**53, UNSET_F32, math.nan)
        if field.code == "I":
            return pick(draw.randrange(1, 20), 0, 2**32 - 1)
        return pick(draw.choice((1, 2)), 0, 3, 127)

    return kind(*map(value, fields_of(kind)))


def interruption(draw, symbol_id, odd):
    """Draw messages that cannot be in a burst."""
    return draw.choice(
        [
            [drawn(draw, m.MarketDataSnapshot, symbol_id, odd)],
            [drawn(draw, m.MarketDataUpdateLastTradeSnapshot, symbol_id, odd)],
            [m.MarketDepthSnapshotLevel(symbol_id, 1, 589_975, 4, 1, 1, 1, NOW)],
            [drawn(draw, m.MarketDepthSnapshotLevel, symbol_id, odd)],
            [drawn(draw, m.MarketDepthSnapshotLevelFloat, symbol_id, odd)],
            [m.MarketDataFeedSymbolStatus(symbol_id, status) for status in (1, 2)],  # a gap
            [m.Heartbeat()],
        ]
    )


def resized(frame, size):
    """Cut a frame short or lengthen it, as an older or a newer server would."""
    return struct.pack("<H", size) + frame[2:size].ljust(size - 2, b"\x07")


def market(draw, ids, length, odd):
    """Draw a stretch of every sort of update, and then an interruption."""
    data = b""
    for _ in range(length):
        kind = draw.choice(draw.choice(UPDATE_KINDS))
        frame = binary(drawn(draw, kind, draw.choice(ids), odd))
        if draw.random() < odd / 4:
            frame = resized(frame, draw.randrange(4, len(frame) + 9))
        if draw.random() < odd / 4:
            frame += resized(struct.pack("<HH", 4, 9999), draw.randrange(4, 30))  # an unknown type
        data += frame
    return data + binary(*interruption(draw, draw.choice(ids), odd))


class Relayed:
    """Takes a relay's bytes with no socket or thread, into a queue and a recording."""

    def __init__(self, encoding, kinds, *, in_bursts, quote_from_book=False):
        connection = mock.Mock(settings=Settings(), delimiter="")
        capabilities = {"depth_updates_best_bid_and_ask": quote_from_book}
        connection.logon = SimpleNamespace(capabilities=capabilities)
        self.feed = RelayFeed(connection, [])
        self.backlog = backlog.Backlog(None)
        self.backlog.takes_columns = True
        self.decoder = codec.Decoder(encoding, mid_stream=True)
        self.in_bursts = in_bursts
        self.kinds = kinds
        self.feed.on_new_ticker.append(self.listen_to)

    def listen_to(self, new_ticker):
        for kind in (*self.kinds, Gap):
            new_ticker.sinks[kind].append(self.backlog)

    def read(self, data):
        self.decoder.feed(data)
        batch = []
        try:
            if self.in_bursts:
                self.decoder.read_bursts_into(batch, ticker.BURST_KINDS)
            else:
                self.decoder.read_into(batch)
        finally:
            self.feed.on_messages(batch)

    def take(self):
        return self.backlog.take(0, most=10**9)

    def state(self):
        return [
            (
                (each.quote, each.price_times, each.trade_time, list(each.tape), each.depth(None)),
                (each.has_quote, each.has_book, each.in_gap, bool(each.heard_at)),
            )
            for each in self.feed.tickers.values()
        ]


def comparable(event):
    """A quote in columns has only its time and its touch."""
    if isinstance(event, Quote):
        event = Quote(*msgspec.structs.astuple(event)[:6])
    return repr(event)


def outcome(relayed, pieces):
    """Return the events and the live state after each piece, and the rows that were recorded."""
    steps = []
    with tempfile.TemporaryDirectory() as folder:
        written = {}
        with recording.Recording(Path(folder), dict.fromkeys(DEFINITIONS, True), "test") as kept:
            kept._write = lambda table, symbol, day, rows: written.update(
                {(table, symbol, day): columns_of(rows)}
            )
            for piece in pieces:
                relayed.read(piece)
                queued = relayed.take()
                steps.append((list(map(comparable, singly(queued))), repr(relayed.state())))
                for item in queued:
                    if isinstance(item, Updates):
                        kept.add_updates(item)
                    else:
                        kept.add(item)
            kept.flush()
    return steps, written


def columns_of(table):
    """Return the columns as text, in which -0.0 is not 0.0."""
    columns = (each.cast("int64") if each.type == recording.TIME else each for each in table)
    return table.schema, [repr(column.to_pylist()) for column in columns]


@given(
    seed=st.integers(),
    encoding=st.sampled_from([Encoding.BINARY, Encoding.VLS]),
    kinds=st.sampled_from([(Trade, Quote, BookChange), (Trade, Quote), (Trade,), (BookChange,)]),
    symbols=st.integers(1, len(DEFINITIONS)),
    odd=st.sampled_from([0.3, 0, 0.05, 0.9]),
    lengths=st.lists(st.integers(0, 80), min_size=3, max_size=6),
    cuts=st.lists(st.floats(0, 1), max_size=12),
    shortest=st.sampled_from([1, 8]),
    quote_from_book=st.sampled_from([False, False, False, True]),
)
def test_any_mix_split_anywhere_gives_the_same_events_state_and_rows(
    seed, encoding, kinds, symbols, odd, lengths, cuts, shortest, quote_from_book
):
    draw = random.Random(seed)
    names = list(DEFINITIONS)[:symbols]
    ids = list(range(1, symbols + 1))
    data = binary(*map(definition, ids, names), encoding=encoding)
    for length in lengths:
        data += market(draw, [*ids, *ids, STRANGER], length, odd)
        if draw.random() < 0.2:  # the relay gives a symbol another id, perhaps in mid-batch
            ids[0] += len(DEFINITIONS)
            data += binary(definition(ids[0], names[0]), encoding=encoding)
    edges = sorted(round(cut * len(data)) for cut in (0, *cuts, 1))
    pieces = [data[start:end] for start, end in pairwise(edges)]

    def play(in_bursts):
        relayed = Relayed(encoding, kinds, in_bursts=in_bursts, quote_from_book=quote_from_book)
        return outcome(relayed, pieces)

    with (
        clock.reading_from(lambda: NOW * 10**6),
        mock.patch.object(codec, "SHORTEST_BURST", shortest),
    ):
        assert play(in_bursts=True) == play(in_bursts=False)


def relay_of_es():
    """Return a relay that has announced ES, with the id 1, and has sent its book."""
    relayed = Relayed(Encoding.BINARY, (Trade, Quote, BookChange), in_bursts=True)
    relayed.read(binary(definition(1, "ES"), m.MarketDepthSnapshotLevel(1, 1, 5, 4, 1, 1, 1)))
    relayed.take()
    return relayed


def test_a_read_that_mixes_every_variant_is_one_burst():
    relayed = relay_of_es()
    draw = random.Random(1)
    updates = [drawn(draw, kind, 1, odd=0.3) for kind in ticker.BURST_KINDS * 10]
    relayed.read(binary(*updates[:100]) + struct.pack("<HH", 4, 9999) + binary(*updates[100:]))
    assert list(map(type, relayed.take())) == [Updates]


def test_what_came_before_a_bad_frame_is_kept():
    relayed = relay_of_es()
    with pytest.raises(ProtocolError, match="Size 3"):
        relayed.read(burst([1], 200) + struct.pack("<HH", 3, 112) + burst([1], 200))
    [updates] = relayed.take()
    assert len(updates.trades_as_they_came()) == 200


@pytest.fixture
def play(server):
    """Defines the symbols, and once all are subscribed to, sends what `make` gives for the ids."""

    def define(client, request):
        number, name = struct.unpack_from("<i64s", request["raw"], 4)
        client.send(binary(definition(number, name.rstrip(b"\0").decode())))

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
    """Run a job one by one and then in bursts, with the clock stopped. Return both results."""
    applied = []
    apply_burst = bursts.apply_burst

    def noting(*given):
        applied.append(apply_burst(*given))
        return applied[-1]

    def run(job):
        with clock.reading_from(lambda: NOW * 10**6):
            with mock.patch.object(codec, "SHORTEST_BURST", 10**9):
                slowly = job()
            assert not applied
            quickly = job()
        assert any(applied)
        return slowly, quickly

    monkeypatch.setattr(bursts, "apply_burst", noting)
    return run


def session(seed, ids):
    """Draw a long feed, in which the server drops messages once."""
    draw = random.Random(seed)
    stretches = [market(draw, ids, 500, odd) for odd in (0, 0.3, 0.9) * 3]
    stretches.insert(6, binary(m.Heartbeat(7)))
    return b"".join(stretches) + binary(END)


@pytest.mark.parametrize(
    ("symbol", "flags"),
    [
        ("ES", ""),
        ("ES", "--format json --min-size 3 --count 333"),
        ("ES", "--format table --count 600"),
        ('=Z,"é"', "--format csv"),
        ('=Z,"é"', "--format json --min-size 0.05"),
        ("EUR", "--format csv --min-size 3 --count 400"),
        ("STUB", "--format jsonl"),
    ],
)
def test_tape(dtc, play, both_ways, symbol, flags):
    server = play([symbol], lambda ids: session(flags, ids))
    slow, quick = both_ways(lambda: dtc(server, "tape", symbol, *flags.split()))
    assert (quick.code, quick.raw) == (slow.code, slow.raw) and slow.raw.count(b"\n") > 300
    if "--count" not in flags:
        assert notices(quick) == notices(slow)


def notices(result):
    """Without the time of each, and in no order, since two threads write them."""
    return sorted(re.sub(r"(?m)^\S+Z ", "", result.err).splitlines())


@pytest.mark.parametrize("symbols", [["ES"], list(DEFINITIONS)])
def test_record(dtc, play, both_ways, symbols):
    server, numbers = play(symbols, lambda ids: session(1, ids)), count()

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
    with part.open("rb") as opened:
        return columns_of(pq.ParquetFile(opened).read())


@pytest.mark.parametrize("form", ["jsonl", "json", "csv"])
def test_trades_print_as_their_records_do(capsys, form):
    trades = [
        Trade('=Z,"é"\x7f', NOW * 10**6 + 1000, -0.0000001, None, None),
        Trade("ES", NOW * 10**6, 1e20, 0.1, "buy"),
        Trade("ES", 0, 5900.25, 3.0, "sell"),
    ]
    records = [trade.as_record() for trade in trades]
    with StreamPrinter(SimpleNamespace(form=form), [], Trade.record_keys()) as stream:
        stream.send_trades(trades[:1])
        stream.send_trades(trades[1:])
    expected = {
        "jsonl": "".join(to_json(record) + "\n" for record in records),
        "json": "[\n" + ",\n".join(map(to_json, records)) + "\n]\n",
        "csv": to_csv(records, Trade.record_keys()),
    }
    assert capsys.readouterr().out == expected[form]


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
        trades, quotes = (client._services.watch(["ES"], [kind]) for kind in (Trade, Quote))
        with trades, quotes:
            trades.allow_columns()
            wait_until(lambda: trades.tickers and quotes.tickers)
            before = client._services.connection.messages_received
            server.clients[0].send(burst([trades.tickers["ES"].symbol_id], 500))
            wait_until(lambda: trades.tickers["ES"].quote.last == 5900 + 499 / 4)
            assert [each.last for each in quotes.finish()] == [
                each.price for each in trades.finish()
            ]
            assert client._services.connection.messages_received == before + 500


def test_bursts_that_are_dropped_are_a_gap(monkeypatch):
    monkeypatch.setattr(backlog, "CAPACITY", 100)
    monkeypatch.setattr(backlog, "MAX_STALL", 0)
    relayed = Relayed(Encoding.BINARY, (Trade,), in_bursts=True)
    relayed.read(binary(definition(1, "ES")))
    trades = burst([1], 400)
    for half in (trades[: 200 * 24], trades[200 * 24 :]):
        relayed.read(half)
        relayed.backlog.publish()
    [kept] = relayed.take()
    [gap] = relayed.take()
    assert (len(kept), gap.start.timestamp(), gap.end.timestamp()) == (200, NOW + 200, NOW + 399)
    assert "200 updates" in gap.reason


def test_a_patient_queue_drops_only_after_its_stalls(monkeypatch):
    monkeypatch.setattr(backlog, "CAPACITY", 100)
    monkeypatch.setattr(backlog, "MAX_STALL", 0)
    relayed = relay_of_es()
    relayed.backlog.most_stalls = 3
    for reads, dropped in ((3, 0), (3, 0), (4, 400)):  # each trade comes with a quote
        for _ in range(reads):
            relayed.read(burst([1], 200))
            relayed.backlog.publish()
        assert (len(relayed.take()), relayed.backlog.dropped) == (3, dropped)


def test_many_small_bursts_are_recorded_in_order(tmp_path):
    relayed = relay_of_es()
    trades = burst([1], 128 * 70)
    with recording.Recording(tmp_path / "live", {"ES": True}, "test") as kept:
        for start in range(0, len(trades), 128 * 24):
            relayed.read(trades[start : start + 128 * 24])
            kept.add_updates(*relayed.take())
        kept.flush()
    prices = pq.read_table(tmp_path / "live/trades")["price"].to_pylist()
    assert prices == [5900 + n / 4 for n in range(128 * 70)]


def test_a_tape_with_no_burst_does_not_import_numpy(play):
    server = play(["ES"], lambda ids: burst(ids, 100))
    words = ("--port", server.port, "tape", "ES", "--count", "100")
    done = finish(start_process(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}))
    assert len(done.lines) == 100 and "msgspec" in done.err and "numpy" not in done.err
