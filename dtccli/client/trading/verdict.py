"""Judges whether an action, such as placing or cancelling an order, has worked. It does no I/O.

`standing_of` says what is known of an order. From that, an action makes a `Finding` for each thing
that is not as it wants, so no findings means success. `is_decided` says when to stop waiting, and
`error_for` turns the findings that remain into one error for the user.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState, Refused
from dtccli.client.account.state import AccountState
from dtccli.client.session.requests import reason_in
from dtccli.client.session.waiting import scheduler
from dtccli.config.commandline import command_line, server_flags
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, OutcomeUnknown, Rejected, StillWorking
from dtccli.model.replay import DATA_ENDED

LEFT_THE_LIST = "it has left the server's list and may have filled"


class Standing(Enum):
    """What the server's messages prove about an order."""

    UNANSWERED = auto()
    """There is no word of it on this link."""
    PENDING = auto()
    """The server has it, but the exchange may still turn it down."""
    WORKING = auto()
    FILLED = auto()
    CANCELED = auto()
    REJECTED = auto()
    GONE = auto()
    """It has left the server's list unseen, and may have filled."""
    ACCOUNTED = auto()
    """It has left the list unseen, and the list of fills shows that it did not fill completely."""


_ENDS = {"filled": Standing.FILLED, "canceled": Standing.CANCELED, "rejected": Standing.REJECTED}
VANISHED = (Standing.GONE, Standing.ACCOUNTED)


def standing_of(order: OrderState, state: AccountState) -> Standing:
    if order.status in _ENDS:
        return _ENDS[order.status]
    if order.status == "ended":
        return Standing.ACCOUNTED if order.fills_are_known else Standing.GONE
    if order.heard_at < state.linked_at or order.status in ("unknown", "order_sent"):
        return Standing.UNANSWERED
    return Standing.WORKING if order.is_answered else Standing.PENDING


def came_too_late(order: OrderState) -> bool:
    """Tell whether a backtest's data ended before the order could fill, which is no failure."""
    return scheduler().is_lockstep and order.wire.InfoText == DATA_ENDED


def refusal_stands(order: OrderState, refusal: Refused | None) -> bool:
    """Tell whether a later listing shows that a refused request left the order working.

    A refusal alone proves nothing, since it can come before the fill that caused it.
    """
    if refusal is None or order.status.startswith("pending_cancel"):
        return False
    return order.listed_at > refusal.at + lags()


class Verdict(Enum):
    """A verdict says what a finding means for the action."""

    FAIL = auto()
    """The action has not worked: exit 5."""
    DOUBT = auto()
    """It is not known whether the action has worked. If that lasts until the timeout: exit 7."""
    PAUSE = auto()
    """The action seems to have worked, but dtc waits for news that may say otherwise."""
    WAIT = auto()
    """The order is working, and the user wants to see it end."""


class Finding(NamedTuple):
    """Something that is not as the action wants it."""

    verdict: Verdict
    words: str = ""
    """For a failure, the whole sentence. For a doubt, the request that is in doubt."""
    cause: str = ""
    """Why it is in doubt, where the state tells more than that no answer came."""
    order: OrderState | None = None
    was_accepted: bool = False
    """The doubt is not whether the order arrived, but what has become of it."""
    is_hopeless: bool = False
    """No waiting will settle this doubt."""


def is_decided(findings: Sequence[Finding]) -> bool:
    """Tell whether there is nothing more to wait for."""
    # A doubt that no waiting will settle ends the wait, as a failure does.
    verdicts = {Verdict.FAIL if each.is_hopeless else each.verdict for each in findings}
    if verdicts & {Verdict.DOUBT, Verdict.PAUSE}:
        return False
    return Verdict.FAIL in verdicts or Verdict.WAIT not in verdicts


def own_name(order: OrderState) -> str:
    """Name a new order by its client id, which is the one that a retry needs."""
    return f"order {order.wire.ClientOrderID or order.id}"


def both_ids(order: OrderState) -> str:
    known = order.wire
    if not known.ClientOrderID:
        return known.ServerOrderID
    return f"{known.ServerOrderID} ({known.ClientOrderID})"


def turned_down(order: OrderState, subject: str) -> Finding:
    """Return the failure for an order whose status is "rejected" or "canceled"."""
    words = f"the server {order.status} {subject}: {reason_in(order.wire.InfoText)}."
    return Finding(Verdict.FAIL, words, order=order)


def in_doubt(order: OrderState, subject: str, standing: Standing) -> Finding:
    return Finding(Verdict.DOUBT, subject, LEFT_THE_LIST if standing in VANISHED else "", order)


def still_working(findings: Sequence[Finding], seconds: float | None) -> StillWorking | None:
    """Return the error for a wait whose time is up, unless something worse has happened."""
    awaited = [each.order for each in findings if each.verdict is Verdict.WAIT and each.order]
    if not awaited or any(each.verdict in (Verdict.FAIL, Verdict.DOUBT) for each in findings):
        return None
    ids = " and ".join(order.id for order in awaited)
    when = "at the end of the replay" if scheduler().has_data_ended else f"after {seconds:g} s"
    return StillWorking(f"order {ids} is still working {when}. It was not canceled.")


def error_for(
    findings: Sequence[Finding], cause: str, checks: Sequence[str], settings: Settings
) -> DtcError | None:
    """Return one error that tells of all the findings. A doubt outranks a failure.

    `cause` is why no answer came, and `checks` are the commands that would settle a doubt.
    """
    failures = list(dict.fromkeys(each.words for each in findings if each.verdict is Verdict.FAIL))
    doubts_by_cause: dict[str, list[Finding]] = {}
    for finding in findings:
        if finding.verdict in (Verdict.DOUBT, Verdict.WAIT):
            doubts_by_cause.setdefault(finding.cause or cause, []).append(finding)
    if not doubts_by_cause:
        return Rejected(" ".join(failures)) if failures else None
    clauses = "; ".join(_clause(doubts, why) for why, doubts in doubts_by_cause.items())
    commands = " and ".join(f"`{command_line(*server_flags(settings), each)}`" for each in checks)
    words = f"outcome unknown: {clauses}. Before you repeat it, check with {commands}."
    return OutcomeUnknown(" ".join([words, *failures]))


def _clause(doubts: Sequence[Finding], why: str) -> str:
    why = why.rstrip(".")
    subjects = ", ".join(dict.fromkeys(doubt.words for doubt in doubts if doubt.words))
    if not subjects:
        return why
    if all(doubt.was_accepted for doubt in doubts):
        return f"{subjects} was accepted, but {why}"
    return f"{subjects} was sent and may have taken effect, but {why}"
