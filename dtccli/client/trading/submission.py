"""New orders: journalled, sent once, and reported as the server confirmed them."""

from collections.abc import Sequence
from decimal import Decimal

from msgspec.structs import replace

from dtccli.client.requests import reason_in
from dtccli.client.trading.outcome import Exchange, interruption_is_unknown, refresh, unknown
from dtccli.client.trading.reports import Reports
from dtccli.client.trading.tracked import Tracked
from dtccli.client.trading.wireorders import expectation, messages_for
from dtccli.errors import DtcError, FileError, Rejected
from dtccli.model import safety
from dtccli.model.orders import Order
from dtccli.model.ticket import Plan, Ticket
from dtccli.model.times import to_micros
from dtccli.store.journal import Entry

_IMMEDIATE_WAIT = 2.0


def submit(reports: Reports, plan: Plan, *, wait: bool) -> list[Order]:
    settings, ticket = reports.connection.settings, plan.ticket
    safety.check_writable(settings)
    exchange = Exchange(reports, messages_for(plan, settings.exchange))
    what = f"order {plan.orders[0].client_order_id}"
    if not claim(reports, plan.orders, ticket.fingerprint, plan.instrument.price_multiplier):
        earlier = [
            reports.journal.group(o.account or "", o.client_order_id or "") for o in plan.orders
        ]
        return report_again(reports, next(filter(None, earlier)), ticket, wait=wait)
    tracked = [reports.tracker.expect(expectation(order, plan.instrument)) for order in plan.orders]
    turned_down: list[int] = []
    try:
        with interruption_is_unknown(what, settings):
            _send(exchange, ticket, tracked)
        turned_down = _turned_down(ticket, tracked)
        if wait and _is_accepted(tracked) and not turned_down:
            reports.note_in_journal(reports.describe(tracked), ours=True)
            _wait_for_end(reports, exchange, ticket, tracked)
    finally:
        orders = as_sent(reports.describe(tracked), plan.orders)
        # So that a retry, which goes by the journal, fails as this try did.
        noted = [
            replace(each, status="rejected") if at in turned_down else each
            for at, each in enumerate(orders)
        ]
        reports.note_in_journal(noted, ours=True)
    return _verdict(reports, orders, exchange.cause, [orders[at] for at in turned_down])


def claim(
    reports: Reports, orders: Sequence[Order], fingerprint: str, multiplier: Decimal | None
) -> bool:
    try:
        return reports.journal.claim(orders, fingerprint, multiplier)
    except FileError as error:
        raise FileError(f"not sent: {error}") from None


def as_sent(seen: list[Order], sent: Sequence[Order]) -> list[Order]:
    """The journal's key must not move, even where the server fills in or respells the account."""
    return [
        replace(order, account=first.account, client_order_id=first.client_order_id)
        for order, first in zip(seen, sent, strict=True)
    ]


def _send(exchange: Exchange, ticket: Ticket, tracked: list[Tracked]) -> None:
    first = tracked[0]

    def answered() -> bool:
        return all(order.is_answered for order in tracked) or (
            ticket.is_bracket and first.status == "rejected"
        )

    if not exchange.send_and_wait(answered):
        if not (exchange.link_is_up and _is_accepted(tracked)):
            exchange.look_up(tracked)
    elif ticket.type == "market" or ticket.tif in ("ioc", "fok"):
        exchange.wait(lambda: first.has_ended, _IMMEDIATE_WAIT)


def _turned_down(ticket: Ticket, tracked: list[Tracked]) -> list[int]:
    """The places of orders that the server cancelled outright, which is a rejection in effect."""
    needs_exits = ticket.is_bracket and (tracked[0].filled or not tracked[0].has_ended)
    group = tracked[1:] if needs_exits else tracked
    if any(order.filled for order in group) or (group is tracked and ticket.tif in ("ioc", "fok")):
        return []
    return [tracked.index(order) for order in group if order.status == "canceled"]


def _is_accepted(tracked: list[Tracked]) -> bool:
    return not any(
        order.status in ("unknown", "order_sent", "rejected", "ended") for order in tracked
    )


