"""Each change of the orders, or of the positions, for a consumer that polls."""

import queue
from contextlib import ExitStack, suppress
from typing import Any, Self

from dtccli.client.trading.mirror import Event, Mirror, Reloaded
from dtccli.client.trading.reports import Reports
from dtccli.client.waiting import SLICE
from dtccli.model.orders import Order


class Changes:
    """The first ones polled are the state on entry."""

    def __init__(
        self, reports: Reports, account: str, kind: type, refresh: float | None, *, reconnect: bool
    ) -> None:
        self.mirror = Mirror(reports, account, self._on_event, refresh)
        self._connection = reports.connection
        self._kind = kind
        self._reconnect = reconnect
        self._queue: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._connection.link  # noqa: B018 (logs on, or raises)
            stack.enter_context(self._connection.reconnecting(self._reconnect))
            stack.enter_context(self.mirror)
            while not self.mirror.tried.wait(SLICE):
                pass
            if error := self.mirror.error or (
                self._kind is not Order and self.mirror.positions_error
            ):
                raise error
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def is_current(self) -> bool:
        return self.mirror.is_current and (self._kind is Order or not self.mirror.positions_error)

    def current(self) -> list[Any]:
        return list((self.mirror.orders if self._kind is Order else self.mirror.positions).values())

    def poll(self, wait: float) -> list[Any]:
        events: list[Any] = []
        with suppress(queue.Empty):
            events.append(self._queue.get(timeout=wait))
            while True:
                events.append(self._queue.get_nowait())
        if not events and (failure := self._connection.lasting_failure(reconnect=self._reconnect)):
            raise failure
        return events

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Reloaded):
            self._connection.notify("orders and positions are up to date again")
        elif isinstance(event, self._kind):
            self._queue.put(event)
