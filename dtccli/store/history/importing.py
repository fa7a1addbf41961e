"""This module copies a file to Parquet in dtc's own layout, and works out what it holds.

Text cannot be read from the middle, and other programs' Parquet has other columns and types.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dtccli.errors import FileError, InvalidInput
from dtccli.model.ordering import Block, in_time_order
from dtccli.model.records import Column, Records
from dtccli.model.series import Series, SeriesLayout
from dtccli.model.times import DAY, SECOND, Interval, show_micros
from dtccli.store.history.columnnames import ReadOptions
from dtccli.store.history.doubts import Doubt, doubt_about_times
from dtccli.store.history.metadata import Label
from dtccli.store.history.parts import GroupReader, Part, join_rows
from dtccli.store.history.periods import length_of_dated_bars, lie_on_grid
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import TICKS, Tabulator, bar_length, records_of, schema_for
from dtccli.store.history.sources import Notify
from dtccli.store.history.spacing import keep_to_a_clock, quota_of
from dtccli.store.history.tablereading import TableReader
from dtccli.store.tables import Table, TableFile, is_parquet

_SOME_BARS = Interval(60)
_SHORTEST_MONTH = 28 * DAY


class Imported(NamedTuple):
    """This is a copy in dtc's own layout, and what it holds."""

    label: Label
    copy: Part
    doubt: Doubt | None = None
    """Set if the rows are too few to prove the label's interval."""


def import_file(file: HistoryFile, folder: Path, options: ReadOptions, notify: Notify) -> Imported:
    """Copy the file into the folder, in dtc's own layout."""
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
        return Imported(label._replace(complete=is_whole), copy)
    return _described(label.series, copy, file.path, reader, options.interval, notify)


def import_parts(
    paths: Sequence[Path], label: Label | None, folder: Path, options: ReadOptions, notify: Notify
) -> Imported:
    """Copy parts of a dataset that another program has saved again into one, as `import_file` does.

    `label` is None if no part of their symbol has kept its label.
    """
    readers = [TableReader(path, options) for path in paths]
    source = paths[0].parent.parent
    symbol = unquote(source.name.removeprefix("symbol="))
    series = label.series if label else _series_of(readers[0], source).changed(symbol=symbol)
    schema = schema_for(series.interval, series.layout)
    tables = (
        table
        for each in readers
        for table in each.tables(schema, is_described=bool(label), among=readers)
    )
    copy = _write(folder / "copy.parquet", schema, tables)
    if label is None:
        return _described(series, copy, source, readers[0], options.interval, notify)
    return Imported(Label(series, complete=True), copy)


def _described(
    series: Series,
    copy: Part,
    source: Path,
    reader: TableReader,
    stated: Interval | None,
    notify: Notify,
) -> Imported:
    """Put rows that have no label in time order, and find out what kind of bars they are.

    `stated` is the length of the bars, if the user has given it.
    """
    folder = copy.path.parent
    if any((steps < 0).any() for _, steps in _steps(copy)):  # a replay plays rows as stored
        copy = _write(folder / "sorted.parquet", copy.schema, _oldest_first(copy))
    if series.interval.is_tick:
        _warn_of_unpriced_ticks(copy, source, notify)
    if series.layout == "profile" or series.interval.is_tick:
        return Imported(Label(series, complete=True), copy)
    if stated:
        _require_fit(copy, stated, source)
        _warn_of_other_days(copy, stated, source, notify)
        return Imported(Label(series.changed(interval=stated), complete=True), copy)
    lacks = "metadata of dtc's" if is_parquet(source) or source.is_dir() else ".meta.json"
    if series.layout == "plain" and _holds_single_trades(copy):
        notify(f"{source} has no {lacks}; each of its rows is one trade, so they are ticks")
        series = series.changed(interval=Interval(0))
        ticks = map(Tabulator.of_scaled(series), map(_as_trades, _records(copy)))
        copy = _write(folder / "ticks.parquet", TICKS, ticks)
        return Imported(Label(series, complete=True), copy)
    interval = _interval_of(copy, source, notify)
    doubt = _doubt_about(interval, copy, reader)
    if doubt:
        notify(f"{source} has no {lacks}, and few rows: {doubt}")
    else:
        _warn_of_other_days(copy, interval, source, notify)
        evidence = "sizes" if interval.quota else "spacing"
        notify(f"{source} has no {lacks}; by their {evidence} its bars are {interval}")
    return Imported(Label(series.changed(interval=interval), complete=True), copy, doubt)


def _warn_of_unpriced_ticks(copy: Part, path: Path, notify: Notify) -> None:
    with closing(GroupReader(["time", "price"], coded=False)) as reader:
        count = sum(reader.read(group).table["price"].null_count for group in copy.groups)
    if count:
        notify(f"warning: {path} has no price in {count:,} of its ticks. Bars leave those out.")


