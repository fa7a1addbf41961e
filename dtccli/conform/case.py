"""What a case is, and the few words that cases are written in."""

from collections.abc import Callable, Iterable, Sized
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import msgspec

if TYPE_CHECKING:
    from dtccli.conform.survey import Survey

PASS, FAIL, WARN, SKIP = STATUSES = ("pass", "fail", "warn", "skip")
Check = Callable[["Survey"], str]
"""Returns what came if the rule is kept, and raises `Broken` or `Skip` if not."""


class Broken(Exception):
    """The server breaks the rule. The text is what came."""


class Skip(Exception):
    """The rule cannot be tried. The text is why."""


class Moot(Skip):
    """A skip that does not hold up the cases that depend on this one."""


class Stage(IntEnum):
    """The order of the run, which keeps the connections few and leaves what may upset for last."""

    SESSION = 1
    ODD_FRAMES = 2
    IDLE = 3
    LOGOFF = 4
    HISTORY = 5
    ENCODINGS = 6
    REVIEW = 7
    TRADE = 8


class Case(NamedTuple):
    section: str
    number: int
    rule: str
    expected: str
    if_broken: str
    needs: tuple["Case", ...]
    stage: Stage
    check: Check

    @property
    def id(self) -> str:
        return f"{self.section}.{self.number}"


class Result(msgspec.Struct, frozen=True):
    id: str
    status: str
    section: str
    rule: str
    expected: str
    got: str


Declare = Callable[[Check], Case]


class Section:
    def __init__(self, name: str, stage: Stage = Stage.SESSION) -> None:
        self.name = name
        self.cases: list[Case] = []
        self._stage = stage

    def must(
        self, number: int, rule: str, expected: str, *needs: Case, stage: Stage | None = None
    ) -> Declare:
        return self._declare(number, rule, expected, FAIL, needs, stage)

    def should(
        self, number: int, rule: str, expected: str, *needs: Case, stage: Stage | None = None
    ) -> Declare:
        """Also for what only Sierra Chart needs of a server."""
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
            when = max([stage or self._stage, *(each.stage for each in needs)])
            self.cases.append(
                case := Case(self.name, number, rule, expected, if_broken, needs, when, check)
            )
            return case

        return declare


def holds(condition: object, got: str) -> str:
    if not condition:
        raise Broken(got)
    return got


def none_of(faults: Iterable[str], among: Sized, noun: str) -> str:
    """The first fault stands for all. With nothing to look at, nothing is shown."""
    if not len(among):
        raise Skip(f"no {noun} came")
    if found := list(faults):
        raise Broken(found[0] + f", and {len(found) - 1:,} more" * (len(found) > 1))
    return f"{counted(among, noun)}, as expected"


def counted(items: Sized, noun: str) -> str:
    return f"{len(items):,} {noun}{'s' * (len(items) != 1)}"


def quoted(text: object) -> str:
    """All of a server's text goes through this: a report masks what stands between quotes."""
    return f'"{text}"'
