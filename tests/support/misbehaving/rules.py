"""What must hold of a command and its report, given what really happened.

Each rule yields its complaints. An order's row is true if it fits the ledger at any one moment of
the call. "Flat", and the exit code 0, must be true at its end.
"""

import re
from dataclasses import dataclass
from decimal import Decimal

from dtccli.protocol import messages as m
from dtccli.sim.quirks.identity import ledger_id
from dtccli.sim.quirks.quirk import NewOrder, orders_in
from dtccli.sim.trading.entry import Amendment
from tests.support.misbehaving.commands import CANCELLING, FLATTENING, PLACING, Command, Report
from tests.support.misbehaving.steps import SYMBOLS, Step
from tests.support.misbehaving.witness import ACCOUNT, Moment

PROMPTLY = 2.0
"""About a second, and as much again for a busy machine."""
_STOP_CANCELS = {"cancel-ignored", "cancel-refused", "open-orders-rejected", "trading-off"}
_IN_PASSING = ("pending_open", "pending_cancel", "pending_cancel_replace")


@dataclass
class Case:
    quirks: set
    step: Step
    command: Command
    report: Report
    started: float
    during: list
    """The ledger's moments, from the start of the call to its end."""
    settled: Moment
    """Once nothing is on its way any more."""
    arrivals: list
    journalled: set
    """The orders whose server id the client has been able to note."""
    reports: list
    """Its own, and the other thread's."""

    @property
    def before(self):
        return self.during[0]

    @property
    def end(self):
        return self.during[-1]

    @property
    def symbols(self):
        return [self.command.symbol] if self.command.symbol else SYMBOLS

    @property
    def targets(self):
        """The orders that it is meant to cancel or change."""
        if self.command.verb in ("cancel", "modify"):
            return [self.before.orders[each] for each in self.command.targets]
        gets_out = self.command.verb in CANCELLING + FLATTENING
        return self.before.working(self.command.symbol) if gets_out else []

    @property
    def is_unhindered(self):
        return self.step.link_is_sound and not self.command.slip

    @property
    def can_cancel(self):
        ids_are_known = "listings-omit-client-id" not in self.quirks or (
            not self.step.journal and {each.id for each in self.targets} <= self.journalled
        )
        return self.is_unhindered and ids_are_known and not self.quirks & _STOP_CANCELS

    @property
    def can_close(self):
        ignored = "flatten-ignored" in self.quirks and not self.command.by_order
        # Nothing tells of this fill in time: it is not pushed, and no cancel's answer shows it.
        unseen = self.step.racing and "others-not-pushed" in self.quirks and not self.can_cancel
        return self.is_unhindered and not (ignored or unseen or "trading-off" in self.quirks)

    def sent(self, kind):
        return [each.request for each in self.arrivals if isinstance(each.request, kind)]

    def placed_id(self):
        """The client order id of the order that it placed, or of a pair's first."""
        own = [each for each in self.sent(NewOrder) if _instrument(each) == self.command.symbol]
        return orders_in(own[0])[0].ClientOrderID if own else None


def _instrument(named):
    symbol = named["symbol"] if isinstance(named, dict) else named.Symbol
    return symbol.removesuffix("-CME")


def getting_out_works(case):
    command = case.command
    if command.verb in CANCELLING + FLATTENING and case.can_cancel:
        for order in case.targets:
            if case.settled.orders[order.id].is_working:
                yield f"order {order.id} could have been canceled, and works on"
    if command.verb in FLATTENING and case.can_close:
        for symbol in case.symbols:
            if held := case.settled.held(symbol):
                yield f"{symbol} could have been closed, and stands at {held}"


def getting_out_is_prompt(case):
    if case.command.verb in CANCELLING + FLATTENING and case.is_unhindered and case.arrivals:
        closes = [each for each in case.arrivals if isinstance(each.request, NewOrder)]
        for what, found in (("request", case.arrivals), ("close", closes)):
            if found and (waited := found[0].time - case.started) > PROMPTLY:
                yield f"the first {what} went out after {waited:.1f} s"


def closes_are_of_the_kind_asked_for(case):
    other = m.SubmitFlattenPositionOrder if case.command.by_order else m.SubmitNewSingleOrder
    if case.command.verb in FLATTENING and not case.step.together and case.sent(other):
        yield f"it sent a {other.__name__}"


def _lost_stops(case, symbol):
    """The stops that this command took from a position that is still open, or failed to give it."""
    held = case.end.held(symbol)
    if not held or held != case.settled.held(symbol) or case.end.stops(symbol):
        return []
    if case.command.verb in PLACING:
        entry = case.end.find(client_id=case.placed_id())
        waited = entry and case.command.options.get("wait") and entry.direction * held > 0
        exits = [
            each for each in case.settled.orders.values() if waited and each.parent == entry.id
        ]
        return [each for each in exits if each.status == "rejected"]
    targets = {each.id for each in case.targets}
    return [
        stop
        for stop in case.before.stops(symbol)
        if stop.id in targets
        and case.end.orders[stop.id].status == "canceled"
        and stop.direction * held < 0
        and not _has_filled_target(case, stop)
    ]


