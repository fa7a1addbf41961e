"""The simulator's history, as the bytes of a response."""

import zlib
from collections.abc import Iterator

import numpy as np

from dtccli.model.records import Records
from dtccli.model.times import DAY, SECOND, Interval
from dtccli.protocol import messages as m
from dtccli.protocol.binary import layout_of
from dtccli.protocol.bulk import record_dtype
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding, HistoryRejectReason
from dtccli.protocol.fields import type_of
from dtccli.sim.source import BaseMarket

_Record = m.HistoricalPriceDataRecordResponse
_RECORDS_A_PIECE = 2000


def respond(
    request: m.HistoricalPriceDataRequest,
    market: BaseMarket | None,
    now: int,
    encoding: Encoding,
    time_unit: int,
) -> Iterator[bytes]:
    """`time_unit` is the microseconds in one step of a record's time."""
    reason = market.why_no_history(Interval(request.RecordInterval)) if market else "Unknown symbol"
    if market is None or reason or request.RecordInterval < 0:
        reason = reason or "Unknown interval"
        code = HistoryRejectReason.DO_NOT_RETRY.value
        yield encode(m.HistoricalPriceDataReject(request.RequestID, reason, code), encoding)
        return
    runs = (run._replace(time=run.time // time_unit) for run in _runs(request, market, now))
    pieces = _encoded(runs, request.RequestID, encoding)
    first = next(pieces, None)
    compress = bool(first and request.UseZLibCompression and not encoding.is_json)
    header = m.HistoricalPriceDataResponseHeader(
        request.RequestID, request.RecordInterval, int(compress), int(first is None)
    )
    yield encode(header, encoding)
    if first is None:
        return
    compressor = zlib.compressobj(1)
    pack = compressor.compress if compress else bytes
    if compress:
        # Some clients look for the default level's header. Inflating takes no notice of the level.
        yield b"\x78\x9c" + (pack(first) + compressor.flush(zlib.Z_SYNC_FLUSH))[2:]
    else:
        yield first
    yield from map(pack, pieces)
    yield pack(encode(_Record(request.RequestID, IsFinalRecord=1), encoding))
    if compress:
        yield compressor.flush()


def _runs(request: m.HistoricalPriceDataRequest, market: BaseMarket, now: int) -> Iterator[Records]:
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
    size = layout_of(_Record).size
    for run in runs:
        rows = np.zeros(run.rows, record_dtype(_Record, size))
        rows["header"], rows["RequestID"] = size | type_of(_Record) << 16, request_id
        for name, column in zip(_Record.__struct_fields__[1:], run, strict=False):
            rows[name] = column
        for at in range(0, run.rows, _RECORDS_A_PIECE):
            piece = rows[at : at + _RECORDS_A_PIECE]
            if encoding in (Encoding.BINARY, Encoding.VLS):
                yield piece.tobytes()
            else:
                yield b"".join(encode(_Record(*row[1:]), encoding) for row in piece.tolist())
