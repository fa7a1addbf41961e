"""The trader's own orders, position and fills in one symbol, as a chart marks them."""

from collections import deque
from collections.abc import Iterable
from contextlib import ExitStack
from decimal import Decimal
from typing import Self

from msgspec.structs import replace

from dtccli.client.account.live import LiveAccountEvent, Loaded
from dtccli.client.account.onesymbol import is_in_symbol, orders_in, positions_in
from dtccli.client.services import Services
from dtccli.client.session.waiting import Background
from dtccli.client.symbols import Name
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order, Position, left_of, price_of
from dtccli.model.prices import format_number
from dtccli.model.times import now_micros, to_micros
from dtccli.ui import palette
from dtccli.ui.chart import Mark, PriceLine
from dtccli.ui.text import money, printable
from dtccli.ui.trading import order_in_words, position_in_words

FILL_DAYS = 7
_MOST_FILLS = 5000


class OwnTrading:
    """Follows the account for as long as its `with` block lasts."""

    def __init__(self, services: Services, symbol: str) -> None:
        self._services = services
        self._name = Name(symbol)
        self._account = services.live_account(services.settings.account, self._on_event, fills=True)
        # A fill may be both listed and pushed. It is then drawn twice, in one place.
        self._marks: deque[Mark] = deque(maxlen=_MOST_FILLS)
        self._listing: Background[None] | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(self._account)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def marks(self) -> list[Mark]:
        return list(self._marks)

    def trouble(self) -> str:
        """Say what may be missing, since an empty chart must not pass for being flat."""
        account = self._account
        if account.error:
            return f"your orders may not be as shown: {account.error}"
        if account.tried.is_set() and not account.is_current:
            return "your orders are as they were when the link was lost"
        if account.positions_error:
            return f"your position is not known: {account.positions_error}"
        if self._listing and self._listing.error:
            return f"your earlier fills are not shown: {self._listing.error}"
        return ""

    def position_lines(self, instrument: Instrument) -> list[PriceLine]:
        positions = positions_in(self._account, self._name)
        return [_position_line(instrument, each) for each in positions]

    def order_lines(self, instrument: Instrument) -> list[PriceLine]:
        desk = self._services.desk
        exits = {
            order.source
            for position in positions_in(self._account, self._name)
            for order in desk.exposure(position.account or "", self._name).exits
        }
        orders = [
            (order, state in exits or bool(state.parent_id))
            for state, order in orders_in(self._account, self._name).items()
        ]
        return lines_of_orders(instrument, orders)

    def _on_event(self, event: LiveAccountEvent) -> None:
        if isinstance(event, Fill):
            self._mark(event)
        elif isinstance(event, Loaded) and (not self._listing or self._listing.error):
            self._listing = Background(self._list_fills)

    def _list_fills(self) -> None:
        for fill in self._services.reports.fills(None, FILL_DAYS, None, None, None):
            if fill.time:
                self._mark(fill)

    def _mark(self, fill: Fill) -> None:
        if fill.price is not None and is_in_symbol(fill, self._name, self._account.delimiter):
            micros = to_micros(fill.time) if fill.time else now_micros()
            self._marks.append(Mark(micros, float(fill.price), fill.side or ""))


def lines_of_orders(
    instrument: Instrument, orders: Iterable[tuple[Order, bool]]
) -> list[PriceLine]:
    """Draw orders, each given with whether it is an exit. Those that are alike share a line."""
    groups: dict[PriceLine, list[tuple[Order, bool]]] = {}
    for order, is_exit in orders:
        without_size = _order_line(instrument, order, None, is_exit=is_exit)
        groups.setdefault(without_size, []).append((order, is_exit))
    lines = []
    for group in groups.values():
        sizes = [left_of(order) for order, _ in group]
        left = None if None in sizes else sum(filter(None, sizes), Decimal(0))
        first, is_exit = group[0]
        lines.append(_order_line(instrument, first, left, is_exit=is_exit))
    return lines


def _order_line(
    instrument: Instrument, order: Order, left: Decimal | None, *, is_exit: bool
) -> PriceLine:
    if order.stop_price is not None:
        kind = "MIT" if "touched" in (order.type or "") else "STP"
        style = palette.STOP
        badge = palette.STOP_BADGE
    elif is_exit:
        kind = "TGT"
        style = palette.TARGET
        badge = palette.TARGET_BADGE
    else:
        kind = "LMT"
        style = palette.of_side(order.side)
        badge = palette.badge_of_side(order.side)
    unfilled = replace(order, symbol="", quantity=left)
    words = printable(order_in_words(unfilled, instrument))
    label = f"{(order.side or '').upper()} {format_number(unfilled.quantity)} {kind}"
    if order.status == "pending_child":
        words = f"({words})"
        label = f"({label})"
        badge = style
    price = price_of(order)
    return PriceLine(None if price is None else float(price), words, style, label, badge)


def _position_line(instrument: Instrument, position: Position) -> PriceLine:
    words = position_in_words(replace(position, symbol=""), instrument).split()
    label = " ".join(words[:2]).upper()
    if position.open_pnl is not None:
        words += ["P&L", money(position.open_pnl, signed=True)]
    price = None if position.average_price is None else float(position.average_price)
    return PriceLine(price, " ".join(words), palette.ENTRY, label, palette.ENTRY_BADGE)
