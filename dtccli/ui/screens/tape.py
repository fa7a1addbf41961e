"""Time and sales: the screen of the latest trades, and the narrow list beside a ladder."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from rich.text import Text

from dtccli.client.market.ticker import TAPE_LENGTH
from dtccli.client.market.watch import Watch
from dtccli.config.zones import shown
from dtccli.model.instrument import Instrument
from dtccli.model.market import Gap, Trade
from dtccli.model.prices import format_number
from dtccli.ui import palette
from dtccli.ui.columns import SIDE, SYMBOL, TIME, number
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import Cell, Column, grid, wrap
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.text import counted, printable

_LONGEST_BAR = 24
_BAR_STYLES = {"buy": palette.BID_BAR, "sell": palette.ASK_BAR}
_SUM_DECIMALS = 8  # sums of fractional sizes gather noise beyond these
_COLUMNS = (
    TIME,
    number("price"),
    number("size"),
    SIDE,
    number("delta"),
    Column("bar", " ", drop=1),
)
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
    colour = palette.of_side(trade.side)
    return [
        Cell(time, palette.QUIET),
        Cell(instrument.format(trade.price), colour),
        Cell(format_number(trade.size), colour),
        Cell(side, colour),
    ]


class _TapeTotals(NamedTuple):
    """The sums of one symbol's trades. A trade of unknown side counts in the volume alone."""

    trades: int = 0
    volume: float = 0
    bought: float = 0
    sold: float = 0

    @property
    def delta(self) -> float:
        return self.bought - self.sold

    def plus(self, trade: Trade) -> "_TapeTotals":
        size = trade.size or 0
        bought = self.bought + size if trade.side == "buy" else self.bought
        sold = self.sold + size if trade.side == "sell" else self.sold
        return _TapeTotals(self.trades + 1, self.volume + size, bought, sold)


class _TapeRow(NamedTuple):
    """A trade, and its symbol's totals up to and with it."""

    trade: Trade
    totals: _TapeTotals


class Tape(MarketView):
    """The latest trades, newest first, with their totals. Space holds the list still."""

    keys = "Space hold  r reset totals"

    def __init__(self, watch: Watch, min_size: float) -> None:
        super().__init__(watch)
        self._min_size = min_size
        self._prints: deque[_TapeRow] = deque(maxlen=TAPE_LENGTH)
        self._held: list[_TapeRow] | None = None
        self._totals: dict[str, _TapeTotals] = defaultdict(_TapeTotals)
        self._since = ""
        """The time of the first trade in the totals."""
        self._has_gap = False

    def on_updates(self, updates: Sequence[object]) -> None:
        for update in updates:
            if isinstance(update, Trade):
                self._add(update)
            elif isinstance(update, Gap):
                self._has_gap = True

    def _add(self, trade: Trade) -> None:
        if not self._since and trade.time:
            self._since = f"{shown(trade.time):%H:%M:%S}"
        totals = self._totals[trade.symbol].plus(trade)
        self._totals[trade.symbol] = totals
        self._prints.appendleft(_TapeRow(trade, totals))

    def on_key(self, key: str) -> None:
        if key == " ":
            self._held = list(self._prints) if self._held is None else None
        elif key == "r":
            self._prints.clear()
            self._totals.clear()
            self._held = None
            self._since = ""
            self._has_gap = False

    def condition(self) -> str:
        trouble = super().condition()
        if not trouble and self._held is not None:
            return "HELD"
        return trouble

    def draw(self, width: int, height: int) -> list[Text]:
        self.fades_on_trouble = self._held is None  # it is held in order to be read
        symbols = self.watch.symbols
        prints = self._prints if self._held is None else self._held
        top = wrap(self._title(), width)
        if len(symbols) == 1:  # the sizes of different symbols do not add up
            top += wrap(_totals_line(prints[0].totals if prints else _TapeTotals()), width)
        listed = list(islice(prints, max(height - len(top) - 1, 0)))
        largest = max((each.trade.size or 0 for each in listed), default=0)
        rows = [self._row(each, largest) for each in listed]
        if len(symbols) == 1:
            return [*top, *grid(_COLUMNS, [row[1:] for row in rows], width)]
        return [*top, *grid((SYMBOL, *_COLUMNS), rows, width)]

    def _title(self) -> Text:
        symbols = self.watch.symbols
        name = symbols[0] if len(symbols) == 1 else counted(len(symbols), "symbol")
        title = Text.assemble((printable(name), palette.HEADING))
        if self._min_size:
            title.append(f"  size {format_number(self._min_size)} and up", palette.HEADING)
        if self._since:
            title.append(f"  since {self._since}", palette.QUIET)
        if self._has_gap:
            title.append("  the totals miss a gap", palette.WARNING)
        return title

    def _row(self, listed: _TapeRow, largest: float) -> list[Cell]:
        trade, totals = listed
        time = shown(trade.time).time().isoformat("milliseconds") if trade.time else ""
        bar = glyphs().thin_bar * round((trade.size or 0) / (largest or 1) * _LONGEST_BAR)
        return [
            Cell(trade.symbol),
            *_cells(trade, self.instrument_of(trade.symbol), time, trade.side or ""),
            Cell(_signed(totals.delta)),
            Cell(bar, _BAR_STYLES.get(trade.side or "", palette.VOLUME_BAR)),
        ]


def _totals_line(totals: _TapeTotals) -> Text:
    delta_style = f"{palette.HEADING} {palette.of_change(round(totals.delta, _SUM_DECIMALS))}"
    figures = [
        ("delta", _signed(totals.delta), delta_style),
        ("bought", _sum_text(totals.bought), palette.BUY),
        ("sold", _sum_text(totals.sold), palette.SELL),
        ("volume", _sum_text(totals.volume), ""),
        ("trades", str(totals.trades), ""),
    ]
    return Text("   ").join(
        Text.assemble((f"{name} ", palette.QUIET), (figure, style))
        for name, figure, style in figures
    )


def _sum_text(size: float) -> str:
    return format_number(round(size, _SUM_DECIMALS) or 0)


def _signed(size: float) -> str:
    sign = "+" if round(size, _SUM_DECIMALS) > 0 else ""
    return sign + _sum_text(size)
