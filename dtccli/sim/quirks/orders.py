"""These quirks reject new orders and changes, or take them on in another form."""

from typing import TypeVar

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, Encoding, OrderStatus, OrderType, OrderUpdateReason
from dtccli.protocol.fields import Message, field_named
from dtccli.sim.catalog import SimContract
from dtccli.sim.quirks.quirk import NewOrder, Onward, Quirk, refuse, reject_orders
from dtccli.sim.session import SimSession
from dtccli.sim.trading.entry import Amendment, legs_of
from dtccli.sim.trading.statements import MARGIN_RATE, STARTING_CASH

_Sized = m.SubmitNewSingleOrder | m.SubmitNewOCOOrder
_Order = TypeVar("_Order", bound=_Sized)
PROTECTION_TICKS = 12
_MARGIN_TEXT = (
    "The order has been rejected by the risk management system, because the account does not "
    "have the funds to cover the initial margin of the position that would result if the order "
    "were to fill. Reduce the quantity or add funds. Margin needed: {:.2f}. Account value: {:.2f}"
)


class StopAsStopLimit(Quirk):
    name = "stop-as-stop-limit"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.SubmitNewSingleOrder):
            request = _with_limit(request, self.contract(request.Symbol), "")
        elif isinstance(request, m.SubmitNewOCOOrder) and not request.UseOffsets:
            for leg in ("_1", "_2"):
                request = _with_limit(request, self.contract(request.Symbol), leg)
        onward(request)


def _with_limit(request: _Order, contract: SimContract | None, leg: str) -> _Order:
    """Turn a stop into a stop-limit. `leg` is the suffix of its fields: "", "_1" or "_2"."""
    if contract is None or getattr(request, f"OrderType{leg}") != OrderType.STOP:
        return request
    direction = 1 if getattr(request, f"BuySell{leg}") == BuySell.BUY else -1
    limit = getattr(request, f"Price1{leg}") + contract.wire(PROTECTION_TICKS * direction)
    changes = {f"OrderType{leg}": OrderType.STOP_LIMIT.value, f"Price2{leg}": limit}
    return replace(request, **changes)


class StopLimitKeepsGap(Quirk):
    name = "stop-limit-keeps-gap"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.CancelReplaceOrder):
            request = replace(request, Price2IsSet=0)
        onward(request)


class TriggeredPricesSwapped(Quirk):
    """Only the updates swap the stop and the limit. The order keeps its true limit."""

    name = "triggered-prices-swapped"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate) and message.OrderType == OrderType.STOP_LIMIT:
            order = self.order(message.ServerOrderID)
            is_acceptance = message.OrderUpdateReason == OrderUpdateReason.NEW_ORDER_ACCEPTED
            if order and order.triggered and not is_acceptance:
                message = replace(message, Price1=message.Price2, Price2=message.Price1)
        onward(message)


class OrderNeedsAccount(Quirk):
    name = "order-needs-account"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, NewOrder) and not request.TradeAccount:
            reject_orders(client, request, "A trade account is required")
        else:
            onward(request)


class LongRejectText(Quirk):
    name = "long-reject-text"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, _Sized):
            margin = self._margin_needed(request)
            if margin > STARTING_CASH:
                reject_orders(client, request, _MARGIN_TEXT.format(margin, STARTING_CASH))
                return
        onward(request)

    def _margin_needed(self, request: _Sized) -> float:
        """Return the margin for the position that the order would make, or 0 if it is no larger.

        It goes by the typical price, and judges a bracket's exits as their entry, so that the
        bracket's two requests meet the same fate.
        """
        order = legs_of(request, None)[0] if isinstance(request, m.SubmitNewOCOOrder) else request
        contract = self.contract(request.Symbol)
        if contract is None:
            return 0
        with self.ledger() as ledger:
            held = float(ledger.quantity_held(self.account_of(request), request.Symbol))
        change = order.Quantity if order.BuySell == BuySell.BUY else -order.Quantity
        is_exit = bool(getattr(request, "ParentTriggerClientOrderID", ""))
        if is_exit:
            change = -change
        size = abs(held + change)
        product = contract.product
        value = product.typical_price / float(product.tick) * product.tick_value
        return size * value * float(MARGIN_RATE) if size > abs(held) else 0

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate) and client.encoding is Encoding.BINARY:
            room = field_named(m.OrderUpdate, "InfoText").length - 1
            message = replace(message, InfoText=message.InfoText[:room])
        onward(message)


class TradingOff(Quirk):
    name = "trading-off"
    _WORDS = "Trading is not enabled"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, NewOrder):
            reject_orders(client, request, self._WORDS)
        elif isinstance(request, Amendment):
            refuse(client, request, self._WORDS, OrderStatus.UNSPECIFIED)
        else:
            onward(request)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.LogonResponse):
            message = replace(message, TradingIsSupported=0)
        onward(message)
