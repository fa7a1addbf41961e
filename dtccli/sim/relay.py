"""Relay mode, served as the requests that the client would otherwise make.

They pass the quirks like any others, so what the server refuses, it does not relay either.
"""

from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction
from dtccli.protocol.fields import Message
from dtccli.sim.source import Source
from dtccli.sim.synthetic import Synthetic

TRACKED = ("ESZ4", "NQZ4", "CLZ4", "ZNZ4", "EURUSD")
"""Of the synthetic market, which lists far more. A replay relays all that it has."""


def implied_requests(source: Source) -> list[Message]:
    contracts = source.listed()
    if isinstance(source, Synthetic):
        contracts = [contract for symbol in TRACKED if (contract := source.contract(symbol))]
    requests: list[Message] = []
    for number, contract in enumerate(contracts, 1):
        name = contract.symbol, contract.product.exchange
        requests += [
            m.SecurityDefinitionForSymbolRequest(number, *name),
            m.MarketDataRequest(RequestAction.SUBSCRIBE, number, *name),
            m.MarketDepthRequest(RequestAction.SUBSCRIBE, number, *name),
        ]
    return requests
