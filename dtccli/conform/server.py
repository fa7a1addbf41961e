"""The server under test: its connections, one at a time, and what has been observed of it."""

import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from typing import Generic, NamedTuple, TypeVar, cast

from dtccli.client.session.link import Notify
from dtccli.client.session.logon import logon_request
from dtccli.config.settings import CAPABILITIES, Settings
from dtccli.conform.answers import Collector, Replies, Row, ServerAnswer, id_field
from dtccli.conform.frames import name_of
from dtccli.conform.judging import Broken, Skip, quoted
from dtccli.conform.parameters import Waits
from dtccli.conform.probe import ConnectionLog, Probe
from dtccli.conform.trial import Trial
from dtccli.errors import DtcError, LinkError, LogonRefused
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding, LogonStatus, RequestAction
from dtccli.protocol.fields import Message

Seen = TypeVar("Seen")
MOST_CONNECTIONS = 32
SESSION = "session"
"""The purpose of the main connection."""
TURNED_AWAY = "turned away"
"""The purpose of a connection that the server would not have, and that was tried again."""
_FIRST_ID = 701  # not 1, which a server that counts for itself would hit by chance
_FULL_WAITS = 3  # after so many unanswered requests, the waits become shorter


class RunStopped(Exception):
    """The run cannot go on, although no rule was broken."""

    def __init__(self, error: DtcError) -> None:
        self.error = error


class Opening(NamedTuple):
    """An opening records how one connection began: its negotiation and its logon."""

    probe: Probe
    negotiation: ServerAnswer[m.EncodingResponse] | None
    logon: ServerAnswer[m.LogonResponse] | None
    ended: str = ""

    @property
    def response(self) -> m.LogonResponse | None:
        return self.logon.rows[0] if self.logon and self.logon.rows else None

    @property
    def failure(self) -> str:
        """Say why the logon failed, or return "" if it succeeded."""
        if self.response is None:
            return f"no logon: {self.logon or self.negotiation}"
        if self.response.Result != LogonStatus.SUCCESS:
            return f"logon refused: {quoted(self.response.ResultText)}"
        return ""

    @property
    def was_turned_away(self) -> bool:
        """Tell whether the server refused the logon or ended the connection, as a busy one does."""
        if self.response:
            return bool(self.failure)
        if self.negotiation and not self.negotiation.rows:
            return bool(self.probe.ended)
        return self.probe.is_hung_up or bool(self.probe.transcript.of(m.Logoff))


