import pytest

import dtccli
from dtccli import clock
from dtccli.ui.results import summary
from tests.support.broker import accounts, batch, position
from tests.support.clock import MIDDAY
from tests.support.scripted import ES
from tests.support.terminal import Terminal

NOON = 1_793_620_800


def fill(minutes, quantity, price, symbol="ESZ4"):
    side = {"BuySell": 1 if quantity > 0 else 2, "Quantity": abs(quantity)}
    return {
        "Type": 304,
        "Symbol": symbol,
        "Price": price * 100,
        "DateTime": NOON + 60 * minutes,
    } | side


@pytest.fixture(autouse=True)
def traded(broker):
    fills = (
        fill(0, 1, 4000),
        fill(1, 2, 4002),
        fill(2, -2, 4005),
        fill(900, -3, 4001),
        fill(901, 1, 3999),
    )
    broker.answer(303, *batch(*fills))
    broker.answer(305, *batch(position(-1)))


def brief(rows):
    return [
        (r["side"], r["quantity"], r["entry_price"], r["exit_price"], r["points"], r["pnl"])
        for r in rows
    ]


def test_first_in_first_out_through_a_reversal(trade):
    result = trade("pnl")
    assert brief(result.json) == [
        ("long", 1, 4000, 4005, 5, 250),
        ("long", 1, 4002, 4005, 3, 150),
        ("long", 1, 4002, 4001, -1, -50),
        ("short", 1, 4001, 3999, 2, 100),
    ]
    assert (result.json[0]["entry_time"], "fees" in result.err) == ("2026-11-02T12:00:00Z", True)


def test_a_position_from_before_the_range_has_no_entry(trade):
    rows = trade("pnl --since 2026-11-02T12:02").json
    assert brief(rows)[:2] == [
        ("long", 2, None, 4005, None, None),
        ("long", 1, None, 4001, None, None),
    ]
    (total,) = trade("pnl --since 2026-11-02T12:02 --by symbol").json
    assert (total["trades"], total["unknown"], total["pnl"]) == (3, 2, 100)


def test_days_are_those_of_the_zone(trade):
    assert [each["pnl"] for each in trade("pnl --by day").json] == [400, 50]
    assert [(each["day"], each["pnl"]) for each in trade("pnl --by day --tz CT").json] == [
        ("2026-11-02", 450)
    ]


def test_currencies_are_not_added_together(trade, broker):
    broker.on[506] = lambda client, asked: client.send(
        ES
        | {
            "RequestID": asked["RequestID"],
            "Currency": "EUR" if asked["Symbol"] == "FDAX" else "USD",
        }
    )
    broker.answer(
        303,
        *batch(
            *(
                fill(n, size, 10 + n, name)
                for name in ("ESZ4", "FDAX")
                for n, size in ((0, 1), (1, -1))
            )
        ),
    )
    broker.answer(305, *batch(position(0)))
    assert [(each["currency"], each["pnl"]) for each in trade("pnl --by day").json] == [
        ("USD", 50),
        ("EUR", 50),
    ]


def test_without_positions_nothing_is_guessed(trade, broker):
    broker.answer(305, {"Type": 307})
    assert trade("pnl").code == 5


def test_a_terminal_adds_totals(broker):
    with Terminal("--port", broker.port, "pnl") as terminal:
        terminal.wait_for("fees are left out")
        assert "+450.00 USD over 4 trades, 75% won" in terminal.text and "equity" in terminal.text


def test_a_contract_that_expired_while_held_is_not_made_into_trades(trade, broker):
    broker.answer(506, ES | {"SecurityExpirationDate": 1_734_652_800})
    broker.answer(305, *batch(position(0)))
    result = trade("pnl")
    assert (result.json, "ESZ4 is left out" in result.err) == ([], True)


def test_an_execution_id_that_comes_again_on_another_day(trade, broker):
    twice = [fill(day * 1440, 1, 4000) | {"UniqueExecutionID": "1"} for day in (0, 0, 1)]
    broker.answer(303, *batch(*twice))
    assert len(trade("fills --days 999").json) == 2


