"""Checks the lists of accounts, positions and balances."""

from dtccli.conform.case import Section
from dtccli.conform.judging import Broken, Skip, holds, none_of, quoted
from dtccli.conform.listings import (
    ACCOUNTS,
    ListingCases,
    accounts,
    is_numbered,
    replies_of,
    rows_echo_id,
    says_when_empty,
)
from dtccli.conform.notes import ACCOUNTS_WITHOUT_TRADING
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.server import ServerUnderTest
from dtccli.protocol import messages as m

section = Section("accounts")
must = section.must
should = section.should
positions = ListingCases(
    "positions", m.CurrentPositionsRequest, replies_of(m.PositionUpdate, m.CurrentPositionsReject)
)
balances = ListingCases(
    "balances",
    m.AccountBalanceRequest,
    replies_of(m.AccountBalanceUpdate, m.AccountBalanceReject),
    is_optional=True,
)


@must(1, "A request for accounts is answered", "a row (401), even with no account", logged_on)
def answered(server: ServerUnderTest) -> str:
    return accounts(server).came()


@must(2, "The accounts carry the request's id", "the same RequestID", answered)
def echoed(server: ServerUnderTest) -> str:
    return rows_echo_id(accounts(server))


@must(3, "The accounts are numbered", "1 of N to N of N", answered)
def numbered(server: ServerUnderTest) -> str:
    return is_numbered(accounts(server))


positions_served = positions.declare(section, 4, logged_on)


@must(
    9,
    "An empty list of positions is one flagged row",
    "NoPositions 1 alone, or symbols",
    positions_served,
)
def no_positions(server: ServerUnderTest) -> str:
    return says_when_empty(positions.rows(server), "NoPositions", "Symbol")


@must(10, "Listed positions are not marked unsolicited", "Unsolicited 0", positions_served)
def solicited(server: ServerUnderTest) -> str:
    rows = positions.rows(server)
    return none_of(("Unsolicited 1" for row in rows if row.Unsolicited), rows, "row")


@must(11, "A symbol's positions can be told apart", "one each, or identifiers", positions_served)
def told_apart(server: ServerUnderTest) -> str:
    rows = [row for row in positions.rows(server) if not row.NoPositions]
    if server.advertises("multiple_positions"):
        bare = (row for row in rows if not row.PositionIdentifier)
        faults = (f"{quoted(row.Symbol)} with no PositionIdentifier" for row in bare)
        words = none_of(faults, rows, "position")
        named = {(row.TradeAccount, row.Symbol, row.PositionIdentifier) for row in rows}
        if len(named) < len(rows):
            raise Broken("two positions in a symbol with the same PositionIdentifier")
        return words
    keys = [(row.TradeAccount, row.Symbol, row.Exchange) for row in rows]
    if len(set(keys)) < len(keys):
        raise Broken("a symbol twice, with UsesMultiplePositionsPerSymbolAndTradeAccount 0")
    return none_of([], rows, "position")


balances_served = balances.declare(section, 12, logged_on)


@should(17, "A balance names a listed account", "a known TradeAccount", balances_served, answered)
def balances_named(server: ServerUnderTest) -> str:
    names = {row.TradeAccount for row in accounts(server).rows}
    rows = [row for row in balances.rows(server) if not row.NoAccountBalances]
    strangers = (row for row in rows if row.TradeAccount not in names)
    return none_of(
        (f"TradeAccount {quoted(row.TradeAccount)}" for row in strangers), rows, "balance"
    )


@should(18, "A balance names its currency", "some AccountCurrency", balances_served)
def has_currency(server: ServerUnderTest) -> str:
    rows = [row for row in balances.rows(server) if not row.NoAccountBalances]
    return none_of(
        ("no AccountCurrency" for row in rows if not row.AccountCurrency.strip()), rows, "balance"
    )


@should(19, "Positions on an Exchange come with a delimiter", "a delimiter", positions_served)
def has_delimiter(server: ServerUnderTest) -> str:
    if not any(row.Exchange for row in positions.rows(server)):
        raise Skip("no position names an Exchange")
    delimiter = server.logon.SymbolExchangeDelimiter
    return holds(delimiter, f"SymbolExchangeDelimiter {quoted(delimiter)}")


@should(20, "A server with accounts advertises trading", "the flag at 1, or no service", logged_on)
def advertised(server: ServerUnderTest) -> str:
    try:
        return server.unadvertised(
            "trading", lambda: m.TradeAccountsRequest(server.new_id()), ACCOUNTS
        )
    except Broken as breach:
        raise Broken(str(breach), ACCOUNTS_WITHOUT_TRADING) from None
