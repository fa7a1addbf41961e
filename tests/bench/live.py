"""Live feed speed: python -m tests.bench.live [ladder] [streams] [board]."""

import random
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import pexpect
import pyarrow.dataset

from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from tests.bench.harness import DTC, serving

COUNT, BLOCK = 5_000_000, 50_000
STREAMED = 1_000_000
SYMBOL_ID = 2  # the definition request takes the first id
BARE = [sys.executable, str(Path(__file__).with_name("bare.py")), "unpack"]


def binary(*messages):
    return b"".join(encode(message, Encoding.BINARY) for message in messages)


def feed(count=COUNT):
    """Four depth updates to each trade, in the float32 forms that Sierra Chart sends."""
    draw, now, block = random.Random(1), int(time.time()), []
    while len(block) < BLOCK:
        for mark in (3, 2, 1, 1):
            side = draw.choice((1, 2))
            price = 590000 + 25 * (draw.randrange(20) + 1 if side == 2 else -draw.randrange(20))
            action = 2 if draw.random() < 0.1 else 1
            update = (SYMBOL_ID, now * 1000, price, draw.randrange(1, 500), side, action, 3, mark)
            block.append(m.MarketDepthUpdateLevelFloatWithMilliseconds(*update))
        block.append(
            m.MarketDataUpdateTradeCompact(590000, draw.randrange(1, 9), now, SYMBOL_ID, side)
        )
    return binary(*block) * (count // BLOCK) + binary(m.Logoff("end", 1))


def trades(count, quotes=False):
    """Of a price that wanders, a hundred to each second. With `quotes`, every other is one."""
    draw, start, price, block = random.Random(1), int(time.time()), 590000, []
    for number in range(BLOCK):
        price += 25 * draw.choice((-1, 0, 0, 0, 0, 1))
        size, when = draw.randrange(1, 50), start + number // 100
        block.append(
            m.MarketDataUpdateBidAskCompact(price, size, price + 25, 7, when, SYMBOL_ID)
            if quotes and number % 2
            else m.MarketDataUpdateTradeCompact(price, size, when, SYMBOL_ID, draw.choice((1, 2)))
        )
    return binary(*block) * (count // BLOCK) + binary(m.Logoff("end", 1))


def serving_feed(path, messages):
    path.write_bytes(messages)
    logon = binary(m.LogonResponse(SecurityDefinitionsSupported=1))
    definition = m.SecurityDefinitionResponse(
        1, "ES", MinPriceIncrement=0.25, DisplayPriceMultiplier=0.01
    )
    return serving(logon, binary(definition), path)


def children_cpu():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def into_pipe(words):
    """The seconds it ran for, those of processor time, and the lines that it printed."""
    start, cpu, lines = time.perf_counter(), children_cpu(), 0
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        while piece := child.stdout.read1(1 << 20):
            lines += piece.count(b"\n")
    return time.perf_counter() - start, children_cpu() - cpu, lines


def stream(folder, title, words, messages, trade_count):
    """A run counts only if it kept every trade."""
    out, runs = folder / "recording", []
    words = [DTC, *words.split(), "ES", "--no-negotiate", *["--out", out] * ("record" in words)]
    with serving_feed(folder / "feed", messages) as port:
        for _ in range(3):
            *ours, kept = into_pipe([*words, "--port", str(port)])
            if out in words:
                kept = pyarrow.dataset.dataset(out / "trades").count_rows()
                shutil.rmtree(out)
            assert kept == trade_count, f"{title} kept {kept:,} trades"
            runs.append((*ours, *into_pipe([*BARE, str(port)])[:2]))
    seconds, cpu, bare, bare_cpu = map(statistics.median, zip(*runs, strict=True))
    print(
        f"{title}: dtc {STREAMED / seconds:,.0f}/s, bare {STREAMED / bare:,.0f}/s; "
        f"rate ratio {bare / seconds:.3f}, or by processor time {bare_cpu / cpu:.3f}"
    )


def streams(folder):
    alone, mixed = trades(STREAMED), trades(STREAMED, quotes=True)
    for command in ("tape", "record"):
        stream(folder, command, command, alone, STREAMED)
        stream(folder, f"{command}, a quote after each trade", command, mixed, STREAMED // 2)
    stream(folder, "record --depth", "record --depth", feed(STREAMED), STREAMED // 5)


def in_terminal(words):
    """The seconds it ran for, and the time of each frame drawn."""
    start, frames = time.perf_counter(), []
    child = pexpect.spawn(words[0], words[1:], dimensions=(24, 80), timeout=120)
    while child.expect_exact([b"q quit", pexpect.EOF]) == 0:
        frames.append(time.perf_counter())
    return time.perf_counter() - start, frames


def ladder(folder):
    with serving_feed(folder / "feed", feed()) as port:
        ours = [DTC, "depth", "ES", "--port", str(port), "--no-negotiate"]
        runs = [(in_terminal(ours), in_terminal([*BARE, str(port)])[0]) for _ in range(3)]
    seconds, bare = (
        statistics.median(run[0][0] for run in runs),
        statistics.median(run[1] for run in runs),
    )
    frame_rate = statistics.median(len(frames) / took for (took, frames), _ in runs)
    print(
        f"ladder: dtc {COUNT / seconds:,.0f}/s at {frame_rate:.1f} frames/s, "
        f"bare {COUNT / bare:,.0f}/s; rate ratio {bare / seconds:.2f}"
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
        cases = {case.__name__: case for case in (ladder, streams, board)}
        for name in sys.argv[1:] or cases:
            cases[name](Path(scratch))
