"""Live feed speed: python -m tests.bench.live [streams] [wide] [json] [ladder] [board]."""

import contextlib
import multiprocessing
import random
import resource
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import pexpect
import pyarrow.dataset

from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding
from tests.bench.harness import DTC

BLOCK = 50_000
"""This many messages are drawn, and then sent over and over."""
ROUNDS = 3
LADDER_IDS = range(2, 7)
"""A ladder's subscription follows a varying number of requests for the symbol's definition."""
SHARES = {"trades": 8, "quotes": 22, "depth": 70}
BARE = [sys.executable, str(Path(__file__).with_name("bare.py"))]


class Traffic(NamedTuple):
    symbols: int
    depth: bool
    count: int = 2_000_000
    encoding: Encoding = Encoding.BINARY

    @property
    def names(self):
        return [f"ES{number}" for number in range(self.symbols)]

    @property
    def ids(self):
        """The definition requests take the first ids, and the subscriptions the next."""
        return range(self.symbols + 1, 2 * self.symbols + 1)

    def encode(self, *messages):
        return b"".join(encode(message, self.encoding) for message in messages)


def mix(feed):
    """Draw a block of Sierra Chart's default messages, with prices that wander."""
    draw = random.Random(1)
    kinds = ["trades", "quotes", "depth"] if feed.depth else ["trades", "quotes"]
    prices = {symbol_id: 590_000 + 10_000 * symbol_id for symbol_id in feed.ids}
    start = int(time.time()) * 1000
    block = []
    for number, kind in enumerate(draw.choices(kinds, [SHARES[each] for each in kinds], k=BLOCK)):
        symbol_id = draw.choice(feed.ids)
        millis = start + number
        price = prices[symbol_id]
        size = draw.randrange(1, 500)
        side = draw.choice((1, 2))
        if kind == "trades":
            prices[symbol_id] += 25 * draw.choice((-1, 0, 0, 0, 0, 1))
            trade = price, draw.randrange(1, 50), millis // 1000, symbol_id, side
            block.append(m.MarketDataUpdateTradeCompact(*trade))
        elif kind == "quotes":
            quote = price, size, price + 25, draw.randrange(1, 500), millis // 1000, symbol_id
            block.append(m.MarketDataUpdateBidAskCompact(*quote))
        else:
            ticks = -draw.randrange(10) if side == 1 else 1 + draw.randrange(10)
            action = 2 if draw.random() < 0.1 else 1
            # Each update ends a batch, which makes the most rows and is the slowest case.
            update = symbol_id, millis, price + 25 * ticks, size, side, action, 3, 1
            block.append(m.MarketDepthUpdateLevelFloatWithMilliseconds(*update))
    return block


def ladder_mix(symbol_id):
    """Draw four depth updates to each trade, on twenty levels a side."""
    draw = random.Random(1)
    now = int(time.time())
    block = []
    while len(block) < BLOCK:
        for mark in (3, 2, 1, 1):
            side = draw.choice((1, 2))
            price = 590000 + 25 * (draw.randrange(20) + 1 if side == 2 else -draw.randrange(20))
            action = 2 if draw.random() < 0.1 else 1
            update = (symbol_id, now * 1000, price, draw.randrange(1, 500), side, action, 3, mark)
            block.append(m.MarketDepthUpdateLevelFloatWithMilliseconds(*update))
        trade = 590000, draw.randrange(1, 9), now, symbol_id, side
        block.append(m.MarketDataUpdateTradeCompact(*trade))
    return block


def snapshots(feed, ids):
    for symbol_id in ids:
        yield m.MarketDataSnapshot(symbol_id, 59e4, 59e4, 59e4, 59e4, 0, BidPrice=59e4)
        if feed.depth:
            yield m.MarketDepthSnapshotLevel(symbol_id, 1, 59e4, 1, 1, 1, 1)


