"""These quirks withhold quotes, spoil them, or send them in another form."""

from typing import TypeGuard

from msgspec.structs import asdict, replace

from dtccli.model.times import MINUTE
from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction, SecurityType
from dtccli.protocol.fields import UNSET_F32, UNSET_F64, Message
from dtccli.sim.marketdata import MarketData, Request, reject_for
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import SimServices, SimSession

QUOTE_AGE = 15 * MINUTE


def _asks_for_data(request: Message) -> TypeGuard[Request]:
    """Tell whether this asks for quotes or depth, as a subscription or as a snapshot."""
    return isinstance(request, Request) and request.RequestAction != RequestAction.UNSUBSCRIBE


class QuotesRefused(Quirk):
    """Exchange data is refused. As in Sierra Chart, currencies still flow."""

    name = "quotes-refused"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if _asks_for_data(request) and self._is_exchange_traded(request.Symbol):
            client.send(reject_for(request, "Market data request not allowed"))
        else:
            onward(request)

    def _is_exchange_traded(self, symbol: str) -> bool:
        contract = self.contract(symbol)
        return contract is not None and contract.product.type != SecurityType.FOREX


class ZeroQuotes(Quirk):
    """A request for quotes gets one snapshot that is all zeros, and no updates."""

    name = "zero-quotes"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.MarketDataRequest) and _asks_for_data(request):
            # The defaults mean "unset", so each is replaced by the zero of its type.
            zeros = {name: type(value)() for name, value in asdict(m.MarketDataSnapshot()).items()}
            zeros["SymbolID"] = request.SymbolID
            client.send(m.MarketDataSnapshot(**zeros))
        else:
            onward(request)


class DelayedQuotes(Quirk):
    """Market data is old, while orders still meet the present market."""

    name = "delayed-quotes"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        clock = services.source.now
        services.market_data = MarketData(services.source, lambda: clock() - QUOTE_AGE)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.SecurityDefinitionResponse) and message.Symbol:
            message = replace(message, IsDelayed=1)
        onward(message)


class CompactQuotes(Quirk):
    """Trades and quotes go out in the compact messages, with float32 prices and whole seconds."""

    name = "compact-quotes"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.MarketDataUpdateTrade):
            fields = asdict(message) | {"DateTime": int(message.DateTime)}
            message = m.MarketDataUpdateTradeCompact(**fields)
        elif isinstance(message, m.MarketDataUpdateBidAsk):
            fields = asdict(message)
            for name in ("BidPrice", "AskPrice"):
                if fields[name] == UNSET_F64:
                    fields[name] = UNSET_F32
            message = m.MarketDataUpdateBidAskCompact(**fields)
        onward(message)
