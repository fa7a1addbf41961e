"""The lists of an account. They share their form, and so their first cases."""

from collections.abc import Callable
from typing import Generic, NamedTuple

from dtccli.conform.answers import Answer, Replies, Row
from dtccli.conform.case import Case, Section, Skip, holds, none_of
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.survey import Survey, observation
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message, type_of


def numbering(row: Message) -> tuple[int, int]:
    total = getattr(row, "TotalNumMessages", getattr(row, "TotalNumberMessages", 0))
    return getattr(row, "MessageNumber", 0), total


def replies_of(kind: type[Row], reject: type[Message] | None) -> Replies[Row]:
    return Replies((kind,), reject, lambda row: numbering(row)[0] >= numbering(row)[1])


def is_numbered(answer: Answer[Message]) -> str:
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
def accounts(server: Survey) -> Answer[m.TradeAccountResponse]:
    server.require("trading")
    return server.ask(m.TradeAccountsRequest(server.new_id()), ACCOUNTS)


def an_account(server: Survey) -> str:
    return server.settings.account or next((row.TradeAccount for row in accounts(server).rows), "")


class Listed(NamedTuple, Generic[Row]):
    first: Answer[Row]
    best: Answer[Row]
    """With an account named, if the first was not served without."""


class Listing(Generic[Row]):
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

    def _gather(self, server: Survey) -> Listed[Row]:
        def ask(account: str) -> Answer[Row]:
            return server.ask(self.request(server.new_id(), account), self.replies)

        server.require("trading")
        first = ask(an_account(server) if self._needs_account else "")
        if first.rows or self._needs_account or not an_account(server):
            return Listed(first, first)
        named = ask(an_account(server))
        return Listed(first, named if named.messages else first)

    def rows(self, server: Survey) -> list[Row]:
        return self.seen(server).best.rows

    def declare(self, section: Section, first: int) -> Case:
        """Four cases from this number on, or five. Returns the one that rows depend on."""
        noun, must, seen = self.noun, section.must, self.seen
        kinds = f"rows ({type_of(self.replies.rows[0])}) or a reject, even with nothing to list"
        due = section.should if self._is_optional else must
        answered = due(first, f"A request for {noun} is answered", kinds, logged_on)(
            lambda server: seen(server).best.came()
        )
        served = section.should(
            first + 1, f"The {noun} are listed", "rows, not a reject", answered
        )(lambda server: seen(server).best.was_served())
        echoed = must(
            first + 2, f"The {noun} carry the request's id", "the same RequestID", answered
        )(lambda server: seen(server).best.echoed_id())
        must(first + 3, f"The {noun} are numbered", "1 of N to N of N", served, echoed)(
            lambda server: is_numbered(seen(server).best)
        )
        if not self._needs_account:
            rule = f"A blank account gets the {noun} of all"
            must(first + 4, rule, "rows, as for a named account", served)(self._takes_blank)
        return served

    def _takes_blank(self, server: Survey) -> str:
        first = self.seen(server).first
        return holds(first.rows, str(first))


def says_when_empty(rows: list[Row], flag: str, key: str) -> str:
    """An empty list is one row with the flag. Any other row is about something."""
    faults = (
        f"{flag} 1 in a list of {len(rows)}" if getattr(row, flag) else f"no {key}, yet {flag} 0"
        for row in rows
        if (len(rows) > 1 if getattr(row, flag) else not getattr(row, key))
    )
    return none_of(faults, rows, "row")
