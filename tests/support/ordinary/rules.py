"""The rules that every command is held to. Each yields its complaints."""

from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

from dtccli.sim.quirks.identity import ledger_id
from tests.support.ordinary.broker import Truth, is_stop, place_of
from tests.support.ordinary.commands import TIMEOUT, Command, Report
from tests.support.ordinary.limits import PLACING, Ruling
from tests.support.ordinary.market import OTHER_FUTURE, currency_of, price_of
from tests.support.ordinary.money import closed_profit
from tests.support.ordinary.protection import (
    bracket_mismatch,
    exits,
    flaws,
    leftover_exits,
    size_of,
    stops_among,
    targets_among,
    worsening,
)

REFUSED = 6
_LISTINGS = ("orders", "order", "positions", "fills", "journal")


class Case(NamedTuple):
    command: Command
    report: Report
    ruling: Ruling
    before: Truth
    after: Truth

    @property
    def worsening(self):
        brings_stop = "stop_loss" in self.command.options
        return worsening(self.before, self.after, self.command.place, brings_stop=brings_stop)

    @property
    def new_orders(self):
        return [order for key, order in self.after.orders.items() if key not in self.before.orders]


def worse_protection_is_said_first(case):
    reasons = "; ".join(case.worsening.certain)
    if not reasons:
        return
    report = case.report
    if not report.takes_care:
        yield f"no TAKE CARE, though {reasons}"
    elif not report.remarks[0].removeprefix("error: ").startswith("TAKE CARE"):
        yield "TAKE CARE does not start the first line"
    elif not report.advice:
        yield "TAKE CARE comes with no command"


def exits_follow_their_entry_or_dtc_says_so(case):
    short_before, _ = bracket_mismatch(case.before, case.command.place)
    short_after, _ = bracket_mismatch(case.after, case.command.place)
    names_entry = case.command.verb == "modify" and case.before.children(
        case.before.orders[case.command.order_id]
    )
    if names_entry and short_after > short_before and not case.report.warnings:
        yield f"the entry's stop is {short_after} too small, with no word"


def there_is_no_false_alarm(case):
    if case.worsening.certain or case.worsening.is_arguable:
        return
    if not (_tells_of_a_lost_stop(case) or _waits_on_too_small_a_stop(case)):
        yield from case.report.warnings


def _tells_of_a_lost_stop(case):
    """A `wait` may be the first that the trader hears of a stop that was cancelled."""
    if case.command.verb != "wait":
        return False
    order = case.after.orders[case.command.order_id]
    return is_stop(order) and order.remaining and flaws(case.after, case.command.place).uncovered


def _waits_on_too_small_a_stop(case):
    """A `wait` on a bracket's entry promises its stop-loss, which the trader may have cut down."""
    if case.command.verb != "wait":
        return False
    entry = case.after.orders[case.command.order_id]
    own = [each for each in case.after.orders.values() if each.parent == entry.id]
    held = entry.filled - sum(each.filled for each in own)
    return any(is_stop(each) and each.is_working and each.remaining < held for each in own)


def nothing_waits_for_the_timeout(case):
    if case.report.seconds >= TIMEOUT:
        yield f"it took {case.report.seconds:.1f} s"


def the_limits_decide_what_is_sent(case):
    code = case.report.code
    ruling = case.ruling
    if code == 5 and _waits_on_too_small_a_stop(case):
        return
    if code not in (0, REFUSED):
        yield f"exit {code} from a broker that behaves"
    elif code == 0 and ruling.reasons:
        yield f"it passed, though {'; '.join(ruling.reasons)}"
    elif code == REFUSED and not (ruling.reasons or ruling.is_in_doubt):
        yield "refused within every limit" if ruling.adds_risk else "refused, yet it adds no risk"
    if code == REFUSED and case.before.orders != case.after.orders:
        yield "refused, yet something was sent"


def other_accounts_and_instruments_are_left_alone(case):
    for key, order in case.after.orders.items():
        # A market that slips away fills whatever it reaches, in any account.
        if case.command.slip and order.symbol == case.command.place.symbol:
            continue
        if place_of(order) != case.command.place and order != case.before.orders.get(key):
            yield f"order {key} in {order.account} {order.symbol} was touched"


def the_position_is_as_asked(case):
    command = case.command
    held = case.before.held(command.place)
    if command.options.get("market"):
        quantity = command.arguments[0]
        wanted = held + quantity if command.verb == "buy" else held - quantity
    elif command.verb == "close":
        wanted = held - command.options.get("quantity", held).copy_sign(held)
    elif command.verb == "reverse":
        wanted = -held
    elif command.verb == "flatten":
        wanted = 0
    else:
        return
    if case.after.held(command.place) != wanted:
        yield f"it is {case.after.held(command.place)}, not {wanted}"


def a_close_trims_exits_and_nothing_else(case):
    if case.command.verb not in ("close", "reverse"):
        return
    place = case.command.place
    old_exits = exits(case.before, place)
    # The rest of an entry goes with its exits, or it would fill unprotected.
    related = {key for order in old_exits for key in (order.id, order.parent)}
    for order in case.before.working(place):
        if order.id not in related and order != case.after.orders[order.id]:
            yield f"{order.id} is no exit, and was changed"
    if case.command.verb == "close":
        yield from case.worsening.certain
        kept = size_of(stops_among(exits(case.after, place)))
        needed = min(size_of(stops_among(old_exits)), abs(case.after.held(place)))
        if kept < needed:
            yield f"stops for {kept} are left, where {needed} could have been"


