"""What clients that others wrote need of the simulator."""

import json
import socket
import struct
import zlib

import pytest
from websockets.sync.client import connect

from tests.support.archive import T0


def first_record(sim):
    """The start of the compressed answer, and the time in its first record."""
    request = struct.pack("<HHi64s16si4xqqIB3x", 120, 800, 1, b"ESZ4", b"", 60, T0, T0 + 60, 0, 1)
    with socket.create_connection(("127.0.0.1", sim.port), 10) as link, link.makefile("rb") as read:
        link.sendall(struct.pack("<HHi", 8, 1, 8) + request)
        for _ in ("logon response", "history header"):
            read.read(struct.unpack("<H", read.read(2))[0] - 2)
        inflater, start = zlib.decompressobj(), read.read(2)
        rows = inflater.decompress(start)
        while not inflater.eof:
            rows += inflater.decompress(read.read(1) or b"cut short")
    return start, struct.unpack_from("<q", rows, 8)[0]


def test_zlib_starts_as_at_the_default_level(sim):
    assert first_record(sim) == (b"\x78\x9c", T0 * 10**6)


def test_history_times_in_seconds(dtc, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "dtccli.sim.server.Simulator.wait", lambda sim: seen.append(first_record(sim))
    )
    assert dtc("sim", "--port", "0", "--history-times", "seconds").code == 0
    assert seen == [(b"\x78\x9c", T0)]


def test_bare_websocket_objects_are_answered_in_kind(sim):
    with connect(f"ws://127.0.0.1:{sim.port}/", proxy=None) as peer:
        peer.send('{"Type":1}')
        assert json.loads(peer.recv(10))["Result"] == 1
        peer.send('{"Type":500,"RequestID":1}')
        answers = (json.loads(peer.recv(10)) for _ in range(9))
        names = (each["Exchange"] for each in answers if each["Type"] == 501)
        assert [next(names), next(names)] == ["CME", "CBOT"]


@pytest.mark.parametrize("symbol", ["ESH21-CME", "ESM20_FUT_CME", "ESZ6.CME", "F.US.MESZ25"])
def test_sierra_charts_spellings(dtc, sim, symbol):
    assert dtc(sim, "quote", symbol, "--once", "--format", "json").json["bid"] > 5000
    assert (
        dtc(sim, "buy", "1", symbol, "--market", "-y", "--format", "json").json["symbol"] == symbol
    )


def test_but_not_on_another_exchange(dtc, sim):
    assert dtc(sim, "symbols", "info", "ESH21-CBOT").code == 5
