"""The quote board."""

import time
from collections import defaultdict, deque
from copy import copy
from typing import NamedTuple

from rich.text import Text

from dtccli.client.market.watch import Watch
from dtccli.model.instrument import Instrument
from dtccli.model.prices import format_number
from dtccli.ui import palette
from dtccli.ui.columns import SYMBOL, number
from dtccli.ui.glyphs import glyphs, sparkline
from dtccli.ui.grid import Cell, Column, grid, wrap
from dtccli.ui.screens.marketview import MarketView, age_of, format_age
from dtccli.ui.screens.screen import Scroller
from dtccli.ui.text import printable

_FLASH_SECONDS = 0.4
_TREND_POINTS = 8
_TREND_STEP_SECONDS = 1
_WIDTH_FOR_WIDE_GAPS = 110
_VOLUME_UNITS = (("B", 1e9), ("M", 1e6), ("K", 1e3))
_LEAST_SHORTENED_VOLUME = 100_000
_COLUMNS = (
    SYMBOL,
    number("last"),
    number("change", "CHG", drop=1),
    number("bid_size", "SIZE"),
    number("bid"),
    number("ask"),
    number("ask_size", "SIZE"),
    number("volume", drop=3),
    number("high", drop=4),
    number("low", drop=4),
    Column("trend", drop=2),
    number("age"),
)


class _PriceChange(NamedTuple):
    """A price, and how and when it last changed."""

    price: float
    change: float = 0
    changed_at: float = 0

    @property
    def is_new(self) -> bool:
        return bool(self.change) and time.monotonic() - self.changed_at < _FLASH_SECONDS

    @property
    def tint(self) -> str:
        """The colour that the price has while the change is new."""
        return palette.of_change(self.change) if self.is_new else ""

    @property
    def flash(self) -> str:
        """The badge style that the last price has while the change is new."""
        if not self.is_new:
            return ""
        return palette.BUY_BADGE if self.change > 0 else palette.SELL_BADGE

    @property
    def arrow(self) -> str:
        if not self.change:
            return " "
        return glyphs().up if self.change > 0 else glyphs().down


