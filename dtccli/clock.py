"""The one place where dtc reads the date and the time of day, so that a test can set them.

Timeouts do not come from here: they measure real seconds, whatever the date is.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, tzinfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _system_micros() -> int:
    return time.time_ns() // 1000


_source: Callable[[], int] = _system_micros


def micros() -> int:
    """Return the microseconds since 1970."""
    return _source()


def seconds() -> float:
    """Return the seconds since 1970."""
    return _source() / 1_000_000


def now(zone: tzinfo = UTC) -> datetime:
    return (_EPOCH + timedelta(microseconds=_source())).astimezone(zone)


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
