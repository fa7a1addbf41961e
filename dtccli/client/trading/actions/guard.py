"""A resting entry with a stop-loss alone. DTC has no such bracket, so dtc stands in for one."""

from collections.abc import Sequence
from decimal import Decimal

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import Deadline, TimeLimit, now, scheduler
from dtccli.client.trading.actions.backing import LIST_EVERY, SHOW_LAGS, Backing
from dtccli.client.trading.actions.place import PlaceThenProtect
from dtccli.client.trading.advice import Advisor
from dtccli.client.trading.exposure import ZERO, Exposure, exposure_in, quantity_of
from dtccli.client.trading.verdict import Finding, Standing, Verdict, own_name, standing_of
from dtccli.config.settings import Settings
from dtccli.errors import Rejected
from dtccli.model.orders import price_of
from dtccli.model.prices import format_number
from dtccli.model.ticket import OrderPlan

_OPEN = (Standing.PENDING, Standing.WORKING)
_POSITION_LAGS = 3
"""The longest that a stop waits for proof of the position."""
_REPLACEMENT_LAGS = 1.5
"""How long a stop that has gone may wait for its successor, or for its position to be closed."""


class PlaceAndGuard(PlaceThenProtect):
    """Sends an entry, stays until it has ended, and sends a stop for each part that fills.

    Whatever makes dtc leave early, it cancels the rest of the entry first. It also leaves once
    someone else has taken a stop away, or closed what a stop was for.
    """

    listings = ("orders", "positions")

    def __init__(
        self,
        plan: OrderPlan,
        orders: Sequence[OrderState],
        settings: Settings,
        backing: Backing,
        max_wait: float | None,
    ) -> None:
        super().__init__(plan, orders, settings, backing)
        self._max_wait = max_wait
        self._time_left = Deadline(None)
        self._is_winding_up = False
        self._taken: set[OrderState] = set()
        """The orders that have been seen working, so that a later cancel is no rejection."""
        self._proof_is_due: Deadline | None = None
        """Set while a stop is held back, because the position does not seem to need it."""
        self._bare_before = ZERO
        """How much of the position had no stop while all of this entry's stops were working."""
        self._not_missed: set[OrderState] = set()
        """The stops that were replaced, or went along with their position."""
        self._lost_stops: list[OrderState] = []
        self._was_closed_elsewhere = False

    def wind_up(self) -> bool:
        has_work_left = not self.entry.has_ended or bool(self._uncovered)
        if self._is_winding_up or not has_work_left:
            return False
        self._is_winding_up = True
        return True

    @property
    def _is_leaving(self) -> bool:
        return self._is_winding_up or self._time_left.passed or self._was_closed_elsewhere

    @property
    def outlasts_outages(self) -> bool:
        return not (self._is_leaving or self.entry.has_ended)

    @property
    def _exits_are_due(self) -> bool:
        """A steady trickle of fills must not put the stop off, so they need not pause."""
        return self.entry.has_ended or now() > self.sent_at + lags(0.5)

    def _must_cancel(self, state: AccountState) -> bool:
        # A cancel that went over an earlier link may have been lost with it.
        is_on_its_way = self.entry.cancel_sent_at > state.linked_at
        is_in_sight = standing_of(self.entry, state) in _OPEN
        return self._is_leaving and is_in_sight and not is_on_its_way

    def _quantity_to_protect(self, state: AccountState) -> Decimal | None:
        """After an outage, go by the position: it may have been closed or protected by hand."""
        entry = self.entry
        filled = self._uncovered
        if state.linked_at < entry.sent_at:
            return super()._quantity_to_protect(state)
        exposure = exposure_in(state, entry.account, entry.name, 0)
        is_held = exposure.position * entry.direction > 0
        needed = min(filled, exposure.uncovered) if is_held else ZERO
        has_orders = state.listed_at("orders", entry.account) > 0
        is_proven = has_orders and state.position(entry.account, entry.name).is_proven
        self._proof_is_due = self._proof_is_due or Deadline(lags(_POSITION_LAGS))
        if not is_proven:
            is_plainly_needed = exposure.is_known and needed == filled
            if not (is_plainly_needed or self._proof_is_due.passed):
                return None
            needed = filled  # without proof, a stop too many is better than none
        self._proof_is_due = None
        return needed

    def _average_fill_price(self, state: AccountState) -> Decimal | None:
        """Fall back on the entry's own price, since a stop from there is better than none."""
        price = super()._average_fill_price(state)
        return price_of(self._plan.orders[0]) if price is None else price

    def listing_is_due_at(self, state: AccountState) -> float | None:
        """Ask at once on a new link, since the entry may have filled meanwhile."""
        position = state.position(self.entry.account, self.entry.name)
        if self._proof_is_due:
            return position.unsure_until if position.is_known else state.linked_at
        is_out_of_date = 0 < self.entry.heard_at < state.linked_at
        if is_out_of_date:
            return state.linked_at
        if self._parts and not self.entry.has_ended and not scheduler().is_lockstep:
            return state.listed_at("orders", self.entry.account) + LIST_EVERY
        return None

    def judge(self, state: AccountState) -> list[Finding]:
        self._note_what_is_taken(state)
        if self._backing.cuts or self._backing.has_lasting_misfit:
            self._was_closed_elsewhere = True
            self._not_missed.update(self._backing.cancelled)
        if not (self._lost_stops or self.entry.has_ended):
            self._lost_stops = self._find_lost_stops(state)
        findings = super().judge(state)
        for stop in self._lost_stops:
            words = f"stop {stop.id} is not working any more, and dtc does not put it back."
            findings.append(Finding(Verdict.FAIL, words, order=stop))
        return findings

    def _find_lost_stops(self, state: AccountState) -> list[OrderState]:
        """Return the stops that have gone unfilled, if that has left more without a stop."""
        entry = self.entry
        stops = [stop for stop in self.exits if stop.sent_at and stop not in self._not_missed]
        is_stop_on_its_way = any(not (stop.has_ended or stop in self._taken) for stop in stops)
        if self._uncovered or is_stop_on_its_way:
            return []
        position = state.position(entry.account, entry.name)
        exposure = exposure_in(state, entry.account, entry.name, 0)
        gone = [stop for stop in stops if stop.has_ended and stop.status != "filled"]
        if not gone:
            if position.is_settled:
                self._bare_before = exposure.uncovered
            return []
        patience = lags(_REPLACEMENT_LAGS if position.is_proven else SHOW_LAGS)
        if now() < max(stop.changed_at for stop in gone) + patience:
            return []
        return self._missed_among(gone, exposure, state)

    def _missed_among(
        self, gone: list[OrderState], exposure: Exposure, state: AccountState
    ) -> list[OrderState]:
        """Decide whether stops that have gone are missed. They are if the server will not say."""
        entry = self.entry
        if not (exposure.is_known and state.listed_at("orders", entry.account)):
            is_refused = any(isinstance(why, Rejected) for why in self.unread.values())
            return gone if is_refused else []
        if exposure.position * entry.direction > 0 and exposure.uncovered > self._bare_before:
            return gone
        self._not_missed.update(gone)
        return []

    def _note_what_is_taken(self, state: AccountState) -> None:
        if self.entry not in self._taken and standing_of(self.entry, state) is Standing.WORKING:
            self._taken.add(self.entry)
        if self.entry.server_ids and self._time_left.seconds is None:
            self._time_left = TimeLimit(self._max_wait)
        for stop in self.exits:
            is_working = standing_of(stop, state) is Standing.WORKING
            if is_working and now() > stop.sent_at + lags():
                self._taken.add(stop)

    def judge_uncovered(self, state: AccountState) -> Finding:
        finding = super().judge_uncovered(state)
        is_held_back = self._proof_is_due and not self._proof_is_due.passed
        return finding._replace(verdict=Verdict.WAIT) if is_held_back else finding

    def judge_unfinished_entry(self) -> list[Finding]:
        waiting = Finding(Verdict.WAIT, cause=self._may_yet_fill, order=self.entry)
        if self._is_leaving:
            return [waiting, *super().judge_unfinished_entry()]
        return [waiting]

    def judge_order(self, order: OrderState, standing: Standing) -> list[Finding]:
        if order is self.entry:
            is_awaited = bool(order.server_ids) and standing is Standing.UNANSWERED
            if is_awaited or standing in (*_OPEN, Standing.ACCOUNTED):
                return []
        return super().judge_order(order, standing)

    def judge_exit(self, exit: OrderState, standing: Standing) -> list[Finding]:
        if exit in self._taken and standing is not Standing.REJECTED:
            return []
        return super().judge_exit(exit, standing)

    def _is_moot(self, exit: OrderState) -> bool:
        """Each stop is for its own part, so the fill of another does not excuse it."""
        return False

    def judge_canceled(self, order: OrderState) -> list[Finding]:
        if order is self.entry and (order in self._taken or order.cancel_sent_at):
            return []
        return super().judge_canceled(order)

    def remarks(self, advisor: Advisor) -> list[str]:
        return super().remarks(advisor) + self._remarks_on_the_entry(advisor)

    def _remarks_on_the_entry(self, advisor: Advisor) -> list[str]:
        entry = self.entry
        if entry.server_ids and not entry.has_ended:
            return [f"To cancel the entry: {advisor.cancel_command([entry])}"]
        if not (entry.cancel_sent_at and entry.status == "canceled"):
            return []
        filled = format_number(quantity_of(entry.filled))
        return [
            f"dtc canceled {own_name(entry)} with {filled} filled, "
            "since no stop-loss could have followed a later fill"
        ]
