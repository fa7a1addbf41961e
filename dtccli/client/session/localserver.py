"""Runs the program that `server_command` names, for as long as dtc needs it.

`LocalServer` starts and stops the program. `FreePort` finds it a port and sees when it listens.
`ProcessTree` makes sure that neither it nor its children outlive dtc, even if dtc is killed.
The program stands apart from the terminal, so that Ctrl-C leaves it up while dtc finishes with it.
"""

import atexit
import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT
from typing import Self

from dtccli.client.session.link import Notify
from dtccli.client.session.waiting import Deadline
from dtccli.config.program import arguments_of
from dtccli.config.settings import Settings, format_address
from dtccli.errors import InvalidInput, LinkError, NoAnswer
from dtccli.protocol.masking import Secrets
from dtccli.protocol.text import decode_text

GRACE = 3
"""The seconds between asking a program to end and ending it."""
_POLL_SECONDS = 0.02
_MOMENT = 0.3  # seconds for a program that is leaving to say why
_TRIAL_CONNECTION_SECONDS = 0.2
_READ_SIZE = 1 << 16
_KEPT_BYTES = 1 << 13  # of the program's output, from which an error quotes the end
_LAST_LINES = 3
_LAST_CHARACTERS = 400


class LocalServer:
    """Runs the server program for the length of a `with` block.

    Within the block the program listens, and `settings` reach it under its lasting name.
    """

    def __init__(self, settings: Settings, notify: Notify, *, is_feed: bool = False) -> None:
        self._arguments = arguments_of(settings.server_command)
        wanted_port = 0 if settings.wants_free_port else settings.port
        self._port = FreePort(settings.host, wanted_port)
        self.settings = replace(settings, port=self._port.number, local_name=settings.server)
        self._notify = notify
        self._title = f"the server program {os.path.basename(self._arguments[0])}"
        self._withheld = {"DTC_SERVER_COMMAND"}
        """The variables that the program does not inherit."""
        if is_feed:
            self._withheld.add("DTC_PASSWORD")  # it belongs to the server that takes orders
        self._output = b""
        self._is_serving = False
        self._is_gone = False
        self._leaving = threading.Event()
        self._exited = threading.Event()
        self._lock = threading.Lock()
        self._owner_pid = os.getpid()
        self._reader = threading.Thread(target=self._keep_output, name="dtc-output", daemon=True)
        self._watcher = threading.Thread(
            target=self._watch_for_exit, name="dtc-program", daemon=True
        )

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
        deadline = Deadline(self.settings.timeout)
        port = self._port.number
        while not self._port.has_listener():
            if self._exited.wait(_POLL_SECONDS):
                raise LinkError(self._exit_message(f" before it listened on port {port}"))
            if deadline.passed:
                raise NoAnswer(
                    f"{self._title} did not listen on port {port} within {deadline.seconds:g} s. "
                    f"It must take /Port:N; if it is slow, raise --timeout. {self._last_words()}"
                )
        self._is_serving = True

    def _stop(self) -> None:
        """Ask the program to end, and kill what is left of it after `GRACE` seconds."""
        if os.getpid() != self._owner_pid:  # a forked child is leaving, not we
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
            self._kill()
        self._watcher.join(GRACE)

    def _kill(self) -> None:
        """Kill the program, once only, since its process id may then become another's."""
        with self._lock:
            if not self._is_gone:
                self._is_gone = True
                self._tree.end()

    def _keep_output(self) -> None:
        """Read the program's output, so that it never blocks, and keep the end of it."""
        output = self._tree.process.stdout
        assert output
        with output:
            while data := os.read(output.fileno(), _READ_SIZE):
                self._output = (self._output + data)[-_KEPT_BYTES:]

    def _watch_for_exit(self) -> None:
        """Wait for the program to exit, end its children, and report an untimely exit."""
        process = self._tree.process
        code = process.wait()
        self._exited.set()
        with self._lock:
            if not self._is_gone:
                self._tree.ask_to_end()
        self._reader.join(GRACE)
        self._kill()
        if process.stdin:  # kept open until now, since some servers end with their input
            process.stdin.close()
        # A program that ends quietly as its client leaves has done nothing wrong.
        if self._is_serving and (code or not self._leaving.wait(_MOMENT)):
            self._notify(self._exit_message())

    def _exit_message(self, when: str = "") -> str:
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


def listen(host: str, port: int) -> socket.socket:
    """Return a socket that listens on the address, which may be IPv4 or IPv6."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family)


def reason_of(error: OSError) -> str:
    """Return the system's words for a failure to listen, without the address that Python adds."""
    text = error.strerror or str(error)
    return text.partition(" (while")[0]


class FreePort:
    """A free port is one on which nothing listens yet. With `wanted` 0, the system picks it."""

    def __init__(self, host: str, wanted: int) -> None:
        self._host = host
        self.number = wanted
        # Some systems let us bind beside a server that listens on every address.
        taken = wanted in _listening_ports()
        try:
            with listen(host, wanted) as trial:
                self.number = trial.getsockname()[1]
                self.is_listed = self.number in _listening_ports()
                """Whether the system's table of ports shows a listener here."""
        except OSError as error:
            raise self._unusable(reason_of(error)) from None
        if taken or (wanted and self.has_listener()):
            raise self._unusable("it is in use")

    def has_listener(self) -> bool:
        """Say whether a program listens on the port.

        A trial connection is the last resort, since some servers end when their client leaves.
        """
        if self.is_listed:
            return self.number in _listening_ports()
        try:
            with socket.create_connection((self._host, self.number), _TRIAL_CONNECTION_SECONDS):
                return True
        except OSError:
            return False

    def _unusable(self, reason: str) -> LinkError:
        return LinkError(
            f"cannot start server_command on {format_address(self._host, self.number)}: {reason}. "
            "With no port set, dtc picks a free one."
        )