def await_subscriptions(client, feed):
    """Answer dtc's requests until it has subscribed to everything, and return the ids it chose.

    A bare script asks nothing.
    """
    decoder = Decoder(feed.encoding)
    ids = []
    last_request = m.MarketDepthRequest if feed.depth else m.MarketDataRequest
    while len(ids) < feed.symbols:
        data = client.recv(65536)
        if data in (b"?", b""):
            return feed.ids
        decoder.feed(data)
        for request in decoder:
            if isinstance(request, last_request):
                ids.append(request.SymbolID)
            elif isinstance(request, m.LogonRequest):
                client.sendall(feed.encode(m.LogonResponse(SecurityDefinitionsSupported=1)))
            elif isinstance(request, m.SecurityDefinitionForSymbolRequest):
                scale = {"MinPriceIncrement": 0.25, "DisplayPriceMultiplier": 0.01}
                reply = m.SecurityDefinitionResponse(request.RequestID, request.Symbol, **scale)
                client.sendall(feed.encode(reply))
    client.sendall(feed.encode(*snapshots(feed, ids)))
    return ids


def serve(listener, feed, path):
    while True:
        with listener.accept()[0] as client, contextlib.suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await_subscriptions(client, feed)
            with path.open("rb") as file:
                client.sendfile(file)
            while client.recv(65536):
                pass


@contextlib.contextmanager
def serving_feed(folder, feed):
    """Serve the feed from a second process. Yield the port, and the count of each kind sent."""
    block = mix(feed)
    repeats = feed.count // BLOCK
    path = folder / "feed"
    path.write_bytes(feed.encode(*block) * repeats + feed.encode(m.Logoff("end", 1)))
    sent = Counter({kind: count * repeats for kind, count in Counter(map(type, block)).items()})
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = multiprocessing.Process(target=serve, args=(listener, feed, path), daemon=True)
        server.start()
        try:
            yield str(listener.getsockname()[1]), sent
        finally:
            server.kill()


def children_cpu():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def into_pipe(words):
    """The seconds it ran for, those of processor time, and the lines that it printed."""
    start, cpu, lines = time.perf_counter(), children_cpu(), 0
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        while piece := child.stdout.read1(1 << 20):
            lines += piece.count(b"\n")
    return time.perf_counter() - start, children_cpu() - cpu, lines


def rows_in(out, table):
    return pyarrow.dataset.dataset(out / table).count_rows()


def stream(folder, command, feed, target=None):
    """Time a command beside the bare loop. A run counts only if it kept every trade and level."""
    out = folder / "recording"
    is_recording = command.startswith("record")
    encoding = feed.encoding.name.lower()
    words = [DTC, *command.split(), *feed.names, "--no-negotiate", "--encoding", encoding]
    if is_recording:
        words += ["--out", out]
    bare_loop = "json-feed" if feed.encoding.is_json else "unpack"
    runs = []
    with serving_feed(folder, feed) as (port, sent):
        for _ in range(ROUNDS):
            seconds, cpu, trades = into_pipe([*words, "--port", port])
            if is_recording:
                trades = rows_in(out, "trades")
                if feed.depth:  # each snapshot adds a clear and a level
                    levels = rows_in(out, "depth") - 2 * feed.symbols
                    assert levels == sent[m.MarketDepthUpdateLevelFloatWithMilliseconds], levels
                shutil.rmtree(out)
            assert trades == sent[m.MarketDataUpdateTradeCompact], f"{command} kept {trades:,}"
            bare, bare_cpu, _ = into_pipe([*BARE, bare_loop, port])
            runs.append((seconds, cpu, bare, bare_cpu))
    seconds, cpu, bare, bare_cpu = map(statistics.median, zip(*runs, strict=True))
    print(
        f"{command}, {feed.symbols} symbols, {encoding}: "
        f"dtc {feed.count / seconds:,.0f}/s, bare {feed.count / bare:,.0f}/s; "
        f"rate ratio {bare / seconds:.3f} (target: {target or 'none'}), "
        f"or by processor time {bare_cpu / cpu:.3f}"
    )


