"""The server under test: its connections, one at a time, and what has been observed of it."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

from dtccli.client.session.link import Notify
from dtccli.client.session.logon import logon_request
from dtccli.config.settings import CAPABILITIES, Settings
from dtccli.conform.answers import Answer, Collector, Replies, Row
from dtccli.conform.case import Broken, Skip, quoted
from dtccli.conform.frames import Frame
from dtccli.conform.probe import Probe, Transcript
from dtccli.errors import DtcError, LinkError, LogonRefused
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding, LogonStatus
from dtccli.protocol.fields import Message

if TYPE_CHECKING:
    from dtccli.conform.trial import Trial

Seen = TypeVar("Seen")
MOST_CONNECTIONS = 16
NO_SUCH_SYMBOL = "DTCNOSUCHSYMBOL"
_FIRST_ID = 701  # not 1, which a server that counts for itself would hit by chance
_FULL_WAITS = 3


class Stop(Exception):
    """The run cannot go on, through no breach of a rule."""

    def __init__(self, error: DtcError) -> None:
        self.error = error


class Waits(NamedTuple):
    answer: float
    settle: float
    """For what must not come after an answer."""
    watch: float
    """For live data, and for what a server need not answer."""

    @classmethod
    def within(cls, timeout: float) -> "Waits":
        return cls(timeout, min(timeout / 25, 0.2), min(timeout / 3, 2))


class Opening(NamedTuple):
    """How one connection began."""

    probe: Probe
    unasked: list[Frame]
    negotiation: Answer[m.EncodingResponse] | None
    logon: Answer[m.LogonResponse] | None
    ended: str = ""

    @property
    def response(self) -> m.LogonResponse | None:
        return self.logon.rows[0] if self.logon and self.logon.rows else None

    @property
    def failure(self) -> str:
        if self.response is None:
            return f"no logon: {self.logon or self.negotiation}"
        if self.response.Result != LogonStatus.SUCCESS:
            return f"logon refused: {quoted(self.response.ResultText)}"
        return ""


class Survey:
    def __init__(
        self, settings: Settings, waits: Waits, notify: Notify, trial: "Trial | None" = None
    ) -> None:
        self.settings = settings
        self.waits = waits
        self.trial = trial
        self.transcripts: list[Transcript] = []
        self.observed: dict[object, object] = {}
        self.negotiates = not (settings.no_negotiate or settings.websocket)
        self._notify = notify
        self._probe: Probe | None = None
        self._first: Opening | None = None
        self._ids: set[int] = set()
        self._silences = 0

    def new_id(self) -> int:
        self._ids.add(number := _FIRST_ID + len(self._ids))
        return number

    @property
    def first(self) -> Opening:
        """The first connection. Without it, or with its logon turned down, there is no run."""
        if self._first is None:
            try:
                self._first = self.open("session", self.settings.port)
            except DtcError as error:
                raise Stop(error) from None
            if refusal := _refusal(self._first.response, self.settings.address):
                raise Stop(refusal)
        return self._first

    @property
    def logon(self) -> m.LogonResponse:
        if self.first.failure or self.first.response is None:
            raise Skip(self.first.failure)
        return self.first.response

    @property
    def known_logon(self) -> m.LogonResponse | None:
        return self._first.response if self._first else None

    def advertises(self, capability: str) -> bool:
        return bool(getattr(self.logon, CAPABILITIES[capability]))

    def require(self, capability: str) -> None:
        if not self.advertises(capability):
            raise Skip(f"not advertised: {CAPABILITIES[capability]} is 0")

    def live(self, purpose: str) -> Probe | None:
        probe = self._probe
        return probe if probe and probe.transcript.purpose == purpose and not probe.ended else None

    def session(self) -> Probe:
        """The main connection, opened again if a case has cost it."""
        self.logon  # noqa: B018 (skips if there has never been one)
        if probe := self.live("session"):
            return probe
        opening = self.open_again("session", self.settings.port)
        if opening.failure:
            raise Stop(LinkError(f"a further connection got {opening.failure}"))
        return opening.probe

    def open_again(self, purpose: str, port: int, only: Encoding | None = None) -> Opening:
        try:
            return self.open(purpose, port, only)
        except LinkError:
            time.sleep(self.waits.watch / 2)
        try:
            return self.open(purpose, port, only)
        except LinkError as error:
            reason = str(error).partition(". ")[0]
            raise Stop(LinkError(f"the server has gone away: {reason}")) from None

    def open(self, purpose: str, port: int, only: Encoding | None = None) -> Opening:
        """With `only`, it logs on only if that encoding is agreed."""
        self.close()
        if len(self.transcripts) >= MOST_CONNECTIONS:
            raise Stop(LinkError(f"gave up: the server has cost {MOST_CONNECTIONS} connections"))
        settings = self.settings
        wanted = Encoding.JSON_COMPACT if settings.websocket else Encoding.named(settings.encoding)
        start = Encoding.BINARY if self.negotiates else wanted
        self._probe = probe = Probe(settings, port, start, purpose)
        self.transcripts.append(probe.transcript)
        if self._first is None:
            self._warn_of_plain_password(probe)
            probe.listen(self.waits.settle)
        opening = Opening(probe, probe.transcript.received(), None, None)
        if self.negotiates:
            answer = self._negotiate(probe, wanted if only is None else only)
            opening = opening._replace(negotiation=answer)
            agreed = answer.rows[0].Encoding if answer.rows else None
            if agreed not in (list(Encoding) if only is None else [only]):
                return opening
        return opening._replace(logon=self._log_on(probe), ended=probe.ended)

    def _warn_of_plain_password(self, probe: Probe) -> None:
        if self.settings.password and not self.settings.tls and not probe.transport.is_loopback:
            address = probe.transport.address
            self._notify(f"the password goes to {address} unencrypted. Add --tls if it has that.")

    def _negotiate(self, probe: Probe, wanted: Encoding) -> Answer[m.EncodingResponse]:
        probe.reader.awaits_encoding = True
        request = m.EncodingRequest(self.settings.protocol_version, wanted.value, "DTC")
        return self.ask(request, Replies((m.EncodingResponse,)), probe, settle=False)

    def _log_on(self, probe: Probe) -> Answer[m.LogonResponse]:
        request, is_session = logon_request(self.settings), probe.transcript.purpose == "session"
        answer = self.ask(request, Replies((m.LogonResponse,)), probe, settle=is_session)
        if is_session:
            probe.keep_alive()
        return answer

    @property
    def patience(self) -> float:
        """A server that keeps ignoring requests gets less time for each, to bound the run."""
        full = self.waits.answer
        return full if self._silences < _FULL_WAITS else max(full / 5, self.waits.watch)

    def collect(self, request: Message, replies: Replies[Row], probe: Probe) -> Collector[Row]:
        """To be made before the request is sent."""
        return Collector(probe, request, replies, self._ids)

    def finish(self, collector: Collector[Row], *, settle: bool = True) -> Answer[Row]:
        # Sierra Chart may have to download history before it answers.
        is_slow = isinstance(collector.answer.request, m.HistoricalPriceDataRequest)
        answer = collector.wait(
            self.waits.answer if is_slow else self.patience, self.waits.settle * settle
        )
        self._silences += not (answer.is_complete or answer.is_cut)
        if answer.is_cut:
            self.close()
        return answer

    def ask(
        self,
        request: Message,
        replies: Replies[Row],
        probe: Probe | None = None,
        *,
        settle: bool = True,
    ) -> Answer[Row]:
        probe = probe or self.session()
        collector = self.collect(request, replies, probe)
        probe.send(request)
        return self.finish(collector, settle=settle)

    def unadvertised(
        self, capability: str, request: Callable[[], Message], replies: Replies[Message]
    ) -> str:
        """Judges a flag of 0 by asking once all the same."""
        flag = CAPABILITIES[capability]
        if self.advertises(capability):
            return f"{flag} is 1"
        message, probe = request(), self.session()
        collector = self.collect(message, replies, probe)
        probe.send(message)
        answer = collector.wait(self.waits.watch, 0)
        if answer.rows and answer.own and not answer.reject:
            self.close()  # which also ends a subscription
            raise Broken(f"{flag} is 0, yet the request got {answer}")
        return f"{flag} is 0, and the request was not served"

    def close(self) -> None:
        probe, self._probe = self._probe, None
        if probe:
            probe.close(self.waits.settle)


class observation(Generic[Seen]):
    """Decorates what gathers something from the server, so that it is done once in a run."""

    def __init__(self, gather: Callable[[Survey], Seen]) -> None:
        self._gather = gather

    def __call__(self, server: Survey) -> Seen:
        if self not in server.observed:
            try:
                server.observed[self] = self._gather(server)
            except (Skip, Broken) as outcome:
                server.observed[self] = outcome
        if isinstance(seen := server.observed[self], Skip | Broken):
            raise seen
        return cast(Seen, seen)

    def if_made(self, server: Survey) -> Seen | None:
        seen = server.observed.get(self)
        return None if isinstance(seen, Skip | Broken) else cast(Seen | None, seen)


def _refusal(response: m.LogonResponse | None, address: str) -> DtcError | None:
    if response and response.Result == LogonStatus.RECONNECT_NEW_ADDRESS:
        target = quoted(response.ReconnectAddress)
        return LinkError(f"{address} redirects to {target}. Test that address.")
    if response and response.Result in (LogonStatus.ERROR, LogonStatus.ERROR_NO_RECONNECT):
        return LogonRefused(f"{address} refused the logon: {quoted(response.ResultText)}")
    return None
