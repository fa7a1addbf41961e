"""Listings that are rejected, or empty when they should not be."""

from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import Session
from dtccli.sim.trading.broker import LISTINGS, Listing, numbered


class _Rejecting(Quirk):
    words = "The request is not supported"

    def applies_to(self, request: Listing) -> bool:
        raise NotImplementedError

    def on_request(self, client: Session, request: Message, onward: Onward) -> None:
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

    def on_request(self, client: Session, request: Message, onward: Onward) -> None:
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
