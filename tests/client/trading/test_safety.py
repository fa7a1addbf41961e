from pathlib import Path

import pytest

import dtccli
from dtccli import clock
from tests.support.broker import WORKING, accepted, accounts, batch, sent, update
from tests.support.scripted import ES, SNAPSHOT
from tests.support.terminal import Terminal
from tests.support.venue import STOP

STUB = {"Type": 507, "Symbol": "ESZ4", "IsFinalMessage": 1, "DisplayPriceMultiplier": 1}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--limit 4000.50",
            {"OrderType": 2, "Price1": 400050.0, "TimeInForce": 1, "TradeAccount": "A"},
        ),
        ("--limit -37.25", {"Price1": -3725.0}),
        ("--limit bid", {"Price1": 400000.0}),
        (
            "--stop 4010 --tif gtc --open",
            {"OrderType": 3, "Price1": 401000.0, "TimeInForce": 2, "OpenOrClose": 1},
        ),
        ("--stop 4500 --limit 4501", {"OrderType": 4, "Price1": 450000.0, "Price2": 450100.0}),
        ("--if-touched 3990 --text hi", {"OrderType": 5, "Price1": 399000.0, "FreeFormText": "hi"}),
        ("--limit 3990 --until 2100-01-01", {"TimeInForce": 3, "GoodTillDateTime": 4102444800}),
        ("--limit 9000 --force", {"Price1": 900000.0}),
    ],
)
def test_what_goes_on_the_wire(trade, broker, flags, expected):
    assert trade(f"buy 2 ESZ4 --yes {flags}").code == 0
    (order,) = sent(broker)
    assert (expected | {"Quantity": 2, "BuySell": 1}).items() <= order.items()
    assert 0 < len(order["ClientOrderID"]) <= 31


def test_a_fractional_price(trade, broker):
    broker.answer(
        506,
        ES
        | {"MinPriceIncrement": 0.015625, "PriceDisplayFormat": 134, "DisplayPriceMultiplier": 1},
    )
    assert trade("buy 1 ZNZ4 --limit 110'165 --yes").json["limit_price"] == 110.515625
    assert sent(broker)[0]["Price1"] == 110.515625


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("buy 1 ESZ4 --limit 4000.10 -y", "4000.00 and 4000.25"),
        ("buy 1 ESZ4 --stop -0.10 -y", "-0.25 and 0.00"),
        ("buy 1 ESZ4 --limit 4201 -y", "price_band"),
        ("sell 1 ESZ4 --limit 400 -y", "price_band"),
        ("sell 1 ESZ4 --stop 3990 --limit 399 -y", "price_band"),
        ("oco sell 1 ESZ4 --limit 3000 --stop 2900 -y", "price_band"),
        (
            "buy 1 ESZ4 --limit 3990 --target 3980 --stop-loss 3970 -y",
            "target 3980.00 must be above",
        ),
        (
            "sell 1 ESZ4 --limit 4010 --target 4000 --stop-loss 4010 -y",
            "stop-loss 4010.00 must be above",
        ),
        ("buy 1 ESZ4 --market --target 4050 --stop-loss 4020 -y", "must be below the entry"),
        ("buy 1 ESZ4 --limit 4100 --target 4120 --stop-loss 4090 -y", "would fill at once"),
        ("buy 1 ESZ4 --stop 3900 --target 3950 --stop-loss 3890 -y", "would fill at once"),
        ("oco sell 1 ESZ4 --limit 3990 --stop 4010 -y", "must be above the stop"),
        ("buy 1 ESZ4 --limit 3990 --tick-size 0.25 --price-multiplier 1 -y", "multiplier 0.01"),
        ("buy 1 ESZ4 --market", "--yes"),
    ],
)
def test_nothing_is_sent(trade, broker, line, words):
    result = trade(line)
    assert (result.code, sent(broker)) == (6, [])
    assert words in result.err


