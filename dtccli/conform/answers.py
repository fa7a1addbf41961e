"""Collects what comes back for a request, and makes the checks that all answers share."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from dtccli.client.session.waiting import Deadline, now
from dtccli.conform.frames import WireFrame, name_of
from dtccli.conform.judging import Broken, Skip, counted, holds, none_of, quoted
from dtccli.conform.notes import EXCHANGE_RULE
from dtccli.conform.probe import Probe
from dtccli.conform.variants import has_slipped, slip_in_words
from dtccli.protocol.fields import Message

Row = TypeVar("Row", bound=Message, covariant=True)
MOST_ROWS = 20_000
# A list of more rows that is still coming at the deadline is not the server's fault.
_LONG_LIST = 100
_PUSHED_DEFINITION_ID = 110_000_000  # Sierra Chart's RequestID for what nobody asked for
_ROWS_CHECKED_FOR_PADDING = 200
_EXCHANGE_RULE = ("Market data request not allowed", "Request is not authorized")


def id_field(message: Message) -> str:
    return "RequestID" if hasattr(message, "RequestID") else "SymbolID"


def id_of(message: Message) -> int:
    return getattr(message, id_field(message), 0)


def _is_pushed(message: Message) -> bool:
    return bool(getattr(message, "Unsolicited", 0)) or id_of(message) == _PUSHED_DEFINITION_ID


@dataclass(frozen=True)
class Replies(Generic[Row]):
    """This describes the messages that answer a kind of request, and which of them is the last."""

    rows: tuple[type[Row], ...]
    reject: type[Message] | None = None
    is_last: Callable[[Message], object] = lambda row: True


@dataclass
class ServerAnswer(Generic[Row]):
    """An answer is a request with all that came back for it."""

    request: Message
    replies: Replies[Row]
    own: list[Message] = field(default_factory=list)
    """The replies that carry the request's id."""
    strays: list[Message] = field(default_factory=list)
    """The replies of the right type, under an id that no request had."""
    frames: list[WireFrame] = field(default_factory=list)
    """All that came meanwhile, of whatever type."""
    is_complete: bool = False
    is_cut: bool = False
    """It was still coming when dtc had seen enough."""
    silence: str = ""
    """What happened in place of an answer, or of its end."""

    @property
    def messages(self) -> list[Message]:
        """List the replies.

        Strays count only when nothing has the right id, since servers also push rows unasked.
        """
        return self.own or self.strays

    @property
    def rows(self) -> list[Row]:
        return [each for each in self.messages if isinstance(each, self.replies.rows)]

    @property
    def reject(self) -> Message | None:
        kind = self.replies.reject
        return next((each for each in self.messages if type(each) is kind), None)

    @property
    def reject_text(self) -> str:
        return getattr(self.reject, "RejectText", "")

    @property
    def is_exchange_rule(self) -> bool:
        """Tell whether Sierra Chart rejected the request because of an exchange's data rules."""
        return self.reject_text.startswith(_EXCHANGE_RULE)

    def __str__(self) -> str:
        if self.reject:
            words = f"rejected: {quoted(self.reject_text)}"
            if self.is_exchange_rule:
                words += ". That is Sierra Chart's exchange rule; try a forex --symbol"
            return words
        if not self.messages:
            return self.silence
        words = name_of(self.messages[0])
        if len(self.messages) > 1:
            words += f" and {len(self.messages) - 1:,} more"
        return words

    def with_strays(self) -> "ServerAnswer[Row]":
        """Return an answer in which the strays count beside the replies with the right id."""
        return ServerAnswer(self.request, self.replies, self.own + self.strays)

    def came(self) -> str:
        """Check that some reply came, even a reject, and that its fields are in their places."""
        holds(self.messages, str(self))
        for frame in self.frames[:_ROWS_CHECKED_FOR_PADDING]:
            if isinstance(frame.message, self.replies.rows) and has_slipped(frame):
                raise Broken(slip_in_words(frame.message))
        return str(self)

    def was_served(self) -> str:
        """Check that rows came, and no reject."""
        if self.is_exchange_rule:
            raise Broken(str(self), EXCHANGE_RULE)
        return holds(self.rows and not self.reject, str(self))

    def was_rejected(self) -> str:
        """Check that a reject came, under the request's id."""
        holds(self.reject, str(self))
        self.echoed_id()
        return str(self)

    def echoed_id(self) -> str:
        """Check that every reply carries the request's id."""
        name = id_field(self.request)
        wanted = id_of(self.request)
        faults = (
            f"{name_of(each)} with {name} {id_of(each)}, not {wanted}"
            for each in self.messages
            if id_of(each) != wanted
        )
        return none_of(faults, self.messages, "message")

    def ended_once(self) -> str:
        """Check that the last row, and no earlier one, is marked as final."""
        self.came()
        if self.reject:
            raise Skip(str(self))
        if self.is_cut:
            raise Skip("the list is too long to read to its end")
        marked = [at for at, row in enumerate(self.rows, 1) if self.replies.is_last(row)]
        if not marked:
            raise Broken(f"{counted(self.rows, 'message')}, none marked final; then {self.silence}")
        words = f"message {marked[0]:,} of {len(self.rows):,} is marked final"
        return holds(marked[0] == len(self.rows), words)


