"""This module reads a history file back, so that a download can carry on from its ends."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dtccli.config.settings import DEMO
from dtccli.errors import FileError, InvalidInput
from dtccli.files import read_text
from dtccli.model.records import Column
from dtccli.model.replay import fits_demo_label, is_replay
from dtccli.model.series import Series
from dtccli.model.times import Interval
from dtccli.store.history.doubts import proven_length
from dtccli.store.history.metadata import (
    REPLAY_KEY,
    Label,
    Tally,
    coming_sidecar_of,
    fingerprint,
    sidecar_of,
)
from dtccli.store.history.schemas import schema_for
from dtccli.store.tables import (
    ROW_GROUP_ROWS,
    VERSION_KEY,
    Table,
    footer_metadata,
    is_parquet,
    open_parquet,
    times_of,
)

_SAME_SERIES = (
    "symbol",
    "interval",
    "session",
    "layout",
    "roll_rule",
    "adjusted",
    "price_multiplier",
    "tick_size",
)


def require_downloadable(stored: Series, path: Path) -> None:
    """Refuse to update a series that dtc built itself, and that no server has."""
    if stored.roll_rule or stored.layout != "plain" or stored.interval.quota:
        command = "stitch" if stored.layout == "stitched" else "resample"
        raise InvalidInput(
            f"no server has what {path} holds. Update its source, and run `dtc {command}` again."
        )


def own_sidecar(path: Path) -> Path:
    """Return the sidecar that describes the file.

    That is the usual one, unless a run was killed between replacing the file and its sidecar.
    """
    coming = coming_sidecar_of(path)
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        if json.loads(coming.read_bytes())["fingerprint"] == fingerprint(path):
            return coming
    return sidecar_of(path)


def _footer_of(path: Path) -> dict[str, str] | None:
    """Return the metadata of a Parquet file, if it is dtc's."""
    with open_parquet(path) as file:
        footer = footer_metadata(file)
    return footer if VERSION_KEY in footer else None


def _footer_of_a_neighbour(part: Path) -> dict[str, str] | None:
    """Return what another part of the same symbol says, for a part that has lost its metadata."""
    folder = part.parent.parent
    if not (folder.name.startswith("symbol=") and part.name.startswith("part-")):
        return None
    for neighbour in sorted(folder.glob("*=*/part-0.parquet"), reverse=True):
        if footer := _footer_of(neighbour):
            return footer | {"dtc.end": ""}  # an update may have passed that end
    return None


