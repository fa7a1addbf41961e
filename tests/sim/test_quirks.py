"""Each quirk, at the level of messages, in every encoding."""

import subprocess
import sys
import time

import pytest
from msgspec.structs import replace

from dtccli.errors import InvalidInput
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus as Status
from dtccli.protocol.enums import OrderType
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.protocol.fields import UNSET_F64
from dtccli.sim.quirks.layer import WIRE_TO_BROKER
from dtccli.sim.quirks.names import QUIRKS, quirks_meant_by
from dtccli.sim.session import Options
from tests.support.clock import Clock
from tests.support.results import ENCODINGS, start_process, wait_until
from tests.support.shared import ROOT
from tests.support.wireclient import WireClient

DELAY = 0.05
LOW, HIGH = 500_000, 700_000
ES = {"Symbol": "ESZ4", "TradeAccount": "Sim1"}
LIMIT = m.SubmitNewSingleOrder(
    **ES, ClientOrderID="a", OrderType=2, BuySell=1, Price1=LOW, Quantity=2
)
MARKET = replace(LIMIT, ClientOrderID="m", OrderType=1)
STOP = replace(LIMIT, OrderType=3, BuySell=2)
PAIR = m.SubmitNewOCOOrder(
    **ES,
    **{"ClientOrderID_1": "t", "OrderType_1": 2, "BuySell_1": 2, "Price1_1": HIGH, "Quantity_1": 2},
    **{"ClientOrderID_2": "s", "OrderType_2": 3, "BuySell_2": 2, "Price1_2": 4e5, "Quantity_2": 2},
)
CANCEL = m.CancelOrder("1001", "a", "Sim1")
CHANGE = m.CancelReplaceOrder("1001", "a", LOW + 100, Price2IsSet=0, TradeAccount="Sim1")
MOVE_TARGET = replace(CHANGE, ServerOrderID="1002", ClientOrderID="t", Price1=HIGH + 100)
FLATTEN = m.SubmitFlattenPositionOrder(**ES, ClientOrderID="f")
ORDERS = m.OpenOrdersRequest(1, TradeAccount="Sim1")
POSITIONS = m.CurrentPositionsRequest(2, "Sim1")
FILLS = m.HistoricalOrderFillsRequest(3, NumberOfDays=1, TradeAccount="Sim1")
BALANCE = m.AccountBalanceRequest(4, "Sim1")
DEFINITION = m.SecurityDefinitionForSymbolRequest(5, "ESZ4")
QUOTE = m.MarketDataRequest(RequestAction=3, SymbolID=6, Symbol="ESZ4")


def bracket(entry):
    exits = replace(PAIR, ParentTriggerClientOrderID=entry.ClientOrderID)
    return replace(entry, IsParentOrder=1), exits


@pytest.fixture(params=ENCODINGS)
def encoding(request):
    return request.param


@pytest.fixture
def join(cleanup, encoding):
    return lambda sim, name="wire": cleanup.enter_context(WireClient(sim, encoding, name))


@pytest.fixture
def quirky(start_sim, join):
    return lambda *quirks: join(start_sim(quirks=quirks, quirk_delay=DELAY, clock=Clock()))


def only(kind, messages):
    return [each for each in messages if isinstance(each, kind)]


def updates(messages):
    return only(m.OrderUpdate, messages)


def story(messages):
    return [(each.OrderUpdateReason, each.OrderStatus) for each in updates(messages)]


def late(client):
    wait_until(lambda: client.sim.call(lambda: client.sim.services.is_settled))
    return client.ask()


def ledger(client):
    with client.sim.services.options.store.transaction() as found:
        return found


def statuses(client):
    return [order.status for order in ledger(client).orders.values()]


def fill_entry(client):
    def fill():
        with client.sim.services.broker.engine() as engine:
            entry = engine.ledger.orders["1001"]
            engine.fill(entry, entry.price1, entry.remaining)

    client.sim.call(fill)


