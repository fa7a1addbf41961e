"""Keeps one symbol's live quote, book and trades, whichever variant of a message the server sends.

The handlers here apply one message at a time. For speed, the `bursts` module applies many at once
(a "burst") as numpy columns, and must give the same result.
"""

from collections import deque
from collections.abc import Callable
from copy import copy
from enum import IntEnum
from typing import Any, Protocol, get_args

from dtccli.client.session.wirevalues import Converted, name_of, recent_micros
from dtccli.errors import DtcError, ProtocolError
from dtccli.model.book import ASK, BID, MAX_BATCH, Book
from dtccli.model.instrument import Instrument
from dtccli.model.market import BookChange, Depth, Gap, Quote, Trade
from dtccli.model.prices import without_float32_noise
from dtccli.model.times import SECOND, from_micros, now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import (
    DepthUpdateType,
    FeedStatus,
    FinalUpdateInBatch,
    TradeCondition,
    TradingStatus,
)
from dtccli.protocol.fields import UNSET_U32, Message

TAPE_LENGTH = 500
_MOST_WAITING = 1000
"""With more depth updates waiting than this, no burst is used: it would encode them all again."""
_UNSET_I32 = 2**31 - 1
_AGGRESSOR = {BID: "sell", ASK: "buy"}
_SIDE_NAMES = {BID: "bid", ASK: "ask"}
# Plain ints: an enum lookup costs more than the rest of a depth update.
DELETE = DepthUpdateType.DELETE_LEVEL.value
NOT_LAST = TradeCondition.NON_LAST_UPDATE_EQUITY_TRADE.value
_FIRST = FinalUpdateInBatch.BEGIN_BATCH.value
MORE_FOLLOW = (FinalUpdateInBatch.FALSE.value, _FIRST)

MarketEvent = Quote | Trade | Depth | BookChange | Gap
TradeUpdate = (
    m.MarketDataUpdateTrade
    | m.MarketDataUpdateTradeCompact
    | m.MarketDataUpdateTradeNoTimestamp
    | m.MarketDataUpdateTradeWithUnbundledIndicator
    | m.MarketDataUpdateTradeWithUnbundledIndicator2
    | m.MarketDataUpdateTradeV2
)
BidAskUpdate = (
    m.MarketDataUpdateBidAsk
    | m.MarketDataUpdateBidAskCompact
    | m.MarketDataUpdateBidAskNoTimeStamp
    | m.MarketDataUpdateBidAskFloatWithMicroseconds
    | m.MarketDataUpdateBidAskV2
)
SessionPrice = (
    m.MarketDataUpdateSessionOpen
    | m.MarketDataUpdateSessionHigh
    | m.MarketDataUpdateSessionLow
    | m.MarketDataUpdateSessionSettlement
)
Figure = SessionPrice | m.MarketDataUpdateSessionVolume | m.MarketDataUpdateOpenInterest
DepthUpdate = (
    m.MarketDepthUpdateLevel
    | m.MarketDepthUpdateLevelV2
    | m.MarketDepthUpdateLevelFloatWithMilliseconds
    | m.MarketDepthUpdateLevelNoTimestamp
)
DepthLevel = m.MarketDepthSnapshotLevel | m.MarketDepthSnapshotLevelFloat

TRADE_KINDS = get_args(TradeUpdate)
BID_ASK_KINDS = get_args(BidAskUpdate)
FIGURE_KINDS = get_args(Figure)
DEPTH_KINDS = get_args(DepthUpdate)
_UNUSED_KINDS = (m.MarketDataUpdateSessionNumTrades, m.MarketDataUpdateTradingSessionDate)
BURST_KINDS = (*TRADE_KINDS, *BID_ASK_KINDS, *FIGURE_KINDS, *DEPTH_KINDS, *_UNUSED_KINDS)
"""The messages that a burst may mix. Any other, such as a snapshot, comes between two bursts."""


class QuoteCause(IntEnum):
    """Says which sort of message changed a quote."""

    TRADE = 0
    BID_ASK = 1
    FIGURE = 2


class Sink(Protocol):
    """Receives a ticker's events. `levels` limits the depth of the books that it is given."""

    levels: int | None

    def offer(self, event: MarketEvent) -> None: ...


