"""Defines a case, its result, and the sections that cases are declared in."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import msgspec

from dtccli.conform.server import ServerUnderTest

PASS = "pass"
FAIL = "fail"
WARN = "warn"
SKIP = "skip"
STATUSES = (PASS, FAIL, WARN, SKIP)
Check = Callable[[ServerUnderTest], str]
"""A check returns what came if the rule is kept, and raises `Broken` or `Skip` if not."""


class Stage(IntEnum):
    """Cases run stage by stage, which keeps connections few and leaves the risky for last."""

    SESSION = 1
    ODD_FRAMES = 2
    IDLE = 3
    LOGOFF = 4
    HISTORY = 5
    ENCODINGS = 6
    REVIEW = 7
    TRADE = 8


class Case(NamedTuple):
    """A case is one rule of the protocol, with the check that tries it."""

    section: str
    number: int
    rule: str
    expected: str
    if_broken: str
    """The status when the rule is broken: FAIL or WARN."""
    needs: tuple["Case", ...]
    """The cases that must pass before this one is tried."""
    stage: Stage
    check: Check

    @property
    def id(self) -> str:
        return f"{self.section}.{self.number}"


class Result(msgspec.Struct, frozen=True):
    """A result says how one case came out. Its fields are the keys of the machine formats."""

    id: str
    status: str
    section: str
    rule: str
    expected: str
    got: str
    cause: str
    """For a broken rule, `notes.KNOWN` or `notes.SETUP` if either explains it."""
    note: str
    """What that cause means for the user."""


Declare = Callable[[Check], Case]


class Section:
    """A section collects the cases on one subject, through its decorators `must` and `should`."""

    def __init__(self, name: str, stage: Stage = Stage.SESSION) -> None:
        self.name = name
        self.cases: list[Case] = []
        self._stage = stage

    def must(
        self, number: int, rule: str, expected: str, *needs: Case, stage: Stage | None = None
    ) -> Declare:
        """Declare a case that fails if its rule is broken."""
        return self._declare(number, rule, expected, FAIL, needs, stage)

    def should(
        self, number: int, rule: str, expected: str, *needs: Case, stage: Stage | None = None
    ) -> Declare:
        """Declare a case that only warns: good practice, or what Sierra Chart alone needs."""
        return self._declare(number, rule, expected, WARN, needs, stage)

    def _declare(
        self,
        number: int,
        rule: str,
        expected: str,
        if_broken: str,
        needs: tuple[Case, ...],
        stage: Stage | None,
    ) -> Declare:
        def declare(check: Check) -> Case:
            # A case cannot run before the cases that it needs.
            stages = [stage or self._stage, *(need.stage for need in needs)]
            case = Case(self.name, number, rule, expected, if_broken, needs, max(stages), check)
            self.cases.append(case)
            return case

        return declare
