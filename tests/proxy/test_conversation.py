"""What the proxy prints for given bytes, which are fed whole and then one at a time."""

import json
import struct
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.client import ClientProtocol
from websockets.extensions import permessage_deflate as deflate
from websockets.server import ServerProtocol
from websockets.uri import parse_uri

from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.masking import MASK, Secrets
from dtccli.proxy.conversation import Conversation
from dtccli.proxy.events import Origin, json_line, readable_line
from tests.support.archive import FINAL, bar, header, packed

C, S = "client", "server"
PASSWORD = 'hunter2"/é\\x'
LOGON = struct.pack("<HHi32s32s", 72, 1, 8, b"ann", b"hunter2")
BEAT = struct.pack("<HHIq", 16, 3, 0, 0)


def text(**fields):
    return json.dumps(fields).encode() + b"\0"


def negotiation(asked, agreed):
    request, response = (
        struct.pack("<HHii4s", 16, kind, 8, number, b"DTC")
        for kind, number in ((6, asked), (7, agreed))
    )
    return [(C, request), (S, response)]


def transcribe(steps, size):
    conversation, records = Conversation(Encoding.BINARY, Secrets()), []
    pieces = [
        (side, data[at : at + size]) for side, data in steps for at in range(0, len(data), size)
    ]
    for side, data in [*pieces, (C, b""), (S, b"")]:
        for entry in conversation.read(side, data):
            assert "hunter" not in readable_line(Origin(0, 1, side), entry)
            records.append(json.loads(json_line(Origin(0, 1, side), entry)))
    assert "hunter" not in str(records) and b"hunter" not in shown_bytes(records)
    return records


def shown_bytes(records):
    parts = (each.get("hex") or each.get("message", {}).get("Unknown", "") for each in records)
    return bytes.fromhex("".join(parts))


def names(records):
    return [each.get("name", each["event"]) for each in records]


@pytest.fixture(params=[1 << 20, 1], ids=["whole", "dripped"])
def watch(request):
    return lambda *steps: transcribe(steps, request.param)


@pytest.mark.parametrize("encoding", Encoding)
@pytest.mark.parametrize("way", ["negotiated", "overruled", "unanswered", "preset", "not spoken"])
def test_every_way_to_an_encoding(watch, encoding, way):
    opening = {
        "negotiated": negotiation(encoding, encoding),
        "overruled": negotiation((encoding + 1) % 5, encoding),
        "unanswered": negotiation(encoding, 0)[:1],
        "preset": [],
        "not spoken": negotiation(encoding, (encoding + 2) % 5),
    }[way]
    said = [
        (C, m.LogonRequest(Username="ann", Password=PASSWORD)),
        (S, m.LogonResponse(ResultText=f"not {PASSWORD}!")),
        (C, m.MarketDataRequest(SymbolID=1, Symbol="ESZ4")),
        (S, m.MarketDataReject(SymbolID=1, RejectText="no")),
    ]
    records = watch(*opening, *((side, encode(message, encoding)) for side, message in said))
    logon, response, request, reject = (each["message"] for each in records[len(opening) :])
    assert (logon["Username"], logon["Password"]) == ("ann", MASK)
    assert response["ResultText"] == f"not {MASK}!"
    assert (request["Symbol"], reject["RejectText"]) == ("ESZ4", "no")


def test_zlib_comes_and_goes(watch):
    rows = packed(bar(0)) + packed(bar(60, close=10.75))
    answer = header(60, compressed=1) + zlib.compress(rows) + zlib.compress(FINAL)
    records = watch((C, LOGON), (S, answer + BEAT + header(60, 1, empty=1) + BEAT + answer))
    kinds = [each["message"]["Type"] for each in records]
    assert kinds == [1, 801, 803, 803, 803, 3, 801, 3, 801, 803, 803, 803]
    assert records[-2]["message"]["LastPrice"] == 10.75


def test_corrupt_zlib_is_counted_and_the_other_side_goes_on(watch):
    records = watch((C, LOGON), (S, header(60, 1) + b"\x78\x9c" + b"\xff" * 20), (C, BEAT))
    assert "corrupt" in records[2]["text"] and not shown_bytes(records)
    assert "Heartbeat" in names(records)


