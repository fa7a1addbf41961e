import pytest

from dtccli.conform.parameters import Waits
from tests.support.faulty.lockstep import open_in_lockstep
from tests.support.faulty.server import faulty


@pytest.fixture(autouse=True)
def lockstep(monkeypatch):
    monkeypatch.setattr("dtccli.conform.probe.open_transport", open_in_lockstep)


@pytest.fixture
def start(cleanup):
    return lambda fault=None, **options: cleanup.enter_context(faulty(fault, **options))


@pytest.fixture
def conform(dtc, monkeypatch):
    """Run `dtc conform`. A test that needs the market to move gives a `watch` that is long."""

    def run(server, *more, form="json", watch=0.05):
        def within(timeout, download):
            return Waits(timeout, settle=0.01, watch=watch, quiet=0.01, download=download)

        monkeypatch.setattr(Waits, "within", within)
        return dtc(server, "--heartbeat", 1, "--format", form, "conform", *more)

    return run
