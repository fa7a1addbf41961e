"""Drawing the ladder's rows. Orders stand next to their price, and the depth lies outside them.

Each fact is in the characters; colour only repeats it.
"""

from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from rich.text import Span, Text

from dtccli.model.market import Level
from dtccli.model.orders import Order
from dtccli.model.prices import format_number
from dtccli.ui import palette
from dtccli.ui.glyphs import glyphs
from dtccli.ui.text import money

LIMIT = "LMT"
STOP = "STP"
TARGET = "TGT"
# The forms of a label. CARRIED is an order that the user is moving with the cursor.
WORKING = "{}"
WAITING = "({})"
UNANSWERED = "{}?"
CARRIED = "->{}"
_KIND_STYLES = {STOP: palette.STOP, TARGET: palette.TARGET}
_KIND_BADGES = {STOP: palette.STOP_BADGE, TARGET: palette.TARGET_BADGE}
_SOLID_STYLES = {
    *_KIND_BADGES.values(),
    palette.BUY_BADGE,
    palette.SELL_BADGE,
    palette.ENTRY_BADGE,
    palette.CURSOR,
}
_CELLS_KEPT = 512
"""Most cells are the same as in the frame before."""

_PRICE_MARGINS = 4
"""The pointer, the cursor's two brackets and a space."""
_SIZE_WIDTH = 6
_ORDERS_WIDTH = 9
_WIDE_ORDERS_WIDTH = 14
_WIDTH_FOR_WIDE_ORDERS = 104
_PROFIT_WIDTH = 11
_VOLUME_WIDTH = 9
_COUNT_WIDTH = 4
_SIDE_FOR_COUNTS = 16
_WIDEST_SIDE = 24
_WIDEST_VOLUME = 26

_Piece = tuple[str, str]
"""Some text and its style."""


class LadderLayout(NamedTuple):
    """The widths of the columns, from the left. They depend on the terminal, not on the data."""

    profit: int
    bid: int
    buys: int
    price: int
    sells: int
    ask: int
    volume: int

    def start_of(self, x: int) -> int:
        """Return the left edge of the column that lies `x` characters from the left."""
        return max(edge for edge in accumulate(self, initial=0) if edge <= max(x, 0))

    def column_at(self, x: int) -> str:
        """Return the name of the column `x` characters from the left, or "" beyond the last."""
        for name, end in zip(self._fields, accumulate(self), strict=True):
            if x < end:
                return name
        return ""


