"""The connection's market data: one subscription a symbol, shared by all who watch it."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import get_args

from dtccli.client.market.ticker import HANDLERS, Ticker, TradeUpdate
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.requests import rejection
from dtccli.errors import DtcError, LinkError
from dtccli.model.instrument import Instrument
from dtccli.model.times import now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Frames
from dtccli.protocol.enums import FeedStatus, RequestAction
from dtccli.protocol.fields import Message

DROPPED = "the server dropped messages"


class _Subscription:
    def __init__(self, ticker: Ticker, symbol: str, exchange: str) -> None:
        self.ticker = ticker
        self.symbol = symbol
        """As this server spells it."""
        self.exchange = exchange
        self.watchers = 0
        self.levels: Counter[int] = Counter()
        """How many watchers want each depth; 0 stands for every level."""

    @property
    def most_levels(self) -> int | None:
        wanted = list(+self.levels)
        return None if not wanted else 0 if 0 in wanted else max(wanted)

    def quote_request(self, action: RequestAction) -> Message:
        ticker = self.ticker
        return m.MarketDataRequest(action, ticker.symbol_id, self.symbol, self.exchange)

    def depth_request(self, action: RequestAction) -> Message:
        ticker, levels = self.ticker, self.most_levels or 0
        return m.MarketDepthRequest(action, ticker.symbol_id, self.symbol, self.exchange, levels)


class Feed(Listener):
    is_relay = False

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.lock = threading.RLock()
        self.available = True
        self.after_batch: list[Callable[[], None]] = []
        """Called outside the lock, once the tickers have taken a batch."""
        self._subscriptions: dict[tuple[str, str], _Subscription] = {}
        self._by_id: dict[int, Ticker] = {}
        self._last_heard = self._last_heartbeat = now_micros()
        self._dropped = self._wanting_runs = 0
        connection.listen(self)

    def acquire(self, instrument: Instrument, levels: int | None, exchange: str = "") -> Ticker:
        """Subscribe to quotes and trades, and unless `levels` is None, to depth."""
        capabilities = self.connection.logon.capabilities
        key = instrument.symbol, self.connection.settings.exchange
        with self.lock:
            key = key if key in self._subscriptions else (key[0], exchange or key[1])
            if not instrument.is_stub:  # it may be held by someone who did not wait for that
                self.on_late_definition(instrument, announce=False)
            if key not in self._subscriptions:
                from_book = capabilities["depth_updates_best_bid_and_ask"]
                ticker = Ticker(instrument, self.connection.next_id(), quote_from_book=from_book)
                subscription = _Subscription(
                    ticker, self.connection.settings.spelling(key[0]), key[1]
                )
                if capabilities["market_data"]:
                    self._send(subscription.quote_request(RequestAction.SUBSCRIBE))
                self._subscriptions[key], self._by_id[ticker.symbol_id] = subscription, ticker
            subscription = self._subscriptions[key]
            subscription.watchers += 1
            if levels is not None:
                self._change_depth(subscription, levels, +1)
            return subscription.ticker

    def release(self, ticker: Ticker, levels: int | None) -> None:
        with self.lock:
            key, subscription = next(
                (key, each) for key, each in self._subscriptions.items() if each.ticker is ticker
            )
            if levels is not None:
                self._change_depth(subscription, levels, -1)
            subscription.watchers -= 1
            if not subscription.watchers:
                del self._subscriptions[key], self._by_id[ticker.symbol_id]
                if not ticker.quote_error:
                    self._send(subscription.quote_request(RequestAction.UNSUBSCRIBE))

    @contextlib.contextmanager
    def reading_runs(self) -> Iterator[None]:
        """Within this, bursts of trades are kept together, for the queues that take runs."""
        self._want_runs(+1)
        try:
            yield
        finally:
            self._want_runs(-1)

    def _want_runs(self, by: int) -> None:
        with self.lock:
            self._wanting_runs += by
            self.connection.in_runs = get_args(TradeUpdate) if self._wanting_runs else ()

    def on_late_definition(self, instrument: Instrument, *, announce: bool = True) -> None:
        with self.lock:
            for subscription in self._subscriptions.values():
                ticker = subscription.ticker
                if ticker.symbol == instrument.symbol and ticker.instrument.is_stub:
                    had_data = ticker.has_quote or ticker.has_book
                    ticker.rescale(instrument)
                    if had_data and announce:
                        self.connection.notify(
                            f"{ticker.symbol} is now defined, and scaled from here on"
                        )
                    if had_data:
                        for action in (RequestAction.UNSUBSCRIBE, RequestAction.SUBSCRIBE):
                            self._send(subscription.quote_request(action))
                        self._restart_depth(
                            subscription, subscribed=subscription.most_levels is not None
                        )

    def _change_depth(self, subscription: _Subscription, levels: int, by: int) -> None:
        before = subscription.most_levels
        subscription.levels[levels] += by
        if subscription.most_levels != before:
            self._restart_depth(subscription, subscribed=before is not None)

    def _restart_depth(self, subscription: _Subscription, *, subscribed: bool) -> None:
        if subscribed:
            self._send(subscription.depth_request(RequestAction.UNSUBSCRIBE))
        subscription.ticker.forget_book()
        subscription.ticker.depth_error = None
        if subscription.most_levels is not None:
            self._send(subscription.depth_request(RequestAction.SUBSCRIBE))

    def _send(self, request: Message) -> None:
        # Watchers learn of a lost link from the connection, and a new one subscribes again.
        with contextlib.suppress(LinkError):
            self.connection.send(request)

    def on_messages(self, messages: list[Message]) -> None:
        now = time.monotonic()
        try:
            with self.lock:
                self._last_heard = now_micros()
                self._hand_out(messages, now)
                for each in self._by_id.values():
                    if each.heard_at == now:
                        each.settle()
        finally:
            self._finish_batch()

    def _hand_out(self, messages: list[Message], now: float) -> None:
        handler_for, symbol_id, ticker = HANDLERS.get, -1, None
        for message in messages:
            if (handle := handler_for(type(message))) is None:
                self._on_other(message, now)
                symbol_id, ticker = -1, None  # it may have changed what an id stands for
                continue
            # Each type with a handler has a SymbolID, which mypy cannot tell from a lookup.
            if message.SymbolID != symbol_id:  # type: ignore[attr-defined]
                symbol_id = message.SymbolID  # type: ignore[attr-defined]
                if ticker := self._by_id.get(symbol_id):
                    ticker.heard_at = now
            if ticker is not None:
                handle(ticker, message)

    def _on_other(self, message: Message, now: float) -> None:
        if isinstance(message, Frames):
            from dtccli.client.market.traderuns import take_run

            if not take_run(message, self._by_id, now):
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
        """What the server dropped is a gap, and may have left a book wrong."""
        before, since = self._dropped, self._last_heartbeat
        self._dropped, self._last_heartbeat = dropped, now_micros()
        if dropped and dropped != before:
            for ticker in self._by_id.values():
                ticker.open_gap(DROPPED, since)
                ticker.close_gap()
            self._after_drop()

    def _after_drop(self) -> None:
        for subscription in self._subscriptions.values():
            if subscription.most_levels is not None:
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

    def _subscribe_again(self) -> None:
        for subscription in self._subscriptions.values():
            ticker = subscription.ticker
            ticker.available, ticker.quote_error = True, None
            self._send(subscription.quote_request(RequestAction.SUBSCRIBE))
            self._restart_depth(subscription, subscribed=False)

    def _finish_batch(self) -> None:
        for callback in tuple(self.after_batch):
            callback()
