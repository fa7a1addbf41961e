"""One order, merged from sparse updates and kept in the wire's units."""

import math
from copy import copy
from decimal import Decimal
from typing import Self

from dtccli.client.account import wire
from dtccli.client.account.wire import PRICE_FIELDS, FillRow, real_id
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import decimal_or_none, is_set, name_of, recent_time
from dtccli.client.symbols import Name
from dtccli.model.instrument import Instrument
from dtccli.model.orders import ENDED, FINAL, Order
from dtccli.model.ticket import TIME_IN_FORCE
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderStatus, OrderType
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.protocol.fields import UNSET_F64, fields_of
from dtccli.store.journal import JournalRow

REFUSALS = (Reason.ORDER_CANCEL_REJECTED, Reason.ORDER_CANCEL_REPLACE_REJECTED)
TERMS = ("Price1", "Price2", "OrderQuantity")
_FILLS = (Reason.ORDER_FILLED, Reason.ORDER_FILLED_PARTIALLY)
_IMPLIED_STATUS: dict[int, str] = {
    Reason.NEW_ORDER_ACCEPTED: "open",
    Reason.OPEN_ORDERS_REQUEST_RESPONSE: "open",
    Reason.ORDER_CANCEL_REPLACE_COMPLETE: "open",
    Reason.ORDER_FILLED: "filled",
    Reason.ORDER_FILLED_PARTIALLY: "partially_filled",
    Reason.ORDER_CANCELED: "canceled",
}
_LISTING_LAG = 2.0
_TIF_NAMES = {value.value: name for name, value in TIME_IN_FORCE.items()}


