"""Makes the order journal unusable for a while."""

import os
import sqlite3
import threading
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

LONGEST_LOCK = 3
"""Past what counts as prompt, but a client that waits it out does not hold up the test."""


def journal_that_is(state):
    path = Path(os.environ["DTC_STATE_DIR"]) / "journal.sqlite"
    path.parent.mkdir(exist_ok=True)
    return {"damaged": _damaged, "locked": _locked}[state](path) if state else nullcontext()


@contextmanager
def _damaged(path):
    """Spoil the file's header in place, since Windows cannot rename a file that is open."""
    with closing(sqlite3.connect(path, timeout=30)) as database:
        if path.stat().st_size == 0:
            database.execute("PRAGMA user_version = 0")  # which gives the file its header
        database.execute("BEGIN EXCLUSIVE")  # so that no client is in the middle of a write
        header = _swap_header(path, b"not a database\n" * 7)
    try:
        yield
    finally:
        _swap_header(path, header)


def _swap_header(path, new):
    with path.open("r+b") as file:
        old = file.read(len(new))
        file.seek(0)
        file.write(new)
    return old


@contextmanager
def _locked(path):
    with closing(sqlite3.connect(path, check_same_thread=False)) as database:
        database.execute("BEGIN EXCLUSIVE")
        release = threading.Timer(LONGEST_LOCK, database.rollback)
        release.start()
        try:
            yield
        finally:
            release.cancel()
            release.join()
