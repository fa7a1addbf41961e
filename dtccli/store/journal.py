"""The order journal: each order as last seen, and every request and answer on the way there.

It is read by key, so a call costs the same however many orders the journal holds. In the queries,
`+server` keeps SQLite from choosing an index by server where another is far narrower.
"""

import json
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, TypeVar, get_type_hints

import msgspec
from msgspec.structs import asdict, replace

from dtccli import clock
from dtccli.config.settings import server_key
from dtccli.errors import InvalidInput
from dtccli.model.orders import FINAL, Order, as_listed
from dtccli.store import journalfile
from dtccli.store.journalfile import LAST_ACTIVE, SERVER_ORDER_ID

LOCK_WAIT = 10.0
_MOST_RECENT_ROWS = 100
_CLOCK_SLACK = timedelta(minutes=1)
_FILLS_KEPT = timedelta(days=7)

Key = tuple[str, str, str]
"""A row's server, account and client order id."""


class Aliases(msgspec.Struct, frozen=True):
    """What is known of an order beyond the fields of `Order`."""

    server_order_ids: tuple[str, ...] = ()
    """Every id that the server has given it, oldest first."""
    exchange_order_id: str = ""
    exchange: str = ""
    intent: str = ""
    """`open` or `close`, if the order was marked so."""
    position_after: float | None = None
    """The position that its latest fill made, so that other processes need not wait for that."""


class JournalRow(msgspec.Struct, frozen=True):
    """One order that was sent from this machine."""

    server: str
    first_order_id: str
    """Shared by the orders of one bracket or pair."""
    fingerprint: str
    price_multiplier: Decimal | None
    """What its prices were divided by, which the user may have given."""
    sent: datetime
    checked: datetime
    order: Order
    """As last seen."""
    aliases: Aliases = Aliases()
    exit_code: int | None = None
    """Of the first try. None while that is under way, or if it was killed."""

    @property
    def key(self) -> Key:
        return self.server, self.order.account or "", self.order.client_order_id or ""

    @property
    def seconds_since_checked(self) -> float:
        return (clock.now() - self.checked).total_seconds()

    @property
    def may_still_change(self) -> bool:
        """Say whether the order is working, or the server's fills may still tell more of it."""
        is_recent = clock.now() - self.sent < _FILLS_KEPT
        return self.order.is_working or (is_recent and self.order.server_order_id is not None)

    def is_newer_than(self, seconds: float) -> bool:
        return 0 <= (clock.now() - self.sent).total_seconds() < seconds

    def is_under_way(self, timeout: float) -> bool:
        """Say whether the process that sent the order may still be waiting for the answer."""
        return self.exit_code is None and self.is_newer_than(timeout)

    @classmethod
    def record_types(cls) -> dict[str, object]:
        return {"sent": datetime, "checked": datetime, "server": str} | get_type_hints(Order)

    def as_record(self) -> dict[str, object]:
        own = {"sent": self.sent, "checked": self.checked, "server": self.server}
        return own | asdict(as_listed(self.order))


class JournalEvent(msgspec.Struct, frozen=True):
    """A request, with the order as it was asked for; or an answer, with the order after it."""

    time: datetime
    server: str
    event: str
    order: Order
    fill_quantity: Decimal | None = None
    fill_price: Decimal | None = None
    digest: str = ""
    """Of the server's message, which several processes may have heard. Empty for a request."""

    @classmethod
    def record_types(cls) -> dict[str, object]:
        types = get_type_hints(Order) | get_type_hints(cls)
        return {key: types[key] for key in EVENT_KEYS}

    def as_record(self) -> dict[str, object]:
        values = asdict(as_listed(self.order)) | asdict(self)
        return {key: values[key] for key in EVENT_KEYS}


EVENT_KEYS = (
    "time",
    "server",
    "event",
    *(name for name in Order.__struct_fields__ if name != "time"),
    "fill_quantity",
    "fill_price",
)


class Selection(msgspec.Struct, frozen=True):
    """Which rows or events to list. A field left as None matches anything."""

    server: str | None = None
    account: str | None = None
    order_id: str | None = None
    """Any id that the order has or had."""
    symbol: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    last: int | None = None


