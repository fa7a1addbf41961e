"""Placing orders, reporting on an order that was placed before, and waiting for one to end."""

from collections.abc import Sequence
from decimal import Decimal

from msgspec.structs import replace

from dtccli.client.account.lag import CLOSE_ELSEWHERE_LAGS, lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.session.waiting import Deadline, now
from dtccli.client.session.wirevalues import is_set
from dtccli.client.trading import submissions
from dtccli.client.trading.actions.action import (
    Action,
    Request,
    ScaleOf,
    Step,
    as_proven,
    mark_never_sent,
    note_exit_code,
)
from dtccli.client.trading.actions.backing import Backing
from dtccli.client.trading.actions.cancel import cancelling, judge_cleared
from dtccli.client.trading.actions.entries import (
    alarm_if_beyond_stop,
    fill_is_due_within,
    meets_a_stop,
)
from dtccli.client.trading.advice import Advisor, Alarm
from dtccli.client.trading.exposure import ZERO, quantity_of
from dtccli.client.trading.plan import priced_exits
from dtccli.client.trading.verdict import (
    VANISHED,
    Finding,
    Standing,
    Verdict,
    came_too_late,
    in_doubt,
    own_name,
    standing_of,
    turned_down,
)
from dtccli.config.settings import Settings
from dtccli.errors import ALARM, Rejected
from dtccli.model.orderids import leg_id
from dtccli.model.orders import Order, price_of
from dtccli.model.prices import format_number
from dtccli.model.ticket import OrderPlan, has_exit_at_a_price, market_price, part_number

_MARKET_FILL_LAGS = 2.5
_NEW_STOP_LAGS = 0.5


