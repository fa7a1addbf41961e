"""Security definitions and lists of symbols."""

from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.conform.answers import Answer, Replies
from dtccli.conform.case import (
    Broken,
    Section,
    Skip,
    counted,
    holds,
    none_of,
    quoted,
)
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.survey import NO_SUCH_SYMBOL, Survey, observation
from dtccli.protocol import messages as m
from dtccli.protocol.enums import PriceDisplayFormat, SearchType, SecurityType
from dtccli.protocol.fields import Message

section = Section("symbols")
must, should = section.must, section.should
Definition = m.SecurityDefinitionResponse | m.SecurityDefinitionResponseV2
_ROWS = (m.SecurityDefinitionResponse, m.SecurityDefinitionResponseV2)
_FINAL = "IsFinalMessage 1 on the last message alone, or a reject"
_FLOAT32_ERROR = 3e-7


def _is_final(row: Message) -> int:
    return getattr(row, "IsFinalMessage", 0)


ONE: Replies[Definition] = Replies(_ROWS, m.SecurityDefinitionReject)
LIST: Replies[Definition] = Replies(_ROWS, m.SecurityDefinitionReject, _is_final)
EXCHANGES = Replies((m.ExchangeListResponse,), m.SecurityDefinitionReject, _is_final)


@observation
def exchanges(server: Survey) -> Answer[m.ExchangeListResponse]:
    server.require("security_definitions")
    return server.ask(m.ExchangeListRequest(server.new_id()), EXCHANGES)


def _an_exchange(server: Survey) -> str:
    listed = (row.Exchange for row in exchanges(server).rows)
    return server.settings.exchange or next(listed, "")


@observation
def subject(server: Survey) -> Name:
    """The symbol to test with: the user's, or else the first that the server offers."""
    if server.settings.symbol:
        return Name(server.settings.symbol, server.settings.exchange)
    offered: list[Definition] = [*server.first.probe.transcript.of(m.SecurityDefinitionResponse)]
    if not offered and server.advertises("security_definitions"):
        request = m.SymbolsForExchangeRequest(server.new_id(), _an_exchange(server))
        offered = server.ask(request, LIST).rows
    for row in (each for each in offered if each.Symbol):
        return Name(row.Symbol, row.Exchange * bool(server.logon.SymbolExchangeDelimiter))
    raise Skip("the server offers no symbol: name one with --symbol")


def define(server: Survey, name: Name) -> Answer[Definition]:
    server.require("security_definitions")
    return server.ask(m.SecurityDefinitionForSymbolRequest(server.new_id(), *name), ONE)


@observation
def definition(server: Survey) -> Answer[Definition]:
    server.require("security_definitions")
    return define(server, subject(server))


@observation
def unknown(server: Survey) -> Answer[Definition]:
    return define(server, Name(NO_SUCH_SYMBOL, server.settings.exchange))


def _is_defined(answer: Answer[Definition]) -> bool:
    return bool(answer.rows and answer.rows[0].Symbol)


def _row(server: Survey) -> Definition:
    return definition(server).rows[0]


def off_tick(server: Survey, prices: list[float]) -> str:
    """Judges prices as they are on the wire."""
    row = _row(server)
    scale = row.DisplayPriceMultiplier if is_set(row.DisplayPriceMultiplier) else 0
    step = row.MinPriceIncrement / (scale or 1)
    faults = (
        f"{price:.10g}, where a tick on the wire is {step:.6g}"
        for price in prices
        if abs((price + step / 2) % step - step / 2) > max(step / 1000, abs(price) * _FLOAT32_ERROR)
    )
    return none_of(faults, prices, "price")


@must(1, "A definition request is answered", "a definition (507) or a reject (509)", logged_on)
def answered(server: Survey) -> str:
    return definition(server).came()


@should(2, "The symbol under test is defined", "a definition with a Symbol", answered)
def served(server: Survey) -> str:
    answer = definition(server)
    answer.was_served()
    holds(_is_defined(answer), f"an empty definition: is {quoted(subject(server))} its spelling?")
    return f"a definition of {quoted(_row(server).Symbol)}"


@must(3, "A definition carries the request's id", "the same RequestID", answered)
def echoed(server: Survey) -> str:
    return definition(server).echoed_id()


