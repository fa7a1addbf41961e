"""Recognises the stub that a misspelt symbol gets, and asks the server for its own spelling."""

from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.client.symbols.names import CONTRACT, same_contract
from dtccli.conform.answers import Replies, ServerAnswer
from dtccli.conform.judging import quoted
from dtccli.conform.server import ServerUnderTest
from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction, SecurityType
from dtccli.protocol.fields import Message

Definition = m.SecurityDefinitionResponse | m.SecurityDefinitionResponseV2
_ROWS = (m.SecurityDefinitionResponse, m.SecurityDefinitionResponseV2)
_MOST_SHOWN = 3


def is_final(row: Message) -> int:
    return getattr(row, "IsFinalMessage", 0)


ONE: Replies[Definition] = Replies(_ROWS, m.SecurityDefinitionReject)
LIST: Replies[Definition] = Replies(_ROWS, m.SecurityDefinitionReject, is_final)


def has_tick_size(row: Definition) -> bool:
    return is_set(row.MinPriceIncrement) and row.MinPriceIncrement > 0


def is_stub(row: Definition) -> bool:
    """Tell whether a definition repeats the symbol, with neither a tick size nor a type."""
    return bool(row.Symbol) and not (has_tick_size(row) or row.SecurityType)


def is_defined(answer: ServerAnswer[Definition]) -> bool:
    """Tell whether the answer holds a definition that is neither empty nor a stub."""
    return bool(answer.rows and answer.rows[0].Symbol) and not is_stub(answer.rows[0])


def has_prices(server: ServerUnderTest, name: Name) -> bool:
    """Tell whether the server quotes the symbol, which shows that the spelling is right."""
    if not server.advertises("market_data"):
        return False
    request = m.MarketDataRequest(RequestAction.SUBSCRIBE.value, server.new_id(), *name)
    answer = server.ask(request, Replies((m.MarketDataSnapshot,), m.MarketDataReject), settle=False)
    if not answer.reject:
        server.close()  # which ends the subscription
    prices = [price for row in answer.rows for price in (row.BidPrice, row.LastTradePrice)]
    return any(price and is_set(price) for price in prices)


def suggestion(server: ServerUnderTest, name: Name) -> str:
    """Return a sentence that names the server's spelling of the symbol, or "" if it has none."""
    capitals = name.symbol.upper()
    typed = CONTRACT.match(capitals)
    root = typed[1] if typed else capitals
    futures = m.SymbolsForUnderlyingRequest(
        server.new_id(), root, name.exchange, SecurityType.FUTURES.value
    )
    listed = [row.Symbol for row in server.ask(futures, LIST).rows if row.Symbol]
    if name.symbol in listed:
        return ""
    same = [symbol for symbol in listed if typed and same_contract(typed, symbol)]
    if same:
        return f"This server spells it {' or '.join(map(quoted, same[:_MOST_SHOWN]))}."
    if listed:
        return f"For {root}, this server lists {', '.join(map(quoted, listed[:_MOST_SHOWN]))}."
    if capitals != name.symbol:
        request = m.SecurityDefinitionForSymbolRequest(server.new_id(), capitals, name.exchange)
        if is_defined(server.ask(request, ONE)):
            return f"This server spells it {quoted(capitals)}."
    return ""
