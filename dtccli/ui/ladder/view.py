"""The ladder's screen: a header, a row for each price, and the tape beside them.

A ladder that only shows has a row for each level of the book, and follows the market. One that
trades has a row for each tick, and no price moves under the user's hand.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import zip_longest

from rich.text import Text

from dtccli.client.session.waiting import now
from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import Exposure, total
from dtccli.client.trading.plan import position_limit
from dtccli.config.settings import Settings
from dtccli.model.dayresult import DayResult
from dtccli.model.instrument import Instrument
from dtccli.model.market import Trade
from dtccli.model.orders import Order, Position, left_of, price_of
from dtccli.model.prices import format_number, format_price
from dtccli.model.roundtrips import open_profit
from dtccli.ui import palette
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import GAP, count_fitting, wrap
from dtccli.ui.ladder import rungs
from dtccli.ui.ladder.account import NOTHING_HELD, Holdings, LadderAccount
from dtccli.ui.ladder.keys import Controls, ShownFrame
from dtccli.ui.ladder.market import NO_QUOTES, BookSnapshot, LadderMarket
from dtccli.ui.ladder.orders import ShownOrder, Trader
from dtccli.ui.ladder.panels import FIRST_RUNG, lay_messages
from dtccli.ui.ladder.rungs import LadderLayout, OrderLabel, Rung
from dtccli.ui.ladder.sender import Alert, Sender, left_over_exits
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.screens.screen import LONGEST_PAUSE, View
from dtccli.ui.screens.tape import narrow_tape
from dtccli.ui.text import counted, money, printable

_LEAST_WIDTH_TO_TRADE = 40
_TAPE_WIDTH = 28
_LEAST_TAPE_LINES = 12
_WIDTH_FOR_TAPE = 72
_WIDTH_FOR_TAPE_AND_VOLUME = 108
_KINDS = {
    "stop": rungs.STOP,
    "stop_limit": rungs.STOP,
    "market": "MKT",
    "market_if_touched": "MIT",
    "limit_if_touched": "LIT",
}
_price_text = lru_cache(512)(format_price)


class Ladder(View):
    """The screen of `dtc depth`. With an account it shows the orders, and with a trader it trades.

    `run.open_ladder` makes one. It tells its controls what each frame showed.
    """

    # It fades the rungs itself, and leaves the header and the alerts bright.
    fades_on_trouble = False

    def __init__(
        self, market: LadderMarket, account: LadderAccount | None, trader: Trader | None
    ) -> None:
        self.is_interactive = trader is not None
        self._market = market
        self._scale = market.scale
        self._account = account
        self._trader = trader
        self._controls = Controls(trader) if trader else None
        self._shows_tape: bool | None = None
        """As `t` has set it. Until then, the tape is shown where it leaves room for the volume."""
        self._has_tape = False
        self._lines_taken = 0
        self.keys = "t tape" if account else "t tape   (your orders and position are not shown)"

    # For the key loop

    def on_leave(self) -> None:
        """Disarm, since another screen takes its place. A trail or a guarded entry goes on."""
        if self._trader and self._controls:
            self._trader.disarm("")
            self._trader.sender.is_in_sight = False
            self._controls.forget_frame()

    def on_show(self) -> None:
        if self._trader:
            self._trader.sender.is_in_sight = True

    @property
    def alarms(self) -> list[Alert]:
        """The lost stops and unknown outcomes that the user has not dismissed."""
        alerts = list(self._trader.sender.alerts) if self._trader else []
        return [alert for alert in alerts if alert.is_unknown or alert.is_about_protection]

    @property
    def has_stake(self) -> bool:
        """Whether it has anything to manage, to watch over or to tell the user."""
        if self._trader is None:
            return False
        sender = self._trader.sender
        holdings = self._trader.account.holdings
        is_clear = holdings.is_settled and not (holdings.positions or holdings.exposure.orders)
        return bool(sender.requests or sender.trail or sender.alerts or not is_clear)

    @property
    def is_in_doubt(self) -> bool:
        """Whether a request has not ended, or its unknown outcome has not been dismissed."""
        trader = self._trader
        return bool(trader and (trader.sender.requests or trader.sender.is_in_doubt))

    @property
    def is_typing(self) -> bool:
        """Whether it is taking keys as a price."""
        return self._controls is not None and self._controls.typed_price is not None

    def condition(self) -> str:
        if self._trader and not self._trader.is_linked:
            return "ORDER LINK DOWN"
        return self._market.condition()

    def remarks(self) -> list[str]:
        return self._market.remarks()

    def is_sending(self) -> bool:
        requests = list(self._trader.sender.requests) if self._trader else []
        return any(now() < request.made_at + LONGEST_PAUSE for request in requests)

    def on_presses(self, presses: Sequence[Press]) -> bool:
        if self._controls:
            return self._controls.on_presses(presses)
        return super().on_presses(presses)

    def on_key(self, key: str) -> None:
        if key == "t":
            self._shows_tape = not self._has_tape
            self._has_tape = self._shows_tape

    def on_lines_taken(self, count: int) -> None:
        self._lines_taken = count

    def on_notice(self, line: str) -> bool:
        if self._trader:
            self._trader.sender.tell(line)
        return self._trader is not None

    def speaks_for(self, line: str) -> bool:
        return self._trader is not None and self._trader.sender.speaks_for(line)

    # Drawing

    @property
    def _instrument(self) -> Instrument:
        return self._trader.instrument if self._trader else self._market.instrument

    def draw(self, width: int, height: int) -> list[Text]:
        book = self._market.snapshot(trades=height)
        holdings = self._account.holdings if self._account else NOTHING_HELD
        frame = ShownFrame(orders=self._orders_by_tick(holdings), book=book)
        if self._trader and self._controls:
            self._controls.frame = frame
            return self._with_controls(self._trader, self._controls, holdings, width, height)
        return self._following_the_book(frame, holdings, width, height)

    def _following_the_book(
        self, frame: ShownFrame, holdings: Holdings, width: int, height: int
    ) -> list[Text]:
        book = frame.book
        if not (book.bids or book.asks):
            is_empty = book.depth is not None
            why = (
                "the book is empty" if is_empty else self._market.refusal or "waiting for the book"
            )
            name = Text(printable(f"{self._market.symbol}  {why}"))
            return [*wrap(name, width), *self._stakes_lines(holdings, book, width)]
        header = self._stakes_lines(holdings, book, width) if holdings.positions else []
        marked = {*frame.orders, *self._entries(holdings)}
        ticks = _levels_in_sight(book, marked, room=max(height - 2 - len(header), 2))
        hidden = sum(len(orders) for tick, orders in frame.orders.items() if tick not in ticks)
        parts = [Text(printable(self._market.symbol), palette.HEADING)]
        if self._account and not header:
            parts += self._stakes(holdings, book)
        if hidden:
            parts.append(Text(f"+{hidden} off ladder", palette.WARNING))
        parts.append(Text(_balance_of(book, self._instrument), palette.QUIET))
        labels = _labels_of(frame, holdings.exposure)
        ladder = self._ladder(self._rungs(ticks, book, holdings, labels), frame, width)
        return [*wrap(_line_of(parts), width), *header, *ladder]

    def _with_controls(
        self, trader: Trader, controls: Controls, holdings: Holdings, width: int, height: int
    ) -> list[Text]:
        frame = controls.frame
        frame.is_armed = trader.is_armed
        frame.quantity = controls.quantity.value
        frame.is_too_small = width < _LEAST_WIDTH_TO_TRADE or height <= FIRST_RUNG
        if holdings.is_settled:
            frame.position = holdings.quantity
        trader.sender.review(holdings.exposure)
        window = controls.rungs
        window.resize(max(height - FIRST_RUNG, 1), self._lines_taken)
        # The tick to centre on: the market's, or without quotes that of a position or an order.
        home = controls.home(frame.book, holdings)
        condition = self.condition()
        if window.cursor is None and home is not None and condition != "WAITING":
            window.centre(home)
        if window.cursor is None:
            words = (
                "no quotes: g goes to a price" if condition == NO_QUOTES else "waiting for quotes"
            )
            ladder = [Text(), Text(f" {words}"), *[Text()] * (window.count - 1)]
        else:
            labels = _labels_of(frame, holdings.exposure)
            _add_labels_in_flight(labels, trader, controls, holdings.exposure)
            shown = self._rungs(window.ticks, frame.book, holdings, labels, window.cursor)
            ladder = self._ladder(shown, frame, width)[: window.count + 1]
            if not frame.is_too_small:
                frame.ticks = dict(enumerate(window.ticks, FIRST_RUNG))
        stakes, left_out = _header_line(self._stakes(holdings, frame.book), trader, width)
        message = lay_messages(
            ladder, trader, controls, left_out, None if condition else home, width
        )
        order_keys = "b/s limit  B/S stop  m move" if frame.is_armed else "A arm  Space centre"
        self.keys = f"? keys  {order_keys}  c/C cancel  F flatten"
        return [_arming_line(trader, frame, width), stakes, *ladder, message]

    def _stakes_lines(self, holdings: Holdings, book: BookSnapshot, width: int) -> list[Text]:
        return wrap(_line_of(self._stakes(holdings, book)), width) if self._account else []

    def _stakes(self, holdings: Holdings, book: BookSnapshot) -> list[Text]:
        """Say what is at stake, the gravest first, since the header may not have room for all."""
        instrument = self._instrument
        parts = [_position(holdings, instrument)]
        if holdings.is_settled and holdings.quantity:
            is_live = book.last is not None and not self.condition()
            last = self._scale.price_at(book.last or 0) if is_live else None
            parts.append(_profit(holdings, instrument, last))
        if self._trader or holdings.exposure.is_known:
            parts.append(_stop_warning(holdings.exposure))
        if holdings.is_settled and left_over_exits(holdings.exposure):
            parts.append(Text(" EXITS LEFT OVER ", palette.WARNING_BADGE))
        if holdings.similar_names:
            names = ", ".join(holdings.similar_names)
            parts.append(Text(printable(f"also held: {names}"), palette.WARNING))
        if self._trader:
            parts.append(_what_dtc_manages(self._trader.sender))
        parts.append(_day(self._account.day if self._account else None))
        return [part for part in parts if part]

    def _orders_by_tick(self, holdings: Holdings) -> dict[int, list[ShownOrder]]:
        orders = defaultdict(list)
        for state, order in holdings.orders.items():
            price = price_of(order)
            if price is not None:
                orders[self._scale.tick_of(price)].append(ShownOrder(state, order))
        return dict(orders)

    def _entries(self, holdings: Holdings) -> dict[int, Decimal]:
        """Return the position that was entered at each price, to the nearest tick."""
        tick_size = self._instrument.tick_size
        entries: dict[int, Decimal] = defaultdict(Decimal)
        for position in holdings.positions:
            price = position.average_price
            if price is not None:
                nearest = round(price / tick_size) * tick_size if tick_size else price
                entries[self._scale.tick_of(nearest)] += position.quantity
        return entries

    def _rungs(
        self,
        ticks: Sequence[int],
        book: BookSnapshot,
        holdings: Holdings,
        labels: Mapping[int, Sequence[OrderLabel]],
        cursor: int | None = None,
    ) -> list[Rung]:
        instrument = self._instrument
        entries = self._entries(holdings)
        positions = holdings.positions if holdings.is_settled else []
        volumes = self._market.volume.by_tick
        shown = []
        for tick in ticks:
            price = self._scale.price_at(tick)
            rung = Rung(
                price=_price_text(price, instrument.display_format, instrument.tick_size),
                bid=book.bids.get(tick),
                ask=book.asks.get(tick),
                volume=volumes.get(tick),  # read once, since another thread adds to it
                labels=labels.get(tick, ()),
                profit=_profit_at(price, positions, instrument),
                entered=entries[tick],
                is_last=tick == book.last,
                is_cursor=tick == cursor,
            )
            shown.append(rung)
        return shown

    def _ladder(self, shown: Sequence[Rung], frame: ShownFrame, width: int) -> list[Text]:
        """Return the titles and the rungs, and note in the frame where the columns are."""
        if self._shows_tape is None:
            has_tape = width >= _WIDTH_FOR_TAPE_AND_VOLUME
        else:
            has_tape = self._shows_tape and width >= _WIDTH_FOR_TAPE
        self._has_tape = has_tape
        price_width = max(len(rung.price) for rung in shown)
        layout = rungs.layout_for(
            width - _TAPE_WIDTH - max(price_width - 7, 0) if has_tape else width,
            price_width,
            has_orders=self._account is not None,
            # Where clicks trade, a fill must not move the columns.
            has_profit=self.is_interactive or any(rung.profit is not None for rung in shown),
            has_volume=not has_tape or width >= _WIDTH_FOR_TAPE_AND_VOLUME,
        )
        frame.layout = layout
        titles = rungs.title_line(layout, shown, self._volume_title(layout))
        lines = [titles, *rungs.rung_lines(shown, layout)]
        if has_tape and frame.book.trades:
            lines = _with_tape(lines, frame.book.trades, self._instrument, width)
        if self.condition() not in ("", NO_QUOTES):
            for line in lines:
                line.stylize(palette.STALE)
        return lines

    def _volume_title(self, layout: LadderLayout) -> str:
        """Say whether the volume is the session's, and whether some of it was missed."""
        volume = self._market.volume
        title = "VOLUME" if volume.has_history else "NEW VOL"
        if not volume.has_gaps:
            return title
        in_full = f"{title}, WITH GAPS"
        return in_full if len(in_full) + 2 <= layout.volume else f"{title}?"