@pytest.mark.parametrize(
    "line",
    [
        *(f"buy {quantity} ESZ4 --market" for quantity in ("0", "-1", "nan", "inf", "two", "1,0")),
        "buy 1 ESZ4",
        "buy 1 --market",
        "buy 1 ESZ4 --market --limit 4000",
        "buy 1 ESZ4 --limit nan",
        "buy 1 ESZ4 --limit 4000 --limit 3000",
        "buy 1 ESZ4 --market --target 4100",
        "buy 1 ESZ4 --market --tif gtd",
        "buy 1 ESZ4 --limit 4000 --until 2020-01-01",
        "buy 1 ESZ4 --market --client-order-id " + "x" * 32,
        "oco buy 1 ESZ4 --limit 4000",
    ],
)
def test_usage_errors(trade, broker, line):
    assert (trade(line, "--yes").code, broker.received) == (2, [])


def test_a_stub_suggests_the_servers_spelling(trade, broker):
    broker.answer(506, STUB)
    broker.answer(
        504, ES | {"Symbol": "ESH25_FUT_CME", "IsFinalMessage": 0}, ES | {"Symbol": "ESZ24_FUT_CME"}
    )
    result = trade("buy 1 ESZ4 --market --yes")
    assert (result.code, sent(broker)) == (6, [])
    assert "spells it ESZ24_FUT_CME." in result.err
    assert broker.got(504)[0]["SecurityType"] == 1


def test_overrides_stand_in_for_a_missing_definition(trade, broker):
    broker.logon["SecurityDefinitionsSupported"] = 0
    assert trade("buy 1 ESZ4 --limit 4000.50 --yes").code == 6
    assert trade("buy 1 ESZ4 --limit 4000.50 --tick-size 0.25 --yes").code == 6
    overrides = "--tick-size 0.25 --price-multiplier 0.01 --yes"
    assert trade(f"buy 1 ESZ4 --limit 5000 {overrides}").code == 6, "the quote is scaled too"
    assert trade(f"buy 1 ESZ4 --limit 4000.50 {overrides}").json["limit_price"] == 4000.5
    assert [order["Price1"] for order in sent(broker)] == [400050.0]


def test_one_of_several_accounts_must_be_chosen(trade, broker):
    broker.answer(400, *accounts("LIVE1", "Sim1"))
    for line in ("buy 1 ESZ4 --market --yes", "flatten --all --yes"):
        result = trade(line)
        assert (result.code, sent(broker)) == (6, [])
        assert "LIVE1, Sim1" in result.err
    assert trade("buy 1 ESZ4 --limit 3990 --yes --account Sim1").json["account"] == "Sim1"


def test_the_profiles_limits(trade, broker, config):
    config.write_text(
        "[profiles.ro]\nread_only = true\n[profiles.small]\nmax_quantity = 2\nprice_band = 0.1"
    )
    for line in (
        "buy 1 ESZ4 --market -y --force",
        "cancel --all",
        "modify 1 --quantity 1 -y",
        "flatten ESZ4 -y",
    ):
        assert trade(line, "--profile", "ro").code == 6
    for line in (
        "buy 3 ESZ4 --market -y --force",
        "modify 1 --quantity 3 -y",
        "buy 1 ESZ4 --limit 4005 -y",
    ):
        assert trade(line, "--profile", "small").code == 6
    assert sent(broker) == []


def test_where_market_data_is_refused_the_order_goes_with_a_warning(trade, broker):
    broker.answer(101, {"Type": 103, "RejectText": "Market data request not allowed"})
    result = trade("buy 1 ESZ4 --limit 9000 --yes")
    assert result.code == 0
    assert "price band was not checked" in result.err


def test_a_dry_run_sends_and_journals_nothing(trade, broker):
    assert trade("buy 1 ESZ4 --limit 4000.50 --dry-run").json["wire_price1"] == 400050
    assert (sent(broker), trade("journal").json) == ([], [])


def test_no_order_goes_without_its_journal(trade, broker, monkeypatch):
    Path("occupied").touch()
    monkeypatch.setenv("DTC_STATE_DIR", "occupied/state")
    result = trade("buy 1 ESZ4 --market --yes")
    assert (result.code, sent(broker)) == (1, [])
    assert "not sent" in result.err


