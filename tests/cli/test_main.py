import re

import pyarrow.parquet as pq
import pytest

from tests.support.results import ENCODINGS, finish, start_process


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_main_job_in_each_encoding(dtc, sim, encoding):
    quotes = dtc(sim, "--encoding", encoding, "quote", "ESZ4", "--count", "2").lines
    assert len(quotes) == 2
    assert 5700 < quotes[0]["bid"] == quotes[0]["ask"] - 0.25 < 6100
    range_flags = ["--start", "2024-11-01", "--days", "1"]
    assert (
        dtc(
            "history", "ESZ4", *range_flags, "--out", "bars.parquet", sim, "--encoding", encoding
        ).code
        == 0
    )
    assert dtc("--demo", "history", *range_flags, "--out", "demo.parquet").code == 0
    assert pq.read_table("bars.parquet").num_rows == 1440
    assert pq.read_table("bars.parquet").equals(pq.read_table("demo.parquet"))


def test_the_demo_is_labelled_and_has_a_default_symbol_and_range(dtc):
    result = dtc("--demo", "history", "--interval", "1m", "--out", "bars.parquet")
    assert "demo" in result.err and "newest 30 days" in result.err
    assert pq.read_table("bars.parquet").num_rows in (43_200, 43_201)
    assert pq.read_schema("bars.parquet").metadata[b"dtc.demo"] == b"true"


def test_all_encodings(dtc, sim, server):
    trials = dtc(sim, "logon", "--all-encodings", "--format", "json").json
    assert [trial["encoding"] for trial in trials] == ENCODINGS
    assert dtc(server, "logon", "--all-encodings").out.count("the server chose another") == 4


def test_the_simulator_prints_its_address_and_checks_the_password(dtc, monkeypatch):
    monkeypatch.setenv("DTC_PASSWORD", "right")
    process = start_process("sim", "--port", "0", "--user", "ann")
    try:
        port = re.search(rb"127\.0\.0\.1:(\d+)", process.stdout.readline())[1].decode()
        assert dtc("logon", "--port", port, "--user", "ann").code == 0
        monkeypatch.setenv("DTC_PASSWORD", "wrong")
        assert dtc("logon", "--port", port, "--user", "ann").code == 4
    finally:
        process.terminate()
        finish(process)


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("qoute", "Did you mean quote"),
        ("quote --port x ESZ4", "--port"),
        ("--demo quote --nope", "--help"),
    ],
)
def test_a_usage_error_is_one_line(dtc, words, hint):
    result = dtc(*words.split())
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert hint in result.err


def test_a_closed_pipe_is_silent(sim):
    process = start_process("--port", sim.port, "quote", "ESZ4")
    process.stdout.readline()
    process.stdout.close()
    assert (process.wait(30), process.stderr.read()) == (0, b"")
    process.stderr.close()