_Listed = TypeVar("_Listed", JournalRow, JournalEvent)
_Values = Sequence[object] | Mapping[str, object]

_HAS_KEY = "server = ? AND account = ? AND client_order_id = ?"
_SELECT_ROWS = """
    SELECT server, first_order_id, fingerprint, price_multiplier, sent, checked, state, aliases,
        exit_code
    FROM orders"""
_SELECT_EVENTS = "SELECT time, server, event, state, fill_quantity, fill_price FROM events"
_INSERT_ROW = """
    INSERT INTO orders VALUES (
        :server, :account, :client_order_id, :first_order_id, :fingerprint, :price_multiplier,
        :sent, :checked, :state, :aliases, :exit_code, :working
    )"""
_INSERT_OR_UPDATE_ROW = f"""{_INSERT_ROW}
    ON CONFLICT (server, account, client_order_id) DO UPDATE SET
        checked = :checked, state = :state, aliases = :aliases, exit_code = :exit_code,
        working = :working"""
# Several processes may hear one answer, so it is kept once for each request.
_INSERT_EVENT = """
    INSERT INTO events
    SELECT :server, :account, :order_id, :time, :event, :digest, :state, :fill_quantity, :fill_price
    WHERE :digest = '' OR :digest IS NOT (
        SELECT digest FROM events
        WHERE order_id = :order_id AND +server = :server AND digest IN ('', :digest)
        ORDER BY rowid DESC LIMIT 1
    )"""


def new_rows(
    server: str,
    orders: Sequence[Order],
    fingerprint: str,
    scale: Decimal | None,
    exchange: str,
    intent: str = "",
) -> list[JournalRow]:
    """Make the rows for orders that are about to be sent together."""
    first_id = orders[0].client_order_id or ""
    now = clock.now()
    aliases = Aliases(exchange=exchange, intent=intent)
    return [
        JournalRow(server_key(server), first_id, fingerprint, scale, now, now, order, aliases)
        for order in orders
    ]


def claim(rows: Sequence[JournalRow], events: Sequence[JournalEvent]) -> bool:
    """Put orders on disk before they are sent. If an id is taken, write nothing and say False."""
    with journalfile.writing(LOCK_WAIT, may_index=True) as database:
        try:
            database.executemany(_INSERT_ROW, map(_encode_row, rows))
        except sqlite3.IntegrityError:
            database.rollback()
            return False
        database.executemany(_INSERT_EVENT, map(_encode_event, events))
    return True


def write(
    rows: Sequence[JournalRow],
    events: Sequence[JournalEvent],
    lock_wait: float,
    *,
    corrected: Collection[Key] = (),
) -> None:
    """Note what became of orders, unless another process has noted something later.

    A row whose key is in `corrected` replaces whatever is noted, since the server's list of fills
    has contradicted that.
    """
    with journalfile.writing(lock_wait) as database:
        for row in rows:
            if noted := _select_rows(database, _HAS_KEY, row.key):
                row = _merge(row, noted[0], is_correction=row.key in corrected)
            database.execute(_INSERT_OR_UPDATE_ROW, _encode_row(row))
        database.executemany(_INSERT_EVENT, map(_encode_event, events))


def forget(server: str) -> None:
    """Delete a server's orders and events."""
    with journalfile.writing(LOCK_WAIT) as database:
        database.execute("DELETE FROM orders WHERE server = ?", [server])
        database.execute("DELETE FROM events WHERE server = ?", [server])


def _merge(seen: JournalRow, noted: JournalRow, *, is_correction: bool) -> JournalRow:
    """Return the later of two views of an order, with the intent and exit code of its first try."""
    later = seen if is_correction or _supersedes(seen, noted) else noted
    aliases = replace(later.aliases, intent=noted.aliases.intent or seen.aliases.intent)
    exit_code = seen.exit_code if noted.exit_code is None else noted.exit_code
    return replace(later, aliases=aliases, exit_code=exit_code)


