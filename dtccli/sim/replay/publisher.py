"""A replayed market's snapshots and updates. It is asked after every event."""

import heapq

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


def _or_unset(price: float | None) -> float:
    return UNSET_F64 if price is None else price


class ReplayPublisher(Publisher):
    def __init__(self, market: ReplayedMarket) -> None:
        self._market = market
        self._event, self._touch, self._is_over = market.latest, market.touch, market.is_over
        self._range = self._day_range()
        self._book_changed = False
        self._shown: dict[int, depth.Levels] = {}
        """For each number of levels, the book that its subscribers have."""

    def _day_range(self) -> tuple[int, float, float] | None:
        totals = self._market.totals
        return (totals.day, totals.high, totals.low) if totals else None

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
        if (last := market.last) and (totals := market.totals):
            snapshot.LastTradePrice, snapshot.LastTradeVolume = last.price, last.size
            snapshot.LastTradeDateTime = last.time / SECOND
            snapshot.SessionOpenPrice = totals.open
            snapshot.SessionHighPrice, snapshot.SessionLowPrice = totals.high, totals.low
            snapshot.SessionVolume = round(totals.volume, 9)
            snapshot.SessionNumTrades = totals.trades
            snapshot.TradingSessionDate = max(totals.day, 0) * DAY // SECOND
        return snapshot

    def advance(self, now: int) -> list[Message]:
        market, updates = self._market, list[Message]()
        event = None if market.latest is self._event else market.latest
        self._event, moved = market.latest, market.touch != self._touch
        self._book_changed = isinstance(event, ReplayBatch) if market.has_depth else moved
        if moved:
            self._touch = bid, bid_size, ask, ask_size = market.touch
            quote = _or_unset(bid), bid_size, _or_unset(ask), ask_size
            updates.append(m.MarketDataUpdateBidAsk(0, *quote, market.quote_time // SECOND))
        if isinstance(event, ReplayTrade):
            time = event.time / SECOND
            updates.append(m.MarketDataUpdateTrade(0, event.side, event.price, event.size, time))
            updates += self._session_updates()
        if market.is_over and not self._is_over:
            self._is_over = True
            updates.append(m.TradingSymbolStatus(0, TradingStatus.CLOSE.value))
        return updates

    def _session_updates(self) -> list[Message]:
        before, self._range = self._range, self._day_range()
        if self._range is None or self._range == before:
            return []
        day, high, low = self._range
        if before is None or day != before[0]:
            return [self.snapshot()]
        if high != before[1]:
            return [m.MarketDataUpdateSessionHigh(0, high, day * DAY // SECOND)]
        return [m.MarketDataUpdateSessionLow(0, low, day * DAY // SECOND)]

    def _book(self, levels: int) -> depth.Levels:
        """Data without depth has a book of its quote, so that a ladder can be traded on."""
        market = self._market
        if not market.has_depth:
            bid, bid_size, ask, ask_size = market.touch
            touch = (BID, bid, bid_size), (ASK, ask, ask_size)
            return {(side, price): (size, 0) for side, price, size in touch if price is not None}
        return {
            (side, price): market.book.sides[side][price]
            for side, best in ((BID, heapq.nlargest), (ASK, heapq.nsmallest))
            for price in best(levels, market.book.sides[side])
        }

    @property
    def _book_time(self) -> int:
        return self._market.book_time if self._market.has_depth else self._market.quote_time

    def depth_snapshot(self, levels: int) -> list[Message]:
        self._shown[levels] = self._book(levels)
        return depth.snapshot_of(self._shown[levels], self._book_time)

    def depth_updates(self, levels: int) -> list[Message]:
        if not self._book_changed:
            return []
        batch, sides = self._event, self._market.book.sides
        if isinstance(batch, ReplayBatch) and any(each.action == CLEAR for each in batch.levels):
            return self.depth_snapshot(levels)
        if isinstance(batch, ReplayBatch) and levels == self._market.book_levels:
            # The whole book is shown, so a deep one need not be sorted and compared.
            places = [(each.side, each.price) for each in batch.levels if each.side]
            changes = [((side, price), sides[side].get(price)) for side, price in places]
        else:
            before, self._shown[levels] = self._shown[levels], self._book(levels)
            changes = depth.differences(before, self._shown[levels])
        return depth.batch_of(changes, self._book_time)
