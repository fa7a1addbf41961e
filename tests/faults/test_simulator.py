"""The simulator against clients that misbehave."""

import contextlib
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtccli
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.sim import definitions, peer
from dtccli.sim.trading import broker
from tests.support.results import wait_until
from tests.support.strategies import damaged, messages

REQUESTS = messages(
    *broker.REQUESTS,
    *definitions.REQUESTS,
    m.MarketDataRequest,
    m.MarketDepthRequest,
    m.HistoricalPriceDataRequest,
    m.EncodingRequest,
)


def plausible(request):
    """With a real symbol and account, a wild request gets further."""
    for name, value in {"Symbol": "ESZ4", "TradeAccount": "Sim1", "ServerOrderID": "1001"}.items():
        if hasattr(request, name):
            setattr(request, name, value)
    return request


@pytest.mark.timeout(900)
@given(data=st.data(), encoding=st.sampled_from(Encoding))
def test_it_survives_any_client(sim, caplog, data, encoding):
    requests = data.draw(st.lists(REQUESTS | REQUESTS.map(plausible), max_size=4))
    stream = b"".join(
        encode(each, encoding) for each in [m.LogonRequest(ClientName="x"), *requests]
    )
    stream = data.draw(damaged(st.just(stream)) | st.just(stream) | st.just(b"GET " + stream))
    with (
        socket.create_connection(("127.0.0.1", sim.port), 20) as client,
        contextlib.suppress(ConnectionError),
    ):
        client.sendall(stream)
        client.shutdown(socket.SHUT_WR)
        client.recv(65536)
    with dtccli.connect(port=sim.port) as good:
        assert good.balances()
    assert (
        sim.failure,
        [record.getMessage() for record in caplog.records if record.name == "asyncio"],
    ) == (None, [])


@pytest.mark.parametrize(
    "request_", [m.MarketDepthRequest(1, 1, "ESZ4"), m.HistoricalPriceDataRequest(1, "ESZ4")]
)
def test_a_client_that_stops_reading_holds_up_no_other(start_sim, monkeypatch, request_):
    monkeypatch.setattr(peer, "MAX_UNSENT", 200_000)
    sim = start_sim()
    with socket.create_connection(("127.0.0.1", sim.port), 20) as deaf:
        deaf.sendall(
            encode(m.LogonRequest(), Encoding.BINARY) + encode(request_, Encoding.BINARY) * 3000
        )
        with dtccli.connect(port=sim.port) as good:
            assert good.buy(1, "ESZ4", market=True).status == "filled"
            assert good.history("ESZ4", days=2).num_rows >= 1440
        if isinstance(request_, m.MarketDepthRequest):
            wait_until(lambda: not sim.services.sessions, 60)
