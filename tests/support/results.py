import csv
import json
import subprocess
import sys
import time
from typing import NamedTuple

from tests.support.system import OWN_CONSOLE

DTC = [sys.executable, "-m", "dtccli"]
ENCODINGS = ["binary", "vls", "json", "json-compact", "protobuf"]


class Result(NamedTuple):
    code: int
    raw: bytes
    err: str

    @property
    def out(self):
        return self.raw.decode()

    @property
    def json(self):
        assert self.out, self.err
        return json.loads(self.out)

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def csv(self):
        return list(csv.DictReader(self.out.splitlines()))


def start_process(*arguments, **options):
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "stdin": subprocess.DEVNULL,
        **OWN_CONSOLE,
    } | options
    return subprocess.Popen([*DTC, *map(str, arguments)], **options)


def finish(process):
    try:
        out, err = process.communicate(timeout=60)
    finally:
        process.kill()
    assert b"Traceback" not in err, err
    return Result(process.returncode, out, err.decode(errors="replace"))


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return found
