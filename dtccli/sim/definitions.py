"""The simulator's answers about symbols."""

from collections.abc import Iterable, Sequence
from typing import get_args

from dtccli.protocol import messages as m
from dtccli.protocol.enums import SearchType
from dtccli.protocol.fields import Message
from dtccli.sim.catalog import Contract
from dtccli.sim.source import Source

_Search = (
    m.SymbolsForExchangeRequest
    | m.UnderlyingSymbolsForExchangeRequest
    | m.SymbolsForUnderlyingRequest
    | m.SymbolSearchRequest
)
Request = m.ExchangeListRequest | m.SecurityDefinitionForSymbolRequest | _Search
REQUESTS: tuple[type[Request], ...] = get_args(Request)


def answer(request: Request, source: Source) -> Sequence[Message]:
    number = request.RequestID
    if isinstance(request, m.ExchangeListRequest):
        exchanges = source.exchanges.items() or [("", "")]
        return _batch([m.ExchangeListResponse(number, name, 0, text) for name, text in exchanges])
    if isinstance(request, m.SymbolSearchRequest) and not request.SearchText:
        return [m.SecurityDefinitionReject(number, "The search text is empty")]
    contracts = list(_matching(request, source))
    found = [contract.definition(number) for contract in contracts]
    if isinstance(request, m.UnderlyingSymbolsForExchangeRequest):
        for each, contract in zip(found, contracts, strict=True):
            each.Symbol = each.ExchangeSymbol = ""
            each.Description = contract.product.description
        found = list({each.UnderlyingSymbol: each for each in found}.values())
    return _batch(found or [m.SecurityDefinitionResponse(number)])


def _batch(
    replies: Sequence[m.ExchangeListResponse | m.SecurityDefinitionResponse],
) -> Sequence[Message]:
    replies[-1].IsFinalMessage = 1
    return replies


def _matching(
    request: m.SecurityDefinitionForSymbolRequest | _Search, source: Source
) -> Iterable[Contract]:
    if isinstance(request, m.SecurityDefinitionForSymbolRequest):
        return filter(None, [source.contract(request.Symbol)])
    return [contract for contract in source.listed() if _matches(request, contract)]


def _matches(request: _Search, contract: Contract) -> bool:
    product = contract.product
    if request.Exchange not in ("", product.exchange) or request.SecurityType not in (
        0,
        product.type,
    ):
        return False
    if isinstance(request, m.SymbolSearchRequest):
        by_description = request.SearchType == SearchType.BY_DESCRIPTION
        text = product.description if by_description else contract.symbol
        return request.SearchText.lower() in text.lower()
    return getattr(request, "UnderlyingSymbol", product.root) == product.root
