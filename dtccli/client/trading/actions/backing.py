"""Takes back new exits (stops and targets) if their position is closed elsewhere. No I/O.

Say you are long 2, and dtc sends a sell stop for 2. Just then you close the position in another
program. The stop is left on a flat account, where it would open a short, so dtc cancels it. Had you
sold only 1, dtc would reduce the stop to 1.

The opposite mistake is as bad. A server's position trails its fills, so it may show 0 just after an
entry has filled, and cancelling then would lose a stop that is needed. So dtc cuts an exit only if
it has seen the position being reduced, and is sure of what is left. If the exits stay too large and
dtc is not sure, it raises an alarm instead.

The words used here:
- An action is one request of the user's, such as `protect`. Its `Backing` does this job for it.
- A fill is pushed, or heard, if the server sent it unasked, and listed if dtc had to ask for it.
- A look is one listing of the fills and the position. The executor makes it, with `CloseSearch`.
- A misfit is the state in which the exits are too large for the reduced position.
- A cut reduces an exit. A cut to 0 cancels it.
"""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import Deadline, now
from dtccli.client.trading.actions.action import Step
from dtccli.client.trading.actions.cancel import cancelling, judge_cleared
from dtccli.client.trading.actions.modify import SentChange, changing, judge_change, resize
from dtccli.client.trading.advice import Advisor, Alarm, Worsening, joined
from dtccli.client.trading.exposure import ZERO, WorkingOrder, cut_down, exposure_in, quantity_of
from dtccli.client.trading.limits import position_in_words
from dtccli.client.trading.verdict import Finding
from dtccli.model.instrument import Instrument
from dtccli.model.prices import format_number

FILLS_WAIT = 0.25
"""How many seconds the latest fills are waited for. Not every server lists them."""
ALL_FILLS_WAIT = 2.0
"""How many seconds the earlier fills are waited for, once the latest have shown a close."""
LIST_EVERY = 1.0
"""The seconds between listings while an entry rests, since not every server pushes all."""
SHOW_LAGS = 4
"""How long the server's position is given to show a close, in the unit of `lags`."""


class ListedClose(NamedTuple):
    """Holds what the list of fills shows, when it has a recent close that was not pushed."""

    path: Sequence[Decimal]
    """The position before each recent fill, and after the last: [2, 1, 0] for two sales of 1."""
    traded: float
    """The position's `traded` when the list was asked for. A later fill outdates the list."""

    def leaves(self, position: PositionState) -> Decimal | None:
        """Return the position that these fills leave, or None if they cannot be trusted.

        They are trusted if no fill has come since, and the server's position is a point on `path`.
        """
        fits = position.traded == self.traded and quantity_of(position.reported) in self.path
        return self.path[-1] if fits else None


