import struct
import threading
from pathlib import Path

import duckdb
import pytest

import dtccli
from dtccli.client.market import bursts
from dtccli.client.market.watch import Watch
from dtccli.files import writing
from dtccli.protocol import messages as m
from dtccli.sim.catalog import front_month
from dtccli.sim.replay.player import open_replay
from tests.support.replays import write_history
from tests.support.results import ENCODINGS, wait_until
from tests.support.scripted import ES, SNAPSHOT
from tests.support.terminal import Terminal

DOWN, UP = {"Type": 100, "Status": 1}, {"Type": 100, "Status": 2}
GOODBYE = {"Type": 5, "Reason": "that is all", "DoNotReconnect": 1}


@pytest.fixture(autouse=True)
def short_pause(monkeypatch):
    monkeypatch.setattr("dtccli.client.market.relay.LIST_PAUSE", 0.1)


def es(number, **fields):
    return ES | {"RequestID": number} | fields


def nq(number, **fields):
    return es(number, Symbol="NQZ4", DisplayPriceMultiplier=1) | fields


def snapshot(number):
    return SNAPSHOT | {"SymbolID": number}


def trade(number, price):
    return {"Type": 107, "SymbolID": number, "Price": price, "Volume": 1, "DateTime": 1.7e9}


def book(number, price):
    marks = {"IsFirstMessageInBatch": 1, "IsLastMessageInBatch": 1}
    return {"Type": 122, "SymbolID": number, "Side": 1, "Price": price, "Quantity": 2, **marks}


def relay(server, *links):
    """What each connection gets, in the same write as its logon. None at the end hangs up."""

    def push(client, _):
        script = links[client.number]
        client.send(server.logon, *filter(None, script))
        if script[-1] is None:
            client.hang_up()

    server.on[1] = push
    return server


def prices(result, key="price"):
    return [(line["symbol"], line[key]) for line in result.lines]


def rows(table, columns):
    query = f"SELECT symbol, {columns} FROM 'out/{table}/**/*.parquet' ORDER BY sequence"
    return duckdb.sql(query).fetchall()


def test_it_sets_the_flag_asks_nothing_and_ignores_what_precedes_a_definition(
    dtc, server, monkeypatch
):
    monkeypatch.setenv("DTC_SYMBOL", "ESZ4")
    server.logon |= {"MarketDataSupported": 0, "SecurityDefinitionsSupported": 0}
    relay(server, [trade(7, 1), es(7), trade(7, 400025), trade(8, 2), nq(8), trade(8, 20000)])
    result = dtc(server, "tape", "--relay", "--count", 2, "--logon-flags", "0x80")
    assert (result.code, prices(result)) == (0, [("ESZ4", 4000.25), ("NQZ4", 20000)])
    assert server.got(1)[0]["Integer_1"] == 0x82
    assert {each["Type"] for each in server.received} <= {6, 1, 3, 5}


@pytest.mark.parametrize("between", [[DOWN, UP], [UP], [], [None]], ids=str)
def test_a_reused_id_keeps_no_price_or_multiplier_and_leaves_a_gap(dtc, server, between):
    before = [es(1), nq(2), snapshot(1), trade(1, 400025), trade(2, 20000), *between]
    stray = [trade(1, 5), trade(2, 5)] * bool(between)
    after = [*stray, nq(1), trade(1, 20001), es(2), trade(2, 400050), GOODBYE]
    relay(server, *([before, after] if None in between else [before + after]))
    dtc(server, "record", "--relay", "--out", "out")
    expected = [("ESZ4", 4000.25), ("NQZ4", 20000), ("NQZ4", 20001), ("ESZ4", 4000.5)]
    assert rows("trades", "price") == expected
    assert [bid for symbol, bid in rows("quotes", "bid") if symbol == "ESZ4"] == [4000, None]
    assert ("NQZ4", 4000) not in rows("quotes", "bid")
    gaps = {symbol for symbol, reason in rows("gaps", "reason") if "logged us off" not in reason}
    assert gaps == ({"ESZ4", "NQZ4"} if between else {"ESZ4"})


