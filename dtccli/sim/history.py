"""Answers a request for history, as the bytes to send."""

import itertools
import zlib
from collections.abc import Iterator

import numpy as np

from dtccli.model.records import Records
from dtccli.model.replay import FIRST_DEMO_EDITION
from dtccli.model.times import DAY, SECOND, Interval
from dtccli.protocol import messages as m
from dtccli.protocol.binary import layout_of
from dtccli.protocol.bulk import record_dtype
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding, HistoryRejectReason
from dtccli.protocol.fields import type_of
from dtccli.sim.source import BaseMarket

_Record = m.HistoricalPriceDataRecordResponse
_RECORDS_PER_PIECE = 2000
_FASTEST_COMPRESSION = 1
_DEFAULT_ZLIB_HEADER = b"\x78\x9c"


def respond(
    request: m.HistoricalPriceDataRequest,
    market: BaseMarket | None,
    now: int,
    encoding: Encoding,
    time_unit: int,
) -> Iterator[bytes]:
    """Yield the answer in pieces: a reject, or a header and then the records.

    `market` is None for an unknown symbol. `time_unit` is the number of microseconds in one step
    of a record's time.
    """
    if market is None:
        yield _reject(request, "Unknown symbol", encoding)
        return
    reason = _why_refused(request, market)
    if reason:
        yield _reject(request, reason, encoding)
        return

    if request.Integer_1 == FIRST_DEMO_EDITION:
        market = market.first_edition()
    runs = (run._replace(time=run.time // time_unit) for run in _runs(request, market, now))
    pieces = _encoded(runs, request.RequestID, encoding)
    first = next(pieces, None)
    compress = bool(first and request.UseZLibCompression and not encoding.is_json)
    header = m.HistoricalPriceDataResponseHeader(
        RequestID=request.RequestID,
        RecordInterval=request.RecordInterval,
        UseZLibCompression=int(compress),
        NoRecordsToReturn=int(first is None),
    )
    yield encode(header, encoding)
    if first is None:
        return

    final_record = encode(_Record(request.RequestID, IsFinalRecord=1), encoding)
    rest = itertools.chain(pieces, [final_record])
    if compress:
        yield from _compressed(first, rest)
    else:
        yield first
        yield from rest


def _why_refused(request: m.HistoricalPriceDataRequest, market: BaseMarket) -> str:
    reason = market.why_no_history(Interval(request.RecordInterval))
    if not reason and request.RecordInterval < 0:
        return "Unknown interval"
    return reason


def _reject(request: m.HistoricalPriceDataRequest, reason: str, encoding: Encoding) -> bytes:
    code = HistoryRejectReason.DO_NOT_RETRY.value
    return encode(m.HistoricalPriceDataReject(request.RequestID, reason, code), encoding)


def _compressed(first: bytes, rest: Iterator[bytes]) -> Iterator[bytes]:
    compressor = zlib.compressobj(_FASTEST_COMPRESSION)
    opening = compressor.compress(first) + compressor.flush(zlib.Z_SYNC_FLUSH)
    # Some clients look for the default level's header. Inflating takes no notice of the level.
    yield _DEFAULT_ZLIB_HEADER + opening[len(_DEFAULT_ZLIB_HEADER) :]
    for piece in rest:
        yield compressor.compress(piece)
    yield compressor.flush()


def _runs(request: m.HistoricalPriceDataRequest, market: BaseMarket, now: int) -> Iterator[Records]:
    """Yield the records that the request asks for. Its last bar is whole, unless still forming."""
    interval = Interval(request.RecordInterval)
    start = max(request.StartDateTime * SECOND, market.earliest)
    # The end is inclusive, which the protocol leaves open.
    end = min(request.EndDateTime * SECOND or now, now) + 1
    if request.MaxDaysToReturn:
        start = max(start, end - request.MaxDaysToReturn * DAY)
    if not interval.is_tick:
        end = min(interval.floor(end - 1) + interval.micros, now + 1)
    for run in market.history(interval, min(interval.floor(start), end), end, now):
        yield run.between(start, None)


def _encoded(runs: Iterator[Records], request_id: int, encoding: Encoding) -> Iterator[bytes]:
    """Encode the records. Binary ones are laid out by numpy, a whole run at once, for speed."""
    size = layout_of(_Record).size
    for run in runs:
        rows = np.zeros(run.rows, record_dtype(_Record, size))
        rows["header"] = size | (type_of(_Record) << 16)
        rows["RequestID"] = request_id
        # After RequestID, the message's fields are in the same order as the columns of a run.
        for name, column in zip(_Record.__struct_fields__[1:], run, strict=False):
            rows[name] = column
        for at in range(0, run.rows, _RECORDS_PER_PIECE):
            piece = rows[at : at + _RECORDS_PER_PIECE]
            if encoding in (Encoding.BINARY, Encoding.VLS):
                yield piece.tobytes()
            else:
                records = (_Record(*fields) for _header, *fields in piece.tolist())
                yield b"".join(encode(record, encoding) for record in records)