class Backing:
    """Watches the position behind one action's exits. Use it with the state's lock held."""

    def __init__(
        self,
        state: AccountState,
        position: PositionState,
        direction: int,
        instrument: Instrument,
        *,
        can_modify: bool,
        entry: OrderState | None = None,
    ) -> None:
        self.position = position
        self.direction = direction
        """1 if the position is long, or is to be, and -1 if short."""
        self.entry = entry
        """The action's own order that makes the position, if it has one."""
        self.cuts: dict[OrderState, Decimal] = {}
        """The exits that have been taken back, each with the quantity that it keeps."""
        self._state = state
        self._instrument = instrument
        self._can_modify = can_modify
        self._placed: list[OrderState] = []
        self._enlarged: list[OrderState] = []
        self._changes: list[SentChange] = []
        self._held_at_first = self._in_direction(position.expected) if position.is_known else None
        self._turnover_at_first = dict(position.turnover)
        self._most_shown = ZERO
        """The largest position that the server has shown during the action."""
        self._was_reduced = False
        """Whether something other than these exits has been seen to reduce the position."""
        self._listed: ListedClose | None = None
        self._sent_at = 0.0
        self._looked_at = 0.0
        self._earlier_fills_deadline = Deadline(0)
        """How long to wait for a look that has found a close, and is reading earlier fills."""
        self._misfit_since: float | None = None
        """Since when the exits have been too large for the position, if they are."""

    def watch(self, placed: Iterable[OrderState], enlarged: Iterable[OrderState] = ()) -> None:
        """Take note of exits that are going out: new orders, and existing ones being enlarged.

        Only the new orders are ever cut. An enlarged one that is too large raises the alarm.
        """
        self._placed += placed
        self._enlarged += enlarged
        self._sent_at = now()

    # Looking for a close

    @property
    def look_is_due_at(self) -> float | None:
        """The time at which the next look is due: 0 for at once, or None if none is needed."""
        if all(exit.has_ended for exit in self._watched):
            return None
        if self._looked_at < max(self._sent_at, self.position.filled_at):
            return 0
        if self._misfit_since is not None:
            return self._looked_at + lags(0.4)
        if self.entry and not self.entry.has_ended:
            return self._looked_at + LIST_EVERY
        return None

    def expect_a_close(self) -> None:
        """Allow the look under way more time, since it has found a close."""
        self._earlier_fills_deadline = Deadline(ALL_FILLS_WAIT)

    def take_look(self, listed: ListedClose | None, asked_at: float) -> None:
        """Take the result of a look, which is one listing of the fills and the position."""
        self._looked_at = asked_at
        if listed or self._misfit_since is None:  # a look that failed must not clear a doubt
            self._listed = listed

    @property
    def _watched(self) -> list[OrderState]:
        return self._placed + self._enlarged

    # What is held

    def _in_direction(self, quantity: float | Decimal) -> Decimal:
        """Count a signed quantity as positive in the position's direction."""
        return quantity_of(float(quantity)) * self.direction

    def _traded_since_start(self, direction: int) -> Decimal:
        """Return how much the server has told of being traded that way since the action began."""
        return quantity_of(self.position.turnover[direction] - self._turnover_at_first[direction])

    @property
    def _filled_by_own_exits(self) -> Decimal:
        return quantity_of(sum(exit.filled for exit in self._placed))

    @property
    def _held_by_listed_fills(self) -> Decimal | None:
        """The position by the list of fills, or None unless that shows an unheard close."""
        held = self._listed.leaves(self.position) if self._listed else None
        return None if held is None else self._in_direction(held)

    @property
    def _held(self) -> Decimal:
        """The best guess at the position: the smaller of what pushed and listed fills leave."""
        expected = self._in_direction(self.position.expected)
        listed = self._held_by_listed_fills
        return expected if listed is None else min(expected, listed)

    @property
    def is_closed_by_heard_fills(self) -> bool:
        """Whether pushed fills have closed the first position, and all that was added to it.

        It is False if these exits did all the closing themselves.
        """
        closed = self._traded_since_start(-self.direction)
        if self._held_at_first is None or closed <= self._filled_by_own_exits:
            return False
        entered = quantity_of(self.entry.filled) if self.entry else ZERO
        held = self._held_at_first + max(entered, self._traded_since_start(self.direction)) - closed
        return (
            held <= 0 and self.position.is_known and self._in_direction(self.position.expected) <= 0
        )

    def _certain_quantity_held(self) -> Decimal | None:
        """Return how much there is for exits to close, or None while that is not certain."""
        position = self.position
        shown = self._in_direction(position.reported)
        is_closed_by_listed_fills = shown <= 0 and self._held_by_listed_fills == shown
        if self.is_closed_by_heard_fills or is_closed_by_listed_fills:
            return ZERO
        if not (position.shows_its_fills and position.is_listed_late_enough):
            return None
        if shown <= 0:
            return ZERO
        # One of these exits may have made the position smaller, and its fill may be yet to come.
        # So a position that is still open counts only once its fills agree with it.
        return shown if position.is_settled and shown == self._held else None

    def _note_reduction(self) -> None:
        """Note any sign that something other than these exits has reduced the position.

        Also start or clear the timer of the misfit.
        """
        position = self.position
        if not position.is_known:
            return
        shown = self._in_direction(position.reported)
        self._most_shown = max(self._most_shown, shown)
        fallen = max(self._most_shown - max(shown, ZERO), self._traded_since_start(-self.direction))
        has_shrunk_without_a_fill = position.has_moved_unexplained and bool(
            self._own_cuts(self._held)
        )
        if (
            fallen > self._filled_by_own_exits
            or has_shrunk_without_a_fill
            or self._held_by_listed_fills is not None
        ):
            self._was_reduced = True
        if not self._too_large():
            self._misfit_since = None
        elif self._misfit_since is None:
            self._misfit_since = now()

    # What does not fit

    def _exits(self) -> list[WorkingOrder]:
        """Return the confirmed orders that would reduce the position, whoever placed them."""
        exposure = exposure_in(self._state, self.position.account, self.position.name, 0)
        orders = exposure.working_towards(-self.direction)
        return [order for order in orders if order.is_confirmed and not order.opens]

    def _own_cuts(self, room: Decimal) -> list[tuple[WorkingOrder, Decimal]]:
        """Return the new exits that exceed a position of `room`, each with what it may keep."""
        own = [exit for exit in self._exits() if exit.source in self._placed]
        return cut_down(own, max(room, ZERO))

    def _too_large(self) -> list[tuple[WorkingOrder, Decimal]]:
        """Return the exits that the reduced position has no room for, whoever placed them."""
        if not (self._was_reduced and self.position.is_known):
            return []
        exits = self._exits()
        kinds = {exit.kind for exit in exits if exit.source in self._watched}
        return cut_down([exit for exit in exits if exit.kind in kinds], max(self._held, ZERO))

    @property
    def has_lasting_misfit(self) -> bool:
        """Whether exits are too large for the position, and no more news is to be waited for."""
        if self._misfit_since is None:
            return False
        is_sure = self._certain_quantity_held() is not None
        return now() > self._misfit_since + lags(2 if is_sure else SHOW_LAGS)

    # Taking back

    def next_step(self) -> Step | None:
        """Return the requests that cut the action's new exits down to the position, if any."""
        self._note_reduction()
        room = None if self._misfit_since is None else self._certain_quantity_held()
        if room is None:
            return None
        cuts = self._new_cuts(room)
        if not cuts:
            return None
        self.cuts |= cuts
        changes = [
            resize(order, quantity_of(order.filled) + left, self._instrument)
            for order, left in cuts.items()
            if left
        ]
        self._changes = [sent for sent in self._changes if sent.change.order not in cuts]
        self._changes += [SentChange(change, now()) for change in changes]
        cancels = cancelling([order for order, left in cuts.items() if not left])
        resizes = changing(changes)
        return Step(cancels.messages + resizes.messages, cancels.requests + resizes.requests)

    def _new_cuts(self, room: Decimal) -> dict[OrderState, Decimal]:
        """Return the cuts that can be sent now, and that go further than those already sent."""
        cuts = {}
        for exit, left in self._own_cuts(room):
            order = exit.source
            if not (order and order.server_ids):
                continue
            is_cancel = not left
            if (is_cancel or self._can_modify) and left < self.cuts.get(order, exit.left):
                cuts[order] = left
        return cuts

    @property
    def cancelled(self) -> list[OrderState]:
        return [order for order, left in self.cuts.items() if not left]

    def judge(self) -> list[Finding]:
        """Judge the requests that take exits back."""
        self._note_reduction()
        findings = []
        for order in self.cancelled:
            findings += judge_cleared(order, self._state)
        for sent in self._changes:
            findings += judge_change(sent, self._state)
        return findings

    @property
    def awaits_news(self) -> bool:
        """Whether it is too early to say that the exits fit the position.

        That is so during a fresh misfit, and for a short time while the first look since the exits
        were sent has not come back.
        """
        if self._misfit_since is not None:
            return not self.has_lasting_misfit
        if self.look_is_due_at is None or self._looked_at >= self._sent_at:
            return False
        answered_at = max(self._sent_at, *(exit.changed_at for exit in self._watched))
        return now() < answered_at + FILLS_WAIT or not self._earlier_fills_deadline.passed

    # The report

    def remarks(self) -> list[str]:
        """Tell which exits were taken back, and why."""
        done = [f"canceled order {o.id}" for o in self.cancelled if o.status == "canceled"]
        done += [
            f"reduced order {order.id} to {format_number(left)}"
            for order, left in self.cuts.items()
            if left and quantity_of(order.remaining) == left
        ]
        if not done:
            return []
        fate = "reduced" if self._held > 0 else "closed"
        return [
            f"the position in {self.position.name.symbol} was {fate} meanwhile, "
            f"so dtc {' and '.join(done)}."
        ]

    def alarm(self, advisor: Advisor) -> Alarm:
        """Name the exits that are still too large for the position."""
        too_large = self._too_large()
        if not too_large:
            return Alarm()
        position = self.position
        held = self._held * self.direction
        alarm = advisor.alarm_for(Worsening(position, held, ZERO, ZERO, ZERO, [], too_large))
        shown = quantity_of(position.reported)
        if shown == held:
            return alarm
        doubt = f"that is by its fills, while the server still shows {position_in_words(shown)}"
        return joined([alarm, Alarm([doubt])])
