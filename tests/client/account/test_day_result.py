"""The day's result, against a scripted broker with no balance and no quotes unless it is told."""

import json

import pytest

import dtccli
from dtccli import clock
from dtccli.model.dayresult import loss_limit_objection
from tests.support.broker import batch, position, prepare, sent
from tests.support.results import wait_until
from tests.support.scripted import ES, ScriptedServer

DAY = 86_400
NO_BALANCE = {"Type": 600, "NoAccountBalances": 1}


class Account:
    def __init__(self, server):
        self.server = server
        self.fills = []
        self.listed = []
        self.honours_start = True
        server.on[303] = self._list_fills
        server.on[506] = lambda client, asked: client.send(
            ES | {key: asked[key] for key in ("RequestID", "Symbol")}
        )
        server.answer(101, {"Type": 103, "RejectText": "Market data request not allowed"})
        server.answer(601, *batch(NO_BALANCE))

    def fill(self, quantity, price, ago=600, **fields):
        side = {"BuySell": 1 if quantity > 0 else 2, "Quantity": abs(quantity)}
        row = {"Type": 304, "Symbol": "ESZ4", "Price": price * 100, "TradeAccount": "A"}
        self.fills.append(row | side | {"DateTime": int(clock.seconds() - ago)} | fields)

    def hold(self, quantity, average=0, open_profit=0):
        row = position(quantity, AveragePrice=average * 100, OpenProfitLoss=open_profit)
        self.server.answer(305, *batch(row))

    def quote(self, last, settlement=0):
        prices = {"LastTradePrice": last * 100, "SessionSettlementPrice": settlement * 100}
        self.server.answer(101, {"Type": 104} | prices)

    def figures(self, closed, opened):
        row = {"Type": 600, "TradeAccount": "A", "AccountCurrency": "USD"}
        figures = {"DailyProfitLoss": closed, "OpenPositionsProfitLoss": opened}
        self.server.answer(601, *batch(row | figures))

    def _list_fills(self, client, request):
        start = request.get("StartDateTime") if self.honours_start else 0
        start = start or clock.seconds() - request["NumberOfDays"] * DAY
        rows = [row for row in self.fills if row["DateTime"] >= start]
        self.listed.append(len(rows))
        rows = batch(*rows or [{"Type": 304, "NoOrderFills": 1}])
        client.send(*(row | {"RequestID": request["RequestID"]} for row in rows))


@pytest.fixture
def account(broker, monkeypatch):
    monkeypatch.setenv("DTC_MAX_DAILY_LOSS", "1500")
    monkeypatch.setenv("DTC_TZ", f"UTC{12 - clock.now().hour:+d}")  # where it is about noon
    return Account(broker)


@pytest.fixture
def today(account, cleanup):
    services = cleanup.enter_context(dtccli.connect(port=account.server.port))._services
    return lambda: services.desk.results.today("A")


def known(result):
    assert result.unknown == ()
    return result.amount


def test_a_quote_shows_the_loss_that_the_server_leaves_out(trade, account):
    account.hold(2, 6000)
    account.quote(5900)
    result = trade("buy 1 ESZ4 --market -y")
    assert (result.code, "loss of 10,000.00" in result.err, sent(account.server)) == (6, True, [])


def test_the_quote_may_be_the_data_profiles(dtc, trade, account, cleanup):
    feed = Account(prepare(cleanup.enter_context(ScriptedServer())))
    feed.quote(5900)
    account.hold(2, 6000)
    dtc("profile", "add", "feed", f"port={feed.server.port}")
    dtc("profile", "add", "desk", "data_profile=feed")
    assert "loss of 10,000.00" in trade("buy 1 ESZ4 --market -y --profile desk").err


@pytest.mark.parametrize("entry_is_listed", [False, True])
@pytest.mark.parametrize(("entry", "open_profit"), [(5800, 0), (6000, 0), (6000, None)])
def test_a_winning_scalp_beside_an_old_lot(trade, account, entry_is_listed, entry, open_profit):
    if entry_is_listed:
        account.fill(1, entry, ago=10 * DAY)
    account.fill(1, 5900)
    account.fill(-1, 5902)
    account.hold(1, entry, open_profit)
    assert trade("buy 1 ESZ4 --limit 5890 -y --dry-run").code == 0


@pytest.mark.parametrize(
    ("entry", "settlement", "has_figures", "amount"),
    [
        (6000, 0, False, -5000),
        (5000, 0, False, 0),
        (6000, 5902, False, -100),
        (6000, 5902, True, -100),
        (5000, 5950, False, -2500),
        (5000, 5950, True, -2500),
        (5000, 5890, True, 500),
    ],
)
def test_a_position_from_an_earlier_day(account, today, entry, settlement, has_figures, amount):
    account.hold(1, entry)
    account.quote(5900, settlement)
    if has_figures:
        account.figures(0, (5900 - entry) * 50)
    assert known(today()) == amount


