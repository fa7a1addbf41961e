"""Reading text as people save it, and the one way to publish a file."""

import codecs
import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from dtccli.errors import FileError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REPLACE_ATTEMPTS = 10


def text_encoding(start: bytes) -> str:
    """The codec for a file that begins with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode_file(raw: bytes, name: object) -> str:
    """Text with plain newlines. A legacy code page is refused, since nothing says which it is."""
    try:
        text = raw.decode(text_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise FileError(f"{name}, line {line}: not UTF-8 or UTF-16. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: Path) -> str:
    return decode_file(path.read_bytes(), path)


class NewFile:
    """A file under a temporary name until it is whole. Leaving the block removes what is left."""

    def __init__(self, path: Path, temporary: Path | None = None, *, private: bool = False) -> None:
        self.path = path
        self._temporary = temporary or path.with_name(f".{path.name}.tmp")
        mode = 0o600 if private else 0o666
        with self.naming_errors():
            self.output = open(  # noqa: SIM115
                self._temporary, "wb", opener=lambda name, flags: os.open(name, flags, mode)
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.output.close()
        self._temporary.unlink(missing_ok=True)

    def publish(self, path: Path | None = None) -> None:
        """It is on disk before it has the name."""
        path = path or self.path
        with self.naming_errors():
            self.output.flush()
            os.fsync(self.output.fileno())
            self.output.close()
            path.parent.mkdir(parents=True, exist_ok=True)
            rename(self._temporary, path)

    @contextlib.contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self.path, error) from None


def rename(source: Path, path: Path) -> None:
    for attempt in range(1, _REPLACE_ATTEMPTS + 1):
        try:
            os.replace(source, path)
            return
        except PermissionError:
            # Windows cannot replace an open file, and virus scanners open new ones for a moment.
            if sys.platform != "win32" or attempt == _REPLACE_ATTEMPTS:
                raise FileError(f"cannot replace {path}. Is it open in another program?") from None
            time.sleep(0.1)


def publish(path: Path, data: bytes, *, private: bool = False) -> None:
    """For a file that has no lock, so that two processes may write it at once."""
    path = path.resolve()  # keep a symbolic link in place
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    with NewFile(path, temporary, private=private) as file, file.naming_errors():
        file.output.write(data)
        file.publish()


def cannot_write(path: Path, error: OSError) -> FileError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return FileError(f"cannot write {path}: {reason}")


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """One writer at a time. The system frees the lock if its holder is killed."""
    from filelock import FileLock, Timeout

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


def work_folder(root: Path, name: str) -> Path:
    """Beside the dataset if a rename can reach, since Polars refuses one with stray files."""
    root = root.resolve()
    beside = root.parent / f".{root.name}.{name}.tmp"
    with contextlib.suppress(OSError):  # only trying tells whether Windows allows it
        if root.parent.stat().st_dev == root.stat().st_dev:
            beside.mkdir(exist_ok=True)
            return beside
    return root / beside.name


@contextlib.contextmanager
def emptied(folder: Path) -> Iterator[Path]:
    """An empty folder, cleared of what a killed run left, and removed afterwards."""
    import shutil

    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def safe_name(text: str) -> str:
    """Any text as part of a file name on every platform, percent-encoded as Hive does it."""
    from urllib.parse import quote

    name = quote(text, safe="", errors="surrogateescape")
    # Windows drops a trailing dot.
    return name[:-1] + "%2E" if name.endswith(".") else name