def _wait_for_end(
    reports: Reports, exchange: Exchange, ticket: Ticket, tracked: list[Tracked]
) -> None:
    awaited = tracked[:1] if ticket.is_bracket else tracked

    def ended() -> bool:
        return all(order.has_ended for order in awaited) or any(
            order.status == "rejected" for order in tracked
        )

    what, settings = f"order {tracked[0].wire.ClientOrderID}", reports.connection.settings
    if not ended():
        reports.connection.notify(f"{what} is working; waiting for it to end")
    try:
        while not exchange.wait(ended, None):
            if not exchange.look_up(tracked):
                raise unknown(what, exchange.cause, settings)
    except KeyboardInterrupt:
        raise unknown(what, "dtc stopped waiting while it was still working", settings) from None


def _verdict(
    reports: Reports, orders: list[Order], cause: str, canceled: Sequence[Order] = ()
) -> list[Order]:
    settings = reports.connection.settings
    error: DtcError | None = None
    unclear = [order for order in orders if order.status in ("unknown", "order_sent", "ended")]
    if rejected := [order for order in orders if order.status == "rejected" or order in canceled]:
        words = reason_in(next((order.info for order in rejected if order.info), None))
        text = f"the server {rejected[0].status} order {rejected[0].client_order_id}: {words}."
        for other in orders:
            if (
                other not in rejected
                and other.status != "unknown"
                and (other.is_working or other.filled)
            ):
                text += f" TAKE CARE: {other.client_order_id} is {other.status} without it."
        error = Rejected(text)
    elif unclear:
        what = f"order {', '.join(order.client_order_id or '' for order in unclear)}"
        error = unknown(what, cause, settings)
    if error:
        error.orders = orders
        raise error
    return orders


def report_again(
    reports: Reports, entries: list[Entry], ticket: Ticket, *, wait: bool
) -> list[Order]:
    """The answer to a repeated client order id: nothing is sent, and the first try is reported."""
    first = entries[0]
    what = f"order {first.first_order_id}"
    if first.fingerprint != ticket.fingerprint:
        raise safety.refuse(
            f"the journal has this client order id for another order ({first.order.side} "
            f"{first.order.quantity} {first.order.symbol}). See `dtc journal`."
        )
    when = f"{first.sent:%Y-%m-%d %H:%M:%S} UTC"
    reports.connection.notify(f"{what} was already sent at {when}, so it is not sent again")
    orders = [entry.order for entry in entries]
    if any(order.is_working for order in orders):
        tracked = recall(reports, entries)
        if wait and _is_accepted(tracked):
            _wait_for_end(reports, Exchange(reports, []), ticket, tracked)
        orders = as_sent(reports.describe(tracked), orders)
        reports.note_in_journal(orders, ours=True)
    # An order that the server once confirmed was accepted, however it has ended since.
    doubtful = [order for order in orders if order.status != "ended"]
    _verdict(reports, doubtful, "it is not among the working orders")
    return orders


def recall(reports: Reports, entries: Sequence[Entry]) -> list[Tracked]:
    """Journalled orders, as the server has them now."""
    tracked = [_remember(reports, entry) for entry in entries]
    refresh(reports, tracked)
    return tracked


def _remember(reports: Reports, entry: Entry) -> Tracked:
    order = entry.order
    for known in reports.tracker.with_id(order.client_order_id or ""):
        if known.instrument and known.wire.TradeAccount == (order.account or ""):
            return known
    instrument = replace(
        reports.symbols.define(order.symbol), price_multiplier=entry.price_multiplier or Decimal(1)
    )
    tracked = expectation(order, instrument)
    tracked.status, tracked.sent = order.status, to_micros(entry.sent)
    tracked.wire.InfoText = order.info or ""
    if order.filled:
        tracked.wire.FilledQuantity = float(order.filled)
    if order.average_price is not None:
        tracked.wire.AverageFillPrice = instrument.to_wire(order.average_price)
    if order.server_order_id:
        tracked.wire.ServerOrderID = order.server_order_id
        tracked.server_ids.append(order.server_order_id)
    return reports.tracker.expect(tracked)