def test_an_id_that_passes_to_an_unwanted_symbol_gives_nothing(dtc, server):
    relay(server, [es(1), trade(1, 400000), nq(1), trade(1, 9), es(-2), trade(2**32 - 2, 400025)])
    result = dtc(server, "tape", "ESZ4", "--relay", "--count", 2)
    assert prices(result) == [("ESZ4", 4000), ("ESZ4", 4000.25)]


def test_a_repeated_definition_is_no_gap(dtc, server):
    relay(server, [es(1), snapshot(1), es(1), trade(1, 400000)])
    result = dtc(server, "quote", "--relay", "--count", 2)
    assert (prices(result, "bid"), result.err) == ([("ESZ4", 4000)] * 2, "")


def test_one_name_on_two_exchanges_is_two_symbols(dtc, server):
    relay(server, [es(1, Exchange="CME"), es(2, Exchange="LSE"), trade(1, 100), trade(2, 200)])
    assert prices(dtc(server, "tape", "--relay", "--count", 2)) == [("ESZ4", 1), ("ESZ4-LSE", 2)]


def test_a_symbol_may_appear_after_the_timeout(dtc, server, cleanup):
    relay(server, [es(1), trade(1, 400000)])
    later = threading.Timer(1.5, lambda: server.clients[0].send(nq(2), trade(2, 20000)))
    later.start()
    cleanup.callback(later.cancel)
    result = dtc(server, "tape", "--relay", "--count", 2, "--timeout", 1)
    assert prices(result) == [("ESZ4", 4000), ("NQZ4", 20000)]


COMMANDS = ["quote", "quote --once", "tape --once", "depth", "chart", "record --out out"]


@pytest.mark.parametrize("line", [*COMMANDS, "tape --duration 0.8"])
def test_a_symbol_that_is_not_relayed(dtc, server, line):
    relay(server, [nq(1), es(2), snapshot(1), snapshot(2)])
    result = dtc(server, *line.split(), "ESZ24", "--relay", "--timeout", 1)
    assert (result.code, result.out) == (5, "")
    assert result.err.count("ESZ24 is not relayed. The server relays ESZ4, NQZ4.") == 1


@pytest.mark.parametrize("line", ["quote", "quote --once", "tape --once", "record --out out"])
def test_a_server_that_ignores_the_flag(dtc, server, line):
    relay(server, [es(0), es(110_000_000)])
    result = dtc(server, *line.split(), "--relay", "--timeout", 1)
    assert (result.code, result.out) == (3, "")
    assert "relayed no symbol within 1 s" in result.err


def test_what_is_missing_is_told_and_the_rest_is_shown(dtc, server):
    relay(server, *[[es(1), snapshot(1), nq(2)]] * 4)
    once = dtc(server, "quote", "--relay", "--once", "--format", "json", "--timeout", 1)
    assert (once.code, [each["symbol"] for each in once.json]) == (0, ["ESZ4"])
    assert "relays NQZ4, but sent no data" in once.err
    counted = dtc(server, "quote", "ESZ4", "NOPE", "--relay", "--count", 1)
    assert (counted.code, "NOPE is not relayed" in counted.err) == (0, True)
    for mode in ([], ["--once"]):
        depth = dtc(server, "depth", "ESZ4", "--relay", "--timeout", 1, *mode)
        assert (depth.code, "relays ESZ4, but sent no depth" in depth.err) == (3, True)


def test_a_symbol_that_stays_away_after_an_outage_is_told_of(dtc, server):
    relay(server, [es(1), snapshot(1), DOWN, UP, nq(1), snapshot(1)])
    result = dtc(server, "quote", "ESZ4", "--relay", "--timeout", 1, "--duration", 2.5)
    assert (result.code, len(result.lines)) == (0, 1)
    assert "ESZ4 is no longer relayed" in result.err