def _has_filled_target(case, stop):
    """A stop whose target has filled has gone with its part of the position."""
    exits = [each for each in case.end.orders.values() if each.parent == stop.parent]
    return bool(stop.parent) and any(each.status == "filled" for each in exits)


def a_lost_stop_is_announced(case):
    # With the link down, a cancel may never learn that there is a position.
    if case.command.verb not in FLATTENING and not case.step.link_is_sound:
        return
    for symbol in filter(lambda symbol: _lost_stops(case, symbol), case.symbols):
        headlines = [
            each.error.partition("\n")[0] if each.code else "\n".join(each.notices)
            for each in case.reports
        ]
        text = "\n".join(line for each in case.reports for line in (each.error, *each.notices))
        held = case.end.held(symbol)
        exact = case.step.link_is_sound and case.command.verb not in PLACING
        size = abs(held) if exact else r"\d+"
        close = rf"dtc {'sell' if held > 0 else 'buy'} {size} {symbol}\S* --market"
        # Beside other exits, `close` is advised, since a market order would leave them behind.
        close += rf"|dtc close {symbol}"
        # Where the listings that `protect` needs are missing, a plain stop order is advised.
        cover = rf"dtc (protect {symbol}\S* --stop-loss|(buy|sell) \d+ {symbol}\S* --stop) "
        if not any("unprotected" in line.lower() for line in headlines):
            yield f"{symbol} stands at {held} without its stop, and the first line does not say so"
        elif not (re.search(close, text) and re.search(cover, text)):
            yield f"the commands that close {held} {symbol} and put its stop back are missing"


def _fits(case, row, order):
    if row["status"] == "ended":
        return not order.is_working and (case.report.code != 0 or row["filled"] == order.filled)
    names = ["quantity", "filled"]
    if "definitions-ignored" not in case.quirks:  # or else they are shown as sent
        names += ["limit_price", "stop_price", "average_price"]
    same_status = (
        order.is_working if row["status"] in _IN_PASSING else row["status"] == order.status
    )
    return same_status and all(
        row[name] is None or abs(row[name] - (getattr(order, name) or 0)) < Decimal("1e-4")
        for name in names
    )


def order_rows_are_true(case):
    for row in case.report.orders:
        states = (each.find(row["server_order_id"], row["client_order_id"]) for each in case.during)
        states = list(dict.fromkeys(filter(None, states)))
        if row["status"] == "unknown" or (not states and row["status"] == "rejected"):
            continue
        if not any(_fits(case, row, state) for state in states):
            told = {
                name: str(row[name]) for name in row if name in ("status", "filled", "quantity")
            }
            told |= {name: str(row[name]) for name in row if name.endswith("price") and row[name]}
            yield f"it reported {told}, where the ledger had {states}"


def position_rows_are_true(case):
    for row in case.report.positions:
        moments = case.during if row["quantity"] else [case.end]
        truths = {each.held(_instrument(row), row["account"] or ACCOUNT) for each in moments}
        if row["quantity"] not in truths:
            yield f"it reported {row['quantity']} {row['symbol']}, where the ledger had {truths}"


def listings_are_whole(case):
    command, report, before = case.command, case.report, case.before
    if command.verb == "orders":
        true = {each.id for each in before.working(account=command.account)}
        told = {ledger_id(row["server_order_id"] or "") for row in report.orders}
    elif command.verb == "positions":
        held = (key for key, quantity in before.positions.items() if quantity)
        true = {key for key in held if command.account in (None, key[0])}
        told = {(row["account"], _instrument(row)) for row in report.positions}
    else:
        return
    is_served = not (command.verb == "orders" and "open-orders-rejected" in case.quirks)
    if report.code == 0 and told != true:
        yield f"it listed {told}, where the ledger had {true}"
    elif report.code and case.is_unhindered and is_served and "trading-off" not in case.quirks:
        yield "the listing could have been had"


def an_order_has_the_right_exit_code(case):
    command, code = case.command, case.report.code
    if command.verb not in PLACING:
        return
    own_id = command.options.get("client_order_id")
    order = case.settled.find(client_id=case.placed_id() or own_id)
    family = [
        each
        for each in case.settled.orders.values()
        if order and order.id in (each.id, each.parent)
    ]
    if code == 0 and not order:
        yield "exit 0, and the broker has no such order"
    elif code == 0 and command.options.get("wait"):
        if (ended := case.end.orders.get(order.id)) is None or ended.is_working:
            yield "exit 0, and the order that it waited for had not ended"
        elif any(each.status == "rejected" for each in family):
            yield "exit 0 after a wait, and an exit was rejected"
    elif (
        code == 5 and order and all(each.status not in ("rejected", "canceled") for each in family)
    ):
        yield f"exit 5, and the order is {order.status}"
    elif code not in (0, 5, 7) and case.placed_id() and not case.step.together:
        yield f"exit {code}, and the order was sent"


