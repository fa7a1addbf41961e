"""From a key on the trading ladder to its order at the server: python -m tests.bench.keys.

It first times one frame, during which no key is read. With the argument `frame`, it ends there.
"""

import contextlib
import io
import multiprocessing
import os
import random
import socket
import statistics
import sys
import tempfile
import threading
import time

import pexpect
from rich.console import Console
from rich.live import Live

import dtccli
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder
from dtccli.protocol.enums import Encoding
from dtccli.ui.ladder.orders import Terms
from dtccli.ui.messages import diverted
from dtccli.ui.screens.screen import FRAME, draw_frame, rendered
from dtccli.ui.screens.status import StatusLine
from dtccli.ui.workspace.pages import PageKind, PageOptions
from dtccli.ui.workspace.switcher import Switcher
from tests.bench.broker import PRICE, Broker, binary
from tests.bench.harness import DTC

ORDERS = 1000
FRAMES = 200
FRAME_FEED_RATE = 1000
RESTING = [(2, 2, 6), (1, 2, -2), (1, 2, -4), (2, 3, -7)]
"""Each order's side and type, as DTC numbers them, and its distance from the market in ticks."""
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


def serve(listener, rate, arrivals, make_broker=Broker):
    client, lock, decoder = listener.accept()[0], threading.Lock(), Decoder(Encoding.BINARY)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    broker = make_broker()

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


class RestingBroker(Broker):
    """It is long 2, with a stop, a target and two bids that never fill."""

    def __init__(self):
        super().__init__()
        self.fill("entry", 2, time.time())

    def answer(self, request):
        if not isinstance(request, m.OpenOrdersRequest):
            return super().answer(request)
        return [
            m.OrderUpdate(
                request.RequestID,
                len(RESTING),
                number,
                Symbol="ES",
                TradeAccount="A",
                ServerOrderID=f"r{number}",
                OrderStatus=4,
                OrderUpdateReason=1,
                BuySell=side,
                OrderType=kind,
                Price1=PRICE + 25 * ticks,
                OrderQuantity=2,
                RemainingQuantity=2,
            )
            for number, (side, kind, ticks) in enumerate(RESTING, 1)
        ]


@contextlib.contextmanager
def busy_ladder():
    """Yield a trading ladder with a position, orders and a changing book, and its status line."""
    with socket.create_server(("127.0.0.1", 0)) as listener, tempfile.TemporaryDirectory() as state:
        arguments = listener, FRAME_FEED_RATE, None, RestingBroker
        server = multiprocessing.Process(target=serve, args=arguments, daemon=True)
        server.start()
        os.environ |= {"DTC_STATE_DIR": state, "DTC_CONFIG": os.devnull}
        with (
            diverted(lambda line: None),
            dtccli.connect(port=listener.getsockname()[1], no_negotiate=True) as client,
        ):
            services = client._services
            with Switcher(services, PageKind.LADDER, ["ES"], PageOptions(), Terms()) as ladder:
                yield ladder, StatusLine(services.connection, services.settings)
        server.kill()


def frame_times():
    """Time the whole of each frame at 80x24, up to the text that would go to the terminal."""
    console = Console(
        file=io.StringIO(), force_terminal=True, color_system="truecolor", width=80, height=24
    )
    live = Live(console=console, screen=True, auto_refresh=False, redirect_stdout=False)
    found = []
    with busy_ladder() as (ladder, status), live:
        for _ in range(FRAMES):
            time.sleep(FRAME)
            start = time.perf_counter()
            lines = draw_frame(ladder, status, [], 80, 24)
            live.update(rendered(lines, console), refresh=True)
            found.append((time.perf_counter() - start) * 1000)
    text = "\n".join(line.plain for line in lines)
    assert all(words in text for words in ("fresh", "LONG 2 at", "2 STP", "2 TGT", "2 LMT")), text
    return found


def print_spread(name, milliseconds):
    marks = statistics.quantiles(milliseconds, n=100)
    print(f"{name}: median {marks[49]:.1f} ms, 99th percentile {marks[98]:.1f} ms")


def time_keys():
    for name, rate, settings in (
        ("no feed", 0, {}),
        ("20,000 messages a second", 20_000, {}),
        ("the same, with max_position", 20_000, POSITION_LIMIT),
        ("the same, with max_daily_loss and max_orders_per_minute too", 20_000, ALL_LIMITS),
    ):
        print_spread(name, delays(rate, **settings))


if __name__ == "__main__":
    print_spread("one frame, long 2 with 4 orders in sight and a changing book", frame_times())
    if sys.argv[1:] != ["frame"]:
        time_keys()