class ServerUnderTest:
    """Every case receives this object, and asks the server its questions through it."""

    def __init__(
        self, settings: Settings, waits: Waits, notify: Notify, trial: Trial | None = None
    ) -> None:
        self.settings = settings
        self.waits = waits
        self.trial = trial
        self.transcripts: list[ConnectionLog] = []
        self.observed: dict[object, object] = {}
        self.negotiates = not (settings.no_negotiate or settings.websocket)
        self.deafened_by: list[str] = []
        """The requests after which a connection stayed open, but answered nothing more."""
        self._sure_answer: ServerAnswer[Message] | None = None
        """A short answer whose request can be repeated, to see whether the server still reads."""
        self._notify = notify
        self._probe: Probe | None = None
        self._first: Opening | None = None
        self._ids: set[int] = set()
        self._silences = 0

    def new_id(self) -> int:
        """Return an id that no request of this run has had."""
        number = _FIRST_ID + len(self._ids)
        self._ids.add(number)
        return number

    @property
    def first(self) -> Opening:
        """Return the first connection's opening, and connect if need be.

        If there is no connection, or the logon is refused, the run stops.
        """
        if self._first is None:
            try:
                self._first = self.open(SESSION, self.settings.port)
            except DtcError as error:
                raise RunStopped(error) from None
            if refusal := _refusal(self._first.response, self.settings.address):
                raise RunStopped(refusal)
        return self._first

    @property
    def logon(self) -> m.LogonResponse:
        """Return the first logon's response, or skip the case if that logon failed."""
        return self._require_logon()

    def _require_logon(self) -> m.LogonResponse:
        if self.first.failure or self.first.response is None:
            raise Skip(self.first.failure)
        return self.first.response

    @property
    def known_logon(self) -> m.LogonResponse | None:
        """Return the first logon's response if one has come, without connecting."""
        return self._first.response if self._first else None

    def advertises(self, capability: str) -> bool:
        return bool(getattr(self.logon, CAPABILITIES[capability]))

    def require(self, capability: str) -> None:
        """Skip the case unless the server advertises this capability."""
        if not self.advertises(capability):
            raise Skip(f"not advertised: {CAPABILITIES[capability]} is 0")

    def live(self, purpose: str) -> Probe | None:
        """Return the current connection, if it is open and has this purpose."""
        probe = self._probe
        if probe and probe.transcript.purpose == purpose and not probe.ended:
            return probe
        return None

    def session(self) -> Probe:
        """Return the main connection, and open another if it has ended or gone deaf."""
        self._require_logon()
        if self.is_listening() and self._probe:
            return self._probe
        opening = self.open_again(SESSION, self.settings.port)
        if opening.failure:
            raise RunStopped(LinkError(f"a further connection got {opening.failure}"))
        return opening.probe

    def is_listening(self) -> bool:
        """Tell whether the server surely still reads the main connection.

        If the last request got no answer, this repeats an earlier request that got one.
        """
        probe = self.live(SESSION)
        if probe is None:
            return False
        suspect = probe.unanswered
        if suspect is None:
            return True
        if self._sure_answer is None:
            return False
        request = copy(self._sure_answer.request)
        setattr(request, id_field(request), self.new_id())
        if self.ask(request, self._sure_answer.replies, probe, settle=False).messages:
            return not probe.ended
        if not probe.ended:
            self.deafened_by.append(name_of(suspect))
        self.close()
        return False

    def has_ignored(self, answer: ServerAnswer[Message]) -> bool:
        """Tell whether the request that was just sent got nothing at all, and did no harm."""
        is_garbled = any(frame.problem for frame in answer.frames)
        return not (answer.messages or is_garbled) and self.is_listening()

    def open_again(self, purpose: str, port: int, only: Encoding | None = None) -> Opening:
        """Open a further connection, with one retry. The run stops if neither try connects."""
        try:
            return self.open_with_retry(purpose, port, only)
        except LinkError as error:
            reason = str(error).partition(". ")[0]
            raise RunStopped(LinkError(f"the server has gone away: {reason}")) from None

    def open_with_retry(self, purpose: str, port: int, only: Encoding | None = None) -> Opening:
        """Open a connection, and try once more if it is refused or turned away.

        A server that takes one client at a time may be late to notice that the last one has left.
        """
        with suppress(LinkError):
            opening = self.open(purpose, port, only)
            if not opening.was_turned_away:
                return opening
            opening.probe.transcript.purpose = TURNED_AWAY
        self.make_way()
        return self.open(purpose, port, only)

    def make_way(self) -> None:
        """Close the current connection, and give the server time to notice."""
        self.close()
        time.sleep(self.waits.quiet)

    def open(self, purpose: str, port: int, only: Encoding | None = None) -> Opening:
        """Close the current connection, open another, negotiate and log on.

        With `only`, it asks for that encoding, and logs on only if the server agrees to it.
        """
        probe = self._connect(purpose, port)
        if self._first is None:
            self._warn_of_plain_password(probe)
            probe.listen(self.waits.settle)
        negotiation = None
        if self.negotiates:
            negotiation = self._negotiate(probe, self._wanted_encoding if only is None else only)
            acceptable = list(Encoding) if only is None else [only]
            if not negotiation.rows or negotiation.rows[0].Encoding not in acceptable:
                return Opening(probe, negotiation, logon=None)
        logon = self._log_on(probe)
        return Opening(probe, negotiation, logon, probe.ended)

    @property
    def _wanted_encoding(self) -> Encoding:
        if self.settings.websocket:
            return Encoding.JSON_COMPACT
        return Encoding.named(self.settings.encoding)

    def _connect(self, purpose: str, port: int) -> Probe:
        self.close()
        if len(self.transcripts) >= MOST_CONNECTIONS:
            raise RunStopped(
                LinkError(f"gave up: the server has cost {MOST_CONNECTIONS} connections")
            )
        encoding = Encoding.BINARY if self.negotiates else self._wanted_encoding
        self._probe = Probe(self.settings, port, encoding, purpose)
        self.transcripts.append(self._probe.transcript)
        return self._probe

    def _warn_of_plain_password(self, probe: Probe) -> None:
        if self.settings.password and not self.settings.tls and not probe.transport.is_loopback:
            address = probe.transport.address
            self._notify(f"the password goes to {address} unencrypted. Add --tls if it has that.")

    def _negotiate(self, probe: Probe, wanted: Encoding) -> ServerAnswer[m.EncodingResponse]:
        probe.reader.awaits_encoding = True
        request = m.EncodingRequest(self.settings.protocol_version, wanted.value, "DTC")
        return self.ask(request, Replies((m.EncodingResponse,)), probe, settle=False)

    def _log_on(self, probe: Probe) -> ServerAnswer[m.LogonResponse]:
        request = logon_request(self.settings)
        is_session = probe.transcript.purpose == SESSION
        answer = self.ask(request, Replies((m.LogonResponse,)), probe, settle=is_session)
        if is_session:
            probe.keep_alive()
        return answer

    @property
    def patience(self) -> float:
        """Return the seconds to wait for an answer.

        A server that keeps ignoring requests gets less time for each, so that the run ends.
        """
        if self._silences < _FULL_WAITS:
            return self.waits.answer
        return min(max(self.waits.answer / 5, self.waits.watch), self.waits.answer)

    def collect(self, request: Message, replies: Replies[Row], probe: Probe) -> Collector[Row]:
        """Start to collect the answer to a request. Call this before sending the request."""
        return Collector(probe, request, replies, self._ids)

    def finish(
        self, collector: Collector[Row], *, settle: bool = True, first_reply: float = 0
    ) -> ServerAnswer[Row]:
        """Wait for a collector's answer. With `settle`, also wait to see that no more comes."""
        is_history = isinstance(collector.answer.request, m.HistoricalPriceDataRequest)
        seconds = self.waits.answer if is_history else self.patience
        answer = collector.wait(seconds, self.waits.settle if settle else 0, first_reply)
        if answer.messages and self._probe:
            self._probe.unanswered = None
        if self._sure_answer is None and _can_be_repeated(answer):
            self._sure_answer = answer
        if answer.is_cut:
            self.close()
        elif not answer.is_complete:
            self._silences += 1
        return answer

    def ask(
        self,
        request: Message,
        replies: Replies[Row],
        probe: Probe | None = None,
        *,
        settle: bool = True,
        first_reply: float = 0,
    ) -> ServerAnswer[Row]:
        """Send a request, by default on the main connection, and wait for its answer."""
        probe = probe or self.session()
        collector = self.collect(request, replies, probe)
        probe.send(request)
        return self.finish(collector, settle=settle, first_reply=first_reply)

    def unadvertised(
        self, capability: str, request: Callable[[], Message], replies: Replies[Message]
    ) -> str:
        """Check that a capability whose flag is 0 is not served, by asking for it once."""
        flag = CAPABILITIES[capability]
        if self.advertises(capability):
            return f"{flag} is 1"
        message = request()
        probe = self.session()
        collector = self.collect(message, replies, probe)
        probe.send(message)
        answer = collector.wait(self.waits.watch, 0)
        if answer.rows and answer.own and not answer.reject:
            self.close()  # which also ends a subscription
            raise Broken(f"{flag} is 0, yet the request got {answer}")
        return f"{flag} is 0, and the request was not served"

    def close(self) -> None:
        """Close the current connection, if there is one."""
        probe = self._probe
        self._probe = None
        if probe:
            probe.close(self.waits.settle)


