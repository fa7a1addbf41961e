"""What a command is out to do: the messages that are due next, and what should come of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dtccli.client.account import wire
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState, lag_after
from dtccli.client.session.waiting import Deadline, now
from dtccli.client.session.wirevalues import decimal_or_none
from dtccli.client.symbols import Name
from dtccli.client.trading import submissions
from dtccli.client.trading.plan import Change
from dtccli.config.settings import Settings
from dtccli.errors import DtcError
from dtccli.model import safety
from dtccli.model.instrument import Instrument
from dtccli.model.orderids import new_order_id
from dtccli.model.orders import Order
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderType
from dtccli.protocol.fields import Message
from dtccli.store.journal import new_rows

_MOST_ROUNDS = 8
CANCEL_LAGS = 1.2


@dataclass(eq=False)
class Goal:
    aim: str
    """A column of the verdict's table."""
    order: OrderState
    group: Sequence[OrderState] = ()
    """The bracket or pair that it was placed in."""
    change: Change | None = None
    since: float = field(default_factory=now)
    why_ended: str = ""

    @property
    def exits(self) -> Sequence[OrderState]:
        """Of its group, unless that is a pair of equals."""
        last = self.group[-1].journal_row if self.group else None
        return self.group[1:] if self.group[2:] or (last and last.order.parent_order_id) else ()


class Step(NamedTuple):
    """One write to the socket."""

    messages: list[Message]
    goals: list[Goal]
    is_journalled: bool = False


class Action:
    """With no step, it only finds out: a retry, or a wait."""

    listings: tuple[str, ...] = ("orders",)
    """What it asks for while the outcome is open."""

    def __init__(self, goals: Sequence[Goal] = (), step: Step | None = None) -> None:
        self.goals = list(goals)
        self.account = ""
        self.deadline = Deadline(None)
        """For how long an order that is simply working is waited for."""
        self.started_at, self.sent_at = now(), 0.0
        self.nearby = {goal.order: goal.order.snapshot() for goal in goals}
        """Orders in the instruments that it touches, each with how it stood before."""
        self.unread: dict[str, DtcError] = {}
        """Why the latest listing of `orders` or `positions` failed."""
        self._step = step

    @property
    def is_sent(self) -> bool:
        """False while nothing has gone out, though something must."""
        return bool(self.goals)

    def next_step(self, state: AccountState) -> Step | None:
        step, self._step = self._step, None
        return step

    def begin(self, step: Step, state: AccountState) -> None:
        due = {goal.order: goal for goal in step.goals}
        self.goals = [due.pop(g.order, g) if g.aim == "planned" else g for g in self.goals]
        self.goals += due.values()
        self.sent_at = now()
        for goal in step.goals:
            goal.since, order = self.sent_at, goal.order
            order.sent_at = order.sent_at or self.sent_at * (goal.aim in ("place", "close", "fill"))
            for other in (order, *goal.group, *state.working(order.wire.TradeAccount, order.name)):
                self.nearby.setdefault(other, other.snapshot())


class Cancel(Action):
    def __init__(self, orders: Sequence[OrderState]) -> None:
        super().__init__()
        self._orders = orders

    def next_step(self, state: AccountState) -> Step | None:
        if self.sent_at:
            return None
        tied = (each for order in self._orders for each in state.tied_to(order))
        self.goals += [Goal("follow", o) for o in dict.fromkeys(tied) if o not in self._orders]
        return cancels(self._orders, "cancel")


class Modify(Action):
    def __init__(self, change: Change) -> None:
        super().__init__()
        self._change = change

    def next_step(self, state: AccountState) -> Step | None:
        if self.sent_at:
            return None
        change, order = self._change, self._change.order
        if order.has_ended:
            raise safety.refuse(f"order {order.id} is {order.status} by now")
        self.goals += [Goal("follow", each) for each in state.tied_to(order)]
        return Step([replacement(change)], [Goal("modify", order, change=change)])


class Unapproved(Exception):
    """A flatten has found something to do, and the user has not been asked yet."""