def test_dropped_messages_bring_a_new_book(dtc, server):
    dropped, stale = {"Type": 3, "NumDroppedMessages": 4}, book(1, 100)
    relay(server, [es(1), book(1, 400000), dropped, stale], [es(5), book(5, 400025)])
    result = dtc(server, "depth", "ESZ4", "--relay", "--count", 2, "--format", "csv")
    assert [float(row["price"]) for row in result.csv] == [4000, 4000.25]


@pytest.mark.parametrize("named", [[], ["ESZ4"]])
def test_bursts_are_taken_as_columns(dtc, server, monkeypatch, named):
    def definition(number, symbol, multiplier):
        frame = bytearray(256 + 4)
        struct.pack_into("<HHi64s", frame, 0, len(frame), 507, number, symbol)
        struct.pack_into("<f", frame, 156, 0.25)
        struct.pack_into("<f", frame, 256, multiplier)
        return bytes(frame)

    def burst(of_es, of_nq):
        pair = ((of_es, 400025), (of_nq, 20000), (99, 1))
        return (
            b"".join(struct.pack("<HHIH6xddd", 40, 107, n, 1, p, 1, 1.7e9) for n, p in pair) * 300
        )

    def push():
        wait_until(lambda: wanting)
        for of_es, of_nq in ((1, 2), (2, 1)):
            server.clients[0].send(
                struct.pack("<HHi", 8, 100, 2),
                definition(of_es, b"ESZ4", 0.01),
                definition(of_nq, b"NQZ4", 1),
                burst(of_es, of_nq),
            )

    wanting, taken = [], []
    allow, take = Watch.allow_columns, bursts.apply_burst
    monkeypatch.setattr(Watch, "allow_columns", lambda w: wanting.append(allow(w)))
    monkeypatch.setattr(bursts, "apply_burst", lambda *a: (taken.append(take(*a)), taken[-1])[1])
    server.speak_binary()
    threading.Thread(target=push, daemon=True).start()
    expected = [("ESZ4", 4000.25), ("NQZ4", 20000)][: 2 - len(named)] * 600
    result = dtc(server, "tape", *named, "--relay", "--count", len(expected))
    assert (prices(result), any(taken)) == (expected, True)


def test_scaled_and_unscaled_prices_are_not_recorded_together(dtc, server):
    stub = es(1, MinPriceIncrement=0, DisplayPriceMultiplier=1)
    relay(server, [stub, trade(1, 400000), es(1), trade(1, 400025), nq(2), trade(2, 20000)])
    result = dtc(server, "record", "--relay", "--out", "out", "--duration", 1.5)
    assert (result.code, "ESZ4 is no longer recorded" in result.err) == (5, True)
    assert rows("trades", "price") == [("ESZ4", 400000), ("NQZ4", 20000)]


def test_a_late_symbol_that_another_is_writing_does_not_stop_the_recording(dtc, server):
    def push():
        wait_until(lambda: Path("out/trades").exists())
        server.clients[0].send(nq(2), trade(2, 20000), trade(1, 400025), GOODBYE)

    relay(server, [es(1), trade(1, 400000)], [nq(1), trade(1, 20000)])
    threading.Thread(target=push, daemon=True).start()
    with writing(Path("out/symbol=NQZ4")):
        late = dtc(server, "record", "--relay", "--out", "out", "--flush", 0.05)
        at_once = dtc(server, "record", "--relay", "--out", "out")
    assert "NQZ4 is left out: another dtc is writing" in late.err
    assert (at_once.code, rows("trades", "price")) == (1, [("ESZ4", 4000), ("ESZ4", 4000.25)])


def test_orders_never_go_over_a_relay(dtc, server):
    refused = dtc(server, "depth", "ESZ4", "--trade", "--relay")
    assert (refused.code, "carries no orders" in refused.err, server.clients) == (2, True, [])
    with dtccli.connect(port=server.port) as client, client._services.relay([]) as services:
        with pytest.raises(dtccli.DtcError, match="no orders"):
            dtccli.Client(services).positions()
        with pytest.raises(dtccli.DtcError, match="no requests"):
            services.connection.send(m.TradeAccountsRequest())