class observation(Generic[Seen]):
    """This decorator makes a function that asks the server something run once in a run.

    Later calls get the same result, or the same `Skip` or `Broken`.
    """

    def __init__(self, gather: Callable[[ServerUnderTest], Seen]) -> None:
        self._gather = gather

    def __call__(self, server: ServerUnderTest) -> Seen:
        if self not in server.observed:
            try:
                server.observed[self] = self._gather(server)
            except (Skip, Broken) as outcome:
                server.observed[self] = outcome
        seen = server.observed[self]
        if isinstance(seen, Skip | Broken):
            raise seen
        return cast(Seen, seen)

    def if_made(self, server: ServerUnderTest) -> Seen | None:
        """Return the result if a case has already gathered it, without asking the server."""
        seen = server.observed.get(self)
        return None if isinstance(seen, Skip | Broken) else cast(Seen | None, seen)


def _can_be_repeated(answer: ServerAnswer[Message]) -> bool:
    """Tell whether the request got a short answer, and leaves nothing running if sent again."""
    request = answer.request
    if not (answer.is_complete and len(answer.own) == 1):
        return False
    if isinstance(request, m.MarketDataRequest):
        return request.RequestAction == RequestAction.SNAPSHOT
    return hasattr(request, "RequestID") and not isinstance(request, m.HistoricalPriceDataRequest)


def _refusal(response: m.LogonResponse | None, address: str) -> DtcError | None:
    """Return the error for a logon that was redirected or refused, and otherwise None."""
    if response and response.Result == LogonStatus.RECONNECT_NEW_ADDRESS:
        target = quoted(response.ReconnectAddress)
        return LinkError(f"{address} redirects to {target}. Test that address.")
    if response and response.Result in (LogonStatus.ERROR, LogonStatus.ERROR_NO_RECONNECT):
        return LogonRefused(f"{address} refused the logon: {quoted(response.ResultText)}")
    return None
