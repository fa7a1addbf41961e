"""The depth ladder, with time and sales beside it."""

from collections import defaultdict
from itertools import islice, zip_longest

from rich.text import Text

from dtccli.client.account.live import LiveAccount
from dtccli.client.market.watch import Watch
from dtccli.client.symbols import Name
from dtccli.model.instrument import Instrument
from dtccli.model.market import Depth, Level, Trade
from dtccli.model.orders import Order, left_of, price_of
from dtccli.model.prices import format_number
from dtccli.ui.columns import number
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.screens.tape import trade_lines
from dtccli.ui.text import printable
from dtccli.ui.trading import position_in_words

_COLUMNS = (
    Column("mine"),
    number("bid_orders", "ORD", drop=1),
    number("bid_bar", " ", drop=2),
    number("bid"),
    number("price", "PRICE "),
    Column("ask"),
    Column("ask_bar", " ", drop=2),
    Column("ask_orders", "ORD", drop=1),
)
_WIDTH_FOR_TAPE, _WIDTH_WITHOUT_BARS, _TAPE_WIDTH = 72, 36, 28


class Ladder(MarketView):
    keys = "t tape   (MINE: B and S are limits, b and s are stops)"

    def __init__(self, watch: Watch, levels: int, account: LiveAccount | None) -> None:
        super().__init__(watch)
        self._symbol = watch.symbols[0]
        self._levels = levels
        self._account = account
        self._shows_tape = True
        # A relay tells nothing of the account, and an empty MINE would read as no orders.
        self._first_column = int(watch.feed.is_relay)
        if watch.feed.is_relay:
            self.keys = "t tape   (your orders and position are not shown)"

    def on_key(self, key: str) -> None:
        self._shows_tape ^= key == "t"

    def draw(self, width: int, height: int) -> list[Text]:
        ticker = self.watch.tickers.get(self._symbol)
        if ticker is None or not ticker.has_book:
            return [Text(printable(f"{self._symbol}  waiting for the book"))]
        room, instrument = max(height - 2, 2), ticker.instrument
        with self.watch.feed.lock:
            depth, last = ticker.depth(self._levels or room), ticker.quote.last
            trades: list[Trade] = list(islice(reversed(ticker.tape), room))
        mine = self._my_orders()
        prices = _visible_prices(depth, {*mine, *([] if last is None else [last])}, room)
        with_tape = self._shows_tape and width >= _WIDTH_FOR_TAPE
        bar = min(max((width - _WIDTH_WITHOUT_BARS - _TAPE_WIDTH * with_tape) // 2, 3), 24)
        rows, first = _rows(depth, prices, last, mine, instrument, bar), self._first_column
        lines = grid(_COLUMNS[first:], [row[first:] for row in rows], width, gap=" ")
        if with_tape:
            lines = beside(lines, trade_lines(trades, instrument, brief=True), width)
        hidden = sum(len(labels) for price, labels in mine.items() if price not in prices)
        return [self._heading(depth, instrument, hidden), *lines]

    def _heading(self, depth: Depth, instrument: Instrument, hidden_orders: int) -> Text:
        heading = Text(printable(self._symbol), "bold")
        positions = self._account.positions.values() if self._account else ()
        for position in (
            each
            for each in positions
            if each.quantity and self._is_ours(each.symbol, each.exchange)
        ):
            words = position_in_words(position, instrument).replace(f" {position.symbol}", "", 1)
            heading.append(f"  {printable(words)}", "yellow")
        if depth.spread is not None:
            heading.append(f"  spread {instrument.format(depth.spread)}", "not bold")
        if depth.imbalance is not None:
            heading.append(f"  imbalance {depth.imbalance:+z.0%}", "not bold")
        if hidden_orders:
            heading.append(f"  +{hidden_orders} off ladder", "yellow")
        return heading

    def _is_ours(self, symbol: str, exchange: str | None) -> bool:
        delimiter = self._account.delimiter if self._account else ""
        return Name(self._symbol).is_same(Name(symbol, exchange or ""), delimiter)

    def _my_orders(self) -> dict[float, list[str]]:
        labels: dict[float, list[str]] = defaultdict(list)
        for order in self._account.orders.values() if self._account else ():
            price = price_of(order)
            if self._is_ours(order.symbol, None) and price is not None:
                labels[float(price)].append(order_label(order))
        return dict(labels)


def order_label(order: Order) -> str:
    letter = (order.side or "?")[0]
    left = format_number(left_of(order))
    label = (letter.upper() if order.stop_price is None else letter) + left
    return f"({label})" if order.status == "pending_child" else label


def _visible_prices(depth: Depth, marked: set[float], room: int) -> list[float]:
    """Highest first: the levels, and marked prices among them, as many as fit around the touch."""
    levels = {level.price for level in (*depth.bids, *depth.asks)}
    inside = {price for price in marked if levels and min(levels) <= price <= max(levels)}
    prices = sorted(levels | inside, reverse=True)
    above = sum(price > depth.bids[0].price for price in prices) if depth.bids else len(prices)
    first = max(min(above - room // 2, len(prices) - room), 0)
    return prices[first : first + room]


def _rows(
    depth: Depth,
    prices: list[float],
    last: float | None,
    mine: dict[float, list[str]],
    instrument: Instrument,
    bar_width: int,
) -> list[list[Cell]]:
    bids, asks = ({level.price: level for level in side} for side in (depth.bids, depth.asks))
    largest = max((level.size for level in (*depth.bids, *depth.asks)), default=0) or 1

    def side(level: Level | None, colour: str) -> list[Cell]:
        if level is None:
            return [Cell(""), Cell(" " * bar_width), Cell("")]
        bar = glyphs().bar * max(round(level.size / largest * bar_width), 1)
        return [
            Cell(format_number(level.size), colour),
            Cell(bar, colour),
            Cell(format_number(level.orders), "dim"),
        ]

    def price_cell(price: float) -> Cell:
        if price == last:
            return Cell(f"{glyphs().pointer}{instrument.format(price)} ", "reverse bold")
        return Cell(f" {instrument.format(price)} ")

    return [
        [
            Cell(" ".join(mine.get(price, ())), "bold yellow"),
            *reversed(side(bids.get(price), "green")),
            price_cell(price),
            *side(asks.get(price), "red"),
        ]
        for price in prices
    ]


def beside(left: list[Text], right: list[Text], width: int) -> list[Text]:
    edge = max(line.cell_len for line in left)
    if edge + 3 + max(line.cell_len for line in right) > width:
        return left
    rule = (f" {glyphs().rule} ", "dim")
    pairs = zip_longest(left, right[: max(len(left), 12)], fillvalue=Text())
    return [Text.assemble(one, " " * (edge - one.cell_len), rule, other) for one, other in pairs]
