"""What every action has in common, and all that the executor knows of one."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import Deadline, now
from dtccli.client.symbols import Name
from dtccli.client.trading.advice import Advisor, Alarm
from dtccli.client.trading.verdict import Finding, Verdict
from dtccli.errors import DtcError
from dtccli.model.instrument import Instrument
from dtccli.model.orders import NEVER_SENT, Order, Position, as_listed
from dtccli.protocol.fields import Message

if TYPE_CHECKING:
    from dtccli.client.trading.actions.backing import Backing

ScaleOf = Callable[[Name], Instrument | None]


class Request(NamedTuple):
    """One thing asked of the server, about one order."""

    event: str
    """Its name in the journal: `submit`, `flatten`, `modify` or `cancel`."""
    order: OrderState
    asked: Order | None = None
    """For a change: the order as it should become."""

    @property
    def is_new_order(self) -> bool:
        return self.event in ("submit", "flatten")


class Step(NamedTuple):
    """One write to the socket."""

    messages: list[Message]
    requests: list[Request]
    is_journalled: bool = False
    """Whether its orders are on disk already."""


class Action:
    """One command's work. Its methods are called with the state's lock held."""

    listings: tuple[str, ...] = ("orders",)
    """What the executor asks the server for while the outcome is open."""
    needs_fills = True
    """Whether it matters how an order that left the list unseen has ended."""
    has_listed_orders = True
    """Whether the working orders had to be listed to make it, so that they are known."""
    must_send = True
    """False for an action that may reach its verdict without a message."""
    gets_out = False
    """Whether it takes risk away, so that it must not wait long for a locked journal."""
    checks = ("orders", "fills")
    """The commands that tell the user how things stand, if the outcome stays unknown."""

    def __init__(self, orders: Iterable[OrderState] = ()) -> None:
        self.orders = list(orders)
        """The orders that it is about, as its report lists them."""
        self.linked: dict[OrderState, OrderState] = {}
        """Orders that the server may end or move along with those, each as it stood before."""
        self.promised_stops: list[OrderState] = []
        """The stop-losses that its own entry is meant to have once it fills."""
        self.backings: list[Backing] = []
        """What watches the position behind its new exits. The executor lists for them."""
        self.warnings: Sequence[str] = ()
        """The plan's, if no preview has shown them. They come after an alarm, never before."""
        self.requests: list[Request] = []
        self.started_at = now()
        self.sent_at = 0.0
        self.deadline = Deadline(None)
        """For how long an order that is simply working is waited for."""
        self.unread: dict[str, DtcError] = {}
        """Why the latest listing of `orders` or `positions` failed."""

    def next_step(self, state: AccountState) -> Step | None:
        """Return the messages that are due now, if any. Each is returned only once."""
        return None

    def judge(self, state: AccountState) -> list[Finding]:
        """Return all that is not as wanted so far. It claims only what the state proves."""
        raise NotImplementedError

    def listing_is_due_at(self, state: AccountState) -> float | None:
        """Return the time from which one more listing should settle all, if there is one."""
        return None

    def wind_up(self) -> bool:
        """Learn that dtc is about to leave. Return True if there is something to finish first."""
        return False

    def patience(self, timeout: float) -> float:
        """Return for how many seconds a doubt is waited out."""
        return timeout

    @property
    def outlasts_outages(self) -> bool:
        """Whether it waits for a lost link to come back, however long that takes."""
        return False

    @property
    def has_begun(self) -> bool:
        """False while nothing has gone out, though something must."""
        return bool(self.sent_at) or not self.must_send

    @property
    def accounts(self) -> set[str]:
        return {order.account for order in self.orders}

    def note_sent(self, step: Step) -> None:
        self.sent_at = now()
        self.requests += step.requests
        for request in step.requests:
            if request.is_new_order:
                request.order.sent_at = self.sent_at
            elif request.event == "cancel":
                request.order.cancel_sent_at = self.sent_at
            if request.order not in self.orders:
                self.orders.append(request.order)

    def follow(self, orders: Iterable[OrderState]) -> None:
        for order in orders:
            if order not in self.orders:
                self.linked.setdefault(order, order.snapshot())

    def judge_linked(self, lag: float) -> list[Finding]:
        """Give the linked orders `lag` lags to follow the action's own."""
        everything: Sequence[OrderState] = [*self.orders, *self.linked]
        latest = max(max(order.changed_at, order.replaced_at) for order in everything)
        have_followed = all(order.differs_from(before) for order, before in self.linked.items())
        if have_followed or now() > max(latest, self.sent_at) + lags(lag):
            return []
        return [Finding(Verdict.PAUSE)]

    # The report

    def judge_unprotected(self) -> list[Finding]:
        """Return what it means for the verdict that the position has lost a stop."""
        return []

    def own_alarm(self, advisor: Advisor) -> Alarm:
        """Return what must be said first, beside any change in the position's protection."""
        return Alarm()

    def remarks(self, advisor: Advisor) -> list[str]:
        return []

    def finish(self, exit_code: int) -> None:
        """Settle what only the action knows about its orders, before they are journalled."""

    def reported_orders(self, scale_of: ScaleOf, fresh_since: float) -> list[Order]:
        """Return the orders for the report. News from before `fresh_since` may be out of date."""
        return [as_proven(order, scale_of, heard_since=0) for order in self.orders]

    def reported_positions(self, state: AccountState, scale_of: ScaleOf) -> list[Position]:
        return []


def as_proven(order: OrderState, scale_of: ScaleOf, heard_since: float) -> Order:
    """Describe an order. That the journal saw it working does not show that it still is."""
    seen = as_listed(order.as_order(scale_of(order.name)))
    if order.has_ended or order.heard_at > heard_since:
        return seen
    return replace(seen, status="unknown")


def mark_never_sent(order: OrderState) -> None:
    order.set_status("canceled")
    order.wire.InfoText = NEVER_SENT


def note_exit_code(orders: Iterable[OrderState], exit_code: int) -> None:
    """Keep the first try's exit code with new orders, so that a retry can give the same."""
    for order in orders:
        if order.journal_row:
            order.journal_row = replace(order.journal_row, exit_code=exit_code)
