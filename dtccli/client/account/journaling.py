"""Carries news between the account state and the journal on disk.

It writes on a thread of its own and reads by key, so that neither a locked nor a large journal
holds up a cancel.
"""

import hashlib
import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from dtccli import clock
from dtccli.client.account.lag import OPTIONAL_WAIT, lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState, News, OrderNews
from dtccli.client.account.wire import fill_of, real_id
from dtccli.client.session.waiting import Background, now, scheduler
from dtccli.client.symbols import Symbols
from dtccli.config.settings import Settings, server_key
from dtccli.errors import FileError
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.store import journal, journalfile
from dtccli.store.journal import JournalEvent, JournalRow

BRIEF_WAIT = 0.25
_WEEK = 7 * 86_400
_LAST_WORKING = 20
_ANSWERS: dict[int, str] = {
    Reason.OPEN_ORDERS_REQUEST_RESPONSE: "listed",
    Reason.NEW_ORDER_ACCEPTED: "accepted",
    Reason.ORDER_FILLED: "fill",
    Reason.ORDER_FILLED_PARTIALLY: "fill",
    Reason.ORDER_CANCELED: "canceled",
    Reason.ORDER_CANCEL_REPLACE_COMPLETE: "modified",
    Reason.NEW_ORDER_REJECTED: "rejected",
    Reason.ORDER_CANCEL_REJECTED: "cancel_refused",
    Reason.ORDER_CANCEL_REPLACE_REJECTED: "modify_refused",
}
CHECKED = "checked"
"""Not an event: it only brings the order's row up to date."""


class _UnwrittenNote(NamedTuple):
    time: datetime
    event: str
    news: OrderNews
    asked: Order | None = None
    """For a change: the order as it was asked for."""


