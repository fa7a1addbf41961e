import itertools
import time

import pytest

import dtccli
from dtccli.client.market import backlog
from tests.support.results import wait_until
from tests.support.scripted import ES, SNAPSHOT


def trade(number, **fields):
    return {
        "Type": 107,
        "Price": 400000,
        "Volume": 1,
        "AtBidOrAsk": 1,
        "DateTime": 1.7e9 + number,
    } | fields


def level(price, side=1):
    marks = {"IsFirstMessageInBatch": 1, "IsLastMessageInBatch": 1}
    return {"Type": 122, "Side": side, "Price": price, "Quantity": 2, "NumOrders": 1, **marks}


def then_hang_up(server, number, *replies):
    server.answer(number, *replies)
    answer = server.on[number]
    server.on[number] = lambda client, request: (answer(client, request), client.hang_up())


def test_a_server_without_definitions_still_gives_quotes(dtc, broker):
    broker.logon["SecurityDefinitionsSupported"] = 0
    result = dtc(broker, "quote", "ESZ4", "--once", "--format", "json")
    assert (result.json["bid"], broker.got(506)) == (400000, [])
    assert "may be unscaled" in result.err


def test_one_rejected_symbol_does_not_stop_the_rest(dtc, sim):
    streamed = dtc(sim, "quote", "NOPE", "ESZ4", "--duration", "1")
    assert (streamed.code, {line["symbol"] for line in streamed.lines}) == (0, {"ESZ4"})
    assert "NOPE: Unknown symbol" in streamed.err
    once = dtc(sim, "quote", "NOPE", "ESZ4", "--once", "--format", "json")
    assert (once.code, len(once.json)) == (5, 1)


@pytest.mark.parametrize("mode", [["--once"], []])
def test_silence_brings_a_suggestion_and_no_substitution(dtc, broker, mode):
    broker.answer(506, {"Type": 507, "Symbol": "ESZ4", "IsFinalMessage": 1})
    broker.answer(504, ES | {"Symbol": "ESZ24_FUT_CME"})
    broker.answer(101)
    result = dtc(broker, "quote", "ESZ4", "--timeout", "1", *mode)
    assert (result.code, {request["Symbol"] for request in broker.got(101)}) == (3, {"ESZ4"})
    assert "spells it ESZ24_FUT_CME" in result.err


def test_definitions_refused_in_a_burst_are_asked_for_one_by_one(dtc, broker):
    def answer(client, request):
        in_burst = len(broker.got(506)) in (2, 3)
        client.send(
            {"Type": 509, "RejectText": "Too fast"}
            if in_burst
            else ES | {"RequestID": request["RequestID"]}
        )

    broker.on[506] = answer
    assert [
        quote["bid"]
        for quote in dtc(broker, "quote", "A", "B", "C", "--once", "--format", "json").json
    ] == [4000] * 3


def test_a_lost_link_is_reconnected_and_the_book_rebuilt(dtc, broker):
    def answer(client, request):
        client.send(level(400000 + 100 * client.number) | {"SymbolID": request["SymbolID"]})
        if client.number == 0:
            client.hang_up()

    broker.on[102] = answer
    result = dtc(broker, "depth", "ESZ4", "--count", "2")
    assert [book["bids"] for book in result.lines] == [
        [{"price": price, "size": 2, "orders": 1}] for price in (4000, 4001)
    ]
    assert "gap in ESZ4" in result.err


def test_when_it_must_not_reconnect(dtc, broker):
    then_hang_up(broker, 101, SNAPSHOT, trade(1))
    result = dtc(broker, "tape", "ESZ4", "--no-reconnect")
    assert (result.code, len(result.lines), len(broker.clients)) == (3, 1, 1)
    broker.answer(101, SNAPSHOT, {"Type": 5, "Reason": "Logged on elsewhere", "DoNotReconnect": 1})
    result = dtc(broker, "quote", "ESZ4")
    assert (result.code, len(broker.clients)) == (3, 2)
    assert "Logged on elsewhere" in result.err
    broker.on[101] = lambda client, _: (broker.logon.update(Result=2), client.hang_up())
    assert (dtc(broker, "quote", "ESZ4").code, len(broker.clients)) == (4, 4)


@pytest.mark.parametrize("flag", [0, 1])
def test_resubscribing_when_the_feed_returns_follows_the_logon_flag(dtc, broker, flag):
    broker.logon["ResubscribeWhenMarketDataFeedAvailable"] = flag
    outage = [{"Type": 100, "Status": 1}, {"Type": 100, "Status": 2}]
    broker.on[101] = lambda client, request: client.send(
        SNAPSHOT | {"SymbolID": request["SymbolID"]}, *outage * (len(broker.got(101)) == 1)
    )
    result = dtc(broker, "quote", "ESZ4", "--duration", "1.5")
    assert len(result.lines) == 1 + flag
    assert "unavailable" in result.err