@must(4, "One symbol gets one definition", "1 definition", served, echoed)
def single(server: Survey) -> str:
    rows = definition(server).rows
    return holds(len(rows) == 1, counted(rows, "definition"))


@must(5, "A lone definition is marked as the last", "IsFinalMessage 1", single)
def final(server: Survey) -> str:
    return holds(_row(server).IsFinalMessage, f"IsFinalMessage {_row(server).IsFinalMessage}")


@must(6, "A definition is for the symbol that was asked about", "the same Symbol", served)
def same_symbol(server: Survey) -> str:
    row, delimiter = _row(server), server.logon.SymbolExchangeDelimiter
    is_same = Name(subject(server).symbol).is_same(Name(row.Symbol, row.Exchange), delimiter)
    return holds(is_same, f"Symbol {quoted(row.Symbol)}")


@should(7, "A definition gives a tick size", "MinPriceIncrement above 0", served)
def has_tick(server: Survey) -> str:
    tick = _row(server).MinPriceIncrement
    return holds(is_set(tick) and tick > 0, f"MinPriceIncrement {tick:.6g}")


@should(8, "A definition says how to show prices", "a listed PriceDisplayFormat, not -1", served)
def has_format(server: Survey) -> str:
    form = _row(server).PriceDisplayFormat
    return holds(form >= 0 and form in list(PriceDisplayFormat), f"PriceDisplayFormat {form}")


@should(9, "A definition says what kind of security it is", "SecurityType 1 to 10", served)
def has_type(server: Survey) -> str:
    kind = _row(server).SecurityType
    return holds(kind and kind in list(SecurityType), f"SecurityType {kind}")


@should(10, "A definition has a usable price multiplier", "DisplayPriceMultiplier above 0", served)
def has_multiplier(server: Survey) -> str:
    scale = _row(server).DisplayPriceMultiplier
    return holds(is_set(scale) and scale > 0, f"DisplayPriceMultiplier {scale:.6g}")


@must(
    11,
    "A request to define an unknown symbol is answered",
    "an empty definition or a reject",
    answered,
)
def unknown_answered(server: Survey) -> str:
    return unknown(server).came()


@should(
    12,
    "An unknown symbol gets an empty definition",
    "only RequestID and IsFinalMessage",
    unknown_answered,
)
def unknown_is_empty(server: Survey) -> str:
    answer = unknown(server)
    answer.was_served()
    holds(not _is_defined(answer), f"a definition of {NO_SUCH_SYMBOL}, which does not exist")
    holds(answer.rows[-1].IsFinalMessage, "IsFinalMessage 0")
    return "an empty definition"


@must(13, "The list of exchanges comes, and ends", _FINAL, logged_on)
def exchanges_end(server: Survey) -> str:
    return exchanges(server).ended_once()


@must(14, "The exchanges carry the request's id", "the same RequestID", exchanges_end)
def exchanges_echoed(server: Survey) -> str:
    return exchanges(server).echoed_id()


@observation
def of_exchange(server: Survey) -> Answer[Definition]:
    row = _row(server)
    request = m.SymbolsForExchangeRequest(server.new_id(), row.Exchange, row.SecurityType)
    return server.ask(request, LIST)


@must(15, "The symbols of an exchange come, and end", _FINAL, served)
def of_exchange_ends(server: Survey) -> str:
    return of_exchange(server).ended_once()


@must(
    16, "The symbols of an exchange carry the request's id", "the same RequestID", of_exchange_ends
)
def of_exchange_echoed(server: Survey) -> str:
    return of_exchange(server).echoed_id()


@observation
def underlyings(server: Survey) -> Answer[Definition]:
    row = _row(server)
    request = m.UnderlyingSymbolsForExchangeRequest(server.new_id(), row.Exchange, row.SecurityType)
    return server.ask(request, LIST)


@must(17, "The underlyings of an exchange come, and end", _FINAL, served)
def underlyings_end(server: Survey) -> str:
    return underlyings(server).ended_once()


