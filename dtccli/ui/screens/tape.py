"""Time and sales."""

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
from dtccli.ui.columns import SIDE, TIME, number
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.text import printable

_COLOURS: dict[str | None, str] = {"buy": "green", "sell": "red"}


def trade_lines(trades: Iterable[Trade], instrument: Instrument, *, brief: bool) -> list[Text]:
    def row(trade: Trade) -> list[Cell]:
        time = f"{shown(trade.time):%H:%M:%S.%f}"[: 8 if brief else 12] if trade.time else ""
        side = (trade.side or "")[:1].upper() if brief else trade.side or ""
        texts = (instrument.format(trade.price), format_number(trade.size), side)
        return [Cell(time, "dim"), *(Cell(text, _COLOURS.get(trade.side, "")) for text in texts)]

    ends = (Column("time", "UTC"), Column("side", " ")) if brief else (TIME, SIDE)
    columns = (ends[0], number("price"), number("size"), ends[1])
    return grid(columns, [row(trade) for trade in trades], None, gap=" " if brief else "  ")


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
        symbol = self.watch.symbols[0]
        ticker = self.watch.tickers.get(symbol)
        title = symbol + f"  size {format_number(self._min_size)} and up" * bool(self._min_size)
        trades = islice(self._trades if self._held is None else self._held, max(height - 2, 0))
        instrument = ticker.instrument if ticker else Instrument(symbol)
        return [Text(printable(title), "bold"), *trade_lines(trades, instrument, brief=False)]
