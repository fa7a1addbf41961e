import pytest

from tests.support.faulty.server import faulty


@pytest.fixture
def start(cleanup):
    return lambda fault=None, **options: cleanup.enter_context(faulty(fault, **options))


@pytest.fixture
def conform(dtc, monkeypatch):
    """With short looks at live data, and the usual patience for answers."""
    from dtccli.conform.parameters import Waits

    def within(timeout):
        return Waits(timeout, 0.02, min(timeout, 0.4))

    monkeypatch.setattr(Waits, "within", within)

    def run(server, *more, form="json"):
        return dtc(server, "--heartbeat", 1, "--format", form, "conform", *more)

    return run
