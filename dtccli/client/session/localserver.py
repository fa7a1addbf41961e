"""The program that `server_command` names, from its start to its end."""

import atexit
import os
import re
import threading
import time
from dataclasses import replace
from typing import Self

from dtccli.client.session.link import Notify
from dtccli.client.session.ports import FreePort
from dtccli.client.session.processes import GRACE, ProcessTree
from dtccli.client.session.waiting import Deadline
from dtccli.config.program import arguments_of
from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput, LinkError, NoAnswer
from dtccli.protocol.masking import Secrets
from dtccli.protocol.text import decode_text

_POLL, _MOMENT = 0.02, 0.3
_KEPT_BYTES, _LAST_LINES, _LAST_CHARACTERS = 1 << 13, 3, 400


class LocalServer:
    """Within `with`, the program listens, and `settings` reach it under its lasting name."""

    def __init__(self, settings: Settings, notify: Notify, *, is_feed: bool = False) -> None:
        self._arguments = arguments_of(settings.server_command)
        self._port = FreePort(settings.host, 0 if settings.wants_free_port else settings.port)
        self.settings = replace(settings, port=self._port.number, local_name=settings.server)
        self._notify = notify
        self._title = f"the server program {os.path.basename(self._arguments[0])}"
        # DTC_PASSWORD belongs to the server that takes orders.
        self._withheld = {"DTC_SERVER_COMMAND", *["DTC_PASSWORD"] * is_feed}
        self._output = b""
        self._is_serving = self._is_gone = False
        self._leaving, self._exited = threading.Event(), threading.Event()
        self._lock = threading.Lock()
        self._owner = os.getpid()
        self._reader = threading.Thread(target=self._read, name="dtc-output", daemon=True)
        self._watcher = threading.Thread(target=self._watch, name="dtc-program", daemon=True)

    def __enter__(self) -> Self:
        inherited = {key: value for key, value in os.environ.items() if key not in self._withheld}
        try:
            # Unbuffered, or a Python program that has to be ended takes its last words with it.
            self._tree = ProcessTree(
                [*self._arguments, f"/Port:{self._port.number}"],
                {"PYTHONUNBUFFERED": "1", **inherited},
            )
        except OSError as error:
            raise InvalidInput(
                f"server_command: cannot run {self._arguments[0]}: {error.strerror}"
            ) from None
        self._reader.start()
        self._watcher.start()
        atexit.register(self._stop)
        try:
            self._await_listening()
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._leaving.set()
        if self._port.is_listed and not self._port.has_listener():
            self._exited.wait(_MOMENT)  # it is on its way out, and may yet say why
        self._stop()

    def _await_listening(self) -> None:
        deadline, port = Deadline(self.settings.timeout), self._port.number
        while not self._port.has_listener():
            if self._exited.wait(_POLL):
                raise LinkError(self._obituary(f" before it listened on port {port}"))
            if deadline.passed:
                raise NoAnswer(
                    f"{self._title} did not listen on port {port} within {deadline.seconds:g} s. "
                    f"It must take /Port:N; if it is slow, raise --timeout. {self._last_words()}"
                )
        self._is_serving = True

    def _stop(self) -> None:
        if os.getpid() != self._owner:  # a forked child is leaving, not we
            return
        atexit.unregister(self._stop)
        try:
            with self._lock:
                if not self._is_gone and self._tree.process.poll() is None:
                    self._is_serving = False
                    self._tree.ask_to_end()
            # Its output ends when the last of its children does.
            until = time.monotonic() + GRACE
            self._reader.join(GRACE)
            self._exited.wait(max(0, until - time.monotonic()))
        finally:
            self._end()
        self._watcher.join(GRACE)

    def _end(self) -> None:
        """Once only, since its process id may then become another's."""
        with self._lock:
            if not self._is_gone:
                self._is_gone = True
                self._tree.end()

    def _read(self) -> None:
        output = self._tree.process.stdout
        assert output
        with output:
            while data := os.read(output.fileno(), 1 << 16):
                self._output = (self._output + data)[-_KEPT_BYTES:]

    def _watch(self) -> None:
        process = self._tree.process
        code = process.wait()
        self._exited.set()
        with self._lock:
            if not self._is_gone:
                self._tree.ask_to_end()
        self._reader.join(GRACE)
        self._end()
        if process.stdin:  # kept open until now, since some servers end with their input
            process.stdin.close()
        # One that ends quietly as its client leaves has done nothing wrong.
        if self._is_serving and (code or not self._leaving.wait(_MOMENT)):
            self._notify(self._obituary())

    def _obituary(self, when: str = "") -> str:
        self._reader.join(_MOMENT)
        code = self._tree.process.returncode
        how = f"was ended by signal {-code}" if code < 0 else f"exited with code {code}"
        return f"{self._title} {how}{when}. {self._last_words()}"

    def _last_words(self) -> str:
        output = Secrets(self.settings.password).masked_bytes(self._output)
        text = re.sub(r"\x1b\[[\d;]*m", "", decode_text(output.replace(b"\0", b"")))
        lines = [line.strip() for line in text.splitlines() if line.strip(" \t^~")]
        words = " | ".join(lines[-_LAST_LINES:])[-_LAST_CHARACTERS:]
        return f"Its last words: {words}" if words else "It printed nothing."