@pytest.mark.parametrize(
    ("zeros", "open_profit", "currency", "words"),
    [
        (True, -100, "USD", "is at -3,100.00"),
        (False, 5000, "USD", "is at -3,000.00"),
        (False, -100, "JPY", "several currencies"),
    ],
)
@pytest.mark.clock(MIDDAY)
def test_a_loss_is_not_hidden(dtc, broker, zeros, open_profit, currency, words):
    today = {"DateTime": int(clock.seconds())}
    broker.answer(303, *batch(fill(0, 1, 4060) | today, fill(0, -1, 4000) | today))
    broker.answer(305, *batch(position(1, Symbol="NKZ4", OpenProfitLoss=open_profit)))
    figures = (
        {"DailyProfitLoss": 0, "OpenPositionsProfitLoss": 0} if zeros else {"NoAccountBalances": 1}
    )
    broker.answer(601, *batch({"Type": 600, "TradeAccount": "A"} | figures))
    broker.on[506] = lambda client, asked: client.send(
        ES
        | {key: asked[key] for key in ("RequestID", "Symbol")}
        | {"Currency": currency if asked["Symbol"] == "NKZ4" else "USD"}
    )
    result = dtc(broker, "check", "--max-daily-loss", "1500")
    assert (result.code, words in result.out) == (2, True)


OPEN, CLOSE = {"OpenClose": 1}, {"OpenClose": 2}


def test_accounts_are_not_added_together(trade, broker):
    def list_fills(client, request):
        exit_price = {"LIVE1": 3980, "Sim1": 4050}[request["TradeAccount"]]
        rows = batch(fill(0, 1, 4000), fill(1, -1, exit_price))
        client.send(*(row | {"RequestID": request["RequestID"]} for row in rows))

    broker.answer(400, *accounts("LIVE1", "Sim1"))
    broker.answer(305, *batch({"Type": 306, "NoPositions": 1}))
    broker.on[303] = list_fills
    for by in ("day", "symbol"):
        rows = trade(f"pnl --by {by}").json
        assert [(row["account"], row["pnl"]) for row in rows] == [("LIVE1", -1000), ("Sim1", 2500)]
    with dtccli.connect(port=broker.port) as client:
        lines = [line.plain for line in summary(client.pnl()) if line.plain]
    assert [line.split(" over")[0] for line in lines] == [
        "total  LIVE1: -1,000.00 USD",
        "total  Sim1: +2,500.00 USD",
    ]


@pytest.mark.parametrize(
    ("opens", "closes"), [(OPEN, CLOSE), ({"PositionQuantity": 1}, {"PositionQuantity": 0})]
)
def test_a_reset_to_flat_makes_no_shorts(trade, broker, opens, closes):
    longs = [fill(0, 1, 4000) | opens, fill(1, -1, 4002) | closes]
    longs += [fill(2, 1, 4050) | opens, fill(3, -1, 4053) | closes, fill(4, 1, 4100) | opens]
    broker.answer(303, *batch(*longs))
    broker.answer(305, *batch(position(0)))
    result = trade("pnl")
    assert brief(result.json) == [("long", 1, 4000, 4002, 2, 100), ("long", 1, 4050, 4053, 3, 150)]
    assert "changed with no fill" in result.err


def test_an_entry_that_depends_on_the_time_of_a_reset_is_unknown(trade, broker):
    fills = fill(0, 1, 4000) | OPEN, fill(1, 1, 4050) | OPEN, fill(2, -1, 4053) | CLOSE
    broker.answer(303, *batch(*fills))
    broker.answer(305, *batch(position(0)))
    assert brief(trade("pnl").json) == [("long", 1, None, 4053, None, None)]
    assert trade("pnl --since 2026-11-02T12:01").json[0]["pnl"] == 150


def test_a_server_that_marks_every_fill_as_opening(trade, broker):
    broker.answer(303, *batch(fill(0, 1, 4000) | OPEN, fill(1, -1, 3990) | OPEN))
    broker.answer(305, *batch(position(0)))
    assert brief(trade("pnl").json) == [("long", 1, 4000, 3990, -10, -500)]


def test_an_old_position_is_not_waited_for(trade, broker):
    trade("pnl --since 2026-11-02T12:02")
    assert (len(broker.got(303)), len(broker.got(305))) == (1, 1)


def test_a_position_that_trails_its_fill_is_not_taken_for_an_old_one(trade, broker):
    def list_trailing(client, request):
        held = 1 if len(broker.got(305)) == 1 else 0
        client.send(*batch(position(held, RequestID=request["RequestID"])))

    soon = {"DateTime": int(clock.seconds()) + 60}  # still new, however slow the machine
    broker.answer(303, *batch(fill(0, 1, 4000), fill(0, -1, 4002) | soon))
    broker.on[305] = list_trailing
    assert brief(trade("pnl").json) == [("long", 1, 4000, 4002, 2, 100)]
