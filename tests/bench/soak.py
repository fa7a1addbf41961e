"""`dtc record` and the shell against a busy simulator whose link keeps dropping.

python -m tests.bench.soak [MINUTES]; Linux only, as it reads /proc.
"""

import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb

import dtccli
from tests.support.proxy import Proxy
from tests.support.recordings import unaccounted_trades
from tests.support.results import finish, start_process
from tests.support.terminal import Terminal

SYMBOLS = ("ESZ4", "NQZ4", "CLZ4")
LINES = (
    "buy 1 mkt -y",
    "sell 1 mkt -y",
    "buy 1 @ bid -y",
    "cancel all",
    "orders",
    "positions",
    "quote --once",
    "use NQZ4",
    "use ESZ4",
)


def usage(pid):
    status = Path(f"/proc/{pid}/status").read_text("utf-8")
    sockets = sum("socket" in os.path.realpath(each) for each in Path(f"/proc/{pid}/fd").iterdir())
    resident, threads = (
        int(re.search(rf"{name}:\s+(\d+)", status)[1]) for name in ("VmRSS", "Threads")
    )
    return f"{resident / 1024:.0f} MB, {threads} threads, {sockets} sockets"


def soak(minutes, port, proxy):
    recording = ["record", *SYMBOLS, "--depth", "--out", "live"]
    recorder = start_process("--port", proxy.port, *recording, stderr=subprocess.DEVNULL)
    draw, cuts = random.Random(1), 0
    with Terminal("--port", proxy.port, "shell", DTC_SYMBOL="ESZ4") as shell:
        for minute in range(1, minutes + 1):
            end = time.monotonic() + 60
            while time.monotonic() < end:
                shell.wait_for(lambda: shell.cursor_line.endswith(">"))
                shell.send(draw.choice(LINES) + "\r")
                shell.pump(draw.random())
                if draw.random() < 0.07:
                    proxy.cut_all()
                    cuts += 1
            print(
                f"minute {minute}: record {usage(recorder.pid)}; shell {usage(shell.child.pid)}",
                flush=True,
            )
        assert b"Traceback" not in shell.raw and b"bug" not in shell.raw
    recorder.send_signal(signal.SIGINT)
    assert recorder.wait(60) == 0
    trades, gaps = (
        duckdb.sql(f"SELECT count(*) FROM 'live/{table}/**/*.parquet'").fetchall()[0][0]
        for table in ("trades", "gaps")
    )
    lost = sum(len(unaccounted_trades("live", symbol, port)) for symbol in SYMBOLS)
    with dtccli.connect(port=port) as client:
        fills = len(client.fills())
    print(f"{cuts} disconnects, {fills} fills")
    print(f"{trades:,} trades recorded, {gaps} gaps, {lost} trades unaccounted for")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        os.environ |= {"DTC_CONFIG": f"{scratch}/config.toml", "DTC_STATE_DIR": f"{scratch}/state"}
        simulator = start_process("sim", "--port", "0", "--pace", "100")
        try:
            port = int(simulator.stdout.readline().rpartition(b":")[2])
            with Proxy(port) as proxy:
                soak(int(sys.argv[1]) if sys.argv[1:] else 10, port, proxy)
        finally:
            simulator.terminate()
            finish(simulator)