def test_an_old_gain_does_not_hide_the_servers_closed_loss(account, today):
    account.hold(1, 5000, 45_000)
    account.figures(-3000, 45_000)
    assert known(today()) == -3000


def test_a_closed_gain_counts_where_the_server_keeps_no_daily_figure(account, today):
    for quantity, price in (1, 5900), (-1, 5940), (1, 5940):
        account.fill(quantity, price)
    account.hold(1, 5940, -1600)
    account.figures(0, -1600)
    assert known(today()) == 400


@pytest.mark.parametrize(("entry", "amount"), [(6000, -5000), (5000, 0)])
def test_closing_a_position_held_for_weeks(account, today, entry, amount):
    account.fill(1, entry, ago=30 * DAY)
    account.fill(-1, 5900)
    assert known(today()) == amount


def test_adding_lower_shows_the_loss_without_a_quote(account, today):
    account.fill(1, 5940)
    account.fill(1, 5900)
    account.hold(2, 5920)
    result = today()
    assert (known(result), result.unpriced) == (-2000, ("ESZ4",))


@pytest.mark.parametrize("has_zeros", [False, True])
def test_an_unknown_trade_does_not_hide_a_known_loss(dtc, trade, account, has_zeros):
    if has_zeros:
        account.figures(0, 0)
    account.fill(-1, 20_000, Symbol="NQZ4")
    assert "NQZ4 was closed whose entry is not known" in trade("buy 1 ESZ4 --market -y").err
    account.fill(1, 5940)
    account.fill(-1, 5900)
    assert "loss of 2,000.00" in trade("buy 1 ESZ4 --market -y").err
    report = dtc(account.server, "check", "--max-daily-loss", "1500").out
    assert "cannot be checked" in report and "-2,000.00 today, as far as is known" in report


def test_a_position_with_no_price_at_all_is_unknown(account, today):
    account.hold(1, 5900, None)
    assert "no quote for ESZ4" in today().unknown[0]


def test_a_reset_on_an_earlier_day_does_not_touch_today(account, today):
    account.fill(1, 6000, ago=2 * DAY, OpenClose=1)
    account.fill(1, 5900, OpenClose=1)
    account.fill(-1, 5902, OpenClose=2)
    assert known(today()) == 100


def on_a_new_connection(account):
    """Return the day's result, and how often the fills were listed for it."""
    account.listed.clear()
    with dtccli.connect(port=account.server.port) as client:
        return known(client._services.desk.results.today("A")), len(account.listed)


def test_a_reset_is_waited_for_once_and_hides_no_later_close(account, isolated):
    account.fill(1, 5900, ago=900, OpenClose=1, UniqueExecutionID="x")
    assert on_a_new_connection(account)[1] > 1
    [note] = isolated.glob("state/reset-*.json")
    filled_at = account.fills[0]["DateTime"]
    assert json.loads(note.read_bytes()) == {"version": 1, "after": f"{filled_at} x 1 1.0"}
    assert on_a_new_connection(account) == (0, 1)

    def list_the_close_late(client, request):
        if len(account.listed) == 1:
            account.fill(-1, 5890, ago=5, OpenClose=2)
        account._list_fills(client, request)

    account.fill(1, 5900, OpenClose=1)
    account.server.on[303] = list_the_close_late
    assert on_a_new_connection(account)[0] == -500


def test_a_reset_while_connected(account, today):
    account.fill(1, 6000, OpenClose=1)
    account.hold(1, 6000, -5000)
    assert known(today()) == -5000
    account.hold(0)
    assert known(today()) == 0
    account.fill(1, 5900, ago=-60, OpenClose=1)
    account.fill(-1, 5902, ago=-60, OpenClose=2)
    assert known(today()) == 100


@pytest.mark.parametrize("honours_start", [True, False])
def test_later_calls_count_each_new_fill_once(account, today, honours_start):
    account.honours_start = honours_start
    for ago in range(3000, 0, -60):
        account.fill(1, 5900, ago=ago)
        account.fill(-1, 5899, ago=ago)
    assert known(today()) == -2500
    for _ in "12":  # alike in every field
        account.fill(1, 5900, ago=0)
        account.fill(-1, 5904, ago=0)
    assert [known(today()), known(today())] == [-2100, -2100]
    assert len(account.listed) == 3
    assert (max(account.listed[1:]) <= 6) == honours_start


def test_a_server_whose_clock_is_behind_loses_no_fill(account, today):
    account.fill(1, 5900, ago=900)
    account.fill(-1, 5900, ago=900)
    today()
    account.fill(1, 5940, ago=600)
    account.fill(-1, 5900, ago=600)
    assert known(today()) == -2000


