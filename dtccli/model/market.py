"""These records hold live market data, in displayed prices. A value that is unset is None."""

from datetime import datetime
from typing import NamedTuple, get_type_hints

import msgspec

from dtccli.config.zones import shown, shown_zone
from dtccli.model.times import format_time, from_micros

_DECIMALS = 9  # differences are rounded to this, which removes the noise of floats


class Timed(msgspec.Struct, gc=False):
    """This is the base of the market records: each has a `symbol` and a `time`."""

    symbol: str
    micros: int = 0
    """Microseconds since 1970; 0 where the server gave no time. An int keeps the feed fast."""

    @property
    def time(self) -> datetime | None:
        """Return the time in UTC, or None if the server gave none."""
        return from_micros(self.micros) if self.micros else None

    @classmethod
    def record_keys(cls) -> tuple[str, ...]:
        """Return the keys of the record as commands print it, with `time` in place of `micros`."""
        return ("symbol", "time", *cls.__struct_fields__[2:])

    @classmethod
    def record_types(cls) -> dict[str, object]:
        """Return the type of each of the record's keys."""
        types = get_type_hints(cls) | {"time": datetime}
        return {key: types[key] for key in cls.record_keys()}

    def __repr__(self) -> str:
        texts = {name: repr(getattr(self, name)) for name in self.record_keys()}
        texts["time"] = repr(self.time and format_time(self.time))
        fields = ", ".join(f"{name}={text}" for name, text in texts.items())
        return f"{type(self).__name__}({fields})"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        return [(name, getattr(self, name)) for name in self.record_keys()]

    def as_record(self) -> dict[str, object]:
        """Return the record as a dict, with the keys that the commands' JSON has."""
        values = {name: getattr(self, name) for name in self.__struct_fields__[2:]}
        return {"symbol": self.symbol, "time": self.time, **values}


class Quote(Timed, gc=False):
    """A quote is a symbol's best prices, last trade and session figures at one moment.

    Attributes:
        symbol, time: The symbol, and the time of the quote in UTC.
        bid, bid_size: The best price to sell at, and the size there.
        ask, ask_size: The best price to buy at, and the size there.
        last, last_size: The price and the size of the latest trade.
        volume: The size traded in the session so far.
        open, high, low: The session's first, highest and lowest price.
        settlement: The latest settlement price.
        open_interest: The number of open contracts.

    A value that the server has not given is None.
    """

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
        """Return the move of the last price since the settlement, or else since the open."""
        base = self.open if self.settlement is None else self.settlement
        if self.last is None or base is None:
            return None
        return round(self.last - base, _DECIMALS)


class Trade(Timed, gc=False):
    """A trade is one print on the tape, whoever made it. Your own executions are `Fill`s.

    Attributes:
        symbol, time: The symbol, and the time of the trade in UTC.
        price, size: What was traded.
        side: The aggressor: "buy" at the ask, "sell" at the bid, or None if unknown.
    """

    price: float = 0.0
    size: float | None = None
    side: str | None = None


class Bar(Timed, gc=False):
    """A bar sums up the trades of one interval.

    Attributes:
        symbol, time: The symbol, and the start of the interval in UTC.
        open, high, low, close: The first, highest, lowest and last price.
        volume: The size traded.
        trades: The number of trades.
        open_interest: The number of open contracts, or None if it is not known.
        bid_volume, ask_volume: The size that sellers traded at the bid, and buyers at the ask.
    """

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
    """A level is one price in a book, with its `size` and, if known, its number of `orders`."""

    price: float
    size: float
    orders: int | None


class Depth(Timed, gc=False):
    """A depth is the order book as it stands after a whole batch of changes.

    Attributes:
        symbol, time: The symbol, and the time of the book in UTC.
        bids, asks: Each side's levels, best first. A level has `price`, `size` and `orders`.
    """

    bids: tuple[Level, ...] = ()
    asks: tuple[Level, ...] = ()

    @property
    def spread(self) -> float | None:
        """Return the best ask minus the best bid, or None if a side is empty."""
        if not self.bids or not self.asks:
            return None
        return round(self.asks[0].price - self.bids[0].price, _DECIMALS)

    @property
    def imbalance(self) -> float | None:
        """Return a figure from -1, when all the size is offered, to 1, when all of it is bid."""
        bid = sum(level.size for level in self.bids)
        ask = sum(level.size for level in self.asks)
        return (bid - ask) / (bid + ask) if bid + ask else None

    def as_record(self) -> dict[str, object]:
        sides = {"bids": self.bids, "asks": self.asks}
        levels = {name: [level._asdict() for level in side] for name, side in sides.items()}
        return super().as_record() | levels

    @classmethod
    def record_types(cls) -> dict[str, object]:
        """Return the type of each key of `rows`."""
        return {"symbol": str, "time": datetime, "side": str, "level": int} | get_type_hints(Level)

    def rows(self) -> list[dict[str, object]]:
        """Return a record for each level of each side, for formats that do not nest."""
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
        """Return a record for each level, with the keys `bid_price`, `ask_size` and so on."""
        lines: dict[object, dict[str, object]] = {}
        for row in self.rows():
            line = lines.setdefault(row["level"], {"symbol": self.symbol})
            line |= {f"{row['side']}_{name}": row[name] for name in Level._fields}
        return list(lines.values())


class BookChange(Timed, gc=False):
    """A book change is one step of a batch: `set` or `delete` a level, or `clear` the book."""

    action: str = "set"
    side: str | None = None
    price: float | None = None
    size: float | None = None
    orders: int | None = None
    ends_batch: bool = True


class Gap(msgspec.Struct, frozen=True):
    """A gap is a span of time in which a stream's data may be missing.

    Attributes:
        symbol: The symbol, or "" for a gap in the account's events.
        start, end: The span in UTC, with both ends included.
        reason: Why the data was lost, in words.
    """

    symbol: str
    start: datetime
    end: datetime
    reason: str

    def __str__(self) -> str:
        seconds = (self.end - self.start).total_seconds()
        start = shown(self.start)
        end = shown(self.end)
        span = f"{start:%H:%M:%S} to {end:%H:%M:%S} {shown_zone()} ({seconds:.1f} s)"
        return f"gap in {self.symbol or 'the events'} from {span}: {self.reason}"
