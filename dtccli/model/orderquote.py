"""The quote that an order is priced from and checked against. Each price has its own age."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

OLD_AFTER = 60.0
"""Seconds."""


class QuotedPrice(NamedTuple):
    name: str
    """`bid`, `ask` or `last`."""
    price: Decimal
    age: float = 0.0
    """In seconds, when the quote was read."""
    is_delayed: bool = False

    @property
    def is_old(self) -> bool:
        return self.age > OLD_AFTER

    @property
    def is_fresh(self) -> bool:
        return not (self.is_old or self.is_delayed)

    @property
    def note(self) -> str:
        """Words to put after a price that is not fresh, such as " (delayed, 15 minutes old)"."""
        reasons = []
        if self.is_delayed:
            reasons.append("delayed")
        if self.is_old:
            minutes = round(self.age / 60)
            reasons.append("1 minute old" if minutes == 1 else f"{minutes:,} minutes old")
        return f" ({', '.join(reasons)})" if reasons else ""


class OrderQuote(NamedTuple):
    prices: dict[str, QuotedPrice]
    """Those of the bid, the ask and the last that the server gave, by name."""
    time: datetime | None = None
    """The server's time for its latest change."""
    is_replayed: bool = False
    settlement: Decimal | None = None
    """The prior day's."""

    @property
    def bid(self) -> Decimal | None:
        return self._price("bid")

    @property
    def ask(self) -> Decimal | None:
        return self._price("ask")

    @property
    def last(self) -> Decimal | None:
        return self._price("last")

    def _price(self, name: str) -> Decimal | None:
        return self.prices[name].price if name in self.prices else None


def market_for(quote: OrderQuote | None, side: str | None) -> QuotedPrice | None:
    """Return the best evidence of where an order on this side would trade now.

    That is the ask for a buy and the bid for a sell, unless it is old and the last is newer.
    """
    if quote is None:
        return None
    names = ("ask" if side == "buy" else "bid", "last")
    known = [quote.prices[name] for name in names if name in quote.prices]
    return min(known, key=lambda each: max(each.age, OLD_AFTER), default=None)
