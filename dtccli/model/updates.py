"""Many market events at once, as numpy columns. numpy is imported only by those who make them.

In every table, `symbol` is a place in `Updates.symbols`, `arrival` rises with the order of arrival,
and a number that is unset is NaN. The rows of one symbol are together, in their order of arrival.
"""

from collections.abc import Iterator
from itertools import pairwise, starmap
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import msgspec

from dtccli.model.market import BookChange, Quote, Trade

if TYPE_CHECKING:
    from dtccli.model.records import Column

AGGRESSORS = (None, "sell", "buy")
"""A trade's sides, by DTC's numbers for unknown, at the bid and at the ask."""
BOOK_SIDES = (None, "bid", "ask")
_Value = TypeVar("_Value")


class TradeColumns(NamedTuple):
    """Holds trades. `side` is a place in `AGGRESSORS`."""

    symbol: "Column"
    arrival: "Column"
    micros: "Column"
    price: "Column"
    size: "Column"
    side: "Column"

    def events(self, symbols: list[str]) -> list[Trade]:
        names = _looked_up(self.symbol, symbols)
        sizes = with_none(self.size)
        sides = _looked_up(self.side, AGGRESSORS)
        return list(map(Trade, names, self.micros.tolist(), self.price.tolist(), sizes, sides))


class QuoteColumns(NamedTuple):
    """Holds the time and the best bid and ask of quotes, and none of their other figures."""

    symbol: "Column"
    arrival: "Column"
    micros: "Column"
    bid: "Column"
    bid_size: "Column"
    ask: "Column"
    ask_size: "Column"

    @property
    def touch(self) -> "tuple[Column, Column, Column, Column]":
        return self.bid, self.bid_size, self.ask, self.ask_size

    def events(self, symbols: list[str]) -> list[Quote]:
        names = _looked_up(self.symbol, symbols)
        return list(map(Quote, names, self.micros.tolist(), *map(with_none, self.touch)))


class ChangeColumns(NamedTuple):
    """Holds changes to books. `side` is a place in `BOOK_SIDES`, and no size deletes the level.

    `orders` is 0 where it is unknown. The changes of a batch all arrive with the batch's end.
    """

    symbol: "Column"
    arrival: "Column"
    micros: "Column"
    side: "Column"
    price: "Column"
    size: "Column"
    orders: "Column"
    ends_batch: "Column"

    def events(self, symbols: list[str]) -> list[BookChange]:
        sizes = with_none(self.size)
        rows = zip(
            _looked_up(self.symbol, symbols),
            self.micros.tolist(),
            ["delete" if size is None else "set" for size in sizes],
            _looked_up(self.side, BOOK_SIDES),
            self.price.tolist(),
            sizes,
            [orders or None for orders in self.orders.tolist()],
            self.ends_batch.tolist(),
            strict=True,
        )
        return list(starmap(BookChange, rows))


Columns = TypeVar("Columns", TradeColumns, QuoteColumns, ChangeColumns)


class Updates(msgspec.Struct, frozen=True, eq=False):
    """Stands for its `events`: the quotes, trades and book changes of one burst."""

    symbols: list[str]
    quotes: QuoteColumns
    trades: TradeColumns
    changes: ChangeColumns

    def __len__(self) -> int:
        return len(self.quotes.symbol) + len(self.trades.symbol) + len(self.changes.symbol)

    def symbols_with_events(self) -> set[str]:
        import numpy as np

        places = np.concatenate([self.quotes.symbol, self.trades.symbol, self.changes.symbol])
        return set(_looked_up(np.flatnonzero(np.bincount(places)), self.symbols))

    def order_of_arrival(self) -> "Column":
        """Return the row numbers that sort the quotes, trades and changes, laid end to end.

        The sort is stable, so a trade follows the quote that it caused.
        """
        import numpy as np

        arrivals = np.concatenate([self.quotes.arrival, self.trades.arrival, self.changes.arrival])
        return np.argsort(arrivals, kind="stable")

    def trades_as_they_came(self) -> list[Trade]:
        return take(self.trades, self.trades.arrival.argsort(kind="stable")).events(self.symbols)

    def events(self) -> list[Quote | Trade | BookChange]:
        """Return the events one by one, in their order of arrival."""
        events: list[Quote | Trade | BookChange] = [
            *self.quotes.events(self.symbols),
            *self.trades.events(self.symbols),
            *self.changes.events(self.symbols),
        ]
        return _looked_up(self.order_of_arrival(), events)


def take(table: Columns, which: "slice | Column") -> Columns:
    """Return the rows that a slice, a mask or an array of row numbers selects."""
    return type(table)(*(column[which] for column in table))


def by_symbol(symbol: "Column", owners: list[_Value]) -> Iterator[tuple[_Value, slice]]:
    """Yield each of `owners` that has rows in a table's `symbol` column, with those rows."""
    edges = symbol.searchsorted(range(len(owners) + 1)).tolist()
    for owner, (first, end) in zip(owners, pairwise(edges), strict=True):
        if first < end:
            yield owner, slice(first, end)


def with_none(column: "Column") -> list[float | None]:
    """Return a column's numbers, with None in place of NaN, the one value unequal to itself."""
    return [value if value == value else None for value in column.tolist()]


def _looked_up(places: "Column", values: list[_Value] | tuple[_Value, ...]) -> list[_Value]:
    return [values[place] for place in places.tolist()]
