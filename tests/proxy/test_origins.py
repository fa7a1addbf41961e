"""A web page reaches neither the simulator nor the server behind the proxy, unless allowed."""

import os
import socket
import struct
import threading
from unittest.mock import Mock

import pytest

from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput
from dtccli.protocol.origins import OriginGate, OriginRefused, parse_origin
from dtccli.proxy.forwarding import _ProxiedConnection

ALLOWED = ["https://charts.example"]
STATUSES = {
    None: 101,
    "http://localhost:8080": 101,
    "http://127.0.0.1": 101,
    "http://[::1]:3000": 101,
    "https://charts.example": 101,
    "http://charts.example": 403,
    "https://evil.example": 403,
    "http://localhost.evil.example": 403,
    "http://127.0.0.1.evil.example": 403,
    "null": 403,
}


def handshake(origin, method="GET"):
    lines = [
        f"{method} / HTTP/1.1",
        "Host: 127.0.0.1",
        "Upgrade: websocket",
        "Connection: Upgrade",
        "Sec-WebSocket-Version: 13",
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
    ]
    if origin:
        lines.append(f"Origin: {origin}")
    return "\r\n".join([*lines, "", ""]).encode()


def status_of(sock, request):
    with sock, sock.makefile("rb") as answer:
        sock.sendall(request)
        return int(answer.readline().split()[1])


def test_the_simulator(start_sim):
    address = "127.0.0.1", start_sim(allowed_origins=ALLOWED).port
    for origin, status in STATUSES.items():
        assert status_of(socket.create_connection(address, 30), handshake(origin)) == status, origin


def test_the_simulator_reads_no_messages_from_the_body_of_a_post(sim):
    head = handshake("https://evil.example", "POST")
    # As a binary frame, "PO" is a size. What follows that frame would be the next message.
    request = head.ljust(int.from_bytes(b"PO", "little"), b"x")
    request += struct.pack("<HHii4s", 16, 6, 8, 0, b"DTC")
    with socket.create_connection(("127.0.0.1", sim.port), 30) as sock:
        sock.sendall(request)
        assert b"DTC\0" not in sock.recv(4096)


def test_the_proxy(start_sim):
    # This server lets every page in, so any refusal is the proxy's.
    settings = Settings(port=start_sim(allowed_origins=list(STATUSES)).port)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for origin, status in STATUSES.items():
            client = socket.create_connection(listener.getsockname(), 30)
            warnings = []
            connection = _ProxiedConnection(
                1, settings, Mock(), warnings.append, OriginGate(ALLOWED)
            )
            thread = threading.Thread(target=connection.run, args=listener.accept(), daemon=True)
            thread.start()
            assert status_of(client, handshake(origin)) == status, origin
            thread.join()
            assert any("--allow-origin" in each for each in warnings) == (status == 403)


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_nothing_of_a_refused_request_passes_however_it_is_cut(method):
    gate = OriginGate([])
    request = handshake("https://evil.example", method)
    assert not any(gate.admit(bytes([byte])) for byte in request[:-1])
    with pytest.raises(OriginRefused):
        gate.admit(request[-1:])


def test_a_message_that_begins_like_a_request_passes_whole():
    gate = OriginGate([])
    assert [gate.admit(data) for data in (b"P", b"\0\1", b"GET ")] == [b"", b"P\0\1", b"GET "]


def test_an_origin_as_people_type_it():
    assert parse_origin("HTTPS://Charts.example:443/") == "https://charts.example"
    for text in ("charts.example", "*", "https://charts.example/page"):
        with pytest.raises(InvalidInput):
            parse_origin(text)


def test_the_flag_reaches_the_proxy_and_the_demo_behind_it(dtc, monkeypatch):
    def forward(listener, settings, transcript, warn, allowed_origins):
        assert list(allowed_origins) == ALLOWED
        demo = socket.create_connection((settings.host, settings.port), 30)
        assert status_of(demo, handshake(ALLOWED[0])) == 101

    monkeypatch.setattr("dtccli.proxy.forwarding.forward", forward)
    with open(os.devnull, "w", encoding="utf-8") as nowhere, monkeypatch.context() as patch:
        # The proxy writes to descriptors, which captured streams lack.
        patch.setattr("sys.stdout", nowhere)
        patch.setattr("sys.stderr", nowhere)
        result = dtc("--demo", "wire", "proxy", "--listen", 0, "--allow-origin", ALLOWED[0])
    assert result.code == 0
