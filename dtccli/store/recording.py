"""Writes live data to disk, as TABLE/symbol=S/date=D/part-N.parquet.

Each part is finished before it appears, so a reader never meets half a file. Rows are held in
memory until their part is on disk. If they are lost, as in a crash or on a full disk, a row in the
`gaps` table covers their time. This run writes that gap if it still can, and else the next run.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import ExitStack, suppress
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from dtccli.errors import FileError
from dtccli.files import cannot_write, emptied, user_path, work_folder, writing
from dtccli.model import replay
from dtccli.model.market import BookChange, Gap, Quote, Trade
from dtccli.model.records import Column
from dtccli.model.times import from_micros, now_micros, to_micros
from dtccli.model.updates import (
    AGGRESSORS,
    BOOK_SIDES,
    ChangeColumns,
    Columns,
    QuoteColumns,
    TradeColumns,
    Updates,
    by_symbol,
    take,
    with_none,
)
from dtccli.store.folderlock import holding_still
from dtccli.store.tables import (
    TIME,
    VERSION_KEY,
    Table,
    TableFile,
    open_parquet,
    partition_of,
    split_by_period,
    times_of,
)

RECORDING_VERSION = 1
PARTS = "part-*.parquet"
MOST_HELD = 500_000  # events, so that memory is level however fast they come
_MOST_PIECES = 64  # of one symbol's table, beyond which they are copied into one
_READ_ATTEMPTS = 5
_READ_PAUSE = 0.1
_NUMBER = pa.float64()
_TEXT = pa.string()

_Key = tuple[str, str]
"""A table's name and a symbol."""


def _schema(**columns: pa.DataType) -> pa.Schema:
    return pa.schema({"time": TIME, "sequence": pa.int64(), **columns})


SCHEMAS = {
    "gaps": _schema(until=TIME, reason=_TEXT),
    "trades": _schema(price=_NUMBER, size=_NUMBER, side=_TEXT),
    "quotes": _schema(bid=_NUMBER, bid_size=_NUMBER, ask=_NUMBER, ask_size=_NUMBER),
    "depth": _schema(
        action=_TEXT,
        side=_TEXT,
        price=_NUMBER,
        size=_NUMBER,
        orders=pa.int64(),
        ends_batch=pa.bool_(),
    ),
}
# Gaps come first, so that a crash between two tables never hides one. Trades come last, so that all
# that came before the last stored trade is stored too.
_WRITE_ORDER = ("gaps", "depth", "quotes", "trades")
_MUST_MATCH = {
    VERSION_KEY: "recordings of two format versions",
    "dtc.replay": "replayed data and live data",
    "dtc.scaled": "prices with and without a definition to scale them",
}
"""The labels that all parts of a symbol share, each with what a difference would mix."""
_TABLES: dict[type, str] = {Trade: "trades", Quote: "quotes", BookChange: "depth"}
_VALUES = {table: attrgetter(*schema.names[2:]) for table, schema in SCHEMAS.items()}
"""For each table, a function that gives an event's columns after the time and the sequence."""


class _UnsavedMark:
    """This keeps on disk the earliest time among one symbol's rows that are only in memory.

    The next run starts its gap there, since a row can be stamped earlier than those stored before
    it. The time is in the name of an empty file, which is quick to make and fits on a full disk.
    """

    def __init__(self, root: Path, symbol: str) -> None:
        self._root = root
        self._prefix = f".{partition_of(symbol)}@"
        self._files = list(root.glob(f"{self._prefix}*.unsaved"))
        times = [file.stem.removeprefix(self._prefix) for file in self._files]
        self.earliest = min((int(each) for each in times if each.isdecimal()), default=None)

    def cover(self, micros: int) -> None:
        """Move the mark back to this time, unless it is there or earlier already."""
        if self.earliest is not None and self.earliest <= micros:
            return
        self.earliest = micros
        file = self._root / f"{self._prefix}{max(micros, 0)}.unsaved"
        with suppress(OSError):  # without a mark, the gap starts at the last stored trade
            if self._files:
                self._files[-1] = self._files[-1].replace(file)
            else:
                file.touch()
                self._files.append(file)

    def clear(self) -> None:
        self.earliest = None
        with suppress(OSError):  # a mark that stays only makes the next gap wider
            while self._files:
                self._files.pop().unlink()