class _NewOrders(Action):
    """Judges one order, an OCO pair, or an entry with its exits."""

    def __init__(self, orders: Sequence[OrderState], *, is_bracket: bool) -> None:
        super().__init__(orders)
        self.entry = orders[0]
        self._is_bracket = is_bracket
        self._exits_at_first = {exit: exit.snapshot() for exit in self.exits}
        self._was_unfilled = not self.entry.filled
        # Whoever cancelled a stop-loss that was working has been told, and meant it.
        self.promised_stops = [
            exit for exit in self.exits if exit.is_stop and not _was_canceled_later(exit)
        ]

    @property
    def exits(self) -> list[OrderState]:
        return self.orders[1:] if self._is_bracket else []

    def judge(self, state: AccountState) -> list[Finding]:
        findings = []
        for order in self.orders:
            standing = standing_of(order, state)
            if order not in self.exits:
                findings += self.judge_order(order, standing)
            elif not self._is_moot(order):
                findings += self.judge_exit(order, standing)
        if any(finding.verdict is Verdict.FAIL for finding in findings):
            findings += self._survivors()
        return findings

    def judge_order(self, order: OrderState, standing: Standing) -> list[Finding]:
        """Judge an order that only has to be accepted."""
        if standing is Standing.UNANSWERED or standing in VANISHED:
            return [in_doubt(order, own_name(order), standing)]
        if standing is Standing.PENDING:
            return [Finding(Verdict.PAUSE)]
        if standing is Standing.REJECTED:
            return [turned_down(order, own_name(order))]
        if standing is Standing.CANCELED and not came_too_late(order):
            return self.judge_canceled(order)
        return []

    def judge_exit(self, exit: OrderState, standing: Standing) -> list[Finding]:
        entry = self.entry
        if entry.has_ended and entry.filled and exit.status == "pending_child":
            if any(other.has_ended for other in self.exits):
                return []
            cause = "it is not working, though its entry has filled"
            return [Finding(Verdict.DOUBT, own_name(exit), cause, exit)]
        # The exchange sees an exit only once the entry has filled, and can still turn it down.
        is_new = now() < max(entry.changed_at, exit.sent_at) + lags(_NEW_STOP_LAGS)
        if exit.is_stop and entry.status == "filled" and standing is Standing.WORKING and is_new:
            return [Finding(Verdict.PAUSE)]
        return self.judge_order(exit, standing)

    def judge_canceled(self, order: OrderState) -> list[Finding]:
        """Judge a new order that the server has cancelled, which is mostly a rejection."""
        is_expected = order.is_immediate or any(each.filled for each in self.orders)
        if is_expected and order not in self.exits:
            return []
        findings = [turned_down(order, own_name(order))]
        # Its cancel can come before the news of the order that set it off.
        others_go_on = any(not each.has_ended for each in self.orders)
        if others_go_on and now() < order.changed_at + lags():
            findings.append(Finding(Verdict.PAUSE))
        return findings

    def _is_moot(self, exit: OrderState) -> bool:
        """Tell whether an exit has nothing to protect: no fill has come, or an exit has filled."""
        if self.entry.status in ("canceled", "rejected") and not self.entry.filled:
            return True
        if self.entry.status == "ended" and self.entry.fills_are_known and not self.entry.filled:
            return True
        return any(each.filled for each in self.exits) and exit.status != "rejected"

    def _awaits_its_fill(self, exit: OrderState) -> bool:
        """Tell whether this is a lone stop-loss, which is sent only once the entry fills."""
        entry = self.entry
        is_resting = bool(entry.heard_at) and not (entry.has_ended or entry.filled)
        return is_resting and self.exits == [exit] and exit.status == "unknown"

    def _survivors(self) -> list[Finding]:
        """Name the orders that go on without the one that has failed."""
        survivors = [
            f"{order.wire.ClientOrderID} {_state_of(order)}"
            for order in self.orders
            if order.filled or (order.heard_at and not order.has_ended)
        ]
        if len(self.orders) == 1 or not survivors:
            return []
        return [Finding(Verdict.FAIL, f"{ALARM}: {' and '.join(survivors)} without it.")]

    def own_alarm(self, advisor: Advisor) -> Alarm:
        if not self._was_unfilled:
            return Alarm()
        return alarm_if_beyond_stop(self.entry, self.exits, advisor)

    def remarks(self, advisor: Advisor) -> list[str]:
        """Report the exits that were given as prices, and that the server moved with the fill."""
        row = self.entry.journal_row
        if not (row and self._was_unfilled and self.entry.filled):
            return []
        part = part_number(row.fingerprint, row.first_order_id, row.order.client_order_id or "")
        lines = []
        for exit, at_first in self._exits_at_first.items():
            asked = price_of(advisor.describe(at_first))
            actual = price_of(advisor.describe(exit))
            is_fixed = has_exit_at_a_price(row.fingerprint, is_stop=exit.is_stop, part=part)
            if is_fixed and asked is not None and actual != asked and not exit.has_ended:
                lines.append(
                    f"warning: the server moved the {'stop-loss' if exit.is_stop else 'target'} "
                    f"from {format_number(asked)} to {format_number(actual)}"
                )
                lines.append(f"To move it back: {advisor.move_command(exit, asked)}")
        return lines


def _was_canceled_later(order: OrderState) -> bool:
    row = order.journal_row
    return order.status == "canceled" and not (row and row.exit_code)