def _supersedes(seen: JournalRow, noted: JournalRow) -> bool:
    new = seen.order
    old = noted.order
    if new.filled != old.filled:
        return new.filled > old.filled
    if old.status == "rejected":  # that can turn out to have been about a namesake
        return new.status in ("open", "partially_filled") and new.id == old.server_order_id
    # Some servers answer a change by cancelling the old id, and then announce the new one.
    if old.status == "canceled" and new.is_working:
        return _has_newer_id(seen, noted)
    if new.status == "canceled" and old.is_working and _has_missed_a_change(seen, noted):
        return False
    if old.status in FINAL:
        return new.status == old.status and new.average_price is not None
    return new.status != "unknown" or new.server_order_id is not None or _fills_in(new, old)


def _fills_in(new: Order, old: Order) -> bool:
    """Say whether `new` is an exit as it was sent, and `old` the row that was kept for it.

    That row is for the whole entry, and has no price if the exit was given as a distance.
    """
    if old.status != "unknown" or not (old.parent_order_id and new.quantity and old.quantity):
        return False
    return new.quantity < old.quantity or (bool(new.prices) and not old.prices)


def _has_newer_id(seen: JournalRow, noted: JournalRow) -> bool:
    new_id = seen.order.server_order_id
    old_id = noted.order.server_order_id
    if not new_id or not old_id:
        return False
    for ids in (_server_ids(noted), _server_ids(seen)):
        if new_id in ids and old_id in ids:
            return ids.index(new_id) > ids.index(old_id)
    return seen.checked >= noted.checked


def _has_missed_a_change(seen: JournalRow, noted: JournalRow) -> bool:
    """Say whether `seen` is about an earlier server id, and knows nothing of the present one."""
    is_earlier = seen.order.server_order_id in _server_ids(noted)
    return is_earlier and noted.order.server_order_id not in (None, *_server_ids(seen))


def _server_ids(row: JournalRow) -> list[str]:
    ids = (*row.aliases.server_order_ids, row.order.server_order_id)
    return [each for each in ids if each]


def read_rows(**matching: str | None) -> list[JournalRow]:
    """Return the rows whose columns have these values, oldest first. None matches anything."""
    wanted = {column: value for column, value in matching.items() if value is not None}
    prefix = "+" if "client_order_id" in wanted else ""
    conditions = [
        f"{prefix}server = :server" if column == "server" else f"{column} = :{column}"
        for column in wanted
    ]
    return _read(LOCK_WAIT, _all_of(conditions), wanted)


def read_named(server: str, order_ids: Iterable[str], lock_wait: float) -> list[JournalRow]:
    """Return the rows that these ids name, oldest first.

    Servers reuse their ids, so a server or exchange order id names only the newest row of each
    account that has or had it.
    """
    ids = [each for each in order_ids if each]
    if not ids:
        return []
    where = """rowid IN (
        SELECT rowid FROM orders
        WHERE client_order_id IN (SELECT value FROM json_each(:ids)) AND +server = :server
        UNION
        SELECT max(orders.rowid)
        FROM order_ids CROSS JOIN orders USING (server, account, client_order_id)
        WHERE id IN (SELECT value FROM json_each(:ids)) AND server = :server
        GROUP BY id, account
    )"""
    return _read(lock_wait, where, {"server": server, "ids": json.dumps(ids)})


def read_recent(
    server: str, seconds: float, lock_wait: float, seen: dict[int, str] | None = None
) -> list[JournalRow]:
    """Return the newest 100 rows that were sent or checked in the last `seconds`, oldest first.

    A caller that passes the same `seen` each time, empty at first, gets only the rows that are new
    or have changed since its last call.
    """
    if not journalfile.exists():
        return []
    if seen is None:
        seen = {}
    with journalfile.reading(lock_wait) as database:
        texts = _recent_texts(database, server, seconds)
        changed = [rowid for rowid, text in texts.items() if seen.get(rowid) != text]
        rows = []
        if changed:
            where = "rowid IN (SELECT value FROM json_each(?))"
            rows = _select_rows(database, where, [json.dumps(changed)])
    seen.clear()
    seen.update(texts)
    return rows


