"""Actions whose second step depends on how the first went."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState, lag_after
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import decimal_or_none, is_set
from dtccli.client.symbols import Name
from dtccli.client.trading import submissions
from dtccli.client.trading.actions import CANCEL_LAGS, Action, Goal, Step, cancels, replacement
from dtccli.client.trading.limits import pairs_among
from dtccli.client.trading.plan import Change, priced_exits
from dtccli.config.settings import Settings
from dtccli.model.instrument import Instrument
from dtccli.model.orderids import leg_id
from dtccli.model.orders import Order
from dtccli.model.prices import decimal_of
from dtccli.model.ticket import OrderPlan


class FilledFirst(Action):
    """A market entry, and then its exits: from the fill price, for the quantity filled."""

    def __init__(self, plan: OrderPlan, group: Sequence[OrderState], settings: Settings) -> None:
        entry = Goal("place", group[0], group)
        message = submissions.single_order(
            plan.orders[0], plan.instrument, settings.exchange, **submissions.flags_of(plan)
        )
        super().__init__(step=Step([message], [entry], is_journalled=True))
        self.group = group
        self.covered = 0.0
        self._plan, self._settings, self._entry = plan, settings, entry
        self._tranches, self._paid = 0, Decimal(0)

    def next_step(self, state: AccountState) -> Step | None:
        if step := super().next_step(state):
            self.goals = [Goal("planned", order, self.group) for order in self.group]
            return step
        entry = self.group[0]
        has_paused = entry.has_ended or now() > lag_after(entry.changed_at, 0.5)
        price = self.fill_price(state)
        if entry.filled > self.covered and has_paused and price is not None:
            return self._exits(state, price)
        is_overdue = now() > self._entry.since + self._settings.timeout / 2
        if is_overdue and entry.server_ids and not (entry.has_ended or self._entry.why_ended):
            # It must not fill once nobody is here to protect it.
            self._entry.why_ended = "dtc canceled it, since its exits could not have followed later"
            return cancels([entry], "clear")
        return None

    def fill_price(self, state: AccountState) -> Decimal | None:
        entry, instrument = self.group[0], self._plan.instrument
        position = state.position(entry.wire.TradeAccount, entry.name)
        prices = [entry.wire.AverageFillPrice]
        prices += [
            row.AveragePrice
            for row in position.rows
            if row.Quantity == entry.direction * entry.filled
        ]
        known = next((instrument.average_from_wire(each) for each in prices if is_set(each)), None)
        return Decimal(0) if known is None and not self._plan.ticket.has_distant_exits else known

    def _exits(self, state: AccountState, price: Decimal) -> Step:
        entry, plan = self.group[0], self._plan
        quantity = decimal_or_none(entry.filled - self.covered)
        paid = price * decimal_of(entry.filled)
        price, self._paid = (paid - self._paid) / (quantity or 1), paid  # of this part alone
        self.covered, self._tranches = entry.filled, self._tranches + 1
        orders = [replace(each, quantity=quantity) for each in priced_exits(plan, price)]
        if self._tranches > 1:
            orders = [
                replace(
                    each, client_order_id=leg_id(each.client_order_id or "", str(self._tranches))
                )
                for each in orders
            ]
        assert entry.journal_row
        exits = [
            state.recall(
                replace(
                    entry.journal_row,
                    order=each,
                    aliases=replace(
                        entry.journal_row.aliases, server_order_ids=(), exchange_order_id=""
                    ),
                )
            )
            for each in orders
        ]
        for order in exits:
            self.nearby[order] = order.snapshot()
        messages = submissions.exit_messages(plan, orders, self._settings.exchange)
        return Step(messages, [Goal("place", order, [entry, *exits]) for order in exits])


class Reduction(NamedTuple):
    """Closing part of a position, all of it, or all and as much again."""

    position: PositionState
    held: float
    order: Order
    name: Name
    resized: list[tuple[OrderState, float]]
    """Exits that would be too large, each with what is to be left of it. 0 cancels it."""

    @property
    def after(self) -> float:
        return round(self.held - float(self.order.quantity or 0) * (1 if self.held > 0 else -1), 9)


def exits_to_resize(
    state: AccountState, position: PositionState, left: float
) -> list[tuple[OrderState, float]]:
    """Stops and targets may each add up to what is left. The oldest keep their size."""
    exits = [
        order
        for order in state.working(position.account, position.name)
        if order.direction * position.reported < 0 and order.status != "pending_child"
    ]
    room, resized = {True: left, False: left}, []
    for group in pairs_among(exits, state):
        size = min(max(each.remaining for each in group), *(room[each.is_stop] for each in group))
        resized += [(order, size) for order in group if order.remaining > size]
        for is_stop in {each.is_stop for each in group}:
            room[is_stop] = round(room[is_stop] - size, 9)
    # The rest of a partly filled entry must not fill once its exits are cut down.
    entries = dict.fromkeys(state.parent_of(order) for order, _ in resized)
    working = state.working(position.account, position.name)
    return resized + [(entry, 0) for entry in entries if entry and entry in working]


class Reduce(Action):
    """The exits are cut down first, or they could turn the position round."""

    listings = ("orders", "positions")

    def __init__(self, plan: Reduction, order: OrderState, scale: Instrument | None) -> None:
        super().__init__()
        self.plan, self.order, self.account = plan, order, plan.position.account
        self.obstacle = ""
        """Why the order is not going to be sent."""
        self._scale = scale or Instrument(plan.name.symbol)

    def next_step(self, state: AccountState) -> Step | None:
        plan = self.plan
        if self.order.sent_at or self.obstacle:
            return None
        if not self.goals:
            self.goals = [Goal("planned", self.order)]
            if plan.resized:
                return self._resize()
        unmet = [
            order for order, size in plan.resized if not order.has_ended and order.remaining > size
        ]
        if unmet and now() < lag_after(self.sent_at, CANCEL_LAGS):
            return None
        if plan.position.expected != plan.held or any(o.status == "ended" for o, _ in plan.resized):
            self.obstacle = "the position may have changed meanwhile"
        elif unmet and plan.after * plan.held < 0:
            self.obstacle = f"order {unmet[0].id} would add to the new position"
        if self.obstacle:
            return None
        message = submissions.single_order(plan.order, self._scale, plan.name.exchange)
        return Step([message], [Goal("fill", self.order)])

    def _resize(self) -> Step:
        step = cancels([order for order, size in self.plan.resized if not size], "clear")
        for order, size in (each for each in self.plan.resized if each[1]):
            total = decimal_or_none(order.filled + size) or Decimal(0)
            scale = order.scale(self._scale) or self._scale
            change = Change(order, scale, order.as_order(scale), {"quantity": total}, ())
            step.messages.append(replacement(change))
            step.goals.append(Goal("modify", order, change=change))
        return step
