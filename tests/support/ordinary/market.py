"""A market that stands still until the test moves it, so that every fill has one known cause."""

from decimal import Decimal

from msgspec.structs import replace

from dtccli.model.times import SECOND, now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import SecurityType, TradingStatus
from dtccli.sim import catalog
from dtccli.sim.source import BaseMarket, MarketSource, Print, Publisher

FUTURE = "ESZ26_FUT_CME"
SPREAD = "ESZ26-ESH27_FUT_CME"
COIN = "BTCUSD"
OTHER_FUTURE = "NQZ26_FUT_CME"
EURO_FUTURE = "FESXZ26_FUT_EUREX"

_OLD_BOOK_SECONDS = 600
_OLD_BOOK_TICKS = 200


class _EuroContract(catalog.SimContract):
    def definition(self, request_id):
        return replace(super().definition(request_id), Currency="EUR")


_SPREAD_PRODUCT = catalog.PRODUCTS["ES"]._replace(
    type=SecurityType.FUTURES_STRATEGY, description="E-mini S&P 500 calendar", typical_price=150
)
_EURO_PRODUCT = catalog.PRODUCTS["NQ"]._replace(
    root="FESX", description="Euro Stoxx 50", exchange="EUREX"
)
CONTRACTS = {symbol: catalog.find(symbol) for symbol in (FUTURE, COIN, OTHER_FUTURE)}
CONTRACTS[SPREAD] = catalog.SimContract(SPREAD, _SPREAD_PRODUCT)
CONTRACTS[EURO_FUTURE] = _EuroContract(EURO_FUTURE, _EURO_PRODUCT)


def currency_of(symbol):
    return "EUR" if symbol == EURO_FUTURE else "USD"


def price_of(symbol, ticks):
    return ticks * CONTRACTS[symbol].product.tick


def tick_value(symbol):
    return Decimal(str(CONTRACTS[symbol].product.tick_value))


class StillMarket(BaseMarket):
    """The last trade is at the bid, and the ask is a tick above it."""

    book_levels = 1
    earliest = 0

    def __init__(self, contract):
        self.contract = contract
        self.last = round(contract.product.typical_price / float(contract.product.tick))
        self.slip = 0
        """By how many ticks the market moves just before the next new order meets it."""
        self.is_thin = False
        """Whether a new order gets only a small part at once, and the rest a moment later."""
        self.has_old_book = False
        """Whether the quoted bid and ask are minutes old and far off, while the last is fresh."""

    def last_print(self, time):
        return Print(time, self.last, 0, self.last, self.last + 1)

    def stretch(self, after, now, wakes):
        return [self.last_print(now)], now

    def offers(self, trade, direction, time, *, resting):
        """Offer a small part first, so that most orders fill in two parts."""
        if not resting:
            self.last += self.slip
            self.slip = 0
        price = self.last + 1 if direction > 0 else self.last
        yield price, Decimal("0.1") if self.contract.symbol == COIN else Decimal(1)
        if resting or not self.is_thin:
            yield price, Decimal(1000)

    def history(self, interval, start, end, now):
        return iter(())


class _Quotes(Publisher):
    def __init__(self, market):
        self._market = market
        self._published = market.last

    def snapshot(self):
        wire = self._market.contract.wire
        last = self._market.last
        seconds = now_micros() / SECOND
        bid = last
        book_seconds = seconds
        if self._market.has_old_book:
            bid += _OLD_BOOK_TICKS
            book_seconds -= _OLD_BOOK_SECONDS
        return m.MarketDataSnapshot(
            BidPrice=wire(bid),
            AskPrice=wire(bid + 1),
            BidQuantity=1,
            AskQuantity=1,
            LastTradePrice=wire(last),
            LastTradeVolume=1,
            LastTradeDateTime=seconds,
            BidAskDateTime=book_seconds,
            TradingStatus=TradingStatus.OPEN.value,
        )

    def advance(self, now):
        if self._published == self._market.last:
            return []
        self._published = self._market.last
        return [self.snapshot()]

    def depth_snapshot(self, levels):
        return []

    def depth_updates(self, levels):
        return []


class StillSource(MarketSource):
    server_name = "ordinary days"
    greeting = ""
    exchanges = catalog.EXCHANGES

    def __init__(self):
        self.micros_ago = 0
        """How far back the clock is set, while the test makes the account's past."""
        self._markets = {symbol: StillMarket(each) for symbol, each in CONTRACTS.items()}

    def now(self):
        return now_micros() - self.micros_ago

    def contract(self, symbol):
        return CONTRACTS.get(symbol)

    def listed(self):
        return list(CONTRACTS.values())

    def market(self, symbol):
        return self._markets[symbol]

    def publisher(self, symbol, now):
        return _Quotes(self._markets[symbol])

    def ensure_started(self):
        pass

    def advance(self, is_congested):
        return ()
