"""Writing live data to disk, as TABLE/symbol=S/date=D/part-N.parquet.

Each part is finished before it appears, so a reader never meets half a file.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.config.settings import DEMO
from dtccli.errors import FileError
from dtccli.files import cannot_write, emptied, user_path, work_folder, writing
from dtccli.model import replay
from dtccli.model.market import BookChange, Gap, Quote, Trade
from dtccli.model.records import Column
from dtccli.model.times import from_micros, now_micros, to_micros
from dtccli.model.traderun import SIDES, TradeRun
from dtccli.store.folderlock import holding_still
from dtccli.store.tables import (
    TIME,
    VERSION_KEY,
    Table,
    TableFile,
    partition_of,
    split_by_period,
    times_of,
)

RECORDING_VERSION = 1
PARTS = "part-*.parquet"
MOST_HELD = 500_000  # events, so that memory is level however fast they come
_READ_ATTEMPTS = 5
_READ_PAUSE = 0.1
_NUMBER = pa.float64()
_TEXT = pa.string()

_Key = tuple[str, str]
"""A table's name and a symbol."""


def _schema(**columns: pa.DataType) -> pa.Schema:
    return pa.schema({"time": TIME, "sequence": pa.int64(), **columns})


# Gaps come first, so that a crash between two tables never hides one.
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
_MUST_MATCH = {
    VERSION_KEY: "recordings of two format versions",
    "dtc.demo": "demo data and real data",
    "dtc.replay": "replayed data and live data",
    "dtc.scaled": "prices with and without a definition to scale them",
}
"""The labels that all parts of a symbol share, each with what a difference would mix."""
_TABLES: dict[type, str] = {Trade: "trades", Quote: "quotes", BookChange: "depth"}
_VALUES = {table: attrgetter(*schema.names[2:]) for table, schema in SCHEMAS.items()}
"""For each table, a function that gives an event's columns after the time and the sequence."""


class Recording:
    """Holds events in memory, and writes them as new parts at each `flush`.

    `scaled` has the symbols known at the start, each with whether a definition gave its prices
    their scale. Others can join through `include`.
    """

    def __init__(self, root: Path, scaled: dict[str, bool], server: str) -> None:
        self.written: Counter[str] = Counter()
        """The number of rows written to each table."""
        self._root = user_path(root)
        self._scaled = scaled
        self._server = server
        self._rows: dict[_Key, list[tuple[object, ...]]] = defaultdict(list)
        self._tables: dict[_Key, list[Table]] = defaultdict(list)
        """What came before `_rows`, and is in columns already."""
        self._held = 0
        self._touch: dict[str, tuple[object, ...]] = {}
        """Each symbol's last recorded bid and ask, with their sizes."""
        self._left_off: dict[str, int | None] = {}
        """For each symbol not yet heard from: where an earlier run's data ends."""
        self._sequence = now_micros()  # so that it goes on rising from run to run
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if self._scaled:
            self._claim(self._scaled, with_work_folder=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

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
                self._left_off[symbol] = self._end_of_earlier_run(symbol)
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
            return
        if event.symbol in self._left_off:
            self._begin(event.symbol, event.micros)
        table = _TABLES[type(event)]
        values = _VALUES[table](event)
        if table == "quotes":
            if self._touch.get(event.symbol) == values:
                return
            self._touch[event.symbol] = values
        self._rows[table, event.symbol].append(
            (event.micros or now_micros(), self._sequence, *values)
        )

    def add_run(self, run: TradeRun) -> None:
        """Hold a run of trades, with the same result as `add` for each of its events."""
        touches = [self._touch.get(symbol) for symbol in run.symbols]
        # With its touch on record, a symbol has begun, and none of these quotes makes a row.
        if touches != list(run.touches):
            for event in run.events():
                self.add(event)
            return
        sequence = self._sequence + run.events_per_trade * np.arange(1, len(run) + 1)
        self._sequence += run.events_per_trade * len(run)
        self._held += len(run)
        for place, symbol in enumerate(run.symbols):
            own = run.symbol == place
            self._gather(("trades", symbol)).append(_trades_table(run.take(own), sequence[own]))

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
        end = from_micros(max(micros, now_micros()))
        if start is None:
            # An empty part lets a query of the gaps run before there are any.
            self._write("gaps", symbol, f"{end:%Y-%m-%d}", SCHEMAS["gaps"].empty_table())
        else:
            self.add(Gap(symbol, from_micros(start), end, "dtc record was not running"))
            self._sequence += 1

    def flush(self) -> None:
        """Write all that is held, table by table in the order of `SCHEMAS`."""
        self._held = 0
        for key in list(self._rows):
            self._gather(key)
        for table in SCHEMAS:
            symbols = [symbol for held_table, symbol in self._tables if held_table == table]
            for symbol in symbols:
                rows = pa.concat_tables(self._tables.pop((table, symbol)))
                for day, part in split_by_period(rows, "D"):
                    self._write(table, symbol, day, part)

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
            "dtc.demo": str(self._server == DEMO).lower(),
            "dtc.scaled": str(self._scaled[symbol]).lower(),
            **replay.metadata(self._server),
        }

    def _end_of_earlier_run(self, symbol: str) -> int | None:
        """Return the time of the symbol's last stored trade, or else of its last quote.

        This also checks that the stored parts are of our kind, and carries their sequence on.
        """
        times: dict[str, int] = {}
        for table in ("trades", "quotes", "depth"):
            if found := _end_of(self._root / table / partition_of(symbol)):
                row, label = found
                self._refuse_mixture(label, symbol)
                times[table] = int(times_of(row).max(initial=0))
                # A burst can use numbers up faster than the clock makes them.
                for sequence in row["sequence"].to_pylist():
                    self._sequence = max(self._sequence, sequence or 0)
        return times.get("trades", times.get("quotes"))

    def _refuse_mixture(self, label: dict[bytes, bytes], symbol: str) -> None:
        ours = self._label(symbol)
        for key, mixture in _MUST_MATCH.items():
            stored = label.get(key.encode(), b"").decode()
            if stored != ours.get(key, ""):
                raise FileError(f"{mixture} cannot share {self._root}. Choose another --out.")


def _trades_table(run: TradeRun, sequence: Column) -> Table:
    columns = [
        pa.array(np.where(run.micros == 0, now_micros(), run.micros), TIME),
        pa.array(sequence),
        pa.array(run.price),
        pa.array(run.size, mask=np.isnan(run.size)),
        pa.array(SIDES, _TEXT).take(run.side),
    ]
    return pa.table(columns, schema=SCHEMAS["trades"])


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
    with part.open("rb") as opened:
        file = pq.ParquetFile(opened)
        last_group = [file.num_row_groups - 1] if file.num_row_groups else []
        rows = file.read_row_groups(last_group, ["time", "sequence"])
        return rows.slice(max(rows.num_rows - 1, 0)), file.metadata.metadata or {}
