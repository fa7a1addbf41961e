"""Checks security definitions, the lists of symbols, and the search for a symbol."""

from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.conform import notes, spelling
from dtccli.conform.answers import Replies, ServerAnswer, id_of
from dtccli.conform.case import Section
from dtccli.conform.judging import Broken, Skip, counted, holds, none_of, quoted
from dtccli.conform.parameters import NO_SUCH_SYMBOL
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.conform.spelling import LIST, ONE, Definition, is_defined
from dtccli.protocol import messages as m
from dtccli.protocol.enums import PriceDisplayFormat, SearchType, SecurityType
from dtccli.protocol.fields import Message

section = Section("symbols")
must = section.must
should = section.should
_FINAL = "IsFinalMessage 1 on the last message alone, or a reject"
_FLOAT32_ERROR = 3e-7
EXCHANGES = Replies((m.ExchangeListResponse,), m.SecurityDefinitionReject, spelling.is_final)


@observation
def exchanges(server: ServerUnderTest) -> ServerAnswer[m.ExchangeListResponse]:
    server.require("security_definitions")
    return server.ask(m.ExchangeListRequest(server.new_id()), EXCHANGES)


def _an_exchange(server: ServerUnderTest) -> str:
    listed = exchanges(server).rows
    if server.settings.exchange:
        return server.settings.exchange
    return listed[0].Exchange if listed else ""


@observation
def symbol_under_test(server: ServerUnderTest) -> Name:
    """Return the user's symbol, or else the first that the server offers."""
    if server.settings.symbol:
        return Name(server.settings.symbol, server.settings.exchange)
    offered: list[Definition] = [*server.first.probe.transcript.of(m.SecurityDefinitionResponse)]
    if not offered and server.advertises("security_definitions"):
        request = m.SymbolsForExchangeRequest(server.new_id(), _an_exchange(server))
        offered = server.ask(request, LIST).rows
    named = [row for row in offered if row.Symbol]
    if not named:
        raise Skip("the server offers no symbol: name one with --symbol")
    first = named[0]
    exchange = first.Exchange if server.logon.SymbolExchangeDelimiter else ""
    return Name(first.Symbol, exchange)


def define(server: ServerUnderTest, name: Name) -> ServerAnswer[Definition]:
    server.require("security_definitions")
    return server.ask(m.SecurityDefinitionForSymbolRequest(server.new_id(), *name), ONE)


@observation
def definition(server: ServerUnderTest) -> ServerAnswer[Definition]:
    server.require("security_definitions")
    return define(server, symbol_under_test(server))


@observation
def unknown(server: ServerUnderTest) -> ServerAnswer[Definition]:
    return define(server, Name(NO_SUCH_SYMBOL, server.settings.exchange))


@observation
def misspelling(server: ServerUnderTest) -> str:
    """Return advice if the server does not know the user's symbol as typed, or else ""."""
    if not (server.settings.symbol and server.advertises("security_definitions")):
        return ""
    answer = definition(server)
    if is_defined(answer):
        return ""
    name = symbol_under_test(server)
    suggestion = spelling.suggestion(server, name)
    is_stub = bool(answer.rows) and spelling.is_stub(answer.rows[0])
    # Some servers have quotes for symbols that they do not define.
    if not (suggestion or is_stub) or spelling.has_prices(server, name):
        return ""
    advice = suggestion or "`dtc symbols search` finds its spelling."
    return f"The server does not know {name.symbol}. {advice}"


def known_symbol(server: ServerUnderTest) -> Name:
    """Return the symbol under test, or skip the case if it is misspelt."""
    if advice := misspelling(server):
        raise Skip(advice)
    return symbol_under_test(server)


def _spelling_note(server: ServerUnderTest) -> notes.Note:
    advice = misspelling(server)
    return notes.setup(advice) if advice else notes.NO_NOTE


def _ends_under_its_id(answer: ServerAnswer[Definition]) -> str:
    """Check the end of a list that has no case of its own for the id."""
    words = answer.ended_once()
    answer.echoed_id()
    return words


