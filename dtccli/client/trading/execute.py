"""Journal, send once, and wait until the verdict is in or time is up. Every action runs so."""

import time
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.journaling import Journaling
from dtccli.client.account.listings import Listings
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import lag_after
from dtccli.client.account.wire import position_of
from dtccli.client.session.connection import Connection
from dtccli.client.session.link import Link
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.client.symbols import Symbols
from dtccli.client.trading.actions import Action, Flatten, Goal, Step
from dtccli.client.trading.unprotected import alarm_for, lost_stops
from dtccli.client.trading.verdict import (
    DOUBT,
    FAIL,
    PAUSE,
    WAIT,
    Finding,
    error_for,
    judge,
    still_working,
)
from dtccli.errors import ALARM, DtcError, LinkError, NoAnswer, Rejected, may_reconnect
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order, Position
from dtccli.model.prices import format_number
from dtccli.store.journal import LOCK_WAIT

LOOKUP_PAUSES = (0.0, 0.3, 1.0)
OPTIONAL_WAIT = 1.0
"""The longest that anything which an action can do without may hold it up."""
_TICK, _LONGEST_POLL = 0.02, 5.0


class Outcome(NamedTuple):
    orders: list[Order]
    positions: list[Position]
    also_changed: list[Order]
    """Orders that the server moved or ended along with those asked for."""
    notices: list[str]

    def joined(self, other: "Outcome") -> "Outcome":
        return Outcome(
            self.orders + other.orders,
            self.positions + other.positions,
            self.also_changed + other.also_changed,
            sorted(self.notices + other.notices, key=lambda line: not line.startswith(ALARM)),
        )


class _Lookout:
    """Asks for one listing again and again in the background."""

    def __init__(self, look: Callable[[], None]) -> None:
        self.ended_at = now()
        self.failure: DtcError | None = None
        self._look = look
        self._job: Background[None] | None = None

    def keep_up(self, next_at: float) -> None:
        if self._job and self._job.wait(0):
            self.ended_at, self.failure, self._job = now(), self._job.error, None
        elif not self._job and now() > next_at:
            self._job = Background(self._look)