def _recent_texts(database: sqlite3.Connection, server: str, seconds: float) -> dict[int, str]:
    """Return, by rowid, a text for each recent row that changes whenever the row does.

    They come as one value, since sqlite3 gives way to other threads at every value it fetches.
    Rows from the future, left by a clock that was set back, must not crowd out the recent ones.
    """
    query = f"""
        SELECT group_concat(text, char(30)) FROM (
            SELECT rowid || ' ' || checked || quote(exit_code) || state || aliases AS text
            FROM orders WHERE server = ? AND {LAST_ACTIVE} BETWEEN ? AND ?
            ORDER BY {LAST_ACTIVE} DESC, rowid DESC LIMIT {_MOST_RECENT_ROWS}
        )"""
    now = clock.now()
    start = _encode_time(now - timedelta(seconds=seconds))
    end = _encode_time(now + _CLOCK_SLACK)
    (joined,) = database.execute(query, (server, start, end)).fetchone()
    if joined is None:
        return {}
    return {int(text[: text.index(" ")]): text for text in joined.split(chr(30))}


def read_last_working(server: str, count: int, lock_wait: float) -> list[JournalRow]:
    """Return the newest `count` rows that were working when last seen, oldest first."""
    where = """rowid IN (
        SELECT rowid FROM orders INDEXED BY working_orders
        WHERE server = ? AND working ORDER BY rowid DESC LIMIT ?
    )"""
    return _read(lock_wait, where, (server, count))


def read_group(key: Key) -> list[JournalRow]:
    """Return the row with this key and those that were sent with it, or nothing."""
    where = f"""(first_order_id, server, account) = (
        SELECT first_order_id, server, account FROM orders WHERE {_HAS_KEY}
    )"""
    return _read(LOCK_WAIT, where, key)


def count_sent_since(server: str, moment: datetime) -> int:
    """Count the orders sent from this moment on. A bracket or a pair counts once."""
    query = "SELECT count(DISTINCT first_order_id) FROM orders WHERE server = ? AND sent >= ?"
    with journalfile.reading(LOCK_WAIT) as database:
        (count,) = database.execute(query, (server, _encode_time(moment))).fetchone()
    return int(count)


def list_rows(selection: Selection) -> list[JournalRow]:
    """Return the selected orders, oldest first. An unknown order id raises InvalidInput."""
    if not _has_anything_for(selection):
        return []
    with journalfile.reading(LOCK_WAIT, may_index=True) as database:
        where, values = _filter(database, selection, "client_order_id", "+sent")
        query = f"{_SELECT_ROWS} WHERE {where} ORDER BY rowid DESC"
        with closing(database.execute(query, values)) as found:
            return _take_last(map(_decode_row, found), selection)


def list_events(selection: Selection) -> list[JournalEvent]:
    """Return the selected events, oldest first. An unknown order id raises InvalidInput."""
    if not _has_anything_for(selection):
        return []
    with journalfile.reading(LOCK_WAIT, may_index=True) as database:
        where, values = _filter(database, selection, "order_id", "time")
        query = f"{_SELECT_EVENTS} WHERE {where} ORDER BY time DESC, rowid DESC"
        with closing(database.execute(query, values)) as found:
            return _take_last(map(_decode_event, found), selection)


def _has_anything_for(selection: Selection) -> bool:
    """Say whether there is a file to read, so that a listing never makes one."""
    if journalfile.exists():
        return True
    if selection.order_id is not None:
        raise _no_such_order(selection.order_id)
    return False


def _filter(
    database: sqlite3.Connection, selection: Selection, id_column: str, time_column: str
) -> tuple[str, dict[str, object]]:
    """Return the SQL condition for a selection, and its values."""
    conditions = []
    values: dict[str, object] = {"server": selection.server, "account": selection.account}
    if selection.order_id is not None:
        values["orders"] = json.dumps(_find_orders(database, selection.server, selection.order_id))
        conditions.append(f"""(+server, {id_column}) IN (
            SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') FROM json_each(:orders)
        )""")
    elif selection.server is not None:
        conditions.append("server = :server")
    if selection.account is not None:
        conditions.append("+account = :account")
    if selection.since is not None:
        values["since"] = _encode_time(selection.since)
        conditions.append(f"{time_column} >= :since")
    if selection.until is not None:
        values["until"] = _encode_time(selection.until)
        conditions.append(f"{time_column} < :until")
    return _all_of(conditions), values


