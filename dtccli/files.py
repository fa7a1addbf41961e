"""Reads text as people save it, and publishes files so that none is ever seen half written."""

import codecs
import contextlib
import errno
import os
import re
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Self

from dtccli.errors import FileError, InvalidInput

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REPLACE_ATTEMPTS = 10
_REPLACE_PAUSE = 0.1
_DOS_END_OF_FILE = "\x1a"
_UNCHANGED = -1  # to chown
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}


class FileHeld(FileError):
    """A file cannot be replaced, as on Windows while another program has it open."""


def user_path(given: str | os.PathLike[str]) -> Path:
    """Return the path that a user typed, with `~` expanded: quotes and Windows shells leave it."""
    text = os.fspath(given)
    if _has_stray_quote(text):
        meant = text.strip('"').partition('"')[0]
        raise InvalidInput(
            f"the path {text} holds a double quote. On Windows, a backslash before the closing "
            f'quote escapes it: end a folder with a slash, as in "{meant}/".'
        )
    if sys.platform == "win32" and not re.match(r"~($|[/\\])", text):
        return Path(text)  # Windows would take ~old.csv for a user's folder, without looking
    return Path(os.path.expanduser(text))


def _has_stray_quote(path: str) -> bool:
    if sys.platform == "win32":
        return '"' in path
    # Here a name may hold a quote, so look only for what a swallowed closing quote leaves.
    return bool(re.search(r'^[^"]*"( -|$)', path))


def text_encoding(start: bytes) -> str:
    """Return the codec for a file that begins with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode_file(raw: bytes, name: object) -> str:
    """Return a file's text with plain newlines. `name` names the file in an error.

    A legacy code page is refused, since nothing says which one it is.
    """
    try:
        text = raw.decode(text_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise FileError(f"{name}, line {line}: not UTF-8 or UTF-16. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix(_DOS_END_OF_FILE)


def read_text(path: Path) -> str:
    return decode_file(path.read_bytes(), path)


def is_stream(path: Path) -> bool:
    """Say whether the path is a device or a pipe, which is written to and never replaced."""
    if _descriptor(path) is not None:
        return True
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def _descriptor(path: Path) -> int | None:
    """Return the file descriptor that a path such as /dev/stdout stands for, if any.

    Such a path may lead to a regular file, which is still not ours to replace.
    """
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,9})", str(path))
    return int(numbered[1]) if numbered else _STANDARD_STREAMS.get(str(path))


def _open_stream(path: Path, *, wait: bool) -> IO[bytes]:
    """Open a device or a pipe. Without `wait`, a pipe must have its reader already."""
    number = _descriptor(path)
    if number is not None:
        return open(os.dup(number), "wb")
    if sys.platform != "win32" and not wait:
        try:
            number = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno == errno.ENXIO and path.is_fifo():
                raise FileError(f"cannot write {path}: nothing is reading that pipe") from None
            raise
        os.set_blocking(number, True)
        return open(number, "wb")
    return open(path, "wb")


def keep_access(old: Path, new: Path) -> None:
    """Give `new` the owner and mode of `old`, if that exists, as far as the system lets us."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            before = old.stat()
            # These are apart, since a user may be allowed to set the group but not the owner.
            with contextlib.suppress(OSError):
                os.chown(new, _UNCHANGED, before.st_gid)
            with contextlib.suppress(OSError):
                os.chown(new, before.st_uid, _UNCHANGED)
            new.chmod(stat.S_IMODE(before.st_mode))


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(folder)) from None


def _create(path: Path, mode: int) -> IO[bytes]:
    make_folder(path.parent)
    path.unlink(missing_ok=True)  # a file left by a killed run would keep its own mode
    return open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode))


