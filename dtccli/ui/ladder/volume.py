"""The session's volume at each price: the server's history of ticks, joined to the live trades.

The history is read up to the end of the second in which the live trades began, so the two overlap.
Trades have no ids, so the overlap is matched by second and price. If both sources have volume
there, the larger figure includes the trades of the smaller, so only the larger counts.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cache
from typing import NamedTuple

from dtccli.client.market.joining import needs_multiplier
from dtccli.client.market.ticker import Ticker
from dtccli.client.services import Services
from dtccli.client.session.waiting import Background
from dtccli.model.market import Trade
from dtccli.model.prices import decimal_of
from dtccli.model.series import Series
from dtccli.model.studies import session_of
from dtccli.model.times import MINUTE, SECOND, Interval, now_micros
from dtccli.model.tradingdays import TradingDays
from dtccli.model.updates import TradeColumns

_TICKS = Interval(0)
_OVERLAP = MINUTE
"""How much older than the newest known trade a live one may be, and still be matched."""

_BySecond = dict[tuple[int, int], float]
"""Volume by the second and the price in ticks."""


class History(NamedTuple):
    earlier: dict[int, float]
    """Volume by price, from before any live trade."""
    recent: _BySecond


class SessionVolume:
    """Adds up one symbol's trades. One thread adds to it, and any may read it."""

    def __init__(
        self, services: Services, symbol: str, tick_of: Callable[[float | Decimal], int]
    ) -> None:
        self.by_tick: dict[int, float] = defaultdict(float)
        self.has_history = False
        """It holds the whole session, and not just what has traded since the ladder opened."""
        self.has_gaps = False
        self.is_closed = False
        self._services = services
        self._symbol = symbol
        self._tick_of = tick_of
        self._days = TradingDays.of(services.settings.trading_session, services.settings.tz)
        self._session_end: float = math.inf
        self._download: Background[History] | None = None
        self._live: _BySecond = defaultdict(float)
        self._recent_history: _BySecond = {}
        self._overlap_end: float = math.inf
        """The last second that the history may have too."""

    @property
    def has_started(self) -> bool:
        return self._session_end < math.inf

    def start(self, ticker: Ticker) -> None:
        """Ask for the history up to the latest trade.

        The session is that trade's, so that a replay or a closed market gets its own.
        """
        # Trades with no time cannot be matched, so the history must end before they began.
        latest = ticker.trade_time or ticker.quote.micros or now_micros() - SECOND
        end = (latest // SECOND + 1) * SECOND
        start = self._enter_session(latest)
        data = self._services.data
        has_own_port = data.settings.effective_history_port != data.settings.port
        has_history = has_own_port or data.connection.logon.capabilities["history"]
        if has_history and ticker.instrument.tick_size:  # without one, prices cannot be matched
            series = Series(self._symbol, _TICKS, start=start, end=end)
            self._download = Background(lambda: self._read_history(series, ticker))
        else:
            self._end_overlap()

    def add(self, trades: Iterable[Trade]) -> None:
        tick_of = self._tick_of
        for trade in trades:
            if trade.micros >= self._session_end:
                self._start_next_session(trade.micros)
            tick = tick_of(trade.price)
            size = trade.size or 0
            second = trade.micros // SECOND
            if second <= self._overlap_end:
                size = self._part_not_in_history((second, tick), size)
            self.by_tick[tick] += size

    def join_history(self) -> None:
        """Add the history once it has come. If the server has none, the live trades stand alone."""
        download = self._download
        if download is None or not download.wait(0):
            return
        self._download = None
        if download.error:
            self._end_overlap()
            return
        earlier, recent = download.result()
        for tick, size in earlier.items():
            self.by_tick[tick] += size
        for (second, tick), size in recent.items():
            self.by_tick[tick] += max(size - self._live.get((second, tick), 0), 0)
        self._recent_history = recent
        self._overlap_end = max((second for second, _ in recent), default=-1)
        self.has_history = bool(earlier or recent)

    def _part_not_in_history(self, key: tuple[int, int], size: float) -> float:
        """Note a live trade, and return how much of its size has not been counted already."""
        counted = max(self._live[key], self._recent_history.get(key, 0))
        self._live[key] += size
        return max(self._live[key] - counted, 0)

    def _end_overlap(self) -> None:
        self._overlap_end = -1
        self._live.clear()

    def _enter_session(self, moment: int) -> int:
        """Note when the session of this moment ends, and return when it began."""
        session = session_of(moment, self._days)
        self._session_end = session.stop
        return session.start

    def _start_next_session(self, moment: int) -> None:
        """Begin again from nothing. This session is seen from its start, so it needs no history."""
        self._enter_session(moment)
        self._download = None
        self._end_overlap()
        self.by_tick = defaultdict(float)
        self.has_history = True
        self.has_gaps = False

    def _read_history(self, series: Series, ticker: Ticker) -> History:
        import numpy as np

        from dtccli.client.history.fetch import Fetch

        tick_size = ticker.instrument.tick_size

        @cache
        def tick_of(price: float) -> int:
            """Round away the noise of history's prices, which a ladder's scale may keep."""
            assert tick_size is not None
            return self._tick_of(round(decimal_of(price) / tick_size) * tick_size)

        assert series.end is not None
        recent_from = series.end - _OVERLAP
        history = History(defaultdict(float), defaultdict(float))
        multiplier = None
        for run in Fetch(self._services.data.settings, series, notify=lambda line: None):
            if self.is_closed:
                break
            records = run.between(series.start, series.end)
            records = records.take(np.isfinite(records.close) & np.isfinite(records.volume))
            if not records.rows:
                continue
            multiplier = multiplier or _multiplier_for(float(records.close[0]), ticker)
            records = records._replace(close=records.close * multiplier)
            old = records.between(None, recent_from)
            prices, places = np.unique(old.close, return_inverse=True)
            sizes = np.bincount(places, weights=old.volume)
            for price, size in zip(prices.tolist(), sizes.tolist(), strict=True):
                history.earlier[tick_of(price)] += size
            new = records.between(recent_from, None)
            columns = (new.time.tolist(), new.close.tolist(), new.volume.tolist())
            for micros, price, size in zip(*columns, strict=True):
                history.recent[micros // SECOND, tick_of(price)] += size
        return history


def merged_trades(trades: TradeColumns, symbol: str) -> list[Trade]:
    """Return one trade for each second and price of a burst, in the order of their seconds."""
    import numpy as np

    prices, price_places = np.unique(trades.price, return_inverse=True)
    keys = trades.micros // SECOND * len(prices) + price_places
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    sizes = np.bincount(groups, weights=np.nan_to_num(trades.size))
    columns = (trades.micros[firsts].tolist(), trades.price[firsts].tolist(), sizes.tolist())
    return [
        Trade(symbol, micros, price, size, None)
        for micros, price, size in zip(*columns, strict=True)
    ]


def _multiplier_for(price: float, ticker: Ticker) -> float:
    """Return what history is to be multiplied by. Servers differ, so the live price decides."""
    quote = ticker.quote
    live = quote.last or quote.bid or quote.ask
    if live and needs_multiplier(price, live, ticker.instrument):
        return float(ticker.instrument.price_multiplier)
    return 1
