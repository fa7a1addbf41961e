"""One order's state, merged from sparse updates and kept in the wire's units."""

import math
from decimal import Decimal

from dtccli.client.wirevalues import decimal_or_none, is_set, name_of, recent_time
from dtccli.model.instrument import Instrument
from dtccli.model.orders import ENDED, Fill, Order
from dtccli.model.ticket import TIME_IN_FORCE
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderStatus, OrderType, OrderUpdateReason
from dtccli.protocol.fields import UNSET_F64, fields_of

_Reason = OrderUpdateReason
REFUSALS = (_Reason.ORDER_CANCEL_REJECTED, _Reason.ORDER_CANCEL_REPLACE_REJECTED)
_FILLS = (_Reason.ORDER_FILLED, _Reason.ORDER_FILLED_PARTIALLY)
_IMPLIED_STATUS: dict[int, OrderStatus] = {
    _Reason.NEW_ORDER_ACCEPTED: OrderStatus.OPEN,
    _Reason.OPEN_ORDERS_REQUEST_RESPONSE: OrderStatus.OPEN,
    _Reason.ORDER_FILLED: OrderStatus.FILLED,
    _Reason.ORDER_FILLED_PARTIALLY: OrderStatus.PARTIALLY_FILLED,
    _Reason.ORDER_CANCELED: OrderStatus.CANCELED,
}
_COUNTED_APART = ("FilledQuantity", "AverageFillPrice")
_TIF_NAMES = {value.value: name for name, value in TIME_IN_FORCE.items()}

PRICE_FIELDS: dict[str | None, dict[str, str]] = {
    "limit": {"limit_price": "Price1"},
    "market_limit": {"limit_price": "Price1"},
    "stop": {"stop_price": "Price1"},
    "market_if_touched": {"stop_price": "Price1"},
    "stop_limit": {"stop_price": "Price1", "limit_price": "Price2"},
    "limit_if_touched": {"stop_price": "Price1", "limit_price": "Price2"},
}
"""Where each order type keeps its prices on the wire."""


def real_id(server_order_id: str) -> str:
    return "" if server_order_id == "0" else server_order_id