class Ticker:
    """Holds one symbol's quote, book and latest trades, and offers each change to its sinks.

    The connection's thread writes it, so read it under the feed's lock. In the names here, the
    "touch" is the best bid and ask, with their sizes.
    """

    # With 30 attributes or more in its dictionary, CPython reads every one more slowly.
    __slots__ = ("__dict__", "_touch_micros", "last_micros", "quote", "trade_stamp", "trade_time")

    def __init__(self, instrument: Instrument, symbol_id: int, *, quote_from_book: bool) -> None:
        self.instrument = instrument
        self.symbol = instrument.symbol
        self.symbol_id = symbol_id
        self.quote = Quote(self.symbol)
        self.book = Book()
        self.tape: deque[Trade] = deque(maxlen=TAPE_LENGTH)
        self.has_quote = False
        self.has_book = False
        self.available = True
        self.trading_status: str | None = None
        self.quote_error: DtcError | None = None
        self.depth_error: DtcError | None = None
        self.heard_at = 0.0
        """The monotonic time of its latest message."""
        self.sinks: dict[type, list[Sink]] = {
            kind: [] for kind in (Quote, Trade, Depth, BookChange, Gap)
        }
        # The same lists again, to save a lookup for every message.
        self._quote_sinks = self.sinks[Quote]
        self._trade_sinks = self.sinks[Trade]
        self._depth_sinks = self.sinks[Depth]
        self._change_sinks = self.sinks[BookChange]
        self._quote_from_book = quote_from_book
        self.prices = Converted(instrument.from_wire)
        self.sizes = Converted(without_float32_noise)
        self.trade_time = 0
        """The time of the latest trade, in microseconds."""
        self._quote_time = 0
        """The latest time that the server gave a bid and ask, in microseconds."""
        self.last_micros = 0
        """When the last price traded. The quote's own time is that of its latest change."""
        self._touch_micros = 0
        """When the bid and ask were last known to hold, even if the server gave no time."""
        self.depth_micros = 0
        self.trade_stamp: float = 0
        """`trade_time` as it came on the wire, so that a repeat need not be converted."""
        self.waiting_updates: list[DepthUpdate] = []
        """The depth updates that wait for `settle`."""
        self._gets_snapshots = False
        """Whether this server has been seen to begin a book with a snapshot."""
        self._gap: tuple[int, str] | None = None
        """The start of the open gap, and its reason."""

    def depth(self, levels: int | None) -> Depth:
        bids = self.book.top(BID, levels)
        asks = self.book.top(ASK, levels)
        return Depth(self.symbol, self.depth_micros, bids, asks)

    @property
    def price_times(self) -> dict[str, int]:
        """When the bid, the ask and the last were each known to hold, in microseconds.

        A price that came with no time gets the last time that the server gave. If the server has
        given none, it gets the time of its arrival.
        """
        touch = self._touch_micros  # DTC sends the bid and the ask together
        if self._quote_from_book and self.has_book:
            touch = max(touch, self.depth_micros)
        return {"bid": touch, "ask": touch, "last": self.last_micros}

    @property
    def in_gap(self) -> bool:
        return self._gap is not None

    def open_gap(self, reason: str, last_heard: int) -> None:
        """Note that data is being missed, from the time when the server was last heard."""
        if self._gap is None and (self.has_quote or self.has_book):
            # Trades carry the server's clock, so the gap starts at the earlier of the two clocks.
            start = min(self.trade_time or last_heard, last_heard)
            self._gap = start, reason

    def close_gap(self) -> None:
        """End the open gap, if there is one, and offer it to the sinks."""
        if self._gap:
            start, reason = self._gap
            self._gap = None
            end = max(now_micros(), self.trade_time)
            gap = Gap(self.symbol, from_micros(start), from_micros(end), reason)
            for sink in self.sinks[Gap]:
                sink.offer(gap)

    def rescale(self, instrument: Instrument) -> None:
        """Take a late definition, and forget all prices, which may be on the wrong scale."""
        self.instrument = instrument
        self.prices = Converted(instrument.from_wire)
        self.quote = Quote(self.symbol)
        self.has_quote = False
        self.tape.clear()
        self.forget_book()

    def start_over(self, instrument: Instrument) -> None:
        """Forget the prices and the errors, since a relay has announced the symbol anew."""
        self.rescale(instrument)
        self.quote_error = None
        self.depth_error = None
        self._gets_snapshots = False

    def forget_book(self) -> None:
        self.waiting_updates.clear()
        self.book = Book()
        self.book.begin_snapshot()
        self.has_book = False

    # Quotes and trades

    def _publish_quote(self) -> None:
        self.has_quote = True
        if self._gap and self.available:
            self.close_gap()
        for sink in self._quote_sinks:
            sink.offer(copy(self.quote))

    def on_snapshot(self, snapshot: m.MarketDataSnapshot) -> None:
        self.trade_stamp = 0
        self.trade_time = recent_micros(snapshot.LastTradeDateTime)
        self._quote_time = recent_micros(snapshot.BidAskDateTime)
        self.quote = Quote(self.symbol, max(self.trade_time, self._quote_time))
        self.last_micros = self.trade_time or self.quote.micros or now_micros()
        self._touch_micros = self._quote_time or self.quote.micros or now_micros()
        self._set_touch(snapshot)
        self._set_last_and_session(snapshot)
        self.trading_status = name_of(TradingStatus, snapshot.TradingStatus) or self.trading_status
        self._take_touch_from_book()
        self._publish_quote()

    def _set_last_and_session(self, snapshot: m.MarketDataSnapshot) -> None:
        """Copy those of a snapshot's figures that the server really has.

        Zero is a real price for a spread, but with nothing to go with it, it means no data.
        """
        quote = self.quote
        last_size = self.sizes[snapshot.LastTradeVolume]
        if snapshot.LastTradePrice or last_size:
            quote.last = self.prices[snapshot.LastTradePrice]
            quote.last_size = last_size
        session_open = self.prices[snapshot.SessionOpenPrice]
        session_high = self.prices[snapshot.SessionHighPrice]
        session_low = self.prices[snapshot.SessionLowPrice]
        if session_open or session_high or session_low or quote.last == 0:
            quote.open = session_open
            quote.high = session_high
            quote.low = session_low
        if snapshot.SessionSettlementPrice or snapshot.SessionSettlementDateTime:
            quote.settlement = self.prices[snapshot.SessionSettlementPrice]
        if any(price is not None for price in (quote.bid, quote.ask, quote.last, quote.settlement)):
            quote.volume = self.sizes[snapshot.SessionVolume]
            quote.open_interest = _count(snapshot.OpenInterest)

    def on_bid_ask(self, update: BidAskUpdate) -> None:
        micros = recent_micros(getattr(update, "DateTime", 0))
        self._touch_micros = micros or max(self.quote.micros, self._quote_time) or now_micros()
        self._quote_time = micros or self._quote_time
        # Some variants give only whole seconds, so a step back of under a second is ignored.
        if self._quote_time and not 0 <= self.quote.micros - self._quote_time < SECOND:
            self.quote.micros = self._quote_time
        self._set_touch(update)
        self._publish_quote()

    def _set_touch(self, update: BidAskUpdate | m.MarketDataSnapshot) -> None:
        quote = self.quote
        quote.bid, quote.bid_size = self._price_and_size(update.BidPrice, update.BidQuantity)
        quote.ask, quote.ask_size = self._price_and_size(update.AskPrice, update.AskQuantity)

    def _price_and_size(self, wire: float, quantity: float) -> tuple[float | None, float | None]:
        """Convert a bid or an ask. A price of 0 with no size means that there is none."""
        price = self.prices[wire]
        size = self.sizes[quantity]
        if price is None or not (price or size):
            return None, None
        return price, size

    def on_trade(self, update: TradeUpdate) -> None:
        """Apply one trade. `bursts` does the same for many, so change the two together.

        This runs for every trade, so it is not split into further calls.
        """
        price = self.prices[update.Price]
        if price is None:
            return
        size = self.sizes[update.Volume]
        quote = self.quote
        stamp = getattr(update, "DateTime", 0)  # not every variant has a time
        if stamp != self.trade_stamp and stamp:
            self.trade_stamp = stamp
            self.trade_time = recent_micros(stamp) or self.trade_time
        micros = self.trade_time or quote.micros
        self.trade_time = micros
        quote.micros = micros
        if size and quote.volume is not None:
            quote.volume = with_volume(quote.volume, size)
        if not getattr(update, "TradeCondition", 0) & NOT_LAST:
            quote.last = price
            quote.last_size = size
            self.last_micros = micros or now_micros()
            if quote.high is not None and price > quote.high:
                quote.high = price
            if quote.low is not None and price < quote.low:
                quote.low = price
        trade = Trade(self.symbol, micros, price, size, _AGGRESSOR.get(update.AtBidOrAsk))
        self.tape.append(trade)
        self._publish_quote()
        for sink in self._trade_sinks:
            sink.offer(trade)

    def on_last_trade(self, update: m.MarketDataUpdateLastTradeSnapshot) -> None:
        quote = self.quote
        if update.LastTradePrice or update.LastTradeVolume:
            quote.last = self.prices[update.LastTradePrice]
            quote.last_size = self.sizes[update.LastTradeVolume]
            micros = recent_micros(update.LastTradeDateTime)
            quote.micros = max(quote.micros, micros)
            self.last_micros = micros or quote.micros or now_micros()
            self._publish_quote()

    def on_figure(self, update: Figure) -> None:
        self.set_figure(update)
        self._publish_quote()

    def set_figure(self, update: Figure) -> None:
        if isinstance(update, m.MarketDataUpdateSessionVolume):
            self.quote.volume = self.sizes[update.Volume]
        elif isinstance(update, m.MarketDataUpdateOpenInterest):
            self.quote.open_interest = _count(update.OpenInterest)
        else:
            setattr(self.quote, _SESSION_PRICES[type(update)], self.prices[update.Price])

    def on_trading_status(self, update: m.TradingSymbolStatus) -> None:
        self.trading_status = name_of(TradingStatus, update.Status)

    def on_feed_status(self, update: m.MarketDataFeedSymbolStatus | m.MarketDataFeedStatus) -> None:
        self.settle()  # first, or older depth updates would close the gap that opens below
        if update.Status == FeedStatus.UNAVAILABLE:
            self.available = False
            self.open_gap("the server's feed was unavailable", now_micros() - SECOND)
        elif update.Status == FeedStatus.AVAILABLE:
            self.available = True

    # For `bursts`, which tells the sinks itself. Change these together with the handlers above.

    def advance_times(self, causes: list[int], stamps: list[int]) -> list[int]:
        """Move the times on as the handlers do, and return the quote's time after each message.

        `causes` has a `QuoteCause` for each, and `stamps` its time in microseconds, or 0.
        """
        # This runs for every trade and quote, hence the locals.
        bid_ask = QuoteCause.BID_ASK.value
        trade = QuoteCause.TRADE.value
        micros = self.quote.micros
        trade_time = self.trade_time
        quote_time = self._quote_time
        touch_micros = self._touch_micros
        times = []
        for cause, stamp in zip(causes, stamps, strict=True):
            if cause == bid_ask:
                touch_micros = stamp or max(micros, quote_time) or now_micros()
                quote_time = stamp or quote_time
                if quote_time and not 0 <= micros - quote_time < SECOND:
                    micros = quote_time
            elif cause == trade:
                trade_time = stamp or trade_time or micros
                micros = trade_time
            times.append(micros)
        self.quote.micros = micros
        self.trade_time = trade_time
        self.trade_stamp = 0
        self._quote_time = quote_time
        self._touch_micros = touch_micros
        return times

    @property
    def book_takes_columns(self) -> bool:
        """Whether a burst may apply this symbol's depth updates all at once.

        It may not during a snapshot, or if someone needs the book after each batch.
        """
        awaits_snapshot = self.book.replacing or self.book.staged
        needs_every_book = self._depth_sinks or self._quote_from_book
        has_long_batch = len(self.waiting_updates) > _MOST_WAITING
        return not (awaits_snapshot or needs_every_book or has_long_batch)

    # Depth

    def on_depth_update(self, update: DepthUpdate) -> None:
        """Hold an update for `settle`, which runs at once only if someone wants every batch.

        This is the hottest path. Otherwise the feed settles once for all that it has read.
        """
        self.waiting_updates.append(update)
        wants_every_batch = self._depth_sinks or self._change_sinks or self._quote_from_book
        if wants_every_batch and update.FinalUpdateInBatch not in MORE_FOLLOW:
            self.settle()

    def settle(self) -> None:
        """Apply the whole batches that wait. Of several updates to a level, the last counts."""
        updates = self._take_whole_batches()
        if not updates:
            return
        if self._gets_snapshots and not self.has_book:
            return  # they were on their way before we asked for the book again
        for update in reversed(updates):
            if stamp := getattr(update, "DateTime", 0):
                self.depth_micros = recent_micros(stamp)
                break
        prices = self.prices
        latest = {(update.Side, prices[update.Price]): update for update in updates}
        for (side, price), update in latest.items():
            self._stage(side, price, None if update.UpdateType == DELETE else update)
        self._end_batch()

    def _take_whole_batches(self) -> list[DepthUpdate]:
        """Remove and return the waiting updates, except those of a batch that has yet to end."""
        updates = self.waiting_updates
        end = len(updates)
        while end and updates[end - 1].FinalUpdateInBatch in MORE_FOLLOW:
            end -= 1
        if len(updates) - end > MAX_BATCH:
            raise ProtocolError(f"a depth batch ran past {MAX_BATCH} updates")
        if not end:
            return []
        self.waiting_updates = updates[end:]
        return updates[:end]

    def _stage(
        self, side: int, price: float | None, update: DepthUpdate | DepthLevel | None
    ) -> None:
        """Stage a level for the end of its batch. With no update, or no size, it is deleted."""
        if price is not None and side in _SIDE_NAMES:
            if update is None or (size := self.sizes[update.Quantity]) is None:
                self.book.stage(side, price, None)
            else:
                self.book.stage(side, price, (size, update.NumOrders))

    def on_depth_level(self, level: m.MarketDepthSnapshotLevel) -> None:
        self.settle()
        if level.DateTime:
            self.depth_micros = recent_micros(level.DateTime)
        self._snapshot_level(level, level.IsFirstMessageInBatch, level.IsLastMessageInBatch)

    def on_float_depth_level(self, level: m.MarketDepthSnapshotLevelFloat) -> None:
        # A snapshot of one message, as of an empty book, can only be marked as final.
        self.settle()
        is_first = level.FinalUpdateInBatch == _FIRST or not self.book.replacing
        is_last = level.FinalUpdateInBatch not in MORE_FOLLOW
        self._snapshot_level(level, is_first, is_last)

    def _snapshot_level(self, level: DepthLevel, is_first: int, is_last: int) -> None:
        if is_first:
            self.waiting_updates.clear()
            self.book.begin_snapshot()
        if level.Price or level.Quantity:
            self._stage(level.Side, self.prices[level.Price], level)
        if is_last:
            self._gets_snapshots = True
            self._end_batch()

    def _end_batch(self) -> None:
        for sink in self._change_sinks:
            for change in self._changes():
                sink.offer(change)
        self.book.commit()
        self.has_book = True
        if self._gap and self.available and not self.has_quote:
            self.close_gap()
        if self._quote_from_book and self._take_touch_from_book():
            self.quote.micros = self.depth_micros or self.quote.micros
            self._touch_micros = self.quote.micros or now_micros()
            self._publish_quote()
        for sink in self._depth_sinks:
            sink.offer(self.depth(sink.levels))

    def _changes(self) -> list[BookChange]:
        """Describe the staged batch as events."""
        symbol = self.symbol
        micros = self.depth_micros
        changes = [BookChange(symbol, micros, "clear")] if self.book.replacing else []
        for side, price, entry in self.book.staged:
            name = _SIDE_NAMES[side]
            if entry:
                size, orders = entry
                changes.append(BookChange(symbol, micros, "set", name, price, size, orders or None))
            else:
                changes.append(BookChange(symbol, micros, "delete", name, price, None, None))
        for change in changes[:-1]:
            change.ends_batch = False
        return changes

    def _take_touch_from_book(self) -> bool:
        """Copy the book's best bid and ask into the quote, and tell whether that changed it.

        Only servers that log on with MarketDepthUpdatesBestBidAndAsk need this.
        """
        if not (self._quote_from_book and self.has_book):
            return False
        quote = self.quote
        bids = self.book.sides[BID]
        asks = self.book.sides[ASK]
        before = quote.bid, quote.bid_size, quote.ask, quote.ask_size
        quote.bid = max(bids, default=None)
        quote.ask = min(asks, default=None)
        quote.bid_size = None if quote.bid is None else bids[quote.bid][0]
        quote.ask_size = None if quote.ask is None else asks[quote.ask][0]
        return before != (quote.bid, quote.bid_size, quote.ask, quote.ask_size)


