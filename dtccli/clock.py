"""The one place where dtc reads the date and the time of day, so that a test can set them.

Within the calls of a replay's client, they are the replay's. Timeouts do not come from here, but
from `client.session.waiting`.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, tzinfo

from dtccli import sandbox

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _system_micros() -> int:
    return time.time_ns() // 1000


_source: Callable[[], int] = _system_micros


def micros() -> int:
    """Return the microseconds since 1970."""
    replay = sandbox.in_force.get()
    return replay.micros() if replay else _source()


def seconds() -> float:
    """Return the seconds since 1970."""
    return micros() / 1_000_000


def now(zone: tzinfo = UTC) -> datetime:
    return (_EPOCH + timedelta(microseconds=micros())).astimezone(zone)


@contextmanager
def reading_from(source: Callable[[], int]) -> Iterator[None]:
    """Take the time from `source`, in microseconds since 1970, in all threads of this process."""
    global _source
    previous = _source
    _source = source
    try:
        yield
    finally:
        _source = previous
