"""A finding blames the right thing: a known habit, the user's set-up, or the real fault."""

import asyncio
import json
import zlib
from pathlib import Path

import pytest

from dtccli.config.settings import Settings
from dtccli.conform import runner
from dtccli.conform.frames import FrameReader
from dtccli.conform.judging import Broken
from dtccli.conform.sections import heartbeats
from dtccli.conform.server import ServerUnderTest
from dtccli.conform.swaps import swapped_fields
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from tests.support.clock import MIDDAY
from tests.support.faulty.server import (
    Fault,
    answers,
    changed,
    goes_deaf,
    handles,
    ignores,
    misreads,
    only_answers_heartbeats,
    replies,
    sets,
    unpadded,
)
from tests.support.faulty.table import (
    FAULTS,
    Ask,
    Bar,
    Define,
    Header,
    Level,
    Quote,
    Snapshot,
    and_trade,
    is_unknown,
)

pytestmark = pytest.mark.clock(MIDDAY)  # the test order is a day order
ES = ("--symbol", "ESZ4")
BRIEFLY = ("--timeout", 0.05)
"""The probe runs in lockstep with the server, so a good answer is in time however slow it is."""


def broken(result):
    return {row["id"]: row for row in result.json if row["status"] in ("fail", "warn")}


def causes(result):
    return {name: (row["status"], row["cause"]) for name, row in broken(result).items()}


def row_of(result, name):
    return next(row for row in result.json if row["id"] == name)


def stub(request):
    return [m.SecurityDefinitionResponse(request.RequestID, request.Symbol, IsFinalMessage=1)]


def test_sierra_charts_silence_keeps_its_status_and_is_called_known(conform, start):
    server = start(ignores((Define, m.MarketDataRequest, m.MarketDepthRequest, Ask), is_unknown))
    names = ["symbols.11", "market_data.18", "depth.18", "history.25"]
    result = conform(server, *ES, *BRIEFLY, "--junit", "out.xml", "--only", *names)
    assert (causes(result), result.code) == (dict.fromkeys(names, ("fail", "known")), 5)
    assert f"Known of Sierra Chart, and dtc copes: {', '.join(names)}" in result.err
    assert Path("out.xml").read_text("utf-8").count("Sierra Chart is known to do this") == 8


def test_the_table_sets_what_is_known_apart_from_the_rest(conform, start):
    refusal = answers(
        m.MarketDataRequest,
        lambda one: [m.MarketDataReject(one.SymbolID, "Market data request not allowed")],
    )
    server = start(refusal & FAULTS["logon.6"])
    out = conform(server, *ES, "--only", "market_data.2", "logon.6", form="table").out
    assert "  known     Sierra Chart is known to do this" in out
    assert out.splitlines()[-3:-1] == [
        "Known of Sierra Chart, and dtc copes: market_data.2",
        "Neither known of Sierra Chart nor traced to your set-up: logon.6",
    ]


def test_sierra_charts_sparse_updates_are_called_known(conform, start_sim):
    server = start_sim(quirks=["pending-open-first", "sparse-updates"])
    names = ["orders.16", "orders.19", "orders.28"]
    result = conform(server, *ES, "--trade", "--yes", "--only", *names)
    assert causes(result) == dict.fromkeys(names, ("fail", "known"))


def test_sierra_charts_stub_and_snapshot_of_zeros_are_called_known(conform, start_sim):
    server = start_sim(quirks=["stub-definitions", "zero-quotes"])
    result = conform(server, *ES, "--only", "symbols.12", "market_data.6")
    assert causes(result) == dict.fromkeys(["symbols.12", "market_data.6"], ("warn", "known"))


@pytest.mark.parametrize(("pace", "cause"), [(10.0, "known"), (20.0, "")])
def test_only_sierra_charts_own_heartbeat_pace_is_called_known(pace, cause):
    settings = Settings(heartbeat=5)
    server = ServerUnderTest(settings, runner.waits_for(settings), print)
    seen = heartbeats.Idle([m.Heartbeat()] * 2, pace, 25, "", only_answers=False, is_flood=False)
    server.observed[heartbeats.idle] = seen
    with pytest.raises(Broken) as breach:
        heartbeats.paced.check(server)
    assert breach.value.note.cause == cause


