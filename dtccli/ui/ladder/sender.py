"""Sends the orders that the ladder's keys ask for, without making the screen wait for the server.

A trader can press keys faster than a server answers. Say you press buy, and then flatten before the
buy is answered. The ladder must go on drawing, and you must end up flat. So each key becomes a
`LadderRequest`, which calls the desk (the client's trading interface) on a thread of its own. The
flatten withdraws the buy if it has not left yet. If it has, the flatten waits for its answer and
runs again.

What comes of a request is shown as `news`, one line under the ladder, or as an `Alert`, which stays
until it is dismissed. Rejections and lost stops that come later also become alerts. A request's
`warnings` stand apart from the news, which the next fill would replace.

Two things go on after the server has answered, until they end or the ladder closes:
- A guarded entry has a stop-loss but no target. dtc itself sends the stop when the entry fills.
- A trail moves a stop along behind the price.
"""

import math
import re
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from dtccli.client.account.live import LiveAccountEvent, Refusal
from dtccli.client.account.onesymbol import is_in_symbol
from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.client.symbols import Name
from dtccli.client.trading.actions.action import Action
from dtccli.client.trading.actions.close import ClosePlan
from dtccli.client.trading.executor import Outcome
from dtccli.client.trading.exposure import Exposure, WorkingOrder
from dtccli.client.trading.plan import is_standing_warning
from dtccli.client.trading.protectplan import ProtectPlan
from dtccli.client.trading.trail import MOVE_NEWS, Trail
from dtccli.errors import ALARM, DtcError, OutcomeUnknown
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order, price_of
from dtccli.model.protectticket import ProtectTicket
from dtccli.model.safety import FORCE_HINT, refuse
from dtccli.model.ticket import Ticket, make_amendment
from dtccli.ui.messages import TOGETHER_WITHIN, notify
from dtccli.ui.trading import fill_in_words, order_in_words

LATEST_SEND = 3.0
"""An order that has not left this many seconds after its key is refused as stale."""
_LOST_STOP_DELAY = 1.5
"""The seconds before a cancelled stop counts as lost.

Its target may have filled and cancelled it, and the position takes a moment to show that.
"""
_POLL = 0.02
_BOTH_SIDES = ("buy", "sell")
_WARNING = "warning: "
_ALSO_CANCELED = "the server also canceled order "
_LOST_STOP = re.compile(r"\bstop (\S+) was (?:canceled|rejected|ended)")
"""How an alarm from the desk or from a trail names a stop that has gone."""
_LACKS_A_STOP = re.compile(r"open and unprotected|has no stop|has lost a stop")
_LADDER_WORDS = {
    f" {FORCE_HINT}": "",
    " Give a price, or add --force.": "",
    "--trail needs": "a trail needs",
    "--trail cannot": "a trail cannot",
    "`buy` or `sell` with --stop can": "A stop placed with B or S can",
    "`flatten` can": "A flatten with F can",
}
"""The desk's advice is for the command line, whose flags the ladder does not have."""


class Alert(NamedTuple):
    """A message that covers part of the ladder until the user dismisses it."""

    lines: tuple[str, ...]
    is_unknown: bool = False
    """A request may or may not have taken effect."""
    lost_stops: frozenset[str] = frozenset()
    """The ids of the stops whose loss it tells of."""

    def replaces(self, earlier: "Alert") -> bool:
        """Say whether it is the same alarm, or tells of every lost stop that the earlier does."""
        if not earlier.is_about_protection:
            return False
        has_its_stops = bool(earlier.lost_stops) and earlier.lost_stops <= self.lost_stops
        return has_its_stops or earlier.lines[0] == self.lines[0]

    def adds_nothing_to(self, earlier: "Alert") -> bool:
        is_its_start = earlier.lines[: len(self.lines)] == self.lines
        return is_its_start and earlier.is_unknown == self.is_unknown

    @property
    def ends_with_the_position(self) -> bool:
        """Whether all that it says is that the position lacks a stop."""
        first, *others = self.lines[0].split("; ")
        return self.is_about_protection and not others and bool(_LACKS_A_STOP.search(first))

    @property
    def is_about_protection(self) -> bool:
        return self.lines[0].startswith(ALARM) and not self.is_unknown


