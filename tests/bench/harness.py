"""Timing whole processes, and a second process that serves prepared bytes."""

import contextlib
import multiprocessing
import os
import socket
import statistics
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

DTC = str(Path(sys.executable).with_name("dtc"))
# A small parent keeps the benchmark's own memory out of the child's peak.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / 1024)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def measure(command, **environment):
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)],
        capture_output=True,
        env=os.environ | environment,
    )
    assert done.returncode == 0, done.stderr.decode()
    return Cost(*map(float, done.stdout.split()))


def side_by_side(*commands, rounds=5, **environment):
    """The median cost of each, run in turn so that all meet the same conditions."""
    runs = [[measure(command, **environment) for command in commands] for _ in range(rounds)]
    return [
        Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*runs, strict=True)
    ]


def _serve(listener, replies):
    while True:
        with listener.accept()[0] as client, contextlib.suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for reply in replies:
                client.recv(65536)
                if isinstance(reply, Path):
                    with reply.open("rb") as file:
                        client.sendfile(file)
                else:
                    client.sendall(reply)
            while client.recv(65536):
                pass


@contextlib.contextmanager
def serving(*replies):
    """Answers each request of a connection with the next reply: bytes, or a file of them."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = multiprocessing.Process(target=_serve, args=(listener, replies), daemon=True)
        server.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.kill()
