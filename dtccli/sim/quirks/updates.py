"""These quirks send updates that are true, but say less or say it differently."""

from weakref import WeakKeyDictionary

from msgspec.structs import asdict, replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus, OrderUpdateReason
from dtccli.protocol.fields import UNSET_F64, Message
from dtccli.sim.quirks.quirk import Onward, Quirk, is_listed_order
from dtccli.sim.session import SimServices, SimSession

_BLANK = asdict(m.OrderUpdate())
_ALWAYS_SENT = (
    "TotalNumMessages",
    "MessageNumber",
    "ServerOrderID",
    "OrderStatus",
    "OrderUpdateReason",
    "LastFillPrice",
    "LastFillQuantity",
    "LatestTransactionDateTime",
    "InfoText",
)
_Fields = dict[str, object]


class SparseUpdates(Quirk):
    name = "sparse-updates"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        self._sent: WeakKeyDictionary[SimSession, dict[str, _Fields]] = WeakKeyDictionary()
        """What each client has been sent about each order, by ServerOrderID."""

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.OrderUpdate) and message.ServerOrderID:
            message = self._only_news(client, message)
        onward(message)

    def _only_news(self, client: SimSession, update: m.OrderUpdate) -> m.OrderUpdate:
        """Leave out the fields that the client already has. A listed order stays whole."""
        orders = self._sent.setdefault(client, {})
        known = orders.pop(update.PreviousServerOrderID or update.ServerOrderID, {})
        given = {name: value for name, value in asdict(update).items() if value != _BLANK[name]}
        orders[update.ServerOrderID] = known | given
        if is_listed_order(update):
            return update
        given.pop("LastFillDateTime", None)
        news = {
            name: value
            for name, value in given.items()
            if name in _ALWAYS_SENT or value != known.get(name)
        }
        return m.OrderUpdate(**news)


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
    """Positions lack their open profit. JSON omits the key; other encodings send it unset."""

    name = "no-open-pnl"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, m.PositionUpdate):
            message = replace(message, OpenProfitLoss=UNSET_F64)
        onward(message)

    def on_frame(self, client: SimSession, frame: bytes) -> bytes:
        return frame.replace(b',"OpenProfitLoss":null', b"") if client.encoding.is_json else frame
