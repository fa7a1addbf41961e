"""Drawing the ladder: the book with the user's orders on it, and the tape beside it.

It has two layouts. `DepthLadder` only shows, with a row for each level of the book, and follows
the market. `TradingLadder` has a row for each tick, and no price moves under the user's hand.
Each fact is in the characters; colour only repeats it.
"""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from itertools import zip_longest
from typing import NamedTuple

from rich.text import Text

from dtccli.client.account.live import LiveAccount
from dtccli.client.account.onesymbol import orders_in, positions_in
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import now
from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import Exposure, total
from dtccli.client.trading.plan import position_limit
from dtccli.config.settings import Settings
from dtccli.model.instrument import Instrument
from dtccli.model.market import Depth, Level, Trade
from dtccli.model.orders import Order, left_of, price_of
from dtccli.model.prices import format_number
from dtccli.model.roundtrips import open_profit
from dtccli.ui.columns import number
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import Cell, Column, grid
from dtccli.ui.ladder.keys import Controls, Layout, ShownFrame
from dtccli.ui.ladder.market import NO_QUOTES, BookSnapshot, latest_trades
from dtccli.ui.ladder.orders import Alert, Holdings, ShownOrder, Trader
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.screens.screen import LONGEST_PAUSE, View
from dtccli.ui.screens.tape import narrow_tape
from dtccli.ui.text import counted, money, printable
from dtccli.ui.trading import order_in_words, position_in_words

_LEAST_TAPE_LINES = 12

# The layout that only shows.
_DEPTH_COLUMNS = (
    Column("mine"),
    number("bid_orders", "ORD", drop=1),
    number("bid_bar", " ", drop=2),
    number("bid"),
    number("price", "PRICE "),
    Column("ask"),
    Column("ask_bar", " ", drop=2),
    Column("ask_orders", "ORD", drop=1),
)
_DEPTH_WIDTH_FOR_TAPE = 72
_DEPTH_TAPE_WIDTH = 28
_DEPTH_WIDTH_WITHOUT_BARS = 36
_DEPTH_SHORTEST_BAR = 3
_DEPTH_LONGEST_BAR = 24

# The layout that trades.
_FIRST_RUNG = 4  # below the status line, the header's two lines and the titles
_WIDTH_FOR_TAPE = 112
_TAPE_WIDTH = 32
_WIDTH_FOR_WIDE_ORDERS = 60
_WIDE_ORDERS = 14
_NARROW_ORDERS = 8
_SIZE_WIDTH = 6
_LONGEST_BAR = 16
_PRICE_MARGINS = 4
"""The pointer, the cursor's two brackets and a space."""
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


# What both layouts share


def _label(side: str | None, quantity: Decimal | None, *, is_stop: bool) -> str:
    """Return `B2` for a limit order to buy 2, and `b2` for a stop."""
    letter = (side or "?")[0]
    return (letter if is_stop else letter.upper()) + format_number(quantity)


def _order_label(order: Order) -> str:
    label = _label(order.side, left_of(order), is_stop=order.stop_price is not None)
    return f"({label})" if order.status == "pending_child" else label


def _with_tape(
    lines: list[Text], trades: Sequence[Trade], instrument: Instrument, width: int
) -> list[Text]:
    """Put the trades to the right of the lines, if both fit."""
    tape = narrow_tape(trades, instrument)
    rule = f" {glyphs().rule} "
    edge = max(line.cell_len for line in lines)
    if edge + len(rule) + max(line.cell_len for line in tape) > width:
        return lines
    tape = tape[: max(len(lines), _LEAST_TAPE_LINES)]
    return [
        Text.assemble(line, " " * (edge - line.cell_len), (rule, "dim"), trade)
        for line, trade in zip_longest(lines, tape, fillvalue=Text())
    ]


# The layout that only shows


