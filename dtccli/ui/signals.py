"""Ctrl-C and a service manager's stop both raise KeyboardInterrupt, so both clean up alike."""

import signal
from types import FrameType

received: list[int] = []
"""The signals so far. The shell must know of one even if a command has dealt with it."""


def install() -> None:
    """Handle each stop signal that this system has, unless it is ignored, as under nohup."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    received.append(number)
    raise KeyboardInterrupt


def told_to_stop() -> bool:
    """Say whether a signal other than Ctrl-C has come."""
    return any(number != signal.SIGINT for number in received)
