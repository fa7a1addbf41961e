"""Chooses the cases and runs them, each after the cases that it needs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from dtccli.client.history.fetch import FIRST_REPLY_WAIT
from dtccli.config.settings import Settings
from dtccli.conform import listings
from dtccli.conform.case import FAIL, PASS, SKIP, Case, Result
from dtccli.conform.facts import Fact, facts_of
from dtccli.conform.judging import Broken, Moot, Skip
from dtccli.conform.notes import NO_NOTE, Note
from dtccli.conform.parameters import Waits
from dtccli.conform.probe import ConnectionLog
from dtccli.conform.sections import (
    accounts,
    depth,
    framing,
    heartbeats,
    history,
    logon,
    market_data,
    negotiation,
    orders,
    symbols,
)
from dtccli.conform.server import RunStopped, ServerUnderTest
from dtccli.errors import DtcError, InvalidInput, did_you_mean
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.masking import Secrets

_MODULES = (
    negotiation,
    framing,
    logon,
    heartbeats,
    symbols,
    market_data,
    depth,
    history,
    accounts,
    orders,
)
SECTIONS: list[str] = [module.section.name for module in _MODULES]
CASES: list[Case] = [case for module in _MODULES for case in module.section.cases]
_SHORTEST_HEARTBEAT = 5


class ConformRun(NamedTuple):
    """A run holds all that one `dtc conform` found."""

    results: list[Result]
    facts: list[Fact]
    transcripts: list[ConnectionLog]
    stopped_by: DtcError | KeyboardInterrupt | None

    def ids(self, status: str) -> list[str]:
        return [each.id for each in self.results if each.status == status]


def select(only: Sequence[str]) -> list[Case]:
    """Return the cases with these ids or sections and all that they need, or by default all."""
    if not only:
        return list(CASES)
    pending: list[Case] = []
    for text in only:
        for word in text.split(","):
            pending += _cases_named(word.strip())
    wanted = set()
    while pending:
        case = pending.pop()
        wanted.add(case.id)
        pending += case.needs
    return [case for case in CASES if case.id in wanted]


def _cases_named(word: str) -> list[Case]:
    name = re.sub(r"[- ]", "_", word.lower())
    found = [case for case in CASES if name in (case.id, case.section)]
    if not found:
        raise InvalidInput(f"there is no case or section {word!r}.{_hint(name)}")
    return found


def _hint(name: str) -> str:
    section = name.partition(".")[0]
    if own := [case.id for case in CASES if case.section == section]:
        return f" Its section runs from {own[0]} to {own[-1]}."
    return did_you_mean(section, SECTIONS) or f" The sections are {', '.join(SECTIONS)}."


def settings_for(settings: Settings, symbol: str) -> Settings:
    """Return the settings for a run with this symbol.

    Heartbeats are asked for as often as the protocol allows, since two must be waited for.
    """
    # This refuses a symbol that no request has room for, before any connection.
    encode(m.MarketDataRequest(Symbol=symbol, Exchange=settings.exchange), Encoding.BINARY)
    heartbeat = settings.heartbeat if "heartbeat" in settings.sources else _SHORTEST_HEARTBEAT
    return replace(settings, symbol=symbol, heartbeat=heartbeat)


def waits_for(settings: Settings) -> Waits:
    """Return the waits of a run. History gets as long as `dtc history` gives it."""
    download = settings.timeout if "timeout" in settings.sources else FIRST_REPLY_WAIT
    return Waits.within(settings.timeout, download)


def run(
    server: ServerUnderTest, cases: Sequence[Case], *, learn_accounts: bool = False
) -> ConformRun:
    """Run the cases and return what they found, even if the run is stopped or interrupted.

    With `learn_accounts` it first lists the accounts, so that a report knows what to mask.
    """
    secrets = Secrets(server.settings.password)
    runner = _Runner(server, secrets)
    stopped_by: DtcError | KeyboardInterrupt | None = None
    try:
        runner.run(cases, learn_accounts=learn_accounts)
    except RunStopped as stop:
        stop.error.args = (secrets.masked_quotations(stop.error.lines[0]),)
        stopped_by = stop.error
    except KeyboardInterrupt as interrupt:
        stopped_by = interrupt
    results = [runner.result_of(case) for case in cases]
    facts = [
        fact._replace(value=secrets.masked_quotations(fact.value)) for fact in facts_of(server)
    ]
    return ConformRun(results, facts, server.transcripts, stopped_by)


class _CaseOutcome(NamedTuple):
    status: str
    got: str
    skip_reason: str = ""
    """Why the cases that need this one are skipped. It is empty if they can run."""
    note: Note = NO_NOTE


class _Runner:
    """A runner judges each case once, and remembers the outcome."""

    def __init__(self, server: ServerUnderTest, secrets: Secrets) -> None:
        self._server = server
        self._secrets = secrets
        self._outcomes: dict[str, _CaseOutcome] = {}

    def run(self, cases: Sequence[Case], *, learn_accounts: bool) -> None:
        try:
            if learn_accounts:
                with suppress(Skip):
                    listings.accounts(self._server)
            for case in sorted(cases, key=lambda each: each.stage):
                self._judge(case)
        finally:
            self._server.close()

    def _judge(self, case: Case) -> _CaseOutcome:
        if case.id not in self._outcomes:
            self._outcomes[case.id] = self._check(case)
        return self._outcomes[case.id]

    def _check(self, case: Case) -> _CaseOutcome:
        for need in case.needs:
            reason = self._judge(need).skip_reason
            if reason:
                return _CaseOutcome(SKIP, reason, skip_reason=reason)
        try:
            return _CaseOutcome(PASS, case.check(self._server))
        except Broken as breach:
            how = "failed" if case.if_broken == FAIL else "warned"
            reason = f"it needs {case.id}, which {how}"
            return _CaseOutcome(case.if_broken, str(breach), reason, breach.note)
        except Moot as why:
            return _CaseOutcome(SKIP, str(why))
        except Skip as why:
            return _CaseOutcome(SKIP, str(why), skip_reason=str(why))
        except InvalidInput as error:  # a name from the server that no request has room for
            return _CaseOutcome(SKIP, str(error), skip_reason=str(error))

    def result_of(self, case: Case) -> Result:
        outcome = self._outcomes.get(case.id, _CaseOutcome(SKIP, "the run stopped before it"))
        got = self._secrets.masked_quotations(outcome.got)
        cause = outcome.note.cause
        note = self._secrets.masked_quotations(outcome.note.text)
        return Result(
            case.id, outcome.status, case.section, case.rule, case.expected, got, cause, note
        )
