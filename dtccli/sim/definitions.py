"""Answers requests about symbols: definitions, searches and the list of exchanges."""

from collections.abc import Sequence
from typing import get_args

from dtccli.protocol import messages as m
from dtccli.protocol.enums import SearchType, SecurityType
from dtccli.protocol.fields import Message
from dtccli.sim.catalog import SimContract
from dtccli.sim.source import MarketSource

_Search = (
    m.SymbolsForExchangeRequest
    | m.UnderlyingSymbolsForExchangeRequest
    | m.SymbolsForUnderlyingRequest
    | m.SymbolSearchRequest
)
Request = m.ExchangeListRequest | m.SecurityDefinitionForSymbolRequest | _Search
REQUESTS: tuple[type[Request], ...] = get_args(Request)


def answer(request: Request, source: MarketSource) -> Sequence[Message]:
    """Return the replies to a request. Where nothing is found, one blank reply says so."""
    request_id = request.RequestID
    if isinstance(request, m.ExchangeListRequest):
        exchanges = [
            m.ExchangeListResponse(request_id, Exchange=name, Description=description)
            for name, description in source.exchanges.items()
        ]
        return _with_final_mark(exchanges or [m.ExchangeListResponse(request_id)])
    if isinstance(request, m.SymbolSearchRequest) and not request.SearchText:
        return [m.SecurityDefinitionReject(request_id, "The search text is empty")]
    contracts = _matching(request, source)
    if isinstance(request, m.UnderlyingSymbolsForExchangeRequest):
        found = _underlyings(contracts, request_id)
    else:
        found = [contract.definition(request_id) for contract in contracts]
    return _with_final_mark(found or [m.SecurityDefinitionResponse(request_id)])


def _underlyings(
    contracts: list[SimContract], request_id: int
) -> list[m.SecurityDefinitionResponse]:
    """Return one definition for each product, with nothing in it that names a month."""
    by_underlying = {}
    for contract in contracts:
        definition = contract.definition(request_id)
        definition.Symbol = ""
        definition.ExchangeSymbol = ""
        definition.Description = contract.product.description
        by_underlying[definition.UnderlyingSymbol] = definition
    return list(by_underlying.values())


def _with_final_mark(
    replies: Sequence[m.ExchangeListResponse | m.SecurityDefinitionResponse],
) -> Sequence[Message]:
    replies[-1].IsFinalMessage = 1
    return replies


def _matching(
    request: m.SecurityDefinitionForSymbolRequest | _Search, source: MarketSource
) -> list[SimContract]:
    if isinstance(request, m.SecurityDefinitionForSymbolRequest):
        contract = source.contract(request.Symbol)
        return [contract] if contract else []
    return [contract for contract in source.listed() if _matches(request, contract)]


def _matches(request: _Search, contract: SimContract) -> bool:
    product = contract.product
    if request.Exchange not in ("", product.exchange):
        return False
    if request.SecurityType not in (SecurityType.UNSET, product.type):
        return False
    if isinstance(request, m.SymbolSearchRequest):
        by_description = request.SearchType == SearchType.BY_DESCRIPTION
        text = product.description if by_description else contract.symbol
        return request.SearchText.lower() in text.lower()
    if isinstance(request, m.SymbolsForUnderlyingRequest):
        return request.UnderlyingSymbol == product.root
    return True
