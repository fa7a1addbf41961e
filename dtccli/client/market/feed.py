"""A connection's market data: one subscription for each symbol, shared by all who watch it."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator

from dtccli.client.market.ticker import BURST_KINDS, HANDLERS, Ticker
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.requests import rejection
from dtccli.errors import DtcError, LinkError
from dtccli.model.instrument import Instrument
from dtccli.model.times import now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Burst
from dtccli.protocol.enums import FeedStatus, RequestAction
from dtccli.protocol.fields import Message

DROPPED = "the server dropped messages"
ALL_LEVELS = 0
"""As a number of depth levels, this asks for the whole book."""
_NO_ID = -1

_Key = tuple[str, str]
"""A subscription's symbol and exchange."""


class _Subscription:
    """What the server has been asked to send of one symbol, and how many watchers want it."""

    def __init__(self, ticker: Ticker, spelling: str, exchange: str) -> None:
        self.ticker = ticker
        self.spelling = spelling
        """The symbol as this server spells it."""
        self.exchange = exchange
        self.watchers = 0
        self.depth_watchers: Counter[int] = Counter()
        """How many watchers want each number of levels."""

    @property
    def key(self) -> _Key:
        return self.ticker.symbol, self.exchange

    @property
    def most_levels(self) -> int | None:
        """The depth that satisfies every watcher, or None if none wants depth."""
        wanted = [levels for levels, watchers in self.depth_watchers.items() if watchers > 0]
        if ALL_LEVELS in wanted:
            return ALL_LEVELS
        return max(wanted, default=None)

    @property
    def wants_depth(self) -> bool:
        return self.most_levels is not None

    def quote_request(self, action: RequestAction) -> Message:
        return m.MarketDataRequest(action, self.ticker.symbol_id, self.spelling, self.exchange)

    def depth_request(self, action: RequestAction) -> Message:
        symbol_id = self.ticker.symbol_id
        levels = self.most_levels or ALL_LEVELS
        return m.MarketDepthRequest(action, symbol_id, self.spelling, self.exchange, levels)


