"""The messages of a ladder that trades: the line under it, and the panels that cover its rungs.

A message that is too long for the line becomes a panel. A panel takes the place of some rungs and
pushes none aside, so no price moves. No key or click acts on a covered rung.
"""

import textwrap
from collections.abc import Sequence

from rich.text import Text

from dtccli.ui import palette
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import GAP, wrap
from dtccli.ui.ladder.keys import Controls, ShownFrame
from dtccli.ui.ladder.orders import Trader
from dtccli.ui.ladder.sender import Alert
from dtccli.ui.text import counted, printable
from dtccli.ui.trading import order_in_words

FIRST_RUNG = 4
"""The line of the top price, below the status line, the header's two lines and the titles."""
HELP = """\
A          arm or disarm. Every order key needs it, except c, C and F
up down    move the cursor (also k j, PageUp PageDown and the wheel)
Space  g   centre on the market, or go to a price that you type
1-9  + -   set the quantity; digits typed within a second join up
b s  B S   buy or sell at the cursor: b and s a limit, B and S a stop
<  >       join the bid, or the offer
L  H       at the market: L buys (lifts the offer), H sells (hits the bid)
m          pick up the order at the cursor; m again puts it down
E  T       move the stop to break-even; start or end a trail
U          reverse the position (a U-turn)
c  C       cancel at the cursor, or all orders in this symbol
F          flatten this symbol: cancel its orders, close its position
Esc        dismiss a message, or put an order back
mouse      click BID to buy and ASK to sell; the right button for a stop
           click an order to cancel it, or drag it to move it
orders     LMT limit, STP stop, TGT target, (2 STP) waits, 2 LMT? unanswered"""


def lay_messages(
    ladder: list[Text],
    trader: Trader,
    controls: Controls,
    rest_of_header: Text,
    market: int | None,
    width: int,
) -> Text:
    """Lay the panels over the ladder's titles and rungs, and return the line to go under them."""
    frame = controls.frame
    words = Text(GAP).join(part for part in (rest_of_header, _news(trader, controls)) if part)
    panel = _panel(trader, controls, [], width)
    line = Text.assemble(" ", _out_of_sight(_uncovered(controls, len(panel)), frame, market), words)
    if line.cell_len > width:
        panel = _panel(trader, controls, _indented(words, width), width)
        line = Text.assemble(" ", _out_of_sight(_uncovered(controls, len(panel)), frame, market))
    for row, covering in enumerate(panel, _first_row_of_panel(controls, len(panel))):
        ladder[row + 1] = covering  # below the titles
        frame.ticks.pop(row + FIRST_RUNG, None)
    return line


def _news(trader: Trader, controls: Controls) -> Text:
    carried = trader.carried
    if controls.typed_price is not None:
        return Text(printable(f"go to price: {controls.typed_price}_"), palette.HEADING)
    if carried:
        words = order_in_words(carried.order, trader.instrument)
        return Text(printable(f"moving {words}: m puts it down, Esc back"), palette.WARNING)
    return Text(printable(trader.sender.news))


def _indented(words: Text, width: int) -> list[Text]:
    return [Text.assemble(" ", line) for line in wrap(words, width - 1)]


# Where a panel goes


def _first_row_of_panel(controls: Controls, height: int) -> int:
    """Put a panel at the bottom, unless the top spares the cursor, or else more of the orders."""
    window = controls.rungs
    at_bottom = window.count - height

    def harm(first_row: int) -> tuple[bool, int]:
        covered = window.ticks[first_row : first_row + height]
        return window.cursor in covered, sum(tick in controls.frame.orders for tick in covered)

    return 0 if height and harm(0) < harm(at_bottom) else at_bottom


def _uncovered(controls: Controls, height: int) -> range:
    """Return the prices that a panel of this height leaves in sight."""
    ticks = controls.rungs.ticks
    first_row = _first_row_of_panel(controls, height)
    return ticks[:first_row] if first_row else ticks[height:]


def _out_of_sight(ticks: range, frame: ShownFrame, market: int | None) -> Text:
    """Say whether the market and any orders lie above these prices, or below them."""
    line = Text(style=palette.WARNING)
    if not ticks:
        return line
    for arrow, edge, direction in ((glyphs().up, ticks[0], 1), (glyphs().down, ticks[-1], -1)):
        things = []
        if market is not None and (market - edge) * direction > 0:
            things.append("market")
        beyond = [orders for tick, orders in frame.orders.items() if (tick - edge) * direction > 0]
        if beyond:
            things.append(counted(sum(map(len, beyond)), "order"))
        if things:
            line.append(f"{arrow} {', '.join(things)}{GAP}")
    return line


# What a panel says


def _panel(trader: Trader, controls: Controls, long_news: list[Text], width: int) -> list[Text]:
    """Return an alert or else the warnings, and under that any news that needs several lines."""
    alerts = list(trader.sender.alerts)
    count = controls.rungs.count
    if alerts:
        most_lines = max(count - 2 - len(long_news), 2)
        return [*_alert_panel(alerts, controls, width, most_lines), *long_news][:count]
    if controls.shows_help:
        return _help_panel(width)[:count]
    return [*_warnings_panel(trader.sender.warnings, width), *long_news][:count]


def _warnings_panel(warnings: Sequence[str], width: int) -> list[Text]:
    paragraphs = [Text(printable(warning), palette.WARNING) for warning in warnings]
    if paragraphs:
        paragraphs[-1].append("  (Esc)", palette.QUIET)
    return [line for paragraph in paragraphs for line in _indented(paragraph, width)]


def _alert_panel(
    alerts: Sequence[Alert], controls: Controls, width: int, most_lines: int
) -> list[Text]:
    """Return the first alert under a title, or as much as fits of what is left to read of it."""
    alert = alerts[0]
    lines = []
    for line in alert.lines:
        lines += textwrap.wrap(printable(line), max(width - 3, 10), break_on_hyphens=False)
    start = controls.alert_lines_read.get(alert, 0)
    end = start + most_lines - 1
    goes_on = end < len(lines)
    controls.frame.alert = alert
    controls.frame.alert_goes_on_at = end if goes_on else 0
    kind = "OUTCOME UNKNOWN" if alert.is_unknown else "ATTENTION"
    title = f" {kind}: Esc shows more" if goes_on else f" {kind}: Esc dismisses"
    if len(alerts) > 1:
        title += f"  (1 of {len(alerts)})"
    body = [Text(f"! {line}", palette.WARNING) for line in lines[start:end]]
    return [Text(title.ljust(width), palette.WARNING_BADGE), *body]


def _help_panel(width: int) -> list[Text]:
    title = Text(" KEYS".ljust(width), palette.CURSOR)
    return [title, *(Text(f" {line}") for line in HELP.splitlines())]
