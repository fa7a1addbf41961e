"""The quote board."""

import time
from collections import defaultdict, deque
from copy import copy
from typing import NamedTuple

from rich.text import Text

from dtccli.client.market.watch import Watch
from dtccli.model.instrument import Instrument
from dtccli.model.prices import format_number
from dtccli.ui.columns import SYMBOL, number
from dtccli.ui.glyphs import glyphs, sparkline
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.screens.marketview import MarketView, age_of, format_age
from dtccli.ui.screens.screen import Scroller
from dtccli.ui.text import direction_colour, printable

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
    number("bid", "BID x SIZE"),
    number("ask", "ASK x SIZE"),
    number("volume", drop=3),
    number("high", drop=4),
    number("low", drop=4),
    Column("trend", drop=2),
    number("age"),
)


class _Move(NamedTuple):
    """A price, and how and when it last changed."""

    price: float
    change: float = 0
    changed_at: float = 0

    @property
    def style(self) -> str:
        """The style that flashes the price while the change is new."""
        if self.change and time.monotonic() - self.changed_at < _FLASH_SECONDS:
            return f"reverse {direction_colour(self.change)}"
        return ""

    @property
    def arrow(self) -> str:
        if not self.change:
            return " "
        return glyphs().up if self.change > 0 else glyphs().down


class Board(MarketView):
    """A row of quotes for each symbol."""

    def __init__(self, watch: Watch) -> None:
        super().__init__(watch)
        self._scroller = Scroller()
        self._trends: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_TREND_POINTS))
        self._sampled_at = 0.0
        self._moves: dict[tuple[str, str], _Move] = {}
        """By symbol and field."""

    def on_key(self, key: str) -> None:
        self._scroller.on_key(key)

    def draw(self, width: int, height: int) -> list[Text]:
        self._sample_trends()
        symbols = self.watch.symbols[self._scroller.window(len(self.watch.symbols), height - 1)]
        self.keys = self._scroller.hint
        rows = [self._row(symbol) for symbol in symbols]
        lines = grid(_COLUMNS, rows, width, gap=" " if width < _WIDTH_FOR_WIDE_GAPS else "  ")
        symbol_width = max(map(len, [SYMBOL.heading, *symbols]))
        for at, symbol in enumerate(symbols, 1):
            failure = self.watch.failure(symbol)
            if failure:
                wordy = f"the server rejected market data for {symbol}"
                reason = str(failure).replace(wordy, "rejected")
                lines[at] = Text(printable(f"{symbol:{symbol_width}} {reason}"), "red")
            elif self.trouble_of(symbol):
                lines[at].stylize("dim")
        return lines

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
            Cell(symbol, "bold"),
            Cell(instrument.format(quote.last) + last.arrow, last.style),
            _change_cell(quote.change, instrument),
            Cell(instrument.format(quote.bid) + _size_text(quote.bid_size), bid.style),
            Cell(instrument.format(quote.ask) + _size_text(quote.ask_size), ask.style),
            Cell(_volume_text(quote.volume)),
            Cell(instrument.format(quote.high)),
            Cell(instrument.format(quote.low)),
            Cell(sparkline(self._trends[symbol]).ljust(_TREND_POINTS), "cyan"),
            Cell(f"{trouble} {age}".strip()),
        ]

    def _note_move(self, symbol: str, field: str, price: float | None) -> _Move:
        """Remember this frame's price, and return its last move."""
        if price is None:
            return _Move(0)
        move = self._moves.get((symbol, field), _Move(price))
        if price != move.price:
            move = _Move(price, price - move.price, time.monotonic())
        self._moves[symbol, field] = move
        return move


def _change_cell(change: float | None, instrument: Instrument) -> Cell:
    sign = "+" if change and change > 0 else ""
    return Cell(sign + instrument.format(change), direction_colour(change or 0))


def _size_text(size: float | None) -> str:
    return "" if size is None else f"x{format_number(size):<3}"


def _volume_text(volume: float | None) -> str:
    if volume is None:
        return ""
    for letter, size in _VOLUME_UNITS:
        if volume >= max(size, _LEAST_SHORTENED_VOLUME):
            places = 1 if volume < size * 100 else 0
            return f"{volume / size:.{places}f}{letter}"
    places = 0 if volume >= 100 else 3
    return format_number(round(volume, places))
