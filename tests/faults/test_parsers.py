"""Any input gives a value or one of our errors. HYPOTHESIS_PROFILE=long runs many more."""

import contextlib
import json
import struct
import zlib
from decimal import Decimal
from pathlib import Path
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtccli.client.account import wire
from dtccli.client.account.orderstate import OrderState
from dtccli.client.history.inflate import PIECE, Inflater
from dtccli.client.history.stream import RecordStream
from dtccli.client.market.ticker import HANDLERS, Ticker
from dtccli.client.symbols.replies import instrument_of
from dtccli.errors import DtcError
from dtccli.model.instrument import Instrument
from dtccli.model.prices import parse_positive, parse_price
from dtccli.model.series import Series
from dtccli.model.times import Interval, parse_time, parse_zone
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding, PriceDisplayFormat
from dtccli.protocol.inspection import trace_line
from dtccli.protocol.registry import MESSAGE_TYPES
from dtccli.shell.lines import split_line
from dtccli.shell.shortforms import expand
from dtccli.store.history.schemas import Tabulator
from dtccli.store.history.scid import ScidFile
from dtccli.ui.formats import record_of, to_json
from tests.support.strategies import damaged, messages

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.timeout(900)]
OURS = contextlib.suppress(DtcError)


def streams(encoding, *kinds):
    usable = [kind for kind in kinds if kind.traits.protobuf or encoding is not Encoding.PROTOBUF]
    return damaged(
        st.lists(messages(*usable), max_size=4).map(
            lambda found: b"".join(encode(each, encoding) for each in found)
        )
    )


def outcome(encoding, pieces):
    decoder, found = Decoder(encoding), []
    try:
        for piece in pieces:
            decoder.feed(piece)
            decoder.read_into(found)
    except DtcError:
        return [trace_line("", each, encoding) for each in found], "error"
    return [trace_line("", each, encoding) for each in found], "fine"


STREAMS = {
    encoding: streams(encoding, *MESSAGE_TYPES.values()) | st.binary(max_size=60)
    for encoding in Encoding
}
RECORDS = {
    encoding: streams(
        encoding,
        m.HistoricalPriceDataRecordResponse,
        m.HistoricalPriceDataTickRecordResponse,
        m.Heartbeat,
    )
    for encoding in Encoding
}


@pytest.mark.parametrize("encoding", Encoding)
@given(data=st.data(), split=st.integers(0, 300))
def test_decoders(encoding, data, split):
    stream = data.draw(STREAMS[encoding])
    assert outcome(encoding, [stream]) == outcome(encoding, [stream[:split], stream[split:]])


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=7),
)


@given(
    st.sampled_from([2, 3, 112, 117, 803]),
    st.dictionaries(st.sampled_from(["F", "Result", "ResultText", "Price", "StartDateTime"]), JSON),
)
def test_json_of_the_wrong_shape(number, fields):
    _, verdict = outcome(Encoding.JSON, [json.dumps({"Type": number, **fields}).encode() + b"\0"])
    assert verdict in ("fine", "error")


@pytest.mark.parametrize("encoding", Encoding)
@given(data=st.data(), interval=st.sampled_from([0, 60, 86400]))
def test_history_records(encoding, data, interval):
    stream = RecordStream(Mock(encoding=encoding), 1, None, Interval(interval), tracing=False)
    tabulate = Tabulator(
        Series("X", Interval(interval), tick_size=Decimal("0.25")), len, open_interest=False
    )
    with OURS:
        for records in stream.read(data.draw(RECORDS[encoding])):
            tabulate(records).validate(full=True)


@given(
    damaged(
        st.lists(st.binary(), min_size=1, max_size=3).map(
            lambda parts: b"".join(map(zlib.compress, parts))
        )
    ),
    st.integers(0, 40),
)
def test_zlib(data, split):
    inflater = Inflater()
    with OURS:
        assert all(
            len(piece) <= PIECE
            for part in (data[:split], data[split:])
            for piece in inflater.feed(part)
        )


