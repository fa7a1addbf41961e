"""This module merges a recording's small parts, one day's folder at a time.

The merged parts then take the place of the small ones, in a folder that others read and write.
Where the system can exchange two folders, that is one step. Elsewhere it takes several, and
meanwhile the folder holds a marker that is not Parquet, so that a reader fails and never miscounts.

A merged part takes the name of its first source, and appears only once its other sources are gone.
So no row is read twice: a reader with an older listing fails on a missing file. A reader that skips
names as they vanish, as DuckDB does while listing, still finds every row.
"""

import contextlib
import os
import re
import shutil
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count, groupby
from pathlib import Path
from typing import NamedTuple, Self

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.errors import DtcError, FileError, InvalidInput
from dtccli.files import (
    FileHeld,
    NewFile,
    cannot_write,
    keep_access,
    make_folder,
    refuse_link,
    rename,
    sync_folder,
    work_folder,
    writing,
)
from dtccli.store.folderlock import holding_still
from dtccli.store.recording import PARTS, RECORDING_VERSION, SCHEMAS
from dtccli.store.tables import VERSION_KEY, TableFile, open_parquet

MARKER = "unfinished-run-dtc-data-compact.parquet"
PLAN_VERSION = 1
LARGE = 64 << 20
"""A part of this many bytes is left alone, so that a rerun does not write the whole day again."""
GRACE = 1.0
"""Seconds for which a folder outlives its exchange, since a reader may be listing it."""
_NUMBERED = re.compile(r"part-([1-9]\d*)\.parquet")
_DAY_FOLDER = re.compile(rf"(?:{'|'.join(SCHEMAS)})/symbol=[^/\\]*/date=[^/\\]*")
_REMOVE_ATTEMPTS = 50
_REMOVE_PAUSE = 0.1
# How long another program may take to list a folder.
_LISTING_SECONDS = 0.1
_NAMES_LISTED_A_SECOND = 20_000
_AT_FDCWD = -100
_EXCHANGE = 2  # both Linux's RENAME_EXCHANGE and macOS's RENAME_SWAP


class Compacted(msgspec.Struct):
    """This counts what a compaction did to one table."""

    table: str
    parts_before: int = 0
    parts_after: int = 0
    rows_merged: int = 0


class _Merge(NamedTuple):
    """A merge lists the parts that become one, and the metadata that they share."""

    label: dict[bytes, bytes]
    sources: list[Path]


def compact(root: Path, on_failure: Callable[[DtcError], None]) -> list[Compacted]:
    """Merge the small parts of a recording. A day that fails is reported, and the others go on."""
    days = {table: sorted(root.glob(f"{table}/symbol=*/date=*/")) for table in SCHEMAS}
    if not any(days.values()):
        raise InvalidInput(_not_a_recording(root))
    results = [Compacted(table) for table in SCHEMAS if days[table]]
    with writing(root / "compaction"), _WorkFolder(root) as work:
        for result in results:
            runs = _runs_of_parts(days[result.table])
            for day in days[result.table]:
                try:
                    _compact_day(day, runs.get(day, []), work, result)
                except OSError as error:
                    on_failure(cannot_write(day, error))
                except FileError as error:
                    on_failure(error)
    return results


def _not_a_recording(root: Path) -> str:
    """Say what the path is instead."""
    if not root.is_dir():
        return f"{root} is not a folder" if root.exists() else f"{root} does not exist"
    whole = root.absolute()
    for inner in (whole, *whole.parents[:2]):  # it may be a table, a symbol or a day
        if inner.name in SCHEMAS and any(inner.glob("symbol=*")):
            return f"{root} is only part of a recording. Give its root, {inner.parent}."
    if any(root.glob("symbol=*")):
        return f"{root} is a history dataset, which has no small parts to merge"
    return f"{root} holds no recording. Give the folder that was `dtc record`'s --out."


# Choosing and merging the parts


def _compact_day(day: Path, runs: list[list[str]], work: "_WorkFolder", result: Compacted) -> None:
    finish_steps(day)
    parts = {part.name: part for part in day.glob(PARTS) if _NUMBERED.fullmatch(part.name)}
    result.parts_before += len(parts)
    result.parts_after += len(parts)
    schema = SCHEMAS[result.table]
    merges = []
    for run in runs:
        merges += _merges([parts[name] for name in run if name in parts], schema)
    if not merges:
        return
    names = [[part.name for part in merge.sources] for merge in merges]
    with work.swapping(day, names) as staged:
        rows = sum(_write(merge, staged, schema) for merge in merges)
    result.rows_merged += rows
    result.parts_after -= sum(len(sources) - 1 for sources in names)


def _runs_of_parts(days: list[Path]) -> dict[Path, list[list[str]]]:
    """Return the names of each day's parts, in runs that were recorded with no other day's between.

    A late row lands in an earlier day's folder. Merged with that day's other parts, it would move
    ahead of the rows that came before it.
    """
    runs: dict[Path, list[list[str]]] = {}
    for symbol in {day.parent for day in days}:
        for day, parts in groupby(_parts_in(symbol), lambda part: part.parent):
            runs.setdefault(day, []).append([part.name for part in parts])
    return runs


