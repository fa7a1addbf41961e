"""The order journal: each order as last seen, and every request and answer on the way there."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from itertools import takewhile
from typing import get_type_hints

import msgspec

from dtccli.config.paths import state_dir, state_file
from dtccli.config.settings import server_key
from dtccli.errors import FileError, InvalidInput
from dtccli.model.orders import FINAL, Order

JOURNAL_VERSION = 2
LOCK_WAIT = 10.0
_NAME = "journal.sqlite"
_RECENT = 50
_KEY = "server = ? AND account = ? AND client_order_id = ?"
_INTO_ORDERS = "INTO orders VALUES (?,?,?,?,?,?,?,?,?,?,?,?)"
_time = datetime.fromisoformat
_UPGRADES = (
    """CREATE TABLE IF NOT EXISTS orders (
        server TEXT NOT NULL,
        account TEXT NOT NULL COLLATE NOCASE,
        client_order_id TEXT NOT NULL,
        first_order_id TEXT NOT NULL,
        fingerprint TEXT NOT NULL,
        price_multiplier TEXT,
        sent TEXT NOT NULL,
        checked TEXT NOT NULL,
        state TEXT NOT NULL,
        PRIMARY KEY (server, account, client_order_id)
    )""",
    # Version 1 knew when an order was sent and how it was last seen, and nothing in between.
    """ALTER TABLE orders ADD COLUMN aliases TEXT NOT NULL DEFAULT '{}';
    ALTER TABLE orders ADD COLUMN exit_code INTEGER;
    ALTER TABLE orders ADD COLUMN working INTEGER NOT NULL DEFAULT 1;
    UPDATE orders SET
        working = json_extract(state, '$.status')
            NOT IN ('filled', 'canceled', 'rejected', 'ended'),
        exit_code = CASE json_extract(state, '$.status')
            WHEN 'unknown' THEN 7 WHEN 'rejected' THEN 5 ELSE 0 END
        WHERE json_valid(state);
    CREATE INDEX working_orders ON orders (server) WHERE working;
    CREATE INDEX orders_by_id ON orders (client_order_id);
    CREATE TABLE events (
        server TEXT NOT NULL,
        account TEXT NOT NULL COLLATE NOCASE,
        order_id TEXT NOT NULL,
        time TEXT NOT NULL,
        event TEXT NOT NULL,
        digest TEXT NOT NULL,
        state TEXT NOT NULL,
        fill_quantity TEXT,
        fill_price TEXT
    );
    CREATE INDEX events_by_order ON events (order_id);
    INSERT INTO events SELECT server, account, client_order_id, checked, 'last_seen', '', state,
        NULL, NULL FROM orders ORDER BY checked""",
)
"""What takes the file from each version to the next."""


class Aliases(msgspec.Struct, frozen=True):
    server_order_ids: tuple[str, ...] = ()
    exchange_order_id: str = ""
    exchange: str = ""


class JournalRow(msgspec.Struct, frozen=True):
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
    def key(self) -> tuple[str, str, str]:
        return self.server, self.order.account or "", self.order.client_order_id or ""

    @property
    def seconds_since_checked(self) -> float:
        return (datetime.now(UTC) - self.checked).total_seconds()

    @property
    def may_still_change(self) -> bool:
        """One that ended unseen may show in the fills, for as long as servers keep those."""
        is_recent = (datetime.now(UTC) - self.sent).days < 7
        has_gone = self.order.status == "ended" and self.order.server_order_id and is_recent
        return self.order.is_working or bool(has_gone)

    def is_newer_than(self, seconds: float) -> bool:
        return 0 <= (datetime.now(UTC) - self.sent).total_seconds() < seconds

    def is_under_way(self, timeout: float) -> bool:
        """Whether the process that sent it may still be waiting for the answer."""
        return self.exit_code is None and self.is_newer_than(timeout)

    @classmethod
    def record_types(cls) -> dict[str, object]:
        return {"sent": datetime, "checked": datetime, "server": str} | get_type_hints(Order)

    def as_record(self) -> dict[str, object]:
        when = {"sent": self.sent, "checked": self.checked, "server": self.server}
        return when | msgspec.structs.asdict(self.order)


class Event(msgspec.Struct, frozen=True):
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
        own = msgspec.structs.asdict(self)
        return {key: own.get(key, getattr(self.order, key, None)) for key in EVENT_KEYS}


EVENT_KEYS = tuple(
    dict.fromkeys(
        ("time", "server", "event", *Order.__struct_fields__, "fill_quantity", "fill_price")
    )
)


def new_rows(
    server: str, orders: Sequence[Order], fingerprint: str, scale: Decimal | None, exchange: str
) -> list[JournalRow]:
    first, sent = orders[0].client_order_id or "", datetime.now(UTC)
    aliases = Aliases(exchange=exchange)
    return [
        JournalRow(server_key(server), first, fingerprint, scale, sent, sent, order, aliases)
        for order in orders
    ]


def claim(entries: Sequence[JournalRow], events: Sequence[Event]) -> bool:
    """Record orders as about to be sent. False, with nothing written, if an id is taken."""
    with _database(LOCK_WAIT) as database:
        try:
            with database:
                database.executemany(f"INSERT {_INTO_ORDERS}", map(_row, entries))
                _add_events(database, events)
        except sqlite3.IntegrityError:
            return False
    return True


def write(entries: Sequence[JournalRow], events: Sequence[Event], lock_wait: float) -> None:
    """Note what became of orders. Another process may know more, and an end is final."""
    with _database(lock_wait) as database, database:
        database.execute("BEGIN IMMEDIATE")
        for entry in entries:
            database.execute(f"INSERT OR IGNORE {_INTO_ORDERS}", _row(entry))
            (noted,) = _entries(database, _KEY, entry.key)
            newest = _row(entry if _supersedes(entry.order, noted.order) else noted)
            database.execute(
                "UPDATE orders SET checked = ?, state = ?, aliases = ?, working = ?, "
                f"exit_code = coalesce(exit_code, ?) WHERE {_KEY}",
                (*newest[7:10], newest[11], entry.exit_code, *entry.key),
            )
        _add_events(database, events)


def read_rows(lock_wait: float = LOCK_WAIT, **matching: str | None) -> list[JournalRow]:
    """Oldest first. A value of None matches anything."""
    return _read(lock_wait, *_where(matching))


def read_current(server: str, order_ids: Sequence[str], lock_wait: float) -> list[JournalRow]:
    """The orders that were working when last seen, the latest ones, and those with these ids."""
    rows = [
        "SELECT rowid FROM orders WHERE server = ?1 AND working",
        "SELECT * FROM (SELECT rowid FROM orders WHERE +server = ?1 "
        f"ORDER BY rowid DESC LIMIT {_RECENT})",
        *(
            f"SELECT rowid FROM orders WHERE +server = ?1 AND client_order_id = ?{number}"
            for number in range(2, len(order_ids[:100]) + 2)
        ),
    ]
    return _read(lock_wait, f"rowid IN ({' UNION '.join(rows)})", [server, *order_ids[:100]])


def count_sent_since(server: str, moment: datetime) -> int:
    """A bracket or a pair counts once. Only the latest rows are read."""
    with _database(LOCK_WAIT) as database:
        rows = database.execute(
            "SELECT server, first_order_id, sent FROM orders ORDER BY rowid DESC"
        )
        recent = takewhile(lambda row: _time(row[2]) >= moment, rows)
        return len({first for own, first, _ in recent if own == server})


def read_by_server_id(server: str, order_id: str) -> list[JournalRow]:
    """This reads every row, so it is for an id that `read_current` did not bring."""
    ids = "SELECT value FROM json_each(aliases, '$.server_order_ids')"
    is_named = f"(?2 = json_extract(state, '$.server_order_id') OR ?2 IN ({ids}))"
    return _read(LOCK_WAIT, f"server = ?1 AND {is_named}", [server, order_id])[-1:]


def read_group(key: tuple[str, str, str], lock_wait: float = LOCK_WAIT) -> list[JournalRow]:
    """The entries that were sent together with this one, if there is one."""
    first = f"(SELECT first_order_id FROM orders WHERE {_KEY})"
    return _read(
        lock_wait, f"server = ? AND account = ? AND first_order_id = {first}", key[:2] + key
    )


def read_events(**matching: str | None) -> list[Event]:
    if not _exists():
        return []
    where, values = _where(matching)
    columns = "time, server, event, state, fill_quantity, fill_price"
    with _database(LOCK_WAIT) as database:
        rows = database.execute(
            f"SELECT {columns} FROM events WHERE {where} ORDER BY time, rowid", values
        )
        return [
            Event(_time(time), server, name, _order(state), _number(size), _number(price))
            for time, server, name, state, size, price in rows
        ]


def about(
    order_id: str, rows: Sequence[JournalRow | Event], events: Sequence[Event]
) -> list[JournalRow | Event]:
    """The rows of the orders that have or had this id."""

    def names(row: JournalRow | Event) -> set[tuple[str, str]]:
        ids = row.order.server_order_id, row.order.client_order_id
        return {(row.server, each) for each in ids if each}

    own = [each for each in (*rows, *events) if (each.server, order_id) in names(each)]
    if not own:
        raise InvalidInput(f"the journal has no order {order_id!r}")
    keys = {(each.server, each.order.client_order_id or each.order.id) for each in own}
    return [row for row in rows if keys & names(row)]


def forget(server: str) -> None:
    with _database(LOCK_WAIT) as database, database:
        for table in ("orders", "events"):
            database.execute(f"DELETE FROM {table} WHERE server = ?", [server])


def _row(entry: JournalRow) -> tuple[object, ...]:
    return (
        *entry.key,
        entry.first_order_id,
        entry.fingerprint,
        _text(entry.price_multiplier),
        entry.sent.isoformat(),
        entry.checked.isoformat(),
        msgspec.json.encode(entry.order).decode(),
        msgspec.json.encode(entry.aliases).decode(),
        entry.exit_code,
        entry.order.is_working,
    )


def _add_events(database: sqlite3.Connection, events: Sequence[Event]) -> None:
    since_request = (
        "SELECT digest FROM events WHERE server = ?1 AND order_id = ?2 AND rowid > (SELECT "
        "coalesce(max(rowid), 0) FROM events WHERE server = ?1 AND order_id = ?2 AND digest = '')"
    )
    for event in events:
        order = event.order
        order_id = order.client_order_id or order.id
        if (event.digest,) not in database.execute(since_request, (event.server, order_id)):
            database.execute(
                "INSERT INTO events VALUES (?,?,?,?,?,?,?,?,?)",
                (
                    *(event.server, order.account or "", order_id, event.time.isoformat()),
                    *(event.event, event.digest, msgspec.json.encode(order).decode()),
                    *map(_text, (event.fill_quantity, event.fill_price)),
                ),
            )


def _where(matching: dict[str, str | None]) -> tuple[str, list[str]]:
    wanted = {column: value for column, value in matching.items() if value is not None}
    return " AND ".join(["1", *(f"{column} = ?" for column in wanted)]), list(wanted.values())


def _read(lock_wait: float, where: str, values: Sequence[str]) -> list[JournalRow]:
    if not _exists():
        return []
    with _database(lock_wait) as database:
        return _entries(database, where, values)


def _entries(database: sqlite3.Connection, where: str, values: Sequence[str]) -> list[JournalRow]:
    columns = "server, first_order_id, fingerprint, price_multiplier, sent, checked, state"
    rows = database.execute(
        f"SELECT {columns}, aliases, exit_code FROM orders WHERE {where} ORDER BY rowid", values
    )
    return [
        JournalRow(
            server,
            first,
            fingerprint,
            _number(scale),
            _time(sent),
            _time(checked),
            _order(state),
            msgspec.json.decode(aliases, type=Aliases),
            code,
        )
        for server, first, fingerprint, scale, sent, checked, state, aliases, code in rows
    ]


def _supersedes(seen: Order, noted: Order) -> bool:
    if seen.filled != noted.filled:
        return seen.filled > noted.filled
    if noted.status == "rejected":  # that can turn out to have been about a namesake
        return seen.status in ("open", "partially_filled") and seen.id == noted.server_order_id
    if noted.status in FINAL:
        return seen.status == noted.status and seen.average_price is not None
    return seen.status != "unknown" or seen.server_order_id is not None


def _order(state: str) -> Order:
    return msgspec.json.decode(state, type=Order)


def _number(text: str | None) -> Decimal | None:
    return Decimal(text) if text else None


def _text(number: Decimal | None) -> str | None:
    return None if number is None else str(number)


def _exists() -> bool:
    try:
        return (state_dir() / _NAME).exists()
    except OSError:
        return True  # opening it will say why not


def _version(database: sqlite3.Connection) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > JOURNAL_VERSION:
        raise FileError(f"the order journal {state_dir() / _NAME} needs a newer dtc")
    return version


@contextmanager
def _database(lock_wait: float) -> Iterator[sqlite3.Connection]:
    try:
        path = state_file(_NAME)
        if not path.exists():
            path.touch(0o600)
        with closing(sqlite3.connect(path, timeout=lock_wait)) as database:
            database.execute("PRAGMA synchronous = EXTRA")
            if _version(database) < JOURNAL_VERSION:
                with database:
                    database.execute("BEGIN IMMEDIATE")
                    for upgrade in _UPGRADES[_version(database) :]:
                        for statement in upgrade.split(";"):
                            database.execute(statement)
                    database.execute(f"PRAGMA user_version = {JOURNAL_VERSION}")
            yield database
    except (sqlite3.Error, OSError, ValueError, ArithmeticError, msgspec.DecodeError) as error:
        raise FileError(f"cannot use the order journal {state_dir() / _NAME}: {error}") from None
