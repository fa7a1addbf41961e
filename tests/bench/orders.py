"""Round trips before a request is on the wire: python -m tests.bench.orders.

A proxy holds each of the simulator's replies for 50 ms. The time from the start to the first order,
cancel or flatten message, over 50 ms, is the figure; its fraction is dtc's own work.
"""

import contextlib
import os
import queue
import socket
import statistics
import subprocess
import tempfile
import threading
import time

import dtccli
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from tests.bench.harness import DTC
from tests.support.listening import Listening, shut
from tests.support.proxy import frames

DELAY, ROUNDS = 0.05, 7
SENDING = (201, 203, 204, 208, 209)


class SlowProxy(Listening):
    def __init__(self, target):
        self.target, self.connected_at, self.sent_at = target, 0, []
        super().__init__()

    def on_connection(self, client):
        self.connected_at, due = time.perf_counter(), queue.SimpleQueue()
        server = socket.create_connection(("127.0.0.1", self.target))
        for each in (client, server):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for work in ((self._ask, client, server), (_hold, server, due), (_give, client, due)):
            threading.Thread(target=work[0], args=work[1:], daemon=True).start()

    def _ask(self, client, server):
        with contextlib.suppress(OSError):
            for number, frame in frames(client):
                if number in SENDING:
                    self.sent_at.append(time.perf_counter())
                server.sendall(frame)
        shut(server)


def _hold(server, due):
    with contextlib.suppress(OSError):
        while data := server.recv(65536):
            due.put((time.perf_counter() + DELAY, data))
    due.put((0, b""))


def _give(client, due):
    with contextlib.suppress(OSError):
        while (item := due.get())[1]:
            time.sleep(max(item[0] - time.perf_counter(), 0))
            client.sendall(item[1])
    shut(client)


def measure(quirks):
    with (
        Simulator(Options(quirks=quirks)) as sim,
        SlowProxy(sim.port) as proxy,
        dtccli.connect(port=sim.port, notify=len) as direct,
        dtccli.connect(port=proxy.port, notify=len) as slow,
    ):
        resting = lambda: direct.buy(1, "ESZ4", limit=5000).id  # noqa: E731
        held = lambda: direct.buy(1, "ESZ4", market=True).symbol  # noqa: E731
        cases = {
            "buy --market": (
                str,
                "buy 1 ESZ4 --market",
                lambda _: slow.buy(1, "ESZ4", market=True),
            ),
            "buy --limit": (
                str,
                "buy 1 ESZ4 --limit 5000",
                lambda _: slow.buy(1, "ESZ4", limit=5000),
            ),
            "cancel": (resting, "cancel {}", slow.cancel),
            "flatten": (held, "flatten {}", slow.flatten),
            "modify": (resting, "modify {} --limit 5001", lambda id: slow.modify(id, limit=5001)),
        }
        for name, (prepare, line, call) in cases.items():
            command, connected = [], []
            for _ in range(ROUNDS):
                words, proxy.sent_at = line.format(prepare()).split(), []
                subprocess.run(
                    [DTC, "--port", str(proxy.port), *words, "-y"], capture_output=True, check=True
                )
                command.append((proxy.sent_at[0] - proxy.connected_at) / DELAY)
                subject, proxy.sent_at = prepare(), []
                start = time.perf_counter()
                call(subject)
                connected.append((proxy.sent_at[0] - start) / DELAY)
            medians = map(statistics.median, (command, connected))
            print("  {}: {:.1f} as a command, {:.1f} on an open connection".format(name, *medians))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ |= {"DTC_STATE_DIR": home, "DTC_CONFIG": os.path.join(home, "config.toml")}
        for quirks in ((), ("quotes-refused",)):
            print(*quirks or ["honest"])
            measure(quirks)
