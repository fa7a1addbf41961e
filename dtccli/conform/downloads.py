"""Asking for history, on a connection of its own that is used again where the server allows."""

from dataclasses import dataclass
from functools import cached_property

from dtccli.client.symbols import Name
from dtccli.conform.answers import Answer, Replies
from dtccli.conform.case import Broken, Skip
from dtccli.conform.probe import Probe
from dtccli.conform.survey import Survey, observation
from dtccli.errors import LinkError
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

Header = m.HistoricalPriceDataResponseHeader
Bar = m.HistoricalPriceDataRecordResponse
Tick = m.HistoricalPriceDataTickRecordResponse
Trailer = m.HistoricalPriceDataResponseTrailer
_PURPOSE = "history"
_MICROS_FROM = 1e11


def is_end(row: Message) -> bool:
    marks = (getattr(row, name, 0) for name in ("IsFinalRecord", "NoRecordsToReturn"))
    return isinstance(row, Trailer) or any(marks)


REPLIES: Replies[Message] = Replies(
    (Header, Bar, Tick, Trailer), m.HistoricalPriceDataReject, is_end
)


def stamp_of(record: Bar | Tick) -> float:
    return record.StartDateTime if isinstance(record, Bar) else record.DateTime


def is_in_micros(record: Bar | Tick) -> bool:
    return isinstance(record, Bar) and abs(record.StartDateTime) >= _MICROS_FROM


def seconds_of(record: Bar | Tick) -> float:
    return stamp_of(record) / 1e6 if is_in_micros(record) else stamp_of(record)


@dataclass
class Download:
    answer: Answer[Message]
    compressed: bytes
    ended: str
    """How the connection ended with it, if it did."""

    @cached_property
    def headers(self) -> list[Header]:
        return [row for row in self.answer.rows if isinstance(row, Header)]

    @cached_property
    def records(self) -> list[Bar | Tick]:
        """Less an empty final one."""
        rows = (row for row in self.answer.rows if isinstance(row, Bar | Tick))
        return [row for row in rows if stamp_of(row) or not row.IsFinalRecord]

    @property
    def bars(self) -> list[Bar]:
        return [row for row in self.records if isinstance(row, Bar)]


@dataclass
class HistoryPort:
    number: int
    logon: m.LogonResponse
    unused: Probe | None
    is_advertised: bool
    times_reused: int = 0
    failed_reuse: str = ""
    """What a second request on one connection got, in place of an answer."""


@observation
def port(server: Survey) -> HistoryPort:
    """Sierra Chart advertises history only on the port that has it."""
    main, number = server.settings.port, server.settings.effective_history_port
    is_advertised = server.advertises("history")
    try:
        opening = (server.open_again if number == main else server.open)(_PURPOSE, number)
    except LinkError:
        if server.settings.history_port:
            raise (Broken if is_advertised else Skip)(f"no connection to port {number}") from None
        number, opening = main, server.open_again(_PURPOSE, main)
    if opening.failure or opening.response is None:
        raise (Broken if is_advertised else Skip)(f"on port {number}, {opening.failure}")
    is_advertised |= bool(opening.response.HistoricalPriceDataSupported)
    return HistoryPort(number, opening.response, opening.probe, is_advertised)


def request_for(server: Survey, name: Name, interval: int, **more: int) -> Message:
    request = m.HistoricalPriceDataRequest(server.new_id(), *name, interval)
    for field, value in more.items():
        setattr(request, field, value)
    return request


def download(server: Survey, request: Message) -> Download:
    where, probe = port(server), server.live(_PURPOSE)
    is_fresh, where.unused = probe is not None and probe is where.unused, None
    may_reuse = not (where.logon.OneHistoricalPriceDataRequestPerConnection or where.failed_reuse)
    if probe and is_fresh:
        return _over(server, probe, request)
    if probe and may_reuse and (got := _over(server, probe, request)).answer.messages:
        where.times_reused += 1
        return got
    opening = server.open_again(_PURPOSE, where.number)
    if opening.failure:
        raise Skip(f"a further history connection got {opening.failure}")
    fresh = _over(server, opening.probe, request)
    if probe and may_reuse and fresh.answer.messages:
        where.failed_reuse = got.answer.silence
    return fresh


def _over(server: Survey, probe: Probe, request: Message) -> Download:
    answer = server.ask(request, REPLIES, probe)
    seen = Download(answer, bytes(probe.reader.compressed), probe.ended)
    if probe.reader.is_compressed or not answer.is_complete:
        server.close()
    return seen
