import struct
import sys

import pytest

from dtccli.errors import InvalidInput, ProtocolError
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Unknown

BINARY, VLS, JSON, COMPACT, PROTOBUF = Encoding


def decode(data, encoding):
    """Whole, and then byte by byte, which must agree."""
    whole, dripped, found = Decoder(encoding), Decoder(encoding), []
    whole.feed(data)
    messages = list(whole)
    for at in range(len(data)):
        dripped.feed(data[at : at + 1])
        found += dripped
    assert found == messages
    return messages


@pytest.mark.parametrize("encoding", Encoding)
def test_any_split_gives_the_same_messages(encoding):
    sent = [
        m.Heartbeat(),
        m.Logoff("café €"),
        m.MarketDataSnapshot(BidPrice=0.0),
        m.LogonResponse(),
    ]
    assert decode(b"".join(encode(message, encoding) for message in sent), encoding) == sent


def test_a_short_message_keeps_defaults_and_a_long_one_has_its_tail_skipped():
    short = struct.pack("<HHId", 20, 104, 7, 1.5) + b"half"
    long = struct.pack("<HHIq", 24, 3, 2, 99) + b"new tail"
    snapshot, heartbeat = decode(short + long, BINARY)
    assert snapshot == m.MarketDataSnapshot(SymbolID=7, SessionSettlementPrice=1.5)
    assert snapshot.SessionOpenPrice == sys.float_info.max
    assert heartbeat == m.Heartbeat(2, 99)


def test_a_vls_field_past_base_size_is_absent():
    frame = struct.pack("<HHHHH", 14, 5, 10, 10, 4) + b"bye\0"
    assert decode(frame, VLS) == [m.Logoff("bye", DoNotReconnect=0)]


def test_a_vls_string_outside_its_frame_is_an_error():
    with pytest.raises(ProtocolError, match="outside"):
        decode(struct.pack("<HHHHH", 10, 5, 10, 500, 4), VLS)


def test_protobuf_absence_is_unset_or_zero_and_never_the_binary_default():
    replace, snapshot = decode(struct.pack("<HHHH", 4, 204, 4, 104), PROTOBUF)
    assert (replace.Price1IsSet, snapshot.BidPrice, snapshot.SymbolID) == (0, sys.float_info.max, 0)


def test_unknown_types_and_keys_are_normal():
    assert decode(b"\x06\x00\x10\x27hi", BINARY) == [Unknown(10000, b"\x06\x00\x10\x27hi")]
    unknown, known = decode(
        b'{"Type":9999}\0\0 {"New":[1],"Type":3,"NumDroppedMessages":2}\0', JSON
    )
    assert (unknown.type, known) == (9999, m.Heartbeat(2))


@pytest.mark.parametrize("encoding", Encoding)
def test_text_that_is_not_utf8_reads_as_windows_1252(encoding):
    frame = encode(m.Logoff("XXX"), encoding).replace(b"XXX", b"\x80\xe9\x81")
    assert decode(frame, encoding) == [m.Logoff("€é\x81")]


def test_json_takes_loose_values():
    frame = b'{"Type":803,"StartDateTime":1.5,"OpenInterest":7.0,"NumTrades":0,'
    frame += b'"LowPrice":null,"IsFinalRecord":true}\0'
    (record,) = decode(frame, JSON)
    assert (record.StartDateTime, record.NumTrades, record.IsFinalRecord) == (1.5, 7, 1)
    assert record.LowPrice == sys.float_info.max


def test_the_two_arrays_of_2020_are_told_from_struct_order():
    trades = b'{"Type":112,"F":[9,2,1.5,3,1587762000]}\0{"Type":112,"F":[1.5,3,1587762000,9,2]}\0'
    assert decode(trades, COMPACT) == [m.MarketDataUpdateTradeCompact(1.5, 3, 1587762000, 9, 2)] * 2
    big_id = 2114831995
    quotes = b'{"Type":117,"F":[%d,1,2,3,4,1587762000]}\0{"Type":117,"F":[1,2,3,4,1587762000,%d]}\0'
    expected = m.MarketDataUpdateBidAskCompact(1, 2, 3, 4, 1587762000, big_id)
    assert decode(quotes % (big_id, big_id), COMPACT) == [expected] * 2


def test_a_string_too_long_is_an_error_that_does_not_quote_it():
    assert encode(m.LogonRequest(Password="x" * 31), BINARY)
    for secret in ("x" * 32, "é" * 16):
        with pytest.raises(InvalidInput, match="Password is too long") as error:
            encode(m.LogonRequest(Password=secret), BINARY)
        assert secret not in str(error.value)
    for encoding in (VLS, PROTOBUF):
        with pytest.raises(InvalidInput, match="too long"):
            encode(m.Logoff("x" * 70_000), encoding)


@pytest.mark.parametrize("encoding", [BINARY, VLS, PROTOBUF])
def test_a_number_out_of_range_names_its_field(encoding):
    with pytest.raises(InvalidInput, match="SymbolID"):
        encode(m.MarketDataRequest(SymbolID=-1), encoding)


@pytest.mark.parametrize(
    ("data", "encoding", "words"),
    [
        (b"\x02\x00\x03\x00", BINARY, "Size 2"),
        (b"HTTP/1.1 400 Bad Request", BINARY, "HTTP"),
        (b"HTTP/1.1 400 Bad Request", JSON, "HTTP"),
        (b"\x15\x03\x03\x00\x02\x02\x46", PROTOBUF, "TLS"),
        (b"SSH-2.0-OpenSSH", VLS, "SSH"),
        (b'{"Type":2}\0', BINARY, "JSON"),
        (b"\x10\x00\x03\x00", JSON, "binary"),
        (b'{"a":"' + b"x" * 2**20, JSON, "1 MiB"),
        (b'{"a":' + b"[" * 40 + b"\0", JSON, "nests"),
        (b'{"Type":"two"}\0', JSON, "no Type"),
        (b'{"Type":3,"NumDroppedMessages":"many"}\0', JSON, "NumDroppedMessages"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_cannot_be_dtc_says_what_it_looks_like(data, encoding, words):
    with pytest.raises(ProtocolError, match=words):
        decode(data, encoding)
