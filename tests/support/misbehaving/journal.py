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
    pattern = f"{path.name}*"
    kept = {
        each: each.rename(each.with_name(f"kept-{each.name}"))
        for each in [*path.parent.glob(pattern)]
    }
    path.write_bytes(b"not a database\n" * 500)
    try:
        yield
    finally:
        for each in [*path.parent.glob(pattern)]:
            each.unlink(missing_ok=True)
        for original, aside in kept.items():
            aside.replace(original)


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