@dataclass(eq=False)
class LadderRequest:
    """What one key asked for."""

    words: str
    """How the request is named on the screen."""
    ticket: Ticket | None = None
    """Set if it is a new order."""
    is_close: bool = False
    """It closes or reverses the position with a market order."""
    blocked_sides: Sequence[str] = ()
    """The sides on which entries with exits are refused until it ends: see `Sender.blocking`."""
    is_withdrawn: bool = False
    """The user no longer wants it, so it must not be sent if it has not left yet."""
    orders: Sequence[Order] = ()
    deadline: Deadline = field(default_factory=lambda: Deadline(LATEST_SEND))
    made_at: float = field(default_factory=now)
    has_ended: bool = False
    result: str = ""
    guard: Action | None = None
    """For a guarded entry, the action that waits for its fills and sends the stop."""
    was_announced: bool = False
    """The news line has said that its guarded entry is working."""
    earlier_alerts: Sequence[Alert] = ()
    """The alerts that were waiting when its key was pressed."""

    @property
    def entry(self) -> OrderState | None:
        """The guarded entry, once the server has taken it."""
        entry = self.guard.orders[0] if self.guard else None
        return entry if entry and entry.server_ids else None

    @property
    def is_resting(self) -> bool:
        """Whether it only waits for its entry to fill, which may take hours."""
        return self.entry is not None and not self.entry.has_ended

    @property
    def is_answered(self) -> bool:
        return self.has_ended or self.is_resting

    @property
    def working_id(self) -> str | None:
        """The id of the order that it placed, if that was working when last heard of."""
        if self.entry and self.is_resting:
            return self.entry.id
        return self.orders[0].id if self.orders and self.orders[0].is_working else None


class _EndedOrder(NamedTuple):
    """An order that was rejected, or a stop that has gone, which may need an alert."""

    order: Order
    judge_at: float


