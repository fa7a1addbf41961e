"""What clients that others wrote need of the simulator."""

import json
import socket
import struct
import zlib

import pytest
from websockets.sync.client import connect

from dtccli.protocol import messages as m
from dtccli.protocol.fields import type_of
from tests.support.archive import T0
from tests.support.replays import Played, at, write_history
from tests.support.results import ENCODINGS
from tests.support.wireclient import WireClient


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


def test_objects_that_end_in_nul_get_a_frame_each(sim):
    with connect(f"ws://127.0.0.1:{sim.port}/", proxy=None) as peer:
        peer.send('{"Type":1}\0{"Type":500,"RequestID":1}\0')
        frames = [peer.recv(10) for _ in range(4)]
    assert all(frame.endswith("\0") for frame in frames)
    assert [json.loads(frame[:-1])["Type"] for frame in frames] == [2, 501, 501, 501]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_like_sierra_chart_trades_are_112_and_quotes_117(cleanup, encoding):
    rows = [(0, 1.085, 2, "buy", 1.08499, 1.085), (1.5, 1.0851, 3, "sell", 1.0851, 1.08511)]
    sim = cleanup.enter_context(Played(write_history(rows, "EURUSD"), quirks=["sierra-chart"]))
    wire = cleanup.enter_context(WireClient(sim, encoding))
    wire.ask(m.MarketDataRequest(1, 7, "EURUSD"))
    sim.wait_for(3)
    latest = {type_of(type(each)): each for each in wire.ask()}
    assert not {107, 108} & latest.keys()
    trade = latest[112]
    assert (trade.SymbolID, trade.Volume, trade.DateTime) == (7, 3, at(1) // 10**6)
    assert (trade.Price, latest[117].AskPrice) == pytest.approx((1.0851, 1.08511))


@pytest.mark.parametrize("symbol", ["ESH21-CME", "ESM20_FUT_CME", "ESZ6.CME", "F.US.MESZ25"])
def test_sierra_charts_spellings(dtc, sim, symbol):
    assert dtc(sim, "quote", symbol, "--once", "--format", "json").json["bid"] > 5000
    assert (
        dtc(sim, "buy", "1", symbol, "--market", "-y", "--format", "json").json["symbol"] == symbol
    )


def test_but_not_on_another_exchange(dtc, sim):
    assert dtc(sim, "symbols", "info", "ESH21-CBOT").code == 5
