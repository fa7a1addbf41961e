"""Giving a position its exits, in the stages that its plan sets out."""

from collections.abc import Sequence

from msgspec.structs import replace

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import now
from dtccli.client.trading import submissions
from dtccli.client.trading.actions.action import (
    Action,
    Request,
    ScaleOf,
    Step,
    as_proven,
    note_exit_code,
)
from dtccli.client.trading.actions.backing import Backing
from dtccli.client.trading.actions.cancel import cancelling, judge_cleared
from dtccli.client.trading.actions.modify import SentChange, changing, judge_change
from dtccli.client.trading.advice import Advisor, Alarm, joined
from dtccli.client.trading.exposure import exposure_in, quantity_of
from dtccli.client.trading.limits import position_in_words
from dtccli.client.trading.protectplan import ProtectPlan, ProtectStage
from dtccli.client.trading.verdict import (
    Finding,
    Standing,
    Verdict,
    in_doubt,
    own_name,
    standing_of,
    turned_down,
)
from dtccli.model import safety
from dtccli.model.orderids import leg_id, new_order_id
from dtccli.model.orders import Order, left_of
from dtccli.model.prices import format_number
from dtccli.store.journal import new_rows

_CHANGED_MEANWHILE = "the position or its exits have just changed"


class Protect(Action):
    """Sends each stage of a plan once the server has carried out the one before."""

    gets_out = True
    checks = ("orders", "positions")

    def __init__(
        self, plan: ProtectPlan, server: str, state: AccountState, *, can_modify: bool
    ) -> None:
        super().__init__()
        position = state.position(plan.facts.account, plan.name)
        direction = 1 if plan.held > 0 else -1
        instrument = plan.facts.instrument
        self._backing = Backing(state, position, direction, instrument, can_modify=can_modify)
        self.backings = [self._backing]
        self._plan = plan
        self._server = server
        self._unsent = plan.stages
        self._cancelled: list[OrderState] = []
        self._changes: list[SentChange] = []
        self._placed: list[OrderState] = []
        self._obstacle = ""
        """Why the stages that are left are not going to be sent."""
        self._is_winding_up = False

    @property
    def accounts(self) -> set[str]:
        return {self._plan.facts.account}

    def next_step(self, state: AccountState) -> Step | None:
        if step := self._backing.next_step():
            return step
        if self._obstacle or not self._unsent:
            return None
        findings = self._judge_requests(state)
        if any(finding.verdict is not Verdict.FAIL for finding in findings):
            return None
        self._obstacle = self._find_obstacle(self._unsent[0], findings, state)
        if self._obstacle and not self.sent_at:
            raise safety.refuse(self._obstacle)
        if self._obstacle:
            return None
        return self._send(self._unsent.pop(0), state)

    def _find_obstacle(
        self, stage: ProtectStage, failures: list[Finding], state: AccountState
    ) -> str:
        plan = self._plan
        if stage is plan.superseded:
            # Whatever else has happened, two stops must not stay for one position.
            has_failed = any(each.order and each.order.is_stop for each in failures)
            return "the old stop stays, since the new one is not working" if has_failed else ""
        if failures:
            return "that request had to come first"
        held = quantity_of(state.position(plan.facts.account, plan.name).expected)
        ended = [order for order in plan.exits if order.has_ended]
        is_as_planned = all(o in self._cancelled and o.status == "canceled" for o in ended)
        return "" if held == plan.held and is_as_planned else _CHANGED_MEANWHILE

    def _send(self, stage: ProtectStage, state: AccountState) -> Step:
        cancels = [order for order in stage.cancels if not order.has_ended]
        self._cancelled += cancels
        self._changes += [SentChange(change, now()) for change in stage.changes]
        placings = [self._place(legs, state) for legs in stage.new]
        self._backing.watch(
            placed=[request.order for step in placings for request in step.requests],
            enlarged=[c.order for c in stage.changes if left_of(c.after) > left_of(c.before)],
        )
        steps = [cancelling(cancels), changing(stage.changes), *placings]
        for change in stage.changes:
            change.order.given = change.instrument
            tied = state.tied_to(change.order)
            self.follow(order for order in tied if order in self._plan.untouched)
        messages = [message for step in steps for message in step.messages]
        return Step(messages, [request for step in steps for request in step.requests])

    def _place(self, legs: Sequence[Order], state: AccountState) -> Step:
        instrument = self._plan.facts.instrument
        exchange = self._plan.name.exchange
        stem = new_order_id()
        orders = []
        for leg in legs:
            suffix = "-S" if leg.type in ("stop", "stop_limit") else "-T"
            orders.append(replace(leg, client_order_id=leg_id(stem, suffix)))
        scale = instrument.price_multiplier
        rows = new_rows(self._server, orders, "protect", scale, exchange, intent="close")
        placed = [state.add_new(row) for row in rows]
        self._placed += placed
        message = submissions.order_or_pair(orders, instrument, exchange)
        return Step([message], [Request("submit", order) for order in placed])

    def judge(self, state: AccountState) -> list[Finding]:
        findings = self._judge_requests(state)
        if self._obstacle:
            findings.append(Finding(Verdict.FAIL, f"The rest was not sent: {self._obstacle}."))
        elif self._unsent:
            findings.append(Finding(Verdict.DOUBT, cause="the rest was not sent"))
        if self.linked:
            findings += self.judge_linked(lag=0.5)
        return findings + self._judge_backing()

    def _judge_backing(self) -> list[Finding]:
        backing = self._backing
        findings = backing.judge()
        if backing.awaits_news:
            findings.append(Finding(Verdict.PAUSE))
        if self._has_no_exits_left:
            findings += [Finding(Verdict.FAIL, words) for words in backing.remarks()]
        return findings

    @property
    def _has_no_exits_left(self) -> bool:
        """Whether its new exits have all been taken back, so that it has protected nothing."""
        return bool(self._backing.cancelled) and all(order.has_ended for order in self._placed)

    def remarks(self, advisor: Advisor) -> list[str]:
        return [] if self._has_no_exits_left else self._backing.remarks()

    def _judge_requests(self, state: AccountState) -> list[Finding]:
        findings = []
        for order in self._cancelled:
            findings += judge_cleared(order, state)
        for sent in self._changes:
            findings += judge_change(sent, state)
        for order in self._placed:
            findings += self._judge_new(order, state)
        return findings

    def _judge_new(self, order: OrderState, state: AccountState) -> list[Finding]:
        standing = standing_of(order, state)
        if standing in (Standing.WORKING, Standing.FILLED) or order in self._backing.cancelled:
            return []
        if standing not in (Standing.CANCELED, Standing.REJECTED):
            return [in_doubt(order, own_name(order), standing)]
        pair = [each for each in self._placed if each.group_id == order.group_id]
        if standing is Standing.CANCELED and any(each.filled for each in pair):
            return []
        findings = [turned_down(order, own_name(order))]
        # The other leg may be about to go with it, or its fill may be on the way.
        if not all(each.has_ended for each in pair) and now() < order.changed_at + lags():
            findings.append(Finding(Verdict.PAUSE))
        return findings

    def patience(self, timeout: float) -> float:
        return max(timeout, lags(2))  # a refusal proves nothing sooner

    def wind_up(self) -> bool:
        """Stay for the old stop's cancel, if the new stop has gone out."""
        is_cancel_next = bool(self._unsent) and self._unsent[0] is self._plan.superseded
        if self._is_winding_up or self._obstacle or not is_cancel_next:
            return False
        self._is_winding_up = True
        return True

    def own_alarm(self, advisor: Advisor) -> Alarm:
        return joined([self._alarm_if_unprotected(advisor), self._alarm_if_covered_twice(advisor)])

    def _alarm_if_covered_twice(self, advisor: Advisor) -> Alarm:
        """Say so if an old stop may have stayed. One that surely has gets its own alarm."""
        state = advisor.state
        old = [order for order in self._plan.superseded.cancels if not order.has_ended]
        new = [order for order in self._placed if order.is_stop and not order.has_ended]
        is_in_doubt = any(each.verdict is Verdict.DOUBT for each in self._judge_requests(state))
        if not (old and new and is_in_doubt):
            return Alarm()
        ids = " and ".join(order.id for order in old)
        headline = f"{self._plan.name.symbol} may be covered twice, by the new stop and by {ids}"
        command = advisor.cancel_command(old)
        if all(standing_of(stop, state) is Standing.WORKING for stop in new):
            return Alarm([headline], [f"To cancel the old stop: {command}"])
        return Alarm([headline], [f"Only if `dtc orders` shows the new stop, run `{command}`."])

    def _alarm_if_unprotected(self, advisor: Advisor) -> Alarm:
        """Say so if the position still lacks a stop. A stop that was lost has its own alarm."""
        plan = self._plan
        state = advisor.state
        account = plan.facts.account
        exposure = exposure_in(state, account, plan.name, 0)
        lacked = plan.exposure.uncovered
        was_to_cover_more = plan.stops_for > abs(plan.held) - lacked
        findings = self.judge(state)
        if not (findings and was_to_cover_more and 0 < exposure.uncovered <= lacked):
            return Alarm()
        is_in_doubt = any(finding.verdict is Verdict.DOUBT for finding in findings)
        headline = (
            f"{position_in_words(exposure.position)} {plan.name.symbol} "
            f"{'may be' if is_in_doubt else 'is'} still unprotected"
        )
        if exposure.uncovered < abs(exposure.position):
            headline += f", for {format_number(exposure.uncovered)} of it"
        return Alarm([headline], [advisor.how_to_close(state.position(account, plan.name))])

    def finish(self, exit_code: int) -> None:
        note_exit_code(self._placed, exit_code)

    def reported_orders(self, scale_of: ScaleOf, fresh_since: float) -> list[Order]:
        """Return every exit: the working ones first, and stops before targets."""
        moved_along = [order for order, old in self.linked.items() if order.differs_from(old)]
        orders = [order for order in self._plan.exits if order not in moved_along] + self._placed
        orders.sort(key=lambda order: (order.has_ended, not order.is_stop))
        return [as_proven(order, scale_of, heard_since=0) for order in orders]