class Sender:
    """Takes requests to the desk, each on a thread, and keeps what came of them."""

    def __init__(self, services: Services, instrument: Instrument) -> None:
        self.alerts: list[Alert] = []
        self.requests: list[LadderRequest] = []
        """The requests that have not ended."""
        self.trail: Trail | None = None
        self.is_in_sight = True
        """Whether the ladder is on the screen. If not, each alert is also given as a notice."""
        self.news = ""
        """The line under the ladder."""
        self.warnings: list[str] = []
        """They go with Esc. The next request ends those that were about one order alone."""
        self.may_send: Callable[[], bool] = lambda: False
        """Asked just before a new order or a move leaves."""
        self._desk = services.desk
        self._connection = services.connection
        self._instrument = instrument
        self._symbol = instrument.symbol
        self._reported: set[tuple[str, str]] = set()
        """The id and status of each order that the user has been told of."""
        self._stop_ids: set[str] = set()
        """The orders that have at some time protected the position."""
        self._lost_stops: set[str] = set()
        """The ids of the stops whose loss an alert has told of."""
        self._standing_warnings_given: set[str] = set()
        self._told_at = -math.inf
        self._told = ""
        """The notices that came last, as the news showed them."""
        self._told_alarm: list[str] = []
        """The alarm that came last as a notice, and the lines of advice that came with it."""
        self._alarm_told_at = -math.inf
        self._alarms_of_position: list[Alert] = []
        """The alerts that will be untrue once the present position is closed."""
        self._alerts_lock = threading.Lock()
        self._ended: list[_EndedOrder] = []
        self._review_lock = threading.Lock()
        self._trail_job: Background[None] | None = None
        self._is_closing = False

    def alert(self, *lines: str, is_unknown: bool = False) -> None:
        """Add an alert, unless it is waiting already. Alarms and unknown outcomes go first."""
        lost_stops = _LOST_STOP.findall(lines[0]) if lines[0].startswith(ALARM) else []
        lines = tuple(map(_in_ladder_words, lines))
        self._add_alert(Alert(lines, is_unknown, frozenset(lost_stops)))

    def _add_alert(self, alert: Alert) -> None:
        """Add an alert, so that one lost stop gives one alert.

        A cancel, a trail, a guarded entry and the ladder itself can each notice the same loss. The
        later alert replaces the earlier, or is only news if the user has dismissed the earlier.
        """
        with self._alerts_lock:
            if any(map(alert.adds_nothing_to, self.alerts)):
                return
            replaced = [each for each in self.alerts if alert.replaces(each)]
            is_known = bool(alert.lost_stops) and alert.lost_stops <= self._lost_stops
            self._lost_stops |= alert.lost_stops
            if is_known and not (replaced or alert.is_unknown):
                self.news = " ".join(alert.lines).removeprefix(f"{ALARM}: ")
                return
            if alert.lost_stops:
                self.news = ""  # it may say that the stop is working
            if alert.is_unknown or alert.is_about_protection:
                self.alerts.insert(0, alert)
            else:
                self.alerts.append(alert)
            for each in replaced:
                with suppress(ValueError):  # Esc may just have dismissed it
                    self.alerts.remove(each)
        if not self.is_in_sight:
            # The other lines are advice, which would seem to be about the symbol on the screen.
            notify(alert.lines[0])

    def tell(self, line: str) -> None:
        """Show a notice as an alert if it is an alarm, and otherwise as a warning or as news."""
        if line.startswith(ALARM):
            self._told_alarm = [line]
            self._alarm_told_at = now()
            self.alert(line)
        elif line.startswith(_WARNING):
            self._warn(line)
        elif now() - self._alarm_told_at < TOGETHER_WITHIN:
            self._told_alarm = [*self._told_alarm, line]
            self.alert(*self._told_alarm)
        else:
            line = _in_ladder_words(line)
            goes_on = self.news == self._told and now() - self._told_at < TOGETHER_WITHIN
            self._told = f"{self._told}; {line}" if goes_on else line
            self._told_at = now()
            self.news = self._told

    def speaks_for(self, line: str) -> bool:
        """Say whether the ladder, on closing, will print whatever is still true of this notice."""
        alarms = [*self._told_alarm, *(alert.lines[0] for alert in list(self.alerts))]
        return line in alarms or line.startswith(MOVE_NEWS)

    def _warn(self, line: str) -> None:
        """Show a warning. One that every such order brings is shown only the first time."""
        if line in self._standing_warnings_given or line in self.warnings:
            return
        if is_standing_warning(line.removeprefix(_WARNING)):
            self._standing_warnings_given.add(line)
        self.warnings = [*self.warnings, line]

    @property
    def under_way(self) -> list[LadderRequest]:
        """The requests that wait for the server."""
        return [each for each in list(self.requests) if not each.is_resting]

    @property
    def resting(self) -> list[LadderRequest]:
        """The working entries whose stop-loss dtc is to send."""
        return [each for each in list(self.requests) if each.is_resting]

    def blocking(self, side: str) -> LadderRequest | None:
        """Return a request that is about to change the position, if it blocks this side.

        After a market buy, for example, a sell may close that position instead of opening one. Its
        exits would then be left working on a flat account.
        """
        return next((each for each in list(self.requests) if side in each.blocked_sides), None)

    @property
    def is_in_doubt(self) -> bool:
        """Whether an alert says that some request may or may not have taken effect."""
        return any(each.is_unknown for each in self.alerts)

    # Requests

    def place(self, ticket: Ticket, words: str) -> None:
        request = LadderRequest(words, ticket)
        if ticket.type == "market":
            request.blocked_sides = ["sell" if ticket.side == "buy" else "buy"]
        last_check = partial(self._check_still_wanted, request)

        def keep_guard(action: Action) -> None:
            if ticket.is_guarded:
                request.guard = action

        place = partial(self._desk.place, ticket, last_check=last_check, on_start=keep_guard)
        self._start(request, place)

    def close(self, quantity: Decimal, held: Decimal, words: str) -> None:
        """Close this much at the market, if the position is still `held`."""
        request = LadderRequest(words, is_close=True, blocked_sides=_BOTH_SIDES)
        last_check = partial(self._check_position, request, held)
        close = partial(self._desk.close, self._symbol, quantity, last_check=last_check)
        self._start(request, close)

    def reverse(self, held: Decimal, exits: ProtectTicket | None, words: str) -> None:
        """Turn the position round, if it is still `held`, and give the new one these exits."""
        request = LadderRequest(words, is_close=True, blocked_sides=_BOTH_SIDES)
        last_check = partial(self._check_position, request, held)

        def reverse() -> Outcome:
            try:
                turned = self._desk.close(self._symbol, None, reverse=True, last_check=last_check)
            except OutcomeUnknown as error:
                error.further_lines = [*error.further_lines, "No new stop has been sent."]
                raise
            return self._protect_new_side(turned, exits) if exits else turned

        self._start(request, reverse)

    def _protect_new_side(self, turned: Outcome, exits: ProtectTicket) -> Outcome:
        """Give a position that has just been reversed its exits. A failure is an alarm."""
        try:
            protected, _ = self._desk.protect(exits)
        except DtcError as error:
            account = turned.orders[0].account or ""
            exposure = self._desk.exposure(account, Name(self._symbol))
            if not (exposure.low or exposure.high):  # it has been flattened since
                return turned._replace(notices=[])
            reason = error.lines[0].removeprefix(f"{ALARM}: ")
            error.args = (f"{ALARM}: the position was reversed, but its exits failed: {reason}",)
            raise
        self.end_trail()
        self._drop_protection_alerts()
        return Outcome(turned.orders[:1], [], [], protected.notices)

    def protect(self, ticket: ProtectTicket, held: Decimal, words: str) -> None:
        """Tighten or trail the stops, if the position is still `held`. No stop is ever widened."""
        request = LadderRequest(words)

        def last_check(plan: ProtectPlan) -> None:
            self._check_position(request, held, plan)
            if plan.widenings:
                raise refuse("a stop is past that price already, and would be moved back")

        def protect() -> Outcome:
            outcome, trail = self._desk.protect(ticket, last_check=last_check)
            if trail:
                self._start_trail(trail)
            return outcome

        self._start(request, protect)

    def move(self, order: OrderState, price: Decimal, words: str) -> None:
        request = LadderRequest(words)

        def move() -> Outcome:
            if order.is_stop:  # a stop-limit goes by its stop
                amendment = make_amendment(order.id, None, {"stop": price})
            else:
                amendment = make_amendment(order.id, None, {}, price)
            change = self._desk.plan_change(amendment)
            self._check_still_wanted(request)
            return self._desk.modify(change)

        self._start(request, move)

    def cancel(
        self, orders: Sequence[OrderState], unanswered: Sequence[LadderRequest], words: str
    ) -> None:
        """Cancel the orders now, and whatever the unanswered requests turn out to have placed."""
        ids = [order.id for order in orders]
        for each in unanswered:
            each.is_withdrawn = True

        def cancel_once_answered() -> Outcome:
            _wait_for(unanswered)
            placed = filter(None, (each.working_id for each in unanswered))
            late = [order_id for order_id in placed if order_id not in ids]
            return self._desk.cancel(late) if late else Outcome([], [], [], [])

        if ids:
            self._start(LadderRequest(words), partial(self._desk.cancel, ids))
        if unanswered:
            self._start(LadderRequest(words), cancel_once_answered)

    def cancel_all(self) -> None:
        request = LadderRequest(f"cancel all in {self._symbol}")
        self._clear_symbol(request, partial(self._desk.cancel_all, self._symbol))

    def flatten(self) -> None:
        request = LadderRequest(f"flatten {self._symbol}", blocked_sides=_BOTH_SIDES)
        self._clear_symbol(request, partial(self._desk.flatten, self._symbol))

    def _clear_symbol(self, request: LadderRequest, act: Callable[[], Outcome]) -> None:
        """Run a cancel-all or a flatten, and repeat it if an order under way may have escaped it.

        An order escapes if it had been sent, but the server did not list it yet.
        """
        if any(each.words == request.words for each in self.under_way):
            self.withdraw()
            self.news = f"{request.words}: still under way"
            return

        def act_until_clear() -> Outcome:
            while True:
                unanswered = self._withdrawn_new_orders()
                guarded = self.resting
                outcome = act()
                unanswered += [each for each in self._withdrawn_new_orders() if each not in guarded]
                _wait_for([*unanswered, *guarded])
                has_placed = any(each.orders or each.is_resting for each in unanswered)
                # A guarded entry that filled just before its cancel has sent a stop since.
                has_sent_stop = any(
                    each.entry and each.entry.filled and each.has_ended for each in guarded
                )
                if not (has_placed or has_sent_stop):
                    return outcome

        self.withdraw()
        self._start(request, act_until_clear)

    def _withdrawn_new_orders(self) -> list[LadderRequest]:
        return [each for each in self.under_way if each.ticket and each.is_withdrawn]

    def withdraw(self) -> None:
        """Hold back every new order and move that has not left yet."""
        for request in self.under_way:
            request.is_withdrawn = True

    def finish(self) -> None:
        """Wait until every request has ended, and end the trail.

        A guarded entry is cancelled, since no stop-loss could follow a later fill.
        """
        self._is_closing = True
        try:
            while self.requests:
                self._wind_up_guards()
                time.sleep(_POLL)
        finally:
            self.end_trail()

    def _wind_up_guards(self) -> None:
        with self._desk.state.changed:
            for request in list(self.requests):
                if request.guard and request.guard.has_begun:
                    request.guard.wind_up()

    def _check_still_wanted(self, request: LadderRequest) -> None:
        if request.is_withdrawn or not self.may_send():
            raise refuse("it was withdrawn, or the ladder disarmed, before it could go")
        if request.deadline.passed:
            raise refuse(f"its checks took more than {LATEST_SEND:g} s")

    def _check_position(
        self, request: LadderRequest, held: Decimal, plan: ClosePlan | ProtectPlan
    ) -> None:
        self._check_still_wanted(request)
        if plan.held != held:
            raise refuse("the position is no longer the one that was on the screen")

    def _start(self, request: LadderRequest, act: Callable[[], Outcome]) -> None:
        request.earlier_alerts = list(self.alerts)
        self.requests.append(request)
        self.warnings = [each for each in self.warnings if each in self._standing_warnings_given]
        self.news = f"{request.words} ..."
        Background(partial(self._run, request, act))

    def _run(self, request: LadderRequest, act: Callable[[], Outcome]) -> None:
        try:
            outcome = act()
            request.orders = outcome.orders
            if request.guard and price_of(outcome.orders[0]) is not None:  # it may have been moved
                request.words = f"{order_in_words(outcome.orders[0], self._instrument)} with a stop"
            self._report_outcome(request, outcome)
        except DtcError as error:
            request.orders = error.orders
            self._report_error(request, error)
        except Exception as error:  # a request must never vanish from the screen unexplained
            self.alert(f"{request.words}: bug: {error!r}. Check the account.", is_unknown=True)
        finally:
            self._reported |= {(each.id, each.status) for each in request.orders}
            self.requests.remove(request)
            request.has_ended = True

    def _report_error(self, request: LadderRequest, error: DtcError) -> None:
        first, *rest = error.lines
        if not first.startswith(ALARM):
            first = f"{request.words}: {first}"
        self.alert(first, *rest, is_unknown=isinstance(error, OutcomeUnknown))
        self.news = ""

    def _report_outcome(self, request: LadderRequest, outcome: Outcome) -> None:
        notices = outcome.notices
        if any(notice.startswith(ALARM) for notice in notices):
            self.alert(*notices)
            notices = []
        for notice in notices:
            if notice.startswith(_WARNING):
                self._warn(notice)
        notices = _in_brief([each for each in notices if not each.startswith(_WARNING)])
        self._drop_alerts_mended_by(request)
        # Of an entry or a close, only its own status is told, and not that of the exits.
        orders = outcome.orders[:1] if request.ticket or request.is_close else outcome.orders
        results = list(dict.fromkeys(each.status.replace("_", " ") for each in orders))
        if outcome.positions and not any(each.quantity for each in outcome.positions):
            results.append("flat")
            self._drop_protection_alerts()
        if self.is_in_doubt:
            results.append("but an earlier outcome is unknown")
        summary = "; ".join([*results, *notices]) or "nothing to do"
        request.result = f"{request.words}: {summary}"
        self.news = request.result

    def _drop_alerts_mended_by(self, request: LadderRequest) -> None:
        """Drop the alarms from before this request, if the exits now fit the position."""
        alarms = [each for each in request.earlier_alerts if each.is_about_protection]
        if not (alarms and request.orders):
            return
        exposure = self._desk.exposure(request.orders[0].account or "", Name(self._symbol))
        if _exits_fit_position(exposure):
            self.alerts[:] = [each for each in self.alerts if each not in alarms]

    def _drop_protection_alerts(self) -> None:
        """Drop the alarms about a position that has gone. Their advice would now open one."""
        self.alerts[:] = [each for each in self.alerts if not each.is_about_protection]

    # The trail

    def _start_trail(self, trail: Trail) -> None:
        self.end_trail()
        trail.start(None)
        self.trail = trail
        self._trail_job = Background(partial(self._report_end_of, trail))

    def _report_end_of(self, trail: Trail) -> None:
        try:
            ending = trail.wait()
            if self.is_in_sight and not self._is_closing:
                self.tell(ending)
            elif ending.startswith(ALARM):
                self.alert(ending)
            else:
                notify(ending)
        except DtcError as error:
            self.alert(*error.lines)
        except Exception as error:  # a trail must never end unnoticed
            self.alert(f"{ALARM}: the trail has ended: bug: {error!r}. Check the account.")
        finally:
            self.trail = None

    def end_trail(self) -> None:
        """End the trail, if there is one, and wait until it has said where the stop stays."""
        trail = self.trail
        if trail:
            trail.stop()
        if self._trail_job:
            self._trail_job.wait()

    # What the server does by itself

    def on_event(self, event: LiveAccountEvent) -> None:
        """Take note of a fill, a cancelled stop, or a rejection that comes long after the key."""
        item = event.order if isinstance(event, Refusal) else event
        if not isinstance(item, Order | Fill):
            return
        if not is_in_symbol(item, Name(self._symbol), self._connection.delimiter):
            return
        if isinstance(item, Fill):
            self.news = f"fill: {fill_in_words(item, self._instrument)}"
        elif item.status == "rejected":
            self._ended.append(_EndedOrder(item, judge_at=0))
        elif is_stop_order(item) and item.status in ("canceled", "ended"):
            self._ended.append(_EndedOrder(item, judge_at=now() + _LOST_STOP_DELAY))
        elif self.is_in_doubt:
            self.news = f"{item.status}: {order_in_words(item, self._instrument)}"

    def review(self, exposure: Exposure) -> None:
        """Tell of entries that have come to rest, of rejected orders and of lost stops."""
        with self._review_lock:
            self._stop_ids |= {stop.source.id for stop in exposure.stops if stop.source}
            self._drop_alarms_if_closed(exposure)
            for request in self.resting:
                if not request.was_announced:
                    request.was_announced = True
                    self.news = f"{request.words}: open"
            if self.under_way:  # a request may have ended these orders, and will report them itself
                return
            for ended in list(self._ended):
                if ended.judge_at <= now():
                    self._ended.remove(ended)
                    self._report_ended(ended.order, exposure)

    def _drop_alarms_if_closed(self, exposure: Exposure) -> None:
        """Drop the alarms of a position that was closed elsewhere, or by its target."""
        if exposure.low or exposure.high:
            alerts = list(self.alerts)
            self._alarms_of_position = [each for each in alerts if each.ends_with_the_position]
        elif exposure.is_known:
            while self._alarms_of_position:
                with suppress(ValueError):  # Esc may just have dismissed it
                    self.alerts.remove(self._alarms_of_position.pop())

    def _report_ended(self, order: Order, exposure: Exposure) -> None:
        if (order.id, order.status) in self._reported or order.id in self._lost_stops:
            return
        is_lost_stop = self._is_needed_stop(order, exposure)
        if not is_lost_stop and order.status != "rejected":
            return
        self._reported.add((order.id, order.status))
        fate = "is no longer working" if order.status == "ended" else f"was {order.status}"
        words = f"{order_in_words(order, self._instrument)} {fate}"
        if order.info:
            words += f": {order.info}"
        if is_lost_stop:
            alarm = f"{ALARM}: the position has lost a stop. {words}"
            self._add_alert(Alert((alarm,), lost_stops=frozenset([order.id])))
        else:
            self.alert(words)

    def _is_needed_stop(self, order: Order, exposure: Exposure) -> bool:
        """Say whether an order that has ended was a stop that the position needs."""
        was_exit = order.id in self._stop_ids or order.parent_order_id is not None
        is_against = (order.side == "sell") == (exposure.position > 0)
        return is_stop_order(order) and was_exit and is_against and exposure.uncovered > 0


