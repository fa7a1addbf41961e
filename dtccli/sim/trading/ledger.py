"""All that the broker remembers, and where it is kept."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from dtccli.errors import FileError
from dtccli.files import publish
from dtccli.protocol.enums import OrderStatus

LEDGER_VERSION = 1
_ENDED = (OrderStatus.FILLED, OrderStatus.CANCELED, OrderStatus.REJECTED)


class SimOrder(msgspec.Struct):
    """Prices are in ticks, times in microseconds, and codes are the protocol's."""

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
    triggered: bool = False
    parent: str = ""
    linked: str = ""
    partial_fill_handling: int = 0
    full_quantity: Decimal = Decimal(0)
    """What an exit grows to as its entry fills."""

    @property
    def is_working(self) -> bool:
        return self.status not in _ENDED

    @property
    def is_active(self) -> bool:
        return self.is_working and self.status != OrderStatus.PENDING_CHILD

    @property
    def remaining(self) -> Decimal:
        return self.quantity - self.filled

    @property
    def direction(self) -> int:
        return 1 if self.side == 1 else -1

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
    """A recent update, kept so that each process on one ledger can push it to its own clients."""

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


class MemoryStore:
    def __init__(self) -> None:
        self._ledger = Ledger()

    @contextmanager
    def transaction(self) -> Iterator[Ledger]:
        yield self._ledger


class FileStore(MemoryStore):
    """A ledger that several processes share. Every change is saved before it is announced."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._loaded: object = None

    @contextmanager
    def transaction(self) -> Iterator[Ledger]:
        with self._locked():
            if (stamp := self._stamp()) != self._loaded:
                self._ledger = self._load() if stamp else Ledger()
            # Until this ends well, what is in memory may differ from the file.
            self._loaded, notices = object(), self._ledger.last_notice
            yield self._ledger
            if self._ledger.last_notice != notices:
                publish(self._path, msgspec.json.encode(self._ledger), private=True)
            self._loaded = self._stamp()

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
