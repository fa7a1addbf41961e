"""These quirks change or omit ids, and hide orders that belong to someone else."""

from weakref import WeakKeyDictionary

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus, OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.sim.quirks.quirk import NewOrder, Onward, Quirk, is_listed_order, orders_in, refuse
from dtccli.sim.session import SimServices, SimSession
from dtccli.sim.trading.entry import Amendment

_ID_FIELDS = ("ServerOrderID", "ParentServerOrderID", "OCOLinkedOrderServerOrderID")


def ledger_id(server_id: str) -> str:
    """Return the ledger's id for an order. Order 1001 is shown as 1001R1 once it is changed."""
    return server_id.partition("R")[0]


class NewIdOnReplace(Quirk):
    name = "new-id-on-replace"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._changes: dict[str, int] = {}
        self._filled_as: dict[str, str] = {}
        """By execution id: the order's id at the time."""

    def shown(self, server_id: str) -> str:
        """Return the id that clients now see for an order of the ledger."""
        changes = self._changes.get(server_id)
        return f"{server_id}R{changes}" if changes else server_id

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        given = getattr(request, "ServerOrderID", "")
        if not given:
            onward(request)
        elif isinstance(request, Amendment) and given != self.shown(ledger_id(given)):
            refusal = replace(request, ServerOrderID="")
            refuse(client, refusal, "Unknown order", OrderStatus.REJECTED)
        else:
            onward(replace(request, ServerOrderID=ledger_id(given)))

    def on_push(self, update: Message, onward: Onward) -> None:
        if isinstance(update, m.OrderUpdate):
            order = update.ServerOrderID
            if update.LastFillExecutionID:
                self._filled_as[update.LastFillExecutionID] = self.shown(order)
            if update.OrderUpdateReason == OrderUpdateReason.ORDER_CANCEL_REPLACE_COMPLETE:
                update = replace(update, PreviousServerOrderID=self.shown(order))
                self._changes[order] = self._changes.get(order, 0) + 1
        onward(update)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate):
            ids = {name: self.shown(getattr(message, name)) for name in _ID_FIELDS}
            message = replace(message, **ids)
        elif isinstance(message, m.HistoricalOrderFillResponse):
            current = self.shown(message.ServerOrderID)
            shown = self._filled_as.get(message.UniqueExecutionID, current)
            message = replace(message, ServerOrderID=shown)
        onward(message)


class ReplaceAsCancel(Quirk):
    """The old id is reported as cancelled, and then the id from `NewIdOnReplace` as accepted."""

    name = "replace-as-cancel"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if not (isinstance(message, m.OrderUpdate) and message.PreviousServerOrderID):
            onward(message)
            return
        cancel = m.OrderUpdate(
            TotalNumMessages=1,
            MessageNumber=1,
            Symbol=message.Symbol,
            TradeAccount=message.TradeAccount,
            ServerOrderID=message.PreviousServerOrderID,
            ClientOrderID=message.ClientOrderID,
            OrderStatus=OrderStatus.CANCELED.value,
            OrderUpdateReason=OrderUpdateReason.ORDER_CANCELED.value,
        )
        onward(cancel)
        onward(replace(message, OrderUpdateReason=OrderUpdateReason.NEW_ORDER_ACCEPTED.value))


class FillsWithoutOrderId(Quirk):
    """Only the ExchangeOrderID joins a fill to its order, and VLS has no place for that."""

    name = "fills-without-order-id"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.HistoricalOrderFillsRequest) and request.ServerOrderID:
            request = replace(request, ServerOrderID="0")
        onward(request)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        server_id = getattr(message, "ServerOrderID", "")
        if server_id:
            message = replace(message, ExchangeOrderID=f"X{ledger_id(server_id)}")
            if isinstance(message, m.HistoricalOrderFillResponse):
                message = replace(message, ServerOrderID="0")
        onward(message)


class ListingsOmitClientId(Quirk):
    name = "listings-omit-client-id"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        onward(replace(message, ClientOrderID="") if is_listed_order(message) else message)


class _KnowingOwners(Quirk):
    """An order belongs to the ClientName that sent it, so that it outlasts a connection."""

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._owners: dict[tuple[str, str], str] = {}

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, NewOrder):
            for order in orders_in(request):
                key = self.account_of(request), order.ClientOrderID
                self._owners.setdefault(key, client.client_name)
        onward(request)

    def foreign_client_id(self, client: SimSession, server_id: str) -> str:
        """Return the order's ClientOrderID if another client sent it, and otherwise ""."""
        order = self.order(server_id)
        if order and self._owners.get((order.account, order.client_id)) != client.client_name:
            return order.client_id
        return ""


class OthersNotPushed(_KnowingOwners):
    """A connection that asks to cancel or change such an order hears of it from then on."""

    name = "others-not-pushed"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._touched: WeakKeyDictionary[SimSession, set[str]] = WeakKeyDictionary()

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, Amendment):
            self._touched.setdefault(client, set()).add(request.ServerOrderID)
        super().on_request(client, request, onward)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if not self._is_hidden_from(client, message):
            onward(message)

    def _is_hidden_from(self, client: SimSession, message: Message) -> bool:
        if not isinstance(message, m.OrderUpdate) or is_listed_order(message):
            return False
        if message.ServerOrderID in self._touched.get(client, ()):
            return False
        return bool(self.foreign_client_id(client, message.ServerOrderID))


class OthersWithoutClientId(_KnowingOwners):
    name = "others-without-client-id"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, Amendment) and not request.ClientOrderID:
            hidden = self.foreign_client_id(client, request.ServerOrderID)
            request = replace(request, ClientOrderID=hidden)
        super().on_request(client, request, onward)

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate) and self.foreign_client_id(
            client, message.ServerOrderID
        ):
            message = replace(message, ClientOrderID="")
        onward(message)
