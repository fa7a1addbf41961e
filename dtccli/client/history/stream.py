"""The bytes that follow a history header, to records."""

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
_YEAR_1, _YEAR_9999 = -6e16, 2.5e17
_BAR_FIELDS = ("OpenPrice", "HighPrice", "LowPrice", "LastPrice", "Volume", "NumTrades")


class RecordStream:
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
        buffer, at = self._rest + data, 0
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
        """Far enough to hold a whole frame of any size."""
        end = min(at + _SLOW_STRETCH, len(buffer))
        if self._link.encoding.is_json:
            return buffer.find(b"\0", end) + 1 or len(buffer)
        return end

    def _one_by_one(self) -> Iterator[Records]:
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
            packed = message.UseZLibCompression or message.UseZLibNGCompression
            if packed or message != self._header:
                raise ProtocolError("a second history header came among the records")
            self._follows_header = True
        elif isinstance(message, Unknown) and self._resembles_record(message.raw):
            # Skipping it, as unknown types are, would leave a hole in the file.
            raise ProtocolError(f"a history record came with the wrong type, {message.type}")

    def _in_sequence(self, records: Records) -> Records:
        """After a repeated header the rows must carry on: starting over would double them."""
        if records.rows:
            if self._follows_header and self._last_time is not None:
                step = int(records.time[0]) - self._last_time
                if step < 0 or (step == 0 and not self._interval.is_tick):
                    raise ProtocolError("the history started over after a second header")
            self._last_time, self._follows_header = int(records.time[-1]), False
        return records

    def _resembles_record(self, frame: bytes) -> bool:
        encoding, number = self._link.encoding, self._request_id
        if encoding.is_json:
            return b"IsFinalRecord" in frame or b'"F":[%d,1' % number in frame
        sizes = [layout_of(kind).size for kind in RECORD_KINDS.values()]
        fixed = len(frame) in sizes and frame[4:8] == number.to_bytes(4, "little")
        return fixed or frame[4:7] == bytes((8, number, 17))

    def _records(self, run: Run) -> Records:
        columns = run.columns
        ours = (columns["RequestID"] == self._request_id) | (columns["RequestID"] == 0)
        final = (columns["IsFinalRecord"] != 0) & ours
        is_bar = run.kind is m.HistoricalPriceDataRecordResponse
        time = columns["StartDateTime" if is_bar else "DateTime"]
        price = columns["LastPrice" if is_bar else "Price"]
        # A time of 0 marks an empty record, except for the daily bar of 1 January 1970.
        keep = ours & ((time != 0) | ((price != 0) & self._daily))
        if final.any():
            self.finished = True
            ours[final.argmax() :], keep[final.argmax() + 1 :] = True, False
        self.foreign += len(ours) - int(np.count_nonzero(ours))
        if not keep.all():
            columns, time = {name: column[keep] for name, column in columns.items()}, time[keep]
        if is_bar:
            fields = (columns[name] for name in (*_BAR_FIELDS, "BidVolume", "AskVolume"))
            return from_fields(self._micros(time), *fields)
        price, size = without_unset(columns["Price"]), without_unset(columns["Volume"])
        bought, sold = (
            columns["AtBidOrAsk"] == side for side in (AtBidOrAsk.AT_ASK, AtBidOrAsk.AT_BID)
        )
        return from_trades(self._micros(time), price, size, bought, sold)

    def _micros(self, time: Column) -> Column:
        """Versions differ in the unit. Only daily bars reach back to where milliseconds confuse."""
        time = np.ascontiguousarray(time)
        if len(time) and not (time.min() >= 1e14 and time.max() < _YEAR_9999):
            size = np.abs(time.astype(np.float64))
            if not (size < _YEAR_9999).all() or time.min() < _YEAR_1:
                raise ProtocolError("a history record has an impossible time")
            millis = 1 if self._daily else np.where(size < 1e14, 1000, 1)
            time = time * np.where(size < 1e10, 1_000_000, millis)
        return time if time.dtype == np.int64 else np.rint(time).astype(np.int64)