def _check_all_have(answer: ServerAnswer[Definition], field: str) -> None:
    """Check that no row names another exchange or underlying than the request did."""
    wanted = getattr(answer.request, field)
    for row in answer.rows:
        given = getattr(row, field)
        if wanted and given and given.casefold() != wanted.casefold():
            raise Broken(f"{quoted(row.Symbol)}, which has another {field}")


def _defined_row(server: ServerUnderTest) -> Definition:
    return definition(server).rows[0]


def check_on_tick(server: ServerUnderTest, prices: list[float]) -> str:
    """Check that these prices, as they are on the wire, are whole numbers of ticks."""
    row = _defined_row(server)
    step = row.MinPriceIncrement
    if row.DisplayPriceMultiplier and is_set(row.DisplayPriceMultiplier):
        step /= row.DisplayPriceMultiplier
    faults = (
        f"{price:.10g}, where a tick on the wire is {step:.6g}"
        for price in prices
        if _is_off_tick(price, step)
    )
    return none_of(faults, prices, "price")


def _is_off_tick(price: float, step: float) -> bool:
    distance_to_nearest_tick = abs((price + step / 2) % step - step / 2)
    tolerance = max(step / 1000, abs(price) * _FLOAT32_ERROR)
    return distance_to_nearest_tick > tolerance


@must(1, "A definition request is answered", "a definition (507) or a reject (509)", logged_on)
def answered(server: ServerUnderTest) -> str:
    answer = definition(server)
    if not answer.messages:
        raise Broken(str(answer), _spelling_note(server))
    return answer.came()


@should(2, "The symbol under test is defined", "a definition with a Symbol", answered)
def served(server: ServerUnderTest) -> str:
    answer = definition(server)
    if answer.reject:
        raise Broken(str(answer), _spelling_note(server))
    if not _defined_row(server).Symbol:
        question = f"is {quoted(symbol_under_test(server))} its spelling?"
        raise Broken(f"an empty definition: {question}", _spelling_note(server))
    if misspelling(server):
        raise Broken("a stub, with no tick size", _spelling_note(server))
    return f"a definition of {quoted(_defined_row(server).Symbol)}"


@must(3, "A definition carries the request's id", "the same RequestID", answered)
def echoed(server: ServerUnderTest) -> str:
    return definition(server).echoed_id()


@must(4, "One symbol gets one definition", "1 definition", served, echoed)
def single(server: ServerUnderTest) -> str:
    rows = definition(server).rows
    return holds(len(rows) == 1, counted(rows, "definition"))


@must(5, "A lone definition is marked as the last", "IsFinalMessage 1", single)
def final(server: ServerUnderTest) -> str:
    flag = _defined_row(server).IsFinalMessage
    return holds(flag == 1, f"IsFinalMessage {flag}")


@must(6, "A definition is for the symbol that was asked about", "the same Symbol", served)
def same_symbol(server: ServerUnderTest) -> str:
    row = _defined_row(server)
    delimiter = server.logon.SymbolExchangeDelimiter
    is_same = Name(symbol_under_test(server).symbol).is_same(
        Name(row.Symbol, row.Exchange), delimiter
    )
    return holds(is_same, f"Symbol {quoted(row.Symbol)}")


@should(7, "A definition gives a tick size", "MinPriceIncrement above 0", served)
def has_tick(server: ServerUnderTest) -> str:
    tick = _defined_row(server).MinPriceIncrement
    return holds(is_set(tick) and tick > 0, f"MinPriceIncrement {tick:.6g}")


@should(8, "A definition says how to show prices", "a listed PriceDisplayFormat, not -1", served)
def has_format(server: ServerUnderTest) -> str:
    form = _defined_row(server).PriceDisplayFormat
    return holds(form >= 0 and form in list(PriceDisplayFormat), f"PriceDisplayFormat {form}")


@should(9, "A definition says what kind of security it is", "SecurityType 1 to 10", served)
def has_type(server: ServerUnderTest) -> str:
    kind = _defined_row(server).SecurityType
    return holds(kind and kind in list(SecurityType), f"SecurityType {kind}")


