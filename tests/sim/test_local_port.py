"""`dtc sim /Port:N`."""

import sys

import pytest


def test_it_serves_as_a_local_server_with_history(dtc, monkeypatch):
    monkeypatch.setenv("DTC_SERVER_COMMAND", f"{sys.executable} -m dtccli sim --port 0")
    span = "--interval 1m --start 2024-11-01 --end 2024-11-01T00:10 --format csv --timeout 60"
    assert len(dtc("history", "ESZ4", *span.split()).csv) == 10


@pytest.mark.parametrize("word", ["/Port:", "/Port:70000", "12000"])
def test_a_bad_port(dtc, word):
    result = dtc("sim", "--port", 0, word)
    assert result.code == 2 and "/Port:N" in result.err
