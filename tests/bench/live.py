"""Live feed speed, with the screen drawing in a pseudo-terminal: python -m tests.bench.live."""

import random
import statistics
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import pexpect

from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from tests.bench.harness import DTC, serving

COUNT, BLOCK = 5_000_000, 50_000
SYMBOL_ID = 2  # the definition request takes the first id
BARE = [sys.executable, str(Path(__file__).with_name("bare.py")), "unpack"]


def binary(*messages):
    return b"".join(encode(message, Encoding.BINARY) for message in messages)


def feed():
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
    return binary(*block) * (COUNT // BLOCK) + binary(m.Logoff("end", 1))


def in_terminal(words):
    """The seconds it ran for, and the time of each frame drawn."""
    start, frames = time.perf_counter(), []
    child = pexpect.spawn(words[0], words[1:], dimensions=(24, 80), timeout=120)
    while child.expect_exact([b"q quit", pexpect.EOF]) == 0:
        frames.append(time.perf_counter())
    return time.perf_counter() - start, frames


def ladder(folder):
    (folder / "feed").write_bytes(feed())
    logon = binary(m.LogonResponse(SecurityDefinitionsSupported=1))
    definition = m.SecurityDefinitionResponse(
        1, "ES", MinPriceIncrement=0.25, DisplayPriceMultiplier=0.01
    )
    with serving(logon, binary(definition), folder / "feed") as port:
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


def board():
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
        ladder(Path(scratch))
    board()