def _parts_in(symbol: Path) -> list[Path]:
    """Return a symbol's parts in order, with none missing between them.

    A listing may miss a part that lands meanwhile and yet show a later one. A second listing has
    all that came before the end of the first.
    """
    last = max((number for number, _ in _numbered_parts(symbol)), default=0)
    return [part for number, part in sorted(_numbered_parts(symbol)) if number <= last]


def _numbered_parts(symbol: Path) -> list[tuple[int, Path]]:
    parts = []
    for part in symbol.glob(f"date=*/{PARTS}"):
        if match := _NUMBERED.fullmatch(part.name):
            parts.append((int(match[1]), part))
    return parts


def _merges(parts: list[Path], schema: pa.Schema) -> list[_Merge]:
    """Group the small parts that are neighbours and have the same label."""
    if len(parts) < 2:
        return []
    merges: list[_Merge] = []
    room = 0  # the bytes that the latest merge can still take
    for part in parts:
        size = part.stat().st_size
        if size >= LARGE:
            room = 0
            continue
        label = _label_of(part, schema)
        if room <= 0 or label != merges[-1].label:
            merges.append(_Merge(label, []))
            room = 2 * LARGE
        merges[-1].sources.append(part)
        room -= size
    return [merge for merge in merges if len(merge.sources) > 1]


@contextlib.contextmanager
def _reading(part: Path) -> Iterator[pq.ParquetFile]:
    try:
        with open_parquet(part) as file:
            yield file
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {part}, so its day is left as it is: {error}") from None


def _label_of(part: Path, schema: pa.Schema) -> dict[bytes, bytes]:
    """Return a part's metadata, after checking that this dtc may rewrite the part."""
    with _reading(part) as file:
        label = file.metadata.metadata or {}
        if label.get(VERSION_KEY.encode()) != str(RECORDING_VERSION).encode():
            raise ValueError("it is from a newer dtc, or from another program")
        if not file.schema_arrow.equals(schema):
            raise ValueError("its columns are not those of its table")
        return label


def _write(merge: _Merge, folder: Path, schema: pa.Schema) -> int:
    """Write the merged part into the folder, and return the number of its rows."""
    path = folder / merge.sources[0].name
    with TableFile(path, schema) as merged:
        for part in merge.sources:
            with _reading(part) as file:
                for group in range(file.num_row_groups):
                    rows = file.read_row_group(group, use_threads=False)
                    merged.write(rows.replace_schema_metadata(None))
        merged.finish({key.decode(): value.decode() for key, value in merge.label.items()})
        merged.publish()
    keep_access(merge.sources[0], path)
    return merged.rows


# Putting the merged parts in place


class SwapPlan(msgspec.Struct):
    """A swap plan is what the next run needs to finish one day. The marker holds one too."""

    version: int
    day: str
    """The day's folder, relative to the recording's root."""
    merges: list[list[str]]
    """The parts that go into each merged one."""
    kept: list[str] = []
    """The rest of the folder, as it was before the exchange."""

    @property
    def sources(self) -> list[str]:
        return [name for names in self.merges for name in names]


class Swap:
    """A swap puts one day's merged parts in place. They wait in `staged`, in a work folder.

    After an exchange of folders, `staged` holds the day's old files instead, until `clear_up`.
    """

    def __init__(self, root: Path, work: Path, plan: SwapPlan) -> None:
        self.staged = work / "parts"
        self._root = root
        self._work = work
        self._plan = plan
        self._day = root / plan.day

    def carry_out(self) -> None:
        if not self._exchange_folders():
            self._replace_in_steps()

    def clear_up(self) -> None:
        """Remove the work folder, whether or not the exchange has taken place."""
        if self._day.is_dir():
            self._return_late_parts()
        # The plan goes last: without it, nothing says which of these are safe to remove.
        if self.staged.exists():
            shutil.rmtree(self.staged)
        shutil.rmtree(self._work)

    def _return_late_parts(self) -> None:
        """Move back to its day any part that came without the lock, just before the exchange."""
        known = {*self._plan.sources, *self._plan.kept}
        for name in set(_names_in(self.staged)) - known:
            if not name.startswith(".") and not (self._day / name).exists():
                rename(self.staged / name, self._day / name)

    def _save_plan(self, path: Path) -> None:
        with NewFile(path, self._work / "plan.tmp") as file:
            file.output.write(msgspec.json.encode(self._plan) + b"\n")
            file.publish()

    def _exchange_folders(self) -> bool:
        """Exchange the day's folder for the staged one. Return False if that is not possible."""
        if sys.platform == "win32" or self._day.is_symlink():
            return False
        keep_access(self._day, self.staged)
        with holding_still(self._root):
            self._plan.kept = sorted(set(os.listdir(self._day)) - set(self._plan.sources))
            self._save_plan(self._work / "plan.json")
            try:
                # Hard links give the staged folder all the files that are not being merged.
                for name in self._plan.kept:
                    os.link(self._day / name, self.staged / name)
            except OSError:
                return False
            sync_folder(self.staged)
            exchanged = exchange(self.staged, self._day)
        sync_folder(self._day.parent)
        return exchanged

    def _replace_in_steps(self) -> None:
        """Mark the day as unreadable, move the merged parts in, and remove their sources."""
        if sys.platform == "win32":
            # Windows refuses to rename an open file, so this finds a reader before any change.
            for name in self._plan.sources:
                rename(self._day / name, self._day / name)
        self._save_plan(self._day / MARKER)
        try:
            # A listing that is under way may have missed the marker, so let it end.
            time.sleep(_LISTING_SECONDS + len(self._plan.sources) / _NAMES_LISTED_A_SECOND)
            for first, *_ in self._plan.merges:
                rename(self.staged / first, _waiting(self._day / first))
        finally:
            finish_steps(self._day)