def test_every_name_has_its_quirk_its_line_of_help_and_its_row_in_the_docs(dtc):
    assert sorted(kind.name for kind in WIRE_TO_BROKER) == sorted(QUIRKS)
    lines = [line.split(maxsplit=1) for line in dtc("sim", "--help").out.splitlines()]
    page = (ROOT / "docs" / "simulator.md").read_text("utf-8")
    for name, description in QUIRKS.items():
        assert [name, description] in lines
        assert f"`{name}`" in page


def test_help_loads_no_more_of_the_simulator_than_the_names():
    code = "import sys, atexit; atexit.register(lambda: print(*sys.modules));import dtccli.__main__"
    done = subprocess.run([sys.executable, "-c", code, "sim", "--help"], capture_output=True)
    assert not {b"asyncio", b"numpy", b"dtccli.sim.session"} & set(done.stdout.split())


def test_an_unknown_name_is_refused(dtc):
    with pytest.raises(InvalidInput, match="Did you mean late-positions"):
        Options(quirks=["late-position"])
    assert dtc("sim", "--port", 0, "--quirk", "nonsense").code == 2


def test_the_command_takes_several(dtc):
    flags = ["--quirk", "fills-rejected", "--quirk", "open-orders-rejected", "--quirk-delay", "0.1"]
    with start_process("sim", "--port", 0, *flags) as process:
        try:
            port = int(process.stdout.readline().rpartition(b":")[2])
            codes = [dtc("--port", port, each).code for each in ("fills", "orders", "positions")]
        finally:
            process.kill()
    assert codes == [5, 5, 0]


@pytest.mark.parametrize(
    ("quirk", "ignored"),
    [
        ("flatten-ignored", [FLATTEN]),
        ("cancel-ignored", [CANCEL]),
        ("cancel-needs-all-ids", [replace(CANCEL, TradeAccount=""), m.CancelReplaceOrder("1001")]),
        ("fills-ignored", [FILLS]),
        ("definitions-ignored", [DEFINITION]),
        ("quotes-ignored", [QUOTE]),
    ],
)
def test_silence(quirky, quirk, ignored):
    client = quirky(quirk)
    client.ask(LIMIT, MARKET)
    assert client.ask(*ignored) == []
    assert statuses(client) == [Status.OPEN, Status.FILLED]


def test_cancel_refused(quirky):
    client = quirky("cancel-refused")
    client.ask(LIMIT)
    assert story(client.ask(CANCEL)) == [(Reason.ORDER_CANCEL_REJECTED, Status.REJECTED)]
    assert statuses(client) == [Status.OPEN]


@pytest.mark.parametrize(
    ("also", "status"), [((), Status.CANCELED), (("cancel-refused",), Status.REJECTED)]
)
def test_refusal_before_fill(quirky, also, status):
    client = quirky("refusal-before-fill", *also)
    client.ask(LIMIT)
    assert story(client.ask(CANCEL)) == [(Reason.ORDER_CANCEL_REJECTED, status)]
    assert statuses(client) == [Status.FILLED]
    assert story(late(client)) == [(Reason.ORDER_FILLED, Status.FILLED)]


def test_fill_under_cancel_takes_entries_only(quirky):
    client = quirky("fill-under-cancel")
    client.ask(LIMIT, replace(STOP, ClientOrderID="s"))
    assert story(client.ask(CANCEL, m.CancelOrder("1002", "s"))) == [
        (Reason.ORDER_FILLED, Status.FILLED),
        (Reason.ORDER_CANCEL_REJECTED, Status.FILLED),
        (Reason.ORDER_CANCELED, Status.CANCELED),
    ]


@pytest.mark.parametrize(("orders", "first"), [([PAIR], 1001), (bracket(MARKET), 1002)])
def test_already_pending_cancel(quirky, orders, first):
    client = quirky("already-pending-cancel")
    client.ask(*orders)
    (refusal,) = client.ask(m.CancelOrder(str(first), "t"), m.CancelOrder(str(first + 1), "s"))
    assert (refusal.ClientOrderID, refusal.OrderStatus) == ("s", Status.OPEN)
    assert "already pending cancel" in refusal.InfoText
    assert story(late(client)) == [(Reason.ORDER_CANCELED, Status.CANCELED)] * 2