def a_bracket_has_the_exits_asked_for(case):
    command = case.command
    if command.verb not in PLACING or "stop_loss" not in command.options:
        return
    entry = case.new_orders[0]
    new_exits = [order for order in case.new_orders if order.direction != entry.direction]
    entered = sum(order.quantity for order in case.new_orders if order not in new_exits)
    stops = size_of(stops_among(new_exits))
    if not stops == entered == command.arguments[0]:
        yield f"the entries are for {entered}, and their stops for {stops}"
    prices = {order.price1 for order in new_exits}
    if command.exit_prices and prices != set(command.exit_prices):
        found = [str(price_of(entry.symbol, each)) for each in sorted(prices)]
        wanted = [str(price_of(entry.symbol, each)) for each in sorted(command.exit_prices)]
        yield f"they are at {found}, not {wanted}"


def protect_fits_the_exits_and_touches_no_entry(case):
    command = case.command
    if command.verb != "protect":
        return
    old_exits = exits(case.before, command.place)
    for order in case.before.working(command.place):
        if order not in old_exits and order != case.after.orders[order.id]:
            yield f"{order.id} is no exit, and was changed"
    held = abs(case.after.held(command.place))
    for option, among in (("stop_loss", stops_among), ("target", targets_among)):
        orders = among(exits(case.after, command.place))
        prices = {price_of(order.symbol, order.price1) for order in orders}
        wanted = command.options.get(option)
        if wanted is not None and (prices, size_of(orders)) != ({wanted}, held):
            yield f"the {option} is for {size_of(orders)} of {held}, at {prices}"


def orders_are_as_asked(case):
    command = case.command
    order = case.after.orders.get(command.order_id)
    if command.verb in PLACING and not case.new_orders:
        yield "no order arrived"
    elif command.verb in ("flatten", "cancel_all") and case.after.working(command.place):
        yield "orders still work"
    elif command.verb == "cancel" and order.is_working:
        yield f"{order.id} still works"
    elif command.verb == "modify":
        ((name, wanted),) = command.options.items()
        found = order.quantity if name == "quantity" else price_of(order.symbol, order.price1)
        if found != wanted:
            yield f"the {name} is {found}"
    elif command.verb == "wait":
        filled = case.report.rows[0]["filled"]
        if Decimal(str(filled or 0)) != order.filled:
            yield f"it reports {filled} filled, not {order.filled}"


def results_are_the_ledgers(case):
    if case.command.verb != "pnl":
        return
    rows = case.report.rows
    if any("account" not in row for row in rows):
        yield "a row has no account"
        return
    reported = defaultdict(Decimal)
    for row in rows:
        reported[row["account"], row["currency"]] += Decimal(str(row["pnl"] or 0))
    made = defaultdict(dict)
    for place in case.after.positions:
        profit = closed_profit(case.after, place)
        made[place.account, currency_of(place.symbol)][place.symbol] = profit
    has_unknown = any(row["pnl"] is None or row.get("unknown") for row in rows)
    for account, currency in {*reported, *made}:
        profits = made[account, currency]
        found = reported[account, currency]
        fair = [sum(profits.values())]
        if has_unknown:  # Only the position that was reset with no fill may be unknown.
            fair.append(fair[0] - profits.get(OTHER_FUTURE, 0))
        if all(abs(found - each) > Decimal("0.01") * len(rows) for each in fair):
            yield f"{account} made {fair[0]} {currency}, not {found}"


_ALWAYS = (
    nothing_waits_for_the_timeout,
    the_limits_decide_what_is_sent,
    other_accounts_and_instruments_are_left_alone,
)
_FOR_A_PLACE = (worse_protection_is_said_first, there_is_no_false_alarm)
_ON_SUCCESS = (
    exits_follow_their_entry_or_dtc_says_so,
    the_position_is_as_asked,
    a_close_trims_exits_and_nothing_else,
    a_bracket_has_the_exits_asked_for,
    protect_fits_the_exits_and_touches_no_entry,
    orders_are_as_asked,
    results_are_the_ledgers,
)


def _apply(rules, case):
    return [f"{rule.__name__}: {complaint}" for rule in rules for complaint in rule(case)]


def complaints(case):
    rules = list(_ALWAYS)
    if case.command.place:
        rules += _FOR_A_PLACE
    if case.report.code == 0:
        rules += _ON_SUCCESS
    return _apply(rules, case)


def _is_half_of_it(warned, followed):
    """Tell whether the command resizes one leg of a pair, whose other leg was advised too."""
    verb, order_id, *_ = (*followed.command.arguments, None)
    order = followed.before.orders.get(ledger_id(order_id or ""))
    advised = {(words[0], ledger_id(words[1])) for words in warned.report.advice}
    return verb == "modify" and order is not None and ("modify", order.linked) in advised


def complaints_of_advice(warned, followed):
    """Judge a command that the case `warned` printed. It may be one step of several."""
    if followed.report.code:
        return [f"advice_runs_as_printed: exit {followed.report.code}"]
    found = _apply(_ALWAYS, followed)
    place = warned.command.place
    former_exits = exits(warned.before, place) + leftover_exits(warned.before, place)

    def measures(truth):
        return [*flaws(truth, place, former_exits), *bracket_mismatch(truth, place)]

    changes = zip(measures(followed.before), measures(followed.after), strict=True)
    may_not_mend = followed.command.arguments[0] in _LISTINGS or _is_half_of_it(warned, followed)
    if not may_not_mend and all(new >= old for old, new in changes):
        found.append("advice_mends: nothing is better for it")
    if followed.command.arguments[0] == "protect":
        moved = [o.id for o in followed.before.working(place) if o != followed.after.orders[o.id]]
        found += [f"advice_moves_nothing: {key} was changed" for key in moved]
    return found
