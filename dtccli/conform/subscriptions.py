"""Takes one subscription from start to end, for quotes and for depth alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from dtccli.client.symbols import Name
from dtccli.conform.answers import Replies, ServerAnswer, id_of
from dtccli.conform.judging import Broken, Skip, counted, holds
from dtccli.conform.notes import SILENT_ON_UNKNOWN_SYMBOL
from dtccli.conform.parameters import NO_SUCH_SYMBOL
from dtccli.conform.probe import Probe
from dtccli.conform.server import SESSION, ServerUnderTest
from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction
from dtccli.protocol.fields import Message

LEVELS = 10
_SPELLS = 4  # of listening, after which a stream that has not paused counts as going on
Request = type[m.MarketDataRequest] | type[m.MarketDepthRequest]


class SubscriptionResult(NamedTuple):
    """This records what one subscription brought, and how it ended."""

    answer: ServerAnswer[Message]
    second: ServerAnswer[Message] | None = None
    """The answer to a second subscription to the same symbol, under another id."""
    has_stopped: bool = True
    ended: str = ""

    def refused_second(self) -> str:
        """Check that the second subscription was rejected."""
        if self.second is None:
            raise Skip("the first subscription did not last")
        return self.second.was_rejected()

    def stopped(self, updates: Sequence[Message]) -> str:
        """Check that the updates stopped after unsubscribing."""
        if not updates or self.second is None:
            raise Skip("no update came, so there was nothing to stop")
        holds(not self.ended, self.ended)
        holds(self.has_stopped, "updates went on after UNSUBSCRIBE with the SymbolID alone")
        return f"{counted(updates, 'update')}, then none"


def request_for(
    server: ServerUnderTest, kind: Request, name: Name, action: RequestAction
) -> Message:
    levels = LEVELS if kind is m.MarketDepthRequest else 0
    return kind(action.value, server.new_id(), *name, levels)


def subscribe(
    server: ServerUnderTest,
    kind: Request,
    name: Name,
    replies: Replies[Message],
    enough: Callable[[Sequence[Message]], object],
) -> SubscriptionResult:
    """Subscribe, watch until there is `enough`, subscribe a second time, and unsubscribe."""
    probe = server.session()
    request = request_for(server, kind, name, RequestAction.SUBSCRIBE)
    collector = server.collect(request, replies, probe)
    probe.send(request)
    answer = server.finish(collector, settle=False)
    if answer.rows and not answer.reject:
        collector.watch(server.waits.watch, enough)
    if probe.ended or answer.reject:
        return SubscriptionResult(answer)
    if not answer.own:  # what comes under a wrong id would pass for the answer to the next request
        server.close()
        return SubscriptionResult(answer)
    again = request_for(server, kind, name, RequestAction.SUBSCRIBE)
    second = server.ask(again, replies, probe, settle=False)
    probe.send(kind(RequestAction.UNSUBSCRIBE.value, id_of(request)))
    if not second.reject:
        probe.send(kind(RequestAction.UNSUBSCRIBE.value, id_of(again)))
    has_stopped = falls_silent(server, probe, request, replies)
    subscription = SubscriptionResult(answer, second, has_stopped, probe.ended)
    if not has_stopped:
        server.close()
    return subscription


def falls_silent(
    server: ServerUnderTest, probe: Probe, request: Message, replies: Replies[Message]
) -> bool:
    """Tell whether the replies to a request stop.

    Those already on their way may still come, so one quiet spell is enough.
    """
    for _ in range(_SPELLS):
        collector = server.collect(request, replies, probe)
        collector.watch(server.waits.quiet, lambda rows: False)
        if not collector.answer.own or probe.ended:
            return True
    return False


def ask_unknown(
    server: ServerUnderTest, kind: Request, replies: Replies[Message]
) -> ServerAnswer[Message]:
    """Subscribe to a symbol that does not exist, and unsubscribe unless that is rejected.

    It raises `Broken` if the server ignores the request.
    """
    name = Name(NO_SUCH_SYMBOL, server.settings.exchange)
    request = request_for(server, kind, name, RequestAction.SUBSCRIBE)
    answer = server.ask(request, replies, settle=False)
    if server.has_ignored(answer):
        raise Broken(str(answer), SILENT_ON_UNKNOWN_SYMBOL)
    probe = server.live(SESSION)
    if probe and not answer.reject:
        probe.send(kind(RequestAction.UNSUBSCRIBE.value, id_of(request), *name))
    return answer
