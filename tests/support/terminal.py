"""dtc in a real pseudo-terminal, with the screen that a person would see."""

import contextlib
import os
import time

import pyte
import pytest

from tests.support.results import DTC
from tests.support.system import WINDOWS

if not WINDOWS:
    import pexpect


class Screen(pyte.Screen):
    """A screen that works out its text only after a change, since that is slow."""

    @property
    def display(self):
        if self.dirty:
            self._lines = super().display
            self.dirty.clear()
        return self._lines


class Terminal:
    def __init__(self, *arguments, size=(24, 80), command=DTC, **environment):
        if WINDOWS:
            pytest.skip("Windows has no POSIX pseudo-terminal for pexpect to drive")
        self.screen = Screen(size[1], size[0])
        self.raw = b""
        self._stream = pyte.ByteStream(self.screen)
        inherited = {k: v for k, v in os.environ.items() if k not in ("COLUMNS", "LINES")}
        environment = inherited | {"TERM": "xterm-256color", "LANG": "C.UTF-8"} | environment
        words = [*command[1:], *map(str, arguments)]
        self.child = pexpect.spawn(command[0], words, dimensions=size, env=environment)
        self.child.delaybeforesend = None
        self.screen.write_process_input = self.child.send

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(pexpect.ExceptionPexpect):  # killed, but slow to die
            self.child.close(force=True)

    @property
    def text(self):
        return "\n".join(line.rstrip() for line in self.screen.display)

    @property
    def cursor_line(self):
        return self.screen.display[self.screen.cursor.y].rstrip()

    def pump(self, seconds=0.05):
        """Read until a pause, so that no half-drawn frame is judged. False once it has ended."""
        end = time.monotonic() + seconds
        try:
            while True:
                data = self.child.read_nonblocking(65536, max(end - time.monotonic(), 0.02))
                self.raw += data
                self._stream.feed(data)
                if time.monotonic() > end + 1:
                    return True
        except pexpect.TIMEOUT:
            return True
        except pexpect.EOF:
            return False

    def wait_for(self, wanted, seconds=30):
        condition = wanted if callable(wanted) else lambda: wanted in self.text
        deadline = time.monotonic() + seconds
        while not condition():
            alive = self.pump()
            assert condition() or (alive and time.monotonic() < deadline), (
                f"no {wanted}:\n{self.text}"
            )

    def send(self, keys):
        self.child.send(keys)

    def resize(self, rows, columns):
        self.screen.resize(rows, columns)
        self.child.setwinsize(rows, columns)

    def exit_code(self):
        self.wait_for(lambda: self.child.flag_eof)
        self.child.wait()
        assert b"Traceback" not in self.raw, self.text
        return self.child.exitstatus
