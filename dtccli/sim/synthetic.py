"""The synthetic market as a source, and its snapshots and updates."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from dtccli.model.book import ASK, BID
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import TradingStatus
from dtccli.protocol.fields import Message
from dtccli.sim import catalog, depth
from dtccli.sim.catalog import Contract
from dtccli.sim.market import Market, open_interest
from dtccli.sim.source import Move, Print, Publisher, Source


class Synthetic(Source):
    """It follows the clock that it is given, so nothing starts it or moves it on."""

    server_name = "dtc simulator (demo data)"
    greeting = "Connected to the simulator. Prices are synthetic and no order is real."
    exchanges = catalog.EXCHANGES

    def __init__(self, seed: int, pace: int, clock: Callable[[], int]) -> None:
        self._clock = clock
        self._open = lru_cache(1024)(lambda contract: Market(contract, seed, pace))
        self._find = lru_cache(1024)(catalog.find)

    def now(self) -> int:
        return self._clock()

    def contract(self, symbol: str) -> Contract | None:
        return self._find(symbol)

    def listed(self) -> list[Contract]:
        return catalog.listed()

    def market(self, symbol: str) -> Market:
        return self._open(self._find(symbol))

    def publisher(self, symbol: str, now: int) -> Publisher:
        return _Publisher(self.market(symbol), now)

    def on_subscription(self) -> None:
        pass

    def advance(self, is_congested: Callable[[], bool]) -> Iterable[Move]:
        return ()


class _Publisher(Publisher):
    def __init__(self, market: Market, now: int) -> None:
        self.market = market
        self.contract = market.contract
        self.time = self.previous_time = now
        self._touch = self._touch_after(market.last_print(now), now)
        self._start_session()

    def _start_session(self) -> None:
        self._day = self.time // DAY
        today = self.market.bars(self._day * DAY, self.time + 1)
        self._settlement = self.market.last_print(self._day * DAY - 1).price
        opened = today.rows > 0
        self._open: float = int(today.open[0]) if opened else self._settlement
        self._high: float = int(today.high.max()) if opened else self._open
        self._low: float = int(today.low.min()) if opened else self._open
        self._lots, self._trades = float(today.volume.sum()), int(today.trades.sum())

    def snapshot(self) -> Message:
        wire, size, last = self.contract.wire, self.contract.size, self.market.last_print(self.time)
        bid, bid_lots, ask, ask_lots = self._touch
        return m.MarketDataSnapshot(
            SessionSettlementPrice=wire(self._settlement),
            SessionOpenPrice=wire(self._open),
            SessionHighPrice=wire(self._high),
            SessionLowPrice=wire(self._low),
            SessionVolume=size(self._lots),
            SessionNumTrades=self._trades,
            OpenInterest=open_interest(self._day) if self.contract.month else 2**32 - 1,
            BidPrice=wire(bid),
            AskPrice=wire(ask),
            AskQuantity=size(ask_lots),
            BidQuantity=size(bid_lots),
            LastTradePrice=wire(last.price),
            LastTradeVolume=size(last.lots),
            LastTradeDateTime=last.time / SECOND,
            BidAskDateTime=self.time // 1000 / 1000,
            SessionSettlementDateTime=(self._day - 1) * 86_400,
            TradingSessionDate=self._day * 86_400,
            TradingStatus=TradingStatus.OPEN.value,
        )

    def advance(self, now: int) -> list[Message]:
        self.previous_time, self.time = self.time, max(now, self.time)
        updates: list[Message] = []
        for trade in self.market.prints(self.previous_time, self.time):
            updates += self._quote(trade, trade.time)
            updates += self._trade(trade)
        updates += self._quote(self.market.last_print(self.time), self.time)
        if self.time // DAY != self._day:
            self._start_session()
            updates.append(self.snapshot())
        return updates

    def _touch_after(self, trade: Print, time: int) -> tuple[int, int, int, int]:
        resting = self.market.resting
        return trade.bid, resting(trade.bid, time)[0], trade.ask, resting(trade.ask, time)[0]

    def _quote(self, trade: Print, time: int) -> Iterator[Message]:
        touch = self._touch_after(trade, time)
        if touch != self._touch:
            self._touch = bid, bid_lots, ask, ask_lots = touch
            wire, size = self.contract.wire, self.contract.size
            yield m.MarketDataUpdateBidAsk(
                0, wire(bid), size(bid_lots), wire(ask), size(ask_lots), time // SECOND
            )

    def _trade(self, trade: Print) -> Iterator[Message]:
        price, side = self.contract.wire(trade.price), ASK if trade.price == trade.ask else BID
        self._lots += trade.lots
        self._trades += 1
        yield m.MarketDataUpdateTrade(
            0, side, price, self.contract.size(trade.lots), trade.time / SECOND
        )
        if trade.price > self._high:
            self._high = trade.price
            yield m.MarketDataUpdateSessionHigh(0, price, self._day * 86_400)
        if trade.price < self._low:
            self._low = trade.price
            yield m.MarketDataUpdateSessionLow(0, price, self._day * 86_400)

    def _book(self, time: int, levels: int) -> depth.Levels:
        last, wire, size = self.market.last_print(time), self.contract.wire, self.contract.size
        prices = [(BID, last.bid - step) for step in range(levels)]
        prices += [(ASK, last.ask + step) for step in range(levels)]
        resting = ((side, price, *self.market.resting(price, time)) for side, price in prices)
        return {(side, wire(price)): (size(float(lots)), n) for side, price, lots, n in resting}

    def depth_snapshot(self, levels: int) -> list[Message]:
        return depth.snapshot_of(self._book(self.time, levels), self.time // 1000 * 1000)

    def depth_updates(self, levels: int) -> list[Message]:
        before, after = (self._book(time, levels) for time in (self.previous_time, self.time))
        return depth.batch_of(depth.differences(before, after), self.time // 1000 * 1000)
