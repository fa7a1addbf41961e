import logging
import re
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import dtccli
from dtccli.sim.trading.ledger import MemoryStore
from tests.support.broker import WORKING, batch, sent
from tests.support.clock import MIDDAY, ORDINARY_MOMENT, Clock
from tests.support.shared import ROOT
from tests.support.venue import later


def test_every_exported_name_loads():
    assert [getattr(dtccli, name).__name__ for name in dtccli.__all__] == dtccli.__all__


def test_a_session(sim):
    with dtccli.connect(port=sim.port, max_quantity=2) as dtc:
        assert dtc.save_history("ESZ4", "1h", "bars.csv", start="2024-11-01", days=1).rows == 24
        dtc.sell(2, "NQZ4", market=True)
        with pytest.raises(dtccli.OrderNotSent):
            dtc.buy(3, "ESZ4", market=True)
        assert [(each.symbol, each.quantity) for each in dtc.flatten_all()] == [("NQZ4", 0)]
    with pytest.raises(dtccli.LinkError):
        dtc.orders()


def test_a_misspelt_keyword_is_never_ignored(sim):
    with pytest.raises(dtccli.InvalidInput, match="read_only"):
        dtccli.connect(port=sim.port, readonly=True)
    with dtccli.connect(port=sim.port) as dtc:
        order = dtc.buy(1, "ESZ4", limit=5000)
        for call in (
            lambda: dtc.buy(1, "ESZ4", market=True, stoploss=1),
            lambda: dtc.modify(order.id, quantity=2, limt=1),
            lambda: dtc.history("ESZ4", strat="2024-11-01"),
            lambda: dtc.flatten(None),
        ):
            with pytest.raises(TypeError):
                call()


def test_notices_go_to_the_logger(server, caplog):
    server.answer(1, {"Type": 700, "UserMessage": "hello"}, server.logon)
    with dtccli.connect(port=server.port):
        assert caplog.record_tuples == [("dtccli", logging.WARNING, "server message: hello")]


def test_the_client_shows_only_what_the_manual_names():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    with dtccli.connect(demo=True) as dtc:
        shown = [name for name in (*dir(dtc), *dtccli.__all__) if not name.startswith("_")]
    assert [name for name in shown if not re.search(rf"[`.]{name}[`(]", page)] == []


@pytest.mark.clock(ORDINARY_MOMENT)  # the day's prices must reach the order
def test_waiting_for_an_order(start_sim):
    sim = start_sim(clock=(clock := Clock()))
    with dtccli.connect(port=sim.port) as dtc:
        price = dtc.instrument("ESZ4").offset(dtc.quote("ESZ4").bid, -1)
        with pytest.raises(dtccli.StillWorking) as caught:
            dtc.buy(1, "ESZ4", limit=price, tif="gtc", wait=True, max_wait=timedelta(seconds=0.2))
        (order,) = caught.value.orders
        assert (caught.value.exit_code, order.status, order.limit_price) == (8, "open", price)
        later(0.3, clock.advance, 20 * 3600)
        assert dtc.wait(order, max_wait=20).status == "filled"
    with dtccli.connect(port=sim.port) as dtc:
        assert dtc.order(int(order.id)).average_price == dtc.wait(order).average_price == price
        with pytest.raises(dtccli.Rejected):
            dtc.order(1)


def test_a_silent_server_is_not_said_to_be_still_working(broker):
    broker.answer(300)
    with dtccli.connect(port=broker.port, timeout=1) as dtc, pytest.raises(dtccli.OutcomeUnknown):
        dtc.buy(1, "ESZ4", limit=3990, max_wait=0.1)


def test_a_dry_run_of_each_order(broker):
    broker.answer(300, *batch(WORKING))
    with dtccli.connect(port=broker.port) as dtc:
        orders = [
            dtc.buy(1, "ESZ4", limit="bid", dry_run=True),
            dtc.sell(1, "ESZ4", market=True, dry_run=True),
            *dtc.oco("sell", 1, "ESZ4", limit=4010, stop=3990, dry_run=True),
            dtc.modify(77, limit=3991, dry_run=True),
        ]
    assert [each.prices for each in orders] == [[4000], [], [4010], [3990], [3991]]
    assert ({each.status for each in orders}, sent(broker)) == ({"dry_run"}, [])


