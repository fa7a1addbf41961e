"""Asks for an account's lists, such as positions or orders, and declares the cases they share."""

from collections.abc import Callable
from typing import Generic, NamedTuple

from dtccli.conform.answers import Replies, Row, ServerAnswer
from dtccli.conform.case import Case, Section
from dtccli.conform.judging import Broken, Skip, holds, none_of, quoted
from dtccli.conform.notes import setup
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message, type_of

_MOST_ACCOUNTS_COMPARED = 5
_EMPTY_FLAGS = ("NoPositions", "NoAccountBalances", "NoOrders")


def numbering(row: Message) -> tuple[int, int]:
    """Return a row's number and the total that it states. The total's field has two spellings."""
    total = getattr(row, "TotalNumMessages", getattr(row, "TotalNumberMessages", 0))
    return getattr(row, "MessageNumber", 0), total


def _is_last(row: Message) -> bool:
    number, total = numbering(row)
    return number >= total


def replies_of(kind: type[Row], reject: type[Message] | None) -> Replies[Row]:
    return Replies((kind,), reject, _is_last)


def rows_echo_id(answer: ServerAnswer[Message]) -> str:
    """Check the ids of a list. If rows are missing from it, those under other ids count too."""
    stated = max((numbering(row)[1] for row in answer.rows), default=0)
    if len(answer.rows) < stated:
        answer = answer.with_strays()
    return answer.echoed_id()


def _accounts_in(answer: ServerAnswer[Message]) -> set[str]:
    """Return the accounts for which a list has more than the row that says it is empty."""
    rows = (row for row in answer.rows if not any(getattr(row, flag, 0) for flag in _EMPTY_FLAGS))
    return {getattr(row, "TradeAccount", "") for row in rows}


def is_numbered(answer: ServerAnswer[Message]) -> str:
    """Check that the rows are numbered from 1 of N to N of N."""
    if answer.is_cut:
        raise Skip("the list is too long to read to its end")
    count = len(answer.rows)
    faults = (
        "row {} of {} is numbered {} of {}".format(at, count, *numbering(row))
        for at, row in enumerate(answer.rows, 1)
        if numbering(row) != (at, count)
    )
    return none_of(faults, answer.rows, "row")


ACCOUNTS = replies_of(m.TradeAccountResponse, None)


@observation
def accounts(server: ServerUnderTest) -> ServerAnswer[m.TradeAccountResponse]:
    server.require("trading")
    return server.ask(m.TradeAccountsRequest(server.new_id()), ACCOUNTS)


def an_account(server: ServerUnderTest) -> str:
    """Return the user's account, or else the first that the server lists, or else ""."""
    if server.settings.account:
        return server.settings.account
    rows = accounts(server).rows
    return rows[0].TradeAccount if rows else ""


def _check_account_is_listed(server: ServerUnderTest, got: str) -> None:
    """Put a reject down to the set-up, if the user's account is not one of the server's."""
    account = server.settings.account
    if not account:
        return
    names = [row.TradeAccount for row in accounts(server).rows if row.TradeAccount]
    if names and account not in names:
        advice = f"The server has no account {quoted(account)}. `dtc accounts` lists the names."
        raise Broken(got, setup(advice))


class Listed(NamedTuple, Generic[Row]):
    """This holds the answers to the one or two requests for a list."""

    first: ServerAnswer[Row]
    best: ServerAnswer[Row]
    """The answer for a named account if the first request was not served, or else the first."""


class ListingCases(Generic[Row]):
    """This asks for one kind of list, and declares the cases that all lists share."""

    def __init__(
        self,
        noun: str,
        request: Callable[[int, str], Message],
        replies: Replies[Row],
        *,
        is_optional: bool = False,
        needs_account: bool = False,
    ) -> None:
        self.noun = noun
        self.request = request
        self.replies = replies
        self.seen = observation(self._gather)
        self._is_optional = is_optional
        self._needs_account = needs_account

    def _ask(self, server: ServerUnderTest, account: str) -> ServerAnswer[Row]:
        return server.ask(self.request(server.new_id(), account), self.replies)

    def _gather(self, server: ServerUnderTest) -> Listed[Row]:
        server.require("trading")
        first = self._ask(server, an_account(server) if self._needs_account else "")
        if first.rows or self._needs_account or not an_account(server):
            return Listed(first, first)
        named = self._ask(server, an_account(server))
        return Listed(first, named if named.messages else first)

    def _check_covers_all(self, server: ServerUnderTest) -> str:
        """Check that the list for a blank account leaves out no account that has rows."""
        blank = self.seen(server).first
        holds(blank.rows, str(blank))
        names = [row.TradeAccount for row in accounts(server).rows if row.TradeAccount]
        absent = [name for name in names if name not in _accounts_in(blank)]
        for name in absent[:_MOST_ACCOUNTS_COMPARED]:
            has_rows = name in _accounts_in(self._ask(server, name))
            # The account may have traded meanwhile, so the blank request is repeated.
            if has_rows and name not in _accounts_in(self._ask(server, "")):
                raise Broken(f"none of the {self.noun} of {quoted(name)}")
        return str(blank)

    def rows(self, server: ServerUnderTest) -> list[Row]:
        return self.seen(server).best.rows

    def declare(self, section: Section, first: int, logged_on: Case) -> Case:
        """Declare four cases from number `first` on, and a fifth if the account may be blank.

        It returns the case that the list is served, which cases about its rows depend on.
        """
        noun = self.noun
        must = section.must
        must_or_should = section.should if self._is_optional else must
        expected = f"rows ({type_of(self.replies.rows[0])}) or a reject, even with nothing to list"

        @must_or_should(first, f"A request for {noun} is answered", expected, logged_on)
        def answered(server: ServerUnderTest) -> str:
            return self.seen(server).best.came()

        @section.should(first + 1, f"The {noun} are listed", "rows, not a reject", answered)
        def served(server: ServerUnderTest) -> str:
            answer = self.seen(server).best
            if answer.reject:
                _check_account_is_listed(server, str(answer))
            return answer.was_served()

        @must(first + 2, f"The {noun} carry the request's id", "the same RequestID", answered)
        def echoed(server: ServerUnderTest) -> str:
            return rows_echo_id(self.seen(server).best)

        @must(first + 3, f"The {noun} are numbered", "1 of N to N of N", served, echoed)
        def numbered(server: ServerUnderTest) -> str:
            return is_numbered(self.seen(server).best)

        if not self._needs_account:
            rule = f"A blank account gets the {noun} of all"

            @must(first + 4, rule, "rows, as for a named account", served)
            def takes_blank(server: ServerUnderTest) -> str:
                return self._check_covers_all(server)

        return served


def says_when_empty(rows: list[Row], flag: str, key: str) -> str:
    """Check that a row with the empty-list `flag` stands alone, and that any other has a `key`."""
    faults = []
    for row in rows:
        if getattr(row, flag):
            if len(rows) > 1:
                faults.append(f"{flag} 1 in a list of {len(rows)}")
            elif getattr(row, key):
                faults.append(f"{flag} 1, yet {key} is set")
        elif not getattr(row, key):
            faults.append(f"no {key}, yet {flag} 0")
    return none_of(faults, rows, "row")