class Board(MarketView):
    """A row of quotes for each symbol, and a cursor that starts on `symbol`."""

    def __init__(self, watch: Watch, symbol: str = "") -> None:
        super().__init__(watch)
        self._cursor = watch.symbols.index(symbol) if symbol in watch.symbols else 0
        self._scroller = Scroller()
        self._trends: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_TREND_POINTS))
        self._sampled_at = 0.0
        self._moves: dict[tuple[str, str], _PriceChange] = {}
        """By symbol and field."""

    @property
    def symbol(self) -> str:
        """The symbol under the cursor. A relay's board has none at first."""
        return self.watch.symbols[self._cursor] if self.watch.symbols else ""

    def on_key(self, key: str) -> None:
        last = len(self.watch.symbols) - 1
        steps = {**self._scroller.steps, "home": -last, "end": last}
        self._cursor = max(min(self._cursor + steps.get(key, 0), last), 0)

    def draw(self, width: int, height: int) -> list[Text]:
        self._sample_trends()
        symbols = self.watch.symbols
        footnote = self._footnote(width)
        room = height - 1 - len(footnote)
        symbols = symbols[self._scroller.window(len(symbols), room, self._cursor)]
        self.keys = self._scroller.hint or "up/down choose"
        rows = [self._row(symbol) for symbol in symbols]
        gap = " " if width < _WIDTH_FOR_WIDE_GAPS else "  "
        titles, *lines = grid(_COLUMNS, rows, width - 1, gap)
        symbol_width = max(map(len, [SYMBOL.heading, *symbols]))
        marked = [self._marked(*each, symbol_width) for each in zip(symbols, lines, strict=True)]
        return [Text.assemble(" ", titles), *marked, *footnote]

    def _footnote(self, width: int) -> list[Text]:
        """Return in full why the symbol at the cursor has no prices, if its row has no room."""
        reason = self._failure_of(self.symbol) if self.symbol else ""
        if not reason:
            return []
        symbol_width = max(map(len, [SYMBOL.heading, *self.watch.symbols]))
        if len(f" {self.symbol:{symbol_width}} {reason}") <= width:
            return []
        return [Text(), *wrap(Text(printable(f"{self.symbol}: {reason}"), palette.ERROR), width)]

    def _failure_of(self, symbol: str) -> str:
        wordy = f"the server rejected market data for {symbol}"
        return str(self.watch.failure(symbol) or "").replace(wordy, "rejected")

    def _marked(self, symbol: str, line: Text, symbol_width: int) -> Text:
        """Add the cursor's column to a line. Show a failure instead, or mark stale prices."""
        reason = self._failure_of(symbol)
        if reason:
            line = Text(printable(f"{symbol:{symbol_width}} {reason}"), palette.ERROR)
        elif self.trouble_of(symbol):
            line.stylize(palette.STALE)
        if symbol != self.symbol:
            return Text.assemble(" ", line)
        line = Text.assemble(glyphs().pointer, line)
        line.stylize(palette.CURSOR, 0, 1 + symbol_width)
        return line

    def _sample_trends(self) -> None:
        if time.monotonic() - self._sampled_at < _TREND_STEP_SECONDS:
            return
        for symbol, ticker in list(self.watch.tickers.items()):
            quote = ticker.quote
            price = quote.bid if quote.last is None else quote.last
            if price is not None:
                self._trends[symbol].append(price)
                self._sampled_at = time.monotonic()

    def _row(self, symbol: str) -> list[Cell]:
        ticker = self.watch.tickers.get(symbol)
        trouble = self.trouble_of(symbol)
        if ticker is None or not ticker.has_quote:
            blanks = [Cell("")] * (len(_COLUMNS) - 2)
            return [Cell(symbol), *blanks, Cell(trouble)]
        with self.watch.feed.lock:
            quote = copy(ticker.quote)
        instrument = ticker.instrument
        last = self._note_move(symbol, "last", quote.last)
        bid = self._note_move(symbol, "bid", quote.bid)
        ask = self._note_move(symbol, "ask", quote.ask)
        age = format_age(age_of(ticker, replayed=self.is_replay))
        return [
            Cell(symbol, palette.HEADING),
            Cell(instrument.format(quote.last) + last.arrow, last.flash),
            _change_cell(quote.change, instrument),
            Cell(_size_text(quote.bid_size), palette.QUIET),
            Cell(instrument.format(quote.bid), bid.tint),
            Cell(instrument.format(quote.ask), ask.tint),
            Cell(_size_text(quote.ask_size), palette.QUIET),
            Cell(_volume_text(quote.volume)),
            Cell(instrument.format(quote.high)),
            Cell(instrument.format(quote.low)),
            Cell(sparkline(self._trends[symbol]).ljust(_TREND_POINTS), palette.TREND),
            Cell(f"{trouble} {age}".strip(), palette.QUIET),
        ]

    def _note_move(self, symbol: str, field: str, price: float | None) -> _PriceChange:
        """Remember this frame's price, and return its last move."""
        if price is None:
            return _PriceChange(0)
        move = self._moves.get((symbol, field), _PriceChange(price))
        if price != move.price:
            move = _PriceChange(price, price - move.price, time.monotonic())
        self._moves[symbol, field] = move
        return move


def _change_cell(change: float | None, instrument: Instrument) -> Cell:
    sign = "+" if change and change > 0 else ""
    return Cell(sign + instrument.format(change), palette.of_change(change))


def _size_text(size: float | None) -> str:
    is_large = size is not None and size >= _LEAST_SHORTENED_VOLUME
    return _volume_text(size) if is_large else format_number(size)


def _volume_text(volume: float | None) -> str:
    if volume is None:
        return ""
    for letter, size in _VOLUME_UNITS:
        if volume >= max(size, _LEAST_SHORTENED_VOLUME):
            places = 1 if volume < size * 100 else 0
            return f"{volume / size:.{places}f}{letter}"
    places = 0 if volume >= 100 else 3
    return format_number(round(volume, places))
