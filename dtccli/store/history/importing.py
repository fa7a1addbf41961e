"""This module copies a file to Parquet in dtc's own layout, and works out what it holds.

Text cannot be read from the middle, and other programs' Parquet has other columns and types.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from dtccli.errors import FileError
from dtccli.model.ordering import Block, in_time_order
from dtccli.model.records import Column
from dtccli.model.series import Layout, Series
from dtccli.model.times import DAY, MINUTE, SECOND, Interval, show_micros
from dtccli.store.history.columnnames import ReadOptions
from dtccli.store.history.metadata import Label
from dtccli.store.history.parts import GroupReader, Part, join_rows
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import bar_length, schema_for
from dtccli.store.history.sources import Notify
from dtccli.store.history.tablereading import TableReader
from dtccli.store.tables import Table, TableFile, is_parquet

_SHORTEST_DAY = DAY - 60 * MINUTE  # when the clocks go forward
_FEWEST_TO_SEEM_DAILY = 5
_SOME_BARS = Interval(60)


def import_file(
    file: HistoryFile, folder: Path, options: ReadOptions, notify: Notify
) -> tuple[Label, Part]:
    """Copy the file into the folder, and return its label and the copy."""
    reader = TableReader(file.path, options)
    label = file.label or Label(_series_of(reader, file.path), complete=True)
    schema = schema_for(label.series.interval, label.series.layout)
    tables = reader.tables(schema, is_described=file.label is not None)
    copy = _write(folder / "copy.parquet", schema, _tallied(tables, file))
    if file.label:
        cause = "does not end as it was written" if file.is_cut else file.alteration
        if cause:
            notify(f"warning: {file.path} {cause}, as can happen when a spreadsheet saves it")
        is_whole = label.complete and not (file.is_cut or file.has_lost_rows)
        return label._replace(complete=is_whole), copy
    if not file.tally.in_order:  # a replay plays rows as they are stored
        copy = _write(folder / "sorted.parquet", schema, _oldest_first(copy))
    if label.series.layout != "profile" and not label.series.interval.is_tick:
        interval = _interval_of(copy, file.path)
        lacks = "metadata of dtc's" if is_parquet(file.path) else ".meta.json"
        notify(f"{file.path} has no {lacks}; by their spacing its bars are {interval}")
        label = label._replace(series=label.series.changed(interval=interval))
    return label, copy


def _series_of(reader: TableReader, path: Path) -> Series:
    """Describe a file that has no label. The length of its bars is corrected later."""
    layout: Layout = "plain"
    if reader.is_profile:
        layout = "profile"
    elif reader.is_stitched:
        layout = "stitched"
    interval = Interval(0) if reader.holds_ticks else _SOME_BARS
    return Series(path.stem, interval, server=f"file {path.name}", layout=layout, replayed=False)


def _tallied(tables: Iterable[Table], file: HistoryFile) -> Iterator[Table]:
    for table in tables:
        file.tally.add(table)
        yield table


def _write(path: Path, schema: pa.Schema, tables: Iterable[Table]) -> Part:
    with TableFile(path, schema) as written:
        for table in tables:
            written.write(table)
        written.finish({})
        written.publish()
    return Part(path)


def _steps(copy: Part) -> Iterator[tuple[Column, Column]]:
    """Yield the times after the very first, a group at a time, with the step that led to each."""
    with closing(GroupReader(["time"], coded=False)) as reader:
        before = np.empty(0, np.int64)
        for group in copy.groups:
            times = np.concatenate([before, reader.read(group).time])
            yield times[1:], np.diff(times)
            before = times[-1:]


def _oldest_first(copy: Part) -> Iterator[Table]:
    """Yield the rows in time order. In a file that runs backwards, so do the rows of one time."""
    runs_backwards = all((steps <= 0).all() for _, steps in _steps(copy))
    with closing(GroupReader(copy.schema.names, coded=False)) as reader:
        if runs_backwards:
            for group in reversed(copy.groups):
                yield reader.read(group).take(np.arange(group.rows)[::-1]).table
            return
        blocks = [
            Block(group.earliest, group.number, partial(reader.read, group))
            for group in copy.groups
        ]
        for rows in in_time_order(blocks, join_rows):
            yield rows.table


def _interval_of(copy: Part, path: Path) -> Interval:
    """Return the length of bars that are in time order, as their spacing shows it."""
    lengths = []
    seem_daily = sum(group.rows for group in copy.groups) >= _FEWEST_TO_SEEM_DAILY
    are_dates = True
    for times, steps in _steps(copy):
        repeats = times[times // SECOND == (times - steps) // SECOND]
        if len(repeats):
            second = Interval(1).floor(int(repeats[0]))
            raise FileError(
                f"{path} has two bars at {show_micros(second)}. Remove one; "
                "or if its rows are ticks, name their price with --columns price=NAME."
            )
        seem_daily &= bool((steps >= _SHORTEST_DAY).all())
        are_dates &= not (times % DAY).any()
        if len(times):
            lengths.append(bar_length(np.append(times[0] - steps[0], times)))
    if seem_daily and not are_dates:
        raise FileError(
            f"{path} seems to hold daily bars with times of day, which do not say their trading "
            "dates. Give it a column of dates, and name that with --columns time=NAME."
        )
    if not lengths:
        raise FileError(f"{path} does not give the length of its bars, and has too few to tell")
    return min(filter(None, lengths))
