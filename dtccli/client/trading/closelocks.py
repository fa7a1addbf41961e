"""One flatten at a time closes a position, across the processes of this machine."""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack, suppress

from dtccli.client.session.waiting import now
from dtccli.config.paths import state_file


class CloseLocks:
    """What it yields gives the time since which a position has been ours to close, or None."""

    def __init__(self, server: str) -> None:
        self._server = server
        self._since: dict[str, float] = {}
        self._held = ExitStack()

    def __enter__(self) -> Callable[[str, str], float | None]:
        return self._take

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _take(self, account: str, symbol: str) -> float | None:
        from filelock import FileLock, Timeout

        key = hashlib.sha256(repr((self._server, account, symbol)).encode()).hexdigest()[:16]
        if key not in self._since:
            with suppress(OSError, NotImplementedError):  # a broken folder must not stop a close
                try:
                    self._held.enter_context(FileLock(state_file(f"close-{key}.lock"), timeout=0))
                except Timeout:
                    return None
            self._since[key] = now()
        return self._since[key]
