import pytest

from dtccli.config.resolve import resolve_settings
from dtccli.errors import InvalidInput

PROFILES = """
default_profile = "desk"
[profiles.desk]
host = "desk.example"
port = 1000
user = "ann"
"""


def test_flag_then_variable_then_profile_then_default(config, monkeypatch):
    config.write_text(PROFILES)
    monkeypatch.setenv("DTC_PORT", "2000")
    monkeypatch.setenv("DTC_USER", "bob")
    settings = resolve_settings({"user": "cy"})
    assert (settings.user, settings.port, settings.host, settings.timeout) == (
        "cy",
        2000,
        "desk.example",
        10,
    )
    assert settings.sources == {"user": "--user", "port": "DTC_PORT", "host": "profile desk"}


@pytest.mark.parametrize(
    ("flags", "port"),
    [({}, 11098), ({"tls": True}, 11097), ({"port": 5}, 5), ({"history_port": 6}, 6)],
)
def test_history_port(flags, port):
    assert resolve_settings(flags).effective_history_port == port


def test_the_demo_never_answers_for_a_named_server(config, monkeypatch):
    config.write_text('default_profile = "demo"')
    assert resolve_settings({}).symbol == "ESZ4"
    assert not resolve_settings({"port": 5}).demo
    with pytest.raises(InvalidInput, match="takes no --port"):
        resolve_settings({"demo": True, "port": 5})
    monkeypatch.setenv("DTC_HOST", "desk.example")
    assert not resolve_settings({}).demo
    assert resolve_settings({"demo": True}).host == "127.0.0.1"


def test_certificate_options_imply_tls():
    assert resolve_settings({"ca_file": "ca.pem"}).tls


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[profiles.a]\nreadonly = true", "Did you mean read_only"),
        ("[profiles.a]\nmax_quantty = 1", "Did you mean max_quantity"),
        ("[profiles.a]\nread_only = 'perhaps'", "true or false"),
        ("[profiles.a]\nmax_quantity = nan", "above 0"),
        ("[profiles.a]\nport = true", "whole number"),
        ("[profiles.a]\npassword = 'hunter2'", "password_command"),
        ("read_only = true", r"under \[profiles.NAME\]"),
        ("[profile.a]", "Did you mean profiles"),
        ("version = 2", "Upgrade"),
        ('[profiles.a]\nca_file = "C:\\Users\\ca.pem"', "single quotes"),
        ("default_profile = 'gone'", "no profile named gone"),
    ],
)
def test_a_bad_file_is_refused(config, text, words):
    config.write_text(text)
    with pytest.raises(InvalidInput, match=words) as error:
        resolve_settings({})
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_a_file_saved_by_notepad_reads_the_same(config, encoding):
    config.write_bytes(PROFILES.replace("\n", "\r\n").encode(encoding))
    assert resolve_settings({}).host == "desk.example"


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("DTC_TIMEOUT", "-1")
    with pytest.raises(InvalidInput, match="DTC_TIMEOUT"):
        resolve_settings({})
