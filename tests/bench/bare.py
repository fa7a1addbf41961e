"""The bare scripts that dtc is measured against: python bare.py NAME PORT [OUT]."""

import socket
import sys

COLUMNS = ("open", "high", "low", "close", "volume", "trades", "bid_volume", "ask_volume")


def chunks(port, requests):
    with socket.create_connection(("127.0.0.1", port), 30) as server:
        for _ in range(requests - 1):
            server.sendall(b"?")
            server.recv(65536)
        server.sendall(b"?")
        while True:
            yield server.recv(1 << 20)


def inflated(pieces):
    import zlib

    stream = zlib.decompressobj()
    return map(stream.decompress, pieces)


def after_header(pieces):
    yield next(pieces)[24:]
    yield from pieces


def binary(pieces, out):
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    formats = ["<i8", *["<f8"] * 5, "<u4", "<f8", "<f8", "u1"]
    offsets = [8, 16, 24, 32, 40, 48, 56, 64, 72, 80]
    record = np.dtype(
        {
            "names": ["time", *COLUMNS, "final"],
            "formats": formats,
            "offsets": offsets,
            "itemsize": 88,
        }
    )
    writer, buffer = None, bytearray()
    for piece in pieces:
        buffer += piece
        done = len(buffer) % 88 == 0 and buffer[-8:-7] == b"\1"
        if done or len(buffer) >= 88 * 131_072:
            count = len(buffer) // 88
            rows, buffer = np.frombuffer(buffer, record, count - done), buffer[count * 88 :]
            columns = {"time": pa.array(rows["time"], pa.timestamp("us", "UTC"))}
            columns |= {name: pa.array(rows[name]) for name in COLUMNS}
            columns |= {
                "trades": pa.array(rows["trades"].astype("i8")),
                "open_interest": pa.nulls(len(rows), "int64"),
            }
            table = pa.table(columns)
            writer = writer or pq.ParquetWriter(out, table.schema, compression="zstd")
            writer.write_table(table)
        if done:
            writer.close()
            return


def json_loop(pieces):
    import json

    rest = b""
    for piece in pieces:
        *frames, rest = (rest + piece).split(b"\0")
        for frame in frames:
            if json.loads(frame).get("IsFinalRecord"):
                return


def json_feed_loop(pieces):
    import json

    rest = b""
    for piece in pieces:
        *frames, rest = (rest + piece).split(b"\0")
        for frame in frames:
            if json.loads(frame)["Type"] == 5:
                return


def protobuf_loop(pieces):
    from dtccli.protocol.messages import HistoricalPriceDataRecordResponse
    from dtccli.protocol.protobuf import form_of

    record, rows, rest = form_of(HistoricalPriceDataRecordResponse).proto_class(), [], b""
    for piece in pieces:
        data, at = rest + piece, 0
        while at + 4 <= len(data) and at + (size := data[at] | data[at + 1] << 8) <= len(data):
            if data[at + 2] == 0x23:
                record.ParseFromString(data[at + 4 : at + size])
                if record.IsFinalRecord:
                    return
                r = record
                rows.append(
                    (
                        r.StartDateTime,
                        r.OpenPrice,
                        r.HighPrice,
                        r.LowPrice,
                        r.LastPrice,
                        r.Volume,
                        r.NumTrades,
                        r.BidVolume,
                        r.AskVolume,
                    )
                )
            at += size
        rest = data[at:]
        rows.clear()


def unpack_loop(pieces):
    from struct import Struct

    header, rest = Struct("<HH").unpack_from, b""
    bodies = {140: Struct("<IqffBBHBH").unpack_from, 112: Struct("<ffIIH").unpack_from}
    bodies[117] = Struct("<ffffII").unpack_from
    for piece in pieces:
        data, at = rest + piece, 0
        end = len(data)
        while at + 4 <= end:
            size, number = header(data, at)
            if at + size > end:
                break
            if number == 5:
                return
            bodies[number](data, at + 4)
            at += size
        rest = data[at:]


if __name__ == "__main__":
    name = sys.argv[1]
    pieces = chunks(int(sys.argv[2]), 1 if name in ("unpack", "json-feed") else 2)
    {
        "binary": lambda: binary(after_header(pieces), sys.argv[3]),
        "zlib": lambda: binary(inflated(after_header(pieces)), sys.argv[3]),
        "unpack": lambda: unpack_loop(pieces),
        "json-feed": lambda: json_feed_loop(pieces),
        "json": lambda: json_loop(pieces),
        "protobuf": lambda: protobuf_loop(pieces),
    }[name]()
