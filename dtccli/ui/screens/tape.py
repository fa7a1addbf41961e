"""Time and sales."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from rich.text import Text

from dtccli.client.market.ticker import TAPE_LENGTH
from dtccli.client.market.watch import Watch
from dtccli.config.zones import shown
from dtccli.model.instrument import Instrument
from dtccli.model.market import Trade
from dtccli.model.prices import format_number
from dtccli.ui.columns import SIDE, SYMBOL, TIME, number
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.text import printable

_COLOURS: dict[str | None, str] = {"buy": "green", "sell": "red"}


def trade_lines(trades: Iterable[Trade], instrument: Instrument, *, brief: bool) -> list[Text]:
    ends = (Column("time", "UTC"), Column("side", " ")) if brief else (TIME, SIDE)
    columns = (ends[0], number("price"), number("size"), ends[1])
    return grid(
        columns,
        [_row(trade, instrument, brief=brief) for trade in trades],
        None,
        gap=" " if brief else "  ",
    )


def _mixed_lines(trades: Iterable[Trade], instrument_of: Callable[[str], Instrument]) -> list[Text]:
    rows = [
        [Cell(each.symbol), *_row(each, instrument_of(each.symbol), brief=False)] for each in trades
    ]
    return grid((SYMBOL, TIME, number("price"), number("size"), SIDE), rows, None, gap="  ")


def _row(trade: Trade, instrument: Instrument, *, brief: bool) -> list[Cell]:
    time = f"{shown(trade.time):%H:%M:%S.%f}"[: 8 if brief else 12] if trade.time else ""
    side = (trade.side or "")[:1].upper() if brief else trade.side or ""
    texts = (instrument.format(trade.price), format_number(trade.size), side)
    return [Cell(time, "dim"), *(Cell(text, _COLOURS.get(trade.side, "")) for text in texts)]


class Tape(MarketView):
    keys = "space hold"

    def __init__(self, watch: Watch, min_size: float) -> None:
        super().__init__(watch)
        self._min_size = min_size
        self._trades: deque[Trade] = deque(maxlen=TAPE_LENGTH)
        self._held: list[Trade] | None = None

    def on_updates(self, updates: Sequence[object]) -> None:
        self._trades.extendleft(each for each in updates if isinstance(each, Trade))

    def on_key(self, key: str) -> None:
        if key == " ":
            self._held = list(self._trades) if self._held is None else None

    def condition(self) -> str:
        return super().condition() or "HELD" * (self._held is not None)

    def draw(self, width: int, height: int) -> list[Text]:
        symbols = self.watch.symbols
        title = symbols[0] if len(symbols) == 1 else f"{len(symbols)} symbols"
        title += f"  size {format_number(self._min_size)} and up" * bool(self._min_size)
        trades = islice(self._trades if self._held is None else self._held, max(height - 2, 0))
        if len(symbols) == 1:
            lines = trade_lines(trades, self._instrument(symbols[0]), brief=False)
        else:
            lines = _mixed_lines(trades, self._instrument)
        return [Text(printable(title), "bold"), *lines]

    def _instrument(self, symbol: str) -> Instrument:
        ticker = self.watch.tickers.get(symbol)
        return ticker.instrument if ticker else Instrument(symbol)