class Executor:
    def __init__(self, connection: Connection, symbols: Symbols) -> None:
        self.listings = Listings(connection)
        self.state = self.listings.state
        self.journal = Journaling(connection.settings.server, self.state, symbols)
        self._connection = connection
        self._symbols = symbols
        self.is_closed = False

    def close(self) -> None:
        self.is_closed = True
        self.journal.flush(OPTIONAL_WAIT / 2)
        self.journal.stop()

    def execute(self, action: Action, patience: float | None = None) -> Outcome:
        """Raises unless all went as wanted. `patience` is how long a doubt is waited out."""
        timeout = self._connection.settings.timeout
        if type(action) is not Action:  # these must outwait the server's lag to prove anything
            timeout = max(timeout, lag_after(0, 2))
        try:
            cause = self._pursue(action, timeout if patience is None else patience)
            self._gather_for_report(action)
        except KeyboardInterrupt:
            if not action.goals:
                raise
            cause = "dtc was interrupted"
        return self._conclude(action, cause)

    def _pursue(self, action: Action, patience: float) -> str:
        """Returns why the outcome is in doubt, if it turns out to be."""
        connection, state = self._connection, self.state
        lookouts = [_Lookout(partial(self._look, action, kind)) for kind in action.listings]
        cause = (
            f"no answer came within {patience:g} s" if patience else "the server does not list it"
        )
        link, since, due = connection.live_link, now(), now() + patience
        overdue: Deadline | None = None
        while True:
            live = connection.live_link
            with state.changed:
                if live and (step := action.next_step(state)):
                    live.encode(*step.messages)
                    action.begin(step, state)
                    for goal in () if step.is_journalled else step.goals:
                        self.journal.note(goal)
                else:
                    step, found = None, {each.kind for each in judge(action, state)}
                    is_over = not found & {DOUBT, PAUSE} and (FAIL in found or WAIT not in found)
                    if is_over and action.is_sent:
                        return cause
            if live and step:
                self._send(live, step)
                link, since, due = live, now(), now() + patience
                continue
            if live is None:
                cause = str(connection.failure)
            if live and live is not link:
                # What was lost with the link does not come later.
                link, since, due = live, now(), min(due, lag_after(now(), 2.5))
            if found == {PAUSE} and now() >= due:
                return cause
            if action.deadline.passed and not overdue:
                overdue, due = Deadline(2 * OPTIONAL_WAIT), now()  # one more look, to be fresh
            elif found <= {WAIT} and not overdue and (live or action.deadline.seconds):
                due = now() + patience
            pause = (
                max((now() - since) / 3, lag_after(0, 0.3))
                if DOUBT in found
                else _LONGEST_POLL
                if live
                else 0
            )
            for each in lookouts:
                is_urgent = now() >= due > each.ended_at or not (live or each.failure)
                each.keep_up(
                    0 if is_urgent else max(each.ended_at, since) + min(pause, _LONGEST_POLL)
                )
            is_cut_off = any(isinstance(each.failure, LinkError) for each in lookouts) and not live
            # An order that is only being waited for is worth outlasting an outage.
            is_cut_off &= WAIT not in found or not may_reconnect(connection.failure or LinkError())
            is_cut_off = (is_cut_off and not connection.is_up) or self.is_closed
            if (
                is_cut_off
                or (overdue and overdue.passed)
                or all(e.ended_at >= due for e in lookouts)
            ):
                if not action.is_sent and connection.failure:
                    raise LinkError(f"not sent: {connection.failure}")
                return cause
            with state.changed:
                state.changed.wait(_TICK)

    def _send(self, link: Link, step: Step) -> None:
        if not step.is_journalled:
            self.journal.flush()
        with suppress(LinkError):  # it may have gone out all the same
            link.send(*step.messages)
        names = [goal.order.name for goal in step.goals]
        Background(lambda: self._symbols.define_for_prices(names))

    def _look(self, action: Action, kind: str) -> None:
        orders = [goal.order for goal in action.goals]
        accounts = {order.wire.TradeAccount for order in orders} or {action.account}
        if kind == "orders":  # another process may know more
            self.journal.recall(*(order.wire.ClientOrderID for order in orders))
        for attempt, pause in enumerate(LOOKUP_PAUSES, 1):
            time.sleep(pause)
            link, asked_at = None, now()
            try:
                link = self._connection.ensure()
                for account in [action.account] if isinstance(action, Flatten) else accounts:
                    getattr(self.listings, kind)(account)
                action.unread.pop(kind, None)
                break
            except DtcError as error:
                action.unread[kind], is_silent = error, isinstance(error, NoAnswer)
                if link and is_silent and attempt == 1:
                    self._connection.replace_if_dead(link, asked_at)
                is_hopeless = not may_reconnect(error) or attempt == len(LOOKUP_PAUSES)
                if is_hopeless or (is_silent and (attempt > 1 or self._connection.is_up)):
                    raise
        if not isinstance(action, Flatten):
            with suppress(Rejected, NoAnswer):
                self.listings.account_for(orders)

    def _gather_for_report(self, action: Action) -> None:
        """The positions that lost stops were for, and the definitions that prices need."""
        with self.state.changed:
            stops, orders = lost_stops(action, self.state), [goal.order for goal in action.goals]
            names = [order.name for order in (*orders, *stops)]
        accounts = {stop.wire.TradeAccount for stop in stops if not isinstance(action, Flatten)}
        jobs = [Background(partial(self._look_for_positions, each, stops)) for each in accounts]
        Background(lambda: self._symbols.define_for_prices(names)).wait(OPTIONAL_WAIT)
        for job in jobs:
            job.wait(min(self._connection.settings.timeout, 3 * OPTIONAL_WAIT))

    def _look_for_positions(self, account: str, stops: list[OrderState]) -> None:
        """An entry may have filled just now, with its position still to follow."""
        self.listings.positions(account)
        with self.state.changed:
            held = [self.state.position(account, stop.name) for stop in stops]
            due = max((each.unsure_until for each in held if not each.is_open), default=0)
        if due > now():
            time.sleep(max(due - now(), 0))
            self.listings.positions(account)

    def _conclude(self, action: Action, cause: str) -> Outcome:
        settings, scale_of = self._connection.settings, self._symbols.scale_of
        with self.state.changed:
            findings = judge(action, self.state)
            alarm = alarm_for(action, self.state, scale_of, settings)
            if alarm.headline and not findings and any(g.aim == "guard" for g in action.goals):
                findings = [Finding(DOUBT, "", "the stop-loss is not working", action.goals[-1])]
            error = error_for(findings, cause, settings)
            is_in_sight = self._connection.is_up and (
                isinstance(action.unread.get("orders"), Rejected)
                or any(goal.order.heard_at > now() - OPTIONAL_WAIT for goal in action.goals)
            )
            if action.deadline.passed and is_in_sight:
                error = still_working(findings, action.deadline.seconds) or error
            self._note_outcome(action, findings, error)
            own = list({g.order: g for g in action.goals if g.aim != "follow"}.values())
            since = self.state.linked_at if self._connection.is_up else action.started_at
            orders = [_as_proven(goal, since, scale_of(goal.order.name)) for goal in own]
            moved = [
                goal.order.as_order(scale_of(goal.order.name))
                for goal in action.goals
                if goal.aim == "follow" and goal.order.differs_from(action.nearby[goal.order])
            ]
            positions = self._positions(action) if isinstance(action, Flatten) else []
        is_new = any(goal.aim in ("place", "retry", "wait") for goal in own)
        notices = self.journal.warnings(LOCK_WAIT if is_new else OPTIONAL_WAIT)
        if isinstance(action, Flatten):
            orders = []
        else:
            notices += self._symbols.price_warnings(
                g.order.name for g in own if not g.order.scale(None)
            )
        notices[:0] = (f"the server also {_what_became_of(each)}" for each in moved)
        if error is None:
            lines = [alarm.headline, *alarm.advice] if alarm.headline else []
            return Outcome(orders, positions, moved, lines + notices)
        first, *rest = filter(None, [alarm.headline, str(error), *alarm.advice, *notices])
        error.args, error.further_lines = (first,), rest
        error.orders, error.positions = orders, positions
        raise error

    def _note_outcome(
        self, action: Action, findings: list[Finding], error: DtcError | None
    ) -> None:
        doubted = {each.goal for each in findings if each.kind == DOUBT}
        for goal in (each for each in action.goals if each.aim != "follow"):
            order = goal.order
            if goal.aim == "close" and not (error or order.heard_at):
                order.set_status("ended")
            if goal.aim == "planned":
                order.set_status("canceled")
                order.wire.InfoText = "never sent"
            if order.journal_row and goal.aim in ("place", "close", "fill", "planned"):
                order.journal_row = replace(
                    order.journal_row, exit_code=error.exit_code if error else 0
                )
            self.journal.note(goal, "outcome_unknown" if goal in doubted else "checked")

    def _positions(self, action: Flatten) -> list[Position]:
        """Those that are known: a quantity of 0 is a claim."""
        state, found = self.state, list[Position]()
        listed_at = state.listed_at("positions", action.account)
        if listed_at < max(action.sent_at, action.started_at):
            return []
        held = [state.position(action.account, action.name)] if action.name else []
        for each in dict.fromkeys([*held, *state.positions(action.account, action.name)]):
            scale = self._symbols.scale_of(each.name)
            found += [position_of(row, scale) for row in each.rows if row.Quantity]
            is_touched = each in held or action.closes(state, each.name)
            if (
                is_touched
                and each.is_settled
                and not each.is_open
                and listed_at >= each.unsure_until
            ):
                account = each.account or action.account or None
                found.append(Position(account, each.name.symbol, Decimal(0)))
        return found


def _as_proven(goal: Goal, since: float, scale: Instrument | None) -> Order:
    """That the journal saw it working does not show that it still is; nor, to a retry, old news."""
    order, seen = goal.order, goal.order.as_order(scale)
    is_heard = order.heard_at > (since if goal.aim == "retry" else 0)
    return seen if is_heard or order.has_ended else replace(seen, status="unknown")


def _what_became_of(order: Order) -> str:
    if not order.is_working:
        return f"{order.status} order {order.id}"
    prices = " ".join(map(format_number, order.prices))
    return (
        f"changed order {order.id}: it is now {order.side} {order.quantity} {order.type} {prices}"
    )
