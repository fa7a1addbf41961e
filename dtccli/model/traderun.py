"""Consecutive trades as columns. numpy is imported only once a burst has made one."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

import msgspec
from msgspec.structs import replace

from dtccli.model.market import Quote, Trade

if TYPE_CHECKING:
    from dtccli.model.records import Column

SIDES = (None, "sell", "buy")
"""By their number in a run, which is DTC's for at the bid and at the ask."""
Touch = tuple[float | None, float | None, float | None, float | None]
"""The bid, its size, the ask and its size."""


class TradeRun(msgspec.Struct, frozen=True, eq=False):
    """It stands for its `events`, in their order."""

    symbols: Sequence[str]
    symbol: "Column"
    """For each trade, a place in `symbols`."""
    micros: "Column"
    price: "Column"
    size: "Column"
    """NaN where unset."""
    side: "Column"
    touches: Sequence[Touch] = ()
    """Where quotes are wanted too: that of each symbol, which no trade changes."""

    @classmethod
    def of(cls, trades: Sequence[Trade]) -> Self:
        import numpy as np

        places: dict[str, int] = {}
        symbol = np.array([places.setdefault(each.symbol, len(places)) for each in trades])
        return cls(
            list(places),
            symbol,
            np.array([each.micros for each in trades], np.int64),
            np.array([each.price for each in trades], np.float64),
            np.array([each.size for each in trades], np.float64),
            np.array([SIDES.index(each.side) for each in trades]),
        )

    def __len__(self) -> int:
        return len(self.micros)

    @property
    def events_per_trade(self) -> int:
        return 2 if self.touches else 1

    def take(self, which: "slice | Column") -> Self:
        names = ("symbol", "micros", "price", "size", "side")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def at_least(self, size: float) -> Self:
        import numpy as np

        return self.take(np.nan_to_num(self.size) >= size)

    def trades(self) -> list[Trade]:
        return list(
            map(
                Trade,
                map(self.symbols.__getitem__, self.symbol.tolist()),
                self.micros.tolist(),
                self.price.tolist(),
                [size if size == size else None for size in self.size.tolist()],
                map(SIDES.__getitem__, self.side.tolist()),
            )
        )

    def events(self) -> Iterator[Quote | Trade]:
        """Its quotes have only the time and the touch."""
        for place, trade in zip(self.symbol.tolist(), self.trades(), strict=True):
            if self.touches:
                yield Quote(trade.symbol, trade.micros, *self.touches[place])
            yield trade
