"""An order book, keyed by price, that changes only by whole batches."""

from dtccli.errors import ProtocolError
from dtccli.model.market import Level

MAX_LEVELS = 100_000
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

    def stage(self, step: Step) -> None:
        self.staged.append(step)
        if len(self.staged) > 2 * MAX_LEVELS:
            raise ProtocolError(f"a depth batch ran past {2 * MAX_LEVELS} updates")

    def commit(self) -> None:
        if self.replacing:
            self.sides = {BID: {}, ASK: {}}
            self.replacing = False
        for side, price, entry in self.staged:
            self.apply(side, price, entry)
        self.staged.clear()

    def apply(self, side: int, price: float, entry: Entry | None) -> None:
        levels = self.sides[side]
        if entry is None:
            levels.pop(price, None)
            return
        levels[price] = entry
        if len(levels) > MAX_LEVELS:
            raise ProtocolError(f"one side of the book ran past {MAX_LEVELS} levels")

    def top(self, side: int, count: int | None) -> tuple[Level, ...]:
        levels = self.sides[side]
        prices = sorted(levels, reverse=side == BID)[:count]
        return tuple(Level(price, levels[price][0], levels[price][1] or None) for price in prices)
