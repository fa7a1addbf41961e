"""ES.front and ES.next, by the server's own list."""

from datetime import UTC, datetime, timedelta

import pytest

import dtccli
from dtccli import clock
from dtccli.client.symbols.months import choose, relative_name
from dtccli.protocol import messages as m
from dtccli.sim import catalog
from tests.support.book import Book
from tests.support.broker import prepare, sent
from tests.support.results import wait_until
from tests.support.scripted import ES, ScriptedServer


def moment(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def row(symbol, rollover=None, **fields):
    seconds = int(moment(rollover).timestamp()) if rollover else 0
    return m.SecurityDefinitionResponse(Symbol=symbol, RolloverDate=seconds, **fields)


DECEMBER = row("ESZ26-CME", "2026-12-14")
MARCH = row("ESH27-CME", "2027-03-15")
STRANGERS = [
    row("ESZ26-ESH27-CME", "2026-12-10"),
    row("MESZ26-CME", "2026-12-11", UnderlyingSymbol="MES"),
    row("ESU26-CME"),
    row("ESZ28-CME"),
]


@pytest.mark.parametrize(
    ("name", "now", "symbol"),
    [
        ("ES.front", "2026-12-13 23:59", "ESZ26-CME"),
        ("ES.NEXT", "2026-12-13 23:59", "ESH27-CME"),
        ("ES.front", "2026-12-14 00:00", "ESH27-CME"),
    ],
)
def test_the_choice(name, now, symbol):
    rows = [MARCH, *STRANGERS, DECEMBER]
    assert choose(relative_name(name), rows, moment(now)).symbol == symbol


@pytest.mark.parametrize(
    ("name", "rows", "why"),
    [
        ("ES.front", [], "lists no futures of ES"),
        ("ES.front", [row("ESZ26-CME", SecurityExpirationDate=1797552000)], "no rollover date"),
        ("ES.front", [row("ESZ26-CME"), MARCH], "no rollover date for ESZ26-CME"),
        ("ES.front", [DECEMBER, row("ESZ6.CME", "2026-12-14")], "on the same day"),
        ("ES.next", [DECEMBER], "none that is late enough"),
    ],
)
def test_it_does_not_guess(name, rows, why):
    with pytest.raises(dtccli.Rejected, match=why):
        choose(relative_name(name), rows, moment("2026-11-02"))


@pytest.mark.parametrize(
    ("now", "front", "following"),
    [
        ("2024-11-01", "ESZ4", "ESH5"),
        ("2026-12-14", "ESH7", "ESM7"),
        ("2029-12-31", "ESH0", "ESM0"),
        ("2033-12-20", "ESH4", "ESM4"),
    ],
)
def test_the_demo_at_any_date(monkeypatch, now, front, following):
    monkeypatch.setattr(clock, "now", lambda: moment(now))
    rows = [contract.definition(1) for contract in catalog.listed()]
    chosen = [choose(relative_name(name), rows, moment(now)) for name in ("ES.front", "ES.next")]
    assert [each.symbol for each in chosen] == [front, following]


@pytest.fixture
def book(broker):
    """A broker at which ESZ4 has rolled over to ESH5."""

    def month(symbol, days, is_last=0):
        rollover = int((clock.now() + timedelta(days=days)).timestamp())
        return ES | {"Symbol": symbol, "RolloverDate": rollover, "IsFinalMessage": is_last}

    broker.answer(504, month("ESZ4", -2), month("ESH5", 88), month("ESM5", 179, is_last=1))
    return Book(broker)


def test_an_order_names_the_contract_and_asks_once(trade, book):
    assert trade("buy 1 ES.next --limit 5890 -y").json["symbol"] == "ESM5"
    assert (sent(book.server)[0]["Symbol"], len(book.server.got(504))) == ("ESM5", 1)
    assert [each["symbol"] for each in trade("orders --symbol ES.next").json] == ["ESM5"]
    assert [each["symbol"] for each in trade("journal --symbol ES.next").json] == ["ESM5"]


@pytest.mark.parametrize(
    "words",
    [
        ["close", "ES.front", "-y"],
        ["reverse", "ES.front", "-y"],
        ["protect", "ES.front", "--stop-loss", "8t", "-y"],
        ["flatten", "ES.front", "-y"],
        ["cancel", "--all", "--symbol", "ES.front"],
        ["shell", "--yes", "-c", "use ES.front; flatten"],
    ],
)
def test_the_old_month_never_passes_for_nothing(trade, book, words):
    assert trade("buy 1 ESZ4 --market --stop-loss 5880 -y").code == 0
    wait_until(book.shown)
    result = trade("", *words)
    assert (result.code, len(sent(book.server))) == (6, 2)
    assert "in ESH5 (ES.front), but there is in ESZ4" in result.err


def test_flattening_the_front_tells_of_the_old_month(trade, book):
    for symbol in ("ESZ4", "ES.front"):
        assert trade(f"buy 1 {symbol} --market -y").code == 0
    result = trade("flatten ES.front --by-order -y")
    assert (result.code, book.position(symbol="ESH5")) == (0, 0)
    assert "but there is in ESZ4" in result.err


@pytest.mark.parametrize("line", ["close ES.front", "protect ES.front --stop-loss 8t"])
def test_managing_the_front_tells_of_the_old_month(trade, book, line):
    for symbol in ("ESZ4", "ES.front"):
        assert trade(f"buy 1 {symbol} --market -y").code == 0
    result = trade(line, "-y")
    assert result.code == 0
    assert "this was only for ESH5. There is also a position in ESZ4." in result.err


@pytest.mark.parametrize("command", ["pnl", "fills"])
def test_a_listing_tells_of_the_month_that_it_leaves_out(trade, book, command):
    for symbol in ("ES.front", "ESZ4"):
        assert "leaves out" not in trade(f"{command} --symbol ES.front").err
        for side in ("buy", "sell"):
            trade(f"{side} 1 {symbol} --market -y")
    result = trade(f"{command} --symbol ES.front")
    assert {row["symbol"] for row in result.json} == {"ESH5"}
    assert "only for ESH5, and leaves out each" in result.err and "in ESZ4" in result.err
    assert "leaves out" not in trade(f"{command} --symbol ESH5").err


def test_a_server_that_cannot_tell(trade, broker):
    result = trade("buy 1 ES.front --market -y")
    assert (result.code, sent(broker)) == (5, [])
    assert "cannot tell which contract ES.front is" in result.err


def test_the_api():
    with dtccli.connect(demo=True) as client:
        front = client.instrument("ES.front").symbol
        assert catalog.find(front)
        assert client.quote("ES.front").symbol == front
        assert client.depth("ES.front").symbol == front
        assert next(client.quotes("ES.front")).symbol == front
        assert client.history("ES.front", "1d", days=3).num_rows
        assert client.buy(1, "ES.front", market=True).symbol == front
        assert [each.symbol for each in client.fills("ES.front")] == [front]
        assert client.close_position("ES.front")[0].symbol == front


def test_the_trading_server_chooses_for_a_data_profile(trade, book, config):
    with prepare(ScriptedServer()) as feed:
        config.write_text(
            '[profiles.desk]\ndata_profile = "feed"\ndata_symbols = { ESH5 = "ESH25-CME" }\n'
            f"[profiles.feed]\nport = {feed.port}\n"
        )
        assert trade("quote ES.front --once --profile desk").json["symbol"] == "ESH5"
        assert (feed.got(101)[0]["Symbol"], feed.got(504)) == ("ESH25-CME", [])
