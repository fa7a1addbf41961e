import logging

import pytest

import dtccli


def test_every_exported_name_loads():
    assert [getattr(dtccli, name).__name__ for name in dtccli.__all__] == dtccli.__all__


def test_a_session(sim):
    with dtccli.connect(port=sim.port, max_quantity=2) as dtc:
        assert dtc.save_history("ESZ4", "1h", "bars.csv", start="2024-11-01", days=1).rows == 24
        dtc.sell(2, "NQZ4", market=True)
        with pytest.raises(dtccli.OrderNotSent):
            dtc.buy(3, "ESZ4", market=True)
        assert [(each.symbol, each.quantity) for each in dtc.flatten_all()] == [("NQZ4", 0)]
    with pytest.raises(dtccli.LinkError):
        dtc.orders()


def test_a_misspelt_keyword_is_never_ignored(sim):
    with pytest.raises(dtccli.InvalidInput, match="read_only"):
        dtccli.connect(port=sim.port, readonly=True)
    with dtccli.connect(port=sim.port) as dtc:
        order = dtc.buy(1, "ESZ4", limit=5000)
        for call in (
            lambda: dtc.buy(1, "ESZ4", market=True, stoploss=1),
            lambda: dtc.modify(order.id, quantity=2, limt=1),
            lambda: dtc.history("ESZ4", strat="2024-11-01"),
            lambda: dtc.flatten(None),
        ):
            with pytest.raises(TypeError):
                call()


def test_notices_go_to_the_logger(server, caplog):
    server.answer(1, {"Type": 700, "UserMessage": "hello"}, server.logon)
    with dtccli.connect(port=server.port):
        assert caplog.record_tuples == [("dtccli", logging.WARNING, "server message: hello")]
