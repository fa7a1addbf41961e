"""Decoding the bytes that follow a history header into records.

A run of records with one layout is read at once, as numpy columns. Whatever that shortcut does
not recognise goes to the ordinary decoder, a stretch at a time.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from dtccli.client.session.link import Link
from dtccli.client.session.requests import rejection
from dtccli.errors import ProtocolError
from dtccli.model.records import Column, Records, from_fields, from_trades, without_unset
from dtccli.model.times import Interval
from dtccli.protocol import messages as m
from dtccli.protocol.binary import layout_of
from dtccli.protocol.bulk import RECORD_KINDS, Run, read_run, run_of
from dtccli.protocol.codec import Decoder
from dtccli.protocol.enums import AtBidOrAsk
from dtccli.protocol.fields import Message, Unknown

_Header = m.HistoricalPriceDataResponseHeader
_SHORT_RUN = 32
_SLOW_STRETCH = 1 << 16
"""How many bytes the ordinary decoder is given at once. No binary frame is longer."""
_YEAR_1 = -6e16
_YEAR_9999 = 2.5e17
# The size of a time tells its unit.
_SECONDS_BELOW = 1e10
_MILLIS_BELOW = 1e14
_BAR_FIELDS = (
    "OpenPrice",
    "HighPrice",
    "LowPrice",
    "LastPrice",
    "Volume",
    "NumTrades",
    "BidVolume",
    "AskVolume",
)
_FRAME_HEADER_SIZE = 4
# The protobuf keys of a record's first two fields: its request's id, and a double.
_PROTO_REQUEST_ID = 8
_PROTO_SECOND_FIELD = 17


class RecordStream:
    """Decodes the answer to one request. `finished` is set once its last record has come."""

    def __init__(
        self, link: Link, request_id: int, header: _Header, interval: Interval, *, tracing: bool
    ) -> None:
        self.finished = False
        self.foreign = 0
        """How many records carried another request's id."""
        self._link = link
        self._request_id = request_id
        self._header = header
        self._interval = interval
        self._daily = interval.is_daily
        self._last_time: int | None = None
        self._follows_header = False
        self._tracing = tracing
        self._decoder = Decoder(link.encoding, mid_stream=True)
        self._rest = b""

    def read(self, data: bytes) -> Iterator[Records]:
        """Yield the records that this data completes, and keep the rest for the next call."""
        buffer = self._rest + data
        at = 0
        while not self.finished and at < len(buffer):
            run = None if self._tracing else read_run(buffer, at, self._link.encoding)
            if run:
                at += run.size
                yield self._in_sequence(self._records(run))
                if len(run.columns["RequestID"]) >= _SHORT_RUN or self.finished:
                    continue
            # Where runs are short, trying one for each record would take quadratic time.
            end = self._end_of_stretch(buffer, at)
            self._decoder.feed(buffer[at:end])
            yield from self._one_by_one()
            at = end - len(self._decoder.take_rest())
            if end == len(buffer):
                break
        self._rest = buffer[at:]

    def _end_of_stretch(self, buffer: bytes, at: int) -> int:
        """Return an end that is far enough from `at` to hold a whole frame of any size."""
        end = min(at + _SLOW_STRETCH, len(buffer))
        if self._link.encoding.is_json:
            terminator = buffer.find(b"\0", end)
            return len(buffer) if terminator < 0 else terminator + 1
        return end

    def _one_by_one(self) -> Iterator[Records]:
        """Yield what the ordinary decoder finds. Records before a bad frame still count."""
        messages: list[Message] = []
        failure = None
        try:
            self._decoder.read_into(messages)
        except ProtocolError as error:
            failure = error
        for kind, group in groupby(messages, type):
            kept = [
                message for message in group if not self.finished and self._link.screen(message)
            ]
            if kept and kind in RECORD_KINDS.values():
                yield self._in_sequence(self._records(run_of(kept)))
                continue
            for message in kept:
                self._on_other(message)
        if failure and not self.finished:
            raise failure

    def _on_other(self, message: Message) -> None:
        ours = getattr(message, "RequestID", None) in (0, self._request_id)
        if isinstance(message, m.HistoricalPriceDataResponseTrailer) and ours:
            self.finished = True
        elif isinstance(message, m.HistoricalPriceDataReject) and ours:
            raise rejection("the rest of the history", message.RejectText)
        elif isinstance(message, _Header) and ours:
            # Some servers head each batch. Any other header changes how the rest is to be read.
            is_compressed = message.UseZLibCompression or message.UseZLibNGCompression
            if is_compressed or message != self._header:
                raise ProtocolError("a second history header came among the records")
            self._follows_header = True
        elif isinstance(message, Unknown) and self._resembles_record(message.raw):
            # Skipping it, as unknown types are, would leave a hole in the file.
            raise ProtocolError(f"a history record came with the wrong type, {message.type}")

    def _in_sequence(self, records: Records) -> Records:
        """Return the records, unless they start over after a second header and so double rows."""
        if records.rows:
            if self._follows_header and self._last_time is not None:
                step = int(records.time[0]) - self._last_time
                if step < 0 or (step == 0 and not self._interval.is_tick):
                    raise ProtocolError("the history started over after a second header")
            self._last_time = int(records.time[-1])
            self._follows_header = False
        return records

    def _resembles_record(self, frame: bytes) -> bool:
        """Tell whether a frame of an unknown type has the shape of one of our records."""
        request_id = self._request_id
        if self._link.encoding.is_json:
            return b"IsFinalRecord" in frame or b'"F":[%d,1' % request_id in frame
        body = frame[_FRAME_HEADER_SIZE:]
        sizes = [layout_of(kind).size for kind in RECORD_KINDS.values()]
        as_binary = len(frame) in sizes and body.startswith(request_id.to_bytes(4, "little"))
        as_protobuf = body.startswith(bytes((_PROTO_REQUEST_ID, request_id, _PROTO_SECOND_FIELD)))
        return as_binary or as_protobuf

    def _records(self, run: Run) -> Records:
        if run.kind is m.HistoricalPriceDataRecordResponse:
            columns = self._own_rows(run.columns, "StartDateTime", "LastPrice")
            fields = [columns[name] for name in _BAR_FIELDS]
            return from_fields(self._micros(columns["StartDateTime"]), *fields)
        columns = self._own_rows(run.columns, "DateTime", "Price")
        price = without_unset(columns["Price"])
        size = without_unset(columns["Volume"])
        bought = columns["AtBidOrAsk"] == AtBidOrAsk.AT_ASK
        sold = columns["AtBidOrAsk"] == AtBidOrAsk.AT_BID
        return from_trades(self._micros(columns["DateTime"]), price, size, bought, sold)

    def _own_rows(
        self, columns: dict[str, Column], time_field: str, price_field: str
    ) -> dict[str, Column]:
        """Drop empty records, those of other requests, and all that follow our final one."""
        ours = (columns["RequestID"] == self._request_id) | (columns["RequestID"] == 0)
        final = (columns["IsFinalRecord"] != 0) & ours
        # A time of 0 marks an empty record, except for the daily bar of 1 January 1970.
        has_data = (columns[time_field] != 0) | ((columns[price_field] != 0) & self._daily)
        keep = ours & has_data
        if final.any():
            self.finished = True
            end = final.argmax() + 1
            keep[end:] = False
            ours = ours[:end]
        self.foreign += len(ours) - int(np.count_nonzero(ours))
        if keep.all():
            return columns
        return {name: column[keep] for name, column in columns.items()}

    def _micros(self, time: Column) -> Column:
        """Convert times to microseconds. Versions of the protocol differ in the unit."""
        time = np.ascontiguousarray(time)
        if len(time) and not (time.min() >= _MILLIS_BELOW and time.max() < _YEAR_9999):
            size = np.abs(time.astype(np.float64))
            if not (size < _YEAR_9999).all() or time.min() < _YEAR_1:
                raise ProtocolError("a history record has an impossible time")
            # Daily bars reach back to near 1970, where microseconds would pass for milliseconds.
            factor = 1 if self._daily else np.where(size < _MILLIS_BELOW, 1000, 1)
            time = time * np.where(size < _SECONDS_BELOW, 1_000_000, factor)
        return time if time.dtype == np.int64 else np.rint(time).astype(np.int64)
