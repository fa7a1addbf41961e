"""A program, with all that it starts, which cannot outlive this process even if that is killed.

It stands apart from the terminal, so that Ctrl-C leaves it up while dtc finishes with it.
"""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from subprocess import DEVNULL, PIPE, STDOUT

GRACE = 3
"""The seconds between asking a program to end and ending it."""

if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    _SUSPENDED, _ALL_ACCESS, _EXTENDED_LIMITS, _KILL_ON_CLOSE = 0x4, 0x1FFFFF, 9, 0x2000
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = wintypes.HANDLE

    class _Limits(ctypes.Structure):
        """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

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
        """A job object, whose members Windows ends when our handle to it closes."""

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
            given = ctypes.byref(limits), ctypes.sizeof(limits)
            _checked(_kernel.SetInformationJobObject(self._job, _EXTENDED_LIMITS, *given))
            handle = wintypes.HANDLE(
                _checked(_kernel.OpenProcess(_ALL_ACCESS, 0, self.process.pid))
            )
            try:
                _checked(_kernel.AssignProcessToJobObject(self._job, handle))
                ctypes.WinDLL("ntdll").NtResumeProcess(handle)
            finally:
                _kernel.CloseHandle(handle)

        def ask_to_end(self) -> None:
            """Windows has no polite way for a program with no console of ours."""
            _kernel.TerminateJobObject(self._job, 1)

        def end(self) -> None:
            self.ask_to_end()
            _kernel.CloseHandle(self._job)

else:
    # Its input ends only when we do.
    _GUARD = f"""read group || exit; read _
        kill -s TERM -- "-$group" && sleep {GRACE} && kill -s KILL -- "-$group"
    """

    class ProcessTree:
        """A process group, and a shell that waits to end it if we cannot."""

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