# The rungs


def _levels_in_sight(book: BookSnapshot, marked: set[int], room: int) -> list[int]:
    """Return the levels that fit around the best bid, highest first, with marked prices between."""
    levels = {*book.bids, *book.asks}
    lowest = min(levels)
    highest = max(levels)
    if book.last is not None:
        marked = {*marked, book.last}
    ticks = sorted(levels | {tick for tick in marked if lowest <= tick <= highest}, reverse=True)
    best_bid_row = len(ticks) if book.bid is None else ticks.index(book.bid)
    centred_start = best_bid_row - room // 2
    last_start = len(ticks) - room
    first = max(min(centred_start, last_start), 0)
    return ticks[first : first + room]


def _profit_at(
    price: Decimal, positions: Sequence[Position], instrument: Instrument
) -> Decimal | None:
    """Return what the positions would make if closed at this price, or None if that is unknown."""
    if not positions or any(each.average_price is None for each in positions):
        return None
    point_value = instrument.point_value
    if not point_value:
        return None
    profits = (open_profit(each, price, point_value) for each in positions)
    return sum(filter(None, profits), Decimal(0))


def _label_of(shown: ShownOrder, exposure: Exposure) -> OrderLabel:
    state, order = shown
    form = rungs.WAITING if order.status == "pending_child" else rungs.WORKING
    is_target = any(target.source is state for target in exposure.targets)
    return OrderLabel(
        rungs.side_of(order), left_of(order), _kind_of(order, is_target=is_target), form
    )


