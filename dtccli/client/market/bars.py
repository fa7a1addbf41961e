"""Live bars: `Bars` gives each once it has ended, and `Candles` keeps them for a chart.

`model.livebars` does the arithmetic of both, and `joining` joins both to the server's history.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dtccli.client.market import joining
from dtccli.client.market.joining import SECONDS, FetchBars, Join, LiveHistory
from dtccli.client.market.ticker import MarketEvent
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import SLICE, Background, Deadline, now, sleep
from dtccli.errors import DtcError, LinkError, LogonRefused, NoAnswer
from dtccli.model.instrument import Instrument
from dtccli.model.livebars import MOST_BARS, Timeline, bar_of, extend
from dtccli.model.market import Bar, Gap, Quote, Trade
from dtccli.model.times import DAY, SECOND, Interval, from_micros, now_micros

RETRY = 30.0
"""The seconds before a chart asks again, after a lost link or when those pauses are used up."""
PAGE = 300
"""How many intervals a chart asks for at once."""
_LONGEST_PAGE = 50_000
_LONGEST_CLOSURE = 7 * DAY
"""After so long a time without bars, history is taken to have no older ones."""
_LATE_TRADE_MARGIN = 2 * SECOND


class _AwaitedBars(NamedTuple):
    """A request for bars that were seen only in part. Later bars wait behind it."""

    request: Background[list[Bar]]
    deadline: Deadline
    micros: int
    """The start of the first."""


class Bars:
    """Gives each bar once it has ended. One not seen whole comes from history, or is left out.

    `watch` gives the trades and quotes of `symbol`, which is by default its first. Either `poll`
    it, or read the watch yourself and pass its events to `take`.
    """

    def __init__(
        self, watch: Watch, interval: Interval, fetch: FetchBars, symbol: str = ""
    ) -> None:
        self.forming: Bar | None = None
        self._watch = watch
        self._connection = watch.feed.connection
        self._symbol = symbol or watch.symbols[0]
        self._interval = interval
        self._fetch = fetch
        self._forming_start = 0
        """The start of the first bar that has not ended."""
        self._whole_from: int | None = None
        """Every trade since this time has been seen. None after a gap, until data comes."""
        self._has_had_gap = False
        self._last_price: float | None = None
        self._trade_micros = 0
        """The server's time of the latest trade."""
        self._trade_heard_at = now()
        self._ended: deque[Bar | Gap | _AwaitedBars] = deque()

    def poll(self, wait: float = SLICE) -> list[Bar | Gap]:
        """Return the bars that have ended, and the gaps, in order."""
        # The time is read first, so that no trade from before it can still be in the queue.
        server_time = self._connection.server_time
        has_ended = self._watch.has_ended(self._symbol)
        events = self._watch.poll(wait)
        for event in events:
            self.take(event)
        if not events:
            self.pass_time(server_time)
            if has_ended:
                self.end_forming()
        return self.take_ended()

    @property
    def next_start(self) -> int | None:
        """Return the start of the earliest bar that has begun and has not been taken."""
        for ended in self._ended:
            if not isinstance(ended, Gap):
                return ended.micros
        return self.forming.micros if self.forming else None

    def pass_time(self, server_time: int) -> None:
        """Take note of the server's time, unless the symbol is in a gap."""
        ticker = self._watch.tickers.get(self._symbol)
        if ticker and not ticker.in_gap:
            self._pass_time(server_time)

    def end_forming(self) -> None:
        """End the bar that is forming, since no more trades will come."""
        if self.forming:
            self._end_bars_before(self._forming_start + self._interval.micros)

    def take_ended(self) -> list[Bar | Gap]:
        ready: list[Bar | Gap] = []
        while self._ended:
            oldest = self._ended[0]
            if isinstance(oldest, _AwaitedBars):
                bars = self._outcome_of(oldest)
                if bars is None:
                    break
                ready += bars
            else:
                ready.append(oldest)
            self._ended.popleft()
        return ready

    def _outcome_of(self, awaited: _AwaitedBars) -> list[Bar] | None:
        """Return the bars that came, none if the request failed, or None while it may yet work."""
        is_done = awaited.request.wait(0)
        if is_done and not awaited.request.error:
            return awaited.request.result()
        if is_done or awaited.deadline.passed:
            why = awaited.request.error or "history did not come in time"
            self._connection.notify(f"a bar that was seen only in part is left out: {why}")
            return []
        return None

    def take(self, event: MarketEvent) -> None:
        if isinstance(event, Gap):
            self._whole_from = None
            self._has_had_gap = True
            self._ended.append(event)
        elif isinstance(event, Trade) and event.micros:
            self._begin_if_first(event.micros)
            self._on_trade(event)
        elif isinstance(event, Quote) and event.micros:
            self._begin_if_first(event.micros)
            self._last_price = event.last or self._last_price
            self._pass_time(event.micros)

    def _begin_if_first(self, micros: int) -> None:
        """Note the first data, at the start or after a gap."""
        if self._whole_from is None:
            self._whole_from = micros + 1
            self._note_trade_time(micros)
            self._forming_start = self._forming_start or self._interval.floor(micros)

    def _note_trade_time(self, micros: int) -> None:
        self._trade_micros = micros
        self._trade_heard_at = now()

    def _on_trade(self, trade: Trade) -> None:
        if trade.micros < self._forming_start:
            moment = from_micros(trade.micros)
            self._ended.append(Gap(self._symbol, moment, moment, "a trade came after its bar"))
            return
        self._note_trade_time(trade.micros)
        self._last_price = trade.price
        self._end_bars_before(trade.micros)
        if self.forming:
            extend(self.forming, bar_of(trade))
        else:
            self.forming = bar_of(trade)
            self.forming.micros = self._forming_start

    def _pass_time(self, server_time: int) -> None:
        """End a bar whose time is over although no later trade has come.

        A quote or a heartbeat shows that the link is alive, but its clock may lead the trades'.
        """
        trade_clock = self._trade_micros + int((now() - self._trade_heard_at) * SECOND)
        self._end_bars_before(min(server_time, trade_clock) - _LATE_TRADE_MARGIN)

    def _end_bars_before(self, micros: int) -> None:
        start = self._forming_start
        end = self._interval.floor(micros)
        if self._whole_from is None or end <= start:
            return
        bar = self.forming
        self.forming = None
        self._forming_start = end
        if start >= self._whole_from:
            if bar:
                self._ended.append(bar)
        elif bar or self._has_had_gap:  # or else it may have ended long before we came
            self._ask_history(
                Join(start, end, live_part=bar, has_final_close=not self._has_had_gap)
            )

    def _ask_history(self, join: Join) -> None:
        history = LiveHistory(self._fetch, self._watch.tickers[self._symbol].instrument)
        history.live_price = self._last_price
        deadline = Deadline(sum(joining.HISTORY_PAUSES) + self._connection.settings.timeout)
        request = Background(partial(self._from_history, history, join))
        self._ended.append(_AwaitedBars(request, deadline, join.start))

    def _from_history(self, history: LiveHistory, join: Join) -> list[Bar]:
        """Fetch the bars, again and again until they hold what came live."""
        for pause in joining.HISTORY_PAUSES:
            sleep(pause)
            bars = history.up_to_cut(self._interval, join)
            if bars is not None:
                return bars
        raise NoAnswer("the server's history lacks trades that came live")


