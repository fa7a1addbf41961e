from tests.support.scripted import ES


def test_discovery(dtc, sim):
    def listed(key, *words):
        return {row[key] for row in dtc(sim, "symbols", *words, "--format", "json").json}

    assert (
        listed("underlying", "search", "crude") == listed("underlying", "search", "CLZ") == {"CL"}
    )
    assert listed("underlying", "list", "--exchange", "CME") == {"ES", "MES", "NQ"}
    assert "ZNZ4" in listed("symbol", "list", "--underlying", "ZN")
    assert listed("symbol", "list", "--underlying", "AAPL") == {"AAPL"}
    assert listed("underlying", "underlyings", "--type", "forex") == {"EURUSD", "BTCUSD"}
    assert "NYMEX" in listed("exchange", "exchanges")
    assert listed("symbol", "search", "nothing at all") == set()


def test_info_recovers_the_intended_decimals(dtc, server):
    for version in (507, 510):
        server.answer(506, ES | {"Type": version, "MinPriceIncrement": 9.999999747378752e-05})
        info = dtc(server, "symbols", "info", "ESZ4", "--format", "json").json
        assert (info["tick_size"], info["price_multiplier"]) == (0.0001, 0.01)


def test_info_on_an_unknown_symbol(dtc, sim):
    result = dtc(sim, "symbols", "info", "ES")
    assert result.code == 5
    assert "lists ESZ4" in result.err