class Place(_NewOrders):
    """Sends all of a plan's orders in one write. The server holds a bracket's exits back."""

    has_listed_orders = False

    def __init__(
        self,
        plan: OrderPlan,
        orders: Sequence[OrderState],
        settings: Settings,
        *,
        wait_follows: bool = False,
    ) -> None:
        super().__init__(orders, is_bracket=plan.ticket.is_bracket)
        self._plan = plan
        self._settings = settings
        self._wait_follows = wait_follows
        self._meets_a_stop = False

    def next_step(self, state: AccountState) -> Step | None:
        if self.sent_at:
            return None
        # A wait that follows will see the fill, and judge the entry's own stop-loss then.
        must_see_own_stop = bool(self.promised_stops) and not self._wait_follows
        self._meets_a_stop = must_see_own_stop or meets_a_stop(self.entry, state)
        messages = submissions.messages_for(self._plan, self._settings.exchange)
        return Step(
            messages, [Request("submit", order) for order in self.orders], is_journalled=True
        )

    def judge_order(self, order: OrderState, standing: Standing) -> list[Finding]:
        is_open = standing in (Standing.PENDING, Standing.WORKING)
        if is_open and now() < order.sent_at + self._fill_is_due_within(order):
            return [Finding(Verdict.PAUSE)]
        return super().judge_order(order, standing)

    def _fill_is_due_within(self, order: OrderState) -> float:
        """Return how long to wait for the fill of an order that should trade at once."""
        if order.is_market or order.is_immediate:
            return lags(_MARKET_FILL_LAGS)
        if order is not self.entry:
            return 0
        first = self._plan.orders[0]
        market = market_price(self._plan.quote, first.side)
        return fill_is_due_within(first, market, meets_a_stop=self._meets_a_stop)

    def finish(self, exit_code: int) -> None:
        for order in self.orders:
            if not order.sent_at:
                mark_never_sent(order)
        note_exit_code(self.orders, exit_code)