def test_silence_that_kills_the_connection_is_not_called_known(conform, start):
    result = conform(start(goes_deaf(Define, is_unknown)), *ES, *BRIEFLY, "--only", "symbols.11")
    assert causes(result) == {"symbols.11": ("fail", "")}


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("ESZ24", 'This server spells it "ESZ4".'),
        ("EURUSd", 'This server spells it "EURUSD".'),
        ("FOO", "`dtc symbols search` finds its spelling."),
    ],
)
def test_a_misspelt_symbol_is_the_only_finding(conform, start, typed, advice):
    def is_typed(request):
        return request.Symbol == typed

    server = start(answers(Define, stub, is_typed) & misreads(m.MarketDataRequest, Symbol=""))
    only = ["symbols.7", "market_data.4", "depth.4", "history.3"]
    result = conform(server, "--symbol", typed, "--only", *only)
    assert causes(result) == {"symbols.2": ("warn", "setup")}
    assert advice in row_of(result, "symbols.2")["note"]
    assert [row_of(result, name)["status"] for name in only] == ["skip"] * 4
    assert "Check your set-up: symbols.2" in result.err


def test_a_stub_for_a_symbol_that_has_quotes_is_no_misspelling(conform, start):
    result = conform(start(answers(Define, stub)), *ES, "--only", "symbols.7", "market_data.4")
    assert causes(result) == {"symbols.7": ("warn", "")}
    assert row_of(result, "market_data.4")["status"] == "pass"


def test_a_closed_history_port_is_the_set_up(conform, start, closed_port):
    result = conform(start(), *ES, "--history-port", closed_port, "--only", "history.1")
    assert causes(result) == {"history.1": ("fail", "setup")}


def test_history_gets_the_wait_of_dtc_history(conform, start, monkeypatch):
    def later(session, request):
        reject = m.HistoricalPriceDataReject(request.RequestID, "No")
        asyncio.get_running_loop().call_later(0.2, session.send, reject)

    waits = runner.waits_for(Settings())
    assert (waits.answer, waits.download) == (10, 120)
    monkeypatch.setattr(runner, "waits_for", lambda settings: waits._replace(answer=0.01, settle=0))
    assert conform(start(handles(Ask, later)), *ES, "--only", "history.1").code == 0


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        (goes_deaf(m.ExchangeListRequest), {"symbols.13"}),
        (goes_deaf(m.MarketDepthRequest) & sets(m.LogonResponse, MarketDepthIsSupported=0), set()),
        (goes_deaf(m.MarketDataRequest, lambda request: request.RequestAction == 2), set()),
    ],
)
def test_a_connection_that_went_deaf_is_replaced(conform, start, fault, found):
    only = ["symbols.1", "symbols.13", "market_data.1", "depth.20", "accounts.18", "framing.6"]
    result = conform(start(fault & FAULTS["accounts.18"]), *ES, *BRIEFLY, "--only", *only)
    assert broken(result).keys() == found | {"accounts.18", "framing.6"}
    assert "stops reading: after" in result.err


def test_a_burst_that_is_rejected_without_an_id_was_read(conform, start):
    def is_in_burst(request):
        return any(isinstance(each, m.Heartbeat) for each in server.services.requests[-2:])

    server = start(answers(Define, lambda _: [m.SecurityDefinitionReject(0, "Slow")], is_in_burst))
    row = row_of(conform(server, *ES, "--only", "framing.2"), "framing.2")
    assert (row["status"], row["got"][:14]) == ("pass", "both were read")


def test_heartbeats_that_only_answer_are_noticed(conform, start, monkeypatch):
    monkeypatch.setattr("dtccli.conform.sections.heartbeats._SLACK", 0.05)  # to wait less
    result = conform(start(only_answers_heartbeats()), *BRIEFLY, "--only", "heartbeats.2")
    assert "only in answer" in broken(result)["heartbeats.2"]["got"]
    assert "heartbeats: only in answer" in result.err


@pytest.mark.parametrize("flags", ["", "--no-negotiate"])
@pytest.mark.parametrize("end", [b"\0", b"\n"])
def test_an_unasked_response_in_json_is_named(conform, start, flags, end):
    greeting = json.dumps({"Type": "ENCODING_RESPONSE", "Encoding": "JSON"}).encode() + end
    server = start(Fault(on_connect=lambda session: session._write(greeting)))
    only = ["negotiation.2", "framing.10"]
    found = broken(conform(server, *BRIEFLY, "--encoding", "json", *flags.split(), "--only", *only))
    assert all("EncodingResponse (7)" in found[name]["got"] for name in only)


