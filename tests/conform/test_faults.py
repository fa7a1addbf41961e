"""Every case finds its fault."""

from decimal import Decimal

import pytest

from dtccli.client.services import Services
from dtccli.config.settings import Settings
from dtccli.conform import runner
from dtccli.conform.parameters import Waits
from dtccli.conform.server import ServerUnderTest
from dtccli.conform.trial import Trial
from tests.support.clock import MIDDAY
from tests.support.faulty.server import faulty
from tests.support.faulty.table import FAULTS

pytestmark = pytest.mark.clock(MIDDAY)  # the test order is a day order
CASES = {case.id: case for case in runner.CASES}


def result_of(name, fault, waits):
    with faulty(fault) as server:
        given = {"symbol": "ESZ4", "heartbeat": 1, "timeout": waits.answer, **fault.settings}
        settings = Settings(port=server.port, **given)
        with Services(settings, print) as services:
            trial = Trial(services, "ESZ4", Decimal(1), print)
            run = runner.run(ServerUnderTest(settings, waits, print, trial), runner.select([name]))
    return next(each for each in run.results if each.id == name)


def test_no_case_lacks_a_fault():
    assert sorted(FAULTS) == sorted(case.id for case in runner.CASES)
    assert len(CASES) >= 80


@pytest.mark.parametrize("name", FAULTS)
def test_the_case_finds_its_fault(name):
    fault = FAULTS[name]
    # These cases stop watching at the first answer, so they can allow for a slow machine.
    watch = 10 if "advertised" in CASES[name].rule else 0.5
    if "Unsubscribing" in CASES[name].rule:  # it must see live data before and after
        watch = 4
    waits = Waits(answer=1 if fault.is_silence else 10, settle=0.02, watch=watch)
    result = result_of(name, fault, waits)
    print(result.got)
    assert result.status == CASES[name].if_broken
    assert fault.is_silence or "within" not in result.got