@must(18, "Each row of the underlyings names one", "UnderlyingSymbol set", underlyings_end)
def underlyings_named(server: Survey) -> str:
    rows = [row for row in underlyings(server).rows if row.Symbol or row.UnderlyingSymbol]
    faults = (f"{quoted(row.Symbol)} without one" for row in rows if not row.UnderlyingSymbol)
    return none_of(faults, rows, "underlying")


@must(19, "The symbols of an underlying come, and end", _FINAL, served)
def of_underlying_ends(server: Survey) -> str:
    if not (row := _row(server)).UnderlyingSymbol:
        raise Skip("the symbol has no underlying")
    about = row.UnderlyingSymbol, row.Exchange, row.SecurityType
    return server.ask(m.SymbolsForUnderlyingRequest(server.new_id(), *about), LIST).ended_once()


def _search(server: Survey, text: str) -> Answer[Definition]:
    row = _row(server)
    about = row.Exchange, row.SecurityType, SearchType.BY_SYMBOL.value
    return server.ask(m.SymbolSearchRequest(server.new_id(), text, *about), LIST)


@observation
def search(server: Survey) -> Answer[Definition]:
    symbol = _row(server).Symbol
    return _search(server, symbol[:-1] or symbol)


@must(20, "A search is answered, and ends", _FINAL, served)
def search_ends(server: Survey) -> str:
    return search(server).ended_once()


@must(21, "A search finds a symbol by part of its name", "the symbol under test", search_ends)
def search_finds(server: Survey) -> str:
    symbol, found = _row(server).Symbol, [row.Symbol for row in search(server).rows if row.Symbol]
    if symbol not in found and symbol not in (row.Symbol for row in of_exchange(server).rows):
        raise Skip("the server defines the symbol, but lists it nowhere")
    return holds(symbol in found, counted(found, "symbol") + ", but not it" * (symbol not in found))


@should(22, "A search for nothing is rejected", "SecurityDefinitionReject (509)", search_ends)
def empty_search(server: Survey) -> str:
    answer = _search(server, "")
    return holds(answer.reject, str(answer))


@should(23, "A server that needs Exchange gives a delimiter", "SymbolExchangeDelimiter", served)
def has_delimiter(server: Survey) -> str:
    if delimiter := server.logon.SymbolExchangeDelimiter:
        return f"SymbolExchangeDelimiter {quoted(delimiter)}"
    name = subject(server)
    if name.exchange and not _is_defined(define(server, Name(name.symbol))):
        raise Broken("none, yet the symbol is defined only with its Exchange")
    return "none, and the symbol is defined without an Exchange"


@should(24, "Symbol and exchange work joined, as Sierra Chart needs", "a definition", served)
def takes_joined(server: Survey) -> str:
    row, delimiter = _row(server), server.logon.SymbolExchangeDelimiter
    if not (delimiter and row.Exchange):
        raise Skip("the server does not use a delimiter")
    joined = delimiter.join(Name(row.Symbol, row.Exchange).split(delimiter))
    answer = define(server, Name(joined))
    came = "an empty definition" if answer.rows and not _is_defined(answer) else answer
    return holds(_is_defined(answer), f"for {quoted(joined)}, {came}")


@should(
    25,
    "Symbols sent unasked suit Sierra Chart's list",
    "a tick size and a display format in each, and IsFinalMessage 1 on the last",
    logged_on,
    echoed,
)
def pushed(server: Survey) -> str:
    sent = server.first.probe.transcript.of(m.SecurityDefinitionResponse)
    rows = [row for row in sent if not row.RequestID and row.Symbol]
    if not rows:
        raise Skip("none came unasked, so Sierra Chart's symbol list would stay empty")
    holds(rows[-1].IsFinalMessage, "IsFinalMessage 0 on the last")
    lacking = (row for row in rows if not row.MinPriceIncrement > 0 or row.PriceDisplayFormat < 0)
    return none_of((f"{quoted(row.Symbol)} lacks one" for row in lacking), rows, "definition")


@should(26, "Definitions that are served are advertised", "the flag at 1, or no service", logged_on)
def advertised(server: Survey) -> str:
    def request() -> Message:
        return m.SecurityDefinitionForSymbolRequest(server.new_id(), *subject(server))

    return server.unadvertised("security_definitions", request, ONE)
