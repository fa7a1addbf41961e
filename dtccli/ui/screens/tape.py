"""Time and sales: the screen of the latest trades, and the narrow list beside a ladder."""

from collections import deque
from collections.abc import Iterable, Sequence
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
_COLUMNS = (TIME, number("price"), number("size"), SIDE)
_NARROW_COLUMNS = (Column("time", "UTC"), number("price"), number("size"), Column("side", " "))


def narrow_tape(trades: Iterable[Trade], instrument: Instrument) -> list[Text]:
    """Return a table of trades with whole seconds, and a letter for the side."""
    rows = []
    for trade in trades:
        time = f"{shown(trade.time):%H:%M:%S}" if trade.time else ""
        letter = (trade.side or "")[:1].upper()
        rows.append(_cells(trade, instrument, time, letter))
    return grid(_NARROW_COLUMNS, rows, None, gap=" ")


def _cells(trade: Trade, instrument: Instrument, time: str, side: str) -> list[Cell]:
    colour = _COLOURS.get(trade.side, "")
    return [
        Cell(time, "dim"),
        Cell(instrument.format(trade.price), colour),
        Cell(format_number(trade.size), colour),
        Cell(side, colour),
    ]


class Tape(MarketView):
    """The latest trades, newest first. Space holds the list still."""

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
        trouble = super().condition()
        if not trouble and self._held is not None:
            return "HELD"
        return trouble

    def draw(self, width: int, height: int) -> list[Text]:
        symbols = self.watch.symbols
        trades = islice(self._trades if self._held is None else self._held, max(height - 2, 0))
        if len(symbols) == 1:
            title = symbols[0]
            lines = grid(_COLUMNS, [self._row(each, symbols[0]) for each in trades], None)
        else:
            title = f"{len(symbols)} symbols"
            rows = [[Cell(each.symbol), *self._row(each, each.symbol)] for each in trades]
            lines = grid((SYMBOL, *_COLUMNS), rows, None)
        if self._min_size:
            title += f"  size {format_number(self._min_size)} and up"
        return [Text(printable(title), "bold"), *lines]

    def _row(self, trade: Trade, symbol: str) -> list[Cell]:
        time = shown(trade.time).time().isoformat("milliseconds") if trade.time else ""
        return _cells(trade, self.instrument_of(symbol), time, trade.side or "")
