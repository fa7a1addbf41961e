"""The trading ladder as it is drawn. Keys and clicks refer to its last frame."""

from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal

from rich.text import Text

from dtccli.client.account.orderstate import OrderState
from dtccli.model.orders import Order, price_of
from dtccli.model.prices import format_number
from dtccli.ui.glyphs import glyphs
from dtccli.ui.ladder import drawing
from dtccli.ui.ladder.depthview import beside, order_label
from dtccli.ui.ladder.header import arming_line, position_line
from dtccli.ui.ladder.holdings import Holdings
from dtccli.ui.ladder.market import NO_QUOTES, Picture
from dtccli.ui.ladder.quantity import Quantity
from dtccli.ui.ladder.rungs import Rungs
from dtccli.ui.ladder.sender import Alert
from dtccli.ui.ladder.trader import Trader
from dtccli.ui.screens.screen import View
from dtccli.ui.screens.tape import trade_lines
from dtccli.ui.text import counted, printable
from dtccli.ui.trading import order_in_words

_FIRST_RUNG = 4  # below the status line, the header's two lines and the titles
_WIDTH_FOR_TAPE, _TAPE_WIDTH = 112, 32


@dataclass
class Frame:
    layout: drawing.Layout | None = None
    ticks: dict[int, int] = field(default_factory=dict)
    """By the screen's line; none for a line that a message covers."""
    orders: dict[int, list[tuple[OrderState, Order]]] = field(default_factory=dict)
    is_armed: bool = False
    quantity: Decimal | None = None
    alert: Alert | None = None
    has_jumped: bool = False
    """Since it was drawn, the cursor has gone to a price that the user could not foresee."""


