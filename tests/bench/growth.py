"""What a year of trading adds to the cost of a request: python -m tests.bench.growth.

Each figure compares a busy account with a new one, and the target is a ratio of at most 1.5.
The busy one has 100,000 journalled orders and 5,000 fills, and an open connection to it has heard
5,000 orders end. The two take turns, so that they meet the same conditions.
"""

import contextlib
import multiprocessing
import os
import resource
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import dtccli
from dtccli.config.settings import server_key
from dtccli.model.orders import Order
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder
from dtccli.protocol.enums import Encoding
from dtccli.store import journal
from tests.bench.broker import Broker, binary
from tests.bench.harness import DTC

JOURNALLED = 100_000
FILLS = 5_000
MOST_ROUNDS = 25
SECONDS_A_CASE = 25
LIMITS = {
    "no limits": {},
    "max_position": {"DTC_MAX_POSITION": "9999"},
    "max_daily_loss": {"DTC_MAX_DAILY_LOSS": "9999"},
}
PROCESSES = multiprocessing.get_context("fork")


class Timing(NamedTuple):
    wall: float
    cpu: float


class Account(NamedTuple):
    environment: dict[str, str]
    pushes_history: object
    """While this event is set, a connection hears of every past order at its logon."""


def serve(listener, fills, pushes_history):
    broker = Broker()
    start = time.time() - 2 * fills
    history = []
    for number in range(fills):
        history += broker.fill(f"past-{number}", -1 if number % 2 else 1, start + 2 * number)
    pushes = binary(*history)

    def talk(client):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        decoder = Decoder(Encoding.BINARY)
        with client, contextlib.suppress(OSError):
            while data := client.recv(65536):
                requests = []
                decoder.feed(data)
                decoder.read_into(requests)
                for request in requests:
                    client.sendall(binary(*broker.answer(request)))
                    if isinstance(request, m.LogonRequest) and pushes_history.is_set():
                        client.sendall(pushes)

    while True:
        threading.Thread(target=talk, args=[listener.accept()[0]], daemon=True).start()


def past_row(server, number, sent):
    """Of each five orders three are a bracket. Every other five were never seen to end."""
    place = number % 5
    is_exit = place in (1, 2)
    first_id = f"old-{number - place if is_exit else number}"
    has_ended = number % 10 < 5
    working = "pending_child" if is_exit else "open"
    order = Order(
        server_order_id=f"o{number}",
        client_order_id=f"old-{number}",
        account="A",
        symbol="ES",
        side="sell" if is_exit else "buy",
        type="stop" if place == 2 else "limit",
        status="canceled" if has_ended else working,
        quantity=Decimal(1),
        limit_price=None if place == 2 else Decimal(6000 if is_exit else 5800),
        stop_price=Decimal(5700) if place == 2 else None,
        parent_order_id=first_id if is_exit else None,
    )
    aliases = journal.Aliases((order.server_order_id,))
    return journal.JournalRow(server, first_id, "", Decimal("0.01"), sent, sent, order, aliases, 0)


def fill_journal(server, count):
    """One order every five minutes, until now."""
    now = datetime.now(UTC)
    rows = [past_row(server, n, now - timedelta(minutes=5 * (count - n))) for n in range(count)]
    events = [
        journal.JournalEvent(row.sent, server, name, row.order)
        for row in rows
        for name in ("submit", "accepted")
    ]
    assert journal.claim(rows, events)


@contextlib.contextmanager
def account_with(journalled, fills):
    with socket.create_server(("127.0.0.1", 0)) as listener, tempfile.TemporaryDirectory() as state:
        pushes_history = PROCESSES.Event()
        server = PROCESSES.Process(target=serve, args=(listener, fills, pushes_history))
        server.start()
        try:
            port = listener.getsockname()[1]
            os.environ["DTC_STATE_DIR"] = state
            fill_journal(server_key(f"127.0.0.1:{port}"), journalled)
            environment = {"DTC_STATE_DIR": state, "DTC_CONFIG": os.devnull, "DTC_PORT": str(port)}
            yield Account(environment | {"DTC_HOST": "127.0.0.1"}, pushes_history)
        finally:
            server.kill()


def timed(call, who):
    def cpu():
        usage = resource.getrusage(who)
        return usage.ru_utime + usage.ru_stime

    start = Timing(time.perf_counter(), cpu())
    call()
    return Timing(time.perf_counter() - start.wall, cpu() - start.cpu)


@contextlib.contextmanager
def commands(account, limits):
    """Yield a function that plays one round as commands, and returns its timings."""
    environment = os.environ | account.environment | limits

    def run(line):
        def call():
            words = [DTC, "--no-negotiate", *line.split()]
            done = subprocess.run(words, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr

        return timed(call, resource.RUSAGE_CHILDREN)

    def play():
        own_id = f"bench-{time.time_ns()}"
        timings = {
            "order": run(f"buy 1 ES --market -y --client-order-id {own_id}"),
            "flatten": run("flatten ES -y"),
        }
        if not limits:
            timings["journal --events ID"] = run(f"journal --events {own_id}")
        return timings

    yield play


def trade_when_asked(pipe, environment):
    os.environ |= environment
    with dtccli.connect(no_negotiate=True, notify=len, timeout=30) as client:
        client.positions()  # its answer comes after the history
        while True:
            order = timed(lambda: client.buy(1, "ES", market=True), resource.RUSAGE_SELF)
            flatten = timed(lambda: client.flatten("ES"), resource.RUSAGE_SELF)
            pipe.send({"order": order, "flatten": flatten})
            pipe.recv()


@contextlib.contextmanager
def open_connection(account, limits):
    """Yield a function that has a connected process play one round, and returns its timings."""
    ours, theirs = PROCESSES.Pipe()
    trader = PROCESSES.Process(target=trade_when_asked, args=(theirs, account.environment | limits))

    def play():
        ours.send(None)
        return ours.recv()

    account.pushes_history.set()
    trader.start()
    theirs.close()
    try:
        ours.recv()  # the first round fetches what later ones keep
        account.pushes_history.clear()
        yield play
    finally:
        trader.kill()
        trader.join()


def compare(title, play_new, play_busy):
    deadline = time.monotonic() + SECONDS_A_CASE
    new = []
    busy = []
    while len(new) < MOST_ROUNDS and time.monotonic() < deadline:
        new.append(play_new())
        busy.append(play_busy())
    print(f"{title}, median of {len(new)}")
    for request in new[0]:
        figures = []
        for kind in Timing._fields:
            before, after = (
                1000 * statistics.median(getattr(each[request], kind) for each in rounds)
                for rounds in (new, busy)
            )
            figures.append(f"{kind} {after / before:.2f} ({before:.1f} to {after:.1f} ms)")
        print(f"  {request}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    with account_with(0, 0) as new, account_with(JOURNALLED, FILLS) as busy:
        for way, player in (("Command", commands), ("Open connection", open_connection)):
            for name, limits in LIMITS.items():
                with player(new, limits) as play_new, player(busy, limits) as play_busy:
                    compare(f"{way}, {name}", play_new, play_busy)
