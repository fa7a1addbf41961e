"""An order book, keyed by price, that changes only by whole batches."""

from dtccli.errors import ProtocolError
from dtccli.model.market import Level

MAX_LEVELS = 100_000
MAX_BATCH = 2 * MAX_LEVELS
BID, ASK = 1, 2

Entry = tuple[float, int]
"""A level's size and order count."""
Step = tuple[int, float, Entry | None]
"""A side, a price, and its new entry, or None to delete it."""


class Book:
    def __init__(self) -> None:
        self.sides: dict[int, dict[float, Entry]] = {BID: {}, ASK: {}}
        self.staged: list[Step] = []
        self.replacing = False

    def begin_snapshot(self) -> None:
        """What is staged from here replaces the book, once committed."""
        self.staged.clear()
        self.replacing = True

    def stage(self, side: int, price: float, entry: Entry | None) -> None:
        self.staged.append((side, price, entry))
        if len(self.staged) > MAX_BATCH:
            raise ProtocolError(f"a depth batch ran past {MAX_BATCH} levels")

    def commit(self) -> None:
        if self.replacing:
            self.sides, self.replacing = {BID: {}, ASK: {}}, False
        for side, price, entry in self.staged:
            if entry is None:
                self.sides[side].pop(price, None)
            else:
                self.sides[side][price] = entry
        self.staged.clear()
        if max(len(self.sides[BID]), len(self.sides[ASK])) > MAX_LEVELS:
            raise ProtocolError(f"the book ran past {MAX_LEVELS} levels a side")

    def top(self, side: int, count: int | None) -> tuple[Level, ...]:
        levels = self.sides[side]
        prices = sorted(levels, reverse=side == BID)[:count]
        return tuple(Level(price, levels[price][0], levels[price][1] or None) for price in prices)
