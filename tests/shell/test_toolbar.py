"""The line under the prompt."""

from types import SimpleNamespace

import pytest

import dtccli
from dtccli.shell.monitor import Monitor
from dtccli.shell.toolbar import toolbar
from tests.support.book import Book
from tests.support.results import wait_until


@pytest.mark.usefixtures("long_lag")
def test_it_is_not_flat_while_the_position_trails_a_fill(broker, cleanup):
    book = Book(broker)
    book._show = lambda *position: None
    client = cleanup.enter_context(dtccli.connect(port=broker.port))
    services = client._services
    session = SimpleNamespace(
        services=services,
        settings=services.settings,
        trails=SimpleNamespace(running=[], is_moving=lambda order: False),
        is_sending=False,
    )
    monitor = cleanup.enter_context(Monitor(session))

    def line():
        return toolbar(session, monitor)[0][1]

    wait_until(lambda: "flat" in line())
    client.buy(1, "ESZ4", limit=5890)
    book.fill("1")
    wait_until(lambda: "position changing" in line())