def streams(folder):
    stream(folder, "tape", Traffic(1, depth=False), target=0.25)
    stream(folder, "record", Traffic(4, depth=False), target=0.25)
    stream(folder, "record --depth", Traffic(4, depth=True), target=0.2)


def wide(folder):
    stream(folder, "record --depth", Traffic(200, depth=True, count=1_000_000))


def json(folder):
    stream(folder, "tape", Traffic(1, False, 200_000, Encoding.JSON))
    stream(folder, "record --depth", Traffic(4, True, 200_000, Encoding.JSON))


def in_terminal(words, showing=b""):
    """The seconds it ran for, and the time of each frame drawn. Some frame must be `showing`."""
    start, frames = time.perf_counter(), []
    was_shown = not showing
    child = pexpect.spawn(words[0], words[1:], dimensions=(24, 80), timeout=120)
    while child.expect_exact([b"q quit", pexpect.EOF]) == 0:
        frames.append(time.perf_counter())
        was_shown = was_shown or showing in child.before
    assert was_shown, f"no frame had {showing}"
    return time.perf_counter() - start, frames


def serve_ladder(listener, feed, blocks):
    while True:
        with listener.accept()[0] as client, contextlib.suppress(OSError):
            [symbol_id] = await_subscriptions(client, feed)
            for _ in range(feed.count // BLOCK):
                client.sendall(blocks[symbol_id])
            client.sendall(feed.encode(m.Logoff("end", 1)))
            while client.recv(65536):
                pass


@contextlib.contextmanager
def serving_ladder(feed):
    """Serve a ladder's feed under the id that it chooses, since it ignores any other."""
    blocks = {symbol_id: feed.encode(*ladder_mix(symbol_id)) for symbol_id in LADDER_IDS}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = listener, feed, blocks
        server = multiprocessing.Process(target=serve_ladder, args=arguments, daemon=True)
        server.start()
        try:
            yield str(listener.getsockname()[1])
        finally:
            server.kill()


def ladder(folder):
    feed = Traffic(1, depth=True, count=5_000_000)
    with serving_ladder(feed) as port:
        ours = [DTC, "depth", *feed.names, "--port", port, "--no-negotiate"]
        loop = [*BARE, "unpack", port]
        # Only the feed's updates put this price in the book, so it proves that they were applied.
        runs = [(in_terminal(ours, b"5901.00"), in_terminal(loop)[0]) for _ in range(ROUNDS)]
    seconds, bare = (
        statistics.median(run[0][0] for run in runs),
        statistics.median(run[1] for run in runs),
    )
    frame_rate = statistics.median(len(frames) / took for (took, frames), _ in runs)
    print(
        f"ladder: dtc {feed.count / seconds:,.0f}/s at {frame_rate:.1f} frames/s, "
        f"bare {feed.count / bare:,.0f}/s; rate ratio {bare / seconds:.2f}"
    )


def board(folder):
    symbols = [f"ES{month}{year}" for year in range(10, 60) for month in "HMUZ"]
    simulator = pexpect.spawn(DTC, ["sim", "--port", "0", "--pace", "5"])
    simulator.expect(r":(\d+)\s")
    _, frames = in_terminal(
        [DTC, "quote", *symbols, "--port", simulator.match[1].decode(), "--duration", "10"]
    )
    simulator.close(force=True)
    pauses = [later - earlier for earlier, later in pairwise(frames)]
    rate, longest = 1 / statistics.mean(pauses), max(pauses) * 1000
    print(f"board of 200: {rate:.1f} frames/s, longest pause {longest:.0f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cases = {case.__name__: case for case in (streams, wide, json, ladder, board)}
        for name in sys.argv[1:] or cases:
            cases[name](Path(scratch))
