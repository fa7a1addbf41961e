"""Updates that are true, but say less or say it differently."""

from weakref import WeakKeyDictionary

from msgspec.structs import asdict, replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus, OrderUpdateReason
from dtccli.protocol.fields import UNSET_F64, Message
from dtccli.sim.quirks.quirk import Onward, Quirk, is_listed_order
from dtccli.sim.session import SimServices, SimSession

_BLANK = asdict(m.OrderUpdate())
_ALWAYS_SENT = (
    *("TotalNumMessages", "MessageNumber", "ServerOrderID", "OrderStatus", "OrderUpdateReason"),
    *("LastFillPrice", "LastFillQuantity", "LatestTransactionDateTime", "InfoText"),
)


class SparseUpdates(Quirk):
    name = "sparse-updates"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._told: WeakKeyDictionary[SimSession, dict[str, dict[str, object]]] = WeakKeyDictionary()

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate) and message.ServerOrderID:
            orders = self._told.setdefault(client, {})
            told = orders.pop(message.PreviousServerOrderID or message.ServerOrderID, {})
            given = {key: value for key, value in asdict(message).items() if value != _BLANK[key]}
            orders[message.ServerOrderID] = told | given
            if not is_listed_order(message):
                given.pop("LastFillDateTime", None)
                news = (key for key in given if key in _ALWAYS_SENT or given[key] != told.get(key))
                message = m.OrderUpdate(**{key: given[key] for key in news})
        onward(message)


class PendingOpenFirst(Quirk):
    name = "pending-open-first"

    def on_push(self, update: Message, onward: Onward) -> None:
        if (
            isinstance(update, m.OrderUpdate)
            and update.OrderUpdateReason == OrderUpdateReason.NEW_ORDER_ACCEPTED
            and update.OrderStatus == OrderStatus.OPEN
        ):
            general = OrderUpdateReason.GENERAL_ORDER_UPDATE.value
            pending = OrderStatus.PENDING_OPEN.value
            onward(replace(update, OrderStatus=pending, OrderUpdateReason=general))
        onward(update)


class ExitsStatusZero(Quirk):
    name = "exits-status-zero"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate) and message.OrderStatus == OrderStatus.PENDING_CHILD:
            message = replace(message, OrderStatus=OrderStatus.UNSPECIFIED.value)
        onward(message)


class NegativeUnset(Quirk):
    name = "negative-unset"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate):
            unset = [name for name, value in asdict(message).items() if value == UNSET_F64]
            message = replace(message, **dict.fromkeys(unset, -UNSET_F64))
        onward(message)


class FillTimesInSeconds(Quirk):
    name = "fill-times-in-seconds"

    def on_push(self, update: Message, onward: Onward) -> None:
        if isinstance(update, m.OrderUpdate):
            update = replace(update, LastFillDateTime=update.LastFillDateTime // 1000)
        onward(update)


class NoOpenPnl(Quirk):
    """JSON lacks the key. The other encodings cannot, and carry the unset value."""

    name = "no-open-pnl"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.PositionUpdate):
            message = replace(message, OpenProfitLoss=UNSET_F64)
        onward(message)

    def on_frame(self, client: SimSession, frame: bytes) -> bytes:
        return frame.replace(b',"OpenProfitLoss":null', b"") if client.encoding.is_json else frame
