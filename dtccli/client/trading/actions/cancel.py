"""Cancelling orders."""

from collections import Counter
from collections.abc import Sequence

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.session.requests import reason_in
from dtccli.client.trading.actions.action import Action, Request, Step
from dtccli.client.trading.actions.entries import WaitingExits
from dtccli.client.trading.advice import Advisor, Alarm
from dtccli.client.trading.verdict import (
    Finding,
    Standing,
    Verdict,
    both_ids,
    in_doubt,
    refusal_stands,
    standing_of,
)
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.protocol.fields import Message

CANCEL_LAGS = 1.2
"""How long a close waits for the answers to the cancels that go before it."""


class Cancel(Action):
    gets_out = True

    def __init__(self, orders: Sequence[OrderState]) -> None:
        super().__init__(orders)
        self._waiting_exits = WaitingExits()

    def next_step(self, state: AccountState) -> Step | None:
        if self.sent_at:
            return None
        self.follow(other for order in self.orders for other in state.tied_to(order))
        self._waiting_exits.remember(self.orders, state)
        return cancelling(self.orders)

    def judge(self, state: AccountState) -> list[Finding]:
        findings = [finding for order in self.orders for finding in judge_cancel(order, state)]
        return findings + self.judge_linked(lag=1)

    def patience(self, timeout: float) -> float:
        return max(timeout, lags(2))  # a refusal proves nothing sooner

    def own_alarm(self, advisor: Advisor) -> Alarm:
        return self._waiting_exits.alarm(advisor)


def cancelling(orders: Sequence[OrderState]) -> Step:
    messages: list[Message] = [
        m.CancelOrder(order.wire.ServerOrderID, order.wire.ClientOrderID, order.account)
        for order in orders
    ]
    return Step(messages, [Request("cancel", order) for order in orders])


def cancelling_again(requests: Sequence[Request], state: AccountState) -> Step | None:
    """Repeat, once, each cancel that was lost with its link. Unlike an order, it cannot double."""
    tries = Counter(request.order for request in requests if request.event == "cancel")
    lost = [
        order for order, count in tries.items() if count == 1 and _cancel_was_lost(order, state)
    ]
    return cancelling(lost) if lost else None


def _cancel_was_lost(order: OrderState, state: AccountState) -> bool:
    """Tell whether a new link lists the order as working, although the old one took its cancel."""
    went_on_old_link = order.cancel_sent_at < state.linked_at
    is_listed_on_new_link = order.listed_at > state.linked_at
    is_working = standing_of(order, state) is Standing.WORKING and order.status != "pending_cancel"
    return went_on_old_link and is_listed_on_new_link and is_working


def judge_cancel(order: OrderState, state: AccountState) -> list[Finding]:
    """Judge an order that the user wants cancelled."""
    standing = standing_of(order, state)
    if standing is Standing.CANCELED:
        return []
    refusal = order.refusal_since(Reason.ORDER_CANCEL_REJECTED, order.cancel_sent_at)
    if standing in (Standing.FILLED, Standing.REJECTED):
        fate = order.status
    elif standing in (Standing.WORKING, Standing.PENDING) and refusal_stands(order, refusal):
        fate = "still working"
    else:
        return [in_doubt(order, f"the cancel of {both_ids(order)}", standing)]
    said = f": {reason_in(refusal.update.InfoText)}" if refusal else ""
    words = f"order {order.id} was not canceled{said}. It is {fate}."
    return [Finding(Verdict.FAIL, words, order=order)]


def judge_cleared(order: OrderState, state: AccountState) -> list[Finding]:
    """Judge an order that only has to be out of the way: any end will do."""
    return [] if order.has_ended else judge_cancel(order, state)