def test_a_zlib_bomb_comes_out_in_pieces():
    sizes = [len(piece) for piece in Inflater().feed(zlib.compress(bytes(50 * PIECE)))]
    assert (sum(sizes), max(sizes)) == (50 * PIECE, PIECE)


SCID_RECORD = st.builds(
    lambda time, rest: struct.pack("<q", time) + rest,
    st.integers(0, 4 * 10**15) | st.integers(-(2**63), 2**63 - 1),
    st.binary(min_size=32, max_size=32),
)


@given(
    damaged(
        st.lists(SCID_RECORD, max_size=5).map(
            lambda rows: struct.pack("<4sII44x", b"SCID", 56, 40) + b"".join(rows)
        )
    ),
    st.sampled_from([0, 60]),
)
def test_scid(data, interval):
    Path("any.scid").write_bytes(data)
    with OURS:
        for table in ScidFile(Path("any.scid"), len).tables(
            Series("X", Interval(interval), days=9)
        ):
            table.validate(full=True)


def near(alphabet):
    return st.text(max_size=20) | st.lists(st.sampled_from(alphabet), max_size=12).map("".join)


@given(near([*"0123456789.'+-/ e,", "32", "9" * 14]), st.sampled_from(PriceDisplayFormat))
def test_prices(text, display_format):
    with OURS:
        assert parse_price(text, display_format).is_finite()
    with OURS:
        assert 0 < parse_positive(text, "it") < 1e16


@given(
    near(
        [
            "2024-11-03",
            "0001-01-01",
            "9999-12-31",
            "20241101",
            "today",
            "01:30",
            "99",
            *"T :.+-Zdw0159",
        ]
    ),
    st.sampled_from(["UTC", "America/New_York", "Pacific/Kiritimati"]),
)
def test_dates(text, zone):
    with OURS:
        assert parse_time(text, parse_zone(zone)).utcoffset().total_seconds() == 0
    with OURS:
        assert Interval.parse(text).seconds >= 0
    with OURS:
        assert parse_zone(text) is not None


@given(
    near(
        [
            "buy ",
            "cancel ",
            "modify ",
            "all",
            "1",
            "@",
            "stop",
            "mkt",
            "--text",
            "--",
            "=",
            *" \t\"';#\\",
        ]
    )
)
def test_shell_lines(line):
    with OURS:
        for words in split_line(line):
            assert expand(words, {"--text"})[0] == words[0]


DEFINITIONS = messages(m.SecurityDefinitionResponse, m.SecurityDefinitionResponseV2).map(
    instrument_of
)
INSTRUMENTS = DEFINITIONS | st.just(Instrument("X"))


@given(INSTRUMENTS, st.lists(messages(*HANDLERS), max_size=6))
def test_any_market_values(instrument, updates):
    ticker = Ticker(instrument, 1, quote_from_book=True)
    for update in updates:
        HANDLERS[type(update)](ticker, update)
    for item in (ticker.quote, ticker.depth(5), *ticker.tape):
        assert json.loads(to_json(record_of(item)))["symbol"] == instrument.symbol
    assert isinstance(instrument.format(ticker.quote.change), str)


@given(
    INSTRUMENTS,
    st.lists(messages(m.OrderUpdate), max_size=3),
    messages(m.PositionUpdate),
    messages(m.HistoricalOrderFillResponse),
)
def test_any_trading_values(instrument, updates, position, fill):
    merged = OrderState()
    for update in updates:
        merged.merge(update)
    order, held = merged.as_order(instrument), wire.position_of(position, instrument)
    assert order.filled >= 0
    assert json.loads(to_json([order, held, wire.fill_of(fill, instrument)]))
    assert all(
        isinstance(instrument.format_average(each.average_price), str) for each in (order, held)
    )
