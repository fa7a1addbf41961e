"""Defines all that the broker remembers, and keeps it in memory or in a file.

The fields of these structs are the demo account's stored format, so they keep their names.
"""

import os
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec

from dtccli.errors import FileError
from dtccli.files import publish
from dtccli.model.times import DAY
from dtccli.sim.source import Supply
from dtccli.sim.trading.index import SimOrderIndex
from dtccli.sim.trading.order import SimOrder

LEDGER_VERSION = 1
_FILLS_IN_FILE = 10_000
_time_of = attrgetter("time")


class SimFill(msgspec.Struct):
    id: str
    order_id: str
    account: str
    symbol: str
    side: int
    price: int
    quantity: Decimal
    time: int
    realized: Decimal
    closes: bool = False
    """Whether it was against the position."""


class SimPosition(msgspec.Struct):
    quantity: Decimal = Decimal(0)
    average: Decimal = Decimal(0)


class Notice(msgspec.Struct):
    """A notice is a recent update, kept so that each process can push it to its own clients."""

    number: int
    time: int
    message: dict[str, Any]


class Ledger(msgspec.Struct, dict=True):
    """A ledger's fields are stored. Its cached properties are made anew when it is loaded."""

    version: int = LEDGER_VERSION
    last_order: int = 1000
    last_notice: int = 0
    matched_until: int = 0
    orders: dict[str, SimOrder] = {}
    fills: list[SimFill] = []
    """In time order."""
    positions: dict[str, dict[str, SimPosition]] = {}
    """By account, then symbol."""
    realized: dict[str, Decimal] = {}
    notices: list[Notice] = []

    @cached_property
    def index(self) -> SimOrderIndex:
        return SimOrderIndex(self.orders)

    @cached_property
    def taken(self) -> dict[tuple[str, int], tuple[Supply, Decimal]]:
        """Return, by symbol and side, the latest supply that orders drew on, and how much."""
        return {}

    @cached_property
    def _daily_profits(self) -> dict[tuple[str, int], Decimal]:
        profits: dict[tuple[str, int], Decimal] = defaultdict(Decimal)
        for fill in self.fills:
            profits[fill.account, fill.time // DAY] += fill.realized
        return profits

    def add_fill(self, fill: SimFill) -> None:
        self._daily_profits[fill.account, fill.time // DAY] += fill.realized
        self.realized[fill.account] = self.realized.get(fill.account, Decimal(0)) + fill.realized
        insort(self.fills, fill, key=_time_of)

    def fills_since(self, start: int) -> list[SimFill]:
        return self.fills[bisect_left(self.fills, start, key=_time_of) :]

    def profit_of_day(self, account: str, time: int) -> Decimal:
        """Return what an account has realized in the UTC day that holds this time."""
        return self._daily_profits.get((account, time // DAY), Decimal(0))

    def notices_after(self, number: int) -> list[Notice]:
        return self.notices[bisect_left(self.notices, number + 1, key=attrgetter("number")) :]

    def quantity_held(self, account: str, symbol: str) -> Decimal:
        """Return the size of a position, which is negative when short."""
        position = self.positions.get(account, {}).get(symbol)
        return position.quantity if position else Decimal(0)


class MemoryStore:
    def __init__(self) -> None:
        self._ledger = Ledger()

    @contextmanager
    def transaction(self) -> Iterator[Ledger]:
        yield self._ledger

    def is_idle(self, last_notice: int) -> bool:
        """Tell whether it is sure that no order is working, and that no notice is later."""
        return self._ledger.last_notice == last_notice and not self._ledger.index.working


class FileStore(MemoryStore):
    """Several processes can share this store. Every change is saved before it is announced."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._loaded_stamp: tuple[int, ...] | None = None
        self._must_reload = False

    @contextmanager
    def transaction(self) -> Iterator[Ledger]:
        with self._locked():
            stamp = self._stamp()
            if self._must_reload or stamp != self._loaded_stamp:
                self._ledger = self._load() if stamp else Ledger()
            # Until this ends well, what is in memory may differ from the file.
            self._must_reload = True
            notice_before = self._ledger.last_notice
            yield self._ledger
            if self._ledger.last_notice != notice_before:
                del self._ledger.fills[:-_FILLS_IN_FILE]
                publish(self._path, msgspec.json.encode(self._ledger), private=True)
            self._loaded_stamp = self._stamp()
            self._must_reload = False

    def is_idle(self, last_notice: int) -> bool:
        return False  # another process may have written

    def reset(self) -> None:
        with self._locked():
            self._path.unlink(missing_ok=True)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        from filelock import FileLock

        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(f"{self._path}.lock").acquire(timeout=8, poll_interval=0.005):
                yield
        except OSError as error:
            raise FileError(f"cannot use the demo account: {error}") from None

    def _stamp(self) -> tuple[int, ...] | None:
        """Return a value that changes whenever the file does, or None if there is no file."""
        try:
            found = os.stat(self._path)
        except FileNotFoundError:
            return None
        return found.st_ino, found.st_mtime_ns, found.st_size

    def _load(self) -> Ledger:
        try:
            stored = msgspec.json.decode(self._path.read_bytes(), type=dict)
            if stored.get("version") != LEDGER_VERSION:
                raise FileError("the demo account needs a newer dtc, or `dtc demo reset`")
            ledger = msgspec.convert(stored, Ledger)
        except (msgspec.DecodeError, ValueError):
            raise FileError(
                "the demo account is damaged; `dtc demo reset` starts it anew"
            ) from None
        ledger.fills.sort(key=_time_of)  # earlier releases stored them symbol by symbol
        return ledger
