"""Matches answers to requests while other messages flow."""

import queue
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, Self, TypeGuard, TypeVar

from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.waiting import Deadline, scheduler
from dtccli.errors import DtcError, LinkError, NoAnswer, ProtocolError, Rejected
from dtccli.protocol.fields import Message

MAX_LISTING_ROWS = 1_000_000
_UNCOUNTED_QUIET = 0.5  # seconds of silence that end a batch whose size is not given
Reply = TypeVar("Reply", bound=Message)

_EXCHANGE_RULE = (
    "This is Sierra Chart's exchange rule, not your mistake: over DTC it serves no CME Group, "
    "EUREX, NASDAQ, CBOE or US equity data, and no data at all to another machine. "
    "Orders, positions, fills and definitions still work. If you have a feed of your own, "
    "`dtc profile set NAME data_profile=FEED` takes the data from there."
)
_REFUSALS = ("market data request not allowed", "request is not authorized")


def reason_in(text: str | None) -> str:
    """Return the server's words in a form that goes inside a sentence."""
    return (text or "").rstrip(".") or "no reason given"


def rejection(what: str, text: str) -> Rejected:
    """Make an error of the server's words, and add what they mean where that is known."""
    sentences = [f"the server rejected {what}: {reason_in(text)}."]
    for words in _REFUSALS:
        if words in text.lower():
            sentences.append(_EXCHANGE_RULE)
    return Rejected(" ".join(sentences))


class Inbox(Listener, Generic[Reply]):
    """Holds the messages that `wanted` picks. Enter it before sending: answers can be instant."""

    def __init__(
        self, connection: Connection, wanted: Callable[[Message], TypeGuard[Reply]]
    ) -> None:
        self._connection = connection
        self._wanted = wanted
        self._batches: queue.SimpleQueue[list[Reply] | DtcError] = scheduler().new_queue()
        self._unread: deque[Reply] = deque()

    def __enter__(self) -> Self:
        self._connection.listen(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.unlisten(self)

    def on_messages(self, messages: list[Message]) -> None:
        # They are queued together, so that the waiting thread is woken only once.
        if batch := list(filter(self._wanted, messages)):
            self._batches.put(batch)

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        self._batches.put(error)

    def get(self, deadline: Deadline) -> Reply | None:
        """Return the next message, or None at the deadline. A lost link raises."""
        while not self._unread:
            try:
                batch = self._batches.get(timeout=deadline.slice)
            except queue.Empty:
                if deadline.passed:
                    return None
                continue
            if isinstance(batch, DtcError):
                raise batch
            self._unread.extend(batch)
        return self._unread.popleft()

    def take_waiting(self) -> Reply | None:
        """Return the next message if it came with the last one. Most rows of a listing do."""
        return self._unread.popleft() if self._unread else None


def listing(
    connection: Connection,
    request: Any,
    replies: tuple[type[Message], ...],
    what: str,
    *,
    without_id: tuple[type[Message], ...] = (),
    at_most: float | None = None,
) -> list[Any]:
    """Send the request and return every reply. A batch that is cut off raises an error.

    `replies` includes the reject. Those in `without_id` also count with a RequestID of 0.
    `at_most` shortens the timeout, for an answer that we can do without.
    """
    request.RequestID = connection.next_id()

    def wanted(reply: Message) -> TypeGuard[Message]:
        if not isinstance(reply, replies):
            return False
        request_id = getattr(reply, "RequestID", None)
        if request_id == 0 and isinstance(reply, without_id):
            return True
        return bool(request_id == request.RequestID)

    rows: list[Any] = []
    timeout = min(connection.settings.timeout, at_most or connection.settings.timeout)
    with Inbox(connection, wanted) as inbox:
        connection.send(request)
        try:
            _gather(inbox, rows, what, timeout)
        except LinkError as error:
            if not rows:
                raise
            total = _total(rows[0])
            of_total = f" of {total}" if total else ""
            raise LinkError(f"{what} was cut off after {len(rows)}{of_total}: {error}") from None
    return rows


def _gather(inbox: Inbox[Any], rows: list[Any], what: str, timeout: float) -> None:
    """Append the batch to `rows`, so that after an error the caller knows how far it came."""
    while True:
        reply = inbox.take_waiting() or _next_reply(inbox, rows, what, timeout)
        if reply is None:
            return
        if hasattr(reply, "RejectText"):
            raise rejection(f"the request for {what}", reply.RejectText)
        number = getattr(reply, "MessageNumber", 0)
        total = _total(reply)
        if rows and number and number == rows[-1].MessageNumber and reply == rows[-1]:
            continue  # the server sent the row twice
        if total and number > len(rows) + 1:
            raise ProtocolError(f"message {len(rows) + 1} of {total} is missing from {what}")
        rows.append(reply)
        if max(len(rows), total or 0) > MAX_LISTING_ROWS:
            raise ProtocolError(f"{what} runs past {MAX_LISTING_ROWS} rows")
        if _is_last(reply, total, len(rows)):
            return


def _next_reply(inbox: Inbox[Any], rows: list[Any], what: str, timeout: float) -> Any:
    """Return the next reply, or None if silence has ended the batch."""
    # A server that does not number its batch ends it by falling silent.
    if rows and _total(rows[-1]) == 0:
        return inbox.get(Deadline(_UNCOUNTED_QUIET))
    reply = inbox.get(Deadline(timeout))
    if reply is None:
        awaited = "no more came" if rows else f"the server did not send {what}"
        raise NoAnswer(f"{awaited} within {timeout:g} s")
    return reply


def _is_last(reply: Message, total: int | None, received: int) -> bool:
    """Say whether the reply ends its batch, by the count or by a flag."""
    if total is not None:
        return 0 < total <= received
    flags = ("IsFinalMessage", "IsFinalResponse", "NoAccountBalances")
    return any(getattr(reply, flag, 0) for flag in flags)


def _total(reply: Message) -> int | None:
    """Return the batch's size, or None for the kinds of reply that flag their last one."""
    total: int | None = getattr(reply, "TotalNumberMessages", None)
    return getattr(reply, "TotalNumMessages", None) if total is None else total