def _kind_of(order: Order, *, is_target: bool) -> str:
    if order.type in _KINDS:
        return _KINDS[order.type]
    if order.stop_price is not None:
        return rungs.STOP
    return rungs.TARGET if is_target or order.parent_order_id else rungs.LIMIT


def _labels_of(frame: ShownFrame, exposure: Exposure) -> dict[int, list[OrderLabel]]:
    return {
        tick: [_label_of(each, exposure) for each in orders]
        for tick, orders in frame.orders.items()
    }


def _add_labels_in_flight(
    labels: dict[int, list[OrderLabel]], trader: Trader, controls: Controls, exposure: Exposure
) -> None:
    """Add the orders that have not been answered, and the one that is being moved."""
    for request in trader.sender.under_way:
        ticket = request.ticket
        tick = trader.tick_of_ticket(ticket) if ticket else None
        if ticket is None or tick is None or request.entry:
            continue
        shown = controls.frame.orders.get(tick, ())
        # A working order here that was sent after the key press is taken to be its result.
        if not any(each.state.sent_at > request.made_at for each in shown):
            kind = _KINDS.get(ticket.type, rungs.LIMIT)
            label = OrderLabel(ticket.side, ticket.quantity, kind, rungs.UNANSWERED)
            labels.setdefault(tick, []).append(label)
    carried = trader.carried
    cursor = controls.rungs.cursor
    if carried and cursor is not None:
        labels[cursor] = [_label_of(carried, exposure)._replace(form=rungs.CARRIED)]


