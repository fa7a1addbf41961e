"""Changing an order's price or quantity."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account import wire
from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.session.requests import reason_in
from dtccli.client.session.waiting import now
from dtccli.client.trading.actions.action import Action, Request, ScaleOf, Step, as_proven
from dtccli.client.trading.actions.entries import (
    WaitingExits,
    alarm_if_beyond_stop,
    fill_is_due_within,
    meets_a_stop,
    stops_of,
)
from dtccli.client.trading.advice import Advisor, Alarm
from dtccli.client.trading.exposure import quantity_of
from dtccli.client.trading.plan import Change
from dtccli.client.trading.verdict import (
    VANISHED,
    Finding,
    Standing,
    Verdict,
    both_ids,
    in_doubt,
    refusal_stands,
    standing_of,
)
from dtccli.model import safety
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order
from dtccli.model.prices import format_number
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.protocol.fields import Message


class SentChange(NamedTuple):
    change: Change
    sent_at: float


class Modify(Action):
    """Changes one order. If that resizes an entry, its waiting exits are then resized too."""

    def __init__(self, change: Change) -> None:
        super().__init__([change.order])
        self._change = change
        self._own: SentChange | None = None
        self._exits: list[SentChange] | None = None
        self._waiting_exits = WaitingExits()
        self._meets_a_stop = False

    def next_step(self, state: AccountState) -> Step | None:
        order = self._change.order
        if self._own is None:
            if order.has_ended:
                raise safety.refuse(f"order {order.id} is {order.status} by now")
            self._note_surroundings(state)
            self._own = SentChange(self._change, now())
            return changing([self._change])
        if self._exits is not None or judge_change(self._own, state):
            return None
        quantity = self._change.asked.get("quantity")
        changes = [
            resize(exit, quantity, self._change.instrument)
            for exit in self._exits_left_behind(state)
            if quantity
        ]
        self._exits = [SentChange(change, now()) for change in changes]
        return changing(changes) if changes else None

    def _note_surroundings(self, state: AccountState) -> None:
        """Note what the change may affect. A moved order can fill at once, as a new one can."""
        order = self._change.order
        self.follow(state.tied_to(order))
        self._waiting_exits.remember([order], state)
        self._meets_a_stop = meets_a_stop(order, state)
        if not order.filled:
            self.promised_stops = stops_of(order, state)

    def _exits_left_behind(self, state: AccountState) -> list[OrderState]:
        """Find the entry's exits that are still for its old quantity. Not every server follows."""
        entry = self._change.order
        old_quantity = self._change.before.quantity
        if quantity_of(entry.wire.OrderQuantity) == old_quantity or entry.status == "canceled":
            return []
        return [
            exit
            for exit in state.exits_of(entry)
            if exit in self.linked and not exit.has_ended
            if self.linked[exit].status == "pending_child"
            if quantity_of(exit.wire.OrderQuantity) == old_quantity
        ]

    def judge(self, state: AccountState) -> list[Finding]:
        changes = [self._own, *(self._exits or [])] if self._own else []
        findings = [finding for sent in changes for finding in judge_change(sent, state)]
        if self._may_be_about_to_fill:
            findings.append(Finding(Verdict.PAUSE))
        return findings + self.judge_linked(lag=0.5)

    @property
    def _may_be_about_to_fill(self) -> bool:
        change = self._change
        order = change.order
        is_moved = change.after.prices != change.before.prices
        if not is_moved or order.has_ended or change.before.status == "pending_child":
            return False
        wait = fill_is_due_within(change.after, change.market, meets_a_stop=self._meets_a_stop)
        return now() < order.replaced_at + wait

    def patience(self, timeout: float) -> float:
        return max(timeout, lags(2))  # a refusal proves nothing sooner

    def own_alarm(self, advisor: Advisor) -> Alarm:
        entry = self._change.order
        if entry.filled and self.promised_stops:
            return alarm_if_beyond_stop(entry, self.promised_stops, advisor)
        waiting = [e for e in self._exits_left_behind(advisor.state) if e.status == "pending_child"]
        if not waiting:
            return self._waiting_exits.alarm(advisor)
        old_quantity = format_number(self._change.before.quantity)
        ids = " and ".join(exit.id for exit in waiting)
        headline = (
            f"entry {entry.id} is now for {format_number(quantity_of(entry.wire.OrderQuantity))}, "
            f"but its exits did not follow: {ids} for {old_quantity}"
        )
        return Alarm([headline], [f"To cancel the entry: {advisor.cancel_command([entry])}"])

    def reported_orders(self, scale_of: ScaleOf, fresh_since: float) -> list[Order]:
        # The exits that were resized are among the linked orders.
        return [as_proven(self._change.order, scale_of, heard_since=0)]


