"""Makes the client of a replay: the ordinary `Client`, with each call run in lockstep."""

import functools
import inspect
from collections.abc import Callable, Generator
from datetime import datetime
from typing import Any

from dtccli.client.client import Client
from dtccli.client.services import Services
from dtccli.client.session.lockstep import Lockstep
from dtccli.errors import LinkError

_END = object()


class ReplayClient(Client):
    """A client whose server is a replay of stored data. Its calls are those of `Client`."""

    def __init__(self, services: Services, lockstep: Lockstep) -> None:
        super().__init__(services)
        self._lockstep = lockstep
        self._is_closed = False

    def close(self) -> None:
        """End the replay, and delete its journal."""
        self._lockstep.call(super().close)
        self._is_closed = True

    def now(self) -> datetime:
        """Return the replay's time in UTC."""
        return self._lockstep.call(super().now)

    def _call(self, call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._is_closed:
            raise LinkError("the connection is closed")
        return self._lockstep.call(call, *args, **kwargs)

    def _stream(self, stream: Generator[object, Any, object]) -> Generator[object, None, None]:
        """Yield None, and then the stream's items, each fetched with the replay in force.

        The caller takes the None at once, since a generator that never started skips its `finally`.
        """
        try:
            yield None
            while (item := self._call(next, stream, _END)) is not _END:
                yield item
        finally:
            self._lockstep.call(stream.close)


def _in_lockstep(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method, so that it and any stream that it returns have the replay in force."""

    @functools.wraps(method)
    def call(client: ReplayClient, *args: Any, **kwargs: Any) -> Any:
        result = client._call(method, client, *args, **kwargs)
        if not inspect.isgenerator(result):
            return result
        stream = client._stream(result)
        next(stream)  # from here on, dropping it closes `result` with the replay in force
        return stream

    return call


def _wrap_every_call() -> None:
    """Wrap all that `Client` has, so that a call added later cannot reach the real journal."""
    for name, member in vars(Client).items():
        is_public_call = inspect.isfunction(member) and not name.startswith("_")
        if is_public_call and name not in vars(ReplayClient):
            setattr(ReplayClient, name, _in_lockstep(member))


_wrap_every_call()
