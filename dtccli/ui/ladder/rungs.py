"""Which prices the ladder shows, and where its cursor is. Only the user ever moves them."""

from dataclasses import dataclass


@dataclass
class Rungs:
    """Prices are whole numbers of ticks."""

    top: int = 0
    cursor: int | None = None
    count: int = 1

    @property
    def ticks(self) -> range:
        return range(0) if self.cursor is None else range(self.top, self.top - self.count, -1)

    def centre(self, tick: int) -> None:
        self.cursor, self.top = tick, tick + self.count // 2

    def move(self, ticks: int) -> None:
        if self.cursor is not None:
            self.cursor += ticks
            self.top = min(max(self.top, self.cursor), self.cursor + self.count - 1)

    def scroll(self, ticks: int) -> None:
        if self.cursor is not None:
            self.top += ticks
            self.cursor = max(min(self.cursor, self.top), self.top - self.count + 1)

    def resize(self, count: int) -> None:
        """The middle stays the middle, and the cursor keeps its price."""
        self.top += count // 2 - self.count // 2
        self.count = count
        self.move(0)
