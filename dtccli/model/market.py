"""Live market data, in displayed prices. Unset is None."""

from datetime import datetime
from typing import NamedTuple, get_type_hints

import msgspec

from dtccli.config.zones import shown, shown_zone
from dtccli.model.times import format_time, from_micros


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

    @classmethod
    def record_types(cls) -> dict[str, object]:
        types = get_type_hints(cls) | {"time": datetime}
        return {key: types[key] for key in cls.record_keys()}

    def __repr__(self) -> str:
        texts = {name: repr(getattr(self, name)) for name in self.record_keys()}
        texts["time"] = repr(self.time and format_time(self.time))
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in texts.items())})"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        return [(name, getattr(self, name)) for name in self.record_keys()]

    def as_record(self) -> dict[str, object]:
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


class Bar(Timed, gc=False):
    """Its time is the start of its interval."""

    open: float = 0.0
    high: float = 0.0
    low: float = 0.0
    close: float = 0.0
    volume: float = 0.0
    trades: int = 0
    open_interest: int | None = None
    bid_volume: float = 0.0
    ask_volume: float = 0.0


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

    def as_record(self) -> dict[str, object]:
        sides = {"bids": self.bids, "asks": self.asks}
        levels = {name: [level._asdict() for level in side] for name, side in sides.items()}
        return super().as_record() | levels

    @classmethod
    def record_types(cls) -> dict[str, object]:
        """Of `rows`."""
        return {"symbol": str, "time": datetime, "side": str, "level": int} | get_type_hints(Level)

    def rows(self) -> list[dict[str, object]]:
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

    def side_by_side(self) -> list[dict[str, object]]:
        """A record for each level, with the keys `bid_price`, `ask_size` and so on."""
        lines: dict[object, dict[str, object]] = {}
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
    """A span in which a symbol's data may be missing, both ends included.

    A gap in the account's events has "" for its symbol.
    """

    symbol: str
    start: datetime
    end: datetime
    reason: str

    def __str__(self) -> str:
        seconds = (self.end - self.start).total_seconds()
        start, end = shown(self.start), shown(self.end)
        span = f"{start:%H:%M:%S} to {end:%H:%M:%S} {shown_zone()} ({seconds:.1f} s)"
        return f"gap in {self.symbol or 'the events'} from {span}: {self.reason}"
