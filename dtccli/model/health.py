"""The result of a health check."""

from enum import IntEnum
from typing import NamedTuple


class Status(IntEnum):
    """The exit codes of monitoring plugins."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class Measure(NamedTuple):
    name: str
    value: float
    symbol: str = ""


class Health:
    def __init__(self, server: str = "") -> None:
        self.server = server
        self.server_name = ""
        self.seconds = 0.0
        self.thresholds: tuple[float | None, float | None] = (None, None)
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
        ranked = sorted(self.findings, key=lambda finding: -finding[0])
        return "; ".join(text.rstrip(".") for status, text in ranked if status or not self.status)

    def note(self, text: str, status: Status = Status.OK) -> None:
        self.findings.append((status, text))
