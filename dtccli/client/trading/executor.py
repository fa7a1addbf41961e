"""Carries out any action: journal, send once, look again until the verdict is in, and report."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from dtccli.client.account.journaling import CHECKED
from dtccli.client.account.lag import OPTIONAL_WAIT, lags
from dtccli.client.account.listings import Listings, Survey
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import Background, Deadline, now, scheduler, sleep
from dtccli.client.symbols import Symbols
from dtccli.client.trading.actions.action import Action
from dtccli.client.trading.actions.backing import Backing
from dtccli.client.trading.advice import Advisor, Alarm, Worsening, joined
from dtccli.client.trading.closes import CloseSearch
from dtccli.client.trading.protection import ProtectionWatch
from dtccli.client.trading.verdict import Finding, Verdict, error_for, is_decided, still_working
from dtccli.client.trading.vigil import Poller, Vigil
from dtccli.errors import ALARM, DtcError, Interrupted, LinkError, NoAnswer, Rejected, may_reconnect
from dtccli.model.orders import Order, Position
from dtccli.model.prices import format_number
from dtccli.store.journal import LOCK_WAIT

LOOKUP_PAUSES = (0.0, 0.3, 1.0)
_TICK = 0.02
_LOST_STOP_WAIT = 3.0  # for the listings that tell whether a lost stop was needed


class Outcome(NamedTuple):
    orders: list[Order]
    positions: list[Position]
    also_changed: list[Order]
    """Orders that the server moved or ended along with those asked for."""
    notices: list[str]

    def joined(self, other: "Outcome") -> "Outcome":
        first = self.notices
        second = other.notices
        if second and second[0].startswith(ALARM):
            first, second = second, first
        return Outcome(
            self.orders + other.orders,
            self.positions + other.positions,
            self.also_changed + other.also_changed,
            first + second,
        )


class _Pursuit(NamedTuple):
    """How the wait for a verdict ended."""

    cause: str
    """Why the outcome is in doubt, if it is."""
    was_decided: bool


class _Conclusion(NamedTuple):
    """How an action stood at one moment, its last."""

    outcome: Outcome
    alarm: Alarm
    error: DtcError | None


def only_notices(*notices: str) -> Outcome:
    return Outcome([], [], [], list(notices))


class Executor:
    """Knows no action's type: only what `Action` declares."""

    def __init__(self, connection: Connection, symbols: Symbols, listings: Listings) -> None:
        self._connection = connection
        self._symbols = symbols
        self._listings = listings
        self._state = listings.state
        self._journal = listings.journal

    def execute(self, action: Action, survey: Survey | None = None) -> Outcome:
        """Run an action to its end, and raise a `DtcError` unless all went as wanted.

        `survey` is the account's listings, if they were asked for just before.
        """
        watch = ProtectionWatch(action, self._state, self._connection.settings.timeout)
        was_interrupted = False
        try:
            try:
                self._begin(action, watch)
                survey = survey or self._survey_for(action)
                pursuit = self._pursue(action, watch)
                must_wind_up = self._winds_up(action)
            except KeyboardInterrupt:
                was_interrupted = True
                must_wind_up = self._winds_up(action)
                if not must_wind_up:
                    raise
            survey = survey or self._survey_for(action)
            if must_wind_up:
                pursuit = self._pursue(action, watch)
            could_be_worse = self._await_listings(watch, survey)
            pursuit = self._resume_if_in_doubt(pursuit, action, watch)
            self._await_definitions(action)
            # No message may come between the end of this wait and the conclusion.
            with self._state.changed:
                if could_be_worse:
                    self._await_news(watch)
                conclusion = self._conclude(action, watch, pursuit.cause)
        except KeyboardInterrupt:
            if not action.orders or not action.has_begun:
                raise
            return self._report(action, self._conclude(action, watch, "dtc was interrupted"))
        outcome = self._report(action, conclusion)
        if was_interrupted:  # all is in order now, but the caller must still stop
            for notice in outcome.notices:
                self._connection.notify(notice)
            raise Interrupted(outcome.orders)
        return outcome

    def _resume_if_in_doubt(
        self, pursuit: _Pursuit, action: Action, watch: ProtectionWatch
    ) -> _Pursuit:
        """Wait again if a later listing has unsettled the verdict, as a fill from elsewhere can."""
        with self._state.changed:
            is_in_doubt = any(each.verdict is Verdict.DOUBT for each in action.judge(self._state))
        return self._pursue(action, watch) if pursuit.was_decided and is_in_doubt else pursuit

    def _winds_up(self, action: Action) -> bool:
        with self._state.changed:
            return action.has_begun and action.wind_up()

    # Sending and waiting

    def _begin(self, action: Action, watch: ProtectionWatch) -> None:
        with self._state.changed:
            if action.has_begun:
                watch.remember(action.orders)
        self._send_next_step(action, watch)

    def _survey_for(self, action: Action) -> Survey:
        """List what the comparison of the protection needs. After the send, that delays nothing."""
        account = next(iter(action.accounts)) if len(action.accounts) == 1 else ""
        # A replay pushes every change, so one listing of its orders stays true.
        was_listed = scheduler().is_lockstep and self._state.listed_at("orders", account) > 0
        knows_orders = action.has_listed_orders or was_listed
        return self._listings.survey(account, with_orders=not knows_orders)

    def _pursue(self, action: Action, watch: ProtectionWatch) -> _Pursuit:
        """Send each step as it falls due, until the verdict is in or patience has run out."""
        connection = self._connection
        vigil = Vigil(action, connection, partial(self._look, action))
        searches = {each: Poller(partial(self._look_behind, each)) for each in action.backings}
        while True:
            with self._state.changed:
                findings = action.judge(self._state)
                for backing, poller in searches.items():
                    poller.keep_up(backing.look_is_due_at)
                listing_is_due_at = action.listing_is_due_at(self._state)
            # A step that has fallen due meanwhile makes those findings out of date.
            if self._send_next_step(action, watch):
                vigil.restart()
                continue
            if action.has_begun and is_decided(findings):
                return _Pursuit(vigil.cause, was_decided=True)
            if not vigil.goes_on(findings, listing_is_due_at) or self._listings.is_closed:
                if not action.has_begun and connection.failure:
                    raise LinkError(f"not sent: {connection.failure}")
                return _Pursuit(vigil.cause, was_decided=False)
            with self._state.changed:
                if action.judge(self._state) == findings:
                    scheduler().wait_briefly(self._state.changed, _TICK)

    def _send_next_step(self, action: Action, watch: ProtectionWatch) -> bool:
        """Journal and send the step that is due. Tell whether there was one."""
        link = self._connection.live_link
        if link is None:
            return False
        with self._state.changed:
            step = action.next_step(self._state)
            if step is None:
                return False
            link.encode(*step.messages)  # what cannot be encoded must fail before it counts as sent
            watch.remember(request.order for request in step.requests)
            action.note_sent(step)
            if not step.is_journalled:
                for request in step.requests:
                    self._journal.note(request.order, request.event, request.asked)
        if not step.is_journalled:
            self._journal.flush()
        with suppress(LinkError):  # it may have gone out all the same
            link.send(*step.messages)
        scheduler().take_answers()
        names = [request.order.name for request in step.requests]
        Background(partial(self._symbols.define_for_prices, names))
        return True

    def _look(self, action: Action, kind: str) -> None:
        """Ask for one listing, on a new link if need be."""
        orders = list(action.orders)
        if kind == "orders":  # another process may know more
            self._journal.recall(*(order.wire.ClientOrderID for order in orders))
        for attempt, pause in enumerate(LOOKUP_PAUSES, 1):
            sleep(pause)
            try:
                self._list_once(action, kind, is_first_try=attempt == 1)
                break
            except DtcError as error:
                action.unread[kind] = error
                is_ignored = isinstance(error, NoAnswer) and (attempt > 1 or self._connection.is_up)
                if is_ignored or not may_reconnect(error) or attempt == len(LOOKUP_PAUSES):
                    raise
        action.unread.pop(kind, None)
        if action.needs_fills:
            with suppress(Rejected, NoAnswer):
                self._listings.account_for(orders)

    def _look_behind(self, backing: Backing) -> None:
        """List the fills and the position that tell whether new exits still have a position."""
        asked_at = now()
        position = backing.position
        listings = self._listings
        search = CloseSearch(listings, self._symbols, position, backing.direction, backing.entry)
        listed = None
        if self._connection.is_up:
            Background(partial(listings.positions, position.account))
            if search.finds_a_close():
                with self._state.changed:
                    backing.expect_a_close()
                listed = search.read()
        with self._state.changed:
            backing.take_look(listed, asked_at)
            self._state.changed.notify_all()

    def _list_once(self, action: Action, kind: str, *, is_first_try: bool) -> None:
        asked_at = now()
        link = self._connection.ensure()
        ask = self._listings.orders if kind == "orders" else self._listings.positions
        try:
            for account in action.accounts:
                ask(account)
        except NoAnswer:
            if is_first_try:
                self._connection.replace_if_dead(link, asked_at)
            raise

    def _await_listings(self, watch: ProtectionWatch, survey: Survey) -> bool:
        """Wait for the listings that judge the protection. Return False if it cannot be worse."""
        state = self._state
        with state.changed:
            if not watch.could_be_worse:
                return False
            patience = _LOST_STOP_WAIT if watch.has_lost_a_stop else OPTIONAL_WAIT
        patience = min(patience, self._connection.settings.timeout)
        survey.wait_for(survey.positions, patience)
        survey.wait(OPTIONAL_WAIT)
        if survey.asked_at < state.blind_until:  # an order may have filled just before the logon
            for account in watch.accounts_with_orders:
                self._listings.look_for_recent_fills(account)
        if state.linked_at > survey.asked_at and self._connection.is_up:
            # What the survey showed was lost with its link.
            Background(partial(self._list_positions, watch)).wait(patience)
        return True

    def _await_news(self, watch: ProtectionWatch) -> None:
        """Wait until it is clear whether the protection has become worse. Mostly it is already."""
        state = self._state
        poller = Poller(partial(self._list_positions, watch))
        deadline = Deadline(lags(3.5))
        with state.changed:
            while watch.awaits_news and self._connection.is_up and not deadline.passed:
                poller.keep_up(poller.ended_at + lags(0.15))
                state.changed.wait(_TICK)

    def _list_positions(self, watch: ProtectionWatch) -> None:
        for account in {position.account for position in watch.positions}:
            self._listings.positions(account)

    def _await_definitions(self, action: Action) -> None:
        names = [order.name for order in action.orders]
        if any(self._symbols.scale_of(name) is None for name in names):
            Background(partial(self._symbols.define_for_prices, names)).wait(OPTIONAL_WAIT)

    # Reporting

    def _conclude(self, action: Action, watch: ProtectionWatch, cause: str) -> _Conclusion:
        state = self._state
        scale_of = self._symbols.scale_of
        can_modify = self._connection.logon.capabilities["cancel_replace"]
        advisor = Advisor(state, scale_of, self._connection.settings, can_modify=can_modify)
        with state.changed:
            worsenings = watch.worsenings()
            alarm = _alarm_after(action, worsenings, advisor)
            findings = action.judge(state)
            if not findings and any(worsening.missing for worsening in worsenings):
                findings = action.judge_unprotected()
            error = self._error_for(action, findings, cause)
            self._journal_outcome(action, findings, error)
            fresh_since = state.linked_at if self._connection.is_up else action.started_at
            outcome = Outcome(
                action.reported_orders(scale_of, fresh_since),
                action.reported_positions(state, scale_of),
                [advisor.describe(o) for o, old in action.linked.items() if o.differs_from(old)],
                action.remarks(advisor),
            )
        return _Conclusion(outcome, alarm, error)

    def _report(self, action: Action, conclusion: _Conclusion) -> Outcome:
        outcome, alarm, error = conclusion
        notices = [*outcome.notices, *self._notices(action, outcome)]
        if error is None:
            return outcome._replace(notices=alarm.lines + notices)
        raise with_report(error, alarm, outcome._replace(notices=notices))

    def _error_for(self, action: Action, findings: list[Finding], cause: str) -> DtcError | None:
        # A server that has gone quiet does not show that the order is still working.
        is_refused = isinstance(action.unread.get("orders"), Rejected)
        was_just_heard = any(order.heard_at > now() - OPTIONAL_WAIT for order in action.orders)
        is_in_sight = self._connection.is_up and (is_refused or was_just_heard)
        if action.deadline.passed and is_in_sight:
            timed_out = still_working(findings, action.deadline.seconds)
            if timed_out:
                return timed_out
        return error_for(findings, cause, action.checks, self._connection.settings)

    def _journal_outcome(
        self, action: Action, findings: list[Finding], error: DtcError | None
    ) -> None:
        action.finish(error.exit_code if error else 0)
        doubted = {finding.order for finding in findings if finding.verdict is Verdict.DOUBT}
        for order in action.orders:
            self._journal.note(order, "outcome_unknown" if order in doubted else CHECKED)

    def _notices(self, action: Action, outcome: Outcome) -> list[str]:
        asked = {request.order.id for request in action.requests}
        moved = [order for order in outcome.also_changed if order.id not in asked]
        notices = [f"the server also {_what_became_of(order)}" for order in moved]
        notices += [f"warning: {warning}" for warning in action.warnings]
        notices += self._journal.warnings(OPTIONAL_WAIT if action.gets_out else LOCK_WAIT)
        if outcome.orders:
            unscaled = [order.name for order in action.orders if not order.scale(None)]
            notices += self._symbols.price_warnings(unscaled)
        return notices


def _alarm_after(action: Action, worsenings: list[Worsening], advisor: Advisor) -> Alarm:
    alarms = [advisor.alarm_for(worsening) for worsening in worsenings]
    if not any(worsening.too_large for worsening in worsenings):
        # The parts of one order share a position, so one alarm tells of them all.
        misfits = [backing.alarm(advisor) for backing in action.backings]
        alarms += [alarm for alarm in misfits if alarm.headlines][:1]
    return joined([*alarms, action.own_alarm(advisor)])


def with_report(error: DtcError, alarm: Alarm, outcome: Outcome) -> DtcError:
    """Give an error all that is known. An alarm comes before the error's own words."""
    first, *rest = filter(None, [alarm.first_line, str(error), *alarm.advice, *outcome.notices])
    error.args = (first,)
    error.further_lines = rest
    error.orders = outcome.orders
    error.positions = outcome.positions
    return error


def _what_became_of(order: Order) -> str:
    if not order.is_working:
        return f"{order.status} order {order.id}"
    prices = " ".join(map(format_number, order.prices))
    terms = f"{order.side} {order.quantity} {order.type} {prices}"
    return f"changed order {order.id}: it is now {terms}"