class Tracked:
    def __init__(
        self, known: m.OrderUpdate | None = None, instrument: Instrument | None = None
    ) -> None:
        self.wire = known or m.OrderUpdate()
        self.instrument = instrument
        """Set for our own orders, whose prices must be read as they were written."""
        self.status = "unknown"
        self.server_ids: list[str] = []
        self.refusals: list[str] = []
        """The server's words for each cancel or change that it turned down."""
        self.replacements = 0
        self.is_child = False
        self.sent = 0
        """For our own orders: when, in microseconds."""
        self._executions: set[object] = set()

    @property
    def has_ended(self) -> bool:
        return self.status in ENDED

    @property
    def is_answered(self) -> bool:
        """Past the stage at which the exchange may still turn it down."""
        return self.status not in ("unknown", "order_sent", "pending_open")

    @property
    def filled(self) -> float:
        return self.wire.FilledQuantity if is_set(self.wire.FilledQuantity) else 0

    def merge(self, update: m.OrderUpdate) -> float:
        """Take in an update. Returns the quantity that it is the first to report as filled."""
        reason, was_known = update.OrderUpdateReason, bool(self.server_ids or self.instrument)
        if reason == _Reason.OPEN_ORDERS_REQUEST_RESPONSE and self.status == "rejected":
            self.status = "unknown"  # that rejection was not about this order after all
        if reason in REFUSALS:
            # Its other fields may echo the request, and REJECTED here does not mean the order.
            self.refusals.append(update.InfoText)
            if update.OrderStatus != OrderStatus.REJECTED:
                self._set_status(update.OrderStatus)
            return 0
        self.replacements += reason == _Reason.ORDER_CANCEL_REPLACE_COMPLETE
        self._merge_fields(update)
        if reason == _Reason.NEW_ORDER_REJECTED:
            self._set_status(OrderStatus.REJECTED)
        else:
            self._set_status(update.OrderStatus or _IMPLIED_STATUS.get(reason, 0))
        before = self.filled
        self._count_fill(update)
        if was_known or not is_set(update.LastFillQuantity):
            return (self.filled - before) * (was_known or reason in _FILLS)
        return update.LastFillQuantity * (reason in _FILLS)

    def _merge_fields(self, update: m.OrderUpdate) -> None:
        # A price of 0 is real only in an update that describes the order.
        describes = (
            update.OrderType or update.OrderUpdateReason == _Reason.ORDER_CANCEL_REPLACE_COMPLETE
        )
        for field in fields_of(m.OrderUpdate):
            value = getattr(update, field.name)
            present = value or (describes and field.name in ("Price1", "Price2"))
            if (
                present
                and (not field.is_float or is_set(value))
                and field.name not in _COUNTED_APART
            ):
                setattr(self.wire, field.name, value)
        if real_id(update.ServerOrderID) and update.ServerOrderID not in self.server_ids:
            self.server_ids.append(update.ServerOrderID)
        self.wire.ServerOrderID = self.server_ids[-1] if self.server_ids else ""

    def _set_status(self, status: int) -> None:
        name = name_of(OrderStatus, status)
        may_change = not self.has_ended or self.status == "ended" or name == "filled"
        if name and may_change:
            self.status = name

    def _count_fill(self, update: m.OrderUpdate) -> None:
        wire, before = self.wire, self.filled
        size, price = update.LastFillQuantity, update.LastFillPrice
        identity = update.LastFillExecutionID or repr(update)
        reported = update.OrderUpdateReason in _FILLS and is_set(size) and size > 0
        is_new = reported and identity not in self._executions
        if reported:
            self._executions.add(identity)
        if is_set(update.FilledQuantity) and update.FilledQuantity:
            total = update.FilledQuantity
        elif self.status == "filled" and is_set(wire.OrderQuantity):
            total = wire.OrderQuantity
        else:
            total = min(before + size, wire.OrderQuantity) if is_new else before
        if total >= before and total:
            wire.FilledQuantity = total
            if is_set(update.AverageFillPrice) and (
                update.AverageFillPrice or (reported and price == 0)
            ):
                wire.AverageFillPrice = update.AverageFillPrice
            elif total > before:
                wire.AverageFillPrice = self._average_with(before, total, size, price)

    def _average_with(self, before: float, total: float, size: float, price: float) -> float:
        """Unset unless every fill has been seen."""
        earlier = self.wire.AverageFillPrice if before else 0
        whole = not is_set(size) or math.isclose(before + size, total)
        if whole and is_set(price) and is_set(earlier) and (is_set(size) or not before):
            return (earlier * before + price * (total - before)) / total
        return UNSET_F64

    def as_order(self, instrument: Instrument | None) -> Order:
        """Without an instrument to scale them, its prices are left out."""
        wire, instrument = self.wire, self.instrument or instrument
        kind = name_of(OrderType, wire.OrderType)
        prices = {
            name: instrument.from_wire(value)
            for name, field in PRICE_FIELDS.get(kind, {}).items()
            if instrument and is_set(value := getattr(wire, field))
        }
        if instrument and self.filled and is_set(wire.AverageFillPrice):
            prices["average_price"] = instrument.average_from_wire(wire.AverageFillPrice)
        times = (wire.LatestTransactionDateTime, wire.LastFillDateTime, wire.OrderReceivedDateTime)
        return Order(
            server_order_id=wire.ServerOrderID or None,
            client_order_id=wire.ClientOrderID or None,
            account=wire.TradeAccount or None,
            symbol=wire.Symbol,
            side=name_of(BuySell, wire.BuySell),
            type=kind,
            status=self.status,
            quantity=decimal_or_none(wire.OrderQuantity),
            filled=decimal_or_none(self.filled) or Decimal(0),
            limit_price=prices.get("limit_price"),
            stop_price=prices.get("stop_price"),
            average_price=prices.get("average_price"),
            time_in_force=_TIF_NAMES.get(wire.TimeInForce),
            until=recent_time(wire.GoodTillDateTime),
            parent_order_id=real_id(wire.ParentServerOrderID) or None,
            linked_order_id=real_id(wire.OCOLinkedOrderServerOrderID) or None,
            text=wire.FreeFormText or None,
            info=wire.InfoText or None,
            time=max(filter(None, map(recent_time, times)), default=None),
        )

    def fill_in(
        self, update: m.OrderUpdate, quantity: float, instrument: Instrument | None
    ) -> Fill:
        """The fill that an update of this order reports."""
        instrument = self.instrument or instrument
        order, price = self.as_order(instrument), update.LastFillPrice
        if not is_set(price) and quantity == self.filled:
            price = self.wire.AverageFillPrice
        return Fill(
            time=recent_time(update.LastFillDateTime or update.LatestTransactionDateTime),
            account=order.account,
            symbol=order.symbol,
            side=order.side,
            quantity=decimal_or_none(quantity),
            price=instrument.from_wire(price) if instrument and is_set(price) else None,
            execution_id=update.LastFillExecutionID or None,
            server_order_id=order.server_order_id,
        )
