"""Servers, libraries and systems that differ from the usual."""

import json
import os
import socket
import ssl
import struct
import threading
import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from trustme import CA
from websockets.sync.server import serve

import dtccli
from tests.support.archive import FINAL, bar, header, packed, tick
from tests.support.scripted import ES, LOGON, SNAPSHOT
from tests.support.shared import ROOT

NOTHING = {"Type": 507, "IsFinalMessage": 1}


def test_a_quote_waits_for_its_first_price(dtc, broker):
    def late(client, request):
        ids = {"SymbolID": request["SymbolID"]}
        client.send({"Type": 104} | ids)
        time.sleep(0.1)
        client.send(SNAPSHOT | ids)

    broker.on[101] = late
    assert dtc(broker, "quote", "ESZ4", "--once", "--format", "json").json["bid"] == 4000
    broker.answer(101, {"Type": 104})
    result = dtc(broker, "quote", "ESZ4", "--once", "--format", "json", "--timeout", "1")
    assert (result.code, result.json["bid"]) == (0, None)


ANSWER = json.dumps(LOGON | {"ServerName": 'a}"{b'})
CUT = ANSWER.index("}") + 1


@pytest.mark.parametrize(
    "frames",
    [
        [ANSWER],
        ['{"Type":3}\n' + ANSWER + "\n"],
        [[ANSWER[:CUT], ANSWER[CUT:]]],
        ['{"Type":3}\0' + ANSWER[:CUT], ANSWER[CUT:], "\0"],
    ],
    ids=["bare", "two in a frame", "in fragments", "a stream"],
)
def test_websocket_frames_with_or_without_nul(dtc, frames):
    def talk(peer):
        peer.recv()
        for frame in frames:
            peer.send(frame)
        list(peer)

    with serve(talk, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        port = server.socket.getsockname()[1]
        result = dtc("logon", "--websocket", "--port", port, "--format", "json")
    assert result.json["server_name"] == 'a}"{b'


@pytest.mark.parametrize("interval", ["1m", "tick"])
def test_a_header_before_each_batch(dtc, archive, interval):
    rows = [packed(bar(60 * n) if interval == "1m" else tick(n // 3)) for n in range(2000)]
    archive.reply(*(header() + b"".join(rows[at : at + 922]) for at in (0, 922, 1844)), FINAL)
    result = dtc(archive, "history", "X", "--interval", interval)
    assert (result.code, len(result.csv), len(archive.requests)) == (0, 2000, 1)


def test_a_server_that_starts_over_doubles_no_row(dtc, archive):
    archive.reply(*[header(), packed(bar(0)), packed(bar(60))] * 2, FINAL)
    result = dtc(archive, "history", "X")
    assert (result.code, len(result.csv), "started over" in result.err) == (3, 2, True)


@pytest.fixture
def by_type(server, monkeypatch):
    """Answers 502 for these types alone."""
    monkeypatch.setattr("dtccli.client.session.everytype.HEAD_START", 0.02)
    answers = {}

    def handle(client, request):
        if reply := answers.get(request.get("SecurityType", 0)):
            client.send(reply | {"RequestID": request["RequestID"]})

    server.on[502] = handle
    return answers


def listed(dtc, server, *flags):
    result = dtc(server, "symbols", "list", "--exchange", "CME", "--format", "json", *flags)
    return [row["symbol"] for row in result.json], result.err


REFUSAL = {"Type": 509, "RejectText": "no"}


@pytest.mark.parametrize("untyped", [None, NOTHING, REFUSAL])
def test_an_exchange_is_listed_type_by_type(dtc, server, by_type, untyped):
    by_type |= dict.fromkeys(range(11), NOTHING) | {0: untyped, 1: ES, 7: ES | {"Symbol": "OPT"}}
    assert listed(dtc, server) == (["ESZ4", "OPT"], "")


def test_a_type_that_is_not_listed_is_named(dtc, server, by_type):
    by_type |= dict.fromkeys(range(11), NOTHING) | {0: REFUSAL, 1: ES, 2: REFUSAL}
    symbols, err = listed(dtc, server)
    assert (symbols, "no list for stock." in err) == (["ESZ4"], True)


def test_a_server_that_is_only_slow_gives_its_own_list(dtc, server, by_type):
    by_type |= dict.fromkeys(range(11), REFUSAL) | {0: ES}
    answer = server.on[502]
    server.on[502] = lambda client, request: threading.Timer(
        0 if request.get("SecurityType") else 0.2, answer, [client, request]
    ).start()
    assert listed(dtc, server) == (["ESZ4"], "")


@pytest.mark.parametrize("flags", ["--underlying es", "--exchange cme"])
def test_a_listing_suggests_the_spelling(dtc, sim, flags):
    result = dtc(sim, "symbols", "list", *flags.split())
    assert (result.code, f"as {flags.split()[1].upper()}\n" in result.err) == (0, True)


@pytest.mark.parametrize("line", ["buy 1 ESZ4 --limit 4000 -y", "symbols info ESZ4"])
def test_no_definition_names_the_exchange_unless_it_was_given(dtc, broker, line):
    broker.answer(506, REFUSAL)
    broker.answer(504, NOTHING)
    assert "--exchange" in dtc(broker, *line.split()).err
    assert "--exchange" not in dtc(broker, *line.split(), "--exchange", "CME").err


def reset(client):
    linger = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    client.socket.close()


@pytest.mark.parametrize("end", [reset, lambda client: client.hang_up()])
def test_a_hang_up_at_the_encoding_request(dtc, server, end):
    server.on[6] = lambda client, _: end(client)
    result = dtc(server, "logon")
    assert result.code == 3
    assert all(words in result.err for words in ("--tls", "this address", "another --encoding"))


def test_a_program_with_many_open_files(sim, cleanup):
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < hard < 1300:
        pytest.skip("the system allows too few open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 1300), hard))
    cleanup.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
    for _ in range(1100):
        cleanup.callback(os.close, os.open(os.devnull, os.O_RDONLY))
    with dtccli.connect(port=sim.port) as client:
        assert client.quote("ESZ4").bid


def test_a_keyring_with_no_d_bus_is_no_keyring(dtc, server, config, monkeypatch):
    def broken(*_):
        raise RuntimeError("Environment variable DBUS_SESSION_BUS_ADDRESS is unset")

    monkeypatch.setattr("keyring.get_password", broken)
    config.write_bytes(b'[profiles.desk]\nuser = "ann"\n')
    assert dtc(server, "--profile", "desk", "check").code == 0


def test_an_authority_without_key_usage(dtc, start_sim, monkeypatch):
    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name = x509.Name.from_rfc4514_string("CN=home-made")
    years = [datetime(year, 1, 1, tzinfo=UTC) for year in (2000, 2100)]
    root = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, *years)
        .add_extension(x509.BasicConstraints(True, None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
        .public_bytes(pem)
    )
    Path("ca.pem").write_bytes(root)
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    served = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    CA.from_pem(root, secret).issue_cert("127.0.0.1").configure_cert(served)
    as_in_python_3_13 = ssl.create_default_context(cafile="ca.pem")
    as_in_python_3_13.verify_flags |= ssl.VERIFY_X509_STRICT
    monkeypatch.setattr(ssl, "create_default_context", lambda **_: as_in_python_3_13)
    result = dtc(start_sim(tls=served), "logon", "--ca-file", "ca.pem")
    assert (result.code, "keyUsage" in result.err, "--ca-file" in result.err) == (3, True, False)


@pytest.mark.parametrize(("name", "floor"), [("filelock", (3, 29, 5)), ("isal", (1, 9))])
def test_versions_that_lose_data_are_ruled_out(name, floor):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    floors = dict(each.split(";")[0].partition(">=")[::2] for each in project["dependencies"])
    assert tuple(map(int, floors[name].split("."))) >= floor
