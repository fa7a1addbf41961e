"""Orders in words: previews to approve, and one-line reports."""

from decimal import Decimal

from dtccli.client.account.wire import wire_prices
from dtccli.client.trading.actions.close import ClosePlan
from dtccli.client.trading.desk import FlattenPlan
from dtccli.client.trading.plan import Change
from dtccli.config.resolve import feed_settings
from dtccli.config.settings import DEMO, Settings
from dtccli.config.zones import shown_zone
from dtccli.errors import DtcError
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order, Position, unsent
from dtccli.model.prices import format_number
from dtccli.model.replay import is_replay
from dtccli.model.ticket import OrderPlan
from dtccli.ui.formats import record_of
from dtccli.ui.output import Instruments
from dtccli.ui.text import money, printable, readable

Lines = list[tuple[str, str]]


def order_in_words(order: Order, instrument: Instrument) -> str:
    words = [(order.side or "").upper(), format_number(order.quantity), order.symbol]
    if order.stop_price is not None:
        trigger = "if touched" if "touched" in (order.type or "") else "stop"
        words += [trigger, instrument.format(order.stop_price)]
    if order.limit_price is not None:
        words += ["limit", instrument.format(order.limit_price)]
    if order.type == "market":
        words.append("at market")
    return " ".join(filter(None, words))


def fill_in_words(fill: Fill, instrument: Instrument) -> str:
    verb = {"buy": "bought", "sell": "sold"}.get(fill.side or "", "traded")
    price = f" at {instrument.format(fill.price)}" * (fill.price is not None)
    return f"{verb} {format_number(fill.quantity)} {fill.symbol}{price}"


def position_in_words(position: Position, instrument: Instrument) -> str:
    if not position.quantity:
        return f"flat {position.symbol}"
    side = "long" if position.quantity > 0 else "short"
    price = instrument.format_average(position.average_price)
    return f"{side} {abs(position.quantity)} {position.symbol}" + f" at {price}" * bool(price)


def _heading(settings: Settings, account: str | None) -> Lines:
    profile = f" (profile {settings.profile})" * bool(settings.profile)
    server = f"{DEMO} (simulated)" if settings.demo else settings.server + profile
    server += " (REPLAY)" * is_replay(settings.server)
    feed = [("quotes", feed_name(settings))] * bool(settings.data_profile)
    return [("server", server), *feed, ("account", account or "(none)")]


def feed_name(settings: Settings) -> str:
    try:
        return f"{feed_settings(settings).server} (profile {settings.data_profile})"
    except DtcError as error:
        return f"none: {error}"


def plan_preview(plan: OrderPlan, settings: Settings) -> Lines:
    instrument, quote, ticket = plan.instrument, plan.quote, plan.ticket
    lines = _heading(settings, plan.orders[0].account)
    labels = ["order", "target", "stop-loss"] if plan.orders[2:] else ["order", "stop-loss"]
    labels = ["order", "or"] if ticket.type == "oco" else labels
    for label, order in zip(labels, plan.orders, strict=False):
        until = f" {readable(order.until)} {shown_zone()}" if order.until else ""
        words = order_in_words(order, instrument)
        if label != "order" and not order.prices:
            words += f" {order.type} {ticket.options.get(label.replace('-', '_'))} from the fill"
        lines.append((label, f"{words}, {order.time_in_force}{until}"))
    if plan.fills_first:
        lines.append(("exits", "follow once the entry has filled, for the quantity filled"))
    if instrument.description:
        lines.append(("symbol", instrument.description))
    if quote and (quote.bid is not None or quote.ask is not None):
        lines.append(
            ("market", f"{instrument.format(quote.bid)} bid, {instrument.format(quote.ask)} ask")
        )
    value = f"{money(plan.value)} {instrument.currency or ''}"
    lines.append(("value", "not known" if plan.value is None else value))
    if ticket.is_bracket:
        lines += [("risk", _stake(plan, plan.orders[-1]))]
        lines += [("reward", _stake(plan, target)) for target in plan.orders[1:-1]]
    return lines + [("warning", warning) for warning in plan.warnings]


def _stake(plan: OrderPlan, exit: Order) -> str:
    if (stake := plan.stake(exit)) is None:
        return "not known, without a quote"
    ticks, amount = stake
    words = f"{format_number(ticks)} tick{'s' * (ticks != 1)}"
    return words + f", {money(amount)} {plan.instrument.currency or ''}" * (amount is not None)


def change_preview(change: Change, settings: Settings) -> Lines:
    return [
        *_heading(settings, change.before.account),
        (f"order {change.before.id}", order_in_words(change.before, change.instrument)),
        ("becomes", order_in_words(change.after, change.instrument)),
        *[("filled", f"{change.before.filled}, which the quantity includes")]
        * bool(change.before.filled),
        *(("warning", warning) for warning in change.warnings),
    ]


def flatten_preview(plan: FlattenPlan, settings: Settings, known: Instruments) -> Lines:
    how = ", with a market order" if plan.by_order else ", at market"
    return [
        *_heading(settings, plan.account),
        *(("cancel", order_in_words(each, known(each.symbol))) for each in plan.orders),
        *(("close", position_in_words(each, known(each.symbol)) + how) for each in plan.positions),
    ]


def close_preview(plan: ClosePlan, settings: Settings, known: Instruments) -> Lines:
    def held(quantity: Decimal) -> str:
        position = Position(None, plan.name.symbol, quantity)
        return position_in_words(position, known(plan.name.symbol))

    lines = [*_heading(settings, plan.order.account), ("position", held(plan.held))]
    for order, size in plan.resized:
        instrument = known(order.wire.Symbol)
        words = order_in_words(
            order.as_order(None if instrument.is_stub else instrument), instrument
        )
        lines.append(
            ("reduce", f"{words}, to {format_number(size)}") if size else ("cancel", words)
        )
    lines += [
        ("order", order_in_words(plan.order, known(plan.name.symbol))),
        ("leaves", held(plan.after)),
    ]
    if plan.reverses:
        lines.append(("warning", "the new position will have no stop"))
    return lines


def preview_text(lines: Lines) -> str:
    width = max(len(printable(label)) for label, _ in lines) + 2
    return "\n".join(
        f"  {printable(label):{width}}{printable(text)}".rstrip() for label, text in lines
    )


def unsent_record(order: Order, instrument: Instrument) -> dict[str, object]:
    prices = wire_prices(order, instrument)
    wire = {"wire_price1": prices.get("Price1"), "wire_price2": prices.get("Price2")}
    return {**record_of(unsent(order)), **wire}
