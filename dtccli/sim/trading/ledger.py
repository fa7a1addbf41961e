"""Defines all that the broker remembers, and keeps it in memory or in a file.

The fields of these structs are the demo account's stored format, so they keep their names.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from dtccli.errors import FileError
from dtccli.files import publish
from dtccli.protocol.enums import BuySell, OrderStatus

LEDGER_VERSION = 1
_ENDED = (OrderStatus.FILLED, OrderStatus.CANCELED, OrderStatus.REJECTED)


class SimOrder(msgspec.Struct):
    """An order has prices in ticks, times in microseconds, and the codes of the protocol."""

    id: str
    client_id: str
    account: str
    symbol: str
    side: int
    type: int
    price1: int | None
    price2: int | None
    quantity: Decimal
    time_in_force: int
    expires: int | None
    received: int
    text: str = ""
    open_or_close: int = 0
    status: int = OrderStatus.OPEN.value
    filled: Decimal = Decimal(0)
    cost: Decimal = Decimal(0)
    """The sum of price times quantity over its fills."""
    triggered: bool = False
    parent: str = ""
    """For a bracket's exit, the id of its entry."""
    linked: str = ""
    """The id of the other leg of its OCO pair."""
    partial_fill_handling: int = 0
    full_quantity: Decimal = Decimal(0)
    """What an exit grows to as its entry fills."""

    @property
    def is_working(self) -> bool:
        return self.status not in _ENDED

    @property
    def is_active(self) -> bool:
        """Tell whether it can fill now, which an exit that waits for its entry cannot."""
        return self.is_working and self.status != OrderStatus.PENDING_CHILD

    @property
    def remaining(self) -> Decimal:
        return self.quantity - self.filled

    @property
    def direction(self) -> int:
        return 1 if self.side == BuySell.BUY else -1

    def shift(self, ticks: int) -> None:
        if self.price1 is not None:
            self.price1 += ticks
        if self.price2 is not None:
            self.price2 += ticks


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


class Ledger(msgspec.Struct):
    version: int = LEDGER_VERSION
    last_order: int = 1000
    last_notice: int = 0
    matched_until: int = 0
    orders: dict[str, SimOrder] = {}
    fills: list[SimFill] = []
    positions: dict[str, dict[str, SimPosition]] = {}
    """By account, then symbol."""
    realized: dict[str, Decimal] = {}
    notices: list[Notice] = []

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
                publish(self._path, msgspec.json.encode(self._ledger), private=True)
            self._loaded_stamp = self._stamp()
            self._must_reload = False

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
            return msgspec.convert(stored, Ledger)
        except (msgspec.DecodeError, ValueError):
            raise FileError(
                "the demo account is damaged; `dtc demo reset` starts it anew"
            ) from None
