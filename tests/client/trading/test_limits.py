"""The limits refuse new risk, and never an order that only reduces a position."""

import threading

import pytest

import dtccli
from dtccli import clock
from tests.support.broker import WORKING, accounts, batch, position, sent, update
from tests.support.clock import MIDDAY
from tests.support.results import finish, start_process
from tests.support.terminal import Terminal
from tests.support.venue import STOP, Venue, later

TARGET = STOP | {"ServerOrderID": "78", "ClientOrderID": "t", "OrderType": 2, "Price1": 405000}
REDUCING = [
    "sell 2 ESZ4 --market",
    "sell 2 ESZ4 --limit 4050",
    "modify 77 --stop 3960",
    "cancel 77",
]


@pytest.fixture
def venue(broker):
    broker.answer(204, update(7, 4, ServerOrderID="77", Price1=396000))
    return Venue(broker)


def balance(**figures):
    return batch({"Type": 600, "TradeAccount": "A", "AccountCurrency": "USD"} | figures)


@pytest.mark.parametrize(
    ("limit", "line", "code"),
    [
        ("3", "buy 1 ESZ4 --market", 0),
        ("3", "buy 2 ESZ4 --market", 6),
        ("3", "buy 2 ESZ4 --limit 3990 --force", 6),
        ("3", "sell 3 ESZ4 --limit 4060", 0),
        ("3", "sell 4 ESZ4 --limit 4060", 6),
        ("3", "oco sell 3 ESZ4 --limit 4060 --stop 3940", 0),
        ("3", "buy 1 ESZ4 --limit 3990 --target 4010 --stop-loss 3980", 0),
        ("3", "modify 77 --quantity 6", 6),
        ("ES=2,NQ=9", "buy 1 ESZ4 --market", 6),
        ("ESZ4=9,*=1", "buy 2 NQZ4 --market", 6),
        ("ESZ4=2", "buy 9 NQZ4 --market", 0),
    ],
)
def test_max_position_counts_working_orders_and_a_pair_once(
    trade, venue, monkeypatch, limit, line, code
):
    venue.orders["78"] = TARGET | {"OCOLinkedOrderServerOrderID": "77"}
    monkeypatch.setenv("DTC_MAX_POSITION", limit)
    result = trade(line, "--dry-run")
    assert (result.code, "max_position" in result.err) == (code, code == 6 or "ESZ4=2" in limit)


def test_max_position_as_a_table_in_the_profile(dtc, trade, venue, config):
    assert dtc("profile", "add", "x", "max_position=ESZ4=2,*=1.5").code == 0
    assert "ESZ4 = 2" in config.read_text("utf-8")
    assert "could reach long 3" in trade("buy 1 ESZ4 --market -y --profile x").err
    assert "ESZ4=2" in dtc("profile", "show", "x").out


@pytest.mark.usefixtures("long_lag")
@pytest.mark.parametrize("lag", [0, 1])
def test_two_processes_cannot_both_slip_under_it(venue, monkeypatch, lag):
    monkeypatch.setenv("DTC_MAX_POSITION", "3")
    venue.lag, together, logon = lag, threading.Barrier(3), venue.server.on[1]
    venue.server.on[1] = lambda client, request: (together.wait(30), logon(client, request))
    racers = [
        start_process("--port", venue.server.port, "buy", 1, "ESZ4", "--market", "-y")
        for _ in "123"
    ]
    assert (sorted(finish(each).code for each in racers), venue.held) == ([0, 6, 6], 3)


@pytest.mark.usefixtures("long_lag")
def test_a_fill_that_the_position_does_not_show_yet_counts(trade, venue, monkeypatch):
    monkeypatch.setenv("DTC_MAX_POSITION", "4")
    venue.lag = 1
    assert [trade("buy 1 ESZ4 --market -y").code for _ in "123"] == [0, 0, 6]