class PlaceThenProtect(Place):
    """Sends a market entry, and then exits for each part that fills, from that part's price."""

    checks = ("positions", "orders")

    def __init__(
        self, plan: OrderPlan, orders: Sequence[OrderState], settings: Settings, backing: Backing
    ) -> None:
        super().__init__(plan, orders, settings)
        self.backings = [backing]
        self._backing = backing
        self._needless = ZERO
        """How much has filled, and turned out to need no stop."""
        self._exits_at_first = {}  # these go after the fill, so that cannot move them
        self._parts = 0
        self._covered = Decimal(0)
        self._paid_for_covered = Decimal(0)

    def next_step(self, state: AccountState) -> Step | None:
        entry = self.entry
        if not self.sent_at:
            messages = submissions.messages_for(self._plan, self._settings.exchange)
            return Step(messages, [Request("submit", entry)], is_journalled=True)
        if step := self._take_back():
            return step
        price = self._average_fill_price(state)
        if self._uncovered and self._exits_are_due and price is not None:
            quantity = self._quantity_to_protect(state)
            if quantity is not None and (step := self._protect(state, price, quantity)):
                return step
        if entry.server_ids and not entry.has_ended and self._must_cancel(state):
            return cancelling([entry])  # it must not fill once nobody is here to protect it
        return None

    def _take_back(self) -> Step | None:
        step = self._backing.next_step()
        cancelled = self._backing.cancelled
        self.promised_stops = [stop for stop in self.promised_stops if stop not in cancelled]
        return step

    @property
    def _exits_are_due(self) -> bool:
        """Whether the fills have paused, so that a burst of them gets one set of exits."""
        return self.entry.has_ended or now() > self.entry.changed_at + lags(0.5)

    def _must_cancel(self, state: AccountState) -> bool:
        is_overdue = now() > self.entry.sent_at + self._settings.timeout / 2
        return is_overdue and not self.entry.cancel_sent_at

    @property
    def _uncovered(self) -> Decimal:
        return quantity_of(self.entry.filled) - self._covered

    def _quantity_to_protect(self, state: AccountState) -> Decimal | None:
        """Return how much of the latest fills needs exits, or None if that is not clear yet."""
        return ZERO if self._backing.is_closed_by_heard_fills else self._uncovered

    def _average_fill_price(self, state: AccountState) -> Decimal | None:
        """Return the entry's price; 0 if it is unknown and the exits do not need it."""
        entry = self.entry
        rows = state.position(entry.account, entry.name).rows
        prices = [entry.wire.AverageFillPrice]
        prices += [
            row.AveragePrice for row in rows if row.Quantity == entry.direction * entry.filled
        ]
        for price in filter(is_set, prices):
            return self._plan.instrument.average_from_wire(price)
        return None if self._plan.ticket.has_distant_exits else Decimal(0)

    def _protect(
        self, state: AccountState, average_price: Decimal, quantity: Decimal
    ) -> Step | None:
        """Count the latest fills as dealt with, and return exits for `quantity` of them."""
        filled = self._uncovered
        paid = average_price * (self._covered + filled)
        price_of_this_part = (paid - self._paid_for_covered) / filled
        self._covered += filled
        self._paid_for_covered = paid
        self._needless += filled - quantity
        if not quantity:
            return None
        self._parts += 1

        orders = []
        for order in priced_exits(self._plan, price_of_this_part):
            own_id = order.client_order_id or ""
            if self._parts > 1:
                own_id = leg_id(own_id, str(self._parts))
            orders.append(replace(order, quantity=quantity, client_order_id=own_id))
        exits = [self._add_exit(state, order) for order in orders]
        self.promised_stops += [e for e in exits if e.is_stop and e not in self.promised_stops]
        self._backing.watch(exits)
        message = submissions.exits_message(self._plan, orders, self._settings.exchange)
        return Step([message], [Request("submit", exit) for exit in exits])

    def _add_exit(self, state: AccountState, order: Order) -> OrderState:
        row = self.entry.journal_row
        assert row is not None
        aliases = replace(row.aliases, server_order_ids=(), exchange_order_id="", intent="")
        return state.recall(replace(row, order=order, aliases=aliases))

    def judge(self, state: AccountState) -> list[Finding]:
        entry = self.entry
        findings = self._backing.judge()
        if entry.has_ended and self._backing.awaits_news:
            findings.append(Finding(Verdict.PAUSE))
        if self._uncovered:
            findings.append(self.judge_uncovered(state))
        if not entry.has_ended:
            findings += self.judge_unfinished_entry()
        if entry.cancel_sent_at:
            findings += judge_cleared(entry, state)
        return findings + super().judge(state)

    def judge_uncovered(self, state: AccountState) -> Finding:
        where = " at no known price" if self._average_fill_price(state) is None else ""
        cause = f"{format_number(self._uncovered)} filled{where}, and no exits were sent for it"
        return Finding(Verdict.DOUBT, cause=cause, order=self.entry)

    def judge_unfinished_entry(self) -> list[Finding]:
        return [Finding(Verdict.DOUBT, cause=self._may_yet_fill, order=self.entry)]

    @property
    def _may_yet_fill(self) -> str:
        return f"order {self.entry.id} may yet fill, and would then have no exits"

    def judge_exit(self, exit: OrderState, standing: Standing) -> list[Finding]:
        if not exit.sent_at or exit in self._backing.cancelled:
            return []
        return super().judge_exit(exit, standing)

    def judge_canceled(self, order: OrderState) -> list[Finding]:
        if order is not self.entry or order.filled or order.is_immediate:
            return super().judge_canceled(order)
        if not order.cancel_sent_at:
            return [turned_down(order, own_name(order))]
        words = (
            f"{own_name(order)} did not fill in time: "
            "dtc canceled it, since its exits could not have followed later."
        )
        return [Finding(Verdict.FAIL, words, order=order)]

    def patience(self, timeout: float) -> float:
        return max(timeout, lags(2))

    def remarks(self, advisor: Advisor) -> list[str]:
        lines = self._backing.remarks()
        if self._needless:
            lines.append(
                f"dtc sent no stop for {format_number(self._needless)} that filled: "
                "by then the server showed it as closed, or as having a stop"
            )
        return lines