@should(10, "A definition has a usable price multiplier", "DisplayPriceMultiplier above 0", served)
def has_multiplier(server: ServerUnderTest) -> str:
    scale = _defined_row(server).DisplayPriceMultiplier
    return holds(is_set(scale) and scale > 0, f"DisplayPriceMultiplier {scale:.6g}")


@must(
    11,
    "A request to define an unknown symbol is answered",
    "an empty definition or a reject",
    answered,
)
def unknown_answered(server: ServerUnderTest) -> str:
    answer = unknown(server)
    if server.has_ignored(answer):
        raise Broken(str(answer), notes.SILENT_ON_UNKNOWN_SYMBOL)
    words = answer.came()
    answer.echoed_id()
    return words


@should(
    12,
    "An unknown symbol gets an empty definition",
    "only RequestID and IsFinalMessage",
    unknown_answered,
)
def unknown_is_empty(server: ServerUnderTest) -> str:
    answer = unknown(server)
    answer.was_served()
    row = answer.rows[0]
    if spelling.is_stub(row):
        raise Broken(f"a stub for {NO_SUCH_SYMBOL}, which does not exist", notes.STUB_DEFINITION)
    is_filled_in = row.Symbol or spelling.has_tick_size(row)
    holds(not is_filled_in, f"a definition of {NO_SUCH_SYMBOL}, which does not exist")
    holds(answer.rows[-1].IsFinalMessage, "IsFinalMessage 0")
    return "an empty definition"


@must(13, "The list of exchanges comes, and ends", _FINAL, logged_on)
def exchanges_end(server: ServerUnderTest) -> str:
    return exchanges(server).ended_once()


@must(14, "The exchanges carry the request's id", "the same RequestID", exchanges_end)
def exchanges_echoed(server: ServerUnderTest) -> str:
    return exchanges(server).with_strays().echoed_id()


@observation
def of_exchange(server: ServerUnderTest) -> ServerAnswer[Definition]:
    row = _defined_row(server)
    request = m.SymbolsForExchangeRequest(server.new_id(), row.Exchange, row.SecurityType)
    return server.ask(request, LIST)


@must(15, "The symbols of an exchange come, and end", _FINAL, served)
def of_exchange_ends(server: ServerUnderTest) -> str:
    _check_all_have(of_exchange(server), "Exchange")
    return of_exchange(server).ended_once()


@must(
    16, "The symbols of an exchange carry the request's id", "the same RequestID", of_exchange_ends
)
def of_exchange_echoed(server: ServerUnderTest) -> str:
    answer = of_exchange(server)
    # A definition with RequestID 0 may have been sent unasked.
    misnumbered = [row for row in answer.strays if id_of(row)]
    return ServerAnswer(answer.request, LIST, answer.own + misnumbered, answer.strays).echoed_id()


@observation
def underlyings(server: ServerUnderTest) -> ServerAnswer[Definition]:
    row = _defined_row(server)
    request = m.UnderlyingSymbolsForExchangeRequest(server.new_id(), row.Exchange, row.SecurityType)
    return server.ask(request, LIST)


@must(17, "The underlyings of an exchange come, and end", _FINAL, served)
def underlyings_end(server: ServerUnderTest) -> str:
    return _ends_under_its_id(underlyings(server))


@must(18, "Each row of the underlyings names one", "UnderlyingSymbol set", underlyings_end)
def underlyings_named(server: ServerUnderTest) -> str:
    # A blank last row only ends the list.
    rows = [
        row
        for row in underlyings(server).rows
        if row.Symbol or row.UnderlyingSymbol or not row.IsFinalMessage
    ]
    faults = (f"{quoted(row.Symbol)} without one" for row in rows if not row.UnderlyingSymbol)
    return none_of(faults, rows, "underlying")


