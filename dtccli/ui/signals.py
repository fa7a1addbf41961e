"""Ctrl-C and a service manager's stop both raise KeyboardInterrupt, so both clean up alike."""

import signal
from types import FrameType

received: list[int] = []
"""For the shell, which must know of a signal even if a command has dealt with it."""


def install() -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    received.append(number)
    raise KeyboardInterrupt


def told_to_stop() -> bool:
    return any(number != signal.SIGINT for number in received)
