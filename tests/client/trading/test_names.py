"""A name that matches nothing never passes for an empty account, and never widens an action."""

import pytest

import dtccli
from dtccli.client.symbols import Name
from tests.support.broker import accepted, accounts, batch, position, sent
from tests.support.venue import Venue

ON_CME = {"Symbol": "ESU6", "Exchange": "CME"}


@pytest.fixture
def venue(broker):
    return Venue(broker)


@pytest.mark.parametrize(
    "line",
    [
        *("flatten --all -y", "flatten ESZ4 -y", "cancel --all", "cancel 1"),
        *("positions", "orders", "fills", "balance", "orders --watch --duration 1"),
    ],
)
def test_an_unknown_account(trade, broker, line):
    broker.answer(400, *accounts("LIVE1", "Sim1"))
    broker.answer(601, *batch({"Type": 600, "NoAccountBalances": 1}))
    result = trade(line, "--account", "LIVE")
    assert (result.code, sent(broker)) == (2, [])
    assert "there is no account LIVE; the server has LIVE1, Sim1" in result.err


def test_an_unknown_account_that_the_server_rejects(dtc, sim):
    result = dtc(sim, "flatten", "ESZ4", "-y", "--account", "Sim")
    assert (result.code, "the server has Sim1" in result.err) == (5, True)


@pytest.mark.parametrize(
    "symbol", ["esz4", "ES", "ESZ24", "ESZ4.CME", "ESZ24_FUT_CME", "F.US.ESZ24"]
)
@pytest.mark.parametrize("command", ["cancel --all --symbol", "flatten -y"])
def test_another_spelling_is_refused_though_it_has_a_definition(trade, venue, command, symbol):
    result = trade(command, symbol)
    assert (result.code, result.out, sent(venue.server)) == (6, "", [])
    assert "but there is in ESZ4" in result.err


def test_another_contract_is_simply_flat(trade, venue):
    for symbol in ("ESH5", "MESZ4"):
        assert trade("flatten -y", symbol).json[0]["quantity"] == 0
    assert sent(venue.server) == []


def test_orders_under_one_spelling_do_not_hide_a_position_under_another(trade, venue):
    venue.server.answer(305, *batch(position(2, Symbol="ESZ4.CME")))
    assert (trade("flatten ESZ4 -y").code, sent(venue.server)) == (6, [])


@pytest.mark.parametrize("typed", ["ESU6-CME", "ESU6", "ESU6 --exchange CME"])
def test_a_delimiter_joins_symbol_and_exchange(trade, venue, typed):
    venue.server.logon["SymbolExchangeDelimiter"], venue.named = "-", ON_CME
    assert (trade(f"flatten {typed} -y").code, venue.held, venue.orders) == (0, 0, {})
    assert ON_CME.items() <= venue.server.got(209)[0].items()


@pytest.mark.parametrize("typed", ["ESU6-CBOT", "ESU6 --exchange CBOT"])
def test_another_exchange_is_another_instrument(trade, venue, typed):
    venue.server.logon["SymbolExchangeDelimiter"], venue.named = "-", ON_CME
    assert (trade(f"flatten {typed} -y").code, sent(venue.server)) == (6, [])


def test_an_order_is_known_under_its_split_name(trade, broker):
    broker.logon["SymbolExchangeDelimiter"] = "-"
    broker.on[208] = lambda client, order: client.send(accepted(order) | ON_CME)
    assert trade("buy 1 ESU6-CME --limit 3990 -y").json["limit_price"] == 3990


def test_the_exchange_of_the_order_travels_to_a_position_listed_without_it(trade, venue):
    trade("buy 1 ESZ4 --market -y --exchange CME")
    assert (trade("flatten --all -y").code, venue.server.got(209)[0]["Exchange"]) == (0, "CME")


@pytest.mark.parametrize(
    "words",
    [
        ["cancel", ""],
        ["cancel", "77", " "],
        ["modify", "", "--quantity", "1", "-y"],
        ["cancel", "--all", "--account", ""],
        ["cancel", "--all", "--symbol", " "],
        ["cancel", "--all", "--profile", ""],
        ["flatten", "", "-y"],
        ["fills", "--order", ""],
        ["shell", "-y", "-c", 'use ""; flatten'],
        ["shell", "-y", "-c", 'cancel all --account ""'],
    ],
)
def test_an_empty_word(dtc, venue, words, monkeypatch):
    monkeypatch.setenv("DTC_SYMBOL", "ESZ4")
    assert (dtc(venue.server, *words).code, venue.server.received) == (2, [])


def test_empty_words_in_the_api(venue):
    with pytest.raises(dtccli.InvalidInput):
        dtccli.connect(port=venue.server.port, account="")
    with dtccli.connect(port=venue.server.port) as client:
        for call in (client.cancel, client.cancel_all, client.flatten):
            with pytest.raises(dtccli.InvalidInput):
                call("")
    assert sent(venue.server) == []


def test_fills_of_an_order_that_does_not_exist(trade, venue):
    assert (trade("fills --order 77").json, trade("fills --order 78").code) == ([], 5)


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [
        ("BTC/USD", "btcusd", True),
        ("AAPL", "AAPL-NASDAQ", True),
        ("MNQZ26.CME", "MNQZ26", True),
        ("F", "FB", False),
        ("EURUSD", "EURGBP", False),
        ("NQZ4", "MNQZ4", False),
    ],
)
def test_resemblance(one, other, alike):
    assert Name(one).resembles(Name(other)) == Name(other).resembles(Name(one)) == alike


def test_a_joined_name_finds_a_position_listed_without_its_exchange(trade, venue):
    venue.server.logon["SymbolExchangeDelimiter"] = "-"
    assert (trade("flatten ESZ4-CME -y").code, venue.server.got(209)[0]["Exchange"]) == (0, "CME")


def test_an_empty_account_variable_does_not_cancel_everywhere(trade, venue, monkeypatch):
    monkeypatch.setenv("DTC_ACCOUNT", "")
    assert (trade("cancel --all").code, trade("orders").code, sent(venue.server)) == (2, 0, [])
