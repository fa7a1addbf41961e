"""Where the simulator's prices come from: the synthetic market, or a replay of stored data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

from dtccli.model.records import Records
from dtccli.model.times import Interval
from dtccli.protocol.fields import Message
from dtccli.sim.catalog import Contract

Wake = tuple[int, int]
"""A price at which something may happen to an order, and 1 if it lies above the market."""


class Print(NamedTuple):
    """What orders are matched against: a trade and the quote around it, in ticks and lots."""

    time: int
    price: float
    lots: float
    bid: int
    ask: int
    traded: bool = True
    """False where only the quote is news."""
    swept_from: float | None = None
    """Within a bar: the price is taken to have passed every tick from there."""


class BaseMarket(ABC):
    """One symbol of a source."""

    contract: Contract
    book_levels: int
    earliest: int
    """No history is older."""

    @abstractmethod
    def last_print(self, time: int) -> Print: ...

    @abstractmethod
    def stretch(self, after: int, now: int, wakes: list[Wake]) -> tuple[Iterable[Print], int]:
        """The next prints to match, and the time that they reach. Those that wake none may lack."""

    @abstractmethod
    def offers(
        self, trade: Print, direction: int, time: int, *, resting: bool
    ) -> Iterator[tuple[int, Decimal]]:
        """The prices and sizes on offer to a buyer (1) or a seller (-1), best first."""

    @abstractmethod
    def history(self, interval: Interval, start: int, end: int, now: int) -> Iterator[Records]:
        """In displayed prices, as known at `now`. It runs on a thread of its own."""

    def why_no_history(self, interval: Interval) -> str:
        return ""

    def why_no_order(self, *, closing: bool) -> str:
        return ""


class Publisher(ABC):
    """Turns one market into messages, with SymbolID 0."""

    @abstractmethod
    def snapshot(self) -> Message: ...

    @abstractmethod
    def advance(self, now: int) -> list[Message]:
        """The quote and trade updates since the last call."""

    @abstractmethod
    def depth_snapshot(self, levels: int) -> list[Message]: ...

    @abstractmethod
    def depth_updates(self, levels: int) -> list[Message]:
        """One batch, for the step that `advance` last made."""


class Move(NamedTuple):
    """One symbol has changed. Subscribers and the broker must see that before the next."""

    symbol: str
    trade: Print | None = None
    notice: str = ""
    """For every client."""


class Source(ABC):
    server_name: str
    greeting: str
    exchanges: Mapping[str, str]
    is_behind = False
    """Whether `advance` ran out of time, and should be called again at once."""

    @abstractmethod
    def now(self) -> int: ...

    @abstractmethod
    def contract(self, symbol: str) -> Contract | None: ...

    @abstractmethod
    def listed(self) -> list[Contract]: ...

    @abstractmethod
    def market(self, symbol: str) -> BaseMarket:
        """Of a symbol that has a contract, like `publisher`."""

    @abstractmethod
    def publisher(self, symbol: str, now: int) -> Publisher: ...

    @abstractmethod
    def on_subscription(self) -> None: ...

    @abstractmethod
    def advance(self, is_congested: Callable[[], bool]) -> Iterable[Move]:
        """Move the clock on, if the source keeps one of its own."""
