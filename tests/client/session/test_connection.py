import struct
import threading
import time

import pytest

import dtccli
from dtccli.client.session import connection, transport
from tests.support.results import ENCODINGS, wait_until
from tests.support.scripted import ES, ScriptedServer


def test_the_servers_choice_of_encoding_wins(dtc, server):
    assert (
        dtc(server, "logon", "--encoding", "protobuf", "--format", "json").json["encoding"]
        == "json"
    )
    assert server.got(6)[0]["raw"].hex() == "10000600080000000400000044544300"


def test_no_negotiate_starts_with_the_logon(dtc, server):
    assert dtc(server, "logon", "--encoding", "json", "--no-negotiate").code == 0
    assert server.received[0]["Type"] == 1


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_simulator_takes_any_preset_encoding(dtc, sim, encoding):
    assert dtc(sim, "--encoding", encoding, "--no-negotiate", "quote", "ESZ4", "--once").code == 0


def test_every_logon_field_is_reachable(dtc, server, monkeypatch):
    monkeypatch.setenv("DTC_PASSWORD", "secret")
    flags = (
        "--user u --logon-text t --logon-flags 0x180884 --logon-integer-2 2 --heartbeat 7 "
        "--logon-account a --hardware-id h --client-name c --transmission-interval 50 "
        "--protocol-version 7"
    )
    assert dtc(server, "logon", *flags.split()).code == 0
    assert list(server.got(1)[0].values()) == [
        1,
        7,
        "u",
        "secret",
        "t",
        0x180884,
        2,
        7,
        0,
        "a",
        "h",
        "c",
        50,
    ]
    wait_until(lambda: server.got(5))


def test_server_messages_reach_the_user_even_before_the_encoding_response(dtc, server):
    choose = server.on[6]
    early = struct.pack("<HH128s", 132, 701, b"warming up")
    server.on[6] = lambda client, request: (client.send(early), choose(client, request))
    server.answer(
        1,
        {"Type": 700, "UserMessage": "hello"},
        {"Type": 702, "MessageText": "margin"},
        server.logon,
    )
    result = dtc(server, "logon")
    assert result.code == 0
    assert all(words in result.err for words in ("warming up", "hello", "margin"))


@pytest.mark.parametrize("outcome", [2, 3, 99])
def test_a_refused_logon_exits_4_with_the_servers_words(dtc, server, outcome):
    server.logon |= {"Result": outcome, "ResultText": "Bad licence"}
    result = dtc(server, "quote", "ESZ4")
    assert (result.code, len(server.got(1))) == (4, 1)
    assert "Bad licence" in result.err


def test_redirects_are_followed_a_bounded_number_of_times(dtc, server):
    with ScriptedServer() as other:
        server.logon |= {"Result": 4, "ReconnectAddress": f"127.0.0.1:{other.port}"}
        assert dtc(server, "logon", "--format", "json").json["address"].endswith(f":{other.port}")
        other.logon = server.logon
        result = dtc(server, "logon")
    assert result.code == 3
    assert "5 redirects" in result.err


def test_a_redirect_keeps_tls(dtc, secure, server, monkeypatch):
    first = secure()

    def redirect(session, _):
        target = f"127.0.0.1:{server.port}"
        session.send(dtccli.protocol.messages.LogonResponse(Result=4, ReconnectAddress=target))

    monkeypatch.setattr("dtccli.sim.session.SimSession._log_on", redirect)
    result = dtc(first, "logon", "--ca-file", "ca.pem", "--timeout", "1")
    assert result.code == 3
    assert "TLS" in result.err
    assert not server.got(1, 6)


def test_tls_is_verified(dtc, secure):
    right, wrong_name = secure(), secure("other.example")
    assert (
        "tls"
        in dtc(right, "logon", "--tls", "--ca-file", "ca.pem", "--format", "json").json[
            "timings_ms"
        ]
    )
    for refused in (dtc(right, "logon", "--tls"), dtc(wrong_name, "logon", "--ca-file", "ca.pem")):
        assert refused.code == 3
        assert "not trusted" in refused.err
    assert dtc(wrong_name, "logon", "--tls", "--insecure").code == 0
    assert "TLS" in dtc(right, "logon").err


def test_websocket_with_and_without_tls(dtc, sim, secure):
    for target in ([sim], [secure(), "--ca-file", "ca.pem"]):
        assert (
            dtc(*target, "--websocket", "logon", "--format", "json").json["encoding"]
            == "json-compact"
        )
        assert len(dtc(*target, "--websocket", "quote", "ESZ4", "--count", "2").lines) == 2
        assert len(dtc(*target, "--websocket", "history", "ESZ4", "--days", "1").csv) == 1440


