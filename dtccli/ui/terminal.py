"""Telling a person's terminal from a file or a pipe."""

import atexit
import io
import os
import sys
from typing import Any, TextIO

_ESCAPE_SEQUENCES = 0x1 | 0x4
"""A Windows console's ENABLE_PROCESSED_OUTPUT and ENABLE_VIRTUAL_TERMINAL_PROCESSING."""


def is_terminal(stream: TextIO | None) -> bool:
    """Say whether the stream is a terminal. On Windows, NUL falsely claims to be one."""
    if stream is None or not stream.isatty():
        return False
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
        mode = ctypes.c_ulong()
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(mode)))
    return True


def shows_colour(stream: TextIO | None) -> bool:
    """Say whether colours written to the stream will be seen."""
    is_refused = os.environ.get("NO_COLOR") or os.environ.get("TERM") in ("dumb", "unknown")
    return is_terminal(stream) and not is_refused


def prepare_output() -> None:
    """Make redirected output UTF-8 with LF on every system, and a console ready for screens."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not is_terminal(stream):
                encoding = None if os.environ.get("PYTHONIOENCODING") else "utf-8"
                stream.reconfigure(encoding=encoding, newline="\n")
            stream.reconfigure(errors="backslashreplace")
        if sys.platform == "win32" and is_terminal(stream):
            import ctypes
            import msvcrt

            enable_escape_sequences(ctypes.windll.kernel32, msvcrt.get_osfhandle(stream.fileno()))


def enable_escape_sequences(kernel32: Any, console: int) -> None:
    """Have a Windows console act on escape sequences, until this process ends.

    rich only reads the flag. Without it there is no alternate screen, and every frame flickers.
    A console that is too old refuses, and rich then draws through the console's own calls.
    """
    import ctypes

    handle = ctypes.c_void_p(console)
    mode = ctypes.c_ulong()
    if not kernel32.GetConsoleMode(handle, ctypes.byref(mode)):
        return
    wanted = mode.value | _ESCAPE_SEQUENCES
    if wanted != mode.value and kernel32.SetConsoleMode(handle, wanted):
        atexit.register(kernel32.SetConsoleMode, handle, mode.value)