def test_stop_as_stop_limit(quirky):
    stop, target, leg = quirky("stop-as-stop-limit").ask(STOP, PAIR)
    assert (stop.OrderType, stop.Price1, stop.Price2) == (OrderType.STOP_LIMIT, LOW, LOW - 300)
    assert (target.OrderType, leg.OrderType) == (OrderType.LIMIT, OrderType.STOP_LIMIT)


def test_stop_limit_keeps_gap(quirky):
    client = quirky("stop-limit-keeps-gap")
    client.ask(replace(STOP, OrderType=4, Price2=LOW - 50))
    (changed,) = client.ask(replace(CHANGE, Price2=LOW - 500, Price2IsSet=1))
    assert (changed.Price1, changed.Price2) == (LOW + 100, LOW + 50)


def test_stop_loss_rejected(quirky):
    client = quirky("stop-loss-rejected")
    told = updates(client.ask(*bracket(MARKET)) + late(client))
    stop = [each.OrderStatus for each in told if each.ClientOrderID == "s"]
    assert Status.OPEN not in stop
    assert stop[-1] == Status.REJECTED
    assert statuses(client) == [Status.FILLED, Status.OPEN, Status.REJECTED]


def test_linked_exit_moves(quirky):
    client = quirky("linked-exit-moves")
    client.ask(*bracket(MARKET))
    assert [each.Price1 for each in client.ask(MOVE_TARGET)] == [HIGH + 100, 400_100]


@pytest.mark.parametrize(("flag", "price"), [(0, HIGH), (1, HIGH + 100)])
def test_exit_keeps_offset(quirky, flag, price):
    client = quirky("exit-keeps-offset")
    client.ask(*bracket(LIMIT), replace(MOVE_TARGET, UpdatePrice1OffsetToParent=flag))
    fill_entry(client)
    assert [each for each in updates(client.ask()) if each.ClientOrderID == "t"][-1].Price1 == price


def test_long_reject_text(quirky, encoding):
    client = quirky("long-reject-text")
    entry, exits = bracket(replace(MARKET, Quantity=7))
    told = client.ask(entry, replace(exits, Quantity_1=7, Quantity_2=7))
    assert story(told) == [(Reason.NEW_ORDER_REJECTED, Status.REJECTED)] * 3
    text = told[0].InfoText
    assert len(text) == 95 if encoding == "binary" else text.endswith("value: 100000.00")
    client.ask(replace(MARKET, Quantity=6))
    assert statuses(client) == [Status.FILLED]


def test_trading_off(quirky):
    client = quirky("trading-off")
    rejection, listing = client.ask(LIMIT, ORDERS)
    assert not client.logon.TradingIsSupported
    assert (rejection.OrderStatus, listing.NoOrders) == (Status.REJECTED, 1)


def test_new_id_on_replace(quirky):
    client = quirky("new-id-on-replace")
    _, changed, listed = client.ask(LIMIT, CHANGE, ORDERS)
    assert changed.PreviousServerOrderID == "1001" != changed.ServerOrderID == listed.ServerOrderID
    assert client.ask(CANCEL)[0].OrderUpdateReason == Reason.ORDER_CANCEL_REJECTED
    (ended,) = client.ask(replace(CANCEL, ServerOrderID=changed.ServerOrderID))
    assert (ended.ServerOrderID, ended.OrderStatus) == (changed.ServerOrderID, Status.CANCELED)


def test_others_not_pushed(quirky, join):
    owner = quirky("others-not-pushed")
    other, namesake = join(owner.sim, "other"), join(owner.sim)
    assert story(owner.ask(LIMIT, MARKET)) == story(namesake.ask()) != []
    assert [type(each) for each in other.ask()] == [m.PositionUpdate, m.AccountBalanceUpdate]
    assert [each.OrderStatus for each in other.ask(ORDERS, CANCEL)] == [4, Status.CANCELED]


def test_others_without_client_id(quirky, join):
    owner = quirky("others-without-client-id", "cancel-needs-all-ids")
    other = join(owner.sim, "other")
    assert owner.ask(LIMIT)[0].ClientOrderID == "a"
    told = other.ask(ORDERS, replace(CANCEL, ClientOrderID=""))
    assert [each.ClientOrderID for each in told] == ["", "", ""]
    assert statuses(owner) == [Status.CANCELED]


