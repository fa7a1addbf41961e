"""Compares a position's protection before and after an action. No I/O.

It has become worse if a position that had a stop, or was promised one, now has more without a stop;
or if its exits could now open a larger position than they could before.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

from dtccli.client.account.lag import CLOSE_ELSEWHERE_LAGS, lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import now
from dtccli.client.trading.actions.action import Action
from dtccli.client.trading.advice import Worsening
from dtccli.client.trading.exposure import (
    ZERO,
    Exposure,
    Kind,
    WorkingOrder,
    cut_down,
    exposure_in,
    quantity_of,
)
from dtccli.protocol.enums import OrderUpdateReason as Reason


@dataclass
class _Baseline:
    """How one instrument stood when the action first touched it."""

    taken_at: float
    position: Decimal
    was_known: bool
    traded: float
    orders: dict[OrderState, WorkingOrder]


class ProtectionWatch:
    """Watches the instruments that one action touches. Call it with the state's lock held."""

    def __init__(self, action: Action, state: AccountState, timeout: float) -> None:
        self._action = action
        self._state = state
        self._timeout = timeout
        self._baselines: dict[PositionState, _Baseline] = {}

    def remember(self, orders: Iterable[OrderState]) -> None:
        """Note how things stand around these orders, before anything is sent about them."""
        positions = {self._state.position(order.account, order.name) for order in orders}
        for position in positions:
            exposure = self._exposure(position)
            first = _Baseline(now(), exposure.position, exposure.is_known, position.traded, {})
            baseline = self._baselines.setdefault(position, first)
            for order in exposure.orders:
                source = order.source
                if source and source.server_ids and source.sent_at < self._action.started_at:
                    # The journal's word is enough to show that a stop was there.
                    baseline.orders.setdefault(source, replace(order, is_confirmed=True))

    @property
    def positions(self) -> list[PositionState]:
        return list(self._baselines)

    @property
    def has_lost_a_stop(self) -> bool:
        return any(self._compare(position).lost_stops for position in self._baselines)

    @property
    def could_be_worse(self) -> bool:
        """False where no listing could show a worsening, as after cancelling a limit order."""
        has_added = any(request.event != "cancel" for request in self._action.requests)
        has_traded = any(p.traded != baseline.traded for p, baseline in self._baselines.items())
        return has_added or has_traded or bool(self._action.promised_stops) or self.has_lost_a_stop

    @property
    def accounts_with_orders(self) -> set[str]:
        """The accounts where orders were working before, so that a missed fill would matter."""
        return {each.account for each, baseline in self._baselines.items() if baseline.orders}

    @property
    def awaits_news(self) -> bool:
        """Whether news that is on its way could still change what is reported."""
        return any(self._compare(position).awaits_news() for position in self._baselines)

    def worsenings(self) -> list[Worsening]:
        found = (self._compare(position).worsening() for position in self._baselines)
        return [worsening for worsening in found if worsening]

    def _compare(self, position: PositionState) -> "_Comparison":
        baseline = self._baselines[position]
        return _Comparison(self._action, self._state, position, baseline, self._exposure(position))

    def _exposure(self, position: PositionState) -> Exposure:
        return exposure_in(self._state, position.account, position.name, self._timeout)


