"""Turns one market into snapshots and updates, for whoever subscribes."""

from collections.abc import Iterator
from typing import TypeVar

from msgspec.structs import replace

from dtccli.model.book import ASK, BID
from dtccli.model.records import Column
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import DepthUpdateType, FinalUpdateInBatch, TradingStatus
from dtccli.protocol.fields import Message
from dtccli.sim.market import Market, Print

_Days = TypeVar("_Days", int, Column)
BOOK_LEVELS = 40
Book = dict[tuple[int, int], tuple[int, int]]
"""Lots and orders by side and price."""


def open_interest(day: _Days) -> _Days:
    contracts: _Days = 2_000_000 + day % 97 * 1000
    return contracts


class Publisher:
    """Messages leave here with SymbolID 0; `addressed` gives them a subscriber's own."""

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
        self._open = int(today.open[0]) if opened else self._settlement
        self._high = int(today.high.max()) if opened else self._open
        self._low = int(today.low.min()) if opened else self._open
        self._lots, self._trades = int(today.volume.sum()), int(today.trades.sum())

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
        """The quote and trade updates since the last call."""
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
        price, side = self.contract.wire(trade.price), ASK if trade.bought else BID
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

    def _book(self, time: int, levels: int) -> Book:
        last = self.market.last_print(time)
        prices = [(BID, last.bid - step) for step in range(levels)]
        prices += [(ASK, last.ask + step) for step in range(levels)]
        return {(side, price): self.market.resting(price, time) for side, price in prices}

    def depth_snapshot(self, levels: int) -> list[Message]:
        book = self._book(self.time, levels)
        return [
            m.MarketDepthSnapshotLevel(
                Side=side,
                Price=self.contract.wire(price),
                Quantity=self.contract.size(lots),
                Level=position % levels + 1,
                IsFirstMessageInBatch=int(position == 0),
                IsLastMessageInBatch=int(position == len(book) - 1),
                DateTime=self.time // 1000 / 1000,
                NumOrders=orders,
            )
            for position, ((side, price), (lots, orders)) in enumerate(book.items())
        ]

    def depth_updates(self, levels: int) -> list[Message]:
        """One batch, for the step that `advance` last made."""
        before, after = (self._book(time, levels) for time in (self.previous_time, self.time))
        changes = [(key, (0, 0)) for key in before if key not in after]
        changes += [(key, entry) for key, entry in after.items() if before.get(key) != entry]
        kinds, marks = DepthUpdateType, FinalUpdateInBatch
        return [
            m.MarketDepthUpdateLevel(
                Side=side,
                Price=self.contract.wire(price),
                Quantity=self.contract.size(lots),
                UpdateType=(kinds.INSERT_UPDATE_LEVEL if lots else kinds.DELETE_LEVEL).value,
                DateTime=self.time // 1000 / 1000,
                NumOrders=orders,
                FinalUpdateInBatch=(
                    marks.TRUE
                    if nth == len(changes)
                    else marks.FALSE
                    if nth > 1
                    else marks.BEGIN_BATCH
                ).value,
            )
            for nth, ((side, price), (lots, orders)) in enumerate(changes, 1)
        ]


def addressed(messages: list[Message], symbol_id: int) -> list[Message]:
    return [replace(message, SymbolID=symbol_id) for message in messages]
