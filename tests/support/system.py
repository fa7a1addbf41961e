"""What differs between POSIX, Windows and Wine."""

import ctypes
import os
import signal
import subprocess
import sys

import pytest

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version")

OWN_CONSOLE = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {}
"""Options for Popen. Ctrl-C goes to all who share a console, and must not reach pytest."""

SIGTERM = pytest.param(
    "SIGTERM", marks=pytest.mark.skipif(WINE, reason="Wine 8 cannot deliver Ctrl-Break")
)

_PRESS = """
import ctypes, sys
kernel = ctypes.WinDLL("kernel32", use_last_error=True)
process, event = map(int, sys.argv[1:])
kernel.FreeConsole()
if not (kernel.AttachConsole(process) and kernel.GenerateConsoleCtrlEvent(event, 0)):
    raise ctypes.WinError(ctypes.get_last_error())
"""


def send_signal(process, name):
    """On Windows, SIGINT is Ctrl-C, SIGTERM is Ctrl-Break and SIGKILL is TerminateProcess."""
    if name == "SIGKILL":
        process.kill()
    elif WINDOWS:
        event = {"SIGINT": signal.CTRL_C_EVENT, "SIGTERM": signal.CTRL_BREAK_EVENT}[name]
        # The sender must join the console, so it hears the event too, and may die of it.
        sender = subprocess.run(
            [sys.executable, "-S", "-c", _PRESS, str(process.pid), str(int(event))],
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        assert b"WinError " not in sender.stderr, sender.stderr
    else:
        process.send_signal(getattr(signal, name))


def unwritable():
    """A file that fails every write. Windows has no /dev/full, so there it is open for reading."""
    return open(__file__, "rb") if WINDOWS else open("/dev/full", "wb")


def is_private(path):
    """Windows has no mode bits: a file there takes the access list of the user's profile."""
    return os.stat(path).st_mode & 0o077 == 0 or WINDOWS
