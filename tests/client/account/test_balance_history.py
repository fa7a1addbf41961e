import pytest

import dtccli

NOON = 1_793_620_800
ROW = {"Type": 606, "DateTime": NOON + 0.25, "CashBalance": 1000.1, "AccountCurrency": "EUR"}
END = {"Type": 606, "IsFinalResponse": 1}
LINE = "balance --history --since 2026-11-02 --timeout 2"


@pytest.mark.parametrize(
    ("replies", "code", "cash"),
    [
        ([ROW, ROW | {"DateTime": NOON - 60, "CashBalance": 0} | END], 0, [0, 1000.1]),
        ([ROW | {"DateTime": NOON - 86400}, ROW, END], 0, [1000.1]),
        ([{"Type": 606, "NoAccountBalances": 1}], 0, []),
        ([{"Type": 604, "RejectText": "No"}], 5, None),
        ([ROW], 3, None),
    ],
)
def test_how_a_server_may_end_it(trade, broker, replies, code, cash):
    broker.answer(603, *replies)
    result = trade(LINE)
    assert (result.code, None if code else [row["cash"] for row in result.json]) == (code, cash)
    assert code == 0 or not result.out
    (asked,) = broker.got(603)
    assert (asked["TradeAccount"], asked["StartDateTime"]) == ("A", NOON - 43200)


@pytest.mark.parametrize("encoding", ["binary", "vls", "json", "json-compact", "protobuf"])
def test_the_simulator_s_history_ends_at_its_balance(sim, encoding):
    with dtccli.connect(port=sim.port, encoding=encoding) as client:
        assert client.balance_history() == []
        client.buy(2, "ESZ4", market=True)
        for _ in range(2):
            client.sell(1, "ESZ4", market=True)
        fills, changes = client.fills(), client.balance_history()
        gains = [(each.price - fills[0].price) * 50 for each in fills[1:]]
        expected = [100_000 + sum(gains[: n + 1]) for n in range(2) if gains[n]]
        assert [each.cash for each in changes] == expected
        assert client.balances()[0].cash == 100_000 + sum(gains)


def test_a_period_needs_history(trade):
    assert trade("balance --days 3").code == 2