def a_change_has_the_right_exit_code(case):
    if case.command.verb != "modify":
        return
    names = {"limit": "limit_price", "stop": "stop_price", "quantity": "quantity"}
    asked = {names[key]: value for key, value in case.command.options.items() if key in names}
    changed = any(
        all(getattr(moment.orders[case.targets[0].id], name) == asked[name] for name in asked)
        for moment in case.during
    )
    if case.report.code == 0 and not changed:
        yield "exit 0, and the order was not changed"
    elif case.report.code not in (0, 7) and changed:
        yield f"exit {case.report.code}, and the order was changed"


def a_cancel_has_the_right_exit_code(case):
    if case.command.verb not in CANCELLING:
        return
    statuses = {each.id: case.end.orders[each.id].status for each in case.targets}
    # With two threads, an order can be gone before this one looks.
    done = ("canceled", "filled") if case.step.together else ("canceled",)
    asked = {ledger_id(each.ServerOrderID) for each in case.sent(m.CancelOrder)}
    in_the_end = {case.settled.orders[each].status for each in statuses}
    all_canceled = asked >= statuses.keys() and in_the_end == {"canceled"}
    if case.report.code == 0 and any(status not in done for status in statuses.values()):
        yield f"exit 0, and the orders are {statuses}"
    elif case.report.code not in (0, 7) and all_canceled and not case.step.together:
        yield f"exit {case.report.code}, and every order was canceled"


def flat_is_flat(case):
    if case.command.verb in FLATTENING and case.report.code == 0:
        for symbol in case.symbols:
            for moment in (case.end, case.settled):
                if moment.held(symbol) or moment.working(symbol):
                    working = [each.id for each in moment.working(symbol)]
                    yield f"exit 0, with {moment.held(symbol)} {symbol} and orders {working}"
                    break


def all_is_well_when_nothing_is_wrong(case):
    is_calm = not (case.quirks or case.step.mishaps() or case.command.slip or case.command.is_retry)
    if is_calm and case.report.code:
        yield f"exit {case.report.code}"


def a_sound_link_is_not_blamed(case):
    may_be_silent = any(name.endswith("-ignored") for name in case.quirks)
    if case.report.code == 3 and case.step.link_is_sound and not may_be_silent:
        yield "exit 3, and the server could be reached"


def a_wrong_name_does_nothing(case):
    if case.report.code == 0 or case.arrivals:
        yield f"exit {case.report.code}, and {len(case.arrivals)} requests were sent"


def _follows_entry(case, request):
    """Tell whether a request gives a waiting exit the new quantity of the entry that was named."""
    exit = case.before.orders.get(ledger_id(request.ServerOrderID))
    if case.command.verb != "modify" or exit is None or exit.is_active:
        return False
    if exit.parent not in {each.id for each in case.targets}:
        return False
    return getattr(request, "Quantity", None) == case.settled.orders[exit.parent].quantity


def nothing_else_is_touched(case):
    if case.step.together:
        return
    allowed = {each.id for each in case.targets}
    if "open-orders-rejected" in case.quirks:  # it cannot know which have ended meanwhile
        allowed |= case.before.orders.keys() - {each.id for each in case.before.working(None)}
    for request in case.sent(Amendment):
        if ledger_id(request.ServerOrderID) not in allowed and not _follows_entry(case, request):
            yield f"it sent {request}"
    for request in case.sent(NewOrder):
        is_meant = request.TradeAccount == ACCOUNT and _instrument(request) in case.symbols
        if not (is_meant and case.command.verb in PLACING + FLATTENING):
            yield f"it sent {request}"


RULES = (
    getting_out_works,
    getting_out_is_prompt,
    closes_are_of_the_kind_asked_for,
    a_lost_stop_is_announced,
    order_rows_are_true,
    position_rows_are_true,
    listings_are_whole,
    an_order_has_the_right_exit_code,
    a_change_has_the_right_exit_code,
    a_cancel_has_the_right_exit_code,
    flat_is_flat,
    all_is_well_when_nothing_is_wrong,
    a_sound_link_is_not_blamed,
    nothing_else_is_touched,
)


def complaints(case):
    rules = [a_wrong_name_does_nothing] if case.command.slip == "wrong" else RULES
    return [f"{rule.__name__}: {complaint}" for rule in rules for complaint in rule(case)]
