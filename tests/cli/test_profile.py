import sys
import tomllib

import pytest

from tests.support.system import is_private
from tests.support.terminal import Terminal

PRINT_PASSWORD = f"\"{sys.executable}\" -c \"print('hunter' + '2')\""


def test_editing_keeps_comments_and_privacy(dtc, config):
    config.write_bytes("# mine\r\n[profiles.old] # keep\r\nport = 1 # why\r\n".encode("utf-16"))
    assert (
        dtc(
            "profile", "add", "desk", "--host", "h", "--read-only", "max_quantity=2.5", "--tls"
        ).code
        == 0
    )
    assert dtc("profile", "set", "old", "port", "2").code == 0
    assert dtc("profile", "set", "desk", "--unset", "tls", "--price-band", "3%").code == 0
    assert dtc("profile", "use", "desk").code == 0
    text = config.read_text("utf-8")
    desk = {"host": "h", "read_only": True, "max_quantity": 2.5, "price_band": 3}
    assert tomllib.loads(text) == {
        "version": 1,
        "default_profile": "desk",
        "profiles": {"old": {"port": 2}, "desk": desk},
    }
    assert all(comment in text for comment in ("# mine", "# keep", "# why"))
    assert is_private(config)
    listed = dtc("profile", "list", "--format", "json").json
    assert [(each["name"], each["default"]) for each in listed] == [
        ("old", False),
        ("desk", True),
        ("demo", False),
    ]
    assert "no default profile" in dtc("profile", "remove", "desk").err


@pytest.mark.parametrize(
    "line",
    [
        "add a",
        "add demo",
        "add ../x",
        "set a readonly=true",
        "set a port=x",
        "set b port=1",
        "use b",
        "remove demo",
        "set demo host=h",
    ],
)
def test_a_refused_edit_changes_nothing(dtc, config, line):
    dtc("profile", "add", "a")
    before = config.read_bytes()
    assert (dtc("profile", *line.split()).code, config.read_bytes()) == (2, before)


def test_a_mistyped_key_can_be_removed(dtc, config):
    config.write_text("[profiles.a]\nreadonly = true\n")
    assert dtc("profile", "list").code == 2
    assert dtc("profile", "set", "a", "--unset", "readonly", "read_only=true").code == 0


def test_show_gives_sources_and_no_secret(dtc, monkeypatch):
    dtc("profile", "add", "a", "--port", "5", "--password-command", "echo hunter2")
    monkeypatch.setenv("DTC_USER", "ann")
    monkeypatch.setenv("DTC_PASSWORD", "hunter2")
    result = dtc("profile", "show", "a", "--account", "X", "--format", "json")
    sources = {row["setting"]: row["source"] for row in result.json}
    assert [sources[key] for key in ("port", "user", "account", "host")] == [
        "profile a",
        "DTC_USER",
        "--account",
        "default",
    ]
    assert "hunter2" not in result.out + result.err


def test_after_use_demo_the_plain_commands_run(dtc):
    dtc("profile", "use", "demo")
    assert dtc("profile", "list", "--format", "json").json[0] == {
        "name": "demo",
        "default": True,
        "server": "demo",
        "account": None,
        "read_only": False,
    }
    for line in ("quote ESZ4 --count 1", "history --interval 1m --out bars.parquet", "shell"):
        assert dtc(*line.split()).code == 0


def test_a_stored_password_goes_only_to_its_own_host(dtc, server, monkeypatch):
    for name, host in (("here", "127.0.0.1"), ("there", "desk.example")):
        dtc(server, "profile", "add", name, "--host", host, "--password-command", PRINT_PASSWORD)
    dtc("logon", "--profile", "here")
    assert "not sent to 127.0.0.1" in dtc("logon", "--profile", "there", "--host", "127.0.0.1").err
    monkeypatch.setenv("DTC_HOST", "127.0.0.1")
    dtc("logon", "--profile", "there")
    assert [logon["Password"] for logon in server.got(1)] == ["hunter2", "", ""]


def test_the_keyring_too(dtc, server, monkeypatch):
    vault = {}
    monkeypatch.setattr(
        "keyring.set_password", lambda service, key, secret: vault.update({key: secret})
    )
    monkeypatch.setattr("keyring.get_password", lambda service, key: vault.get(key))
    monkeypatch.setattr("dtccli.cli.app.App.ask_password", lambda _: "hunter2")
    for name, host in (("here", "127.0.0.1"), ("there", "desk.example")):
        dtc(server, "profile", "add", name, "--host", host, "--user", "ann")
        assert dtc("profile", "password", name).code == 0
        dtc("logon", "--profile", name, "--host", "127.0.0.1")
    assert [logon["Password"] for logon in server.got(1)] == ["hunter2", ""]


def test_a_terminal_is_asked_for_the_password(server):
    with Terminal("--port", server.port, "--user", "ann", "logon") as terminal:
        terminal.wait_for("Password for ann")
        terminal.send("hunter2\r")
        assert terminal.exit_code() == 0
    assert (server.got(1)[0]["Password"], b"hunter2" in terminal.raw) == ("hunter2", False)
