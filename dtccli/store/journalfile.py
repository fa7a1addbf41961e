"""The journal's SQLite file: its tables and indexes, and how processes take turns at it."""

import os
import sqlite3
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from dtccli import sandbox
from dtccli.config.paths import state_dir, state_file
from dtccli.errors import FileError, InvalidInput

JOURNAL_VERSION = 2
_NAME = "journal.sqlite"
_LOCK_POLL = 0.001
_INDEXING_LOCK_WAIT = 0.25
# A rollback file that keeps its size is the quickest to sync. But on Windows, SQLite holds a kept
# one open, and another program that writes to the journal, such as an older dtc, cannot delete it.
_JOURNAL_MODE = "DELETE" if sys.platform == "win32" else "PERSIST"
_ROLLBACK_BYTES_KEPT = 256 * 1024

# Each takes the file from one version to the next.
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


def _json_field(column: str, name: str) -> str:
    """Return the SQL for a field of a JSON column. It is NULL where the JSON is damaged."""
    return f"json_extract(CASE WHEN json_valid({column}) THEN {column} END, '$.{name}')"


SERVER_ORDER_ID = _json_field("state", "server_order_id")
LAST_ACTIVE = "max(sent, checked)"

_IDS_OF_ORDERS = f"""
    SELECT DISTINCT ids.atom AS id, server, account, client_order_id
    FROM orders, json_tree(json_array(
        {SERVER_ORDER_ID},
        {_json_field("aliases", "server_order_ids")},
        {_json_field("aliases", "exchange_order_id")}
    )) AS ids
    WHERE ids.type = 'text' AND ids.atom != ''"""
# OR IGNORE would not do: in a trigger, the rule of the statement that fired it applies.
_INDEX_IDS = f"""
    INSERT INTO order_ids {_IDS_OF_ORDERS} AND NOT EXISTS (
        SELECT 1 FROM order_ids AS known
        WHERE (known.server, known.account, known.client_order_id, known.id)
            = (orders.server, orders.account, orders.client_order_id, ids.atom)
    )"""

