"""The bars of a live chart: history fills them and trades extend them.

A bar from history does not say which trades it holds, so it cannot simply be added to. The two
are joined at a cut, a whole second from which every trade was seen live: history gives all before
it, in shorter bars where need be, and the feed all after it. History is trusted to be whole up to
the cut only once it shows a trade beyond it. Until then the two are overlaid, which is close.
"""

from collections.abc import Callable
from functools import partial

from dtccli.client.market.bars import HISTORY_PAUSES, bar_of, displayed, is_unscaled
from dtccli.client.market.timeline import MOST_BARS, Timeline
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import SLICE, Background, Deadline
from dtccli.errors import DtcError, LinkError, LogonRefused, Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar, Gap, Trade
from dtccli.model.times import DAY, MINUTE, SECOND, Interval, now_micros

RETRY = 30.0
PAGE, _LONGEST_PAGE = 300, 50_000
"""In intervals. A request that finds nothing is followed by a longer one, further back."""
_LONGEST_CLOSURE = 7 * DAY
_SECONDS, _MINUTES = Interval(1), Interval(60)

Fetch = Callable[[Interval, int, int | None], list[Bar]]
"""The server's bars from a start up to an end, or to the newest."""
_Apply = Callable[[], None]


class Candles:
    """For one thread. `watch` gives a symbol's trades; requests run behind, one at a time."""

    def __init__(self, watch: Watch, interval: Interval, fetch: Fetch) -> None:
        self.error: DtcError | None = None
        """Why history is not coming."""
        self._watch, self._fetch = watch, fetch
        self._symbol = watch.symbols[0]
        self._seconds = Timeline(_SECONDS)
        """All that came live, from which any interval can be made."""
        self._cut: int | None = None
        self._instrument = Instrument(self._symbol)
        self._had_price = False
        self._unscaled: bool | None = None
        self._request: Background[_Apply] | None = None
        self.set_interval(interval)

    def set_interval(self, interval: Interval) -> None:
        self.timeline = Timeline(interval, self._seconds.bars)
        self.has_oldest = self.has_history = False
        self._oldest: int | None = None
        """History has been read from here on."""
        self._unsure_from: int | None = None
        """The start of the first bar that may lack trades from before the cut."""
        self._empty = self._wanted = 0
        self._start_over()

    def _start_over(self) -> None:
        self._is_overlaid = self._is_joined = False
        self._is_outdated = self._request is not None
        self._failed_joins, self._join_pause, self._pause = 0, Deadline(0), Deadline(0)
        if not isinstance(self.error, LogonRefused):  # repeating that could lock the account
            self.error = None

    def want(self, count: int, until: int | None) -> None:
        """Have older history fetched, until that many bars come before that time."""
        later = 0 if until is None else len(self.timeline.bars) - self.timeline.index(until)
        self._wanted = min(count + later, MOST_BARS)

    @property
    def is_loading(self) -> bool:
        return not self.error and (not self._is_overlaid or self._wants_older)

    @property
    def is_behind(self) -> bool:
        """Whether history keeps failing to show the trades that came live."""
        return not self._is_joined and self._failed_joins > len(HISTORY_PAUSES)

    def is_exact(self, bar: Bar) -> bool:
        """Whether it is known to hold each of its trades once."""
        if self._is_joined or (self._cut is not None and bar.micros >= self._cut):
            return True
        is_older = self._unsure_from is not None and bar.micros < self._unsure_from
        return is_older or (self._is_overlaid and self._cut is None)

    @property
    def _wants_older(self) -> bool:
        return not self.has_oldest and len(self.timeline.bars) < self._wanted

    def poll(self, wait: float = SLICE) -> list[Bar | Gap]:
        """Take in what has come. Gives the gaps, and each bar that a trade has left behind."""
        events, news = self._watch.poll(wait), list[Bar | Gap]()
        ticker = self._watch.tickers.get(self._symbol)
        if ticker is None:
            return news
        if ticker.instrument != self._instrument:
            if self._seconds.bars:  # its definition came late, so these are on another scale
                self._seconds, self._cut, events = Timeline(_SECONDS), None, []
            self._instrument, self._unscaled = ticker.instrument, None
            self.set_interval(self.timeline.interval)
        for event in events:
            if isinstance(event, Trade):
                news += self._add(event)
            elif isinstance(event, Gap):
                self._on_gap()
                news.append(event)
        self._trim()
        if ticker.has_quote and not ticker.in_gap:
            quote = ticker.quote
            prices = (quote.last, quote.bid, quote.ask, quote.settlement)
            self._tend_history(next((each for each in prices if each is not None), None))
        return news

    def _add(self, trade: Trade) -> list[Bar]:
        part, latest = bar_of(trade), self.timeline.bars[-1:]
        part.micros = part.micros or now_micros()
        was_live = self._cut is not None
        self._cut = self._cut or _SECONDS.floor(part.micros) + SECOND
        self._seconds.add(part)
        self.timeline.add(part)
        return [bar for bar in latest if was_live and bar is not self.timeline.bars[-1]]

    def _on_gap(self) -> None:
        if self._is_joined and self._seconds.bars:
            self._unsure_from = self.timeline.interval.floor(self._seconds.bars[-1].micros)
        self._cut = None
        self._start_over()

    def _trim(self) -> None:
        if self._seconds.trim() and self._cut:
            self._cut = max(self._cut, self._seconds.bars[0].micros)
        if self.timeline.trim():
            self._oldest = self.timeline.bars[0].micros

    def _tend_history(self, price: float | None) -> None:
        if price is not None and not self._had_price:
            self._had_price = True
            if self._oldest is not None or self._request:  # its scale could not be told then
                self.set_interval(self.timeline.interval)
        if self._request and self._request.wait(0):
            request, self._request = self._request, None
            if not self._is_outdated or isinstance(request.error, LogonRefused):
                self.error, self._pause = request.error, Deadline(RETRY if request.error else 0)
                if not request.error:
                    request.result()()
            self._is_outdated = False
        may_ask = not self.error or (isinstance(self.error, LinkError) and self._pause.passed)
        if may_ask and not self._request and (work := self._next_request(price)):
            self._request = Background(work)

    def _next_request(self, price: float | None) -> Callable[[], _Apply] | None:
        interval = self.timeline.interval
        fetch = partial(self._scaled, self._instrument, price)
        if not self._is_overlaid:
            start = self._unsure_from
            if start is None:
                newest = self._seconds.bars[-1].micros if self._seconds.bars else now_micros()
                start = interval.floor(newest) - PAGE * interval.micros
            return lambda: partial(self._take_newest, start, fetch(interval, start, None))
        if not self._is_joined and self._join_pause.passed and (seam := self._seam()):
            return lambda: partial(self._join, *seam[:2], _up_to_cut(fetch, interval, *seam))
        if self._wants_older and (end := self._oldest) is not None:
            span = min(
                max(PAGE * interval.micros, 3 * self._empty), _LONGEST_PAGE * interval.micros
            )
            first = max(end - span, interval.ceiling(1))  # 0 would mean no start
            return lambda: partial(self._take_older, first, end, fetch(interval, first, end))
        return None

    def _scaled(
        self,
        instrument: Instrument,
        price: float | None,
        interval: Interval,
        start: int,
        end: int | None,
    ) -> list[Bar]:
        """Runs behind. The newest bar decides the scale, as old prices may be far from today's."""
        bars = self._fetch(interval, start, end) if end is None or start < end else []
        unscaled = self._unscaled
        if unscaled is None and bars and price is not None:
            unscaled = is_unscaled(bars[-1], instrument, price)
            if instrument == self._instrument:
                self._unscaled = unscaled
        return [displayed(bar, instrument, unscaled=bool(unscaled)) for bar in bars]

    def _take_newest(self, start: int, stored: list[Bar]) -> None:
        if self._oldest is None:
            self._oldest, self.has_history = start, bool(stored)
        self.timeline.overlay(stored)
        self._is_overlaid, self._unsure_from = True, stored[-1].micros if stored else start

    def _take_older(self, start: int, end: int, stored: list[Bar]) -> None:
        self.timeline.overlay(stored)
        self._oldest, self._empty = start, 0 if stored else self._empty + end - start
        self.has_history |= bool(stored)
        self.has_oldest = start >= end or self._empty >= _LONGEST_CLOSURE

    def _seam(self) -> tuple[int, int, int] | None:
        """The first bar to make anew, the cut, and a second after it in which a trade came."""
        if self._cut is None or self._unsure_from is None:
            return None
        interval = self.timeline.interval
        for cut in (interval.ceiling(self._cut), self._cut):
            if (proof := self._seconds.first_since(cut)) is not None:
                return min(self._unsure_from, interval.floor(self._cut - SECOND)), cut, proof
        return None

    def _join(self, start: int, cut: int, stored: list[Bar] | None) -> None:
        if stored is None:
            pauses = (*HISTORY_PAUSES, RETRY)
            self._join_pause = Deadline(pauses[min(self._failed_joins, len(pauses) - 1)])
            self._failed_joins += 1
        else:
            self.timeline.replace_from(start, [*stored, *self._seconds.since(cut)])
            self._is_joined = self.has_history = True
            self._oldest = min(self._oldest or start, start)


def _up_to_cut(
    fetch: Fetch, interval: Interval, start: int, cut: int, proof: int
) -> list[Bar] | None:
    """History from `start` to the cut, or None if it cannot be shown to reach that far."""
    forming = interval.floor(cut)
    if forming == cut:
        bars = fetch(interval, start, interval.floor(proof) + interval.micros)
        return _before(cut, bars)
    minute = _MINUTES.floor(cut) if interval.micros % MINUTE == 0 else forming
    try:
        seconds = _before(cut, fetch(_SECONDS, minute, proof + SECOND))
        if seconds is None:
            return None
        minutes = fetch(_MINUTES, forming, minute)
    except Rejected:  # it has no bars so short, and the join must wait for this one to end
        return None
    return [*fetch(interval, start, forming), *minutes, *seconds]


def _before(cut: int, bars: list[Bar]) -> list[Bar] | None:
    earlier = [bar for bar in bars if bar.micros < cut]
    return earlier if len(earlier) < len(bars) else None
