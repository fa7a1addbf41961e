"""One writer at a time for each target. The system frees the lock if its holder is killed."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from dtccli.config.files import cannot_write
from dtccli.errors import FileError


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    path = target.with_name(f".{target.name}.lock")
    lock = FileLock(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise FileError(f"another dtc is writing {target}. Try again when it is done.") from None
    except OSError as error:
        raise cannot_write(target, error) from None
    try:
        yield
    finally:
        # Elsewhere it is removed while still held, which filelock checks for after locking.
        if sys.platform == "win32":
            lock.release()
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
