"""The order journal: every order is on disk before it is on the wire."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import msgspec

from dtccli.config.paths import state_dir, state_file
from dtccli.errors import FileError
from dtccli.model.orderids import is_generated
from dtccli.model.orders import Order

JOURNAL_VERSION = 1
_NAME = "journal.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS orders (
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
)"""


class Entry(msgspec.Struct, frozen=True):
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

    def as_record(self) -> dict[str, Any]:
        when = {"sent": self.sent, "checked": self.checked, "server": self.server}
        return when | msgspec.structs.asdict(self.order)


def server_key(server: str) -> str:
    """One name for the spellings of this machine, so that a retry is recognised under each."""
    host, _, port = server.lower().rpartition(":")
    return f"127.0.0.1:{port}" if host in ("localhost", "[::1]") else server.lower()


class Journal:
    """One server's part of it. Safe to use from several processes at once."""

    def __init__(self, server: str) -> None:
        self._server = server_key(server)

    def claim(self, orders: Sequence[Order], fingerprint: str, multiplier: Decimal | None) -> bool:
        """Record orders as about to be sent. False, with nothing written, if an id is taken."""
        now, first = _now(), orders[0].client_order_id
        scale = None if multiplier is None else str(multiplier)
        rows = [
            (*self._key(order), first, fingerprint, scale, now, now, _state(order))
            for order in orders
        ]
        with _database() as database:
            try:
                with database:
                    database.executemany("INSERT INTO orders VALUES (?,?,?,?,?,?,?,?,?)", rows)
            except sqlite3.IntegrityError:
                return False
        return True

    def update(
        self, orders: Sequence[Order], *, ours: bool = False, replacing: str | None = None
    ) -> None:
        """Note what became of orders. Unless known to be `ours`, each must fit its entry.

        `replacing` is the server id that the order had before a change.
        """
        if not (orders and _exists()):
            return
        where = "WHERE server = ? AND account = ? AND client_order_id = ?"
        with _database() as database, database:
            database.execute("BEGIN IMMEDIATE")
            for order in orders:
                key = self._key(order)
                for (state,) in database.execute(
                    f"SELECT state FROM orders {where}", key
                ).fetchall():
                    noted = msgspec.json.decode(state, type=Order)
                    if _supersedes(
                        order, noted, ours or noted.server_order_id == (replacing or "")
                    ):
                        database.execute(
                            f"UPDATE orders SET checked = ?, state = ? {where}",
                            (_now(), _state(order), *key),
                        )

    def entries(
        self, account: str | None = None, client_order_id: str | None = None
    ) -> list[Entry]:
        return read_entries(server=self._server, account=account, client_order_id=client_order_id)

    def group(self, account: str, client_order_id: str) -> list[Entry]:
        """The entries that were sent together with this id, if it has been used."""
        for entry in self.entries(account, client_order_id):
            return read_entries(
                server=self._server, account=account, first_order_id=entry.first_order_id
            )
        return []

    def forget(self) -> None:
        with _database() as database, database:
            database.execute("DELETE FROM orders WHERE server = ?", [self._server])

    def _key(self, order: Order) -> tuple[str, str, str]:
        return self._server, order.account or "", order.client_order_id or ""


def read_entries(**matching: str | None) -> list[Entry]:
    """Oldest first. A value of None matches anything."""
    if not _exists():
        return []
    wanted = {column: value for column, value in matching.items() if value is not None}
    where = " AND ".join(["1", *(f"{column} = :{column}" for column in wanted)])
    columns = "server, first_order_id, fingerprint, price_multiplier, sent, checked, state"
    with _database() as database:
        rows = database.execute(
            f"SELECT {columns} FROM orders WHERE {where} ORDER BY rowid", wanted
        )
        return [_entry(*row) for row in rows]


def _entry(
    server: str,
    first: str,
    fingerprint: str,
    scale: str | None,
    sent: str,
    checked: str,
    state: str,
) -> Entry:
    times = datetime.fromisoformat(sent), datetime.fromisoformat(checked)
    return Entry(
        server,
        first,
        fingerprint,
        Decimal(scale) if scale else None,
        *times,
        msgspec.json.decode(state, type=Order),
    )


def _supersedes(seen: Order, noted: Order, ours: bool) -> bool:
    """An end is final. Another program's order may have the same client order id."""
    same_id = noted.server_order_id is not None and noted.server_order_id == seen.server_order_id
    if noted.status == "rejected" and same_id and seen.status in ("open", "partially_filled"):
        return True
    if (
        noted.status in ("filled", "canceled", "rejected")
        or seen.status == noted.status == "unknown"
    ):
        return False
    if ours or is_generated(noted.client_order_id):
        return seen.quantity is not None
    unanswered = ["type", "quantity", "limit_price", "stop_price"]
    terms = ["side", *(["server_order_id"] if noted.server_order_id else unanswered)]
    same_terms = all(getattr(seen, name) == getattr(noted, name) for name in terms)
    return same_terms and seen.symbol.casefold() == noted.symbol.casefold()


def _exists() -> bool:
    return (state_dir() / _NAME).exists()


def _now() -> str:
    return datetime.now(UTC).isoformat()


def _state(order: Order) -> str:
    return msgspec.json.encode(order).decode()


@contextmanager
def _database() -> Iterator[sqlite3.Connection]:
    try:
        path = state_file(_NAME)
        path.touch(0o600)
        with closing(sqlite3.connect(path, timeout=10)) as database:
            database.execute("PRAGMA synchronous = EXTRA")
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > JOURNAL_VERSION:
                raise FileError(f"the order journal {path} needs a newer dtc")
            if not version:
                database.execute(_SCHEMA)
                database.execute(f"PRAGMA user_version = {JOURNAL_VERSION}")
            yield database
    except (sqlite3.Error, OSError, ValueError, msgspec.DecodeError) as error:
        raise FileError(f"cannot use the order journal {state_dir() / _NAME}: {error}") from None
