"""One instrument under several names, and definitions that mislead."""

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message
from dtccli.sim.catalog import SimContract
from dtccli.sim.quirks.quirk import NewOrder, Onward, Quirk, reject_orders
from dtccli.sim.session import SimSession

DELIMITER = "-"
_REPORTS = (m.OrderUpdate, m.HistoricalOrderFillResponse, m.PositionUpdate)


def _split(quirk: Quirk, name: str, delimiter: str) -> SimContract | None:
    """The contract that a name such as ESZ4-CME stands for."""
    symbol, _, exchange = name.rpartition(delimiter)
    contract = quirk.contract(symbol)
    return contract if contract and contract.product.exchange == exchange else None


class _NamingExchanges(Quirk):
    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, _REPORTS) and (contract := self.contract(message.Symbol)):
            message = replace(message, Exchange=contract.product.exchange)
        onward(message)


class SymbolDelimiter(_NamingExchanges):
    name = "symbol-delimiter"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if contract := _split(self, getattr(request, "Symbol", ""), DELIMITER):
            request = replace(request, Symbol=contract.symbol, Exchange=contract.product.exchange)
        onward(request)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.LogonResponse):
            message = replace(message, SymbolExchangeDelimiter=DELIMITER)
        super().on_send(client, message, onward)


class ExchangeRequired(_NamingExchanges):
    name = "exchange-required"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if not getattr(request, "Symbol", "") or getattr(request, "Exchange", True):
            onward(request)


class PositionWithoutExchange(_NamingExchanges):
    name = "position-without-exchange"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.PositionUpdate):
            onward(replace(message, Exchange=""))
        else:
            super().on_send(client, message, onward)


class DottedDefinitions(Quirk):
    name = "dotted-definitions"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.SecurityDefinitionForSymbolRequest) and (
            contract := _split(self, request.Symbol, ".")
        ):
            definition = contract.definition(request.RequestID)
            client.send(replace(definition, Symbol=request.Symbol, IsFinalMessage=1))
        elif isinstance(request, NewOrder) and _split(self, request.Symbol, "."):
            reject_orders(client, request, "Unknown symbol")
        else:
            onward(request)


class StubDefinitions(Quirk):
    name = "stub-definitions"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.SecurityDefinitionForSymbolRequest) and not self.contract(
            request.Symbol
        ):
            stub = m.SecurityDefinitionResponse(request.RequestID, request.Symbol, IsFinalMessage=1)
            client.send(stub)
        else:
            onward(request)
