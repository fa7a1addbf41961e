"""Closing part of a position, all of it, or all and as much again, with a market order."""

from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import now
from dtccli.client.symbols import Name
from dtccli.client.trading import submissions
from dtccli.client.trading.actions.action import (
    Action,
    Request,
    Step,
    mark_never_sent,
    note_exit_code,
)
from dtccli.client.trading.actions.cancel import (
    CANCEL_LAGS,
    cancelling,
    cancelling_again,
    judge_cleared,
)
from dtccli.client.trading.actions.modify import SentChange, changing, judge_change, resize
from dtccli.client.trading.advice import Advisor, Alarm
from dtccli.client.trading.exposure import ZERO, Exposure, cut_down, quantity_of
from dtccli.client.trading.limits import Proposal, position_in_words, proposed
from dtccli.client.trading.verdict import (
    Finding,
    Standing,
    Verdict,
    came_too_late,
    in_doubt,
    own_name,
    standing_of,
    turned_down,
)
from dtccli.model import safety
from dtccli.model.instrument import Instrument
from dtccli.model.orderids import new_order_id
from dtccli.model.orders import Order
from dtccli.model.prices import format_number
from dtccli.protocol.enums import OrderUpdateReason as Reason

_PROOF_LAGS = 2
"""The longest that the market order waits for proof that no exit has filled unheard."""
_REVERSAL_CANCEL_LAGS = 5
"""The longest that a reversal waits for the answers to its cancels."""


class ClosePlan(NamedTuple):
    name: Name
    held: Decimal
    """The position now, and `after` the position once the order has filled."""
    after: Decimal
    order: Order
    resized: list[tuple[OrderState, Decimal]]
    """The orders that must shrink first, each with what is to be left of it. 0 cancels it."""

    @property
    def account(self) -> str:
        return self.order.account or ""

    @property
    def reverses(self) -> bool:
        return self.after * self.held < 0

    @property
    def new_side(self) -> Proposal:
        """A reversal as the limits see it."""
        cancels = frozenset(order for order, _ in self.resized)
        orders = (proposed(self.order),)
        return Proposal(self.account, self.name, orders, abs(self.after), cancels=cancels)

    def is_as(self, other: "ClosePlan") -> bool:
        return (self.held, self.resized) == (other.held, other.resized)


def plan_close(
    account: str, name: Name, exposure: Exposure, quantity: Decimal | None, *, reverse: bool
) -> ClosePlan:
    """Plan the market order, and what must become of the exits so that they fit what is left."""
    held = exposure.position
    if quantity and quantity > abs(held):
        raise safety.refuse(f"{quantity} is more than the position of {abs(held)}")
    size = 2 * abs(held) if reverse else quantity or abs(held)
    order = Order(
        client_order_id=new_order_id(),
        account=account or None,
        symbol=name.symbol,
        side="sell" if held > 0 else "buy",
        type="market",
        quantity=size,
        time_in_force="day",
    )
    exits = [exit for exit in exposure.exits if exit.is_confirmed]
    cuts = cut_down(exits, room=max(abs(held) - size, ZERO))
    resized = [(exit.source, left) for exit, left in cuts if exit.source]
    # The rest of a partly filled entry must not fill once its exits have been cut down.
    for entry in dict.fromkeys(exit.entry for exit, _ in cuts):
        if entry and entry.heard_at and exposure.find(entry):
            resized.append((entry, ZERO))
    after = held - size if held > 0 else held + size
    return ClosePlan(name, held, after, order, resized)