class Recording:
    """Holds events in memory, and writes them as new parts at each `flush`.

    The keys of `scaled` are the symbols to record, and `include` adds more. A value is True if the
    server defined that symbol, so that its prices are scaled.
    """

    def __init__(self, root: Path, scaled: dict[str, bool], server: str) -> None:
        self.written: Counter[str] = Counter()
        """The number of rows written to each table."""
        self._root = user_path(root)
        self._scaled = scaled
        self._server = server
        self._rows: dict[_Key, list[tuple[object, ...]]] = defaultdict(list)
        self._tables: dict[_Key, list[Table]] = defaultdict(list)
        """The held rows that are in columns already. They are older than those in `_rows`."""
        self._held = 0
        self._touch: dict[str, tuple[object, ...]] = {}
        """Each symbol's last recorded bid and ask, with their sizes."""
        self._left_off: dict[str, int | None] = {}
        """For each symbol not yet heard from: where an earlier run's data ends."""
        self._unsaved: dict[str, _UnsavedMark] = {}
        """Each symbol's mark, which must cover the time of every row that is held."""
        self._sequence = now_micros()  # so that it goes on rising from run to run
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if self._scaled:
            self._claim(self._scaled, with_work_folder=True)
        return self

    def __exit__(self, *_: object) -> None:
        with self._cleanup:
            self._give_up_held_rows()

    @property
    def symbols(self) -> set[str]:
        return set(self._scaled)

    def include(self, symbol: str, *, scaled: bool) -> None:
        """Add a symbol to a recording under way. Raise `FileError` if the dataset refuses it."""
        is_first = not self._scaled
        self._scaled[symbol] = scaled
        try:
            self._claim([symbol], with_work_folder=is_first)
        except FileError:
            del self._scaled[symbol]
            raise

    def _claim(self, symbols: Collection[str], *, with_work_folder: bool) -> None:
        """Lock the symbols against other recorders, and find where their earlier data ends."""
        with ExitStack() as stack:
            for symbol in symbols:
                stack.enter_context(writing(self._root / partition_of(symbol)))
                self._unsaved[symbol] = _UnsavedMark(self._root, symbol)
                ends = (self._end_of_earlier_run(symbol), self._unsaved[symbol].earliest)
                self._left_off[symbol] = min((end for end in ends if end is not None), default=None)
            if with_work_folder:
                try:
                    # It is named for a symbol that we have locked, so nobody else uses it.
                    folder = work_folder(self._root, partition_of(min(symbols)))
                    self._temporary = stack.enter_context(emptied(folder)) / "part.tmp"
                except OSError as error:
                    raise cannot_write(self._root, error) from None
            self._cleanup.push(stack.pop_all())

    @property
    def is_full(self) -> bool:
        return self._held >= MOST_HELD

    def add(self, event: Trade | Quote | BookChange | Gap) -> None:
        """Hold an event for the next flush. A quote with the same bid and ask makes no row."""
        self._sequence += 1
        self._held += 1
        if isinstance(event, Gap):
            row = to_micros(event.start), self._sequence, to_micros(event.end), event.reason
            self._rows["gaps", event.symbol].append(row)
            self._unsaved[event.symbol].cover(to_micros(event.start))
            return
        if event.symbol in self._left_off:
            self._begin(event.symbol, event.micros)
        table = _TABLES[type(event)]
        values = _VALUES[table](event)
        if table == "quotes":
            if self._touch.get(event.symbol) == values:
                return
            self._touch[event.symbol] = values
        micros = event.micros or now_micros()
        self._rows[table, event.symbol].append((micros, self._sequence, *values))
        self._unsaved[event.symbol].cover(micros)

    def add_updates(self, updates: Updates) -> None:
        """Hold a burst's events, with the same result as `add` for each."""
        if self._left_off and not updates.symbols_with_events().isdisjoint(self._left_off):
            for event in updates.events():  # a symbol's first event may need a gap before it
                self.add(event)
            return
        quotes, trades, changes = _numbered(updates, first=self._sequence + 1)
        self._sequence += len(updates)
        self._held += len(updates)
        quotes = self._with_new_touch(quotes, updates.symbols)
        for table, symbol_column, rows in (
            ("quotes", quotes.symbol, _quotes_table(quotes)),
            ("trades", trades.symbol, _trades_table(trades)),
            ("depth", changes.symbol, _depth_table(changes)),
        ):
            for symbol, own in by_symbol(symbol_column, updates.symbols):
                self._hold(table, symbol, rows[own])

    def _with_new_touch(self, quotes: QuoteColumns, symbols: list[str]) -> QuoteColumns:
        """Return the quotes that change their symbol's bid or ask, and note each one's last."""
        is_new = np.zeros(len(quotes.symbol), bool)
        for column in quotes.touch:
            is_unset = np.isnan(column)
            is_new[1:] |= (column[1:] != column[:-1]) & ~(is_unset[1:] & is_unset[:-1])
        # The row above a symbol's first is another symbol's, so compare with its recorded quote.
        spans = dict(by_symbol(quotes.symbol, symbols))
        firsts = _touches_at(quotes, [own.start for own in spans.values()])
        lasts = _touches_at(quotes, [own.stop - 1 for own in spans.values()])
        for (symbol, own), first, last in zip(spans.items(), firsts, lasts, strict=True):
            is_new[own.start] = first != self._touch.get(symbol)
            self._touch[symbol] = last
        return take(quotes, np.flatnonzero(is_new))

    def _hold(self, table: str, symbol: str, rows: Table) -> None:
        """Hold rows that are in columns already."""
        pieces = self._gather((table, symbol))
        pieces.append(rows)
        if len(pieces) > _MOST_PIECES:  # a piece of a few rows takes more memory than they do
            pieces[:] = [pa.concat_tables(pieces).combine_chunks()]
        self._unsaved[symbol].cover(int(times_of(rows).min()))

    def _gather(self, key: _Key) -> list[Table]:
        """Turn the held rows of one table and symbol into columns, and return all that is held."""
        table, _ = key
        rows = self._rows.pop(key, None)
        if rows:
            columns = [list(column) for column in zip(*rows, strict=True)]
            self._tables[key].append(pa.table(columns, schema=SCHEMAS[table]))
        return self._tables[key]

    def _begin(self, symbol: str, micros: int) -> None:
        """Note a symbol's first data. The time since an earlier run ended is a gap."""
        start = self._left_off.pop(symbol)
        if start is None:
            # An empty part lets a query of the gaps run before there are any.
            self._gather(("gaps", symbol)).append(SCHEMAS["gaps"].empty_table())
        else:
            end = from_micros(max(start, micros, now_micros()))
            self.add(Gap(symbol, from_micros(start), end, "dtc record was not running"))
            self._sequence += 1

    def flush(self) -> None:
        """Write all that is held. After a `FileError`, what was not written is still held."""
        for key in list(self._rows):
            self._gather(key)
        for table in _WRITE_ORDER:
            symbols = [symbol for held_table, symbol in self._tables if held_table == table]
            for symbol in symbols:
                self._write_held(table, symbol)
        self._held = 0
        for symbol, mark in self._unsaved.items():
            # A symbol not yet heard from keeps an earlier run's mark, since its gap is unwritten.
            if symbol not in self._left_off:
                mark.clear()

    def _write_held(self, table: str, symbol: str) -> None:
        """Write one symbol's rows of one table, and let go of each day's once they are on disk."""
        rows = pa.concat_tables(self._tables[table, symbol])
        if not rows.num_rows:
            self._write(table, symbol, _day_of(now_micros()), rows)
        for day, part in split_by_period(rows, "D"):
            self._write(table, symbol, day, part)
            rows = rows.slice(part.num_rows)
            self._tables[table, symbol] = [rows]
        del self._tables[table, symbol]

    def _give_up_held_rows(self) -> None:
        """Write a gap over the rows that could not be written. A full disk may still take that."""
        for symbol in self._unsaved:
            times = self._held_times(symbol)
            if not len(times):
                continue
            self._sequence += 1
            start = int(times.min())
            row = start, self._sequence, int(times.max()), "dtc record could not write these rows"
            gap = pa.table([[value] for value in row], schema=SCHEMAS["gaps"])
            with suppress(FileError):  # the mark stays, so the next run writes a gap
                self._write("gaps", symbol, _day_of(start), gap)

    def _held_times(self, symbol: str) -> Column:
        """Return the time of each row that is held of a symbol, and the end of each held gap."""
        held = [rows for table in SCHEMAS for rows in self._gather((table, symbol))]
        gaps = self._gather(("gaps", symbol))
        ends = [pa.table({"time": rows["until"]}) for rows in gaps]
        return np.concatenate([np.empty(0, np.int64), *map(times_of, held + ends)])

    def _write(self, table: str, symbol: str, day: str, rows: Table) -> None:
        number = rows["sequence"][0].as_py() if rows.num_rows else self._sequence
        path = self._root / table / partition_of(symbol) / f"date={day}" / f"part-{number}.parquet"

        with TableFile(path, rows.schema, self._temporary) as file:
            file.write(rows)
            file.finish(self._label(symbol))
            with holding_still(self._root):
                file.publish()
        self.written[table] += rows.num_rows

    def _label(self, symbol: str) -> dict[str, str]:
        return {
            VERSION_KEY: str(RECORDING_VERSION),
            "dtc.symbol": symbol,
            "dtc.server": self._server,
            **replay.demo_metadata(replay.is_demo(self._server)),
            "dtc.scaled": str(self._scaled[symbol]).lower(),
            **replay.metadata(self._server),
        }

    def _end_of_earlier_run(self, symbol: str) -> int | None:
        """Return the time of the symbol's last stored trade, or else of its last quote or level.

        This also checks that the stored parts are of our kind, and carries their sequence on.
        """
        times: dict[str, int] = {}
        for table in ("trades", "quotes", "depth"):
            if found := _end_of(self._root / table / partition_of(symbol)):
                row, label = found
                self._refuse_mixture(label, symbol)
                times[table] = int(times_of(row).max(initial=0))
                # The sequence starts at the clock's microseconds, but a fast run can get ahead.
                for sequence in row["sequence"].to_pylist():
                    self._sequence = max(self._sequence, sequence or 0)
        return next(iter(times.values()), None)

    def _refuse_mixture(self, label: dict[bytes, bytes], symbol: str) -> None:
        ours = self._label(symbol)
        stored = {key.decode(): value.decode() for key, value in label.items()}
        mixtures = [words for key, words in _MUST_MATCH.items() if stored.get(key) != ours.get(key)]
        if not replay.fits_demo_label(stored, self._server):
            mixtures.append("demo data and real data")
        if mixtures:
            raise FileError(f"{mixtures[0]} cannot share {self._root}. Choose another --out.")