class Journaling:
    def __init__(self, settings: Settings, state: AccountState, symbols: Symbols) -> None:
        self.server = server_key(settings.server)
        self._timeout = settings.timeout
        self._keeps_events = not settings.replay  # only `dtc journal` reads them
        self._state = state
        self._symbols = symbols
        self._rows_seen: dict[int, str] = {}
        self._has_read = False
        self._unreadable_until = 0.0
        self._error: FileError | None = None
        self._is_closed = False
        self._caught_up = scheduler().new_event()
        self._caught_up.set()
        self._queue: queue.SimpleQueue[_UnwrittenNote | threading.Event | None] = (
            scheduler().new_queue()
        )
        self._release_file = journalfile.keep_open()
        state.observers.append(self._observe)
        scheduler().start_worker("dtc-journal", self._queue.qsize, self._write_what_is_queued)

    def close(self) -> None:
        self.flush(OPTIONAL_WAIT / 2)
        self._is_closed = True
        self._queue.put(None)
        self._release_file()

    # Reading

    def recall(self, *order_ids: str) -> None:
        """Give the state the latest orders and those with these ids, if the journal is free."""
        self._recall_if_free(self._read_latest)
        if order_ids:
            self._recall_if_free(partial(journal.read_named, self.server, order_ids))

    def recall_surely(self) -> None:
        """Give the state the latest orders, or raise. New risk must count other processes'."""
        self.recall_rows(self._read_latest(journal.LOCK_WAIT))

    def recall_rows(self, rows: Iterable[JournalRow]) -> list[OrderState]:
        with self._state.changed:
            return [self._state.recall(row) for row in rows]

    def look_up(self, listed: Iterable[m.OrderUpdate]) -> None:
        """Give the state what the journal has on listed orders, such as a missing client id."""
        with self._state.changed:
            orders = [order for row in listed if (order := self._state.order_of(row))]
        self._look_up_orders(orders)

    def _look_up_orders(self, orders: Iterable[OrderState]) -> None:
        unknown = [order for order in orders if not (order.journal_row or order.was_looked_up)]
        ids = [order.wire.ClientOrderID or real_id(order.wire.ServerOrderID) for order in unknown]
        if ids and self._recall_if_free(partial(journal.read_named, self.server, ids)):
            for order in unknown:
                order.was_looked_up = True

    def _read_latest(self, lock_wait: float) -> list[JournalRow]:
        """Read the orders that another process may have in flight, or have just seen fill."""
        if self._has_read:
            seconds = self._timeout + lags(3)
            return journal.read_recent(self.server, seconds, lock_wait, self._rows_seen)
        # The first listing can then tell the journal which of its orders have ended meanwhile.
        rows = journal.read_last_working(self.server, _LAST_WORKING, lock_wait)
        rows += journal.read_recent(self.server, _WEEK, lock_wait, self._rows_seen)
        self._has_read = True
        return rows

    def _recall_if_free(self, read: Callable[[float], list[JournalRow]]) -> bool:
        if now() < self._unreadable_until:
            return False
        try:
            self.recall_rows(read(BRIEF_WAIT))
        except FileError:
            self._unreadable_until = now() + OPTIONAL_WAIT
            return False
        return True

    # Writing

    def claim(self, rows: Sequence[JournalRow], going_now: int) -> bool:
        """Put new orders on disk before they go on the wire. Return False if an id is taken.

        Only the first `going_now` of them get their `submit` event here.
        """
        events = [
            JournalEvent(row.sent, self.server, "submit", row.order) for row in rows[:going_now]
        ]
        try:
            return journal.claim(rows, events if self._keeps_events else [])
        except FileError as error:
            raise FileError(f"not sent: {error}") from None

    def note(self, order: OrderState, event: str, asked: Order | None = None) -> None:
        """Queue a request, or one of dtc's own events, for writing. Hold the state's lock."""
        order.is_journalled = True
        news = OrderNews(order, order.snapshot(), None, [])
        self._queue.put(_UnwrittenNote(clock.now(), event, news, asked))

    def flush(self, seconds: float = BRIEF_WAIT) -> bool:
        """Wait for what is queued. A locked journal gets one brief wait, not one for each call."""
        if seconds <= BRIEF_WAIT and not self._caught_up.is_set():
            return False
        marker = scheduler().new_event()
        self._caught_up = marker
        self._queue.put(marker)
        return marker.wait(seconds)

    def warnings(self, seconds: float) -> list[str]:
        """Wait for what is queued, and return a line if it could not be written."""
        if not (self._is_closed or self.flush(seconds)):
            return ["warning: the order journal is locked, so it may lack this"]
        error = self._error
        self._error = None
        return [f"warning: {error}"] if error else []

    def _observe(self, news: News) -> None:
        if not isinstance(news, OrderNews):
            return
        event = "inferred"
        if news.update:
            event = _ANSWERS.get(news.update.OrderUpdateReason, "update")
        self._queue.put(_UnwrittenNote(clock.now(), event, news))

    def _write_what_is_queued(self) -> bool:
        """Wait for notes and write them. Return False once the journal is closed."""
        batch = [self._queue.get()]
        batch += [self._queue.get() for _ in range(self._queue.qsize())]
        try:
            self._write([item for item in batch if isinstance(item, _UnwrittenNote)])
        except FileError as error:
            self._error = error
        for item in batch:
            if item is None:
                return False
            if isinstance(item, threading.Event):
                item.set()
        return True

    def _write(self, notes: list[_UnwrittenNote]) -> None:
        # Another process may have sent an order that is pushed to us.
        self._look_up_orders({note.news.order for note in notes if note.event != "listed"})
        rows: dict[tuple[str, str, str], JournalRow] = {}
        corrected = set()
        events = []
        for note in notes:
            order = note.news.order
            if not (order.journal_row or order.is_journalled):
                continue
            scale = self._scale_for(note.news)
            seen = _under_its_key(note.news.snapshot.as_order(scale), order)
            if note.event == "listed" and not _is_news(seen, order):
                continue
            order.last_journalled = seen
            if order.journal_row:
                rows[order.journal_row.key] = _updated(order.journal_row, note, seen)
                if order.contradicts_journal:
                    corrected.add(order.journal_row.key)
            if note.event != CHECKED and self._keeps_events:
                events.append(self._event_of(note, seen, scale))
        if rows or events:
            journal.write(list(rows.values()), events, journal.LOCK_WAIT, corrected=corrected)

    def _scale_for(self, news: OrderNews) -> Instrument | None:
        order = news.order
        if news.fills and not order.scale(self._symbols.scale_of(order.name)):
            Background(partial(self._symbols.define_for_prices, [order.name])).wait(BRIEF_WAIT)
        return order.scale(self._symbols.scale_of(order.name))

    def _event_of(
        self, note: _UnwrittenNote, seen: Order, scale: Instrument | None
    ) -> JournalEvent:
        update = note.news.update
        order = replace(note.asked or seen, info=(update.InfoText or None) if update else None)
        event = JournalEvent(note.time, self.server, note.event, order)
        if note.news.fills:
            fill = fill_of(note.news.fills[-1], scale)
            event = replace(event, fill_quantity=fill.quantity, fill_price=fill.price)
        # Several processes may hear the same thing, and the digest keeps it from being noted twice.
        if update:
            return replace(event, digest=_digest(update))
        if note.event == "inferred":
            return replace(event, digest=_digest(seen.status))
        return event


def _is_news(seen: Order, order: OrderState) -> bool:
    before = order.last_journalled or (order.journal_row.order if order.journal_row else None)
    return before is not None and not seen.is_as(before)


def _updated(row: JournalRow, note: _UnwrittenNote, seen: Order) -> JournalRow:
    snapshot = note.news.snapshot
    aliases = replace(
        row.aliases,
        server_order_ids=tuple(note.news.order.server_ids),
        exchange_order_id=snapshot.wire.ExchangeOrderID,
        exchange=snapshot.wire.Exchange,
        position_after=snapshot.position_after,
    )
    return replace(row, checked=note.time, order=seen, aliases=aliases)


def _under_its_key(seen: Order, order: OrderState) -> Order:
    """Keep the journal's key as it was, even where the server fills in or respells the account."""
    if order.journal_row is None:
        return seen
    first = order.journal_row.order
    return replace(
        seen,
        account=first.account,
        client_order_id=first.client_order_id,
        type=first.type if order.is_from_flatten else seen.type,
        parent_order_id=seen.parent_order_id or first.parent_order_id,
    )


def _digest(heard: object) -> str:
    return hashlib.sha256(repr(heard).encode()).hexdigest()[:16]