def test_sparse_updates(quirky):
    client = quirky("sparse-updates")
    accepted, filled = updates(client.ask(MARKET))
    assert (accepted.ClientOrderID, accepted.OrderQuantity) == ("m", 2)
    assert (filled.ServerOrderID, filled.FilledQuantity, filled.LastFillDateTime) == ("1001", 2, 0)
    assert (filled.ClientOrderID, filled.Symbol, filled.OrderQuantity) == ("", "", UNSET_F64)
    assert client.ask(LIMIT, ORDERS)[-1].Symbol == "ESZ4"


def test_pending_open_first(quirky):
    assert [status for _, status in story(quirky("pending-open-first").ask(MARKET))] == [2, 4, 7]


def test_exits_status_zero(quirky):
    told = quirky("exits-status-zero").ask(*bracket(LIMIT), ORDERS)
    assert [each.OrderStatus for each in told] == [Status.OPEN, 0, 0] * 2


def test_negative_unset(quirky):
    (accepted,) = quirky("negative-unset").ask(LIMIT)
    assert (accepted.Price1, accepted.Price2) == (LOW, -UNSET_F64)


def test_fill_times_in_seconds(quirky):
    filled = updates(quirky("fill-times-in-seconds").ask(MARKET))[-1]
    assert filled.LastFillDateTime == int(filled.LatestTransactionDateTime)


def test_no_open_pnl(quirky, encoding):
    client = quirky("no-open-pnl")
    pushed, listed = only(m.PositionUpdate, client.ask(MARKET, POSITIONS))
    assert b'"OpenProfitLoss"' not in client.raw
    assert "json" in encoding or pushed.OpenProfitLoss == listed.OpenProfitLoss == UNSET_F64


def test_late_positions(quirky):
    client = quirky("late-positions")

    def quantities(messages):
        return [(each.Unsolicited, each.Quantity) for each in only(m.PositionUpdate, messages)]

    assert quantities(client.ask(MARKET, POSITIONS)) == [(0, 0)]
    assert quantities(late(client)) == [(1, 2)]
    assert quantities(client.ask(FLATTEN, POSITIONS)) == [(0, 2)]
    assert quantities(late(client) + client.ask(POSITIONS)) == [(1, 0), (0, 0)]


def test_slow_answers(quirky):
    client, start = quirky("slow-answers"), time.monotonic()
    assert [status for _, status in story(client.ask(LIMIT, CANCEL))] == [4, Status.CANCELED]
    assert time.monotonic() - start > DELAY / 2


def test_listings_omit_client_id(quirky):
    told = quirky("listings-omit-client-id").ask(LIMIT, ORDERS)
    assert [each.ClientOrderID for each in told] == ["a", ""]


@pytest.mark.parametrize(
    ("quirk", "rejected", "served"),
    [
        ("open-orders-rejected", [ORDERS], [POSITIONS]),
        ("fills-rejected", [FILLS], [ORDERS]),
        ("fills-need-period", [replace(FILLS, NumberOfDays=0)], [FILLS]),
        ("fills-need-period", [replace(FILLS, TradeAccount="")], [FILLS]),
        (
            "account-required",
            [replace(each, TradeAccount="") for each in (ORDERS, POSITIONS, FILLS, BALANCE)],
            [ORDERS, POSITIONS, FILLS, BALANCE],
        ),
    ],
)
def test_rejected_listings(quirky, quirk, rejected, served):
    told = quirky(quirk).ask(*rejected, *served)
    assert [hasattr(each, "RejectText") for each in told] == [
        *(True for _ in rejected),
        *(False for _ in served),
    ]


def test_unknown_account_empty(quirky):
    requests = (replace(each, TradeAccount="Sim") for each in (ORDERS, POSITIONS))
    orders, positions = quirky("unknown-account-empty").ask(*requests)
    assert orders.NoOrders == positions.NoPositions == 1


