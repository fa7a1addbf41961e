"""The account as it changes: its present state for screens, and each change as an event."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from dtccli import clock
from dtccli.client.account.filllog import FillLog
from dtccli.client.account.lag import OPTIONAL_WAIT
from dtccli.client.account.listings import Listings
from dtccli.client.account.orderstate import REFUSALS, OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import News, OrderNews
from dtccli.client.account.wire import FillRow, fill_of, name_in, position_of, within
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.waiting import Background, now
from dtccli.client.session.wirevalues import recent_micros, recent_time
from dtccli.client.symbols import Name, Symbols
from dtccli.errors import DtcError, LinkError, NoAnswer, Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.market import Gap
from dtccli.model.orders import Fill, Order, Position
from dtccli.protocol import messages as m

REFRESH = 2.0
"""Open profit is not pushed, and orders from a server's own screens need not be."""
_LOOKS_FOR_FILLS = 4
"""After a position has changed: not every fill is pushed, and its listing may trail."""


class Refusal(NamedTuple):
    order: Order
    words: str


class Loaded(NamedTuple):
    """All has been read. After a lost link, what changed meanwhile came just before this."""

    changes: int
    is_again: bool


Event = Order | Fill | Position | Gap | Refusal | Loaded
_Held = tuple[PositionState, list[m.PositionUpdate]]
_Work = OrderNews | _Held | list[FillRow] | Gap | threading.Event | DtcError | str


