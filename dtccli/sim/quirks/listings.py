"""Listings that are rejected, are empty when they should not be, or say more than usual."""

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OpenCloseTrade
from dtccli.protocol.fields import Message
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import SimServices, SimSession
from dtccli.sim.trading import statements
from dtccli.sim.trading.broker import LISTINGS, Listing, numbered


class _Rejecting(Quirk):
    words = "The request is not supported"

    def applies_to(self, request: Listing) -> bool:
        raise NotImplementedError

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, Listing) and self.applies_to(request):
            reject, _ = LISTINGS[type(request)]
            client.send(reject(request.RequestID, self.words))
        else:
            onward(request)


class OpenOrdersRejected(_Rejecting):
    name = "open-orders-rejected"

    def applies_to(self, request: Listing) -> bool:
        return isinstance(request, m.OpenOrdersRequest)


class FillsRejected(_Rejecting):
    name = "fills-rejected"

    def applies_to(self, request: Listing) -> bool:
        return isinstance(request, m.HistoricalOrderFillsRequest)


class FillsNeedPeriod(_Rejecting):
    name = "fills-need-period"
    words = "A trade account and a period are required"

    def applies_to(self, request: Listing) -> bool:
        return isinstance(request, m.HistoricalOrderFillsRequest) and not (
            request.TradeAccount and (request.NumberOfDays > 0 or request.StartDateTime > 0)
        )


class AccountRequired(_Rejecting):
    name = "account-required"
    words = "A trade account is required"

    def applies_to(self, request: Listing) -> bool:
        return not request.TradeAccount


class _Empty(Quirk):
    def applies_to(self, request: Listing) -> bool:
        raise NotImplementedError

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, Listing) and self.applies_to(request):
            _, nothing = LISTINGS[type(request)]
            client.send(*numbered([nothing()], request.RequestID))
        else:
            onward(request)


class UnknownAccountEmpty(_Empty):
    name = "unknown-account-empty"

    def applies_to(self, request: Listing) -> bool:
        return request.TradeAccount not in ("", *self.services.options.accounts)


class NoBalances(_Empty):
    name = "no-balances"

    def applies_to(self, request: Listing) -> bool:
        return isinstance(request, m.AccountBalanceRequest)

    def on_push(self, update: Message, onward: Onward) -> None:
        if not isinstance(update, m.AccountBalanceUpdate):
            onward(update)


def _is_simulated(account: str) -> bool:
    return account.startswith("Sim")


class NoSimBalances(Quirk):
    name = "no-sim-balances"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        accounts = self.services.options.accounts
        if not (
            isinstance(request, m.AccountBalanceRequest) and request.TradeAccount in ("", *accounts)
        ):
            onward(request)
            return
        with self.services.broker.engine() as engine:
            rows = [
                statements.balance_update(engine.ledger, account, engine.market_of, engine.now)
                for account in accounts
                if request.TradeAccount in ("", account) and not _is_simulated(account)
            ]
        nothing = m.AccountBalanceUpdate(NoAccountBalances=1)
        client.send(*numbered(rows or [nothing], request.RequestID))

    def on_push(self, update: Message, onward: Onward) -> None:
        if not (isinstance(update, m.AccountBalanceUpdate) and _is_simulated(update.TradeAccount)):
            onward(update)


class FillsOpenClose(Quirk):
    """A fill that reverses the position counts as closing. PositionQuantity stays unset."""

    name = "fills-open-close"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._closing_ids: set[str] = set()

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.HistoricalOrderFillResponse) and not message.NoOrderFills:
            if message.MessageNumber == 1:
                with self.ledger() as ledger:
                    self._closing_ids = {fill.id for fill in ledger.fills if fill.closes}
            closes = message.UniqueExecutionID in self._closing_ids
            effect = OpenCloseTrade.CLOSE if closes else OpenCloseTrade.OPEN
            message = replace(message, OpenClose=effect.value)
        onward(message)
