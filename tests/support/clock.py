"""The date and the time of day as tests see them. Tests read them from `dtccli.clock`."""

import os
import time
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import pytest

from dtccli import clock
from dtccli.model.times import SECOND, now_micros, to_micros
from tests.support.shared import ROOT

ORDINARY_MOMENT = "2026-11-18T15:20:05Z"
"""A Wednesday, far from midnight in the usual zones and early in its minute."""
SUITE_MOMENT = os.environ.get("TEST_CLOCK") or ORDINARY_MOMENT
MIDDAY = f"{SUITE_MOMENT[:10]}T12:00:05Z"
"""For a test that must not run across midnight, which ends day orders and the day's loss."""
_STARTUP = Path(__file__).parent / "startup"


@contextmanager
def running_from(moment):
    """Start dtc's clock at `moment`, here and in every Python process that is started from here."""
    start = datetime.fromisoformat(moment)
    if start.tzinfo is None:
        raise pytest.UsageError(f"the clock needs a time with a zone, such as {ORDINARY_MOMENT}")
    offset = to_micros(start) - time.time_ns() // 1000
    with (
        pytest.MonkeyPatch.context() as patch,
        clock.reading_from(lambda: time.time_ns() // 1000 + offset),
    ):
        patch.setenv("TEST_CLOCK_OFFSET", str(offset))
        patch.setenv("PYTHONPATH", f"{_STARTUP}{os.pathsep}{ROOT}", prepend=os.pathsep)
        yield


class Clock:
    """The simulator's time, moved by the test. It starts just after the last UTC midnight."""

    def __init__(self):
        self.now = now_micros() // (86_400 * SECOND) * 86_400 * SECOND + 30 * SECOND

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += int(seconds * SECOND)
