"""Reading text as editors save it, and replacing files without ever showing half of one."""

import codecs
import os
import sys
import time
from pathlib import Path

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


def temporary_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.tmp")


def commit(temporary: Path, path: Path) -> None:
    """Put a finished file in place, on disk before it has the name."""
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    for attempt in range(1, _REPLACE_ATTEMPTS + 1):
        try:
            os.replace(temporary, path)
            return
        except PermissionError:
            # Windows cannot replace an open file, and virus scanners open new ones for a moment.
            if sys.platform != "win32" or attempt == _REPLACE_ATTEMPTS:
                raise FileError(f"cannot replace {path}. Is it open in another program?") from None
            time.sleep(0.1)


def write_atomically(path: Path, data: bytes, *, private: bool = False) -> None:
    path = path.resolve()  # keep a symbolic link in place
    temporary = temporary_beside(path)
    mode = 0o600 if private else 0o666
    try:
        with open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
        commit(temporary, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def cannot_write(path: Path, error: OSError) -> FileError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return FileError(f"cannot write {path}: {reason}")