def _with_tape(
    lines: list[Text], trades: Sequence[Trade], instrument: Instrument, width: int
) -> list[Text]:
    """Put the trades to the right of the lines, if both fit."""
    tape = narrow_tape(trades[: max(len(lines), _LEAST_TAPE_LINES) - 1], instrument)
    rule = f" {glyphs().rule} "
    edge = max(line.cell_len for line in lines)
    if edge + len(rule) + max(line.cell_len for line in tape) > width:
        return lines
    return [
        Text.assemble(line, " " * (edge - line.cell_len), (rule, palette.QUIET), trade)
        for line, trade in zip_longest(lines, tape, fillvalue=Text())
    ]


# The header


def _line_of(parts: Sequence[Text]) -> Text:
    return Text(" ").append(Text("  ").join(part for part in parts if part))


def _header_line(stakes: Sequence[Text], trader: Trader, width: int) -> tuple[Text, Text]:
    """Return the line of what is at stake, and what it has no room for. No part is cut."""
    limits = Text(_limits(trader.settings, trader.instrument), palette.QUIET)
    parts = [*stakes, limits]
    count = count_fitting(parts, len(GAP), width - 1)
    return _line_of(parts[:count]), Text(GAP).join(stakes[count:])


def _arming_line(trader: Trader, frame: ShownFrame, width: int) -> Text:
    """Say what a key would send, and whether it would."""
    if frame.is_too_small:
        return Text("too small to trade; C and F work", palette.WARNING)
    arming = Text(" disarmed (A)  ", palette.QUIET)
    if frame.is_armed:
        arming = Text(" *** ARMED *** ", palette.ALARM)
    quantity = Text(f"QTY {format_number(frame.quantity)}", palette.HEADING)
    names = [Text(printable(each)) for each in (trader.instrument.symbol, trader.account.live.name)]
    targets = trader.terms.targets
    target = Text(f"target {' '.join(targets)}" if targets else "")
    stop = Text(f"stop {trader.terms.stop_loss}" if trader.terms.stop_loss else "")
    line = _line_of([arming, quantity, *names, target, stop])
    if line.cell_len > width and len(targets) > 1:  # they must not push the stop out of sight
        return _line_of([arming, quantity, *names, Text(f"{len(targets)} targets"), stop])
    return line


