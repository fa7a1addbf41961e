"""The journal is read by key, and the later view of an order wins."""

import re
import shutil
import sqlite3
import sys
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pytest
from msgspec.structs import replace

from dtccli import clock
from dtccli.errors import FileError, InvalidInput
from dtccli.model.orders import Order
from dtccli.store import journal, journalfile
from dtccli.store.journal import Aliases, JournalEvent, JournalRow, Selection

SERVER = "here:1"
RELEASED_SCHEMA = {"orders", "events", "working_orders", "orders_by_id", "events_by_order"}


def row(name, status="open", ids=(), *, age=0, account="A", server=SERVER, group=None, **fields):
    moment = clock.now() - timedelta(seconds=age)
    server_id = ids[-1] if ids else None
    order = Order(server_id, name, account, status=status, **{"symbol": "ESZ4"} | fields)
    return JournalRow(server, group or name, "f", None, moment, moment, order, Aliases(tuple(ids)))


def event(of, name="submit", digest=""):
    return JournalEvent(of.checked, of.server, name, of.order, digest=digest)


def note(*rows, **options):
    journal.write(rows, [event(each) for each in rows], 1, **options)


def names(rows):
    return [each.order.client_order_id for each in rows]


def named(*ids):
    return names(journal.read_named(SERVER, ids, 1))


@pytest.fixture
def database(isolated):
    """Another program's connection to an empty journal."""
    note()
    path = isolated / "state" / "journal.sqlite"
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as opened:
        yield opened


def added_to_schema(database):
    found = database.execute("SELECT type, name FROM sqlite_master WHERE sql IS NOT NULL")
    return [(kind, name) for kind, name in found if name not in RELEASED_SCHEMA]


def drop_indexes(database):
    for kind, name in added_to_schema(database):
        database.execute(f"DROP {kind} IF EXISTS {name}")


@pytest.mark.parametrize("is_indexed", [True, False])
def test_an_id_names_the_newest_row_of_each_account(database, is_indexed):
    if not is_indexed:
        drop_indexes(database)
    note(
        row("yesterday", ids=["1"]),
        row("other-account", ids=["1"], account="B"),
        row("moved", ids=["1", "2", "3"], account="a"),
        row("elsewhere", ids=["1"], server="there:1"),
        replace(row("listed", ids=["4"]), aliases=Aliases(exchange_order_id="X")),
    )
    assert named("1") == ["other-account", "moved"]
    assert named("2") == named("3") == ["moved"]
    assert named("4") == named("X") == ["listed"]
    assert named("X", "yesterday") == ["yesterday", "listed"]
    assert named() == named("") == named("elsewhere") == []
    assert named(*(f"no-{n}" for n in range(40_000)), "2") == ["moved"]
    assert bool(added_to_schema(database)) == is_indexed


def test_recent_rows_were_sent_or_checked_lately():
    checked = replace(row("checked", age=900), checked=clock.now())
    note(row("old", age=900), checked, row("sent"), row("elsewhere", server="there:1"))
    note(*(row(f"future-{n}", age=-9000) for n in range(100)))
    assert names(journal.read_recent(SERVER, 600, 1)) == ["checked", "sent"]
    note(*(row(str(n)) for n in range(101)))
    assert names(journal.read_recent(SERVER, 600, 1)) == [str(n) for n in range(1, 101)]


def test_recent_rows_come_again_only_when_changed():
    seen = {}
    first = row("first")
    note(first, row("second"))
    assert names(journal.read_recent(SERVER, 600, 1, seen)) == ["first", "second"]
    assert journal.read_recent(SERVER, 600, 1, seen) == []
    ended = replace(first, order=replace(first.order, status="canceled"))
    for changed in (ended, replace(ended, exit_code=0)):
        note(changed)
        assert journal.read_recent(SERVER, 600, 1, seen) == [changed]


def test_last_working_groups_and_counts():
    note(row("old", age=900), row("entry"), row("stop", group="entry"), row("done", "filled"))
    note(row("entry", account="B", age=900), row("elsewhere", server="there:1"))
    assert names(journal.read_last_working(SERVER, 3, 1)) == ["entry", "stop", "entry"]
    assert names(journal.read_group((SERVER, "a", "stop"))) == ["entry", "stop"]
    assert journal.read_group((SERVER, "A", "none")) == []
    since = clock.now(timezone(timedelta(hours=9))) - timedelta(seconds=600)
    assert journal.count_sent_since(SERVER, since) == 2


def test_a_claim_of_a_taken_id_writes_nothing():
    assert journal.claim([row("taken")], [])
    rows = [row("free"), row("taken", account="a")]
    assert not journal.claim(rows, [event(rows[0])])
    assert names(journal.read_rows()) == ["taken"]
    assert journal.list_events(Selection()) == []