class HistoryFile:
    """This is a file of history. `label` is None if it has no sidecar or footer of dtc's."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tally = Tally(path)
        self.tail: list[Table] = []
        """The rows from the latest timestamp on, once `scan` has run."""
        self.head: list[Table] = []
        """The rows of the earliest timestamp, once `scan` has run."""
        self.earliest: int | None = None
        self._is_parquet = is_parquet(path)
        self._metadata = self._read_metadata()
        self.label = None if self._metadata is None else Label.from_metadata(self._metadata, path)

    def _read_metadata(self) -> dict[str, Any] | None:
        source = self.path if self._is_parquet else own_sidecar(self.path)
        try:
            if self._is_parquet:
                return _footer_of(source) or _footer_of_a_neighbour(source)
            return dict(json.loads(read_text(source))) if source.exists() else None
        except (OSError, ValueError, TypeError) as error:
            raise FileError(f"cannot read {source}: {error}") from None

    @property
    def is_unfinished(self) -> bool:
        return self.label is not None and not self.label.complete

    @property
    def is_cut(self) -> bool:
        """Say, after `scan`, whether a text file ends elsewhere than it did, so no row is sure."""
        if self._is_parquet or not self._metadata or "last" not in self._metadata:
            return False
        return bool(self._metadata["last"] != self.tally.last)

    @property
    def has_lost_rows(self) -> bool:
        """Say, once `tally` has every row, whether a text file has fewer than were written."""
        return self.tally.rows < int((self._metadata or {}).get("rows", 0))

    @property
    def must_match(self) -> bool:
        """Say whether rows can be joined on only where the server has the very same price."""
        return self.label is None or self.label.series.adjusted

    def extent(self) -> tuple[int, int | None, int | None] | None:
        """Return the count and the first and last times, if a sidecar has them and is current."""
        facts = self._metadata or {}
        with contextlib.suppress(OSError, KeyError):
            if facts["in_order"] and facts["fingerprint"] == fingerprint(self.path):
                return facts["rows"], facts["first"], facts["last"]
        return None

    def require_same_source(self, server: str) -> None:
        """Refuse to mix replayed or made-up data with live data.

        Only a logon shows a simulator, so call this after the server's first answer.
        """
        if self._metadata and (REPLAY_KEY in self._metadata) != is_replay(server):
            raise InvalidInput(
                f"replayed data and live data cannot share {self.path}. Choose another --out."
            )
        if self.label and not fits_demo_label(self._metadata or {}, server):
            raise InvalidInput(
                f"demo data and real data cannot share {self.path}. Choose another --out."
            )

    @property
    def alteration(self) -> str:
        """Say, once `tally` has every row, how a text file differs from what was written."""
        return "" if self._is_parquet else self.tally.differs_from(self._metadata or {})

    def holds(self, series: Series) -> bool:
        return self.label is not None and not self._differences(series)

    def require_same(self, series: Series) -> None:
        """Refuse a series that cannot be added to this file."""
        if self.label:
            require_downloadable(self.label.series, self.path)
        differences = self._differences(series)
        if differences:
            name, stored, asked = differences[0]
            raise InvalidInput(
                f"{self.path} was made with {name.replace('_', ' ')} {stored}, not {asked}. "
                "Choose another --out, or replace it with --force."
            )

    def _differences(self, series: Series) -> list[tuple[str, object, object]]:
        """Return the name, the stored value and the asked value of each field that differs."""
        if self.label is None:
            return []
        stored = self.label.series
        pairs = [(name, getattr(stored, name), getattr(series, name)) for name in _SAME_SERIES]
        if (stored.server == DEMO) != (series.server == DEMO):
            pairs.append(("server", stored.server, series.server))
        return [(name, held, asked) for name, held, asked in pairs if held != asked]

    def tables(self, series: Series) -> Iterator[Table]:
        schema = schema_for(series.interval, series.layout)
        try:
            if self._is_parquet and _footer_of(self.path):
                with open_parquet(self.path) as file:
                    if file.schema_arrow.equals(schema):
                        for batch in file.iter_batches(ROW_GROUP_ROWS, use_threads=False):
                            yield pa.Table.from_batches([batch]).replace_schema_metadata(None)
                        return
        except (OSError, ValueError) as error:
            raise FileError(f"cannot read {self.path}: {error}") from None
        from dtccli.store.history.tablereading import TableReader

        yield from TableReader(self.path).tables_to_rewrite(schema)

    def _check_spacing(self, times: Column, interval: Interval) -> None:
        """Check the interval by the rows themselves, for a file that has no sidecar."""
        steps = np.diff((times - interval.origin) // interval.micros)
        if interval.is_tick or not len(steps) or steps.min() == 1:
            return
        # In a thin market, no bar may follow another directly.
        if steps.min() < 1 or proven_length(times) not in (None, interval):
            raise InvalidInput(
                f"the rows of {self.path} are not {interval} apart. Give its --interval."
            )

    def _note_head(self, table: Table, times: Column) -> None:
        earliest = int(times.min())
        if self.earliest is None or earliest < self.earliest:
            self.earliest = earliest
            self.head = []
        if earliest == self.earliest:
            self.head += [table.slice(at, 1) for at in np.flatnonzero(times == earliest).tolist()]

    def scan(self, series: Series) -> None:
        """Read the file through, to find its head and tail and to be sure that it is unaltered."""
        latest: int | None = None
        self.tally = Tally(self.path)
        self.earliest = None
        for table in filter(len, self.tables(series)):
            times = times_of(table)
            if latest is None or times.max() > latest:
                latest = int(times.max())
                self.tail = [table.slice(int(times.argmax()))]
            else:
                self.tail.append(table)
            self._note_head(table, times)
            self.tally.add(table)
            is_first_table = self.tally.rows == len(times)
            if self.label is None and is_first_table:
                self._check_spacing(times, series.interval)
        if cause := self.alteration:
            raise FileError(
                f"{self.path} {cause}, as can happen when a spreadsheet saves it. "
                "It is untouched; --force downloads it anew."
            )