def resize(order: OrderState, quantity: Decimal, instrument: Instrument) -> Change:
    """Make the change that gives an order this total quantity."""
    scale = order.scale(instrument) or instrument
    return Change(order, scale, order.as_order(scale), {"quantity": quantity}, ())


def changing(changes: Sequence[Change]) -> Step:
    requests = [Request("modify", change.order, change.after) for change in changes]
    return Step([_replacement(change) for change in changes], requests)


def _replacement(change: Change) -> Message:
    order = change.order
    fields = wire.PRICE_FIELDS.get(change.before.type, {})
    changed = {fields[name] for name in change.asked if name in fields}
    prices = wire.wire_prices(change.after, change.instrument)
    return m.CancelReplaceOrder(
        ServerOrderID=order.wire.ServerOrderID,
        ClientOrderID=order.wire.ClientOrderID,
        TradeAccount=order.account,
        # Unchanged prices go along, for a server that overlooks the flags and would read 0.
        Price1=prices.get("Price1", 0.0),
        Price2=prices.get("Price2", 0.0),
        Price1IsSet=int("Price1" in changed),
        Price2IsSet=int("Price2" in changed),
        Quantity=float(change.asked.get("quantity", 0)),
        # Or the server goes back to the old offset when the entry fills.
        UpdatePrice1OffsetToParent=int(order.status == "pending_child" and "Price1" in changed),
    )


def judge_change(sent: SentChange, state: AccountState) -> list[Finding]:
    order = sent.change.order
    subject = f"the change to order {both_ids(order)}"
    standing = standing_of(order, state)
    refusal = order.refusal_since(Reason.ORDER_CANCEL_REPLACE_REJECTED, sent.sent_at)
    if refusal is None and order.status != "pending_cancel_replace":
        if _is_done(sent):
            return []
        if sent.sent_at < order.replaced_at < order.listed_at:
            values = "; ".join(_unmet(sent.change))
            words = f"the server did not change order {order.id} as asked: it has {values}."
            return [Finding(Verdict.FAIL, words, order=order)]

    if standing is Standing.UNANSWERED or standing in VANISHED:
        return [in_doubt(order, subject, standing)]
    if refusal and (order.has_ended or refusal_stands(order, refusal)):
        said = reason_in(refusal.update.InfoText)
        words = f"the server refused {subject}: {said}. The order is {order.status}."
        return [Finding(Verdict.FAIL, words, order=order)]
    if not order.has_ended:
        return [in_doubt(order, subject, standing)]
    words = f"order {order.id} was {order.status} before it could be changed."
    findings = [Finding(Verdict.FAIL, words, order=order)]
    if standing is Standing.CANCELED and now() < order.changed_at + lags():
        # Some servers answer a change by cancelling the order, and then announce its successor.
        findings.append(Finding(Verdict.PAUSE))
    return findings


def _is_done(sent: SentChange) -> bool:
    order = sent.change.order
    is_confirmed = order.replaced_at > sent.sent_at
    has_filled_since = order.status == "filled" and order.heard_at > sent.sent_at
    if _unmet(sent.change):
        # A confirmation may leave the new values out, and filled orders are not listed.
        return is_confirmed and has_filled_since
    return is_confirmed or has_filled_since or order.listed_at > sent.sent_at


def _unmet(change: Change) -> list[str]:
    """Describe each value that is not as it was asked for."""
    seen = change.order.as_order(change.instrument)
    unmet = []
    for name, wanted in change.asked.items():
        value = getattr(seen, name)
        if value is None or not math.isclose(value, wanted, rel_tol=1e-12):
            unmet.append(f"{name.replace('_', ' ')} {value}, not {wanted}")
    return unmet
