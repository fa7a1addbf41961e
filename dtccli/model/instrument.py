"""This module says what a symbol is, and converts its prices between the wire and the screen."""

from datetime import date
from decimal import Decimal

import msgspec

from dtccli.errors import InvalidInput
from dtccli.model.prices import decimal_of, format_price, parse_price, plain, without_float32_noise
from dtccli.protocol.enums import PriceDisplayFormat

_FLOAT32_ERROR = 1.2e-7  # relative to the value


class Instrument(msgspec.Struct, frozen=True):
    """An instrument is the server's definition of a symbol.

    Attributes:
        symbol, exchange, description: Its name, where it trades, and what it is in words.
        type: The kind of security, such as futures or a stock.
        underlying: The symbol that a future or an option is based on.
        tick_size: The smallest step of its displayed price.
        tick_value: The money that one tick is worth, for a quantity of 1.
        price_multiplier: What a price on the wire is multiplied by to give the displayed price.
        display_format: DTC's code for how prices are written, in decimals or in a fraction.
        currency: The currency in which it trades.
        expiry: The date on which it expires.
        delayed: Whether the server's data for it is delayed.

    A value that the server has not given is None.
    """

    symbol: str
    exchange: str | None = None
    description: str | None = None
    type: str | None = None
    underlying: str | None = None
    tick_size: Decimal | None = None
    tick_value: Decimal | None = None
    price_multiplier: Decimal = Decimal(1)
    display_format: int = PriceDisplayFormat.UNSET.value
    currency: str | None = None
    expiry: date | None = None
    delayed: bool = False

    @property
    def is_stub(self) -> bool:
        """Say whether the definition lacks a tick size."""
        return self.tick_size is None

    @property
    def point_value(self) -> Decimal | None:
        """Return the money that a whole point of price is worth, for a quantity of 1."""
        return self.tick_value / self.tick_size if self.tick_value and self.tick_size else None

    def offset(self, price: Decimal | float | str, ticks: int) -> Decimal:
        """Return the price that is `ticks` ticks above `price`, or below it if negative.

        Raises InvalidInput if the instrument has no tick size or `price` is no price, and TypeError
        if `ticks` is not a whole number or `price` is None.
        """
        if self.tick_size is None:
            raise InvalidInput(f"{self.symbol} has no tick size")
        if isinstance(ticks, bool) or not hasattr(ticks, "__index__"):
            raise TypeError(f"ticks must be a whole number, not {ticks!r:.40}")
        if price is None:
            raise TypeError("the price is None: the quote may lack that side")
        return plain(parse_price(price, self.display_format) + int(ticks) * self.tick_size)

    def to_wire(self, price: Decimal) -> float:
        """Return a displayed price in the server's units."""
        return float(price / self.price_multiplier)

    def from_wire(self, wire: float) -> Decimal:
        """Return the displayed price, put back on its tick if only float32 error moved it."""
        price = decimal_of(wire) * self.price_multiplier
        if self.tick_size:
            nearest = round(price / self.tick_size) * self.tick_size
            if abs(float(nearest - price)) <= abs(float(price)) * _FLOAT32_ERROR:
                return plain(nearest)
        return plain(decimal_of(without_float32_noise(wire)) * self.price_multiplier)

    def average_from_wire(self, wire: float) -> Decimal:
        """Return a displayed average price.

        An average lies between ticks, so only the noise of its division is removed.
        """
        return plain(Decimal(f"{wire:.13g}") * self.price_multiplier)

    def format(self, price: float | Decimal | None) -> str:
        """Write a price as traders of this instrument do, such as 5900.25 or 110'16."""
        return format_price(price, self.display_format, self.tick_size)

    def format_average(self, price: Decimal | None) -> str:
        """Write an average price, to about a hundredth of a tick unless it is on a tick."""
        if price is not None and self.tick_size:
            ticks = price / self.tick_size
            if ticks != ticks.to_integral_value():
                places = max(2 - self.tick_size.adjusted(), 0)
                price = Decimal(f"{price:.{places}f}")
        return self.format(price)
