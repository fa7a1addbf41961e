"""Bars from live trades. One that was not seen whole comes from history, or is left out."""

from collections.abc import Callable, Iterable

from dtccli.client.market.ticker import Event
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import SLICE
from dtccli.errors import DtcError
from dtccli.model.market import Bar, Gap, Quote, Trade
from dtccli.model.prices import decimal_of
from dtccli.model.times import SECOND, Interval

_MARGIN = 2 * SECOND  # quotes and heartbeats may be stamped by another clock than trades
_PRICES = ("open", "high", "low", "close")

Fetch = Callable[[int, int], Iterable[Bar]]
"""The server's bars from a start up to an end, in microseconds."""


class Bars:
    """`watch` gives one symbol's trades and quotes. The server's clock says when a bar is over."""

    def __init__(self, watch: Watch, interval: Interval, fetch: Fetch) -> None:
        self.forming: Bar | None = None
        self._watch = watch
        self._symbol = watch.symbols[0]
        self._interval = interval
        self._fetch = fetch
        self._due = 0
        """The start of the first bar not yet given."""
        self._whole_from: int | None = None
        """Every trade since this time has been seen. None after a gap, until data comes."""
        self._price = 0.0
        self._has_warned = False

    def poll(self, wait: float = SLICE) -> list[Bar | Gap]:
        """The bars that have finished."""
        clock = self._watch.feed.connection.server_time
        events = self._watch.poll(wait)
        found = [item for event in events for item in self._take(event)]
        ticker = self._watch.tickers.get(self._symbol)
        is_live = ticker and not (ticker.instrument.delayed or ticker.in_gap)
        return found if events or not is_live else self._advance(clock - _MARGIN)

    def _take(self, event: Event) -> list[Bar | Gap]:
        if isinstance(event, Gap):
            self._whole_from = None
            return [event]
        if not (isinstance(event, Trade | Quote) and event.micros):
            return []
        if self._whole_from is None:
            self._whole_from = event.micros + 1
            self._due = self._due or self._interval.floor(event.micros)
        if isinstance(event, Quote):
            self._price = event.last or self._price
            return self._advance(event.micros - _MARGIN)
        finished = self._advance(event.micros)
        self._add(event)
        return finished

    def _add(self, trade: Trade) -> None:
        price, size = trade.price, trade.size or 0
        bar = self.forming or Bar(self._symbol, self._due, price, price, price)
        bar.high, bar.low, bar.close = max(bar.high, price), min(bar.low, price), price
        bar.volume, bar.trades = round(bar.volume + size, 9), bar.trades + 1
        bar.bid_volume = round(bar.bid_volume + size * (trade.side == "sell"), 9)
        bar.ask_volume = round(bar.ask_volume + size * (trade.side == "buy"), 9)
        self.forming = bar

    def _advance(self, micros: int) -> list[Bar | Gap]:
        start, end = self._due, self._interval.floor(micros)
        if self._whole_from is None or end <= start:
            return []
        bar, self.forming, self._due = self.forming, None, end
        if start >= self._whole_from:
            return [bar] if bar else []
        try:
            return [self._in_live_scale(each) for each in self._fetch(start, end)]
        except DtcError as error:
            if not self._has_warned:
                self._has_warned = True
                self._watch.feed.connection.notify(
                    f"a bar that was seen only in part is left out: {error}"
                )
            return []

    def _in_live_scale(self, bar: Bar) -> Bar:
        """Whether a server scales its history is not documented, so the live price decides."""
        instrument = self._watch.tickers[self._symbol].instrument
        scaled = float(decimal_of(bar.close) * instrument.price_multiplier)
        if abs(scaled - self._price) < abs(bar.close - self._price):
            for name in _PRICES:
                setattr(bar, name, float(instrument.from_wire(getattr(bar, name))))
        return bar
