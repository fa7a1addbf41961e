"""This module keeps an order book, keyed by price, that changes only by whole batches."""

from dtccli.errors import ProtocolError
from dtccli.model.market import Level

MAX_LEVELS = 100_000
MAX_BATCH = 2 * MAX_LEVELS
BID = 1
ASK = 2

Resting = tuple[float, int]
"""What rests at one price: the size, and the number of orders or 0 if that is unknown."""
Change = tuple[int, float, Resting | None]
"""A side, a price, and what now rests there, or None to delete the level."""


class Book:
    """A book holds both sides of the market. Changes are staged, and show once committed."""

    def __init__(self) -> None:
        self.sides: dict[int, dict[float, Resting]] = {BID: {}, ASK: {}}
        self.staged: list[Change] = []
        self.replacing = False

    def begin_snapshot(self) -> None:
        """Start a batch that replaces the whole book when it is committed."""
        self.staged.clear()
        self.replacing = True

    def stage(self, side: int, price: float, entry: Resting | None) -> None:
        """Add a change to the batch. An entry of None deletes the level."""
        self.staged.append((side, price, entry))
        if len(self.staged) > MAX_BATCH:
            raise ProtocolError(f"a depth batch ran past {MAX_BATCH} levels")

    def commit(self) -> None:
        """Apply the staged batch."""
        if self.replacing:
            self.sides = {BID: {}, ASK: {}}
            self.replacing = False
        for side, price, entry in self.staged:
            if entry is None:
                self.sides[side].pop(price, None)
            else:
                self.sides[side][price] = entry
        self.staged.clear()
        if max(len(self.sides[BID]), len(self.sides[ASK])) > MAX_LEVELS:
            raise ProtocolError(f"the book ran past {MAX_LEVELS} levels a side")

    def top(self, side: int, count: int | None) -> tuple[Level, ...]:
        """Return the best `count` levels of a side, best first, or all of them for None."""
        levels = self.sides[side]
        prices = sorted(levels, reverse=side == BID)[:count]
        return tuple(Level(price, levels[price][0], levels[price][1] or None) for price in prices)
