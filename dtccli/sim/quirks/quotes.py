"""Quotes that an order cannot be priced from."""

from typing import TypeGuard

from msgspec.structs import asdict, replace

from dtccli.model.times import MINUTE
from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction, SecurityType
from dtccli.protocol.fields import Message
from dtccli.sim.marketdata import MarketData, Request
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import SimServices, SimSession

QUOTE_AGE = 15 * MINUTE


def _asks_for_data(request: Message) -> TypeGuard[Request]:
    return isinstance(request, Request) and request.RequestAction != RequestAction.UNSUBSCRIBE


class QuotesRefused(Quirk):
    """As in Sierra Chart, currencies still flow."""

    name = "quotes-refused"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if (
            _asks_for_data(request)
            and (contract := self.contract(request.Symbol))
            and contract.product.type != SecurityType.FOREX
        ):
            is_depth = isinstance(request, m.MarketDepthRequest)
            reject = m.MarketDepthReject if is_depth else m.MarketDataReject
            client.send(reject(request.SymbolID, "Market data request not allowed"))
        else:
            onward(request)


class ZeroQuotes(Quirk):
    name = "zero-quotes"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.MarketDataRequest) and _asks_for_data(request):
            zeros = {name: type(value)() for name, value in asdict(m.MarketDataSnapshot()).items()}
            client.send(m.MarketDataSnapshot(**zeros | {"SymbolID": request.SymbolID}))
        else:
            onward(request)


class DelayedQuotes(Quirk):
    """Orders still meet the present market."""

    name = "delayed-quotes"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        clock = services.source.now
        services.market_data = MarketData(services.source, lambda: clock() - QUOTE_AGE)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.SecurityDefinitionResponse) and message.Symbol:
            message = replace(message, IsDelayed=1)
        onward(message)