class Retry(_NewOrders):
    """Sends nothing, and tells how the orders of an earlier try with the same id stand now."""

    has_listed_orders = False
    must_send = False

    def __init__(self, orders: Sequence[OrderState]) -> None:
        super().__init__(orders, is_bracket=bool(orders[-1].parent_id))
        self._exits_at_first = {}

    def patience(self, timeout: float) -> float:
        row = self.entry.journal_row
        return timeout if row and row.is_under_way(timeout) else 0

    def judge_order(self, order: OrderState, standing: Standing) -> list[Finding]:
        return [] if standing is Standing.ACCOUNTED else super().judge_order(order, standing)

    def judge_exit(self, exit: OrderState, standing: Standing) -> list[Finding]:
        if self._awaits_its_fill(exit) and not self.entry.is_market:
            cause = (
                f"{own_name(self.entry)} is working, and gets its stop-loss only if the dtc "
                "that sent it is still running"
            )
            return [Finding(Verdict.DOUBT, cause=cause, is_hopeless=True)]
        return self.judge_order(exit, standing)

    def judge_canceled(self, order: OrderState) -> list[Finding]:
        """Go by the first try: a cancel that came after it was no rejection."""
        row = order.journal_row
        if row and row.exit_code is None and row.seconds_since_checked < 2:
            return [Finding(Verdict.PAUSE)]
        if row and row.exit_code == Rejected.exit_code:
            return [turned_down(order, own_name(order))]
        return []

    def own_alarm(self, advisor: Advisor) -> Alarm:
        return Alarm()

    def reported_orders(self, scale_of: ScaleOf, fresh_since: float) -> list[Order]:
        return [as_proven(order, scale_of, fresh_since) for order in self.orders]


class Wait(_NewOrders):
    """Sends nothing, and waits until an order has ended and a bracket's exits are working."""

    must_send = False

    def __init__(
        self, orders: Sequence[OrderState], deadline: Deadline, *, is_bracket: bool
    ) -> None:
        super().__init__(orders, is_bracket=is_bracket)
        self.deadline = deadline

    def judge(self, state: AccountState) -> list[Finding]:
        entry = self.entry
        findings = super().judge(state)
        # A close from elsewhere cancels a partly filled bracket first, and then closes it.
        is_taken_down = all(order.status == "canceled" for order in self.orders)
        if findings and entry.filled and is_taken_down:
            position = state.position(entry.account, entry.name)
            if position.is_proven and not position.is_open:
                return []
            if now() < entry.changed_at + lags(CLOSE_ELSEWHERE_LAGS):
                findings.append(Finding(Verdict.PAUSE))
        return [finding._replace(was_accepted=True) for finding in findings]

    def judge_order(self, order: OrderState, standing: Standing) -> list[Finding]:
        is_exit = order in self.exits
        if self._awaits_its_fill(order):
            return []
        if standing is Standing.ACCOUNTED or (is_exit and standing is Standing.GONE):
            return []
        if not is_exit and standing in (Standing.PENDING, Standing.WORKING):
            return [Finding(Verdict.WAIT, own_name(order), order=order)]
        return super().judge_order(order, standing)

    def judge_canceled(self, order: OrderState) -> list[Finding]:
        """Any order may be cancelled, except a stop-loss whose entry has just filled."""
        is_needed = order in self.promised_stops and self.entry.filled
        return super().judge_canceled(order) if is_needed else []

    def judge_unprotected(self) -> list[Finding]:
        if self._has_too_small_a_stop:
            return [Finding(Verdict.FAIL, "the stop-loss is for less than the entry has filled.")]
        cause = "the stop-loss is not working"
        return [Finding(Verdict.DOUBT, cause=cause, order=stop) for stop in self.promised_stops]

    @property
    def _has_too_small_a_stop(self) -> bool:
        stops = self.promised_stops
        if not stops or any(stop.status not in ("open", "partially_filled") for stop in stops):
            return False
        held = self.entry.filled - sum(exit.filled for exit in self.exits)
        return quantity_of(sum(stop.remaining for stop in stops)) < quantity_of(held)


def _state_of(order: OrderState) -> str:
    if order.filled and order.status != "filled":
        return "is partly filled"
    return f"is {order.status}"