def test_a_bracket_goes_whole_without_waiting_for_its_parent(trade, broker):
    del broker.on[208]
    broker.on[201] = lambda client, pair: client.send(
        accepted(pair, "ParentTriggerClientOrderID"),
        accepted(pair, "ClientOrderID_1", "2", status=3),
        accepted(pair, "ClientOrderID_2", "3", status=3),
    )
    result = trade(
        "buy 2 ESZ4 --limit 3990 --target 4010 --stop-loss 3980 -y --client-order-id", "x" * 31
    )
    assert [order["status"] for order in result.json] == ["open", "pending_child", "pending_child"]
    parent, pair = sent(broker)
    assert (parent["IsParentOrder"], pair["ParentTriggerClientOrderID"]) == (1, "x" * 31)
    legs = [
        [pair[f"{name}_{n}"] for name in ("OrderType", "BuySell", "Price1", "Quantity")]
        for n in (1, 2)
    ]
    assert legs == [[2, 2, 401000, 2], [3, 2, 398000, 2]]
    assert len(pair["ClientOrderID_1"]) <= 31 and pair["ClientOrderID_1"] != pair["ClientOrderID_2"]


def test_missing_trading_features(trade, broker):
    broker.logon["BracketOrdersSupported"] = 0
    assert trade("buy 1 ESZ4 --limit 3990 --target 4010 --stop-loss 3980 -y").code == 5
    broker.logon["TradingIsSupported"] = 0
    assert trade("buy 1 ESZ4 --market -y").code == 5
    assert trade("accounts").json == [{"account": "A", "trading_disabled": False}]
    assert sent(broker) == []


@pytest.mark.parametrize(("answer", "code"), [("\r", 6), ("n\r", 6), ("y\r", 0), ("\x03", 130)])
def test_a_terminal_shows_a_preview_and_asks(broker, answer, code):
    with Terminal("--port", broker.port, "buy", "2", "ESZ4", "--limit", "3990") as terminal:
        terminal.wait_for("[y/N]")
        for shown in (
            f"127.0.0.1:{broker.port}",
            "account  A",
            "BUY 2 ESZ4 limit 3990.00",
            "399,000.00 USD",
        ):
            assert shown in terminal.text
        terminal.send(answer)
        assert (terminal.exit_code(), len(sent(broker))) == (code, int(code == 0))


NO_QUOTE = {"Type": 103, "RejectText": "Market data request not allowed"}


@pytest.mark.parametrize(
    ("line", "quoted", "words"),
    [
        ("buy 1 ESZ4 --market --target 4100 --stop-loss 4", True, "stop-loss 4.00 is far"),
        ("buy 1 ESZ4 --market --target 4100 --stop-loss 4", False, "4.00 is far"),
        ("sell 1 ESZ4 --limit 4100 --target 20 --stop-loss 4110", False, "target 20.00 is far"),
        ("buy 1 ESZ4 --limit 3990 --target 40100 --stop-loss 3980", True, "is far"),
        ("oco sell 1 ESZ4 --limit 4100 --stop 395", True, "is far"),
        ("sell 2 ESZ4 --stop 4", True, "is far"),
        ("buy 1 ESZ4 --market --target 8 --stop-loss 4", False, "not a distance"),
        ("buy 4000 ESZ4 --market", True, "looks like the price"),
        ("sell 2 ESZ4 --stop 39900", True, "stop of 39900.00 crosses"),
        ("buy 2 ESZ4 --stop 401 --limit 402", True, "stop of 401.00 crosses"),
        ("buy 2 ESZ4 --if-touched 39900", True, "trigger of 39900.00 crosses"),
        ("sell 4000.25 ESZ4 --limit 2", False, "swapped"),
        ("sell 4000 ESZ4 --stop 2", False, "swapped"),
        ("buy 4000 ESZ4 --limit 2", True, "swapped"),
    ],
)
def test_a_slip_needs_force(trade, broker, line, quoted, words):
    if not quoted:
        broker.answer(101, NO_QUOTE)
    result = trade(line, "-y")
    assert (result.code, sent(broker), words in result.err) == (6, [], True)
    assert trade(line, "--force", "--dry-run").code == 0