class Feed(Listener):
    """Subscribes to symbols, and hands each market message to its symbol's `Ticker`."""

    is_relay = False

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.lock = threading.RLock()
        self.available = True
        """False while the server says that its own feed is down."""
        self.after_batch: list[Callable[[], None]] = []
        """Called outside the lock, once the tickers have taken a batch."""
        self._subscriptions: dict[_Key, _Subscription] = {}
        self._by_id: dict[int, Ticker] = {}
        self._last_heard = now_micros()
        self._last_heartbeat = self._last_heard
        self._dropped = 0
        """The server's count of dropped messages, as of its last heartbeat."""
        self._column_readers = 0
        connection.listen(self)

    @property
    def quotes_need_depth(self) -> bool:
        """Whether the best bid and ask come only to those who subscribe to depth."""
        capabilities = self.connection.logon.capabilities
        return capabilities["depth_updates_best_bid_and_ask"] and capabilities["market_depth"]

    # Subscribing

    def acquire(self, instrument: Instrument, levels: int | None, exchange: str = "") -> Ticker:
        """Subscribe to quotes and trades, and unless `levels` is None, to depth."""
        capabilities = self.connection.logon.capabilities
        usual_exchange = self.connection.settings.exchange
        with self.lock:
            if not exchange or (instrument.symbol, usual_exchange) in self._subscriptions:
                exchange = usual_exchange
            if not instrument.is_stub:  # someone may have subscribed before it was defined
                self.on_late_definition(instrument, announce=False)
            subscription = self._subscriptions.get((instrument.symbol, exchange))
            if subscription is None:
                ticker = self._new_ticker(instrument, self.connection.next_id())
                spelling = self.connection.settings.spelling(instrument.symbol)
                subscription = _Subscription(ticker, spelling, exchange)
                if capabilities["market_data"]:
                    self._send(subscription.quote_request(RequestAction.SUBSCRIBE))
                self._subscriptions[subscription.key] = subscription
                self._by_id[ticker.symbol_id] = ticker
            subscription.watchers += 1
            if levels is not None:
                self._count_depth_watchers(subscription, levels, +1)
            return subscription.ticker

    def release(self, ticker: Ticker, levels: int | None) -> None:
        """Undo one `acquire`. The last watcher to leave unsubscribes."""
        with self.lock:
            [subscription] = (
                each for each in self._subscriptions.values() if each.ticker is ticker
            )
            if levels is not None:
                self._count_depth_watchers(subscription, levels, -1)
            subscription.watchers -= 1
            if not subscription.watchers:
                del self._subscriptions[subscription.key]
                del self._by_id[ticker.symbol_id]
                if not ticker.quote_error:
                    self._send(subscription.quote_request(RequestAction.UNSUBSCRIBE))

    def _new_ticker(self, instrument: Instrument, symbol_id: int) -> Ticker:
        from_book = self.connection.logon.capabilities["depth_updates_best_bid_and_ask"]
        return Ticker(instrument, symbol_id, quote_from_book=from_book)

    @contextlib.contextmanager
    def reading_columns(self) -> Iterator[None]:
        """Decode bursts as columns within this block, for the queues that take columns."""
        self._count_column_readers(+1)
        try:
            yield
        finally:
            self._count_column_readers(-1)

    def _count_column_readers(self, change: int) -> None:
        with self.lock:
            self._column_readers += change
            self.connection.in_bursts = BURST_KINDS if self._column_readers else ()

    def on_late_definition(self, instrument: Instrument, *, announce: bool = True) -> None:
        """Give a definition to the tickers that were started without one."""
        with self.lock:
            for subscription in self._subscriptions.values():
                ticker = subscription.ticker
                if ticker.symbol == instrument.symbol and ticker.instrument.is_stub:
                    self._rescale(subscription, instrument, announce)

    def _rescale(self, subscription: _Subscription, instrument: Instrument, announce: bool) -> None:
        ticker = subscription.ticker
        had_data = ticker.has_quote or ticker.has_book
        ticker.rescale(instrument)
        if not had_data:
            return
        if announce:
            self.connection.notify(f"{ticker.symbol} is now defined, and scaled from here on")
        # What the ticker held is gone, and only a new subscription brings a snapshot.
        self._send(subscription.quote_request(RequestAction.UNSUBSCRIBE))
        self._send(subscription.quote_request(RequestAction.SUBSCRIBE))
        self._restart_depth(subscription, subscribed=subscription.wants_depth)

    def _count_depth_watchers(self, subscription: _Subscription, levels: int, change: int) -> None:
        before = subscription.most_levels
        subscription.depth_watchers[levels] += change
        if subscription.most_levels != before:
            self._restart_depth(subscription, subscribed=before is not None)

    def _restart_depth(self, subscription: _Subscription, *, subscribed: bool) -> None:
        """Forget the book, and ask for it again if anyone wants it."""
        if subscribed:
            self._send(subscription.depth_request(RequestAction.UNSUBSCRIBE))
        subscription.ticker.forget_book()
        subscription.ticker.depth_error = None
        if subscription.wants_depth:
            self._send(subscription.depth_request(RequestAction.SUBSCRIBE))

    def _subscribe_again(self) -> None:
        for subscription in self._subscriptions.values():
            subscription.ticker.available = True
            subscription.ticker.quote_error = None
            self._send(subscription.quote_request(RequestAction.SUBSCRIBE))
            self._restart_depth(subscription, subscribed=False)

    def _send(self, request: Message) -> None:
        # Watchers learn of a lost link from the connection, and a new one subscribes again.
        with contextlib.suppress(LinkError):
            self.connection.send(request)

    # Receiving, on the connection's thread

    def on_messages(self, messages: list[Message]) -> None:
        now = time.monotonic()
        try:
            with self.lock:
                self._last_heard = now_micros()
                self._hand_out(messages, now)
                for ticker in self._by_id.values():
                    if ticker.heard_at == now:
                        ticker.settle()
        finally:
            self._finish_batch()

    def _hand_out(self, messages: list[Message], now: float) -> None:
        """Give each message to its ticker.

        Every market message passes through this loop, so a ticker is looked up only when the
        symbol differs from that of the message before.
        """
        handler_for = HANDLERS.get
        symbol_id = _NO_ID
        ticker = None
        for message in messages:
            handle = handler_for(type(message))
            if handle is None:
                self._on_other(message, now)
                symbol_id = _NO_ID  # the message may have changed what an id stands for
                ticker = None
                continue
            # Each type with a handler has a SymbolID, which mypy cannot tell from a lookup.
            if message.SymbolID != symbol_id:  # type: ignore[attr-defined]
                symbol_id = message.SymbolID  # type: ignore[attr-defined]
                ticker = self._by_id.get(symbol_id)
                if ticker is not None:
                    ticker.heard_at = now
            if ticker is not None:
                handle(ticker, message)

    def _on_other(self, message: Message, now: float) -> None:
        """Handle a message that is not a single update of one ticker."""
        if isinstance(message, Burst):
            from dtccli.client.market.bursts import apply_burst

            if not apply_burst(message.frames, self._by_id, now):
                self._hand_out(message.messages(), now)
        elif isinstance(message, m.MarketDataFeedStatus):
            self._on_feed_status(message)
        elif isinstance(message, m.Heartbeat):
            self._on_heartbeat(message.NumDroppedMessages)
        elif isinstance(message, m.MarketDataReject) and message.SymbolID in self._by_id:
            ticker = self._by_id[message.SymbolID]
            ticker.quote_error = rejection(f"market data for {ticker.symbol}", message.RejectText)
            ticker.open_gap(str(ticker.quote_error), self._last_heard)
        elif isinstance(message, m.MarketDepthReject) and message.SymbolID in self._by_id:
            ticker = self._by_id[message.SymbolID]
            ticker.depth_error = rejection(f"market depth for {ticker.symbol}", message.RejectText)

    def _on_heartbeat(self, dropped: int) -> None:
        """Report a gap if the server has dropped messages since its last heartbeat."""
        has_dropped_more = dropped and dropped != self._dropped
        since = self._last_heartbeat
        self._dropped = dropped
        self._last_heartbeat = now_micros()
        if has_dropped_more:
            for ticker in self._by_id.values():
                ticker.open_gap(DROPPED, since)
                ticker.close_gap()
            self._renew_books()

    def _renew_books(self) -> None:
        """Ask for every book again, since dropped messages may have left one wrong."""
        for subscription in self._subscriptions.values():
            if subscription.wants_depth:
                self._restart_depth(subscription, subscribed=True)

    def _on_feed_status(self, status: m.MarketDataFeedStatus) -> None:
        for ticker in self._by_id.values():
            ticker.on_feed_status(status)
        if status.Status == FeedStatus.UNAVAILABLE and self.available:
            self.available = False
            self.connection.notify("the server's market data feed is unavailable")
        elif status.Status == FeedStatus.AVAILABLE and not self.available:
            self.available = True
            if self.connection.logon.capabilities["resubscribe_when_feed_available"]:
                self._subscribe_again()

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        with self.lock:
            for ticker in self._by_id.values():
                ticker.open_gap(str(error), self._last_heard)
        self._finish_batch()

    def on_link_up(self) -> None:
        with self.lock:
            self.available = True
            self._subscribe_again()

    def _finish_batch(self) -> None:
        for callback in tuple(self.after_batch):
            callback()