def with_volume(volume: float, size: float) -> float:
    """Add a trade's size to a volume, without the noise that sums of fractions gather."""
    total = volume + size
    return total if total.is_integer() else round(total, 9)


def _count(value: int) -> int | None:
    return value if 0 <= value < UNSET_U32 and value != _UNSET_I32 else None


_SESSION_PRICES: dict[type, str] = {
    m.MarketDataUpdateSessionOpen: "open",
    m.MarketDataUpdateSessionHigh: "high",
    m.MarketDataUpdateSessionLow: "low",
    m.MarketDataUpdateSessionSettlement: "settlement",
}

HANDLERS: dict[type[Message], Callable[[Ticker, Any], None]] = {
    m.MarketDataSnapshot: Ticker.on_snapshot,
    **dict.fromkeys(TRADE_KINDS, Ticker.on_trade),
    m.MarketDataUpdateLastTradeSnapshot: Ticker.on_last_trade,
    **dict.fromkeys(BID_ASK_KINDS, Ticker.on_bid_ask),
    m.TradingSymbolStatus: Ticker.on_trading_status,
    m.MarketDataFeedSymbolStatus: Ticker.on_feed_status,
    m.MarketDepthSnapshotLevel: Ticker.on_depth_level,
    m.MarketDepthSnapshotLevelFloat: Ticker.on_float_depth_level,
    **dict.fromkeys(DEPTH_KINDS, Ticker.on_depth_update),
    **dict.fromkeys(FIGURE_KINDS, Ticker.on_figure),
}
