import pyarrow.parquet as pq
import pytest

from tests.support.broker import WORKING, accounts, batch, position, update
from tests.support.clock import MIDDAY
from tests.support.terminal import Terminal
from tests.support.venue import later

FILL = {
    "Type": 304,
    "Symbol": "ESZ4",
    "BuySell": 2,
    "Price": 400025,
    "Quantity": 1,
    "DateTime": 1793629945,
}


def test_empty_rejected_and_cut_off_are_three_results(trade, broker):
    assert (trade("orders").code, trade("orders").json) == (0, [])
    assert trade("orders --format csv").out.startswith("server_order_id,client_order_id,")
    broker.answer(300, {"Type": 302, "RejectText": "Not now"})
    assert (trade("orders").code, trade("orders").out) == (5, "")
    three = batch(*(WORKING | {"ServerOrderID": str(n)} for n in (1, 2, 3)))
    for replies, words in ((three[:2], "after 2 of 3"), (three[::2], "2 of 3 is missing")):
        broker.answer(300, *replies)
        result = trade("orders --timeout 1 --out orders.csv")
        assert (result.code, result.out) == (3, "")
        assert words in result.err


def test_positions(trade, broker):
    rows = (
        position(2, PositionIdentifier="a"),
        position(-1, PositionIdentifier="b"),
        position(0, TradeAccount="B"),
    )
    broker.answer(305, *batch(*rows))
    found = trade("positions").json
    assert [(each["quantity"], each["average_price"]) for each in found] == [
        (2, 4000.125),
        (-1, 4000.125),
    ]
    assert len(trade("positions --all").json) == 3
    assert len(trade("positions --all --account B").json) == 1


def test_fills_are_asked_of_each_account_with_a_period(trade, broker):
    broker.answer(400, *accounts("A", "B"))
    trade("fills")
    trade("fills --since 2026-01-01 --account A")
    asked = [
        (each["TradeAccount"], each["NumberOfDays"] > 0, each["StartDateTime"])
        for each in broker.got(303)
    ]
    assert sorted(asked[:2]) == [("A", True, 0), ("B", True, 0)]  # these two are asked at once
    assert asked[2:] == [("A", True, 1767225600)]
    assert broker.got(303)[0]["NumberOfDays"] == 7


def test_fills_count_once_in_either_time_unit_and_filter_by_order(trade, broker):
    first = FILL | {"UniqueExecutionID": "x", "ServerOrderID": "77"}
    broker.answer(
        303, *batch(first, first, FILL | {"DateTime": 1793629945000, "ServerOrderID": "0"})
    )
    broker.answer(300, *batch(WORKING))
    fills = trade("fills").json
    assert [(each["time"], each["server_order_id"]) for each in fills] == [
        ("2026-11-02T14:32:25Z", "77"),
        ("2026-11-02T14:32:25Z", None),
    ]
    assert trade("fills --order theirs").json == fills[:1]


def test_prices_without_a_definition_come_with_a_warning(trade, broker):
    broker.answer(303, *batch(FILL))
    broker.answer(506, {"Type": 509, "RejectText": "expired"})
    assert "may be unscaled" in trade("fills").err


@pytest.mark.parametrize("command", ["orders", "positions", "fills", "accounts", "balance"])
@pytest.mark.clock(MIDDAY)
def test_out_to_parquet_has_the_keys_of_json(dtc, sim, command):
    dtc(sim, "buy", "1", "ESZ4", "--market", "--target", "6500", "--stop-loss", "5000", "--yes")
    assert dtc(sim, command, "--out", "out.parquet").code == 0
    table, records = pq.read_table("out.parquet"), dtc(sim, command, "--format", "json").json
    assert (table.column_names, table.num_rows) == (list(records[0]), len(records))
    assert dtc(sim, command, "--out", "out.parquet").code == 1


def test_watch_in_a_pipe_prints_the_state_and_then_each_change(dtc, broker):
    def list_then_change(client, request):
        client.send(*batch(WORKING | {"RequestID": request["RequestID"]}))

    broker.on[300] = list_then_change
    listed = broker.on[305]
    broker.on[305] = lambda client, request: (
        listed(client, request),
        client.send(update(6, 8, ServerOrderID="77")),
    )
    lines = dtc(broker, "orders", "--watch", "--count", "2").lines
    assert [(line["status"], line["limit_price"]) for line in lines] == [
        ("open", 3990),
        ("canceled", 3990),
    ]


@pytest.mark.clock(MIDDAY)
def test_watch_in_a_terminal(dtc, sim):
    with Terminal("--port", sim.port, "positions", "--watch") as terminal:
        terminal.wait_for("none")
        dtc(sim, "sell", "3", "ZNZ4", "--market", "--yes")
        terminal.wait_for("ZNZ4     -3")
        terminal.send("q")
        assert terminal.exit_code() == 0


def test_prices_are_left_out_when_their_definition_never_comes(trade, broker):
    broker.answer(303, *batch(FILL))
    broker.answer(506)
    result = trade("fills --timeout 1")
    assert (result.json[0]["quantity"], result.json[0]["price"]) == (1, None)
    assert "left out" in result.err


def test_order_and_wait(trade, broker):
    broker.answer(300, *batch(WORKING))
    assert (trade("order theirs").json["server_order_id"], trade("order 78").code) == ("77", 5)
    result = trade("wait 77 --max-wait 0.2")
    assert (result.code, result.json["status"], "still working" in result.err) == (8, "open", True)
    listed = broker.on[300]
    broker.on[300] = lambda client, request: (
        listed(client, request),
        later(0.3, client.send, update(4, 7, ServerOrderID="77")),
    )
    assert trade("wait 77").json["filled"] == 5


@pytest.mark.clock(MIDDAY)
def test_listings_of_one_symbol(dtc, sim):
    for symbol in ("ESZ4", "NQZ4"):
        dtc(sim, "buy", "1", symbol, "--market", "-y")
        dtc(sim, "buy", "1", symbol, "--limit", "5000", "-y")
    for command in ("orders", "positions", "fills", "journal"):
        rows = dtc(sim, command, "--symbol", "NQZ4", "--format", "json").json
        assert {row["symbol"] for row in rows} == {"NQZ4"}
    assert [dtc(sim, "positions", "--symbol", each).code for each in ("nqz4", "XYZ", "CLZ4")] == [
        2,
        2,
        0,
    ]
    assert dtc(sim, "journal", "--since", "tomorrow", "--format", "json").json == []
    for flags, rows in (([], 4), (["--events"], 10)):
        assert (
            dtc(sim, "journal", *flags, "--since", "1h", "--out", "j.parquet", "--force").code == 0
        )
        assert pq.read_table("j.parquet").num_rows == rows


@pytest.mark.parametrize(("flags", "quantities"), [([], [2]), (["--all"], [0, 2])])
def test_watching_closed_positions_too(dtc, broker, flags, quantities):
    broker.answer(305, *batch(position(0, Symbol="NQZ4"), position(2)))
    lines = dtc(broker, "positions", "--watch", "--count", len(quantities), *flags).lines
    assert [line["quantity"] for line in lines] == quantities