def _in_brief(notices: Sequence[str]) -> list[str]:
    """Name in one notice all the exits that went with an order, so that the news fits its line."""
    ids = [each.removeprefix(_ALSO_CANCELED) for each in notices if each.startswith(_ALSO_CANCELED)]
    if len(ids) > 1:
        others = [each for each in notices if not each.startswith(_ALSO_CANCELED)]
        notices = [*others, f"also canceled: {', '.join(ids)}"]
    return [_in_ladder_words(each) for each in notices]


def _in_ladder_words(line: str) -> str:
    for command_words, ladder_words in _LADDER_WORDS.items():
        line = line.replace(command_words, ladder_words)
    return line


def _wait_for(requests: Sequence[LadderRequest]) -> None:
    while not all(each.is_answered for each in requests):
        time.sleep(_POLL)


def left_over_exits(exposure: Exposure) -> list[WorkingOrder]:
    """Return the working exits whose position has gone, and which would open a new one."""
    working = [each for each in exposure.orders if each.is_confirmed and not each.is_waiting]
    return [each for each in working if each.closes and each.direction * exposure.position >= 0]


def _exits_fit_position(exposure: Exposure) -> bool:
    """Say whether the stops fit the position exactly, and no exit could open a new one."""
    has_surplus = exposure.surplus_of(exposure.stops) or exposure.surplus_of(exposure.targets)
    is_wrong = exposure.uncovered or has_surplus or left_over_exits(exposure)
    return exposure.is_known and not is_wrong


def is_stop_order(order: Order) -> bool:
    return "stop" in (order.type or "")