@pytest.mark.parametrize("clock_is_behind_by", [-60, 30])
def test_a_position_that_trails_does_not_double_a_loss(account, today, clock_is_behind_by):
    account.fill(1, 5920)
    account.hold(1, 5920, -1000)
    assert known(today()) == -1000
    account.fill(-1, 5900, ago=clock_is_behind_by)
    assert known(today()) == -1000


def test_a_fill_that_is_listed_after_its_position(account, today):
    account.fill(1, 5940)
    today()
    account.fill(-1, 5900, ago=1)
    assert known(today()) == -2000


def test_a_fill_that_is_missing_from_the_first_listing_is_waited_for(account, today):
    def list_then_fill(client, request):
        list_fills(client, request)
        account.server.on[303] = list_fills
        account.fill(-1, 5900, ago=60)

    account.fill(1, 5940)
    account.hold(1, 5940)
    today()
    account.hold(0)
    list_fills = account.server.on[303]
    account.server.on[303] = list_then_fill
    assert known(today()) == -2000


def test_a_silence_is_waited_out_once_and_a_later_answer_counts(account, cleanup, monkeypatch):
    monkeypatch.setattr("dtccli.client.market.orderquotes.QUOTE_WAIT", 0.3)
    server = account.server
    account.hold(1, 6000)
    del server.on[601], server.on[101]
    services = cleanup.enter_context(dtccli.connect(port=server.port))._services
    object.__setattr__(services.settings, "timeout", 0.5)
    results = services.desk.results
    assert results.today("A").unpriced == ("ESZ4",)
    object.__setattr__(services.settings, "timeout", 3600)
    assert loss_limit_objection(results.today("A"), services.settings) == ""
    account.quote(5900)
    assert wait_until(lambda: results.today("A").amount) == -5000


@pytest.mark.parametrize(
    ("servers_figure", "amount"),
    [(None, -1509), (0, -1509), (-1500, -1509), (-1509, -1509), (-1512, -1512)],
)
def test_fees_count_once(account, servers_figure, amount):
    account.fill(2, 5900)
    account.fill(-2, 5885)
    account.hold(0)
    if servers_figure is not None:
        account.figures(servers_figure, 0)
    with dtccli.connect(port=account.server.port, fees="ES=2.25") as client:
        assert known(client._services.desk.results.today("A")) == amount


def test_fees_count_beside_an_open_loss_that_only_the_server_sees(account):
    account.fill(1, 5900)
    account.fill(-1, 5890)
    account.fill(1, 5890)
    account.hold(1, 5890)
    account.figures(-500, -700)
    with dtccli.connect(port=account.server.port, fees="ES=2") as client:
        assert known(client._services.desk.results.today("A")) == -1206


def test_fees_follow_each_of_todays_fills(account):
    account.fill(1, 5900, ago=2 * DAY)
    account.fill(-1, 5900, ago=2 * DAY)
    account.fill(2, 5900)
    account.hold(2, 5900)
    with dtccli.connect(port=account.server.port, fees="ES=2.25") as client:
        assert known(client._services.desk.results.today("A")) == -4.5
        account.fill(-2, 5900, ago=5)
        account.hold(0)
        assert known(client._services.desk.results.today("A")) == -9


@pytest.mark.parametrize(
    ("fees", "code", "words"), [("ES=25", 6, "loss of 1,500.00"), ("NQ=25", 0, "no entry for ESZ4")]
)
def test_fees_reach_the_limit_and_a_missing_one_is_named(
    trade, account, monkeypatch, fees, code, words
):
    monkeypatch.setenv("DTC_FEES", fees)
    account.fill(1, 5900)
    account.fill(-1, 5871)
    account.hold(0)
    result = trade("buy 1 ESZ4 --limit 5890 -y --dry-run")
    assert (result.code, words in result.err) == (code, True)


@pytest.mark.parametrize(
    ("hours_ago", "code"),
    [
        pytest.param(5, 6, marks=pytest.mark.clock("2026-11-18T01:00:00-05:00")),
        pytest.param(5, 6, marks=pytest.mark.clock("2026-11-18T17:30:00-05:00")),
        pytest.param(5, 0, marks=pytest.mark.clock("2026-11-18T18:30:00-05:00")),
        pytest.param(24.25, 6, marks=pytest.mark.clock("2026-11-01T17:30:00-05:00")),
    ],
)
def test_a_loss_counts_until_the_next_session_opens(trade, account, monkeypatch, hours_ago, code):
    monkeypatch.setenv("DTC_TRADING_SESSION", "18:00-17:00 America/New_York")
    account.fill(1, 5900, ago=hours_ago * 3600)
    account.fill(-1, 5860, ago=hours_ago * 3600)
    account.hold(0)
    assert trade("buy 1 ESZ4 --limit 5890 -y --dry-run").code == code
