"""A request with what came back for it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from dtccli.client.session.waiting import Deadline, now
from dtccli.conform.case import Broken, Skip, counted, holds, none_of, quoted
from dtccli.conform.frames import Frame, name_of
from dtccli.conform.probe import Probe
from dtccli.protocol.fields import Message

Row = TypeVar("Row", bound=Message, covariant=True)
MOST_ROWS = 20_000
_LONG_LIST = 100
_EXCHANGE_RULE = ("Market data request not allowed", "Request is not authorized")


def id_field(message: Message) -> str:
    return "RequestID" if hasattr(message, "RequestID") else "SymbolID"


def id_of(message: Message) -> int:
    return getattr(message, id_field(message), 0)


@dataclass(frozen=True)
class Replies(Generic[Row]):
    """What answers a kind of request."""

    rows: tuple[type[Row], ...]
    reject: type[Message] | None = None
    is_last: Callable[[Message], object] = lambda row: True


@dataclass
class Answer(Generic[Row]):
    request: Message
    replies: Replies[Row]
    own: list[Message] = field(default_factory=list)
    strays: list[Message] = field(default_factory=list)
    """Of the right type, under an id that no request had."""
    frames: list[Frame] = field(default_factory=list)
    """All that came meanwhile, of whatever type."""
    is_complete: bool = False
    is_cut: bool = False
    """It was still coming when dtc had seen enough."""
    silence: str = ""
    """What happened in place of an answer, or of its end."""

    @property
    def messages(self) -> list[Message]:
        """Strays count only where nothing has the right id: servers push rows unasked too."""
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
        return self.reject_text.startswith(_EXCHANGE_RULE)

    def __str__(self) -> str:
        if self.reject:
            why = ". That is Sierra Chart's exchange rule; try a forex --symbol"
            return f"rejected: {quoted(self.reject_text)}" + why * self.is_exchange_rule
        if not self.messages:
            return self.silence
        return name_of(self.messages[0]) + f" and {len(self.messages) - 1:,} more" * bool(
            self.messages[1:]
        )

    def came(self) -> str:
        return holds(self.messages, str(self))

    def was_served(self) -> str:
        return holds(self.rows and not self.reject, str(self))

    def echoed_id(self) -> str:
        name, wanted = id_field(self.request), id_of(self.request)
        faults = (
            f"{name_of(each)} with {name} {id_of(each)}, not {wanted}"
            for each in self.messages
            if id_of(each) != wanted
        )
        return none_of(faults, self.messages, "message")

    def ended_once(self) -> str:
        """For rows that mark the last of them."""
        self.came()
        if self.reject or self.is_cut:
            raise Skip(str(self) if self.reject else "the list is too long to read to its end")
        marked = [at for at, row in enumerate(self.rows, 1) if self.replies.is_last(row)]
        if not marked:
            raise Broken(f"{counted(self.rows, 'message')}, none marked final; then {self.silence}")
        words = f"message {marked[0]:,} of {len(self.rows):,} is marked final"
        return holds(marked[0] == len(self.rows), words)


class Collector(Generic[Row]):
    """Sorts what a probe receives from now on into an answer."""

    def __init__(
        self, probe: Probe, request: Message, replies: Replies[Row], ids: Collection[int]
    ) -> None:
        self.answer = Answer(request, replies)
        self._probe = probe
        self._ids = ids
        self._seen = probe.mark
        self._kinds = (*replies.rows, *filter(None, [replies.reject]))
        self._heard_at = 0.0

    def wait(self, seconds: float, settle: float) -> Answer[Row]:
        """Until the answer is whole, and then until nothing more of it comes for `settle`."""
        answer, deadline = self.answer, Deadline(seconds)
        self._probe.listen(seconds, lambda: self._sort() or answer.is_complete)
        count = 0
        while settle and answer.is_complete and count < len(answer.own) and not self._sort():
            count = len(answer.own) if deadline.remaining else MOST_ROWS
            self._probe.listen(settle, self._sort)
        is_flowing = len(answer.own) > _LONG_LIST and now() - self._heard_at < seconds / 10
        answer.is_cut = self._sort() or (is_flowing and not answer.is_complete)
        answer.silence = self._why_silent(seconds)
        return answer

    def watch(self, seconds: float, enough: Callable[[Sequence[Message]], object]) -> None:
        self._probe.listen(seconds, lambda: self._sort() or enough(self.answer.messages))
        self._sort()

    def _sort(self) -> bool:
        """True once there is too much."""
        answer, wanted = self.answer, id_of(self.answer.request)
        frames, self._seen = self._probe.transcript.received(self._seen), self._probe.mark
        answer.frames += frames
        for message in (each.message for each in frames):
            if message is None or not isinstance(message, self._kinds):
                continue
            if id_of(message) == wanted:
                answer.own.append(message)
                is_last = type(message) is answer.replies.reject or answer.replies.is_last(message)
                answer.is_complete |= bool(is_last)
                self._heard_at = now()
            elif id_of(message) not in self._ids and not getattr(message, "Unsolicited", 0):
                answer.strays.append(message)
        return len(answer.own) >= MOST_ROWS or self._probe.is_full

    def _why_silent(self, seconds: float) -> str:
        probe = self._probe
        if problem := next((each.problem for each in self.answer.frames if each.problem), ""):
            return f"unreadable: {problem}"
        words = probe.ended or f"nothing within {seconds:.3g} s"
        if probe.reader.pending:
            lack = "with no NUL after them" if probe.encoding.is_json else "short of their Size"
            words += f", but for {probe.reader.pending:,} bytes {lack}"
        return words
