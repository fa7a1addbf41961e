"""Deadlines. Waits come in short slices, since on Windows Ctrl-C cannot break into a long one."""

import time

SLICE = 0.2


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self._end = float("inf") if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(self._end - time.monotonic(), 0)

    @property
    def passed(self) -> bool:
        return not self.remaining

    @property
    def slice(self) -> float:
        return min(self.remaining, SLICE)
