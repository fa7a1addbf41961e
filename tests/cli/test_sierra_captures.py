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
