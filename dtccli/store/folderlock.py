"""This module has the lock that a recorder and a compaction share on a recording's folder."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

_LONGEST_WAIT = 5.0
_RETRY_PAUSE = 0.002


@contextlib.contextmanager
def holding_still(root: Path) -> Iterator[None]:
    """Keep a new part from landing in a day's folder just as a compaction exchanges that folder.

    The lock is on the root folder itself, so it needs no file and works between users. A holder
    that is stuck must not stop a recorder, so after a while this goes on without the lock. The
    compaction puts back any part that lands meanwhile.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            _lock(root, stack)
        yield


def _lock(root: Path, stack: contextlib.ExitStack) -> None:
    """Try to take the lock, which is then held until the stack closes."""
    if sys.platform == "win32":
        return  # nothing is exchanged there
    import fcntl

    give_up = time.monotonic() + _LONGEST_WAIT
    folder = os.open(root, os.O_RDONLY)
    stack.callback(os.close, folder)
    while time.monotonic() < give_up:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            time.sleep(_RETRY_PAUSE)
