"""Live market data, in displayed prices. Unset is None."""

from datetime import datetime
from typing import Any, NamedTuple

import msgspec

from dtccli.model.times import from_micros


class Timed(msgspec.Struct, gc=False):
    symbol: str
    micros: int = 0
    """Since the Unix epoch; 0 where the server gave no time. An int keeps the feed fast."""

    @property
    def time(self) -> datetime | None:
        return from_micros(self.micros) if self.micros else None

    @classmethod
    def record_keys(cls) -> tuple[str, ...]:
        return ("symbol", "time", *cls.__struct_fields__[2:])

    def as_record(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.__struct_fields__[2:]}
        return {"symbol": self.symbol, "time": self.time, **values}


class Quote(Timed, gc=False):
    bid: float | None = None
    bid_size: float | None = None
    ask: float | None = None
    ask_size: float | None = None
    last: float | None = None
    last_size: float | None = None
    volume: float | None = None
    open: float | None = None
    high: float | None = None
    low: float | None = None
    settlement: float | None = None
    open_interest: int | None = None

    @property
    def change(self) -> float | None:
        """Since the settlement, or else since the open."""
        base = self.open if self.settlement is None else self.settlement
        return None if self.last is None or base is None else round(self.last - base, 9)


class Trade(Timed, gc=False):
    price: float = 0.0
    size: float | None = None
    side: str | None = None
    """The aggressor: `buy` or `sell`."""


class Level(NamedTuple):
    price: float
    size: float
    orders: int | None


class Depth(Timed, gc=False):
    """The book at a batch boundary, each side best first."""

    bids: tuple[Level, ...] = ()
    asks: tuple[Level, ...] = ()

    @property
    def spread(self) -> float | None:
        if not self.bids or not self.asks:
            return None
        return round(self.asks[0].price - self.bids[0].price, 9)

    @property
    def imbalance(self) -> float | None:
        """From -1, all the size offered, to 1, all of it bid."""
        bid, ask = (sum(level.size for level in side) for side in (self.bids, self.asks))
        return (bid - ask) / (bid + ask) if bid + ask else None

    def as_record(self) -> dict[str, Any]:
        sides = {"bids": self.bids, "asks": self.asks}
        levels = {name: [level._asdict() for level in side] for name, side in sides.items()}
        return super().as_record() | levels

    def rows(self) -> list[dict[str, Any]]:
        """A record for each level, for formats that do not nest."""
        return [
            {
                "symbol": self.symbol,
                "time": self.time,
                "side": name,
                "level": place,
                **level._asdict(),
            }
            for name, side in (("bid", self.bids), ("ask", self.asks))
            for place, level in enumerate(side, 1)
        ]

    def side_by_side(self) -> list[dict[str, Any]]:
        """A record for each level, with the keys `bid_price`, `ask_size` and so on."""
        lines: dict[int, dict[str, Any]] = {}
        for row in self.rows():
            line = lines.setdefault(row["level"], {"symbol": self.symbol})
            line |= {f"{row['side']}_{name}": row[name] for name in Level._fields}
        return list(lines.values())


class BookChange(Timed, gc=False):
    """One step of a batch: `set` or `delete` a level, or `clear` the book."""

    action: str = "set"
    side: str | None = None
    price: float | None = None
    size: float | None = None
    orders: int | None = None
    ends_batch: bool = True


class Gap(msgspec.Struct, frozen=True):
    """A span in which a symbol's data may be missing, both ends included."""

    symbol: str
    start: datetime
    end: datetime
    reason: str

    def __str__(self) -> str:
        seconds = (self.end - self.start).total_seconds()
        span = f"{self.start:%H:%M:%S} to {self.end:%H:%M:%S} UTC ({seconds:.1f} s)"
        return f"gap in {self.symbol} from {span}: {self.reason}"
