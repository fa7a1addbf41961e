"""Bars from live trades. One that was not seen whole comes from history, or is left out."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial

from dtccli.client.market.ticker import Event
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import SLICE, Background, Deadline, now
from dtccli.errors import NoAnswer
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar, Gap, Quote, Trade
from dtccli.model.prices import decimal_of
from dtccli.model.times import SECOND, Interval, from_micros

HISTORY_PAUSES = (1.0, 2.0, 3.0)
"""Before each request for a bar that has just ended, since history may trail the feed."""
_MARGIN = 2 * SECOND
_PRICES = ("open", "high", "low", "close")

Fetch = Callable[[int, int], list[Bar]]
"""The server's bars from a start up to an end, in microseconds."""


class Bars:
    """`watch` gives one symbol's trades and quotes."""

    def __init__(self, watch: Watch, interval: Interval, fetch: Fetch) -> None:
        self.forming: Bar | None = None
        self._watch = watch
        self._connection = watch.feed.connection
        self._symbol = watch.symbols[0]
        self._interval = interval
        self._fetch = fetch
        self._due = 0
        """The start of the first bar that has not ended."""
        self._whole_from: int | None = None
        """Every trade since this time has been seen. None after a gap, until data comes."""
        self._has_had_gap = False
        self._price = 0.0
        self._latest = 0, now()
        """The time of the latest trade, and when it came."""
        self._ended: deque[Bar | Gap | tuple[Background[list[Bar]], Deadline]] = deque()

    def poll(self, wait: float = SLICE) -> list[Bar | Gap]:
        """The bars that have finished, in order."""
        clock, events = self._connection.server_time, self._watch.poll(wait)
        for event in events:
            self._take(event)
        ticker = self._watch.tickers.get(self._symbol)
        if ticker and not (events or ticker.in_gap):
            self._pass_time(clock)
        found: list[Bar | Gap] = []
        while self._ended:
            if not isinstance(item := self._ended[0], tuple):
                found.append(item)
            elif (is_done := item[0].wait(0)) and not item[0].error:
                found += item[0].result()
            elif is_done or item[1].passed:
                why = item[0].error or "history did not come in time"
                self._connection.notify(f"a bar that was seen only in part is left out: {why}")
            else:
                break
            self._ended.popleft()
        return found

    def _take(self, event: Event) -> None:
        if isinstance(event, Gap):
            self._whole_from, self._has_had_gap = None, True
            self._ended.append(event)
        if not (isinstance(event, Trade | Quote) and event.micros):
            return
        if self._whole_from is None:
            self._whole_from, self._latest = event.micros + 1, (event.micros, now())
            self._due = self._due or self._interval.floor(event.micros)
        if isinstance(event, Quote):
            self._price = event.last or self._price
            self._pass_time(event.micros)
        elif event.micros < self._due:
            moment = from_micros(event.micros)
            self._ended.append(Gap(self._symbol, moment, moment, "a trade came after its bar"))
        else:
            self._latest = event.micros, now()
            self._end_before(event.micros)
            self._add(event)

    def _add(self, trade: Trade) -> None:
        if self.forming:
            extend(self.forming, bar_of(trade))
        else:
            self.forming = bar_of(trade)
            self.forming.micros = self._due

    def _pass_time(self, server_time: int) -> None:
        """A quote or a heartbeat shows the link alive, but its clock may lead the trades'."""
        stamp, heard_at = self._latest
        self._end_before(min(server_time, stamp + int((now() - heard_at) * SECOND)) - _MARGIN)

    def _end_before(self, micros: int) -> None:
        start, end = self._due, self._interval.floor(micros)
        if self._whole_from is None or end <= start:
            return
        bar, self.forming, self._due = self.forming, None, end
        if start >= self._whole_from:
            self._ended += [bar] if bar else []
        elif bar or self._has_had_gap:  # or else it may have ended long before we came
            deadline = Deadline(sum(HISTORY_PAUSES) + self._connection.settings.timeout)
            self._ended.append((Background(partial(self._from_history, start, end, bar)), deadline))

    def _from_history(self, start: int, end: int, part: Bar | None) -> list[Bar]:
        for pause in HISTORY_PAUSES:
            time.sleep(pause)
            bars = [self._in_live_scale(each) for each in self._fetch(start, end)]
            if part is None or any(self._holds(each, part) for each in bars):
                return bars
        raise NoAnswer("the server's history lacks trades that came live")

    def _holds(self, whole: Bar, part: Bar) -> bool:
        covers = whole.volume >= part.volume and whole.low <= part.low <= part.high <= whole.high
        return (
            whole.micros == part.micros
            and covers
            and (self._has_had_gap or whole.close == part.close)
        )

    def _in_live_scale(self, bar: Bar) -> Bar:
        instrument = self._watch.tickers[self._symbol].instrument
        return displayed(bar, instrument, unscaled=is_unscaled(bar, instrument, self._price))


def bar_of(trade: Trade) -> Bar:
    price, size = trade.price, trade.size or 0.0
    sold, bought = size * (trade.side == "sell"), size * (trade.side == "buy")
    return Bar(trade.symbol, trade.micros, price, price, price, price, size, 1, None, sold, bought)


def extend(bar: Bar, later: Bar) -> None:
    bar.high, bar.low, bar.close = max(bar.high, later.high), min(bar.low, later.low), later.close
    bar.volume, bar.trades = round(bar.volume + later.volume, 9), bar.trades + later.trades
    bar.bid_volume = round(bar.bid_volume + later.bid_volume, 9)
    bar.ask_volume = round(bar.ask_volume + later.ask_volume, 9)


def is_unscaled(recent: Bar, instrument: Instrument, live_price: float) -> bool:
    """Whether a server scales its history is not documented, so the live price decides."""
    scaled = float(decimal_of(recent.close) * instrument.price_multiplier)
    return abs(scaled - live_price) < abs(recent.close - live_price)


def displayed(bar: Bar, instrument: Instrument, *, unscaled: bool) -> Bar:
    """A bar from history, changed to the prices that the feed would have given."""
    for name in _PRICES:
        price = getattr(bar, name)
        sent = price if unscaled else instrument.to_wire(decimal_of(price))
        setattr(bar, name, float(instrument.from_wire(sent)))
    return bar
