"""An order with several targets, which goes as one bracket for each."""

from collections.abc import Sequence

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.trading.actions.action import Action, ScaleOf, Step
from dtccli.client.trading.advice import Advisor, Alarm, joined
from dtccli.client.trading.verdict import Finding, Verdict, own_name
from dtccli.errors import ALARM, Rejected
from dtccli.model.orders import Order
from dtccli.model.prices import format_number


def brackets_among(orders: Sequence[OrderState], state: AccountState) -> list[list[OrderState]]:
    """Sort the orders of one command into its parts, each an entry and then its exits.

    A single order, an OCO pair or one bracket is one part.
    """
    entries = [order for order in orders if not order.parent_id]
    if len(entries) in (0, 1, len(orders)):
        return [list(orders)]
    return [
        [entry, *(order for order in orders if state.parent_of(order) is entry)]
        for entry in entries
    ]


def as_one(parts: Sequence[Action]) -> Action:
    return parts[0] if len(parts) == 1 else InParts(parts)


class InParts(Action):
    """Runs one action for each part, side by side. They are all of one kind.

    What they send at one moment goes in one write, and no part's failure stops another.
    """

    def __init__(self, parts: Sequence[Action]) -> None:
        super().__init__(order for part in parts for order in part.orders)
        first = parts[0]
        self.has_listed_orders = first.has_listed_orders
        self.must_send = first.must_send
        self.checks = first.checks
        self.deadline = first.deadline
        self.backings = [backing for part in parts for backing in part.backings]
        self._parts = parts
        self._due: dict[Action, Step] = {}
        self._collect_promised_stops()

    def _collect_promised_stops(self) -> None:
        self.promised_stops = [stop for part in self._parts for stop in part.promised_stops]

    def next_step(self, state: AccountState) -> Step | None:
        self._due = {part: step for part in self._parts if (step := part.next_step(state))}
        steps = self._due.values()
        if not steps:
            return None
        return Step(
            [message for step in steps for message in step.messages],
            [request for step in steps for request in step.requests],
            is_journalled=all(step.is_journalled for step in steps),
        )

    def note_sent(self, step: Step) -> None:
        super().note_sent(step)
        for part, own_step in self._due.items():
            part.note_sent(own_step)
        self._collect_promised_stops()

    def judge(self, state: AccountState) -> list[Finding]:
        findings = []
        sound = []
        for number, part in enumerate(self._parts, 1):
            own = part.judge(state)
            findings += [self._with_its_part(finding, number) for finding in own]
            if not own or all(each.verdict in (Verdict.PAUSE, Verdict.WAIT) for each in own):
                sound.append(number)
        if any(finding.verdict is Verdict.FAIL for finding in findings):
            findings += [self._how_it_stands(number) for number in sound]
        return findings

    def _with_its_part(self, finding: Finding, number: int) -> Finding:
        if finding.verdict is not Verdict.FAIL or finding.words.startswith(ALARM):
            return finding
        return finding._replace(words=f"{self._title(number)}: {finding.words}")

    def _how_it_stands(self, number: int) -> Finding:
        """Tell of a part that goes on though another has failed."""
        entry = self._parts[number - 1].orders[0]
        words = f"{self._title(number)}: {own_name(entry)} is {entry.status}."
        return Finding(Verdict.FAIL, words)

    def _title(self, number: int) -> str:
        quantity = format_number(self._parts[number - 1].orders[0].as_order(None).quantity)
        return f"part {number} of {len(self._parts)}, for {quantity}"

    def patience(self, timeout: float) -> float:
        return max(part.patience(timeout) for part in self._parts)

    def judge_unprotected(self) -> list[Finding]:
        return [finding for part in self._parts for finding in part.judge_unprotected()]

    def own_alarm(self, advisor: Advisor) -> Alarm:
        alarm = joined(part.own_alarm(advisor) for part in self._parts)
        return alarm._replace(headlines=list(dict.fromkeys(alarm.headlines)))

    def remarks(self, advisor: Advisor) -> list[str]:
        return [line for part in self._parts for line in part.remarks(advisor)]

    def finish(self, exit_code: int) -> None:
        """Give a rejection's code only to the parts that had one, so that a retry tells which."""
        for part in self._parts:
            has_failed = any(order.status in ("canceled", "rejected") for order in part.orders)
            is_blameless = exit_code == Rejected.exit_code and not has_failed
            part.finish(0 if is_blameless else exit_code)

    def reported_orders(self, scale_of: ScaleOf, fresh_since: float) -> list[Order]:
        return [
            order for part in self._parts for order in part.reported_orders(scale_of, fresh_since)
        ]
