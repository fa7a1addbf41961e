"""Resampling against DuckDB's GROUP BY: python -m tests.bench.resample [MILLIONS OF TICKS]."""

import os
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np

from dtccli.model.records import Records
from dtccli.model.series import Series
from dtccli.model.times import Interval
from dtccli.store.history.onefile import save_file
from dtccli.store.history.schemas import Tabulator
from tests.bench.harness import DTC, measure, side_by_side

MILLION, CHUNK = 10**6, 50_000
GROUP_BY = """
import sys, duckdb
duckdb.sql("SET threads = 2")
duckdb.sql(f'''COPY (
    SELECT make_timestamp(epoch_us(time) // 60000000 * 60000000) AS minute,
        arg_min(price, time), max(price), min(price), arg_max(price, time), sum(size), count(*),
        coalesce(sum(size) FILTER (side = 'sell'), 0), coalesce(sum(size) FILTER (side = 'buy'), 0)
    FROM '{sys.argv[1]}' GROUP BY 1 ORDER BY 1
) TO '{sys.argv[2]}' (COMPRESSION zstd)''')
"""
BY_PRICE = """
import sys, duckdb
duckdb.sql("SET threads = 2")
duckdb.sql(f'''COPY (
    SELECT make_timestamp(epoch_us(time) // 86400000000 * 86400000000) AS day, price, sum(size),
        coalesce(sum(size) FILTER (side = 'sell'), 0), coalesce(sum(size) FILTER (side = 'buy'), 0),
        count(*)
    FROM '{sys.argv[1]}' GROUP BY 1, 2 ORDER BY 1, 2
) TO '{sys.argv[2]}' (COMPRESSION zstd)''')
"""
AGAINST_DUCKDB = {
    "1m": (["--interval", "1m"], GROUP_BY, "time, open_interest"),
    "daily volume by price": (["--profile-by-price"], BY_PRICE, "time"),
}
"""Each job's flags, DuckDB's script for it, and the columns that the script has otherwise."""
OTHERS = {
    "1m in a session": ["--interval", "1m", "--session", "18:00-17:00", "--tz", "ET"],
    "500t": ["--interval", "500t"],
    "1000v": ["--interval", "1000v"],
}


def ticks(count):
    """A random walk in quarter points, five trades a second."""
    random, time, price = np.random.default_rng(1), 1_700_000_000 * MILLION, 5000.0
    zeros, ones = np.zeros(CHUNK), np.ones(CHUNK, np.int64)
    for _ in range(count // CHUNK):
        times = time + np.cumsum(random.integers(1, 400_000, CHUNK))
        prices = price + np.cumsum(random.integers(-1, 2, CHUNK)) / 4
        size, bought = random.geometric(0.3, CHUNK) * 1.0, random.integers(0, 2, CHUNK)
        time, price, bid = times[-1], prices[-1], prices - bought / 4
        yield Records(
            times, zeros, bid + 0.25, bid, prices, size, ones, size * (1 - bought), size * bought
        )


def write_ticks(path, count):
    series = Series("X", Interval(0))
    tables = map(Tabulator(series, print, open_interest=False), ticks(count))
    save_file(lambda _: tables, series, path, print, force=False, update=False)


def processor_seconds(command):
    """Steadier than the clock, where other work shares the machine."""
    before = os.times()
    measure(command)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def speed(folder, count):
    source, out, theirs = (folder / f"{name}.parquet" for name in ("ticks", "dtc", "duckdb"))
    write_ticks(source, count)
    resample = [DTC, "resample", source, "--out", out, "--force"]
    for name, (flags, script, excluded) in AGAINST_DUCKDB.items():
        commands = [*resample, *flags], [sys.executable, "-c", script, source, theirs]
        ours, duck = side_by_side(*commands, rounds=3)
        rows = f"SELECT make_timestamp(epoch_us(time)), * EXCLUDE ({excluded}) FROM '{out}'"
        assert duckdb.sql(rows).fetchall() == duckdb.sql(f"FROM '{theirs}'").fetchall()
        print(
            f"{count:,} ticks to {name}: dtc {ours.seconds:.2f} s in {ours.megabytes:.0f} MB, "
            f"DuckDB {duck.seconds:.2f} s in {duck.megabytes:.0f} MB; "
            f"time ratio {ours.seconds / duck.seconds:.2f}"
        )
        print("CPU: dtc {:.2f} s, DuckDB {:.2f} s".format(*map(processor_seconds, commands)))
    for name, flags in OTHERS.items():
        cost = measure([*resample, *flags])
        print(f"{name}: {cost.seconds:.2f} s in {cost.megabytes:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        speed(Path(scratch), int(sys.argv[1] if sys.argv[1:] else 50) * MILLION)