@pytest.mark.parametrize(
    ("line", "definition"),
    [
        ("buy 0.05 BTC --limit 68000", {}),
        ("buy 1000 F --limit 11", {"SecurityType": 2}),
        ("buy 1 SPREAD --limit 1.5 --target 6 --stop-loss -2", {}),
        ("buy 1 SPREAD --limit 60 --target 130 --stop-loss 20", {"SecurityType": 5}),
    ],
)
def test_what_only_looks_odd_goes(trade, broker, line, definition):
    broker.answer(101, NO_QUOTE)
    broker.answer(506, ES | definition)
    assert trade(line, "--dry-run").code == 0


@pytest.mark.parametrize(("delayed", "code"), [(1, 6), (0, 0)])
def test_an_old_quote_is_never_used_silently(trade, broker, delayed, code):
    broker.answer(506, ES | {"IsDelayed": delayed})
    broker.answer(101, SNAPSHOT | {"BidAskDateTime": clock.seconds() - 900})
    result = trade("buy 1 ESZ4 --limit ask -y")
    assert (result.code, "15 minutes old" in result.err) == (code, True)


def test_a_brackets_deadline_is_its_entrys(trade):
    orders = trade(
        "buy 1 ESZ4 --limit 3990 --target 4010 --stop-loss 3980 --until 5m --dry-run"
    ).json
    assert [(each["time_in_force"], bool(each["until"])) for each in orders] == [
        ("gtd", True),
        ("gtc", False),
        ("gtc", False),
    ]


def test_the_preview_has_a_brackets_risk_and_reward(dtc, broker):
    line = "buy 2 ESZ4 --limit 3990 --target 4010 --stop-loss 3985 --dry-run"
    shown = " ".join(dtc(broker, *line.split()).out.split())
    assert "risk 20 ticks, 500.00 USD reward 80 ticks, 2,000.00 USD" in shown


@pytest.mark.parametrize(("status", "flag"), [(3, 1), (4, 0)])
def test_a_waiting_exit_keeps_its_new_price(trade, broker, status, flag):
    broker.answer(
        300,
        *batch(
            WORKING,
            STOP
            | {
                "ServerOrderID": "78",
                "ClientOrderID": "s",
                "OrderStatus": status,
                "ParentServerOrderID": "77",
            },
        ),
    )
    broker.answer(204, update(7, status, ServerOrderID="78", Price1=396000))
    assert trade("modify 78 --stop 39 -y").code == 6
    assert trade("modify 78 --stop 3960 -y").code == 0
    assert [each["UpdatePrice1OffsetToParent"] for each in sent(broker)] == [flag]


def test_float_noise_is_absorbed_and_a_price_off_the_tick_is_not(sim):
    with dtccli.connect(port=sim.port) as client:
        order = client.sell(1000, "EURUSD", stop=1.0054 - 11 * 0.0001)
        assert str(order.stop_price) == "1.0043"
        assert str(client.modify(int(order.id), stop=5901.01 - 5900.0).stop_price) == "1.01"
        with pytest.raises(dtccli.OrderNotSent):
            client.sell(1000, "EURUSD", stop=1.004305)
        assert client.cancel(int(order.id))[0].status == "canceled"


def test_a_refused_quote_is_remembered_and_none_is_asked_for_in_vain(broker):
    broker.answer(101, NO_QUOTE)
    with dtccli.connect(port=broker.port) as client:
        client.buy(1, "ESZ4", limit=3990, force=True)
        assert broker.got(101) == []
        for _ in range(2):
            client.buy(1, "ESZ4", limit=3990)
    assert len(broker.got(101)) == len(broker.got(506)) == len(broker.got(400)) == 1


@pytest.mark.parametrize(
    ("line", "asked"),
    [("buy 1 ESZ4 --limit 3990 -y", {400, 506, 101}), ("flatten ESZ4 -y", {400, 300, 305})],
)
def test_the_facts_are_asked_for_together(trade, broker, line, asked):
    """This server answers none of them until it has them all."""
    held, answers = [], dict(broker.on)

    def hold(client, request):
        held.append(request)
        if {each["Type"] for each in held} == asked:
            broker.on |= answers
            for each in held:
                answers[each["Type"]](client, each)

    broker.on |= dict.fromkeys(asked, hold)
    result = trade(line, "--timeout", "2")
    assert (result.code, "no quote" in result.err) == (0, False)