def test_what_the_server_loses_is_reported(dtc, broker):
    broker.answer(101, SNAPSHOT, {"Type": 3, "NumDroppedMessages": 12}, {"Type": 116, "Status": 1})
    said = dtc(broker, "quote", "ESZ4", "--duration", "1.5").err
    assert all(
        words in said
        for words in ("12 dropped", "the server dropped messages", "feed for ESZ4 is unavailable")
    )


def test_quotes_subscribe_to_depth_where_it_carries_the_touch(dtc, broker):
    broker.logon["MarketDepthUpdatesBestBidAndAsk"] = 1
    broker.answer(102, level(399900))
    assert dtc(broker, "quote", "ESZ4", "--count", "2").lines[1]["bid"] == 3999


def test_a_slow_consumer_loses_nothing_silently(broker, monkeypatch):
    monkeypatch.setattr(backlog, "CAPACITY", 100)
    monkeypatch.setattr(backlog, "MAX_STALL", 0.05)
    broker.answer(101, *map(trade, range(20_000)))
    with (
        dtccli.connect(port=broker.port) as client,
        client._services.watch(["ESZ4"], [dtccli.Trade]) as watch,
    ):
        wait_until(lambda: client._services.connection.messages_received > 20_000)
        time.sleep(0.1)
        *trades, gap = watch.finish()
    assert len(trades) < 2000
    assert (gap.start.timestamp(), gap.end.timestamp()) == (1.7e9 + len(trades), 1.7e9 + 19_999)


def test_watchers_share_one_subscription(sim):
    with dtccli.connect(port=sim.port) as client:
        stream = client.quotes("ESZ4")
        next(stream)
        assert client.quote("ESZ4").bid and len(client.depth("ESZ4", 3).asks) == 3
        assert len(list(itertools.islice(stream, 3))) == 3
        stream.close()


def test_the_machine_formats(dtc, broker):
    broker.answer(101, SNAPSHOT, trade(1), trade(2, Volume=9, AtBidOrAsk=2))
    broker.answer(102, level(400025, side=2))
    expected = {
        "symbol": "ESZ4",
        "time": "2023-11-14T22:13:22Z",
        "price": 4000,
        "size": 9,
        "side": "buy",
    }
    assert (
        dtc(broker, "tape", "ESZ4", "--min-size", "5", "--once", "--format", "json").json
        == expected
    )
    assert dtc(broker, "tape", "ESZ4", "--count", "2", "--format", "json").json[1] == expected
    assert [
        row["side"] for row in dtc(broker, "tape", "ESZ4", "--count", "2", "--format", "csv").csv
    ] == ["sell", "buy"]
    assert (
        dtc(broker, "depth", "ESZ4", "--once", "--format", "json").json["asks"][0]["price"]
        == 4000.25
    )
    assert dtc(broker, "depth", "ESZ4", "--once", "--format", "csv").csv[0]["side"] == "ask"
    assert "4000.25" in dtc(broker, "depth", "ESZ4", "--once").out
    assert "4000.00" in dtc(broker, "quote", "ESZ4", "--count", "1", "--format", "table").out


def test_a_late_definition_still_scales_the_quote_but_is_not_waited_for_by_a_recording(dtc, broker):
    broker.answer(506)
    snapshot = broker.on[101]
    broker.on[101] = lambda client, request: (
        client.send(ES | {"RequestID": broker.got(506)[-1]["RequestID"]}),
        snapshot(client, request),
    )
    assert (
        dtc(broker, "quote", "ESZ4", "--once", "--format", "json", "--timeout", "1").json["bid"]
        == 4000
    )
    assert dtc(broker, "record", "ESZ4", "--out", "live", "--timeout", "1").code == 3


def test_a_straggler_does_not_end_an_outage(broker):
    broker.answer(101, SNAPSHOT, {"Type": 100, "Status": 1}, trade(1))
    with (
        dtccli.connect(port=broker.port) as client,
        client._services.watch(["ESZ4"], [dtccli.Trade]) as watch,
    ):
        watch.first(bool)
        assert watch.tickers["ESZ4"].in_gap


def test_an_update_in_flight_is_not_taken_for_the_new_book(dtc, broker):
    in_flight = {"Type": 106, "Side": 1, "Price": 399000, "Quantity": 1, "UpdateType": 1}

    def answer(client, request):
        first = len(broker.got(102)) == 1
        replies = (
            [level(400000), {"Type": 3, "NumDroppedMessages": 1}, in_flight]
            if first
            else [level(400100)]
        )
        if request["RequestAction"] == 1:
            client.send(*(reply | {"SymbolID": request["SymbolID"]} for reply in replies))

    broker.on[102] = answer
    assert [
        book["bids"][0]["price"] for book in dtc(broker, "depth", "ESZ4", "--count", "2").lines
    ] == [4000, 4001]