# These are no part of the format: a dtc that does not know them reads and writes the file as ever.
_INDEXES = (
    "CREATE INDEX IF NOT EXISTS orders_by_server ON orders (server)",
    "CREATE INDEX IF NOT EXISTS orders_by_group ON orders (first_order_id, server, account)",
    "CREATE INDEX IF NOT EXISTS orders_by_sent ON orders (server, sent, first_order_id)",
    f"CREATE INDEX IF NOT EXISTS orders_by_activity ON orders (server, {LAST_ACTIVE})",
    "CREATE INDEX IF NOT EXISTS events_by_time ON events (time)",
    "CREATE INDEX IF NOT EXISTS events_by_server ON events (server, time)",
    f"""CREATE INDEX IF NOT EXISTS events_by_server_id ON events ({SERVER_ORDER_ID})
        WHERE {SERVER_ORDER_ID} IS NOT NULL""",
    # SQLite cannot index the members of a list, so a table stands in for that index.
    # Triggers fill it, whichever release writes the order.
    """CREATE TABLE IF NOT EXISTS order_ids (
        id TEXT NOT NULL,
        server TEXT NOT NULL,
        account TEXT NOT NULL COLLATE NOCASE,
        client_order_id TEXT NOT NULL,
        PRIMARY KEY (server, account, client_order_id, id)
    ) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS order_ids_by_id ON order_ids (id, server)",
    f"""CREATE TRIGGER IF NOT EXISTS index_new_order AFTER INSERT ON orders
        BEGIN {_INDEX_IDS} AND orders.rowid = new.rowid; END""",
    f"""CREATE TRIGGER IF NOT EXISTS index_changed_order AFTER UPDATE ON orders
        BEGIN {_INDEX_IDS} AND orders.rowid = new.rowid; END""",
    """CREATE TRIGGER IF NOT EXISTS unindex_order AFTER DELETE ON orders BEGIN
        DELETE FROM order_ids
        WHERE server = old.server AND account = old.account
            AND client_order_id = old.client_order_id;
    END""",
    _INDEX_IDS,
)
_SLOW_ORDER_IDS = f"CREATE TEMP VIEW order_ids AS {_IDS_OF_ORDERS}"


class _SchemaState(NamedTuple):
    version: int
    is_indexed: bool


_Identity = tuple[object, ...]


class _Pool:
    """Idle connections, kept only while someone asks for that. They hold no lock on the file."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._keepers: set[object] = set()
        self._idle: list[tuple[_Identity, sqlite3.Connection]] = []

    def add_keeper(self, keeper: object) -> None:
        with self._lock:
            self._keepers.add(keeper)

    def remove_keeper(self, keeper: object) -> None:
        with self._lock:
            self._keepers.discard(keeper)
            while self._idle:
                _, database = self._idle.pop()
                database.close()

    def take(self, wanted: _Identity) -> sqlite3.Connection | None:
        with self._lock:
            while self._idle:
                identity, database = self._idle.pop()
                if identity == wanted:
                    return database
                database.close()
        return None

    def give_back(self, identity: _Identity, database: sqlite3.Connection) -> None:
        with self._lock:
            if self._keepers:
                self._idle.append((identity, database))
            else:
                database.close()


_pool = _Pool()


def keep_open() -> Callable[[], None]:
    """Keep the file open between transactions, until the returned function is called.

    Opening it costs more than most transactions do, but Windows cannot delete an open file.
    """
    keeper = object()
    _pool.add_keeper(keeper)
    return lambda: _pool.remove_keeper(keeper)


def exists() -> bool:
    try:
        return (state_dir() / _NAME).exists()
    except OSError:
        return True  # opening it will say why not


@contextmanager
def reading(lock_wait: float, *, may_index: bool = False) -> Iterator[sqlite3.Connection]:
    """Open the journal for a block that reads it as of one moment.

    Indexing a large journal of an older release takes seconds, so it is left to the callers that
    pass `may_index`. A cancel or a flatten never does.
    """
    with _opened(lock_wait) as database:
        layout = _begin(database, "BEGIN", lock_wait, may_index)
        if not layout.is_indexed:
            database.execute(_SLOW_ORDER_IDS)
        yield database


@contextmanager
def writing(lock_wait: float, *, may_index: bool = False) -> Iterator[sqlite3.Connection]:
    """Open the journal for a block whose changes are all on disk when it ends, or none are."""
    with _opened(lock_wait) as database:
        _begin(database, "BEGIN IMMEDIATE", lock_wait, may_index)
        yield database
        if database.in_transaction:  # the block may have rolled it back
            _execute_when_free(database, "COMMIT", lock_wait)


@contextmanager
def _opened(lock_wait: float) -> Iterator[sqlite3.Connection]:
    """Lend a connection, undo what was not committed, and turn any failure into a FileError."""
    try:
        path = state_dir() / _NAME
        identity = _identify(path)
        database = _pool.take(identity) or _connect(path, lock_wait)
        with ExitStack() as on_failure:
            on_failure.callback(database.close)
            try:
                yield database
            finally:
                database.rollback()
            on_failure.pop_all()
        _pool.give_back(identity, database)
    except InvalidInput:  # it is a ValueError, but says nothing about the file
        raise
    except (sqlite3.Error, OSError, ValueError, ArithmeticError, msgspec.DecodeError) as error:
        raise FileError(f"cannot use the order journal {state_dir() / _NAME}: {error}") from None


def _identify(path: Path) -> _Identity:
    """Make the file if it is missing, and return what tells it from one put in its place."""
    try:
        status = path.stat()
    except OSError:
        state_file(_NAME).touch(0o600)
        status = path.stat()
    return os.getpid(), path, status.st_dev, status.st_ino, status.st_mode


def _connect(path: Path, lock_wait: float) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
    try:
        if sandbox.in_force.get():  # a replay's journal is thrown away, so it need not be durable
            database.execute("PRAGMA synchronous = OFF")
            database.execute("PRAGMA journal_mode = MEMORY")
            return database
        # Each commit survives a power cut.
        _execute_when_free(database, "PRAGMA synchronous = EXTRA", lock_wait)
        _execute_when_free(database, f"PRAGMA journal_mode = {_JOURNAL_MODE}", lock_wait)
        database.execute(f"PRAGMA journal_size_limit = {_ROLLBACK_BYTES_KEPT}")
    except BaseException:
        database.close()
        raise
    return database


def _begin(
    database: sqlite3.Connection, begin: str, lock_wait: float, may_index: bool
) -> _SchemaState:
    """Begin a transaction, on a file that has been brought up to date first if need be."""
    _execute_when_free(database, begin, lock_wait)
    layout = _read_layout(database, lock_wait)
    needs_upgrade = layout.version < JOURNAL_VERSION
    needs_indexes = not layout.is_indexed and (may_index or layout.version == 0)
    if not (needs_upgrade or needs_indexes):
        return layout
    database.rollback()
    if needs_upgrade:
        _upgrade(database, lock_wait)
    if needs_indexes:
        _try_to_index(database)
    _execute_when_free(database, begin, lock_wait)
    return _read_layout(database, lock_wait)


def _read_layout(database: sqlite3.Connection, lock_wait: float) -> _SchemaState:
    (version,) = _execute_when_free(database, "PRAGMA user_version", lock_wait)
    if version > JOURNAL_VERSION:
        raise FileError(f"the order journal {state_dir() / _NAME} needs a newer dtc")
    found = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'order_ids'").fetchone()
    return _SchemaState(version, is_indexed=found is not None)


def _upgrade(database: sqlite3.Connection, lock_wait: float) -> None:
    _execute_when_free(database, "BEGIN IMMEDIATE", lock_wait)
    version = _read_layout(database, lock_wait).version  # another process may have come first
    for upgrade in _UPGRADES[version:]:
        for statement in upgrade.split(";"):
            database.execute(statement)
    database.execute(f"PRAGMA user_version = {JOURNAL_VERSION}")
    _execute_when_free(database, "COMMIT", lock_wait)


def _try_to_index(database: sqlite3.Connection) -> None:
    """Add the indexes. A file that cannot take them now is only slower, so that is no error."""
    with suppress(sqlite3.Error):
        _execute_when_free(database, "BEGIN IMMEDIATE", _INDEXING_LOCK_WAIT)
        for statement in _INDEXES:
            database.execute(statement)
        _execute_when_free(database, "COMMIT", _INDEXING_LOCK_WAIT)
    database.rollback()


def _execute_when_free(database: sqlite3.Connection, statement: str, lock_wait: float) -> Any:
    """Run a statement that needs a lock, and return its first row.

    SQLite's own waiting sleeps for ever longer, up to 100 ms, while a write takes about two.
    """
    deadline = time.monotonic() + lock_wait
    while True:
        try:
            return database.execute(statement).fetchone()
        except sqlite3.OperationalError as error:
            is_locked = error.sqlite_errorname.startswith("SQLITE_BUSY")
            if not is_locked or time.monotonic() >= deadline:
                raise
        time.sleep(_LOCK_POLL)
