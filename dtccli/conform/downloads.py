"""Asks for history on a connection of its own, which is used again where the server allows."""

from dataclasses import dataclass
from functools import cached_property

from dtccli.client.symbols import Name
from dtccli.conform.answers import Replies, ServerAnswer
from dtccli.conform.frames import ends_download
from dtccli.conform.judging import Broken, Skip
from dtccli.conform.notes import setup
from dtccli.conform.probe import Probe
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.errors import LinkError
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

Header = m.HistoricalPriceDataResponseHeader
Bar = m.HistoricalPriceDataRecordResponse
Tick = m.HistoricalPriceDataTickRecordResponse
Trailer = m.HistoricalPriceDataResponseTrailer
_PURPOSE = "history"
_MICROS_FROM = 1e11  # a larger time cannot be in seconds


REPLIES: Replies[Message] = Replies(
    (Header, Bar, Tick, Trailer), m.HistoricalPriceDataReject, ends_download
)


def stamp_of(record: Bar | Tick) -> float:
    """Return a record's time as it is on the wire, in whatever unit."""
    return record.StartDateTime if isinstance(record, Bar) else record.DateTime


def is_in_micros(record: Bar | Tick) -> bool:
    return isinstance(record, Bar) and abs(record.StartDateTime) >= _MICROS_FROM


def seconds_of(record: Bar | Tick) -> float:
    return stamp_of(record) / 1e6 if is_in_micros(record) else stamp_of(record)


@dataclass
class HistoryAnswer:
    """This holds the answer to one history request, with the zlib bytes that carried it."""

    answer: ServerAnswer[Message]
    compressed: bytes
    ended: str
    """How the connection ended with it, if it did."""

    @cached_property
    def headers(self) -> list[Header]:
        return [row for row in self.answer.rows if isinstance(row, Header)]

    @cached_property
    def records(self) -> list[Bar | Tick]:
        """List the bars and ticks, without an empty record that only marks the end."""
        rows = (row for row in self.answer.rows if isinstance(row, Bar | Tick))
        return [row for row in rows if stamp_of(row) or not row.IsFinalRecord]

    @property
    def bars(self) -> list[Bar]:
        return [row for row in self.records if isinstance(row, Bar)]


@dataclass
class HistoryPort:
    """This records which port serves history, and how its connections have behaved."""

    number: int
    logon: m.LogonResponse
    unused: Probe | None
    """The connection that found the port, until a request has gone over it."""
    is_advertised: bool
    times_reused: int = 0
    failed_reuse: str = ""
    """What a second request on one connection got, in place of an answer."""


@observation
def port(server: ServerUnderTest) -> HistoryPort:
    """Find the port that serves history, and log on to it.

    History counts as advertised if the logon on either port says so, since Sierra Chart
    advertises it only on the port that has it.
    """
    is_advertised = server.advertises("history")
    failure_type = Broken if is_advertised else Skip
    number = server.settings.effective_history_port
    try:
        if number == server.settings.port:
            # The main port has answered before, so this retries, and then stops the whole run.
            opening = server.open_again(_PURPOSE, number)
        else:
            opening = server.open_with_retry(_PURPOSE, number)
    except LinkError:
        if server.settings.history_port and is_advertised:
            advice = setup("Check --history-port, and that the server has that port switched on.")
            raise Broken(f"no connection to port {number}", advice) from None
        if server.settings.history_port:
            raise Skip(f"no connection to port {number}") from None
        # The port was only a guess, so the main port is tried instead.
        number = server.settings.port
        opening = server.open_again(_PURPOSE, number)
    if opening.failure or opening.response is None:
        raise failure_type(f"on port {number}, {opening.failure}")
    is_advertised = is_advertised or bool(opening.response.HistoricalPriceDataSupported)
    return HistoryPort(number, opening.response, opening.probe, is_advertised)


def request_for(server: ServerUnderTest, name: Name, interval: int, **more: int) -> Message:
    request = m.HistoricalPriceDataRequest(server.new_id(), *name, interval)
    for field, value in more.items():
        setattr(request, field, value)
    return request


def download(server: ServerUnderTest, request: Message, *, expects_data: bool) -> HistoryAnswer:
    """Ask for history on the open history connection if it still serves, or else on a new one.

    A request that `expects_data` gets the long wait, since the server may have to fetch the data.
    """
    wait = server.waits.download if expects_data else server.waits.answer
    history_port = port(server)
    probe = server.live(_PURPOSE)
    unused = history_port.unused
    history_port.unused = None
    if probe and probe is unused:
        return _ask_over(server, probe, request, wait)

    serves_once = history_port.logon.OneHistoricalPriceDataRequestPerConnection
    if not probe or serves_once or history_port.failed_reuse:
        return _ask_over_new_connection(server, request, wait)

    # Until a connection has served twice, silence or a reject may be due to the reuse.
    is_proven = history_port.times_reused > 0
    reused = _ask_over(server, probe, request, wait if is_proven else server.waits.answer)
    if reused.answer.rows or (is_proven and reused.answer.messages):
        history_port.times_reused += 1
        return reused
    fresh = _ask_over_new_connection(server, request, wait)
    if fresh.answer.rows or (fresh.answer.reject and not reused.answer.reject):
        history_port.failed_reuse = str(reused.answer)
    return fresh


def _ask_over_new_connection(
    server: ServerUnderTest, request: Message, wait: float
) -> HistoryAnswer:
    opening = server.open_again(_PURPOSE, port(server).number)
    if opening.failure:
        raise Skip(f"a further history connection got {opening.failure}")
    return _ask_over(server, opening.probe, request, wait)


def _ask_over(
    server: ServerUnderTest, probe: Probe, request: Message, wait: float
) -> HistoryAnswer:
    answer = server.ask(request, REPLIES, probe, first_reply=wait)
    seen = HistoryAnswer(answer, bytes(probe.reader.compressed), probe.ended)
    # What is left of a zlib stream or of an unfinished answer would spoil the next request.
    if probe.reader.is_compressed or not answer.is_complete:
        server.close()
    return seen