class NewFile:
    """Writes a file under a temporary name until it is whole.

    Leaving the block removes what was not published. The file takes the mode of the one that it
    replaces, or of `like`. A device or a pipe is written to directly; without `wait`, a pipe must
    have its reader already.
    """

    def __init__(
        self,
        path: Path,
        temporary: Path | None = None,
        *,
        private: bool = False,
        like: Path | None = None,
        wait: bool = True,
    ) -> None:
        self.path = path
        self._temporary: Path | None = None
        with self.naming_errors():
            if is_stream(path):
                self.output = _open_stream(path, wait=wait)
                return
            refuse_folder(path)
            self._temporary = temporary or path.with_name(f".{path.name}.tmp")
            model = like or path
            # It starts closed to others if it may have to be, and is opened up afterwards.
            mode = 0o600 if private or model.exists() else 0o666
            self.output = _create(self._temporary, mode)
            if not private:
                keep_access(model, self._temporary)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.output.close()
        if self._temporary:
            self._temporary.unlink(missing_ok=True)

    def publish(self, path: Path | None = None) -> None:
        """Flush the file to disk, then give it its name. After `FileHeld`, try another name."""
        path = path or self.path
        with self.naming_errors():
            if self._temporary and not self.output.closed:
                self.output.flush()
                os.fsync(self.output.fileno())
            self.output.close()
            if self._temporary:
                make_folder(path.parent)
                rename(self._temporary, path)
                sync_folder(path.parent)

    @contextlib.contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Turn a system error in the block into a `FileError` that names this file."""
        try:
            yield
        except OSError as error:
            raise cannot_write(self.path, error) from None


def rename(source: Path, path: Path) -> None:
    """Move `source` onto `path`, or raise `FileHeld` if another program keeps that open."""
    for attempt in range(1, _REPLACE_ATTEMPTS + 1):
        try:
            os.replace(source, path)
            return
        except PermissionError:
            # Windows cannot replace an open file, and virus scanners open new ones for a moment.
            if sys.platform != "win32" or attempt == _REPLACE_ATTEMPTS:
                raise FileHeld(f"cannot replace {path}. Is it open in another program?") from None
            time.sleep(_REPLACE_PAUSE)


def sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some network file systems cannot."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            number = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(number)
            finally:
                os.close(number)


def refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise FileError(f"cannot write {path}: it is a folder")


def refuse_link(path: Path) -> None:
    """Refuse a link in the place of one of dtc's own folders, whose files it moves and removes."""
    if os.path.islink(path):
        raise FileError(f"{path} is a link, which dtc did not make. Remove it, and try again.")


def check_replaceable(path: Path) -> None:
    """Raise now, before the work, if the file could not be replaced after it."""
    if path.is_file():
        try:
            rename(path, path)  # Windows refuses even this for an open file
        except OSError as error:
            raise cannot_write(path, error) from None


def publish(
    path: Path, data: bytes, *, private: bool = False, like: Path | None = None, wait: bool = True
) -> None:
    """Replace the file with `data` in one step. Two processes may do so at once, with no lock."""
    if not is_stream(path):
        path = Path(os.path.realpath(path))  # keep a symbolic link in place
    temporary = path.parent / f".{path.name}.{os.getpid()}.tmp"
    with (
        NewFile(path, temporary, private=private, like=like, wait=wait) as file,
        file.naming_errors(),
    ):
        file.output.write(data)
        file.publish()


def cannot_write(path: Path, error: OSError) -> FileError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return FileError(f"cannot write {path}: {reason}")


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Lock the target against other writers. The system frees the lock if we are killed."""
    from filelock import FileLock, Timeout

    path = target.with_name(f".{target.name}.lock")
    lock = FileLock(path)
    try:
        make_folder(path.parent)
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
    """Return a folder for a dataset's unfinished files.

    It is beside the dataset if a rename can reach from there, since Polars refuses a dataset that
    holds stray files.
    """
    root = root.resolve()
    beside = root.parent / f".{root.name}.{name}.tmp"
    refuse_link(beside)
    refuse_link(root / beside.name)
    with contextlib.suppress(OSError):  # only trying tells whether Windows allows it
        if root.parent.stat().st_dev == root.stat().st_dev:
            beside.mkdir(exist_ok=True)
            return beside
    return root / beside.name


@contextlib.contextmanager
def emptied(folder: Path) -> Iterator[Path]:
    """Yield the folder, cleared of what a killed run left, and remove it afterwards."""
    import shutil

    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def safe_name(text: str) -> str:
    """Make any text fit for a file name on every platform, percent-encoded as Hive does it."""
    from urllib.parse import quote

    name = quote(text, safe="", errors="surrogateescape")
    # Windows drops a trailing dot.
    return name[:-1] + "%2E" if name.endswith(".") else name
