"""Makes the client of a replay: the ordinary `Client`, with each call run in lockstep."""

import functools
import inspect
from collections.abc import Callable, Generator
from typing import Any

from dtccli.client.client import Client
from dtccli.client.services import Services
from dtccli.client.session.lockstep import Lockstep

_END = object()


class ReplayClient(Client):
    """A client whose server is a replay of stored data. Its calls are those of `Client`."""

    def __init__(self, services: Services, lockstep: Lockstep) -> None:
        super().__init__(services)
        self._lockstep = lockstep


def _in_lockstep(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method, so that it and any stream that it returns have the replay in force."""

    @functools.wraps(method)
    def call(client: ReplayClient, *args: Any, **kwargs: Any) -> Any:
        result = client._lockstep.call(method, client, *args, **kwargs)
        if not inspect.isgenerator(result):
            return result
        stream = _stream_in_lockstep(client._lockstep, result)
        next(stream)  # from here on, dropping it closes `result` with the replay in force
        return stream

    return call


def _stream_in_lockstep(
    lockstep: Lockstep, stream: Generator[object, Any, object]
) -> Generator[object, None, None]:
    """Yield a placeholder, and then the stream's items. The program's own code runs between."""
    try:
        yield None
        while (item := lockstep.call(next, stream, _END)) is not _END:
            yield item
    finally:
        lockstep.call(stream.close)


def _wrap_every_call() -> None:
    """Going by the class, and not by a list, means that no new call can reach the real journal."""
    for name, member in vars(Client).items():
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(ReplayClient, name, _in_lockstep(member))


_wrap_every_call()