def _day_of(micros: int) -> str:
    return f"{from_micros(micros):%Y-%m-%d}"


def _numbered(updates: Updates, first: int) -> tuple[QuoteColumns, TradeColumns, ChangeColumns]:
    """Return the tables with each event's sequence number as its `arrival`."""
    sequence = np.empty(len(updates), np.int64)
    sequence[updates.order_of_arrival()] = np.arange(first, first + len(updates))
    ends = np.cumsum([len(updates.quotes.symbol), len(updates.trades.symbol)])
    of_quotes, of_trades, of_changes = np.split(sequence, ends)
    return (
        updates.quotes._replace(arrival=of_quotes),
        updates.trades._replace(arrival=of_trades),
        updates.changes._replace(arrival=of_changes),
    )


def _touches_at(quotes: QuoteColumns, rows: list[int]) -> list[tuple[object, ...]]:
    return list(zip(*(with_none(column[rows]) for column in quotes.touch), strict=True))


def _quotes_table(quotes: QuoteColumns) -> Table:
    return _table("quotes", quotes, *map(_numbers, quotes.touch))


def _trades_table(trades: TradeColumns) -> Table:
    sides = pa.array(AGGRESSORS, _TEXT).take(trades.side)
    return _table("trades", trades, _numbers(trades.price), _numbers(trades.size), sides)


