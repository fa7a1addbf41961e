"""Choosing the cases and running them, each after those that it needs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from dtccli.config.settings import Settings
from dtccli.conform import listings
from dtccli.conform.case import (
    FAIL,
    PASS,
    SKIP,
    WARN,
    Broken,
    Case,
    Moot,
    Result,
    Skip,
)
from dtccli.conform.facts import Fact, facts_of
from dtccli.conform.probe import Transcript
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
from dtccli.conform.survey import Stop, Survey
from dtccli.errors import DtcError, InvalidInput, did_you_mean
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.inspection import MASK

_MODULES = (
    *(negotiation, framing, logon, heartbeats, symbols),
    *(market_data, depth, history, accounts, orders),
)
SECTIONS: list[str] = [module.section.name for module in _MODULES]
CASES: list[Case] = [case for module in _MODULES for case in module.section.cases]
_SHORTEST_HEARTBEAT = 5
_SHORTEST_PART = 3


class Run(NamedTuple):
    results: list[Result]
    facts: list[Fact]
    transcripts: list[Transcript]
    stopped_by: DtcError | KeyboardInterrupt | None

    def ids(self, status: str) -> list[str]:
        return [each.id for each in self.results if each.status == status]


def select(only: Sequence[str]) -> list[Case]:
    """These ids and sections with all that they depend on; or with none, every case."""
    wanted: list[Case] = []
    for word in (part.strip() for text in only for part in text.split(",")):
        name = re.sub(r"[- ]", "_", word.lower())
        if not (found := [case for case in CASES if name in (case.id, case.section)]):
            raise InvalidInput(f"there is no case or section {word!r}.{_hint(name)}")
        wanted += found
    for case in wanted:  # which grows as it is read
        wanted += [each for each in case.needs if each not in wanted]
    return [case for case in CASES if case in wanted or not only]


def _hint(name: str) -> str:
    section = name.partition(".")[0]
    if own := [case.id for case in CASES if case.section == section]:
        return f" Its section runs from {own[0]} to {own[-1]}."
    return did_you_mean(section, SECTIONS) or f" The sections are {', '.join(SECTIONS)}."


def settings_for(settings: Settings, symbol: str) -> Settings:
    """Heartbeats are asked for as often as the protocol allows, since two must be waited for."""
    encode(m.MarketDataRequest(Symbol=symbol, Exchange=settings.exchange), Encoding.BINARY)
    heartbeat = settings.heartbeat if "heartbeat" in settings.sources else _SHORTEST_HEARTBEAT
    return replace(settings, symbol=symbol, heartbeat=heartbeat)


def run(server: Survey, cases: Sequence[Case], *, learn_accounts: bool = False) -> Run:
    """It returns however it ends. With `learn_accounts`, a report will know what to mask."""
    runner, stopped_by = _Runner(server), None
    try:
        try:
            if learn_accounts:
                with suppress(Skip):
                    listings.accounts(server)
            for case in sorted(cases, key=lambda each: each.stage):
                runner.judge(case)
        finally:
            server.close()
    except (Stop, KeyboardInterrupt) as cause:
        stopped_by = cause.error if isinstance(cause, Stop) else cause
    if isinstance(stopped_by, DtcError):
        stopped_by.args = (runner.without_password(stopped_by.lines[0]),)
    results = [runner.result_of(case) for case in cases]
    facts = [each._replace(value=runner.without_password(each.value)) for each in facts_of(server)]
    return Run(results, facts, server.transcripts, stopped_by)


class _Verdict(NamedTuple):
    status: str
    got: str
    blocks: str = ""
    """What the cases that need this one are skipped with."""


class _Runner:
    def __init__(self, server: Survey) -> None:
        self._server = server
        self._verdicts: dict[str, _Verdict] = {}

    def judge(self, case: Case) -> _Verdict:
        if case.id not in self._verdicts:
            blocked = next(filter(None, (self.judge(each).blocks for each in case.needs)), "")
            verdict = _Verdict(SKIP, blocked, blocked) if blocked else self._check(case)
            self._verdicts[case.id] = verdict
        return self._verdicts[case.id]

    def _check(self, case: Case) -> _Verdict:
        try:
            return _Verdict(PASS, case.check(self._server))
        except Broken as breach:
            how = {FAIL: "failed", WARN: "warned"}[case.if_broken]
            return _Verdict(case.if_broken, str(breach), f"it needs {case.id}, which {how}")
        except Moot as why:
            return _Verdict(SKIP, str(why))
        except Skip as why:
            return _Verdict(SKIP, str(why), str(why))
        except InvalidInput as error:  # a name from the server that no request has room for
            return _Verdict(SKIP, str(error), str(error))

    def result_of(self, case: Case) -> Result:
        status, got, _ = self._verdicts.get(case.id, _Verdict(SKIP, "the run stopped before it"))
        got = self.without_password(got)
        return Result(case.id, status, case.section, case.rule, case.expected, got)

    def without_password(self, text: str) -> str:
        """Some servers quote it back, and a text of fixed length may end partway through it."""
        ours, quote, theirs = text.partition('"')
        if not (password := self._server.settings.password):
            return text
        theirs = theirs.replace(password, MASK)
        for size in range(len(password) - 1, _SHORTEST_PART - 1, -1):
            theirs = theirs.replace(password[:size] + quote, MASK + quote)
        return ours + quote + theirs
