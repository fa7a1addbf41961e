"""One order, merged from sparse updates and kept in the wire's units."""

import math
from copy import copy
from decimal import Decimal
from typing import NamedTuple, Self

from dtccli.client.account import wire
from dtccli.client.account.positionstate import rounded
from dtccli.client.account.wire import PRICE_FIELDS, FillRow, real_id
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import decimal_or_none, is_set, name_of, recent_time
from dtccli.client.symbols import Name
from dtccli.model.instrument import Instrument
from dtccli.model.orders import ENDED, FINAL, Order
from dtccli.model.ticket import TIME_IN_FORCE
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OpenCloseTrade, OrderStatus, OrderType, TimeInForce
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.protocol.fields import UNSET_F64, fields_of
from dtccli.store.journal import JournalRow

REFUSALS = (Reason.ORDER_CANCEL_REJECTED, Reason.ORDER_CANCEL_REPLACE_REJECTED)
FLATTEN_FINGERPRINT = "flatten"
_TERMS = ("Price1", "Price2", "OrderQuantity")
_FILLS = (Reason.ORDER_FILLED, Reason.ORDER_FILLED_PARTIALLY)
_IMPLIED_STATUS: dict[int, str] = {
    Reason.NEW_ORDER_ACCEPTED: "open",
    Reason.OPEN_ORDERS_REQUEST_RESPONSE: "open",
    Reason.ORDER_CANCEL_REPLACE_COMPLETE: "open",
    Reason.ORDER_FILLED: "filled",
    Reason.ORDER_FILLED_PARTIALLY: "partially_filled",
    Reason.ORDER_CANCELED: "canceled",
}
_DIRECTIONS: dict[int, int] = {BuySell.BUY: 1, BuySell.SELL: -1}
_IMMEDIATE = (TimeInForce.IMMEDIATE_OR_CANCEL, TimeInForce.FILL_OR_KILL)
_LISTING_LAG = 2.0
_TIF_NAMES = {value.value: name for name, value in TIME_IN_FORCE.items()}


class Refused(NamedTuple):
    """A server's refusal to cancel or change an order."""

    at: float
    update: m.OrderUpdate


