"""Taking turns with the other threads and processes of this machine."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module

from dtccli.client.session.waiting import now
from dtccli.config.paths import state_file


def prepare_turns() -> None:
    """Load the lock library now, so that the first order does not wait for that."""
    import_module("filelock")


def _take(held: ExitStack, what: tuple[str, ...], wait: float) -> bool:
    """False if another holds it. A broken folder must not stop a close, so that counts as free."""
    from filelock import FileLock, Timeout

    name = f"turn-{hashlib.sha256(repr(what).casefold().encode()).hexdigest()[:16]}.lock"
    with suppress(OSError, NotImplementedError):
        try:
            held.enter_context(FileLock(state_file(name)).acquire(wait, poll_interval=0.005))
        except Timeout:
            return False
    return True


@contextmanager
def closing_turns(server: str) -> Iterator[Callable[[str, str], float | None]]:
    """Yields a function that gives the time since which a position is ours to close, or None."""
    since: dict[tuple[str, ...], float] = {}

    def take(account: str, symbol: str) -> float | None:
        if (key := (server, account, symbol)) not in since and _take(held, key, 0):
            since[key] = now()
        return since.get(key)

    with ExitStack() as held:
        yield take


@contextmanager
def trailing_turn(server: str, account: str, symbol: str) -> Iterator[bool]:
    """Yield whether no other trail is moving this position's stops. A close never waits for it."""
    with ExitStack() as held:
        yield _take(held, ("trail", server, account, symbol), 0)


@contextmanager
def limits_turn(server: str, wait: float) -> Iterator[bool]:
    """From checking the limits until the order is in the journal, where the next will count it."""
    with ExitStack() as held:
        yield _take(held, (server,), wait)