class DepthLadder(MarketView):
    """The screen of `dtc depth`. Without an account it shows no orders and no position."""

    keys = "t tape   (MINE: B and S are limits, b and s are stops)"

    def __init__(self, watch: Watch, levels: int, account: LiveAccount | None) -> None:
        super().__init__(watch)
        self._symbol = watch.symbols[0]
        self._levels = levels
        self._account = account
        self._shows_tape = True
        # A relay tells nothing of the account, and an empty MINE would read as no orders.
        self._shows_mine = not watch.feed.is_relay
        if not self._shows_mine:
            self.keys = "t tape   (your orders and position are not shown)"

    def on_key(self, key: str) -> None:
        if key == "t":
            self._shows_tape = not self._shows_tape

    def draw(self, width: int, height: int) -> list[Text]:
        ticker = self.watch.tickers.get(self._symbol)
        if ticker is None or not ticker.has_book:
            return [Text(printable(f"{self._symbol}  waiting for the book"))]
        instrument = ticker.instrument
        room = max(height - 2, 2)
        with self.watch.feed.lock:
            depth = ticker.depth(self._levels or room)
            last = ticker.quote.last
            trades = latest_trades(ticker, room)
        mine = self._order_labels()
        marked = set(mine) if last is None else {*mine, last}
        prices = _visible_prices(depth, marked, room)
        has_tape = self._shows_tape and width >= _DEPTH_WIDTH_FOR_TAPE
        bar_width = _bar_width(width - _DEPTH_TAPE_WIDTH if has_tape else width)
        rows = _level_rows(depth, prices, last, mine, instrument, bar_width)
        if self._shows_mine:
            lines = grid(_DEPTH_COLUMNS, rows, width, gap=" ")
        else:
            lines = grid(_DEPTH_COLUMNS[1:], [row[1:] for row in rows], width, gap=" ")
        if has_tape:
            lines = _with_tape(lines, trades, instrument, width)
        hidden = sum(len(labels) for price, labels in mine.items() if price not in prices)
        return [self._heading(depth, instrument, hidden), *lines]

    def _heading(self, depth: Depth, instrument: Instrument, hidden_orders: int) -> Text:
        heading = Text(printable(self._symbol), "bold")
        if self._account:
            for position in positions_in(self._account, Name(self._symbol)):
                words = position_in_words(position, instrument)
                words = words.replace(f" {position.symbol}", "", 1)
                heading.append(f"  {printable(words)}", "yellow")
        if depth.spread is not None:
            heading.append(f"  spread {instrument.format(depth.spread)}", "not bold")
        if depth.imbalance is not None:
            heading.append(f"  imbalance {depth.imbalance:+z.0%}", "not bold")
        if hidden_orders:
            heading.append(f"  +{hidden_orders} off ladder", "yellow")
        return heading

    def _order_labels(self) -> dict[float, list[str]]:
        labels: dict[float, list[str]] = {}
        if self._account:
            for order in orders_in(self._account, Name(self._symbol)).values():
                price = price_of(order)
                if price is not None:
                    labels.setdefault(float(price), []).append(_order_label(order))
        return labels


