"""A backtest on one-minute bars, beside backtrader on the same CSV, and at ten times the size.

python -m tests.bench.backtest PYTHON_WITH_BACKTRADER
"""

import statistics
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path
from random import Random

BARS = 30_000
ROUNDS = 9

OURS = """
import sys, dtccli
with dtccli.connect(replay=sys.argv[1], tz="UTC") as dtc:
    for number, bar in enumerate(dtc.bars("ESZ4", "1m")):
        if number % 100 == 0:
            send = dtc.sell if number % 200 else dtc.buy
            send(1, "ESZ4", market=True)
    print(number + 1, len(dtc.fills()))
"""
BACKTRADER = """
import sys, backtrader as bt

class EveryHundredth(bt.Strategy):
    fills = 0

    def next(self):
        number = len(self) - 1
        if number % 100 == 0:
            send = self.sell if number % 200 else self.buy
            send(size=1)

    def notify_order(self, order):
        if order.status == order.Completed:
            self.fills += 1

cerebro = bt.Cerebro(stdstats=sys.argv[2] == "with observers")
cerebro.adddata(bt.feeds.GenericCSVData(
    dataname=sys.argv[1], timeframe=bt.TimeFrame.Minutes, openinterest=-1
))
cerebro.addstrategy(EveryHundredth)
cerebro.broker.setcash(1e6)
[strategy] = cerebro.run()
print(len(strategy), strategy.fills)
"""
# A small parent keeps the benchmark's own memory out of the child's peak.
LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, _, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def write_bars(folder, count):
    path = Path(folder, str(count), "ESZ4.csv")
    path.parent.mkdir(exist_ok=True)
    random = Random(1)
    first = datetime.fromisoformat("2024-01-02")
    close = 5900.0
    with path.open("w", encoding="utf-8") as file:
        file.write("time,open,high,low,close,volume\n")
        for minute in range(count):
            open_ = close + random.randint(-1, 1) / 4
            close = open_ + random.randint(-6, 6) / 4
            high = max(open_, close) + random.randint(0, 4) / 4
            low = min(open_, close) - random.randint(0, 4) / 4
            time = first + timedelta(minutes=minute)
            file.write(f"{time},{open_},{high},{low},{close},{random.randint(200, 3000)}\n")
    return path


def measure(command, count):
    """Return the wall time, the CPU time and the peak memory, having checked the run's counts."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", LAUNCHER, *map(str, command)], capture_output=True, text=True
    )
    *counts, wall, cpu, megabytes = done.stdout.split()
    assert counts == [str(count), str(count // 100)], done.stdout + done.stderr
    return float(wall), float(cpu), float(megabytes)


def show(name, costs):
    wall, cpu, megabytes = map(statistics.median, zip(*costs, strict=True))
    print(f"{name:32} {wall:6.2f} s {cpu:6.2f} s of CPU {megabytes:5.0f} MB", flush=True)


def main(their_python):
    with tempfile.TemporaryDirectory() as folder:
        path = write_bars(folder, BARS)
        commands = {
            "dtc": [sys.executable, "-c", OURS, path],
            "backtrader": [their_python, "-c", BACKTRADER, path, "with observers"],
            "backtrader without observers": [their_python, "-c", BACKTRADER, path, "without"],
        }
        rounds = [[measure(each, BARS) for each in commands.values()] for _ in range(ROUNDS)]
        for name, costs in zip(commands, zip(*rounds, strict=True), strict=True):
            show(name, costs)
        for times in (10, 30):
            larger = [sys.executable, "-c", OURS, write_bars(folder, times * BARS)]
            show(f"dtc, {times} times the size", [measure(larger, times * BARS)])


if __name__ == "__main__":
    main(sys.argv[1])