class Flatten(Action):
    """Cancel what is working, give that a moment, close what is open; and again if need be."""

    listings = ("orders", "positions")

    def __init__(self, name: Name | None, settings: Settings, *, by_order: bool) -> None:
        super().__init__()
        self.name = name
        self.by_order = by_order
        self.is_approved = True
        self.settings = settings
        self.may_close: Callable[[str, str], float | None] = lambda account, symbol: 0
        self._rounds = 0
        self._waited_for: set[PositionState] = set()

    @property
    def is_sent(self) -> bool:
        return True

    def closes(self, state: AccountState, name: Name) -> list[OrderState]:
        return [
            g.order for g in self.goals if g.aim == "close" and state.is_same(name, g.order.name)
        ]

    def next_step(self, state: AccountState) -> Step | None:
        touched = {goal.order for goal in self.goals}
        working = [o for o in state.working(self.account, self.name) if o not in touched]
        working = [o for o in working if o.server_ids and not self._may_be_a_close(state, o)]
        due = self._due_closes(state)
        if self._rounds >= _MOST_ROUNDS or not (working or due):
            return None
        if not self.is_approved:
            raise Unapproved
        self._rounds += 1
        if working and not (due and self.sent_at):
            return cancels(working, "clear")
        steps = [self._close(state, position, quantity) for position, quantity in due]
        return Step([each.messages[0] for each in steps], [each.goals[0] for each in steps])

    def _due_closes(self, state: AccountState) -> list[tuple[PositionState, float]]:
        cancels = [goal for goal in self.goals if goal.aim == "clear"]
        is_early = bool(cancels) and now() < lag_after(cancels[0].since, CANCEL_LAGS)
        if is_early and not all(goal.order.has_ended for goal in cancels):
            return []
        if not state.listed_at("positions", self.account):
            # The flatten request needs no quantity, so it can do without the listing.
            is_blind = "positions" in self.unread and not self.by_order
            if self.name and is_blind and not self.closes(state, self.name):
                return [(state.position(self.account, self.name), 0)]
            return []
        due = []
        for position in (p for p in state.positions(self.account, self.name) if p.is_open):
            ours_since = self.may_close(position.account or self.account, position.name.symbol)
            if ours_since is None:
                self._waited_for.add(position)
            needs_new_look = self.by_order or position in self._waited_for
            if ours_since is None or (needs_new_look and position.listed_at < ours_since):
                continue
            # Whichever of the two is right, this much can be closed.
            quantity = min(position.reported, position.expected, key=abs)
            agree = position.reported * position.expected > 0 or position.is_settled
            # Unlike the request, an order for too much would open a new position.
            is_unsure = now() < position.unsure_until or position.listed_at < position.unsure_until
            must_wait = is_unsure or not quantity or (is_early and not position.is_settled)
            if agree and not (self.by_order and must_wait) and self._is_free(state, position):
                due.append((position, quantity))
        return due

    def _is_free(self, state: AccountState, position: PositionState) -> bool:
        """Whether nothing that is closing it, or has closed it, could be doubled."""
        own = self.closes(state, position.name)
        around = [
            order
            for order in state.orders
            if wire.within(self.account, order.wire.TradeAccount)
            and state.is_same(position.name, order.name)
        ]
        unanswered = self.in_flight(state) if self.by_order else []
        for order in (*state.working(self.account, position.name), *unanswered):
            is_market = order.wire.OrderType == OrderType.MARKET and order in around
            if is_market and order.direction * position.reported < 0:
                return False
        has_grown = any(o.filled and o.heard_at > self.started_at for o in around if not o.is_close)
        return not own or (own[-1].status == "filled" and position.is_settled and has_grown)

    def in_flight(self, state: AccountState) -> list[OrderState]:
        return state.unanswered(self.account, self.name, self.settings.timeout)

    def _may_be_a_close(self, state: AccountState, order: OrderState) -> bool:
        """Another flatten's; or the order that our request set off, which need not carry our id."""
        if order.is_close and order.journal_row:
            return order.journal_row.is_under_way(self.settings.timeout)
        unheard = (each for each in self.closes(state, order.name) if not each.heard_at)
        is_plausible = order.wire.OrderType == OrderType.MARKET or not order.listed_at
        return is_plausible and any(each.direction in (0, order.direction) for each in unheard)

    def _close(self, state: AccountState, position: PositionState, quantity: float) -> Step:
        name, number = exchange_name(state, position, self.name, self.settings), new_order_id()
        account = position.account or self.account
        order = Order(
            client_order_id=number,
            account=account or None,
            symbol=name.symbol,
            side="sell" if quantity > 0 else "buy" if quantity else None,
            type="market" if self.by_order else "flatten",
            quantity=decimal_or_none(abs(quantity)) or None,
            time_in_force="day" if self.by_order else None,
        )
        request: Message = m.SubmitFlattenPositionOrder(*name, account, number)
        if self.by_order:
            request = submissions.single_order(order, Instrument(name.symbol), name.exchange)
        (entry,) = new_rows(self.settings.server, [order], "flatten", None, name.exchange)
        return Step([request], [Goal("close", state.recall(entry))])


def exchange_name(
    state: AccountState, position: PositionState, typed: Name | None, settings: Settings
) -> Name:
    """Some servers list a position without the exchange that its orders need."""
    listed = wire.name_in(position.rows[-1]) if position.rows else position.name
    others = map(state.split, [typed or listed, *(order.name for order in state.orders)])
    known = (each.exchange for each in others if each.exchange and each.symbol == listed.symbol)
    return Name(listed.symbol, listed.exchange or next(known, settings.exchange))


def cancels(orders: Sequence[OrderState], aim: str) -> Step:
    wires = (order.wire for order in orders)
    return Step(
        [m.CancelOrder(w.ServerOrderID, w.ClientOrderID, w.TradeAccount) for w in wires],
        [Goal(aim, order) for order in orders],
    )


def replacement(change: Change) -> Message:
    order = change.order
    fields = wire.PRICE_FIELDS.get(change.before.type, {})
    changed = {fields[name] for name in change.asked if name in fields}
    prices = wire.wire_prices(change.after, change.instrument)
    return m.CancelReplaceOrder(
        ServerOrderID=order.wire.ServerOrderID,
        ClientOrderID=order.wire.ClientOrderID,
        TradeAccount=order.wire.TradeAccount,
        # Unchanged prices go along, for a server that overlooks the flags and would read 0.
        Price1=prices.get("Price1", 0.0),
        Price2=prices.get("Price2", 0.0),
        Price1IsSet=int("Price1" in changed),
        Price2IsSet=int("Price2" in changed),
        Quantity=float(change.asked.get("quantity", 0)),
        # Or the server goes back to the old offset when the entry fills.
        UpdatePrice1OffsetToParent=int(order.status == "pending_child" and "Price1" in changed),
    )
