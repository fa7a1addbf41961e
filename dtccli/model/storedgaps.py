"""Stretches of time of which stored data may lack rows."""

from collections.abc import Iterable
from typing import NamedTuple

NOT_ON_SERVER = "the server did not have these rows"


class StoredGap(NamedTuple):
    """In microseconds. In a download, these are the times of the rows on either side."""

    start: int
    end: int
    reason: str = NOT_ON_SERVER


def touching(
    holes: Iterable[StoredGap], start: int | None, end: int | None
) -> tuple[StoredGap, ...]:
    """Those that reach into this range, in order."""
    return tuple(
        hole
        for hole in sorted(holes)
        if (start is None or hole.end > start) and (end is None or hole.start < end)
    )
