"""The result of a health check."""

import math
from enum import IntEnum
from typing import NamedTuple


class Status(IntEnum):
    """The exit codes of monitoring plugins."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class Range(NamedTuple):
    """A plugin's threshold: a value outside it raises the alert, or with `inside`, one within."""

    low: float = 0
    high: float = math.inf
    inside: bool = False

    def breach(self, seconds: float) -> str:
        """How the value raises the alert, or nothing."""
        if (self.low <= seconds <= self.high) != self.inside:
            return ""
        if self.inside:
            return f"within {self.low:g} to {self.high:g} s"
        return f"over {self.high:g} s" if seconds > self.high else f"under {self.low:g} s"


class Measure(NamedTuple):
    name: str
    value: float
    symbol: str = ""


class Health:
    def __init__(self, server: str = "") -> None:
        self.server = server
        self.server_name = ""
        self.seconds = 0.0
        self.thresholds: tuple[Range | None, Range | None] = (None, None)
        self.phases: list[Measure] = []
        """How many seconds each took."""
        self.measures: list[Measure] = []
        self.findings: list[tuple[Status, str]] = []

    @property
    def status(self) -> Status:
        return max((status for status, _ in self.findings), default=Status.OK)

    @property
    def summary(self) -> str:
        """What is wrong, worst first; or if nothing is, all that was found."""
        return self.in_words(everything=not self.status)

    def in_words(self, *, everything: bool) -> str:
        ranked = sorted(self.findings, key=lambda finding: -finding[0])
        return "; ".join(text.rstrip(".") for status, text in ranked if status or everything)

    def note(self, text: str, status: Status = Status.OK) -> None:
        self.findings.append((status, text))


Levels = tuple[float | None, float]
"""Warning, if there is one, and critical."""


class Thresholds(NamedTuple):
    """On the accounts."""

    position: Levels | None = None
    daily_loss: Levels | None = None
    require_stop: bool = False