@pytest.mark.parametrize(
    ("closed", "opened", "code"), [(-300, -199, 0), (-300, -200, 6), (100, -600, 6)]
)
def test_max_daily_loss_by_the_servers_figures(trade, venue, monkeypatch, closed, opened, code):
    monkeypatch.setenv("DTC_MAX_DAILY_LOSS", "500")
    venue.server.answer(601, *balance(DailyProfitLoss=closed, OpenPositionsProfitLoss=opened))
    assert trade("buy 1 ESZ4 --market -y").code == code


@pytest.mark.clock(MIDDAY)
def test_max_daily_loss_from_fills_where_there_is_no_balance(trade, broker, monkeypatch):
    monkeypatch.setenv("DTC_MAX_DAILY_LOSS", "500")
    broker.answer(601, *batch({"Type": 600, "NoAccountBalances": 1}))
    fill = {"Type": 304, "Symbol": "ESZ4", "Quantity": 1, "DateTime": int(clock.seconds())}
    broker.answer(
        303, *batch(fill | {"BuySell": 1, "Price": 401000}, fill | {"BuySell": 2, "Price": 400000})
    )
    assert "loss of 500.00" in trade("buy 1 ESZ4 --limit 3990 -y").err
    broker.answer(303, {"Type": 308, "RejectText": "No fills here"})
    result = trade("buy 1 ESZ4 --limit 3990 -y")
    assert (result.code, "cannot be checked" in result.err, "No fills here" in result.err) == (
        6,
        True,
        True,
    )


def test_a_position_limit_that_cannot_be_checked_refuses(trade, broker, monkeypatch):
    monkeypatch.setenv("DTC_MAX_POSITION", "9")
    broker.answer(305, {"Type": 307, "RejectText": "busy"})
    result = trade("buy 1 ESZ4 --market -y")
    assert (result.code, "cannot be checked" in result.err, sent(broker)) == (6, True, [])


@pytest.mark.parametrize("line", [*REDUCING, "close ESZ4", "flatten ESZ4"])
def test_nothing_holds_back_getting_smaller(trade, venue, monkeypatch, line):
    for name in ("POSITION", "DAILY_LOSS", "ORDERS_PER_MINUTE"):
        trade("halt")
        monkeypatch.setenv(f"DTC_MAX_{name}", "1")
    assert (trade(line, "-y").code, bool(sent(venue.server))) == (0, True)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("sell 2 ESZ4 --market", 0),
        ("sell 3 ESZ4 --market", 6),
        ("buy 1 ESZ4 --market", 6),
        ("sell 1 ESZ4 --stop 3940", 6),
        ("sell 1 NQZ4 --market", 6),
    ],
)
def test_reduce_only(trade, venue, line, code):
    assert trade(line, "--reduce-only", "-y").code == code


@pytest.mark.usefixtures("long_lag")
def test_reduce_only_twice_does_not_turn_a_trailing_position_round(trade, venue):
    venue.lag, venue.orders = 1, {}
    assert [trade("sell 2 ESZ4 --market --reduce-only -y").code for _ in "12"] == [0, 6]


def test_orders_a_minute(sim):
    with dtccli.connect(port=sim.port, max_orders_per_minute=3, notify=len) as client:
        for _ in range(3):
            client.buy(1, "ESZ4", limit=5000, target=5010, stop_loss=4990)
        with pytest.raises(dtccli.OrderNotSent, match="max_orders_per_minute"):
            client.buy(1, "ESZ4", limit=5000)


@pytest.mark.clock(MIDDAY)
def test_a_halt_reaches_a_running_program_and_only_that_server(dtc, sim, trade):
    with dtccli.connect(port=sim.port, notify=len) as client:
        order = client.buy(1, "ESZ4", limit=5000)
        assert dtc(sim, "halt", "--host", "localhost").code == 0
        for call in (
            lambda: client.buy(1, "ESZ4", market=True),
            lambda: client.modify(order, limit=5001),
        ):
            with pytest.raises(dtccli.OrderNotSent, match="halted"):
                call()
        assert trade("buy 1 ESZ4 --limit 3990 -y").code == 0
        dtc(sim, "resume")
        assert client.buy(1, "ESZ4", market=True).filled == 1


