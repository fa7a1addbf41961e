"""The live chart: candles that follow the market, and scroll back through history."""

import math

from rich.text import Text

from dtccli.client.market.bars import Candles
from dtccli.client.market.watch import Watch
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar
from dtccli.model.studies import moving_average, session_of, session_vwap
from dtccli.model.times import SECOND, Interval, now_micros
from dtccli.model.tradingdays import TradingDays
from dtccli.ui import palette
from dtccli.ui.axes import recent_time_in_words
from dtccli.ui.chart import PITCHES, Chart, PriceLine, Study, figures, heading
from dtccli.ui.glyphs import chart_glyphs
from dtccli.ui.grid import wrap
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.screens.owntrading import OwnTrading
from dtccli.ui.text import printable

_INTERVALS = ("1s", "5s", "15s", "30s", "1m", "2m", "5m", "15m", "30m", "1h", "2h", "4h")
_INTERVAL_KEYS = {"up": 1, "+": 1, "=": 1, "down": -1, "-": -1}
_PAGES_KEPT_LOADED = 3
_AVERAGE_BARS = 20
_VWAP = "VWAP"
_AVERAGE = f"MA {_AVERAGE_BARS}"
_STUDY_KEYS = {"v": _VWAP, "a": _AVERAGE}


class LiveChart(MarketView):
    """One symbol's candles. With `own`, the trader's orders and fills are drawn on them."""

    keys = "up/down interval  left/right scroll  z zoom  v VWAP  a MA"

    def __init__(
        self,
        watch: Watch,
        candles: Candles,
        own: OwnTrading | None,
        days: TradingDays,
        studies: frozenset[str],
    ) -> None:
        super().__init__(watch)
        self._symbol = watch.symbols[0]
        self._candles = candles
        self._own = own
        self._days = days
        self.studies = studies
        """The names of those that are switched on."""
        self._intervals = sorted({*map(Interval.parse, _INTERVALS), candles.timeline.interval})
        self._until: int | None = None
        """When scrolled back: the bars shown start before this time."""
        self._pitch = 2
        self._page = 1
        """How many candles the last frame had room for."""

    def on_key(self, key: str) -> None:
        steps = {"left": -1, "right": 1, "pageup": -self._page, "pagedown": self._page}
        if key in steps:
            self._scroll(steps[key])
        elif key in _INTERVAL_KEYS:
            self._change_interval(_INTERVAL_KEYS[key])
        elif key == "home":
            self._scroll(-len(self._candles.timeline.bars))
        elif key in ("end", " "):
            self._until = None
        elif key == "z":
            narrower = [pitch for pitch in PITCHES if pitch < self._pitch]
            self._pitch = max(narrower or PITCHES)
        elif key in _STUDY_KEYS:
            self.studies ^= {_STUDY_KEYS[key]}

    def _end(self) -> int:
        """Return the index after the last bar shown."""
        timeline = self._candles.timeline
        if self._until is None:
            return len(timeline.bars)
        return max(timeline.index(self._until), min(len(timeline.bars), 1))

    def _scroll(self, by: int) -> None:
        bars = self._candles.timeline.bars
        end = self._end()
        # A jump stops at a full screen of the oldest bars. Single steps reach each of them.
        is_jump_back = by < -1
        least = min(self._page, end) if is_jump_back else 1
        end = max(end + by, least)
        self._until = bars[end].micros if end < len(bars) else None

    def _change_interval(self, by: int) -> None:
        at = self._intervals.index(self._candles.timeline.interval) + by
        if 0 <= at < len(self._intervals):
            self._candles.set_interval(self._intervals[at])
            self._until = None

    def remarks(self) -> list[str]:
        remarks = super().remarks()
        if self._candles.is_loading:
            remarks.insert(0, "loading history")
        return remarks

    def draw(self, width: int, height: int) -> list[Text]:
        end = self._end()
        instrument = self.instrument_of(self._symbol)
        positions = self._own.position_lines(instrument) if self._own else []
        chart = self._chart(max(end - width, 0), end, positions)
        self._page = chart.room(width)
        first = max(end - self._page, 0)
        self._want_history(first)
        bars_back = len(self._candles.timeline.bars) - end
        top = [self._heading(chart, bars_back, width)]
        studies = self._curves(first, end)
        if positions or studies:
            top.append(self._legend(positions, studies, width))
        for trouble in (self._history_trouble(), self._own.trouble() if self._own else ""):
            if trouble:
                top += wrap(Text(printable(trouble), palette.WARNING), width)
        if not chart.bars:
            return [*top, *self._without_bars(chart)]
        chart = chart._replace(studies=list(studies.values()))
        return [*top, *chart.draw(width, height - len(top))]

    def _chart(self, start: int, end: int, positions: list[PriceLine]) -> Chart:
        timeline = self._candles.timeline
        ticker = self.watch.tickers.get(self._symbol)
        instrument = self.instrument_of(self._symbol)
        last = ticker.quote.last if ticker else None
        chart = Chart(timeline.bars[start:end], timeline.interval, instrument, self._pitch, last)
        if self._own:
            lines = positions + self._own.order_lines(instrument)
            return chart._replace(lines=lines, marks=self._own.marks)
        return chart

    def _want_history(self, first: int) -> None:
        """Ask for some screens of bars, and for the VWAP, all of the first bar's trading day."""
        bars = self._candles.timeline.bars
        since = None
        if _VWAP in self.studies and bars:
            since = session_of(bars[first].micros, self._days).start
        self._candles.want(_PAGES_KEPT_LOADED * self._page, self._until, since)

    def _curves(self, first: int, end: int) -> dict[str, Study]:
        """Return the studies that are switched on, by name, for the bars in this range."""
        bars = self._candles.timeline.bars
        studies = {}
        if _VWAP in self.studies:
            whole_from = self._candles.whole_from
            values: list[float | None] = [None] * (end - first)
            if whole_from is not None:
                values = session_vwap(bars[:end], first, self._days, whole_from)
            studies[_VWAP] = Study(values, chart_glyphs().vwap, palette.VWAP)
        if _AVERAGE in self.studies:
            values = moving_average(bars[:end], first, _AVERAGE_BARS)
            studies[_AVERAGE] = Study(values, chart_glyphs().average, palette.AVERAGE)
        return studies

    def _legend(self, positions: list[PriceLine], studies: dict[str, Study], width: int) -> Text:
        """Return the line that gives the position, and each study's value at the last bar shown."""
        parts = [Text.assemble((f" {line.words} ", line.badge)) for line in positions]
        instrument = self.instrument_of(self._symbol)
        for name, study in studies.items():
            value = study.values[-1] if study.values else None
            words = "needs more history" if value is None else _on_tick(value, instrument)
            parts.append(Text(f"{study.glyph} {name} {words}", study.style))
        return heading(parts, width)

    def _without_bars(self, chart: Chart) -> list[Text]:
        if self._candles.is_loading:
            waiting = "waiting for history"
        elif chart.last is None:
            waiting = "waiting for a trade"
        else:
            waiting = f"waiting for a trade; the last was at {chart.instrument.format(chart.last)}"
        return [Text(), Text(waiting), *(Text(line.words, line.style) for line in chart.lines)]

    def _history_trouble(self) -> str:
        candles = self._candles
        if candles.error:
            what = "no more history" if candles.has_history else "no history, so live trades only"
            return f"{what}: {candles.error}"
        if candles.has_oldest and not candles.has_history:
            return "no history, so live trades only: the server has none"
        if candles.is_behind and candles.has_history:
            return "history lacks the latest trades, so bars with ~ at their volume may be short"
        if candles.has_oldest and self._until and self._end() <= self._page:
            return "no older history was found"
        return ""

    def _heading(self, chart: Chart, bars_back: int, width: int) -> Text:
        title = Text(printable(f"{self._symbol} {chart.interval}"), palette.HEADING)
        if not chart.bars:
            return title
        bar = chart.bars[-1]
        shown = figures(bar, chart.instrument, is_exact=self._candles.is_exact(bar))
        when = Text(recent_time_in_words(bar.micros, chart.interval))
        if bars_back:
            return heading(
                [title, Text(f"{bars_back} BACK", palette.WARNING_BADGE), when, *shown], width
            )
        time_left = self._time_left(bar)
        return heading(
            [title, *shown, Text(time_left, palette.QUIET) if time_left else when], width
        )

    def _time_left(self, bar: Bar) -> str:
        """Say how long the bar has to run, if it is the present one and the data is live."""
        length = self._candles.timeline.interval.micros
        left = bar.micros + length - now_micros()
        if self.condition() or not 0 < left <= length:
            return ""
        minutes, seconds = divmod(math.ceil(left / SECOND), 60)
        hours, minutes = divmod(minutes, 60)
        if hours:
            return f"{hours}:{minutes:02}:{seconds:02} left"
        return f"{minutes}:{seconds:02} left"


def _on_tick(price: float, instrument: Instrument) -> str:
    """Write the nearest price that can trade, since a mean has endless decimals."""
    tick = instrument.tick_size
    if tick is None:
        return instrument.format(float(f"{price:.7g}"))
    return instrument.format(round(price / float(tick)) * tick)
