"""The trader's own orders, position and fills in one symbol, as a chart marks them."""

from collections import deque
from contextlib import ExitStack
from functools import partial
from typing import Self

from msgspec.structs import replace

from dtccli.client.account.live import Event, Loaded
from dtccli.client.services import Services
from dtccli.client.session.waiting import Background
from dtccli.client.symbols import Name
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order, Position, left_of, price_of
from dtccli.model.times import now_micros, to_micros
from dtccli.ui.chart import Line, Mark
from dtccli.ui.text import money, printable
from dtccli.ui.trading import order_in_words, position_in_words

FILL_DAYS, _MOST_FILLS = 7, 5000
_STYLES: dict[str | None, str] = {"buy": "cyan", "sell": "magenta"}


class OwnTrading:
    def __init__(self, services: Services, symbol: str) -> None:
        self._services, self._name = services, Name(symbol)
        self._account = services.live_account(services.settings.account, self._on_event, fills=True)
        # A fill may come both ways. It is then drawn twice in one place, which does no harm.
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
        """An empty chart must not pass for having no orders or no position."""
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

    def lines(self, instrument: Instrument) -> list[Line]:
        orders = (each for each in self._account.orders.values() if self._is_ours(each.symbol))
        positions = (
            each
            for each in self._account.positions.values()
            if each.quantity and self._is_ours(each.symbol, each.exchange)
        )
        return [
            *map(partial(_position_line, instrument), positions),
            *(_order_line(instrument, each) for each in orders),
        ]

    def _is_ours(self, symbol: str, exchange: str | None = None) -> bool:
        return self._name.is_same(Name(symbol, exchange or ""), self._account.delimiter)

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Fill):
            self._mark(event)
        elif isinstance(event, Loaded) and (not self._listing or self._listing.error):
            self._listing = Background(self._list_fills)

    def _list_fills(self) -> None:
        for fill in self._services.reports.fills(None, FILL_DAYS, None, None, None):
            if fill.time:
                self._mark(fill)

    def _mark(self, fill: Fill) -> None:
        if fill.price is not None and self._is_ours(fill.symbol):
            micros = to_micros(fill.time) if fill.time else now_micros()
            self._marks.append(Mark(micros, float(fill.price), fill.side or ""))


def _order_line(instrument: Instrument, order: Order) -> Line:
    left = replace(order, symbol="", quantity=left_of(order))
    words = printable(order_in_words(left, instrument))
    price = price_of(order)
    return Line(
        None if price is None else float(price),
        f"({words})" if order.status == "pending_child" else words,
        _STYLES.get(order.side, "yellow"),
    )


def _position_line(instrument: Instrument, position: Position) -> Line:
    words = position_in_words(replace(position, symbol=""), instrument).split()
    price = None if position.average_price is None else float(position.average_price)
    profit = [] if position.open_pnl is None else ["P&L", money(position.open_pnl, signed=True)]
    return Line(price, " ".join([*words, *profit]), "yellow")