def _doubt_about(interval: Interval, copy: Part, reader: TableReader) -> Doubt | None:
    if interval.quota:
        return None
    if interval.is_daily:
        return reader.doubt_about(interval)
    return doubt_about_times(next(_records(copy)).time, interval)


def _require_fit(copy: Part, length: Interval, path: Path) -> None:
    """Refuse a stated length if two rows would lie in one bar of it."""
    if length.quota:
        return
    for times, steps in _steps(copy):
        before = times - steps
        if length.is_daily:
            shortest = length.months * _SHORTEST_MONTH or length.micros - DAY
            are_too_close = (steps < max(shortest, DAY)) | (times % DAY != 0)
        else:
            are_too_close = times // length.micros == before // length.micros
        if are_too_close.any():
            at = int(are_too_close.argmax())
            raise InvalidInput(
                f"{path} does not hold {length} bars: it has rows at "
                f"{show_micros(int(before[at]))} and {show_micros(int(times[at]))}"
            )


def _series_of(reader: TableReader, path: Path) -> Series:
    """Describe a file that has no label. The length of its bars is corrected later."""
    layout: SeriesLayout = "plain"
    if reader.is_profile:
        layout = "profile"
    elif reader.is_stitched:
        layout = "stitched"
    interval = Interval(0) if reader.holds_ticks else _SOME_BARS
    symbol = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    return Series(symbol, interval, server=f"file {path.name}", layout=layout, replayed=False)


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


def _records(copy: Part) -> Iterator[Records]:
    with closing(GroupReader(copy.schema.names, coded=False)) as reader:
        for group in copy.groups:
            yield records_of(reader.read(group).table)


def _shared_second(copy: Part) -> int | None:
    """Return the first second in which two rows lie, if there is one."""
    for times, steps in _steps(copy):
        repeats = times[times // SECOND == (times - steps) // SECOND]
        if len(repeats):
            return Interval(1).floor(int(repeats[0]))
    return None


def _holds_single_trades(copy: Part) -> bool:
    """Say whether these are ticks under the columns of bars, as Sierra Chart exports them."""
    if not all((bars.trades == 1).all() for bars in _records(copy)):
        return False
    return _shared_second(copy) is not None and not keep_to_a_clock(next(_records(copy)).time)


def _as_trades(bars: Records) -> Records:
    """Mark bars as single trades. A high and a low that differ are the ask and the bid."""
    is_quoted = bars.high > bars.low
    return bars._replace(
        open=np.zeros(bars.rows),
        high=np.where(is_quoted, bars.high, np.nan),
        low=np.where(is_quoted, bars.low, np.nan),
    )


def _has_copied_rows(bars: Records) -> bool:
    values = [np.nan_to_num(column) for column in bars]
    return bool(np.logical_and.reduce([each[1:] == each[:-1] for each in values]).any())


def _warn_of_other_days(copy: Part, length: Interval, path: Path, notify: Notify) -> None:
    """Warn if dtc's own bars of several days would start on other days than these."""
    if not length.is_daily or length.months:
        return
    if not all(lie_on_grid(bars.time, length) for bars in _records(copy)):
        notify(
            f"warning: the bars of {path} start on other days than dtc's {length} bars, "
            "so each counts whole at its date. Give daily bars for exact ones."
        )


def _interval_of(copy: Part, path: Path, notify: Notify) -> Interval:
    """Return the length of bars that are in time order, as their sizes or their spacing show it."""
    if sum(group.rows for group in copy.groups) < 2:
        raise FileError(
            f"{path} does not give the length of its bars, and has too few to tell. "
            "Give it with --source-interval."
        )
    sample = next(_records(copy))
    if quota := quota_of(sample):
        return quota
    second = _shared_second(copy)
    if second is None and not any((bars.time % DAY).any() for bars in _records(copy)):
        dates = np.concatenate([bars.time for bars in _records(copy)])
        return length_of_dated_bars(dates)
    if second is None:
        runs = (
            np.append(times[0] - steps[0], times) for times, steps in _steps(copy) if len(times)
        )
        return min(filter(None, map(bar_length, runs)))
    if keep_to_a_clock(sample.time) or any(map(_has_copied_rows, _records(copy))):
        raise FileError(
            f"{path} has two bars at {show_micros(second)}. Remove one; "
            "or if its rows are ticks, name their price with --columns price=NAME."
        )
    notify(
        f"warning: the bars of {path} have no one length, so each counts whole at its start. "
        "If its rows are ticks, name their price with --columns price=NAME."
    )
    return Interval(1)