@pytest.mark.clock(MIDDAY)
def test_arguments_as_programs_pass_them(sim):
    chicago = ZoneInfo("America/Chicago")
    with dtccli.connect(port=sim.port, timeout=timedelta(seconds=20)) as dtc:
        ranges = [
            {"start": datetime(2024, 11, 1, 9, tzinfo=chicago), "end": "2024-11-01 16:00"},
            {
                "start": np.datetime64("2024-11-01T09", "ns"),
                "end": "2024-11-01 11:00",
                "tz": chicago,
            },
        ]
        for interval in (timedelta(hours=1), np.timedelta64(60, "m")):
            assert [dtc.history("ESZ4", interval, **each).num_rows for each in ranges] == [2, 2]
        order = dtc.buy(np.int64(1), "ESZ4", limit=np.float64(5000), until=timedelta(hours=1))
        assert order.time_in_force == "gtd" and dtc.cancel([order])[0].status == "canceled"
        assert dtc.record("ESZ4", "live", duration=np.timedelta64(300, "ms"))["quotes"]
        assert [path.name for path in Path("live/quotes").iterdir()] == ["symbol=ESZ4"]
        assert {each.symbol for each in dtc.quotes(["ESZ4", "NQZ4"], duration="0.5s")} == {
            "ESZ4",
            "NQZ4",
        }
        assert re.search(r"time='20\d\d-\d\d-\d\dT", repr(dtc.quote("ESZ4")))


@pytest.mark.parametrize(
    "call",
    [
        lambda dtc: dtc.quotes(5),
        lambda dtc: dtc.trades("ESZ4", duration=[1]),
        lambda dtc: dtc.books("ESZ4", levels="3"),
        lambda dtc: dtc.bars("ESZ4", 60),
        lambda dtc: dtc.quote(None),
        lambda dtc: dtc.cancel(1.5),
        lambda dtc: dtc.buy(1, "ESZ4", limit=9000, force="False"),
        lambda dtc: dtccli.to_table([dtc.logon]),
        lambda dtc: dtc.buy("ESZ4", 1, market=True),
        lambda dtc: dtc.buy(1, "ESZ4", market=True, client_order_id=7),
        lambda dtc: dtc.history("ESZ4", start=20241101),
        lambda dtc: dtc.fills(since="today", tz=-5),
        lambda dtc: dtccli.to_table([1]),
    ],
)
def test_a_wrong_type_is_named_at_the_call(broker, call):
    with dtccli.connect(port=broker.port) as dtc, pytest.raises(TypeError, match="must be"):
        call(dtc)


def test_any_listing_makes_a_table(sim):
    with dtccli.connect(port=sim.port) as dtc:
        empty = dtccli.to_table(dtc.positions())
        dtc.buy(2, "ESZ4", market=True)
        held, book = dtccli.to_table(dtc.positions()), dtccli.to_table([dtc.depth("ESZ4", 3)])
        assert (empty.schema, held["quantity"].to_pylist(), book.num_rows) == (held.schema, [2], 6)
        quote = dtc.quote("ESZ4")
        assert dtccli.to_table([quote]).to_pylist() == [quote.as_record()]
        with pytest.raises(TypeError, match="Position, Quote"):
            dtccli.to_table([quote, *dtc.positions()])


def test_a_wait_outlasts_an_outage(start_sim):
    sim = start_sim(clock=(clock := Clock()), store=(store := MemoryStore()))

    def restart():
        sim.stop()
        later(2.3, lambda: start_sim(port=sim.port, clock=clock, store=store))

    with dtccli.connect(port=sim.port, notify=len) as dtc:
        order = dtc.buy(1, "ESZ4", limit=5000)
        later(0.2, restart)
        with pytest.raises(dtccli.StillWorking):
            dtc.wait(order, max_wait=5)