class _Comparison:
    """One instrument as it is now, against the same with the action's effects undone.

    Undoing them, in place of trusting the baseline alone, keeps out whatever had happened elsewhere
    and has only now been listed.
    """

    def __init__(
        self,
        action: Action,
        state: AccountState,
        position: PositionState,
        baseline: _Baseline,
        exposure: Exposure,
    ) -> None:
        self._action = action
        self._state = state
        self._position = position
        self._baseline = baseline
        self._traded = quantity_of(position.traded - baseline.traded)
        in_doubt = [order for order in action.orders if self._may_be_canceled(order)]
        self._after = exposure.without(in_doubt)
        # A stop that is listed after its cancel cannot be relied on, and yet it may still fill.
        self._may_fill = exposure.without([o for o in in_doubt if o.listed_at < o.cancel_sent_at])
        self._orders_before = (
            *(self._as_before(o) for o in baseline.orders.values() if self._is_affected(o.source)),
            *(order for order in self._after.orders if not self._is_affected(order.source)),
        )
        self._promised = [
            stop for stop in action.promised_stops if state.is_same(position.name, stop.name)
        ]

    def worsening(self) -> Worsening | None:
        position = self._position
        if not position.is_known:
            return self._worsening_at(self._guessed_position())
        worsening = self._worsening_at(self._after.position)
        reported = quantity_of(position.reported)
        if worsening and 0 < reported / (worsening.held or 1) < 1:
            # The server has not followed its fills. Advice must never be for more than is held.
            return self._worsening_at(reported) or worsening
        return worsening

    def awaits_news(self) -> bool:
        position = self._position
        if not position.is_known:
            return False
        verdicts = {bool(self._worsening_at(quantity_of(each))) for each in position.readings}
        if len(verdicts) > 1:
            return True
        if verdicts == {False}:
            # A lost stop may have been for an entry whose fill the position does not show yet.
            may_be_held = not (self._after.position or position.is_listed_late_enough)
            return may_be_held and bool(self.lost_stops)
        if self._may_be_closing_elsewhere():
            return True
        return position.is_catching_up or self._linked_orders_may_follow()

    def _may_be_closing_elsewhere(self) -> bool:
        """Tell whether someone else has just cancelled both an entry and its stop.

        A close does that before it sends its market order. Advice to close would then double it.
        """
        patience = lags(CLOSE_ELSEWHERE_LAGS)
        for stop in self._promised:
            entry = self._state.parent_of(stop)
            if entry is None or entry.cancel_sent_at or stop.cancel_sent_at:
                continue
            if entry.status == stop.status == "canceled" and now() < stop.changed_at + patience:
                return True
        return False

    def _linked_orders_may_follow(self) -> bool:
        """After a fill, the server takes a moment to start, resize or cancel what is linked."""
        has_links = any(order.closes or order.pair for order in self._after.orders)
        was_pair = any(
            o.pair and self._after.find(each) for each, o in self._baseline.orders.items()
        )
        return (has_links or was_pair) and now() < self._position.filled_at + lags(0.5)

    @property
    def lost_stops(self) -> list[OrderState]:
        """The stops that have ended unfilled or shrunk, or may have."""
        lost = []
        for order in self._orders_before:
            if order.kind is not Kind.STOP or order.opens or order.is_waiting or not order.source:
                continue
            now_working = self._after.find(order.source)
            has_shrunk = now_working is None or now_working.left < order.left
            if has_shrunk and order.source.status != "filled":
                lost.append(order.source)
        return lost

    def _worsening_at(self, held: Decimal) -> Worsening | None:
        after = self._after.at(held)
        before = replace(after, orders=self._orders_before).at(self._position_before(held))
        missing = self._broken_promise(after)
        # A stop that was there ahead of its position counts only if the action has lost it.
        if before.stops or (self.lost_stops and before.at(held).stops):
            missing = max(missing, after.uncovered - before.uncovered)
        has_moved = held != before.position
        expected = before.at(before.position + self._given_up_by_entries())
        may_fill = self._may_fill.at(held) if has_moved else after
        too_large = _exits_grown_too_large(expected, may_fill)
        if not (missing or too_large):
            return None
        stops = list(dict.fromkeys([*self.lost_stops, *self._failed_promised_stops()]))
        stops = stops or [stop.source for stop in before.stops if stop.source] or self._stops_due()
        return Worsening(
            self._position, held, self._traded, after.uncovered, missing, stops, too_large
        )

    def _given_up_by_entries(self) -> Decimal:
        """Return the signed rest of the entries that have ended, where exits were working for it.

        A server may start the exits at their full size on the first fill. They are too large only
        once the rest of the entry can no longer follow.
        """
        given_up = ZERO
        for order in self._orders_before:
            entry = order.source
            if entry is None or not entry.has_ended or entry.status == "filled":
                continue
            sizes = [o.left for o in self._orders_before if o.entry is entry and not o.is_waiting]
            ahead_of_fills = max(sizes, default=ZERO) - abs(self._held_by(entry))
            given_up += order.direction * max(min(order.left, ahead_of_fills), ZERO)
        return given_up

    def _position_before(self, held: Decimal) -> Decimal:
        # A server may carry out a flatten request without reporting a fill.
        has_flattened = any(request.event == "flatten" for request in self._action.requests)
        if has_flattened and self._position.is_known:
            return self._baseline.position
        unanswered = [
            request.order
            for request in self._action.requests
            if request.is_new_order and self._state.is_same(self._position.name, request.order.name)
            if _may_have_filled_unheard(request.order)
        ]
        return held - self._traded - self._filled_unheard(unanswered)

    def _broken_promise(self, after: Exposure) -> Decimal:
        """Return how much of what the action's own entries have filled lacks its stop-loss."""
        owed = self._held_by_own_entries()
        if owed * after.position <= 0:
            return ZERO
        failed = self._failed_promised_stops()
        working = sum(quantity_of(s.remaining) for s in self._stops_due() if s not in failed)
        return max(min(abs(owed) - working, after.uncovered), ZERO)

    def _stops_due(self) -> list[OrderState]:
        """Return the promised stops whose own entry has filled."""
        return [stop for stop in self._promised if self._held_by(self._state.parent_of(stop))]

    def _failed_promised_stops(self) -> list[OrderState]:
        idle = ("pending_child", "unknown")
        return [stop for stop in self._stops_due() if stop.has_ended or stop.status in idle]

    def _held_by_own_entries(self) -> Decimal:
        entries = {self._state.parent_of(stop) for stop in self._promised}
        return sum(map(self._held_by, entries), ZERO)

    def _held_by(self, entry: OrderState | None) -> Decimal:
        if entry is None:
            return ZERO
        if _may_have_filled_unheard(entry):
            return self._filled_unheard([entry])
        exited = sum(exit.filled for exit in self._state.exits_of(entry))
        return entry.direction * max(quantity_of(entry.filled - exited), ZERO)

    def _filled_unheard(self, orders: list[OrderState]) -> Decimal:
        """Take a position that has moved as the signed fill of orders whose answers were lost."""
        if not (self._baseline.was_known and self._position.is_known):
            return ZERO
        move = self._after.position - self._baseline.position - self._traded
        direction = 1 if move > 0 else -1
        most = sum((quantity_of(o.remaining) for o in orders if o.direction == direction), ZERO)
        return direction * min(abs(move), most)

    def _guessed_position(self) -> Decimal:
        """Without a listing: what the entry has filled, or else what the lost stops were for."""
        if self._promised:
            return self._held_by_own_entries()
        lost = [order for order in self._orders_before if order.source in self.lost_stops]
        if not lost:
            return ZERO
        return self._traded - sum(order.direction * order.left for order in lost)

    def _is_affected(self, order: OrderState | None) -> bool:
        if order is None:
            return False
        is_involved = order in self._action.orders or order in self._action.linked
        return is_involved or order.pushed_at > self._baseline.taken_at

    def _may_be_canceled(self, order: OrderState) -> bool:
        """Tell whether a stop's cancel is unanswered, so that the stop cannot be relied on."""
        if not order.is_stop or order.cancel_sent_at < self._action.started_at:
            return False
        refusal = order.refusal_since(Reason.ORDER_CANCEL_REJECTED, order.cancel_sent_at)
        return refusal is None or order.listed_at < refusal.at

    def _as_before(self, order: WorkingOrder) -> WorkingOrder:
        """Count a waiting stop that has gone as a working one, if its entry may have filled.

        Without the list of orders, only the journal may say that the entry has not.
        """
        has_gone = order.source is not None and order.source.has_ended
        entry = order.entry
        may_have_filled = entry is None or entry.filled or not entry.heard_at
        if order.is_waiting and has_gone and may_have_filled:
            return replace(order, is_waiting=False)
        return order


def _may_have_filled_unheard(order: OrderState) -> bool:
    return order.status in ("unknown", "ended") and not (order.filled or order.fills_are_known)


def _exits_grown_too_large(before: Exposure, after: Exposure) -> list[tuple[WorkingOrder, Decimal]]:
    """If the exits could open more than before, return those to shrink, with their due sizes."""
    sources = {order.source for order in (*before.exits, *after.exits)}

    def exits_in(exposure: Exposure, direction: int, kinds: set[Kind]) -> list[WorkingOrder]:
        return [
            order
            for order in exposure.working_towards(direction)
            if order.kind in kinds and order.is_confirmed
            if order.source in sources or order.closes
        ]

    def has_grown(direction: int, kind: Kind) -> bool:
        surplus_before = before.surplus_of(exits_in(before, direction, {kind}))
        return after.surplus_of(exits_in(after, direction, {kind})) > surplus_before

    too_large = []
    for direction in (1, -1):
        if has_grown(direction, Kind.STOP) or has_grown(direction, Kind.LIMIT):
            exits = exits_in(after, direction, {Kind.STOP, Kind.LIMIT})
            too_large += cut_down(exits, room=max(-direction * after.position, ZERO))
    return too_large
