"""Lists the simulator's instruments, and finds the contract that a symbol names."""

import re
from calendar import FRIDAY
from datetime import UTC, date, datetime, timedelta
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
    """A product holds what all the months of a future share, or describes a stock or currency."""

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
    """The largest size of one order."""
    label: str = "simulated"


_FUTURE = SecurityType.FUTURES
_HALVES = PriceDisplayFormat.DENOMINATOR_32_HALVES.value
_CENT = Decimal("0.01")
_QUARTER = Decimal("0.25")
_QUARTERLY_MONTHS = "HMUZ"
# The columns: root, description, exchange, type, typical price, tick, tick value, display format.
PRODUCTS = {
    product.root: product
    for product in (
        Product("ES", "E-mini S&P 500", "CME", _FUTURE, 5900, _QUARTER, 12.5, 2, multiplier=_CENT),
        Product("MES", "Micro E-mini S&P 500", "CME", _FUTURE, 5900, _QUARTER, 1.25, 2),
        Product("NQ", "E-mini Nasdaq-100", "CME", _FUTURE, 20800, _QUARTER, 5, 2),
        Product("CL", "Crude Oil", "NYMEX", _FUTURE, 70, _CENT, 10, 2),
        Product("ZN", "10-Year T-Note", "CBOT", _FUTURE, 110.5, Decimal(1) / 64, 15.625, _HALVES),
        Product(
            "EURUSD",
            "Euro / US Dollar",
            "FX",
            SecurityType.FOREX,
            typical_price=1.085,
            tick=Decimal("0.00001"),
            tick_value=0.00001,
            display_format=5,
            lot=Decimal(10_000),
        ),
        Product(
            "AAPL", "Apple", "NASDAQ", SecurityType.STOCK, 228, _CENT, 0.01, 2, lot=Decimal(20)
        ),
        Product(
            "BTCUSD",
            "Bitcoin / US Dollar",
            "CRYPTO",
            SecurityType.FOREX,
            typical_price=68000,
            tick=Decimal("0.5"),
            tick_value=0.5,
            display_format=1,
            lot=Decimal("0.005"),
            smallest_order=Decimal("0.00000001"),
        ),
    )
}


class SimContract(NamedTuple):
    """A contract is a tradable symbol. It converts the market's ticks and lots to other units."""

    symbol: str
    product: Product
    month: int = 0
    """From 1 to 12 for a future, and otherwise 0."""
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
        """Convert ticks to the price in a message, which lacks the display multiplier."""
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
            RolloverDate=int(self._rollover().timestamp()) if self.month else 0,
        )

    def _rollover(self) -> datetime:
        """Return the contract's rollover date, next year at the latest."""
        earliest_year = clock.now().year - 8
        year = earliest_year + (self.year_digit - earliest_year) % 10
        return rollover(year, self.month)

    @property
    def is_quarterly(self) -> bool:
        return MONTHS[self.month - 1] in _QUARTERLY_MONTHS


def rollover(year: int, month: int) -> datetime:
    """Return the Monday before the month's third Friday."""
    fifteenth = datetime(year, month, 15, tzinfo=UTC)
    third_friday = fifteenth + timedelta(days=(FRIDAY - fifteenth.weekday()) % 7)
    return third_friday - timedelta(days=4)


def _times(count: _Amount, unit: Decimal) -> _Amount:
    """Multiply by the unit as a fraction, so that 3 ticks of 0.1 are 0.3 with no float error."""
    numerator, denominator = unit.as_integer_ratio()
    amount: _Amount = count * numerator / denominator
    return amount


def find(symbol: str) -> SimContract | None:
    """Return the contract that a symbol names. Futures exist in every month, and never expire."""
    spot = PRODUCTS.get(symbol.replace("/", "", 1))
    if spot and spot.type != _FUTURE:
        return SimContract(symbol, spot)
    match = _CONTRACT.fullmatch(symbol)
    if match is None:
        return None
    root, month, year, exchange = match.groups()
    product = PRODUCTS.get(root)
    if product is None or product.type != _FUTURE or exchange not in (None, product.exchange):
        return None
    return SimContract(symbol, product, MONTHS.index(month) + 1, int(year) % 10)


def listed() -> list[SimContract]:
    """Return the contracts that a search can find."""
    months = _listed_months()
    symbols = []
    for product in PRODUCTS.values():
        if product.type == _FUTURE:
            symbols += [product.root + month for month in months]
        else:
            symbols.append(product.root)
    contracts = [find(symbol) for symbol in symbols]
    return [contract for contract in contracts if contract]


def front_month(root: str) -> str:
    """Return the symbol of the listed contract whose rollover comes next."""
    now = clock.now()
    quarters = [(year, month) for year in (now.year, now.year + 1) for month in (3, 6, 9, 12)]
    year, month = next(quarter for quarter in quarters if rollover(*quarter) > now)
    return f"{root}{MONTHS[month - 1]}{year % 10}"


def _listed_months() -> list[str]:
    """Return Z4, which the manual uses, and the quarters of this year and the next."""
    this_year = clock.now().year
    quarters = [
        f"{month}{year % 10}" for year in (this_year, this_year + 1) for month in _QUARTERLY_MONTHS
    ]
    return ["Z4", *(quarter for quarter in quarters if quarter != "Z4")]