class Close(Action):
    """Cuts the exits down first, since they could turn the position round. Then it closes."""

    listings = ("orders", "positions")
    gets_out = True
    checks = ("positions", "orders")

    def __init__(self, plan: ClosePlan, order: OrderState, scale: Instrument | None) -> None:
        super().__init__([order])
        self._plan = plan
        self._order = order
        self._scale = scale or Instrument(plan.name.symbol)
        self._changes: list[SentChange] = []
        self._traded_at_first = 0.0
        """The position's `traded` when the market order went."""
        self._obstacle = ""
        """Why the market order is not going to be sent."""

    def next_step(self, state: AccountState) -> Step | None:
        if step := cancelling_again(self.requests, state):
            return step
        if self._order.sent_at or self._obstacle:
            return None
        if self._plan.resized and not self.sent_at:
            return self._cut_exits_down()
        if self._still_too_large() and now() < self.sent_at + self._wait_for_exits():
            return None
        if self._lacks_proof(state) and now() < self._proof_is_due_at(state):
            return None
        self._obstacle = self._find_obstacle(state)
        if self._obstacle:
            return None
        self._traded_at_first = state.position(self._plan.account, self._plan.name).traded
        message = submissions.single_order(self._plan.order, self._scale, self._plan.name.exchange)
        return Step([message], [Request("submit", self._order)])

    def _cut_exits_down(self) -> Step:
        cancels = cancelling([order for order, left in self._plan.resized if not left])
        changes = [
            resize(order, quantity_of(order.filled) + left, self._scale)
            for order, left in self._plan.resized
            if left
        ]
        self._changes = [SentChange(change, now()) for change in changes]
        resizes = changing(changes)
        return Step(cancels.messages + resizes.messages, cancels.requests + resizes.requests)

    def _still_too_large(self) -> list[OrderState]:
        return [
            order
            for order, left in self._plan.resized
            if not order.has_ended and quantity_of(order.remaining) > left
        ]

    def _wait_for_exits(self) -> float:
        """Return how long the exits are given to shrink.

        A close then goes anyway. A reversal cannot, and would leave the old position with no stop
        once slow cancels arrive. So it waits longer, unless one of them has been refused.
        """
        is_refused = any(
            order.refusal_since(Reason.ORDER_CANCEL_REJECTED, order.cancel_sent_at)
            for order in self._still_too_large()
        )
        waits_longer = self._plan.reverses and not is_refused
        return lags(_REVERSAL_CANCEL_LAGS if waits_longer else CANCEL_LAGS)

    def _lacks_proof(self, state: AccountState) -> bool:
        """Tell whether an exit may have filled unheard, as when the link was lost meanwhile."""
        vanished = [order for order, _ in self._plan.resized if order.status == "ended"]
        if not vanished and state.linked_at < self.started_at:
            return False
        position = state.position(self._plan.account, self._plan.name)
        return not (position.is_proven and all(order.fills_are_known for order in vanished))

    def _proof_is_due_at(self, state: AccountState) -> float:
        return max(self.started_at, self.sent_at, state.linked_at) + lags(_PROOF_LAGS)

    def _find_obstacle(self, state: AccountState) -> str:
        plan = self._plan
        position = state.position(plan.account, plan.name)
        has_filled = any(order.status == "filled" for order, _ in plan.resized)
        may_have_filled = has_filled or self._lacks_proof(state)
        if quantity_of(position.expected) != plan.held or may_have_filled:
            return "the position may have changed meanwhile"
        too_large = self._still_too_large()
        if too_large and plan.reverses:
            return f"order {too_large[0].id} would add to the new position"
        return ""

    def judge(self, state: AccountState) -> list[Finding]:
        findings = self._judge_market_order(state)
        for order, left in self._plan.resized:
            if not left:
                findings += judge_cleared(order, state)
        for sent in self._changes:
            findings += judge_change(sent, state)
        return findings

    def _judge_market_order(self, state: AccountState) -> list[Finding]:
        order = self._order
        plan = self._plan
        if self._obstacle:
            return [Finding(Verdict.FAIL, f"the market order was not sent: {self._obstacle}.")]
        if not order.sent_at:
            return [Finding(Verdict.DOUBT, cause="the market order was not sent")]
        if came_too_late(order):
            return []
        standing = standing_of(order, state)
        if standing in (Standing.CANCELED, Standing.REJECTED):
            return [turned_down(order, own_name(order))]
        if standing is Standing.WORKING:
            return [Finding(Verdict.DOUBT, own_name(order), "it is still working", order)]
        if standing is not Standing.FILLED:
            return [in_doubt(order, own_name(order), standing)]
        if state.position(plan.account, plan.name).is_settled:
            if self._has_overshot(state):
                return [Finding(Verdict.FAIL, "the position had just been reduced elsewhere.")]
            return []
        cause = f"{plan.name.symbol} has not been seen at {format_number(plan.after)}"
        return [Finding(Verdict.DOUBT, cause=cause)]

    def _has_overshot(self, state: AccountState) -> bool:
        """Tell whether a trade that dtc never heard of made the close open the other side."""
        plan = self._plan
        position = state.position(plan.account, plan.name)
        if plan.reverses or not (self._order.filled and position.is_settled):
            return False
        heard = plan.held + quantity_of(position.traded - self._traded_at_first)
        return quantity_of(position.reported) * plan.held < 0 <= heard * plan.held

    def own_alarm(self, advisor: Advisor) -> Alarm:
        if not self._has_overshot(advisor.state):
            return Alarm()
        position = advisor.state.position(self._plan.account, self._plan.name)
        held = position_in_words(quantity_of(position.reported))
        headline = f"the close has left a new position, {held} {position.name.symbol}"
        return Alarm([headline], [advisor.how_to_close(position)])

    def patience(self, timeout: float) -> float:
        return max(timeout, lags(2))

    def finish(self, exit_code: int) -> None:
        if not self._order.sent_at:
            mark_never_sent(self._order)
        note_exit_code([self._order], exit_code)
