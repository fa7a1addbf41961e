"""The quote board."""

import time
from collections import defaultdict, deque
from copy import copy

from rich.text import Text

from dtccli.client.market.watch import Watch
from dtccli.model.prices import format_number
from dtccli.ui.columns import SYMBOL, number
from dtccli.ui.glyphs import glyphs, sparkline
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.screens.marketview import MarketView, age_of, format_age
from dtccli.ui.screens.screen import Scrolling
from dtccli.ui.text import printable

_FLASH_SECONDS, _TREND_POINTS = 0.4, 8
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


class Board(MarketView, Scrolling):
    def __init__(self, watch: Watch) -> None:
        super().__init__(watch)
        self._trends: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_TREND_POINTS))
        self._sampled_at = 0.0
        self._moves: dict[tuple[str, str], tuple[float, float, float]] = {}
        """By symbol and field: the price, its last move, and when that was."""

    def draw(self, width: int, height: int) -> list[Text]:
        self._sample()
        symbols = self.watch.symbols[self.window(len(self.watch.symbols), height - 1)]
        failures = {symbol: self.watch.failure(symbol) for symbol in symbols}
        rows = [self._row(symbol) for symbol in symbols]
        lines = grid(_COLUMNS, rows, width, gap=" " if width < 110 else "  ")
        pad = max(map(len, [SYMBOL.heading, *symbols]))
        for place, (symbol, failure) in enumerate(failures.items(), 1):
            if failure:
                reason = str(failure).replace(
                    f"the server rejected market data for {symbol}", "rejected"
                )
                lines[place] = Text(printable(f"{symbol:{pad}} {reason}"), "red")
            elif self.trouble_of(symbol):
                lines[place].stylize("dim")
        return lines

    def _sample(self) -> None:
        if time.monotonic() - self._sampled_at >= 1:
            for symbol, ticker in list(self.watch.tickers.items()):
                quote = ticker.quote
                if (price := quote.bid if quote.last is None else quote.last) is not None:
                    self._trends[symbol].append(price)
                    self._sampled_at = time.monotonic()

    def _row(self, symbol: str) -> list[Cell]:
        ticker, trouble = self.watch.tickers.get(symbol), self.trouble_of(symbol)
        if ticker is None or not ticker.has_quote:
            return [Cell(symbol), *[Cell("")] * (len(_COLUMNS) - 2), Cell(trouble)]
        with self.watch.feed.lock:
            quote = copy(ticker.quote)
        show, change = ticker.instrument.format, quote.change
        move, last_style = self._moved(symbol, "last", quote.last)
        arrow = glyphs().up if move > 0 else glyphs().down if move < 0 else " "

        def touch(side: str, price: float | None, size: float | None) -> Cell:
            text = show(price) + ("" if size is None else f"x{format_number(size):<3}")
            return Cell(text, self._moved(symbol, side, price)[1])

        return [
            Cell(symbol, "bold"),
            Cell(show(quote.last) + arrow, last_style),
            Cell("+" * bool(change and change > 0) + show(change), _direction(change or 0)),
            touch("bid", quote.bid, quote.bid_size),
            touch("ask", quote.ask, quote.ask_size),
            Cell(_short(quote.volume)),
            Cell(show(quote.high)),
            Cell(show(quote.low)),
            Cell(sparkline(self._trends[symbol]).ljust(_TREND_POINTS), "cyan"),
            Cell(f"{trouble} {format_age(age_of(ticker, replayed=self.is_replay))}".strip()),
        ]

    def _moved(self, symbol: str, field: str, price: float | None) -> tuple[float, str]:
        """The price's last move, and the style that flashes it while that is new."""
        if price is None:
            return 0, ""
        now = time.monotonic()
        before, move, when = self._moves.setdefault((symbol, field), (price, 0, 0))
        if price != before:
            _, move, when = self._moves[symbol, field] = price, price - before, now
        return move, f"reverse {_direction(move)}" if move and now - when < _FLASH_SECONDS else ""


def _direction(move: float) -> str:
    return "green" if move > 0 else "red" if move < 0 else ""


def _short(volume: float | None) -> str:
    for suffix, size in (("B", 1e9), ("M", 1e6), ("K", 1e3)):
        if volume and volume >= max(size, 100_000):
            return f"{volume / size:.{1 if volume < size * 100 else 0}f}{suffix}"
    return format_number(None if volume is None else round(volume, 0 if volume >= 100 else 3))