class LiveAccount(Listener):
    """Works on a thread of its own, since converting prices can need a request.

    `orders` and `positions` are replaced whole, so any thread may read them. With `fills`, those
    made while the link was down are told too. With `profits`, a change of open profit is an event.
    """

    interest = m.Logoff  # none: it hears of messages through the state

    def __init__(
        self,
        connection: Connection,
        symbols: Symbols,
        listings: Listings,
        account: str,
        on_event: Callable[[Event], None] = lambda event: None,
        *,
        fills: bool = False,
        profits: bool = False,
    ) -> None:
        self.orders: dict[OrderState, Order] = {}
        self.positions: dict[tuple[PositionState, str], Position] = {}
        """Closed ones too."""
        self.is_current, self.is_loading = False, True
        self.error: DtcError | None = None
        self.positions_error: DtcError | None = None
        """Set where the server lists orders but not positions."""
        self.tried = threading.Event()
        """Set once the first load has succeeded or failed."""
        self._connection = connection
        self._symbols = symbols
        self._listings = listings
        self._state = listings.state
        self._account, self._on_event = account, on_event
        self._wants_fills, self._wants_profits = fills, profits
        self._news: queue.SimpleQueue[_Work] = queue.SimpleQueue()
        self._told: WeakKeyDictionary[OrderState, Order] = WeakKeyDictionary()
        self._fills = FillLog()
        self._old_fills: Background[list[FillRow]] | None = None
        self._refresh: Background[None] | None = None
        self._started = clock.now().replace(microsecond=0)
        self._changes, self._has_loaded, self._looks_left = 0, False, 0
        self._lost: tuple[datetime, str] | None = None
        self._thread = threading.Thread(target=self._run, name="dtc-account", daemon=True)

    def __enter__(self) -> Self:
        with self._state.changed:
            self._state.observers.append(self._observe)
        self._connection.listen(self)
        self._news.put("load")
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._state.changed:
            self._state.observers.remove(self._observe)
        self._connection.unlisten(self)
        self._news.put("stop")
        self._thread.join(0.5)

    @property
    def delimiter(self) -> str:
        return self._connection.delimiter

    @property
    def name(self) -> str:
        return self._account

    def exits_of(self, entry: OrderState) -> list[Order]:
        with self._state.changed:
            return [
                each for key, each in self.orders.items() if self._state.parent_of(key) is entry
            ]

    def catch_up(self) -> None:
        """Give the events that are on their way a moment to be told."""
        if self._thread.is_alive():
            self._news.put(marker := threading.Event())
            marker.wait(0.5)

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        self.is_current, self._lost = False, self._lost or (clock.now(), str(error))

    def on_link_up(self) -> None:
        if self._lost:
            self._news.put(Gap("", self._lost[0], clock.now(), self._lost[1]))
        self._lost = None
        self._news.put("load")

    def _observe(self, news: News) -> None:
        self._news.put((news, list(news.rows)) if isinstance(news, PositionState) else news)

    def _run(self) -> None:
        due = now() + REFRESH
        while True:
            try:
                news = self._news.get(timeout=max(due - now(), 0))
            except queue.Empty:
                news, due = "load" if self.error else "refresh", now() + REFRESH
            if news == "stop" or self._listings.is_closed:
                return
            try:
                self._take(news)
            except DtcError as error:
                self.error, self.is_current, self.is_loading = error, False, False
                self.tried.set()

    def _take(self, news: _Work) -> None:
        if isinstance(news, threading.Event):
            news.set()
        elif isinstance(news, DtcError):
            raise news
        elif isinstance(news, OrderNews):
            self._on_order(news)
        elif isinstance(news, Gap):
            self._on_event(news)
        elif isinstance(news, tuple):
            self._on_position(*news)
        elif isinstance(news, list):
            self._on_listed_fills(news)
        elif news == "loaded":
            # An order that was replaced while we were away is listed as a new one at first.
            self.orders = {k: each for k, each in self.orders.items() if self._state.knows(k)}
            self.error, self.is_current = None, self._connection.is_up
            self._on_event(Loaded(self._changes, self._has_loaded))
            self.is_loading, self._has_loaded = False, True
            self.tried.set()
        elif news == "load":
            self._changes, self.is_loading = 0, True
            self._listings.journal.recall()
            if self._wants_fills:
                self._load_fills()
            self._load()
            self._listings.check_account(self._account)
            self._news.put("loaded")  # behind the news that the listings have made
        elif self._connection.is_up and (self._refresh is None or self._refresh.wait(0)):
            self._refresh = Background(self._look_again)

    def _look_again(self) -> None:
        """On a thread of its own, so that a slow listing holds up no news."""
        link = self._connection.live_link
        try:
            self._load()
            if self._looks_left and self._old_fills:
                looks, self._looks_left = self._looks_left, 0
                with suppress(Rejected, NoAnswer):
                    self._news.put(self._list_fills())
                    self._looks_left = max(self._looks_left, looks - 1)
        except DtcError as error:
            if self._connection.live_link in (link, None):  # a new link brings a load of its own
                self._news.put(error)

    def _load(self) -> None:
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
        since, old = self._started, list[FillRow]()
        with suppress(DtcError):
            old = self._fills.unlisted(self._old_fills.result())
            since -= timedelta(days=1)
        new = sorted(self._fills.unlisted(rows), key=lambda row: recent_micros(row.DateTime))
        for at, row in enumerate([*old, *new]):
            is_old = at < len(old) or (recent_time(row.DateTime) or since) < since
            with self._state.changed:
                order = self._state.order_of(row)
            self._tell_fill(self._fills.news_in(row, order, "fills", is_old=is_old), order)

    def _tell_fill(self, row: FillRow | None, order: OrderState | None) -> None:
        if row and within(self._account, row.TradeAccount):
            self._emit(fill_of(row, self._scale(name_in(row), order)))

    def _on_order(self, news: OrderNews) -> None:
        key, update = news.order, news.update
        if not within(self._account, news.snapshot.wire.TradeAccount):
            return
        order = news.snapshot.as_order(self._scale(news.snapshot.name, key))
        if update and update.OrderUpdateReason in REFUSALS:
            self._emit(Refusal(order, update.InfoText))
        for row in news.fills if self._has_loaded or not (update and update.RequestID) else ():
            self._tell_fill(
                self._fills.news_in(row, key, "orders" if update and update.RequestID else "push"),
                key,
            )
        if not news.snapshot.heard_at:  # only the journal knew of it
            return
        before, self._told[key] = self._told.get(key), order
        others = {other: each for other, each in self.orders.items() if other is not key}
        self.orders = self.orders | {key: order} if order.is_working else others
        if before is None or not order.is_as(before):
            self._emit(order)

    def _on_position(self, held: PositionState, rows: list[m.PositionUpdate]) -> None:
        if not within(self._account, held.account):
            return
        gone = {
            key: replace(each, quantity=Decimal(0), average_price=None, open_pnl=None)
            for key, each in self.positions.items()
            if key[0] is held
        }
        scale = self._scale(held.name, None) if any(row.Quantity for row in rows) else None
        listed = {(held, row.PositionIdentifier): position_of(row, scale) for row in rows}
        for key, position in (gone | listed).items():
            before, self.positions = self.positions.get(key), self.positions | {key: position}
            if before and not (self._wants_profits and position.quantity):
                before = replace(before, open_pnl=position.open_pnl)
            if position != before:
                self._looks_left = _LOOKS_FOR_FILLS * self._has_loaded
                self._emit(position)

    def _scale(self, name: Name, order: OrderState | None) -> Instrument | None:
        with suppress(LinkError):  # the news stays true, and the reload brings its prices
            self._symbols.define_for_prices([name])
            for warning in self._symbols.price_warnings([name]):
                self._connection.notify(warning)
        defined = self._symbols.scale_of(name)
        return order.scale(defined) if order else defined

    def _emit(self, event: Event) -> None:
        self._changes += 1
        self._on_event(event)
