"""Making one history request, on a connection of its own, which carries no heartbeats."""

import contextlib
from collections.abc import Iterable, Iterator

from dtccli.client.history.inflate import Inflater
from dtccli.client.history.stream import RecordStream
from dtccli.client.session.link import Link, Notify
from dtccli.client.session.logon import log_on
from dtccli.client.session.requests import rejection
from dtccli.client.session.waiting import Deadline
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, NoAnswer, Rejected
from dtccli.model.bars import build_bars
from dtccli.model.records import Records, join
from dtccli.model.replay import is_demo
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY, SECOND, Interval
from dtccli.protocol import messages as m
from dtccli.protocol.enums import HistoryInterval, HistoryRejectReason

FIRST_REPLY_WAIT = 120.0  # Sierra Chart may download the data before it answers
_READ_SIZE = 1 << 20
_REQUEST_ID = 1
_DAILY = Interval(HistoryInterval.INTERVAL_1_DAY.value)
_Reply = m.HistoricalPriceDataResponseHeader | m.HistoricalPriceDataReject


class TryLater(Rejected):
    """The server has refused for now, and asks for a retry after `seconds`."""

    def __init__(self, message: str, seconds: int) -> None:
        super().__init__(message)
        self.seconds = seconds


class Fetch:
    """Makes the request when iterated, and yields its records.

    A server may send another interval than was asked for, which normally gives a warning. With
    `exact`, it is an error unless that interval divides the one asked for, as 1m divides 5m.
    """

    def __init__(
        self, settings: Settings, series: Series, notify: Notify, *, exact: bool = False
    ) -> None:
        self.answered = False
        """Whether the server accepted it. This tells a dropped link from one that never worked."""
        self._exact = exact
        self._settings = settings
        self._series = series
        self._notify = notify

    def __iter__(self) -> Iterator[Records]:
        try:
            yield from self._request(self._series.interval, self._series.days)
        except Rejected as error:
            is_plain_refusal = type(error) is Rejected and not self.answered
            if not (is_plain_refusal and self._spans_days):
                raise
            yield from self._built_from_days()

    @property
    def _spans_days(self) -> bool:
        """Whether each bar is several whole days long."""
        days, rest = divmod(self._series.interval.seconds, _DAILY.seconds)
        return days > 1 and not rest

    def _built_from_days(self) -> Iterator[Records]:
        """Build the bars from daily ones, since Sierra Chart takes no interval above a day."""
        interval = self._series.interval
        days = self._series.days
        spare_days = interval.seconds // _DAILY.seconds  # so that the first bar is whole
        days_to_ask = days + spare_days if days else None
        runs = [run for run in self._request(_DAILY, days_to_ask) if run.rows]
        self._notify(f"the server has no {interval} bars, so they are built from daily ones")
        if runs:
            daily = join(runs)
            start = interval.floor(int(daily.time.max()) - (days - 1) * DAY) if days else None
            daily = daily.take(daily.time.argsort(kind="stable"))
            yield from build_bars([daily], Grid(interval), start, open_interest=True)

    def _request(self, interval: Interval, days: int | None) -> Iterator[Records]:
        link, logon = log_on(self._settings, self._settings.effective_history_port, self._notify)
        try:
            logon.require("history")
            link.send(self._message(interval, days, compress=not link.encoding.is_json))
            header = self._wait_for_header(link)
            self._check_interval(interval, Interval(header.RecordInterval or interval.seconds))
            self.answered = True
            if not header.NoRecordsToReturn:
                yield from self._records(link, header)
            with contextlib.suppress(DtcError):
                link.send(m.Logoff("done"))
        finally:
            link.transport.close()

    def _check_interval(self, asked: Interval, served: Interval) -> None:
        """Refuse, or warn of, bars of another interval than was asked for."""
        if served == _DAILY and asked != _DAILY and self._spans_days:
            raise rejection(f"{asked} bars", "it offers daily ones")
        if self._exact and asked.seconds % served.seconds:
            raise rejection(f"the {asked} bars that a session needs", f"it offers {served}")
        if served != asked and not asked.is_tick:
            self._notify(f"warning: asked for {asked} bars, but the server says {served}")

    def _message(
        self, interval: Interval, days: int | None, compress: bool
    ) -> m.HistoricalPriceDataRequest:
        # Whole intervals are asked for, so that the server cuts no bar short at either edge.
        series = self._series
        grid = series.interval
        return m.HistoricalPriceDataRequest(
            RequestID=_REQUEST_ID,
            Symbol=self._settings.spelling(series.symbol),
            Exchange=self._settings.exchange,
            RecordInterval=interval.seconds,
            StartDateTime=0 if series.start is None else grid.floor(series.start) // SECOND,
            EndDateTime=0 if series.end is None else grid.ceiling(series.end) // SECOND,
            MaxDaysToReturn=days or 0,
            UseZLibCompression=int(compress),
            RequestDividendAdjustedStockData=int(series.adjusted),
            # Only dtc's own simulator gives this field a meaning.
            Integer_1=series.demo_edition if is_demo(self._settings.server) else 0,
        )

    def _wait_for_header(self, link: Link) -> m.HistoricalPriceDataResponseHeader:
        user_set_timeout = "timeout" in self._settings.sources
        deadline = Deadline(self._settings.timeout if user_set_timeout else FIRST_REPLY_WAIT)
        reply = None
        while not (isinstance(reply, _Reply) and reply.RequestID in (0, _REQUEST_ID)):
            reply = link.receive(deadline, "history")
        if isinstance(reply, m.HistoricalPriceDataResponseHeader):
            return reply
        error = rejection(f"history for {self._series.symbol}", reply.RejectText)
        if reply.RejectReasonCode == HistoryRejectReason.RETRY_IN_SPECIFIED_SECONDS:
            raise TryLater(str(error), reply.RetryTimeInSeconds)
        raise error

    def _records(
        self, link: Link, header: m.HistoricalPriceDataResponseHeader
    ) -> Iterator[Records]:
        """Read and decode what follows the header, up to the last record."""
        timeout = self._settings.timeout
        stream = RecordStream(
            link, _REQUEST_ID, header, self._series.interval, tracing=self._settings.trace
        )
        inflater = Inflater() if header.UseZLibCompression or header.UseZLibNGCompression else None
        # This allocates a large block and frees it at once. glibc then reuses memory for our read
        # buffers, which is faster than asking the system for each one.
        bytes(16 * _READ_SIZE)
        data: bytes | None = link.decoder.take_rest()
        deadline = Deadline(timeout)
        while True:
            for piece in _plain_pieces(data, inflater):
                for records in stream.read(piece):
                    yield records
                    # Only records count as progress, or heartbeats could hold us forever.
                    deadline = Deadline(timeout)
                if stream.finished:
                    if stream.foreign:
                        self._notify(f"skipped {stream.foreign} records of another request")
                    return
            if deadline.passed:
                raise NoAnswer(f"{link.address} sent no more history for {timeout:g} s")
            data = link.transport.receive(deadline.slice, _READ_SIZE)


def _plain_pieces(data: bytes | None, inflater: Inflater | None) -> Iterable[bytes]:
    if not data:
        return []
    return inflater.feed(data) if inflater else [data]