def test_fills_without_order_id(quirky, encoding):
    accepted, *_, fill = quirky("fills-without-order-id").ask(MARKET, FILLS)
    assert (fill.ServerOrderID, accepted.ExchangeOrderID) == ("0", "X1001")
    assert fill.ExchangeOrderID == ("" if encoding == "vls" else "X1001")


def test_no_balances(quirky):
    (balance,) = only(m.AccountBalanceUpdate, quirky("no-balances").ask(MARKET, BALANCE))
    assert balance.NoAccountBalances


def test_symbol_delimiter(quirky):
    client = quirky("symbol-delimiter", "exchange-required")
    assert client.logon.SymbolExchangeDelimiter == "-"
    told = client.ask(*(replace(each, Symbol="ESZ4-CME") for each in (MARKET, DEFINITION)), FILLS)
    named = {(each.Symbol, each.Exchange) for each in told if hasattr(each, "Symbol")}
    assert named == {("ESZ4", "CME")}


def test_exchange_required(quirky):
    client = quirky("exchange-required")
    assert client.ask(LIMIT, DEFINITION, QUOTE, FLATTEN) == []
    assert client.ask(replace(LIMIT, Exchange="CME"))[0].Exchange == "CME"


@pytest.mark.parametrize("also", [(), ("symbol-delimiter",)])
def test_position_without_exchange(quirky, also):
    told = quirky("position-without-exchange", *also).ask(MARKET, POSITIONS)
    assert {each.Exchange for each in updates(told)} == {"CME"}
    assert {each.Exchange for each in only(m.PositionUpdate, told)} == {""}


def test_dotted_definitions(quirky):
    requests = (replace(each, Symbol="ESZ4.CME") for each in (DEFINITION, LIMIT))
    definition, order = quirky("dotted-definitions").ask(*requests)
    assert (definition.Symbol, definition.MinPriceIncrement) == ("ESZ4.CME", 0.25)
    assert order.OrderStatus == Status.REJECTED


def test_stub_definitions(quirky):
    stub, real = quirky("stub-definitions").ask(replace(DEFINITION, Symbol="esz4"), DEFINITION)
    assert (stub.Symbol, stub.MinPriceIncrement, stub.DisplayPriceMultiplier) == ("esz4", 0, 1)
    assert real.MinPriceIncrement == 0.25


def test_quotes_refused(quirky):
    refusal, forex = quirky("quotes-refused").ask(QUOTE, replace(QUOTE, Symbol="EURUSD"))
    assert refusal == m.MarketDataReject(6, "Market data request not allowed")
    assert forex.BidPrice > 1


def test_zero_quotes(quirky):
    (snapshot,) = quirky("zero-quotes").ask(QUOTE)
    assert (snapshot.SymbolID, snapshot.BidPrice, snapshot.LastTradePrice) == (6, 0, 0)


def test_delayed_quotes(quirky):
    client = quirky("delayed-quotes")
    definition, snapshot = client.ask(DEFINITION, QUOTE)
    assert definition.IsDelayed
    assert client.sim.services.options.clock() / 1e6 - snapshot.BidAskDateTime == 900


def test_all_that_leave_trading_possible_combine(quirky):
    blocking = {"trading-off", "cancel-ignored", "flatten-ignored"}
    client = quirky(*QUIRKS.keys() - blocking)
    client.ask(*(replace(each, Symbol="ESZ4-CME") for each in bracket(LIMIT)), CHANGE)
    client.ask(replace(CANCEL, ServerOrderID="1001R1"), ORDERS, FILLS, BALANCE)
    late(client)
    assert statuses(client) == [Status.FILLED, Status.OPEN, Status.REJECTED]
    assert client.ask(POSITIONS)[-1].Quantity == 2
    client.ask(replace(FLATTEN, Exchange="CME"))
    assert ledger(client).positions["Sim1"]["ESZ4"].quantity == 0


