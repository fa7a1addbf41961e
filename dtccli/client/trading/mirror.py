"""A live copy of the orders and positions, kept right across reconnects."""

import contextlib
import queue
import threading
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple, Self

from msgspec.structs import replace

from dtccli.client.connection import Listener
from dtccli.client.trading.outcome import settle_from_fills
from dtccli.client.trading.reports import Reports, position_of, within
from dtccli.client.trading.seenfills import SeenFills
from dtccli.client.trading.tracked import REFUSALS, Tracked
from dtccli.client.trading.tracker import Heard
from dtccli.errors import DtcError, NoAnswer, Rejected
from dtccli.model.orders import Fill, Order, Position
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

_RETRY_AFTER = 5.0
_CLOCK_SLACK = timedelta(minutes=5)


class Refusal(NamedTuple):
    order: Order
    words: str


class Reloaded(NamedTuple):
    """All has been read again. The changes since the link was lost came just before this."""

    changes: int


Event = Order | Fill | Position | Refusal | Reloaded


class Mirror(Listener):
    """Works on a thread of its own, since converting prices can need a request.

    `orders` and `positions` are replaced whole, so any thread may read them. `refresh` is how
    often to ask for the open profit. `missed_fills` reports fills made while the link was down.
    """

    interest = m.PositionUpdate

    def __init__(
        self,
        reports: Reports,
        account: str,
        on_event: Callable[[Event], None] = lambda event: None,
        refresh: float | None = None,
        *,
        missed_fills: bool = False,
    ) -> None:
        self.orders: dict[Tracked, Order] = {}
        self.positions: dict[tuple[str | None, ...], Position] = {}
        self.is_current = False
        self.is_loading = True
        self.error: DtcError | None = None
        self.positions_error: DtcError | None = None
        """Set where the server lists orders but not positions."""
        self.tried = threading.Event()
        """Set once the first load has succeeded or failed."""
        self._reports = reports
        self._connection = reports.connection
        self._account = account
        self._on_event = on_event
        self._refresh = refresh
        self._missed_fills = missed_fills
        self._news: queue.SimpleQueue[Heard | m.PositionUpdate | str] = queue.SimpleQueue()
        self._fills = SeenFills()
        self._changes = 0
        self._since: datetime | None = None
        self._thread = threading.Thread(target=self._run, name="dtc-mirror", daemon=True)

    def __enter__(self) -> Self:
        self._reports.tracker.observers.append(self._news.put)
        self._connection.listen(self)
        self._news.put("load")
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._reports.tracker.observers.remove(self._news.put)
        self._connection.unlisten(self)
        self._news.put("stop")
        self._thread.join(0.5)

    def on_messages(self, messages: list[Message]) -> None:
        for message in messages:
            if type(message) is m.PositionUpdate and not (message.NoPositions or message.RequestID):
                self._news.put(message)

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        self.is_current = False

    def on_link_up(self) -> None:
        self._news.put("load")

    def _run(self) -> None:
        while True:
            try:
                news = self._news.get(timeout=_RETRY_AFTER if self.error else self._refresh)
            except queue.Empty:
                news = "load" if self.error else "refresh"
            try:
                if news == "stop":
                    return
                self._take(news)
            except DtcError as error:
                self.error, self.is_current = error, False
            finally:
                self.is_loading = False
                self.tried.set()

    def _take(self, news: Heard | m.PositionUpdate | str) -> None:
        if isinstance(news, Heard):
            self._on_order(news)
        elif isinstance(news, m.PositionUpdate):
            self._on_position(news)
        elif news == "load":
            self._load()
        elif self._connection.is_up:
            self._load_positions()

    def _load(self) -> None:
        reports, since, self._changes = self._reports, self._since, 0
        self.is_loading = True
        working = reports.working(self._account)
        if since:
            self._catch_up_on_fills(since)
        involved = list(dict.fromkeys([*self.orders, *working]))
        for tracked, order in zip(involved, reports.describe(involved), strict=True):
            self._set_order(
                tracked,
                order
                if tracked in working or not order.is_working
                else replace(order, status="ended"),
            )
        self._load_positions()
        self.error, self.is_current = None, True
        if since:
            self._on_event(Reloaded(self._changes))
        else:
            # Fills carry whole seconds of the server's clock, so they are told apart by id.
            self._since = datetime.now(UTC) - _CLOCK_SLACK
            if self._missed_fills:
                self._note_earlier_fills(self._since)

    def _catch_up_on_fills(self, since: datetime) -> None:
        try:
            if self._missed_fills:
                for fill in self._reports.fills(self._account, None, since, None, None):
                    self._on_fill(fill)
            settle_from_fills(self._reports, list(self.orders))
        except (Rejected, NoAnswer) as error:
            self._connection.notify(f"fills made meanwhile are not known: {error}")

    def _note_earlier_fills(self, since: datetime) -> None:
        self.tried.set()
        with contextlib.suppress(DtcError):
            earlier = self._reports.fills(self._account, None, since, None, None)
            for fill in earlier:
                self._fills.note_earlier(fill)

    def _load_positions(self) -> None:
        try:
            listed = {_key(each): each for each in self._reports.positions(self._account)}
        except (Rejected, NoAnswer) as error:
            self.positions_error = error
            return
        self.positions_error = None
        for key in self.positions.keys() - listed.keys():
            self._set_position(
                replace(self.positions[key], quantity=Decimal(0), average_price=None, open_pnl=None)
            )
        for position in listed.values():
            self._set_position(position)

    def _on_order(self, heard: Heard) -> None:
        if not within(self._account, heard.copy.wire) or heard.update.RequestID:
            return
        (order,) = self._reports.describe([heard.copy])
        if heard.update.OrderUpdateReason in REFUSALS:
            self._emit(Refusal(order, heard.update.InfoText))
        if heard.newly_filled > 0:
            instrument = heard.copy.instrument or self._reports.instrument_of(heard.copy.wire)
            self._on_fill(
                heard.copy.fill_in(heard.update, heard.newly_filled, instrument), live=True
            )
        self._set_order(heard.order, order)

    def _on_fill(self, fill: Fill, *, live: bool = False) -> None:
        if self._fills.is_news(fill, live=live):
            self._emit(fill)

    def _on_position(self, update: m.PositionUpdate) -> None:
        if within(self._account, update):
            self._set_position(position_of(update, self._reports.instrument_of(update)))

    def _set_order(self, tracked: Tracked, order: Order) -> None:
        before = self.orders.get(tracked)
        others = {key: each for key, each in self.orders.items() if key is not tracked}
        self.orders = self.orders | {tracked: order} if order.is_working else others
        if before is None or replace(before, time=order.time, info=order.info) != order:
            self._emit(order)

    def _set_position(self, position: Position) -> None:
        key = _key(position)
        before = self.positions.get(key)
        others = {other: each for other, each in self.positions.items() if other != key}
        self.positions = self.positions | {key: position} if position.quantity else others
        if before and not self._refresh:
            before = replace(before, open_pnl=position.open_pnl)
        if position != before and (before or position.quantity):
            self._emit(position)

    def _emit(self, event: Event) -> None:
        self._changes += 1
        self._on_event(event)


def _key(position: Position) -> tuple[str | None, ...]:
    return position.account, position.symbol, position.position_id
