"""Changing and cancelling working orders, whoever placed them."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.requests import reason_in
from dtccli.client.trading.outcome import Exchange, interruption_is_unknown, unknown
from dtccli.client.trading.planning import Planner
from dtccli.client.trading.reports import Reports
from dtccli.client.trading.tracked import PRICE_FIELDS, Tracked
from dtccli.client.trading.wireorders import wire_prices
from dtccli.errors import DtcError, InvalidInput, Rejected, check_keywords, combined
from dtccli.model import safety
from dtccli.model.instrument import Instrument
from dtccli.model.orderids import is_generated
from dtccli.model.orders import Order
from dtccli.model.prices import parse_positive
from dtccli.model.ticket import Number, PriceOptions
from dtccli.protocol import messages as m
from dtccli.store.journal import Entry


class Change(NamedTuple):
    """A checked change to one order."""

    tracked: Tracked
    instrument: Instrument
    before: Order
    asked: dict[str, Decimal]
    warnings: tuple[str, ...]

    @property
    def after(self) -> Order:
        return replace(self.before, **self.asked)


def select(reports: Reports, order_id: str, working: list[Tracked]) -> Tracked:
    """The one working order that has this server or client order id."""
    found = [
        order for order in working if order_id in (*order.server_ids, order.wire.ClientOrderID)
    ]
    if not found:
        # The server's id changes on a replace; the journal may link the old one to ours.
        noted = [
            entry.order
            for entry in _journal_entries(reports)
            if entry.order.server_order_id == order_id
        ]
        keys = {
            (order.account, order.client_order_id)
            for order in noted
            if is_generated(order.client_order_id)
        }
        found = [o for o in working if (o.wire.TradeAccount or None, o.wire.ClientOrderID) in keys]
    if len(found) > 1:
        names = ", ".join(
            f"{order.wire.ServerOrderID} in {order.wire.TradeAccount}" for order in found
        )
        raise safety.refuse(f"{order_id} could mean several orders: {names}")
    if not found:
        raise Rejected(
            f"there is no working order {order_id}. It may have filled; see `dtc fills`."
        )
    return found[0]


def _journal_entries(reports: Reports) -> list[Entry]:
    try:
        return reports.journal.entries()
    except DtcError:
        return []


def plan_change(
    reports: Reports,
    planner: Planner,
    order_id: str,
    quantity: Number | None,
    options: PriceOptions,
) -> Change:
    check_keywords(options, PriceOptions)
    settings = reports.connection.settings
    typed = {"limit_price": options.get("limit"), "stop_price": options.get("stop")}
    typed = {name: price for name, price in typed.items() if price is not None}
    asked = {} if quantity is None else {"quantity": parse_positive(quantity, "the quantity")}
    if not typed and not asked:
        raise InvalidInput("say what to change: --limit, --stop or --quantity")
    safety.check_writable(settings)
    safety.check_quantity(asked.get("quantity", Decimal(0)), settings)
    for capability in ("trading", "cancel_replace"):
        reports.connection.logon.require(capability)
    tracked = select(reports, order_id, reports.working(settings.account))
    instrument = planner.instrument(tracked.wire.Symbol, options, tracked.wire.Exchange)
    tracked.instrument = instrument
    (before,) = reports.describe([tracked])
    for name, price in typed.items():
        if name not in PRICE_FIELDS.get(before.type, {}):
            raise safety.refuse(
                f"order {order_id} is a {before.type} order, with no {name.replace('_', ' ')}"
            )
        asked[name] = safety.price_on_tick(price, instrument) or Decimal(0)
    if "quantity" in asked and asked["quantity"] <= before.filled:
        raise safety.refuse(
            f"the quantity is the new total, and {before.filled} has filled already"
        )
    after = replace(before, **asked)
    warnings = []
    # An exit that waits for its entry meets no market yet.
    if typed and before.status != "pending_child":
        quote = planner.quote(instrument)
        if "limit_price" in asked and not options.get("force"):
            safety.check_band(after, instrument, quote, settings.price_band)
        warnings = safety.warnings_for(after, quote)
    elif typed:
        _check_against_entry(reports, after, instrument)
    if before.type == "stop_limit" and typed:
        warnings.append("Sierra Chart moves a stop-limit's limit with its stop, keeping the gap")
    return Change(tracked, instrument, before, asked, tuple(warnings))


def _check_against_entry(reports: Reports, exit: Order, instrument: Instrument) -> None:
    for parent in reports.tracker.with_id(exit.parent_order_id or ""):
        safety.check_exit(exit, instrument, parent.as_order(instrument).prices)


def modify(reports: Reports, change: Change) -> Order:
    settings, tracked = reports.connection.settings, change.tracked
    safety.check_writable(settings)
    if tracked.has_ended:
        raise safety.refuse(f"order {change.before.id} is {tracked.status} by now")
    exchange = Exchange(reports, [_replacement(change)])
    what = f"the change to order {_names([tracked])}"
    replaced, refused = tracked.replacements, len(tracked.refusals)

    def answered() -> bool:
        return (
            tracked.replacements > replaced or len(tracked.refusals) > refused or tracked.has_ended
        )

    def differences() -> list[str]:
        (now,) = reports.describe([tracked])
        return [name for name, value in change.asked.items() if getattr(now, name) != value]

    with interruption_is_unknown(what, settings):
        confirmed = exchange.send_and_wait(answered)
        if not confirmed:
            exchange.look_up([tracked])
        elif tracked.replacements > replaced and differences() and not tracked.has_ended:
            # The confirmation may have been too sparse to show the new values.
            try:
                reports.working(tracked.wire.TradeAccount)
            except DtcError:
                confirmed, exchange.cause = False, "its new state could not be read"
    (order,) = reports.describe([tracked])
    reports.note_in_journal([order], replacing=change.before.server_order_id)
    error: DtcError
    if len(tracked.refusals) > refused:
        words = reason_in(tracked.refusals[-1])
        error = Rejected(f"the server refused {what}: {words}. The order is {order.status}.")
    elif not (unmet := differences()) or (tracked.replacements > replaced and tracked.has_ended):
        return order
    elif confirmed and tracked.has_ended:
        error = Rejected(f"order {order.id} was {order.status} before it could be changed")
    elif confirmed:
        values = (
            f"{name.replace('_', ' ')} {getattr(order, name)}, not {change.asked[name]}"
            for name in unmet
        )
        error = Rejected(
            f"the server did not change order {order.id} as asked: it has {'; '.join(values)}"
        )
    else:
        error = unknown(what, exchange.cause, settings)
    error.orders = [order]
    raise error


def _replacement(change: Change) -> m.CancelReplaceOrder:
    wire, fields = change.tracked.wire, PRICE_FIELDS.get(change.before.type, {})
    changed = {fields[name] for name in change.asked if name in fields}
    prices = wire_prices(change.after, change.instrument)
    return m.CancelReplaceOrder(
        ServerOrderID=wire.ServerOrderID,
        ClientOrderID=wire.ClientOrderID,
        TradeAccount=wire.TradeAccount,
        # Unchanged prices go along, for a server that overlooks the flags and would read 0.
        Price1=prices.get("Price1", 0.0),
        Price2=prices.get("Price2", 0.0),
        Price1IsSet=int("Price1" in changed),
        Price2IsSet=int("Price2" in changed),
        Quantity=float(change.asked.get("quantity", 0)),
    )


def cancel(reports: Reports, targets: Sequence[Tracked]) -> list[Order]:
    """Raises unless every one of them ends up cancelled; the error holds them all."""
    if not targets:
        return []
    settings = reports.connection.settings
    wires = [order.wire for order in targets]
    exchange = Exchange(
        reports, [m.CancelOrder(w.ServerOrderID, w.ClientOrderID, w.TradeAccount) for w in wires]
    )
    earlier = {order: len(order.refusals) for order in targets}

    def was_refused(order: Tracked) -> bool:
        return len(order.refusals) > earlier[order]

    with interruption_is_unknown(f"the cancel of {_names(targets)}", settings):
        if not exchange.send_and_wait(lambda: all(o.has_ended or was_refused(o) for o in targets)):
            exchange.look_up(targets)
        orders = reports.describe_anyhow(targets)
    reports.note_in_journal(orders)
    problems: list[DtcError] = []
    for order in targets:
        what = f"the cancel of {_names([order])}"
        if order.status in ("ended", "unknown"):
            problems.append(unknown(what, "the order has ended and may have filled", settings))
        elif not (order.has_ended or was_refused(order)):
            problems.append(unknown(what, exchange.cause, settings))
        elif order.status != "canceled":
            problems.append(Rejected(_why_not_canceled(order, was_refused(order))))
    if not problems:
        return orders
    error = combined(problems)
    error.orders = orders
    raise error


def _why_not_canceled(order: Tracked, refused: bool) -> str:
    state = order.status if order.has_ended else "still working"
    words = f": {order.refusals[-1].rstrip('.')}" if refused and order.refusals[-1] else ""
    return f"order {order.wire.ServerOrderID} was not canceled{words}. It is {state}."


def _names(orders: Sequence[Tracked]) -> str:
    wires = (order.wire for order in orders)
    return ", ".join(
        w.ServerOrderID + f" ({w.ClientOrderID})" * bool(w.ClientOrderID) for w in wires
    )
