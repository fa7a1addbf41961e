"""What the state proves about an action, and so its words and its exit code. No I/O."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dtccli.client.account.state import AccountState, lag_after
from dtccli.client.session.requests import reason_in
from dtccli.client.session.waiting import now
from dtccli.client.trading.actions import Action, Cancel, Flatten, Goal
from dtccli.client.trading.sequels import FilledFirst, Reduce
from dtccli.config.commandline import command_line, server_flags
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, OutcomeUnknown, Rejected, StillWorking
from dtccli.protocol.enums import OrderType, TimeInForce
from dtccli.protocol.enums import OrderUpdateReason as Reason

OK, FAIL, DOUBT, PAUSE, WAIT = "ok", "fail", "doubt", "pause", "wait"
"""PAUSE and DOUBT are both waited out: at the timeout the one is OK and the other exit 7."""

# fmt: off
_AIMS = (
    "place", "retry", "wait", "guard", "fill", "modify", "cancel", "clear", "close", "follow",
)
_TABLE = {
    #              place  retry  wait   guard  fill   modify cancel clear  close  follow
    "unanswered": (DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, OK),
    "pending":    (PAUSE, PAUSE, WAIT,  PAUSE, DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, OK),
    "working":    (OK,    OK,    WAIT,  OK,    DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, OK),
    "in flux":    (PAUSE, PAUSE, PAUSE, PAUSE, DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, PAUSE),
    "dormant":    (DOUBT, OK,    OK,    DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, DOUBT, OK),
    "refused":    (OK,    OK,    WAIT,  OK,    DOUBT, FAIL,  FAIL,  FAIL,  DOUBT, OK),
    "changed":    (OK,    OK,    WAIT,  OK,    DOUBT, OK,    DOUBT, DOUBT, DOUBT, OK),
    "misplaced":  (OK,    OK,    WAIT,  OK,    DOUBT, FAIL,  DOUBT, DOUBT, DOUBT, OK),
    "filled":     (OK,    OK,    OK,    OK,    OK,    FAIL,  FAIL,  OK,    OK,    OK),
    "canceled":   (OK,    OK,    OK,    OK,    FAIL,  FAIL,  OK,    OK,    OK,    OK),
    "dropped":    (FAIL,  FAIL,  OK,    FAIL,  FAIL,  FAIL,  OK,    OK,    OK,    OK),
    "rejected":   (FAIL,  FAIL,  FAIL,  FAIL,  FAIL,  FAIL,  FAIL,  OK,    OK,    OK),
    "gone":       (DOUBT, DOUBT, DOUBT, OK,    DOUBT, DOUBT, DOUBT, OK,    OK,    OK),
    "accounted":  (DOUBT, OK,    DOUBT, OK,    DOUBT, DOUBT, DOUBT, OK,    OK,    OK),
    "moot":       (OK,    OK,    OK,    OK,    OK,    OK,    OK,    OK,    OK,    OK),
}
"""By how an order stands and what was wanted of it. A flatten's `clear` and `close` ask little,
since its position decides; `guard` is an exit whose entry is waited for."""
# fmt: on
_CAUSES = {
    "gone": "it has left the server's list and may have filled",
    "accounted": "it has left the server's list and may have filled",
    "working": "it is still working",
    "dormant": "it is not working, though its entry has filled",
}
_IMMEDIATE = (TimeInForce.IMMEDIATE_OR_CANCEL, TimeInForce.FILL_OR_KILL)
_REFUSAL_OF = {"modify": Reason.ORDER_CANCEL_REPLACE_REJECTED}
_FILL_LAGS = 2.5


class Finding(NamedTuple):
    kind: str
    words: str
    """For a failure, the whole of it; for a doubt, what is in doubt."""
    cause: str = ""
    goal: Goal | None = None


def judge(action: Action, state: AccountState) -> list[Finding]:
    """All that is not as wanted, so far."""
    findings = list(_judge_flatten(action, state)) if isinstance(action, Flatten) else []
    findings += _judge_sequel(action, state)
    for goal in (each for each in action.goals if each.aim != "planned"):
        standing = _standing(goal, action, state)
        kind = _TABLE["dropped" if standing == "dropping" else standing][_AIMS.index(goal.aim)]
        findings += [Finding(PAUSE, "")] * (standing == "dropping" and kind == FAIL)
        words = _failure(goal, standing) if kind == FAIL else _subject(goal)
        cause = (
            _CAUSES.get(standing, "")
            if standing != "working" or goal.aim in ("close", "fill")
            else ""
        )
        findings += [Finding(kind, words, cause, goal)] * (kind != OK)
    failed = [each.goal for each in findings if each.kind == FAIL and each.goal]
    for order in failed[0].group if failed else ():
        if order.filled or (order.heard_at and not order.has_ended):
            words = f"TAKE CARE: {order.wire.ClientOrderID} is {order.status} without it."
            findings.append(Finding(FAIL, words, "", failed[0]))
    return findings


def _standing(goal: Goal, action: Action, state: AccountState) -> str:
    order, since = goal.order, goal.since
    if goal.aim == "follow":
        latest = max(max(each.order.changed_at, each.order.replaced_at) for each in action.goals)
        is_quiet = not order.differs_from(action.nearby[order])
        lags = 1 if isinstance(action, Cancel) else 0.5
        return "in flux" if is_quiet and now() < lag_after(max(latest, since), lags) else "moot"
    if goal.aim == "close" and not order.heard_at and order.wire.OrderType != OrderType.MARKET:
        return "moot"
    if goal.change and (standing := _standing_of_change(goal, state)):
        return standing
    if order in goal.exits and (own := _standing_of_exit(goal)):
        return own
    if order.status == "canceled":
        return _standing_of_canceled(goal)
    if order.status == "ended":
        return "accounted" if order.fills_are_known else "gone"
    if order.has_ended:
        return order.status
    if order.heard_at < state.linked_at or order.status in ("unknown", "order_sent"):
        return "unanswered"
    refused_at, _ = order.refusals.get(_refusal_reason(goal), (0, None))
    # A refusal can come before the fill that caused it.
    if refused_at > since and order.listed_at > lag_after(refused_at):
        return "pending" if order.status.startswith("pending_cancel") else "refused"
    is_quick = order.wire.OrderType == OrderType.MARKET or order.wire.TimeInForce in _IMMEDIATE
    if goal.aim == "place" and is_quick and now() < lag_after(since, _FILL_LAGS):
        return "in flux"
    return "working" if order.is_answered else "pending"


def _standing_of_exit(goal: Goal) -> str:
    order, (entry, *exits) = goal.order, goal.group
    if entry.has_ended and not entry.filled and entry.status != "ended":
        return "moot"
    if any(each.filled for each in exits) and order.status != "rejected":
        return "moot"
    if entry.has_ended and entry.filled and order.status == "pending_child":
        return "moot" if any(each.has_ended for each in exits) else "dormant"
    # The exchange sees an exit only now, and can still turn it down.
    is_new = entry.status == "filled" and now() < lag_after(max(entry.changed_at, order.sent_at))
    is_watched = goal.aim == "guard" or (
        goal.aim == "place" and order.is_stop and order.is_answered
    )
    return "in flux" if is_watched and is_new and not order.has_ended else ""


def _standing_of_canceled(goal: Goal) -> str:
    """A new order that the server cancels outright is rejected in effect."""
    order, group, entry = goal.order, goal.group, goal.order.journal_row
    if goal.aim == "fill":
        return "canceled"
    if goal.aim == "retry":
        if entry and entry.exit_code is None and entry.seconds_since_checked < 2:
            return "in flux"
        return "dropped" if entry and entry.exit_code == Rejected.exit_code else "canceled"
    is_exit = order in goal.exits
    if goal.aim == "guard" and not (
        order.is_stop and group[0].filled and order.changed_at > goal.since
    ):
        return "canceled"
    if not is_exit and (any(o.filled for o in group) or order.wire.TimeInForce in _IMMEDIATE):
        return "canceled"
    # Its cancel can come before the news of the order that set it off.
    has_cause_left = any(not each.has_ended for each in group)
    return "dropping" if has_cause_left and now() < lag_after(order.changed_at) else "dropped"


def _standing_of_change(goal: Goal, state: AccountState) -> str:
    order, since = goal.order, goal.since
    is_refused = order.refusals.get(_refusal_reason(goal), (0, None))[0] > since
    if is_refused or order.status == "pending_cancel_replace":
        return ""
    is_confirmed = order.replaced_at > since
    if not _unmet(goal):
        is_shown = order.listed_at > since or (order.status == "filled" and order.heard_at > since)
        return "changed" if is_confirmed or is_shown else ""
    # A confirmation can be too sparse to show the new values.
    if is_confirmed and order.status == "filled":
        return "changed"
    return "misplaced" if is_confirmed and order.listed_at > order.replaced_at else ""


def _unmet(goal: Goal) -> list[str]:
    assert goal.change
    seen = goal.order.as_order(goal.change.instrument)
    return [
        f"{name.replace('_', ' ')} {getattr(seen, name)}, not {value}"
        for name, value in goal.change.asked.items()
        if getattr(seen, name) is None
        or not math.isclose(getattr(seen, name), value, rel_tol=1e-12)
    ]


def _refusal_reason(goal: Goal) -> int:
    return _REFUSAL_OF.get(goal.aim, Reason.ORDER_CANCEL_REJECTED)


def _subject(goal: Goal) -> str:
    known = goal.order.wire
    own_id = known.ClientOrderID
    both = known.ServerOrderID + f" ({own_id})" * bool(own_id)
    return {
        "modify": f"the change to order {both}",
        "cancel": f"the cancel of {both}",
        "clear": f"the cancel of {both}",
        "close": f"order {own_id} to flatten {known.Symbol}",
    }.get(goal.aim, f"order {own_id or goal.order.id}")


def _failure(goal: Goal, standing: str) -> str:
    order = goal.order
    refused_at, refusal = order.refusals.get(_refusal_reason(goal), (0, None))
    said = f": {reason_in(refusal.InfoText)}" if refusal and refused_at > goal.since else ""
    if goal.aim in ("cancel", "clear"):
        fate = order.status if order.has_ended else "still working"
        return f"order {order.id} was not canceled{said}. It is {fate}."
    if standing == "misplaced":
        values = "; ".join(_unmet(goal))
        return f"the server did not change order {order.id} as asked: it has {values}."
    if goal.aim == "modify" and said:
        return f"the server refused {_subject(goal)}{said}. The order is {order.status}."
    if goal.aim == "modify":
        return f"order {order.id} was {order.status} before it could be changed."
    if goal.why_ended and order.status == "canceled":
        return f"{_subject(goal)} did not fill in time: {goal.why_ended}."
    return f"the server {order.status} {_subject(goal)}: {reason_in(order.wire.InfoText)}."


def _judge_sequel(action: Action, state: AccountState) -> Iterator[Finding]:
    goal = action.goals[0] if action.goals else None
    if isinstance(action, FilledFirst) and goal:
        entry = action.group[0]
        if bare := entry.filled - action.covered:
            where = " at no known price" * (action.fill_price(state) is None)
            yield Finding(DOUBT, "", f"{bare:g} filled{where}, and no exits were sent for it", goal)
        if not entry.has_ended:
            yield Finding(
                DOUBT, "", f"order {entry.id} may yet fill, and would then have no exits", goal
            )
    if isinstance(action, Reduce) and goal:
        position = action.plan.position
        if action.obstacle:
            yield Finding(FAIL, f"the market order was not sent: {action.obstacle}.")
        elif not action.order.sent_at:
            yield Finding(DOUBT, "", "the market order was not sent")
        elif action.order.filled and not (
            position.is_settled and position.reported == action.plan.after
        ):
            yield Finding(
                DOUBT, "", f"{position.name.symbol} has not been seen at {action.plan.after:g}"
            )


def _judge_flatten(action: Flatten, state: AccountState) -> Iterator[Finding]:
    account, due = action.account, max(action.sent_at, action.started_at)
    if state.listed_at("orders", account) < due:
        why = action.unread.get("orders")
        kind = FAIL if isinstance(why, Rejected) else DOUBT
        yield Finding(kind, "", f"orders may remain: {why or 'they were not listed'}")
    touched = {goal.order for goal in action.goals}
    others = (*state.working(account, action.name), *action.in_flight(state))
    for order in (each for each in others if each not in touched):
        yield Finding(DOUBT, "", f"order {order.id} may still be working")
    listed_at = state.listed_at("positions", account)
    if listed_at < max(due, lag_after(state.linked_at)):
        why = action.unread.get("positions")
        kind = FAIL if isinstance(why, Rejected) and action.sent_at else DOUBT
        yield Finding(
            kind, "", f"the position is not confirmed: {why or 'it was not listed again'}"
        )
    for position in state.positions(account, action.name) if listed_at else ():
        is_proven = position.is_settled and listed_at >= position.unsure_until
        last = next(reversed(action.closes(state, position.name)), None)
        subject = _subject(Goal("close", last)) if last else ""
        has_failed = last and last.status in ("rejected", "canceled")
        if last and has_failed and position.is_open and listed_at > lag_after(last.changed_at):
            words = f"the server {last.status} {subject}: {reason_in(last.wire.InfoText)}."
            yield Finding(FAIL, f"{words} The position is still open.")
            cleared = (g.order for g in action.goals if g.aim == "clear" and not g.order.is_stop)
            if ids := ", ".join(order.id for order in cleared if order.status == "canceled"):
                yield Finding(FAIL, f"TAKE CARE: {ids} had been canceled first.")
        elif position.is_open or not is_proven:
            is_told = last and last.wire.OrderType and not last.has_ended  # as its own finding
            yield Finding(
                DOUBT, "" if is_told else subject, f"{position.name.symbol} has not been seen flat"
            )


def still_working(findings: list[Finding], seconds: float | None) -> DtcError | None:
    waited = [each.goal.order for each in findings if each.kind == WAIT and each.goal]
    if not waited or any(each.kind in (FAIL, DOUBT) for each in findings):
        return None
    names = " and ".join(order.id for order in waited)
    return StillWorking(f"order {names} is still working after {seconds:g} s. It was not canceled.")


def error_for(findings: list[Finding], cause: str, settings: Settings) -> DtcError | None:
    """One error that tells of them all. Doubt outranks anything else."""
    failures = [each.words for each in findings if each.kind == FAIL and each.words]
    doubts: dict[str, list[str]] = {}
    for each in findings:
        if each.kind in (DOUBT, WAIT) or (each.kind == FAIL and not each.words):
            doubts.setdefault(each.cause or cause, []).append(each.words)
    if not doubts:
        return Rejected(" ".join(dict.fromkeys(failures))) if failures else None
    sentences = []
    for why, subjects in doubts.items():
        names = ", ".join(dict.fromkeys(filter(None, subjects)))
        is_accepted = all(each.goal and each.goal.aim in ("wait", "guard") for each in findings)
        sent = (
            f"{names} was {'accepted' if is_accepted else 'sent and may have taken effect'}, but "
            * bool(names)
        )
        sentences.append(sent + why.rstrip("."))
    is_flatten = any(each.goal is None and each.kind != PAUSE for each in findings)
    commands = ("positions", "orders") if is_flatten else ("orders", "fills")
    checks = " and ".join(f"`{command_line(*server_flags(settings), c)}`" for c in commands)
    words = f"outcome unknown: {'; '.join(sentences)}. Before you repeat it, check with {checks}."
    return OutcomeUnknown(" ".join([words, *failures]))