def clear_up_after_a_kill(root: Path, work: Path) -> None:
    refuse_link(work)
    saved = work / "plan.json"
    if not saved.exists():
        shutil.rmtree(work)
        return
    plan = _read_plan(saved)
    swap = Swap(root, work, plan)
    refuse_link(swap.staged)
    refuse_link(root / plan.day)  # a day that is a link is never exchanged, so it has no such plan
    swap.clear_up()


def finish_steps(day: Path) -> None:
    """If a day is marked, put in place the merged parts that have reached it, and unmark it."""
    marker = day / MARKER
    if not marker.exists():
        return
    sync_folder(day)
    merges = _read_plan(marker).merges
    try:
        for first, *others in merges:
            merged = _waiting(day / first)
            if merged.exists():
                for name in others:
                    _remove(day / name)
                sync_folder(day)
                rename(merged, day / first)
        sync_folder(day)
        _remove(marker)
    except FileHeld as error:
        raise FileHeld(f"{error} That day cannot be read until this has run again.") from None


def _waiting(part: Path) -> Path:
    """Return where a merged part waits: in its day, so that no row leaves the recording."""
    return part.with_name(f".{part.stem}.merged")


def _read_plan(path: Path) -> SwapPlan:
    try:
        plan = msgspec.json.decode(path.read_bytes(), type=SwapPlan)
    except msgspec.DecodeError as error:
        raise FileError(f"cannot read {path}: {error}") from None
    if plan.version != PLAN_VERSION:
        raise FileError(f"{path} was left by a newer dtc. Finish with that one.")
    # A recording may come from anyone, so its plan must not lead to files outside it.
    if not _DAY_FOLDER.fullmatch(plan.day):
        raise FileError(f"cannot read {path}: {plan.day!r:.60} is not a day of this recording")
    if not (all(plan.merges) and all(map(_NUMBERED.fullmatch, plan.sources))):
        raise FileError(f"cannot read {path}: it does not list parts of one folder")
    return plan


def _remove(path: Path) -> None:
    """Remove a file. On Windows, wait a while for a reader to close it."""
    for attempt in range(1, _REMOVE_ATTEMPTS + 1):
        try:
            path.unlink(missing_ok=True)
            return
        except PermissionError:
            if sys.platform != "win32" or attempt == _REMOVE_ATTEMPTS:
                raise FileHeld(f"cannot remove {path}. Is it open in another program?") from None
            time.sleep(_REMOVE_PAUSE)


def _names_in(folder: Path) -> list[str]:
    return os.listdir(folder) if folder.is_dir() else []


def exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step. False if this system or file system cannot."""
    import ctypes

    library = ctypes.CDLL(None)
    first = os.fsencode(one)
    second = os.fsencode(other)
    if hasattr(library, "renameat2"):
        return bool(library.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _EXCHANGE) == 0)
    if hasattr(library, "renamex_np"):
        return bool(library.renamex_np(first, second, _EXCHANGE) == 0)
    return False


class _WorkFolder:
    """The work folder stages each swap, and clears it up once its `GRACE` has passed."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._folder = work_folder(root, "compaction")
        self._numbers = count()
        self._waiting: deque[tuple[float, Swap]] = deque()

    def __enter__(self) -> Self:
        make_folder(self._folder)
        for left in list(self._folder.iterdir()):
            clear_up_after_a_kill(self._root, left)
        return self

    def __exit__(self, *_: object) -> None:
        while self._waiting:
            due, _swap = self._waiting[0]
            time.sleep(max(due - time.monotonic(), 0))
            self._clear_up()
        self._folder.rmdir()

    @contextlib.contextmanager
    def swapping(self, day: Path, merges: list[list[str]]) -> Iterator[Path]:
        """Yield the folder to write the merged parts to, and then put them in place."""
        plan = SwapPlan(PLAN_VERSION, day.relative_to(self._root).as_posix(), merges)
        swap = Swap(self._root, self._folder / str(next(self._numbers)), plan)
        make_folder(swap.staged)
        try:
            yield swap.staged
            swap.carry_out()
        finally:
            self._waiting.append((time.monotonic() + GRACE, swap))
            self._clear_up()

    def _clear_up(self) -> None:
        while self._waiting:
            due, swap = self._waiting[0]
            if due > time.monotonic():
                return
            self._waiting.popleft()
            swap.clear_up()
