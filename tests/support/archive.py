"""History for a scripted server, packed by hand."""

import json
import struct
import zlib

T0 = 1_730_419_200  # 2024-11-01T00:00:00Z
NAMES = (
    "StartDateTime",
    "OpenPrice",
    "HighPrice",
    "LowPrice",
    "LastPrice",
    "Volume",
    "NumTrades",
    "BidVolume",
    "AskVolume",
)


def bar(seconds, close=10.5, open=10.0, high=11.0, low=9.0, trades=4):
    return (round((T0 + seconds) * 1e6), open, high, low, close, 7.0, trades, 3.0, 4.0)


def tick(seconds, price=10.0, bid_volume=0.0, ask_volume=1.0, open=0.0):
    return (round((T0 + seconds) * 1e6), open, 10.0, 9.75, price, 1.0, 1, bid_volume, ask_volume)


def packed(row, final=0, request_id=1):
    return struct.pack("<HHiq5dI4x2dB7x", 88, 803, request_id, *row, final)


def as_json(row, final=0):
    named = {
        "Type": 803,
        "RequestID": 1,
        **dict(zip(NAMES, row, strict=True)),
        "IsFinalRecord": final,
    }
    return json.dumps(named, separators=(",", ":")).encode() + b"\0"


def header(interval=0, compressed=0, empty=0):
    return struct.pack("<HHiiBB2xf", 20, 801, 1, interval, compressed, empty, 0)


def reject(text, code=2, retry=0):
    return struct.pack("<HHi96shH", 108, 802, 1, text.encode(), code, retry)


FINAL = packed((0,) * 9, final=1)


class Archive:
    """Serves `rows` from the requested start. Each entry of `cuts` drops one connection early."""

    def __init__(self, server):
        self.server, self.port = server, server.port
        self.rows, self.cuts, self.compressed, self.stalls = [], [], False, False
        server.speak_binary()
        server.on[800] = self._serve

    @property
    def requests(self):
        return self.server.got(800)

    def reply(self, *chunks):
        self.server.on[800] = lambda client, _: client.send(*chunks)

    def _serve(self, client, request):
        rows = [row for row in self.rows if row[0] >= request["StartDateTime"] * 10**6]
        cut = self.cuts.pop(0) if self.cuts else None
        body = b"".join(map(packed, rows)) + FINAL
        body = body if cut is None else body[: int(cut * 88)]
        if self.compressed:
            packer = zlib.compressobj()
            body = packer.compress(body) + packer.flush(zlib.Z_SYNC_FLUSH)
        client.send(header(request["RecordInterval"], self.compressed), body)
        if cut is not None and not self.stalls:
            client.hang_up()