@must(19, "The symbols of an underlying come, and end", _FINAL, served)
def of_underlying_ends(server: ServerUnderTest) -> str:
    row = _defined_row(server)
    if not row.UnderlyingSymbol:
        raise Skip("the symbol has no underlying")
    request = m.SymbolsForUnderlyingRequest(
        server.new_id(), row.UnderlyingSymbol, row.Exchange, row.SecurityType
    )
    answer = server.ask(request, LIST)
    _check_all_have(answer, "UnderlyingSymbol")
    return _ends_under_its_id(answer)


def _search(server: ServerUnderTest, text: str) -> ServerAnswer[Definition]:
    row = _defined_row(server)
    request = m.SymbolSearchRequest(
        server.new_id(), text, row.Exchange, row.SecurityType, SearchType.BY_SYMBOL.value
    )
    return server.ask(request, LIST)


@observation
def search(server: ServerUnderTest) -> ServerAnswer[Definition]:
    """Search for the symbol under test, without its last character."""
    symbol = _defined_row(server).Symbol
    return _search(server, symbol[:-1] or symbol)


@must(20, "A search is answered, and ends", _FINAL, served)
def search_ends(server: ServerUnderTest) -> str:
    return _ends_under_its_id(search(server))


@must(21, "A search finds a symbol by part of its name", "the symbol under test", search_ends)
def search_finds(server: ServerUnderTest) -> str:
    symbol = _defined_row(server).Symbol
    found = [row.Symbol for row in search(server).rows if row.Symbol]
    if symbol in found:
        return counted(found, "symbol")
    if not any(row.Symbol == symbol for row in of_exchange(server).rows):
        raise Skip("the server defines the symbol, but lists it nowhere")
    raise Broken(f"{counted(found, 'symbol')}, but not it")


@should(22, "A search for nothing is rejected", "SecurityDefinitionReject (509)", search_ends)
def empty_search(server: ServerUnderTest) -> str:
    return _search(server, "").was_rejected()


@should(23, "A server that needs Exchange gives a delimiter", "SymbolExchangeDelimiter", served)
def has_delimiter(server: ServerUnderTest) -> str:
    if delimiter := server.logon.SymbolExchangeDelimiter:
        return f"SymbolExchangeDelimiter {quoted(delimiter)}"
    name = symbol_under_test(server)
    if name.exchange and not is_defined(define(server, Name(name.symbol))):
        raise Broken("none, yet the symbol is defined only with its Exchange")
    return "none, and the symbol is defined without an Exchange"


@should(24, "Symbol and exchange work joined, as Sierra Chart needs", "a definition", served)
def takes_joined(server: ServerUnderTest) -> str:
    row = _defined_row(server)
    delimiter = server.logon.SymbolExchangeDelimiter
    if not (delimiter and row.Exchange):
        raise Skip("the server does not use a delimiter")
    joined = delimiter.join(Name(row.Symbol, row.Exchange).split(delimiter))
    answer = define(server, Name(joined))
    came = "an empty definition or a stub" if answer.rows and not is_defined(answer) else answer
    return holds(is_defined(answer), f"for {quoted(joined)}, {came}")


@should(
    25,
    "Symbols sent unasked suit Sierra Chart's list",
    "a tick size and a display format in each, and IsFinalMessage 1 on the last",
    logged_on,
    echoed,
)
def pushed(server: ServerUnderTest) -> str:
    sent = server.first.probe.transcript.of(m.SecurityDefinitionResponse)
    rows = [row for row in sent if not row.RequestID and row.Symbol]
    if not rows:
        raise Skip("none came unasked, so Sierra Chart's symbol list would stay empty")
    holds(rows[-1].IsFinalMessage, "IsFinalMessage 0 on the last")
    lacking = (row for row in rows if not spelling.has_tick_size(row) or row.PriceDisplayFormat < 0)
    return none_of((f"{quoted(row.Symbol)} lacks one" for row in lacking), rows, "definition")


@should(26, "Definitions that are served are advertised", "the flag at 1, or no service", logged_on)
def advertised(server: ServerUnderTest) -> str:
    def request() -> Message:
        return m.SecurityDefinitionForSymbolRequest(server.new_id(), *symbol_under_test(server))

    return server.unadvertised("security_definitions", request, ONE)