def layout_for(
    width: int, price_width: int, *, has_orders: bool, has_profit: bool, has_volume: bool
) -> LadderLayout:
    """Share out the width. Where it is short, the volume goes first, and then the profit."""
    price = price_width + _PRICE_MARGINS
    orders = 0
    if has_orders:
        orders = _WIDE_ORDERS_WIDTH if width >= _WIDTH_FOR_WIDE_ORDERS else _ORDERS_WIDTH
    spare = max(width - price - 2 * orders - 2 * _SIZE_WIDTH, 0)
    profit = _PROFIT_WIDTH if has_profit and spare >= _PROFIT_WIDTH else 0
    spare -= profit
    volume = 0
    if has_volume and spare >= _VOLUME_WIDTH:
        volume = min(_VOLUME_WIDTH + (spare - _VOLUME_WIDTH) // 3, _WIDEST_VOLUME)
        beside_counts = spare - 2 * (_SIDE_FOR_COUNTS - _SIZE_WIDTH)
        if beside_counts >= _VOLUME_WIDTH:  # a longer bar must not crowd out the counts of orders
            volume = min(volume, beside_counts)
    side = min(_SIZE_WIDTH + (spare - volume) // 2, _WIDEST_SIDE)
    return LadderLayout(profit, side, orders, price, orders, side, volume)


class OrderLabel(NamedTuple):
    """An order as its rung shows it."""

    side: str
    quantity: Decimal | None
    kind: str
    form: str = WORKING

    @property
    def text(self) -> str:
        return self.form.format(f"{format_number(self.quantity)} {self.kind}".strip())

    @property
    def style(self) -> str:
        """A working order is a solid badge, and any other is only coloured."""
        if self.form == WORKING:
            return _KIND_BADGES.get(self.kind) or palette.badge_of_side(self.side)
        return _KIND_STYLES.get(self.kind) or palette.of_side(self.side)


def side_of(order: Order) -> str:
    """Return the side on which an order stands. One that has none must still be seen."""
    return order.side or "buy"


class Rung(NamedTuple):
    """One row of the ladder."""

    price: str
    bid: Level | None = None
    ask: Level | None = None
    volume: float | None = None
    labels: Sequence[OrderLabel] = ()
    profit: Decimal | None = None
    """What the position would make or lose if it were closed here."""
    entered: Decimal = Decimal(0)
    """The signed quantity of the position whose average price is here, or else 0."""
    is_last: bool = False
    is_cursor: bool = False


def title_line(layout: LadderLayout, rungs: Sequence[Rung], volume_title: str) -> Text:
    has_profit = any(rung.profit is not None for rung in rungs)
    levels = (level for rung in rungs for level in (rung.bid, rung.ask) if level)
    has_counts = layout.bid >= _SIDE_FOR_COUNTS and any(level.orders for level in levels)
    count = "ORD" if has_counts else ""
    titles = [
        ("P&L  " if has_profit else "").rjust(layout.profit),
        count + "BID ".rjust(layout.bid - len(count)),
        "BUY  ".rjust(layout.buys),
        "PRICE".center(layout.price),
        " SELL".ljust(layout.sells),
        " ASK".ljust(layout.ask - len(count)) + count,
        f"  {volume_title}",
    ]
    shown = [title for title, width in zip(titles, layout, strict=True) if width]
    return Text("".join(shown), palette.QUIET)


def rung_lines(rungs: Sequence[Rung], layout: LadderLayout) -> list[Text]:
    sizes = [level.size for rung in rungs for level in (rung.bid, rung.ask) if level]
    count_width = _COUNT_WIDTH if layout.bid >= _SIDE_FOR_COUNTS else 0
    depth = _gauge_for(sizes, layout.bid, _SIZE_WIDTH - 2, layout.bid - count_width - 1)
    volumes = [rung.volume for rung in rungs if rung.volume]
    volume = _gauge_for(volumes, layout.volume, _SIZE_WIDTH, layout.volume - 2)
    lines = []
    for rung in rungs:
        buys, sells = _order_cells(rung, layout.buys)
        pieces = [
            _profit_cell(rung.profit, layout.profit),
            *_depth_cell(rung.bid, depth, is_bid=True),
            *buys,
            *_price_cell(rung, layout.price),
            *sells,
            *_depth_cell(rung.ask, depth, is_bid=False),
            _volume_cell(rung.volume, volume),
        ]
        lines.append(_joined(pieces))
    return lines


def _joined(pieces: Sequence[_Piece]) -> Text:
    """Make a line with few spans, since each costs time in every frame."""
    spans = []
    start = 0
    end = 0
    current = ""
    for text, style in pieces:
        # Blanks look the same in any colour, unless the style has a background.
        is_same = style == current or (not text.strip() and current not in _SOLID_STYLES)
        if not is_same:
            spans.append(Span(start, end, current))
            start = end
            current = style
        end += len(text)
    spans.append(Span(start, end, current))
    return Text("".join([text for text, _ in pieces]), spans=[each for each in spans if each.style])


def _blank(width: int) -> _Piece:
    return " " * width, ""


@lru_cache(_CELLS_KEPT)
def _profit_cell(profit: Decimal | None, width: int) -> _Piece:
    if profit is None or not width:
        return _blank(width)
    room = width - 1
    figure = money(profit, signed=True)
    if len(figure) > room:
        figure = f"{profit:+,.0f}"
    if len(figure) > room:
        figure = f"{profit:+.2e}"
    return f"{figure:>{room}} ", palette.of_change(profit)


def _price_cell(rung: Rung, width: int) -> list[_Piece]:
    pointer = glyphs().pointer if rung.is_last else " "
    price = rung.price.rjust(width - _PRICE_MARGINS)
    if rung.is_cursor:
        return [(pointer, palette.HEADING), (f"[{price}]", palette.CURSOR), _blank(1)]
    return [(f"{pointer} {price}  ", palette.HEADING if rung.is_last else "")]


# Orders


def _order_cells(rung: Rung, width: int) -> tuple[list[_Piece], list[_Piece]]:
    """Return the buys and the sells, each pushed up against the price."""
    if not (width and (rung.labels or rung.entered)):
        return [_blank(width)], [_blank(width)]
    buys = _badges([label for label in rung.labels if label.side == "buy"], width)
    sells = _badges([label for label in rung.labels if label.side == "sell"], width)
    if rung.entered:
        # The position stands on its own side, unless orders have taken that.
        own, other = (buys, sells) if rung.entered > 0 else (sells, buys)
        if not own:
            own.append(_position_badge(rung.entered, width))
        elif not other:
            other.append(_position_badge(rung.entered, width))
    return [_blank(width - _length(buys)), *buys], [*sells, _blank(width - _length(sells))]


def _position_badge(quantity: Decimal, width: int) -> _Piece:
    side = "LONG" if quantity > 0 else "SHORT"
    words = f"{side} {format_number(abs(quantity))}"
    return _padded(words if len(words) <= width else side, width), palette.ENTRY_BADGE


def _badges(labels: Sequence[OrderLabel], width: int) -> list[_Piece]:
    """Return one side's labels. They are never cut, since part of a quantity reads as another."""
    merged = _added_up(labels)
    if not merged:
        return []
    room = width // len(merged)
    if all(len(label.text) <= room for label in merged):
        return [(_padded(label.text, room), label.style) for label in merged]
    # They do not fit, so one badge stands for all. A working stop has first claim on its style.
    first = min(merged, key=lambda label: (label.form != WORKING, label.kind != STOP))
    words = f"{len(labels)} orders" if len(merged) > 1 else first._replace(quantity=None).text
    return [(_padded(words, width), first.style)]


def _added_up(labels: Sequence[OrderLabel]) -> list[OrderLabel]:
    """Return one label for all the orders of a kind, with their quantities added up."""
    totals: dict[OrderLabel, Decimal | None] = {}
    for label in labels:
        key = label._replace(quantity=None)
        earlier = totals.get(key, Decimal(0))
        totals[key] = (
            None if earlier is None or label.quantity is None else earlier + label.quantity
        )
    return [key._replace(quantity=quantity) for key, quantity in totals.items()]


def _padded(words: str, room: int) -> str:
    return words[:room].center(min(len(words) + 2, room))


def _length(pieces: Sequence[_Piece]) -> int:
    return sum(len(text) for text, _ in pieces)


# Depth and volume


class _Gauge(NamedTuple):
    """What the cells of one column share, so that their bars start level and can be compared."""

    width: int
    largest: float
    figure_width: int


def _gauge_for(sizes: Sequence[float], width: int, least: int, most: int) -> _Gauge:
    """Make a gauge whose figures get between `least` and `most` characters."""
    longest = max((len(_figure(size, most)) for size in sizes), default=0)
    return _Gauge(width, max(sizes, default=0), max(longest, least))


@lru_cache(_CELLS_KEPT)
def _depth_cell(level: Level | None, gauge: _Gauge, *, is_bid: bool) -> list[_Piece]:
    """Return a level from the price outwards: its size, a bar, and its number of orders."""
    if level is None:
        return [_blank(gauge.width)]
    count = ""
    if gauge.width >= _SIDE_FOR_COUNTS:
        count = _figure(level.orders, _COUNT_WIDTH) if level.orders else ""
        count = count.center(_COUNT_WIDTH)
    figure = _figure(level.size, gauge.figure_width)
    room = gauge.width - len(count) - gauge.figure_width - 1
    bar = _bar(level.size, gauge.largest, room - 1)
    if is_bid:
        outer = f"{bar} ".rjust(room)[:room]
        return [(count + outer, palette.BID_BAR), (f"{figure:>{gauge.figure_width}} ", palette.BUY)]
    outer = f" {bar}".ljust(room)[:room]
    return [(f" {figure:<{gauge.figure_width}}", palette.SELL), (outer + count, palette.ASK_BAR)]


def _volume_cell(size: float | None, gauge: _Gauge) -> _Piece:
    if not (size and gauge.width):
        return _blank(gauge.width)
    figure = _figure(size, gauge.figure_width).rjust(gauge.figure_width)
    bar = _bar(size, gauge.largest, gauge.width - len(figure) - 3)
    return f"  {figure} {bar}".rstrip().ljust(gauge.width), palette.VOLUME_BAR


@lru_cache(_CELLS_KEPT)
def _figure(size: float, room: int) -> str:
    """Write a size in full, or else rounded to fit."""
    figure = str(int(size)) if size % 1 == 0 else format_number(round(size, 8))
    for shorter in (".3g", ".2g", ".0e"):
        if len(figure) <= room:
            break
        figure = format(size, shorter).replace("e+0", "e").replace("e-0", "e-")
    return figure


def _bar(size: float, largest: float, room: int) -> str:
    if size <= 0 or room <= 0:
        return ""
    return glyphs().thin_bar * max(round(size / largest * room), 1)