def _bar_width(width: int) -> int:
    spare = width - _DEPTH_WIDTH_WITHOUT_BARS
    return min(max(spare // 2, _DEPTH_SHORTEST_BAR), _DEPTH_LONGEST_BAR)


def _visible_prices(depth: Depth, marked: set[float], room: int) -> list[float]:
    """Return the levels that fit around the best bid, highest first, with marked prices between."""
    levels = {level.price for level in (*depth.bids, *depth.asks)}
    inside = {price for price in marked if levels and min(levels) <= price <= max(levels)}
    prices = sorted(levels | inside, reverse=True)
    best_bid_row = len(prices)
    if depth.bids:
        best_bid_row = sum(price > depth.bids[0].price for price in prices)
    centred_start = best_bid_row - room // 2
    last_start = len(prices) - room
    first = max(min(centred_start, last_start), 0)
    return prices[first : first + room]


def _level_rows(
    depth: Depth,
    prices: list[float],
    last: float | None,
    mine: dict[float, list[str]],
    instrument: Instrument,
    bar_width: int,
) -> list[list[Cell]]:
    bids = {level.price: level for level in depth.bids}
    asks = {level.price: level for level in depth.asks}
    largest = max((level.size for level in (*depth.bids, *depth.asks)), default=0) or 1

    def side(level: Level | None, colour: str) -> list[Cell]:
        """Return one side's cells, from the price outwards."""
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


# The layout that trades


class Rung(NamedTuple):
    """One row of the trading ladder."""

    tick: int
    price: str
    orders: Sequence[str]
    is_cursor: bool
    is_entry: bool
    """The position's average price is here."""


class TradingLadder(View):
    """The screen of `dtc depth --trade`. It tells its controls what each frame showed."""

    is_interactive = True
    dims = False  # it dims the rungs itself, and leaves the header and the alerts bright

    def __init__(self, trader: Trader, quantity: Decimal) -> None:
        self._trader = trader
        self._sender = trader.sender
        self._controls = Controls(trader, quantity)
        self._rungs = self._controls.rungs

    def condition(self) -> str:
        """Say why the screen is not live, or return "" if it is."""
        return self._trader.market.condition() if self._trader.is_linked else "ORDER LINK DOWN"

    def remarks(self) -> list[str]:
        return self._trader.market.remarks()

    def is_sending(self) -> bool:
        requests = list(self._sender.under_way)
        return any(now() < request.made_at + LONGEST_PAUSE for request in requests)

    def on_presses(self, presses: Sequence[Press]) -> bool:
        return self._controls.on_presses(presses)

    def on_notice(self, line: str) -> bool:
        self._sender.news = line
        return True

    def draw(self, width: int, height: int) -> list[Text]:
        trader = self._trader
        self._rungs.resize(max(height - _FIRST_RUNG, 1))
        book = trader.market.snapshot(trades=self._rungs.count)
        holdings = trader.holdings
        self._sender.report_ended_orders(holdings.exposure)
        frame = ShownFrame(
            orders=self._orders_by_tick(holdings),
            is_armed=trader.is_armed,
            quantity=self._controls.quantity.value,
        )
        self._controls.frame = frame
        # The tick to centre on: the market's, or without quotes that of a position or an order.
        home = self._controls.home(book, holdings)
        condition = self.condition()
        if self._rungs.cursor is None and home is not None and condition != "WAITING":
            self._rungs.centre(home)
        live_last = None if book.last is None or condition else trader.price_at(book.last)
        order_keys = "b/s limit  B/S stop  m move" if frame.is_armed else "A arm  Space centre"
        self.keys = f"? keys  {order_keys}  c/C cancel  F flatten"
        ladder = self._ladder(frame, book, holdings, width)
        self._cover_with_panel(ladder, frame, width)
        return [
            self._arming_line(frame, width),
            _position_line(holdings, trader.instrument, live_last, trader.settings),
            *ladder,
            self._message_line(frame, home),
        ]

    def _arming_line(self, frame: ShownFrame, width: int) -> Text:
        """Say what a key would send, and whether it would."""
        trader = self._trader
        terms = [f"QTY {format_number(frame.quantity)}", trader.instrument.symbol]
        if trader.account.name:
            terms.append(trader.account.name)
        if trader.bracket:
            terms.append(f"target {trader.bracket.target} stop {trader.bracket.stop_loss}")
        words = printable("   ".join(terms))
        if frame.is_armed:
            return Text(f" *** ARMED ***   {words}".ljust(width), "reverse bold red")
        return Text.assemble((" disarmed (A)    ", "dim"), (words, "bold"))

    def _orders_by_tick(self, holdings: Holdings) -> dict[int, list[ShownOrder]]:
        orders = defaultdict(list)
        for state, order in holdings.orders.items():
            price = price_of(order)
            if price is not None:
                orders[self._trader.tick_of(price)].append(ShownOrder(state, order))
        return dict(orders)

    def _order_labels(self, frame: ShownFrame) -> dict[int, list[str]]:
        """Label the working orders, the unanswered ones, and the one that is being moved."""
        labels: dict[int, list[str]] = defaultdict(list)
        for tick, orders in frame.orders.items():
            labels[tick] = [_order_label(each.order) for each in orders]
        for request in list(self._sender.under_way):
            ticket = request.ticket
            if not ticket:
                continue
            tick = self._trader.tick_of_ticket(ticket)
            shown = frame.orders.get(tick, ())
            # A working order here that was sent after the key press is taken to be its result.
            is_answered = any(each.state.sent_at > request.made_at for each in shown)
            if not is_answered:
                label = _label(ticket.side, ticket.quantity, is_stop=ticket.type == "stop")
                labels[tick].append(f"{label}?")
        carried = self._trader.carried
        if carried and self._rungs.cursor is not None:
            labels[self._rungs.cursor] = [f"->{_order_label(carried.order)}"]
        return labels

    def _visible_rungs(self, frame: ShownFrame, holdings: Holdings) -> list[Rung]:
        trader = self._trader
        averages = (each.average_price for each in holdings.positions)
        entries = {trader.tick_of(each) for each in averages if each is not None}
        labels = self._order_labels(frame)
        return [
            Rung(
                tick,
                price=trader.instrument.format(trader.price_at(tick)),
                orders=labels.get(tick, ()),
                is_cursor=tick == self._rungs.cursor,
                is_entry=tick in entries,
            )
            for tick in self._rungs.ticks
        ]

    def _ladder(
        self, frame: ShownFrame, book: BookSnapshot, holdings: Holdings, width: int
    ) -> list[Text]:
        """Return the titles and the rungs, and note in the frame where they are."""
        condition = self.condition()
        if self._rungs.cursor is None:
            has_none = condition == NO_QUOTES
            words = "no quotes: g goes to a price" if has_none else "waiting for quotes"
            return [Text(), Text(f" {words}"), *[Text()] * (self._rungs.count - 1)]
        market = self._trader.market
        rungs = self._visible_rungs(frame, holdings)
        has_room_for_tape = width >= _WIDTH_FOR_TAPE
        room = width - _TAPE_WIDTH if has_room_for_tape else width
        layout = layout_for(room, max(len(rung.price) for rung in rungs))
        frame.layout = layout
        frame.ticks = dict(enumerate(self._rungs.ticks, _FIRST_RUNG))
        lines = [
            _titles(layout, has_gaps=market.has_gaps),
            *rung_lines(rungs, book, market.volumes, layout),
        ]
        if condition not in ("", NO_QUOTES):
            for line in lines:
                line.stylize("dim")
        if has_room_for_tape and book.trades:
            return _with_tape(lines, book.trades, self._trader.instrument, width)[: len(lines)]
        return lines

    def _cover_with_panel(self, ladder: list[Text], frame: ShownFrame, width: int) -> None:
        """Lay an alert or the help over the rungs, away from the cursor, so that no price moves."""
        rungs = self._rungs
        alerts = list(self._sender.alerts)
        if alerts:
            frame.alert = alerts[0]
            panel = _alert_panel(alerts, width, max(rungs.count - 2, 2))
        elif self._controls.shows_help:
            panel = _help_panel(width)
        else:
            return
        panel = panel[: rungs.count]
        # It goes at the bottom, unless it hides the cursor there and would not at the top.
        start = rungs.count - len(panel)
        if rungs.cursor is not None:
            cursor_row = rungs.top - rungs.cursor
            is_hidden_at_bottom = cursor_row >= start
            is_hidden_at_top = cursor_row < len(panel)
            if is_hidden_at_bottom and not is_hidden_at_top:
                start = 0
        for at, line in enumerate(panel, start):
            ladder[at + 1] = line  # below the titles
            frame.ticks.pop(at + _FIRST_RUNG, None)

    def _message_line(self, frame: ShownFrame, home: int | None) -> Text:
        typed_price = self._controls.typed_price
        carried = self._trader.carried
        if typed_price is not None:
            return Text(printable(f" go to price: {typed_price}_"), "bold")
        if carried:
            words = order_in_words(carried.order, self._trader.instrument)
            return Text(printable(f" moving {words}: m puts it down, Esc back"), "bold yellow")
        out_of_sight = self._out_of_sight(frame, home)
        return Text.assemble(" ", (out_of_sight, "bold yellow"), printable(self._sender.news))

    def _out_of_sight(self, frame: ShownFrame, home: int | None) -> str:
        """Say whether the market and any orders lie above the screen, or below it."""
        ticks = self._rungs.ticks
        if not ticks:
            return ""
        market = None if self.condition() else home

        def pointing(arrow: str, is_beyond: Callable[[int], bool]) -> str:
            things = []
            if market is not None and is_beyond(market):
                things.append("market")
            count = sum(len(orders) for tick, orders in frame.orders.items() if is_beyond(tick))
            if count:
                things.append(counted(count, "order"))
            return f"{arrow} {', '.join(things)}  " if things else ""

        above = pointing(glyphs().up, lambda tick: tick > ticks[0])
        below = pointing(glyphs().down, lambda tick: tick < ticks[-1])
        return above + below


# The trading ladder's line of what is at stake


def _position_line(
    holdings: Holdings, instrument: Instrument, last: Decimal | None, settings: Settings
) -> Text:
    parts = [_position(holdings, instrument)]
    is_settled = holdings.is_position_known and holdings.quantity == holdings.by_fills
    if is_settled and holdings.quantity:
        parts.append(_profit(holdings, instrument, last))
    parts.append(_stop_warning(holdings.exposure))
    if holdings.similar_names:
        names = ", ".join(holdings.similar_names)
        parts.append(Text(printable(f"also held: {names}"), "bold yellow"))
    parts.append(Text(_limits(settings, instrument), "dim"))
    return Text(" ").append(Text("  ").join(part for part in parts if part))


def _position(holdings: Holdings, instrument: Instrument) -> Text:
    held = []
    for position in holdings.positions:
        side = "LONG" if position.quantity > 0 else "SHORT"
        words = f"{side} {format_number(abs(position.quantity))}"
        if position.average_price is not None:
            words += f" at {instrument.format_average(position.average_price)}"
        held.append(words)
    if not holdings.is_position_known:
        return Text(", was ".join(["position not known", *held]), "bold yellow")
    if holdings.by_fills != holdings.quantity:
        sign = "+" if holdings.by_fills > 0 else ""
        return Text(f"position changing to {sign}{format_number(holdings.by_fills)}", "bold")
    return Text(", ".join(held) or "flat", "bold")


def _profit(holdings: Holdings, instrument: Instrument, last: Decimal | None) -> Text:
    """Return the open profit by the last price, or else the server's. It is empty if unknown."""
    profits = [open_profit(each, last, instrument.point_value) for each in holdings.positions]
    if None in profits:
        return Text()
    profit = sum((each for each in profits if each), Decimal(0))
    is_from_server = last is None or not instrument.point_value
    if is_from_server and not profit:
        return Text()  # a server may send 0 for a figure that it does not keep
    words = f"{money(profit, signed=True)} {instrument.currency or ''}".strip()
    if is_from_server:
        words += " (server's)"
    return Text(printable(words), "bold red" if profit < 0 else "bold green")


def _stop_warning(exposure: Exposure) -> Text:
    """Warn if the stops are for less than the position, or for more."""
    stops = total(exposure.stops)
    if exposure.uncovered and stops:
        words = f"NO STOP FOR {format_number(exposure.uncovered)}"
    elif exposure.uncovered:
        words = "NO STOP"
    elif exposure.surplus_of(exposure.stops):
        words = f"STOPS FOR {format_number(stops)}"
    else:
        return Text()
    return Text(f" {words} ", "reverse bold yellow")


def _limits(settings: Settings, instrument: Instrument) -> str:
    limits = {
        "position": position_limit(settings, Name(instrument.symbol)),
        "order": settings.max_quantity,
        "loss": settings.max_daily_loss,
        "a minute": settings.max_orders_per_minute or None,
    }
    shown = [f"{name} {format_number(each)}" for name, each in limits.items() if each is not None]
    return f"max {', '.join(shown)}" if shown else "no limits"


# The trading ladder's rungs


def layout_for(width: int, price_width: int) -> Layout:
    """Share out the width. The bid and the ask come first, and the volume gets what is left."""
    price = price_width + _PRICE_MARGINS
    orders = _WIDE_ORDERS if width >= _WIDTH_FOR_WIDE_ORDERS else _NARROW_ORDERS
    spare = max(width - orders - price, 2 * _SIZE_WIDTH)
    widest_side = _SIZE_WIDTH + 1 + _LONGEST_BAR
    side = max(min(spare // 3, widest_side), _SIZE_WIDTH)
    volume = min(spare - 2 * side, side + 8)
    if volume <= _SIZE_WIDTH + 2:
        volume = 0
    return Layout(orders, side, price, side, volume)


def _titles(layout: Layout, *, has_gaps: bool) -> Text:
    titles = [
        " ORDERS".ljust(layout.orders),
        "BID ".rjust(layout.bid),
        "PRICE".center(layout.price),
        " ASK".ljust(layout.ask),
    ]
    if layout.volume:
        titles.append(_volume_title(layout.volume, has_gaps=has_gaps))
    return Text("".join(titles), "bold")


def _volume_title(width: int, *, has_gaps: bool) -> str:
    if not has_gaps:
        return "  VOLUME"
    title = "  VOLUME, WITH GAPS"
    return title if len(title) < width else "  VOLUME?"


def rung_lines(
    rungs: Sequence[Rung], book: BookSnapshot, volumes: Mapping[int, float], layout: Layout
) -> list[Text]:
    sides = (book.bids, book.asks)
    largest = max((side.get(rung.tick, 0) for side in sides for rung in rungs), default=0)
    traded = [volumes.get(rung.tick) for rung in rungs]  # read once: another thread adds to them
    busiest = max((size for size in traded if size), default=0)
    lines = []
    for rung, size in zip(rungs, traded, strict=True):
        bid = _gauge(book.bids.get(rung.tick), largest, layout.bid, leftwards=True)
        ask = _gauge(book.asks.get(rung.tick), largest, layout.ask)
        volume = _gauge(size, busiest, layout.volume - 1) if layout.volume else ""
        cells = [
            *_orders_cell(rung, layout.orders),
            (bid, "green"),
            *_price_cell(rung, layout.price, is_last=rung.tick == book.last),
            (ask, "red"),
            (" " + volume, "cyan"),
        ]
        lines.append(Text.assemble(*cells, style="underline" if rung.is_cursor else ""))
    return lines


def _orders_cell(rung: Rung, width: int) -> list[tuple[str, str]]:
    entry = ""
    if rung.is_entry:
        entry = "entry" if width >= _WIDE_ORDERS else "e"
    room = width - len(entry) - 2
    labels = " ".join(rung.orders)
    # Labels are never cut, since part of a quantity would read as another.
    if len(labels) > room and len(rung.orders) > 1:
        labels = f"{len(rung.orders)} ord"
    elif len(labels) > room:
        letter = labels.strip("(")[:1]
        labels = f"{letter}.."
    return [(f" {labels:{room}} ", "bold yellow"), (entry, "bold magenta")]


def _price_cell(rung: Rung, width: int, *, is_last: bool) -> list[tuple[str, str]]:
    pointer = (glyphs().pointer if is_last else " ", "bold yellow")
    price = rung.price.rjust(width - _PRICE_MARGINS)
    if rung.is_cursor:
        return [pointer, (f"[{price}]", "reverse bold"), (" ", "")]
    return [pointer, (f" {price} ", "bold yellow" if is_last else ""), (" ", "")]


def _gauge(size: float | None, largest: float, width: int, *, leftwards: bool = False) -> str:
    """Return a size and a bar in proportion to it, in exactly `width` characters."""
    if size is None:
        return " " * width
    figure = format_number(round(size, 8))
    if len(figure) >= width:
        figure = f"{size:.2g}"
    figure_width = min(max(len(figure), _SIZE_WIDTH - 1), width - 1)
    room = width - figure_width - 2
    bar = ""
    if size:
        length = max(round(size / largest * room), 1)
        bar = glyphs().bar * min(length, room)
    if leftwards:
        return f"{bar} {figure:>{figure_width}} ".rjust(width)[-width:]
    return f" {figure:<{figure_width}} {bar}".ljust(width)[:width]


def _alert_panel(alerts: Sequence[Alert], width: int, most_lines: int) -> list[Text]:
    """Return the first alert under a title. One that does not fit is printed whole on leaving."""
    alert = alerts[0]
    lines = []
    for line in alert.lines:
        lines += textwrap.wrap(printable(line), max(width - 3, 10), break_on_hyphens=False)
    kind = "OUTCOME UNKNOWN" if alert.is_unknown else "ATTENTION"
    title = f" {kind}: Esc dismisses"
    if len(alerts) > 1:
        title += f"  (1 of {len(alerts)})"
    if len(lines) >= most_lines:
        title += "  (cut; q prints it whole)"
    body = [Text(f"! {line}", "bold yellow") for line in lines[: max(most_lines - 1, 1)]]
    return [Text(title.ljust(width), "reverse bold yellow"), *body]


def _help_panel(width: int) -> list[Text]:
    title = Text(" KEYS".ljust(width), "reverse bold")
    return [title, *(Text(f" {line}") for line in HELP.splitlines())]
