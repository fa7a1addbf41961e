"""`dtc wire proxy` as a process, between real sockets."""

import json
import os
import random
import re
import socket
import struct
import threading

import pytest

from dtccli.protocol.enums import Encoding
from dtccli.protocol.masking import Secrets
from dtccli.proxy import transcript
from dtccli.proxy.events import json_line
from tests.support.listening import Listening
from tests.support.results import ENCODINGS, finish, start_process, wait_until
from tests.support.system import send_signal

BEAT = struct.pack("<HHIq", 16, 3, 0, 0)


class Running:
    def __init__(self, process):
        self.process = process
        line = next(line for line in process.stderr if not line.startswith(b"demo"))
        self.port = int(re.search(rb"listening on 127.0.0.1:(\d+)", line)[1])

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), 30)

    def stop(self):
        send_signal(self.process, "SIGINT")
        result = finish(self.process)
        assert result.code == 0 and "bug" not in result.out
        return result


class Mirror(Listening):
    """Sends everything back, but only once the client has finished sending."""

    def on_connection(self, sock):
        threading.Thread(target=self._serve, args=[sock], daemon=True).start()

    def _serve(self, sock):
        with sock:
            sock.sendall(read_all(sock))


def read_all(sock):
    return b"".join(iter(lambda: sock.recv(1 << 16), b""))


def mirrored(sock, data):
    with sock:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        return read_all(sock)


@pytest.fixture
def start(cleanup):
    def start_proxy(*arguments):
        process = cleanup.enter_context(start_process("wire", "proxy", "--listen", 0, *arguments))
        cleanup.callback(process.kill)
        return Running(process)

    return start_proxy


def test_a_client_in_each_encoding_and_history(dtc, start, start_sim, monkeypatch):
    proxy = start("--port", start_sim(user="ann", password="hunter2").port)
    monkeypatch.setenv("DTC_PASSWORD", "hunter2")
    for way in [*(["--encoding", each] for each in ENCODINGS), ["--websocket"]]:
        assert dtc(proxy, "--user", "ann", *way, "logon").code == 0
    span = "--interval 1m --start 2024-11-01 --end 2024-11-01T00:10 --format csv"
    bars = dtc(proxy, "--user", "ann", "history", "ESZ4", *span.split()).csv
    result = proxy.stop()
    assert "hunter2" not in result.out and "undecoded" not in result.out

    def messages(number):
        return [each for each in result.lines if each.get("message", {}).get("Type") == number]

    assert [each["encoding"] for each in messages(2)][:6] == [*ENCODINGS, "json-compact"]
    assert messages(801)[0]["message"]["UseZLibCompression"]
    closes = [each["message"]["LastPrice"] for each in messages(803)]
    assert len(bars) == 10 and closes[:10] == [float(each["close"]) for each in bars]


def test_tls_behind_it_and_lines_for_a_person(dtc, start, secure):
    proxy = start("--port", secure().port, "--ca-file", "ca.pem", "--format", "table")
    assert dtc(proxy, "logon").code == 0
    assert re.search(r'(?m)^[\d:.]{12} #1 <- LogonResponse \{"Type":2', proxy.stop().out)


def test_a_half_close_before_tls_loses_no_answer(start, secure):
    proxy = start("--port", secure().port, "--ca-file", "ca.pem", "--timeout", 3)
    request, response = (struct.pack("<HHii4s", 16, kind, 8, 0, b"DTC") for kind in (6, 7))
    assert mirrored(proxy.connect(), request) == response


@pytest.mark.parametrize("output", ["unread", "closed"])
def test_bytes_and_half_closes_pass_whatever_becomes_of_the_output(start, cleanup, output):
    proxy = start("--port", cleanup.enter_context(Mirror()).port)
    if output == "closed":
        proxy.process.stdout.close()
    first, noise = proxy.connect(), random.Random(1).randbytes(200_000)
    for sock, data in ((proxy.connect(), BEAT * 2000), (proxy.connect(), b""), (first, noise)):
        assert mirrored(sock, data) == data
    send_signal(proxy.process, "SIGINT")
    assert proxy.process.wait(60) == 0


def test_a_server_that_is_down_ends_that_client_only(start, closed_port):
    proxy = start("--port", closed_port)
    for _ in range(2):
        with proxy.connect() as sock:
            assert read_all(sock) == b""
    assert "connection refused" in proxy.stop().err


def test_ports_that_cannot_be_used(server):
    own = finish(start_process("wire", "proxy", "--port", server.port, "--listen", server.port))
    assert own.code == 2 and "the server's own port" in own.err
    busy = finish(start_process("wire", "proxy", "--demo", "--listen", server.port))
    assert busy.code == 1 and "cannot listen" in busy.err


def test_skipped_lines_are_counted(monkeypatch):
    monkeypatch.setattr(transcript, "MAX_UNPRINTED", 2000)
    readable, writable = os.pipe()
    printer = transcript.Printer(writable, str)
    for _ in range(500):
        printer.print("x" * 1000)
    with open(readable, "rb") as pipe:
        threading.Thread(target=printer.finish, daemon=True).start()
        count = 0
        while count < 500:
            count += 1 if (line := pipe.readline()).startswith(b"x") else int(line)
    os.close(writable)
    assert count == 500 and not line.startswith(b"x")


def test_decoding_that_falls_behind_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(transcript, "MAX_UNDECODED", -1)
    with (
        open(path := tmp_path / "out", "wb") as file,
        transcript.ProxyTranscript(
            file.fileno(), json_line, print, Encoding.BINARY, Secrets()
        ) as log,
    ):
        log.opened(1, "")
        log.heard(1, "client", BEAT)
        log.heard(1, "client", BEAT)
        log.closed(1, "")
    wait_until(lambda: b"close" in path.read_bytes())
    events = [json.loads(line)["event"] for line in path.read_bytes().splitlines()]
    assert events == ["open", "skipped", "close"]