class Collector(Generic[Row]):
    """A collector sorts what a probe receives from now on into the answer to one request."""

    def __init__(
        self, probe: Probe, request: Message, replies: Replies[Row], ids: Collection[int]
    ) -> None:
        self.answer = ServerAnswer(request, replies)
        self._probe = probe
        self._ids = ids
        self._seen = probe.mark
        self._kinds: tuple[type[Message], ...] = replies.rows
        if replies.reject:
            self._kinds += (replies.reject,)
        self._heard_at = 0.0

    def wait(self, seconds: float, settle: float, first_reply: float = 0) -> ServerAnswer[Row]:
        """Wait until the answer is whole, and then until no more of it comes for `settle`.

        With `first_reply`, the answer has that long to begin, and the `seconds` count from then.
        """
        answer = self.answer
        if first_reply:
            self.watch(first_reply, enough=bool)
            if not answer.messages:
                answer.silence = self._why_silent(first_reply)
                return answer
        deadline = Deadline(seconds)
        self._probe.listen(seconds, until=lambda: self._take_new_frames() or answer.is_complete)
        if settle and answer.is_complete:
            self._wait_for_quiet(settle, deadline)
        is_flowing = len(answer.own) > _LONG_LIST and now() - self._heard_at < seconds / 10
        is_too_long = self._take_new_frames()
        answer.is_cut = is_too_long or (is_flowing and not answer.is_complete)
        answer.silence = self._why_silent(seconds)
        return answer

    def _wait_for_quiet(self, settle: float, deadline: Deadline) -> None:
        """Listen in spells of `settle` seconds, until one brings nothing or the time is up."""
        count = 0
        while count < len(self.answer.own) and not self._take_new_frames():
            count = len(self.answer.own)
            is_last_spell = not deadline.remaining
            self._probe.listen(settle, until=self._take_new_frames)
            if is_last_spell:
                return

    def watch(self, seconds: float, enough: Callable[[Sequence[Message]], object]) -> None:
        """Collect for so many seconds, or until the replies are `enough`."""
        self._probe.listen(
            seconds, until=lambda: self._take_new_frames() or enough(self.answer.messages)
        )
        self._take_new_frames()

    def so_far(self) -> ServerAnswer[Row]:
        """Return the answer as far as the probe has received it, without waiting."""
        self._take_new_frames()
        return self.answer

    def _take_new_frames(self) -> bool:
        """Add the newly received frames to the answer. Return True once there are too many."""
        frames = self._probe.transcript.received(self._seen)
        self._seen = self._probe.mark
        self.answer.frames += frames
        for frame in frames:
            if frame.message is not None and isinstance(frame.message, self._kinds):
                self._add_reply(frame.message)
        return len(self.answer.own) >= MOST_ROWS or self._probe.is_full

    def _add_reply(self, message: Message) -> None:
        answer = self.answer
        if id_of(message) == id_of(answer.request):
            answer.own.append(message)
            self._heard_at = now()
            if type(message) is answer.replies.reject or answer.replies.is_last(message):
                answer.is_complete = True
        elif id_of(message) not in self._ids and not _is_pushed(message):
            answer.strays.append(message)

    def _why_silent(self, seconds: float) -> str:
        probe = self._probe
        for frame in self.answer.frames:
            if frame.problem:
                return f"unreadable: {frame.problem}"
        words = probe.ended or f"nothing within {seconds:.3g} s"
        if probe.reader.pending:
            lack = "with no NUL after them" if probe.encoding.is_json else "short of their Size"
            words += f", but for {len(probe.reader.pending):,} bytes {lack}"
        return words
