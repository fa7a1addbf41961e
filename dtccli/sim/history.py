"""The simulator's history, as the bytes of a response."""

import zlib
from collections.abc import Iterator

import numpy as np

from dtccli.model.records import Records, resample
from dtccli.model.times import DAY, MINUTE, SECOND, Interval
from dtccli.protocol import messages as m
from dtccli.protocol.binary import layout_of
from dtccli.protocol.bulk import record_dtype
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding, HistoryRejectReason
from dtccli.protocol.fields import type_of
from dtccli.sim.market import FIRST_MINUTE, Market
from dtccli.sim.publisher import open_interest

_Record = m.HistoricalPriceDataRecordResponse
_TRADES_A_STEP, _MINUTES_A_STEP, _RECORDS_A_PIECE = 20_000, 20_000, 2000


def respond(
    request: m.HistoricalPriceDataRequest,
    market: Market | None,
    now: int,
    encoding: Encoding,
    time_unit: int,
) -> Iterator[bytes]:
    """`time_unit` is the microseconds in one step of a record's time."""
    if market is None or request.RecordInterval < 0:
        reason = "Unknown symbol" if market is None else "Unknown interval"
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


def _runs(request: m.HistoricalPriceDataRequest, market: Market, now: int) -> Iterator[Records]:
    interval, contract = Interval(request.RecordInterval), market.contract
    start = max(request.StartDateTime * SECOND, FIRST_MINUTE * MINUTE)
    # The end is inclusive, which the protocol leaves open.
    end = min(request.EndDateTime * SECOND or now, now) + 1
    if request.MaxDaysToReturn:
        start = max(start, end - request.MaxDaysToReturn * DAY)
    if not interval.is_tick:
        end = min(interval.floor(end - 1) + interval.micros, now + 1)
    runs = _fine_runs(market, interval, min(interval.floor(start), end), end)
    for run in runs if interval.is_tick else resample(runs, interval):
        run = run.between(start, None)
        if interval.is_daily:
            run = run._replace(trades=open_interest(run.time // DAY) * bool(contract.month))
        # History goes out in displayed prices.
        prices = map(contract.displayed, (run.open, run.high, run.low, run.close))
        volume, sold, bought = map(contract.size, (run.volume, run.bid_volume, run.ask_volume))
        yield Records(*(run.time, *prices, volume, run.trades, sold, bought))


def _fine_runs(market: Market, interval: Interval, start: int, end: int) -> Iterator[Records]:
    """Minute bars where the interval is made of them, and trades where it is not."""
    whole_minutes = not interval.is_tick and interval.micros % MINUTE == 0
    step = _MINUTES_A_STEP if whole_minutes else max(_TRADES_A_STEP // market.busiest_minute, 1)
    last = (end - 1) // MINUTE + 1
    for first in range(max(start // MINUTE, FIRST_MINUTE), last, step):
        if whole_minutes:
            yield market.bars(first * MINUTE, min((first + step) * MINUTE, end))
        else:
            yield market.trades(first, min(first + step, last)).between(start, end)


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
