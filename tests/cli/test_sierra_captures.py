"""The commands against a server that answers with what Sierra Chart really sent."""

import pytest

from tests.support.shared import captured


@pytest.fixture
def sierra(server):
    server.logon = captured(2)[0]
    server.answer(506, *captured(507, RequestID=50))
    server.answer(504, *captured(507, RequestID=52))
    server.answer(5, *captured(5))
    return server


def test_logon(dtc, sierra):
    logon = dtc(sierra, "logon", "--format", "json").json
    assert (logon["server_name"], logon["protocol_version"]) == ("SC DTC Server. Build=57532", 8)
    assert logon["capabilities"]["trading"] and not logon["capabilities"]["history"]


def test_the_es_snapshot(dtc, sierra):
    sierra.answer(101, captured(104)[0])
    assert "2828.00  2828.25" in dtc(sierra, "quote", "ESZ26_FUT_CME", "--once").out
    quote = dtc(sierra, "quote", "ESZ26_FUT_CME", "--once", "--format", "json").json
    assert (quote["bid"], quote["ask"], quote["settlement"]) == (2828.0, 2828.25, 2829.5)
    assert quote["time"] == "2020-04-24T21:00:00.001000Z"


@pytest.mark.parametrize("mode", [["--once"], []])
def test_the_market_data_reject_is_explained(dtc, sierra, mode):
    sierra.answer(101, *captured(103))
    result = dtc(sierra, "quote", "ESZ26_FUT_CME", *mode)
    assert (result.code, result.out) == (5, "")
    assert "Market data request not allowed" in result.err
    assert "exchange rule, not your mistake" in result.err


def test_history_on_the_main_port_points_to_the_history_port(dtc, sierra):
    assert "--history-port" in dtc(sierra, "history", "ESZ26_FUT_CME").err


def test_the_fills(dtc, sierra):
    sierra.answer(303, *(fill | {"TotalNumberMessages": 2} for fill in captured(304, RequestID=41)))
    table = dtc(sierra, "fills", "--account", "LIVE1").out
    assert "7651.25" in table and "7659.00" in table


def test_two_fills_of_72_are_a_cut_off_batch(dtc, sierra):
    sierra.answer(303, *captured(304, RequestID=41))
    result = dtc(sierra, "fills", "--account", "LIVE1", "--timeout", "1")
    assert (result.code, result.out) == (3, "")


def test_accounts_balances_and_empty_listings(dtc, sierra):
    for request, replies in {
        400: captured(401),
        601: captured(600)[:1],
        305: captured(306),
    }.items():
        sierra.answer(request, *replies)
    sierra.answer(300, *captured(301))
    sierra.answer(303, *captured(304, RequestID=40))

    def listed(command):
        return dtc(sierra, command, "--format", "json").json

    assert [each["account"] for each in listed("accounts")] == ["LIVE1", "Sim1", "Sim2"]
    assert [(each["account"], each["cash"]) for each in listed("balance")] == [("LIVE1", 10000)]
    assert listed("orders") == listed("positions") == listed("fills") == []
    sierra.answer(601, *captured(600)[1:])
    assert listed("balance") == []


def test_the_stub_stops_an_order(dtc, sierra):
    sierra.answer(506, *captured(507, RequestID=51))
    result = dtc(sierra, "buy", "1", "ESZ26", "--limit", "7650", "--account", "Sim1", "--yes")
    assert (result.code, sierra.got(208)) == (6, [])
    assert "ESZ26_FUT_CME" in result.err and "ESZ27" not in result.err
