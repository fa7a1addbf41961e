"""History speed and memory.

python -m tests.bench.history [binary zlib json protobuf csv memory]
"""

import os
import statistics
import struct
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from dtccli.protocol import messages as m
from dtccli.protocol.bulk import record_dtype
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from tests.bench.harness import DTC, measure, serving, side_by_side

Record = m.HistoricalPriceDataRecordResponse
BARE = [sys.executable, Path(__file__).with_name("bare.py")]
MILLION, CHUNK = 10**6, 250_000


def bars(count, *, constant=False):
    """A random walk in quarter points, one bar a second."""
    random, price = np.random.default_rng(1), 5000.0
    for first in range(0, count, CHUNK):
        rows = np.zeros(CHUNK, record_dtype(Record, 88))
        rows["header"], rows["RequestID"] = 88 | 803 << 16, 1
        rows["StartDateTime"] = (
            1_500_000_000 + (0 if constant else first + np.arange(CHUNK))
        ) * MILLION

        def draw(low, high):
            return np.full(CHUNK, max(low, 0)) if constant else random.integers(low, high, CHUNK)

        rows["LastPrice"] = close = price + np.cumsum(draw(-2, 3)) / 4
        rows["OpenPrice"], price = close + draw(-2, 3) / 4, close[-1]
        rows["HighPrice"], rows["LowPrice"] = close + draw(2, 6) / 4, close - draw(2, 6) / 4
        rows["BidVolume"], rows["AskVolume"], rows["NumTrades"] = (
            draw(1, 500),
            draw(1, 500),
            draw(2, 300),
        )
        rows["Volume"] = rows["BidVolume"] + rows["AskVolume"]
        yield rows


def encoded(rows, encoding):
    if encoding is Encoding.BINARY:
        return rows.tobytes()
    return b"".join(encode(Record(*row[1:]), encoding) for row in rows.tolist())


def prepare(path, encoding, count, *, compressed=False, constant=False):
    packer = zlib.compressobj(1)
    pack = packer.compress if compressed else bytes
    with path.open("wb") as file:
        file.write(encode(m.HistoricalPriceDataResponseHeader(1, 1, int(compressed)), encoding))
        for rows in bars(count, constant=constant):
            file.write(pack(encoded(rows, encoding)))
        file.write(pack(encode(Record(1, IsFinalRecord=1), encoding)) + packer.flush() * compressed)
    return serving(encode(m.LogonResponse(HistoricalPriceDataSupported=1), encoding), path)


def download(port, encoding, out):
    flags = ["--port", port, "--encoding", encoding.label, "--no-negotiate", "--interval", "1s"]
    return [DTC, "history", "X", *flags, "--out", out, "--force"]


def speed(folder, name):
    count, out = 5 * MILLION, folder / "out.parquet"
    encoding = Encoding.named("binary" if name == "zlib" else name)
    with prepare(folder / "bytes", encoding, count, compressed=name == "zlib") as port:
        bare_script = [*BARE, name, port, folder / "bare.parquet"]
        ours, bare = side_by_side(download(port, encoding, out), bare_script, rounds=3)
    assert pq.read_metadata(out).num_rows == count
    print(
        f"{name}: dtc {ours.seconds:.2f} s in {ours.megabytes:.0f} MB, bare {bare.seconds:.2f} s; "
        f"time ratio {ours.seconds / bare.seconds:.2f}"
    )


def wall_and_cpu(command):
    before = os.times()
    cost, after = measure(command), os.times()
    cpu = sum(after[2:4]) - sum(before[2:4])
    return cost.seconds, cpu, cost.megabytes


def csv(folder):
    count, outs = 5 * MILLION, [folder / "out.csv", folder / "out.parquet"]
    with prepare(folder / "bytes", Encoding.BINARY, count) as port:
        commands = [download(port, Encoding.BINARY, out) for out in outs]
        runs = [list(map(wall_and_cpu, commands)) for _ in range(5)]
    with outs[0].open("rb") as file:
        assert sum(1 for _ in file) == count + 1
    text, parquet = (
        list(map(statistics.median, zip(*costs, strict=True))) for costs in zip(*runs, strict=True)
    )
    for name, (wall, cpu, megabytes) in (("CSV", text), ("Parquet", parquet)):
        print(f"{name}: {wall:.2f} s, {cpu:.2f} s of CPU, {megabytes:.0f} MB; ", end="")
    print(f"time ratio {text[0] / parquet[0]:.2f}, CPU ratio {text[1] / parquet[1]:.2f}")


def write_scid(path, count):
    names = [
        "time",
        "OpenPrice",
        "HighPrice",
        "LowPrice",
        "LastPrice",
        "NumTrades",
        "Volume",
        "BidVolume",
        "AskVolume",
    ]
    with path.open("wb") as file:
        file.write(struct.pack("<4sIIH", b"SCID", 56, 40, 1).ljust(56, b"\0"))
        for rows in bars(count):
            records = np.zeros(
                CHUNK, {"names": names, "formats": ["<i8", *["<f4"] * 4, *["<u4"] * 4]}
            )
            for name in names[2:]:
                records[name] = rows[name]
            records["time"], records["NumTrades"] = (
                rows["StartDateTime"] + 25_569 * 86_400 * MILLION,
                1,
            )
            file.write(records.tobytes())


def memory(folder):
    out, source = folder / "out.parquet", folder / "bytes"
    for count in (5 * MILLION, 50 * MILLION):
        peaks = {}
        for name, how in {
            "binary": {},
            "zlib, identical records": {"compressed": True, "constant": True},
        }.items():
            with prepare(source, Encoding.BINARY, count, **how) as port:
                peaks[name] = measure(download(port, Encoding.BINARY, out))
            assert pq.read_metadata(out).num_rows == count
        write_scid(source, count)
        for interval in ("tick", "1m"):
            peaks[f"convert {interval}"] = measure(
                [DTC, "convert", source, "--interval", interval, "--out", out, "--force"]
            )
        print(
            f"{count:,}:",
            "; ".join(
                f"{name} {cost.megabytes:.0f} MB, {cost.seconds:.1f} s"
                for name, cost in peaks.items()
            ),
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ("binary", "zlib", "json", "protobuf", "csv", "memory"):
            if whole := {"csv": csv, "memory": memory}.get(part):
                whole(Path(scratch))
            else:
                speed(Path(scratch), part)