@pytest.mark.parametrize("keeps_prices", [0, 1])
def test_exits_follow_fill(quirky, keeps_prices):
    entry, exits = bracket(replace(LIMIT, Price1=HIGH - 50_000))
    exits = replace(exits, MaintainSamePricesOnParentFill=keeps_prices)
    told = updates(quirky("exits-follow-fill").ask(entry, exits))
    (fill,) = [each for each in told if each.OrderStatus == Status.FILLED]
    moved = 0 if keeps_prices else fill.AverageFillPrice - entry.Price1
    working = [
        each for each in told if each.ParentServerOrderID and each.OrderStatus == Status.OPEN
    ]
    assert fill.AverageFillPrice < entry.Price1
    assert [each.Price1 for each in working] == [HIGH + moved, 4e5 + moved]


@pytest.mark.parametrize(("quirk", "size"), [("no-balances", 3), ("exits-keep-quantity", 2)])
def test_exits_keep_quantity(quirky, quirk, size):
    client = quirky(quirk)
    client.ask(*bracket(LIMIT), replace(CHANGE, Quantity=3))
    fill_entry(client)
    assert [each.OrderQuantity for each in client.ask(ORDERS)[-2:]] == [size, size]


def test_triggered_prices_swapped(quirky):
    order = replace(LIMIT, OrderType=OrderType.STOP_LIMIT.value, Price2=LOW + 100)
    accepted, triggered = quirky("triggered-prices-swapped").ask(order)
    assert (accepted.Price1, accepted.Price2) == (LOW, LOW + 100)
    assert (triggered.Price1, triggered.Price2) == (LOW + 100, LOW)


def test_order_needs_account(quirky):
    told = quirky("order-needs-account").ask(replace(LIMIT, TradeAccount=""), LIMIT)
    assert [each.OrderStatus for each in told] == [Status.REJECTED, Status.OPEN]


def test_replace_as_cancel(quirky):
    _, old, new, listed = quirky("replace-as-cancel").ask(LIMIT, CHANGE, ORDERS)
    assert (old.ServerOrderID, old.OrderStatus) == ("1001", Status.CANCELED)
    assert story([new]) == [(Reason.NEW_ORDER_ACCEPTED, Status.OPEN)]
    assert new.PreviousServerOrderID == "1001" != new.ServerOrderID == listed.ServerOrderID
    assert listed.Price1 == LOW + 100


def test_fills_open_close(quirky):
    client = quirky("fills-open-close")
    reduce = replace(MARKET, ClientOrderID="b", BuySell=2, Quantity=1)
    reverse = replace(MARKET, ClientOrderID="c", BuySell=2)
    client.ask(MARKET, reduce, reverse, replace(reverse, ClientOrderID="d"))
    fills = client.ask(FILLS)
    assert [each.OpenClose for each in fills] == [1, 2, 2, 1]
    assert {each.PositionQuantity for each in fills} == {UNSET_F64}


def test_no_sim_balances(start_sim, join):
    client = join(start_sim(quirks=["no-sim-balances"], accounts=("Sim1", "Live1")))
    assert not only(m.AccountBalanceUpdate, client.ask(MARKET))
    simulated, live = client.ask(BALANCE, replace(BALANCE, TradeAccount=""))
    assert simulated.NoAccountBalances
    assert (live.TradeAccount, live.TotalNumberMessages) == ("Live1", 1)


def test_sierra_chart_trades_and_combines_with_other_quirks(quirky):
    client = quirky("sierra-chart", "flatten-ignored")
    told = client.ask(MARKET, FLATTEN)
    assert [each.OrderStatus for each in updates(told)] == [2, 4, 7]
    late(client)
    position, balance, quote = client.ask(POSITIONS, BALANCE, QUOTE)
    assert position.Quantity == 2
    assert balance.NoAccountBalances
    assert isinstance(quote, m.MarketDataReject)


def test_the_docs_list_the_quirks_of_sierra_chart(dtc):
    page = (ROOT / "docs" / "simulator.md").read_text("utf-8")
    section = page.partition("### Like Sierra Chart")[2]
    table = "".join(line for line in section.splitlines() if line.startswith("|"))
    assert set(table.split("`")[1::2]) == quirks_meant_by(["sierra-chart"]) <= QUIRKS.keys()
    assert "sierra-chart" in dtc("sim", "--help").out.partition("Quirks:")[2]