SOUND = Snapshot(1, BidPrice=590000, AskPrice=590025, BidQuantity=7, AskQuantity=5)
SWAPPED = Snapshot(1, BidPrice=7, AskPrice=5, BidQuantity=590000, AskQuantity=590025)


@pytest.mark.parametrize(
    ("snapshot", "is_swapped"),
    [
        (changed(SWAPPED, SessionHighPrice=591000), True),
        (changed(SWAPPED, LastTradePrice=1, LastTradeVolume=590000), True),
        (changed(SOUND, AskPrice=7, AskQuantity=5, BidQuantity=590025), True),
        (changed(SOUND, SessionHighPrice=591000, BidQuantity=500, AskQuantity=501), False),
        (changed(SOUND, BidQuantity=500, AskQuantity=501, LastTradeVolume=500), False),
        (Snapshot(1, BidPrice=5, AskPrice=10, BidQuantity=100, AskQuantity=100), False),
    ],
)
def test_swapped_prices_and_sizes_are_recognised(snapshot, is_swapped):
    assert bool(swapped_fields(snapshot)) == is_swapped


def test_a_swap_is_named_once(conform, start):
    server = start(
        sets(
            Snapshot,
            BidPrice=7,
            AskPrice=5,
            BidQuantity=lambda first: first.BidPrice,
            AskQuantity=lambda first: first.AskPrice,
        )
    )
    found = broken(conform(server, *ES, "--only", "market_data.4,market_data.8,market_data.9"))
    assert list(found) == ["market_data.4"]
    assert "prices and sizes are swapped" in found["market_data.4"]["got"]


@pytest.mark.parametrize("keeps_size", [False, True])
def test_an_order_update_without_padding_is_named(conform, start, keeps_size):
    server = start(unpadded(m.OrderUpdate, keeps_size=keeps_size))
    found = broken(conform(server, *ES, "--only", "orders.7", "framing.8"))
    assert list(found) == ["framing.8", "orders.1"]
    assert all(
        "OrderUpdate (301) is laid out without padding" in row["got"] for row in found.values()
    )


@pytest.mark.parametrize("piece", [1, 5, 1000])
@pytest.mark.parametrize("encoding", [Encoding.BINARY, Encoding.JSON])
def test_a_plain_logoff_may_follow_a_flushed_stream(encoding, piece):
    messages = [Header(1, 60, 1), Bar(1, 1_700_000_000), Bar(1, IsFinalRecord=1), m.Logoff("done")]
    header, *records, logoff = (encode(each, encoding) for each in messages)
    stream = zlib.compressobj()
    flushed = [stream.compress(each) + stream.flush(zlib.Z_SYNC_FLUSH) for each in records]
    data = header + b"".join(flushed) + logoff
    reader = FrameReader(encoding)
    pieces = [data[at : at + piece] for at in range(0, len(data), piece)]
    assert [frame.message for each in pieces for frame in reader.feed(each)] == messages


@pytest.mark.parametrize("way", ["hang up", "refuse"])
def test_a_server_that_is_late_to_free_its_one_place_passes(conform, start, way):
    def is_busy(_):
        return server.services.connections % 2 == 0

    refusal = answers(m.LogonRequest, lambda _: [m.LogonResponse(Result=2)], is_busy)
    hang_up = handles(m.EncodingRequest, lambda session, _: session.close(), is_busy)
    server = start(refusal if way == "refuse" else hang_up)
    result = conform(server, *ES, "--only", "history.2", "negotiation.9", "framing.7")
    assert {row["status"] for row in result.json} == {"pass"}


def with_swapped_quote(first):
    return [first, Quote(first.SymbolID, 25, first.BidPrice, 50, first.AskPrice)]


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (replies(Snapshot, with_swapped_quote), ["market_data.8", "market_data.9"]),
        (and_trade(Price=25, Volume=lambda trade: trade.Price), ["market_data.10"]),
        (sets(Level, Price=lambda one: one.Quantity, Quantity=lambda one: one.Price), ["depth.4"]),
    ],
)
def test_a_swap_in_an_update_or_in_the_book_is_named(conform, start, fault, named):
    only = "market_data.8,market_data.9,market_data.10,depth.8,depth.9,depth.10"
    found = broken(conform(start(fault), *ES, "--only", only))
    assert list(found) == named
    assert all("prices and sizes are swapped" in row["got"] for row in found.values())


def test_a_misspelt_account_is_the_set_up(conform, start):
    result = conform(start(), *ES, "--account", "Sim7", "--only", "orders.10")
    assert causes(result) == {"orders.10": ("warn", "setup")}
