"""The live chart."""

from rich.text import Text

from dtccli.client.market.bars import Candles
from dtccli.client.market.watch import Watch
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar, Quote
from dtccli.model.times import SECOND, Interval, now_micros
from dtccli.ui.axes import recent_time_in_words
from dtccli.ui.chart import PITCHES, Chart, figures, heading
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.screens.owntrading import OwnTrading
from dtccli.ui.text import printable

_INTERVALS = ("1s", "5s", "15s", "30s", "1m", "2m", "5m", "15m", "30m", "1h", "2h", "4h")
_INTERVAL_KEYS = {"up": 1, "+": 1, "=": 1, "down": -1, "-": -1}


class LiveChart(MarketView):
    keys = "up/down interval   left/right PgUp/PgDn scroll   End live   z zoom"

    def __init__(self, watch: Watch, candles: Candles, own: OwnTrading | None) -> None:
        super().__init__(watch)
        self._symbol = watch.symbols[0]
        self._candles, self._own = candles, own
        self._intervals = sorted({*map(Interval.parse, _INTERVALS), candles.timeline.interval})
        self._until: int | None = None
        """When scrolled back: the bars shown start before this time."""
        self._pitch, self._page = 2, 1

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
            self._pitch = PITCHES[PITCHES.index(self._pitch) - 1]

    def _end(self) -> int:
        timeline = self._candles.timeline
        if self._until is None:
            return len(timeline.bars)
        return max(timeline.index(self._until), min(len(timeline.bars), 1))

    def _scroll(self, by: int) -> None:
        timeline, now_at = self._candles.timeline, self._end()
        # A jump stops at a full screen of the oldest bars. Single steps reach each of them.
        end = max(now_at + by, 1 if by >= -1 else min(self._page, now_at))
        self._until = timeline.bars[end].micros if end < len(timeline.bars) else None

    def _change_interval(self, by: int) -> None:
        at = self._intervals.index(self._candles.timeline.interval) + by
        if 0 <= at < len(self._intervals):
            self._candles.set_interval(self._intervals[at])
            self._until = None

    def remarks(self) -> list[str]:
        return ["loading history"] * self._candles.is_loading + super().remarks()

    def draw(self, width: int, height: int) -> list[Text]:
        ticker, timeline = self.watch.tickers.get(self._symbol), self._candles.timeline
        instrument = ticker.instrument if ticker else Instrument(self._symbol)
        quote, end = ticker.quote if ticker else Quote(self._symbol), self._end()
        chart = Chart(
            timeline.bars[max(end - width, 0) : end],
            timeline.interval,
            instrument,
            self._pitch,
            quote.last,
            self._own.lines(instrument) if self._own else (),
            self._own.marks if self._own else (),
        )
        self._page = chart.room(width)
        self._candles.want(3 * self._page, self._until)
        notes = [Text(printable(each), "yellow") for each in self._troubles() if each]
        top = [self._heading(chart, len(timeline.bars) - end, width), *notes]
        if not chart.bars:
            return [*top, *self._without_bars(chart)]
        return [*top, *chart.draw(width, height - len(top))]

    def _without_bars(self, chart: Chart) -> list[Text]:
        last = f"; the last was at {chart.instrument.format(chart.last)}" * (chart.last is not None)
        waiting = (
            "waiting for history" if self._candles.is_loading else f"waiting for a trade{last}"
        )
        return [Text(), Text(waiting), *(Text(line.words, line.style) for line in chart.lines)]

    def _troubles(self) -> list[str]:
        candles, history = self._candles, ""
        if candles.error:
            what = "no more history" if candles.has_history else "no history, so live trades only"
            history = f"{what}: {candles.error}"
        elif candles.has_oldest and not candles.has_history:
            history = "no history, so live trades only: the server has none"
        elif candles.is_behind and candles.has_history:
            history = "history lacks the latest trades, so bars with ~ at their volume may be short"
        elif candles.has_oldest and self._until and self._end() <= self._page:
            history = "no older history was found"
        return [history, self._own.trouble() if self._own else ""]

    def _heading(self, chart: Chart, later: int, width: int) -> Text:
        parts = [Text(printable(f"{self._symbol} {chart.interval}"), "bold")]
        if not chart.bars:
            return parts[0]
        bar = chart.bars[-1]
        shown = figures(bar, chart.instrument, is_exact=self._candles.is_exact(bar))
        when = Text(recent_time_in_words(bar.micros, chart.interval))
        if later:
            return heading([*parts, Text(f"{later} BACK", "reverse"), when, *shown], width)
        left = self._time_left(bar)
        return heading([*parts, *shown, Text(left, "dim") if left else when], width)

    def _time_left(self, bar: Bar) -> str:
        length = self._candles.timeline.interval.micros
        left = bar.micros + length - now_micros()
        if self.condition() or not 0 < left <= length:
            return ""
        minutes, seconds = divmod(-(-left // SECOND), 60)
        hours = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else minutes
        return f"{hours}:{seconds:02} left"
