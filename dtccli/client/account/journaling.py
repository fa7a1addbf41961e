"""Between the account state and the journal. It writes on a thread, so no cancel waits for it."""

import hashlib
import queue
import threading
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from msgspec.structs import replace

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState, News, OrderNews
from dtccli.client.account.wire import fill_of
from dtccli.client.session.waiting import Background
from dtccli.client.symbols import Symbols
from dtccli.config.settings import server_key
from dtccli.errors import FileError
from dtccli.model.orders import Order
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.store import journal, journalfile
from dtccli.store.journal import Aliases, Event, JournalRow

BRIEF_WAIT = 0.25
_REQUESTS = {"place": "submit", "clear": "cancel", "close": "flatten", "fill": "submit"}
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
_Note = tuple[datetime, str, OrderNews, Order | None]


class Journaling:
    def __init__(self, server: str, state: AccountState, symbols: Symbols) -> None:
        self.server = server_key(server)
        self._state = state
        self._symbols = symbols
        self._error: FileError | None = None
        self._is_stopped = False
        self._caught_up = threading.Event()
        self._caught_up.set()
        self._queue: queue.SimpleQueue[_Note | threading.Event | None] = queue.SimpleQueue()
        self._close_file = journalfile.keep_open()
        state.observers.append(self._observe)
        threading.Thread(target=self._run, name="dtc-journal", daemon=True).start()

    def stop(self) -> None:
        self._is_stopped = True
        self._queue.put(None)
        self._close_file()

    def recall(self, *order_ids: str) -> None:
        """Seed the state, if that can be done at once."""
        with suppress(FileError):
            self._seed(self._read_current(order_ids, BRIEF_WAIT))

    def recall_surely(self) -> None:
        self._seed(self._read_current((), journal.LOCK_WAIT))

    def _read_current(self, order_ids: Sequence[str], lock_wait: float) -> list[JournalRow]:
        rows = journal.read_last_working(self.server, 100, lock_wait)
        rows += journal.read_recent(self.server, 60, lock_wait)
        rows += journal.read_named(self.server, order_ids, lock_wait)
        return sorted({row.key: row for row in rows}.values(), key=lambda row: row.sent)

    def recall_old(self, server_order_id: str) -> bool:
        return self._seed(journal.read_named(self.server, [server_order_id], journal.LOCK_WAIT))

    def _seed(self, entries: list[JournalRow]) -> bool:
        with self._state.changed:
            return bool([self._state.recall(entry) for entry in entries])

    def claim(self, entries: Sequence[JournalRow], going: int) -> bool:
        """On disk before it is on the wire. False if its id is taken. The first `going` go now."""
        events = [Event(each.sent, self.server, "submit", each.order) for each in entries[:going]]
        try:
            return journal.claim(entries, events)
        except FileError as error:
            raise FileError(f"not sent: {error}") from None

    def note(self, goal: Any, event: str = "") -> None:
        """A request, unless `event` names something else. Hold the state's lock."""
        order, asked = goal.order, goal.change.after if goal.change and not event else None
        order.is_journalled = True
        name = event or _REQUESTS.get(goal.aim, goal.aim)
        self._queue.put(
            (datetime.now(UTC), name, OrderNews(order, order.snapshot(), None, []), asked)
        )

    def flush(self, seconds: float = BRIEF_WAIT) -> bool:
        """Wait for what is queued; but only briefly, and once, for a journal that is locked."""
        if seconds <= BRIEF_WAIT and not self._caught_up.is_set():
            return False
        self._caught_up = marker = threading.Event()
        self._queue.put(marker)
        return marker.wait(seconds)

    def warnings(self, seconds: float) -> list[str]:
        if not (self._is_stopped or self.flush(seconds)):
            return ["warning: the order journal is locked, so it may lack this"]
        error, self._error = self._error, None
        return [f"warning: {error}"] if error else []

    def _observe(self, news: News) -> None:
        if isinstance(news, OrderNews):
            name = (
                _ANSWERS.get(news.update.OrderUpdateReason, "update") if news.update else "inferred"
            )
            self._queue.put((datetime.now(UTC), name, news, None))

    def _run(self) -> None:
        while True:
            batch = [self._queue.get()]
            batch += [self._queue.get() for _ in range(self._queue.qsize())]
            try:
                self._write([each for each in batch if isinstance(each, tuple)])
            except FileError as error:
                self._error = error
            for each in batch:
                if each is None:
                    return
                if isinstance(each, threading.Event):
                    each.set()

    def _write(self, notes: list[_Note]) -> None:
        # Another process may have sent an order that we hear of.
        pushed = (
            news for _, name, news, _ in notes if name != "listed" and not news.order.journal_row
        )
        if strangers := {news.snapshot.wire.ClientOrderID for news in pushed} - {""}:
            self.recall(*strangers)
        entries, events = {}, []
        for time, name, news, asked in notes:
            order, update, entry = news.order, news.update, news.order.journal_row
            if not (entry or order.is_journalled):
                continue
            if news.fills and not order.scale(self._symbols.scale_of(order.name)):
                Background(partial(self._symbols.define_for_prices, [order.name])).wait(BRIEF_WAIT)
            scale = order.scale(self._symbols.scale_of(order.name))
            seen = _as_journalled(news.snapshot.as_order(scale), order)
            before, order.journalled = order.journalled or (entry and entry.order), seen
            if name == "listed" and (not before or seen.is_as(before)):
                continue
            if entry:
                known = news.snapshot.wire
                aliases = Aliases(tuple(order.server_ids), known.ExchangeOrderID, known.Exchange)
                entries[entry.key] = replace(entry, checked=time, order=seen, aliases=aliases)
            if name != "checked":
                said = update.InfoText or None if update else None
                fills = [fill_of(row, scale) for row in news.fills[-1:]]
                fill = (fills[0].quantity, fills[0].price) if fills else (None, None)
                heard = update or (seen.status if name == "inferred" else None)
                digest = hashlib.sha256(repr(heard).encode()).hexdigest()[:16] if heard else ""
                seen = replace(asked or seen, info=said)
                events.append(Event(time, self.server, name, seen, *fill, digest))
        if entries or events:
            journal.write(list(entries.values()), events, journal.LOCK_WAIT)


def _as_journalled(seen: Order, order: OrderState) -> Order:
    """The journal's key must not move, even where the server fills in or respells the account."""
    if order.journal_row is None:
        return seen
    first = order.journal_row.order
    return replace(
        seen,
        account=first.account,
        client_order_id=first.client_order_id,
        type=first.type if order.is_close else seen.type,
        parent_order_id=seen.parent_order_id or first.parent_order_id,
    )
