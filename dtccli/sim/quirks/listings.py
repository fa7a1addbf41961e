"""These quirks reject listings, leave them empty, or make them say more than usual."""

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OpenCloseTrade
from dtccli.protocol.fields import Message
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import SimServices, SimSession
from dtccli.sim.trading import statements
from dtccli.sim.trading.broker import LISTINGS, Listing, numbered


class _Rejecting(Quirk):
    """Quirks of this kind reject the listings that they apply to."""

    words = "The request is not supported"

    def applies_to(self, request: Listing) -> bool:
        raise NotImplementedError

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, Listing) and self.applies_to(request):
            reject = LISTINGS[type(request)].reject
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
        if not isinstance(request, m.HistoricalOrderFillsRequest):
            return False
        has_period = request.NumberOfDays > 0 or request.StartDateTime > 0
        return not (request.TradeAccount and has_period)


class AccountRequired(_Rejecting):
    name = "account-required"
    words = "A trade account is required"

    def applies_to(self, request: Listing) -> bool:
        return not request.TradeAccount


class _Empty(Quirk):
    """Quirks of this kind answer that there is nothing to list."""

    def applies_to(self, request: Listing) -> bool:
        raise NotImplementedError

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, Listing) and self.applies_to(request):
            row = LISTINGS[type(request)].empty_row()
            client.send(*numbered([row], request.RequestID))
        else:
            onward(request)


class UnknownAccountEmpty(_Empty):
    name = "unknown-account-empty"

    def applies_to(self, request: Listing) -> bool:
        return not self.is_for_known_account(request)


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
        if isinstance(request, m.AccountBalanceRequest) and self.is_for_known_account(request):
            self._list_real_accounts(client, request)
        else:
            onward(request)

    def _list_real_accounts(self, client: SimSession, request: m.AccountBalanceRequest) -> None:
        with self.services.broker.engine() as engine:
            rows = [
                statements.balance_update(engine.ledger, account, engine.market_of, engine.now)
                for account in self.services.options.accounts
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