if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    _SUSPENDED = 0x4
    _ALL_ACCESS = 0x1FFFFF
    _EXTENDED_LIMITS = 9
    _KILL_ON_CLOSE = 0x2000
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateJobObjectW.restype = wintypes.HANDLE
    _kernel.OpenProcess.restype = wintypes.HANDLE

    class _Limits(ctypes.Structure):
        """This is JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

        _fields_ = (
            ("times", ctypes.c_int64 * 2),
            ("flags", wintypes.DWORD),
            ("basic", ctypes.c_size_t * 4),
            ("classes", wintypes.DWORD * 2),
            ("counters", ctypes.c_uint64 * 6),
            ("memory", ctypes.c_size_t * 4),
        )

    def _checked(result: int | None) -> int:
        if not result:
            raise ctypes.WinError(ctypes.get_last_error())
        return result

    class ProcessTree:
        """Runs a program in a job object, whose members Windows ends when our handle closes."""

        def __init__(self, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
            # Suspended, so that it starts nothing before it is in the job.
            self.process = subprocess.Popen(
                arguments,
                stdin=PIPE,
                stdout=PIPE,
                stderr=STDOUT,
                env=environment,
                creationflags=subprocess.CREATE_NO_WINDOW | _SUSPENDED,
            )
            try:
                self._join_job()
            except BaseException:
                self.process.kill()
                raise

        def _join_job(self) -> None:
            self._job = wintypes.HANDLE(_checked(_kernel.CreateJobObjectW(None, None)))
            limits = _Limits(flags=_KILL_ON_CLOSE)
            _checked(
                _kernel.SetInformationJobObject(
                    self._job, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits)
                )
            )
            handle = wintypes.HANDLE(
                _checked(_kernel.OpenProcess(_ALL_ACCESS, 0, self.process.pid))
            )
            try:
                _checked(_kernel.AssignProcessToJobObject(self._job, handle))
                ctypes.WinDLL("ntdll").NtResumeProcess(handle)
            finally:
                _kernel.CloseHandle(handle)

        def ask_to_end(self) -> None:
            """End the job. Windows has no polite way to ask a program with no console of ours."""
            _kernel.TerminateJobObject(self._job, 1)

        def end(self) -> None:
            self.ask_to_end()
            _kernel.CloseHandle(self._job)

else:
    # This script reads the program's process group, and then waits for its input to end.
    # That happens only when dtc ends, so the script then ends the group in our place.
    _GUARD = f"""read group || exit; read _
        kill -s TERM -- "-$group" && sleep {GRACE} && kill -s KILL -- "-$group"
    """

    class ProcessTree:
        """Runs a program in its own process group, with a shell that ends it if we cannot."""

        def __init__(self, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD],
                bufsize=0,
                stdin=PIPE,
                stdout=DEVNULL,
                stderr=DEVNULL,
                start_new_session=True,
            )
            try:
                self.process = subprocess.Popen(
                    arguments,
                    stdin=PIPE,
                    stdout=PIPE,
                    stderr=STDOUT,
                    env=environment,
                    start_new_session=True,
                )
            except OSError:
                self._guard.communicate()
                raise
            assert self._guard.stdin
            self._guard.stdin.write(b"%d\n" % self.process.pid)

        def ask_to_end(self) -> None:
            self._signal(signal.SIGTERM)

        def end(self) -> None:
            self._signal(signal.SIGKILL)
            self._guard.kill()
            self._guard.communicate()

        def _signal(self, number: int) -> None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, number)


if sys.platform == "win32":
    _TCP_TABLE_OWNER_PID_LISTENER = 3
    _TABLE_BYTES = 1 << 18
    _COUNT_BYTES = 4  # a table begins with its number of rows
    # For each address family: the size of a row, and where in the row the port lies.
    _ROW_LAYOUTS = ((socket.AF_INET, 24, 8), (socket.AF_INET6, 56, 20))

    def _listening_ports() -> set[int]:
        """Return the TCP ports on which any program listens."""
        ports = set()
        for family, row_size, port_offset in _ROW_LAYOUTS:
            table = ctypes.create_string_buffer(_TABLE_BYTES)
            size = ctypes.c_ulong(_TABLE_BYTES)
            error_code = ctypes.windll.iphlpapi.GetExtendedTcpTable(
                table, ctypes.byref(size), False, int(family), _TCP_TABLE_OWNER_PID_LISTENER, 0
            )
            if error_code:
                continue
            raw = table.raw
            row_count = int.from_bytes(raw[:_COUNT_BYTES], "little")
            for row in range(row_count):
                at = _COUNT_BYTES + row * row_size + port_offset
                ports.add(int.from_bytes(raw[at : at + 2], "big"))
        return ports

else:
    _LISTEN_STATE = "0A"

    def _listening_ports() -> set[int]:
        """Return the TCP ports on which any program listens, or none if /proc does not say."""
        ports = set()
        for name in ("tcp", "tcp6"):
            try:
                table = Path("/proc/net", name).read_text("ascii")
            except OSError:
                continue
            for line in table.splitlines():
                match line.split():
                    case [_, local_address, _, state, *_] if state == _LISTEN_STATE:
                        hex_port = local_address.rpartition(":")[2]
                        ports.add(int(hex_port, 16))
        return ports