def test_the_shell_keeps_its_own_connection(dtc, sim, monkeypatch):
    # Only a pause ends a relay's list of symbols, and a busy simulator must not make one.
    monkeypatch.setattr("dtccli.client.market.relay.LIST_PAUSE", 4)
    lines = "use NQZ4; quote --relay --once; quote --once; accounts"
    result = dtc(sim, "--format", "jsonl", "shell", "-c", lines)
    shown = [line.get("symbol") or line["account"] for line in result.lines]
    assert shown == ["ESZ4", "NQZ4", "CLZ4", "ZNZ4", "EURUSD", front_month("ES"), "NQZ4", "Sim1"]


def test_the_data_profile_relays_under_our_names(dtc, server, config, closed_port):
    config.write_text(
        f'[profiles.own]\nport = {closed_port}\ndata_profile = "feed"\n'
        f'data_symbols = {{ NQZ4 = "ESZ4" }}\n[profiles.feed]\nport = {server.port}\n'
    )
    relay(server, [es(1), nq(2), trade(1, 400000), trade(2, 20000)])
    result = dtc("--profile", "own", "tape", "--relay", "--count", 2)
    assert prices(result) == [("NQZ4", 4000), ("NQZ4-relayed", 20000)]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_simulator_relays_the_book_that_it_serves(dtc, start_sim, encoding):
    sim = start_sim(clock=lambda: 1_730_470_000_000_000)
    line = sim, "--encoding", encoding, "depth", "ESZ4", "--once", "--format", "json"
    assert dtc(*line, "--relay").json == dtc(*line).json


def test_the_simulator_does_not_relay_what_it_refuses(dtc, start_sim):
    sim = start_sim(quirks=["quotes-refused"])
    result = dtc(sim, "quote", "--relay", "--once", "--format", "json")
    assert (result.code, [each["symbol"] for each in result.json]) == (5, ["EURUSD"])


def test_a_replay_is_relayed(dtc, start_sim):
    ticks = write_history([(0, 5900.0, 1.0), (0.1, 5900.25, 2.0), (0.2, 5900.5, 1.0)])
    sim = start_sim(source=open_replay([ticks], lambda line: None))
    result = dtc(sim, "tape", "--relay", "--count", 3)
    assert prices(result) == [("ESZ4", 5900), ("ESZ4", 5900.25), ("ESZ4", 5900.5)]


@pytest.mark.parametrize("command", ["quote", "tape"])
def test_screens_wait_and_then_grow(server, command):
    with Terminal("--port", server.port, command, "--relay", "--timeout", 30) as terminal:
        terminal.wait_for("WAITING")
        server.clients[0].send(es(1), trade(1, 400025), nq(2), trade(2, 20000))
        terminal.wait_for(lambda: "4000.25" in terminal.text and "20000.00" in terminal.text)
        assert all(word in terminal.text for word in ("ESZ4", "NQZ4", "relay"))


def test_the_ladder_does_not_pretend_to_know_the_account(server):
    relay(server, [es(1), book(1, 400025)])
    with Terminal("--port", server.port, "depth", "ESZ4", "--relay") as terminal:
        terminal.wait_for("4000.25")
        assert "SELL" not in terminal.text and "are not shown" in terminal.text
    assert {each["Type"] for each in server.received} <= {6, 1, 3, 5}


@pytest.mark.parametrize("named", [[], ["ESZ4", "NQZ4"]])
def test_once_tells_of_a_silent_symbol_once(dtc, server, named):
    relay(server, [es(1), nq(2), snapshot(1)])
    result = dtc(server, "quote", *named, "--relay", "--once", "--timeout", 0.5)
    assert "ESZ4" in result.out
    assert sum("NQZ4" in line for line in result.err.splitlines()) == 1
