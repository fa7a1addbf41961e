"""From a key on the trading ladder to its order at the server: python -m tests.bench.keys."""

import contextlib
import multiprocessing
import os
import random
import socket
import statistics
import tempfile
import threading
import time

import pexpect

from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder
from dtccli.protocol.enums import Encoding
from tests.bench.broker import Broker, binary
from tests.bench.harness import DTC

ORDERS = 1000
PULSE = 0.005
POSITION_LIMIT = {"DTC_MAX_POSITION": "9999"}
ALL_LIMITS = POSITION_LIMIT | {"DTC_MAX_DAILY_LOSS": "9999", "DTC_MAX_ORDERS_PER_MINUTE": "9999"}


def pulse(symbol_id, count, draw):
    """Four depth updates to each trade."""
    now, messages = int(time.time()), []
    while len(messages) < count:
        for mark in (3, 2, 2, 1):
            side = draw.choice((1, 2))
            price = 590000 + 25 * (draw.randrange(20) + 1 if side == 2 else -draw.randrange(20))
            update = (symbol_id, now * 1000, price, draw.randrange(1, 500), side, 1, 3, mark)
            messages.append(m.MarketDepthUpdateLevelFloatWithMilliseconds(*update))
        messages.append(m.MarketDataUpdateTradeCompact(590000, 1, now, symbol_id, side))
    return binary(*messages)


def feed(send, symbol_id, rate):
    """With no feed, one pulse a second keeps the ladder from disarming."""
    draw, due = random.Random(1), time.monotonic()
    with contextlib.suppress(OSError):
        while True:
            data = pulse(symbol_id, max(rate * PULSE, 5), draw)
            for _ in range(round(1 / PULSE) if rate else 1):
                send(data)
                due += PULSE if rate else 1
                time.sleep(max(due - time.monotonic(), 0))


def serve(listener, rate, arrivals):
    client, lock, decoder = listener.accept()[0], threading.Lock(), Decoder(Encoding.BINARY)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    broker = Broker()

    def send(data):
        with lock:
            client.sendall(data)

    while data := client.recv(65536):
        arrived, requests = time.monotonic(), []
        decoder.feed(data)
        decoder.read_into(requests)
        for request in requests:
            if isinstance(request, m.SubmitNewSingleOrder):
                arrivals.put(arrived)
            if isinstance(request, m.MarketDepthRequest) and request.RequestAction == 1:
                arguments = send, request.SymbolID, rate
                threading.Thread(target=feed, args=arguments, daemon=True).start()
            send(binary(*broker.answer(request)))


def delays(rate, **settings):
    arrivals, draw, found = multiprocessing.Queue(), random.Random(2), []
    with socket.create_server(("127.0.0.1", 0)) as listener, tempfile.TemporaryDirectory() as state:
        server = multiprocessing.Process(target=serve, args=(listener, rate, arrivals), daemon=True)
        server.start()
        words = ["depth", "ES", "--trade", "--no-negotiate", f"--port={listener.getsockname()[1]}"]
        environment = os.environ | {"DTC_STATE_DIR": state, "DTC_CONFIG": os.devnull} | settings
        child = pexpect.spawn(DTC, words, dimensions=(24, 80), env=environment)
        child.delaybeforesend = None
        child.expect(r"(?s)data fresh.* flat")
        child.send("A")
        child.expect("ARMED")
        threading.Thread(target=child.expect, args=(pexpect.EOF, None), daemon=True).start()
        for count in range(ORDERS):
            child.send("jk"[count % 2])
            time.sleep(draw.uniform(0.02, 0.06))
            pressed = time.monotonic()
            child.send("b")
            found.append((arrivals.get(timeout=5) - pressed) * 1000)
            time.sleep(0.03)
        child.kill(9)
        server.kill()
    return found


if __name__ == "__main__":
    for name, rate, settings in (
        ("no feed", 0, {}),
        ("20,000 messages a second", 20_000, {}),
        ("the same, with max_position", 20_000, POSITION_LIMIT),
        ("the same, with max_daily_loss and max_orders_per_minute too", 20_000, ALL_LIMITS),
    ):
        marks = statistics.quantiles(delays(rate, **settings), n=100)
        print(f"{name}: median {marks[49]:.1f} ms, 99th percentile {marks[98]:.1f} ms")