def test_the_intent_and_exit_code_of_the_first_try_stay():
    (first,) = journal.new_rows(SERVER, [row("mine").order], "f", None, "", intent="close")
    journal.claim([first], [])
    note(replace(row("mine", ids=["1"]), exit_code=0))
    note(replace(row("mine", "filled", ["1"]), exit_code=7))
    (noted,) = journal.read_rows()
    assert (noted.order.status, noted.aliases.intent, noted.exit_code) == ("filled", "close", 0)


@pytest.mark.parametrize(
    ("noted", "seen", "wins"),
    [
        (("canceled", "1"), ("open", "12"), True),
        (("canceled", "1"), ("open", "2"), True),
        (("canceled", "1"), ("open", "1"), False),
        (("canceled", "1"), ("unknown", ""), False),
        (("canceled", "12"), ("open", "1"), False),
        (("filled", "1"), ("open", "12"), False),
        (("open", "12"), ("canceled", "1"), False),
        (("open", "12"), ("canceled", "12"), True),
        (("open", "1"), ("canceled", "12"), True),
        (("unknown", ""), ("canceled", "1"), True),
    ],
)
def test_a_cancel_ends_only_the_id_that_it_names(noted, seen, wins):
    rows = [row("mine", *noted), row("mine", *seen)]
    note(*rows)
    assert journal.read_rows()[0].order == (rows[1] if wins else rows[0]).order


def test_only_a_correction_takes_back_a_fill():
    note(*(row(name, "filled", filled=Decimal(2)) for name in ("wrong", "right")))
    note(row("wrong"), row("right"), corrected=[row("wrong").key])
    assert [each.order.filled for each in journal.read_rows()] == [0, 2]
    assert names(journal.read_last_working(SERVER, 9, 1)) == ["wrong"]


def test_an_answer_is_kept_once_for_each_request():
    digests = ["", "a", "b", "a", "", "", "a", "a"]
    journal.write([], [event(row("mine"), f"is {each}", each) for each in digests], 1)
    kept = [each.event for each in journal.list_events(Selection())]
    assert kept == ["is ", "is a", "is b", "is ", "is ", "is a"]


@pytest.mark.parametrize("listing", [journal.list_rows, journal.list_events])
def test_listings(listing):
    with pytest.raises(InvalidInput):
        listing(Selection(order_id="1"))
    note(row("a", ids=["1", "2"], age=900), row("b", symbol="NQZ4"), row("c", account="B"))
    note(row("d", ids=["1"], server="there:1"))
    since = clock.now() - timedelta(seconds=600)
    assert names(listing(Selection(last=2))) == ["c", "d"]
    assert names(listing(Selection(SERVER, "a", symbol="esz4", last=1))) == ["a"]
    assert names(listing(Selection(SERVER, since=since))) == ["b", "c"]
    assert names(listing(Selection(order_id="1"))) == ["a", "d"]
    assert names(listing(Selection(SERVER, order_id="1"))) == ["a"]
    journal.forget(SERVER)
    with pytest.raises(InvalidInput):
        listing(Selection(SERVER, order_id="1"))


def test_a_forgotten_id_does_not_name_a_later_namesake():
    note(row("mine", ids=["1"]))
    journal.forget(SERVER)
    note(row("mine", ids=["2"]))
    assert named("1") == []


def test_indexes_are_added_around_damaged_rows_and_follow_other_writers(database):
    drop_indexes(database)
    note(row("damaged", ids=["1"]), row("whole", ids=["2"]))
    database.execute("UPDATE orders SET state = '{', aliases = '[' WHERE rowid = 1")
    database.execute("UPDATE events SET state = '{' WHERE rowid = 1")
    assert journal.claim([row("new")], [])
    assert added_to_schema(database)
    database.execute("""UPDATE orders SET aliases = '{"server_order_ids":["3"]}' WHERE rowid = 3""")
    database.execute("UPDATE orders SET state = '{{' WHERE rowid = 1")
    assert named("2", "3") == ["whole", "new"]
    assert database.execute("PRAGMA user_version").fetchone() == (2,)
    with pytest.raises(FileError):
        named("damaged")


def test_a_journal_that_cannot_take_the_indexes_is_still_read(database, monkeypatch):
    note(row("mine", ids=["1", "2"]))
    drop_indexes(database)
    database.execute("BEGIN IMMEDIATE")
    assert names(journal.list_rows(Selection(order_id="1"))) == ["mine"]
    database.rollback()
    connect = sqlite3.connect

    def read_only(path, **options):
        return connect(f"{path.as_uri()}?mode=ro", uri=True, **options)

    monkeypatch.setattr(sqlite3, "connect", read_only)
    assert names(journal.list_events(Selection(order_id="1"))) == ["mine"]
    with pytest.raises(FileError, match="readonly"):
        journal.claim([row("new")], [])


