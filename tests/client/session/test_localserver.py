"""`server_command`, with the scripted server as the program."""

import os
import socket
import sys
from pathlib import Path

import pytest

import dtccli
from dtccli.client.session import localserver
from tests.support.results import finish, start_process, wait_until
from tests.support.system import SIGTERM, WINDOWS, send_signal

PROGRAM = """
import os, signal, socket, subprocess, sys, time
mode, port = sys.argv[1], int(sys.argv[-1].removeprefix("/Port:"))
if mode == "wrapper":
    sys.exit(subprocess.call([sys.executable, __file__, "serve", sys.argv[-1]]))
with open("ports", "a") as file:
    print(port, file=file)
print("noise " * 20000, "licence expired for " + os.environ.get("DTC_PASSWORD", "you"), sep="\\n")
if mode == "exit":
    sys.exit(9)
if mode == "deaf":
    time.sleep(100)
if mode == "stubborn":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
listener = socket.create_server(("127.0.0.1", port))
listener.settimeout(100)
while True:
    sock = listener.accept()[0]
    if sock.recv(999):
        if mode == "crash":
            os._exit(7)
        sock.sendall(b'{"Type":2,"Result":1,"ServerName":"local"}\\0')
        open("logged-on", "w").close()
        while sock.recv(999):
            pass
    sock.close()
    if mode == "once":
        break
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    (script := tmp_path / "my server.py").write_text(PROGRAM, "utf-8")
    monkeypatch.setenv("DTC_ENCODING", "json")
    monkeypatch.setenv("DTC_NO_NEGOTIATE", "1")
    return lambda mode: monkeypatch.setenv(
        "DTC_SERVER_COMMAND", f'{sys.executable} "{script}" {mode}'
    )


def ports_given():
    return [int(line) for line in Path("ports").read_text("ascii").split()]


def is_gone():
    with socket.socket() as probe:
        probe.settimeout(0.5)
        return probe.connect_ex(("127.0.0.1", ports_given()[-1])) != 0


@pytest.mark.parametrize("mode", ["wrapper", "once", "stubborn"])
def test_it_runs_for_the_command(dtc, program, mode, monkeypatch):
    if mode == "once" and not localserver.FreePort("127.0.0.1", 0).is_listed:
        pytest.skip("this system does not list its listening ports")
    monkeypatch.setattr("dtccli.client.session.localserver.GRACE", 0.3)
    program(mode)
    result = dtc("logon", "--json")
    assert (result.json["address"], result.err) == (f"127.0.0.1:{ports_given()[0]}", "")
    wait_until(is_gone)


def test_without_a_table_of_ports(dtc, program, monkeypatch):
    monkeypatch.setattr(localserver, "_listening_ports", set)
    program("serve")
    assert dtc("logon").code == 0


def test_the_name_lasts_and_only_a_connection_starts_it(dtc, program):
    program("serve")
    name = dtc("halt").err.split()[0]
    for words in (["--help"], ["logon", "--help"], ["profile", "show"], ["journal"]):
        assert dtc(*words).code == 0
    assert name.startswith("local:") and not Path("ports").exists()
    with dtccli.connect() as client:
        assert name in repr(client)
        client.resume()
    assert is_gone() and "was not halted" in dtc("resume").err


def test_a_port_that_is_set(dtc, program, server):
    program("serve")
    busy = dtc(server, "logon")
    assert busy.code == 3 and "cannot start server_command" in busy.err and not server.received
    port = localserver.FreePort("127.0.0.1", 0).number
    assert dtc("logon", "--port", port).code == 0 and ports_given() == [port]


@pytest.mark.parametrize(
    ("mode", "said"),
    [
        ("exit", "exited with code 9 before it listened"),
        ("deaf", "did not listen on port"),
        ("crash", "exited with code 7"),
    ],
)
def test_its_last_words(dtc, program, mode, said, monkeypatch):
    monkeypatch.setenv("DTC_PASSWORD", "hunter2")
    program(mode)
    result = dtc("logon", "--timeout", 3 if mode == "deaf" else 30)
    assert result.code == 3 and said in result.err and len(result.err) < 1000
    assert "licence expired for ********" in result.err


def test_a_data_profile_starts_its_own_without_our_password(dtc, program, sim, monkeypatch):
    program("exit")
    dtc("profile", "add", "feed", "--server-command", os.environ["DTC_SERVER_COMMAND"])
    monkeypatch.delenv("DTC_SERVER_COMMAND")
    monkeypatch.setenv("DTC_DATA_PROFILE", "feed")
    monkeypatch.setenv("DTC_PASSWORD", "hunter2")
    assert dtc(sim, "positions").code == 0 and not Path("ports").exists()
    assert "licence expired for you" in dtc(sim, "quote", "ESZ4", "--once").err


@pytest.mark.parametrize("name", ["SIGINT", SIGTERM, "SIGKILL"])
def test_it_ends_however_dtc_does(program, name):
    program("wrapper")
    process = start_process("quote", "ESZ4", "--timeout", 60)
    try:
        wait_until(Path("logged-on").exists)
        send_signal(process, name)
    finally:
        finish(process)
    wait_until(is_gone)


@pytest.mark.skipif(WINDOWS, reason="Windows has no execute bit")
def test_a_file_that_cannot_run(dtc, monkeypatch):
    Path("bridge").touch(0o644)
    monkeypatch.setenv("DTC_SERVER_COMMAND", "./bridge")
    result = dtc("logon")
    assert result.code == 2 and "cannot run ./bridge: Permission denied" in result.err
