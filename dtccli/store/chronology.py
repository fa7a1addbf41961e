"""Checking that records come in time order."""

import numpy as np

from dtccli.errors import FileError
from dtccli.model.records import Column
from dtccli.model.times import format_micros


class Chronology:
    """Bars and partitions need time order. A stray record would swallow all that follow it."""

    def __init__(self, what: object, tolerance: int) -> None:
        self._what = what
        self._tolerance = tolerance
        self._latest: int | None = None

    def check(self, times: Column) -> None:
        if not len(times):
            return
        reached = np.maximum.accumulate(times)
        reached = reached if self._latest is None else np.maximum(reached, self._latest)
        for at in np.flatnonzero(reached - times > self._tolerance)[:1]:
            before, after = format_micros(int(reached[at])), format_micros(int(times[at]))
            raise FileError(
                f"time goes back from {before} to {after} in {self._what}. "
                "Leave the stray record out with --start or --end, or save it as it is to one file."
            )
        self._latest = int(reached[-1])
