"""Putting merged parts in the place of small ones, in a folder that others read and write.

Where the system can exchange two folders, that is one step. Elsewhere it takes several, and
meanwhile the folder holds a marker that is not Parquet, so that a reader fails and never miscounts.

A merged part has the name of its first source, and never stands beside the others. So a reader
with an older listing fails on a missing file, and one that skips names as they vanish, as DuckDB
does while listing, still finds every row.
"""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from dtccli.errors import FileError
from dtccli.files import FileHeld, NewFile, keep_access, rename, sync_folder

MARKER = "unfinished-run-dtc-data-compact.parquet"
PLAN_VERSION = 1
_LONGEST_HOLD = 5.0
_REMOVE_ATTEMPTS = 50
_AT_FDCWD, _EXCHANGE = -100, 2  # Linux's RENAME_EXCHANGE and macOS's RENAME_SWAP are both 2


class Plan(msgspec.Struct):
    """What the next run needs to finish one day's folder. It is also what the marker holds."""

    version: int
    day: str
    """From the recording's root."""
    merges: list[list[str]]
    """The parts that go into each merged one."""
    kept: list[str] = []
    """The rest of the folder, as it was before the exchange."""

    @property
    def sources(self) -> list[str]:
        return [name for names in self.merges for name in names]


class Swap:
    """One day's change. Its new parts are written to `staged`, in a work folder of its own."""

    def __init__(self, root: Path, work: Path, plan: Plan) -> None:
        self.staged = work / "parts"
        self._root, self._work, self._plan = root, work, plan
        self._day = root / plan.day

    def carry_out(self) -> None:
        if not self._exchange_folders():
            self._replace_in_steps()

    def clear_up(self) -> None:
        """Before or after an exchange. A part that came without the lock goes back to its day."""
        known = {*self._plan.sources, *self._plan.kept}
        for name in set(_names_in(self.staged)) - known if self._day.is_dir() else ():
            if not name.startswith(".") and not (self._day / name).exists():
                rename(self.staged / name, self._day / name)
        # The plan goes last: without it, nothing says which of these are safe to remove.
        if self.staged.exists():
            shutil.rmtree(self.staged)
        shutil.rmtree(self._work)

    def _save_plan(self, path: Path) -> None:
        with NewFile(path, self._work / "plan.tmp") as file:
            file.output.write(msgspec.json.encode(self._plan) + b"\n")
            file.publish()

    def _exchange_folders(self) -> bool:
        if sys.platform == "win32" or self._day.is_symlink():
            return False
        keep_access(self._day, self.staged)
        with holding_still(self._root):
            self._plan.kept = sorted(set(os.listdir(self._day)) - set(self._plan.sources))
            self._save_plan(self._work / "plan.json")
            try:
                for name in self._plan.kept:
                    os.link(self._day / name, self.staged / name)
            except OSError:
                return False
            sync_folder(self.staged)
            exchanged = exchange(self.staged, self._day)
        sync_folder(self._day.parent)
        return exchanged

    def _replace_in_steps(self) -> None:
        for name in self._plan.sources if sys.platform == "win32" else ():
            rename(self._day / name, self._day / name)  # refused while a reader has it open
        self._save_plan(self._day / MARKER)
        try:
            # A listing that is under way may have missed the marker, so let it end.
            time.sleep(0.1 + len(self._plan.sources) / 20_000)
            for first, *_ in self._plan.merges:
                rename(self.staged / first, _waiting(self._day / first))
        finally:
            finish_steps(self._day)


def clear_up_after_a_kill(root: Path, work: Path) -> None:
    if (saved := work / "plan.json").exists():
        Swap(root, work, _read_plan(saved)).clear_up()
    else:
        shutil.rmtree(work)


def finish_steps(day: Path) -> None:
    """If a day is marked, put in place the merged parts that have reached it, and unmark it."""
    if not (marker := day / MARKER).exists():
        return
    sync_folder(day)
    merges = _read_plan(marker).merges
    try:
        for first, *others in merges:
            if (merged := _waiting(day / first)).exists():
                for name in others:
                    _remove(day / name)
                sync_folder(day)
                rename(merged, day / first)
        sync_folder(day)
        _remove(marker)
    except FileHeld as error:
        raise FileHeld(f"{error} That day cannot be read until this has run again.") from None


def _waiting(part: Path) -> Path:
    """In the day's folder, so that no row is ever only outside the recording."""
    return part.with_name(f".{part.stem}.merged")


def _read_plan(path: Path) -> Plan:
    try:
        plan = msgspec.json.decode(path.read_bytes(), type=Plan)
    except msgspec.DecodeError as error:
        raise FileError(f"cannot read {path}: {error}") from None
    if plan.version != PLAN_VERSION:
        raise FileError(f"{path} was left by a newer dtc. Finish with that one.")
    if not all(plan.merges) or any(Path(name).name != name for name in plan.sources):
        raise FileError(f"cannot read {path}: it does not list parts of one folder")
    return plan


def _remove(path: Path) -> None:
    for attempt in range(1, _REMOVE_ATTEMPTS + 1):
        try:
            path.unlink(missing_ok=True)
            return
        except PermissionError:
            if sys.platform != "win32" or attempt == _REMOVE_ATTEMPTS:
                raise FileHeld(f"cannot remove {path}. Is it open in another program?") from None
            time.sleep(0.1)


def _names_in(folder: Path) -> list[str]:
    return os.listdir(folder) if folder.is_dir() else []


def exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step. False if this system or file system cannot."""
    import ctypes

    library, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    if hasattr(library, "renameat2"):
        return not library.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _EXCHANGE)
    return hasattr(library, "renamex_np") and not library.renamex_np(first, second, _EXCHANGE)


@contextlib.contextmanager
def holding_still(root: Path) -> Iterator[None]:
    """Keeps a new part from landing in a folder just as that is exchanged.

    The lock is on the folder itself, so it needs no file and works between users. A holder that
    is stuck must not stop a recorder, and `clear_up` puts back what lands regardless.
    """
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":  # nothing is exchanged there
            import fcntl

            give_up = time.monotonic() + _LONGEST_HOLD
            with contextlib.suppress(OSError):
                stack.callback(os.close, folder := os.open(root, os.O_RDONLY))
                while time.monotonic() < give_up:
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.002)
        yield
