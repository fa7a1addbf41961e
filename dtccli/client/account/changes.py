"""A live account's events in a queue, for a consumer that polls."""

import queue
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from dtccli.client.account.live import LiveAccount, LiveAccountEvent, Loaded
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import SLICE, scheduler
from dtccli.model.orders import Fill


@contextmanager
def loaded(account: LiveAccount, connection: Connection, reconnect: bool) -> Iterator[None]:
    """Follow the account within the block, which begins once the first load has succeeded."""
    connection.ensure()
    with connection.reconnecting(reconnect), account:
        while not account.tried.wait(SLICE):
            pass
        if account.error:
            raise account.error
        yield


class Changes:
    """Queues the events of the `LiveAccount` that `follow` makes.

    Entering waits for the first load, so the first events polled are the state on entry.
    """

    def __init__(
        self,
        connection: Connection,
        follow: Callable[[Callable[[LiveAccountEvent], None]], LiveAccount],
        *,
        reconnect: bool,
    ) -> None:
        self._queue: queue.SimpleQueue[LiveAccountEvent] = scheduler().new_queue()
        self.account = follow(self._queue.put)
        self._connection = connection
        self._reconnect = reconnect
        self._early: list[LiveAccountEvent] = []
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(loaded(self.account, self._connection, self._reconnect))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def skip_present_state(self) -> None:
        """Drop the events of the first load. A fill among them stays, with all after it."""
        event = self._queue.get()
        while not isinstance(event, Loaded):
            if self._early or isinstance(event, Fill):
                self._early.append(event)
            event = self._queue.get()

    def poll(self, wait: float) -> list[LiveAccountEvent]:
        """Return the events so far. Raise once they are used up and the link is lost for good."""
        events = self._early
        self._early = []
        with suppress(queue.Empty):
            events.append(self._queue.get(timeout=0 if events else wait))
            while True:
                events.append(self._queue.get_nowait())
        if not events and (failure := self._connection.lasting_failure(reconnect=self._reconnect)):
            raise failure
        return events