class LadderView(View):
    dims = False

    def __init__(self, trader: Trader, account: str, quantity: Decimal) -> None:
        self.trader, self.quantity = trader, Quantity(quantity)
        self.rungs, self.frame = Rungs(), Frame()
        self.typed_price: str | None = None
        self.shows_help = False
        self._account = account

    def condition(self) -> str:
        return self.trader.market.condition() if self.trader.is_linked else "ORDER LINK DOWN"

    def remarks(self) -> list[str]:
        return self.trader.market.remarks()

    def on_notice(self, line: str) -> bool:
        self.trader.sender.news = line
        return True

    def home(self, picture: Picture, holdings: Holdings) -> int | None:
        """The market; or without quotes, what is held."""
        prices = [each.average_price for each in holdings.positions]
        prices += map(price_of, holdings.orders.values())
        own = (self.trader.tick_of(each) for each in prices if each is not None)
        return next(own, None) if picture.centre is None else picture.centre

    def draw(self, width: int, height: int) -> list[Text]:
        trader, count = self.trader, max(height - _FIRST_RUNG, 1)
        picture, holdings = trader.market.picture(count), trader.holdings
        trader.sender.tell_losses(holdings.exposure)
        self.frame = frame = Frame(orders=self._by_tick(holdings), is_armed=trader.is_armed)
        frame.quantity = self.quantity.value
        self.rungs.resize(count)
        home, condition = self.home(picture, holdings), self.condition()
        if self.rungs.cursor is None and home is not None and condition != "WAITING":
            self.rungs.centre(home)
        last = None if picture.last is None or condition else trader.price_at(picture.last)
        self.keys = self._keys(is_armed=frame.is_armed)
        return [
            arming_line(self._terms(), width, is_armed=frame.is_armed),
            position_line(holdings, trader.instrument, last, trader.settings),
            *self._covered(self._ladder(picture, holdings, width), width),
            self._message(home),
        ]

    def _terms(self) -> list[str]:
        bracket = self.trader.bracket
        exits = f"target {bracket.target} stop {bracket.stop_loss}" if bracket else ""
        quantity = f"QTY {format_number(self.quantity.value)}"
        return [quantity, self.trader.instrument.symbol, self._account, exits]

    def _keys(self, *, is_armed: bool) -> str:
        entering = "b/s limit  B/S stop  m move" if is_armed else "A arm  Space centre"
        return f"? keys  {entering}  c/C cancel  F flatten"

    def _by_tick(self, holdings: Holdings) -> dict[int, list[tuple[OrderState, Order]]]:
        orders = defaultdict(list)
        for key, order in holdings.orders.items():
            if (price := price_of(order)) is not None:
                orders[self.trader.tick_of(price)].append((key, order))
        return dict(orders)

    def _labels(self) -> dict[int, list[str]]:
        trader, labels = self.trader, defaultdict[int, list[str]](list)
        for tick, orders in self.frame.orders.items():
            labels[tick] = [order_label(order) for _, order in orders]
        for request in list(trader.sender.under_way):
            if ticket := request.ticket:
                tick = trader.tick_of_ticket(ticket)
                if any(key.sent_at > request.made_at for key, _ in self.frame.orders.get(tick, ())):
                    continue
                letter = ticket.side[0] if ticket.type == "stop" else ticket.side[0].upper()
                labels[tick].append(f"{letter}{format_number(ticket.quantity)}?")
        if trader.carried and self.rungs.cursor is not None:
            labels[self.rungs.cursor] = [f"->{order_label(trader.carried[1])}"]
        return labels

    def _ladder(self, picture: Picture, holdings: Holdings, width: int) -> list[Text]:
        trader, rungs, instrument = self.trader, self.rungs, self.trader.instrument
        if rungs.cursor is None:
            is_waiting = self.condition() != NO_QUOTES
            words = "waiting for quotes" if is_waiting else "no quotes: g goes to a price"
            return [Text(), Text(f" {words}"), *[Text()] * (rungs.count - 1)]
        averages = (each.average_price for each in holdings.positions)
        entries = {trader.tick_of(each) for each in averages if each is not None}
        labels = self._labels()
        rows = [
            drawing.Row(
                tick,
                instrument.format(trader.price_at(tick)),
                labels.get(tick, ()),
                tick == rungs.cursor,
                tick in entries,
            )
            for tick in rungs.ticks
        ]
        with_tape = width >= _WIDTH_FOR_TAPE and bool(picture.trades)
        room = width - _TAPE_WIDTH * (width >= _WIDTH_FOR_TAPE)
        self.frame.layout = layout = drawing.layout_for(room, max(len(row.price) for row in rows))
        self.frame.ticks = dict(enumerate(rungs.ticks, _FIRST_RUNG))
        lines = [
            drawing.heading(layout, has_gaps=trader.market.has_gaps),
            *drawing.row_lines(rows, picture, trader.market.volumes, layout),
        ]
        for line in lines if self.condition() not in ("", NO_QUOTES) else ():
            line.stylize("dim")
        if with_tape:
            return beside(lines, trade_lines(picture.trades, instrument, brief=True), width)[
                : len(lines)
            ]
        return lines

    def _covered(self, lines: list[Text], width: int) -> list[Text]:
        """A message lies over the rungs, away from the cursor, so that no price moves for it."""
        alerts, rungs = list(self.trader.sender.alerts), self.rungs
        if alerts:
            self.frame.alert = alerts[0]
            panel = drawing.alert_panel(alerts, width, max(rungs.count - 2, 2))
        else:
            panel = drawing.help_panel(width) if self.shows_help else []
        panel = panel[: rungs.count]
        start = rungs.count - len(panel)
        if rungs.cursor is not None and rungs.top - rungs.cursor >= max(start, len(panel)):
            start = 0
        for at, line in enumerate(panel, start):
            lines[at + 1] = line
            self.frame.ticks.pop(at + _FIRST_RUNG, None)
        return lines

    def _message(self, home: int | None) -> Text:
        trader = self.trader
        if self.typed_price is not None:
            return Text(printable(f" go to price: {self.typed_price}_"), "bold")
        if trader.carried:
            words = order_in_words(trader.carried[1], trader.instrument)
            return Text(printable(f" moving {words}: m puts it down, Esc back"), "bold yellow")
        return Text.assemble(
            " ", (self._out_of_sight(home), "bold yellow"), printable(trader.sender.news)
        )

    def _out_of_sight(self, home: int | None) -> str:
        ticks, marks = self.rungs.ticks, glyphs()
        if not ticks:
            return ""
        words = ""
        for mark, edge, sign in ((marks.up, ticks[0], 1), (marks.down, ticks[-1], -1)):
            orders = sum(len(o) for at, o in self.frame.orders.items() if (at - edge) * sign > 0)
            is_market = home is not None and not self.condition() and (home - edge) * sign > 0
            things = ["market"] * is_market + [counted(orders, "order")] * bool(orders)
            words += f"{mark} {', '.join(things)}  " * bool(things)
        return words
