"""The trading ladder's lines. Each fact is in the characters; colour only repeats it."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from rich.text import Text

from dtccli.model.prices import format_number
from dtccli.ui.glyphs import glyphs
from dtccli.ui.ladder.market import Picture
from dtccli.ui.ladder.sender import Alert
from dtccli.ui.text import printable

_ORDERS, _SIZE, _MOST_BAR = 14, 6, 16
HELP = """\
A          arm or disarm. New orders and moves need it; c, C and F do not
up down    move the cursor (also k j, PageUp PageDown and the wheel)
Space  g   centre on the market, or go to a price that you type
1-9  + -   set the quantity; digits typed within a second join up
b  s       buy or sell limit at the cursor
B  S       buy or sell stop at the cursor
m          pick up the order at the cursor; m again puts it down
c  C       cancel at the cursor, or all orders in this symbol
F          flatten this symbol: cancel its orders, close its position
Esc        dismiss a message, or put an order back
mouse      click BID to buy and ASK to sell; the right button for a stop
           click an order to cancel it, or drag it to move it
ORDERS     B2 buy limit, s2 sell stop, (S2) exit that waits, B2? unanswered"""


class Layout(NamedTuple):
    """The widths of the columns, from the left. They depend on the terminal, not on the data."""

    orders: int
    bid: int
    price: int
    ask: int
    volume: int

    def start_of(self, place: int) -> int:
        """Where the column at this place begins."""
        return max(edge for edge in accumulate(self, initial=0) if edge <= max(place, 0))

    def column_at(self, place: int) -> str:
        for name, width in zip(self._fields, self, strict=True):
            if (place := place - width) < 0:
                return name
        return ""


def layout_for(width: int, price_width: int) -> Layout:
    price = price_width + 4
    orders = _ORDERS if width >= 60 else 8
    spare = max(width - orders - price, 2 * _SIZE)
    side = max(min(spare // 3, _SIZE + 1 + _MOST_BAR), min(spare // 2, _SIZE))
    volume = min(spare - 2 * side, side + 8)
    return Layout(orders, side, price, side, volume if volume > _SIZE + 2 else 0)


class Row(NamedTuple):
    tick: int
    price: str
    orders: Sequence[str]
    is_cursor: bool
    is_entry: bool


def heading(layout: Layout, *, has_gaps: bool) -> Text:
    volume = (
        "  VOLUME, WITH GAPS" if has_gaps and layout.volume > 19 else "  VOLUME" + "?" * has_gaps
    )
    titles = " ORDERS".ljust(layout.orders), "BID ".rjust(layout.bid), "PRICE".center(layout.price)
    return Text("".join([*titles, " ASK".ljust(layout.ask), volume * bool(layout.volume)]), "bold")


def row_lines(
    rows: Sequence[Row], picture: Picture, volumes: Mapping[int, float], layout: Layout
) -> list[Text]:
    sides = picture.bids, picture.asks
    largest = max((side.get(row.tick, 0) for side in sides for row in rows), default=0)
    traded = [volumes.get(row.tick) for row in rows]  # read once: another thread adds to them
    busiest = max(filter(None, traded), default=0)
    lines = []
    for row, size in zip(rows, traded, strict=True):
        bid = _gauge(picture.bids.get(row.tick), largest, layout.bid, leftwards=True)
        ask = _gauge(picture.asks.get(row.tick), largest, layout.ask)
        volume = _gauge(size, busiest, layout.volume - 1) if layout.volume else ""
        cells = [
            *_orders_cell(row, layout.orders),
            (bid, "green"),
            *_price_cell(row, layout.price, is_last=row.tick == picture.last),
            (ask, "red"),
            (" " + volume, "cyan"),
        ]
        lines.append(Text.assemble(*cells, style="underline" if row.is_cursor else ""))
    return lines


def _orders_cell(row: Row, width: int) -> list[tuple[str, str]]:
    entry = ("entry" if width >= _ORDERS else "e") * row.is_entry
    room, labels = width - len(entry) - 2, " ".join(row.orders)
    if len(labels) > room:  # part of a quantity would read as another
        labels = f"{len(row.orders)} ord" if row.orders[1:] else labels.strip("(")[:1] + ".."
    return [(f" {labels:{room}} ", "bold yellow"), (entry, "bold magenta")]


def _price_cell(row: Row, width: int, *, is_last: bool) -> list[tuple[str, str]]:
    left, right = "[]" if row.is_cursor else "  "
    style = "reverse bold" if row.is_cursor else "bold yellow" if is_last else ""
    price = f"{left}{row.price:>{width - 4}}{right}"
    return [(glyphs().pointer if is_last else " ", "bold yellow"), (price, style), (" ", "")]


def _gauge(size: float | None, largest: float, width: int, *, leftwards: bool = False) -> str:
    if size is None:
        return " " * width
    number = format_number(round(size, 8))
    number = number if len(number) < width else f"{size:.2g}"
    places = min(max(len(number), _SIZE - 1), width - 1)
    room = width - places - 2
    bar = glyphs().bar * min(max(round(size / largest * room), 1), room) if size else ""
    if leftwards:
        return f"{bar} {number:>{places}} ".rjust(width)[-width:]
    return f" {number:<{places}} {bar}".ljust(width)[:width]


def alert_panel(alerts: Sequence[Alert], width: int, most: int) -> list[Text]:
    """The first alert. One that does not fit is printed whole on leaving."""
    lines = [
        part
        for line in alerts[0].lines
        for part in textwrap.wrap(printable(line), max(width - 3, 10), break_on_hyphens=False)
    ]
    kind = "OUTCOME UNKNOWN" if alerts[0].is_unknown else "ATTENTION"
    rest = f"  (1 of {len(alerts)})" * (len(alerts) > 1)
    rest += "  (cut; q prints it whole)" * (len(lines) >= most)
    title = Text(f" {kind}: Esc dismisses{rest}".ljust(width), "reverse bold yellow")
    return [title, *(Text(f"! {line}", "bold yellow") for line in lines[: max(most - 1, 1)])]


def help_panel(width: int) -> list[Text]:
    title = Text(" KEYS".ljust(width), "reverse bold")
    return [title, *(Text(f" {line}") for line in HELP.splitlines())]