class OrderState:
    """Its `_at` times are of `now()`, and 0 for never."""

    def __init__(self) -> None:
        self.wire = m.OrderUpdate()
        self.status = "unknown"
        self.status_is_implied = False
        """Whether the server left the status out, so that it comes from the update's reason."""
        self.server_ids: list[str] = []
        """Every server id that it has had, the present one last."""
        self.given: Instrument | None = None
        """What the user gave for its scale, in changing it."""
        self.refusals: dict[int, Refused] = {}
        """By reason: the latest cancel, and the latest change, that the server turned down."""
        self.fills_are_known = False
        """Once it has left the list unseen: whether a listing has accounted for its fills."""
        self.position_after: float | None = None
        """The position that its latest fill made, if that was certain."""

        self.journal_row: JournalRow | None = None
        self.last_journalled: Order | None = None
        self.is_journalled = False
        """Whether we have sent a request about it, whoever placed it."""
        self.was_looked_up = False
        """Whether the journal has been searched for it."""
        self.contradicts_journal = False
        self.filled_by_journal = 0.0
        """What the journal told us had filled, before the server did."""

        self.sent_at = 0.0
        self.cancel_sent_at = 0.0
        self.heard_at = 0.0
        self.pushed_at = 0.0
        """When the server last spoke of it outside a listing."""
        self.listed_at = 0.0
        self.changed_at = 0.0
        self.replaced_at = 0.0
        self.journal_saw_at = 0.0
        """When the process that noted its server id in the journal last saw it."""
        self._executions: set[str] = set()

    @property
    def name(self) -> Name:
        return wire.name_in(self.wire)

    @property
    def account(self) -> str:
        return self.wire.TradeAccount

    @property
    def id(self) -> str:
        return self.wire.ServerOrderID or self.wire.ClientOrderID

    @property
    def has_ended(self) -> bool:
        return self.status in ENDED

    @property
    def is_answered(self) -> bool:
        """Whether it is past the stage at which the exchange may still turn it down."""
        return self.status not in ("unknown", "order_sent", "pending_open")

    @property
    def is_from_flatten(self) -> bool:
        return self.journal_row is not None and self.journal_row.fingerprint == FLATTEN_FINGERPRINT

    @property
    def is_stop(self) -> bool:
        return self.wire.OrderType in (OrderType.STOP, OrderType.STOP_LIMIT)

    @property
    def is_market(self) -> bool:
        return self.wire.OrderType == OrderType.MARKET

    @property
    def is_immediate(self) -> bool:
        """Whether the server cancels what does not fill at once."""
        return self.wire.TimeInForce in _IMMEDIATE

    @property
    def intent(self) -> str:
        """`open` or `close` if it is marked so, and otherwise empty."""
        noted = self.journal_row.aliases.intent if self.journal_row else ""
        return noted or name_of(OpenCloseTrade, self.wire.OpenOrClose) or ""

    @property
    def parent_id(self) -> str:
        """The id of the entry whose exit it is, or empty."""
        noted = self.journal_row.order.parent_order_id if self.journal_row else None
        return real_id(self.wire.ParentServerOrderID) or noted or ""

    @property
    def group_id(self) -> str:
        """The id that it shares with the orders that dtc sent together with it, or empty."""
        return self.journal_row.first_order_id if self.journal_row else ""

    @property
    def direction(self) -> int:
        """1 for a buy, -1 for a sell, and 0 while the side is not known."""
        return _DIRECTIONS.get(self.wire.BuySell, 0)

    @property
    def filled(self) -> float:
        return self.wire.FilledQuantity if is_set(self.wire.FilledQuantity) else 0

    @property
    def remaining(self) -> float:
        return rounded(self.wire.OrderQuantity - self.filled)

    def refusal_since(self, reason: int, moment: float) -> Refused | None:
        refusal = self.refusals.get(reason)
        return refusal if refusal and refusal.at > moment else None

    def snapshot(self) -> Self:
        twin = copy(self)
        twin.wire = copy(self.wire)
        return twin

    def differs_from(self, before: "OrderState") -> bool:
        """Tell whether it has ended, moved or changed its size since a snapshot."""
        if self.has_ended != before.has_ended:
            return True
        return any(getattr(self.wire, name) != getattr(before.wire, name) for name in _TERMS)

    def set_status(self, status: str) -> None:
        """Change the status. Only a fill can follow an end."""
        if status != self.status and (self.status not in FINAL or status == "filled"):
            self._force_status(status)

    def _force_status(self, status: str) -> None:
        self.status = status
        self.changed_at = now()

    def recall(self, row: JournalRow, linked_at: float = 0) -> None:
        """Take what the journal knows, where the server has not said more."""
        if self.journal_row is None or self.journal_row.exit_code is None:
            self.journal_row = row
        if not self.server_ids:
            self.journal_saw_at = now() - max(row.seconds_since_checked, 0)
        self._add_journalled_ids([*row.aliases.server_order_ids, row.order.server_order_id or ""])
        self.wire.ClientOrderID = self.wire.ClientOrderID or row.key[2]

        is_out_of_sight = self.status in ("ended", "unknown") or self.heard_at < linked_at
        journal_saw_the_end = is_out_of_sight and row.order.status in FINAL
        if self.status in FINAL or (self.heard_at and not journal_saw_the_end):
            return
        self.wire = self._wire_from(row)
        if self.status != "ended" or row.order.status in FINAL:
            self.status = row.order.status

    def _add_journalled_ids(self, noted: list[str]) -> None:
        """Join the journal's server ids to ours. Those that it has after our latest are newer."""
        ids = [*noted, *self.server_ids]
        if self.server_ids and self.server_ids[-1] in noted:
            later = noted[noted.index(self.server_ids[-1]) :]
            ids += [each for each in later if each not in self.server_ids]
        newest_first = dict.fromkeys(filter(None, reversed(ids)))
        self.server_ids = list(reversed(newest_first))

    def _wire_from(self, row: JournalRow) -> m.OrderUpdate:
        order = row.order
        scale = Instrument(order.symbol, price_multiplier=row.price_multiplier or Decimal(1))
        average = order.average_price
        return m.OrderUpdate(
            **wire.own_fields(order, scale),
            **wire.shared_fields(order, row.aliases.exchange),
            ServerOrderID=self.server_ids[-1] if self.server_ids else "",
            ExchangeOrderID=row.aliases.exchange_order_id,
            OrderQuantity=UNSET_F64 if order.quantity is None else float(order.quantity),
            FilledQuantity=max(float(order.filled), self.filled),
            AverageFillPrice=UNSET_F64 if average is None else scale.to_wire(average),
            InfoText=order.info or "",
            LatestTransactionDateTime=order.time.timestamp() if order.time else 0,
        )

    def merge(self, update: m.OrderUpdate) -> list[FillRow]:
        """Take in an update, and return the fills that it is the first to report."""
        reason = update.OrderUpdateReason
        if reason in REFUSALS:
            # Its other fields may echo the request, and its status proves nothing.
            self.refusals[reason] = Refused(now(), update)
            return []
        if self._cancels_a_former_id(update):
            return []
        was_followed = bool(self.heard_at or self.sent_at)
        self._reopen_if_alive(update, was_followed=was_followed)
        filled_before = self.filled
        self.heard_at = now()
        if reason == Reason.ORDER_CANCEL_REPLACE_COMPLETE or self.is_replaced_by(update):
            self.replaced_at = self.heard_at
        self._merge_fields(update)
        self._merge_status(update)
        self._count_fill(update)
        if self.status == "canceled" and self.filled and self.remaining <= 0:
            self.set_status("filled")
        return self._new_fills(update, filled_before, was_followed=was_followed)

    def is_replaced_by(self, update: m.OrderUpdate) -> bool:
        """Tell whether an update carries this order on under a new server id."""
        new_id = real_id(update.ServerOrderID)
        is_new = bool(new_id) and new_id not in self.server_ids
        return is_new and update.PreviousServerOrderID in self.server_ids

    def _cancels_a_former_id(self, update: m.OrderUpdate) -> bool:
        """Tell whether this is half of a change: some servers cancel the id that they replace."""
        is_cancel = update.OrderUpdateReason == Reason.ORDER_CANCELED
        is_former = update.ServerOrderID in self.server_ids[:-1]
        was_just_replaced = now() < self.replaced_at + _LISTING_LAG
        was_asked_for = self.cancel_sent_at > self.replaced_at
        return is_cancel and is_former and was_just_replaced and not was_asked_for

    def _reopen_if_alive(self, update: m.OrderUpdate, *, was_followed: bool) -> None:
        """Undo an end that this update shows to have been none."""
        is_listing = update.OrderUpdateReason == Reason.OPEN_ORDERS_REQUEST_RESPONSE
        if is_listing and self.status == "rejected":
            self.status = "unknown"  # that rejection was about another order
        if self.status == "canceled" and self.is_replaced_by(update):
            self.status = "unknown"
        if not was_followed and not update.RequestID and is_set(update.FilledQuantity):
            # Another process has journalled what we are only now being told.
            self.status = "unknown"
            self.wire.FilledQuantity = 0

    def revive_if_listed(self, row: m.OrderUpdate, asked_at: float) -> bool:
        """Undo a cancel that the server confirmed and did not carry out. Tell whether it did so."""
        stated = name_of(OrderStatus, row.OrderStatus)
        is_later = self.status == "canceled" and asked_at > self.changed_at + _LISTING_LAG
        if is_later and stated in ("open", "partially_filled"):
            self._force_status(stated)
            return True
        return False

    def take_listed_fills(self, fills: list[FillRow]) -> bool:
        """Set what has filled from the server's list of fills. Tell whether that was news."""
        total = rounded(sum(fill.Quantity for fill in fills))
        if not 0 < total <= self.wire.OrderQuantity:
            return False
        average = sum(fill.Price * fill.Quantity for fill in fills) / total
        is_same_price = math.isclose(average, self.wire.AverageFillPrice, rel_tol=1e-6)
        if total == self.filled and (is_same_price or not is_set(average)):
            return False
        if total < self.filled and self.heard_at:
            return False  # the list trails what we have heard ourselves
        self.contradicts_journal = self.status in FINAL or total <= self.filled
        self.wire.FilledQuantity = total
        self.wire.AverageFillPrice = average
        if not self.remaining:
            self._force_status("filled")
        elif self.status in ("filled", "rejected"):
            self._force_status("ended")
        return True

    def _merge_fields(self, update: m.OrderUpdate) -> None:
        skipped = {"FilledQuantity", "AverageFillPrice"}
        if update.OrderStatus == OrderStatus.PENDING_CANCEL_REPLACE and self.server_ids:
            skipped.update(_TERMS)  # they may be those asked for, which can still be refused
        # A price of 0 is real only in an update that describes the order.
        describes = update.OrderType or self.replaced_at == self.heard_at
        for field in fields_of(m.OrderUpdate):
            value = getattr(update, field.name)
            is_given = value or (describes and field.name in ("Price1", "Price2"))
            if is_given and (not field.is_float or is_set(value)) and field.name not in skipped:
                setattr(self.wire, field.name, value)
        if real_id(update.ServerOrderID) and update.ServerOrderID not in self.server_ids:
            self.server_ids.append(update.ServerOrderID)
        self.wire.ServerOrderID = self.server_ids[-1] if self.server_ids else ""

    def _merge_status(self, update: m.OrderUpdate) -> None:
        stated = name_of(OrderStatus, update.OrderStatus)
        if update.OrderUpdateReason == Reason.NEW_ORDER_REJECTED:
            stated = "rejected"
        status = stated or _IMPLIED_STATUS.get(update.OrderUpdateReason)
        if status:
            self.status_is_implied = not stated
            self.set_status(status)

    def _count_fill(self, update: m.OrderUpdate) -> None:
        before = self.filled
        total = rounded(self._total_filled(update))
        if not total or total < before:
            return
        self.wire.FilledQuantity = total
        average = update.AverageFillPrice
        has_filled_at_zero = _reports_a_fill(update) and update.LastFillPrice == 0
        if is_set(average) and (average or has_filled_at_zero):
            self.wire.AverageFillPrice = average
        elif total > before:
            self.wire.AverageFillPrice = self._average_with(update, before, total)

    def _total_filled(self, update: m.OrderUpdate) -> float:
        """Work out the filled quantity from whichever fields the server gives."""
        execution = update.LastFillExecutionID or repr(update)
        is_new_fill = _reports_a_fill(update) and execution not in self._executions
        if is_new_fill:
            self._executions.add(execution)
        quantity = self.wire.OrderQuantity
        if is_set(update.FilledQuantity) and update.FilledQuantity:
            return update.FilledQuantity
        if self.status == "filled" and is_set(quantity):
            return quantity
        if (
            self.status == "partially_filled"
            and 0 < update.RemainingQuantity < quantity < UNSET_F64
        ):
            return quantity - update.RemainingQuantity
        if is_new_fill:
            return min(self.filled + update.LastFillQuantity, quantity)
        return self.filled

    def _average_with(self, update: m.OrderUpdate, before: float, total: float) -> float:
        """Work out the average price, which is unset unless every fill has been seen."""
        size = update.LastFillQuantity
        earlier = self.wire.AverageFillPrice if before else 0
        is_whole = math.isclose(before + size, total) if is_set(size) else not before
        if is_whole and is_set(update.LastFillPrice) and is_set(earlier):
            return (earlier * before + update.LastFillPrice * (total - before)) / total
        return UNSET_F64

    def _new_fills(
        self, update: m.OrderUpdate, filled_before: float, *, was_followed: bool
    ) -> list[FillRow]:
        """Split what is newly filled into the update's own fill and any that went unreported."""
        new = rounded(self.filled - filled_before)
        if new <= 0:
            return []
        if not _reports_a_fill(update):
            # Of an order that is new to us, all this may have filled long ago.
            is_news = was_followed or update.OrderUpdateReason in _FILLS
            return [self._fill(update, new, is_latest=True)] if is_news else []
        latest = min(update.LastFillQuantity, new)
        fills = [self._fill(update, latest, is_latest=True)]
        if was_followed and rounded(new - latest):
            fills.insert(0, self._fill(update, rounded(new - latest), is_latest=False))
        return fills

    def _fill(self, update: m.OrderUpdate, quantity: float, *, is_latest: bool) -> FillRow:
        is_described = is_latest and not update.RequestID
        price = update.LastFillPrice if is_described else UNSET_F64
        if quantity == self.filled and not is_set(price):
            price = self.wire.AverageFillPrice
        return FillRow(
            Symbol=self.wire.Symbol,
            Exchange=self.wire.Exchange,
            ServerOrderID=self.wire.ServerOrderID,
            BuySell=self.wire.BuySell,
            Price=price,
            DateTime=update.LastFillDateTime or round(update.LatestTransactionDateTime * 1e6),
            Quantity=quantity,
            UniqueExecutionID=update.LastFillExecutionID if is_described else "",
            TradeAccount=self.account,
        )

    def scale(self, defined: Instrument | None) -> Instrument | None:
        """Choose what to read its prices with. Ours need no definition: we know how they went."""
        if defined and not defined.is_stub:
            return defined
        if self.given:
            return self.given
        if self.journal_row and self.journal_row.price_multiplier:
            return Instrument(self.wire.Symbol, price_multiplier=self.journal_row.price_multiplier)
        return defined

    def as_order(self, defined: Instrument | None) -> Order:
        """Return it as a record. Without an instrument to scale them, its prices are left out."""
        known = self.wire
        kind = name_of(OrderType, known.OrderType)
        prices = self._prices(kind, self.scale(defined))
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

    def _prices(self, kind: str | None, instrument: Instrument | None) -> dict[str, Decimal]:
        if instrument is None:
            return {}
        prices = {}
        for name, field in PRICE_FIELDS.get(kind, {}).items():
            if is_set(value := getattr(self.wire, field)):
                prices[name] = instrument.from_wire(value)
        if self.filled and is_set(self.wire.AverageFillPrice):
            prices["average_price"] = instrument.average_from_wire(self.wire.AverageFillPrice)
        return prices


def _reports_a_fill(update: m.OrderUpdate) -> bool:
    size = update.LastFillQuantity
    return update.OrderUpdateReason in _FILLS and is_set(size) and size > 0


def quantity_reported_by(update: m.OrderUpdate) -> float:
    """Return the size of the fill that an update announces, or 0 if it announces none."""
    return update.LastFillQuantity if _reports_a_fill(update) else 0
