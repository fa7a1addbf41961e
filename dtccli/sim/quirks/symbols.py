"""These quirks give one instrument several names, or send definitions that mislead."""

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message
from dtccli.sim.catalog import SimContract
from dtccli.sim.quirks.quirk import NewOrder, Onward, Quirk, reject_orders
from dtccli.sim.session import SimSession

DELIMITER = "-"
_REPORTS = (m.OrderUpdate, m.HistoricalOrderFillResponse, m.PositionUpdate)


def _contract_named(quirk: Quirk, name: str, delimiter: str) -> SimContract | None:
    """Return the contract that a name with an exchange, such as ESZ4-CME, stands for."""
    symbol, _, exchange = name.rpartition(delimiter)
    contract = quirk.contract(symbol)
    return contract if contract and contract.product.exchange == exchange else None


class _NamingExchanges(Quirk):
    """Quirks of this kind name the exchange on orders, fills and positions."""

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        contract = self.contract(message.Symbol) if isinstance(message, _REPORTS) else None
        if contract:
            message = replace(message, Exchange=contract.product.exchange)
        onward(message)


class SymbolDelimiter(_NamingExchanges):
    name = "symbol-delimiter"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        contract = _contract_named(self, getattr(request, "Symbol", ""), DELIMITER)
        if contract:
            request = replace(request, Symbol=contract.symbol, Exchange=contract.product.exchange)
        onward(request)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.LogonResponse):
            message = replace(message, SymbolExchangeDelimiter=DELIMITER)
        super().on_send(client, message, onward)


class ExchangeRequired(_NamingExchanges):
    name = "exchange-required"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        names_symbol = bool(getattr(request, "Symbol", ""))
        has_empty_exchange = getattr(request, "Exchange", None) == ""
        if not (names_symbol and has_empty_exchange):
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
        contract = _contract_named(self, getattr(request, "Symbol", ""), ".")
        if contract and isinstance(request, m.SecurityDefinitionForSymbolRequest):
            definition = contract.definition(request.RequestID)
            client.send(replace(definition, Symbol=request.Symbol, IsFinalMessage=1))
        elif contract and isinstance(request, NewOrder):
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