def test_websocket_frames_are_a_byte_stream(dtc, cleanup):
    import threading

    from websockets.sync.server import serve

    seen = []

    def handle(peer):
        seen.append(peer.recv())
        peer.send('{"Type":3,"F":[0,1]}\0{"Type":2,"Serv')
        peer.send('erName":"split"}\0')
        seen.extend(peer)

    listening = cleanup.enter_context(serve(handle, "127.0.0.1", 0))
    threading.Thread(target=listening.serve_forever, daemon=True).start()
    port = listening.socket.getsockname()[1]
    assert (
        dtc("--port", port, "--websocket", "logon", "--format", "json").json["server_name"]
        == "split"
    )
    assert seen[0].startswith('{"Type":1,') and seen[0].endswith("\0")


def test_a_password_leaving_the_machine_unencrypted_draws_a_warning(dtc, server, monkeypatch):
    monkeypatch.setenv("DTC_PASSWORD", "secret")
    assert "unencrypted" not in dtc(server, "logon").err
    monkeypatch.setattr(transport, "_is_loopback", lambda _: False)
    assert "unencrypted" in dtc(server, "logon").err


def test_a_refused_connection_names_the_address_and_suggests_the_demo(dtc, closed_port):
    result = dtc("logon", "--port", closed_port)
    assert result.code == 3
    assert f"127.0.0.1:{closed_port}" in result.err and "--demo" in result.err


@pytest.mark.parametrize(
    ("reply", "words"), [(b"", "--no-negotiate"), (b"HTTP/1.1 400 No\r\n\r\n", "HTTP")]
)
def test_a_server_that_is_not_dtc(dtc, server, reply, words):
    server.answer(6, reply)
    result = dtc(server, "logon", "--timeout", "1")
    assert result.code == 3
    assert words in result.err


def test_heartbeats_go_on_while_the_caller_is_idle_and_silence_ends_the_link(server, monkeypatch):
    monkeypatch.setattr(connection, "MIN_SILENCE", 0)
    server.answer(3, {"Type": 3})
    with dtccli.connect(port=server.port, heartbeat=1) as client:
        wait_until(lambda: len(server.got(3)) >= 3)
        assert client._services.connection.is_up
        del server.on[3]
        wait_until(lambda: not client._services.connection.is_up)
        with pytest.raises(dtccli.LinkError, match="sent nothing"):
            client.instrument("ESZ4")


def test_answers_are_matched_by_id_among_unsolicited_messages(server):
    def answer(client, request):
        stranger = ES | {"RequestID": 110000000, "MinPriceIncrement": 9}
        client.send(
            stranger, {"Type": 3}, {"Type": 12345}, ES | {"RequestID": request["RequestID"]}
        )

    server.on[506] = answer
    with dtccli.connect(port=server.port) as client:
        assert str(client.instrument("ESZ4").tick_size) == "0.25"


def test_chatter_does_not_extend_a_deadline(dtc, server):
    def chatter(client, _):
        while True:
            client.send({"Type": 3})
            time.sleep(0.01)

    server.on[1] = chatter
    assert dtc(server, "logon", "--timeout", "1").code == 3


def test_a_missing_capability_is_a_clear_error(dtc, server):
    server.logon |= {"MarketDataSupported": 0, "HistoricalPriceDataSupported": 0}
    for command in ("quote", "history"):
        result = dtc(server, command, "ESZ4")
        assert result.code == 5
        assert "does not support" in result.err
    assert not server.got(101, 800)


def test_a_close_during_a_logon_leaves_no_link_open(server):
    client = dtccli.connect(port=server.port)
    connection = client._services.connection
    server.clients[0].hang_up()
    wait_until(lambda: not connection.is_up)
    server.on[1] = lambda peer, _: (client.close(), peer.send(server.logon))
    with pytest.raises(dtccli.LinkError, match="closed"):
        connection.ensure()
    wait_until(lambda: server.clients[1].socket.fileno() == -1)


def test_a_close_that_comes_just_as_the_link_is_opened_again(server, monkeypatch):
    with dtccli.connect(port=server.port, notify=len) as client:
        link = client._services.connection
        server.clients[0].hang_up()
        wait_until(lambda: not link.is_up)
        start = threading.Thread.start

        def close_and_start(thread):
            if thread.name == "dtc":
                link.close()
            start(thread)

        monkeypatch.setattr(threading.Thread, "start", close_and_start)
        with pytest.raises(dtccli.LinkError, match="closed"):
            link.open()
        assert not link.is_up