def _depth_table(changes: ChangeColumns) -> Table:
    is_delete = np.isnan(changes.size)
    return _table(
        "depth",
        changes,
        pa.array(["set", "delete"]).take(is_delete.astype(np.int8)),
        pa.array(BOOK_SIDES, _TEXT).take(changes.side),
        _numbers(changes.price),
        _numbers(changes.size),
        pa.array(changes.orders, mask=changes.orders == 0),
        pa.array(changes.ends_batch),
    )


def _table(name: str, numbered: Columns, *values: "pa.Array[Any]") -> Table:
    """Put the time and the sequence before a table's other columns."""
    times = pa.array(np.where(numbered.micros == 0, now_micros(), numbered.micros), TIME)
    return pa.table([times, pa.array(numbered.arrival), *values], schema=SCHEMAS[name])


def _numbers(column: Column) -> "pa.Array[Any]":
    return pa.array(column, mask=np.isnan(column))


def _last_part(folder: Path) -> Path | None:
    for day in sorted(folder.glob("date=*"), reverse=True):
        parts = list(day.glob(PARTS))
        if parts:
            return max(parts)
    return None


def _end_of(folder: Path) -> tuple[Table, dict[bytes, bytes]] | None:
    """Return the last row of one symbol in one table, and its part's label."""
    for attempt in range(1, _READ_ATTEMPTS + 1):
        part = _last_part(folder)
        if part is None:
            break
        try:
            return _last_row(part)
        except (OSError, ValueError) as error:
            if isinstance(error, ValueError) or attempt == _READ_ATTEMPTS:
                raise FileError(f"cannot read {part}: {error}") from None
            time.sleep(_READ_PAUSE)  # it may just have been merged into another
    return None


def _last_row(part: Path) -> tuple[Table, dict[bytes, bytes]]:
    with open_parquet(part) as file:
        last_group = [file.num_row_groups - 1] if file.num_row_groups else []
        rows = file.read_row_groups(last_group, ["time", "sequence"])
        return rows.slice(max(rows.num_rows - 1, 0)), file.metadata.metadata or {}
