import re
import time
from datetime import timedelta
from pathlib import Path

import pytest

from dtccli import clock
from tests.support.broker import sent
from tests.support.results import finish, start_process
from tests.support.scripted import SNAPSHOT

LINE = r"DTC (OK|WARNING|CRITICAL|UNKNOWN): [^|\n]+ \| ([\w.-]+=-?[\d.]+s?(;[\d.]*)* ?)+\n"


def test_every_probe_passes_against_the_simulator(dtc, sim):
    probes = "--symbol ESZ4 --symbol BTC/USD --max-age 30 --depth --history --trading "
    probes += "--max-skew 5 --require history"
    result = dtc(sim, "check", *probes.split(), "-w", "50", "-c", "60")
    assert (result.code, result.err) == (0, "")
    assert re.fullmatch(LINE, result.out)
    for datum in (
        "s;50;60;0",
        "logon=",
        "quote_age_BTC_USD=",
        "history_bars_ESZ4=",
        "accounts=1",
        "clock_skew=",
    ):
        assert datum in result.out


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("-w 0.00001", 1, "over 1e-05 s"),
        ("-w 0.00001 -c 0.00002", 2, "over 2e-05 s"),
        ("--symbol ESZ4 --max-age 60", 2, "old, over 60 s"),
        ("--require multiple_positions", 2, "lacks"),
        ("--trading --account B", 2, "no account B"),
        ("--max-skew 60", 1, "clock is off by -"),
        ("--trading --symbol ESZ4", 0, "accounts: 1"),
    ],
)
def test_findings(dtc, broker, flags, code, words):
    broker.answer(101, SNAPSHOT | {"BidAskDateTime": 1587762000})
    broker.answer(3, {"Type": 3, "CurrentDateTime": 1587762000})
    result = dtc(broker, "check", *flags.split())
    assert (result.code, sent(broker)) == (code, [])
    assert words in result.out


def test_down_or_refusing_is_critical_and_the_file_says_so(dtc, server, closed_port):
    server.logon["Result"] = 2
    assert dtc(server, "check", "--format", "json").json["status"] == "CRITICAL"
    result = dtc(
        "--format",
        "prometheus",
        "check",
        "--port",
        closed_port,
        "--out",
        "dtc.prom",
        "--label",
        "desk=a",
    )
    assert result.code == 2
    assert 'dtc_probe_success{desk="a"} 0\n' in Path("dtc.prom").read_text("utf-8")


def test_prometheus_has_a_duration_for_each_phase(dtc, sim):
    text = dtc(sim, "check", "--format", "prometheus").out
    assert "\ndtc_probe_success 1\n" in text
    assert re.findall(r'phase="(\w+)"', text) == ["connect", "negotiate", "logon"]


@pytest.mark.parametrize(
    "line",
    [
        "--bogus check",
        "--port check",
        "--encoding morse check",
        "--profile nope check",
        "check --bogus",
        "check extra",
        "check -w soon",
        "check --timeout 0",
        "check --require magic",
        "check --format csv",
        "check --depth",
        "check --cert-days 30",
        "check --ca-file missing.pem",
        "check --out .",
    ],
)
def test_any_mistake_is_unknown(dtc, server, line, monkeypatch):
    monkeypatch.setenv("DTC_PORT", str(server.port))
    result = dtc(*line.split())
    assert result.code == 3
    assert re.fullmatch(LINE, result.out)


def test_a_mistake_also_replaces_the_file(dtc, sim, config):
    flags = [sim, "check", "--format=prometheus", "--out", "dtc.prom"]
    dtc(*flags)
    config.write_text("[oops")
    assert dtc(*flags).code == 3
    assert "dtc_probe_success 0" in Path("dtc.prom").read_text("utf-8")


def test_a_crash_is_unknown(sim, monkeypatch):
    from dtccli.cli.app import App
    from dtccli.cli.main import run

    monkeypatch.setattr("dtccli.client.health._HealthCheck._log_on", lambda *_: 1 / 0)
    assert run(["check", "--port", str(sim.port)], App()) == 3


def test_another_commands_mistake_is_still_2(dtc):
    assert dtc("--profile", "check", "logon", "--bogus").code == 2


def test_the_timeout_bounds_the_whole_check_and_it_never_prompts(server):
    def drip(client, _):
        for byte in b'{"Type":700,"UserMessage":"' + b"z" * 10_000:
            client.send(bytes([byte]))
            time.sleep(0.05)

    server.on[506] = drip
    symbols = [word for n in range(300) for word in ("--symbol", f"S{n}")]
    result = finish(
        start_process("check", "--port", server.port, "--timeout", "1", "--user", "ann", *symbols)
    )
    assert result.code == 2
    assert "timed out after 1 s" in result.out


@pytest.mark.clock("2200-01-01T00:00:00Z")  # OpenSSL goes by the real date, which must be earlier
@pytest.mark.parametrize("trust", [["--ca-file", "ca.pem"], ["--insecure"]])
def test_days_left_on_the_certificate(dtc, secure, trust):
    soon = secure(not_after=clock.now() + timedelta(days=10, hours=1))
    codes = [
        dtc(soon, "check", *trust, "--cert-days", days).code for days in ("9", "30,7", "30,14")
    ]
    assert codes == [0, 1, 2]
    assert "certificate_days_left=10.0" in dtc(soon, "check", *trust).out
