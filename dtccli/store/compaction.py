"""Merging a recording's small parts, a day's folder at a time."""

import contextlib
import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple, Self

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.errors import DtcError, FileError, InvalidInput
from dtccli.files import cannot_write, keep_access, make_folder, work_folder, writing
from dtccli.store.recording import PARTS, RECORDING_VERSION, SCHEMAS
from dtccli.store.swapping import PLAN_VERSION, Plan, Swap, clear_up_after_a_kill, finish_steps
from dtccli.store.tables import VERSION_KEY, TableFile

LARGE = 64 << 20
"""Bytes. Such a part is left alone, so that a rerun does not write the whole day again."""
GRACE = 1.0
"""Seconds for which a folder outlives its exchange, since a reader may be listing it."""
_NUMBERED = re.compile(r"part-([1-9]\d*)\.parquet")


class Compacted(msgspec.Struct):
    table: str
    parts_before: int = 0
    parts_after: int = 0
    rows_merged: int = 0


class _Merge(NamedTuple):
    label: dict[bytes, bytes]
    sources: list[Path]


def compact(root: Path, on_failure: Callable[[DtcError], None]) -> list[Compacted]:
    """A day that fails is reported, and the others go on."""
    days = {table: sorted(root.glob(f"{table}/symbol=*/date=*/")) for table in SCHEMAS}
    if not any(days.values()):
        raise InvalidInput(_not_a_recording(root))
    results = [Compacted(table) for table in SCHEMAS if days[table]]
    with writing(root / "compaction"), _Workshop(root) as workshop:
        for result in results:
            for day in days[result.table]:
                try:
                    _compact_day(day, workshop, result)
                except OSError as error:
                    on_failure(cannot_write(day, error))
                except FileError as error:
                    on_failure(error)
    return results


def _not_a_recording(root: Path) -> str:
    if not root.is_dir():
        return f"{root} is not a folder" if root.exists() else f"{root} does not exist"
    whole = root.absolute()
    for inner in (whole, *whole.parents[:2]):
        if inner.name in SCHEMAS and any(inner.glob("symbol=*")):
            return f"{root} is only part of a recording. Give its root, {inner.parent}."
    if any(root.glob("symbol=*")):
        return f"{root} is a history dataset, which has no small parts to merge"
    return f"{root} holds no recording. Give the folder that was `dtc record`'s --out."


class _Workshop:
    """The work folder, with the swaps that are not yet cleared up."""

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
            time.sleep(max(self._waiting[0][0] - time.monotonic(), 0))
            self._clear_up()
        self._folder.rmdir()

    @contextlib.contextmanager
    def swapping(self, day: Path, merges: list[list[str]]) -> Iterator[Path]:
        """Yields the folder to write the new parts to, and then puts them in place."""
        plan = Plan(PLAN_VERSION, day.relative_to(self._root).as_posix(), merges)
        swap = Swap(self._root, self._folder / str(next(self._numbers)), plan)
        make_folder(swap.staged)
        try:
            yield swap.staged
            swap.carry_out()
        finally:
            self._waiting.append((time.monotonic() + GRACE, swap))
            self._clear_up()

    def _clear_up(self) -> None:
        while self._waiting and self._waiting[0][0] <= time.monotonic():
            self._waiting.popleft()[1].clear_up()


def _compact_day(day: Path, workshop: _Workshop, result: Compacted) -> None:
    finish_steps(day)
    parts = _parts_in(day)
    result.parts_before += len(parts)
    result.parts_after += len(parts)
    schema = SCHEMAS[result.table]
    if not (merges := _merges(parts, schema)):
        return
    names = [[part.name for part in merge.sources] for merge in merges]
    with workshop.swapping(day, names) as staged:
        rows = sum(_write(merge, staged, schema) for merge in merges)
    result.rows_merged += rows
    result.parts_after -= sum(len(sources) - 1 for sources in names)


def _parts_in(day: Path) -> list[Path]:
    """In order.

    A listing may miss a part that lands meanwhile and yet show a later one. A second listing has
    all that came before the end of the first.
    """

    def listed() -> dict[int, Path]:
        found = ((_NUMBERED.fullmatch(part.name), part) for part in day.glob(PARTS))
        return {int(match[1]): part for match, part in found if match}

    last = max(listed(), default=0)
    return [part for number, part in sorted(listed().items()) if number <= last]


def _merges(parts: list[Path], schema: pa.Schema) -> list[_Merge]:
    """Small neighbours with one label."""
    merges: list[_Merge] = []
    room = 0
    for part in parts if len(parts) > 1 else ():
        if (size := part.stat().st_size) >= LARGE:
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
        with part.open("rb") as opened:
            yield pq.ParquetFile(opened)
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {part}, so its day is left as it is: {error}") from None


def _label_of(part: Path, schema: pa.Schema) -> dict[bytes, bytes]:
    with _reading(part) as file:
        label = file.metadata.metadata or {}
        if label.get(VERSION_KEY.encode()) != str(RECORDING_VERSION).encode():
            raise ValueError("it is from a newer dtc, or from another program")
        if not file.schema_arrow.equals(schema):
            raise ValueError("its columns are not those of its table")
        return label


def _write(merge: _Merge, folder: Path, schema: pa.Schema) -> int:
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
