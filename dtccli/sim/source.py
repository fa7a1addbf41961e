"""Says what the simulator needs of a source of prices: the synthetic market, or a replay."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

from dtccli.model.records import Records
from dtccli.model.times import Interval
from dtccli.protocol.fields import Message
from dtccli.sim.catalog import SimContract

Wake = tuple[float, int]
"""A price at which something may happen to an order, and its side: 1 above the market, -1 below."""


class Print(NamedTuple):
    """Orders are matched against a print: a trade and the quote around it, in ticks and lots."""

    time: int
    price: float
    lots: float
    """Within a bar: the whole bar's. Infinite where the data has no volume."""
    bid: int
    ask: int
    traded: bool = True
    """False where only the quote is news."""
    swept_from: float | None = None
    """Within a bar: the price is taken to have passed every tick from there."""


class Supply(NamedTuple):
    """A supply names something that orders share: a trade's volume, or one side of a book."""

    side: int
    """1 for what buyers take, -1 for what sellers take, and 0 for what both share."""
    version: object
    """When this changes, the supply is whole again."""


class BaseMarket(ABC):
    """A market holds the prices of one symbol of a source."""

    contract: SimContract
    book_levels: int
    earliest: int
    """No history is older."""
    is_over = False
    """Whether its data has run out."""

    @abstractmethod
    def last_print(self, time: int) -> Print:
        """Return the latest print at this time."""

    @abstractmethod
    def stretch(self, after: int, now: int, wakes: list[Wake]) -> tuple[Iterable[Print], int]:
        """Return the next prints to match after a time, and the time that they reach.

        Prints that reach none of the `wakes` may be left out.
        """

    @abstractmethod
    def offers(
        self, trade: Print, direction: int, time: int, *, resting: bool
    ) -> Iterator[tuple[int, Decimal]]:
        """Yield the prices and sizes on offer to a buyer (1) or a seller (-1), best first.

        `resting` is true for an order that was already waiting when this print came.
        """

    @abstractmethod
    def history(self, interval: Interval, start: int, end: int, now: int) -> Iterator[Records]:
        """Yield records in displayed prices, as known at `now`. This runs on another thread."""

    def supply(self, trade: Print, direction: int, *, resting: bool) -> Supply | None:
        """Name what `offers` draws on. Return None if `use_up` keeps the count instead."""
        return Supply(direction, trade) if resting else None

    def use_up(self, trade: Print, direction: int, quantity: Decimal, *, resting: bool) -> None:
        """Note that an order took the best of the offers. By default, the next finds them whole."""
        return

    def next_open(self, time: int) -> int | None:
        """Return when trading goes on, if the market is closed at this time."""
        return None

    def first_edition(self) -> "BaseMarket":
        """Return the market as the first releases made it up, for the files that they stored."""
        return self

    def why_no_history(self, interval: Interval) -> str:
        """Return the reason to refuse history of this interval, or "" if there is none."""
        return ""

    def why_no_order(self, *, closing: bool) -> str:
        """Return the reason to refuse an order now, or "" if there is none."""
        return ""


class Publisher(ABC):
    """A publisher turns one market into messages. They have SymbolID 0 until they are sent."""

    @abstractmethod
    def snapshot(self) -> Message: ...

    @abstractmethod
    def advance(self, now: int) -> list[Message]:
        """Move on to `now`, and return the quote and trade updates since the last call."""

    @abstractmethod
    def depth_snapshot(self, levels: int) -> list[Message]: ...

    @abstractmethod
    def depth_updates(self, levels: int) -> list[Message]:
        """Return one batch of changes to the book, for the step that `advance` last made."""


class Move(NamedTuple):
    """A move says that a symbol has changed. Subscribers and the broker see it before the next."""

    symbol: str
    trade: Print | None = None
    notice: str = ""
    """A text to send to every client."""
    is_last: bool = False
    """Whether the symbol's data has now run out."""


class MarketSource(ABC):
    """A source has the symbols that a simulator serves, their markets and their clock."""

    server_name: str
    greeting: str
    exchanges: Mapping[str, str]
    start = 0
    """The time at which its data begins. No order or fill is dated earlier."""
    is_behind = False
    """Whether `advance` ran out of time, and should be called again at once."""
    before_event: Callable[[int], None] | None = None
    """A source that cannot look back calls this with each event's time, before it plays it."""

    @property
    def is_over(self) -> bool:
        """Tell whether the clock has stopped for good."""
        return False

    @abstractmethod
    def now(self) -> int:
        """Return the market's time, in microseconds since 1970."""

    def played_until(self) -> int:
        """Return the latest time that history may show."""
        return self.now()

    @abstractmethod
    def contract(self, symbol: str) -> SimContract | None: ...

    @abstractmethod
    def listed(self) -> list[SimContract]:
        """Return the contracts that a search can find."""

    @abstractmethod
    def market(self, symbol: str) -> BaseMarket:
        """Return the market of a symbol, which must have a contract."""

    @abstractmethod
    def publisher(self, symbol: str, now: int) -> Publisher:
        """Make a publisher that starts at `now`, for a symbol that has a contract."""

    @abstractmethod
    def ensure_started(self) -> None:
        """Start a replay that is still waiting. This is called for each subscription and order."""

    @abstractmethod
    def advance(self, is_congested: Callable[[], bool]) -> Iterable[Move]:
        """Move the clock on, if the source keeps one of its own."""