def test_a_halt_names_the_command_that_resumes_that_server(dtc, sim):
    halted = dtc(sim, "halt")
    refused = dtc(sim, "buy", "1", "ESZ4", "--market", "--yes")
    for result in (halted, refused):
        advice = result.err.split("`")[1]
        assert advice.startswith("dtc resume ") and f"--port {sim.port}" in advice


@pytest.mark.clock(MIDDAY)
def test_a_halt_flattens_every_account(dtc, start_sim):
    sim = start_sim(accounts=("A", "B"))
    for account in "AB":
        dtc(sim, "buy", "1", "ESZ4", "--market", "--stop-loss", "80t", "-y", "--account", account)
    assert dtc(sim, "halt", "--flatten").code == 6
    left = dtc(sim, "halt", "--flatten", "-y", "--json", "--account", "A").json
    assert [(each["account"], each["quantity"]) for each in left] == [("A", 0), ("B", 0)]
    assert dtc(sim, "orders", "--json").json == []


@pytest.mark.parametrize("command", ["shell", "quote"])
def test_the_prompt_and_the_screens_show_a_halt(dtc, sim, command):
    with Terminal("--port", sim.port, command, DTC_SYMBOL="ESZ4") as terminal:
        terminal.wait_for("ESZ4")
        dtc(sim, "halt")
        terminal.wait_for("HALTED")


def test_the_servers_own_limit_and_flags(dtc, trade, broker):
    broker.answer(
        601, *balance(DailyNetLossLimit=-1000, IsUnderRequiredMargin=1, TradingIsDisabled=1)
    )
    (row,) = trade("balance").json
    assert (row["loss_limit"], row["under_margin"], row["trading_disabled"]) == (1000, True, True)
    assert "TRADING DISABLED, UNDER MARGIN" in dtc(broker, "balance").out


@pytest.mark.parametrize(
    ("flags", "code"),
    [
        ("--max-position 2", 0),
        ("--max-position 1,5", 1),
        ("--max-position 1", 2),
        ("--max-daily-loss 400", 2),
        ("--max-daily-loss 600", 0),
        ("--require-stop", 2),
    ],
)
def test_check_has_thresholds(dtc, broker, flags, code):
    broker.answer(400, *accounts("A"))
    broker.answer(305, *batch(position(-2)))
    broker.answer(300, *batch(WORKING | {"OrderType": 3, "OrderQuantity": 1}))
    broker.answer(601, *balance(DailyProfitLoss=-300, OpenPositionsProfitLoss=-200))
    assert dtc(broker, "check", "--trading", *flags.split()).code == code


def test_a_fill_heard_just_before_the_first_listing_counts(trade, venue, monkeypatch):
    def list_late(client, request):
        if venue.held == 2:
            venue.lag = 0.3
            venue.trade(client, 1, Symbol="ESZ4", TradeAccount="A", BuySell=1)
        venue.list_positions(client, request)

    monkeypatch.setenv("DTC_MAX_POSITION", "3")
    venue.server.on[305] = list_late
    assert (trade("buy 1 ESZ4 --market -y").code, sent(venue.server)) == (6, [])


def test_another_spelling_shares_the_limit(trade, venue, monkeypatch):
    monkeypatch.setenv("DTC_MAX_POSITION", "2")
    venue.named = {"Symbol": "ESZ4.CME"}
    assert "could reach long 3" in trade("buy 1 ESZ4 --market -y").err


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("modify 78 --quantity 20", 6),
        ("modify 78 --limit 4060", 0),
        ("sell 2 ESZ4 --market --stop-loss 8t", 6),
    ],
)
def test_exits_are_no_way_round_a_halt(trade, venue, line, code):
    venue.orders["78"] = TARGET | {"OrderStatus": 3}
    trade("halt")
    assert trade(line, "--dry-run").code == code


def test_a_slow_list_of_orders_does_not_let_a_second_stop_pass(trade, venue):
    venue.server.on[300] = lambda *asked: later(1.3, venue.list_orders, *asked)
    assert trade("sell 2 ESZ4 --stop 3940 --reduce-only -y").code == 6
