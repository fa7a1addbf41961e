"""What a symbol is, and how its prices convert between the wire and the screen."""

from datetime import date
from decimal import Decimal

import msgspec

from dtccli.errors import InvalidInput
from dtccli.model.prices import decimal_of, format_price, parse_price, plain, without_float32_noise
from dtccli.protocol.enums import PriceDisplayFormat

_FLOAT32_ERROR = 1.2e-7


class Instrument(msgspec.Struct, frozen=True):
    """A security definition. The tick is in displayed units; without one, it is a stub."""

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
        return self.tick_size is None

    @property
    def point_value(self) -> Decimal | None:
        """Money per whole point of price, for one unit."""
        return self.tick_value / self.tick_size if self.tick_value and self.tick_size else None

    def offset(self, price: Decimal | float | str, ticks: int) -> Decimal:
        """That many ticks above the price, or below it if negative."""
        if self.tick_size is None:
            raise InvalidInput(f"{self.symbol} has no tick size")
        if isinstance(ticks, bool) or not hasattr(ticks, "__index__"):
            raise TypeError(f"ticks must be a whole number, not {ticks!r:.40}")
        if price is None:
            raise TypeError("the price is None: the quote may lack that side")
        return plain(parse_price(price, self.display_format) + int(ticks) * self.tick_size)

    def to_wire(self, price: Decimal) -> float:
        return float(price / self.price_multiplier)

    def from_wire(self, wire: float) -> Decimal:
        """The displayed price, put back on its tick if float32 error is all that moved it."""
        price = decimal_of(wire) * self.price_multiplier
        if self.tick_size:
            nearest = round(price / self.tick_size) * self.tick_size
            if abs(float(nearest - price)) <= abs(float(price)) * _FLOAT32_ERROR:
                return plain(nearest)
        return plain(decimal_of(without_float32_noise(wire)) * self.price_multiplier)

    def average_from_wire(self, wire: float) -> Decimal:
        """An average lies between ticks, so only the noise of its division is removed."""
        return plain(Decimal(f"{wire:.13g}") * self.price_multiplier)

    def format(self, price: float | Decimal | None) -> str:
        return format_price(price, self.display_format, self.tick_size)

    def format_average(self, price: Decimal | None) -> str:
        """To about a hundredth of a tick, unless it is on one."""
        if price is not None and self.tick_size:
            ticks, places = price / self.tick_size, max(2 - self.tick_size.adjusted(), 0)
            price = price if ticks == ticks.to_integral_value() else Decimal(f"{price:.{places}f}")
        return self.format(price)