@pytest.mark.parametrize("compressed", [False, True])
def test_websocket(watch, compressed):
    client = ClientProtocol(
        parse_uri("ws://x/?key=hunter2"),
        extensions=[deflate.ClientPerMessageDeflateFactory()] if compressed else None,
    )
    server = ServerProtocol(extensions=[deflate.ServerPerMessageDeflateFactory()])
    client.send_request(client.connect())
    server.receive_data(request := b"".join(client.data_to_send()))
    server.send_response(server.accept(server.events_received()[0]))
    client.receive_data(response := b"".join(server.data_to_send()))
    assert bool(client.extensions) == compressed
    client.send_text(text(Type=1, Password="hunter2")[:-1])
    server.send_ping(b"")
    server.send_text(text(Type=5, Reason="not hunter2") * 2)
    frames = [(side, b"".join(end.data_to_send())) for side, end in ((C, client), (S, server))]
    records = watch((C, request), (S, response), *frames)
    assert names(records) == ["websocket", "websocket", "LogonRequest", "Logoff", "Logoff"]


@pytest.mark.parametrize(
    "broken",
    [
        b'{"Type":"1","Password":"hunter2"}\0',
        b'{"Type":1,"Password":"hunter2",}\0',
        b'{"Type":1,"F":[8,"ann","hunter2",]}\0',
        b"{'Type':1,'Password':'hunter2'}\0",
        b'{"Type":1,"Password":"hunter2',
        b'{"Type":9999,"Password":"hunter2"}\0',
        struct.pack("<HHH2xiHHHH", 28, 1, 20, 8, 900, 9, 20, 8) + b"hunter2\0",
        LOGON[:50],
    ],
)
def test_a_broken_logon_gives_no_password_away(watch, broken):
    records = watch((C, broken), (S, text(Type=5, Reason="cannot read hunter2")))
    assert {each["from"] for each in records} == {C, S}


def test_quoted_escaped_cut_short_or_in_an_unknown_message(watch):
    logon = text(Type=1, Password=PASSWORD)
    replies = [
        text(Type=701, MessageText=f"got {logon[:-1].decode()}"),
        text(Type=701, MessageText="no room for hunter"),
        text(Type=9999, Echo=PASSWORD),
        text(Type=3, NumDroppedMessages=PASSWORD),
        text(Type=3),
    ]
    records = watch((C, logon), (S, b"".join(replies)))
    assert names(records)[-3:] == ["Unknown", "undecoded", "Heartbeat"]
    assert shown_bytes(records).count(MASK.encode()) == 2


@pytest.mark.parametrize("side", [C, S])
def test_bytes_with_no_framing_are_shown_masked(watch, side):
    records = watch((C, LOGON), (side, BEAT + b"\1\0\0\0 hunter2 and hu"))
    assert shown_bytes(records) == b"\1\0\0\0 ******** and hu"


def test_a_client_that_speaks_tls_is_told(watch):
    assert "give --tls to the proxy" in watch((C, b"\x16\x03\x01\x02\x00\x01"))[0]["text"]


PIECES = [LOGON, BEAT, header(0, 1), b"\x78\x9c", b"GET ", b"HTTP/1.1 101\r\n\r\n", b'{"', b"\0"]
PIECES += [text(Type=3), b'{"Type":5,"Reason":"\\u0000"}\0', *dict(negotiation(4, 4)).values()]


@given(
    st.lists(st.tuples(st.sampled_from([C, S]), st.sampled_from(PIECES) | st.binary(min_size=1)))
)
def test_no_bytes_break_it(steps):
    conversation = Conversation(Encoding.BINARY, Secrets())
    for side, data in [*steps, (C, b""), (S, b"")]:
        for entry in conversation.read(side, data):
            assert json.loads(json_line(Origin(0, 1, side), entry))["from"] == side
            assert readable_line(Origin(0, 1, side), entry).isprintable()
