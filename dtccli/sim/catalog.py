"""The instruments that the simulator lists."""

import re
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple, TypeVar, overload

from dtccli import clock
from dtccli.protocol import messages as m
from dtccli.protocol.enums import PriceDisplayFormat, SecurityType

if TYPE_CHECKING:
    from dtccli.model.records import Column

_Amount = TypeVar("_Amount", float, Decimal, "Column")
MONTHS = "FGHJKMNQUVXZ"
EXCHANGES = {
    "CME": "Chicago Mercantile Exchange",
    "CBOT": "Chicago Board of Trade",
    "NYMEX": "New York Mercantile Exchange",
    "NASDAQ": "Nasdaq",
    "FX": "Foreign exchange",
    "CRYPTO": "Digital assets",
}
# Bare, or as Sierra Chart's data services spell it: ESZ24-CME, ESZ24_FUT_CME, ESZ4.CME, F.US.ESZ24.
_CONTRACT = re.compile(
    rf"(?:F\.US\.)?([A-Z]+)([{MONTHS}])([0-9]{{1,2}})(?:(?:-|_FUT_|\.)(?P<exchange>[A-Z]+))?"
)


class Product(NamedTuple):
    root: str
    description: str
    exchange: str
    type: SecurityType
    typical_price: float
    tick: Decimal
    tick_value: float
    """0 where it is not known."""
    display_format: int
    multiplier: Decimal = Decimal(1)
    lot: Decimal = Decimal(1)
    """The unit of the market's sizes."""
    smallest_order: Decimal = Decimal(1)
    most_lots: int = 10_000
    """In one order."""
    label: str = "simulated"


_FUTURE, _HALVES = SecurityType.FUTURES, PriceDisplayFormat.DENOMINATOR_32_HALVES.value
_CENT, _QUARTER = Decimal("0.01"), Decimal("0.25")
PRODUCTS = {
    product.root: product
    for product in (
        Product("ES", "E-mini S&P 500", "CME", _FUTURE, 5900, _QUARTER, 12.5, 2, _CENT),
        Product("MES", "Micro E-mini S&P 500", "CME", _FUTURE, 5900, _QUARTER, 1.25, 2),
        Product("NQ", "E-mini Nasdaq-100", "CME", _FUTURE, 20800, _QUARTER, 5, 2),
        Product("CL", "Crude Oil", "NYMEX", _FUTURE, 70, _CENT, 10, 2),
        Product("ZN", "10-Year T-Note", "CBOT", _FUTURE, 110.5, Decimal(1) / 64, 15.625, _HALVES),
        Product(
            *("EURUSD", "Euro / US Dollar", "FX", SecurityType.FOREX, 1.085),
            *(Decimal("0.00001"), 0.00001, 5),
            lot=Decimal(10_000),
        ),
        Product(
            "AAPL", "Apple", "NASDAQ", SecurityType.STOCK, 228, _CENT, 0.01, 2, lot=Decimal(20)
        ),
        Product(
            *("BTCUSD", "Bitcoin / US Dollar", "CRYPTO", SecurityType.FOREX, 68000),
            *(Decimal("0.5"), 0.5, 1),
            lot=Decimal("0.005"),
            smallest_order=Decimal("0.00000001"),
        ),
    )
}


class Contract(NamedTuple):
    """A tradable symbol. The market works in whole ticks and lots; this converts them."""

    symbol: str
    product: Product
    month: int = 0
    year_digit: int = 0

    def displayed(self, ticks: _Amount) -> _Amount:
        return _times(ticks, self.product.tick)

    @overload
    def wire(self, ticks: float) -> float: ...
    @overload
    def wire(self, ticks: Decimal) -> Decimal: ...
    @overload
    def wire(self, ticks: "Column") -> "Column": ...
    def wire(self, ticks: _Amount) -> _Amount:
        return _times(ticks, self.product.tick / self.product.multiplier)

    def size(self, lots: _Amount) -> _Amount:
        return _times(lots, self.product.lot)

    def ticks(self, wire: float) -> float:
        return wire / float(self.wire(1))

    def definition(self, request_id: int) -> m.SecurityDefinitionResponse:
        product = self.product
        month = f" {date(2000, self.month, 1):%b}" if self.month else ""
        return m.SecurityDefinitionResponse(
            RequestID=request_id,
            Symbol=self.symbol,
            Exchange=product.exchange,
            SecurityType=product.type.value,
            Description=f"{product.description}{month} ({product.label})",
            MinPriceIncrement=float(product.tick),
            PriceDisplayFormat=product.display_format,
            CurrencyValuePerIncrement=product.tick_value,
            UnderlyingSymbol=product.root,
            DisplayPriceMultiplier=float(product.multiplier),
            ExchangeSymbol=self.symbol,
            Currency="USD",
        )


def _times(count: _Amount, unit: Decimal) -> _Amount:
    numerator, denominator = unit.as_integer_ratio()
    amount: _Amount = count * numerator / denominator
    return amount


def find(symbol: str) -> Contract | None:
    """Futures exist in every month of every year, and never expire."""
    spot = PRODUCTS.get(symbol.replace("/", "", 1))
    if spot and spot.type != _FUTURE:
        return Contract(symbol, spot)
    match = _CONTRACT.fullmatch(symbol)
    product = PRODUCTS.get(match[1]) if match else None
    if not (match and product and product.type == _FUTURE):
        return None
    if match["exchange"] not in (None, product.exchange):
        return None
    return Contract(symbol, product, MONTHS.index(match[2]) + 1, int(match[3]) % 10)


def listed() -> list[Contract]:
    """For discovery: the documented contract, Z4, and the quarters of this year and the next."""
    year = clock.now().year
    months = ["Z4", *(f"{month}{each % 10}" for each in (year, year + 1) for month in "HMUZ")]
    symbols = [
        product.root + month
        for product in PRODUCTS.values()
        for month in (dict.fromkeys(months) if product.type == _FUTURE else [""])
    ]
    return [contract for symbol in symbols if (contract := find(symbol))]
