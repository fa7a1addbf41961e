"""This module describes the stretches of time in which stored data may lack rows."""

from collections.abc import Iterable
from typing import NamedTuple

NOT_ON_SERVER = "the server did not have these rows"


class StoredGap(NamedTuple):
    """A stored gap is a span in microseconds. In a download, its ends are the rows on each side."""

    start: int
    end: int
    reason: str = NOT_ON_SERVER


def touching(
    gaps: Iterable[StoredGap], start: int | None, end: int | None
) -> tuple[StoredGap, ...]:
    """Return the gaps that reach into this range, in order."""
    return tuple(
        gap
        for gap in sorted(gaps)
        if (start is None or gap.end > start) and (end is None or gap.start < end)
    )
