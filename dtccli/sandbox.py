"""Keeps a replay apart from the real clock and the real state folder.

A sandbox is in force only within the calls of its own client, and only on the calling thread. So
several replays and a live client can share a process.
"""

import itertools
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path


class Sandbox:
    """Holds what one replay uses in place of the machine's own."""

    def __init__(self, micros: Callable[[], int], state_dir: Path) -> None:
        self.micros = micros
        """Gives the replay's time, in microseconds since 1970."""
        self.state_dir = state_dir
        """The folder of its journal, halts and locks, which is deleted with the replay."""
        self.order_numbers = itertools.count(1)
        """They replace the random part of an order's id, so that every run has the same ids."""


in_force: ContextVar[Sandbox | None] = ContextVar("dtc sandbox", default=None)
