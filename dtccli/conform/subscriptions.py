"""One subscription from start to end, for quotes and for depth alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from dtccli.client.session.waiting import Deadline
from dtccli.client.symbols import Name
from dtccli.conform.answers import Answer, Replies, id_of
from dtccli.conform.case import Skip, counted, holds
from dtccli.conform.probe import Probe
from dtccli.conform.survey import NO_SUCH_SYMBOL, Survey
from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction
from dtccli.protocol.fields import Message

LEVELS = 10
Request = type[m.MarketDataRequest] | type[m.MarketDepthRequest]


class Subscription(NamedTuple):
    answer: Answer[Message]
    second: Answer[Message] | None = None
    """To the same symbol, under another id."""
    has_stopped: bool = True
    ended: str = ""

    def refused_second(self) -> str:
        if self.second is None:
            raise Skip("the first subscription did not last")
        return holds(self.second.reject, str(self.second))

    def stopped(self, updates: Sequence[Message]) -> str:
        if not updates or self.second is None:
            raise Skip("no update came, so there was nothing to stop")
        holds(not self.ended, self.ended)
        holds(self.has_stopped, "updates went on after UNSUBSCRIBE with the SymbolID alone")
        return f"{counted(updates, 'update')}, then none"


def request_for(server: Survey, kind: Request, name: Name, action: RequestAction) -> Message:
    levels = LEVELS if kind is m.MarketDepthRequest else 0
    return kind(action.value, server.new_id(), *name, levels)


def subscribe(
    server: Survey,
    kind: Request,
    name: Name,
    replies: Replies[Message],
    enough: Callable[[Sequence[Message]], object],
) -> Subscription:
    probe, request = server.session(), request_for(server, kind, name, RequestAction.SUBSCRIBE)
    collector = server.collect(request, replies, probe)
    probe.send(request)
    answer = server.finish(collector, settle=False)
    if answer.rows and not answer.reject:
        collector.watch(server.waits.watch, enough)
    if probe.ended or answer.reject:
        return Subscription(answer)
    if not answer.own:  # what comes under a wrong id would pass for the answer to the next request
        server.close()
        return Subscription(answer)
    again = request_for(server, kind, name, RequestAction.SUBSCRIBE)
    second = server.ask(again, replies, probe, settle=False)
    for each in [request] if second.reject else [request, again]:
        probe.send(kind(RequestAction.UNSUBSCRIBE.value, id_of(each)))
    seen = Subscription(answer, second, falls_silent(server, probe, request, replies), probe.ended)
    if not seen.has_stopped:
        server.close()
    return seen


def falls_silent(server: Survey, probe: Probe, request: Message, replies: Replies[Message]) -> bool:
    """What was on its way may still come, so it looks for a quiet spell."""
    deadline = Deadline(2 * server.waits.watch)
    while not deadline.passed:
        collector = server.collect(request, replies, probe)
        collector.watch(server.waits.watch / 2, lambda rows: False)
        if not collector.answer.own or probe.ended:
            return True
    return False


def ask_unknown(server: Survey, kind: Request, replies: Replies[Message]) -> Answer[Message]:
    name = Name(NO_SUCH_SYMBOL, server.settings.exchange)
    request = request_for(server, kind, name, RequestAction.SUBSCRIBE)
    answer = server.ask(request, replies, settle=False)
    if not answer.reject and (probe := server.live("session")):
        probe.send(kind(RequestAction.UNSUBSCRIBE.value, id_of(request), *name))
    return answer
