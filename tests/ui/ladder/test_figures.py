"""What the ladder shows: orders, profit, the day's result and the volume."""

import re
from decimal import Decimal

import numpy as np
import pytest

from dtccli import clock
from dtccli.model.dayresult import DayResult
from dtccli.model.market import Level
from dtccli.model.updates import TradeColumns
from dtccli.ui.glyphs import glyphs
from dtccli.ui.ladder.rungs import WAITING, OrderLabel, Rung, layout_for, rung_lines
from dtccli.ui.ladder.view import _day
from dtccli.ui.ladder.volume import merged_trades
from tests.support.book import Book
from tests.support.broker import batch
from tests.support.clock import MIDDAY
from tests.support.ladder import LadderDriver, Quotes


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ([("buy", 2, "LMT"), ("sell", 1, "STP")], "2 LMT 1.00 1 STP"),
        ([("sell", 1, "STP"), ("sell", 2, "STP")], "1.00 3 STP"),
        ([("sell", 1, "STP"), ("sell", 2, "STP", WAITING)], "1.00 2 orders"),
        ([("buy", 1234567, "LMT")], "LMT 1.00"),
    ],
)
def test_a_label_is_never_cut(labels, words):
    labels = [OrderLabel(side, Decimal(quantity), *rest) for side, quantity, *rest in labels]
    layout = layout_for(80, 4, has_orders=True, has_profit=True, has_volume=True)
    (line,) = rung_lines([Rung("1.00", labels=labels)], layout)
    assert " ".join(line.plain.split()) == words


@pytest.mark.parametrize("width", [41, 52, 60, 80, 112])
@pytest.mark.parametrize("size", [0, 0.00012345, 7, 123456, 3e15])
def test_no_figure_moves_a_column(width, size):
    layout = layout_for(width, 7, has_orders=True, has_profit=True, has_volume=True)
    level = Level(1, size, 12)
    rung = Rung("4000.25", level, level, size, profit=Decimal(-size), entered=Decimal(str(size)))
    (line,) = rung_lines([rung], layout)
    assert len(line) == sum(layout) <= width


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (None, "day unknown"),
        (DayResult(unknown=("no fills",)), "day unknown"),
        (DayResult(unpriced=("NQZ4",)), "day unknown"),
        (DayResult(Decimal(-50), unknown=("no fills",)), "day -50.00 and more unknown"),
        (DayResult(), "day +0.00"),
    ],
)
def test_an_unknown_day_is_not_zero(result, words):
    assert _day(result).plain == words


@pytest.mark.clock(MIDDAY)
def test_the_profit_at_each_price_and_the_day_after_fees(broker):
    book = Book(broker)
    Quotes(broker, 5901)
    broker.answer(601, *batch({"Type": 600, "TradeAccount": "A", "AccountCurrency": "USD"}))
    book.trade_unheard("sell", 2)
    with LadderDriver(broker, fees="2.5") as ladder:
        ladder.wait_for("SHORT 2 at 5900.00   -125.00 USD   NO STOP   day -130.00")
        assert ladder.row("5899.50") == "+50.00 5899.50"
        assert ladder.row("5902.00") == "-200.00 5902.00"
        assert ladder.lines[ladder.line_of("5900.00")].rstrip().endswith("5900.00   SHORT 2")