def _find_orders(database: sqlite3.Connection, server: str | None, order_id: str) -> list[Any]:
    """Return the server of each order that has or had this id, with the id it is filed under."""
    query = f"""
        SELECT server, client_order_id FROM orders WHERE client_order_id = :id
        UNION SELECT server, client_order_id
            FROM order_ids CROSS JOIN orders USING (server, account, client_order_id) WHERE id = :id
        UNION SELECT server, order_id FROM events WHERE order_id = :id
        UNION SELECT server, order_id FROM events WHERE {SERVER_ORDER_ID} = :id"""
    found = database.execute(query, {"id": order_id})
    orders = [(own, filed_id) for own, filed_id in found if server in (None, own)]
    if not orders:
        raise _no_such_order(order_id)
    return orders


def _no_such_order(order_id: str) -> InvalidInput:
    return InvalidInput(f"the journal has no order {order_id!r}")


def _take_last(newest_first: Iterator[_Listed], selection: Selection) -> list[_Listed]:
    """Apply the selection's symbol and count, reading no further than needed."""
    if selection.symbol is not None:
        symbol = selection.symbol.casefold()
        newest_first = (each for each in newest_first if each.order.symbol.casefold() == symbol)
    taken = []
    for each in newest_first:
        taken.append(each)
        if len(taken) == selection.last:
            break
    return taken[::-1]


def _all_of(conditions: Sequence[str]) -> str:
    return " AND ".join(conditions) or "1"


def _read(lock_wait: float, where: str, values: _Values) -> list[JournalRow]:
    if not journalfile.exists():
        return []
    with journalfile.reading(lock_wait) as database:
        return _select_rows(database, where, values)


def _select_rows(database: sqlite3.Connection, where: str, values: _Values) -> list[JournalRow]:
    found = database.execute(f"{_SELECT_ROWS} WHERE {where} ORDER BY rowid", values)
    return [_decode_row(columns) for columns in found.fetchall()]


def _encode_row(row: JournalRow) -> dict[str, object]:
    server, account, client_order_id = row.key
    return {
        "server": server,
        "account": account,
        "client_order_id": client_order_id,
        "first_order_id": row.first_order_id,
        "fingerprint": row.fingerprint,
        "price_multiplier": _encode_number(row.price_multiplier),
        "sent": _encode_time(row.sent),
        "checked": _encode_time(row.checked),
        "state": msgspec.json.encode(row.order).decode(),
        "aliases": msgspec.json.encode(row.aliases).decode(),
        "exit_code": row.exit_code,
        "working": row.order.is_working,
    }


def _decode_row(columns: Sequence[Any]) -> JournalRow:
    server, first_order_id, fingerprint, scale, sent, checked, state, aliases, exit_code = columns
    return JournalRow(
        server,
        first_order_id,
        fingerprint,
        _decode_number(scale),
        datetime.fromisoformat(sent),
        datetime.fromisoformat(checked),
        msgspec.json.decode(state, type=Order),
        msgspec.json.decode(aliases, type=Aliases),
        exit_code,
    )


def _encode_event(event: JournalEvent) -> dict[str, object]:
    order = event.order
    return {
        "server": event.server,
        "account": order.account or "",
        "order_id": order.client_order_id or order.id,
        "time": _encode_time(event.time),
        "event": event.event,
        "digest": event.digest,
        "state": msgspec.json.encode(order).decode(),
        "fill_quantity": _encode_number(event.fill_quantity),
        "fill_price": _encode_number(event.fill_price),
    }


def _decode_event(columns: Sequence[Any]) -> JournalEvent:
    time, server, name, state, fill_quantity, fill_price = columns
    return JournalEvent(
        datetime.fromisoformat(time),
        server,
        name,
        msgspec.json.decode(state, type=Order),
        _decode_number(fill_quantity),
        _decode_number(fill_price),
    )


def _encode_time(moment: datetime) -> str:
    """Write a time in UTC, so that the texts sort as the times do."""
    return moment.astimezone(UTC).isoformat()


def _encode_number(number: Decimal | None) -> str | None:
    return None if number is None else str(number)


def _decode_number(text: str | None) -> Decimal | None:
    return Decimal(text) if text else None