_Apply = Callable[[], None]
"""Puts the answer to a request into the chart. It runs on the chart's own thread."""
_Request = Callable[[], _Apply]
"""Asks the server. It runs in the background."""


class Candles:
    """Keeps the bars of a live chart: history fills them and trades extend them.

    The cut between the two is a whole second from which every trade was seen live. Until history
    has been shown to reach it, the two are overlaid, which is close.

    Use it from one thread. `watch` gives a symbol's trades. Requests run in the background, one at
    a time.
    """

    def __init__(self, watch: Watch, interval: Interval, fetch: FetchBars) -> None:
        self.error: DtcError | None = None
        """Why history is not coming."""
        self._watch = watch
        self._fetch = fetch
        self._symbol = watch.symbols[0]
        self._live_seconds = Timeline(SECONDS)
        """All that came live, from which any interval can be made."""
        self._cut: int | None = None
        self._history = LiveHistory(fetch, Instrument(self._symbol))
        self._request: Background[_Apply] | None = None
        self.set_interval(interval)

    def set_interval(self, interval: Interval) -> None:
        """Make the bars anew from what came live, and have history fetched again."""
        self.timeline = Timeline(interval, self._live_seconds.bars)
        self.has_history = False
        self.has_oldest = False
        """Whether the server has no older bars than these."""
        self._read_from: int | None = None
        """History has been read from this time on."""
        self._unsure_from: int | None = None
        """The start of the first bar that may lack trades from before the cut."""
        self._empty_span = 0
        """How long a time from `_read_from` on had no bars, in microseconds."""
        self._bars_wanted = 0
        self._wanted_from: int | None = None
        self._join_anew()

    def _join_anew(self) -> None:
        self._is_overlaid = False
        self._is_joined = False
        self._request_is_outdated = self._request is not None
        self._failed_joins = 0
        self._join_pause = Deadline(0)
        self._retry_pause = Deadline(0)
        if not isinstance(self.error, LogonRefused):  # repeating that could lock the account
            self.error = None

    def want(self, count: int, until: int | None, since: int | None = None) -> None:
        """Have older history fetched, until `count` bars come before the time `until`.

        With `since`, history is also read back to that time.
        """
        self._wanted_from = since
        later = 0 if until is None else len(self.timeline.bars) - self.timeline.index(until)
        self._bars_wanted = min(count + later, MOST_BARS)

    @property
    def is_loading(self) -> bool:
        return not self.error and (not self._is_overlaid or self._wants_older)

    @property
    def is_behind(self) -> bool:
        """Whether history keeps failing to show the trades that came live."""
        return not self._is_joined and self._failed_joins > len(joining.HISTORY_PAUSES)

    @property
    def _wants_older(self) -> bool:
        count = len(self.timeline.bars)
        is_short = count < self._bars_wanted or (self._span_lacking > 0 and count < MOST_BARS)
        return is_short and not self.has_oldest

    @property
    def _span_lacking(self) -> int:
        """How much further back history is wanted than it has been read, in microseconds."""
        if self._wanted_from is None or self._read_from is None:
            return 0
        return self._read_from - self.timeline.interval.floor(self._wanted_from)

    @property
    def whole_from(self) -> int | None:
        """The time from which no bar is missing, or None while history has not filled them in."""
        return self._read_from if self.has_history and self._is_overlaid else None

    def is_exact(self, bar: Bar) -> bool:
        """Tell whether the bar is known to hold each of its trades once."""
        is_all_live = self._cut is not None and bar.micros >= self._cut
        is_all_history = self._unsure_from is not None and bar.micros < self._unsure_from
        nothing_to_join = self._is_overlaid and self._cut is None
        return self._is_joined or is_all_live or is_all_history or nothing_to_join

    # The live side

    def poll(self, wait: float = SLICE) -> list[Bar | Gap]:
        """Take in what has come. Return the gaps, and each bar that a trade has left behind."""
        events = self._watch.poll(wait)
        ticker = self._watch.tickers.get(self._symbol)
        if ticker is None:
            return []
        if ticker.instrument != self._history.instrument:
            if self._live_seconds.bars:  # its definition came late, so these are on another scale
                self._live_seconds = Timeline(SECONDS)
                self._cut = None
                events = []
            self._history = LiveHistory(self._fetch, ticker.instrument)
            self.set_interval(self.timeline.interval)
        news: list[Bar | Gap] = []
        for event in events:
            if isinstance(event, Trade):
                news += self._on_trade(event)
            elif isinstance(event, Gap):
                self._on_gap()
                news.append(event)
        self._trim()
        if ticker.has_quote and not ticker.in_gap:
            self._tend_history(_any_price(ticker.quote))
        return news

    def _on_trade(self, trade: Trade) -> list[Bar]:
        """Add a trade, and return the bar that it has left behind, if it began a new one."""
        part = bar_of(trade)
        part.micros = part.micros or now_micros()
        newest = self.timeline.bars[-1] if self.timeline.bars else None
        was_live = self._cut is not None
        if not self._cut:
            self._cut = SECONDS.floor(part.micros) + SECOND
        self._live_seconds.add(part)
        self.timeline.add(part)
        if was_live and newest and newest is not self.timeline.bars[-1]:
            return [newest]
        return []

    def _on_gap(self) -> None:
        if self._is_joined and self._live_seconds.bars:
            self._unsure_from = self.timeline.interval.floor(self._live_seconds.bars[-1].micros)
        self._cut = None
        self._join_anew()

    def _trim(self) -> None:
        if self._live_seconds.trim() and self._cut:
            self._cut = max(self._cut, self._live_seconds.bars[0].micros)
        if self.timeline.trim():
            self._read_from = self.timeline.bars[0].micros

    # The history side

    def _tend_history(self, price: float | None) -> None:
        """Take the answer to the last request if it has come, and start the next."""
        if price is not None:
            is_first_price = self._history.live_price is None
            self._history.live_price = price
            if is_first_price and (self._read_from is not None or self._request):
                self.set_interval(self.timeline.interval)  # the scale could not be told before
        if self._request and self._request.wait(0):
            self._take_answer(self._request)
        may_retry = isinstance(self.error, LinkError) and self._retry_pause.passed
        if not self._request and (not self.error or may_retry):
            request = self._next_request()
            if request:
                self._request = Background(request)

    def _take_answer(self, request: Background[_Apply]) -> None:
        self._request = None
        if not self._request_is_outdated or isinstance(request.error, LogonRefused):
            self.error = request.error
            self._retry_pause = Deadline(RETRY if request.error else 0)
            if not request.error:
                apply = request.result()
                apply()
        self._request_is_outdated = False

    def _next_request(self) -> _Request | None:
        """Choose what to ask for: first the newest bars, then the join, then older bars."""
        history = self._history
        interval = self.timeline.interval
        if not self._is_overlaid:
            return partial(self._ask_for_newest, history, interval, self._start_of_newest())
        if not self._is_joined and self._join_pause.passed and (join := self._plan_join()):
            return partial(self._ask_for_join, history, interval, join)
        if self._wants_older and self._read_from is not None:
            end = self._read_from
            return partial(self._ask_for_older, history, interval, self._start_of_older(end), end)
        return None

    def _start_of_newest(self) -> int:
        if self._unsure_from is not None:
            return self._unsure_from
        live = self._live_seconds.bars
        newest = live[-1].micros if live else now_micros()
        interval = self.timeline.interval
        return interval.floor(newest) - PAGE * interval.micros

    def _ask_for_newest(self, history: LiveHistory, interval: Interval, start: int) -> _Apply:
        return partial(self._take_newest, start, history.bars(interval, start, None))

    def _take_newest(self, start: int, stored: list[Bar]) -> None:
        if self._read_from is None:
            self._read_from = start
            self.has_history = bool(stored)
        self.timeline.overlay(stored)
        self._is_overlaid = True
        self._unsure_from = stored[-1].micros if stored else start

    def _start_of_older(self, end: int) -> int:
        """Return where the next page starts. After one that had no bars, it is a longer one."""
        interval = self.timeline.interval
        span = max(PAGE * interval.micros, 3 * self._empty_span, self._span_lacking)
        span = min(span, _LONGEST_PAGE * interval.micros)
        return max(end - span, interval.ceiling(1))  # 0 would mean no start

    def _ask_for_older(
        self, history: LiveHistory, interval: Interval, start: int, end: int
    ) -> _Apply:
        return partial(self._take_older, start, end, history.bars(interval, start, end))

    def _take_older(self, start: int, end: int, stored: list[Bar]) -> None:
        self.timeline.overlay(stored)
        self._read_from = start
        if stored:
            self.has_history = True
            self._empty_span = 0
        else:
            self._empty_span += end - start
        self.has_oldest = start >= end or self._empty_span >= _LONGEST_CLOSURE

    def _plan_join(self) -> Join | None:
        """Choose where to join. The edge of a bar is best, since it needs no shorter bars."""
        if self._cut is None or self._unsure_from is None:
            return None
        interval = self.timeline.interval
        start = min(self._unsure_from, interval.floor(self._cut - SECOND))
        for cut in (interval.ceiling(self._cut), self._cut):
            later_trade = self._live_seconds.first_since(cut)
            if later_trade is not None:
                return Join(start, cut, later_trade)
        return None

    def _ask_for_join(self, history: LiveHistory, interval: Interval, join: Join) -> _Apply:
        stored = history.up_to_cut(interval, join)
        if stored is None:
            return self._postpone_join
        return partial(self._join, join, stored)

    def _postpone_join(self) -> None:
        if self._failed_joins < len(joining.HISTORY_PAUSES):
            self._join_pause = Deadline(joining.HISTORY_PAUSES[self._failed_joins])
        else:
            self._join_pause = Deadline(RETRY)
        self._failed_joins += 1

    def _join(self, join: Join, stored: list[Bar]) -> None:
        self.timeline.replace_from(join.start, [*stored, *self._live_seconds.since(join.cut)])
        self._is_joined = True
        self.has_history = True
        self._read_from = min(self._read_from or join.start, join.start)


def _any_price(quote: Quote) -> float | None:
    for price in (quote.last, quote.bid, quote.ask, quote.settlement):
        if price is not None:
            return price
    return None
