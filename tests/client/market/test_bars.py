"""The seam of history and live trades, against a server whose bars the test adds up itself."""

import time

import pytest

import dtccli
from dtccli import clock
from dtccli.client.market.bars import Candles
from dtccli.client.streams import stored_bars
from dtccli.model.market import Gap, Trade
from dtccli.model.times import Interval
from tests.support.scripted import SNAPSHOT

HOUR = int(clock.seconds()) // 3600 * 3600 - 3600


class Exchange:
    """Its history is made from its trades at each request, in the wire's prices."""

    def __init__(self, server):
        self.server, self.trades, self.asked = server, [], []
        self.lag, self.shortest = 0, 1
        server.on[800], server.on[101] = self._history, self._subscribe

    def trade(self, *seconds, live=True):
        for each in seconds:
            count = len(self.trades)
            self.trades.append(row := (HOUR + each, 400000 + count * 7 % 11 * 25, count % 5 + 1))
            if live:
                fields = dict(zip(("DateTime", "Price", "Volume"), row, strict=True))
                self.feed.send({"Type": 107, "SymbolID": self.symbol_id} | fields)

    def bars(self, length, trades=None):
        found = {}
        for moment, price, size in self.trades if trades is None else trades:
            found.setdefault(int(moment // length * length), []).append((price, size))
        rows = {start: zip(*own, strict=True) for start, own in found.items()}
        return [(start, p[0], max(p), min(p), p[-1], sum(v)) for start, (p, v) in rows.items()]

    def _subscribe(self, client, request):
        self.feed, self.symbol_id = client, request["SymbolID"]
        client.send(SNAPSHOT | {"SymbolID": self.symbol_id})

    def _history(self, client, request):
        length, ids = request["RecordInterval"], {"RequestID": request["RequestID"]}
        self.asked.append(length)
        if length < self.shortest:
            client.send({"Type": 802, "RejectText": "Not authorized", "RejectReasonCode": 2} | ids)
            return
        names = ("StartDateTime", "OpenPrice", "HighPrice", "LowPrice", "LastPrice", "Volume")
        rows = [
            {"Type": 803, "NumTrades": 2, **ids, **dict(zip(names, bar, strict=True))}
            for bar in self.bars(length, self.trades[: len(self.trades) - self.lag])
            if request["StartDateTime"] <= bar[0] <= (request.get("EndDateTime") or bar[0])
        ]
        end = {"Type": 803, "IsFinalRecord": 1} | ids
        client.send({"Type": 801, "RecordInterval": length} | ids, *rows, end)


@pytest.fixture
def exchange(broker, monkeypatch):
    monkeypatch.setattr("dtccli.client.market.joining.HISTORY_PAUSES", (0.01,))
    monkeypatch.setattr("dtccli.client.market.bars.RETRY", 0.05)
    exchange = Exchange(broker)
    exchange.trade(*range(-900, 430, 7), 430.2, live=False)
    return exchange


@pytest.fixture
def candles(exchange, cleanup):
    services = cleanup.enter_context(
        dtccli.connect(port=exchange.server.port, notify=len)
    )._services
    watch = cleanup.enter_context(services.watch(["ESZ4"], [Trade]))
    return Candles(watch, Interval(300), lambda *asked: stored_bars(services, "ESZ4", *asked))


def until(candles, condition):
    news, deadline = [], time.monotonic() + 20
    while not condition(news):
        assert time.monotonic() < deadline, held(candles)
        news += candles.poll(0.01)
    return news


def held(candles):
    return [
        (
            bar.micros // 10**6,
            *(100 * p for p in (bar.open, bar.high, bar.low, bar.close)),
            bar.volume,
        )
        for bar in candles.timeline.bars
    ]


def settles(candles, exchange):
    expected = exchange.bars(candles.timeline.interval.seconds)
    until(
        candles,
        lambda _: held(candles) == expected and all(map(candles.is_exact, candles.timeline.bars)),
    )


def test_each_trade_counts_once_also_after_a_reconnect_and_at_another_interval(candles, exchange):
    settles(candles, exchange)
    exchange.trade(430.3, live=False)  # as if between the subscription and history's answer
    exchange.trade(430.6, 430.9, 431, 433)
    settles(candles, exchange)
    asked = len(exchange.asked)
    exchange.trade(434, 601)
    (finished,) = until(candles, len)
    assert (finished.micros, len(exchange.asked)) == ((HOUR + 300) * 10**6, asked)
    exchange.trade(*range(602, 1300, 9), 1301.1, live=False)
    exchange.feed.hang_up()
    until(candles, lambda news: any(isinstance(each, Gap) for each in news))
    exchange.trade(1301.5, 1302, 1303)
    settles(candles, exchange)
    for seconds in (60, 45, 3600):
        candles.set_interval(Interval(seconds))
        settles(candles, exchange)


def test_history_that_trails_is_not_trusted_until_it_catches_up(candles, exchange):
    exchange.lag = 40
    until(candles, lambda _: candles.has_history)
    exchange.trade(431, 432)
    until(candles, lambda _: candles.is_behind)
    assert not candles.is_exact(candles.timeline.bars[-1])
    exchange.lag = 0
    settles(candles, exchange)


def test_without_short_bars_the_join_waits_for_the_end_of_the_bar(candles, exchange):
    exchange.shortest = 60
    settles(candles, exchange)
    exchange.trade(430.3, live=False)
    exchange.trade(431, 432)
    until(candles, lambda _: 1 in exchange.asked)
    assert not (candles.error or candles.is_exact(candles.timeline.bars[-1]))
    exchange.trade(601)
    settles(candles, exchange)


def test_refused_history_is_asked_for_once_and_trades_still_count(candles, exchange):
    exchange.shortest, exchange.trades = 10**6, []
    until(candles, lambda _: candles.error)
    exchange.trade(431, 432, 601, 602)
    until(candles, lambda _: held(candles) == exchange.bars(300))
    assert ("Not authorized" in str(candles.error), exchange.asked) == (True, [300])


def test_older_history_comes_when_wanted_and_across_a_weekend(candles, exchange):
    exchange.trades.insert(0, (HOUR - 3 * 86_400, 1_200_000, 1))
    until(candles, lambda _: candles.has_history)
    assert held(candles) == exchange.bars(300)[1:]
    candles.want(100, None)
    until(candles, lambda _: candles.has_oldest)
    assert held(candles) == exchange.bars(300)
