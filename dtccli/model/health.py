"""These records hold the thresholds and the result of a health check."""

import math
from enum import IntEnum
from typing import NamedTuple


class Status(IntEnum):
    """A status is a verdict, numbered as the exit codes of monitoring plugins are."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class Range(NamedTuple):
    """A range is a threshold: a value outside it raises the alert, or with `inside`, one within."""

    low: float = 0
    high: float = math.inf
    inside: bool = False

    def breach(self, seconds: float) -> str:
        """Say in words how the value raises the alert, or return "" if it does not."""
        is_within = self.low <= seconds <= self.high
        if self.inside:
            return f"within {self.low:g} to {self.high:g} s" if is_within else ""
        if is_within:
            return ""
        return f"over {self.high:g} s" if seconds > self.high else f"under {self.low:g} s"


class Measure(NamedTuple):
    """A measure is one named figure of a check."""

    name: str
    value: float
    symbol: str = ""


class Health:
    """This holds what a check has measured and found."""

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
        """Return the worst status among the findings."""
        return max((status for status, _ in self.findings), default=Status.OK)

    @property
    def summary(self) -> str:
        """Say what is wrong, worst first; or if nothing is, all that was found."""
        return self.in_words(everything=self.status == Status.OK)

    def in_words(self, *, everything: bool) -> str:
        """Join the findings, worst first. Those that are OK are left out unless `everything`."""
        ranked = sorted(self.findings, key=lambda finding: -finding[0])
        texts = [text for status, text in ranked if everything or status != Status.OK]
        return "; ".join(text.rstrip(".") for text in texts)

    def note(self, text: str, status: Status = Status.OK) -> None:
        self.findings.append((status, text))


Levels = tuple[float | None, float]
"""The level for a warning, if there is one, and the critical level."""


class Thresholds(NamedTuple):
    """Thresholds say when the state of an account raises an alert."""

    position: Levels | None = None
    daily_loss: Levels | None = None
    require_stop: bool = False