class OrderState:
    """Its `_at` times are of `now()`, and 0 for never."""

    def __init__(self) -> None:
        self.wire = m.OrderUpdate()
        self.status = "unknown"
        self.status_is_implied = False
        self.server_ids: list[str] = []
        self.journal_row: JournalRow | None = None
        self.given: Instrument | None = None
        """What the user gave for its scale, in changing it."""
        self.is_journalled = False
        """Whether we have sent a request about it, whoever placed it."""
        self.journalled: Order | None = None
        self.refusals: dict[int, tuple[float, m.OrderUpdate]] = {}
        """By reason: the latest cancel, and the latest change, that the server turned down."""
        self.sent_at = self.heard_at = self.listed_at = self.changed_at = self.replaced_at = 0.0
        self.recalled_at = 0.0
        """When the journal first gave its server id."""
        self.fills_are_known = False
        """Once it has left the list unseen: whether a listing has accounted for its fills."""
        self._executions: set[str] = set()

    def recall(self, entry: JournalRow, linked_at: float = 0) -> None:
        """Take what the journal knows, where the server has not said more."""
        order, aliases = entry.order, entry.aliases
        if self.journal_row is None or self.journal_row.exit_code is None:
            self.journal_row = entry
        scale = Instrument(order.symbol, price_multiplier=entry.price_multiplier or Decimal(1))
        self.recalled_at = self.recalled_at if self.server_ids else now()
        ids = [*aliases.server_order_ids, order.server_order_id or "", *self.server_ids]
        self.server_ids = list(dict.fromkeys(filter(None, reversed(ids))))[::-1]
        self.wire.ClientOrderID = self.wire.ClientOrderID or entry.key[2]
        is_out_of_sight = self.status in ("ended", "unknown") or self.heard_at < linked_at
        if self.status in FINAL or (
            self.heard_at and not (is_out_of_sight and order.status in FINAL)
        ):
            return
        average = order.average_price
        self.wire = m.OrderUpdate(
            **wire.own_fields(order, scale) | wire.shared_fields(order, aliases.exchange),
            ServerOrderID=self.server_ids[-1] if self.server_ids else "",
            ExchangeOrderID=aliases.exchange_order_id,
            OrderQuantity=UNSET_F64 if order.quantity is None else float(order.quantity),
            FilledQuantity=max(float(order.filled), self.filled),
            AverageFillPrice=UNSET_F64 if average is None else scale.to_wire(average),
            InfoText=order.info or "",
            LatestTransactionDateTime=order.time.timestamp() if order.time else 0,
        )
        if self.status != "ended" or order.status in FINAL:
            self.status = order.status

    def snapshot(self) -> Self:
        twin = copy(self)
        twin.wire = copy(self.wire)
        return twin

    def differs_from(self, before: "OrderState") -> bool:
        terms = ([getattr(each.wire, name) for name in TERMS] for each in (self, before))
        return self.has_ended != before.has_ended or next(terms) != next(terms)

    @property
    def name(self) -> Name:
        return wire.name_in(self.wire)

    @property
    def id(self) -> str:
        return self.wire.ServerOrderID or self.wire.ClientOrderID

    @property
    def has_ended(self) -> bool:
        return self.status in ENDED

    @property
    def is_answered(self) -> bool:
        """Past the stage at which the exchange may still turn it down."""
        return self.status not in ("unknown", "order_sent", "pending_open")

    @property
    def is_close(self) -> bool:
        return self.journal_row is not None and self.journal_row.fingerprint == "flatten"

    @property
    def is_stop(self) -> bool:
        return self.wire.OrderType in (OrderType.STOP, OrderType.STOP_LIMIT)

    @property
    def direction(self) -> int:
        return {BuySell.BUY.value: 1, BuySell.SELL.value: -1}.get(self.wire.BuySell, 0)

    @property
    def filled(self) -> float:
        return self.wire.FilledQuantity if is_set(self.wire.FilledQuantity) else 0

    @property
    def remaining(self) -> float:
        return self.wire.OrderQuantity - self.filled

    def set_status(self, status: str | None) -> None:
        if status and status != self.status and (self.status not in FINAL or status == "filled"):
            self.status, self.changed_at = status, now()

    def merge(self, update: m.OrderUpdate) -> list[FillRow]:
        """Take in an update. Returns the fills that it is the first to report."""
        reason = update.OrderUpdateReason
        if reason in REFUSALS:
            # Its other fields may echo the request, and its status proves nothing.
            self.refusals[reason] = now(), update
            return []
        if reason == Reason.OPEN_ORDERS_REQUEST_RESPONSE and self.status == "rejected":
            self.status = "unknown"  # that rejection was not about this order after all
        was_followed = self.heard_at or self.sent_at
        if not was_followed and not update.RequestID and is_set(update.FilledQuantity):
            # Another process has journalled what we are only now being told.
            self.status, self.wire.FilledQuantity = "unknown", 0
        before = self.filled
        self.heard_at = now()
        if reason == Reason.ORDER_CANCEL_REPLACE_COMPLETE:
            self.replaced_at = self.heard_at
        self._merge_fields(update)
        stated = name_of(OrderStatus, update.OrderStatus)
        stated = "rejected" if reason == Reason.NEW_ORDER_REJECTED else stated
        if status := stated or _IMPLIED_STATUS.get(reason):
            self.status_is_implied = not stated
            self.set_status(status)
        self._count_fill(update)
        if self.status == "canceled" and self.filled and self.remaining <= 0:
            self.set_status("filled")
        new, last = self.filled - before, update.LastFillQuantity
        last = min(last, new) if is_set(last) and last > 0 and reason in _FILLS else 0
        if not was_followed:  # the rest may have filled long ago
            new = last or new * (reason in _FILLS)
        parts = ((new - last, False), (last, True)) if last else ((new, True),)
        return [self._fill(update, size, is_last) for size, is_last in parts if size > 1e-12]

    def revive_if_listed(self, row: m.OrderUpdate, asked_at: float) -> bool:
        """A server may confirm a cancel that it does not carry out. A later listing shows that."""
        stated = name_of(OrderStatus, row.OrderStatus)
        is_later = self.status == "canceled" and asked_at > self.changed_at + _LISTING_LAG
        if is_later and stated in ("open", "partially_filled"):
            self.status, self.changed_at = stated, now()
            return True
        return False

    def _merge_fields(self, update: m.OrderUpdate) -> None:
        skipped = {"FilledQuantity", "AverageFillPrice"}
        if update.OrderStatus == OrderStatus.PENDING_CANCEL_REPLACE and self.server_ids:
            skipped.update(TERMS)  # they may be those asked for, which can still be refused
        # A price of 0 is real only in an update that describes the order.
        describes = update.OrderType or self.replaced_at == self.heard_at
        for field in fields_of(m.OrderUpdate):
            value = getattr(update, field.name)
            present = value or (describes and field.name in ("Price1", "Price2"))
            if present and (not field.is_float or is_set(value)) and field.name not in skipped:
                setattr(self.wire, field.name, value)
        if real_id(update.ServerOrderID) and update.ServerOrderID not in self.server_ids:
            self.server_ids.append(update.ServerOrderID)
        self.wire.ServerOrderID = self.server_ids[-1] if self.server_ids else ""

    def _count_fill(self, update: m.OrderUpdate) -> None:
        known, before = self.wire, self.filled
        size, price = update.LastFillQuantity, update.LastFillPrice
        identity = update.LastFillExecutionID or repr(update)
        reported = update.OrderUpdateReason in _FILLS and is_set(size) and size > 0
        is_new = reported and identity not in self._executions
        if reported:
            self._executions.add(identity)
        left = update.RemainingQuantity
        if is_set(update.FilledQuantity) and update.FilledQuantity:
            total = update.FilledQuantity
        elif self.status == "filled" and is_set(known.OrderQuantity):
            total = known.OrderQuantity
        elif self.status == "partially_filled" and 0 < left < known.OrderQuantity < UNSET_F64:
            total = known.OrderQuantity - left
        else:
            total = min(before + size, known.OrderQuantity) if is_new else before
        if total >= before and total:
            known.FilledQuantity, average = total, update.AverageFillPrice
            if is_set(average) and (average or (reported and price == 0)):
                known.AverageFillPrice = average
            elif total > before:
                known.AverageFillPrice = self._average_with(before, total, size, price)

    def _average_with(self, before: float, total: float, size: float, price: float) -> float:
        """Unset unless every fill has been seen."""
        earlier = self.wire.AverageFillPrice if before else 0
        whole = math.isclose(before + size, total) if is_set(size) else not before
        if whole and is_set(price) and is_set(earlier):
            return (earlier * before + price * (total - before)) / total
        return UNSET_F64

    def _fill(self, update: m.OrderUpdate, quantity: float, is_last: bool) -> FillRow:
        known, is_last = self.wire, is_last and not update.RequestID
        price = update.LastFillPrice if is_last else UNSET_F64
        return FillRow(
            Symbol=known.Symbol,
            Exchange=known.Exchange,
            ServerOrderID=known.ServerOrderID,
            BuySell=known.BuySell,
            Price=known.AverageFillPrice
            if quantity == self.filled and not is_set(price)
            else price,
            DateTime=update.LastFillDateTime or round(update.LatestTransactionDateTime * 1e6),
            Quantity=quantity,
            UniqueExecutionID=update.LastFillExecutionID * is_last,
            TradeAccount=known.TradeAccount,
        )

    def scale(self, defined: Instrument | None) -> Instrument | None:
        """Our own order's prices are read as they were written, with or without a definition."""
        if defined and not defined.is_stub:
            return defined
        noted = self.journal_row and self.journal_row.price_multiplier
        return self.given or (
            Instrument(self.wire.Symbol, price_multiplier=noted) if noted else defined
        )

    def as_order(self, defined: Instrument | None) -> Order:
        """Without an instrument to scale them, its prices are left out."""
        known, instrument = self.wire, self.scale(defined)
        kind = name_of(OrderType, known.OrderType)
        prices = {
            name: instrument.from_wire(value)
            for name, field in PRICE_FIELDS.get(kind, {}).items()
            if instrument and is_set(value := getattr(known, field))
        }
        if instrument and self.filled and is_set(known.AverageFillPrice):
            prices["average_price"] = instrument.average_from_wire(known.AverageFillPrice)
        times = known.LatestTransactionDateTime, known.LastFillDateTime, known.OrderReceivedDateTime
        return Order(
            server_order_id=known.ServerOrderID or None,
            client_order_id=known.ClientOrderID or None,
            account=known.TradeAccount or None,
            symbol=known.Symbol,
            side=name_of(BuySell, known.BuySell),
            type=kind,
            status=self.status,
            quantity=decimal_or_none(known.OrderQuantity),
            filled=decimal_or_none(self.filled) or Decimal(0),
            limit_price=prices.get("limit_price"),
            stop_price=prices.get("stop_price"),
            average_price=prices.get("average_price"),
            time_in_force=_TIF_NAMES.get(known.TimeInForce),
            until=recent_time(known.GoodTillDateTime),
            parent_order_id=real_id(known.ParentServerOrderID) or None,
            linked_order_id=real_id(known.OCOLinkedOrderServerOrderID) or None,
            text=known.FreeFormText or None,
            info=known.InfoText or None,
            time=max(filter(None, map(recent_time, times)), default=None),
        )
