"""Counts what orders have taken of the sizes that a recording shows.

The recording knows nothing of those orders, so it goes on showing what they took.
"""

from collections.abc import Iterable
from decimal import Decimal

Levels = list[tuple[int, Decimal]]
"""Prices in ticks with their sizes, best first."""


class TakenSizes:
    """These are the sizes that buyers (direction 1) and sellers (-1) have taken, by price."""

    def __init__(self) -> None:
        self._taken: dict[tuple[int, int], Decimal] = {}

    def left_of(self, shown: Levels, direction: int) -> Iterable[tuple[int, Decimal]]:
        """Yield each level with what is left of it, which may be 0."""
        for price, size in shown:
            yield price, max(size - self._taken.get((direction, price), 0), Decimal(0))

    def take(self, shown: Levels, direction: int, quantity: Decimal) -> None:
        """Take a quantity from the best levels that have some left."""
        for price, left in self.left_of(shown, direction):
            part = min(left, quantity)
            self._taken[direction, price] = self._taken.get((direction, price), 0) + part
            quantity -= part
            if not quantity:
                return

    def forget_inside(self, bid: int, ask: int) -> None:
        """Forget the levels that the quote has moved past. What shows there later is new."""
        for direction, price in list(self._taken):
            best = ask if direction > 0 else bid
            if (price - best) * direction < 0:
                del self._taken[direction, price]

    def clear(self) -> None:
        self._taken.clear()
