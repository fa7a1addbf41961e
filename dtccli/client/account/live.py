"""Following an account: its present state for screens, and each change as an event."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from enum import Enum, auto
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from dtccli import clock
from dtccli.client.account.filllog import FillLog, Source
from dtccli.client.account.lag import OPTIONAL_WAIT
from dtccli.client.account.listings import Listings
from dtccli.client.account.orderstate import REFUSALS, OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import News, OrderNews
from dtccli.client.account.wire import FillRow, fill_of, name_in, position_of, within
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.waiting import Background, now, scheduler
from dtccli.client.session.wirevalues import recent_micros, recent_time
from dtccli.client.symbols import Name, Symbols
from dtccli.errors import DtcError, LinkError, NoAnswer, Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.market import Gap
from dtccli.model.orders import Fill, Order, Position
from dtccli.protocol import messages as m

REFRESH = 2.0
"""The seconds between listings. Open profit is not pushed, and not every order need be."""
_LOOKS_FOR_FILLS = 4
"""How often to list fills after a position changes. Not all are pushed, and the list may trail."""
_THREAD_WAIT = 0.5


class Refusal(NamedTuple):
    """The server has refused an order, or a change to it, in these words."""

    order: Order
    words: str


class Loaded(NamedTuple):
    """All has been read. After a lost link, what changed meanwhile came just before this."""

    changes: int
    is_again: bool


class _Task(Enum):
    LOAD = auto()
    FINISH_LOAD = auto()
    REFRESH = auto()
    STOP = auto()


class _PositionNews(NamedTuple):
    position: PositionState
    rows: list[m.PositionUpdate]
    """Its rows when the news came."""


LiveAccountEvent = Order | Fill | Position | Gap | Refusal | Loaded
_Work = _Task | OrderNews | _PositionNews | list[FillRow] | Gap | threading.Event | DtcError


class LiveAccount(Listener):
    """Keeps an account's orders and positions up to date, and gives each change to `on_event`.

    It works on a thread of its own, since converting prices can need a request. `orders` and
    `positions` are replaced whole, so any thread may read them. With `fills`, those made while
    the link was down are reported too. With `profits`, a change of open profit is an event.
    """

    interest = m.Logoff  # none: it hears of messages through the state

    def __init__(
        self,
        connection: Connection,
        symbols: Symbols,
        listings: Listings,
        account: str,
        on_event: Callable[[LiveAccountEvent], None] = lambda event: None,
        *,
        fills: bool = False,
        profits: bool = False,
    ) -> None:
        self.orders: dict[OrderState, Order] = {}
        self.positions: dict[tuple[PositionState, str], Position] = {}
        """By position and its identifier, closed ones included."""
        self.is_current = False
        self.is_loading = True
        self.error: DtcError | None = None
        self.positions_error: DtcError | None = None
        """Set where the server lists orders but not positions."""
        self.tried = scheduler().new_event()
        """Set once the first load has succeeded or failed."""
        self._connection = connection
        self._symbols = symbols
        self._listings = listings
        self._state = listings.state
        self._account = account
        self._on_event = on_event
        self._wants_fills = fills
        self._wants_profits = profits
        self._work: queue.SimpleQueue[_Work] = scheduler().new_queue()
        self._reported: WeakKeyDictionary[OrderState, Order] = WeakKeyDictionary()
        """Each order as it was last seen here, so that only a change is reported."""
        self._fills = FillLog()
        self._old_fills: Background[list[FillRow]] | None = None
        """The first listing of fills. What it has happened before we came."""
        self._refresh: Background[None] | None = None
        self._started = clock.now().replace(microsecond=0)
        self._changes = 0
        """The number of events since the latest load began."""
        self._has_loaded = False
        self._looks_left = 0
        self._lost: tuple[datetime, str] | None = None
        """When the link was lost, and why, while it is down."""
        self._refresh_due = 0.0
        self._stopped: threading.Event | None = None

    def __enter__(self) -> Self:
        with self._state.changed:
            self._state.observers.append(self._observe)
        self._connection.listen(self)
        self._work.put(_Task.LOAD)
        self._refresh_due = now() + REFRESH
        self._stopped = scheduler().start_worker("dtc-account", self._work.qsize, self._take_turn)
        return self

    def __exit__(self, *_: object) -> None:
        with self._state.changed:
            self._state.observers.remove(self._observe)
        self._connection.unlisten(self)
        self._work.put(_Task.STOP)
        if self._stopped:
            self._stopped.wait(_THREAD_WAIT)

    @property
    def delimiter(self) -> str:
        return self._connection.delimiter

    @property
    def name(self) -> str:
        return self._account

    def exits_of(self, entry: OrderState) -> list[Order]:
        """Return the working orders that were sent as this entry's stop and target."""
        with self._state.changed:
            return [
                order for key, order in self.orders.items() if self._state.parent_of(key) is entry
            ]

    def catch_up(self) -> None:
        """Give the events that are on their way a moment to be reported."""
        if self._stopped and not self._stopped.is_set():
            reached = scheduler().new_event()
            self._work.put(reached)
            reached.wait(_THREAD_WAIT)

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        self.is_current = False
        if self._lost is None:
            self._lost = clock.now(), str(error)

    def on_link_up(self) -> None:
        if self._lost:
            lost_at, reason = self._lost
            self._work.put(Gap("", lost_at, clock.now(), reason))
        self._lost = None
        self._work.put(_Task.LOAD)

    def _observe(self, news: News) -> None:
        if isinstance(news, PositionState):
            self._work.put(_PositionNews(news, list(news.rows)))
        else:
            self._work.put(news)

    # The account's own thread

    def _take_turn(self) -> bool:
        """Do the next piece of work, or refresh if none comes. Tell whether to go on."""
        try:
            work = self._work.get(timeout=max(self._refresh_due - now(), 0))
        except queue.Empty:
            work = _Task.LOAD if self.error else _Task.REFRESH
            self._refresh_due = now() + REFRESH
        if work is _Task.STOP or self._listings.is_closed:
            return False
        try:
            self._do(work)
        except DtcError as error:
            self.error = error
            self.is_current = False
            self.is_loading = False
            self.tried.set()
        return True

    def _do(self, work: _Work) -> None:
        if isinstance(work, _Task):
            self._do_task(work)
        elif isinstance(work, threading.Event):
            work.set()
        elif isinstance(work, DtcError):
            raise work
        elif isinstance(work, OrderNews):
            self._on_order(work)
        elif isinstance(work, _PositionNews):
            self._on_position(work.position, work.rows)
        elif isinstance(work, Gap):
            self._on_event(work)
        else:
            self._on_listed_fills(work)

    def _do_task(self, task: _Task) -> None:
        if task is _Task.LOAD:
            self._load()
        elif task is _Task.FINISH_LOAD:
            self._finish_load()
        elif self._connection.is_up and (self._refresh is None or self._refresh.wait(0)):
            self._refresh = Background(self._list_again)

    def _load(self) -> None:
        self._changes = 0
        self.is_loading = True
        self._listings.journal.recall()
        if self._wants_fills:
            self._load_fills()
        self._list_orders_and_positions()
        self._listings.check_account(self._account)
        self._work.put(_Task.FINISH_LOAD)  # behind the news that the listings have made

    def _finish_load(self) -> None:
        # An order that was replaced while we were away is listed as a new one at first.
        self.orders = {key: order for key, order in self.orders.items() if self._state.knows(key)}
        self.error = None
        self.is_current = self._connection.is_up
        self._on_event(Loaded(self._changes, self._has_loaded))
        self.is_loading = False
        self._has_loaded = True
        self.tried.set()

    def _list_again(self) -> None:
        """Refresh the listings. This has a thread of its own, so that it holds up no news."""
        link = self._connection.live_link
        try:
            self._list_orders_and_positions()
            if self._looks_left and self._old_fills:
                self._look_for_fills()
        except DtcError as error:
            if self._connection.live_link in (link, None):  # a new link brings a load of its own
                self._work.put(error)

    def _look_for_fills(self) -> None:
        looks = self._looks_left
        self._looks_left = 0  # a server that will not list them is not asked again
        with suppress(Rejected, NoAnswer):
            self._work.put(self._list_fills())
            # A position may have changed meanwhile, and started the count anew.
            self._looks_left = max(self._looks_left, looks - 1)

    def _list_orders_and_positions(self) -> None:
        self._listings.orders(self._account)
        with suppress(Rejected, NoAnswer):
            self._listings.account_for(self.orders)
        try:
            self._listings.positions(self._account)
            self.positions_error = None
        except (Rejected, NoAnswer) as error:
            self.positions_error = error

    def _list_fills(self) -> list[FillRow]:
        return self._listings.fills(self._account, None, self._started - timedelta(days=1))

    def _load_fills(self) -> None:
        # Fills carry the server's clock, so the old are told from the new by a first listing.
        listing = Background(self._list_fills)
        if self._old_fills is None:
            self._old_fills = listing
            listing.wait(OPTIONAL_WAIT)
            return
        try:
            self._on_listed_fills(listing.result())
        except (Rejected, NoAnswer) as error:
            self._looks_left = 0
            self._connection.notify(f"fills made meanwhile may be missing: {error}")

    def _on_listed_fills(self, rows: list[FillRow]) -> None:
        if self._old_fills is None:
            return
        # If the first listing failed, only their times can tell the old fills from the new.
        old: list[FillRow] = []
        since = self._started
        with suppress(DtcError):
            old = self._fills.unlisted(self._old_fills.result())
            since -= timedelta(days=1)
        new = sorted(self._fills.unlisted(rows), key=lambda row: recent_micros(row.DateTime))
        for row in old:
            self._on_listed_fill(row, is_old=True)
        for row in new:
            filled_at = recent_time(row.DateTime)
            self._on_listed_fill(row, is_old=filled_at is not None and filled_at < since)

    def _on_listed_fill(self, row: FillRow, *, is_old: bool) -> None:
        with self._state.changed:
            order = self._state.order_of(row)
        self._report_fill(self._fills.news_in(row, order, "fills", is_old=is_old), order)

    def _report_fill(self, row: FillRow | None, order: OrderState | None) -> None:
        if row and within(self._account, row.TradeAccount):
            self._emit(fill_of(row, self._scale(name_in(row), order)))

    def _on_order(self, news: OrderNews) -> None:
        if not within(self._account, news.snapshot.wire.TradeAccount):
            return
        order = news.snapshot.as_order(self._scale(news.snapshot.name, news.order))
        if news.update and news.update.OrderUpdateReason in REFUSALS:
            self._emit(Refusal(order, news.update.InfoText))
        self._report_fills_of(news)
        if news.snapshot.heard_at:  # or else only the journal knew of it
            self._keep_order(news.order, order)

    def _report_fills_of(self, news: OrderNews) -> None:
        is_from_listing = news.update and news.update.RequestID
        if is_from_listing and not self._has_loaded:
            return  # the first listing shows what had filled before we came
        source: Source = "orders" if is_from_listing else "push"
        for row in news.fills:
            self._report_fill(self._fills.news_in(row, news.order, source), news.order)

    def _keep_order(self, key: OrderState, order: Order) -> None:
        before = self._reported.get(key)
        self._reported[key] = order
        orders = dict(self.orders)
        if order.is_working:
            orders[key] = order
        else:
            orders.pop(key, None)
        self.orders = orders
        if before is None or not order.is_as(before):
            self._emit(order)

    def _on_position(self, held: PositionState, rows: list[m.PositionUpdate]) -> None:
        if not within(self._account, held.account):
            return
        # Each part of the position counts as closed, unless a row says otherwise.
        closed = {
            (state, identifier): replace(
                part, quantity=Decimal(0), average_price=None, open_pnl=None
            )
            for (state, identifier), part in self.positions.items()
            if state is held
        }
        scale = self._scale(held.name, None) if any(row.Quantity for row in rows) else None
        listed = {(held, row.PositionIdentifier): position_of(row, scale) for row in rows}
        for key, position in (closed | listed).items():
            before = self.positions.get(key)
            self.positions = self.positions | {key: position}
            if self._has_changed(before, position):
                self._looks_left = _LOOKS_FOR_FILLS if self._has_loaded else 0
                self._emit(position)

    def _has_changed(self, before: Position | None, position: Position) -> bool:
        if before is None:
            return True
        profit_counts = self._wants_profits and position.quantity
        if not profit_counts:
            before = replace(before, open_pnl=position.open_pnl)
        return position != before

    def _scale(self, name: Name, order: OrderState | None) -> Instrument | None:
        """Return the instrument that converts these prices, asking the server if need be."""
        with suppress(LinkError):  # the news stays true, and the reload brings its prices
            self._symbols.define_for_prices([name])
            for warning in self._symbols.price_warnings([name]):
                self._connection.notify(warning)
        defined = self._symbols.scale_of(name)
        return order.scale(defined) if order else defined

    def _emit(self, event: LiveAccountEvent) -> None:
        self._changes += 1
        self._on_event(event)
