"""Live data on disk: TABLE/symbol=S/date=D/part-N.parquet, each part finished before it appears."""

from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.config.settings import DEMO
from dtccli.errors import FileError
from dtccli.files import cannot_write, emptied, user_path, work_folder, writing
from dtccli.model import replay
from dtccli.model.market import BookChange, Gap, Quote, Trade
from dtccli.model.times import from_micros, now_micros, to_micros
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
_NUMBER, _TEXT = pa.float64(), pa.string()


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
_TABLES: dict[type, str] = {Trade: "trades", Quote: "quotes", BookChange: "depth"}


class Recording:
    def __init__(self, root: Path, scaled: dict[str, bool], server: str) -> None:
        """`scaled` has each symbol, and whether a definition gave its prices their scale."""
        self.written: Counter[str] = Counter()
        self._root = user_path(root)
        self._scaled = scaled
        self._server = server
        self._rows: dict[tuple[str, str], list[tuple[object, ...]]] = defaultdict(list)
        self._touch: dict[str, tuple[object, ...]] = {}
        self._left_off: dict[str, int | None] = {}
        """For each symbol not yet heard from: where an earlier run's data ends."""
        self._sequence = now_micros()  # so that it goes on rising from run to run
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for symbol in self._scaled:
                stack.enter_context(writing(self._root / partition_of(symbol)))
                self._left_off[symbol] = self._end_of_earlier_run(symbol)
            try:
                work = work_folder(self._root, partition_of(min(self._scaled)))
                self._temporary = stack.enter_context(emptied(work)) / "part.tmp"
            except OSError as error:
                raise cannot_write(self._root, error) from None
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def add(self, event: Trade | Quote | BookChange | Gap) -> None:
        self._sequence += 1
        if isinstance(event, Gap):
            row = to_micros(event.start), self._sequence, to_micros(event.end), event.reason
            self._rows["gaps", event.symbol].append(row)
            return
        if event.symbol in self._left_off:
            self._begin(event.symbol, event.micros)
        table = _TABLES[type(event)]
        values = tuple(getattr(event, name) for name in _VALUES[table])
        if table == "quotes":
            if self._touch.get(event.symbol) == values:
                return
            self._touch[event.symbol] = values
        self._rows[table, event.symbol].append(
            (event.micros or now_micros(), self._sequence, *values)
        )

    def _begin(self, symbol: str, micros: int) -> None:
        end = max(micros, now_micros())
        if (start := self._left_off.pop(symbol)) is not None:
            self.add(
                Gap(symbol, from_micros(start), from_micros(end), "dtc record was not running")
            )
            self._sequence += 1
        else:
            # An empty part lets a query of the gaps run before there are any.
            self._write(
                "gaps", symbol, f"{from_micros(end):%Y-%m-%d}", SCHEMAS["gaps"].empty_table()
            )

    def flush(self) -> None:
        for table, symbol in sorted(self._rows, key=lambda key: list(SCHEMAS).index(key[0])):
            columns = zip(*self._rows.pop((table, symbol)), strict=True)
            rows = pa.table(list(map(list, columns)), schema=SCHEMAS[table])
            for day, part in split_by_period(rows, "D"):
                self._write(table, symbol, day, part)

    def _write(self, table: str, symbol: str, day: str, rows: Table) -> None:
        number = rows["sequence"][0].as_py() if rows.num_rows else self._sequence
        path = self._root / table / partition_of(symbol) / f"date={day}" / f"part-{number}.parquet"

        with TableFile(path, rows.schema, self._temporary) as file:
            file.write(rows)
            file.finish(self._label(symbol))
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
        for table in ("trades", "quotes"):
            days = sorted((self._root / table / partition_of(symbol)).glob("date=*"), reverse=True)
            for part in filter(
                None, (max(day.glob("part-*.parquet"), default=None) for day in days)
            ):
                return self._last_time_in(part, symbol)
        return None

    def _last_time_in(self, part: Path, symbol: str) -> int:
        try:
            with part.open("rb") as opened:
                rows = pq.ParquetFile(opened).read(["time"])
                label = pq.read_metadata(opened).metadata or {}
        except (OSError, ValueError) as error:
            raise FileError(f"cannot read {part}: {error}") from None
        for key, mixture in _MUST_MATCH.items():
            if label.get(key.encode(), b"").decode() != self._label(symbol).get(key, ""):
                raise FileError(f"{mixture} cannot share {self._root}. Choose another --out.")
        return int(times_of(rows).max(initial=0))


_VALUES = {table: schema.names[2:] for table, schema in SCHEMAS.items()}