def _balance_of(book: BookSnapshot, instrument: Instrument) -> str:
    depth = book.depth
    parts = []
    if depth and depth.spread is not None:
        parts.append(f"spread {instrument.format(depth.spread)}")
    if depth and depth.imbalance is not None:
        parts.append(f"imbalance {depth.imbalance:+z.0%}")
    return "  ".join(parts)


def _position(holdings: Holdings, instrument: Instrument) -> Text:
    held = []
    for position in holdings.positions:
        side = "LONG" if position.quantity > 0 else "SHORT"
        words = f"{side} {format_number(abs(position.quantity))}"
        if position.average_price is not None:
            words += f" at {instrument.format_average(position.average_price)}"
        held.append(words)
    if not holdings.is_position_known:
        return Text(", was ".join(["position not known", *held]), palette.WARNING)
    if holdings.by_fills != holdings.quantity:
        sign = "+" if holdings.by_fills > 0 else ""
        return Text(
            f"position changing to {sign}{format_number(holdings.by_fills)}", palette.WARNING
        )
    if not held:
        return Text("flat", palette.HEADING)
    return Text(f" {', '.join(held)} ", palette.ENTRY_BADGE)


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
    return Text(printable(words), f"bold {palette.of_change(profit)}")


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
    return Text(f" {words} ", palette.WARNING_BADGE)


def _limits(settings: Settings, instrument: Instrument) -> str:
    limits = {
        "position": position_limit(settings, Name(instrument.symbol)),
        "order": settings.max_quantity,
        "loss": settings.max_daily_loss,
        "a minute": settings.max_orders_per_minute or None,
    }
    shown = [f"{name} {format_number(each)}" for name, each in limits.items() if each is not None]
    return f"max {', '.join(shown)}" if shown else "no limits"


def _day(result: DayResult | None) -> Text:
    """Return the day's result. What is not known is never shown as 0, and hides nothing."""
    is_whole = result is not None and not (result.unknown or result.unpriced)
    if result is None or not (is_whole or result.amount):
        return Text("day unknown", palette.QUIET)
    amount = money(result.amount, signed=True)
    line = Text.assemble("day ", (amount, palette.of_change(result.amount)))
    if not is_whole:
        line.append(" and more unknown", palette.WARNING)
    return line


def _what_dtc_manages(sender: Sender) -> Text:
    """Say what would stop if dtc did."""
    parts = []
    trail = sender.trail
    if trail:
        parts.append(f"TRAILING {trail.distance}")
    guarded = len(sender.resting)
    if guarded:
        parts.append(f"dtc holds {counted(guarded, 'stop')}")
    return Text("  ".join(parts), palette.STOP)
