"""What the status line, the tape and the chart's studies work out."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from dtccli.config.settings import Settings
from dtccli.model import replay
from dtccli.model.market import Bar, Gap, Trade
from dtccli.model.studies import moving_average, session_vwap
from dtccli.model.tradingdays import TradingDays
from dtccli.ui.screens.status import StatusLine
from dtccli.ui.screens.tape import Tape
from tests.support.archive import T0

HOUR = 3600 * 10**6
MIDNIGHT = T0 * 10**6


@pytest.mark.parametrize(
    ("data", "orders", "words"),
    [
        ("sim", "sim", " DEMO money  sim:1"),
        ("old", "old", " REPLAY money  old:1"),
        ("real", "real", "real:1 account A"),
        ("sim", "real", "orders real:1 account A │ data sim:1 (DEMO prices)"),
        ("real", "sim", "orders  DEMO money  sim:1 │ data real:1"),
    ],
)
def test_the_status_line_says_whose_money_it_is(monkeypatch, data, orders, words):
    names = {"sim:1": replay.DEMO_SERVER_NAME, "old:1": replay.SERVER_NAME}
    monkeypatch.setattr(replay, "_server_names", names)
    settings = Settings(host=orders, port=1, account="A")
    link = SimpleNamespace(settings=replace(settings, host=data), is_up=True, dropped_by_server=0)
    status = StatusLine(link, settings)
    assert status.draw("", []).plain == f"data fresh │ {words}"
    link.dropped_by_server = 3
    assert status.draw("STALE", []).plain == f" STALE  │ {words} │ server dropped 3"


def test_the_tapes_totals():
    def trade(size, side):
        return Trade("X", MIDNIGHT, price=5, size=size, side=side)

    def lines():
        return [" ".join(line.plain.replace("━", "").split()) for line in tape.draw(80, 9)]

    tape = Tape(SimpleNamespace(symbols=["X"], tickers={}), 0)
    tape.on_updates([trade(0.1, "buy"), trade(0.2, "buy"), trade(2, "sell"), trade(4, None)])
    tape.on_key(" ")
    tape.on_updates([trade(9, "buy"), Gap("X", None, None, "lost")])
    title, totals, _, *rows = lines()
    assert title.endswith("the totals miss a gap")
    assert totals == "delta -1.7 bought 0.3 sold 2 volume 6.3 trades 4"
    assert [row.split()[-1] for row in rows] == ["-1.7", "-1.7", "+0.3", "+0.1"]
    tape.on_key(" ")
    assert lines()[1].startswith("delta +7.3 ")
    tape.on_key("r")
    assert lines()[:2] == ["X", "delta 0 bought 0 sold 0 volume 0 trades 0"]


def test_the_vwap_starts_with_each_session_and_never_from_part_of_one():
    rows = [(16, 9, 1), (17, 13, 3), (18, 20, 0), (19, 30, 1), (20, 60, 2)]
    bars = [
        Bar("X", MIDNIGHT + hour * HOUR, 0, price + 2, price - 1, price - 1, volume)
        for hour, price, volume in rows
    ]
    days = TradingDays.of("18:00-17:00", "UTC")
    assert session_vwap(bars, 1, days, known_from=0) == [12, None, 30, 50]
    assert session_vwap(bars, 0, days, known_from=MIDNIGHT) == [None, None, None, 30, 50]
    assert moving_average(bars, 0, 2) == [None, 10, 15.5, 24, 44]
