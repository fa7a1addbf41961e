"""The check, as monitoring systems expect a plugin to behave."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path

import pytest

from dtccli import __version__


def test_the_standard_options(dtc, server):
    result = dtc("check", "-H", "127.0.0.1", "-p", server.port, "-t", "5")
    assert (result.code, f"127.0.0.1:{server.port}" in result.out) == (0, True)
    del server.on[1]
    assert "0.1 s" in dtc("check", "--hostname", "127.0.0.1", "-p", server.port, "-t", "0.1").out
    assert dtc("check", "-V")[:2] == (0, f"dtc {__version__}\n".encode())


def test_each_v_says_more(dtc, server):
    plain, one, two, three = (
        dtc(server, "check", "--require", "multiple_positions", *["-v"] * n) for n in range(4)
    )
    assert ["scripted" in each.out for each in (plain, one)] == [False, True]
    assert (one.out.count("\n"), "\nlogon took " in two.out, two.out.count("|")) == (1, True, 1)
    assert ["LogonRequest" in each.err for each in (two, three)] == [False, True]


@pytest.mark.parametrize(
    ("typed", "code", "shown"),
    [
        ("50", 0, "50"),
        ("2m", 0, "120"),
        ("0:50", 0, "50"),
        ("~:50", 0, "~:50"),
        ("40:50", 1, "40:50"),
        ("40:", 1, "40:"),
        ("0:", 0, "0:"),
        ("@0:50", 1, "@50"),
        ("@40:50", 0, "@40:50"),
        ("5:1", 3, ""),
        (":", 3, ""),
        ("1:2:3", 3, ""),
    ],
)
def test_ranges(dtc, server, typed, code, shown):
    result = dtc(server, "check", "-w", typed)
    assert (result.code, f"s;{shown};;0" in result.out) == (code, True)


def test_the_extension_picks_the_format_unless_one_is_given(dtc, server):
    for flags in ("a.prom", "b.prom --bogus", "c.json", "d.prom --format nagios"):
        dtc(server, "check", "--out", *flags.split())
    a, b, c, d = (path.read_text("utf-8") for path in sorted(Path().iterdir()))
    assert "\ndtc_probe_success 1\n" in a and "\ndtc_probe_success 0\n" in b
    assert (json.loads(c)["status"], d[:6]) == ("OK", "DTC OK")


def test_the_expiry_in_base_units(dtc, secure):
    sim = secure(not_after=datetime(2100, 1, 1, tzinfo=UTC))
    text = dtc(sim, "check", "--ca-file", "ca.pem", "--format", "prometheus").out
    assert "\ndtc_certificate_expiry_timestamp_seconds 4102444800\n" in text
    assert re.search(r"\ndtc_certificate_days_left \d", text)
