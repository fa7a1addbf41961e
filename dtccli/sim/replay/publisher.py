"""Turns a replayed market into snapshots and updates. It is asked after every event."""

import heapq
from typing import NamedTuple

from dtccli.model.book import ASK, BID
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import TradingStatus
from dtccli.protocol.fields import UNSET_F64, Message
from dtccli.sim import depth
from dtccli.sim.replay.columns import CLEAR
from dtccli.sim.replay.events import ReplayBatch, ReplayTrade
from dtccli.sim.replay.market import ReplayedMarket
from dtccli.sim.source import Publisher


class _DayRange(NamedTuple):
    day: int
    high: float
    low: float


def _or_unset(price: float | None) -> float:
    return UNSET_F64 if price is None else price


class ReplayPublisher(Publisher):
    def __init__(self, market: ReplayedMarket, *, exact_quote_times: bool) -> None:
        """`exact_quote_times` takes a newer message, which not every client or encoding has."""
        self._market = market
        self._has_exact_quote_times = exact_quote_times
        # These four are what the subscribers last heard.
        self._event = market.latest_event
        self._touch = market.touch
        self._is_over = market.is_over
        self._range = self._day_range()
        self._book_changed = False
        self._shown: dict[int, depth.Levels] = {}
        """For each number of levels, the book that its subscribers have."""

    def _day_range(self) -> _DayRange | None:
        totals = self._market.totals
        return _DayRange(totals.day, totals.high, totals.low) if totals else None

    def snapshot(self) -> Message:
        market = self._market
        bid, bid_size, ask, ask_size = market.touch
        status = TradingStatus.CLOSE if market.is_over else TradingStatus.OPEN
        snapshot = m.MarketDataSnapshot(
            BidPrice=_or_unset(bid),
            AskPrice=_or_unset(ask),
            BidQuantity=bid_size or UNSET_F64,
            AskQuantity=ask_size or UNSET_F64,
            BidAskDateTime=market.quote_time / SECOND,
            SessionVolume=0.0,
            TradingStatus=status.value,
        )
        last = market.last_trade
        totals = market.totals
        if last and totals:
            snapshot.LastTradePrice = last.price
            snapshot.LastTradeVolume = last.size
            snapshot.LastTradeDateTime = last.time / SECOND
            snapshot.SessionOpenPrice = totals.open
            snapshot.SessionHighPrice = totals.high
            snapshot.SessionLowPrice = totals.low
            snapshot.SessionVolume = round(totals.volume, 9)
            snapshot.SessionNumTrades = totals.trades
            snapshot.TradingSessionDate = max(totals.day, 0) * DAY // SECOND
        return snapshot

    def advance(self, now: int) -> list[Message]:
        market = self._market
        event = None if market.latest_event is self._event else market.latest_event
        has_new_quote = market.touch != self._touch
        self._event = market.latest_event
        self._book_changed = isinstance(event, ReplayBatch) if market.has_depth else has_new_quote
        updates: list[Message] = []
        if has_new_quote:
            self._touch = market.touch
            updates.append(self._quote_update())
        if isinstance(event, ReplayTrade):
            time = event.time / SECOND
            updates.append(m.MarketDataUpdateTrade(0, event.side, event.price, event.size, time))
            updates += self._session_updates()
        if market.is_over and not self._is_over:
            self._is_over = True
            updates.append(m.TradingSymbolStatus(0, TradingStatus.CLOSE.value))
        return updates

    def _quote_update(self) -> Message:
        touch = self._market.touch
        prices_and_sizes = (
            _or_unset(touch.bid),
            touch.bid_size,
            _or_unset(touch.ask),
            touch.ask_size,
        )
        micros = self._market.quote_time
        if self._has_exact_quote_times:
            return m.MarketDataUpdateBidAskV2(0, *prices_and_sizes, micros)
        return m.MarketDataUpdateBidAsk(0, *prices_and_sizes, micros // SECOND)

    def _session_updates(self) -> list[Message]:
        """Report a new high or low. A new day gets a whole snapshot."""
        before = self._range
        after = self._day_range()
        self._range = after
        if after is None or after == before:
            return []
        if before is None or after.day != before.day:
            return [self.snapshot()]
        date = after.day * DAY // SECOND
        if after.high != before.high:
            return [m.MarketDataUpdateSessionHigh(0, after.high, date)]
        return [m.MarketDataUpdateSessionLow(0, after.low, date)]

    def _book(self, levels: int) -> depth.Levels:
        if not self._market.has_depth:
            return self._book_of_quote()
        bids = self._market.book.sides[BID]
        asks = self._market.book.sides[ASK]
        book: depth.Levels = {(BID, price): bids[price] for price in heapq.nlargest(levels, bids)}
        book |= {(ASK, price): asks[price] for price in heapq.nsmallest(levels, asks)}
        return book

    def _book_of_quote(self) -> depth.Levels:
        """Make a book of the quote, so that a ladder can trade on data that has no depth."""
        touch = self._market.touch
        book: depth.Levels = {}
        if touch.bid is not None:
            book[BID, touch.bid] = (touch.bid_size, 0)
        if touch.ask is not None:
            book[ASK, touch.ask] = (touch.ask_size, 0)
        return book

    @property
    def _book_time(self) -> int:
        return self._market.book_time if self._market.has_depth else self._market.quote_time

    def depth_snapshot(self, levels: int) -> list[Message]:
        self._shown[levels] = self._book(levels)
        return depth.snapshot_of(self._shown[levels], self._book_time)

    def depth_updates(self, levels: int) -> list[Message]:
        if not self._book_changed:
            return []
        batch = self._event
        sides = self._market.book.sides
        if isinstance(batch, ReplayBatch) and any(each.action == CLEAR for each in batch.levels):
            return self.depth_snapshot(levels)
        if isinstance(batch, ReplayBatch) and levels == self._market.book_levels:
            # The whole book is shown, so a deep one need not be sorted and compared.
            places = [(each.side, each.price) for each in batch.levels if each.side]
            changes = [((side, price), sides[side].get(price)) for side, price in places]
        else:
            before = self._shown[levels]
            self._shown[levels] = self._book(levels)
            changes = depth.differences(before, self._shown[levels])
        return depth.batch_of(changes, self._book_time)
