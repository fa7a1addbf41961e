"""Every case finds its fault, and with CONFORM_FAULTS=all a second, subtler fault too."""

import os
from decimal import Decimal

import pytest

from dtccli.client.services import Services
from dtccli.config.settings import Settings
from dtccli.conform import runner
from dtccli.conform.case import Stage
from dtccli.conform.parameters import Waits
from dtccli.conform.server import ServerUnderTest
from dtccli.conform.trial import Trial
from tests.support.clock import MIDDAY
from tests.support.faulty.server import faulty
from tests.support.faulty.subtle import SUBTLE_FAULTS
from tests.support.faulty.table import FAULTS

pytestmark = pytest.mark.clock(MIDDAY)  # the test order is a day order
CASES = {case.id: case for case in runner.CASES}
# These faults are what Sierra Chart is documented to do. No other may be excused as known.
AS_SIERRA_CHART = {
    *("symbols.11", "market_data.18", "history.27", "accounts.20"),
    *("orders.22", "orders.28", "orders.31"),
}
SUBTLY_AS_SIERRA_CHART = {"history.27", "accounts.20", "orders.24", "orders.31"}


def waits_for(case, fault):
    """The probe runs in lockstep with the server, but the order path waits in real seconds."""
    answer = 10
    if fault.is_silence:
        answer = 1 if case.stage is Stage.TRADE else 0.05
    return Waits(answer, settle=0.01, watch=0.02, quiet=0.01, download=answer)


def result_of(name, fault):
    waits = waits_for(CASES[name], fault)
    with faulty(fault) as server:
        given = {
            "symbol": "ESZ4",
            "heartbeat": 1,
            "timeout": max(waits.answer, 1),
            **fault.settings,
        }
        settings = Settings(port=server.port, **given)
        with Services(settings, print) as services:
            trial = Trial(services, "ESZ4", Decimal(1), print)
            run = runner.run(ServerUnderTest(settings, waits, print, trial), runner.select([name]))
    return next(each for each in run.results if each.id == name)


def test_no_case_lacks_a_fault():
    assert sorted(FAULTS) == sorted(SUBTLE_FAULTS) == sorted(case.id for case in runner.CASES)
    assert len(CASES) >= 80


def check_is_found(name, fault):
    result = result_of(name, fault)
    print(result.got)
    assert result.status == CASES[name].if_broken
    assert fault.is_silence or "within" not in result.got
    return result


@pytest.mark.parametrize("name", FAULTS)
def test_the_case_finds_its_fault(name):
    result = check_is_found(name, FAULTS[name])
    assert (result.cause == "known") == (name in AS_SIERRA_CHART)


# Without the flag, a few of the cases that once missed their subtler fault stand for all.
SAMPLE = ["framing.3", "market_data.17", "history.15", "history.19", "accounts.8"]


@pytest.mark.parametrize("name", SUBTLE_FAULTS if os.environ.get("CONFORM_FAULTS") else SAMPLE)
def test_the_case_finds_a_subtler_fault(name):
    result = check_is_found(name, SUBTLE_FAULTS[name])
    assert (result.cause == "known") == (name in SUBTLY_AS_SIERRA_CHART)