@pytest.mark.clock(MIDDAY)
@pytest.mark.parametrize("scale", [1, 100])
def test_the_volume_joins_history_without_doubling(broker, scale):
    second = int(clock.seconds())
    quotes = Quotes(broker)
    quotes.more = {"LastTradeDateTime": second}
    broker.logon["HistoricalPriceDataSupported"] = 1
    asked = []
    broker.on[800] = lambda client, request: asked.append(client)

    def live(seconds, price, size):
        return {"Type": 107, "DateTime": second + seconds, "Price": price * 100, "Volume": size}

    def old(seconds, price, size):
        row = {"Type": 803, "RequestID": 1, "StartDateTime": second + seconds, "NumTrades": 1}
        return row | {"LastPrice": price * scale, "Volume": size}

    def wait_for_volume(price, size):
        ladder.wait_for(lambda: ladder.row(price).startswith(f"{price} {size} "))

    with LadderDriver(broker) as ladder:
        ladder.wait_for(lambda: asked)
        quotes.send(live(0, 3999, 3), live(0, 4001, 1))
        wait_for_volume("3999.00", 3)
        assert "NEW VOL" in ladder.text
        rows = [old(-86_400, 3999, 5000), old(-3600, 3999, 100), old(-1, 3999, 20)]
        rows += [old(0, 3999, 3), old(0, 3999, 4), old(1, 3999, 50)]
        final = {"Type": 803, "RequestID": 1, "IsFinalRecord": 1}
        asked[0].send({"Type": 801, "RequestID": 1}, *rows, final)
        wait_for_volume("3999.00", 127)
        assert "VOLUME" in ladder.text
        quotes.send(live(0, 3999, 4), live(1, 3999, 50), live(2, 4001, 1))
        wait_for_volume("3999.00", 177)
        quotes.send(live(13 * 3600, 3999, 9), live(13 * 3600, 4001, 1))
        wait_for_volume("3999.00", 9)


@pytest.mark.clock(MIDDAY)
def test_a_ladder_that_only_shows_has_my_orders_and_position(dtc, sim):
    dtc(sim, "buy", "2", "ZNZ4", "--market", "--yes")
    with LadderDriver(sim, symbol="ZNZ4", trades=False, size=(30, 110)) as ladder:
        ladder.wait_for("LONG 2 at 1")
        bid = dtc(sim, "depth", "ZNZ4", "--once", "--format", "json").json["bids"][5]["price"]
        dtc(sim, "buy", "3", "ZNZ4", "--limit", bid, "--yes")
        bar = glyphs().thin_bar
        ladder.wait_for(lambda: re.search(rf"{bar} +\d+ +3 LMT .? +1\d\d'", ladder.text))
        ladder.wait_for(lambda: re.search(r" \d\d:\d\d:\d\d 1\d\d'\d+ +\d+ [BS]", ladder.text))
        assert sum(bar in line for line in ladder.lines) == 20
        shown = (glyphs().pointer, "spread 0'005", "imbalance", "ORD", "P&L", "NO STOP")
        assert all(each in ladder.text for each in shown)
        ladder.send("AbL")
    assert len(dtc(sim, "orders", "--format", "json").json) == 1


@pytest.mark.clock(MIDDAY)
def test_a_ladder_that_only_shows_has_the_sessions_volume(broker):
    second = int(clock.seconds())
    quotes = Quotes(broker)
    quotes.more = {"LastTradeDateTime": second}
    broker.logon["HistoricalPriceDataSupported"] = 1
    old = {"Type": 803, "StartDateTime": second - 3600, "NumTrades": 1, "Volume": 700}
    noisy = old | {"LastPrice": 4000.0001}
    broker.answer(800, {"Type": 801}, noisy, {"Type": 803, "IsFinalRecord": 1})
    with LadderDriver(broker, trades=False) as ladder:
        ladder.wait_for(lambda: "VOLUME" in ladder.text and " 700 " in ladder.text)
        quotes.send({"Type": 107, "DateTime": second + 2, "Price": 400000, "Volume": 7})
        ladder.wait_for(" 707 ")
        ladder.press("t", lambda: "SIZE" in ladder.text and "VOLUME" not in ladder.text)
        ladder.press("t", " 707 ")


def test_a_burst_is_merged_by_second_and_price():
    micros = np.array([2_000_000, 1_000_000, 1_500_000, 1_600_000, 2_100_000])
    prices = np.array([10.0, 10.25, 10.25, 10.0, 10.0])
    sizes = np.array([1, 2, 4, 8, np.nan])
    burst = TradeColumns(None, None, micros, prices, sizes, None)
    merged = [(each.micros // 10**6, each.price, each.size) for each in merged_trades(burst, "ES")]
    assert merged == [(1, 10.0, 8), (1, 10.25, 6), (2, 10.0, 1)]
    nothing = TradeColumns(None, None, micros[:0], prices[:0], sizes[:0], None)
    assert merged_trades(nothing, "ES") == []