@pytest.mark.parametrize("lock", ["BEGIN EXCLUSIVE", "BEGIN IMMEDIATE", "BEGIN"])
def test_a_write_waits_for_a_lock_as_long_as_it_is_told(database, lock):
    database.execute(lock)
    database.execute("SELECT * FROM orders").fetchall()
    with pytest.raises(FileError, match="locked"):
        journal.write([row("lost")], [], 0.01)
    release = threading.Timer(0.02, database.rollback)
    release.start()
    assert journal.claim([row("mine")], [])
    release.join()
    assert names(journal.read_rows()) == ["mine"]


def test_a_kept_file_is_opened_once_holds_no_lock_and_is_closed(database, monkeypatch, cleanup):
    connect = sqlite3.connect
    opened = []

    def watched(*arguments, **options):
        opened.append(connect(*arguments, **options))
        return opened[-1]

    monkeypatch.setattr(sqlite3, "connect", watched)
    close = journalfile.keep_open()
    cleanup.callback(close)
    note(row("a"), row("b"), row("c"))
    assert names(journal.list_rows(Selection(last=1))) == ["c"]
    database.execute("DELETE FROM orders WHERE client_order_id = 'b'")
    assert names(journal.read_rows()) == ["a", "c"]
    close()
    (only,) = opened
    with pytest.raises(sqlite3.ProgrammingError, match="closed"):
        only.execute("SELECT 1")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot delete an open file")
def test_a_claim_never_goes_to_a_kept_file_that_was_deleted(isolated, cleanup):
    close = journalfile.keep_open()
    cleanup.callback(close)
    note(row("before"))
    shutil.rmtree(isolated / "state")
    assert journal.claim([row("after")], [])
    close()
    assert names(journal.read_rows()) == ["after"]


KEYED_CALLS = {
    "claim": lambda: journal.claim([row("new")], [event(row("new"))]),
    "write": lambda: journal.write([row("7", ids=["s"])], [event(row("7"), "fill", "d")], 1),
    "named": lambda: named("7", "s8"),
    "recent": lambda: journal.read_recent(SERVER, 600, 1),
    "working": lambda: journal.read_last_working(SERVER, 2, 1),
    "group": lambda: journal.read_group((SERVER, "A", "7")),
    "own id": lambda: journal.read_rows(server=SERVER, client_order_id="7"),
    "count": lambda: journal.count_sent_since(SERVER, clock.now() + timedelta(hours=1)),
    "ID": lambda: journal.list_rows(Selection(SERVER, "A", "s7")),
    "ID anywhere": lambda: journal.list_rows(Selection(order_id="s7")),
    "--events ID": lambda: journal.list_events(Selection(SERVER, "A", "s7")),
    "--events ID anywhere": lambda: journal.list_events(Selection(order_id="s7")),
    "--events ID --since": lambda: journal.list_events(
        Selection(order_id="s7", since=datetime(2000, 1, 1, tzinfo=UTC))
    ),
    "--last": lambda: journal.list_rows(Selection(SERVER, "A", last=2)),
    "--last anywhere": lambda: journal.list_rows(Selection(last=2)),
    "--events --last": lambda: journal.list_events(Selection(SERVER, "A", last=2)),
    "--events --last anywhere": lambda: journal.list_events(Selection(last=2)),
}


def test_no_call_reads_more_of_a_larger_journal(database, monkeypatch):
    """A plan can search an index and still visit every row, so SQLite's steps are counted too."""
    connect = sqlite3.connect
    statements = []
    steps = []

    def watched(*arguments, **options):
        opened = connect(*arguments, **options)
        opened.set_trace_callback(statements.append)
        opened.set_progress_handler(lambda: steps.append(1), 10)
        return opened

    def steps_after_adding(numbers):
        note(*(row(str(n), ids=[f"s{n}"]) for n in numbers))
        counts = {}
        with monkeypatch.context() as patch:
            patch.setattr(sqlite3, "connect", watched)
            for name, call in KEYED_CALLS.items():
                steps.clear()
                call()
                counts[name] = len(steps)
        return counts

    small = steps_after_adding(range(100))
    large = steps_after_adding(range(100, 1000))
    assert [name for name in KEYED_CALLS if large[name] > small[name] + 30] == []

    def scans(statement):
        plan = database.execute(f"EXPLAIN QUERY PLAN {statement}")
        return any(re.match(r"SCAN (TABLE )?(orders|events|order_ids)", each[3]) for each in plan)

    queries = {each for each in statements if each.split()[0] in ("SELECT", "INSERT")}
    # With no filter, `--last` walks back from the newest row and stops.
    assert [each for each in queries if scans(each) and "WHERE 1 ORDER" not in each] == []
